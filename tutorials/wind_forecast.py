# %% [markdown]
# # Forecasting rounded winds with a hidden Markov model
#
# A station notes the wind each hour, to 16 points of the compass, and is sometimes out of order. The weather
# moves between regimes, and each regime has its own direction and spread. We fit the first 30 days, and score
# forecasts on the next 15. The record here is simulated: put your own in `winds`, with NaN in the gaps.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import pyro_projnormal as pn

torch.set_default_dtype(torch.float64)
pyro.set_rng_seed(0)
STEP = 22.5
REGIMES = 3
FITTED_HOURS = 30 * 24

# Spells of 4 to 30 hours, which is not quite the Markov chain that we shall fit.
spells = torch.randint(REGIMES, (100,)).repeat_interleave(torch.randint(4, 31, (100,)))[: 45 * 24]
true_locs = torch.tensor([[-1.5, -2.6], [2.0, 0.7], [-0.6, 1.0]])
winds = pn.RoundedAngle(pn.ProjectedNormal(true_locs[spells]), STEP, unit="deg").sample()
winds[torch.rand(len(winds)) < 0.1] = torch.nan
winds[200:260] = torch.nan

# %% [markdown]
# ## The model
#
# `RoundedAngle` scores a reading by the probability of its sector, and a gap by 1. `DiscreteHMM` sums the
# regimes out. With this many readings the posterior is narrow, so its mode will do.


# %%
def readings(locs):
    """The law of a reading in each regime."""
    return pn.RoundedAngle(pn.ProjectedNormal(locs), STEP, unit="deg")


def model(winds):
    with pyro.plate("regimes", REGIMES):
        locs = pyro.sample("locs", dist.Normal(torch.zeros(2), 3).to_event(1))
        transitions = pyro.sample("transitions", dist.Dirichlet(2 + 10 * torch.eye(REGIMES)))
    chain = dist.DiscreteHMM(torch.zeros(REGIMES), transitions.log(), readings(locs))
    pyro.sample("winds", chain, obs=winds)


posterior = pn.posterior(model, winds[:FITTED_HOURS], method="map")
locs = posterior.samples["locs"][0]
transitions = posterior.samples["transitions"][0]
print(posterior.message)
print("The regimes' directions:", (pn.angles.to_angle(locs, unit="deg") % 360).round().tolist())

# %% [markdown]
# ## The forecast
#
# `posterior.predict` would draw another record like the fitted one. A forecast must start from the regime
# that the weather is in now. The forward algorithm gives its probabilities, from the readings so far.

# %%
likelihoods = readings(locs).log_prob(winds[:, None]).exp()
belief = torch.ones(REGIMES) / REGIMES
beliefs = []
for likelihood in likelihoods:
    belief = (belief @ transitions) * likelihood
    belief = belief / belief.sum()
    beliefs.append(belief)
beliefs = torch.stack(beliefs)

centres = readings(locs).enumerate_support(expand=False)
masses = readings(locs).log_prob(centres).exp().T  # regimes x sectors


def forecast(now, lead):
    """The probability of each sector, `lead` hours after the hour `now`."""
    return beliefs[now] @ transitions.matrix_power(lead) @ masses


# %% [markdown]
# ## Against two plain forecasts
#
# Climatology gives each sector its share of the fitted hours. Persistence starts from the present reading,
# and gives each turn its share of the fitted turns over that lead. The score is the mean log probability of
# what was then read, so higher is better. A day ahead the chain has forgotten its regime, and the forecast
# is that of climatology.

# %%
sectors = (winds / STEP).round()
past = sectors[:FITTED_HOURS]


def log_shares(sectors):
    """The log share of each sector, with half a count added so that none is impossible."""
    counts = (sectors[sectors.isfinite()].long() % len(centres)).bincount(minlength=len(centres)) + 0.5
    return (counts / counts.sum()).log()


for lead in (1, 3, 6, 24):
    now = torch.arange(FITTED_HOURS, len(winds) - lead)
    now = now[winds[now].isfinite() & winds[now + lead].isfinite()]
    outcome = sectors[now + lead].long() % len(centres)
    turn = (outcome - sectors[now].long()) % len(centres)
    ours = forecast(now, lead).gather(1, outcome[:, None]).log().mean()
    persistence = log_shares(past[lead:] - past[:-lead])[turn].mean()
    climatology = log_shares(past)[outcome].mean()
    print(f"{lead:2} h ahead: model {ours:.2f}, persistence {persistence:.2f}, climatology {climatology:.2f}")

# %%
now = FITTED_HOURS + 48
leads = torch.arange(1, 25)
shown = torch.arange(-24, 25)
figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
fan = torch.stack([forecast(now, int(lead)) for lead in leads], dim=1)
figure.colorbar(ax.pcolormesh(leads, centres[:, 0], fan, cmap="Blues"), label="forecast probability")
ax.plot(shown, winds[now + shown], "k.")
ax.set(xlabel="hours from the forecast", ylabel="wind (degrees)", yticks=range(0, 360, 90))
Path("output").mkdir(exist_ok=True)
figure.savefig("output/wind_forecast.png", dpi=110)
print("Saved output/wind_forecast.png")
