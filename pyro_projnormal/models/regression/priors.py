"""The priors that a user asks for."""

import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch.distributions import constraints

from ...data import few
from ...formula import Formula, Term, bare_name, term_name

PriorOption: TypeAlias = "float | Mapping[str, float | dist.TorchDistribution] | None"


class ChosenPriors(NamedTuple):
    """The scale of the default priors, if it was given, and the priors that replace them."""

    scale: float | None
    terms: dict[Term, dist.TorchDistribution]
    groups: dict[str, dist.TorchDistribution]


def read_priors(priors: PriorOption, formula: Formula) -> ChosenPriors:
    if priors is None:
        return ChosenPriors(None, {}, {})
    if not isinstance(priors, Mapping):
        return ChosenPriors(_positive(priors, "priors", "a dict by term"), {}, {})
    chosen = ChosenPriors(None, {}, {})
    for key, prior in priors.items():
        wanted = bare_name(str(key))
        terms = [term for term in formula.terms if bare_name(term_name(term)) == wanted]
        groups = [
            str(term)
            for term in formula.group_terms
            if wanted in (bare_name(str(term)), f"({bare_name(str(term))})", bare_name(term_name(term.group)))
        ]
        if terms:
            chosen.terms[terms[0]] = _distribution(key, prior, signed=True)
        elif groups:
            chosen.groups.update(dict.fromkeys(groups, _distribution(key, prior, signed=False)))
        else:
            known = [*map(term_name, formula.terms), *map(str, formula.group_terms)]
            raise ValueError(
                f"priors has the key {key!r}, which is not a term. The terms are {few(known, 20)}."
            )
    return chosen


def _positive(value: object, name: str, alternative: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number or {alternative}, not {value!r}.")
    return float(value)


def _distribution(key: str, prior: object, signed: bool) -> dist.TorchDistribution:
    if not isinstance(prior, TorchDistributionMixin):
        scale = torch.tensor(_positive(prior, f"priors[{key!r}]", "a Pyro distribution"), dtype=torch.float64)
        return dist.Normal(0 * scale, scale) if signed else dist.HalfNormal(scale)
    support = prior.support
    fits = (
        support is constraints.real if signed else support in (constraints.positive, constraints.nonnegative)
    )
    if not fits:
        wanted = (
            "the real line, such as dist.Normal" if signed else "positive numbers, such as dist.HalfNormal"
        )
        raise ValueError(f"priors[{key!r}] must be a distribution over {wanted}, not {prior!r}.")
    return prior
