# %% [markdown]
# # Is there a normalisation pool, and how strong is it?
#
# By default this simulates the paper's circuit under two gratings, saves the counts, and reads them back. To
# fit your own, with a row per trial and a column per neuron, name its contrast columns:
#
#     python tutorials/normalisation.py mouse_contrast.csv contrast_left contrast_right --neurons "VIS*"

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


parser = argparse.ArgumentParser(description="Measure normalisation in a simulation, or in a CSV file.")
parser.add_argument("path", nargs="?", type=Path, help="a CSV file of counts, with a row per trial")
parser.add_argument("contrasts", nargs="*", help="the columns that hold contrasts")
parser.add_argument("--neurons", nargs="+", help="names or patterns; by default, the other numeric columns")
parser.add_argument("--rank", type=int, default=2, help="the number of factors in the shared noise")
parser.add_argument("--folds", type=int, default=5, help="the comparison takes two fits for each")
options = parser.parse_args([] if "ipykernel" in sys.modules else None)
if options.path and not (options.path.is_file() and options.contrasts):
    parser.error("give the path of a CSV file, and then the names of its contrast columns")
Path("output").mkdir(exist_ok=True)
if not options.path:
    options.path, options.contrasts = Path("output/plaids.csv"), ["left", "right"]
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
table = pn.compare(models, counts, stimuli, folds=options.folds)
print(table.round(3))
errors = -table.difference.iloc[1] / table.difference_se.iloc[1]
remark = "" if errors > 2 else ", which is no evidence"
print(f"'{table.index[0]}' leads by {errors:.1f} standard errors{remark}.\n")

# %% [markdown]
# ## The pool's share, by contrast
#
# It is 0 without normalisation, and 1 when that is complete. If its interval is wide, the summary says why.

# %%
posterior = models["pool"].fit(counts, stimuli)
print(posterior.summary(max_rows=16))
share = posterior.pool_share()
low, middle, high = np.quantile(share[:, share.mean(0).argmax()], [0.05, 0.5, 0.95])
print(f"\nLargest share: {middle:.2f} (90%: {low:.2f} to {high:.2f})\n")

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
figure.savefig("output/normalisation.png", dpi=110)
posterior.save("output/normalisation.npz")
print("Saved output/normalisation.png and output/normalisation.npz")
