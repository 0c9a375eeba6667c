"""Tables for the tests, and a likelihood that shares no code with the package."""

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.stats

import pyro_projnormal as pn


def degrees(vectors):
    return np.degrees(np.arctan2(vectors[..., 1], vectors[..., 0])) % 360


def birds(rows=200, seed=0):
    """Headings about 0°, which turn with the wind and the species, and differ between 10 birds."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "wind": rng.gamma(3, 2, rows),
            "species": rng.choice(["robin", "tit", "wren"], rows),
            "sex": rng.choice(["F", "M"], rows),
            "plot": rng.integers(0, 3, rows),
            "bird": np.arange(rows) % 10,
        }
    )
    loc = np.c_[np.full(rows, 2.5), 0.2 * (table.wind - 6) + (table.species == "wren") - 0.33, np.ones(rows)]
    x = loc + rng.normal(0, 0.4, (10, 3))[table.bird] + rng.normal(size=(rows, 3))
    latitude = np.degrees(np.arctan2(x[:, 2], np.hypot(x[:, 0], x[:, 1])))
    return table.assign(heading=degrees(x), lat=latitude, x=x[:, 0], y=x[:, 1], z=x[:, 2])


BIRDS = birds()


def mle(formula, table=BIRDS, **options):
    return pn.Regression(formula, **{"unit": "deg"} | options).fit(table, "mle", num_samples=200)


def circle_log_density(loc, angles):
    """Of angles in degrees, against radians, for the identity covariance (Presnell et al. 1998)."""
    t = loc[..., 0] * np.cos(np.radians(angles)) + loc[..., 1] * np.sin(np.radians(angles))
    normal = scipy.stats.norm
    return (
        np.log1p(t * np.exp(normal.logcdf(t) - normal.logpdf(t))) - (loc**2).sum(-1) / 2 - np.log(2 * np.pi)
    )


def scipy_fit(columns, angles):
    """The coefficients and the log-likelihood at the maximum."""
    q, r = np.linalg.qr(np.column_stack(columns).astype(float))
    angles = np.asarray(angles)
    found = scipy.optimize.minimize(
        lambda beta: -circle_log_density(q @ beta.reshape(-1, 2), angles).sum(), np.zeros(2 * len(r))
    )
    return np.linalg.solve(r, found.x.reshape(-1, 2)), -found.fun
