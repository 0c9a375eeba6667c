"""A checked recording, and matching new trials and stimuli against it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import torch
from torch import Tensor

from ...data import Data, Labels, Rows, first_index, read_labels, read_rows
from ...distributions import ProjectedNormalBase, ProjectedNormalMultinomial, constraints, normalize
from .basis import Basis

Family: TypeAlias = type[ProjectedNormalBase] | type[ProjectedNormalMultinomial]


@dataclass(frozen=True)
class Recording:
    """Trials x neurons, with each trial's index into ``conditions``, and how new ones are to be read.

    Attributes:
        neurons, columns: the names of the columns of the responses and of the labels, where they had any.
        dtype: the one that results are returned in.
        normalize: whether responses come raw, and are scaled onto the family's surface.
        basis: with tuning, the functions of the stimulus.
    """

    responses: Tensor
    codes: Tensor
    conditions: list[Hashable]
    neurons: list[Hashable] | None
    dtype: torch.dtype
    columns: list[Hashable] | None = None
    normalize: bool = False
    basis: Basis | None = None

    @property
    def labels(self) -> Labels:
        """The labels of the trials."""
        return Labels(self.conditions, self.codes, self.columns)

    @cached_property
    def rate(self) -> Tensor:
        """Each neuron's mean count, with half a spike added so that a silent one has a scale."""
        return (self.responses.nansum(0) + 0.5) / (~self.responses.isnan()).sum(0).clamp(min=1)

    @property
    def drives(self) -> int:
        """How many vectors make up ``loc``: one for each condition, or for each function of the basis."""
        return len(self.conditions if self.basis is None else self.basis.products)

    def match_responses(self, responses: Data, family: Family, B: Tensor | None, beside: Data = None) -> Rows:
        """New trials, checked, with their neurons in the fitted order. ``B`` is a known one."""
        rows = read_trials(responses, family, beside, self)
        values = in_support(rows, family, B, self.normalize).to(self.responses.device)
        return replace(rows, values=values)

    def match_labels(
        self, conditions: Data, rows: Rows | int | None = None, name: str = "conditions"
    ) -> Labels:
        """New labels, with their columns in the fitted order."""
        single = isinstance(conditions, str) or (
            isinstance(conditions, tuple) and conditions in self.conditions
        )
        if rows is None and (single or not hasattr(conditions, "__len__")):
            raise ValueError(f"{name} must hold a label per trial. For one trial, pass [{conditions!r}].")
        labels = read_labels(conditions, rows, name, row="trial", columns=self.columns)
        if not labels.levels:
            raise ValueError(f"{name} is empty. Give at least one.")
        return labels

    def design(self, labels: Labels) -> Tensor:
        """For each label, its index among the conditions or, with tuning, the basis at it."""
        if self.basis is None:
            return labels.among(self.conditions, "trial", "condition").to(self.responses.device)
        return self.basis(labels)[labels.codes.cpu()].to(self.responses.device)


def spread_over(design: Tensor, values: Tensor) -> Tensor:
    """Values of shape ``(..., conditions or functions, n)`` at each row of a design."""
    if not design.is_floating_point():
        return values.index_select(-2, design)
    return design[:, : values.shape[-2]].to(values.dtype) @ values


def is_counts(family: Family) -> bool:
    """Whether the family is one of spike counts."""
    return issubclass(family, ProjectedNormalMultinomial)


def read_trials(responses: Data, family: Family, beside: Data, fitted: Recording | None = None) -> Rows:
    """Read responses, by the names and the width of those ``fitted`` if there are any."""
    columns, width = (None, None) if fitted is None else (fitted.neurons, fitted.responses.shape[1])
    return read_rows(
        responses,
        "responses",
        row="trial",
        column="neuron",
        columns=columns,
        width=width,
        beside=beside,
        missing=is_counts(family),
        distinct=True,
    )


def in_support(rows: Rows, family: Family, B: Tensor | None, scale: bool) -> Tensor:
    """The values, scaled onto the surface if that is asked for. A trial outside the support is refused."""
    values = rows.values
    if issubclass(family, ProjectedNormalMultinomial):
        _require_counts(rows)
        return values
    if B is not None and len(B) != values.shape[1]:
        raise ValueError(
            f"B is {len(B)} x {len(B)}, but responses has {values.shape[1]} neurons. Make them agree."
        )
    if family.has_B and B is None:
        return values
    B = None if B is None else B.to(values)
    counts = "For spike counts, use pn.ProjectedNormalMultinomial, which takes silent trials."
    if scale:
        if (silent := ~values.any(-1)).any():
            raise ValueError(
                f"trial {first_index(silent)[0]} of responses is all zeros, so it has no direction "
                f"({int(silent.sum())} of {len(values)} are). Drop those trials. {counts}"
            )
        return normalize(values, B)
    try:
        (constraints.open_ellipsoid(B) if family.has_c else constraints.ellipsoid(B)).require(
            values, "responses", "trial"
        )
    except ValueError as error:
        raw = (
            "For raw rates, use pn.ProjectedNormalBc with a fitted B."
            if family.has_c
            else "Or give the model normalize=True."
        )
        raise ValueError(f"{error} {raw} {counts}") from None
    return values


def _require_counts(rows: Rows) -> None:
    values = rows.values
    for bad, remedy in (
        (
            values < 0,
            "Pass raw counts, with no baseline subtracted, and NaN for a neuron that was not recorded.",
        ),
        (
            values.frac() > 0,
            "Pass raw counts: multiply rates by the length of the window, or use pn.ProjectedNormalBc.",
        ),
    ):
        if bad.any():
            i, j = first_index(bad)
            raise ValueError(
                f"trial {i} of responses (row {i}) holds {values[i, j]:.10g} for neuron "
                f"{j if rows.columns is None else repr(rows.columns[j])}, which is not a count "
                f"({int(bad.any(-1).sum())} of {len(values)} trials are like it). {remedy}"
            )


def require_fittable(recording: Recording) -> None:
    """Refuse a recording that says nothing of some parameter that has no sensible default."""
    values = recording.responses
    if (never := values.isnan().all(0)).any():
        j = first_index(never)[0]
        name = j if recording.neurons is None else repr(recording.neurons[j])
        raise ValueError(f"Neuron {name} of responses is NaN on every trial. Drop that column.")
    if (values.nan_to_num() == values[0].nan_to_num()).all():
        raise ValueError(
            f"The {len(values)} trials of responses are all the same. A fit needs trials that vary."
        )
