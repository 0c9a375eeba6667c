"""The log densities for one dense Σ = LL', with backward passes written by hand.

The gradient goes to ``matrix`` = Σ where that is given, past the Cholesky factorisation, and else to L. When
a second derivative is wanted, a backward pass recomputes what it had saved, so that those terms have a graph.
"""

import torch
from torch import Tensor

from .context import Context, Gradients
from .covariance import Dense
from .linalg import dot, invert_lower, matvec, matvec_by_columns, outer_sum, squared_length
from .radial import radial_by_table
from .ray import Terms, gradient_in_q, gradient_in_u, gradient_in_w, ray


def has_dense_pass(form: Dense, y: Tensor) -> bool:
    """Whether these passes serve: there is one Σ, and inverting its factor pays."""
    return form.lower.dim() == 2 and form.inverts_for(y)


def dense_inputs(form: Dense) -> tuple[Tensor, Tensor | None]:
    """The last two arguments of each pass."""
    return form.lower if form.matrix is None else form.lower.detach(), form.matrix


class DenseRay(torch.autograd.Function):
    """``ray`` for the rows y, less ½ log det Σ."""

    @staticmethod
    def forward(
        ctx: Context, y: Tensor, loc: Tensor, q: Tensor, lower: Tensor, matrix: Tensor | None
    ) -> Tensor:
        inverse = invert_lower(lower)
        u, w = matvec_by_columns(inverse, y), matvec_by_columns(inverse, loc)
        value, terms = ray(u, w, q, radial_by_table)
        ctx.save_for_backward(y, loc, q, lower, matrix, inverse, u, w, *terms)
        return value.sub_(lower.diagonal().log().sum())

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> Gradients:
        y, loc, q, lower, matrix, inverse, u, w, *saved = ctx.saved_tensors
        terms = Terms(*saved)
        if torch.is_grad_enabled():
            inverse = _recorded_inverse(lower, matrix)
            u, w = matvec_by_columns(inverse, y), matvec_by_columns(inverse, loc)
            terms = ray(u, w, q)[1]
        needs_y, needs_loc, needs_q, *needs_form = ctx.needs_input_grad
        grad_w = gradient_in_w(grad, u, w.shape, terms)
        if needs_y or any(needs_form):
            grad_u = gradient_in_u(grad, u, terms)
        of_form: Gradients = (None, None)
        if any(needs_form):
            of_form = _gradient_in_form(
                outer_sum(grad_u, u) + outer_sum(grad_w, w), grad, inverse, needs_form[0]
            )
        return (
            grad_u @ inverse if needs_y else None,
            grad_w @ inverse if needs_loc else None,
            gradient_in_q(grad, q, y.shape[-1]) if needs_q else None,
            *of_form,
        )


class DenseGaussian(torch.autograd.Function):
    """log N(ty; μ, Σ) + (n/2) log 2π, for the rows y and a column t, which may have a wider dtype."""

    @staticmethod
    def _whiten(y: Tensor, t: Tensor, loc: Tensor, inverse: Tensor) -> Tensor:
        return matvec_by_columns(inverse, torch.addcmul(loc, y, t, value=-1).to(y.dtype))

    @staticmethod
    def forward(
        ctx: Context, y: Tensor, t: Tensor, loc: Tensor, lower: Tensor, matrix: Tensor | None
    ) -> Tensor:
        inverse = invert_lower(lower)
        z = DenseGaussian._whiten(y, t, loc, inverse)
        ctx.save_for_backward(y, t, loc, lower, matrix, inverse, z)
        return inverse.diagonal().log().sum().sub(squared_length(z), alpha=0.5)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> Gradients:
        y, t, loc, lower, matrix, inverse, z = ctx.saved_tensors
        if torch.is_grad_enabled():
            inverse = _recorded_inverse(lower, matrix)
            z = DenseGaussian._whiten(y, t, loc, inverse)
        needs_y, needs_t, needs_loc, *needs_form = ctx.needs_input_grad
        grad_z = z * grad.neg().unsqueeze(-1)
        if needs_y or needs_t:
            grad_x = matvec(-inverse.T, grad_z)
        of_form: Gradients = (None, None)
        if any(needs_form):
            of_form = _gradient_in_form(outer_sum(grad_z, z), grad, inverse, needs_form[0])
        return (
            grad_x * t if needs_y else None,
            dot(grad_x, y).unsqueeze(-1) if needs_t else None,
            grad_z.sum_to_size(loc.shape) @ inverse if needs_loc else None,
            *of_form,
        )


def _recorded_inverse(lower: Tensor, matrix: Tensor | None) -> Tensor:
    return invert_lower(lower if matrix is None else torch.linalg.cholesky(matrix))


def _gradient_in_form(sensitivity: Tensor, grad: Tensor, inverse: Tensor, to_lower: bool) -> Gradients:
    """The gradients in L and Σ, from the sum of gv' over the whitened vectors v and their gradients g.

    With the determinant's share added to that sum S, replacing L by L(I + E) changes the result by −tr(E'S).
    """
    sensitivity.diagonal().add_(grad.sum())
    product = inverse.t().mm(sensitivity)
    if to_lower:
        return product.neg().tril(), None
    product = product.mm(inverse)
    return None, (product + product.t()) * -0.25
