"""The progress bar of a fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from tqdm.auto import tqdm

from .processes import Processes

# Called at each evaluation, to advance a progress bar.
Tick = Callable[[], object]

# Seconds before a bar that was not asked for appears, so that quick fits print nothing.
_DELAY = 2


@contextmanager
def progress_bar(name: str, progress: bool | None, processes: Processes | None = None) -> Iterator[Tick]:
    """Yield what advances a bar, on rank 0. Meanwhile gradients and inference mode are off."""
    processes = processes or Processes()
    with processes.together():
        if progress not in (None, True, False):
            raise ValueError(f"progress must be None, True or False, not {progress!r}.")
    # With None, tqdm looks for a terminal or a notebook.
    hidden = True if processes.rank else None if progress is None else not progress
    bar = tqdm(
        desc=name, unit=" evaluations", disable=hidden, delay=0 if progress else _DELAY, leave=bool(progress)
    )
    with bar, torch.inference_mode(False), torch.no_grad():
        yield bar.update
