# %% [markdown]
# # Turtle headings: moment match, maximum likelihood, posterior
#
# Stephens (1969) recorded the headings of 76 turtles after they laid their eggs. Most went one way and a few
# went the opposite way. A projected normal with a full covariance can have both modes.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pycircstat2 import load_data
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.optim import ClippedAdam

import pyro_projnormal as pn

torch.set_default_dtype(torch.float64)
pyro.set_rng_seed(0)
y = pn.angles.from_angle(load_data("B3", source="fisher")["θ"], unit="deg")

# %% [markdown]
# Moment matching needs no model, start or learning rate.

# %%
fits = {"moment match": pn.moment_match(y).distribution}

# %% [markdown]
# In Pyro, the distribution goes in a sample statement like any other. Scaling `loc` and `scale` together
# leaves y unchanged. The model need not fix that scale: the priors settle it.


# %%
def projected_normal(loc, scale, correlation):
    return pn.ProjectedNormal(loc, scale_tril=scale.unsqueeze(-1) * correlation)


def model(y):
    loc = pyro.sample("loc", dist.Normal(torch.zeros(2), 1).to_event(1))
    scale = pyro.sample("scale", dist.LogNormal(torch.zeros(2), 1).to_event(1))
    correlation = pyro.sample("correlation", dist.LKJCholesky(2, torch.tensor(1.0)))
    with pyro.plate("turtles", len(y)):
        pyro.sample("y", projected_normal(loc, scale, correlation), obs=y)


def train(guide, steps):
    svi = SVI(model, guide, ClippedAdam({"lr": 0.02, "lrd": 0.05 ** (1 / steps)}), Trace_ELBO())
    for _ in range(steps):
        svi.step(y)
    return projected_normal(**guide.median(y))


# %% [markdown]
# Both guides start from the moment match on their first call. `MLEGuide` ignores the priors.

# %%
fits["maximum likelihood"] = train(pn.MLEGuide(model), 150)
guide = pn.SVIGuide(model)
fits["posterior median"] = train(guide, 300)

print(f"{'fit':20}{'log-likelihood':>15}{'direction of loc':>18}")
for name, fit in fits.items():
    print(f"{name:20}{fit.log_prob(y).sum():15.2f}{pn.angles.to_angle(fit.loc, unit='deg'):17.1f}°")

draws = Predictive(guide, num_samples=2000, parallel=True)(y)
low, high = pn.angles.to_angle(draws["loc"], unit="deg").quantile(torch.tensor([0.05, 0.95]))
print(f"90% posterior interval for the direction: {low:.1f}° to {high:.1f}°")

# %%
ax = pn.plot.density(fits["maximum likelihood"], y)
ax.set_title("76 turtle headings, and the fitted density")
Path("output").mkdir(exist_ok=True)
plt.savefig("output/turtles.png", dpi=110, bbox_inches="tight")
print("Saved output/turtles.png")
