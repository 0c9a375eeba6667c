"""A family of posteriors that bends a Gaussian where hierarchical models need it.

A Gaussian is too narrow for a weakly determined scale, because it cannot widen the effects as the scale
grows. So here the spread and the mean of every coordinate may depend on the last few, which hold the
scales, and each may be skewed. All of it acts in the coordinates that the warm start whitened.
"""

import math
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# The coordinates that steer the others, and the last ones whose correlations are trained in full.
_STEERING, _MIXED = 6, 48
# Beyond this many coordinates, what is learned for each alone costs more in noise than it gains.
_DETAILED = 300
# A site of more coordinates than this, in vectors no longer than that, learns the correlations within each
# vector. Without them, thousands of small groups would shrink their scale by many times its error.
_MANY, _SHORT = 1000, 8
# Brings the mean of sqrt(1 + ε²) to 0.
_MEAN_HINGE = 1.355


class _Pieces(NamedTuple):
    shift: Tensor
    log_width: Tensor
    skew: Tensor
    widening: Tensor  # Features of the steering coordinates x all: how each log width follows them.
    bending: Tensor  # The same for each mean.
    mixing: Tensor
    soft: Tensor  # V in I + V'V.
    shears: list[Tensor]  # For each site of many vectors, a strictly lower triangle for each.


class Flow:
    """An invertible map from standard normal noise, whose parameters are one flat vector.

    At 0 the map is the identity, or near it. A step of 1 in every parameter changes it by about 1.

    Args:
        shapes: of the sites.
        outer: how many of the last coordinates do not act linearly.
        soft: orthonormal rows, along which a diagonal spread may be trained to grow.
        diagonal: how many of the first coordinates the start holds no correlations for.
    """

    def __init__(self, shapes: list[torch.Size], outer: int, soft: Tensor, diagonal: int) -> None:
        sizes = [shape.numel() for shape in shapes]
        self._sheared = [
            (slice(end - shape.numel(), end), shape[-1])
            for shape, end in zip(shapes, accumulate(sizes), strict=True)
            if shape.numel() > _MANY and 1 < shape[-1] <= _SHORT and end - shape.numel() < diagonal
        ]
        self.is_sheared = bool(self._sheared)
        self._size, self._soft = sum(sizes), soft
        self._steering, self._mixed = min(outer, _STEERING), min(self._size, _MIXED)
        self._steered = size = self._size - self._steering
        counts = torch.tensor(sizes, device=soft.device)
        self._site = torch.arange(len(sizes), device=soft.device).repeat_interleave(counts)[:size]
        self._detail = size if self._size <= _DETAILED else 0
        self._shapes = [
            *[(self._size,)] * 2,
            (self._detail + self._steering,),
            (2 * self._steering, len(sizes)),
            (self._steering, self._detail),
            (2 * self._steering, size),
            (self._mixed, self._mixed),
            tuple(soft.shape),
            *[((place.stop - place.start) // n, n, n) for place, n in self._sheared],
        ]
        self._counts = [math.prod(shape) for shape in self._shapes]
        self.count = sum(self._counts)

    def pieces(self, flat: Tensor) -> _Pieces:
        """The parameters, each scaled down by the number that add up in one coordinate."""
        parts = (part.view(shape) for part, shape in zip(flat.split(self._counts), self._shapes, strict=True))
        shift, log_width, skew, by_site, by_coordinate, bending, mixing, soft, *shears = parts
        share = 0.5 / math.sqrt(max(self._steering, 1))
        widening = by_site[:, self._site]
        if self._detail:
            widening = widening + pad(by_coordinate / 2, (0, 0, 0, self._steering))
        return _Pieces(
            shift,
            log_width,
            pad(0.9 * (skew / 2).tanh(), (self._size - len(skew), 0)),
            pad(share * widening, (0, self._steering)),
            pad(share * bending, (0, self._steering)),
            mixing.tril(-1) / math.sqrt(self._mixed) + torch.eye(self._mixed).to(flat),
            0.2 * self._soft + soft / math.sqrt(self._size),
            [shear.tril(-1) for shear in shears],
        )

    def _steer(self, pieces: _Pieces, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The log widths and the means, given the noise of the steering coordinates."""
        # With these an effect can follow its scale on one side, and level off on the other.
        features = torch.cat([noise, 2 * ((1 + noise * noise).sqrt() - _MEAN_HINGE)], -1)
        return pieces.log_width + features @ pieces.widening, features @ pieces.bending

    def _shear(self, pieces: _Pieces, z: Tensor, invert: bool) -> Tensor:
        """Add to each entry of a vector a multiple of each earlier one, or undo that."""
        for (place, n), shear in zip(self._sheared, pieces.shears, strict=True):
            vectors = result = z[:, place].unflatten(-1, (-1, n))
            for _ in range(n - 1 if invert else 1):  # Each pass of the inverse settles one more entry.
                result = vectors + (-1 if invert else 1) * (shear * result.unsqueeze(-2)).sum(-1)
            z = torch.cat([z[:, : place.start], result.flatten(1), z[:, place.stop :]], -1)
        return z

    def push(self, pieces: _Pieces, noise: Tensor) -> Tensor:
        """The draws for rows of noise."""
        log_widths, means = self._steer(pieces, noise[:, self._steered :])
        z = (noise + pieces.skew * ((1 + noise * noise).sqrt() - 1)) * log_widths.exp() + means
        z, split = self._shear(pieces, z, False), self._size - self._mixed
        z = torch.cat([z[:, :split], z[:, split:] @ pieces.mixing], -1)
        return pieces.shift + (z + (z @ pieces.soft.T) @ pieces.soft if len(pieces.soft) else z)

    def log_prob(self, pieces: _Pieces, z: Tensor) -> Tensor:
        """The log density of draws, up to a constant."""
        z, log_det, split = z - pieces.shift, z.new_zeros(()), self._size - self._mixed
        if len(pieces.soft):
            inner = torch.eye(len(pieces.soft)).to(z) + pieces.soft @ pieces.soft.T
            z, log_det = z - (z @ pieces.soft.T) @ torch.linalg.solve(inner, pieces.soft), inner.logdet()
        mixed = torch.linalg.solve_triangular(pieces.mixing, z[:, split:], upper=False, left=False)
        z = self._shear(pieces, torch.cat([z[:, :split], mixed], -1), True)
        last = slice(self._steered, None)
        steering = _unskew(z[:, last] / pieces.log_width[last].exp(), pieces.skew[last])
        log_widths, means = self._steer(pieces, steering)
        noise = _unskew((z - means) / log_widths.exp(), pieces.skew)
        slope = 1 + pieces.skew * noise * (1 + noise * noise).rsqrt()
        return -(noise * noise / 2 + log_widths + slope.log()).sum(-1) - log_det


def _unskew(y: Tensor, skew: Tensor) -> Tensor:
    """The ε with ε + a (sqrt(1 + ε²) − 1) = y."""
    y, rest = y + skew, 1 - skew * skew
    return (y - skew * (y * y + rest).sqrt()) / rest
