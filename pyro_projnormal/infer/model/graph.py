"""Reading from autograd's graph what a tensor depends on, and through which operations."""

from collections.abc import Iterable, Iterator, Mapping

from torch import Tensor
from torch.autograd.graph import Node
from torch.distributions import Distribution

from ...distributions import ProjectedNormalBase, parts_of


def leaves_behind(tensors: Iterable[Tensor]) -> list[Tensor]:
    """The leaf tensors that gradients would reach."""
    return [node.variable for node, _ in _walk(tensors, (), {}) if hasattr(node, "variable")]


def reached_through(
    tensors: Iterable[Tensor], operations: tuple[str, ...], values: Mapping[str, Tensor]
) -> set[str]:
    """Which of these values reach the tensors by way of one of the operations."""
    ends = {value.grad_fn or _node(value): name for name, value in values.items() if value.requires_grad}
    return {ends[node] for node, passed in _walk(tensors, operations, ends) if passed and node in ends}


def parameters_of(fn: Distribution) -> list[Tensor]:
    """The tensors that a distribution was built from, including those of any that it wraps."""
    found: list[Tensor] = []

    def keep(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    if isinstance(fn, ProjectedNormalBase):
        parts_of(fn).map(keep)
        return found
    for value in vars(fn).values():
        if isinstance(value, Distribution):
            found += parameters_of(value)
        elif isinstance(value, Tensor):
            keep(value)
    return found


def _node(tensor: Tensor) -> Node | None:
    view = tensor.view_as(tensor).grad_fn
    return view and view.next_functions[0][0]


def _walk(
    tensors: Iterable[Tensor], operations: tuple[str, ...], ends: Mapping[Node | None, str]
) -> Iterator[tuple[Node, bool]]:
    """Each node down to the ends, and whether the way to it passed one of the operations."""
    seen, pending = set(), [(_node(tensor), False) for tensor in tensors]
    while pending:
        node, passed = step = pending.pop()
        if node is None or step in seen:
            continue
        seen.add(step)
        yield node, passed
        if node not in ends:
            passed = passed or (bool(operations) and node.name().partition("Backward")[0] in operations)
            pending.extend((parent, passed) for parent, _ in node.next_functions)
