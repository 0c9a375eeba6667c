# %% [markdown]
# # A neural population: pooling, decoding and divisive normalisation
#
# By default this fits the rates of 24 fly receptor types to 110 odours (Hallem & Carlson 2006), by chemical
# class. To fit a recording of your own, with a row per trial and a column per neuron, name its label columns:
#
#     python tutorials/populations.py recording.csv condition --ignore running_speed

# %%
import argparse
import codecs
import csv
import io
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from scipy.stats import vonmises_fisher

import pyro_projnormal as pn


def fly_receptors():
    from drosolf import orns

    # The odours come in runs of one chemical class. The runs are model-labelled, from the odours' names.
    runs = {"amine": 3, "lactone": 5, "acid": 15, "sulfur": 2, "terpene": 16, "aldehyde": 8}
    runs |= {"ketone": 6, "aromatic": 13, "alcohol": 18, "ester": 24}
    return orns.orns().reset_index(drop=True), pd.Series(np.repeat(list(runs), list(runs.values())))


def read_table(path, labels, encoding):
    """The cells as text, under the first line that names the labels, and indexed by line number."""
    data = path.read_bytes()
    marked = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if marked else encoding).removeprefix("\ufeff")
    except (UnicodeError, LookupError) as error:
        sys.exit(f"Cannot decode {path}: {error}. Name its encoding, such as --encoding cp1252.")
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        lines = ((reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip())
        if header := next((row for _, row in lines if set(labels) < set(row)), None):
            rows = dict(lines)
            break
    else:
        sys.exit(
            f"No line of {path} names the columns {labels}. Check their spelling and case, and --encoding."
        )
    if not rows:
        sys.exit(f"{path} has no trials under its header.")
    for line, row in rows.items():
        if any(row[len(header) :]) or any(header[len(row) :]):
            sys.exit(
                f"Line {line} of {path} has {len(row)} cells under {len(header)} names. Mend or delete it."
            )
    if repeated := {name for name in header if name and header.count(name) > 1}:
        sys.exit(f"{path} has several columns named {repeated.pop()!r}. Give each its own name.")
    return pd.DataFrame([dict(zip(header, row, strict=False)) for row in rows.values()], list(rows), header)


def read_recording(path, labels, ignore, encoding):
    """Rates and labels. Columns that cannot be a neuron's rates are left out, and named."""
    table = read_table(path, labels, encoding)
    if unknown := set(ignore) - set(table):
        sys.exit(f"--ignore names {sorted(unknown)}, which {path} does not have. Check the spelling.")
    table = table.drop(columns=["", *ignore], errors="ignore")
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float).replace([-np.inf, np.inf], np.nan)
    rates = numbers.drop(columns=labels)
    signed = (rates < 0).any()
    left_out = {
        "has no numbers": ~table[rates.columns].apply(lambda column: column.str.match(r"\W*\d").any()),
        "counts the rows": rates.apply(
            lambda column: np.ptp(np.diff(np.sort(column))) == 0 and column.is_unique
        ),
        "is negative, unlike the rates": signed & (signed.mean() < 0.25),
    }
    for reason, which in left_out.items():
        for name in which.index[which].intersection(rates.columns):
            print(f"Leaving out the column {name!r}, which {reason}.")
            rates = rates.drop(columns=name)
    numeric = numbers[labels].notna().mean() > 0.9
    unlabelled = table[labels].isin(["", "NA", "NaN", "nan", "N/A", "n/a"]) | (
        numbers[labels].isna() & numeric
    )
    for (line, name), bad in pd.concat([unlabelled, rates.isna()], axis=1).stack().items():
        if bad:
            sys.exit(
                f"Line {line} of {path} has {table.at[line, name]!r} under {name!r}. Give every trial a "
                "label and plain numbers with a decimal point, or --ignore that column."
            )
    columns = [numbers[name] if numbers[name].notna().all() else table[name] for name in labels]
    conditions = list(zip(*columns, strict=True)) if len(labels) > 1 else list(columns[0])
    return rates.reset_index(drop=True), pd.Series(conditions)


parser = argparse.ArgumentParser(description="Fit a population: the fly's, or the one in a CSV file.")
parser.add_argument("path", nargs="?", type=Path, help="a CSV file, with a row per trial")
parser.add_argument("labels", nargs="*", help="the columns that together name a trial's condition")
parser.add_argument("--ignore", nargs="+", default=[], help="other columns that are not neurons")
parser.add_argument("--encoding", default="utf-8")
options = parser.parse_args([] if "ipykernel" in sys.modules else None)
if options.path and not (options.path.is_file() and options.labels):
    parser.error("give the path of a CSV file, and then the names of its label columns")
rates, conditions = read_recording(**vars(options)) if options.path else fly_receptors()
print(f"{len(rates)} trials, {conditions.nunique()} conditions, {rates.shape[1]} neurons: {', '.join(rates)}")

# %% [markdown]
# ## A posterior, a decoder and a figure
#
# `ProjectedNormal` models the pattern of a response and leaves out its size. Every fourth trial of each
# condition is held out.

# %%
held = conditions.groupby(conditions).cumcount() % 4 == 3
if not held.any():
    sys.exit("No condition has 4 trials, so none can be held out. Are those the right label columns?")
patterns = pd.DataFrame(pn.normalize(rates.astype(float)).numpy(), columns=rates.columns)

posterior = pn.PopulationModel().fit(patterns[~held], conditions[~held])
print(posterior.summary(max_rows=5))
correct = np.mean([a == b for a, b in zip(posterior.predict(patterns[held]), conditions[held], strict=True)])
print(f"\nDecoding: {correct:.0%} of {held.sum()} held-out trials; chance is {1 / conditions.nunique():.0%}")

Path("output").mkdir(exist_ok=True)
pn.plot.tuning_curves(posterior).figure.savefig("output/populations.png", dpi=110, bbox_inches="tight")

# %% [markdown]
# ## What pooling gains
#
# The rivals fit each condition alone. All three densities are against surface area, so they can be compared.

# %%
scores = {"projected normal, pooled": posterior.log_prob(patterns[held], conditions[held]).tolist()}
for label in conditions[held].unique():
    same = conditions.map(lambda other, label=label: other == label)
    train, test = patterns[same & ~held].to_numpy(), patterns[same & held].to_numpy()
    alone = pn.max_likelihood(train, covariance="diagonal", shrinkage=0.3).distribution
    scores.setdefault("projected normal, separate", []).extend(alone.log_prob(torch.tensor(test)).tolist())
    length = np.linalg.norm(train.mean(0))
    kappa = (
        length * (train.shape[1] - length**2) / (1 - length**2)
    )  # close to the maximum likelihood estimate
    fisher = vonmises_fisher(train.mean(0) / length, kappa)
    scores.setdefault("von Mises-Fisher, separate", []).extend(np.atleast_1d(fisher.logpdf(test)))


def show(title, scores):
    print(f"\n{'Held-out log density, ' + title:44}{'mean':>9}{'median':>9}")
    for name, values in scores.items():
        print(f"{name:44}{np.mean(values):9.2f}{np.median(values):9.2f}")


show("against surface area", scores)

# %% [markdown]
# ## Are the rates divisively normalised?
#
# `ProjectedNormalBc` takes the raw rates. Its density is against volume, so it cannot be compared with those
# above. Its rival is a Gaussian, which is the same model with B next to 0. A small gap means that the
# recording shows little sign of a shared ceiling.

# %%
negligible = 1e-9 * torch.eye(rates.shape[1]) / (rates**2).sum(axis=1).max()
scores = {}
for name, B in {"divisive normalisation": "isotropic", "Gaussian": negligible}.items():
    fit = pn.PopulationModel(pn.ProjectedNormalBc, B=B).fit(rates[~held], conditions[~held])
    scores[name] = fit.log_prob(rates[held], conditions[held]).tolist()
show("against volume", scores)

# %% [markdown]
# ## Recovering a circuit
#
# Six neurons have tuned drives, at three contrasts, and different weights in the pool. The model measures x
# in units of the noise, whose mean variance here is 1, so c can be compared directly.

# %%
torch.manual_seed(0)
angles = torch.arange(6) * torch.pi / 3
drives = torch.cat([contrast * (angles[:, None] - angles).cos().exp() for contrast in (0.5, 1.5, 4.0)])
weights, c = torch.tensor([0.5, 1.0, 2.0, 1.0, 0.5, 3.0]) / 1000, 0.03
trials = pn.ProjectedNormalBc(drives, B=weights.diag(), c=c).sample((40,))
model = pn.PopulationModel(pn.ProjectedNormalBc, rank=0, B="diagonal")
draws = model.fit(trials.flatten(0, 1), torch.arange(len(drives)).repeat(40)).draws

levels = torch.tensor([0.05, 0.5, 0.95]).double()
low, middle, high = draws["c"].quantile(levels)
print(f"\nc is {c}, and is estimated at {middle:.3f} (90%: {low:.3f} to {high:.3f})")
low, middle, high = draws["B"].diagonal(dim1=1, dim2=2).quantile(levels, dim=0)
print(f"The pool weights are recovered to within {(middle / weights - 1).abs().max():.0%}")

figure, ax = plt.subplots(figsize=(5, 3.5))
ax.errorbar(range(6), middle, [middle - low, high - middle], fmt="o", label="posterior, 90%")
ax.plot(weights, "k_", markersize=18, label="truth")
ax.set(xlabel="neuron", ylabel="weight in the pool")
ax.legend()
figure.savefig("output/circuit.png", dpi=110, bbox_inches="tight")
print("Saved output/populations.png and output/circuit.png")
