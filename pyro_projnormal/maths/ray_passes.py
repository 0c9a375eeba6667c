"""The ray integral for each covariance form, with backward passes written by hand.

Each forward pass calls the one formula, ``ray``. Writing the gradient out spares autograd some eighty
small steps and most temporaries of the data's size. When a second derivative is wanted, a backward pass
recomputes what it had saved, so that those terms have a graph of their own.
"""

from typing import Any

import torch
from torch import Tensor

from ..data import is_eager
from .covariance import Covariance, Dense, LowRank, low_rank_product
from .linalg import diagonal, invert_lower, matvec, matvec_by_columns, outer_sum
from .ray import Terms, gradient_in_u, gradient_in_w, ray


def log_ray_integral(y: Tensor, loc: Tensor, form: Covariance) -> Tensor:
    """The log of ∫₀^∞ t^(n−1) N(ty; μ, Σ) dt."""
    eager = is_eager(y, loc, *vars(form).values())
    if eager and isinstance(form, Dense) and form.lower.dim() == 2 and form.inverts_for(y):
        return _DenseRay.apply(
            y, loc, form.lower if form.matrix is None else form.lower.detach(), form.matrix
        )
    if eager and isinstance(form, LowRank) and form.factor.dim() == 2 and form.diag.dim() == 1:
        *whitener, half_log_det = form.whitener()
        return _LowRankRay.apply(y, loc, *whitener) - half_log_det
    (u, w), half_log_det = form.whiten(y, loc)
    return (_WhiteRay.apply(u, w) if eager else ray(u, w)[0]) - half_log_det


class _WhiteRay(torch.autograd.Function):
    """The log integral for Σ = I."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, w: Tensor) -> Tensor:
        value, terms = ray(u, w)
        ctx.save_for_backward(u, w, *terms)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        u, w, *saved = ctx.saved_tensors
        terms = ray(u, w)[1] if torch.is_grad_enabled() else Terms(*saved)
        needs_u, needs_w = ctx.needs_input_grad
        return (
            gradient_in_u(grad, u, terms) if needs_u else None,
            gradient_in_w(grad, u, w.shape, terms) if needs_w else None,
        )


class _DenseRay(torch.autograd.Function):
    """The log integral for one Σ = LL'. The gradient goes to ``matrix`` = Σ if that is given, else to L."""

    @staticmethod
    def _whiten(y: Tensor, loc: Tensor, lower: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        inverse = invert_lower(lower)
        return inverse, matvec_by_columns(inverse, y), matvec_by_columns(inverse, loc)

    @staticmethod
    def forward(ctx: Any, y: Tensor, loc: Tensor, lower: Tensor, matrix: Tensor | None) -> Tensor:
        inverse, u, w = _DenseRay._whiten(y, loc, lower)
        value, terms = ray(u, w)
        ctx.save_for_backward(y, loc, lower, matrix, inverse, u, w, *terms)
        return value.sub_(diagonal(lower).log().sum())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        y, loc, lower, matrix, inverse, u, w, *saved = ctx.saved_tensors
        terms = Terms(*saved)
        if torch.is_grad_enabled():
            inverse, u, w = _DenseRay._whiten(
                y, loc, lower if matrix is None else torch.linalg.cholesky(matrix)
            )
            terms = ray(u, w)[1]
        needs_y, needs_loc, needs_lower, needs_matrix = ctx.needs_input_grad
        grad_y = grad_loc = grad_lower = grad_matrix = None
        back, grad_w = inverse.T, gradient_in_w(grad, u, w.shape, terms)
        if needs_loc:
            grad_loc = matvec(back, grad_w)
        if needs_y or needs_lower or needs_matrix:
            grad_u = gradient_in_u(grad, u, terms)
        if needs_y:
            grad_y = matvec(back, grad_u)
        if needs_lower or needs_matrix:
            # Replacing L by L(I + E) changes the result by −tr(E'S), to first order.
            sensitivity = outer_sum(grad_u, u) + outer_sum(grad_w, w)
            diagonal(sensitivity).add_(grad.sum())
            if needs_lower:
                grad_lower = (back @ sensitivity).neg().tril()
            else:
                grad_matrix = back @ sensitivity @ inverse
                grad_matrix = (grad_matrix + grad_matrix.T) * -0.25
        return grad_y, grad_loc, grad_lower, grad_matrix


class _LowRankRay(torch.autograd.Function):
    """The log integral, less the determinant, for one whitening matrix diag(inverse) + up · down."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, loc: Tensor, *whitener: Tensor) -> Tensor:
        u = low_rank_product(y, *whitener)
        value, terms = ray(u, low_rank_product(loc, *whitener))
        ctx.save_for_backward(y, loc, *whitener, u, *terms)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        y, loc, inverse, up, down, u, *saved = ctx.saved_tensors
        terms, recording = Terms(*saved), torch.is_grad_enabled()
        if recording:
            u = low_rank_product(y, inverse, up, down)
            terms = ray(u, low_rank_product(loc, inverse, up, down))[1]

        def pull_back(v: Tensor, whitened_grad: Tensor, needs_v: bool) -> tuple[Any, ...]:
            grad_v = low_rank_product(whitened_grad, inverse, down.T, up.T) if needs_v else None
            grad_up = outer_sum(v @ down.T, whitened_grad).T
            grad_down = outer_sum(whitened_grad @ up, v)
            product = whitened_grad * v if recording else whitened_grad.mul_(v)
            return grad_v, product.sum_to_size(inverse.shape), grad_up, grad_down

        grad_y, *from_y = pull_back(y, gradient_in_u(grad, u, terms), ctx.needs_input_grad[0])
        grad_loc, *from_loc = pull_back(
            loc, gradient_in_w(grad, u, loc.shape, terms), ctx.needs_input_grad[1]
        )
        return grad_y, grad_loc, *map(torch.add, from_y, from_loc)
