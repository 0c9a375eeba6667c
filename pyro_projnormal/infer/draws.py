"""The result of ``posterior``: draws by site, and what can be read from them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import config_enumerate, infer_discrete
from torch import Tensor

from ..data import is_deterministic, warn_caller
from ..results import Picklable, State, by_chain, describe_draws, interval_levels, parameter_table, to_arviz
from .algorithms import mixing
from .model import (
    Coordinates,
    Minibatch,
    Program,
    Run,
    Site,
    borrowed_store,
    collect,
    isolated,
    log_likelihoods,
    site_values,
    sites,
)


class Inference(NamedTuple):
    """What a method hands back: draws of a program's coordinates, and how far to trust them."""

    program: Program
    draws: Coordinates
    num_samples: int
    num_chains: int
    converged: bool
    message: str
    steps: int
    diagnostics: dict[str, float]


class Posterior(Picklable):
    """Draws from the posterior of a Pyro model. ``pn.posterior`` makes it.

    Attributes:
        samples: the continuous latent sites and the deterministic ones, by name, draws first. Chains follow
            one another, and ``"map"`` gives one draw.
        params: the fitted values of the model's ``pyro.param``s.
        method: ``"svi"``, ``"hmc"``, ``"nuts"`` or ``"map"``.
        converged: whether the fit can be trusted.
        message: why, and if not, the remedy. It says so if the draws are from an approximation.
        diagnostics: after chains, the largest ``r_hat`` and the least bulk ``ess`` and ``ess_tail`` of the
            draws that were kept, as ArviZ gives them, and the run's ``divergences``. For ``"svi"``, the
            variational fit's ``pareto_k`` and ``kl``, a low estimate of its distance from the posterior in
            nats, and after chains the share of their draws that ``escaped`` its 90% intervals.
        steps: how many the fit took, over all chains.
        num_chains: how many chains the draws are laid out as.
    """

    _format_version = 2
    _user_code = ("_model", "_arguments")

    def __init__(self, program: Program, method: str, inference: Inference) -> None:
        fitted, draws, self._count, self.num_chains = inference[:4]
        self.converged, self.message, self.steps, self.diagnostics = inference[4:]
        self.method, self._model, self._arguments = method, program.model, (program.args, program.kwargs)
        self.samples = site_values(fitted, draws, self._count, _reported(fitted, program))
        self._latents = [name for name in program.coordinates if name not in program.missing]
        self.params = fitted.param_values()
        self._unconstrained_params = {name: x.detach().clone() for name, x in fitted.params.items()}
        self._observed = {
            name: program.first.sites[name]["value"].detach().clone()
            for name in _observed(program)
            if len(program.batches) == 1
        }
        self._fingerprint = self._first_log_density(program)

    def __repr__(self) -> str:
        return f"Posterior({self.method}, {self._count} draws of {', '.join(self.samples)}. {self.message})"

    def _from_state(self, state: State, version: int) -> None:
        absent_in_version_1 = {"_arguments": None, "_latents": [*state["samples"]]}
        super()._from_state(absent_in_version_1 | state, version)

    def summary(self, prob: float = 0.9, max_rows: int = 12) -> str:
        """A table of each element's mean, standard deviation and central interval, under the verdict.

        Args:
            prob: the mass of the intervals.
            max_rows: the most elements to list for a site.
        """
        interval_levels(prob)
        statistics = {}
        for name, draws in self.samples.items():
            flat = draws.reshape(len(draws), -1)[:, :max_rows]
            statistics[name] = describe_draws(flat, prob)
            if "r_hat" in self.diagnostics:
                r_hat, *sizes = mixing(by_chain(flat, self.num_chains))
                statistics[name] |= {
                    "R-hat": r_hat.round(decimals=3),
                    "ESS": sizes[0].round(),
                    "tail ESS": sizes[1].round(),
                }
        shapes = {name: draws.shape[1:] for name, draws in self.samples.items()}
        title = f"Posterior by {self.method}, {self._count} draws. {self.message}"
        return "\n".join([title, *parameter_table("site", shapes, statistics, max_rows)])

    @contextmanager
    def _running(self, args: tuple, kwargs: dict, seed: int = 0) -> Iterator[Program]:
        """The model on these arguments, at the fitted params."""
        with isolated(seed), borrowed_store():
            program = Program(self._model, args, kwargs, original=True, moves_params=True)
            with program.params_at(self._unconstrained_params), torch.no_grad():
                yield program

    def predict(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Run the model on these arguments once for each draw, and return its other sites, draws first.

        Observed sites are drawn afresh, so the data may be passed or left out. Discrete latent sites are
        drawn from their posterior given any data that are passed. It draws from torch's random state.
        """
        if self._model is None:
            raise ValueError(f"predict needs the model, {_NOT_PICKLED}")
        with self._running(args, kwargs, int(torch.randint(2**31, ()))) as program:
            found = program.first.sites
            needed = program.coordinates.keys() - program.missing
            latents = {name: self.samples[name] for name in self._latents if name in needed}
            names = [
                name for name, site in found.items() if name not in latents and not sites.is_factor(site)
            ]
            informed = len(program.held) < len(program.discrete) and needed <= latents.keys()

            def run_at(draw: dict[str, Tensor], batch: Minibatch) -> Run:
                if informed:
                    draw = draw | _discrete_given(program, _Replicate(draw, batch, redraw=False))
                return _Replicate(draw, batch, redraw=True).call(program.model, args, kwargs)

            program.vectorises = not informed
            return collect(program, run_at, latents, self._count, names)

    def to_arviz(self) -> Any:
        """The draws, the observed sites and the log-likelihood of each observation, for ArviZ.

        It gives an ``InferenceData`` under ArviZ 0.x and a ``DataTree`` under 1.x, and needs the ``arviz``
        extra. The log-likelihoods are computed now, from the model and the arguments that it was fitted on.
        """
        return to_arviz(
            self.samples,
            num_chains=self.num_chains,
            log_likelihood=self._log_likelihoods(),
            observed_data=self._observed,
        )

    def _first_log_density(self, program: Program) -> float | None:
        """The density at the first draw, which shows whether the model or its data have changed since."""
        if len(program.batches) > 1:
            return None
        with torch.no_grad():
            run = program.run_given({name: x[0] for name, x in self.samples.items()}, program.batches[0])
            return float(program.negative_log_joint(run))

    def _log_likelihoods(self) -> dict[str, Tensor]:
        """By observed site, draws first, without masked rows. It warns of any that cannot be given."""
        if self._model is None or self._arguments is None:
            warn_caller(f"{_LEFT_OUT}: it needs the model and its arguments, {_NOT_PICKLED}", UserWarning)
            return {}
        with self._running(*self._arguments) as program:
            now, then = self._first_log_density(program), self._fingerprint
            if now is not None and then is not None and abs(now - then) > 1e-4 * (1 + abs(then)):
                warn_caller(f"{_LEFT_OUT}: the model or its data have changed. Fit again.", UserWarning)
                return {}
            names = [name for name in _observed(program) if _is_pointwise(program, name)]
            if tied := [name for name in _observed(program) if name not in names]:
                warn_caller(
                    f"{_LEFT_OUT} for {tied}, whose rows share a discrete latent or a subsampled loop.",
                    UserWarning,
                )

            def run_at(draw: dict[str, Tensor], batch: Minibatch) -> Run:
                run = program.run_given(draw, batch)
                terms = {name: log_likelihoods(run, name) for name in names}
                run.sites = {
                    name: run.sites[name] | {"fn": dist.Delta(x), "value": x} for name, x in terms.items()
                }
                return run

            latents = {name: x for name, x in self.samples.items() if name in program.coordinates}
            found = collect(program, run_at, latents, self._count, names)
        counted = {name: (x != 0).any(0) for name, x in found.items()}
        return {name: x if counted[name].all() else x[:, counted[name]] for name, x in found.items()}


_LEFT_OUT = "The log-likelihood is left out"
_NOT_PICKLED = (
    "which could not be pickled. Define the model at the top level of a module, and pass it its data "
    "as arguments."
)


def _reported(fitted: Program, original: Program) -> list[str]:
    """The user's own latent sites, and the deterministic ones that no discrete latent steers."""
    found = fitted.first.sites
    names = [k for k, site in found.items() if k in original.coordinates or is_deterministic(site)]
    if fitted.nesting is None:
        return names
    plain = Run(fitted.coordinates).call(fitted.model, fitted.args, fitted.kwargs).sites
    return [name for name in names if plain[name]["value"].shape == found[name]["value"].shape]


def _is_pointwise(program: Program, name: str) -> bool:
    """Whether every run has this observed site, and each of its rows a log-likelihood of its own."""
    loops = (frame for frame in program.first.sites[name]["cond_indep_stack"] if not frame.vectorized)
    is_whole = all(frame.size == (frame.full_size or frame.size) for frame in loops)
    return is_whole and log_likelihoods(program.first, name) is not None


def _observed(program: Program) -> list[str]:
    """The sites that hold data."""
    return [
        name
        for name, site in program.first.sites.items()
        if site["is_observed"] and name not in program.coordinates
        if not (is_deterministic(site) or sites.is_factor(site))
    ]


class _Replicate(Run):
    """A run at given values of the latent sites, in which the observed ones may be drawn again."""

    def __init__(self, values: Mapping[str, Tensor], batch: Minibatch, redraw: bool) -> None:
        super().__init__({}, self._given, batch, original=True)
        self._values, self._redraw = values, redraw

    def _given(self, site: Site) -> Tensor | None:
        value, fn = self._values.get(site["name"]), site["fn"]
        if value is None or fn.support.is_discrete:
            return value
        value = sites.take_subsample(value, site, fn.event_dim, self.indices)
        if value.shape != fn.shape()[len(fn.shape()) - value.dim() :]:
            raise ValueError(
                f"The site {site['name']!r} was fitted with shape {tuple(value.shape)}, but these arguments "
                f"give it {tuple(fn.shape())}. A latent for each row or group cannot be carried to others."
            )
        return value

    def _pyro_sample(self, msg: Site) -> None:
        if self._redraw and msg["is_observed"] and not (is_deterministic(msg) or sites.is_factor(msg)):
            msg["value"], msg["is_observed"] = None, False
        super()._pyro_sample(msg)


def _discrete_given(program: Program, run: _Replicate) -> dict[str, Tensor]:
    """A draw of the discrete latent sites from their posterior, given the values that ``run`` sets."""

    def model() -> None:
        with run:
            program.model(*program.args, **program.kwargs)

    assert program.nesting is not None
    sampler = infer_discrete(config_enumerate(model), first_available_dim=-1 - program.nesting, temperature=1)
    nodes = poutine.trace(sampler).get_trace().nodes
    return {name: nodes[name]["value"] for name in program.discrete}
