"""Labels that look alike or seem numbered, clean data that must stay quiet, and what the messages say."""

import numpy as np
import pandas as pd
import pytest

import mphsparse as mph
from mphsparse.data.doubts import far_codes
from mphsparse.data.labels import is_numbered, look_alikes
from tests.data.frame_kinds import estimates


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Non-smoker", "Non smoker"),
        ("Non-smoker", "nonsmoker"),
        ("very good", "very_good"),
        ("18-29", "18_29"),
        ("Agree", "Agree."),
        ("Agree", "\u0410gree"),
        ("No", "\u039d\u03bf"),
        ("good", "g\u03bfod"),
        ("\u041d\u0435\u0442", "\u043de\u0442"),
    ],
)
def test_look_alikes_across_waves(first, second):
    table = mph.Table.from_frame({"a": [first, "x", "y"] * 30, "b": ["x", second, "y"] * 30})
    with pytest.warns(mph.DataWarning, match="look alike"):
        mph.marginal_homogeneity(["a", "b"]).prepare(table)


@pytest.mark.parametrize(
    "labels", [("A", "A-"), ("1-2", "12"), ("-", "--", "."), ("\u03bcg", "mg"), ("\u03b1", "a"), ("x -1", "x 1")]
)
def test_labels_that_differ(labels):
    assert look_alikes(labels) is None


@pytest.mark.parametrize(
    "labels",
    [
        ["1-2 times a day", "3-4 times a month", "5-6 times a week"],
        ["1 cup per day", "2 cups per month", "3 cups per week"],
        ["1-2 mal pro Tag", "3-4 mal pro Monat", "5-6 mal pro Woche"],
        ["1 kg", "250 g", "500 g"],
        ["1,000 or more", "200-499", "500-999"],
        ["v1.10", "v1.2", "v1.3"],
    ],
    ids=str,
)
def test_numbers_that_do_not_give_the_order(labels):
    table = mph.Table.from_frame({"a": pd.Categorical(labels * 10)})
    with pytest.warns(mph.DataWarning, match="merely alphabetical"):
        estimates(table, mph.mean("a"))


@pytest.mark.parametrize(
    "labels",
    [
        ["1 never", "2 once a month", "3 once a week"],
        ["1 monthly", "2 weekly", "3 daily"],
        ["1-2 times a week", "3-4 times a week", "5 or more times a week"],
        ["0-17 child", "18-64 adult", "65+ senior"],
        ["18-29 years old", "30-44 years old", "45 years or older"],
    ],
    ids=str,
)
def test_numbers_that_do(labels):
    assert is_numbered(labels)


def waves(times):
    long = pd.DataFrame({"id": np.repeat([1, 2], len(times)), "t": times[::-1] * 2, "q": 0})
    return list(mph.to_wide(long, "id", "t", "q").columns)


@pytest.mark.parametrize(
    "times", [["v1.2", "v1.10", "v2"], ["Version 1.2.9", "Version 1.2.10"], ["0.15 h", "0.2 h"], ["t0.25", "t0.5"]]
)
def test_versions_and_fractions_as_times(times):
    assert waves(times) == [f"q_{time}" for time in times]


@pytest.mark.parametrize("times", [["wave 1.2", "wave 1.10"], ["1.2", "1.10"]])
def test_times_with_two_readings(times):
    with pytest.warns(mph.DataWarning, match="levels="):
        waves(times)


def test_counts_may_have_one_row_for_each_age():
    frame = pd.DataFrame({"age": range(20, 60), "b": [0, 1] * 20, "n": [3, 1, 4, 2] * 10})
    assert mph.Table.from_frame(frame, count="n").shape == (40, 2)
    with pytest.warns(mph.DataWarning, match="identifier"):
        mph.Table.from_frame(frame.rename(columns={"age": "id"}), count="n")


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([1, 3, 6, 12, 24, 96], []),
        ([0, 7, 14, 28, 98], []),
        ([1, 3, 6, 12, 24, 99], [99]),
        ([1, 3, 6, 12, 24, 96, 999], [999]),
        ([*range(25), 96], [96]),
    ],
    ids=str,
)
def test_a_schedule_is_no_missing_code(values, codes):
    assert far_codes(values) == codes


LABELS = ["never", "sometimes", "often"]


@pytest.mark.parametrize("levels", [None, LABELS])
def test_codes_that_differ_are_shown(levels):
    metadata = {"variable_value_labels": {"a": dict(enumerate(LABELS, 1)), "b": dict(enumerate(LABELS))}}
    table = mph.Table.from_frame({"a": [1, 2, 3] * 9, "b": [1, 2, 0] * 9}, levels=levels, metadata=metadata)
    with pytest.warns(mph.DataWarning, match="codes differ: 'a' has 'never'=1.*'b' has 'never'=0"):
        estimates(table, mph.mean("a") - mph.mean("b"))


def test_labels_in_attrs_are_suggested():
    frame = pd.DataFrame({"a": pd.Categorical(LABELS * 9 + ["often"])})
    with pytest.warns(mph.DataWarning, match=r"state their order\.$"):
        estimates(mph.Table.from_frame(frame), mph.mean("a"))
    frame.attrs = {"variable_value_labels": {"a": dict(enumerate(LABELS, 1))}}
    with pytest.warns(mph.DataWarning, match=r"metadata=frame\.attrs"):
        estimates(mph.Table.from_frame(frame), mph.mean("a"))
    with pytest.warns(mph.DataWarning, match=r"metadata=frame\.attrs"):
        mph.regress(frame, {mph.logits("a", "global"): "1"})
    assert estimates(mph.Table.from_frame(frame, metadata=frame.attrs), mph.mean("a")) == pytest.approx(57 / 28)
