import gzip
import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyro_projnormal.data import read_recording

pytestmark = pytest.mark.filterwarnings("error")

TABLE = """trial,side,contrast_left,feedback,n1,n2,n3,n4
1,arrière,0.5,-1,3,4.5,1200,0
2,front,1,1,0,7,15,1
3,arrière,1,-1,3,9,2,0
4,front,0.5,1,6,9,0,2
5,front,0.5,1,2,0.25,8,1
6,arrière,1,1,1,1,1,1
"""
CLEAN = pd.read_csv(io.StringIO(TABLE))
LABELS, NEURONS = ["side", "contrast_left"], ["n1", "n2", "n3", "n4"]
HEADER, BODY = TABLE.split("\n", 1)
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")
SUMS = "15,30.75,1226,5\n"


def read(contents, conditions=LABELS, **options):
    return read_recording(
        io.BytesIO(contents.encode() if isinstance(contents, str) else contents), conditions, **options
    )


def assert_clean(responses, labels):
    np.testing.assert_array_equal(responses.rename(columns=str.lower)[NEURONS], CLEAN[NEURONS])
    assert responses.shape == (6, 4)
    pd.testing.assert_frame_equal(labels, CLEAN[LABELS])


VARIANTS = {
    "clean": TABLE,
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "Excel's Unicode text": TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": TABLE.encode("utf-16-be"),
    "gzip": gzip.compress(TABLE.encode()),
    "accents stored apart": unicodedata.normalize("NFD", TABLE),
    "old line ends": TABLE.replace("\n", "\r"),
    "padding": TABLE.replace(",", " ; ").replace("\n", ";\n") + ";;;;\n\n",
    "spaces": TABLE.replace(",", "   "),
    "Markdown": "|" + f"{HEADER}\n{'---,' * 7}---\n{BODY}".replace(",", "|").replace("\n", "|\n|"),
    "titles": f"sep=,\nCounts by side and contrast_left on day 3 of May\nside,both\n\n{TABLE}# end\n",
    "header in words": f"{HEADER.upper().replace('_', ' ')}\n{BODY}",
    "unit in the header": TABLE.replace("contrast_left", "contrast_left (%)"),
    "units row": f"{HEADER}\n-,,%,,Hz,Hz,Hz,Hz\n{BODY}",
    "units in cells": CLEAN.assign(n2=CLEAN.n2.astype(str) + " Hz").to_csv(),
    "joined files": TABLE.replace("4,front", f"\ufeff{HEADER}\n4,front"),
    "R's row numbers": TABLE.removeprefix("trial,"),
    "reversed, with remarks": CLEAN.iloc[:, ::-1].assign(note=["mean", *"abcde"]).to_csv(index=False),
    "decimal comma": EUROPEAN,
    "thousands comma": TABLE.replace("1200", '"1,200"'),
    "thousands point": EUROPEAN.replace("1200", "1.200"),
    "thousands space": EUROPEAN.replace("1200", "1\u202f200"),
    "negatives in brackets": TABLE.replace("-1", "(1)"),
    "total": f"{TABLE}Total,,,,{SUMS}",
    "total as a label": f"{TABLE},Grand total,4.5,2,{SUMS}",
    "total with no word": f"{TABLE}21,Summe,4.5,2,{SUMS}",
    "total on top": f"{HEADER}\n,all,4.5,2,{SUMS}{BODY}",
    "subtotal": TABLE.replace("3,arr", ",both total,1.5,0,3,11.5,1215,1\n3,arr"),
    "pandas' row numbers": CLEAN.to_string(),
    "NumPy's comment": "# " + CLEAN[NEURONS + LABELS].to_csv(index=False),
    "NumPy's comment, with spaces": "# " + TABLE.replace(",", " "),
    "mean to one decimal": f"{TABLE},Mean,0.8,0,2.5,5.1,204.3,0.8\n",
    "mean and sd": f"{TABLE},Mean,0.75,0,2.5,5.13,204.3,0.83\nSD,,,,2,3,480,0.7\n",
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_recording_is_read_however_it_was_saved(variant):
    assert_clean(*read(VARIANTS[variant]))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (TABLE.encode("cp1252"), "cp1252: line 2 has 'arrière'"),
        (TABLE.encode().replace("è".encode(), b"\xe8", 1), "cp1252"),
        (TABLE + "Exported on Monday,,,,,,,\n", r"lines \[8\]"),
        (TABLE.replace("4,front", "second block\n4,front"), r"lines \[5\]"),
        (TABLE.replace("-1", "0"), "'feedback', which is not numbered as the neurons are"),
        (CLEAN.assign(stim2=1).to_csv(), "'stim2', which is not numbered as"),
        (f"{TABLE},Mittelwert,0.75,0,2.5,5.13,204.3,0.83\n", r"lines \[8\] .*mean of"),
        (CLEAN.assign(n5="'3").to_csv(), "'n5', which holds text"),
        (CLEAN.assign(n5=None).to_csv(), "'n5', which is empty"),
    ],
)
def test_a_guess_comes_with_a_warning(contents, message):
    with pytest.warns(UserWarning, match=message):
        assert_clean(*read(contents))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (TABLE.replace("arrière", "назад").encode("cp1251"), "Line 2 .*encoding='cp1251' reads 'назад'"),
        (TABLE.replace("0,7", "0,#DIV/0!"), "Line 3 .*'#DIV/0!' under 'n2'"),
        (TABLE.replace("0,7", "0,inf"), "Line 3 .*'inf' under 'n2'"),
        (TABLE.replace("0,7", "0,1_2"), "Line 3 .*'1_2' under 'n2'"),
        (TABLE.replace("2,front", "2,"), "Line 3 .*under 'side'"),
        (TABLE.replace("2,front", "2,Front"), "Line 3 .*'Front'.* 2 other trials have 'front'"),
        (TABLE.replace("2,front,1", "2,front,about 1"), "Line 3 .*other labels are numbers"),
        (TABLE.replace("0,7", "0,7,5"), "Line 3 .*9 cells under 8"),
        (TABLE[:-5], "Line 7 .*6 cells"),
        (TABLE.replace("15,1", '15,"1'), "quote"),
        (TABLE.replace("side", "sides"), "no column 'side'.*Did you mean 'sides'"),
        (TABLE.replace("n2", "n1"), r"several columns named \['n1'\]"),
        (f"{TABLE}7,Total,1,1,5,5,5,5\n", "Line 8 .*looks like a summary"),
        ("side;contrast_left;n1;n2\na;1;1.200;3\n", "Line 2 .*1.2 with a decimal point and 1200 with a"),
        (HEADER, "no trials"),
        ("", "is empty"),
        (b"PK\x03\x04", "Excel"),
    ],
)
def test_a_doubtful_recording_is_refused_with_the_cause(contents, message):
    with pytest.raises(ValueError, match=message):
        read(contents)


def counts_by(labels):
    counts = np.random.default_rng(0).poisson(5, (len(labels), 4))
    return pd.DataFrame(counts, columns=["V1_01", "V1_02", "LM_01", "LM_02"]).assign(k=labels)


@pytest.mark.parametrize("word", ["{} Ergebnis", "小計", "{}"])
def test_subtotals_are_known_by_their_arithmetic(word):
    table = counts_by(np.repeat(["a", "b", "c"], 6))
    parts = [
        part
        for k, rows in table.assign(trial=np.arange(18).astype(str)).groupby("k")
        for part in (rows, pd.DataFrame([rows.iloc[:, :4].sum()]).assign(k=word.format(k)))
    ]
    with pytest.warns(UserWarning, match=r"lines \[8, 15\] .*the sum"):
        responses = read(pd.concat(parts).to_csv(index=False), "k")[0]
    pd.testing.assert_frame_equal(responses, table.iloc[:, :4])


@pytest.mark.parametrize("rate", [0.1, 0.4, 3, 1e6])
def test_trials_that_add_up_or_average_by_chance_are_kept(rate):
    for seed in range(25):
        counts = np.random.default_rng(seed).poisson(rate, (42, 2))
        table = pd.DataFrame(counts, columns=["n1", "n2"]).assign(k=[*"abcdefg"] * 6)
        if (counts.astype(bool).sum(0) > 4).all():  # With fewer spikes, the last trial may hold them all.
            np.testing.assert_array_equal(read(table.to_csv(), "k")[0], counts)


def test_a_condition_may_be_called_max_even_if_one_of_its_trials_adds_up():
    rows = ["low,1,2", "low,2,1", "max,3,3", "low,1,1", "low,0,2", "max,7,4", "max,5,6"]
    assert len(read("\n".join(["k,n1,n2", *rows]), "k")[0]) == 7


def test_a_lone_label_and_a_lone_kind_of_name_get_a_warning():
    with pytest.warns(UserWarning, match="Line 14 .*'Stabw' under 'k', and no other trial"):
        assert len(read(counts_by([*"ab"] * 6 + ["Stabw"]).to_csv(), "k")[0]) == 13
    with pytest.warns(UserWarning, match="'t0', which is not numbered as"):
        assert read(counts_by([*"ab"] * 6).assign(t0=0.5).to_csv(), "k")[0].shape == (12, 4)


def test_an_argument_settles_each_doubt():
    assert read(TABLE.replace("front", "前").encode("gbk"), encoding="gbk")[1].side[1] == "前"
    assert read("k;n1;n2\na;1.200;3\n", "k", decimal=",")[0].n1[0] == 1200
    assert_clean(*read(TABLE.replace("2,front", "2,Front"), spellings="merge"))
    assert read("k,n1\nAa,1\naa,2\nNA,3\n", "k", spellings="keep")[1].tolist() == ["Aa", "aa", "NA"]
    assert list(read(TABLE, neurons=["N3", "feedback"])[0]) == ["N3", "feedback"]
    assert list(read(TABLE, neurons="n*", ignore="n[12]")[0]) == ["n3", "n4"]


def test_gaps_are_not_recorded():
    responses, labels = read("k,n1,n2\nnone,1,NA\nnone,,2\n45,-,-\n5 min,3,4\n", "k")
    np.testing.assert_array_equal(responses, [[1, np.nan], [np.nan, 2], [np.nan] * 2, [3, 4]])
    assert labels.tolist() == ["none", "none", "45", "5 min"]


def test_neurons_need_no_numbers_in_their_names(tmp_path):
    table = pd.DataFrame(
        np.random.default_rng(0).poisson(5, (20, 4)), columns=["AVAL", "AVAR", "RMED", "VB02"]
    )
    table.assign(onset=np.arange(20) * 0.4, odour=[0, 45] * 10).to_csv(path := tmp_path / "worm.csv")
    responses, labels = read_recording(path, "odour")
    pd.testing.assert_frame_equal(responses, table)
    assert labels.tolist() == [0, 45] * 10 and responses.attrs["left_out"] == {"onset": "counts the rows"}


@given(
    st.lists(st.tuples(st.integers(-(10**9), 10**9), st.integers(0, 10**9)), min_size=1, max_size=4),
    st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]),
    st.sampled_from(",;\t"),
)
def test_any_locales_numbers_are_read_back(cents, marks, delimiter):
    values = np.array(cents) / 100
    table = pd.DataFrame(
        [[f"{x:,.2f}".translate(dict(zip(b",.", marks, strict=True))) for x in row] for row in values],
        columns=["n1", "n2"],
    )
    np.testing.assert_array_equal(read(table.assign(k="a").to_csv(sep=delimiter), "k")[0], values)


@pytest.mark.parametrize(
    "neurons", [["n1", "n2"], ["AVAL", "AVAR", "RMED"], ["speed_cell_1", "speed_cell_2"]]
)
@pytest.mark.parametrize(
    "others", [["contrast", "duration"], ["stimDur (ms)", "Contrast1", "Contrast2", "pupil_area", "RT"]]
)
def test_facts_about_the_trial_are_not_neurons(neurons, others):
    counts = np.random.default_rng(0).poisson(5, (20, len(others + neurons)))
    text = pd.DataFrame(counts, columns=others + neurons).assign(k="a").to_csv(index=False)
    with pytest.warns(UserWarning, match="Left out these columns"):
        responses, _ = read(text, "k")
    assert list(responses) == neurons
    assert set(responses.attrs["left_out"]) == set(others)


def test_names_that_could_be_either_are_not_read_in_silence():
    table = pd.DataFrame(np.random.default_rng(0).poisson(5, (20, 4)), columns=["n1", "n2", "wheel", "gabor"])
    with pytest.warns(UserWarning, match=r"Read \['wheel', 'gabor'\] .* as neurons"):
        read(table.assign(k="a").to_csv(index=False), "k")
    worm = table.set_axis(["AVAL", "AVAR", "RMED", "RMEV"], axis=1).assign(wheel=table.wheel / 7, k="a")
    with pytest.warns(UserWarning, match="'wheel', which holds fractions"):
        assert list(read(worm.to_csv(index=False), "k")[0]) == ["AVAL", "AVAR", "RMED", "RMEV"]
