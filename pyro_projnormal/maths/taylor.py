"""The second-order Taylor moments of Herrera-Esposito and Burge.

A matrix B is removed by the change of variable x → B^(1/2) x. The root must be the symmetric one: the
Taylor mean is not rotation-equivariant, so a Cholesky factor would make it depend on the order of the
coordinates.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .covariance import Covariance, dense_products
from .linalg import diagonal, dot, matvec, outer
from .moments import Moments
from .root import symmetric_root


class _Terms(NamedTuple):
    """What both moments are made of, for B = I. The denominator is d = x'x + c."""

    loc: Tensor
    cov_loc: Tensor
    variance: Tensor
    square_diagonal: Tensor
    d_mean: Tensor
    d_variance: Tensor


def taylor_mean(loc: Tensor, covariance: Covariance, B: Tensor | None, c: Tensor | None) -> Tensor:
    """E[y]. Without B, it forms no n x n matrix that the covariance does not already hold."""
    if B is None:
        return _mean(_terms(loc, covariance.products(loc), c))
    loc, matrix, back = _absorb(loc, covariance.dense(), B)
    return matvec(back, _mean(_terms(loc, dense_products(matrix, loc), c)))


def taylor_variance(loc: Tensor, covariance: Covariance, B: Tensor | None, c: Tensor | None) -> Tensor:
    """The diagonal of the Taylor covariance, which can be negative."""
    if B is not None:
        return diagonal(taylor_moments(loc, covariance.dense(), B, c).covariance)
    terms = _terms(loc, covariance.products(loc), c)
    of_cov, of_square, partner = _second_moment_weights(terms)
    second = of_cov * terms.variance + of_square * terms.square_diagonal + 2 * loc * partner
    return second - _mean(terms).square()


def taylor_moments(loc: Tensor, matrix: Tensor, B: Tensor | None, c: Tensor | None) -> Moments:
    """The mean and covariance of y, for the covariance ``matrix`` of x."""
    if B is not None:
        loc, matrix, back = _absorb(loc, matrix, B)
        mean, covariance = taylor_moments(loc, matrix, None, c)
        return Moments(matvec(back, mean), back @ covariance @ back)
    terms = _terms(loc, dense_products(matrix, loc), c)
    mean = _mean(terms)
    of_cov, of_square, partner = _second_moment_weights(terms)
    half = outer(loc, partner) - outer(mean / 2, mean)
    spread = torch.addcmul(of_cov.unsqueeze(-1) * matrix, of_square.unsqueeze(-1), matrix @ matrix)
    return Moments(mean, spread + half + half.mT)


def _absorb(loc: Tensor, matrix: Tensor, B: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and covariance of B^(1/2) x, and B^(−1/2)."""
    root = symmetric_root(B)
    return matvec(root, loc), root @ matrix @ root, torch.linalg.inv(root)


def _terms(loc: Tensor, products: tuple[Tensor, Tensor, Tensor], c: Tensor | None) -> _Terms:
    cov_loc, variance, square_diagonal = products
    d_mean = torch.addcmul(variance, loc, loc).sum(-1, keepdim=True)
    if c is not None:
        d_mean = d_mean + c.unsqueeze(-1)
    d_variance = (2 * square_diagonal.sum(-1) + 4 * dot(loc, cov_loc)).unsqueeze(-1)
    return _Terms(loc, cov_loc, variance, square_diagonal, d_mean, d_variance)


def _mean(terms: _Terms) -> Tensor:
    """Expand x_i / sqrt(x_i² + z_i) about the means of x_i and of z_i = d − x_i²."""
    loc, cov_loc, variance, square_diagonal, d_mean, d_variance = terms
    loc_squared = loc * loc
    denominator = d_mean - variance
    z_mean = denominator - loc_squared
    half_xz = cov_loc - loc * variance
    z_variance = d_variance - 4 * (square_diagonal + loc * (cov_loc + half_xz)) + 2 * variance * variance
    correction = loc * (0.375 * z_variance - 1.5 * variance * z_mean) + half_xz * (2 * loc_squared - z_mean)
    return (loc + correction / denominator.square()) * denominator.rsqrt()


def _second_moment_weights(terms: _Terms) -> tuple[Tensor, Tensor, Tensor]:
    """The scalars a, b and the vector p in E[yy'] ≈ aΣ + bΣΣ + μp' + pμ'."""
    inverse = terms.d_mean.reciprocal()
    inverse_squared = inverse * inverse
    a = inverse * (1 + terms.d_variance * inverse_squared)
    b = -2 * inverse_squared
    return a, b, 0.5 * a * terms.loc + b * terms.cov_loc
