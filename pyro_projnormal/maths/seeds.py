"""Seeded random numbers for tensors on any device.

A ``torch.Generator`` here is always on the CPU, so that one seed gives the same numbers everywhere. They are
drawn on the CPU, whatever torch's default device is, and then moved to where they are needed.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType

import torch
from torch import Tensor


def random_normal(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Standard normal draws, with the dtype and the device of ``like``."""
    draws = torch.randn(tuple(shape), dtype=like.dtype, device="cpu", generator=generator)
    return draws.to(like.device)


def random_uniform(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draws that are uniform on [0, 1), with the dtype and the device of ``like``."""
    draws = torch.rand(tuple(shape), dtype=like.dtype, device="cpu", generator=generator)
    return draws.to(like.device)


def random_permutation(count: int, like: Tensor, generator: torch.Generator | None) -> Tensor:
    """The integers below ``count`` in a random order, on the device of ``like``."""
    return torch.randperm(count, device="cpu", generator=generator).to(like.device)


@contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """Seed torch's global generators, on the CPU and on each accelerator in use, and restore them afterwards.

    ``torch.manual_seed`` would also leave its seed waiting on an accelerator that has not been started, and
    ``torch.random.fork_rng`` would start it.
    """
    accelerators = _accelerators_in_use()
    cpu_state = torch.get_rng_state()
    device_states = [
        (backend, index, backend.get_rng_state(index))
        for backend in accelerators
        for index in range(backend.device_count())
    ]
    try:
        torch.default_generator.manual_seed(seed)
        for backend in accelerators:
            if hasattr(backend, "manual_seed_all"):
                backend.manual_seed_all(seed)
            else:
                backend.manual_seed(seed)
        yield
    finally:
        torch.set_rng_state(cpu_state)
        for backend, index, state in device_states:
            backend.set_rng_state(state, index)


def _accelerators_in_use() -> list[ModuleType]:
    """torch's module, such as ``torch.cuda``, for each kind of accelerator that may hold tensors."""
    # A backend from outside torch, such as "npu", is registered by renaming this device type.
    external = torch.device("privateuseone").type
    backends = []
    for name in ("cuda", "xpu", external):
        backend = getattr(torch, name, None)
        if backend is not None and hasattr(backend, "get_rng_state") and backend.is_initialized():
            backends.append(backend)
    if torch.backends.mps.is_available():  # It has no way to ask whether it has been started.
        backends.append(torch.mps)
    return backends
