"""The log densities' inner parts for each covariance form, with backward passes written by hand.

Each forward pass on a surface calls the one formula, ``ray``. Writing the gradient out spares autograd some
eighty small steps and most temporaries of the data's size. When a second derivative is wanted, a backward
pass recomputes what it had saved, so that those terms have a graph of their own.

For a dense Σ = LL', the gradient goes to ``matrix`` = Σ where that is given, past the Cholesky factorisation,
and else to L. There may be one Σ, or one for each group of rows.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..data import allows_custom_backward
from .context import Context, Gradients, in_full_precision
from .covariance import Covariance, Dense, LowRank, low_rank_product
from .linalg import by_columns, diagonal, dot, invert_lower, matvec_by_columns, outer_sum, squared_length
from .radial import radial_by_table
from .ray import (
    RayTerms,
    expanded_gradients,
    expanded_ray,
    gradient_in_q,
    gradient_in_u,
    gradient_in_w,
    is_short,
    ray,
)

# With more entries than this, and n below the second number, it pays to copy the vectors into columns.
_WORTH_TRANSPOSING = 2000
_SHORT_ROW = 8


def log_ray_integral(y: Tensor, loc: Tensor, form: Covariance, q: Tensor, on_sphere: bool) -> Tensor:
    """log ∫₀^∞ t^(n−1) N(ty; μ, Σ) dt + (n/2) log q. ``on_sphere`` says that q is y'y."""
    written = allows_custom_backward(y, loc, q, *vars(form).values())
    white_ray: Callable[..., Tensor] = _plain_ray
    if written:
        white_ray = _WhiteRay.apply
    w = form.standardise(loc)
    if w is not None:
        return white_ray(y, w, q, on_sphere)
    if written:
        dense = _dense_inputs(form, y, loc, q.dim())
        if dense is not None:
            return _DenseRay.apply(y, loc, q, *dense)
    if written and isinstance(form, LowRank) and form.factor.dim() == 2 and form.diag.dim() == 1:
        *whitener, half_log_det = form.whitener()
        return _LowRankRay.apply(y, loc, q, *whitener) - half_log_det
    (u, w), half_log_det = form.whiten(y, loc)
    return white_ray(u, w, q, False) - half_log_det


def log_gaussian(y: Tensor, t: Tensor, loc: Tensor, form: Covariance) -> Tensor:
    """log N(ty; μ, Σ) + (n/2) log 2π, for a column t, which may have a wider dtype."""
    if allows_custom_backward(y, t, loc, *vars(form).values()):
        dense = _dense_inputs(form, y, loc, t.dim() - 1)
        if dense is not None:
            return _DenseGaussian.apply(y, t, loc, *dense)
    (z,), half_log_det = form.whiten(torch.addcmul(loc, y, t, value=-1).to(y.dtype))
    return half_log_det.neg().sub(dot(z, z), alpha=0.5)


def _plain_ray(u: Tensor, w: Tensor, q: Tensor, lengths_cancel: bool) -> Tensor:
    """The log integral for Σ = I, with its gradient left to autograd."""
    return ray(u, w, q, lengths_cancel=lengths_cancel)[0]


def _dense_inputs(
    form: Covariance, y: Tensor, loc: Tensor, batch_dim: int
) -> tuple[Tensor, Tensor | None] | None:
    """The last two arguments of a dense pass, or None where the shapes do not suit one."""
    if not isinstance(form, Dense) or not form.inverts_for(y):
        return None
    if form.matrix is None:
        lower = form.lower
    else:
        lower = form.lower.detach()
    matrix = form.matrix
    if lower.dim() == 2:
        return lower, matrix
    grouped = lower.dim() == 4 and lower.shape[1] == 1 and len(lower) > 1 and y.dim() > 1
    if not grouped or loc.dim() > 3 or batch_dim > 2:
        return None
    if matrix is None:
        return lower.squeeze(1), None
    return lower.squeeze(1), matrix.squeeze(1)


class _WhiteRay(torch.autograd.Function):
    """The log integral for Σ = I."""

    @staticmethod
    def forward(ctx: Context, u: Tensor, w: Tensor, q: Tensor, lengths_cancel: bool) -> Tensor:
        """``ray``, by whichever arrangement of it is quickest for these shapes."""
        terms: tuple[Tensor, ...]
        if not ctx.needs_input_grad[0] and is_short(w, u, q):
            value, terms = expanded_ray(u, w, q, lengths_cancel)
        elif (
            u.shape[-1] < _SHORT_ROW
            and w.dim() > 1
            and max(u.numel() * w.shape[:-2].numel(), w.numel()) > _WORTH_TRANSPOSING
        ):
            value, terms = ray(by_columns(u), by_columns(w), q, radial_by_table, lengths_cancel)
        else:
            value, terms = ray(u, w, q, radial_by_table, lengths_cancel)
        ctx.save_for_backward(u, w, q, *terms)
        return value

    @staticmethod
    @in_full_precision
    def backward(ctx: Context, grad: Tensor) -> Gradients:
        """The gradients in u, w and q."""
        u, w, q, *saved = ctx.saved_tensors
        if torch.is_grad_enabled():
            saved = [*ray(u, w, q)[1]]
        needs_u, needs_w, needs_q, _ = ctx.needs_input_grad
        grad_u = None
        grad_w = None
        grad_q = None
        if needs_q:
            grad_q = gradient_in_q(grad, q, u.shape[-1])
        if len(saved) != len(RayTerms._fields):  # The forward pass was ``expanded_ray``.
            grad_w, _ = expanded_gradients(grad, u, w, saved, with_sum=False)
            return None, grad_w, grad_q, None
        terms = RayTerms(*saved)
        if needs_w:
            grad_w = gradient_in_w(grad, w.shape, terms)
        if needs_u:
            grad_u = gradient_in_u(grad, terms)
        return grad_u, grad_w, grad_q, None


class _LowRankRay(torch.autograd.Function):
    """The log integral, less the determinant, for one whitening matrix diag(inverse) + up · down."""

    @staticmethod
    def forward(ctx: Context, y: Tensor, loc: Tensor, q: Tensor, *whitener: Tensor) -> Tensor:
        """``ray`` for y and μ, after whitening both."""
        value, terms = ray(
            low_rank_product(y, *whitener), low_rank_product(loc, *whitener), q, radial_by_table
        )
        ctx.save_for_backward(y, loc, q, *whitener, *terms)
        return value

    @staticmethod
    @in_full_precision
    def backward(ctx: Context, grad: Tensor) -> Gradients:
        """The gradients in y, μ, q and the three parts of the whitening matrix."""
        y, loc, q, inverse, up, down, *saved = ctx.saved_tensors
        terms = RayTerms(*saved)
        recording = torch.is_grad_enabled()
        if recording:
            u = low_rank_product(y, inverse, up, down)
            terms = ray(u, low_rank_product(loc, inverse, up, down), q)[1]

        def pull_back(v: Tensor, whitened_grad: Tensor, needs_v: bool) -> tuple[Tensor | None, list[Tensor]]:
            """From the gradient in a whitened v, those in v and in the parts of the whitening matrix."""
            if needs_v:
                grad_v = low_rank_product(whitened_grad, inverse, down.T, up.T)
            else:
                grad_v = None
            grad_up = outer_sum(v @ down.T, whitened_grad).T
            grad_down = outer_sum(whitened_grad @ up, v)
            if recording:
                product = whitened_grad * v
            else:
                product = whitened_grad.mul_(v)
            return grad_v, [product.sum_to_size(inverse.shape), grad_up, grad_down]

        grad_y, from_y = pull_back(y, gradient_in_u(grad, terms), ctx.needs_input_grad[0])
        grad_loc, from_loc = pull_back(loc, gradient_in_w(grad, loc.shape, terms), ctx.needs_input_grad[1])
        if ctx.needs_input_grad[2]:
            grad_q = gradient_in_q(grad, q, y.shape[-1])
        else:
            grad_q = None
        return grad_y, grad_loc, grad_q, *map(torch.add, from_y, from_loc)


class _DenseRay(torch.autograd.Function):
    """``ray`` for the rows y, less ½ log det Σ."""

    @staticmethod
    def forward(
        ctx: Context, y: Tensor, loc: Tensor, q: Tensor, lower: Tensor, matrix: Tensor | None
    ) -> Tensor:
        """``ray`` for L⁻¹y and L⁻¹μ, less the log determinant of L."""
        inverse = invert_lower(lower)
        u = matvec_by_columns(inverse, y)
        w = matvec_by_columns(inverse, loc)
        if not ctx.needs_input_grad[0] and is_short(w, u, q):
            value, terms = expanded_ray(u, w, q)
        else:
            value, terms = ray(u, w, q, radial_by_table)
        ctx.save_for_backward(y, loc, q, lower, matrix, inverse, u, w, *terms)
        return value.sub_(_half_log_det(lower))

    @staticmethod
    @in_full_precision
    def backward(ctx: Context, grad: Tensor) -> Gradients:
        """The gradients in y, μ, q, and either L or Σ."""
        y, loc, q, lower, matrix, inverse, u, w, *saved = ctx.saved_tensors
        if torch.is_grad_enabled():
            inverse = _differentiable_inverse(lower, matrix)
            u = matvec_by_columns(inverse, y)
            w = matvec_by_columns(inverse, loc)
            saved = [*ray(u, w, q)[1]]
        needs_y, needs_loc, needs_q, *needs_form = ctx.needs_input_grad
        total = None
        if len(saved) != len(RayTerms._fields):  # The forward pass was ``expanded_ray``.
            grad_w, total = expanded_gradients(grad, u, w, saved, any(needs_form))
        else:
            terms = RayTerms(*saved)
            grad_w = gradient_in_w(grad, w.shape, terms)
            if needs_y or any(needs_form):
                grad_u = gradient_in_u(grad, terms)
            if any(needs_form):
                total = _outer_sum(grad_u, u, inverse) + _outer_sum(grad_w, w, inverse)

        grad_y = None
        grad_loc = None
        grad_q = None
        of_form: Gradients = (None, None)
        if needs_y:
            grad_y = _times(grad_u, inverse)
        if needs_loc:
            grad_loc = _times(grad_w, inverse)
        if needs_q:
            grad_q = gradient_in_q(grad, q, y.shape[-1])
        if total is not None:
            of_form = _gradient_in_form(total, grad, inverse, needs_form[0])
        return grad_y, grad_loc, grad_q, *of_form


class _DenseGaussian(torch.autograd.Function):
    """log N(ty; μ, Σ) + (n/2) log 2π, for the rows y and a column t, which may have a wider dtype."""

    @staticmethod
    def _whiten(y: Tensor, t: Tensor, loc: Tensor, inverse: Tensor) -> Tensor:
        """z = L⁻¹(μ − ty)."""
        return matvec_by_columns(inverse, torch.addcmul(loc, y, t, value=-1).to(y.dtype))

    @staticmethod
    def forward(
        ctx: Context, y: Tensor, t: Tensor, loc: Tensor, lower: Tensor, matrix: Tensor | None
    ) -> Tensor:
        """−½ z'z, less the log determinant of L."""
        inverse = invert_lower(lower)
        z = _DenseGaussian._whiten(y, t, loc, inverse)
        ctx.save_for_backward(y, t, loc, lower, matrix, inverse, z)
        return _half_log_det(inverse).sub(squared_length(z), alpha=0.5)

    @staticmethod
    @in_full_precision
    def backward(ctx: Context, grad: Tensor) -> Gradients:
        """The gradients in y, t, μ, and either L or Σ."""
        y, t, loc, lower, matrix, inverse, z = ctx.saved_tensors
        if torch.is_grad_enabled():
            inverse = _differentiable_inverse(lower, matrix)
            z = _DenseGaussian._whiten(y, t, loc, inverse)
        needs_y, needs_t, needs_loc, *needs_form = ctx.needs_input_grad
        if inverse.dim() == 2:
            shape: tuple[int, ...] = loc.shape
        else:  # Each group has its own L, so the groups are summed only after the product with it.
            shape = (len(z), *(1, *loc.shape)[-2:])
        grad_z = z * grad.neg().unsqueeze(-1)
        if needs_y or needs_t:
            grad_x = _times(grad_z, -inverse)
        of_form: Gradients = (None, None)
        if any(needs_form):
            of_form = _gradient_in_form(_outer_sum(grad_z, z, inverse), grad, inverse, needs_form[0])

        grad_y = None
        grad_t = None
        grad_loc = None
        if needs_y:
            grad_y = grad_x * t
        if needs_t:
            grad_t = dot(grad_x, y).unsqueeze(-1)
        if needs_loc:
            grad_loc = _times(grad_z.sum_to_size(shape), inverse)
        return grad_y, grad_t, grad_loc, *of_form


def _half_log_det(lower: Tensor) -> Tensor:
    """½ log det LL'. With one L for each group it is a column, which broadcasts over a group's rows."""
    return diagonal(lower).log().sum(-1, keepdim=lower.dim() == 3)


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows @ matrix``, without the five reshapes that ``@`` makes for a batch of matrices."""
    if matrix.dim() == 3:
        return rows.bmm(matrix)
    if rows.dim() == 1:
        return matrix.t().mv(rows)
    return rows.matmul(matrix)


def _outer_sum(a: Tensor, b: Tensor, inverse: Tensor) -> Tensor:
    """The sum of ab' over the rows that each matrix serves."""
    if inverse.dim() == 2:
        return outer_sum(a, b)
    return a.mT.bmm(b)


def _differentiable_inverse(lower: Tensor, matrix: Tensor | None) -> Tensor:
    """L⁻¹, with a graph that leads back to Σ if that was given, and else to L."""
    if matrix is None:
        return invert_lower(lower)
    return invert_lower(torch.linalg.cholesky(matrix))


def _gradient_in_form(sensitivity: Tensor, grad: Tensor, inverse: Tensor, to_lower: bool) -> Gradients:
    """The gradients in L and Σ, from the sum of gv' over the whitened vectors v and their gradients g.

    With the determinant's share added to that sum S, replacing L by L(I + E) changes the result by −tr(E'S).
    """
    if inverse.dim() == 2:
        diagonal(sensitivity).add_(grad.sum())
    else:
        diagonal(sensitivity).add_(grad.sum(-1, keepdim=True))
    product = _times(inverse.mT, sensitivity)
    if to_lower:
        return product.neg().tril(), None
    product = _times(product, inverse)
    return None, (product + product.mT).mul_(-0.25)
