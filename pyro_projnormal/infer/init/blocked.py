"""The start of a guide that has only some of a model's latents, since ``poutine.block`` hides the rest."""

from collections.abc import Callable, Set

import torch
from pyro import poutine
from pyro.poutine.block_messenger import BlockMessenger

from ...data import active_handlers
from ..model import Program, Run, Site
from .roles import SMALL_SITE
from .start import Start, cold_start

# The search is measured up to this many coordinates (docs/warm_start.md). Beyond it, it is not worth running
# for the sake of a few global sites.
_MOST_HIDDEN = 100_000
_BLOCKED_INSIDE = (
    "The model hides sites with a poutine.block that cannot be seen through, so the guide starts cold. For a "
    "warm start, pass poutine.block(model, ...) itself, and not a function that calls it."
)


def visible_sites(model: Callable, program: Program) -> Set[str]:
    """The sites that a model shows, where ``program`` is that model with nothing blocked."""
    if model is program.model:
        return program.first.sites.keys()
    with torch.no_grad():
        return Run({}).call(model, program.args, program.kwargs).sites.keys()


def hidden_latents(program: Program, visible: Set[str]) -> set[str]:
    """The latent sites that another guide must draw: blocked, and not marked for enumeration."""
    discrete = {name for name, site in program.discrete.items() if not site["infer"].get("enumerate")}
    return (program.coordinates.keys() | discrete) - visible


def start_without_search(program: Program, visible: Set[str]) -> Start | None:
    """Pyro's default start, if a search cannot help a guide of the visible sites, or None if it can.

    Many hidden latents that share a density with ``pyro.param``s are the code of a decoder. A search would
    fit the decoder to a code of its own, which the user's encoder does not give.
    """
    if _blocks_inside(program):
        return cold_start(program)._replace(cautions=[_BLOCKED_INSIDE])
    hidden = {name: x.numel() for name, x in program.coordinates.items() if name not in visible}
    many = {name for name, size in hidden.items() if size > SMALL_SITE}
    for parents in program.dependencies.values():
        if parents & many and parents & program.params.keys():
            return cold_start(program)
    if sum(hidden.values()) > _MOST_HIDDEN:
        return cold_start(program)
    return None


def _blocks_inside(program: Program) -> bool:
    """Whether a block inside the model seems to hide sites: it then draws random numbers, or has no data."""
    has_data = any(site["is_observed"] for site in program.counted_sites)
    if has_data and program.batches[0].seed is None:
        return False
    finder = _BlockFinder({})
    with torch.no_grad():
        return finder.call(program.model, program.args, program.kwargs).found  # type: ignore[attr-defined]


class _BlockFinder(Run):
    """A run that notes whether any site reaches it through a ``poutine.block``."""

    found = False

    def _pyro_post_sample(self, msg: Site) -> None:
        """Look at the handlers between this one and the site."""
        handlers = active_handlers(poutine.runtime)
        self.found |= any(isinstance(inner, BlockMessenger) for inner in handlers[handlers.index(self) :])
