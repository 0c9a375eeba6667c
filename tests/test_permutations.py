"""Permuting the rows or columns of a labelled input, together with their names, changes no result.

Each case takes ``mix``, which shuffles one input along every named axis, and returns its results by name.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pyro_projnormal as pn

NAMES = ["b", "c", "a"]
_rng = np.random.default_rng(0)
TRIALS = pd.Index([f"t{i}" for i in range(36)], name="trial")
LABELS = pd.DataFrame({"first": [0, 1, 1] * 12, "second": [1, 0, 1] * 12}, TRIALS)
RAW = pd.DataFrame(
    _rng.normal(size=(36, 3)) + [1, 2, 3] + LABELS.values @ [[4, 0, 0], [0, 3, 0]], TRIALS, NAMES
)
RAW.columns.name = "neuron"
ROWS = RAW.div(np.linalg.norm(RAW, axis=1), axis=0)
WEIGHTS = pd.Series(_rng.integers(1, 4, 36), TRIALS)
B = pd.DataFrame([[1.5, 0.2, 0], [0.2, 1, 0.1], [0, 0.1, 0.7]], pd.Index(NAMES, name="other"), RAW.columns)
CASES = []


def case(function):
    CASES.append(function)
    return function


class Mix:
    """With no seed, it changes nothing. Otherwise some inputs also become DataArrays, either way round."""

    def __init__(self, seed=None):
        self.rng = None if seed is None else np.random.default_rng(seed)

    def __call__(self, table, rows=True, columns=True):
        if self.rng is None:
            return table
        for axis in np.flatnonzero([rows, columns][: table.ndim]):
            table = table.take(self.rng.permutation(table.shape[axis]), axis=axis)
        return table

    def with_array(self, table, **axes):
        """The shuffled table, to read names from, and the same in some container."""
        table = self(table, **axes)
        choice = 0 if self.rng is None else self.rng.integers(3)
        return table, [table, xr.DataArray(table), xr.DataArray(table).T][choice]


def by_name(values, *axes):
    """The values in the sorted order of the names along their last axes."""
    values = np.asarray(values)
    for axis, names in enumerate(axes, -len(axes)):
        values = values.take(pd.Index(names).argsort(), axis)
    return values


@case
def normalize_and_enclose(mix):
    table, rows = mix.with_array(RAW)
    return [
        by_name(pn.normalize(rows, mix(B), mix(WEIGHTS)), table.index, table.columns),
        by_name(pn.enclose(mix(B), rows, base=mix(B / 1000)), table.columns, table.columns),
    ]


@case
def distributions(mix):
    table, loc = mix.with_array(RAW)
    factor = mix(B[["a", "b"]], columns=False)
    laws = [
        pn.ProjectedNormalBc(loc, mix(B * B), B=mix(B), c=mix.with_array(WEIGHTS)[1]),
        pn.ProjectedNormal(loc, scale=mix.with_array(RAW.abs())[1]),
        pn.ProjectedNormal(loc, cov_factor=factor, cov_diag=mix(RAW.std())),
    ]
    means = [law.mean for law in laws] + [pn.isotropic_moments(loc, mix(WEIGHTS)).mean]
    return [by_name(mean, table.index, table.columns) for mean in means]


@case
def latitudes_and_longitudes(mix):
    (table, lat), (_, lon) = mix.with_array(RAW["a"]), mix.with_array(RAW["b"])
    return [by_name(pn.angles.from_lat_lon(lat, lon, unit="deg").T, table.index)]


@case
def estimators(mix):
    table, rows = mix.with_array(ROWS.div(np.sqrt((ROWS @ B.values * ROWS.values).sum(axis=1)), axis=0))
    options = {"covariance": "diagonal", "B": mix(B), "weights": mix.with_array(WEIGHTS)[1]}
    options["groups"] = mix(
        LABELS, columns=False
    )  # The order of these columns is that of each label's parts.
    fits = [fit(rows, pn.ProjectedNormalB, **options) for fit in (pn.max_likelihood, pn.moment_match)]
    return [by_name(fit.params[name], table.columns) for fit in fits for name in ("loc", "scale")]


@case
def published_moments(mix):
    mean = mix(ROWS.mean())
    fit = pn.moment_match(pn.Moments(mean, mix(ROWS.cov())), covariance="diagonal", shrinkage=0.2)
    return [by_name(value, mean.index) for value in fit.params.values()]


@case
def accumulator(mix):
    table, first = mix.with_array(ROWS[:10])
    total = pn.MomentAccumulator().update(first, mix(WEIGHTS[:10])).update(mix.with_array(ROWS[10:20])[1])
    mean, covariance = total.merge(pn.MomentAccumulator().update(mix(ROWS[20:]))).moments()
    return [by_name(mean, table.columns), by_name(covariance, table.columns, table.columns)]


@case
def mixture(mix):
    first, rows = mix.with_array(ROWS)
    fit = pn.fit_mixture(rows, 1, covariance="diagonal", weights=mix(WEIGHTS))
    table, rows = mix.with_array(ROWS)
    return [
        by_name(fit.distribution.component_distribution.mean, first.columns),
        fit.log_likelihood,
        by_name(fit.log_prob(rows), table.index),
    ]


@case
def regression(mix):
    table = ROWS.assign(x=LABELS["first"] + WEIGHTS / 7, kind=LABELS["second"].map({0: "u", 1: "v"}))
    fit = pn.Regression("direction(a, b, c) ~ x + kind").fit({**mix(table), "x": mix(table.x)}, method="mle")
    new = mix(table)
    return [fit.log_likelihood, by_name(fit.log_prob(new), new.index), by_name(fit.predict(new).T, new.index)]


@cache
def fitted_population():
    return pn.PopulationModel(rank=0, normalize=True).fit(RAW, LABELS, method="map")


@case
def population(mix):
    (table, rows), posterior = mix.with_array(RAW), fitted_population()
    scores = posterior.log_prob(rows, mix(LABELS)), posterior.predict_proba(rows).T
    return [by_name(score, table.index) for score in scores]


@cache
def unshuffled(function):
    return function(Mix())


@pytest.mark.parametrize("function", CASES, ids=lambda function: function.__name__)
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32))
def test_the_order_of_named_rows_and_columns_changes_no_result(function, seed):
    for found, wanted in zip(function(Mix(seed)), unshuffled(function), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-5)  # As near as two searches end.
