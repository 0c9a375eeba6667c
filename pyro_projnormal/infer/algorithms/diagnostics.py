"""R-hat, effective sample sizes and Pareto k, as Stan and ArviZ define them.

See Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and localization",
and Vehtari, Simpson, Gelman, Yao and Gabry (2024), "Pareto smoothed importance sampling".
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, special
from torch import Tensor

# Quantities are diagnosed in groups of about this many numbers, to bound the memory.
_CHUNK = 500_000


class Mixing(NamedTuple):
    """How well chains have mixed, for each quantity. All three are NaN for a constant, or one with a NaN.

    Attributes:
        r_hat: the larger of the rank-normalised split R-hats of the draws and of the folded draws.
        ess: the bulk effective sample size.
        ess_tail: the lesser of the effective sample sizes of the 5% and the 95% quantiles.
    """

    r_hat: Tensor
    ess: Tensor
    ess_tail: Tensor


def mixing(draws: Tensor) -> Mixing:
    """The diagnostics of ``(chains, draws, quantities)``. They are NaN for chains of under four draws."""
    if draws.shape[1] < 4:
        return Mixing(*torch.full((3, draws.shape[2]), math.nan, dtype=torch.float64, device="cpu"))
    if draws.is_floating_point():
        rounding = 4 * torch.finfo(draws.dtype).eps
    else:
        rounding = 0.0
    columns = []
    for part in draws.split(max(_CHUNK // draws.shape[:2].numel(), 1), -1):
        x = part.detach().cpu().double().permute(2, 0, 1).contiguous().numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            varies = np.ptp(x, (1, 2)) > rounding * np.abs(x[:, 0, 0])
            columns.append(np.where(varies, _diagnose(x), np.nan))
    return Mixing(*torch.from_numpy(np.concatenate(columns, 1)))


def _diagnose(x: np.ndarray) -> np.ndarray:
    """The three rows of ``Mixing``, for ``(quantities, chains, draws)``."""
    half = x.shape[-1] // 2
    halves = np.concatenate([x[..., :half], x[..., -half:]], 1)
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, (1, 2), keepdims=True)))
    low, high = np.quantile(x, [0.05, 0.95], (1, 2), keepdims=True)
    tail = np.minimum(*(_effective_size(1.0 * (halves <= quantile)) for quantile in (low, high)))
    return np.stack([np.fmax(_r_hat(scores), _r_hat(folded)), _effective_size(scores), tail])


def _normal_scores(x: np.ndarray) -> np.ndarray:
    """Replace each quantity's draws by the normal quantiles of their ranks. Ties share their mean rank."""
    flat = x.reshape(len(x), x.shape[1] * x.shape[2])
    count = flat.shape[1]
    order = flat.argsort(1)
    steps = np.diff(np.take_along_axis(flat, order, 1)) != 0
    position = np.arange(count)
    first = np.maximum.accumulate(np.pad(steps, ((0, 0), (1, 0))) * position, 1)
    from_end = np.maximum.accumulate(np.pad(steps[:, ::-1], ((0, 0), (1, 0))) * position, 1)[:, ::-1]
    half_ranks = np.arange(2 * count - 1) / 2 + 1
    table = special.ndtri((half_ranks - 3 / 8) / (count + 1 / 4))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, table[first + count - 1 - from_end], 1)
    return scores.reshape(x.shape)


def _r_hat(x: np.ndarray) -> np.ndarray:
    """The potential scale reduction of ``(quantities, chains, draws)``."""
    between = x.mean(2).var(1, ddof=1)
    within = x.var(2, ddof=1).mean(1)
    return np.sqrt(between / within + 1 - 1 / x.shape[2])


def _effective_size(x: np.ndarray) -> np.ndarray:
    """The number of draws over their autocorrelation time, by Geyer's initial monotone sequence."""
    length = x.shape[2]
    total = x.shape[1] * x.shape[2]
    means = x.mean(2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(x - means, padded)
    autocovariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), padded)[:, :length] / length
    variance = autocovariance[:, :1] + means.var(1, ddof=1)
    rho = 1 - (autocovariance[:, :1] * length / (length - 1) - autocovariance) / variance
    rho[:, 0] = 1

    count = max((length - 1) // 2, 1)
    even = rho[:, 0 : 2 * count : 2]
    pairs = even + rho[:, 1 : 2 * count : 2]
    summed = np.logical_and.accumulate(pairs > 0, 1)[:, :-1]
    time = 2 * (np.minimum.accumulate(pairs, 1)[:, :-1] * summed).sum(1) - 1
    stop = np.arange(len(x)), summed.sum(1)
    time += even[stop] * ((even[stop] > 0) | (pairs[stop] >= 0))
    return np.where(variance[:, 0] == 0, total, total / np.maximum(time, 1 / math.log10(total)))


def pareto_k(log_weights: Tensor) -> float:
    """The shape of the tail of importance weights. Above 0.7 they have no usable mean."""
    weights = (log_weights - log_weights.max()).exp().sort().values.cpu()
    count = math.ceil(min(0.2 * len(weights), 3 * math.sqrt(len(weights))))
    excess = weights[-count:] - weights[-count - 1]
    quartile = excess[int(count / 4 + 0.5) - 1]
    if not quartile > 0:  # The weights are all equal, or a few dwarf the rest.
        if weights[-count] > 0.5:
            return 0.0
        return math.inf
    # Zhang and Stephens (2009): average a grid of rates over their profile likelihood.
    points = 30 + math.isqrt(count)
    rates = 1 / excess[-1] + (1 - (points / (torch.arange(points).to(excess) + 0.5)).sqrt()) / (3 * quartile)
    shapes = (-rates[:, None] * excess).log1p().mean(1)
    rate = rates @ (count * ((-rates / shapes).log() - shapes - 1)).softmax(0)
    return (count * float((-rate * excess).log1p().mean()) + 5) / (count + 10)  # A weak prior at 0.5.
