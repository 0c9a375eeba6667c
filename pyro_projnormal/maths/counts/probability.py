"""log P(k) for both laws of counts, with derivatives to second order, under autograd and ``torch.func``.

P(k) = ∫ dt/t h(t) E ∏_i Poisson(k_i; t x_i²), where the law of the total sets h. The quadrature adapts to
each row, which neither autograd nor ``vmap`` can follow. So it runs inside functions that bring their own
rules for both. They take each row's parameters as one vector: μ, the diagonal of D, the columns of W, and
for Poisson counts b, c and v.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ...data import call_opaquely, in_func_transform, widen
from ..context import Context, without_autocast
from .integrand import CountRows
from .quadrature import LOG_ROOT_TAU, Integral, integrate, integrate_adaptively, integrate_fast
from .totals import log_gain_moment, log_silence

T = TypeVar("T")

# Rows x neurons handled at a time, which bounds the memory.
_CHUNK = 1 << 17
# Below this total, rounding in float32 costs less than the fast rule's own error, and halves the time.
_LARGEST_TOTAL_IN_FLOAT32 = 3000
# The fast rule takes about as long as this many plain operations on the parameters.
_FAST_PASSES = 12
# The relative step of the central difference that turns the gradient into a Hessian-vector product.
_STEP = 1e-5
# Poisson counts have this many parameters after those of the Gaussian: b, c and v.
_POOL_PARAMETERS = 3
# The integral needs a gain variance and a constant above 0. What is added to them moves log P by this much.
_FLOOR = {torch.float32: 1e-4, torch.float64: 1e-6}
# Above this gain variance, a trial with no spike has much of its mass at a t that is too small for any rule.
_WIDEST_GAIN = 4
# Such a trial is given a pool with at least this share of the denominator, which puts that mass in a closed
# form. It moves log P by the share over the gain variance.
_LEAST_SHARE = 1e-3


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
        loc = widen(loc)
        variance = widen(variance)
        factor = widen(factor)
    parts = [
        loc,
        variance,
        factor.mT.flatten(-2),
        *(tensor.to(loc.dtype).unsqueeze(-1) for tensor in poisson),
    ]
    batch = torch.broadcast_shapes(*{part.shape[:-1] for part in (counts, *parts)})
    parameters = torch.cat([part.expand(*batch, -1) for part in parts], -1)
    wanted = torch.is_grad_enabled() and (parameters.requires_grad or in_func_transform())
    options = _CountOptions(bool(poisson), fast, dtype == torch.float64, wanted)
    counts = counts.detach().to(loc.dtype).expand(*batch, -1)
    with without_autocast(loc):
        value, _ = _LogProb.apply(parameters, counts, options)
        return value.to(dtype)


def _gaussian_part(rows: Tensor, n: int, pooled: bool) -> Tensor:
    """A view of the entries for μ, D and W in rows of parameters or gradients, as rows x (2 + rank) x n."""
    if pooled:
        rows = rows[:, :-_POOL_PARAMETERS]
    return rows.unflatten(1, (-1, n))


class _StandardisedRows(NamedTuple):
    """Rows in the units of the integrand, with the scales that convert its gradient back.

    Attributes:
        trials: the rows. For Poisson counts the unit b E‖x‖² + c is 1, so that t is near the gain.
        inverse: 1/σ.
        rate: 2σ² in those units, for the unrecorded neurons too.
        by_unit: for Poisson counts, the gradient of the log of that unit. Its entry for c is 1 over it.
    """

    trials: CountRows
    inverse: Tensor
    rate: Tensor
    by_unit: Tensor | None

    @classmethod
    def of(cls, parameters: Tensor, counts: Tensor, pooled: bool) -> "_StandardisedRows":
        """Standardise a parameter vector and the counts of each row. ``pooled`` means Poisson counts."""
        n = counts.shape[-1]
        gaussian = _gaussian_part(parameters, n, pooled)
        inverse = gaussian[:, 1:2].rsqrt()
        rate = 2 * gaussian[:, 1:2]
        by_unit = None
        poisson = None
        if pooled:
            b, c, v = parameters[:, -_POOL_PARAMETERS:].split(1, -1)
            squares = gaussian.square()
            squares[:, 1] = gaussian[:, 1]
            squared_norm = squares.sum((1, 2)).unsqueeze(-1)
            unit = torch.addcmul(c, b, squared_norm)
            by_unit = parameters * (2 * b)
            by_unit[:, n : 2 * n] = b
            by_unit[:, -3:-2] = squared_norm
            by_unit[:, -2] = 1
            by_unit[:, -1] = 0
            by_unit /= unit
            rate /= unit.unsqueeze(-1)
            total = widen(counts.nansum(-1, keepdim=True))
            expected = squared_norm / unit
            floor = _FLOOR[parameters.dtype] / (total + (total - expected).abs() + 10)
            b = widen(b)
            wide = (v > _WIDEST_GAIN) & (total == 0)
            if wide.any():
                b = torch.where(wide, b.maximum(_LEAST_SHARE / (1 + widen(expected))), b)
            poisson = b, widen(c / unit).maximum(floor.square()), v + floor
        trials = CountRows.of(gaussian[:, :1] * inverse, rate, gaussian[:, 2:] * inverse, counts, poisson)
        return cls(trials, inverse, rate, by_unit)

    def log_prob(self, integral: Integral) -> Integral:
        """Add the terms that the integrand leaves out, and take the gradient back to the parameters."""
        trials = self.trials
        value, gradient = integral
        pool = self.trials.pool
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
        trials = self.trials
        pool = self.trials.pool
        by = _gaussian_part(gradient, self.rate.shape[-1], pool is not None)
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
    moved: list[Any] = []
    for value, dim in zip(arguments, dims, strict=True):
        if not isinstance(value, Tensor):
            moved.append(value)
        elif dim is None:
            moved.append(value.expand(info.batch_size, *value.shape))
        else:
            moved.append(value.movedim(dim, 0))
    return moved


class _CountOptions(NamedTuple):
    """How to compute the probability.

    Attributes:
        pooled: whether the counts are Poisson, and not multinomial.
        fast: whether to use the fast rule, and not the adaptive one.
        precise: whether the result is to be in float64.
        wanted: whether to compute the gradient along with the value.
    """

    pooled: bool
    fast: bool
    precise: bool
    wanted: bool


def _flat(tensor: Tensor) -> Tensor:
    """The tensor with all its batch dimensions joined into one."""
    return tensor.reshape(-1, tensor.shape[-1])


def _are_counts(rows: Tensor) -> Tensor:
    """Whether each row holds nothing but whole numbers of at least 0, and NaN."""
    rows = rows.nan_to_num(0, -1, -1)
    return (rows == rows.abs().floor()).all(-1)


def _chunks(parameters: Tensor, counts: Tensor, pooled: bool) -> Iterator[Tensor | slice]:
    """The rows that have anything to integrate, some at a time. Both tensors have one batch dimension."""
    if pooled:
        informative = ~counts.isnan()
    else:  # Given a total of 0, the counts have probability 1.
        informative = counts > 0
    usable = informative.any(-1) & parameters.sum(-1).isfinite() & _are_counts(counts)
    size = max(_CHUNK // counts.shape[-1], 1)
    if usable.all():
        yield from (slice(start, start + size) for start in range(0, len(counts), size))
    elif usable.any():
        yield from usable.nonzero()[:, 0].split(size)


def _integrate_rows(parameters: Tensor, counts: Tensor, options: _CountOptions) -> tuple[Tensor, Tensor]:
    """The log probability of each row, and its gradient, or zeros if that is not wanted."""
    rows = _flat(parameters)
    flat_counts = _flat(counts)
    value = 0 * widen(rows.sum(-1))  # NaN where a parameter is not finite.
    value.masked_fill_(~_are_counts(flat_counts), -math.inf)
    if options.wanted:
        gradient = torch.zeros_like(rows)
        gradient_shape = parameters.shape
    else:
        gradient = torch.zeros_like(value)
        gradient_shape = counts.shape[:-1]
    if (flat_counts.nansum(-1) >= _LARGEST_TOTAL_IN_FLOAT32).any():
        rows = widen(rows)
        flat_counts = widen(flat_counts)

    for which in _chunks(rows, flat_counts, options.pooled):
        chunk = _StandardisedRows.of(rows[which], flat_counts[which], options.pooled)
        if options.fast:
            integral = integrate_fast(chunk.trials, options.wanted)
        else:
            integral, _ = integrate_adaptively(chunk.trials, options.wanted, options.precise)
        found = chunk.log_prob(integral)
        value[which] = found.value.to(value)
        if found.gradient is not None:
            gradient[which] = found.gradient.to(gradient)
    return value.view(counts.shape[:-1]), gradient.view(gradient_shape)


class _CountContext(Context, Protocol):
    """The ``ctx`` of the functions below, which also support forward-mode differentiation."""

    options: _CountOptions

    def save_for_forward(self, *tensors: Tensor) -> None:
        """Keep these tensors for ``jvp``."""

    def set_materialize_grads(self, value: bool) -> None:
        """Choose whether an absent gradient arrives as zeros or as None."""


class _BatchedFunction(torch.autograd.Function):
    """A function of rows, for which ``vmap`` just adds a batch dimension."""

    @classmethod
    def vmap(cls, info: Batching, dims: tuple[int | None, ...], *arguments: object) -> tuple[object, int]:
        """Apply the function once, with the mapped dimension first."""
        return cls.apply(*batch_first(info, dims, arguments)), 0


class _LogProb(_BatchedFunction):
    """The log probability, and with it the gradient if that is ``wanted``, which saves a second search."""

    @staticmethod
    def forward(parameters: Tensor, counts: Tensor, options: _CountOptions) -> tuple[Tensor, Tensor]:
        """The result of ``_integrate_rows``."""
        return call_opaquely(_integrate_rows, parameters, counts, options)

    @staticmethod
    def setup_context(ctx: _CountContext, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        """Save the inputs and the gradient."""
        parameters, counts, ctx.options = inputs
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)
        # Inference judges the cost of a model by how many numbers autograd saves, and the quadrature saves
        # few for its work. So this also saves a view, which takes no memory, as large as that work.
        passes = _FAST_PASSES
        if not ctx.options.fast:  # The adaptive rule's cost about doubles with each column of W.
            passes *= 2 ** (parameters.shape[-1] // counts.shape[-1])
        ctx.save_for_backward(parameters, counts, output[1], parameters.expand(passes, *parameters.shape))
        ctx.save_for_forward(parameters, counts, output[1])

    @staticmethod
    def _saved(ctx: _CountContext) -> tuple[Tensor, Tensor, Tensor, _CountOptions]:
        """The arguments of ``_KnownGradient``. A gradient that the forward pass left out is computed now."""
        parameters, counts, gradient, *_ = ctx.saved_tensors
        options = ctx.options
        if not options.wanted:
            gradient = _LogProb.apply(parameters.detach(), counts, options._replace(wanted=True))[1]
        return parameters, counts, gradient, options

    @staticmethod
    def backward(ctx: _CountContext, grad: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        """The gradient in the parameters."""
        if grad is None:
            return None, None, None
        gradient = _KnownGradient.apply(*_LogProb._saved(ctx))
        return grad.to(gradient).unsqueeze(-1) * gradient, None, None

    @staticmethod
    def jvp(ctx: _CountContext, tangent: Tensor, *_: None) -> tuple[Tensor, None]:
        """The derivative along ``tangent``."""
        return _Dot.apply(tangent, _KnownGradient.apply(*_LogProb._saved(ctx))), None


class _Dot(_BatchedFunction):
    """The inner product of rows, in float64.

    torch hides the plain operations of a ``jvp`` rule from an outer ``jvp``, which would then find a
    derivative of 0. It does follow a ``Function`` that the rule applies.
    """

    @staticmethod
    def forward(first: Tensor, second: Tensor) -> Tensor:
        """The inner product of each pair of rows."""
        return widen((first * second).sum(-1))

    @staticmethod
    def setup_context(ctx: _CountContext, inputs: tuple, output: Tensor) -> None:
        """Save both factors."""
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: _CountContext, grad: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient in each factor."""
        first, second = ctx.saved_tensors
        grad = grad.to(first).unsqueeze(-1)
        return grad * second, grad * first

    @staticmethod
    def jvp(ctx: _CountContext, of_first: Tensor, of_second: Tensor) -> Tensor:
        """The derivative, by the product rule."""
        first, second = ctx.saved_tensors
        return widen((of_first * second + first * of_second).sum(-1))


class _KnownGradient(_BatchedFunction):
    """A gradient that is already known, tied to the parameters so that it has a derivative."""

    @staticmethod
    def forward(parameters: Tensor, counts: Tensor, gradient: Tensor, options: _CountOptions) -> Tensor:
        """A copy of the gradient."""
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: _CountContext, inputs: tuple, output: Tensor) -> None:
        """Save the parameters and the counts."""
        ctx.options = inputs[3]
        ctx.save_for_backward(*inputs[:2])
        ctx.save_for_forward(*inputs[:2])

    @staticmethod
    def backward(ctx: _CountContext, grad: Tensor) -> tuple[Tensor | None, ...]:
        """The Hessian times ``grad``. It is symmetric, so this is the same as ``jvp``."""
        return _KnownGradient.jvp(ctx, grad), None, None, None

    @staticmethod
    def jvp(ctx: _CountContext, tangent: Tensor, *_: None) -> Tensor:
        """The Hessian times ``tangent``."""
        return _HessianProduct.apply(*ctx.saved_tensors, tangent, ctx.options)


class _HessianProduct(_BatchedFunction):
    """The change in the gradient along a direction, by a central difference with the nodes held still."""

    @staticmethod
    def forward(parameters: Tensor, counts: Tensor, direction: Tensor, options: _CountOptions) -> Tensor:
        """The Hessian of each row's log probability, times that row's direction."""
        rows, counts, directions = (_flat(widen(tensor)) for tensor in (parameters, counts, direction))
        n = counts.shape[-1]
        pooled = options.pooled
        result = torch.zeros_like(rows)

        # The step is relative to a natural unit of each parameter: σ for μ and W, and σ² for D.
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
            anchor = _StandardisedRows.of(rows[moving[which]], counts[moving[which]], pooled).trials
            peaks, orders = integrate_adaptively(anchor, False, options.precise)[1]
            for order in orders.unique().tolist():
                chosen = (orders == order).nonzero()[:, 0]
                here = moving[which][chosen]
                for step in (steps[here], -steps[here]):
                    moved = _StandardisedRows.of(rows[here] + step * directions[here], counts[here], pooled)
                    integral = integrate(
                        moved.trials, anchor.select(chosen), peaks.select(chosen), order, True
                    )
                    gradient = moved.log_prob(integral).gradient
                    assert gradient is not None
                    result[here] += gradient / (2 * step)
        return result.view(parameters.shape).to(parameters.dtype)

    @staticmethod
    def setup_context(ctx: _CountContext, inputs: tuple, output: Tensor) -> None:
        """Save nothing, as this has no derivative."""
        pass

    @staticmethod
    def backward(ctx: _CountContext, *_: Tensor) -> tuple[Tensor | None, ...]:
        """Refuse a third derivative."""
        raise NotImplementedError("The probability of counts has first and second derivatives only.")

    jvp = backward
