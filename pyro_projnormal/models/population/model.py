"""The hierarchical Pyro model of a population's responses."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, Self

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...data import (
    Data,
    Rows,
    as_float,
    column_names,
    column_order,
    in_column_order,
    read_labels,
    refuse_rows,
    require_count,
)
from ...distributions import ProjectedNormal, ProjectedNormalBase, ProjectedNormalMultinomial, require_valid
from ...fitting import Processes
from ...maths import quadratic
from .hierarchy import SITES, Hierarchy
from .inference import FitOptions, infer_draws
from .posterior import PopulationPosterior
from .program import likelihood_of, sample_parameters
from .recording import Family, in_support, is_counts, read_trials, require_fittable
from .setting import Setting
from .sharing import joined, read_own_trials
from .stimuli import Circular, Continuous, Tuning, read_tuning

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

_B_STRUCTURES = ("isotropic", "diagonal", "rank1", "full")
_PREPARE = (
    "The model keeps the conditions and the scales of its first call. Before minibatches, or for another "
    "recording, call model.prepare(responses, conditions) with all the trials."
)


class PopulationModel(Hierarchy):
    """A Pyro model of ``(responses, conditions)``: trials x neurons, and a label or a stimulus per trial.

        y = x / sqrt(x'Bx + c),  x ~ N(loc[condition], D + WW')

    The drives ``loc`` are partially pooled, and the conditions share the rest. The gauge is fixed by
    measuring x in units of the noise, so that the mean of D is 1. Counts are Multinomial(N, y²) with a
    negative binomial N, and their x is in root spikes. To extend the model, override ``noise``,
    ``denominator``, and ``drive`` or, with tuning, ``curves``.

    Args:
        family: ``ProjectedNormalMultinomial`` takes raw counts, with NaN for a neuron that was not recorded.
            ``ProjectedNormalBc`` takes raw rates. The other three take rows in their support.
        rank: the number of columns of W.
        tuning: for each column of the stimuli, ``pn.Circular(period)``, ``pn.Continuous()``, or None for a
            plain label. One entry need not be in a tuple. By default the conditions are unrelated labels.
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
    _setting: Setting | None = None
    _B_names: list | None = None

    def __init__(
        self,
        family: Family = ProjectedNormal,
        *,
        rank: int = 2,
        tuning: Circular | Continuous | Tuning | None = None,
        normalize: bool = False,
        B: Data = None,
        priors: Mapping[str, dist.TorchDistribution] | None = None,
        noise_floor: float = 0.005,
    ) -> None:
        if not (
            isinstance(family, type) and issubclass(family, ProjectedNormalBase | ProjectedNormalMultinomial)
        ):
            raise ValueError(
                "family must be one of the classes ProjectedNormal, ProjectedNormalC, ProjectedNormalB, "
                f"ProjectedNormalBc and ProjectedNormalMultinomial, not {family!r}."
            )
        rank = require_count("rank", rank, 0)
        if is_counts(family) and rank > (most := ProjectedNormalMultinomial.max_rank):
            raise ValueError(f"rank must be at most {most} for counts, not {rank}.")
        if not 0 < noise_floor < 1:
            raise ValueError(f"noise_floor must be between 0 and 1, not {noise_floor!r}.")
        if normalize and getattr(family, "has_c", True):
            raise ValueError(
                f"normalize=True scales responses onto a surface, where {family.__name__} does not lie. "
                "Leave it out: ProjectedNormalBc takes raw rates, and ProjectedNormalMultinomial raw counts."
            )
        self.family, self.rank, self.B = family, rank, _read_pool(family, B)
        self.tuning, self.normalize = read_tuning(tuning), bool(normalize)
        self.priors, self.noise_floor = dict(priors or {}), noise_floor
        self._B_names = None if isinstance(B, str) else column_names(B)
        kind = type(self)
        if self.tuning is not None and kind.drive is not Hierarchy.drive and kind.curves is Hierarchy.curves:
            raise ValueError(f"{kind.__name__} overrides drive, but tuning uses curves. Override that.")
        for name, prior in self.priors.items():
            if name not in SITES:
                raise ValueError(f"priors names the site {name!r}, but the sites are {', '.join(SITES)}.")
            if not isinstance(prior, dist.Distribution):
                raise ValueError(f"priors[{name!r}] must come from pyro.distributions, not be {prior!r}.")

    def prepare(self, responses: Data, conditions: Data) -> Self:
        """Fix the conditions, the basis and the scales from a whole recording, and return the model.

        Every later call of the model is then a minibatch of it. Without this, the first call sets them.
        """
        rows = read_trials(responses, self.family, conditions)
        labels = read_labels(conditions, rows, "conditions", row="trial")
        self._setting = Setting.of(self._checked(rows), labels, self.tuning, self.normalize)._replace(
            pinned=True
        )
        return self

    @property
    def _known_B(self) -> Tensor | None:
        return self.B if isinstance(self.B, Tensor) else None

    def _checked(self, rows: Rows) -> Rows:
        """The trials in the family's support. A known B with names takes the order of their neurons."""
        if isinstance(self.B, Tensor) and (order := column_order(self._B_names, rows.columns, "B", "neuron")):
            self.B, self._B_names = self.B[order][:, order], rows.columns
        return replace(rows, values=in_support(rows, self.family, self._known_B, self.normalize))

    def __call__(self, responses: Data, conditions: Data, batch_size: int | None = None) -> Tensor:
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
            if self._setting is None or not self._setting.admits(rows, labels, has_units):
                self._setting = Setting.of(self._checked(rows), labels, self.tuning, self.normalize)
        recording = self._setting.recording
        if rows.columns != recording.neurons or labels.columns != recording.columns or self._setting.pinned:
            rows = read_trials(responses, self.family, conditions, recording)
            labels = recording.match_labels(conditions, rows)
        values = in_support(rows, self.family, self._known_B, self.normalize)
        try:
            design = recording.design(labels)
        except ValueError as error:
            raise ValueError(f"{error} {_PREPARE}") from None
        if isinstance(responses, Tensor) and responses.is_floating_point():
            values = values.to(responses.dtype) if self.normalize else responses
        parameters = sample_parameters(self, self._setting, values.dtype)
        if isinstance(self.B, str) and not torch.equal(values.to(recording.responses), recording.responses):
            _require_inside_pool(values, parameters["B"])
        with pyro.plate("trials", len(values), subsample_size=batch_size, dim=-1):
            batch = (pyro.subsample(tensor, event_dim=tensor.dim() - 1) for tensor in (values, design))
            return likelihood_of(self, rows.values).observe(parameters, *batch)

    def fit(
        self,
        responses: Data,
        conditions: Data,
        *,
        method: Literal["svi", "map", "nuts"] = "svi",
        seed: int = 0,
        progress: bool | None = None,
        num_samples: int | None = None,
        max_steps: int | None = None,
        batch_size: int | None = None,
        process_group: "ProcessGroup | None" = ...,
    ) -> PopulationPosterior:
        """Infer the posterior with ``pn.posterior``. A fit that does not converge warns.

        The caller's data, random state and parameter store are left alone.

        Args:
            responses: trials x neurons, as a tensor, an array, a table or nested lists.
            conditions: a label per trial: strings, numbers, tuples, a categorical, or several label columns.
                With tuning, a column for each of its entries.
            method: ``"svi"``, ``"map"``, or ``"nuts"``, which runs one chain.
            seed: the same seed gives the same posterior.
            progress: whether to show a bar. By default one shows when someone is watching.
            num_samples: how many draws to keep. The default is 1000, or what fits in about 100 MB.
            max_steps: the most steps of SVI or MAP, or the warm-up steps of NUTS.
            batch_size: trials in a minibatch of SVI. By default a small recording has no minibatches.
            process_group: a ``torch.distributed`` group, whose processes each pass their own trials and
                share the work. All return the posterior of all the trials.
        """
        processes, model = Processes(process_group), copy.copy(self)
        model._setting = None
        options = FitOptions(method, seed, num_samples, max_steps, batch_size)
        with torch.inference_mode(False), torch.enable_grad():
            with processes.together():
                options.require_valid()
            processes.require_same(
                **options._asdict(),
                **{name: getattr(self, name) for name in ("rank", "tuning", "B", "normalize", "noise_floor")},
                family=self.family.__name__,
                priors=repr(sorted(self.priors.items())),
            )
            rows, labels = read_own_trials(processes, responses, conditions, is_counts(self.family))
            with processes.together():
                rows = model._checked(rows)
            setting = Setting.of(*joined(processes, rows, labels), self.tuning, self.normalize)
            require_fittable(setting.recording)
            # Another machine may give the basis's eigenvectors other signs.
            basis = processes.gather(setting.recording.basis)[0]
            setting = setting._replace(recording=replace(setting.recording, basis=basis))
            draws, ending = infer_draws(model, setting, options, progress, processes)
        return PopulationPosterior(self.family, setting.recording, draws, ending)


def _require_inside_pool(values: Tensor, B: Tensor) -> None:
    """A fitted B encloses the trials of the setting, and a later batch may hold a larger one."""
    outside = quadratic(values.detach(), B.detach()) >= 1
    refuse_rows(outside.reshape(-1, len(values)).any(0), "responses", f"lies outside y'By < 1. {_PREPARE}")


def _read_pool(family: Family, B: Data) -> Tensor | str | None:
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
