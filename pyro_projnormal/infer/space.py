"""The coordinates that chains move in: non-centred, with ridges straightened."""

import math
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import hadamard
from torch import Tensor
from torch.distributions import VonMises

from .algorithms import BatchPotential, fit_rescaling, random_like
from .init import Start
from .model import (
    Coordinates,
    FlatLoss,
    GaussianLikelihood,
    Program,
    Run,
    compiled,
    draw_coordinates,
    find_label_symmetry,
    guarded,
    is_unconstrained,
    log_volume,
    replayed,
    scale_of,
    site_values,
    sites,
)

# The likelihood is measured once for each level of a hierarchy. Beyond this many, neighbours share a measure.
_MOST_LEVELS = 8
# The probes of each measure.
_PROBES = 16


class Gradient(NamedTuple):
    """A batched potential, and how it is computed. ``caution`` says why it is not compiled as asked."""

    potential: BatchPotential
    is_replayed: bool
    is_compiled: bool
    caution: str


class SamplingSpace:
    """A start's latents, reparameterised so that the posterior is nearer a Gaussian.

    Args:
        draws: of the start's own coordinates from a variational fit, one to a row.

    Attributes:
        draws: the like, in the new coordinates.
        symmetry: how a mixture's components can be relabelled, or None.
    """

    def __init__(self, start: Start, draws: Tensor, generator: torch.Generator) -> None:
        self._program = start.program
        roles = start.roles
        self._pivot = site_values(start.program, start.potential.unflatten(draws), len(draws), roles.order)
        self.symmetry = find_label_symmetry(start.program, self._pivot)

        loss = _noncentred(start, draws.std(0), generator)
        self._loss = loss
        noncentred = loss.program.noncentred
        self._origin = torch.zeros_like(draws[0])
        self._is_standard = loss.marks(noncentred)
        draws = random_like(torch.randn, draws, generator).where(self._is_standard, draws)

        others = [name for name in roles.order if name not in {*roles.hyperparameters, *noncentred}]
        blocks = [loss.marks([k]) for k in others if is_unconstrained(start.program.first.latents[k])]
        scales = loss.marks(roles.hyperparameters) & ~self._is_standard
        self._rescaling = fit_rescaling(partial(loss.values, self._origin), draws, blocks, scales)
        self.draws = self._rescaling.straightened(draws)

        # A von Mises site ranges over all the reals, and the posterior usually repeats at every turn.
        priors = {name: sites.unwrap(start.program.first.sites[name]["fn"])[0] for name in roles.order}
        angles = loss.marks([name for name, prior in priors.items() if isinstance(prior, VonMises)])
        turned = torch.stack([draws[0], draws[0] + 2 * math.pi * angles])
        before, after = loss.values(self._origin, turned)
        self._is_angle = angles & before.isclose(after, rtol=1e-5, atol=1e-3)

    def prior_draws(self, count: int) -> Tensor:
        """Positions at which each site is drawn from its prior. A minibatch's draws repeat over its plate."""
        parts = []
        for name, size in zip(self._loss.names, self._loss.sizes, strict=True):
            latent = self._program.first.latents[name]
            draws = draw_coordinates(latent.site["fn"], latent.transform, count).reshape(count, -1)
            parts.append(draws[:, torch.arange(size, device=draws.device) % draws.shape[1]].to(self.draws))
        return self.draws[:count].where(self._is_standard | self._is_angle, torch.cat(parts, 1))

    def gradient(self, count: int, compile: bool) -> Gradient:
        """The potential and its gradient at so many positions at once, as fast as the model allows."""
        direct = self._rescaling.pull_back(lambda x: self._loss.around(self._origin, x)[:2])
        example = self.draws.mean(0).repeat(count, 1)
        direct(example)  # This finds out whether the model vectorises, and fills any cache.
        replay = None
        if self._loss.program.vectorises:
            replay = replayed(direct, example, self.draws[:count])

        fast = replay or direct
        is_compiled = False
        caution = ""
        if compile and replay is None:
            caution = "compile=True was not used, since the model's gradient cannot be recorded."
        elif compile:
            try:
                fast = compiled(direct, example, self.draws[:count])
                is_compiled = True
            except Exception as error:  # The compiler has many kinds of its own.
                reason = str(error).strip().partition("\n")[0]
                caution = (
                    f"compile=True was not used, since torch.compile failed ({reason}). It needs a C++ "
                    "compiler. The chains ran without it, and their draws are as good."
                )

        safe = guarded(fast, direct)

        def potential(positions: Tensor) -> tuple[Tensor, Tensor]:
            """The potential and its gradient at each row."""
            values, gradients = safe(positions)
            return values, gradients

        return Gradient(potential, replay is not None, is_compiled, caution)

    def coordinates(self, positions: Tensor) -> tuple[Program, Coordinates]:
        """A program, and its coordinates by site at these positions."""
        x = self._rescaling(positions)
        turns = ((x - self.draws.mean(0)) / (2 * math.pi)).round() * self._is_angle
        program = self._loss.program
        coordinates = self._loss.unflatten(x - 2 * math.pi * turns)
        if self.symmetry is None:
            return program, coordinates
        values = site_values(program, coordinates, len(positions), self._pivot)
        return self._program, self.symmetry.relabelled(values, self._pivot)


def _noncentred(start: Start, widths: Tensor, generator: torch.Generator) -> FlatLoss:
    """The potential of the latents, with each location-scale site that has a latent scale non-centred.

    The likelihood that a site feels is measured at the start, the deepest sites first, so that an upper level
    feels the data through the levels below it.
    """
    program = start.program
    names = start.roles.order
    state = dict(start.state)
    scales = {name: scale_of(latent.site) for name, latent in program.first.latents.items() if name in names}
    chosen = [k for k, scale in scales.items() if scale is not None and program.parents([scale]) & {*names}]
    likelihoods: dict[str, GaussianLikelihood] = {}
    # Probes in the pattern of a Hadamard matrix find a Hessian's diagonal (Bekas, Kokiopoulou and Saad 2007).
    pattern = widths.new_tensor(hadamard(_PROBES)[:, np.arange(len(widths)) % _PROBES])
    signs = pattern * random_like(torch.randn, widths, generator).sign()
    levels = []
    if chosen:
        levels = np.array_split(chosen[::-1], min(len(chosen), _MOST_LEVELS))
    for level in levels:
        skipped = {*level.tolist(), *program.missing}
        rest = FlatLoss(
            program.with_noncentred(dict(likelihoods)), state, names, partial(_without, program, skipped)
        )
        x = rest.flatten()
        probes = signs * widths * rest.marks(skipped)
        up, down = rest.around(x, torch.cat([probes, -probes]))[1].chunk(2)
        precision = (((up - down) * signs).nanmean(0) / (2 * widths)).nan_to_num(0, 0, 0).clamp(min=0)
        information = precision * x - ((up + down).nanmean(0) / 2).nan_to_num(0, 0, 0)
        for name in level.tolist():
            likelihoods[name] = GaussianLikelihood(
                *(rest.unflatten(v)[name] for v in (precision, information))
            )
            state[name] = torch.zeros_like(state[name])
    program = program.with_noncentred(likelihoods)
    return FlatLoss(program, state, names, program.potential)


def _without(program: Program, skipped: Collection[str], run: Run) -> Tensor:
    """The potential without these sites' priors."""
    return program.negative_log_joint(run, skipped) - log_volume(run, skipped)
