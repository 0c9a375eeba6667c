"""The ray integral for each covariance form, with backward passes written by hand.

Each forward pass calls the one formula, ``ray``. Writing the gradient out spares autograd some eighty
small steps and most temporaries of the data's size. When a second derivative is wanted, a backward pass
recomputes what it had saved, so that those terms have a graph of their own.
"""

import torch
from torch import Tensor

from ..data import is_eager
from .context import Context, Gradients
from .covariance import Covariance, Dense, Identity, LowRank, low_rank_product
from .dense_passes import DenseRay, dense_inputs, has_dense_pass
from .linalg import outer_sum
from .radial import radial_by_table
from .ray import Terms, gradient_in_q, gradient_in_u, gradient_in_w, ray


def log_ray_integral(y: Tensor, loc: Tensor, form: Covariance, q: Tensor, on_sphere: bool) -> Tensor:
    """log ∫₀^∞ t^(n−1) N(ty; μ, Σ) dt + (n/2) log q. ``on_sphere`` says that q is y'y."""
    eager = is_eager(y, loc, q, *vars(form).values())
    if on_sphere and isinstance(form, Identity):
        return _WhiteRay.apply(y, loc, q, True) if eager else ray(y, loc, q, own=True)[0]
    if eager and isinstance(form, Dense) and has_dense_pass(form, y):
        return DenseRay.apply(y, loc, q, *dense_inputs(form))
    if eager and isinstance(form, LowRank) and form.factor.dim() == 2 and form.diag.dim() == 1:
        *whitener, half_log_det = form.whitener()
        return _LowRankRay.apply(y, loc, q, *whitener) - half_log_det
    (u, w), half_log_det = form.whiten(y, loc)
    return (_WhiteRay.apply(u, w, q, False) if eager else ray(u, w, q)[0]) - half_log_det


class _WhiteRay(torch.autograd.Function):
    """The log integral for Σ = I."""

    @staticmethod
    def forward(ctx: Context, u: Tensor, w: Tensor, q: Tensor, own: bool) -> Tensor:
        value, terms = ray(u, w, q, radial_by_table, own)
        ctx.save_for_backward(u, w, q, *terms)
        return value

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> Gradients:
        u, w, q, *saved = ctx.saved_tensors
        terms = ray(u, w, q)[1] if torch.is_grad_enabled() else Terms(*saved)
        needs_u, needs_w, needs_q, _ = ctx.needs_input_grad
        return (
            gradient_in_u(grad, u, terms) if needs_u else None,
            gradient_in_w(grad, u, w.shape, terms) if needs_w else None,
            gradient_in_q(grad, q, u.shape[-1]) if needs_q else None,
            None,
        )


class _LowRankRay(torch.autograd.Function):
    """The log integral, less the determinant, for one whitening matrix diag(inverse) + up · down."""

    @staticmethod
    def forward(ctx: Context, y: Tensor, loc: Tensor, q: Tensor, *whitener: Tensor) -> Tensor:
        u = low_rank_product(y, *whitener)
        value, terms = ray(u, low_rank_product(loc, *whitener), q, radial_by_table)
        ctx.save_for_backward(y, loc, q, *whitener, u, *terms)
        return value

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> Gradients:
        y, loc, q, inverse, up, down, u, *saved = ctx.saved_tensors
        terms, recording = Terms(*saved), torch.is_grad_enabled()
        if recording:
            u = low_rank_product(y, inverse, up, down)
            terms = ray(u, low_rank_product(loc, inverse, up, down), q)[1]

        def pull_back(v: Tensor, whitened_grad: Tensor, needs_v: bool) -> tuple[Tensor | None, list[Tensor]]:
            grad_v = low_rank_product(whitened_grad, inverse, down.T, up.T) if needs_v else None
            grad_up = outer_sum(v @ down.T, whitened_grad).T
            grad_down = outer_sum(whitened_grad @ up, v)
            product = whitened_grad * v if recording else whitened_grad.mul_(v)
            return grad_v, [product.sum_to_size(inverse.shape), grad_up, grad_down]

        grad_y, from_y = pull_back(y, gradient_in_u(grad, u, terms), ctx.needs_input_grad[0])
        grad_loc, from_loc = pull_back(loc, gradient_in_w(grad, u, loc.shape, terms), ctx.needs_input_grad[1])
        grad_q = gradient_in_q(grad, q, y.shape[-1]) if ctx.needs_input_grad[2] else None
        return grad_y, grad_loc, grad_q, *map(torch.add, from_y, from_loc)
