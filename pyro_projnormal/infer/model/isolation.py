"""Running a user's model without leaving a mark on their random state, settings or parameters."""

import pickle
import random
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.poutine.block_messenger import BlockMessenger
from torch import Tensor

# Pyro's handlers, its parameter store, its settings and the random states belong to the whole process.
_LOCK = threading.RLock()
_UNCHECKED = dict.fromkeys(
    ("validate_distributions_pyro", "validate_distributions_torch", "validate_poutine", "validate_infer"),
    False,
)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch, NumPy and Python, and put their states back afterwards."""
    with _LOCK:
        states = _random_states()
        try:
            pyro.set_rng_seed(seed % 2**32)
            yield
        finally:
            torch.set_rng_state(states[0])
            random.setstate(states[1])
            np.random.set_state(states[2])


def _random_states() -> tuple[Tensor, Any, Any]:
    """Pyro's own way to get these warns unless NumPy's generator is the Mersenne twister."""
    return torch.get_rng_state(), random.getstate(), np.random.get_state(legacy=False)


def random_position() -> tuple[object, ...]:
    """Something that differs once a number has been drawn from any of those three generators."""
    ours, pythons, numpys = _random_states()
    return ours.numpy().tobytes(), pythons, pickle.dumps(numpys)


@contextmanager
def isolated(seed: int = 0) -> Iterator[None]:
    """Run models unseen by any handler, with gradients on, validation off and a fixed seed.

    Threads take turns.
    """
    with (
        _LOCK,
        seeded(seed),
        torch.inference_mode(False),
        torch.enable_grad(),
        pyro.settings.context(**_UNCHECKED),
        poutine.block(),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "There is a performance drop")  # From vmap, which is our choice.
        yield


def validates() -> bool:
    """Whether the caller has left validation on. It waits for any other thread that has turned it off."""
    with _LOCK:
        return pyro.settings.get("validate_distributions_torch")


@contextmanager
def borrowed_store() -> Iterator[None]:
    """A parameter store that starts as a copy of the caller's, and is dropped afterwards."""
    store = pyro.get_param_store()
    state = store.get_state()
    state["params"] = {
        name: value if isinstance(value, torch.nn.Parameter) else value.detach().clone().requires_grad_()
        for name, value in state["params"].items()
    }
    with store.scope(state):
        yield


def differentiable(value: object) -> object:
    """An argument that autograd can use, which a tensor made in inference mode is not."""
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def unblocked(model: Callable) -> Callable:
    """The model inside any ``poutine.block`` that wraps it.

    Blocking is how a guide is told which sites are its own. Its start still depends on all of them.
    """
    while isinstance(model, partial) and isinstance(model.func, partial):
        handler, *inner = model.func.args or (None,)
        if not isinstance(handler, BlockMessenger) or len(inner) != 1:
            break
        model = inner[0]
    return model
