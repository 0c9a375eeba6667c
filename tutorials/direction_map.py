# %% [markdown]
# # Mapping a field of directions with a Gaussian process
#
# A current's direction was measured once at each of 40 places, and we want it everywhere else. Each
# coordinate of `loc` is a Gaussian process over the map, so nearby places share their direction and their
# spread. The measurements here are simulated, round an eddy: put your own in `places` and `y`.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import pyro_projnormal as pn

torch.set_default_dtype(torch.float64)
pyro.set_rng_seed(0)


def measure(count):
    """Random places in the unit square, and a noisy direction at each."""
    places = torch.rand(count, 2)
    east, north = (places - 0.5).unbind(-1)
    eddy = 20 * torch.stack([-north, east], dim=-1) * torch.exp(-4 * (east**2 + north**2))[:, None]
    return places, pn.ProjectedNormal(eddy + torch.tensor([1.5, 0.0])).sample()


places, y = measure(40)
new_places, new_y = measure(200)

# %% [markdown]
# ## The model
#
# The field is its covariance's Cholesky factor times white noise. The identity covariance of `y` fixes the
# gauge, so `amplitude` is in units of the measurements' noise.


# %%
def covariance(first, second, amplitude, length):
    """The Matérn 3/2 covariance between two sets of places."""
    distance = 3**0.5 * (first[:, None] - second).norm(dim=-1) / length
    return amplitude**2 * (1 + distance) * torch.exp(-distance)


def root(amplitude, length):
    """The Cholesky factor of the covariance at the measured places."""
    jitter = 1e-6 * amplitude**2 * torch.eye(len(places))
    return torch.linalg.cholesky(covariance(places, places, amplitude, length) + jitter)


def model():
    amplitude = pyro.sample("amplitude", dist.LogNormal(1.0, 0.5))
    length = pyro.sample("length", dist.LogNormal(-0.7, 0.5))
    white = pyro.sample("white", dist.Normal(torch.zeros(len(places), 2), 1).to_event(2))
    with pyro.plate("places", len(places)):
        pyro.sample("y", pn.ProjectedNormal(root(amplitude, length) @ white), obs=y)


posterior = pn.posterior(model, num_samples=100)
print(posterior.message)

# %% [markdown]
# ## Kriging
#
# `posterior.predict` would reuse the fitted `white`, which belongs to the measured places. At a new place the
# field is Gaussian given those, and its variance adds to that of the noise. So a new measurement follows a
# projected normal at each draw, and a mixture of them over the posterior.


# %%
def krige(targets):
    """The law of a new measurement at each target, with a batch shape of draws x targets."""
    locs = []
    scales = []
    for amplitude, length, white in zip(
        posterior.samples["amplitude"], posterior.samples["length"], posterior.samples["white"], strict=True
    ):
        across = covariance(places, targets, amplitude, length)
        weights = torch.linalg.solve_triangular(root(amplitude, length), across, upper=False)
        variance = amplitude**2 - weights.square().sum(0)
        locs.append(weights.T @ white)
        scales.append((1 + variance).sqrt())
    return pn.ProjectedNormal(torch.stack(locs), scale=torch.stack(scales)[..., None])


def mean_direction(law):
    """E[y] over the posterior. It is short where the direction is uncertain."""
    return pn.isotropic_moments(law.loc, law.scale[..., 0]).mean.mean(0)


# %% [markdown]
# ## Against two plain maps
#
# One gives every place the same distribution. The other copies the nearest measurement.


# %%
def mean_error(predicted):
    """The mean angle from the held-out measurements, in degrees."""
    return (pn.normalize(predicted) * new_y).sum(-1).clamp(-1, 1).acos().rad2deg().mean()


law = krige(new_places)
log_density = law.log_prob(new_y).exp().mean(0).log().mean()
constant = pn.max_likelihood(y, covariance="isotropic").distribution
nearest = y[torch.cdist(new_places, places).argmin(1)]
print(f"Held-out log density: process {log_density:.2f}, constant {constant.log_prob(new_y).mean():.2f}")
print(
    f"Mean error in degrees: process {mean_error(mean_direction(law)):.1f}, "
    f"nearest {mean_error(nearest):.1f}, constant {mean_error(constant.loc):.1f}"
)

# %%
ticks = torch.linspace(0, 1, 15)
grid = torch.cartesian_prod(ticks, ticks)
figure, ax = plt.subplots(figsize=(5.5, 5.5), layout="constrained")
ax.quiver(*grid.T, *mean_direction(krige(grid)).T, color="C0", pivot="middle", scale=18, label="mapped")
ax.quiver(*places.T, *y.T, pivot="middle", scale=18, label="measured")
ax.set(aspect="equal", title="A short arrow is an uncertain direction", xlabel="east", ylabel="north")
ax.legend(loc="upper right")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/direction_map.png", dpi=110)
print("Saved output/direction_map.png")
