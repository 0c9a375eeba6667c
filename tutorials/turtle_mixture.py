# %% [markdown]
# # The turtles' two modes, as a Pyro mixture
#
# Of the 76 turtles that Stephens (1969) followed, most went one way and a few went the opposite way. Here
# each turtle belongs to one of two groups, and `pn.posterior` sums out which.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pycircstat2 import load_data

import pyro_projnormal as pn

torch.set_default_dtype(torch.float64)
pyro.set_rng_seed(0)
y = pn.angles.from_angle(load_data("B3", source="fisher")["θ"], unit="deg")


def model(y):
    shares = pyro.sample("shares", dist.Dirichlet(torch.ones(2)))
    with pyro.plate("groups", 2):
        loc = pyro.sample("loc", dist.Normal(torch.zeros(2), 3).to_event(1))
    with pyro.plate("turtles", len(y)):
        group = pyro.sample("group", dist.Categorical(shares))
        pyro.sample("y", pn.ProjectedNormal(loc[group]), obs=y)


# %% [markdown]
# The groups start from clusters of the headings. There is no guide to choose and no learning rate.

# %%
posterior = pn.posterior(model, y)
print(posterior.summary())

# %% [markdown]
# The draws are plain tensors, so anything computed from them has a posterior too. Which group is numbered
# 0 is arbitrary, so name them by their size.

# %%
shares = posterior.samples["shares"]
loc = posterior.samples["loc"]
larger = int(shares.mean(0).argmax())
for name, group in (("larger", larger), ("smaller", 1 - larger)):
    angles = pn.angles.to_angle(loc[:, group], unit="deg") % 360
    low, middle, high = angles.quantile(torch.tensor([0.05, 0.5, 0.95]))
    share = shares[:, group].mean()
    print(f"{name} group: {share:.2f} of the turtles, heading {middle:.0f}° ({low:.0f}° to {high:.0f}°)")

# %% [markdown]
# Given the data, `predict` draws each turtle's group from its posterior.

# %%
against = (posterior.predict(y)["group"] != larger).double().mean(0)
print(f"turtles that probably went the other way: {int((against > 0.5).sum())}")

# %%
fitted = dist.MixtureSameFamily(dist.Categorical(shares.mean(0)), pn.ProjectedNormal(loc.mean(0)))
ax = pn.plot.polar(fitted, y, compass=True)
ax.set_title("76 turtle headings, and two groups")
Path("output").mkdir(exist_ok=True)
plt.savefig("output/turtle_mixture.png", dpi=110, bbox_inches="tight")
print("Saved output/turtle_mixture.png")
