"""``PopulationModel`` as a plain Pyro model: on minibatches, and in a subclass."""

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import pyro_projnormal as pn
from benchmarks.population_truths import population, trials

from .conftest import COUNTS, QUICK, unconverged

LABELS = pd.Series(list("abc") * 8)


def rates():
    return pd.DataFrame(torch.poisson(torch.full((24, 3), 9.0)).numpy(), columns=list("xyz"))


def scores(model, latents, *batch):
    trace = poutine.trace(poutine.condition(model, latents)).get_trace(*batch)
    trace.compute_log_prob()
    return trace.nodes["responses"]["log_prob"]


@pytest.mark.parametrize(
    ("options", "labels"),
    [
        ({"family": pn.ProjectedNormalBc, "B": "diagonal"}, LABELS),
        ({"normalize": True}, LABELS),
        ({"family": COUNTS, "tuning": pn.Continuous(5)}, pd.Series(range(24))),
    ],
)
@pytest.mark.parametrize("prepared", [False, True])
def test_a_minibatch_is_scored_as_in_the_whole(options, labels, prepared):
    frame, model = rates(), pn.PopulationModel(**options)
    trace = poutine.trace(pn.PopulationModel(**options)).get_trace(frame, labels)
    latents = {name: site["value"] for name, site in trace.iter_stochastic_nodes() if name != "trials"}
    whole = scores(pn.PopulationModel(**options) if prepared else model, latents, frame, labels)
    if prepared:
        model.prepare(frame, labels)
    for rows in [2, 4, 5], [7]:  # Both lack the first condition.
        batch = frame.iloc[rows, ::-1], labels[rows]
        torch.testing.assert_close(scores(model, latents, *batch), whole[rows], atol=1e-3, rtol=1e-4)


def test_a_first_minibatch_that_is_not_enough_names_the_remedy():
    frame, model = rates(), pn.PopulationModel(normalize=True)
    model(frame[:2], LABELS[:2])
    with pytest.raises(ValueError, match=r"'c'.*model\.prepare"):
        model(frame[1:3], LABELS[1:3])


def test_a_later_minibatch_beyond_the_ellipsoid_names_the_remedy():
    frame, model = (
        rates(),
        pn.PopulationModel(pn.ProjectedNormalBc, priors={"log_pool": dist.Normal(5.0, 0.1)}),
    )
    model(frame[:6], LABELS[:6])
    with pytest.raises(ValueError, match=r"model\.prepare"):
        model(3 * frame[6:12], LABELS[6:12])


class Untuned(pn.PopulationModel):
    def drive(self, count, noise):
        mean = pyro.sample("mean", dist.Normal(torch.zeros_like(noise["cov_diag"]), 5).to_event(1))
        return mean.expand(count, -1)


class Penalised(pn.PopulationModel):
    def __call__(self, responses, conditions, batch_size=None):
        with poutine.trace() as tracer:
            super().__call__(responses, conditions, batch_size)
        pyro.factor("untuned", -1e4 * tracer.trace.nodes["loc"]["value"].var(-2).sum())


@unconverged
@pytest.mark.parametrize("kind", [Untuned, Penalised])
def test_the_fit_runs_what_a_subclass_overrides(kind):
    responses, labels = trials(population(3, 2, tuning=3.0), 10)
    loc = kind(rank=0).fit(responses, labels, **QUICK).draws["loc"].mean(0)
    assert (loc[0] - loc[1]).abs().max() < 0.1


@unconverged
def test_it_fits_in_inference_mode():
    responses, labels = trials(population(3, 2), 10)
    outside = pn.PopulationModel(rank=0).fit(responses, labels, method="map")
    with torch.inference_mode():
        inside = pn.PopulationModel(rank=0).fit(responses.clone(), labels.clone(), method="map")
    assert torch.equal(inside.draws["loc"], outside.draws["loc"])
