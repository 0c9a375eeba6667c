# %% [markdown]
# # Responses and noise over contrast
#
# `PopulationModel` describes how mean responses, Fano factors and correlations change with contrast. Its pool
# is the recorded neurons themselves, which is true of this simulation and seldom of a recording. To measure
# the strength of normalisation, use `pn.Normalization`, as `suppression.py` does.
#
# By default this simulates the paper's circuit under two gratings, saves the counts, and reads them back. To
# fit your own, with a row per trial and a column per neuron, name its contrast columns:
#
#     python tutorials/contrast.py mouse_contrast.csv contrast_left contrast_right --neurons "VIS*"

# %%
import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pyro_projnormal as pn


def simulate(path):
    """Eight cells whose drives from the two gratings add up, and are then divided by one pool."""
    random = np.random.default_rng(0)
    contrasts = np.tile([[0, 0], [0.3, 0], [1, 0], [0, 0.3], [0, 1], [1, 1]], (60, 1))
    preference = np.linspace(0, 1, 8)
    drive = 1.5 + 6 * contrasts @ np.stack([preference, 1 - preference])
    x = drive + 0.3 * random.normal(size=drive.shape) + 0.3 * random.normal(size=(len(drive), 1))
    table = pd.DataFrame(random.poisson(80 * x**2 / (30 + (x**2).sum(1, keepdims=True)))).add_prefix("cell")
    table.assign(left=contrasts[:, 0], right=contrasts[:, 1]).to_csv(path, index_label="trial")


parser = argparse.ArgumentParser(description="Fit a contrast series: a simulated one, or one in a CSV file.")
parser.add_argument("path", nargs="?", type=Path, help="a CSV file of counts, with a row per trial")
parser.add_argument("contrasts", nargs="*", help="the columns that hold contrasts")
parser.add_argument("--neurons", nargs="+", help="names or patterns; by default, the other numeric columns")
parser.add_argument("--rank", type=int, default=2, help="the number of factors in the shared noise")
parser.add_argument("--folds", type=int, default=5, help="the comparison takes two fits for each")
parser.add_argument("--method", default="svi", help="map gives a quick look, with no intervals")
arguments = sys.argv[1:]
if "ipykernel" in sys.modules:  # A notebook's own arguments are not meant for this script.
    arguments = []
options = parser.parse_args(arguments)
if options.path and not (options.path.is_file() and options.contrasts):
    parser.error("give the path of a CSV file, and then the names of its contrast columns")
Path("output").mkdir(exist_ok=True)
if not options.path:
    options.path = Path("output/plaids.csv")
    options.contrasts = ["left", "right"]
    simulate(options.path)
try:
    counts, stimuli = pn.read_recording(options.path, options.contrasts, neurons=options.neurons)
except ValueError as error:
    sys.exit(str(error))

# %% [markdown]
# ## Does a pool predict new trials better than none?
#
# Both models let each neuron's drive saturate and its noise change with contrast. So the pool wins only by
# what those cannot do, such as one grating suppressing the response to another. A difference of less than
# two standard errors is no evidence either way.

# %%
tuning = [pn.Contrast()] * len(options.contrasts)
models = {
    name: pn.PopulationModel(pn.ProjectedNormalPoisson, rank=options.rank, tuning=tuning, pool=pool)
    for name, pool in (("pool", True), ("none", False))
}
table = pn.compare(models, counts, stimuli, folds=options.folds, method=options.method)
print(table.round(3))
errors = -table.difference.iloc[1] / table.difference_se.iloc[1]
if errors > 2:
    remark = ""
else:
    remark = ", which is no evidence"
print(f"'{table.index[0]}' leads by {errors:.1f} standard errors{remark}.\n")

# %% [markdown]
# ## The pool's share, by contrast
#
# It is 0 without normalisation, and 1 when that is complete. The summary says what it rests on. Its
# interval is too narrow, as that of a variational fit is here.

# %%
posterior = models["pool"].fit(counts, stimuli, method=options.method)
print(posterior.summary(max_rows=16))
share = posterior.pool_share()
largest = share[:, share.mean(0).argmax()]
print(f"\nLargest share: {largest.median():.2f}\n")

# %% [markdown]
# ## Should the fit be believed?
#
# The check sets the observed noise against that of recordings simulated from the fit, contrast by contrast.

# %%
check = posterior.check()
print(check.table.round(3).to_string(), check.message, sep="\n")

figure = plt.figure(figsize=(10, 8), layout="constrained")
above, below = figure.subfigures(2)
pn.plot.contrast_response(posterior, ax=above.subplots(1, 2))
pn.plot.noise(posterior, by="contrast", ax=below.subplots(1, 2))
figure.savefig("output/contrast.png", dpi=110)
posterior.save("output/contrast.npz")
print("Saved output/contrast.png and output/contrast.npz")
