"""The two halves of a run of a population model: sampling its parameters, and scoring trials by them."""

from collections.abc import Mapping
from typing import NamedTuple

import pyro
import torch
from torch import Tensor

from ...distributions import ProjectedNormalBase
from .counts import CountLaw
from .hierarchy import Hierarchy, is_plain
from .recording import Family, is_counts, spread_over
from .setting import Setting
from .sphere import sphere_log_prob


def sample_parameters(model: Hierarchy, setting: Setting, dtype: torch.dtype) -> dict[str, Tensor]:
    """Sample the parameters, and record each as a deterministic site."""
    recording, form, _ = setting
    counts = is_counts(model.family)
    reference = (recording.rate.unsqueeze(0) if counts else recording.responses).to(dtype)
    noise = model.noise(reference)
    given = noise | {"rate": reference[0]} if counts else noise
    spectrum = None if form is None else model._spectrum(form, reference)[..., : len(form.share)]
    count = len(recording.conditions) if spectrum is None else spectrum.shape[-1]
    drives = model.drive(count, given) if spectrum is None else model.curves(spectrum, given)
    by_drive = {"loc" if spectrum is None else "loc_weights": drives}
    shared = noise | model.denominator(reference)
    if counts:
        by_drive["log_gain"], shared["total_dispersion"] = model._totals(count, spectrum, reference)
    with pyro.plate("drives", drives.shape[-2], dim=-1):
        for name, value in by_drive.items():
            pyro.deterministic(name, value, event_dim=int(name != "log_gain"))
    for name, value in shared.items():
        event_dim = 0 if name == "total_dispersion" else model.family.arg_constraints[name].event_dim
        pyro.deterministic(name, value, event_dim=event_dim)
    return by_drive | shared


class TrialLikelihood(NamedTuple):
    """The likelihood of rows of responses, each at its row of a design.

    Attributes:
        has_factors: False where W is the column of zeros that stands for rank 0. For counts, it would cost
            a dimension of quadrature.
        has_gaps: whether any count is NaN.
    """

    family: Family
    has_factors: bool
    has_gaps: bool

    def _law(
        self, parameters: Mapping[str, Tensor], design: Tensor, validate: bool | None = None
    ) -> ProjectedNormalBase | CountLaw:
        shared = dict(parameters)
        loc = spread_over(design, shared.pop("loc" if "loc" in shared else "loc_weights"))
        if issubclass(self.family, ProjectedNormalBase):
            return self.family(loc, **shared, validate_args=validate)  # type: ignore[arg-type]
        gain = spread_over(design, shared["log_gain"].unsqueeze(-1))[..., 0]
        factor = shared["cov_factor"] if self.has_factors else shared["cov_factor"][..., :0]
        return CountLaw.of(loc, shared["cov_diag"], factor, gain, shared["total_dispersion"])

    def observe(self, parameters: Mapping[str, Tensor], rows: Tensor, design: Tensor) -> Tensor:
        """The sample statements: ``responses``, and for counts ``totals`` before it."""
        law = self._law(parameters, design)
        if not isinstance(law, CountLaw):
            return pyro.sample("responses", law, obs=rows)
        total = pyro.sample(
            "totals", law.totals(~rows.isnan() if self.has_gaps else None), obs=rows.nansum(-1)
        )
        return pyro.sample("responses", law.pattern(total, fast=True), obs=rows)

    def log_prob(
        self, parameters: Mapping[str, Tensor], rows: Tensor, design: Tensor, squares: Tensor | None = None
    ) -> Tensor:
        """What ``observe`` scores. Given the squares of rows on a surface, it takes the short cut."""
        if squares is not None:
            drives = parameters["loc" if "loc" in parameters else "loc_weights"]
            return sphere_log_prob(
                rows, squares, design, drives, parameters["cov_diag"], parameters["cov_factor"]
            )
        law = self._law(parameters, design, validate=False)
        if isinstance(law, CountLaw):
            return law.log_prob(rows, ~rows.isnan() if self.has_gaps else None, fast=True)
        return law.log_prob(rows)


def likelihood_of(model: Hierarchy, values: Tensor) -> TrialLikelihood:
    """The model's likelihood for these trials, and for any batch of them."""
    return TrialLikelihood(model.family, model.rank > 0 or not is_plain(model), bool(values.sum().isnan()))
