"""The hierarchical Pyro model of a population's responses."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...data import Data, Labels, Rows, column_names, column_order, read_labels, refuse_rows, require_count
from ...distributions import ProjectedNormal
from ...fitting import Processes, ProcessGroup
from ...maths import quadratic
from ...results import Picklable, State
from . import storage
from .circuit import Circuit
from .covariates import gather_circumstances
from .distributed import gather_trials, read_own_trials
from .extensions import HOOKS, checked_hook, require_hooks_used, require_noise_part, run_at
from .inference import CircuitFit, FitOptions, Method
from .outliers import mask_outliers
from .parts import SITES, Family, Observation, PopulationNoise, classes_of
from .posterior import PopulationPosterior
from .recording import Recording, require_fittable
from .stimuli import Kind, Tuning, fill_blanks, read_tuning
from .tuning import Spectrum, TrialDesign

_PREPARE = (
    "The model keeps the conditions and the scales of its first call. Before minibatches, or for another "
    "recording, call model.prepare(responses, conditions) with all the trials."
)


class PopulationModel(Picklable):
    """A Pyro model of ``(responses, conditions)``: trials x neurons, and a label or a stimulus per trial.

        y = x / sqrt(x'Bx + c),  x ~ N(loc[condition], D + WW')

    The drives ``loc`` are partially pooled, and the conditions share the pool and the noise factors. Spike
    counts are Poisson(exposure · gain · y²) with B = pool · I, and their noise may change with the stimulus.
    The model is for noise, tuning and decoding. For the strength of normalisation, use ``pn.Normalization``.

    To extend it, give it a ``noise`` part, or override ``noise``, ``denominator``, and ``drive`` or, with
    tuning, ``curves``. What an override returns takes effect, or is refused by name.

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
        noise: a ``pn.PopulationNoise`` of one's own, in place of the noise of ``rank`` and ``noise_floor``.

    Example:
        >>> responses = pn.ProjectedNormal(8 * torch.eye(4)[:2]).sample((10,)).reshape(20, 4)
        >>> posterior = pn.PopulationModel(rank=0).fit(responses, ["left", "right"] * 10, method="map")
        >>> posterior.predict([[1.0, 0.0, 0.0, 0.0]])
        ['left']
    """

    # Older pickles lack some of these.
    tuning: Tuning | None = None
    normalize = False
    pool = True
    noise_part: PopulationNoise | None = None
    _recording: Recording | None = None  # It fixes the conditions, the basis and the scales.
    _prepared = False  # Whether the user chose it.
    _B_names: list | None = None
    _noncentred = False  # Whether the site ``offset`` holds the offsets over their scale.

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
        noise: PopulationNoise | None = None,
    ) -> None:
        classes = classes_of(family)
        rank = require_count("rank", rank, 0)
        most = classes.observation.max_rank
        if most is not None and rank > most:
            raise ValueError(f"rank must be at most {most} for counts, not {rank}.")
        if not 0 < noise_floor < 1:
            raise ValueError(f"noise_floor must be between 0 and 1, not {noise_floor!r}.")
        if normalize and not classes.observation.on_surface:
            raise ValueError(
                f"normalize=True scales responses onto a surface, where {family.__name__} does not lie. "
                "Leave it out: ProjectedNormalBc takes raw rates, and ProjectedNormalPoisson raw counts."
            )
        if pool not in (True, False):
            raise ValueError(f"pool must be True or False, not {pool!r}. Its strength is inferred.")
        if not pool and not classes.pool.can_be_absent:
            raise ValueError(
                f"{family.__name__} always has a pool. For pool=False, use ProjectedNormalPoisson."
            )
        sites = SITES
        if noise is not None:
            require_noise_part(noise, [classes.drive, classes.pool, classes.observation])
            sites = tuple(name for name in SITES if name not in classes.noise.priors) + tuple(noise.priors)
            self.noise_part = noise
        self.family = family
        self.rank = rank
        self.tuning = read_tuning(tuning)
        self.pool = bool(pool)
        self.normalize = bool(normalize)
        self.B = classes.pool.read_B(B, family.__name__)
        self.priors = dict(priors or {})
        self.noise_floor = noise_floor
        self._B_names = None
        if not isinstance(B, str):
            self._B_names = column_names(B)
        self._overridden()
        for name, prior in self.priors.items():
            if name not in sites:
                raise ValueError(f"priors names the site {name!r}, but the sites are {', '.join(sites)}.")
            if not isinstance(prior, dist.Distribution):
                raise ValueError(f"priors[{name!r}] must come from pyro.distributions, not be {prior!r}.")

    # The parts, and the hooks that stand for them.

    @property
    def observation(self) -> Observation:
        """The part that reads and scores the responses."""
        has_factors = self.rank > 0 or self.noise_part is not None or self._is_overridden("noise")
        return classes_of(self.family).observation(self.family, has_factors)

    def _parts(self) -> Circuit:
        """The circuit that the constructor's arguments describe, with no hooks."""
        classes = classes_of(self.family)
        noise = self.noise_part or classes.noise(self.rank, self.noise_floor)
        pool = classes.pool(self.B, self.pool)
        return Circuit(classes.drive(self._noncentred), noise, pool, self.observation, self.priors)

    def _circuit(self, overridden: Collection[str]) -> Circuit:
        """The circuit that calls these overrides. Whatever a user's code returns is checked."""
        circuit = self._parts()
        hooks = {}
        if self.noise_part is not None:
            title = f"{type(self.noise_part).__name__}.sample"
            hooks["noise"] = checked_hook("noise", title, partial(PopulationModel.noise, self), circuit)
        for name in overridden:
            hooks[name] = checked_hook(name, f"{type(self).__name__}.{name}", getattr(self, name), circuit)
        return replace(circuit, hooks=hooks)

    def _is_overridden(self, name: str) -> bool:
        """Whether this method has been replaced, by a subclass or on the instance."""
        return getattr(getattr(self, name), "__func__", None) is not getattr(PopulationModel, name)

    def _overridden(self) -> list[str]:
        """The hooks that have been replaced. One that the model would never call is refused."""
        names = [name for name in HOOKS if self._is_overridden(name)]
        require_hooks_used(type(self).__name__, names, self.tuning is not None)
        return names

    def noise(self, responses: Tensor) -> dict[str, Tensor]:
        """Sample the covariance of x: ``cov_diag``, which is D, and ``cov_factor``, which is W.

        For counts, ``responses`` is one row that holds each neuron's mean count.
        """
        circuit = self._parts()
        return circuit.noise.sample(circuit.priors(responses), responses)

    def drive(self, count: int, noise: Mapping[str, Tensor]) -> Tensor:
        """Sample ``loc``, as conditions x neurons. For counts, ``noise`` also holds each neuron's ``rate``.

        A condition departs from the baseline neuron by neuron, and along the noise factors.
        """
        circuit = self._parts()
        return circuit.drive.sample_conditions(circuit.priors(noise["cov_factor"]), count, noise)

    def curves(self, spectrum: Tensor, noise: Mapping[str, Tensor]) -> Tensor:
        """With tuning, sample the weights of the basis in ``loc``, as functions x neurons.

        The first function is the constant. ``spectrum`` has the prior scale of each of the others.
        """
        circuit = self._parts()
        return circuit.drive.sample_curves(circuit.priors(noise["cov_factor"]), spectrum, noise)

    def denominator(self, responses: Tensor) -> dict[str, Tensor]:
        """Sample ``B`` and ``c``, where the family has them, in units set by the mean squared response.

        Counts have neither. The pool of Poisson counts is set by its priors.
        """
        circuit = self._parts()
        return circuit.pool.sample_denominator(circuit.priors(responses), responses)

    # The model.

    def prepare(
        self, responses: Data, conditions: Data, *, exposure: Data = None, covariates: Data = None
    ) -> Self:
        """Fix the conditions, the basis and the scales from a whole recording, and return the model.

        Every later call of the model is then a minibatch of it. Without this, the first call sets them.
        """
        conditions = fill_blanks(conditions, self.tuning)
        rows = self.observation.read(responses, conditions)
        labels = read_labels(conditions, rows, "conditions", row="trial")
        self._recording = self._new_recording(rows, labels, exposure, covariates)
        self._prepared = True
        return self

    def _new_recording(self, rows: Rows, labels: Labels, exposure: Data, covariates: Data) -> Recording:
        """The recording of trials that one process holds."""
        self.observation.require_takes(exposure=exposure, covariates=covariates)
        circumstances = gather_circumstances(Processes(), rows, exposure, covariates)
        return Recording.of(self._checked(rows), labels, self.tuning, self.normalize, *circumstances)

    def _in_support(self, rows: Rows) -> Tensor:
        """The values of the trials, which must lie in the family's support."""
        known = None
        if isinstance(self.B, Tensor):
            known = self.B
        return self.observation.in_support(rows, known, self.normalize)

    def _checked(self, rows: Rows) -> Rows:
        """The trials in the family's support. A known B with names takes the order of their neurons."""
        if isinstance(self.B, Tensor):
            order = column_order(self._B_names, rows.columns, "B", "neuron")
            if order:
                self.B = self.B[order][:, order]
                self._B_names = rows.columns
        return replace(rows, values=self._in_support(rows))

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
        conditions = fill_blanks(conditions, self.tuning)
        with torch.inference_mode(False):  # What is kept may later meet a gradient.
            rows = self.observation.read(responses, conditions)
            labels = read_labels(conditions, rows, "conditions", row="trial")
            recording = self._recording
            has_units = self.observation.has_units
            if recording is None or not (self._prepared or recording.could_contain(rows, labels, has_units)):
                recording = self._new_recording(rows, labels, exposure, covariates)
                self._recording = recording
        if rows.columns != recording.neurons or labels.columns != recording.columns or self._prepared:
            rows = self.observation.read(responses, conditions, recording)
            labels = recording.match_labels(conditions, rows)
        values = self._in_support(rows)
        self.observation.require_takes(exposure=exposure, covariates=covariates)
        circumstances = recording.match_circumstances(rows, exposure, covariates)
        try:
            design = recording.design(labels)._replace(**circumstances)
        except ValueError as error:
            raise ValueError(f"{error} {_PREPARE}") from None
        if isinstance(responses, Tensor) and responses.is_floating_point():
            if self.normalize:
                values = values.to(responses.dtype)
            else:
                values = responses
        parameters = self._circuit(self._overridden()).sample(recording, values.dtype)
        if isinstance(self.B, str) and not torch.equal(values.to(recording.responses), recording.responses):
            _require_inside_pool(values, parameters["B"])
        has_gaps = bool(rows.values.sum().isnan())
        with pyro.plate("trials", len(values), subsample_size=batch_size, dim=-1, device=str(values.device)):
            batch = pyro.subsample(values, event_dim=1)
            design = TrialDesign(*(pyro.subsample(column, event_dim=column.dim() - 1) for column in design))
            return self.observation.observe(parameters, batch, design, has_gaps)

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
        compile: bool = False,
        max_seconds: float | None = None,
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
            compile: as in ``pn.posterior``, where it compiles the gradient of the chains.
            max_seconds: a limit on the time of the inference, as in ``pn.posterior``.
            process_group: a ``torch.distributed`` group, whose processes each pass their own trials and
                share the work. All return the posterior of all the trials.
        """
        processes = Processes(process_group)
        options = FitOptions(method, seed, num_samples, max_steps, batch_size, compile, max_seconds)
        model = copy.copy(self)
        # The offsets and their scale form a funnel, whose neck would trap MAP and the chains. SVI keeps clear
        # of it, and its intervals come out too narrow if the offsets are non-centred.
        model._noncentred = method != "svi" and "offset" not in self.priors
        if progress is not None:
            progress = bool(progress)
        with torch.inference_mode(False), torch.enable_grad():
            with processes.raise_on_all():
                options.require_valid()
                conditions = fill_blanks(conditions, self.tuning)
                self.observation.require_takes(exposure=exposure, covariates=covariates)
            processes.require_same(**options._asdict(), **self._settings(), keep_outliers=keep_outliers)
            recording = model._gather_recording(
                processes, responses, conditions, exposure, covariates, keep_outliers
            )
            model._recording = recording
            model._prepared = True
            circuit = model._circuit(model._overridden())
            fit = CircuitFit(
                circuit,
                recording,
                self.rank,
                self.noise_floor,
                options,
                progress,
                plain_model=partial(model._run_on, recording),
                changed_overrides=partial(model._changed_overrides, recording),
            )
            draws, verdict, chains = fit.run(processes)
        verdict.warn_unless_converged()
        return PopulationPosterior(self.family, recording, draws, verdict, chains, circuit.noise.saved)

    def _arguments(self) -> dict[str, Any]:
        """The arguments of the constructor, by name."""
        names = ("family", "rank", "tuning", "pool", "normalize", "B", "priors", "noise_floor")
        return {name: getattr(self, name) for name in names} | {"noise": self.noise_part}

    def _with_arguments(self, **changes: Any) -> Self:
        """A copy of the same class, not prepared, with some of the constructor's arguments changed."""
        model = copy.copy(self)
        model._recording = None
        model._prepared = False
        model.noise_part = None
        PopulationModel.__init__(model, **self._arguments() | changes)
        if "B" not in changes:
            model._B_names = self._B_names
        return model

    def _settings(self) -> dict[str, Any]:
        """The arguments in a form that processes can compare."""
        return self._arguments() | {
            "family": self.family.__name__,
            "priors": repr(sorted(self.priors.items())),
            "noise": type(self.noise_part).__name__,
        }

    def _gather_recording(
        self,
        processes: Processes,
        responses: Data,
        conditions: Data,
        exposure: Data,
        covariates: Data,
        keep_outliers: bool,
    ) -> Recording:
        """The checked trials of all the processes, from this one's own."""
        is_counts = self.observation.is_counts
        rows, labels = read_own_trials(processes, responses, conditions, is_counts)
        with processes.raise_on_all():
            rows = self._checked(rows)
        circumstances = gather_circumstances(processes, rows, exposure, covariates)
        rows, labels = gather_trials(processes, rows, labels)
        if is_counts and not keep_outliers:
            rows = replace(
                rows, values=mask_outliers(rows.values, labels.codes, rows.columns, circumstances.exposure)
            )
        recording = Recording.of(rows, labels, self.tuning, self.normalize, *circumstances)
        require_fittable(recording)
        # Another machine may give the basis's eigenvectors other signs.
        return replace(recording, basis=processes.gather(recording.basis)[0])

    def _changed_overrides(self, recording: Recording, start: dict[str, Tensor]) -> list[str]:
        """The overridden methods that change the model, so that the parts' start may be far off.

        A hook leaves the model as it was if it has the same sites, and the same values of them at the start.
        """
        if self._is_overridden("__call__"):
            return ["__call__"]
        if self.noise_part is None and not self._overridden():
            return []
        plain = run_at(self._circuit([]), recording, start)
        changed = []
        for name in self._overridden():
            hooked = run_at(self._circuit([name]), recording, plain)
            if hooked.keys() != plain.keys() or not all(
                torch.equal(hooked[site], plain[site]) for site in plain
            ):
                changed.append(name)
        return changed

    def _run_on(self, recording: Recording, batch_size: int | None) -> None:
        """Call the model on a recording as its user would, passing only the keywords that it needs."""
        known: dict[str, Any] = {}
        if recording.exposure is not None:
            known["exposure"] = recording.exposure
        if recording.covariates is not None:
            known["covariates"] = recording.covariates.decoded()
        stimuli = [recording.conditions[code] for code in recording.codes.tolist()]
        self(recording.responses, stimuli, batch_size, **known)

    # Pickles.

    def _to_state(self) -> State:
        """The attributes, with the recording as plain data."""
        state = dict(vars(self))
        recording = self._recording
        if recording is not None:
            spectrum = recording.spectrum and tuple(recording.spectrum)
            state["_recording"] = storage.recording_to_state(recording) | {"spectrum": spectrum}
        return state

    def _from_state(self, state: State, version: int) -> None:
        """Set the attributes from ``_to_state``, or from a pickle that held its recording in a setting."""
        stored = state.get("_recording")
        if stored:
            spectrum = stored["spectrum"] and Spectrum(*stored["spectrum"])
            state["_recording"] = replace(storage.recording_from_state(stored)[0], spectrum=spectrum)
        old = state.pop("_setting", None)
        if old:
            state |= {"_recording": replace(old.recording, spectrum=old.spectrum), "_prepared": old.pinned}
        vars(self).update(state)


def _require_inside_pool(values: Tensor, B: Tensor) -> None:
    """A fitted B encloses the trials of the first call, and a later batch may hold a larger one."""
    outside = quadratic(values.detach(), B.detach()) >= 1
    refuse_rows(outside.reshape(-1, len(values)).any(0), "responses", f"lies outside y'By < 1. {_PREPARE}")
