# %% [markdown]
# # How strongly are these neurons normalised, animal by animal?
#
# By default this simulates four mice of two genotypes, saves a CSV file for each, and reads them back. To fit
# your own folder, with a file for each recording, a row for each trial and a column for each neuron:
#
#     python tutorials/suppression.py FOLDER --contrast contrast_left contrast_right --subject mouse

# %%
import argparse
import itertools
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pyro_projnormal as pn


def simulate(folder):
    """Six cells of a pool of 100 from each mouse, under plaids. The mutants' pool is a sixth as strong."""
    random = np.random.default_rng(0)
    contrasts = np.tile(list(itertools.product([0, 0.1, 0.3, 1], repeat=2)), (20, 1))
    folder.mkdir(parents=True, exist_ok=True)
    for number, (genotype, strength) in enumerate([("control", 6.0), ("mutant", 1.0)] * 2):
        preference = random.beta(0.5, 0.5, 100)
        energy = (0.2 + contrasts @ np.stack([preference, 1 - preference])) ** 2
        rates = 40 * energy[:, :6] / (1 + strength * energy.mean(1, keepdims=True))
        table = pd.DataFrame(random.poisson(rates)).add_prefix("cell")
        table[["test", "mask"]] = contrasts
        table["mouse"] = f"m{number}"
        table["genotype"] = genotype
        table.to_csv(folder / f"m{number}.csv", index=False)


parser = argparse.ArgumentParser(description="Measure normalisation in a simulation, or in a folder of CSVs.")
parser.add_argument("folder", nargs="?", type=Path, help="a folder with a CSV file for each recording")
parser.add_argument("--contrast", nargs="+", default=[], help="the columns that hold contrasts")
parser.add_argument("--size", help="the column that holds sizes, in place of contrasts")
parser.add_argument("--subject", help="the column that names the animal")
parser.add_argument("--by", help="a column of states or groups to compare")
parser.add_argument("--neurons", nargs="+", help="names or patterns; by default, the other numeric columns")
parser.add_argument("--compile", action="store_true", help="compile the gradient, which pays on large fits")
parser.add_argument("--max-seconds", type=float, help="stop the chains after so long, converged or not")
if "ipykernel" in sys.modules:
    options = parser.parse_args([])
else:
    options = parser.parse_args()
Path("output").mkdir(exist_ok=True)
if options.folder is None:
    options.folder = Path("output/mice")
    options.contrast = ["test", "mask"]
    options.subject = "mouse"
    options.by = "genotype"
    simulate(options.folder)
paths = sorted(options.folder.glob("*.csv"))
if not paths or not (options.contrast or options.size):
    parser.error("give a folder of CSV files, and name their columns with --contrast or --size")

# %% [markdown]
# ## One fit of all the recordings
#
# Each recording has its own neurons. The animals are the replicates, however many cells each gave.

# %%
columns = [name for name in (*options.contrast, options.size, options.subject, options.by) if name]
counts = {}
trials = {}
try:
    for path in paths:
        counts[path.stem], trials[path.stem] = pn.read_recording(path, columns, neurons=options.neurons)
        trials[path.stem] = pd.DataFrame(trials[path.stem])
    model = pn.Normalization(options.contrast, size=options.size, subject=options.subject, by=options.by)
    fit = model.fit(counts, trials, compile=options.compile, max_seconds=options.max_seconds)
except ValueError as error:
    sys.exit(str(error))

# %% [markdown]
# ## The tables
#
# The summary ends with the check of the mean responses, and with any cautions. Read those first.

# %%
print(fit.summary(), end="\n\n")
if options.subject:
    print(fit.suppression(per="subject").round(2).to_string(), end="\n\n")
print(fit.suppression(per="recording").round(2).to_string(), end="\n\n")
fit.suppression(per="neuron").to_csv("output/suppression_by_neuron.csv")
fit.noise().to_csv("output/suppression_noise.csv")
fit.check().table.to_csv("output/suppression_check.csv")

# %% [markdown]
# ## The picture
#
# These are the first recording's mean responses, under the fitted curves.

# %%
pn.plot.normalization(fit)
plt.savefig("output/suppression.png", dpi=110)
fit.save("output/suppression.npz")
print("Saved the picture, the fit and three more tables as output/suppression*")
