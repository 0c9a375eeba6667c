"""How a population is observed: what the responses may hold, and their law given the other parts.

This file has the base class, and the families with a density. Those of counts are in ``counts.py``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import pyro
import torch
from torch import Tensor

from ....data import Data, Rows, first_index
from ....distributions import (
    ProjectedNormal,
    ProjectedNormalB,
    ProjectedNormalBase,
    ProjectedNormalMultinomial,
    ProjectedNormalPoisson,
    constraints,
    normalize,
)
from ..laws import Parameters, drive_at, sphere_log_prob
from ..predictive import DensityPredictive, Predictive
from ..recording import Recording, read_responses
from ..tuning import TrialDesign
from .part import Part, Priors, Values
from .rough import RoughFit, factor_analysis
from .unseen import Unseen

Family: TypeAlias = (
    type[ProjectedNormalBase] | type[ProjectedNormalMultinomial] | type[ProjectedNormalPoisson]
)
# A column of a summary: its title, and draws x rows of its values.
Column: TypeAlias = tuple[str, Tensor]

# The fewest trials in a minibatch of a density. Below that, a step's time is all overhead.
_LEAST_BATCH = 500
# The same in trials x neurons for the sphere's short cut, where copying a batch costs more than scoring it.
_LEAST_BATCH_ON_SPHERE = 10_000_000
# With more drives than this, the short cut's products with all of them cost more than the general density.
_MOST_DRIVES_ON_SPHERE = 300
# Beyond this many drives x neurons, a dense Hessian at the start takes longer than the training.
_MOST_CORRELATED_DRIVES = 800
_FOR_COUNTS = "For spike counts, use pn.ProjectedNormalPoisson, which takes silent trials."


class Scoring(NamedTuple):
    """How a fit scores the trials.

    Attributes:
        log_prob: takes the parameters, and then some rows of each of ``data``.
        data: tensors with a row for each trial. The first is the responses, in the dtype to compute in.
        least_batch: the fewest trials that are worth a minibatch.
    """

    log_prob: Callable[..., Tensor]
    data: list[Tensor]
    least_batch: int


class Observation(Part, ABC):
    """The part that gives the likelihood.

    Args:
        family: the distribution class.
        has_factors: False where W is the column of zeros that stands for rank 0.

    Attributes:
        is_counts: whether the responses are counts, with NaN for a neuron that was not recorded.
        has_units: whether the responses are rates, in a unit of the user's.
        on_surface: whether they lie on a sphere or an ellipsoid.
        takes_exposure: whether trials may have an exposure and covariates.
        noise_follows_stimulus: whether the noise of x may change with the stimulus.
        starts_from_diagonal: whether a gradient is so dear that a variational fit measures no Hessian first.
        max_rank: the most columns that W may have, or None.
        response_name: what a summary calls one response.
    """

    is_counts = False
    has_units = False
    on_surface = False
    takes_exposure = False
    noise_follows_stimulus = False
    starts_from_diagonal = False
    max_rank: int | None = None
    response_name = "response"

    def __init__(self, family: Family, has_factors: bool) -> None:
        self.family = family
        self.has_factors = has_factors

    # The data.

    def read(self, responses: Data, beside: Data, fitted: Recording | None = None) -> Rows:
        """Read trials x neurons, by the names and the width of those ``fitted`` if there are any."""
        return read_responses(responses, missing=self.is_counts, beside=beside, fitted=fitted)

    @abstractmethod
    def in_support(self, rows: Rows, B: Tensor | None, scale: bool) -> Tensor:
        """The values, scaled onto the surface if that is asked for. A trial outside the support is refused.

        ``B`` is a known one.
        """

    def require_takes(self, **arguments: object) -> None:
        """Refuse an exposure or covariates that are given, unless this observation takes them."""
        for name, value in arguments.items():
            if value is not None and not self.takes_exposure:
                raise ValueError(
                    f"{self.family.__name__} takes no {name}. Leave it out, or use pn.ProjectedNormalPoisson."
                )

    @abstractmethod
    def reference_measure(self, B: Tensor | str | None) -> str:
        """What a score is, in words. Only scores of one kind can be compared."""

    # The model.

    def reference(self, recording: Recording) -> Tensor:
        """The rows that the priors take their scales from."""
        return recording.responses

    def known_to_drive(self, reference: Tensor) -> Values:
        """What the drive's prior is given besides the noise."""
        return {}

    def sample(
        self, priors: Priors, recording: Recording, parameters: Mapping[str, Tensor], spectrum: Tensor | None
    ) -> Values:
        """Sample the parameters that only this observation has."""
        return {}

    def sample_unseen(self, unseen: Unseen, draws: Mapping[str, Tensor]) -> Values:
        """Extend those that follow the stimulus to the functions that no trial sees."""
        return {}

    @abstractmethod
    def law(self, parameters: Parameters, design: TrialDesign) -> Any:
        """The law of the responses at each row of the design."""

    @abstractmethod
    def observe(self, parameters: Parameters, rows: Tensor, design: TrialDesign, has_gaps: bool) -> Tensor:
        """The sample statements for these trials. ``has_gaps`` says whether any trial might hold NaN."""

    # The fit.

    def estimate_x(self, rough: RoughFit) -> None:
        """Fill in the rough fit's x. The pool may then take it back through the denominator."""
        rough.x = rough.recording.responses

    @abstractmethod
    def estimate_noise(self, rough: RoughFit, rank: int, floor: float) -> None:
        """Fill in the rough fit's D, W and variance from its residuals, and start this part's own sites."""

    @abstractmethod
    def scoring(self, recording: Recording, is_variational: bool) -> Scoring:
        """The quickest way to score the recording's trials."""

    @abstractmethod
    def start_rank(self, recording: Recording, is_variational: bool) -> int | None:
        """The ``rank`` for ``pn.posterior``: 0 where correlations at the start cost more than they save."""

    # The results.

    @abstractmethod
    def predictive(self, draws: Values) -> Predictive:
        """What these draws say about responses."""

    @abstractmethod
    def condition_column(
        self, predictive: Predictive, design: TrialDesign, which: Tensor, means: Tensor
    ) -> Column:
        """For a summary, the size of the population's response at each row, whose ``means`` are given."""

    @abstractmethod
    def noise_column(self, predictive: Predictive, design: TrialDesign, which: Tensor) -> Column:
        """For a summary, the size of each neuron's noise."""

    def facts(self, draws: Values, prob: float) -> list[str]:
        """Lines for a summary about this part's own parameters."""
        return []


class DensityObservation(Observation):
    """Responses that are y itself."""

    family: type[ProjectedNormalBase]

    def _checked(self, values: Tensor, support: Any, remedy: str) -> Tensor:
        """The values, unless a trial lies outside the support."""
        try:
            support.require(values, "responses", "trial")
        except ValueError as error:
            raise ValueError(f"{error} {remedy} {_FOR_COUNTS}") from None
        return values

    def law(
        self, parameters: Parameters, design: TrialDesign, validate: bool | None = False
    ) -> ProjectedNormalBase:
        """The family's distribution at each row of the design."""
        arguments = {name: value for name, value in parameters.items() if name in self.family.arg_constraints}
        arguments["loc"] = drive_at(parameters, design)
        return self.family(**arguments, validate_args=validate)  # type: ignore[arg-type]

    def observe(self, parameters: Parameters, rows: Tensor, design: TrialDesign, has_gaps: bool) -> Tensor:
        """The site ``responses``."""
        return pyro.sample("responses", self.law(parameters, design, validate=None), obs=rows)

    def estimate_noise(self, rough: RoughFit, rank: int, floor: float) -> None:
        """Factor analysis of the residuals. All is then put in units of the private noise."""
        diag, factor = factor_analysis(rough.residuals, rough.x.var(0), len(rough.weights), rank)
        rough.unit = diag.mean().sqrt()
        rough.mean = rough.mean / rough.unit
        rough.weights = rough.weights / rough.unit
        rough.cov_diag = (diag / rough.unit**2).clamp(min=2 * floor)
        rough.cov_factor = factor / rough.unit
        rough.variance = rough.cov_diag + rough.cov_factor.square().sum(-1)

    def scoring(self, recording: Recording, is_variational: bool) -> Scoring:
        """The family's own density."""

        def log_prob(parameters: Parameters, rows: Tensor, *design: Tensor) -> Tensor:
            """The log density of each row."""
            return self.law(parameters, TrialDesign(*design)).log_prob(rows)

        return Scoring(log_prob, [recording.responses, *recording.trial_design], _LEAST_BATCH)

    def predictive(self, draws: Values) -> Predictive:
        """The density, averaged over the draws."""
        return DensityPredictive(self.law, draws)

    def condition_column(
        self, predictive: Predictive, design: TrialDesign, which: Tensor, means: Tensor
    ) -> Column:
        """The root mean square of the drive."""
        return "drive (rms of loc)", drive_at(predictive.parameters(which), design).square().mean(-1).sqrt()

    def noise_column(self, predictive: Predictive, design: TrialDesign, which: Tensor) -> Column:
        """The standard deviation of each neuron's x."""
        draws = predictive.draws
        return "noise sd", (draws["cov_diag"] + draws["cov_factor"].square().sum(-1)).sqrt()


class PatternObservation(DensityObservation):
    """Responses on the sphere or on a known ellipsoid, which have a pattern and no size."""

    on_surface = True

    def in_support(self, rows: Rows, B: Tensor | None, scale: bool) -> Tensor:
        """The values, which must lie on the surface or be scaled onto it."""
        values = rows.values
        B = _matching(B, values)
        if not scale:
            return self._checked(values, constraints.ellipsoid(B), "Or give the model normalize=True.")
        silent = ~values.any(-1)
        if silent.any():
            raise ValueError(
                f"trial {first_index(silent)[0]} of responses is all zeros, so it has no direction "
                f"({int(silent.sum())} of {len(values)} are). Drop those trials. {_FOR_COUNTS}"
            )
        return normalize(values, B)

    def reference_measure(self, B: Tensor | str | None) -> str:
        """A density against the area of the surface."""
        if isinstance(B, Tensor) and not torch.equal(B, torch.eye(len(B)).to(B)):
            return "a density on an ellipsoid"
        return "a density on the sphere"

    def scoring(self, recording: Recording, is_variational: bool) -> Scoring:
        """``sphere_log_prob`` where the drives are few and linear, unless the family is a user's subclass."""
        is_linear = recording.num_drives <= _MOST_DRIVES_ON_SPHERE and not recording.contrast_axes
        if not is_linear or self.family not in (ProjectedNormal, ProjectedNormalB):
            return super().scoring(recording, is_variational)
        responses = recording.responses
        data = [responses, responses.square(), recording.trial_design.stimulus]
        return Scoring(sphere_log_prob, data, max(_LEAST_BATCH_ON_SPHERE // responses.shape[1], _LEAST_BATCH))

    def start_rank(self, recording: Recording, is_variational: bool) -> int | None:
        """With many drives, a variational fit ends no higher for correlations at its start."""
        if is_variational and recording.responses.shape[1] * recording.num_drives > _MOST_CORRELATED_DRIVES:
            return 0
        return None


class RateObservation(DensityObservation):
    """Rates without measurement noise, which lie inside the ellipsoid y'By < 1."""

    has_units = True

    def in_support(self, rows: Rows, B: Tensor | None, scale: bool) -> Tensor:
        """The values, which must lie inside a known ellipsoid. One that is inferred encloses any."""
        if self.family.has_B and B is None:
            return rows.values
        support = constraints.open_ellipsoid(_matching(B, rows.values))
        return self._checked(rows.values, support, "For raw rates, use pn.ProjectedNormalBc with a fitted B.")

    def reference_measure(self, B: Tensor | str | None) -> str:
        """A density against volume."""
        return "a density of rates"

    def start_rank(self, recording: Recording, is_variational: bool) -> int | None:
        """An unknown denominator is correlated with all else, so correlations are needed at any size."""
        return None


def _matching(B: Tensor | None, values: Tensor) -> Tensor | None:
    """A known B in the dtype of the responses. It must have a row for each neuron."""
    if B is None:
        return None
    if len(B) != values.shape[1]:
        raise ValueError(
            f"B is {len(B)} x {len(B)}, but responses has {values.shape[1]} neurons. Make them agree."
        )
    return B.to(values)
