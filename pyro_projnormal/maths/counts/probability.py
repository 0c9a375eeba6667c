"""log P(k | N), with derivatives to second order, under autograd and ``torch.func`` alike.

Since ‖x‖^(−2N) is a gamma integral, P(k | N) = N ∫ dt/t E ∏_i Poisson(k_i; t x_i²). The quadrature adapts
to each row, which neither autograd nor ``vmap`` can follow. So it runs inside functions that bring their
own rules for both. They take the parameters as one tensor, rows x (2 + rank) x n: μ/σ, σ², then W'/σ.
"""

import math
from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from ...data import widen
from ..context import Context
from ..precision import without_autocast
from .batching import Batching, batch_first
from .even_moments import EvenMoments
from .integrand import Trials
from .quadrature import integrate, integrate_adaptively, integrate_fast

# Rows x neurons handled at a time, which bounds the memory.
_CHUNK = 1 << 16
# Below this total, rounding in float32 costs less than the fast rule's own error, and halves the time.
_LARGEST_NARROW = 3000
# The fast rule takes about as long as this many plain operations on the parameters.
_FAST_PASSES = 12
# The relative step of the central difference that turns the gradient into a Hessian-vector product.
_STEP = 1e-5


def counts_log_prob(counts: Tensor, loc: Tensor, variance: Tensor, factor: Tensor, fast: bool) -> Tensor:
    """log P(k | N), where N is each row's own total. All four tensors broadcast.

    A NaN count leaves its neuron out. A row that holds anything else but counts scores −inf.

    Args:
        counts, loc, variance: k, μ and the diagonal of D, of shape ``(..., n)``.
        factor: W, of shape ``(..., n, rank)``. The rank may be 0.
        fast: whether to use one small rule around one peak, with no control of the error.
    """
    dtype = loc.dtype
    if not fast or torch.finfo(dtype).bits < 32:
        loc, variance, factor = widen(loc), widen(variance), widen(factor)
    counts = counts.detach().to(loc.dtype)
    absent = counts.isnan()
    whole = (counts >= 0) & (counts.frac() == 0)
    k = torch.where(whole, counts, 0.0)
    total = k.sum(-1)
    inverse = variance.rsqrt()
    parts = (
        (loc * inverse).unsqueeze(-2),
        (variance * ~absent).unsqueeze(-2),
        (factor * inverse.unsqueeze(-1)).mT,
    )
    batch = torch.broadcast_shapes(*(part.shape[:-2] for part in parts))
    parameters = torch.cat([part.expand(*batch, -1, k.shape[-1]) for part in parts], -2)

    with without_autocast(loc):
        wanted = torch.is_grad_enabled() and (
            parameters.requires_grad or torch._C._are_functorch_transforms_active()
        )
        precise = dtype == torch.float64
        integral, _ = _LogIntegral.apply(parameters, k.expand(*batch, -1), fast, precise, wanted)
    constant = total.clamp(min=1).log() + math.log(math.tau) / 2
    result = torch.where(total > 0, integral + (k * widen(variance).log()).sum(-1) + constant, 0.0)
    return torch.where((whole | absent).all(-1), result, -math.inf).to(dtype)


def _chunks(parameters: Tensor, counts: Tensor) -> Iterator[tuple[Tensor | slice, Trials]]:
    """The rows that have anything to integrate. Both tensors have one batch dimension."""
    if not counts.numel():
        return
    total = counts.sum(-1, keepdim=True)
    usable = (total[:, 0] > 0) & parameters.sum((1, 2)).isfinite()
    counts, size = counts.unsqueeze(1), max(_CHUNK // counts.shape[-1], 1)
    trials = Trials(
        parameters[:, :1], parameters[:, 1:2], parameters[:, 2:], counts, total, EvenMoments.of(counts)
    )
    if usable.all():
        for start in range(0, len(counts), size):
            yield slice(start, start + size), trials.select(slice(start, start + size))
    elif usable.any():
        for rows in usable.nonzero()[:, 0].split(size):
            yield rows, trials.select(rows)


def _flat(parameters: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    return parameters.reshape(-1, *parameters.shape[-2:]), counts.reshape(-1, counts.shape[-1])


class _CountContext(Context, Protocol):
    options: list[bool]  # fast, precise, wanted
    precise: bool

    def save_for_forward(self, *tensors: Tensor) -> None: ...

    def set_materialize_grads(self, value: bool) -> None: ...


class _LogIntegral(torch.autograd.Function):
    """The log integral, and with it the gradient if that is ``wanted``, which saves a second search."""

    @staticmethod
    def forward(
        parameters: Tensor, counts: Tensor, fast: bool, precise: bool, wanted: bool
    ) -> tuple[Tensor, Tensor]:
        rows, flat_counts = _flat(parameters, counts)
        value = 0 * widen(rows.sum((1, 2)))  # NaN where a parameter is not finite.
        gradient = torch.zeros_like(rows if wanted else value)
        if (flat_counts.sum(-1) >= _LARGEST_NARROW).any():
            rows, flat_counts = widen(rows), widen(flat_counts)
        for which, trials in _chunks(rows, flat_counts):
            found = (
                integrate_fast(trials, wanted) if fast else integrate_adaptively(trials, wanted, precise)[0]
            )
            value[which] = found.value.to(value)
            if found.gradient is not None:
                gradient[which] = found.gradient.to(gradient)
        return value.view(counts.shape[:-1]), gradient.view(parameters.shape if wanted else counts.shape[:-1])

    @staticmethod
    def setup_context(ctx: _CountContext, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        parameters, counts, *ctx.options = inputs
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)
        # Inference budgets its evaluations by the size of what autograd saves. A view, which takes no memory,
        # stands for the passes that the quadrature made.
        passes = _FAST_PASSES if ctx.options[0] else _FAST_PASSES << parameters.shape[-2]
        ctx.save_for_backward(parameters, counts, output[1], parameters.expand(passes, *parameters.shape))
        ctx.save_for_forward(parameters, counts, output[1])

    @staticmethod
    def _gradient(ctx: _CountContext) -> Tensor:
        (parameters, counts, gradient, *_), (fast, precise, wanted) = ctx.saved_tensors, ctx.options
        if not wanted:
            gradient = _LogIntegral.apply(parameters.detach(), counts, fast, precise, True)[1]
        return _Gradient.apply(parameters, counts, gradient, precise)

    @staticmethod
    def backward(ctx: _CountContext, grad: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        result = (
            None
            if grad is None
            else grad.to(ctx.saved_tensors[0])[..., None, None] * _LogIntegral._gradient(ctx)
        )
        return result, None, None, None, None

    @staticmethod
    def jvp(ctx: _CountContext, tangent: Tensor, *_: None) -> tuple[Tensor, None]:
        return widen((tangent * _LogIntegral._gradient(ctx)).sum((-2, -1))), None

    @staticmethod
    def vmap(
        info: Batching, dims: tuple[int | None, ...], *arguments: object
    ) -> tuple[tuple, tuple[int, int]]:
        return _LogIntegral.apply(*batch_first(info, dims, arguments)), (0, 0)


class _Gradient(torch.autograd.Function):
    """A gradient that is already known, tied to the parameters so that it has a derivative."""

    @staticmethod
    def forward(parameters: Tensor, counts: Tensor, gradient: Tensor, precise: bool) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: _CountContext, inputs: tuple, output: Tensor) -> None:
        ctx.precise = inputs[3]
        ctx.save_for_backward(*inputs[:2])
        ctx.save_for_forward(*inputs[:2])

    @staticmethod
    def backward(ctx: _CountContext, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _Gradient.jvp(ctx, grad), None, None, None

    @staticmethod
    def jvp(ctx: _CountContext, tangent: Tensor, *_: None) -> Tensor:
        return _HessianProduct.apply(*ctx.saved_tensors, tangent, ctx.precise)

    @staticmethod
    def vmap(info: Batching, dims: tuple[int | None, ...], *arguments: object) -> tuple[Tensor, int]:
        return _Gradient.apply(*batch_first(info, dims, arguments)), 0


class _HessianProduct(torch.autograd.Function):
    """The change in the gradient along a direction, with the nodes held still."""

    @staticmethod
    def forward(parameters: Tensor, counts: Tensor, direction: Tensor, precise: bool) -> Tensor:
        rows, flat_counts = _flat(widen(parameters), widen(counts))
        directions, result = widen(direction).reshape(rows.shape), torch.zeros_like(rows)
        units = torch.ones_like(rows)
        units[:, 1] = torch.where(rows[:, 1] > 0, rows[:, 1], 1.0)
        reach = (directions / units).abs().amax((1, 2), keepdim=True)
        index = torch.arange(len(rows), device=rows.device)
        for which, trials in _chunks(rows, flat_counts * (reach[:, 0] > 0)):
            peaks, orders = integrate_adaptively(trials, False, precise)[1]
            for order in orders.unique().tolist():
                chosen = (orders == order).nonzero()[:, 0]
                anchor, here = trials.select(chosen), index[which][chosen]
                for sign in (1, -1):
                    moved = rows[here] + sign * _STEP * directions[here] / reach[here]
                    shifted = anchor._replace(loc=moved[:, :1], variance=moved[:, 1:2], factor=moved[:, 2:])
                    gradient = integrate(shifted, anchor, peaks.select(chosen), order, True).gradient
                    assert gradient is not None
                    result[here] += sign * reach[here] / (2 * _STEP) * gradient
        return result.view(parameters.shape).to(parameters.dtype)

    @staticmethod
    def setup_context(ctx: _CountContext, inputs: tuple, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: _CountContext, grad: Tensor) -> tuple[Tensor | None, ...]:
        raise NotImplementedError("The probability of counts has first and second derivatives only.")

    @staticmethod
    def vmap(info: Batching, dims: tuple[int | None, ...], *arguments: object) -> tuple[Tensor, int]:
        return _HessianProduct.apply(*batch_first(info, dims, arguments)), 0
