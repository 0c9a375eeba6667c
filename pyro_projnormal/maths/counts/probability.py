"""log P(k) for both laws of counts, with derivatives to second order, under autograd and ``torch.func``.

P(k) = ∫ dt/t h(t) E ∏_i Poisson(k_i; t x_i²), where the law of the total sets h. The quadrature adapts to
each row, which neither autograd nor ``vmap`` can follow. So it runs inside functions that bring their own
rules for both. They take each row's parameters as one vector: μ, the diagonal of D, the columns of W, and
for Poisson counts b, c and v.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ...data import in_func_transform, widen
from ..context import Context, without_autocast
from .integrand import Trials
from .quadrature import LOG_ROOT_TAU, Integral, integrate, integrate_adaptively, integrate_fast
from .totals import log_gain_moment, log_silence

T = TypeVar("T")

# Rows x neurons handled at a time, which bounds the memory.
_CHUNK = 1 << 17
# Below this total, rounding in float32 costs less than the fast rule's own error, and halves the time.
_LARGEST_NARROW = 3000
# The fast rule takes about as long as this many plain operations on the parameters.
_FAST_PASSES = 12
# The relative step of the central difference that turns the gradient into a Hessian-vector product.
_STEP = 1e-5
# The integral needs a gain variance and a constant above 0. What is added to them moves log P by this much.
_FLOOR = {torch.float32: 1e-4, torch.float64: 1e-6}
# Above this gain variance, a silent trial's t is too often too small for any rule. A pool with this share
# takes that part into a closed form, and moves log P by the share over the variance.
_WIDEST_GAIN, _LEAST_SHARE = 4, 1e-3


def counts_log_prob(
    counts: Tensor,
    loc: Tensor,
    variance: Tensor,
    factor: Tensor,
    fast: bool,
    poisson: Sequence[Tensor] = (),
) -> Tensor:
    """log P(k) for Poisson counts, or log P(k | N) at each row's own total. All the tensors broadcast.

    NaN marks an unrecorded count. A row that holds anything else but counts scores −inf.

    Args:
        counts, loc, variance: k, μ and the diagonal of D, of shape ``(..., n)``.
        factor: W, of shape ``(..., n, rank)``. The rank may be 0.
        fast: whether to use one small rule around one peak, with no control of the error.
        poisson: b, c and the variance of g, for k ~ Poisson(g x² / (b‖x‖² + c)). Empty for the multinomial.
    """
    dtype = loc.dtype
    if not fast or torch.finfo(dtype).bits < 32:
        loc, variance, factor = widen(loc), widen(variance), widen(factor)
    parts = [
        loc,
        variance,
        factor.mT.flatten(-2),
        *(tensor.to(loc.dtype).unsqueeze(-1) for tensor in poisson),
    ]
    batch = torch.broadcast_shapes(*{part.shape[:-1] for part in (counts, *parts)})
    parameters = torch.cat([part.expand(*batch, -1) for part in parts], -1)
    wanted = torch.is_grad_enabled() and (parameters.requires_grad or in_func_transform())
    options = _Options(bool(poisson), fast, dtype == torch.float64, wanted)
    with without_autocast(loc):
        return _LogProb.apply(parameters, counts.detach().to(loc.dtype).expand(*batch, -1), options)[0].to(
            dtype
        )


class _Standardised(NamedTuple):
    """Rows in the units of the integrand, with what leads back from them.

    Attributes:
        trials: the rows. For Poisson counts the unit b E‖x‖² + c is 1, so that t is near the gain.
        inverse: 1/σ.
        rate: 2σ² in those units, for the unrecorded neurons too.
        by_unit: for Poisson counts, the gradient of the log of that unit. Its entry for c is 1 over it.
    """

    trials: Trials
    inverse: Tensor
    rate: Tensor
    by_unit: Tensor | None

    @classmethod
    def of(cls, parameters: Tensor, counts: Tensor, pooled: bool) -> "_Standardised":
        n = counts.shape[-1]
        gaussian = parameters[:, : -3 if pooled else None].unflatten(1, (-1, n))
        inverse, rate, by_unit, poisson = gaussian[:, 1:2].rsqrt(), 2 * gaussian[:, 1:2], None, None
        if pooled:
            (b, c, v), squares = parameters[:, -3:].split(1, -1), gaussian.square()
            squares[:, 1] = gaussian[:, 1]
            squared_norm = squares.sum((1, 2)).unsqueeze(-1)
            unit = torch.addcmul(c, b, squared_norm)
            by_unit = parameters * (2 * b)
            by_unit[:, n : 2 * n], by_unit[:, -3:-2], by_unit[:, -2], by_unit[:, -1] = b, squared_norm, 1, 0
            by_unit /= unit
            rate /= unit.unsqueeze(-1)
            total, expected = widen(counts.nansum(-1, keepdim=True)), squared_norm / unit
            floor = _FLOOR[parameters.dtype] / (total + (total - expected).abs() + 10)
            b = widen(b)
            if (wide := (v > _WIDEST_GAIN) & (total == 0)).any():
                b = torch.where(wide, b.maximum(_LEAST_SHARE / (1 + widen(expected))), b)
            poisson = b, widen(c / unit).maximum(floor.square()), v + floor
        trials = Trials.of(gaussian[:, :1] * inverse, rate, gaussian[:, 2:] * inverse, counts, poisson)
        return cls(trials, inverse, rate, by_unit)

    def log_prob(self, integral: Integral) -> Integral:
        """Add the terms that the integrand leaves out, and take the gradient back to the parameters."""
        trials, (value, gradient), pool = self.trials, integral, self.trials.pool
        value = widen(value) + (trials.counts * widen(self.rate).log()).sum((1, 2)) + LOG_ROOT_TAU
        if gradient is not None:
            self._unstandardise(gradient)
        if pool is None:
            return Integral(value + widen(trials.total[:, 0]).log(), gradient)

        with torch.set_grad_enabled(gradient is not None):
            value, b, v = (
                x.detach().requires_grad_(gradient is not None) for x in (value[:, None], pool.b, pool.v)
            )
            result = value + log_gain_moment(pool.total, v)
            if not pool.total.all():
                result = torch.where(pool.total > 0, result, result.logaddexp(log_silence(b, v)))
            if gradient is not None:
                part, by_b, by_v = torch.autograd.grad(result.sum(), (value, b, v), materialize_grads=True)
                gradient *= part.to(gradient)
                gradient[:, -3::2] += torch.cat([by_b, by_v], -1)
        return Integral(result.detach()[:, 0], gradient)

    def _unstandardise(self, gradient: Tensor) -> None:
        """Apply the chain rule in place, with the derivative of Σ k log(rate) added."""
        trials, pool = self.trials, self.trials.pool
        by = gradient[:, : -3 if pool else None].unflatten(1, (-1, self.rate.shape[-1]))
        by_log_rate = torch.addcmul(trials.counts, by[:, 1:2], self.rate)
        by_log_inverse = (by[:, 2:] * trials.factor).sum(1, keepdim=True).addcmul_(by[:, :1], trials.loc)
        by[:, 1:2] = torch.sub(by_log_rate, by_log_inverse, alpha=0.5).mul_(self.inverse)
        by *= self.inverse
        if pool is not None and self.by_unit is not None:
            # The unit has no effect on an exact integral. Here its term cancels most of the rule's error.
            by_log_unit = -torch.addcmul(by_log_rate.sum(-1), gradient[:, -2:-1], pool.c)
            gradient[:, -2] *= self.by_unit[:, -2]
            gradient.addcmul_(by_log_unit.to(gradient), self.by_unit)


class Batching(Protocol):
    """The ``info`` that the ``vmap`` rule of a ``torch.autograd.Function`` is given."""

    batch_size: int


def batch_first(info: Batching, dims: Sequence[int | None], arguments: Sequence[T]) -> list[T]:
    """The arguments of a call under ``vmap``, as those of a plain call with one more batch dimension."""

    def moved(tensor: Tensor, dim: int | None) -> Tensor:
        return tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)

    pairs = zip(arguments, dims, strict=True)
    return [moved(value, dim) if isinstance(value, Tensor) else value for value, dim in pairs]  # type: ignore[misc]


class _Options(NamedTuple):
    """Whether: the counts are Poisson; the rule is fast; the result is float64; a gradient is wanted."""

    pooled: bool
    fast: bool
    precise: bool
    wanted: bool


def _flat(tensor: Tensor) -> Tensor:
    return tensor.reshape(-1, tensor.shape[-1])


def _are_counts(rows: Tensor) -> Tensor:
    """Whether each row holds nothing but whole numbers of at least 0, and NaN."""
    rows = rows.nan_to_num(0, -1, -1)
    return (rows == rows.abs().floor()).all(-1)


def _chunks(parameters: Tensor, counts: Tensor, pooled: bool) -> Iterator[Tensor | slice]:
    """The rows that have anything to integrate, some at a time. Both tensors have one batch dimension."""
    usable = (
        (~counts.isnan() if pooled else counts > 0).any(-1)
        & parameters.sum(-1).isfinite()
        & _are_counts(counts)
    )
    size = max(_CHUNK // counts.shape[-1], 1)
    if usable.all():
        yield from (slice(start, start + size) for start in range(0, len(counts), size))
    elif usable.any():
        yield from usable.nonzero()[:, 0].split(size)


class _CountContext(Context, Protocol):
    options: _Options

    def save_for_forward(self, *tensors: Tensor) -> None: ...

    def set_materialize_grads(self, value: bool) -> None: ...


class _BatchedFunction(torch.autograd.Function):
    """A function of rows, for which ``vmap`` just adds a batch dimension."""

    @classmethod
    def vmap(cls, info: Batching, dims: tuple[int | None, ...], *arguments: object) -> tuple[object, int]:
        return cls.apply(*batch_first(info, dims, arguments)), 0


class _LogProb(_BatchedFunction):
    """The log probability, and with it the gradient if that is ``wanted``, which saves a second search."""

    @staticmethod
    def forward(parameters: Tensor, counts: Tensor, options: _Options) -> tuple[Tensor, Tensor]:
        (pooled, fast, precise, wanted), rows, flat_counts = options, _flat(parameters), _flat(counts)
        value = 0 * widen(rows.sum(-1))  # NaN where a parameter is not finite.
        value.masked_fill_(~_are_counts(flat_counts), -math.inf)
        gradient = torch.zeros_like(rows if wanted else value)
        if (flat_counts.nansum(-1) >= _LARGEST_NARROW).any():
            rows, flat_counts = widen(rows), widen(flat_counts)
        for which in _chunks(rows, flat_counts, pooled):
            chunk = _Standardised.of(rows[which], flat_counts[which], pooled)
            found = chunk.log_prob(
                integrate_fast(chunk.trials, wanted)
                if fast
                else integrate_adaptively(chunk.trials, wanted, precise)[0]
            )
            value[which] = found.value.to(value)
            if found.gradient is not None:
                gradient[which] = found.gradient.to(gradient)
        return value.view(counts.shape[:-1]), gradient.view(parameters.shape if wanted else counts.shape[:-1])

    @staticmethod
    def setup_context(ctx: _CountContext, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        parameters, counts, ctx.options = inputs
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)
        # Inference budgets its evaluations by the size of what autograd saves. A view, which takes no memory,
        # stands for the passes that the quadrature made.
        passes = _FAST_PASSES << (0 if ctx.options.fast else parameters.shape[-1] // counts.shape[-1])
        ctx.save_for_backward(parameters, counts, output[1], parameters.expand(passes, *parameters.shape))
        ctx.save_for_forward(parameters, counts, output[1])

    @staticmethod
    def _saved(ctx: _CountContext) -> tuple[Tensor, Tensor, Tensor, _Options]:
        (parameters, counts, gradient, *_), options = ctx.saved_tensors, ctx.options
        if not options.wanted:
            gradient = _LogProb.apply(parameters.detach(), counts, options._replace(wanted=True))[1]
        return parameters, counts, gradient, options

    @staticmethod
    def backward(ctx: _CountContext, grad: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return None, None, None
        gradient = _Gradient.apply(*_LogProb._saved(ctx))
        return grad.to(gradient).unsqueeze(-1) * gradient, None, None

    @staticmethod
    def jvp(ctx: _CountContext, tangent: Tensor, *_: None) -> tuple[Tensor, None]:
        return _Dot.apply(tangent, _Gradient.apply(*_LogProb._saved(ctx))), None


class _Dot(_BatchedFunction):
    """The inner product of rows, in float64.

    torch hides the plain operations of a ``jvp`` rule from an outer ``jvp``, which would then find a
    derivative of 0. It does follow a ``Function`` that the rule applies.
    """

    @staticmethod
    def forward(first: Tensor, second: Tensor) -> Tensor:
        return widen((first * second).sum(-1))

    @staticmethod
    def setup_context(ctx: _CountContext, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: _CountContext, grad: Tensor) -> tuple[Tensor, Tensor]:
        first, second = ctx.saved_tensors
        grad = grad.to(first).unsqueeze(-1)
        return grad * second, grad * first

    @staticmethod
    def jvp(ctx: _CountContext, of_first: Tensor, of_second: Tensor) -> Tensor:
        first, second = ctx.saved_tensors
        return widen((of_first * second + first * of_second).sum(-1))


class _Gradient(_BatchedFunction):
    """A gradient that is already known, tied to the parameters so that it has a derivative."""

    @staticmethod
    def forward(parameters: Tensor, counts: Tensor, gradient: Tensor, options: _Options) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: _CountContext, inputs: tuple, output: Tensor) -> None:
        ctx.options = inputs[3]
        ctx.save_for_backward(*inputs[:2])
        ctx.save_for_forward(*inputs[:2])

    @staticmethod
    def backward(ctx: _CountContext, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _Gradient.jvp(ctx, grad), None, None, None

    @staticmethod
    def jvp(ctx: _CountContext, tangent: Tensor, *_: None) -> Tensor:
        return _HessianProduct.apply(*ctx.saved_tensors, tangent, ctx.options)


class _HessianProduct(_BatchedFunction):
    """The change in the gradient along a direction, by a central difference with the nodes held still."""

    @staticmethod
    def forward(parameters: Tensor, counts: Tensor, direction: Tensor, options: _Options) -> Tensor:
        rows, counts, directions = (_flat(widen(tensor)) for tensor in (parameters, counts, direction))
        n, pooled, result = counts.shape[-1], options.pooled, torch.zeros_like(rows)
        units = rows[:, n : 2 * n].sqrt().repeat(1, rows.shape[1] // n + 1)[:, : rows.shape[1]]
        units[:, n : 2 * n] = rows[:, n : 2 * n]
        if pooled:
            b, c, v = rows[:, -3:].unbind(-1)
            if ((b + v == 0) & directions[:, [-3, -1]].any(-1)).any():
                raise NotImplementedError(
                    "There is no second derivative in pool or gain_variance where both are 0. Raise one."
                )
            units[:, -3:] = torch.stack(
                [b + v, c + b * (rows[:, :n].square() + rows[:, n : 2 * n]).sum(-1), b + v], -1
            )
        steps = _STEP / (directions / units).nan_to_num(0).abs().amax(-1, keepdim=True)
        moving = steps[:, 0].isfinite().nonzero()[:, 0]
        if pooled:  # Neither step may take b, c or v below 0.
            rows = torch.cat([rows[:, :-3], rows[:, -3:].fmax((steps * directions[:, -3:]).abs())], -1)
        for which in _chunks(rows[moving], counts[moving], pooled):
            anchor = _Standardised.of(rows[moving[which]], counts[moving[which]], pooled).trials
            peaks, orders = integrate_adaptively(anchor, False, options.precise)[1]
            for order in orders.unique().tolist():
                chosen = (orders == order).nonzero()[:, 0]
                here = moving[which][chosen]
                for step in (steps[here], -steps[here]):
                    moved = _Standardised.of(rows[here] + step * directions[here], counts[here], pooled)
                    integral = integrate(
                        moved.trials, anchor.select(chosen), peaks.select(chosen), order, True
                    )
                    gradient = moved.log_prob(integral).gradient
                    assert gradient is not None
                    result[here] += gradient / (2 * step)
        return result.view(parameters.shape).to(parameters.dtype)

    @staticmethod
    def setup_context(ctx: _CountContext, inputs: tuple, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: _CountContext, *_: Tensor) -> tuple[Tensor | None, ...]:
        raise NotImplementedError("The probability of counts has first and second derivatives only.")

    jvp = backward
