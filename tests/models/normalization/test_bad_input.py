"""Each refusal names the recording, the column and the row. All come before any sampling."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest

import pyro_projnormal as pn

from .helpers import read

MODEL = pn.Normalization("c", feature="angle", by="state", subject="mouse")


def tables():
    counts = pd.DataFrame(np.arange(1.0, 25).reshape(12, 2), columns=["n1", "n2"])
    return counts, pd.DataFrame({"c": [0, 0.5, 1] * 4, "angle": 90.0, "state": "rest", "mouse": "m1"})


def changed(table, row, column, value):
    table.loc[row, column] = value
    return table


def with_empty_level(trials):
    return trials.assign(state=pd.Categorical(trials["state"], ["rest", "run"]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y, x: (y, x.drop(columns="c")), "trials of recording 'day 2' has no column 'c'"),
        (lambda y, x: (y, x[:-1]), "recording 'day 2' has 12 rows and trials has 11"),
        (
            lambda y, x: (y, changed(x, 4, "c", -0.5)),
            "Row 4 of column 'c' of trials of recording 'day 2' is -0.5",
        ),
        (lambda y, x: (y, changed(x, 4, "c", np.nan)), "Row 4 of column 'c' .*'day 2' is nan"),
        (lambda y, x: (y, x.assign(c="high")), "'c' of trials of recording 'day 2'.*'high'"),
        (lambda y, x: (y, x.assign(c=1.0)), r"\['c'\] .*'day 2' hold the same contrasts"),
        (lambda y, x: (y, x.assign(c=np.linspace(0, 1, 12))), "'day 2' has 12 trials of 12 different"),
        (lambda y, x: (y, changed(x, 5, "angle", np.nan)), "row 5 of column 'angle' .*'day 2' has a missing"),
        (lambda y, x: (y, changed(x, 5, "state", None)), "row 5 of column 'state' .*'day 2' has a missing"),
        (lambda y, x: (y, with_empty_level(x)), "level 'run' of column 'state' .*'day 2' has no trials"),
        (lambda y, x: (changed(y, 0, ["n1", "n2"], np.nan), changed(x, 0, "state", "run")), "level 'run'"),
        (lambda y, x: (y, changed(x, 7, "mouse", "m2")), "Row 7 of column 'mouse' .*'day 2' is 'm2'"),
        (lambda y, x: (changed(y, 3, "n2", -1), x), "Row 3 of column 'n2' of responses of recording 'day 2'"),
        (lambda y, x: (changed(y, 3, "n2", np.inf), x), "trial 3 of responses of recording 'day 2'.*'n2'"),
        (lambda y, x: (y.assign(n2=np.nan), x), "'n2' of responses of recording 'day 2' is NaN on every"),
        (lambda y, x: (y.assign(c=x["c"]), x), "'day 2' has the column 'c', which is no neuron"),
        (lambda y, x: (y.assign(time=1), x.assign(time=1)), "'day 2' has the column 'time'"),
        (lambda y, x: (y, x.assign(state=["none", "a", "a"] * 4)), "'state' is 'none', are 0 on every row"),
        (lambda y, x: (0 * y, x), "'day 2' is 0 on every trial"),
    ],
)
def test_a_bad_recording_is_refused(spoil, message):
    good = tables()
    bad = spoil(*tables())
    with pytest.raises(ValueError, match=message):
        MODEL.fit({"day 1": good[0], "day 2": bad[0]}, {"day 1": good[1], "day 2": bad[1]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, x: MODEL.fit({"a": y}, x), "trials must be one with the same keys"),
        (lambda y, x: MODEL.fit(y, {"a": x}), "responses must be one with the same keys"),
        (lambda y, x: MODEL.fit({"a": y}, {"b": x}), "trials lacks the recording 'a'"),
        (lambda y, x: MODEL.fit(y, x, exposure=np.arange(12)), "Row 0 of exposure is 0"),
        (lambda y, x: MODEL.fit(y, x, exposure=[1, 2]), r"exposure has shape \(2,\) for 12 trials"),
        (lambda y, x: MODEL.fit(y, x, exposure="seconds"), "no column 'seconds'"),
        (lambda y, x: MODEL.fit(y, x, method="map"), "no useful mode"),
        (lambda y, x: pn.Normalization(size="angle").fit(y, x), r"'angle' .* only the sizes \[90.0\]"),
        (lambda y, x: pn.Normalization(["c", "d"]).fit(y, x.assign(d=0)), "'d' of trials is 0 on every row"),
        (lambda y, x: pn.Normalization(), "Name the stimulus's columns"),
        (lambda y, x: pn.Normalization("c", size="d"), "not both"),
        (lambda y, x: pn.Normalization(x["c"]), "names of columns, not their values"),
        (lambda y, x: pn.Normalization(["c", "d"], feature="a"), "feature names 1 columns and contrast 2"),
        (lambda y, x: pn.Normalization("c", by="recording"), "rename that column"),
        (lambda y, x: pn.Normalization(["c", "c"]), "named twice"),
        (lambda y, x: pn.Normalization("c", by=["a", "b"]), "by must be the name of one column"),
        (lambda y, x: pn.Normalization("c", priors={"log_far": dist.Normal(0, 1)}), "key 'log_far'"),
        (lambda y, x: pn.Normalization("c", priors={"misfit": 0.1}), "must be a Pyro distribution"),
        (lambda y, x: pn.Normalization("c", priors={"misfit": dist.Normal(0.0, 1)}), "misfit must lie in"),
        (lambda y, x: pn.Normalization("c", priors={"added": dist.Gamma(1.0, 1)}), "added must lie in"),
    ],
)
def test_a_bad_argument_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(*tables())


def test_doubtful_input_is_warned_of():
    counts, trials = tables()
    with pytest.warns(UserWarning, match=r"\['n2'\] never responded"):
        read(MODEL, counts.assign(n2=0), trials)
    with pytest.warns(UserWarning, match="'c' of recording 'a' goes up to 1, and others to 100"):
        read(MODEL, {"a": counts, "b": counts}, {"a": trials, "b": trials.assign(c=100 * trials["c"])})


def test_tables_are_paired_by_their_index_and_exposures_by_their_unit():
    counts, trials = tables()
    counts.index = trials.index = pd.Index(list("abcdefghijkl"))
    exposure = {"a": pd.Timedelta("400ms"), "b": "window"}
    shuffled = trials[::-1].assign(window=pd.Timedelta("2s"))
    first, second = read(MODEL, {"a": counts, "b": counts}, {"a": trials, "b": shuffled}, exposure).recordings
    assert (first.stimuli.intensity == second.stimuli.intensity).all()
    assert (first.exposure == 0.4).all() and (second.exposure == 2).all()


def test_a_dict_of_columns_is_one_recording():
    counts, trials = tables()
    (recording,) = read(MODEL, counts.to_dict("list"), trials.to_dict("list")).recordings
    assert recording.neurons == ["n1", "n2"]
