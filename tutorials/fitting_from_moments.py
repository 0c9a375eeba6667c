# %% [markdown]
# # Fitting from moments alone
#
# `moment_match` needs only the mean and covariance of y. They may come from a table in a paper, from a
# stream too long to store, or from a theory.

# %%
from pathlib import Path

import torch

import pyro_projnormal as pn

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
truth = pn.ProjectedNormal(
    torch.tensor([0.48, 0.6, 0.64]), torch.tensor([[0.3, 0.1, -0.05], [0.1, 0.2, 0.0], [-0.05, 0.0, 0.45]])
)


def error(fit, truth, name="covariance_matrix"):
    """The squared error of one parameter, relative to its own square."""
    estimate = getattr(fit.distribution, name)
    true = getattr(truth, name)
    return f"{100 * (estimate - true).square().sum() / true.square().sum():.1g}%"


# %% [markdown]
# ## From a table
#
# Three decimals are enough. The exact moments matter more: the Taylor formulas leave a bias.

# %%
table = pn.Moments(*(moment.round(decimals=3) for moment in truth.moments("exact")))
for method in ("exact", "taylor"):
    fit = pn.moment_match(table, method=method)
    print(f"From a table, {method}: Σ is off by {error(fit, truth)}")

# %% [markdown]
# ## From a stream
#
# An accumulator takes the rows a chunk at a time. Several can work apart and then be merged.

# %%
first = pn.MomentAccumulator()
second = pn.MomentAccumulator()
for _ in range(50):
    first.update(truth.sample((10_000,)))
    second.update(truth.sample((10_000,)))
fit = pn.moment_match(first.merge(second).moments())
print(f"From {first.count:,.0f} rows: Σ is off by {error(fit, truth)}")

ax = pn.plot.moments(fit.distribution, truth.sample((2000,)))
Path("output").mkdir(exist_ok=True)
ax.figure.savefig("output/fitting_from_moments.png", dpi=110, bbox_inches="tight")
print("Saved output/fitting_from_moments.png")

# %% [markdown]
# ## A normalisation pool, from several conditions
#
# One set of moments cannot determine both a full B and a full Σ. A batch of them can, if the conditions
# differ only in `loc`. Fixing c at its true value puts the estimates on the true scale.

# %%
pool = torch.tensor([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 0.7]])
circuit = pn.ProjectedNormalBc(torch.randn(4, 3), truth.covariance_matrix, B=pool, c=0.5)
fit = pn.moment_match(circuit.moments("exact"), pn.ProjectedNormalBc, B="full", c=0.5)
print(f"From 4 conditions: B is off by {error(fit, circuit, 'B')}")
