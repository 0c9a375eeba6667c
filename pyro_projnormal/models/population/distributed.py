"""One fit on several processes: each brings some trials, and then scores an equal part of every batch.

Rank 0 alone runs the inference and takes its decisions, so the others cannot fall out of step with it.
"""

import itertools
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...data import Data, Labels, Rows
from ...fitting import Processes, read_own_labels, read_own_rows
from ...maths import Batching, batch_first

T = TypeVar("T")


def read_own_trials(
    processes: Processes, responses: Data, conditions: Data, missing: bool
) -> tuple[Rows, Labels]:
    """This process's trials, with the columns and levels of all. A fault on one raises on every one."""
    rows = read_own_rows(
        processes,
        responses,
        "responses",
        row="trial",
        column="neuron",
        beside=conditions,
        missing=missing,
        distinct=True,
    )
    labels = read_own_labels(processes, conditions, rows, "conditions", row="trial")
    if labels is None:
        raise ValueError("conditions must hold one label per trial, not None. Pass the column itself.")
    return rows, labels


def gather_trials(processes: Processes, rows: Rows, labels: Labels) -> tuple[Rows, Labels]:
    """The trials of every process, in order of rank."""
    if processes.size == 1:
        return rows, labels
    values, codes = map(torch.cat, zip(*processes.gather((rows.values, labels.codes)), strict=True))
    return replace(rows, values=values.to(rows.values.device)), replace(labels, codes=codes)


class DistributedLikelihood:
    """The log probability of trials. Within ``Processes.lead``, every process computes a part of it.

    Args:
        log_prob: takes the parameters, and then some rows of each of ``data``.
        data: tensors with a row per trial.
    """

    def __init__(self, processes: Processes, log_prob: Callable[..., Tensor], data: list[Tensor]) -> None:
        self.processes = processes
        self._log_prob = log_prob
        self._data = data
        # Each process keeps the graph of a call for as long as rank 0 may still ask for its gradient.
        self._graphs: dict[int, tuple[Tensor, list[Tensor]]] = {}
        self._calls: weakref.WeakSet[_Call] = weakref.WeakSet()
        self._ids = itertools.count()

    def __call__(self, parameters: dict[str, Tensor], index: Tensor | None) -> Tensor:
        """The log probability of each trial in ``index``, or of every trial if that is None."""
        if self.processes.size == 1:
            if index is None:
                return self._log_prob(parameters, *self._data)
            return self._log_prob(parameters, *(rows[index] for rows in self._data))
        return self.at_draws([*parameters], index, [value.unsqueeze(0) for value in parameters.values()])[0]

    def at_draws(self, names: list[str], index: Tensor | None, draws: list[Tensor]) -> Tensor:
        """The result for several draws of the parameters, as draws x trials."""
        wanted = torch.is_grad_enabled() and any(value.requires_grad for value in draws)
        call = _Call(self, next(self._ids), names, wanted)
        self._calls.add(call)
        return _GatheredLogProb.apply(call, index, *draws)

    def ask(self, method: Callable[..., T], *arguments: object) -> list[T]:
        """Each process's answer. They also learn which calls are still alive."""
        alive = [call.call_id for call in self._calls]
        return self.processes.ask(method, self, self._data[0].device, alive, *arguments)

    def own_values(
        self, alive: list[int], call_id: int | None, index: Tensor | None, draws: dict[str, Tensor]
    ) -> Tensor:
        """This process's part of the result. With a ``call_id``, its graph is kept."""
        self._graphs = {key: graph for key, graph in self._graphs.items() if key in alive}
        if index is None:
            data = self._data
        else:
            data = [index]
        own = [rows.tensor_split(self.processes.size)[self.processes.rank] for rows in data]
        if index is not None:
            own = [rows[own[0]] for rows in self._data]
        leaves = {name: value.detach().requires_grad_(call_id is not None) for name, value in draws.items()}
        any_parameter = leaves["cov_diag"]  # It has the number of draws, the dtype and the device.
        with torch.enable_grad():
            if not len(own[0]):
                values = any_parameter[:, :0]
            elif len(any_parameter) == 1:  # Torch 2.4 has no vmap under the hooks that count a model's cost.
                values = self._log_prob({name: value[0] for name, value in leaves.items()}, *own).unsqueeze(0)
            else:
                values = torch.func.vmap(lambda parameters: self._log_prob(parameters, *own))(leaves)
        if call_id is not None:
            self._graphs[call_id] = values, [*leaves.values()]
        return values.detach()

    def own_gradients(self, _: list[int], call_id: int, grad_output: Tensor) -> tuple[Tensor, ...]:
        """The gradient of this process's part of a weighted sum of an earlier result."""
        own = grad_output.tensor_split(self.processes.size, -1)[self.processes.rank]
        return torch.autograd.grad(*self._graphs[call_id], own, retain_graph=True, materialize_grads=True)


@dataclass(eq=False)
class _Call:
    """One evaluation. While it is alive on rank 0, the other processes keep its graph."""

    log_likelihood: DistributedLikelihood
    call_id: int
    names: list[str]
    differentiable: bool


class _GatheredLogProbContext(Protocol):
    """What the forward pass leaves for the backward."""

    call: _Call


class _GatheredLogProb(torch.autograd.Function):
    """The log probabilities, whose value and gradient are both gathered from the processes."""

    @staticmethod
    def forward(call: _Call, index: Tensor | None, *draws: Tensor) -> Tensor:
        """Ask each process for its trials' log probabilities, and join them."""
        if call.differentiable:
            call_id = call.call_id
        else:
            call_id = None
        named = dict(zip(call.names, draws, strict=True))
        return torch.cat(call.log_likelihood.ask(DistributedLikelihood.own_values, call_id, index, named), -1)

    @staticmethod
    def setup_context(ctx: _GatheredLogProbContext, inputs: tuple, output: Tensor) -> None:
        """Keep the call, and so the processes' graphs, alive."""
        ctx.call = inputs[0]

    @staticmethod
    @once_differentiable
    def backward(ctx: _GatheredLogProbContext, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        """Ask each process for its part of the gradient, and add them."""
        parts = ctx.call.log_likelihood.ask(
            DistributedLikelihood.own_gradients, ctx.call.call_id, grad_output
        )
        return None, None, *(torch.stack(gradients).sum(0) for gradients in zip(*parts, strict=True))

    @staticmethod
    def vmap(
        info: Batching, dims: tuple, call: _Call, index: Tensor | None, *draws: Tensor
    ) -> tuple[Tensor, int]:
        """Treat the mapped axis as more draws. Draws with minibatches of their own are scored in turn."""
        size = info.batch_size
        stacked = batch_first(info, dims[2:], draws)
        if index is None or dims[1] is None:
            flat = [value.flatten(0, 1) for value in stacked]
            return call.log_likelihood.at_draws(call.names, index, flat).unflatten(0, (size, -1)), 0
        batches = zip(index.unbind(dims[1]), *stacked, strict=True)
        return torch.stack([call.log_likelihood.at_draws(call.names, rows, own) for rows, *own in batches]), 0
