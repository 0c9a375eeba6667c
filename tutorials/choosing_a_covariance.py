# %% [markdown]
# # Choosing a covariance by AIC
#
# Three structures for Σ, each inside the next:
#
# - `"isotropic"` gives round contours about one mode.
# - `"esag"` gives elliptical contours. On the circle it is the same as isotropic.
# - `"full"` can also be skewed or heavy-tailed, or have a second mode opposite the first.
#
# AIC charges each for its parameters, and the lowest wins.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
from drosolf import orns
from pycircstat2 import load_data

import pyro_projnormal as pn

# %% [markdown]
# On the circle: the headings of 76 turtles (Stephens 1969). On the sphere: the pattern of response to each of
# 110 odours in the fly's three most active receptor types (Hallem & Carlson 2006).

# %%
turtles = pn.angles.from_angle(load_data("B3", source="fisher")["θ"].astype(float), unit="deg")
rates = orns.orns()
odours = pn.normalize(rates[rates.mean().nlargest(3).index])

# %%
figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
for row, (name, y) in zip(axes, {"turtles": turtles, "odours": odours}.items(), strict=True):
    fits = {
        structure: pn.max_likelihood(y, covariance=structure) for structure in ("isotropic", "esag", "full")
    }
    print(f"\n{name:10}{'parameters':>12}{'log-likelihood':>16}{'AIC':>10}")
    for ax, (structure, fit) in zip(row, fits.items(), strict=True):
        print(f"{structure:10}{fit.num_parameters:12}{fit.log_likelihood:16.2f}{fit.aic:10.2f}")
        pn.plot.density(fit.distribution, y, ax=ax).set_title(f"{name}, {structure}: AIC {fit.aic:.0f}")
    best = min(fits, key=lambda structure: fits[structure].aic)
    print(f"AIC chooses {best!r} for the {name}.")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/choosing_a_covariance.png", dpi=90)
print("Saved output/choosing_a_covariance.png\n")

# %% [markdown]
# The summary gives the estimates with their standard errors.

# %%
print(fits[best].summary())
