"""A checked recording, and matching new trials and stimuli against it."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...data import Data, Labels, Rows, column_name, first_index, read_labels, read_rows, warn_caller
from ...maths import random_permutation
from .covariates import Covariates, read_exposure
from .extrapolation import warn_of_other_exposure_unit
from .stimuli import Tuning, check_labels_repeat, fill_blanks, is_blank
from .tuning import Basis, Spectrum, TrialDesign, build_basis

# With tuning there can be a stimulus for every trial. This many, evenly spaced, stand for them all.
_MOST_STIMULI = 64
# The most stimuli in a regression that is repeated at every step of a fit.
_MOST_REGRESSED = 200
# Responses whose mean square differs by this factor are in other units, and so are not a minibatch.
_OTHER_UNITS = 1000.0


@dataclass(frozen=True)
class Recording:
    """Trials x neurons, with each trial's index into ``conditions``, and how new ones are to be read.

    Attributes:
        neurons, columns: the names of the columns of the responses and of the labels, where they had any.
        dtype: the one that results are returned in.
        normalize: whether responses come raw, and are scaled onto the family's surface.
        basis, spectrum: with tuning, the functions of the stimulus, and the form of their prior.
        exposure, covariates: those of the trials, where they were given.
        exposure_unit: the unit that the exposure carried, if any.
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
    exposure_unit: str | None = None

    @classmethod
    def of(
        cls,
        rows: Rows,
        labels: Labels,
        tuning: Tuning | None,
        normalize: bool,
        exposure: Tensor | None,
        covariates: Covariates | None,
        exposure_unit: str | None = None,
    ) -> "Recording":
        """The recording of trials that are in their family's support."""
        check_labels_repeat(labels, tuning)
        basis = None
        spectrum = None
        if tuning is not None:
            basis, spectrum = build_basis(tuning, labels)
        return cls(
            responses=rows.values,
            codes=labels.codes.to(rows.values.device),
            conditions=labels.levels,
            neurons=rows.columns,
            dtype=rows.dtype,
            columns=labels.columns,
            normalize=normalize,
            basis=basis,
            spectrum=spectrum,
            exposure=exposure,
            covariates=covariates,
            exposure_unit=exposure_unit,
        )

    @property
    def tuning(self) -> Tuning | None:
        """The kind of each stimulus column, or None where the conditions are unrelated labels."""
        if self.basis is None:
            return None
        return self.basis.tuning

    @property
    def contrast_axes(self) -> list:
        """The knots of each ``Contrast`` column."""
        if self.basis is None:
            return []
        return self.basis.contrast_axes

    @property
    def num_drives(self) -> int:
        """How many vectors make up ``loc``: one for each condition, or for each function of the basis.

        With contrast they are the baseline, and then each function at each ``Contrast`` column in turn.
        """
        if self.basis is None:
            return len(self.conditions)
        functions = len(self.basis.products)
        if self.contrast_axes:
            return 1 + functions * len(self.contrast_axes)
        return functions

    @property
    def circumstances(self) -> dict[str, list]:
        """The exposure and each covariate of the fitted trials, under the name that a message gives it."""
        columns = {}
        if self.exposure is not None:
            columns["exposure"] = self.exposure.tolist()
        if self.covariates is not None:
            for j, column in enumerate(self.covariates.by_column()):
                columns[f"covariate {column_name(self.covariates.columns, j)}"] = column
        return columns

    @cached_property
    def rate(self) -> Tensor:
        """Each neuron's mean count at the mean exposure. Half a spike gives a silent one a scale."""
        recorded = (~self.responses.isnan()).to(self.responses)
        time = self._relative_exposure(self.exposure, len(self.codes)) @ recorded
        return (self.responses.nansum(0) + 0.5) / time.clamp(min=1)

    @cached_property
    def trial_design(self) -> TrialDesign:
        """The design of the recording's own trials."""
        design = self._design_of_conditions(self.codes)
        design = design._replace(exposure=self._relative_exposure(self.exposure, len(self.codes)))
        if self.covariates is not None:
            design = design._replace(covariates=self.covariates.values)
        return design.to(self.responses)

    @property
    def representative_conditions(self) -> list[int]:
        """The indices of all the conditions or, with tuning, of a few dozen at most."""
        count = len(self.conditions)
        if self.basis is None or count <= _MOST_STIMULI:
            return list(range(count))
        return [index * count // _MOST_STIMULI for index in range(_MOST_STIMULI)]

    @cached_property
    def representative_design(self) -> TrialDesign:
        """The design of ``representative_conditions``."""
        return self._design_of_conditions(self.codes.new_tensor(self.representative_conditions))

    @cached_property
    def contrast_regression(self) -> tuple[TrialDesign, Tensor, Tensor]:
        """Least squares on a constant and on each function times the rank of each contrast.

        Returns the design of a few hundred stimuli at most, the regressors at them, and the matrix that takes
        values at them to weights.
        """
        assert self.spectrum is not None
        chosen, trials = self._regressed_conditions()
        design = self._design_of_conditions(chosen)
        functions = design.stimulus[:, : 1 + len(self.spectrum.share), None]
        columns = (functions * design.contrast_rank.unsqueeze(-2)).flatten(1)
        columns[:, : len(self.contrast_axes)] -= self.trial_design.contrast_rank.mean(0)
        columns = torch.nn.functional.pad(columns, (1, 0), value=1.0)
        weighted = columns.T * trials
        gram = weighted @ columns
        ridge = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        return design, columns, torch.linalg.solve(gram + ridge, weighted)

    def _regressed_conditions(self) -> tuple[Tensor, Tensor]:
        """The indices of a random sample of the conditions, and how many trials each stands for.

        The blanks are one stimulus, whatever their other columns hold. One stands for them all, with its
        trials cut in the same proportion as the other stimuli are.
        """
        trials = self.codes.bincount().to(self.responses)
        blank = [is_blank(condition, self.tuning) for condition in self.conditions]
        is_shown = ~self.codes.new_tensor(blank, dtype=torch.bool)
        shown = is_shown.nonzero()[:, 0]
        order = random_permutation(len(shown), shown, torch.Generator().manual_seed(0))
        chosen = shown[order[:_MOST_REGRESSED]]
        if not any(blank):
            return chosen, trials[chosen]
        blank_trials = trials[~is_shown].sum(0, keepdim=True) * len(chosen) / len(shown)
        first_blank = chosen.new_tensor([blank.index(True)])
        return torch.cat([chosen, first_blank]), torch.cat([trials[chosen], blank_trials])

    def _design_of_conditions(self, codes: Tensor) -> TrialDesign:
        """The design of the fitted conditions at these indices."""
        return self.design(Labels(self.conditions, codes, self.columns))

    def _relative_exposure(self, exposure: Tensor | None, count: int) -> Tensor:
        """The exposure of so many trials, by default 1, over the recording's mean exposure."""
        if exposure is None:
            exposure = self.responses.new_ones(count)
        if self.exposure is None:
            return exposure.to(self.responses)
        return exposure.to(self.responses) / float(self.exposure.mean())

    def match_labels(
        self, conditions: Data, rows: Rows | int | None = None, name: str = "conditions"
    ) -> Labels:
        """New labels, with their columns in the fitted order."""
        is_fitted_tuple = isinstance(conditions, tuple) and conditions in self.conditions
        is_one_label = is_fitted_tuple or isinstance(conditions, str) or not hasattr(conditions, "__len__")
        if rows is None and is_one_label:
            raise ValueError(f"{name} must hold a label per trial. For one trial, pass [{conditions!r}].")
        conditions = fill_blanks(conditions, self.tuning, self.columns)
        labels = read_labels(conditions, rows, name, row="trial", columns=self.columns)
        if not labels.levels:
            raise ValueError(f"{name} is empty. Give at least one.")
        return labels

    def design(self, labels: Labels) -> TrialDesign:
        """The design of each label, for one unit of exposure and the mean covariates."""
        if self.basis is None:
            design = TrialDesign.of(labels.among(self.conditions, "trial", "condition"))
        else:
            design = self.basis(labels).to(self.responses).select(labels.codes.to(self.responses.device))
        exposure = self._relative_exposure(None, len(labels.codes))
        return design._replace(exposure=exposure).to(self.responses)

    def match_circumstances(self, rows: Rows | int, exposure: Data, covariates: Data) -> dict[str, Tensor]:
        """The ``exposure`` and ``covariates`` of new trials, as parts of their design."""
        if isinstance(rows, int):
            count = rows
        else:
            count = len(rows.values)
        if exposure is not None:
            exposure = self._match_exposure(exposure, rows)
        if covariates is None:
            coded = self.responses.new_zeros(count, 0)
        elif self.covariates is None:
            raise ValueError("covariates were given, but none were fitted. Leave them out, or fit with them.")
        else:
            coded = self.covariates.match(covariates, rows).to(self.responses)
        return {"exposure": self._relative_exposure(exposure, count), "covariates": coded}

    def _match_exposure(self, exposure: Data, rows: Rows | int) -> Tensor:
        """New durations in the fitted unit. Unless both have a unit, one far from those fitted warns."""
        durations, unit = read_exposure(exposure, rows, self.exposure_unit)
        if unit is None or self.exposure_unit is None:
            if self.exposure is None:
                fitted = np.ones(1)
            else:
                fitted = self.exposure.cpu().numpy()
            warn_of_other_exposure_unit(durations.cpu().numpy(), fitted)
        return durations

    def could_contain(self, rows: Rows, labels: Labels, has_units: bool) -> bool:
        """Whether to treat these trials as a minibatch of the recording, and not as another recording."""
        if rows.values.shape[1] != self.responses.shape[1]:
            return False
        if rows.columns and self.neurons and set(rows.columns) != set(self.neurons):
            return False
        if labels.columns and self.columns and set(labels.columns) != set(self.columns):
            return False
        reordered = labels.columns and self.columns and labels.columns != self.columns
        new = set(labels.levels) - set(self.conditions)
        if new and not reordered:
            unrelated = self.basis is None and len(new) == len(labels.levels) > 1
            return len(rows.values) <= len(self.responses) and not unrelated
        if not has_units:
            return True
        ratio = float(rows.values.square().mean() / self.responses.square().mean())
        return ratio == 0 or 1 / _OTHER_UNITS < ratio < _OTHER_UNITS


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


def require_fittable(recording: Recording) -> None:
    """Refuse a recording that says nothing of some parameter that has no sensible default."""
    values = recording.responses
    never = values.isnan().all(0)
    if never.any():
        name = column_name(recording.neurons, first_index(never)[0])
        raise ValueError(f"Neuron {name} of responses is NaN on every trial. Drop that column.")
    if (values.nan_to_num() == values[0].nan_to_num()).all():
        raise ValueError(
            f"The {len(values)} trials of responses are all the same. A fit needs trials that vary."
        )


def undecodable(responses: Tensor) -> Tensor:
    """A mask of the trials on which no neuron was recorded, with a warning if there are any."""
    empty = responses.isnan().all(-1)
    if empty.any():
        warn_caller(
            f"No neuron was recorded on trial {first_index(empty)[0]} of responses, so it is not decoded "
            f"({int(empty.sum())} of {len(empty)} trials are like it)."
        )
    return empty
