"""A loss on the runs of a program, as a function of one flat float64 vector."""

import copy
import math
from collections.abc import Callable, Collection, Iterator
from itertools import accumulate
from typing import TypeVar

import torch
from torch import Tensor

from ...data import widen
from .program import Program
from .run import Coordinates, Minibatch, Run, stack

T = TypeVar("T")

# How many saved numbers one vectorised evaluation may hold. More takes memory and is no faster.
CHUNK = 4_000_000
# What a trial point can raise, by making a matrix singular or leaving a checked support.
_OUT_OF_BOUNDS = (torch.linalg.LinAlgError, ValueError)


def vectorised(program: Program, batched: Callable[[], T], looped: Callable[[], T]) -> T:
    """The result of ``batched``, which uses ``vmap``, or of ``looped`` if the model does not allow that."""
    if program.vectorises:
        try:
            return batched()
        except torch.linalg.LinAlgError:
            pass  # The fault of one point, not of the model.
        except Exception:  # The model is the user's, so it can raise anything. A real fault recurs below.
            program.vectorises = False
    return looped()


class FlatLoss:
    """The mean of a loss over a program's minibatches.

    Args:
        state: the coordinates of every latent site. ``commit`` updates it.
        names: the latent sites, and after them the ``pyro.param``s, that the vector holds. Params are set in
            place, since an ``nn.Module`` reads its own tensors and not what ``pyro.param`` returns.
        batches: minibatches to run one by one, in place of all of the program's.

    Attributes:
        latents: how many entries of the vector are coordinates of sites.
        low_precision: whether the model computes in less than float64.
    """

    def __init__(
        self,
        program: Program,
        state: Coordinates,
        names: list[str],
        loss: Callable[[Run], Tensor],
        batches: list[Minibatch] | None = None,
    ) -> None:
        self.program = program
        self.names = names
        self._state = state
        self._loss = loss
        self.batches = batches or program.batches
        self._stackable = batches is None and self.batches[0].seed is None
        self._sites = {name: state[name] for name in names if name in state}
        self._params = [program.params[name] for name in names if name not in state]
        tensors = [*self._sites.values(), *self._params]
        self.sizes = [tensor.numel() for tensor in tensors]
        self.latents = sum(self.sizes[: len(self._sites)])
        self.low_precision = any(tensor.dtype != torch.float64 for tensor in tensors)
        self._last: tuple[Tensor, tuple[float, Tensor]] | None = None

    def over(self, batches: list[Minibatch]) -> "FlatLoss":
        """The same loss, on these minibatches alone."""
        narrowed = copy.copy(self)
        narrowed.batches = batches
        narrowed._last = None
        return narrowed

    def flatten(self, values: dict[str, Tensor] | None = None) -> Tensor:
        """The vector of these tensors by name, and of the present values of any that they omit."""
        values = self.program.params | self._state | (values or {})
        return torch.cat([widen(values[name].detach()).reshape(-1) for name in self.names])

    def marks(self, names: Collection[str]) -> Tensor:
        """Which entries of the vector belong to these sites."""
        marked = torch.tensor([name in names for name in self.names], device="cpu")
        return marked.repeat_interleave(torch.tensor(self.sizes, device="cpu")).to(self.flatten().device)

    def unflatten(self, x: Tensor) -> Coordinates:
        """The coordinates of the sites in x, which may stop short at the end of a site."""
        sizes = self.sizes[: len(self._sites)]
        sizes = [size for size, end in zip(sizes, accumulate(sizes), strict=True) if end <= x.shape[-1]]
        parts = x.split([*sizes, x.shape[-1] - sum(sizes)], -1)[:-1]
        return {
            name: part.to(like.dtype).reshape(x.shape[:-1] + like.shape)
            for (name, like), part in zip(self._sites.items(), parts, strict=False)
        }

    def commit(self, x: Tensor) -> None:
        """Move the state, and the params, to x."""
        self._state.update(self.unflatten(x.detach().clone()))
        self._set_params(x)

    def _set_params(self, x: Tensor) -> None:
        """Copy the end of x into the params."""
        if self._params:
            parts = x.detach()[self.latents :].split(self.sizes[len(self._sites) :])
            for param, part in zip(self._params, parts, strict=True):
                param.data.copy_(part.view(param.shape))

    def __call__(self, x: Tensor) -> tuple[float, Tensor]:
        """The loss and its gradient. One stage ends where the next begins, so the last answer is kept."""
        if self._last is None or not torch.equal(x, self._last[0]):
            values, _, gradient = self.around(x, x.new_zeros(1, 0))
            finite = math.isfinite(values[0] + gradient.sum())
            if finite:
                self._last = x, (float(values[0]), gradient)
            else:
                self._last = x, (math.inf, torch.zeros_like(x))
        return self._last[1]

    def values(self, x: Tensor, offsets: Tensor | None = None) -> Tensor:
        """The loss at x plus each row of ``offsets``, and infinity where the model cannot be evaluated."""
        if offsets is None:
            offsets = x.new_zeros(1, 0)
        return self.around(x, offsets, differentiate=False)[0]

    def around(self, x: Tensor, offsets: Tensor, differentiate: bool = True) -> tuple[Tensor, Tensor, Tensor]:
        """The losses at x plus each offset, their gradients in the offsets, and their summed gradient in x.

        The offsets may stop short at the end of a site. The work that depends only on the later sites,
        such as factorising a kernel, is then done once.
        """
        if offsets.shape[1] > self.latents:
            ends = [self.around(x + offset, x.new_zeros(1, 0), differentiate) for offset in offsets]
            gradients = torch.stack([end[2] for end in ends])
            return torch.cat([end[0] for end in ends]), gradients, gradients.sum(0)
        self._set_params(x)
        values = x.new_zeros(len(offsets))
        gradients = torch.zeros_like(offsets)
        summed = torch.zeros_like(x)
        for rows, batches in self._chunks(offsets):
            leaves = [tensor.detach().requires_grad_(differentiate) for tensor in (offsets[rows], x)]
            with torch.set_grad_enabled(differentiate):
                losses = self._losses(leaves[1], leaves[0], batches) / len(self.batches)
            values[rows] += losses.detach()
            if losses.requires_grad:
                parts = torch.autograd.grad(
                    losses, leaves + self._params, torch.ones_like(losses), materialize_grads=True
                )
                gradients[rows] += parts[0]
                summed += parts[1]
                if self._params:
                    summed[self.latents :] += torch.cat([part.reshape(-1) for part in parts[2:]])
        return values.nan_to_num(math.inf, math.inf, math.inf), gradients, summed

    def _chunks(self, offsets: Tensor) -> Iterator[tuple[slice, list[Minibatch]]]:
        """The offsets and the minibatches to evaluate together, few enough at a time to fit in memory."""
        count = len(offsets)
        cost = self.program.cost
        if count * cost > CHUNK and 0 < offsets.shape[1] < self.latents:
            cost = self.program.cost_in(self.unflatten(offsets[0]))
        if self.program.vectorises:
            room = max(CHUNK // (cost + self.latents), 1)
        else:
            room = 1
        if self._stackable:
            together = min(room, len(self.batches))
        else:
            together = 1
        step = max(room // together, 1)
        for first in range(0, count, step):
            for start in range(0, len(self.batches), together):
                yield slice(first, first + step), self.batches[start : start + together]

    def _losses(self, x: Tensor, offsets: Tensor, batches: list[Minibatch]) -> Tensor:
        """At each offset, the sum of the loss over these minibatches."""
        if offsets.shape[1] < self.latents:
            fixed = self._state | self.unflatten(x)
        else:
            fixed = self._state
        points = x[: offsets.shape[1]] + offsets

        def loss(point: Tensor, batch: Minibatch) -> Tensor:
            """The loss at one point, on one minibatch."""
            return self._loss(self.program.run(fixed | self.unflatten(point), batch)).to(x)

        def stacked(point: Tensor) -> Tensor:
            """The sum at one point, with the minibatches under ``vmap``."""
            if len(batches) == 1:
                return loss(point, batches[0])
            return torch.func.vmap(lambda *batch: loss(point, Minibatch(*batch)))(*stack(batches)).sum()

        def guarded(point: Tensor) -> Tensor:
            """The sum at one point, or infinity if the model cannot be run there."""
            try:
                return torch.stack([loss(point, batch) for batch in batches]).sum()
            except _OUT_OF_BOUNDS:
                return x.new_tensor(math.inf)

        def batched() -> Tensor:
            """The sums at all the points, under ``vmap``."""
            if len(points) == 1:
                return stacked(points[0])[None]
            return torch.func.vmap(stacked, randomness="same")(points)

        def looped() -> Tensor:
            """The sums at all the points, one by one."""
            return torch.stack([guarded(point) for point in points])

        if len(points) == len(batches) == 1:
            return looped()
        return vectorised(self.program, batched, looped)
