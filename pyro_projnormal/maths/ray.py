"""The integral of a Gaussian density along a ray, and its gradient, in whitened coordinates.

It is log ∫₀^∞ t^(n−1) N(tu; w, I) dt + (n/2) log q. The integral scales as ‖u‖⁻ⁿ, so where u is a whitened y
and q = y'By, the second term moves y onto its surface.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import dot, squared_length
from .radial import Radial, radial, radial_by_table


class Terms(NamedTuple):
    """What the gradient is made of."""

    direction: Tensor
    miss: Tensor
    inverse_length: Tensor
    slope: Tensor
    mean_radius: Tensor


def ray(
    u: Tensor, w: Tensor, q: Tensor, integral: Callable[[Tensor, int], Radial] = radial, unit: bool = False
) -> tuple[Tensor, Terms]:
    """The log integral. ``unit`` says that q is u'u, so that the two lengths cancel."""
    n = int(u.shape[-1])
    square = q if unit else squared_length(u)
    inverse_length = square.rsqrt()
    direction = u * inverse_length.unsqueeze(-1)
    alpha = direction @ w if w.dim() == 1 else dot(direction, w)
    # The ray's line misses w by this vector. Its squared length is ‖w‖² − α², without the cancellation.
    miss = torch.addcmul(w, direction, alpha.unsqueeze(-1), value=-1)
    log_integral, slope, mean_radius = integral(alpha, n)
    value = log_integral.sub(squared_length(miss), alpha=0.5)
    if not unit:
        value = value.add((q / square).log(), alpha=n / 2)
    return value, Terms(direction, miss, inverse_length, slope, mean_radius)


def gradient_in_u(grad: Tensor, terms: Terms) -> Tensor:
    """Pull ``grad``, the gradient in the result of ``ray``, back to u at a fixed q."""
    direction, weight = terms.direction, (grad * terms.inverse_length).unsqueeze(-1)
    result = terms.miss * (weight * terms.mean_radius.unsqueeze(-1))
    return result.addcmul_(direction, weight, value=-direction.shape[-1]).sum_to_size(direction.shape)


def gradient_in_w(grad: Tensor, shape: torch.Size, terms: Terms) -> Tensor:
    """Pull ``grad`` back to w, which has this shape."""
    direction, miss, along = terms.direction, terms.miss, grad * terms.slope
    if len(shape) == 1 and direction.dim() == 2 and grad.shape == direction.shape[:1]:
        return torch.addmv(direction.t().mv(along), miss.t(), grad.contiguous(), alpha=-1)
    return (direction * along.unsqueeze(-1)).addcmul_(miss, grad.unsqueeze(-1), value=-1).sum_to_size(shape)


def gradient_in_q(grad: Tensor, q: Tensor, n: int) -> Tensor:
    """Pull ``grad`` back to q."""
    return grad / q * (n / 2)


def expanded_ray(u: Tensor, w: Tensor, q: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    """``ray`` plus ½‖w‖², for rows u and one short w, with the squared miss expanded as ‖w‖² − α².

    That cancels when w is long, but it spares most passes over the rows, here and in the gradient.
    """
    n = u.shape[-1]
    square = squared_length(u)
    length = square.sqrt()
    alpha = u.mv(w).div_(length)
    value, _, mean_radius = radial_by_table(alpha, n)
    value = value.addcmul(alpha, alpha, value=0.5).add_((q / square).log_(), alpha=n / 2)
    return value, (alpha, mean_radius, length)


def expanded_gradients(grad: Tensor, u: Tensor, w: Tensor, *terms: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient of ``ray`` in w, and the sum of gv' over v = u, w with their gradients g.

    With t = r/‖u‖, a row's gradients are E[t] u − w in w and E[t] w − E[t²] u in u, and E[r²] = α E[r] + n.
    """
    alpha, mean_radius, length = terms
    columns, weight = u.t(), grad / length
    first = weight * mean_radius
    second = (first * alpha).add_(weight, alpha=u.shape[-1]).div_(length)
    pull = columns.mv(first)
    grad_w = pull.addcmul(w, grad.sum(), value=-1)
    return grad_w, torch.outer(w, pull).addr(grad_w, w).addmm(columns * second, u, alpha=-1)
