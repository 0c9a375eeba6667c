"""Parameters drawn as Herrera-Esposito and Burge draw them, and their measure of error. All are float64."""

import torch
from torch import Generator, Tensor

import pyro_projnormal as pn

DIMENSIONS = (3, 6, 12, 24, 48)
SCALES = (0.125, 0.25, 0.5, 1.0)


def error_percent(estimate: Tensor, truth: Tensor) -> float:
    """100 ‖estimate − truth‖² / ‖truth‖²."""
    return float(100 * (estimate - truth).square().sum() / truth.square().sum())


def sample_moments(distribution: torch.distributions.Distribution, rows: int) -> pn.Moments:
    """The moments of that many draws, made 10,000 at a time."""
    accumulator = pn.MomentAccumulator()
    for _ in range(rows // 10_000):
        accumulator.update(distribution.sample((10_000,)))
    return accumulator.moments()


def _exponential(shape: tuple[int, ...], generator: Generator) -> Tensor:
    """Draws from the exponential distribution of mean 1."""
    return torch.empty(shape, dtype=torch.float64).exponential_(generator=generator)


def draw_direction(n: int, generator: Generator) -> Tensor:
    """A point uniform on the unit sphere."""
    vector = torch.randn(n, dtype=torch.float64, generator=generator)
    return vector / vector.norm()


def draw_matrix(n: int, generator: Generator) -> Tensor:
    """Eigenvalues 0.01 + Exp(1), and eigenvectors from the exponential of a random skew matrix."""
    lower = torch.randn(n, n, dtype=torch.float64, generator=generator).tril(-1)
    basis = torch.matrix_exp(lower - lower.T)
    matrix = basis * (0.01 + _exponential((n,), generator)) @ basis.T
    return (matrix + matrix.T) / 2


def draw_pn(n: int, s: float, generator: Generator) -> dict[str, Tensor]:
    """The arguments of ``ProjectedNormal``, at variance scale s."""
    return {"loc": draw_direction(n, generator), "covariance_matrix": draw_matrix(n, generator) * s**2 / n}


def draw_pn_bc(n: int, s: float, generator: Generator) -> dict[str, Tensor]:
    """The arguments of ``ProjectedNormalBc``, with full Σ and B, and c = Exp(1) E‖x‖²."""
    params = draw_pn(n, s, generator)
    c = _exponential((), generator) * (1 + params["covariance_matrix"].trace())
    return params | {"B": draw_matrix(n, generator), "c": c}


def draw_pn_bc_rank1(n: int, s: float, generator: Generator) -> dict[str, Tensor]:
    """The arguments of ``ProjectedNormalBc``, with Σ = σ²I and B = I + bvv'.

    The paper's b = 2 + Exp(4) is read as an exponential of mean 4.
    """
    eye = torch.eye(n, dtype=torch.float64)
    variance = (0.05 + 0.95 * torch.rand((), dtype=torch.float64, generator=generator)) * s**2 / n
    v = draw_direction(n, generator)
    b = 2 + 4 * _exponential((), generator)
    return {
        "loc": draw_direction(n, generator),
        "covariance_matrix": variance * eye,
        "B": eye + b * torch.outer(v, v),
        "c": _exponential((), generator) * (1 + n * variance),
    }
