"""The result of ``posterior``: draws by site, and what can be read from them."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import config_enumerate, infer_discrete
from torch import Tensor

from ..data import format_table, import_extra
from .methods import Inference, mixing
from .model import Kept, Minibatch, Program, Run, Site, borrowed_store, collect, isolated, sites

if TYPE_CHECKING:
    from arviz import InferenceData

_PICKLE_VERSION = 1


class Posterior:
    """Draws from the posterior of a Pyro model. ``pn.posterior`` makes it.

    Attributes:
        samples: the continuous latent sites and the deterministic ones, by name, draws first. ``"map"`` gives
            one draw, and ``"nuts"`` gives its chains one after another.
        params: the fitted values of the model's ``pyro.param``s.
        method: ``"svi"``, ``"nuts"`` or ``"map"``.
        converged: whether the fit can be trusted.
        message: why, and if not, the remedy.
        diagnostics: for ``"svi"``, ``pareto_k`` and ``kl``, a low estimate of the distance from the posterior
            in nats, and if chains then corrected the draws, the share that ``escaped`` a 90% interval in
            the last stage. For ``"nuts"``, the largest ``r_hat``, the least ``ess``, and the ``divergences``.
        steps: how many the fit took, over all chains.
        num_chains: how many chains the draws come from.
    """

    def __init__(
        self,
        model: Callable,
        method: str,
        inference: Inference,
        samples: dict[str, Tensor],
        params: tuple[dict[str, Tensor], dict[str, Tensor]],
        observed: dict[str, Tensor],
        num_chains: int,
    ) -> None:
        self._model, self._observed, self._count = Kept(model), observed, len(inference.draws)
        self.method, self.samples, self.num_chains = method, samples, num_chains
        self.params, self._unconstrained_params = params
        self.converged, self.message, self.steps = inference.converged, inference.message, inference.steps
        self.diagnostics = inference.diagnostics

    def __repr__(self) -> str:
        return f"Posterior({self.method}, {self._count} draws of {', '.join(self.samples)}. {self.message})"

    def __getstate__(self) -> dict[str, object]:
        return {"version": _PICKLE_VERSION, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.pop("version") > _PICKLE_VERSION:
            raise ValueError("This Posterior was pickled by a newer pyro-projnormal. Upgrade to open it.")
        vars(self).update(state)

    def _by_chain(self, draws: Tensor) -> Tensor:
        """Chains x draws x .... Where the draws do not divide evenly, the first chains hold one more."""
        length = len(draws) // self.num_chains
        return torch.stack([chain[:length] for chain in draws.tensor_split(self.num_chains)])

    def summary(self, prob: float = 0.9, max_rows: int = 12) -> str:
        """A table of each element's mean, standard deviation and central interval, under the verdict.

        Args:
            prob: the mass of the intervals.
            max_rows: the most elements to list for a site.
        """
        if not 0 < prob < 1:
            raise ValueError(f"prob must be between 0 and 1, such as 0.9, not {prob!r}.")
        ends = [(1 - prob) / 2, (1 + prob) / 2]
        table: dict[str, list[str]] = {}
        notes = []
        for name, draws in self.samples.items():
            flat = draws.reshape(len(draws), -1)[:, :max_rows].double()
            columns = {"mean": flat.mean(0)}
            if len(flat) > 1:
                low, high = flat.quantile(flat.new_tensor(ends), 0)
                columns |= {"sd": flat.std(0), f"{ends[0]:.1%}": low, f"{ends[1]:.1%}": high}
            if self.method == "nuts":
                columns |= dict(zip(("R-hat", "ESS"), mixing(self._by_chain(flat)), strict=True))
            places = (
                torch.unravel_index(torch.arange(flat.shape[1]), draws.shape[1:]) if draws.dim() > 1 else ()
            )
            labels = [f"{name}{[int(i) for i in index]}" for index in zip(*places, strict=True)] or [name]
            table.setdefault("site", []).extend(labels[: flat.shape[1]])
            for title, values in columns.items():
                table.setdefault(title, []).extend(
                    "" if math.isnan(v) else f"{v:.4g}" for v in values.tolist()
                )
            if (more := draws[0].numel() - max_rows) > 0:
                notes.append(f"{name} has {more} more elements.")
        lines = format_table(table, right=list(table)[1:]) if table else []
        return "\n".join([f"Posterior by {self.method}, {self._count} draws. {self.message}", *lines, *notes])

    def predict(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Run the model on these arguments once for each draw, and return its other sites, draws first.

        Observed sites are drawn afresh, so the data may be passed or left out. Discrete latent sites are
        drawn from their posterior given any data that are passed. It draws from torch's random state.
        """
        model = self._model.get("predict")
        with isolated(int(torch.randint(2**31, ()))), borrowed_store():
            program = Program(model, args, kwargs, moves_params=True)
            found = program.first.sites
            latents = {name: x for name, x in self.samples.items() if name in program.coordinates}
            latents = {name: x for name, x in latents.items() if name not in program.missing}
            names = [name for name, site in found.items() if name not in latents and not is_factor(site)]
            informed = (
                len(program.held) < len(program.discrete) and not program.coordinates.keys() - latents.keys()
            )

            def run_at(draw: dict[str, Tensor], batch: Minibatch) -> Run:
                if informed:
                    draw = draw | _discrete_given(program, _Replicate(draw, batch, redraw=False))
                return _Replicate(draw, batch, redraw=True).call(model, args, kwargs)

            program.vectorises = not informed
            with program.params_at(self._unconstrained_params), torch.no_grad():
                return collect(program, run_at, latents, self._count, names)

    def to_arviz(self) -> "InferenceData":
        """The draws and the observed sites as ArviZ ``InferenceData``. It needs the ``arviz`` extra."""
        arviz = import_extra("arviz", "arviz", "to_arviz")
        return arviz.from_dict(
            posterior={name: self._by_chain(x).cpu().numpy() for name, x in self.samples.items()},
            observed_data={name: x.cpu().numpy() for name, x in self._observed.items()},
        )


def is_factor(site: Site) -> bool:
    """Whether a site is a ``pyro.factor``, which has no value to speak of."""
    return isinstance(sites.unwrap(site["fn"])[0], dist.Unit)


class _Replicate(Run):
    """A run at given values of the latent sites, in which the observed ones may be drawn again."""

    def __init__(self, values: Mapping[str, Tensor], batch: Minibatch, redraw: bool) -> None:
        super().__init__({}, self._given, batch)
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
        if self._redraw and msg["is_observed"] and not (msg["infer"].get("_deterministic") or is_factor(msg)):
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
