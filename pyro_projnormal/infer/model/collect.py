"""Running a model at many draws, and gathering its sites over whole plates."""

from collections.abc import Callable, Collection, Mapping

import torch
from torch import Tensor

from . import sites
from .loss import CHUNK, vectorised
from .program import Program
from .run import Minibatch, Run


def collect(
    program: Program,
    run_at: Callable[[dict[str, Tensor], Minibatch], Run],
    draws: Mapping[str, Tensor],
    count: int,
    names: Collection[str],
) -> dict[str, Tensor]:
    """The values of these sites, draws first. One computed from a minibatch outside its plate is left out.

    Args:
        run_at: runs the model at one draw, on one minibatch.
        draws: tensors by name, draws first.
    """
    batches = [batch._replace(seed=None) for batch in program.batches if batch.indices] or [Minibatch({}, {})]
    if len(batches) > 1:  # Two minibatches show which sites are in a subsampled plate, and which differ.
        one_draw = {name: x[0] for name, x in draws.items()}
        runs = [run_at(one_draw, batch._replace(seed=0)) for batch in batches[:2]]
        pairs = {name: [run.sites[name] for run in runs] for name in names}
        spans = {
            name
            for name, (a, _) in pairs.items()
            if sites.put_subsample(None, a, runs[0].indices) is not a["value"]
        }
        names = [
            name for name, (a, b) in pairs.items() if name in spans or torch.equal(a["value"], b["value"])
        ]
        batches = batches if spans else batches[:1]

    def one(draw: dict[str, Tensor], _: Tensor | None = None) -> dict[str, Tensor]:
        """The second argument gives ``vmap`` something to map over, should ``draws`` be empty."""
        found: dict[str, Tensor] = {}
        for batch in batches:
            run = run_at(draw, batch)
            found = {
                name: sites.put_subsample(found.get(name), run.sites[name], run.indices) for name in names
            }
        return found

    def chunk(first: int, size: int) -> dict[str, Tensor]:
        part = {name: x[first : first + size] for name, x in draws.items()}

        def looped() -> dict[str, Tensor]:
            results = [one({name: x[index] for name, x in part.items()}) for index in range(size)]
            return {name: torch.stack([result[name] for result in results]) for name in names}

        return vectorised(
            program, lambda: torch.func.vmap(one, randomness="different")(part, torch.empty(size)), looped
        )

    result: dict[str, Tensor] = {}
    step = max(2 * CHUNK // program.cost, 1)
    for first in range(0, count if names else 0, step):
        for name, values in chunk(first, min(step, count - first)).items():
            if name not in result:
                result[name] = values.new_empty(count, *values.shape[1:])
            result[name][first : first + step] = values
    return result


def site_values(
    program: Program, draws: Mapping[str, Tensor], count: int, names: Collection[str]
) -> dict[str, Tensor]:
    """The values of these sites at coordinates that are given by name, draws first."""
    with torch.no_grad():
        return collect(
            program, lambda draw, batch: program.run(draw, batch, until=names), draws, count, names
        )
