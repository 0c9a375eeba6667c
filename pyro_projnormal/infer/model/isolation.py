"""Running a user's model without leaving a mark on their random state, settings or parameters."""

import inspect
import pickle
import random
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.messenger import Messenger, unwrap
from torch import Tensor
from torch.nn import Module
from torch.nn.modules.module import register_module_buffer_registration_hook, register_module_forward_pre_hook
from torch.nn.parameter import is_lazy

from ...data import outside_recording
from ...maths import seeded_torch

# Pyro's handlers, its parameter store, its settings and the random states belong to the whole process.
_LOCK = threading.RLock()
_UNCHECKED = dict.fromkeys(
    ("validate_distributions_pyro", "validate_distributions_torch", "validate_poutine", "validate_infer"),
    False,
)
# For each `isolated` that is open, what saves a module's buffers.
_SAVERS: list[Callable[[Module], None]] = []


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch on every device, NumPy and Python, and put their states back afterwards."""
    seed %= 2**32
    with _LOCK, seeded_torch(seed):
        pythons = random.getstate()
        # Pyro's own way to get NumPy's state warns unless its generator is the Mersenne twister.
        numpys = np.random.get_state(legacy=False)
        try:
            random.seed(seed)
            np.random.seed(seed)
            yield
        finally:
            random.setstate(pythons)
            np.random.set_state(numpys)


def random_position() -> tuple[object, ...]:
    """Something that differs once torch on the CPU, NumPy or Python has drawn a random number."""
    numpys = pickle.dumps(np.random.get_state(legacy=False))
    return torch.get_rng_state().numpy().tobytes(), random.getstate(), numpys


@contextmanager
def isolated(seed: int = 0) -> Iterator[None]:
    """Run models unseen by any handler, with gradients on, validation off and a fixed seed.

    The buffers of any module that is called are put back afterwards. Threads take turns.
    """
    with (
        _LOCK,
        seeded(seed),
        _buffers_restored(),
        torch.inference_mode(False),
        torch.enable_grad(),
        pyro.settings.context(**_UNCHECKED),
        poutine.block(),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "There is a performance drop")  # From vmap, which is our choice.
        yield


@contextmanager
def _buffers_restored() -> Iterator[None]:
    """Put back the buffers, such as a batch norm's statistics, of the modules that this thread uses."""
    thread = threading.get_ident()
    # By each module's id: the module, and the name, the tensor and a copy of each of its own buffers.
    saved: dict[int, tuple[Module, list[tuple[str, Tensor, Tensor]]]] = {}

    def save(module: Module, *_: object) -> None:
        """Copy the buffers of a module and of those inside it, the first time that it is used."""
        if id(module) in saved or threading.get_ident() != thread:
            return
        buffers = [(name, x) for name, x in module.named_buffers(recurse=False) if not is_lazy(x)]
        with outside_recording():
            saved[id(module)] = module, [(name, x, x.detach().clone()) for name, x in buffers]
        for child in module.children():
            save(child)

    with register_module_forward_pre_hook(save), register_module_buffer_registration_hook(save):
        _SAVERS.append(save)
        try:
            yield
        finally:
            _SAVERS.pop()
            for module, buffers in list(saved.values()):
                for name, buffer, copy in buffers:
                    _put_back(module, name, buffer, copy)


def _put_back(module: Module, name: str, buffer: Tensor, copy: Tensor) -> None:
    """Give a module the buffer that it had, with the values that it had."""
    if getattr(module, name, None) is not buffer:
        setattr(module, name, buffer)
    if buffer.layout == torch.strided and not torch.equal(buffer, copy):
        buffer.data.copy_(copy)


def keep_buffers(model: Any, *arguments: object) -> None:
    """Have ``isolated`` put back the buffers of the modules that a model is, is given, or refers to by name.

    It sees for itself only a module that is called, and a model may use another method of one.
    """
    model = unwrap(model)
    candidates = [model, *arguments]
    if inspect.isfunction(model):
        with suppress(ValueError):  # It may refer to a variable that has no value yet.
            variables = inspect.getclosurevars(model)
            candidates += [*variables.nonlocals.values(), *variables.globals.values()]
    for candidate in candidates:
        if inspect.ismethod(candidate):
            candidate = candidate.__self__
        if _SAVERS and isinstance(candidate, Module):
            _SAVERS[-1](candidate)


def validates() -> bool:
    """Whether the caller has left validation on. It waits for any other thread that has turned it off."""
    with _LOCK:
        return pyro.settings.get("validate_distributions_torch")


@contextmanager
def borrowed_store() -> Iterator[None]:
    """A parameter store that starts as a copy of the caller's, and is dropped afterwards."""
    store = pyro.get_param_store()
    state = store.get_state()
    state["params"] = dict(state["params"])
    for name, value in state["params"].items():
        if not isinstance(value, torch.nn.Parameter):  # A module goes on reading its own.
            state["params"][name] = value.detach().clone().requires_grad_()
    with store.scope(state):
        yield


def differentiable(value: object) -> object:
    """An argument that autograd can use, which a tensor made in inference mode is not."""
    if isinstance(value, Tensor) and value.is_inference():
        return value.clone()
    return value


def unblocked(model: Callable) -> Callable:
    """The model without any ``poutine.block`` among the handlers that wrap it, or itself if there is none.

    Blocking is how a guide is told which sites are its own. Its start still depends on all of them.
    """
    if not (isinstance(model, partial) and isinstance(model.func, partial) and len(model.func.args) == 2):
        return model
    handler, inner = model.func.args
    if not isinstance(handler, Messenger):
        return model
    whole = unblocked(inner)
    if isinstance(handler, BlockMessenger):
        return whole
    if whole is inner:
        return model
    return handler(whole)
