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
        first, second = (run_at(one_draw, batch._replace(seed=0)) for batch in batches[:2])
        in_plates = {name for name in names if sites.subsampled_value_dims(first.sites[name])}
        alike = {
            name for name in names if torch.equal(first.sites[name]["value"], second.sites[name]["value"])
        }
        names = [name for name in names if name in in_plates | alike]
        if not in_plates:
            batches = batches[:1]
    if not names:
        return {}

    def one(draw: dict[str, Tensor], _: Tensor | None = None) -> dict[str, Tensor]:
        """The sites at one draw. The second argument gives ``vmap`` something to map over."""
        found: dict[str, Tensor] = {}
        for batch in batches:
            run = run_at(draw, batch)
            found = {
                name: sites.put_subsample(found.get(name), run.sites[name], run.indices) for name in names
            }
        return found

    def chunk(begin: int, size: int) -> dict[str, Tensor]:
        """The sites at so many of the draws."""
        part = {name: x[begin : begin + size] for name, x in draws.items()}

        def looped() -> dict[str, Tensor]:
            """The same, one draw at a time."""
            results = [one({name: x[index] for name, x in part.items()}) for index in range(size)]
            return {name: torch.stack([result[name] for result in results]) for name in names}

        return vectorised(
            program, lambda: torch.func.vmap(one, randomness="different")(part, torch.empty(size)), looped
        )

    result: dict[str, Tensor] = {}
    step = max(2 * CHUNK // program.cost, 1)
    for begin in range(0, count, step):
        for name, values in chunk(begin, min(step, count - begin)).items():
            if name not in result:
                result[name] = values.new_empty(count, *values.shape[1:])
            result[name][begin : begin + step] = values
    return result


def site_values(
    program: Program, draws: Mapping[str, Tensor], count: int, names: Collection[str]
) -> dict[str, Tensor]:
    """The values of these sites at coordinates that are given by name, draws begin."""
    with torch.no_grad():
        return collect(
            program, lambda draw, batch: program.run(draw, batch, until=names), draws, count, names
        )
