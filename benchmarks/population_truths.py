"""Simulated recordings with known answers. None is drawn from the population model's priors.

Some are in the model's families. The others are what physiologists simulate, and are in none.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import pyro_projnormal as pn


def population(neurons: int, conditions: int, tuning: float = 0.7) -> pn.ProjectedNormal:
    """Patterns on the sphere. ``tuning`` is in units of the noise."""
    sd = 0.6 + 0.8 * torch.rand(neurons)
    loc = sd * (1 + 3 * torch.rand(neurons) + tuning * torch.randn(conditions, neurons))
    return pn.ProjectedNormal(loc, cov_factor=0.4 * sd[:, None] * torch.randn(neurons, 2), cov_diag=sd**2)


def trials(truth: pn.ProjectedNormal, each: int) -> tuple[Tensor, Tensor]:
    """Responses and labels, with the same number of trials in every condition."""
    return truth.sample((each,)).flatten(0, 1), torch.arange(len(truth.loc)).repeat(each)


class Circuit(NamedTuple):
    """Neurons whose expected counts are known at any stimuli, and a way to record one trial at each."""

    mean: Callable[[Tensor], Tensor]
    record: Callable[[Tensor], Tensor]


def _gains(count: int, shape: float) -> Tensor:
    return torch.distributions.Gamma(shape, shape).sample((count,))


def normalised(neurons: int, rate: float, conditions: int | None = None) -> Circuit:
    """Counts from the model itself, by condition or else over an angle in degrees. ``rate`` is typical."""
    root = (rate * (0.8 * torch.randn(neurons)).exp()).sqrt()
    noise = {"cov_diag": (0.2 * root).square(), "cov_factor": 0.12 * root[:, None] * torch.randn(neurons, 2)}
    depth = 0.15 + 0.2 * torch.rand(neurons)
    weights = torch.randn(conditions or 6, neurons)

    def loc(stimuli: Tensor) -> Tensor:
        if conditions:
            return root * (1 + depth * weights[stimuli])
        phase = stimuli.deg2rad()[:, None] * torch.arange(1, 4)
        waves = torch.cat([phase.cos(), phase.sin()], -1) * torch.tensor([0.9, 0.4, 0.15]).repeat(2)
        return root * (1 + depth * (waves @ weights))

    def total(stimuli: Tensor) -> Tensor:
        return loc(stimuli).square().sum(-1)

    def record(stimuli: Tensor) -> Tensor:
        spikes = torch.poisson(total(stimuli) * _gains(len(stimuli), 20.0))
        return pn.ProjectedNormalMultinomial(loc(stimuli), total_count=spikes, **noise).sample()

    return Circuit(lambda s: total(s)[:, None] * pn.ProjectedNormalMultinomial(loc(s), **noise).mean, record)


def head_direction(neurons: int, peak: float = 4.0) -> Circuit:
    """Poisson cells under one gamma gain. Two in three have a narrow bump over a heading in degrees."""
    preferred = math.tau * torch.rand(neurons)
    sharpness = 2 + 13 * torch.rand(neurons)
    height = peak * (0.7 * torch.randn(neurons)).exp()
    floor = torch.where(torch.arange(neurons) % 3 == 2, 0.3, 0.01) * height
    height = height * (torch.arange(neurons) % 3 != 2)

    def mean(heading: Tensor) -> Tensor:
        return floor + height * (sharpness * ((heading.deg2rad()[:, None] - preferred).cos() - 1)).exp()

    return Circuit(mean, lambda s: torch.poisson(mean(s) * _gains(len(s), 8.0)[:, None]))


def visual_cortex(neurons: int, peak: float = 6.0) -> Circuit:
    """Poisson log-normal cells over (orientation in degrees, contrast), which saturate with contrast."""
    preferred = math.pi * torch.rand(neurons)
    sharpness = 0.5 + 3 * torch.rand(neurons)
    height = peak * (0.9 * torch.randn(neurons)).exp()
    half = 0.1 + 0.3 * torch.rand(neurons)
    loadings = torch.stack([0.25 + 0.15 * torch.randn(neurons), 0.2 * torch.randn(neurons)])
    private = 0.5 * torch.rand(neurons)

    def mean(stimuli: Tensor) -> Tensor:
        angle = stimuli[:, :1].deg2rad()
        contrast = stimuli[:, 1:]
        tuned = (sharpness * ((2 * (angle - preferred)).cos() - 1)).exp()
        return height * (0.08 + tuned * contrast**2 / (contrast**2 + half**2))

    def record(stimuli: Tensor) -> Tensor:
        noise = torch.randn(len(stimuli), 2) @ loadings + private * torch.randn(len(stimuli), neurons)
        return torch.poisson(mean(stimuli) * (noise - (loadings.square().sum(0) + private**2) / 2).exp())

    return Circuit(mean, record)


class ContrastCircuit(NamedTuple):
    """A way to record one trial at each contrast, and the pool's share of the denominator at each."""

    record: Callable[[Tensor], Tensor]
    share: Callable[[Tensor], Tensor]


def contrast_circuit(neurons: int, top_share: float, half_saturation: float | None = None) -> ContrastCircuit:
    """Poisson cells behind a pool that is about ``top_share`` of the denominator at contrast 1.

    Their drives are linear in contrast, or bend at about ``half_saturation``, each at its own.
    """
    baseline = 1 + torch.rand(neurons)
    slope = 1 + 5 * torch.rand(neurons)
    private = 0.2 + 0.3 * torch.rand(neurons)
    shared = 0.2 + 0.2 * torch.rand(neurons)
    if half_saturation is None:
        half = None
    else:
        half = half_saturation * (0.3 * torch.randn(neurons)).exp()
    power = (baseline + slope).square().sum()

    def denominators(contrast: Tensor) -> tuple[Tensor, Tensor]:
        if half is None:
            level = contrast[:, None]
        else:
            level = contrast[:, None] * (1 + half) / (contrast[:, None] + half)
        noise = private * torch.randn(len(contrast), neurons) + shared * torch.randn(len(contrast), 1)
        squares = (baseline + slope * level + noise).square()
        return squares, top_share * squares.sum(-1) / power

    def record(contrast: Tensor) -> Tensor:
        squares, pool = denominators(contrast)
        return torch.poisson(0.5 * squares * (_gains(len(contrast), 200.0) / (pool + 1 - top_share))[:, None])

    def share(contrast: Tensor) -> Tensor:
        pool = denominators(contrast.repeat(5000))[1]
        return (pool / (pool + 1 - top_share)).view(5000, -1).mean(0)

    return ContrastCircuit(record, share)
