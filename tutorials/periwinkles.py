# %% [markdown]
# # Regression on a direction: periwinkles
#
# 31 small blue periwinkles were moved down the shore, and the distance and direction of each one's next
# journey recorded (Fisher 1993, data set B.20). Here `loc` is linear in the distance, so the direction and
# the concentration can both change with it. The identity covariance fixes the gauge.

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
table = load_data("B20", source="fisher")
distance = torch.tensor(table["x"].to_numpy(float))
y = pn.angles.from_angle(table["θ"], unit="deg")


# %% [markdown]
# ## In one line

# %%
regression = pn.Regression("θ ~ x", unit="deg")
fit = regression.fit(table)
print(fit.summary())
print(f"Log-likelihood from the formula: {regression.fit(table, method='mle').log_likelihood:.4f}")

figure, (left, ax) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
pn.plot.effects(fit, "x", ax=left).set(title="pn.Regression", xlabel="distance moved")

# %% [markdown]
# ## As a Pyro model
#
# Write the model yourself when a formula cannot say what you mean. This is the same one, but for its priors.


# %%
def model(distance, y=None):
    intercept = pyro.sample("intercept", dist.Normal(torch.zeros(2), 3).to_event(1))
    slope = pyro.sample("slope", dist.Normal(torch.zeros(2), 10).to_event(1))
    with pyro.plate("periwinkles", len(distance)):
        pyro.sample("y", pn.ProjectedNormal(intercept + slope * distance.unsqueeze(-1) / 100), obs=y)


def train(guide, steps):
    svi = SVI(model, guide, ClippedAdam({"lr": 0.02, "lrd": 0.05 ** (1 / steps)}), Trace_ELBO())
    return [svi.step(distance, y) for _ in range(steps)]


# %% [markdown]
# Under `MLEGuide`, the loss of SVI is the negative log-likelihood.

# %%
print(f"Maximum log-likelihood: {-train(pn.MLEGuide(model), 100)[-1]:.2f}")

guide = pn.SVIGuide(model)
train(guide, 200)

# %% [markdown]
# To predict, call the model with new distances and no observations.

# %%
grid = torch.linspace(0, 125, 50)
draws = Predictive(model, guide=guide, num_samples=400)(grid)
locs = draws["intercept"] + draws["slope"] * grid.unsqueeze(-1) / 100


def degrees(vectors):
    """Angles from -90° to 270°, which puts the cut opposite the data."""
    return (pn.angles.to_angle(vectors, unit="deg") + 90) % 360 - 90


levels = torch.tensor([0.05, 0.5, 0.95])
low, middle, high = degrees(locs).quantile(levels, dim=0)
print(f"Mean direction: {middle[0]:.0f}° at distance 0, and {middle[-1]:.0f}° at 125")

ax.fill_between(
    grid, *degrees(draws["y"]).quantile(levels, dim=0)[::2], alpha=0.15, label="a new periwinkle, 90%"
)
ax.fill_between(grid, low, high, color="C0", alpha=0.35, label="mean direction, 90%")
ax.plot(grid, middle)
ax.plot(distance, degrees(y), "k.", label="data")
ax.set(title="The Pyro model", xlabel="distance moved", ylabel="direction (degrees)")
ax.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/periwinkles.png", dpi=110, bbox_inches="tight")
print("Saved output/periwinkles.png")
