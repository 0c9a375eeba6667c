"""The effects of one group term in the Pyro model.

Each level's effects are u = Lε in each coordinate of loc, for a standard normal ε. A site holds z = Kε, with
K'K = I + L'HL where H is the information that the level's rows hold on u. That is the non-centred form for a
level with few rows and the centred form for one with many, so z has a posterior variance near 1 whatever L
is. And det K is the factor by which Laplace's method integrates u out, so the joint mode is that of the
marginal posterior: it does not collapse to L = 0.
"""

from collections.abc import Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...formula import Design, Grouping, orthonormal
from ...maths import dot, identity, outer, to_surface

# LKJ's concentration. At 2 the density of a correlation vanishes at ±1, which keeps a mode off the edge.
_CORRELATION = 2.0


class GroupEffects:
    """The sites of a group term, on orthonormal columns. Effects have the shape ``(levels, n, columns)``."""

    def __init__(self, grouping: Grouping, design: Design, y: Tensor, weights: Tensor) -> None:
        self._weights = weights
        self.name = grouping.name
        self.root = grouping.root
        self.codes = grouping.codes(design.table)
        self.columns = orthonormal(grouping.matrix(design.table), grouping.root)
        self.shape = (len(grouping.levels), y.shape[1], len(grouping.names))
        self.sites = tuple(f"{self.name}: {part}" for part in ("sd", "correlation", "whitened"))
        self._only_intercept = grouping.term.terms == ((),)
        self.gram = self.total(outer(self.columns, self.columns))
        self.align(torch.zeros_like(y))

    @classmethod
    def restore(cls, attributes: Mapping[str, Any]) -> "GroupEffects":
        """The object that had these attributes, which are all plain values and tensors."""
        group = object.__new__(cls)
        vars(group).update(attributes)
        return group

    def total(self, values: Tensor) -> Tensor:
        """Sums by level of one entry per row, each counted as often as its row."""
        values = values * self._weights.view(-1, *[1] * (values.dim() - 1))
        return values.new_zeros(self.shape[0], *values.shape[1:]).index_add(0, self.codes, values)

    def align(self, loc: Tensor) -> None:
        """Set H from a guess at each row's loc. It changes the coordinates of z, and not the model.

        A row has information 1 across loc, and about 2(n − 1)/‖loc‖² along it once that is long. So the first
        coordinate of z is reflected onto the level's mean direction, and gets an H of its own.
        """
        n = self.shape[1]
        square = dot(loc, loc)
        directions = torch.nn.functional.normalize(loc, dim=-1)
        mean = torch.nn.functional.normalize(self.total(directions), dim=-1)
        lost = square / (square + 2 * (n - 1)) * dot(directions, mean[self.codes]).square()
        along = self.total((1 - lost)[:, None, None] * outer(self.columns, self.columns))
        # Two kinds of coordinate: the first, along the level's mean direction, and all the others.
        self._information = torch.stack([along, self.gram], 1)
        self._kinds = (torch.arange(n) > 0).long()
        self._variances = self._information[:, self._kinds, 0]
        # Householder's vector, with the sign that avoids cancellation.
        mean[:, 0] += torch.where(mean[:, 0] < 0, -1.0, 1.0)
        self._mirror = 2**0.5 * to_surface(mean, None)[..., None]

    def _reflect(self, vectors: Tensor) -> Tensor:
        """Each level's Householder reflection, between the first axis and its mean direction."""
        return vectors - self._mirror * (self._mirror * vectors).sum(-2, keepdim=True)

    def _whitening(self, lower: Tensor) -> Tensor:
        """K, of shape ``(..., levels, n, columns, columns)``."""
        lower = lower[..., None, None, :, :]
        if self.shape[2] == 1:
            return (1 + lower.square() * self._variances[..., None]).sqrt()
        square = identity(self.shape[2], lower) + lower.mT @ self._information @ lower
        # Cholesky's factor from the last row up: K is lower triangular, and K'K is the square.
        return torch.linalg.cholesky_ex(square.flip(-2, -1)).L.flip(-2, -1).mT[..., self._kinds, :, :]

    def _effects(self, whitened: Tensor, lower: Tensor, whitening: Tensor) -> Tensor:
        """u = LK⁻¹z."""
        if self.shape[2] == 1:
            return self._reflect(whitened * (lower[..., None, :, :] / whitening[..., 0]))
        noise = torch.linalg.solve_triangular(whitening, whitened[..., None], upper=False)[..., 0]
        return self._reflect(noise @ lower[..., None, :, :].mT)

    def sample(self, prior: dist.TorchDistribution) -> tuple[Tensor, Tensor]:
        """Run the sample statements, and return L and u."""
        count = self.shape[2]
        lower = pyro.sample(self.sites[0], prior.expand([count]).to_event(1)).double()[..., None]
        if count > 1:
            correlation = dist.LKJCholesky(count, lower.new_tensor(_CORRELATION), validate_args=False)
            lower = lower * pyro.sample(self.sites[1], correlation)
        whitening = self._whitening(lower)
        if count > 1:
            law = dist.MultivariateNormal(
                lower.new_zeros(count), scale_tril=whitening, validate_args=False
            ).to_event(2)
        else:
            law = dist.Normal(0.0, whitening[..., 0], validate_args=False).to_event(3)
        return lower, self._effects(pyro.sample(self.sites[2], law), lower, whitening)

    def at_rows(self, effects: Tensor) -> Tensor:
        """What these effects add to the loc of each fitted row."""
        if self._only_intercept:
            return effects.squeeze(-1).index_select(-2, self.codes)
        return (effects.index_select(-3, self.codes) * self.columns[:, None]).sum(-1)

    def from_sites(self, values: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """L and u, from the values of the sites. They may have one batch dimension."""
        lower = values[self.sites[0]].double()[..., None]
        if self.shape[2] > 1:
            lower = lower * values[self.sites[1]]
        return lower, self._effects(values[self.sites[2]], lower, self._whitening(lower))

    def to_sites(self, lower: Tensor, effects: Tensor) -> dict[str, Tensor]:
        """The values of the sites, from one L and u."""
        noise = torch.linalg.solve_triangular(lower, self._reflect(effects)[..., None], upper=False)
        sd = lower.norm(dim=-1)
        values = {self.sites[0]: sd, self.sites[2]: (self._whitening(lower) @ noise)[..., 0]}
        if self.shape[2] > 1:
            values[self.sites[1]] = lower / sd[:, None]
        return values

    def shared_directions(self, fixed: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The directions in which fixed and group effects trade off exactly: A and V with XA = ZV.

        X is ``fixed``, and Z has this term's columns for every level. A and V have a column for each
        vector over the rows that lies in the span of both.
        """
        root = torch.linalg.inv(torch.linalg.cholesky(fixed.T * self._weights @ fixed)).T
        cross = torch.stack([self.total(z[:, None] * fixed) for z in self.columns.T], 1) @ root
        fitted = torch.linalg.pinv(self.gram, rtol=1e-10, hermitian=True) @ cross
        explained, basis = torch.linalg.eigh(torch.einsum("gak,gal->kl", cross, fitted))
        basis = basis[:, explained > 1 - 1e-10]
        # Rounding picks the eigenvectors within their span. A basis from the seed makes draws repeatable.
        basis = basis @ (basis.T @ torch.randn(basis.shape, dtype=basis.dtype, generator=generator))
        return root @ basis, fitted @ basis
