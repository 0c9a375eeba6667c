"""The hierarchical Pyro model of a population's responses."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...data import (
    Data,
    Labels,
    Rows,
    as_float,
    column_names,
    column_order,
    in_column_order,
    read_labels,
    refuse_rows,
    require_count,
)
from ...distributions import (
    ProjectedNormal,
    ProjectedNormalBase,
    ProjectedNormalMultinomial,
    ProjectedNormalPoisson,
    require_valid,
)
from ...fitting import Processes, ProcessGroup
from ...maths import quadratic
from ...results import Picklable, State
from . import storage
from .distributed import gather_exposure_and_covariates, gather_trials, read_own_trials
from .inference import FitOptions, Method, infer_draws
from .likelihood import TrialLikelihood
from .posterior import PopulationPosterior
from .priors import SITES, Priors
from .recording import (
    Family,
    Recording,
    in_support,
    is_counts,
    is_poisson,
    mask_outliers,
    read_trials,
    require_fittable,
    require_poisson,
)
from .tuning import Design, Kind, Spectrum, Tuning, read_tuning

_HOOKS = ("noise", "drive", "curves", "denominator", "__call__")
_B_STRUCTURES = ("isotropic", "diagonal", "rank1", "full")
_PREPARE = (
    "The model keeps the conditions and the scales of its first call. Before minibatches, or for another "
    "recording, call model.prepare(responses, conditions) with all the trials."
)


class PopulationModel(Picklable, Priors):
    """A Pyro model of ``(responses, conditions)``: trials x neurons, and a label or a stimulus per trial.

        y = x / sqrt(x'Bx + c),  x ~ N(loc[condition], D + WW')

    The drives ``loc`` are partially pooled, and the conditions share the pool and the noise factors. Spike
    counts are Poisson(exposure · gain · y²) with B = pool · I, and their noise may change with the stimulus.
    To extend the model, override ``noise``, ``denominator``, and ``drive`` or, with tuning, ``curves``.

    Args:
        family: ``ProjectedNormalPoisson`` takes raw counts, with NaN for a neuron that was not recorded, as
            does ``ProjectedNormalMultinomial``, which cannot measure normalisation. ``ProjectedNormalBc``
            takes rates without measurement noise. The other three take rows in their support.
        rank: the number of columns of W.
        tuning: for each column of the stimuli, ``pn.Circular(period)``, ``pn.Continuous()``,
            ``pn.Contrast()``, or None for a plain label. One entry need not be in a tuple. By default the
            conditions are unrelated labels.
        pool: for ``ProjectedNormalPoisson``, False fits the null model, which has no normalisation.
        normalize: take raw responses, in the fit and ever after, and scale them onto the family's surface.
        B: a known matrix, which ``ProjectedNormalB`` requires. For ``ProjectedNormalBc`` it may instead be
            ``"isotropic"`` (the default), ``"diagonal"``, ``"rank1"`` or ``"full"``.
        priors: distributions by site name, which replace the default priors. Each is broadcast to its site.
        noise_floor: the least that an entry of D can be, over their mean. Without it, the likelihood of a
            silent or a duplicated neuron would be unbounded.

    Example:
        >>> responses = pn.ProjectedNormal(8 * torch.eye(4)[:2]).sample((10,)).reshape(20, 4)
        >>> posterior = pn.PopulationModel(rank=0).fit(responses, ["left", "right"] * 10, method="map")
        >>> posterior.predict([[1.0, 0.0, 0.0, 0.0]])
        ['left']
    """

    tuning: Tuning | None = None
    normalize = False
    _recording: Recording | None = None  # It fixes the conditions, the basis and the scales.
    _prepared = False  # Whether the user chose it.
    _B_names: list | None = None

    def __init__(
        self,
        family: Family = ProjectedNormal,
        *,
        rank: int = 2,
        tuning: Kind | Tuning = None,
        pool: bool = True,
        normalize: bool = False,
        B: Data = None,
        priors: Mapping[str, dist.TorchDistribution] | None = None,
        noise_floor: float = 0.005,
    ) -> None:
        if not (
            isinstance(family, type)
            and issubclass(family, ProjectedNormalBase | ProjectedNormalMultinomial | ProjectedNormalPoisson)
        ):
            raise ValueError(
                "family must be one of the classes ProjectedNormal, ProjectedNormalC, ProjectedNormalB, "
                f"ProjectedNormalBc, ProjectedNormalPoisson and ProjectedNormalMultinomial, not {family!r}."
            )
        rank = require_count("rank", rank, 0)
        if is_counts(family) and rank > (most := ProjectedNormalMultinomial.max_rank):
            raise ValueError(f"rank must be at most {most} for counts, not {rank}.")
        if not 0 < noise_floor < 1:
            raise ValueError(f"noise_floor must be between 0 and 1, not {noise_floor!r}.")
        if normalize and getattr(family, "has_c", True):
            raise ValueError(
                f"normalize=True scales responses onto a surface, where {family.__name__} does not lie. "
                "Leave it out: ProjectedNormalBc takes raw rates, and ProjectedNormalPoisson raw counts."
            )
        if pool not in (True, False):
            raise ValueError(f"pool must be True or False, not {pool!r}. Its strength is inferred.")
        if not pool and not is_poisson(family):
            raise ValueError(
                f"{family.__name__} always has a pool. For pool=False, use ProjectedNormalPoisson."
            )
        self.family, self.rank, self.B, self.pool = family, rank, _read_B(family, B), bool(pool)
        self.tuning, self.normalize = read_tuning(tuning), bool(normalize)
        self.priors, self.noise_floor = dict(priors or {}), noise_floor
        self._B_names = None if isinstance(B, str) else column_names(B)
        if self.tuning is not None and self._overrides("drive") and not self._overrides("curves"):
            raise ValueError(f"{type(self).__name__} overrides drive, but tuning uses curves. Override that.")
        for name, prior in self.priors.items():
            if name not in SITES:
                raise ValueError(f"priors names the site {name!r}, but the sites are {', '.join(SITES)}.")
            if not isinstance(prior, dist.Distribution):
                raise ValueError(f"priors[{name!r}] must come from pyro.distributions, not be {prior!r}.")

    def prepare(
        self, responses: Data, conditions: Data, *, exposure: Data = None, covariates: Data = None
    ) -> Self:
        """Fix the conditions, the basis and the scales from a whole recording, and return the model.

        Every later call of the model is then a minibatch of it. Without this, the first call sets them.
        """
        rows = read_trials(responses, self.family, conditions)
        labels = read_labels(conditions, rows, "conditions", row="trial")
        self._recording, self._prepared = self._new_recording(rows, labels, exposure, covariates), True
        return self

    def _new_recording(self, rows: Rows, labels: Labels, exposure: Data, covariates: Data) -> Recording:
        require_poisson(self.family, exposure=exposure, covariates=covariates)
        circumstances = gather_exposure_and_covariates(Processes(), rows, exposure, covariates)
        return Recording.of(self._checked(rows), labels, self.tuning, self.normalize, *circumstances)

    def _overrides(self, *hooks: str) -> bool:
        """Whether any of these methods has been replaced, by a subclass or on the instance."""
        return any(
            getattr(getattr(self, hook), "__func__", None) is not getattr(PopulationModel, hook)
            for hook in hooks
        )

    def _likelihood(self, values: Tensor) -> TrialLikelihood:
        """The likelihood for these trials, and for any batch of them."""
        return TrialLikelihood(
            self.family, self.rank > 0 or self._overrides("noise"), bool(values.sum().isnan())
        )

    @property
    def _known_B(self) -> Tensor | None:
        return self.B if isinstance(self.B, Tensor) else None

    def _checked(self, rows: Rows) -> Rows:
        """The trials in the family's support. A known B with names takes the order of their neurons."""
        if isinstance(self.B, Tensor) and (order := column_order(self._B_names, rows.columns, "B", "neuron")):
            self.B, self._B_names = self.B[order][:, order], rows.columns
        return replace(rows, values=in_support(rows, self.family, self._known_B, self.normalize))

    def __call__(
        self,
        responses: Data,
        conditions: Data,
        batch_size: int | None = None,
        *,
        exposure: Data = None,
        covariates: Data = None,
    ) -> Tensor:
        """The model. With ``batch_size``, each run scores that many trials, drawn at random.

        It may also be called on minibatches of one recording: see ``prepare``.
        """
        if responses is None:
            raise ValueError(
                "responses is required. To simulate, use poutine.uncondition or posterior.sample."
            )
        with torch.inference_mode(False):  # What is kept may later meet a gradient.
            rows = read_trials(responses, self.family, conditions)
            labels = read_labels(conditions, rows, "conditions", row="trial")
            has_units = getattr(self.family, "has_c", False)
            recording = self._recording
            if recording is None or not (self._prepared or recording.could_contain(rows, labels, has_units)):
                recording = self._recording = self._new_recording(rows, labels, exposure, covariates)
        if rows.columns != recording.neurons or labels.columns != recording.columns or self._prepared:
            rows = read_trials(responses, self.family, conditions, recording)
            labels = recording.match_labels(conditions, rows)
        values = in_support(rows, self.family, self._known_B, self.normalize)
        require_poisson(self.family, exposure=exposure, covariates=covariates)
        circumstances = recording.match_circumstances(rows, exposure, covariates)
        try:
            design = recording.design(labels)._replace(**circumstances)
        except ValueError as error:
            raise ValueError(f"{error} {_PREPARE}") from None
        if isinstance(responses, Tensor) and responses.is_floating_point():
            values = values.to(responses.dtype) if self.normalize else responses
        parameters = self._sample_parameters(recording, values.dtype)
        if isinstance(self.B, str) and not torch.equal(values.to(recording.responses), recording.responses):
            _require_inside_pool(values, parameters["B"])
        with pyro.plate("trials", len(values), subsample_size=batch_size, dim=-1):
            batch, *parts = (pyro.subsample(x, event_dim=x.dim() - 1) for x in (values, *design))
            return self._likelihood(rows.values).observe(parameters, batch, Design(*parts))

    def fit(
        self,
        responses: Data,
        conditions: Data,
        *,
        exposure: Data = None,
        covariates: Data = None,
        keep_outliers: bool = False,
        method: Method = "svi",
        seed: int = 0,
        progress: bool | None = None,
        num_samples: int | None = None,
        max_steps: int | None = None,
        batch_size: int | None = None,
        process_group: ProcessGroup = ...,
    ) -> PopulationPosterior:
        """Infer the posterior with ``pn.posterior``. A fit that does not converge warns.

        The caller's data, random state and parameter store are left alone.

        Args:
            responses: trials x neurons, as a tensor, an array, a table or nested lists.
            conditions: a label per trial: strings, numbers, tuples, a categorical, or several label columns.
                With tuning, a column for each of its entries.
            exposure: for ``ProjectedNormalPoisson``, each trial's duration. Read-outs are then per unit of
                it.
            covariates: for that family too, a column or a table of what is known about each trial but is not
                decoded, such as running speed or the day. Each adds to the drive and moves the gain. Text and
                categoricals are labels.
            keep_outliers: fit every count as it is. By default one that is far above all the others of its
                neuron is named in a warning, and treated as unrecorded.
            method: ``"svi"``; ``"map"``, for one point; or ``"hmc"`` or ``"nuts"``, which are exact and slow.
            seed: the same seed gives the same posterior.
            progress: whether to show a bar. By default one shows when someone is watching.
            num_samples: how many draws to keep. The default is 1000, or what fits in about 100 MB.
            max_steps: the most steps of SVI or MAP, or the warm-up steps of a chain.
            batch_size: trials in a minibatch of SVI. By default a small recording has no minibatches.
            process_group: a ``torch.distributed`` group, whose processes each pass their own trials and
                share the work. All return the posterior of all the trials.
        """
        processes, model = Processes(process_group), copy.copy(self)
        options = FitOptions(method, seed, num_samples, max_steps, batch_size)
        with torch.inference_mode(False), torch.enable_grad():
            with processes.raise_on_all():
                options.require_valid()
                require_poisson(self.family, exposure=exposure, covariates=covariates)
            processes.require_same(
                **options._asdict(),
                **{
                    name: getattr(self, name)
                    for name in ("rank", "tuning", "pool", "B", "normalize", "noise_floor")
                },
                keep_outliers=keep_outliers,
                family=self.family.__name__,
                priors=repr(sorted(self.priors.items())),
            )
            rows, labels = read_own_trials(processes, responses, conditions, is_counts(self.family))
            with processes.raise_on_all():
                rows = model._checked(rows)
            durations, coded = gather_exposure_and_covariates(processes, rows, exposure, covariates)
            rows, labels = gather_trials(processes, rows, labels)
            if is_counts(self.family) and not keep_outliers:
                rows = replace(rows, values=mask_outliers(rows.values, labels.codes, rows.columns, durations))
            recording = Recording.of(rows, labels, self.tuning, self.normalize, durations, coded)
            require_fittable(recording)
            # Another machine may give the basis's eigenvectors other signs.
            recording = replace(recording, basis=processes.gather(recording.basis)[0])
            model._recording, model._prepared = recording, True

            def extended_model(batch_size: int | None) -> None:
                """It may have other sites, or mean other things by ours, so it is run as by a user."""
                stimuli = [recording.conditions[code] for code in recording.codes.tolist()]
                given = {"exposure": durations, "covariates": coded and coded.decoded()}
                model(
                    recording.responses,
                    stimuli,
                    batch_size,
                    **{k: v for k, v in given.items() if v is not None},
                )

            program = extended_model if self._overrides(*_HOOKS) else None
            likelihood = model._likelihood(recording.responses)
            draws, verdict = infer_draws(model, recording, likelihood, options, progress, processes, program)
        verdict.warn_unless_converged()
        return PopulationPosterior(self.family, recording, draws, verdict)

    def _to_state(self) -> State:
        state, recording = dict(vars(self)), self._recording
        if recording is not None:
            spectrum = recording.spectrum and tuple(recording.spectrum)
            state["_recording"] = storage.recording_to_state(recording) | {"spectrum": spectrum}
        return state

    def _from_state(self, state: State, version: int) -> None:
        if stored := state.get("_recording"):
            spectrum = stored["spectrum"] and Spectrum(*stored["spectrum"])
            state["_recording"] = replace(storage.recording_from_state(stored)[0], spectrum=spectrum)
        if old := state.pop("_setting", None):
            state |= {"_recording": replace(old.recording, spectrum=old.spectrum), "_prepared": old.pinned}
        vars(self).update(state)


def _require_inside_pool(values: Tensor, B: Tensor) -> None:
    """A fitted B encloses the trials of the first call, and a later batch may hold a larger one."""
    outside = quadratic(values.detach(), B.detach()) >= 1
    refuse_rows(outside.reshape(-1, len(values)).any(0), "responses", f"lies outside y'By < 1. {_PREPARE}")


def _read_B(family: Family, B: Data) -> Tensor | str | None:
    if not (issubclass(family, ProjectedNormalBase) and family.has_B):
        if B is not None:
            raise ValueError(f"{family.__name__} has no B. Leave it out, or use ProjectedNormalBc.")
        return None
    if B is None or isinstance(B, str):
        if not family.has_c:
            raise ValueError(
                "ProjectedNormalB needs B as a known matrix, since its rows lie exactly on y'By = 1. "
                "pn.max_likelihood can estimate it from them; to infer B here, use ProjectedNormalBc."
            )
        if B not in (None, *_B_STRUCTURES):
            raise ValueError(f"B must be a matrix or one of {_B_STRUCTURES}, not {B!r}.")
        return B or "isotropic"
    B = as_float(in_column_order(B, column_names(B), "B", axes=2), "B").detach().to(torch.float64, copy=True)
    if B.dim() != 2 or len(B) != B.shape[1]:
        raise ValueError(f"B must be a neurons x neurons matrix, not of shape {tuple(B.shape)}.")
    require_valid("B", B)
    return B
