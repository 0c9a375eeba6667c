# %% [markdown]
# # Firing rates: pooling, and divisive normalisation
#
# The rates of 24 fly receptor types to 110 odours (Hallem & Carlson 2006), by chemical class. For spike
# counts, or a file of your own, see `populations.py`.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from drosolf import orns
from scipy.stats import vonmises_fisher

import pyro_projnormal as pn

# The odours come in runs of one chemical class. The runs are model-labelled, from the odours' names.
runs = {"amine": 3, "lactone": 5, "acid": 15, "sulfur": 2, "terpene": 16, "aldehyde": 8}
runs |= {"ketone": 6, "aromatic": 13, "alcohol": 18, "ester": 24}
rates = orns.orns().reset_index(drop=True)
conditions = pd.Series(np.repeat(list(runs), list(runs.values())))

# %% [markdown]
# ## A posterior, a decoder and a figure
#
# `ProjectedNormal` models the pattern of a response and leaves out its size. Every fourth trial of each
# condition is held out.

# %%
held = conditions.groupby(conditions).cumcount() % 4 == 3
posterior = pn.PopulationModel(normalize=True).fit(rates[~held], conditions[~held])
print(posterior.summary(max_rows=5))
correct = np.mean([a == b for a, b in zip(posterior.predict(rates[held]), conditions[held], strict=True)])
print(f"\nDecoding: {correct:.0%} of {held.sum()} held-out trials; chance is {1 / conditions.nunique():.0%}")

Path("output").mkdir(exist_ok=True)
pn.plot.tuning_curves(posterior).figure.savefig("output/fly_receptors.png", dpi=110, bbox_inches="tight")

# %% [markdown]
# ## What pooling gains
#
# The rivals fit each condition alone. All three densities are against surface area, so they can be compared.

# %%
scores = {"projected normal, pooled": posterior.log_prob(rates[held], conditions[held]).tolist()}
for label in conditions[held].unique():
    same = conditions.map(lambda other, label=label: other == label)
    train, test = (pn.normalize(rates[same & part].astype(float)).numpy() for part in (~held, held))
    alone = pn.max_likelihood(train, covariance="diagonal", shrinkage=0.3).distribution
    scores.setdefault("projected normal, separate", []).extend(alone.log_prob(torch.tensor(test)).tolist())
    length = np.linalg.norm(train.mean(0))
    kappa = length * (train.shape[1] - length**2) / (1 - length**2)  # Close to the maximum likelihood.
    fisher = vonmises_fisher(train.mean(0) / length, kappa)
    scores.setdefault("von Mises-Fisher, separate", []).extend(np.atleast_1d(fisher.logpdf(test)))


def show(title, scores):
    print(f"\n{'Held-out log density, ' + title:44}{'mean':>9}{'median':>9}")
    for name, values in scores.items():
        print(f"{name:44}{np.mean(values):9.2f}{np.median(values):9.2f}")


show("against surface area", scores)

# %% [markdown]
# ## Are the rates divisively normalised?
#
# `ProjectedNormalBc` takes the raw rates. Its density is against volume, so it cannot be compared with those
# above. Its rival is a Gaussian, which is the same model with B next to 0. A small gap means that the
# recording shows little sign of a shared ceiling.

# %%
negligible = 1e-9 * torch.eye(rates.shape[1]) / (rates**2).sum(axis=1).max()
scores = {}
for name, B in {"divisive normalisation": "isotropic", "Gaussian": negligible}.items():
    fit = pn.PopulationModel(pn.ProjectedNormalBc, B=B).fit(rates[~held], conditions[~held])
    scores[name] = fit.log_prob(rates[held], conditions[held]).tolist()
show("against volume", scores)

# %% [markdown]
# ## Recovering a circuit
#
# Six neurons have tuned drives, at three contrasts, and different weights in the pool. The model measures x
# in units of the noise, whose mean variance here is 1, so c can be compared directly.

# %%
torch.manual_seed(0)
angles = torch.arange(6) * torch.pi / 3
drives = torch.cat([contrast * (angles[:, None] - angles).cos().exp() for contrast in (0.5, 1.5, 4.0)])
weights = torch.tensor([0.5, 1.0, 2.0, 1.0, 0.5, 3.0]) / 1000
c = 0.03
trials = pn.ProjectedNormalBc(drives, B=weights.diag(), c=c).sample((40,))
model = pn.PopulationModel(pn.ProjectedNormalBc, rank=0, B="diagonal")
draws = model.fit(trials.flatten(0, 1), torch.arange(len(drives)).repeat(40)).draws

levels = torch.tensor([0.05, 0.5, 0.95]).double()
low, middle, high = draws["c"].quantile(levels)
print(f"\nc is {c}, and is estimated at {middle:.3f} (90%: {low:.3f} to {high:.3f})")
low, middle, high = draws["B"].diagonal(dim1=1, dim2=2).quantile(levels, dim=0)
print(f"The pool weights are recovered to within {(middle / weights - 1).abs().max():.0%}")

figure, ax = plt.subplots(figsize=(5, 3.5))
ax.errorbar(
    range(6), middle, torch.stack([middle - low, high - middle]).numpy(), fmt="o", label="posterior, 90%"
)
ax.plot(weights, "k_", markersize=18, label="truth")
ax.set(xlabel="neuron", ylabel="weight in the pool")
ax.legend()
figure.savefig("output/circuit.png", dpi=110, bbox_inches="tight")
print("Saved output/fly_receptors.png and output/circuit.png")
