"""Reading which tensors a distribution was built from, and which leaves of autograd's graph those reach."""

from collections.abc import Iterable

from torch import Tensor
from torch.distributions import Distribution, Transform

from ...distributions import ProjectedNormalBase, parts_of


def leaves_behind(tensors: Iterable[Tensor]) -> list[Tensor]:
    """The leaf tensors that gradients would reach."""
    seen, pending, leaves = set(), [tensor.view_as(tensor).grad_fn for tensor in tensors], []
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            pending.extend(parent for parent, _ in node.next_functions)
    return leaves


def parameters_of(fn: Distribution | Transform, *, with_loc: bool = True) -> list[Tensor]:
    """The tensors that a distribution was built from, with those of the distributions and maps inside it."""
    found: list[Tensor] = []

    def keep(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    if isinstance(fn, ProjectedNormalBase):
        parts = parts_of(fn)
        parts.map(keep)
        return [tensor for tensor in found if with_loc or tensor is not parts.loc]
    for name, held in vars(fn).items():
        if isinstance(fn, Transform) and name.startswith("_"):  # Its inverse points back at it.
            continue
        for value in held if isinstance(held, list) else [held]:
            if isinstance(value, Distribution | Transform):
                found += parameters_of(value, with_loc=with_loc)
            elif isinstance(value, Tensor) and (with_loc or name != "loc"):
                keep(value)
    return found
