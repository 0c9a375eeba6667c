"""What a user must be told about how their program was read. ``docs/programs.md`` lists it all."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import torch
from torch import Tensor

from . import sites
from .isolation import seeded
from .padding import has_effect, masked_positions
from .program import Program
from .run import Minibatch
from .steps import stepwise_sites

# Padding is moved again at this many of a fit's draws.
_CHECKED_DRAWS = 8


def cautions_about(program: Program) -> list[str]:
    """Where the density that is sampled may not be the one that the user meant."""
    with seeded(0), torch.no_grad():
        cautions = [*_about_scales(program), *_about_masks(program), *_about_minibatches(program)]
    if program.moves_params and program.stepped & program.params.keys():
        names = sorted(stepwise_sites(program) & program.params.keys())
        if names:
            cautions.append(
                f"The params {names} act through a step, so the gradient cannot fit them. Give each a prior "
                "with pyro.sample, or smooth the step, as with a sigmoid."
            )
    return cautions


def gradient_caution(program: Program) -> str | None:
    """Why a fit that follows gradients alone cannot be trusted on this program, if it cannot."""
    stepwise = sorted(stepwise_sites(program))
    if stepwise:
        return (
            f"The sites {stepwise} act through a step, such as a comparison, a rounding or a detach, which "
            "a gradient does not see. Only chains allow for that, as pn.posterior runs them. For any other "
            "fit, smooth the step, as with a sigmoid."
        )
    for name, parents in program.bounded.items():
        return (
            f"The data at {name!r} bound the sites {sorted(parents)}, so the density ends at a wall, which a "
            "gradient does not see. Put the bound in their priors, as Uniform(0, y.min()) does for a least "
            "value."
        )
    return None


def misread_at(program: Program, draws: Mapping[str, Tensor]) -> str | None:
    """A message, if these coordinates show that what was taken for padding has an effect."""
    total = min(map(len, draws.values()), default=0)
    with seeded(0), torch.no_grad():
        for number, index in enumerate(range(0, total, total // _CHECKED_DRAWS + 1)):
            point = program.initial_state() | {name: x[index] for name, x in draws.items()}
            run_at = partial(program.run, batch=program.batches[number % len(program.batches)])
            for name, flat in program.flat.items():
                positions = masked_positions(run_at(point), name)
                padding = positions[~flat.flatten()[positions]]
                if len(padding) and has_effect(run_at, point, name, padding, program.ranges[name].width):
                    return (
                        f"Masked elements of {name!r} were taken for padding, but the density depends on "
                        "them at some draws. For a flat prior, give them a site of their own with "
                        "mask(False)."
                    )
    return None


def _about_scales(program: Program) -> Iterator[str]:
    """Cautions for the uses of ``poutine.scale`` that Pyro's SVI reads otherwise."""
    shared = sites.shared_scale(program.counted_sites)
    if shared is not None and not math.isclose(shared, 1):
        yield (
            f"Every site of the model is scaled by {shared:g}, the priors too, so the posterior is tempered: "
            f"about {shared**-0.5:.3g} times as wide. If the scale is there to normalise a loss, pass the "
            "model without it."
        )
        return
    names = [name for name in program.discrete if sites.is_scaled(program.first.sites[name])]
    if names:
        yield (
            f"The discrete sites {names} are scaled. As in Pyro's NUTS, the scale applies inside the sum "
            "over their values. To weight the rows of a mixture, write it as a MixtureSameFamily."
        )


def _about_masks(program: Program) -> Iterator[str]:
    """Cautions for the masked latent sites that have no posterior as they are written."""
    names = sorted(name for name in program.missing if sites.site_mask(program.first.sites[name]) is False)
    if names:
        yield (
            f"The sites {names} are masked, and no density depends on them. They are drawn from their own "
            "distributions, given the other latents. Unmask them to have the same draws without this warning."
        )
    names = [name for name in program.flat if program.first.latents[name].is_switched]
    if names:
        yield (
            f"A discrete latent masks the sites {names}, so their prior is flat for some of its values, and "
            "the posterior may be improper. Unmask them, and multiply their effect by that latent."
        )


def _about_minibatches(program: Program) -> Iterator[str]:
    """Cautions for the subsampling that does not add up to one density on all the rows."""
    if program.unseen:
        yield (
            f"The sites {sorted(program.unseen)} are in a plate that is given its subsample, so only those "
            "rows are fitted, and the draws of the others mean nothing. Pass all the rows, or use "
            "subsample_size."
        )
    if len(program.batches) == 1 or program.batches[0].seed is not None:
        return
    if not program.covers_all_rows:
        yield (
            f"The nested plates make too many minibatches, so a random {len(program.batches)} of them stand "
            "in for the data. Raise subsample_size, or subsample only one plate."
        )
    for plate in program.batches[0].indices:
        if not _rows_are_separate(program, plate):
            yield (
                f"In the plate {plate!r}, the density of a row depends on which others are in its minibatch, "
                "so the minibatches do not add up to the density of all the rows. Leave out subsample_size."
            )


def _rows_are_separate(program: Program, plate: str) -> bool:
    """Whether half of a minibatch, and all outside the plate, score alike when the other half is replaced."""
    indices = program.batches[0].indices
    others = (batch.indices[plate] for batch in program.batches)
    other = next((rows for rows in others if not torch.equal(rows, indices[plate])), indices[plate])
    is_kept = torch.arange(len(other), device=other.device) < len(other) // 2
    point = program.point_near_start()
    densities = []
    for rows in indices[plate], indices[plate].where(is_kept, other):
        run = program.run(point, Minibatch({**indices, plate: rows}, {plate: is_kept.double()}))
        loops = [name for name, site in run.sites.items() if sites.in_subsampled_loop(site)]
        densities.append(program.negative_log_joint(run, loops))
    return bool(densities[0].isclose(densities[1], rtol=1e-5, equal_nan=True))
