# %% [markdown]
# # A hyperspherical autoencoder
#
# A variational autoencoder whose latent space is a sphere, with a uniform prior (Davidson et al. 2018). The
# data are scikit-learn's 1,797 handwritten digits of 8 x 8 pixels, by Alpaydin and Kaynak. Pass a number of
# epochs to train for longer or less.

# %%
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, TraceMeanField_ELBO
from pyro.optim import Adam
from sklearn.datasets import load_digits
from torch import nn

import pyro_projnormal as pn

if sys.argv[-1].isdigit():
    EPOCHS = int(sys.argv[1])
else:
    EPOCHS = 150
N = 3  # The ordinary sphere, so that it can be drawn.

pyro.set_rng_seed(0)
digits = load_digits()
order = torch.randperm(len(digits.data))
images = (torch.tensor(digits.data) > 7).float()[order]
labels = torch.tensor(digits.target)[order]
train = images[:1400]
test = images[1400:]

# %% [markdown]
# The encoder gives each image a `loc` and one scale, of shape `(rows, 1)`. With one scale a row the KL
# divergence to the prior is exact, and `TraceMeanField_ELBO` uses it.

# %%
encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, N + 1))
decoder = nn.Sequential(nn.Linear(N, 128), nn.ReLU(), nn.Linear(128, 64))


def encode(x):
    loc, log_scale = encoder(x).split([N, 1], dim=-1)
    return pn.ProjectedNormal(loc, scale=(log_scale - 2).exp())


def model(x):
    pyro.module("decoder", decoder)
    with pyro.plate("images", len(x)):
        z = pyro.sample("z", pn.SphericalUniform(N))
        pyro.sample("x", dist.Bernoulli(logits=decoder(z)).to_event(1), obs=x)


def guide(x):
    pyro.module("encoder", encoder)
    with pyro.plate("images", len(x)):
        pyro.sample("z", encode(x))


svi = SVI(model, guide, Adam({"lr": 5e-3}), TraceMeanField_ELBO())
for _ in range(EPOCHS):
    for batch in torch.randperm(len(train)).split(100):
        svi.step(train[batch])

# %% [markdown]
# The bound on images that it has not seen, beside a model in which the pixels are independent.

# %%
with torch.no_grad():
    posterior = encode(test)
    divergence = torch.distributions.kl_divergence(posterior, pn.SphericalUniform(N)).mean()
    codes = encode(images).mode
bound = -sum(svi.evaluate_loss(test) for _ in range(10)) / (10 * len(test))
independent = dist.Bernoulli((train.sum(0) + 1) / (len(train) + 2)).log_prob(test).sum(-1).mean()
print(f"Held-out bound, in nats an image: {bound:.1f}, of which the KL term takes {divergence:.1f}")
print(f"Independent pixels: {independent:.1f}")

# %% [markdown]
# The labels played no part in training, yet the digits gather on the sphere.

# %%
latitude = codes[:, 2].clamp(-1, 1).asin()
longitude = torch.atan2(codes[:, 1], codes[:, 0])
figure, ax = plt.subplots(figsize=(8, 4), subplot_kw={"projection": "mollweide"})
for digit in range(10):
    ax.scatter(longitude[labels == digit], latitude[labels == digit], s=6, label=str(digit))
ax.set(title="Each digit's most likely point of the latent sphere", xticklabels=[], yticklabels=[])
ax.grid(alpha=0.3)
ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, markerscale=2.5)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/autoencoder.png", dpi=100, bbox_inches="tight")
print("Saved output/autoencoder.png")
