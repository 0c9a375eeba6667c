"""The integral of a Gaussian density along a ray, and its gradient, in whitened coordinates.

It is log ∫₀^∞ t^(n−1) N(tu; w, I) dt + (n/2) log q. The integral scales as ‖u‖⁻ⁿ, so where u is a whitened y
and q = y'By, the second term moves y onto its surface.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..data import is_recording
from .linalg import dot, squared_length
from .radial import Radial, radial, radial_by_table


class RayTerms(NamedTuple):
    """What the gradient is made of.

    Attributes:
        direction: u / ‖u‖.
        residual: the part of w at right angles to that.
        inverse_length: 1 / ‖u‖. The rest are those of ``Radial``.
    """

    direction: Tensor
    residual: Tensor
    inverse_length: Tensor
    slope: Tensor
    mean_radius: Tensor


def ray(
    u: Tensor,
    w: Tensor,
    q: Tensor,
    integral: Callable[[Tensor, int], Radial] = radial,
    lengths_cancel: bool = False,
) -> tuple[Tensor, RayTerms]:
    """The log integral, and the terms of its gradient.

    Args:
        u, w: the whitened y and the whitened μ.
        q: y'By.
        integral: the way to evaluate the radial integral.
        lengths_cancel: whether q is u'u, as on the sphere with Σ = I, so that their ratio can be left out.
    """
    n = int(u.shape[-1])
    if lengths_cancel:
        square = q
    else:
        square = squared_length(u)
    inverse_length = square.rsqrt()
    direction = u * inverse_length.unsqueeze(-1)
    if w.dim() == 1:
        alpha = direction @ w
    else:
        alpha = dot(direction, w)
    # The residual's squared length is ‖w‖² − α², without the cancellation.
    residual = torch.addcmul(w, direction, alpha.unsqueeze(-1), value=-1)
    log_integral, slope, mean_radius = integral(alpha, n)
    value = log_integral.sub(squared_length(residual), alpha=0.5)
    if not lengths_cancel:
        value = value.add((q / square).log(), alpha=n / 2)
    return value, RayTerms(direction, residual, inverse_length, slope, mean_radius)


def gradient_in_u(grad: Tensor, terms: RayTerms) -> Tensor:
    """Pull ``grad``, the gradient in the result of ``ray``, back to u at a fixed q."""
    direction = terms.direction
    weight = (grad * terms.inverse_length).unsqueeze(-1)
    result = terms.residual * (weight * terms.mean_radius.unsqueeze(-1))
    return result.addcmul_(direction, weight, value=-direction.shape[-1]).sum_to_size(direction.shape)


def gradient_in_w(grad: Tensor, shape: torch.Size, terms: RayTerms) -> Tensor:
    """Pull ``grad`` back to w, which has this shape."""
    direction = terms.direction
    residual = terms.residual
    along = grad * terms.slope
    if len(shape) == 1 and direction.dim() == 2 and grad.shape == direction.shape[:1]:
        return torch.addmv(direction.t().mv(along), residual.t(), grad.contiguous(), alpha=-1)
    return (
        (direction * along.unsqueeze(-1)).addcmul_(residual, grad.unsqueeze(-1), value=-1).sum_to_size(shape)
    )


def gradient_in_q(grad: Tensor, q: Tensor, n: int) -> Tensor:
    """Pull ``grad`` back to q."""
    return grad / q * (n / 2)


def is_short(w: Tensor, u: Tensor, q: Tensor) -> bool:
    """Whether all the rows u share one w, which is short enough for ``expanded_ray``.

    Its rounding error is then under 1e-5 in float32, and under 1e-12 in float64.
    """
    shared = w.dim() == q.dim() == 1 and q.shape == u.shape[:-1] and not is_recording()
    if not shared:
        return False
    if w.dtype == torch.float64:
        return w.dot(w).item() < 1000
    return w.dot(w).item() < 25


def expanded_ray(
    u: Tensor, w: Tensor, q: Tensor, lengths_cancel: bool = False
) -> tuple[Tensor, tuple[Tensor, ...]]:
    """``ray`` for rows u and one short w, with the squared residual expanded as ‖w‖² − α².

    That cancels when w is long, but it spares most passes over the rows, here and in the gradient.
    """
    n = u.shape[-1]
    if lengths_cancel:
        square = q
    else:
        square = squared_length(u)
    inverse_length = square.rsqrt()
    alpha = u.mv(w).mul_(inverse_length)
    value, _, mean_radius = radial_by_table(alpha, n)
    value = value.addcmul(alpha, alpha, value=0.5).sub_(w.dot(w), alpha=0.5)
    if not lengths_cancel:
        value.add_((q / square).log_(), alpha=n / 2)
    return value, (alpha, mean_radius, inverse_length)


def expanded_gradients(
    grad: Tensor, u: Tensor, w: Tensor, terms: Sequence[Tensor], with_sum: bool
) -> tuple[Tensor, Tensor | None]:
    """The gradient of ``expanded_ray`` in w, and the sum of gv' over v = u, w with their gradients g.

    With t = r/‖u‖, a row's gradients are E[t] u − w in w and E[t] w − E[t²] u in u, and E[r²] = α E[r] + n.
    """
    alpha, mean_radius, inverse_length = terms
    columns = u.t()
    weight = grad * inverse_length
    first = weight * mean_radius
    pull = columns.mv(first)
    grad_w = pull.addcmul(w, grad.sum(), value=-1)
    if not with_sum:
        return grad_w, None
    second = (first * alpha).add_(weight, alpha=u.shape[-1]).mul_(inverse_length)
    return grad_w, torch.outer(w, pull).addr(grad_w, w).addmm(columns * second, u, alpha=-1)
