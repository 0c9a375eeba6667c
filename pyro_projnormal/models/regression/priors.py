"""The priors that a user asks for."""

import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions import constraints

from ...data import few
from ...formula import Formula, GroupTerm, Term, bare_name, term_name

PriorOption: TypeAlias = "float | Mapping[str, float | dist.TorchDistribution] | None"


class ChosenPriors(NamedTuple):
    """The scale of the default priors, if it was given, and the priors that replace them."""

    scale: float | None
    terms: dict[Term, dist.TorchDistribution]
    groups: dict[str, dist.TorchDistribution]


def read_priors(priors: PriorOption, formula: Formula) -> ChosenPriors:
    """Check the ``priors`` argument, and give each of its entries to the term or the group that it names."""
    if priors is None:
        return ChosenPriors(None, {}, {})
    if not isinstance(priors, Mapping):
        return ChosenPriors(_positive(priors, "priors", "a dict by term"), {}, {})
    chosen = ChosenPriors(None, {}, {})
    for key, prior in priors.items():
        wanted = bare_name(str(key))
        terms = [term for term in formula.terms if bare_name(term_name(term)) == wanted]
        groups = [str(term) for term in formula.group_terms if wanted in _names_of(term)]
        if terms:
            chosen.terms[terms[0]] = _coefficient_prior(key, prior)
        elif groups:
            chosen.groups.update(dict.fromkeys(groups, _deviation_prior(key, prior)))
        else:
            known = [*map(term_name, formula.terms), *map(str, formula.group_terms)]
            raise ValueError(
                f"priors has the key {key!r}, which is not a term. The terms are {few(known, 20)}."
            )
    return chosen


def _names_of(term: GroupTerm) -> list[str]:
    """The keys that name a group term: the whole term, with or without brackets, or only its group."""
    whole = bare_name(str(term))
    return [whole, f"({whole})", bare_name(term_name(term.group))]


def _positive(value: object, name: str, alternative: str) -> float:
    """An argument that must be a positive number, unless it is the ``alternative``."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number or {alternative}, not {value!r}.")
    return float(value)


def _scale(key: str, prior: object) -> Tensor:
    """The scale of a prior that was given as a number."""
    scale = _positive(prior, f"priors[{key!r}]", "a Pyro distribution")
    return torch.tensor(scale, dtype=torch.float64)


def _coefficient_prior(key: str, prior: object) -> dist.TorchDistribution:
    """The prior of a fixed term. A number is the scale of a normal one."""
    if not isinstance(prior, TorchDistributionMixin):
        scale = _scale(key, prior)
        return dist.Normal(torch.zeros_like(scale), scale)
    if prior.support is not constraints.real:
        raise ValueError(
            f"priors[{key!r}] must be a distribution over the real line, such as dist.Normal, not {prior!r}."
        )
    return prior


def _deviation_prior(key: str, prior: object) -> dist.TorchDistribution:
    """The prior of a group's standard deviations. A number is the scale of a half-normal one."""
    if not isinstance(prior, TorchDistributionMixin):
        return dist.HalfNormal(_scale(key, prior))
    if prior.support not in (constraints.positive, constraints.nonnegative):
        raise ValueError(
            f"priors[{key!r}] must be a distribution over positive numbers, such as dist.HalfNormal, "
            f"not {prior!r}."
        )
    return prior
