# %% [markdown]
# # From a CSV of spike counts to tuning curves, correlations and decoding
#
# By default this simulates a recording, saves it, and reads it back. To fit your own, with a row per trial
# and a column per neuron, name its label columns. `--tuning` gives the kind of each: a period, `continuous`,
# `contrast` or `label`.
#
#     python tutorials/populations.py reaches.csv target
#     python tutorials/populations.py gratings.csv angle contrast --tuning 180 contrast --neurons "V1*"

# %%
import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pyro_projnormal as pn


def simulate(path):
    """Orientation-tuned Poisson cells under a shared gain. One is silent, and one is lost near the end."""
    random = np.random.default_rng(0)
    orientation = np.tile(np.arange(0, 180, 15), 20)
    preferred = random.uniform(0, 180, 20)
    bumps = np.exp(2 * (np.cos(np.radians(2 * (orientation[:, None] - preferred))) - 1))
    rates = random.gamma(3, 1.5, 20) * (0.05 + bumps) * random.gamma(8, 1 / 8, (len(orientation), 1))
    table = pd.DataFrame(random.poisson(rates), dtype="Int64").add_prefix("cell")
    table["cell0"] = 0
    table.loc[200:, "cell1"] = pd.NA
    table.assign(orientation=orientation).to_csv(path, index_label="trial")


def kind(word):
    """The entry of `tuning` that a word on the command line stands for."""
    named = {"label": None, "continuous": pn.Continuous(), "contrast": pn.Contrast()}
    if word in named:
        return named[word]
    return pn.Circular(float(word))


parser = argparse.ArgumentParser(description="Fit a population: a simulated one, or the one in a CSV file.")
parser.add_argument("path", nargs="?", type=Path, help="a CSV file, with a row per trial")
parser.add_argument("labels", nargs="*", help="the columns that together give a trial's stimulus")
parser.add_argument(
    "--tuning", nargs="+", type=kind, help="for each: a period, continuous, contrast or label"
)
parser.add_argument("--neurons", nargs="+", help="names or patterns; by default, the other numeric columns")
parser.add_argument("--ignore", nargs="+", default=[], help="columns that are not neurons")
parser.add_argument("--rank", type=int, default=2, help="the number of factors in the shared noise")
parser.add_argument("--method", default="svi", help="map gives a quick look, with no intervals")
parser.add_argument("--encoding", help="needed only for a legacy code page")
arguments = sys.argv[1:]
if "ipykernel" in sys.modules:  # A notebook's own arguments are not meant for this script.
    arguments = []
options = parser.parse_args(arguments)
if options.path and not (options.path.is_file() and options.labels):
    parser.error("give the path of a CSV file, and then the names of its label columns")
Path("output").mkdir(exist_ok=True)
if not options.path:
    options.path = Path("output/recording.csv")
    options.labels = ["orientation"]
    options.tuning = options.tuning or [pn.Circular(180)]
    simulate(options.path)

# %% [markdown]
# ## Read and fit
#
# A blank cell becomes NaN, a neuron that was not recorded on that trial. A random fifth of the trials of
# each stimulus is held out. A file of rates, which are not counts, has its patterns fitted instead.

# %%
try:
    counts, stimuli = pn.read_recording(
        options.path,
        options.labels,
        neurons=options.neurons,
        ignore=options.ignore,
        encoding=options.encoding,
    )
except ValueError as error:
    sys.exit(str(error))
stimuli = pd.DataFrame(stimuli)
shuffled = stimuli.sample(frac=1, random_state=0).sort_values([*stimuli], kind="stable")
held = pd.Series(np.arange(len(stimuli)) % 5 == 4, shuffled.index).sort_index()
if not (options.tuning and all(options.tuning)):
    held &= shuffled.duplicated().sort_index()  # A label has to be seen to be decoded.
if not held.any():
    sys.exit("No trial can be held out, since the labels hardly repeat. Check them, or give --tuning.")

if (counts.fillna(0) == counts.fillna(0).abs().round()).all(axis=None):
    model = pn.PopulationModel(pn.ProjectedNormalPoisson, rank=options.rank, tuning=options.tuning)
else:
    model = pn.PopulationModel(normalize=True, rank=options.rank, tuning=options.tuning)
posterior = model.fit(counts[~held], stimuli[~held], method=options.method)
print(posterior.summary(max_rows=5))
posterior.save("output/posterior.npz")

# %% [markdown]
# ## Tuning curves, and a check of the noise
#
# If the fit is good, the observed means scatter about the bands, and about 90% of the observed Fano factors
# and correlations are inside their predicted intervals. If far fewer correlations are, raise `--rank`.

# %%
figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
pn.plot.tuning_curves(posterior, ax=ax)
figure.savefig("output/populations.png", dpi=110)
figure, axes = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
pn.plot.noise(posterior, ax=axes)
figure.savefig("output/noise.png", dpi=110)

# %% [markdown]
# ## Read-outs
#
# Each is a set of posterior draws, so anything computed from it has an interval.

# %%
stimulus = posterior.conditions[len(posterior.conditions) // 2]


def show(name, draws):
    """Print the median and, unless the fit is a point, the 90% interval."""
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95])
    if options.method == "map":
        print(f"{name} {middle:.3g}")
    else:
        print(f"{name} {middle:.3g} (90%: {low:.3g} to {high:.3g})")


print(f"\nAt {', '.join(f'{name} = {value}' for name, value in zip(stimuli, stimulus, strict=True))}:")
first, second = np.triu_indices(counts.shape[1], 1)
show("Mean noise correlation:", posterior.noise_correlations([stimulus], 200)[:, 0, first, second].mean(-1))
if model.family is pn.ProjectedNormalPoisson:
    show("Mean Fano factor:", posterior.fano_factors([stimulus], 200)[:, 0].mean(-1))
if sum(map(bool, options.tuning or ())) == 1:
    show("Threshold, 1/sqrt(Fisher information):", posterior.fisher_information([stimulus], 200).rsqrt())

# %% [markdown]
# ## Decoding
#
# The candidates are by default the stimuli that were fitted. With tuning they can be any, such as a grid.

# %%
truth = list(stimuli[held].itertuples(index=False, name=None))
print(f"\nHeld-out log probability: {posterior.log_prob(counts[held], truth).mean():.2f} a trial")
if len(posterior.conditions) < len(truth) or not options.tuning:
    correct = np.mean([a == b for a, b in zip(posterior.predict(counts[held]), truth, strict=True)])
    print(f"Decoding: {correct:.0%} of {len(truth)} trials; chance is {1 / len(posterior.conditions):.0%}")
if options.tuning and len(options.tuning) == 1 and options.tuning[0]:
    values = stimuli.iloc[:, 0]
    period = getattr(options.tuning[0], "period", np.inf)
    if period < np.inf:
        grid = np.linspace(0, period, 90, False)
    else:
        grid = np.linspace(values.min(), values.max(), 90)
    errors = np.abs(posterior.predict(counts[held], grid) - values[held]) % period
    print(f"Median error over a grid of 90 candidates: {np.minimum(errors, period - errors).median():.3g}")
print("Saved output/populations.png, output/noise.png and output/posterior.npz")
