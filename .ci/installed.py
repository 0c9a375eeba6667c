"""Check an installed copy of the package, in an environment that has the core dependencies alone."""

from collections.abc import Callable
from importlib.resources import files

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam

import pyro_projnormal as pn


def model(y: torch.Tensor) -> None:
    loc = pyro.sample("loc", dist.Normal(torch.zeros(3), 5).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", pn.ProjectedNormal(loc), obs=y)


def import_error(call: Callable) -> str:
    try:
        call()
    except ImportError as error:
        return str(error)
    raise AssertionError("An extra is installed, so this environment is not a clean one.")


assert "site-packages" in pn.__file__, pn.__file__
assert files("pyro_projnormal").joinpath("py.typed").is_file()

pyro.set_rng_seed(0)
truth = pn.ProjectedNormal(torch.tensor([3.0, -1.0, 2.0]))
y = truth.sample((2000,))
guide = pn.SVIGuide(model)
svi = SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO())
for _ in range(20):
    svi.step(y)
assert (guide.median(y)["loc"] - truth.loc).abs().max() < 0.3

posterior = pn.PopulationModel().fit(y[:40], ["a", "b"] * 20, method="map")
assert "[plot]" in import_error(lambda: pn.plot.density(truth))
assert "[arviz]" in import_error(posterior.to_arviz)
print("The installed package fits with the core dependencies alone.")
