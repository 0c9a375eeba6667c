"""The integral of a Gaussian density along a ray, and its gradient, in whitened coordinates.

It is log ∫₀^∞ t^(n−1) N(tu; w, I) dt + (n/2) log q. The integral scales as ‖u‖⁻ⁿ, so where u is a whitened y
and q = y'By, the second term moves y onto its surface.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import dot, squared_length
from .radial import Radial, radial


class Terms(NamedTuple):
    """What the gradient is made of."""

    miss: Tensor
    inverse_length: Tensor
    slope: Tensor
    mean_radius: Tensor


def ray(
    u: Tensor, w: Tensor, q: Tensor, integral: Callable[[Tensor, int], Radial] = radial, own: bool = False
) -> tuple[Tensor, Terms]:
    """The log integral. ``own`` says that q is u'u, so that the two lengths cancel."""
    n = int(u.shape[-1])
    square = q if own else squared_length(u)
    inverse_length = square.rsqrt()
    alpha = (u @ w if w.dim() == 1 else dot(u, w)) * inverse_length
    # The ray's line misses w by this vector. Its squared length is ‖w‖² − α², without the cancellation.
    miss = torch.addcmul(w, u, (alpha * inverse_length).unsqueeze(-1), value=-1)
    log_integral, slope, mean_radius = integral(alpha, n)
    value = log_integral.sub(squared_length(miss), alpha=0.5)
    if not own:
        value = value.add((q / square).log(), alpha=n / 2)
    return value, Terms(miss, inverse_length, slope, mean_radius)


def gradient_in_u(grad: Tensor, u: Tensor, terms: Terms) -> Tensor:
    """Pull ``grad``, the gradient in the result of ``ray``, back to u at a fixed q."""
    weight = grad * terms.inverse_length
    across = terms.miss * (weight * terms.mean_radius).unsqueeze(-1)
    across.addcmul_(u, (weight * terms.inverse_length).unsqueeze(-1), value=-u.shape[-1])
    return across if across.shape == u.shape else across.sum_to_size(u.shape)


def gradient_in_w(grad: Tensor, u: Tensor, shape: torch.Size, terms: Terms) -> Tensor:
    """Pull ``grad`` back to w, which has this shape."""
    along = grad * terms.slope * terms.inverse_length
    if len(shape) == 1 and u.dim() == 2 and grad.shape == u.shape[:1]:
        return torch.addmv(u.t().mv(along), terms.miss.t(), grad.contiguous(), alpha=-1)
    return (u * along.unsqueeze(-1)).addcmul_(terms.miss, grad.unsqueeze(-1), value=-1).sum_to_size(shape)


def gradient_in_q(grad: Tensor, q: Tensor, n: int) -> Tensor:
    """Pull ``grad`` back to q."""
    return grad / q * (n / 2)
