"""Which latents each tensor of a run was computed from, by any operation at all.

Autograd's graph stops at a comparison, an index or a call to NumPy, so it cannot show that a latent has no
effect. This is dynamic taint analysis: whatever is computed from a marked tensor is marked. A value that is
read into Python may steer anything that follows, so it is recorded as having escaped.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...data import OperationWatcher, modified_arguments
from .tape import tensors_in

# torch's primitives that map real numbers to real numbers with a jump, or with no gradient.
_STEPS = {
    *("ceil", "floor", "round", "trunc", "frac", "floor_divide", "fmod", "remainder"),
    *("sign", "sgn", "copysign", "heaviside", "threshold", "hardshrink", "histc", "detach"),
}
# The ways into Python that torch's primitives do not show.
_READERS = {
    *("item", "tolist", "numpy", "__array__", "__dlpack__"),
    *("__bool__", "__float__", "__int__", "__index__"),
}
# These copy the tensors in their arguments, by way of Python if those are in a list.
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}
# The code in these packages compares values only to choose between formulas for one continuous function.
_CONTINUOUS = (
    *("torch.distributions.", "pyro."),
    *("pyro_projnormal.maths.", "pyro_projnormal.distributions.", "pyro_projnormal.models."),
)
# These only pass a call on.
_GO_BETWEENS = ("torch.", "pyro_projnormal.data.", "pyro_projnormal.infer.")


class Influence:
    """Follows some named tensors through all that is computed under ``watching``.

    Attributes:
        escaped: the names whose values, or something computed from them, were read into Python.
        stepped: the names that went through a comparison, a rounding or the like, or that escaped.
    """

    def __init__(self, sources: Mapping[str, Tensor]) -> None:
        self.escaped: set[str] = set()
        self.stepped: set[str] = set()
        # By storage, so that views share their marks. Each storage is kept, or its id could be used again.
        self._marks: dict[int, tuple[object, set[str]]] = {}
        for name, tensor in sources.items():
            self._mark(tensor, {name})

    @contextmanager
    def watching(self) -> Iterator[None]:
        """A context in which the marks spread."""
        with torch.no_grad(), OperationWatcher(self._after_primitive), _CallWatcher(self._after_call):
            yield

    def sources_of(self, *values: object) -> set[str]:
        """The names that any of these tensors, or the tensors in these lists, were computed from."""
        names: set[str] = set()
        for tensor in tensors_in(values):
            names |= self._marks.get(id(_storage(tensor)), (None, set()))[1]
        return names

    def _mark(self, values: object, names: set[str]) -> None:
        """Record that these tensors were computed from these names."""
        for tensor in tensors_in(values):
            storage = _storage(tensor)
            self._marks.setdefault(id(storage), (storage, set()))[1].update(names)

    def _escape(self, names: set[str]) -> None:
        """Record that values computed from these names have reached Python."""
        self.escaped |= names
        self._step(names)

    def _step(self, names: set[str]) -> None:
        """Record a step in values computed from these names, unless it is inside a continuous function."""
        if not names <= self.stepped and not _caller().startswith(_CONTINUOUS):
            self.stepped |= names

    def _after_primitive(self, operation: Any, args: tuple, kwargs: dict, result: object) -> None:
        """Mark what one of torch's primitive operations wrote."""
        name = operation.__name__.partition(".")[0].rstrip("_")
        if name.startswith("new_") or name.endswith("_like"):  # These read only a shape.
            return
        names = self.sources_of(args, list(kwargs.values()))
        if not names:
            return
        written = [*tensors_in([result, modified_arguments(operation, args, kwargs)])]
        self._mark(written, names)
        if name in _STEPS or kwargs.get("rounding_mode") or not all(x.is_floating_point() for x in written):
            self._step(names)
        if name == "index":  # The shape of the result tells Python how many entries a mask holds.
            self._escape(self.sources_of([x for x in tensors_in(args[1]) if x.dtype == torch.bool]))
        elif {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operation.tags):
            self._escape(names)

    def _after_call(self, name: str, args: tuple, kwargs: dict, result: object) -> None:
        """Mark what a call to one of torch's Python functions did out of sight of the primitives."""
        if name in _READERS:
            self._escape(self.sources_of(args))
        elif name in _CONSTRUCTORS and not any(result is given for given in args):
            if name == "new_tensor":
                args = args[1:]
            names = self.sources_of(args, list(kwargs.values()))
            self._mark(result, names)
            self._step(names)


class _CallWatcher(TorchFunctionMode):
    """A context that reports each call to a function of torch: its name, its arguments and its result."""

    def __init__(self, report: Callable[[str, tuple, dict, object], None]) -> None:
        super().__init__()
        self._report = report

    def __torch_function__(self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self._report(getattr(func, "__name__", ""), args, kwargs or {}, result)
        return result


def _caller() -> str:
    """The name of the module whose code called for the present operation."""
    frame = inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith(_CONTINUOUS) or not module.startswith(_GO_BETWEENS):
            return module
        frame = frame.f_back
    return ""


def _storage(tensor: Tensor) -> object:
    """What a tensor shares with its views. One with no storage, such as a sparse one, stands for itself."""
    try:
        return tensor.untyped_storage()
    except RuntimeError:
        return tensor
