# %% [markdown]
# # Palaeomagnetic sites: mean directions, a reversal test and a stereonet
#
# `python tutorials/palaeomagnetic_sites.py sites.csv` reads a table with a row for each site, and the columns
# `dir_dec`, `dir_inc` (in degrees) and `dir_polarity` (n for normal, r for reversed, t for transitional), as
# the MagIC database names them. With no file, it simulates such sites.

# %%
import csv
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import torch

import pyro_projnormal as pn

COLUMNS = ["dir_dec", "dir_inc", "dir_polarity"]


def simulate_sites():
    """70 normal and 40 reversed sites, about opposite directions."""
    torch.manual_seed(0)
    field = 5 * pn.angles.from_lat_lon(55.0, 10.0, unit="deg")
    y = pn.ProjectedNormal(torch.cat([field.expand(70, 3), -field.expand(40, 3)])).sample()
    inclination, declination = pn.angles.to_lat_lon(y, unit="deg")
    polarity = ["n"] * 70 + ["r"] * 40
    return pd.DataFrame({"dir_dec": declination % 360, "dir_inc": inclination, "dir_polarity": polarity})


def read_sites(path):
    """The three columns of a CSV file. A row that cannot be read stops the script, and is named."""
    try:
        table = pd.read_csv(path, sep=None, engine="python", dtype=str, encoding="utf-8-sig")
    except (OSError, ValueError, csv.Error) as error:
        sys.exit(f"{path} could not be read as a CSV file in UTF-8, with its header first: {error}")
    table.columns = table.columns.str.strip().str.lower()
    if not set(COLUMNS) <= set(table.columns):
        sys.exit(f"The first line of {path} must name the columns {COLUMNS}, but has {list(table.columns)}.")
    written = table[COLUMNS].dropna(how="all")
    if written.empty:
        sys.exit(f"{path} has a header and no sites.")
    sites = written.assign(dir_polarity=written["dir_polarity"].str.strip().str.lower())
    for name in ("dir_dec", "dir_inc"):
        # No angle reaches a thousand, so a comma in one is a decimal comma.
        text = written[name].str.strip().str.replace(",", ".").str.replace("−", "-")
        sites[name] = pd.to_numeric(text, errors="coerce")
    is_sound = sites["dir_dec"].between(-360, 360) & sites["dir_inc"].between(-90, 90)
    is_sound &= sites["dir_polarity"].isin(["n", "r", "t"])
    if not is_sound.all():
        row = written[~is_sound].iloc[0]
        sys.exit(
            f"Row {row.name + 1} of {path} has {row.to_dict()}. Each site needs two angles in degrees, "
            "and a polarity of n, r or t."
        )
    return sites


# A notebook passes arguments of its own, which start with a dash.
if len(sys.argv) == 2 and not sys.argv[1].startswith("-"):
    sites = read_sites(sys.argv[1])
else:
    sites = simulate_sites()

# %% [markdown]
# Inclination is a latitude and declination a longitude, in a frame whose axes are north, east and down.
# Transitional sites belong to neither polarity, so they are left out.

# %%
stable = sites[sites["dir_polarity"] != "t"]
y = pn.angles.from_lat_lon(stable["dir_inc"], stable["dir_dec"], unit="deg")
fit = pn.max_likelihood(y, covariance="isotropic", groups=stable["dir_polarity"])

table = fit.direction(unit="deg", prob=0.95)[["lon", "lat", "cone"]]
table.columns = ["declination", "inclination", "95% cone"]
table["sites"] = stable["dir_polarity"].value_counts()
print(table.round(1))

# %% [markdown]
# The reversal test turns the reversed sites about, and asks whether they then share the normal sites'
# direction. A large p-value finds no fault, and the interval says how large a fault could have been missed.

# %%
if len(fit.groups) == 2:
    test = fit.differences(unit="deg", antipodal=True).iloc[0]
    print(
        f"Reversal test: {test['angle']:.1f}° from opposite (95% interval {test['angle_low']:.1f}° to "
        f"{test['angle_high']:.1f}°), p = {test['pvalue']:.2g}"
    )

# %%
pn.plot.density(fit, y, hemisphere="lower", compass=True)
Path("output").mkdir(exist_ok=True)
plt.savefig("output/palaeomagnetic_sites.png", dpi=110, bbox_inches="tight")
print("Saved output/palaeomagnetic_sites.png")
