"""Fitting a circuit: its start and its likelihood go to ``infer``, and draws of its parameters come back."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import pyro
import torch
from pyro import poutine
from torch import Tensor
from tqdm.auto import tqdm

from ... import infer
from ...data import require_count, warn_caller
from ...fitting import Processes
from ...maths import default_device
from ...results import FitWarning, Verdict
from .circuit import Circuit
from .distributed import DistributedLikelihood
from .parts import MOST_BATCHES, Unseen, Values
from .recording import Recording
from .storage import ChainRecord

Method: TypeAlias = Literal["svi", "map", "hmc", "nuts"]

# By default the draws hold this many numbers, which is about 100 MB, but their count is within the limits.
_STORED_NUMBERS = 12_000_000
_FEWEST_DRAWS = 50
_MOST_DRAWS = 1000
# A step from a diagonal scores this many counts over all its draws, which costs about as much as the rest of
# the step. A trial costs as much as so many counts, besides its own.
_STEP_WORK = 30_000
_ROW_OVERHEAD = 20
# The default of max_steps, as in ``pn.posterior``.
_MOST_STEPS = 10_000


class FitOptions(NamedTuple):
    """The arguments of ``PopulationModel.fit`` that steer the inference."""

    method: Method
    seed: int
    num_samples: int | None
    max_steps: int | None
    batch_size: int | None
    compile: bool
    max_seconds: float | None

    def require_valid(self) -> None:
        """Refuse an option that cannot be used."""
        if self.method not in get_args(Method):
            raise ValueError(f"method must be 'svi', 'map', 'hmc' or 'nuts', not {self.method!r}.")
        for name in ("num_samples", "max_steps", "batch_size"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        if self.num_samples is not None and self.method in ("hmc", "nuts"):
            require_count("num_samples", self.num_samples, 4)  # Split R-hat needs two in each half.
        require_count("seed", self.seed, -(2**63))
        if self.compile not in (True, False):
            raise ValueError(f"compile must be True or False, not {self.compile!r}.")


class Inferred(NamedTuple):
    """The draws by name, draws first, how the fit ended, and the record of any chains."""

    draws: Values
    verdict: Verdict
    chains: ChainRecord


@dataclass
class CircuitFit:
    """One fit of a circuit to a recording.

    Attributes:
        rank, noise_floor: those of the model, for the start.
        plain_model: runs the model as a user would, given the size of a minibatch.
        changed_overrides: names a subclass's methods that the parts' start, which it is given, may not suit.
    """

    circuit: Circuit
    recording: Recording
    rank: int
    noise_floor: float
    options: FitOptions
    progress: bool | None
    plain_model: Callable[[int | None], object]
    changed_overrides: Callable[[Values], list[str]]

    def run(self, processes: Processes) -> Inferred:
        """Draws of the saved parameters. Rank 0 infers them, and every process scores trials for it."""
        self.options = self.options._replace(num_samples=self._num_samples(), seed=self.options.seed % 2**63)
        scoring = self.circuit.observation.scoring(self.recording, self.options.method == "svi")
        likelihood = DistributedLikelihood(processes, scoring.log_prob, scoring.data)
        work = partial(self._infer, likelihood, scoring.data[0].dtype, self._batch_size(scoring.least_batch))
        with default_device(self._device):  # Pyro makes tensors of its own, as for a factor.
            return processes.lead(work, likelihood, self._device)

    def _num_samples(self) -> int:
        """How many draws to keep."""
        n = self.recording.responses.shape[1]
        size = n * (self.recording.num_drives + self.rank + 1)
        if isinstance(self.circuit.pool.B, str):
            size += n * n
        return self.options.num_samples or max(_FEWEST_DRAWS, min(_MOST_DRAWS, _STORED_NUMBERS // size))

    def _batch_size(self, least: int) -> int | None:
        """The trials in a minibatch, which divide the recording evenly, or None for all of them."""
        trials = len(self.recording.codes)
        size = self.options.batch_size or math.ceil(trials / max(trials // least, 1))
        if self.options.method == "svi" and size < trials:
            return size
        return None

    def _infer(
        self, likelihood: DistributedLikelihood, dtype: torch.dtype, batch_size: int | None
    ) -> Inferred:
        """Start, fit, and keep the draws of the saved parameters."""
        start = self.circuit.start(self.recording, self.rank, self.noise_floor)
        start = _within_priors(start, self.circuit)
        changed = self.changed_overrides(start)
        notes = []
        held: Values = {}
        if changed:
            found = self._by_posterior(partial(self.plain_model, batch_size), None)
            notes.append(
                f"It began from the general warm start, as the model overrides {' and '.join(changed)}."
            )
        elif self.options.method == "svi" and self.circuit.observation.starts_from_diagonal:
            found = self._from_diagonal(likelihood, dtype, start)
        else:
            program: Callable[[], object] = partial(self._program, likelihood, dtype, batch_size)
            if self.options.method == "map":
                scales = [name for part in self.circuit.parts for name in part.held_at_mode]
                held = {name: start.pop(name) for name in scales if name in start}
                program = poutine.condition(program, held)
            found = self._by_posterior(program, start)
        unused = [name for name in self.circuit.replaced if name not in found.draws | held]
        if unused:
            warn_caller(
                f"priors names {unused}, which this model does not sample, so they had no effect. Leave them "
                "out. docs/population_model.md lists the sites of each family."
            )
        if self.options.method == "svi":
            notes += self.circuit.pool.variational_cautions
        verdict = found.verdict._replace(message=" ".join([found.verdict.message, *notes]))
        return Inferred(self._parameters(found.draws), verdict, found.chains)

    def _program(self, likelihood: DistributedLikelihood, dtype: torch.dtype, batch_size: int | None) -> None:
        """The model, with its trials scored by all the processes."""
        parameters = self.circuit.sample(self.recording, dtype)
        pyro.deterministic("variance", parameters["cov_diag"] + parameters["cov_factor"].square().sum(-1))
        with pyro.plate(
            "trials", len(self.recording.codes), batch_size, dim=-1, device=self._device
        ) as index:
            if batch_size is None:
                pyro.factor("responses", likelihood(parameters, None))
            else:
                pyro.factor("responses", likelihood(parameters, index))

    @property
    def _device(self) -> Any:
        """The device of the responses."""
        return self.recording.responses.device

    def _by_posterior(self, program: Callable[[], object], start: Values | None) -> Inferred:
        """Draws of every site by ``pn.posterior``, from this start or else from the general one."""
        options = self.options
        assert options.num_samples is not None
        # The factors can turn and change sign, so chains are judged by the drives and the variances.
        monitor = [name for name in ("loc", "loc_weights") if name in self.circuit.saved(self.recording)]
        rank = None
        if start is None:
            monitor.append("cov_diag")
        else:
            monitor.append("variance")
            rank = self.circuit.observation.start_rank(self.recording, options.method == "svi")
        num_chains = 4
        if options.method == "nuts":  # Its chains run one after another.
            num_chains = 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # Every process gives it, once this one has returned.
            result = infer.posterior(
                program,
                method=options.method,
                seed=options.seed,
                num_samples=options.num_samples,
                num_chains=num_chains,
                rank=rank,
                max_steps=options.max_steps,
                progress=self.progress,
                init=start,
                monitor=monitor,
                correct=False,
                compile=options.compile,
                max_seconds=options.max_seconds,
            )
        return Inferred(result.samples, result.verdict, ChainRecord(result.num_chains, result.sample_stats))

    def _from_diagonal(
        self, likelihood: DistributedLikelihood, dtype: torch.dtype, start: Values
    ) -> Inferred:
        """Draws of every site by the same variational driver, with no Hessian measured first."""
        options = self.options
        assert options.num_samples is not None
        trials, n = self.recording.responses.shape
        rows_in_step = max(_STEP_WORK // (n + _ROW_OVERHEAD), 4)
        batch_size = min(options.batch_size or max(rows_in_step // 2, trials // MOST_BATCHES), trials)
        pairs = min(max(rows_in_step // (2 * batch_size), 1), 4)
        hidden = None
        if self.progress is not None:
            hidden = not self.progress
        with tqdm(desc="SVI", unit=" steps", disable=hidden) as bar, infer.isolated(options.seed):
            fit = infer.fit_from_diagonal(
                partial(self.circuit.sample, self.recording, dtype),
                likelihood,
                init={name: value.to(dtype) for name, value in start.items()},
                rows=trials,
                batch_size=batch_size,
                particles=2 * pairs,
                conditioning=[name for part in self.circuit.parts for name in part.conditioning],
                shrinking=[name for part in self.circuit.parts for name in part.shrinking],
                max_steps=options.max_steps or _MOST_STEPS,
                generator=torch.Generator().manual_seed(options.seed),
                tick=bar.update,
                max_seconds=options.max_seconds,
            )
            sites = fit.site_values(fit.approximation.sample(options.num_samples))
        return Inferred(sites, fit.verdict, ChainRecord())

    def _parameters(self, sites: Values) -> Values:
        """The saved parameters, from draws of every site. A known B is kept once."""
        draws = {
            name: sites[name].to(self.recording.responses) for name in self.circuit.saved(self.recording)
        }
        known = self.circuit.pool.B
        if isinstance(known, Tensor) and torch.allclose(draws["B"], known.to(draws["B"])):
            draws["B"] = known.to(self.recording.responses).unsqueeze(0)
        if "spectrum" in sites:
            seed = (self.options.seed + 1) % 2**63
            unseen = Unseen(self.recording, sites, seed, is_point=self.options.method == "map")
            draws |= self.circuit.drive.sample_unseen(unseen, draws)
            draws |= self.circuit.observation.sample_unseen(unseen, draws)
        return draws


def _within_priors(start: Values, circuit: Circuit) -> Values:
    """Move each value into the bulk of the prior that the user gave it, or leave it to that prior."""
    start = dict(start)
    for name in start.keys() & circuit.replaced.keys():
        prior: torch.distributions.Distribution = circuit.replaced[name]
        if isinstance(prior, torch.distributions.Independent):
            prior = prior.base_dist
        try:
            low = prior.icdf(torch.tensor(0.001)).to(start[name])
            high = prior.icdf(torch.tensor(0.999)).to(start[name])
            start[name] = start[name].clamp(low, high).expand_as(start[name])
        except RuntimeError:  # It has no quantiles, or its shape is wrong and will be refused.
            if name != "offset":  # Without the offsets, a start would have no tuning at all.
                del start[name]
    return start
