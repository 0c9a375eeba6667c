# %% [markdown]
# # A network that predicts a direction, and says how sure it is
#
# Each of scikit-learn's handwritten digits, by Alpaydin and Kaynak, is turned by a random angle and given
# some noise. A network must say which way is up.
#
# A 0 or an 8 looks much the same upside down, so a good answer can have two peaks. A projected normal with a
# full covariance can give them. Pass a number of steps to train for longer or less.

# %%
import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn

import pyro_projnormal as pn

if sys.argv[-1].isdigit():
    STEPS = int(sys.argv[1])
else:
    STEPS = 2000

torch.manual_seed(0)
digits = load_digits()
order = torch.randperm(len(digits.images))
images = nn.functional.pad(torch.tensor(digits.images).float()[order] / 16, (1, 1, 1, 1))
labels = torch.tensor(digits.target)[order]


def turn(upright):
    """Each image turned and speckled at random, and the unit vector to where its top now points."""
    up = pn.SphericalUniform(2).sample((len(upright),))
    x, y = up.unbind(-1)
    rotations = torch.stack([y, x, 0 * x, -x, y, 0 * x], -1).view(-1, 2, 3)
    grid = nn.functional.affine_grid(rotations, [len(upright), 1, 10, 10], align_corners=False)
    turned = nn.functional.grid_sample(upright[:, None], grid, align_corners=False)[:, 0]
    return turned + 0.4 * torch.rand(len(turned), 1, 1) * torch.randn_like(turned), up


# %% [markdown]
# The last layer gives `loc` and the Cholesky factor of the covariance. Scaling both together changes nothing,
# so the factor's determinant is held at 1. The loss is the negative log density. For the first half of
# training the covariance is the identity, since a network that may give two peaks at once learns little else.

# %%
network = nn.Sequential(
    nn.Flatten(), nn.Linear(100, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 4)
)


def predict(turned, isotropic=False):
    loc, stretch, shear = network(turned).split([2, 1, 1], dim=-1)
    if isotropic:
        return pn.ProjectedNormal(loc)
    factor = torch.cat([stretch.exp(), 0 * shear, shear, (-stretch).exp()], -1).view(-1, 2, 2)
    return pn.ProjectedNormal(loc, scale_tril=factor)


optimiser = torch.optim.Adam(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, max_lr=0.01, total_steps=STEPS)
for step in range(STEPS):
    turned, up = turn(images[torch.randint(1400, (128,))])
    optimiser.zero_grad()
    predict(turned, isotropic=step < STEPS / 2).log_prob(up).mean().neg().backward()
    nn.utils.clip_grad_norm_(network.parameters(), 1.0)
    optimiser.step()
    schedule.step()

# %% [markdown]
# On digits that it has not seen, `mode` is the best guess, and the length of the exact mean says how sure the
# network is. Its draws say how often that guess should be upside down, which we can check.
#
# The truth lies in the 90% region if a tenth of the draws have a lower density. In this family two peaks
# come with heavy tails, so both checks find the network somewhat more cautious than it needs to be.

# %%
turned, up = turn(images[1400:])
with torch.no_grad():
    answer = predict(turned)
draws = answer.sample((500,))
guess = answer.mode
errors = (guess * up).sum(-1).clamp(-1, 1).acos().rad2deg()
certainty = answer.moments("exact").mean.norm(dim=-1)
sure = certainty > certainty.median()
expected = ((draws * guess).sum(-1) < 0).float().mean()
covered = (answer.log_prob(draws) < answer.log_prob(up)).float().mean(0) > 0.1
print(f"Held-out log density: {answer.log_prob(up).mean():.2f}; by chance {-math.log(math.tau):.2f}")
print(
    f"Mean error in degrees. The surer half: {errors[sure].mean():.0f}; the rest: {errors[~sure].mean():.0f}"
)
print(f"Upside down. Expected: {expected:.2f}; found: {(errors > 90).float().mean():.2f}")
print(f"Share of truths in the 90% region: {covered.float().mean():.2f}")

# %%
angles = torch.linspace(0, math.tau, 361)
densities = answer.log_prob(pn.angles.from_angle(angles, unit="rad")[:, None]).exp()
figure = plt.figure(figsize=(10, 3.4))
for column, digit in enumerate([2, 4, 7, 0, 1, 8]):
    row = int((labels[1400:] == digit).nonzero()[0])
    figure.add_subplot(2, 6, column + 1, xticks=[], yticks=[]).imshow(turned[row].numpy(), cmap="Greys")
    ax = figure.add_subplot(2, 6, column + 7, projection="polar")
    ax.set(xticks=[], yticks=[])
    ax.fill(angles.numpy(), densities[:, row].sqrt().numpy(), alpha=0.6)  # So that area is probability.
    ax.axvline(float(pn.angles.to_angle(up[row], unit="rad")), color="black", linewidth=1)
figure.suptitle("Which way is up? The predicted density, and the truth as a line")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/predicting_a_direction.png", dpi=100, bbox_inches="tight")
print("Saved output/predicting_a_direction.png")
