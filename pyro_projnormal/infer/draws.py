"""The result of ``posterior``: draws by site, and what can be read from them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from pyro import poutine
from pyro.infer import config_enumerate, infer_discrete
from torch import Tensor

from ..data import is_deterministic, warn_caller
from ..results import (
    Picklable,
    State,
    Verdict,
    by_chain,
    describe_draws,
    interval_levels,
    parameter_table,
    to_arviz,
)
from .algorithms import mixing
from .inference import Inference
from .model import (
    Minibatch,
    Pointwise,
    Program,
    Run,
    Site,
    borrowed_store,
    collect,
    isolated,
    observed_data,
    pointwise_log_likelihood,
    site_values,
    sites,
)


class Posterior(Picklable):
    """Draws from the posterior of a Pyro model. ``pn.posterior`` makes it.

    Attributes:
        samples: the continuous latent sites and the deterministic ones, by name, draws first. Chains follow
            one another, and ``"map"`` gives one draw.
        params: the fitted values of the model's ``pyro.param``s.
        method: the one that was asked for: ``"svi"``, ``"hmc"``, ``"nuts"`` or ``"map"``.
        ran: which of those made the draws. The default, ``"svi"``, usually goes on to ``"hmc"``.
        converged: whether the fit passed the checks of what ran.
        message: why, and if not, the remedy. It says so if the draws are from an approximation.
        diagnostics: after chains, the largest ``r_hat`` and the least bulk ``ess`` and ``ess_tail`` of the
            draws that were kept, as ArviZ gives them, and the run's ``divergences``. For ``"svi"``, the
            variational fit's ``pareto_k`` and ``kl``, a low estimate of its distance from the posterior in
            nats, and after chains the share of their draws that ``escaped`` its 90% intervals.
        sample_stats: after chains, whether each draw is ``diverging``, and after HMC also its ``energy``,
            ``lp``, ``acceptance_rate``, ``step_size`` and ``n_steps``, draws first.
        steps: how many the fit took, over all chains.
        num_chains: how many chains the draws are laid out as.
    """

    _format_version = 2
    _user_code = ("_model", "_arguments")

    def __init__(self, program: Program, inference: Inference, verdict: Verdict) -> None:
        fitted = inference.program
        self.samples = site_values(fitted, inference.draws, inference.num_samples, _reported(fitted, program))
        self.params = fitted.param_values()
        self.method = verdict.method
        self.ran = verdict.ran
        self.converged = verdict.converged
        self.message = verdict.message
        self.steps = verdict.steps
        self.diagnostics = inference.diagnostics
        self.sample_stats = inference.sample_stats
        self.num_chains = inference.num_chains
        self._count = inference.num_samples
        self._model = program.model
        self._arguments = (program.args, program.kwargs)
        self._latents = [name for name in program.coordinates if name not in program.missing]
        self._unconstrained_params = {name: x.detach().clone() for name, x in fitted.params.items()}
        self._observed = observed_data(program)
        self._fingerprint = self._first_log_density(program)

    @property
    def verdict(self) -> Verdict:
        """``method``, ``converged``, ``steps``, ``message`` and ``ran`` together. It prints as a heading."""
        return Verdict(self.method, self.converged, self.steps, self.message, self.ran)

    @property
    def exact(self) -> bool:
        """Whether Markov chains made the draws, and passed their diagnostics."""
        return self.verdict.exact

    def __repr__(self) -> str:
        return f"Posterior({self.ran}, {self._count} draws of {', '.join(self.samples)}. {self.message})"

    def _from_state(self, state: State, version: int) -> None:
        """Fill in what earlier releases did not keep."""
        ran = state["method"]
        if "log_density" in state["diagnostics"]:
            ran = "map"
        elif ran == "svi" and "r_hat" in state["diagnostics"]:
            ran = "hmc"
        absent = {"_arguments": None, "_latents": [*state["samples"]], "ran": ran, "sample_stats": {}}
        super()._from_state(absent | state, version)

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
        title = f"Posterior by {self.ran}, {self._count} draws. {self.message}"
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

        Every continuous latent keeps its fitted draws, those of a path or a field too. So this is neither a
        forecast nor kriging: for those, draw the new latents given the fitted ones.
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
                """A run at one draw, with the observed sites drawn again."""
                if informed:
                    draw = draw | _discrete_given(program, _Replicate(draw, batch, redraw=False))
                return _Replicate(draw, batch, redraw=True).call(program.model, args, kwargs)

            program.vectorises = not informed
            return collect(program, run_at, latents, self._count, names)

    def to_arviz(self) -> Any:
        """The draws, their sample statistics, the observed sites and each observation's log-likelihood.

        It gives an ``InferenceData`` under ArviZ 0.x and a ``DataTree`` under 1.x, and needs the ``arviz``
        extra. The log-likelihoods are computed now, from the model and the arguments that it was fitted on.
        """
        pointwise = self._pointwise()
        for caution in pointwise.cautions:
            warn_caller(caution)
        return to_arviz(
            self.samples,
            num_chains=self.num_chains,
            log_likelihood=pointwise.log_likelihood,
            counted=pointwise.counted,
            sample_stats=self.sample_stats,
            observed_data=self._observed,
        )

    def _first_log_density(self, program: Program) -> float | None:
        """The density at the first draw, which shows whether the model or its data have changed since."""
        if len(program.batches) > 1:
            return None
        with torch.no_grad():
            run = program.run_given({name: x[0] for name, x in self.samples.items()}, program.batches[0])
            return float(program.negative_log_joint(run))

    def _pointwise(self) -> Pointwise:
        """The log-likelihood of each observation at each draw, or only a caution if it cannot be had."""
        if self._model is None or self._arguments is None:
            return Pointwise({}, {}, [f"{_LEFT_OUT}: it needs the model and its arguments, {_NOT_PICKLED}"])
        with self._running(*self._arguments) as program:
            now = self._first_log_density(program)
            then = self._fingerprint
            if now is not None and then is not None and abs(now - then) > 1e-4 * (1 + abs(then)):
                return Pointwise({}, {}, [f"{_LEFT_OUT}: the model or its data have changed. Fit again."])
            return pointwise_log_likelihood(program, self.samples, self._count)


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


class _Replicate(Run):
    """A run at given values of the latent sites, in which the observed ones may be drawn again."""

    def __init__(self, values: Mapping[str, Tensor], batch: Minibatch, redraw: bool) -> None:
        super().__init__({}, self._given, batch, original=True)
        self._values = values
        self._redraw = redraw

    def _given(self, site: Site) -> Tensor | None:
        """The fitted value of a latent site, cut to the minibatch, or None to draw it."""
        value = self._values.get(site["name"])
        fn = site["fn"]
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
        """Forget an observation that is to be drawn again."""
        if self._redraw and msg["is_observed"] and not (is_deterministic(msg) or sites.is_factor(msg)):
            msg["value"] = None
            msg["is_observed"] = False
        super()._pyro_sample(msg)


def _discrete_given(program: Program, run: _Replicate) -> dict[str, Tensor]:
    """A draw of the discrete latent sites from their posterior, given the values that ``run`` sets."""

    def model() -> None:
        """The user's model, with its continuous latents set."""
        with run:
            program.model(*program.args, **program.kwargs)

    assert program.nesting is not None
    sampler = infer_discrete(config_enumerate(model), first_available_dim=-1 - program.nesting, temperature=1)
    nodes = poutine.trace(sampler).get_trace().nodes
    return {name: nodes[name]["value"] for name in program.discrete}
