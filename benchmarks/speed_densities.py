"""``log_prob`` and ``rsample``. A timing covers construction, the value, and the gradient in μ and Σ."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import pyro.distributions as dist
import torch
from projnormal.formulas import projected_normal as peer
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal, MultivariateNormal

import pyro_projnormal as pn

from .timing import difference, milliseconds, print_table, race, require_close, tolerance, with_ratios

GRID = [(3, 100), (3, 10**5), (12, 100), (12, 10**5), (48, 100), (48, 2 * 10**4), (128, 10**4)]
# With Σ = I: n, ‖μ‖ and the rows. The last two cells are beyond our quickest table.
IDENTITY_GRID = [*product((2, 3, 4), [1], (100, 10**5)), *product([2], [300], (100, 10**5))]
LOW_RANK_N = 500
LOW_RANK_ROWS = (512, 10**4)


def gaussian_parameters(n: int) -> tuple[Tensor, Tensor]:
    """A mean of length near 2, and a full covariance with eigenvalues near 1."""
    root = torch.randn(n, n)
    covariance = root @ root.T / (2 * n) + torch.eye(n) / 2
    return (2 * torch.randn(n) / n**0.5).requires_grad_(), covariance.requires_grad_()


def families_in(n: int) -> dict[str, tuple[type, dict[str, Tensor]]]:
    """Each class by name, with its arguments beyond μ and Σ."""
    B = gaussian_parameters(n)[1].detach()
    c = torch.tensor(float(n))
    return {
        "Gaussian": (MultivariateNormal, {}),
        "PN": (pn.ProjectedNormal, {}),
        "PN_c": (pn.ProjectedNormalC, {"c": c}),
        "PN_B": (pn.ProjectedNormalB, {"B": B}),
        "PN_Bc": (pn.ProjectedNormalBc, {"B": B, "c": c}),
    }


def score(
    make: Callable[..., Any], parameters: tuple[Tensor, ...], y: Tensor, validate: bool = False
) -> tuple[Tensor, ...]:
    """Build a distribution, and return the log density of y with its gradients."""
    value = make(*parameters, validate_args=validate).log_prob(y)
    return value, *torch.autograd.grad(value.sum(), parameters)


def _peer_score(parameters: tuple[Tensor, Tensor], y: Tensor) -> tuple[Tensor, ...]:
    """projnormal's log density of y, with its gradients."""
    value = peer.log_pdf(*parameters, y)
    return value, *torch.autograd.grad(value.sum(), parameters)


def log_prob(dtype: str, seconds: float) -> None:
    """Time the density of each family beside torch's Gaussian and projnormal."""
    rows = []
    for n, count in GRID:
        parameters = gaussian_parameters(n)
        families = families_in(n)
        x = MultivariateNormal(*parameters).sample((count,))
        work = {}
        for name, (family, rest) in families.items():
            if name == "Gaussian":
                y = x
            else:
                y = pn.normalize(x, **rest)
            work[name] = partial(score, partial(family, **rest), parameters, y)
        work["projnormal"] = partial(_peer_score, parameters, pn.normalize(x))
        for name in ("PN", "Gaussian"):
            work[f"{name}, validated"] = partial(work[name], validate=True)

        # Inside a support, the density is the Gaussian's times a Jacobian that is free of μ and Σ.
        value, *gradients = work["Gaussian"]()
        for name in ("PN_c", "PN_Bc"):
            rest = families[name][1]
            square = ((x @ rest.get("B", torch.eye(n))) * x).sum(-1) + rest["c"]
            expected = value + (n / 2 + 1) * square.log() - rest["c"].log()
            require_close(f"{name} at n = {n}", work[name](), [expected, *gradients])
        # projnormal is the reference in float64, which it needs at large n.
        loc, covariance = (p.detach().double().requires_grad_() for p in parameters)
        value, of_loc, of_covariance = _peer_score((loc, covariance), pn.normalize(x.double()))
        require_close(f"PN at n = {n}", work["PN"](), [value, of_loc, (of_covariance + of_covariance.T) / 2])
        sound = difference(work["projnormal"]()[:2], [value, of_loc]) <= tolerance()

        times = race(work, seconds)
        cells = [n, f"{count:,}", *(milliseconds(times[name]) for name in ("PN", "Gaussian", "projnormal"))]
        if not sound:
            cells[-1] = f"{cells[-1]} (wrong)"
        ratios = [times[name] / times["Gaussian"] for name in ("PN", "PN_c", "PN_B", "PN_Bc")]
        ratios.append(times["PN, validated"] / times["Gaussian, validated"])
        rows.append((cells, [times["projnormal"] / times["PN"], *ratios]))
    header = ["n", "rows", "PN, ms", "Gaussian, ms", "projnormal, ms", "projnormal / PN"]
    header += [f"{name} / Gaussian" for name in ("PN", "PN_c", "PN_B", "PN_Bc")]
    header.append("PN / Gaussian, both validated")
    print_table(f"`log_prob`, {dtype}:", header, with_ratios(rows))


def draw(make: Callable[..., Any], parameters: tuple[Tensor, ...], weights: Tensor) -> tuple[Tensor, ...]:
    """Build a distribution, and return a draw with the gradients of its weighted sum."""
    y = make(*parameters, validate_args=False).rsample(weights.shape[:1])
    return y, *torch.autograd.grad(y, parameters, weights)


def rsample(dtype: str, seconds: float) -> None:
    """Time the draws of each family beside torch's Gaussian."""
    rows = []
    for n, count in GRID:
        parameters = gaussian_parameters(n)
        families = families_in(n)
        weights = torch.randn(count, n)
        work = {
            name: partial(draw, partial(f, **rest), parameters, weights)
            for name, (f, rest) in families.items()
        }
        ours = [name for name in families if name != "Gaussian"]
        for name in ours:
            rest = families[name][1]
            with torch.random.fork_rng():  # Both draw the same noise.
                x = MultivariateNormal(*parameters).rsample((count,))
            y = x / (((x @ rest.get("B", torch.eye(n))) * x).sum(-1, keepdim=True) + rest.get("c", 0)).sqrt()
            require_close(
                f"{name} at n = {n}", work[name](), [y, *torch.autograd.grad(y, parameters, weights)]
            )
        times = race(work, seconds)
        cells = [n, f"{count:,}", milliseconds(times["Gaussian"])]
        rows.append((cells, [times[name] / times["Gaussian"] for name in ours]))
    header = ["n", "rows", "Gaussian, ms", *(f"{name} / Gaussian" for name in ours)]
    print_table(f"`rsample`, {dtype}:", header, with_ratios(rows))


def identity_covariance(dtype: str, seconds: float) -> None:
    """Pyro's class has a density only for Σ = I and n ≤ 4."""
    rows = []
    for n, length, count in IDENTITY_GRID:
        loc = (length * pn.normalize(torch.randn(n))).requires_grad_()
        # Rows from another μ, since at the true one the gradient is mostly rounding.
        y = pn.ProjectedNormal(loc + loc.roll(1) / length).sample((count,))
        families = {"ours": pn.ProjectedNormal, "Pyro": dist.ProjectedNormal}
        work = {name: partial(score, family, (loc,), y) for name, family in families.items()}
        expected = score(dist.ProjectedNormal, (loc.double(),), pn.normalize(y.double()))
        require_close(f"Σ = I at n = {n}", work["ours"](), expected)
        times = race(work, seconds)
        cells = [n, length, f"{count:,}", *map(milliseconds, times.values())]
        rows.append((cells, [times["ours"] / times["Pyro"]]))
    header = ["n", "‖μ‖", "rows", "PN, ms", "Pyro, ms", "PN / Pyro"]
    print_table(f"`log_prob` with Σ = I, {dtype}:", header, with_ratios(rows))


def low_rank_parameters(rows: int) -> tuple[Tensor, ...]:
    """A μ for each row, and the factor and the diagonal of a Σ of rank 2."""
    n = LOW_RANK_N
    tensors = torch.randn(rows, n), torch.randn(n, 2) / 4, 0.5 + torch.rand(n)
    return tuple(tensor.requires_grad_() for tensor in tensors)


def low_rank_law(loc: Tensor, factor: Tensor, diag: Tensor, **options: Any) -> pn.ProjectedNormal:
    """Our law, with its arguments in the order of torch's low-rank Gaussian."""
    return pn.ProjectedNormal(loc, cov_factor=factor, cov_diag=diag, **options)


def low_rank(dtype: str, seconds: float) -> None:
    """The inner loop of a population fit."""

    def dense(loc: Tensor, factor: Tensor, diag: Tensor, **options: Any) -> Any:
        return pn.ProjectedNormal(loc, factor @ factor.T + diag.diag(), **options)

    rows = []
    for count in LOW_RANK_ROWS:
        parameters = low_rank_parameters(count)
        y = low_rank_law(*parameters).sample()
        makers = {"PN": low_rank_law, "Gaussian": LowRankMultivariateNormal}
        work = {name: partial(score, make, parameters, y) for name, make in makers.items()}  # type: ignore[arg-type]
        require_close("low rank", work["PN"](), score(dense, parameters, y))
        times = race(work, seconds)
        ratio = times["PN"] / times["Gaussian"]
        rows.append([LOW_RANK_N, f"{count:,}", *map(milliseconds, times.values()), f"{ratio:.2f}"])
    header = ["n", "rows", "PN, ms", "Gaussian, ms", "PN / Gaussian"]
    print_table(f"`log_prob` with rank 2 and a μ per row, {dtype}:", header, rows)
