"""The mean and covariance of y. A timing covers construction, the value, and the gradient in μ and Σ."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import torch
from projnormal.formulas import projected_normal as peer
from torch import Tensor

import pyro_projnormal as pn

from .speed_densities import gaussian_parameters
from .timing import difference, milliseconds, print_table, race, require_close, with_ratios

_Pair = tuple[Tensor, Tensor]


def our_moments(method: Literal["taylor", "exact"], loc: Tensor, covariance: Tensor) -> _Pair:
    """Our mean and covariance."""
    return pn.ProjectedNormal(loc, covariance, validate_args=False).moments(method)


def _theirs(loc: Tensor, covariance: Tensor) -> _Pair:
    """projnormal's mean and covariance."""
    mean = peer.mean(loc, covariance)
    return mean, peer.second_moment(loc, covariance) - mean.outer(mean)


def _reference(loc: Tensor, covariance: Tensor) -> _Pair:
    """The paper's second moment, multiplied out. projnormal's loses digits where Σ + μμ' is near 0."""
    mean = peer.mean(loc, covariance)
    square = covariance + loc.outer(loc)
    pull = loc.outer(covariance @ loc)
    d = square.trace()
    spread = covariance @ covariance + pull + pull.T
    second = square / d * (1 + 2 * spread.trace() / d**2) - 2 * spread / d**2
    return mean, second - mean.outer(mean)


def with_gradients(moments: Callable[..., _Pair], parameters: _Pair, weights: _Pair) -> tuple[Tensor, ...]:
    """Both moments, and the gradients of their weighted sum."""
    result = moments(*parameters)
    return *result, *torch.autograd.grad(result, parameters, weights)


def _require_sampled(parameters: _Pair, draws: int = 100_000) -> None:
    """The exact moments must be within six standard errors of a sample's, in every entry."""
    y = pn.ProjectedNormal(*parameters).sample((draws,))
    exact = pn.Moments(*our_moments("exact", *parameters))
    for moment, first, second in (
        (exact.mean, y.mean(0), y.square().mean(0)),
        (exact.second_moment, y.T @ y / draws, y.square().T @ y.square() / draws),
    ):
        if not ((moment - first).abs() < 6 * ((second - first**2) / draws).sqrt()).all():
            raise SystemExit(f"The exact moments at n = {y.shape[1]} disagree with a sample.")


def moments(dtype: str, seconds: float) -> None:
    """Time our Taylor and exact moments beside projnormal's Taylor moments."""
    taylor = []
    exact = []
    for n in (3, 12, 48, 128, 256):
        parameters = gaussian_parameters(n)
        weights = gaussian_parameters(n)
        functions: dict[str, Callable[..., _Pair]] = {
            "taylor": partial(our_moments, "taylor"),
            "projnormal": _theirs,
        }
        if n <= 48:
            _require_sampled(parameters)
            functions["exact"] = partial(our_moments, "exact")
        work = {name: partial(with_gradients, f, parameters, weights) for name, f in functions.items()}
        answers = (work["taylor"](), with_gradients(_reference, parameters, weights))
        ours, expected = ([*answer[:3], answer[3] + answer[3].T] for answer in answers)
        require_close(f"Taylor moments at n = {n}", ours, expected)
        if difference(work["projnormal"]()[:2], expected[:2]) > 1e-3:
            raise SystemExit(f"projnormal's moments at n = {n} are not the paper's.")
        times = race(work, seconds)
        for name, rows in (("taylor", taylor), ("exact", exact)):
            if name in times:
                cells = [n, milliseconds(times[name]), milliseconds(times["projnormal"])]
                rows.append((cells, [times["projnormal"] / times[name]]))
    header = ["n", "ours, ms", "projnormal's Taylor, ms", "projnormal / ours"]
    print_table(f"Taylor moments, {dtype}:", header, with_ratios(taylor))
    print_table(f"Exact moments, {dtype}:", header, with_ratios(exact))
