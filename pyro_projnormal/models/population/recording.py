"""A checked recording, and matching new trials and stimuli against it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import torch
from torch import Tensor

from ...data import Data, Labels, Rows, first_index, read_labels, read_rows, warn_caller
from ...distributions import (
    ProjectedNormalBase,
    ProjectedNormalMultinomial,
    ProjectedNormalPoisson,
    constraints,
    normalize,
)
from .covariates import Covariates, read_exposure
from .tuning import Basis, Design, Spectrum, Tuning, build_basis

Family: TypeAlias = (
    type[ProjectedNormalBase] | type[ProjectedNormalMultinomial] | type[ProjectedNormalPoisson]
)

# With tuning there can be a stimulus for every trial. This many, evenly spaced, stand for them all.
_MOST_STIMULI = 64
# The most stimuli in a regression that is repeated at every step of a fit.
_MOST_REGRESSED = 200
# Responses whose mean square differs by this factor are in other units, and so are not a minibatch.
_OTHER_UNITS = 1000.0
# The upper tail of a neuron's counts is measured on this many. Under an exponential tail, the gap above it is
# wider than the second figure times their mean excess in about 1 neuron of 60,000.
_TAIL, _OUTLIER_GAP = 20, 15


@dataclass(frozen=True)
class Recording:
    """Trials x neurons, with each trial's index into ``conditions``, and how new ones are to be read.

    Attributes:
        neurons, columns: the names of the columns of the responses and of the labels, where they had any.
        dtype: the one that results are returned in.
        normalize: whether responses come raw, and are scaled onto the family's surface.
        basis, spectrum: with tuning, the functions of the stimulus, and the form of their prior.
        exposure, covariates: those of the trials, where they were given.
    """

    responses: Tensor
    codes: Tensor
    conditions: list[Hashable]
    neurons: list[Hashable] | None
    dtype: torch.dtype
    columns: list[Hashable] | None = None
    normalize: bool = False
    basis: Basis | None = None
    spectrum: Spectrum | None = None
    exposure: Tensor | None = None
    covariates: Covariates | None = None

    @classmethod
    def of(
        cls,
        rows: Rows,
        labels: Labels,
        tuning: Tuning | None,
        normalize: bool,
        exposure: Tensor | None,
        covariates: Covariates | None,
    ) -> "Recording":
        """The recording of trials that are in their family's support."""
        basis, spectrum = (None, None) if tuning is None else build_basis(tuning, labels)
        trials = rows.values, labels.codes.to(rows.values.device), labels.levels, rows.columns, rows.dtype
        return cls(*trials, labels.columns, normalize, basis, spectrum, exposure, covariates)

    @property
    def contrast_axes(self) -> list:
        """The knots of each ``Contrast`` column."""
        return [] if self.basis is None else self.basis.contrast_axes

    @property
    def num_drives(self) -> int:
        """How many vectors make up ``loc``: one for each condition, or for each function of the basis.

        With contrast they are the baseline, and then each function at each ``Contrast`` column in turn.
        """
        if self.basis is None:
            return len(self.conditions)
        functions, contrasts = len(self.basis.products), len(self.contrast_axes)
        return 1 + functions * contrasts if contrasts else functions

    @cached_property
    def rate(self) -> Tensor:
        """Each neuron's mean count at the mean exposure. Half a spike gives a silent one a scale."""
        time = self._relative(self.exposure, len(self.codes)) @ (~self.responses.isnan()).to(self.responses)
        return (self.responses.nansum(0) + 0.5) / time.clamp(min=1)

    @cached_property
    def trial_design(self) -> Design:
        """The design of the recording's own trials."""
        design = self.design(Labels(self.conditions, self.codes, self.columns))
        design = design._replace(exposure=self._relative(self.exposure, len(self.codes)))
        if self.covariates is not None:
            design = design._replace(covariates=self.covariates.values)
        return design.to(self.responses)

    @cached_property
    def representative_design(self) -> Design:
        """The design of ``representative_conditions``."""
        return self.design(
            Labels(self.conditions, torch.tensor(self.representative_conditions), self.columns)
        )

    @cached_property
    def contrast_regression(self) -> tuple[Design, Tensor, Tensor]:
        """Least squares on a constant and on each function times the rank of each contrast.

        Returns the design of a few hundred stimuli at most, the regressors at them, and the matrix that takes
        values at them to weights.
        """
        assert self.spectrum is not None
        trials = self.codes.bincount().to(self.responses)
        chosen = torch.randperm(len(trials), generator=torch.Generator().manual_seed(0))[:_MOST_REGRESSED]
        design = self.design(Labels(self.conditions, chosen, self.columns))
        functions = design.stimulus[:, : 1 + len(self.spectrum.share), None]
        columns = (functions * design.contrast_rank.unsqueeze(-2)).flatten(1)
        columns[:, : len(self.contrast_axes)] -= self.trial_design.contrast_rank.mean(0)
        columns = torch.nn.functional.pad(columns, (1, 0), value=1.0)
        weighted = columns.T * trials[chosen]
        gram = weighted @ columns
        return design, columns, torch.linalg.solve(gram + torch.eye(len(gram)).to(gram), weighted)

    @property
    def representative_conditions(self) -> list[int]:
        """The indices of all the conditions or, with tuning, of a few dozen at most."""
        count = len(self.conditions)
        shown = count if self.basis is None else min(count, _MOST_STIMULI)
        return [index * count // shown for index in range(shown)]

    def _relative(self, exposure: Tensor | None, count: int) -> Tensor:
        """The exposure of so many trials, by default 1, over the recording's mean exposure."""
        exposure = torch.ones(count) if exposure is None else exposure
        return exposure.to(self.responses) / (1.0 if self.exposure is None else float(self.exposure.mean()))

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

    def design(self, labels: Labels) -> Design:
        """The design of each label, for one unit of exposure and the mean covariates."""
        if self.basis is None:
            design = Design.of(labels.among(self.conditions, "trial", "condition"))
        else:
            design = self.basis(labels).select(labels.codes.cpu())
        return design._replace(exposure=self._relative(None, len(labels.codes))).to(self.responses)

    def match_circumstances(self, rows: Rows | int, exposure: Data, covariates: Data) -> dict[str, Tensor]:
        """The ``exposure`` and ``covariates`` of new trials, as parts of their design."""
        count = rows if isinstance(rows, int) else len(rows.values)
        parts = {"exposure": self._relative(read_exposure(exposure, rows), count)}
        if covariates is None:
            return parts | {"covariates": self.responses.new_zeros(count, 0)}
        if self.covariates is None:
            raise ValueError("covariates were given, but none were fitted. Leave them out, or fit with them.")
        return parts | {"covariates": self.covariates.match(covariates, rows).to(self.responses)}

    def could_contain(self, rows: Rows, labels: Labels, has_units: bool) -> bool:
        """Whether to treat these trials as a minibatch of the recording, and not as another recording."""
        if rows.values.shape[1] != self.responses.shape[1]:
            return False
        if rows.columns and self.neurons and set(rows.columns) != set(self.neurons):
            return False
        if labels.columns and self.columns and set(labels.columns) != set(self.columns):
            return False
        reordered = labels.columns and self.columns and labels.columns != self.columns
        if not reordered and (new := set(labels.levels) - set(self.conditions)):
            unrelated = self.basis is None and len(new) == len(labels.levels) > 1
            return len(rows.values) <= len(self.responses) and not unrelated
        ratio = float(rows.values.square().mean() / self.responses.square().mean()) if has_units else 1.0
        return ratio == 0 or 1 / _OTHER_UNITS < ratio < _OTHER_UNITS


def is_counts(family: Family) -> bool:
    """Whether the family is one of spike counts."""
    return issubclass(family, ProjectedNormalMultinomial | ProjectedNormalPoisson)


def is_poisson(family: Family) -> bool:
    """Whether the family is that of counts with a pool and a constant."""
    return issubclass(family, ProjectedNormalPoisson)


def has_pool_share(family: Family) -> bool:
    """Whether the family has a constant c, which the pool shares the denominator with."""
    return is_poisson(family) or getattr(family, "has_c", False)


def require_poisson(family: Family, **arguments: object) -> None:
    """Refuse any of these arguments that is given, unless the family takes them."""
    for name, value in arguments.items():
        if value is not None and not is_poisson(family):
            raise ValueError(
                f"{family.__name__} takes no {name}. Leave it out, or use pn.ProjectedNormalPoisson."
            )


def read_trials(responses: Data, family: Family, beside: Data, fitted: Recording | None = None) -> Rows:
    """Read responses, by the names and the width of those ``fitted`` if there are any."""
    return read_responses(responses, missing=is_counts(family), beside=beside, fitted=fitted)


def read_responses(
    responses: Data, *, missing: bool, beside: Data = None, fitted: Recording | None = None
) -> Rows:
    """Read trials x neurons, by the names and the width of those ``fitted`` if there are any.

    ``missing`` allows NaN. ``beside`` is the trials' labels, which tell which way round a DataArray lies.
    """
    columns = None
    width = None
    if fitted is not None:
        columns = fitted.neurons
        width = fitted.responses.shape[1]
    return read_rows(
        responses,
        "responses",
        row="trial",
        column="neuron",
        columns=columns,
        width=width,
        beside=beside,
        missing=missing,
        distinct=True,
    )


def in_support(rows: Rows, family: Family, B: Tensor | None, scale: bool) -> Tensor:
    """The values, scaled onto the surface if that is asked for. A trial outside the support is refused."""
    values = rows.values
    if not issubclass(family, ProjectedNormalBase):
        _require_counts(rows)
        return values
    if B is not None and len(B) != values.shape[1]:
        raise ValueError(
            f"B is {len(B)} x {len(B)}, but responses has {values.shape[1]} neurons. Make them agree."
        )
    if family.has_B and B is None:
        return values
    B = None if B is None else B.to(values)
    counts = "For spike counts, use pn.ProjectedNormalPoisson, which takes silent trials."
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


def mask_outliers(
    values: Tensor, codes: Tensor, neurons: list[Hashable] | None = None, exposure: Tensor | None = None
) -> Tensor:
    """The counts with NaN in place of any that looks like an artefact, and a warning that names it.

    A neuron's few highest counts are outliers if a gap parts them from the rest that is far too wide for an
    exponential tail, and they are over three times the next, plus 20. Those that recur in most trials of a
    condition are its response, and stay.
    """
    recorded = (~values.isnan()).sum(0)
    most = (recorded // 50).clamp(min=3).minimum(recorded // 10)
    if not (candidates := int(most.max())):
        return values
    rates = (
        values
        if exposure is None
        else values / (exposure / exposure.median()).clamp(min=1).to(values)[:, None]
    )
    tail = min(_TAIL, len(values) // 2)
    top = rates.nan_to_num().topk(candidates + tail, dim=0).values
    upper, below = top[:candidates], top[1:].unfold(0, tail, 1)
    following, mean_excess = below[..., 0], below.mean(-1) - below[..., -1]
    apart = (upper - following > _OUTLIER_GAP * mean_excess) & (upper > 3 * following + 20)
    apart &= torch.arange(candidates, device=values.device).unsqueeze(-1) < most
    wild = rates >= upper.masked_fill(~apart, torch.inf).amin(0)
    codes = codes.to(values.device)
    repeats = values.new_zeros(int(codes.max()) + 1, values.shape[1]).index_add_(0, codes, wild.to(values))[
        codes
    ]
    wild &= (repeats < 2) | (2 * repeats <= codes.bincount()[codes].unsqueeze(-1))
    if not wild.any():
        return values
    found = wild.nonzero().tolist()
    named = [
        f"{values[i, j]:.0f} in row {i} for neuron {j if neurons is None else neurons[j]!r}"
        for i, j in found[:5]
    ]
    more = f", and {len(found) - 5} more" if len(found) > 5 else ""
    warn_caller(
        f"responses holds {', '.join(named)}{more}: far above every other count of that neuron. Such a count "
        "is taken for an artefact, and fitted as if unrecorded. If it is real, pass keep_outliers=True."
    )
    return values.masked_fill(wild, torch.nan)
