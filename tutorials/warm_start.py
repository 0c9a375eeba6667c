# %% [markdown]
# # Cold against warm start
#
# Five groups of directions in 12 dimensions share a full covariance. Pyro's `AutoDelta` fits the same
# hierarchical model twice: from its default start, and from `init_to_moment_match`.

# %%
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta
from pyro.optim import Adam

import pyro_projnormal as pn

pyro.set_rng_seed(0)
n = 12
groups = 5
group = torch.arange(groups).repeat_interleave(300)
true_loc = torch.randn(n) + 0.5 * torch.randn(groups, n)
y = pn.ProjectedNormal(true_loc[group], cov_factor=0.3 * torch.randn(n, 3), cov_diag=0.1).sample()


# %%
def model(y, group):
    centre = pyro.sample("centre", dist.Normal(torch.zeros(n), 1).to_event(1))
    spread = pyro.sample("spread", dist.LogNormal(-1.0, 1.0))
    scale = pyro.sample("scale", dist.LogNormal(-torch.ones(n), 1).to_event(1))
    correlation = pyro.sample("correlation", dist.LKJCholesky(n, torch.tensor(1.0)))
    with pyro.plate("groups", groups):
        loc = pyro.sample("loc", dist.Normal(centre, spread).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", pn.ProjectedNormal(loc[group], scale_tril=scale[:, None] * correlation), obs=y)


def losses(guide):
    pyro.clear_param_store()
    svi = SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO())
    return torch.tensor([svi.step(y, group) for _ in range(200)]) / len(y)


# %% [markdown]
# The warm start takes the model and its arguments, and nothing else. `NUTS(model, init_strategy=...)` takes
# the same object, and `pn.MLEGuide` and `pn.SVIGuide` make it for themselves.

# %%
clock = time.perf_counter()
start = pn.init_to_moment_match(model, y, group)
print(f"The warm start took {time.perf_counter() - clock:.2f} s")
curves = {"cold": losses(AutoDelta(model)), "warm": losses(AutoDelta(model, init_loc_fn=start))}

best = min(curve.min() for curve in curves.values())
figure, ax = plt.subplots(figsize=(6, 4))
for name, curve in curves.items():
    print(f"{name}: {curve[0] - best:.2f} nats a row short at step 0, and {curve[-1] - best:.2f} at the end")
    ax.plot(curve, label=f"{name} start")
ax.set(xlabel="step of Adam, at rate 0.01", ylabel="loss, in nats a row")
ax.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/warm_start.png", dpi=110, bbox_inches="tight")
print("Saved output/warm_start.png")
