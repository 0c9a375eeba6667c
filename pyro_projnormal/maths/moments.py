"""The pair of moments of y, and their second-order Taylor expansion by Herrera-Esposito and Burge.

A matrix B is removed by the change of variable x → B^(1/2) x. The root must be the symmetric one: the
Taylor mean is not rotation-equivariant, so a Cholesky factor would make it depend on the order of the
coordinates.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .covariance import Covariance, dense_products
from .linalg import diagonal, dot, matvec, quadratic, quadratic_and_normal, symmetric_root

# In the norm that gives the surface radius 1: the longest second-order term that is trusted, and an error
# that is not worth a warning. docs/accuracy.md gives the errors with and without the warning.
_LONGEST_CORRECTION = 0.22
_NEGLIGIBLE = 0.01


class Moments(NamedTuple):
    """The mean and covariance of y.

    Args:
        mean: E[y], of shape ``(..., n)``.
        covariance: E[yy'] − E[y]E[y]', of shape ``(..., n, n)``.

    Example:
        >>> pn.Moments(torch.tensor([0.5, 0.0]), 0.25 * torch.eye(2)).second_moment.diagonal()
        tensor([0.5000, 0.2500])
    """

    mean: Tensor
    covariance: Tensor

    @property
    def second_moment(self) -> Tensor:
        """E[yy']."""
        return self.covariance + self.mean[..., :, None] * self.mean[..., None, :]


class _TaylorTerms(NamedTuple):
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
        return _expanded_mean(_terms(loc, covariance.products(loc), c))
    return _expand(loc, covariance.dense(), B, c)[0]


def taylor_variance(loc: Tensor, covariance: Covariance, B: Tensor | None, c: Tensor | None) -> Tensor:
    """The diagonal of the Taylor covariance, which can be negative. It forms no n x n matrix per row."""
    if B is None:
        terms = _terms(loc, covariance.products(loc), c)
        mean = _expanded_mean(terms)
        variance = terms.variance
        square_diagonal = terms.square_diagonal
        of_cov, of_square, partner = _second_moment_weights(terms)
    else:
        matrix = covariance.dense()
        mean, of_cov, of_square, partner = _expand(loc, matrix, B, c)
        variance = diagonal(matrix)
        square_diagonal = dot(matrix @ B, matrix)
    return of_cov * variance + of_square * square_diagonal + 2 * loc * partner - mean.square()


def taylor_moments(loc: Tensor, matrix: Tensor, B: Tensor | None, c: Tensor | None) -> Moments:
    """The mean and covariance of y, for the covariance ``matrix`` of x."""
    mean, of_cov, of_square, partner = _expand(loc, matrix, B, c)
    if B is None:
        square = matrix @ matrix
    else:
        square = matrix @ B @ matrix
    loc, partner, mean = torch.broadcast_tensors(loc, partner, mean)
    # μp' + pμ' − E[y]E[y]', as one product.
    low_rank = torch.stack([loc, partner, mean], dim=-1) @ torch.stack([partner, loc, -mean], dim=-2)
    covariance = low_rank.addcmul(of_cov.unsqueeze(-1), matrix).addcmul(of_square.unsqueeze(-1), square)
    return Moments(mean, covariance)


def taylor_has_failed(loc: Tensor, covariance: Covariance, B: Tensor | None, c: Tensor | None) -> Tensor:
    """Where the Taylor mean is far from μ / sqrt(E[x'Bx + c]), or points against μ.

    The exact mean does neither. It is near that point, and μ'B E[y] ≥ 0, since that is the slope along μ of
    E sqrt(x'Bx + c), which is even and convex in μ.
    """
    if B is None:
        trace = covariance.products(loc)[1].sum(-1)
    else:
        trace = (covariance.dense() * B).sum((-2, -1))
    mean = taylor_mean(loc, covariance, B, c)
    square, normal = quadratic_and_normal(loc, B)
    if c is not None:
        trace = trace + c
    correction = mean - loc * (square + trace).rsqrt().unsqueeze(-1)
    is_far = quadratic(correction, B).sqrt() > _LONGEST_CORRECTION
    return is_far | (dot(mean, normal) < -_NEGLIGIBLE * square.sqrt())


def _expand(loc: Tensor, matrix: Tensor, B: Tensor | None, c: Tensor | None) -> tuple[Tensor, ...]:
    """E[y], then the a, b and p in E[yy'] ≈ aΣ + bΣBΣ + μp' + pμ'."""
    if B is None:
        terms = _terms(loc, dense_products(matrix, loc), c)
        return _expanded_mean(terms), *_second_moment_weights(terms)
    root = symmetric_root(B)
    mean, a, b, partner = _expand(matvec(root, loc), root @ matrix @ root, None, c)
    back = torch.linalg.inv(root)
    return matvec(back, mean), a, b, matvec(back, partner)


def _terms(loc: Tensor, products: tuple[Tensor, Tensor, Tensor], c: Tensor | None) -> _TaylorTerms:
    """The mean and variance of the denominator, from μ and the covariance's ``products`` with it."""
    cov_loc, variance, square_diagonal = products
    d_mean = torch.addcmul(variance, loc, loc).sum(-1, keepdim=True)
    if c is not None:
        d_mean = d_mean + c.unsqueeze(-1)
    d_variance = (2 * square_diagonal.sum(-1) + 4 * dot(loc, cov_loc)).unsqueeze(-1)
    return _TaylorTerms(loc, cov_loc, variance, square_diagonal, d_mean, d_variance)


def _expanded_mean(terms: _TaylorTerms) -> Tensor:
    """Expand x_i / sqrt(x_i² + z_i) about the means of x_i and of z_i = d − x_i²."""
    loc, cov_loc, variance, square_diagonal, d_mean, d_variance = terms
    loc_squared = loc * loc
    denominator = d_mean - variance
    z_mean = denominator - loc_squared
    half_xz = cov_loc - loc * variance
    z_variance = d_variance - 4 * (square_diagonal + loc * (cov_loc + half_xz)) + 2 * variance * variance
    correction = loc * (0.375 * z_variance - 1.5 * variance * z_mean) + half_xz * (2 * loc_squared - z_mean)
    return (loc + correction / denominator.square()) * denominator.rsqrt()


def _second_moment_weights(terms: _TaylorTerms) -> tuple[Tensor, Tensor, Tensor]:
    """The scalars a, b and the vector p in E[yy'] ≈ aΣ + bΣΣ + μp' + pμ'."""
    inverse = terms.d_mean.reciprocal()
    inverse_squared = inverse * inverse
    a = inverse * (1 + terms.d_variance * inverse_squared)
    b = -2 * inverse_squared
    return a, b, 0.5 * a * terms.loc + b * terms.cov_loc
