"""What R does not settle: limits, weights, times, long labels, and the splines that R lacks."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from pyro_projnormal.formula import parse_formula, read_design, reference_grid

from .test_against_r import TABLE, design_of, matrix_at, reloaded

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("mean(x)", r"mean\(x\) does not give a value for each row"),
        ("(1 | max(n))", "does not give a value for each row"),
        ("poly(x, 0)", r"poly\(x, 0\): the degree must be a whole number from 1"),
        ("poly(k, 3)", "less than the number of distinct values, 3"),
        ("poly(x, z, w, degree=900)", "Too few rows"),
        ("ns(x, 1e9)", "df must be a whole number from 1 to 1,000"),
        ("bs(x, knots=9)", "strictly between"),
        ("ns(pmax(x, 2.5), 2)", "all its knots"),
        ("bs(log(k))", "in row 0 .*not finite"),
        ("cut(x, quantile(x))", r"in row 47 \(1 of 90 rows\).*include.lowest"),
        ("I(log(z) > 0)", "in row 0 .*not a number"),
        ("ifelse(x > 1, NA, x)", "cannot give NA"),
        ("I(x * c(1, 2))", "cannot be paired with the rows"),
        ("I(x %in% 1:1e9)", "from 1 to 10,000"),
        ("I(1 < x < 2)", "cannot chain"),
        ("I(f > 'a')", "text has no order"),
        ("max(x, 0)", "pmax"),
        ("factor((n + 1) / 10 - n / 10)", "differ only by rounding"),
        ("C(f, contr.sum)", "Leave out contr.sum"),
        ("x:(1 | f)", "added by itself"),
        ("x * 1", "has no term"),
        ("log(.)", "cannot go inside a function"),
        pytest.param("(" * 2000 + "x" + ")" * 2000, "limit is 150", id="brackets"),
        pytest.param(f"I({' + '.join('x' * 2000)})", "limit is 150", id="long arithmetic"),
        pytest.param(" + ".join(f"I(x^{k})" for k in range(1100)), "Use fewer terms", id="1,100 terms"),
        pytest.param(":".join(f"I(x > {k / 20})" for k in range(5, 45)), "Too few rows", id="40 factors"),
    ],
)
def test_a_slip_is_named(terms, message):
    with pytest.raises(ValueError, match=message):
        design_of(terms)


@pytest.mark.parametrize(
    ("terms", "message"), [("x - z", "takes away z"), ("relevel(factor(k + 1), 3)", "the reference is 11")]
)
def test_a_reading_of_r_that_may_not_be_meant_is_announced(terms, message):
    with pytest.warns(UserWarning, match=message):
        design_of(terms)


def test_sizes_are_checked_before_anything_is_built():
    wide = {f"v{j}": [0.0] for j in range(1100)} | {"y": [0.0]}
    assert len(parse_formula("y ~ .").for_columns([*wide]).terms) == 1101
    with pytest.raises(ValueError, match="over 10,000 terms"):
        design_of(".^5", dict(list(wide.items())[-41:]))
    with pytest.raises(ValueError, match="beyond the limit of 10,000 columns"):
        design_of("factor(k)", {"y": np.zeros(30_000), "k": np.arange(30_000) // 2})
    with pytest.raises(ValueError, match="combinations, over the limit"):
        reference_grid(design_of("x + z + w + n"), ["x", "z", "w", "n"], None)


WORDS = "x z f o b day k 0 1 2 0.5 'a' TRUE . ( ) , + - * / : ^ | || & ! > == %in% %% ~ = ` df="
WORDS += " I( c( bs( ns( cc( tp( poly( cut( factor( relevel( scale( mean( ifelse( round( seq( as.numeric("


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=7))
def test_any_text_gives_a_finite_design_or_a_value_error(words):
    text = " ".join(words)
    try:
        design = design_of(
            text + " x" * text.endswith(("(", ",")) + ")" * (text.count("(") - text.count(")"))
        )
    except ValueError:
        return
    assert design.matrix.isfinite().all()


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=5):f + ns(n, 4)",
        "poly(x, 3) + scale(z) + I(w > median(w)) + I(n / sd(n) - mean(n))",
        "cut(x, quantile(x), include.lowest=TRUE) + cc(n, 12, df=3) + cr(z, 3)",
        "tp(x, 4) + (z | f)",
    ],
)
def test_weights_are_frequencies(terms):
    counts = np.arange(len(TABLE)) % 4
    weighted, repeated = (
        design_of(terms, weights=counts),
        design_of(terms, TABLE.loc[TABLE.index.repeat(counts)]),
    )
    found, expected = reloaded(weighted).matrices(repeated.table), repeated.matrices(repeated.table)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(weighted.root, repeated.root)
    assert reference_grid(weighted, ["x"], None, (0.1, 0.9))[0].equals(
        reference_grid(repeated, ["x"], None, (0.1, 0.9))[0]
    )


def assert_in_span(design, values):
    matrix = design.matrix.numpy()
    np.testing.assert_allclose(matrix @ np.linalg.lstsq(matrix, values, rcond=None)[0], values, atol=1e-7)


def test_cc_spans_the_periodic_splines_on_its_knots():
    design = design_of("cc(x, period=2, knots=c(0.5, 1.2), lower_bound=0)")
    assert_in_span(design, CubicSpline([0, 0.5, 1.2, 2], [1, -2, 5, 1], bc_type="periodic")(TABLE.x))
    assert design.matrix.shape[1] == 3 and design.matrix[:, 1:].mean(0).abs().max() < 1e-12


def test_tp_of_full_rank_is_the_natural_spline_through_every_value():
    design, between = design_of("tp(n, df=11)"), pd.DataFrame({"n": [-3, 0.5, 6.2, 14]})
    spline = CubicSpline(range(12), np.sin(range(12)), bc_type="natural")
    coefficients = np.linalg.lstsq(design.matrix.numpy(), np.sin(TABLE.n), rcond=None)[0]
    expected = [spline(0) - 3 * spline(0, 1), spline(0.5), spline(6.2), spline(11) + 3 * spline(11, 1)]
    np.testing.assert_allclose(matrix_at(design, between).numpy() @ coefficients, expected)


def test_a_curve_over_bins_stays_in_those_that_were_fitted():
    design = design_of("cut(w, 12)")
    assert len(design.fixed.names) < 12
    assert len(matrix_at(design, reference_grid(design, ["w"], None)[0])) > 30


def test_float32_values_on_a_break_fall_as_they_were_written():
    table = TABLE.assign(x=TABLE.n / 10)
    terms = "cut(x, c(-1, 0.2, 0.6, 1.1)) + I(x > 0.3)"
    assert torch.equal(
        design_of(terms, table.astype({"x": "float32"})).matrix, design_of(terms, table).matrix
    )


# Across the change to summer time.
TIMES = pd.Timestamp("2024-03-30", tz="Europe/Oslo") + pd.to_timedelta(TABLE.n * 5, "h")


@pytest.mark.parametrize(
    "same",
    [
        TIMES.dt.tz_convert("Asia/Tokyo"),
        [time.isoformat() for time in TIMES],
        [dt.datetime.fromisoformat(time.isoformat()) for time in TIMES],
        pl.Series(TIMES.dt.to_pydatetime().tolist()),
    ],
    ids=["another zone", "text", "offsets", "polars"],
)
def test_a_time_is_the_same_instant_in_any_zone(same):
    for terms in "time", "factor(time)", "I(time > '2024-03-31 12:00+02:00')":
        design = reloaded(design_of(terms, TABLE.assign(time=TIMES)))
        assert torch.equal(matrix_at(design, {"time": same}), design.matrix)


def test_times_with_and_without_a_zone_are_never_mixed():
    table = TABLE.assign(time=TIMES)
    zoned, naive = reloaded(design_of("time", table)), design_of("day")
    for attempt in (
        lambda: zoned.read({"time": TIMES.dt.tz_localize(None)}),
        lambda: zoned.read({"time": ["2024-03-31"]}),
        lambda: zoned.read({"time": [dt.date(2024, 3, 31)]}),
        lambda: zoned.read({"time": ["2024-03-31 00:00Z", "2024-03-31 01:00"]}),
        lambda: reference_grid(zoned, [], {"time": pd.Timestamp("2024-03-31")}),
        lambda: naive.read({"day": TIMES}),
        lambda: design_of("I(time - day)", table),
        lambda: design_of("I(time > '2024-03-31')", table),
        lambda: design_of("time", {"y": [0, 1], "time": [TIMES[0], TABLE.day[0]]}),
    ):
        with pytest.raises(ValueError, match="with a zone"):
            attempt()
    assert design_of("I(time > as.POSIXct('2024-03-31', tz='Europe/Oslo'))", table).matrix[:, 1].sum() == sum(
        TABLE.n > 4
    )


TAGS = [900_118_000_000_000_001 + i for i in range(3)]
GAPPED = [None, *(TAGS * 30)[1:]]


@pytest.mark.parametrize(
    "tags",
    [
        GAPPED,
        [np.nan, *GAPPED[1:]],
        pd.array(GAPPED, "UInt64"),
        pd.Categorical(pd.array(GAPPED, "Int64")),
        pl.Series(GAPPED),
        np.ma.array(TAGS * 30, mask=np.arange(90) == 0),
    ],
    ids=["None", "NaN", "nullable", "categories", "polars", "masked"],
)
def test_long_tags_keep_their_digits_beside_a_missing_value(tags):
    table = {"y": TABLE.y, "x": TABLE.x, "tag": tags}
    with pytest.warns(UserWarning, match="1 of 90 rows"):
        fixed = design_of(f"factor(tag) + x:I(tag == {TAGS[1]})", table)
        grouped = reloaded(design_of("I(tag %% 2) + (1 | tag)", table))
    assert fixed.fixed.names[1:3] == [f"factor(tag)[{tag}]" for tag in TAGS[1:]]
    assert reference_grid(fixed, ["tag"], None)[0]["tag"].tolist() == grouped.groupings[0].levels == TAGS
    assert grouped.matrix[:3, 1].tolist() == [0, 1, 1]


def test_a_group_with_a_long_tag_is_found_beside_a_missing_one():
    design = design_of("(1 | tag)", TABLE.assign(tag=TAGS * 30))
    assert design.matrices(design.read({"tag": GAPPED[:4]})[0]).groups[0][1].tolist() == [-1, 1, 2, 0]
    for attempt in (
        lambda: design.read({"tag": np.array(TAGS, float)}),
        lambda: design_of("factor(tag)", TABLE.assign(tag=pd.Series(GAPPED).fillna(0))),
        lambda: design_of("factor(tag + k * 1000)", TABLE.assign(tag=TAGS * 30)),
    ):
        with pytest.raises(ValueError, match="lost their last digits"):
            attempt()


def test_a_term_that_is_taken_away_drops_no_row():
    design, dropped = read_design(parse_formula("y ~ . - z"), TABLE[["y", "x"]].assign(z=np.nan))
    assert (design.fixed.names, dropped) == (["Intercept", "x"], 0)
