import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mphsparse as mph
from bench.benchmarks.workloads import panel
from tests import dense


def test_a_frame_is_cross_classified_in_c_order():
    frame = panel(200, 3, 3)
    table, right = mph.Table.from_frame(frame), np.zeros((3, 3, 3))
    np.add.at(right, tuple(frame.to_numpy().T - 1), 1)
    assert_array_equal(table.to_array(), right)
    assert_array_equal(table.margin(["y3", "y1"]).to_array(), right.sum(axis=1).T)
    assert_array_equal(table.to_frame()["count"], right[right > 0])
    assert_array_equal(mph.Table.from_array(right).codes, table.codes)
    assert_array_equal(mph.Table.from_frame(table.to_frame(), count="count").to_array(), right)


def test_a_table_beyond_any_flat_index():
    frame = panel(300, 100, 5)
    table = mph.Table.from_frame(pd.concat([frame, frame.iloc[:10]]))
    assert (table.n_cells, table.total, table.counts.max()) == (5**100, 310, 2)
    assert_array_equal(table.codes + 1, np.unique(frame.to_numpy(), axis=0))


@pytest.mark.parametrize("size", [127, 128, 255, 256, 257, 70_000])
def test_many_levels(size):
    table = mph.Table.from_frame({"a": np.arange(size)[::-1], "n": np.arange(size) + 1.0}, count="n")
    assert_array_equal(table.to_array(), np.arange(size, 0, -1))


def test_level_order():
    frame = pd.DataFrame(
        {"n": [10, 2, 2], "c": pd.Categorical(["lo", "hi", "hi"], ["lo", "mid", "hi"]), "t": ["z", "a", "m"]}
    )
    table = mph.Table.from_frame(frame)
    assert table.levels == {"n": [2, 10], "c": ["lo", "mid", "hi"], "t": ["a", "m", "z"]}
    with pytest.raises(mph.ModelError, match="levels="):
        mph.fit(table, mph.zero(mph.logits("t", "global")))
    ordered = mph.Table.from_frame(frame, levels={"t": ["z", "m", "a"], "c": ["hi", "lo"]})
    assert ordered.levels == {"n": [2, 10], "c": ["hi", "lo"], "t": ["z", "m", "a"]}
    assert mph.Table.from_frame(ordered.to_frame(), count="count").levels == ordered.levels


def test_homogeneity_matches_levels_by_label():
    frame = pd.DataFrame({"a": [1, 1, 2, 2, 2, 1, 2], "b": [2, 3, 3, 2, 3, 2, 2]})
    fit = mph.fit(mph.Table.from_frame(frame), mph.marginal_homogeneity(["a", "b"]))
    M = dense.margin_matrix((3, 3), [[0], [1]])
    assert fit.table.levels == {"a": [1, 2, 3], "b": [1, 2, 3]}
    assert (fit.g2, fit.df) == pytest.approx(
        (dense.linear_g2(np.array([0, 2, 1, 0, 2, 2, 0, 0, 0.0]), (M[:3] - M[3:])[:2]), 2), abs=1e-6
    )
    text = frame.replace({1: "x", 2: "y", 3: "z"}).astype({"b": pd.CategoricalDtype(["z", "y"])})
    assert mph.fit(mph.Table.from_frame(text), mph.marginal_homogeneity(["a", "b"])).g2 == pytest.approx(fit.g2)


def test_equal_warns_where_positions_and_labels_disagree():
    frame = pd.DataFrame({"a": [1, 2, 3, 3], "b": [1, 2, 4, 1]})
    table = mph.Table.from_frame(frame, levels={"a": [1, 2, 3], "b": [1, 2, 4]})
    with pytest.warns(mph.MphWarning, match="by position"):
        mph.fit(table, mph.equal(mph.probabilities("a"), mph.probabilities("b")))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["Yes", "yes ", "no"], "'Yes' and 'yes '"),
        (["1", "2", "n/a"], "numbers as text"),
        (["a", " ", "b"], "blank"),
        ([1, "a", 2], "mixes"),
        ([1.0, np.nan, 2.0], "missing in 'q' \\(1\\)"),
        ([1.0, np.inf, 2.0], "infinite"),
        (np.linspace(0, 1, 50), "continuous"),
    ],
)
def test_suspect_columns_are_named(column, message):
    with pytest.raises(mph.DataError, match=message) as caught:
        mph.Table.from_frame({"q": column, "r": np.ones(len(column))})
    assert "'q'" in str(caught.value)


def test_rows_are_dropped_only_on_request_and_are_counted():
    frame = pd.DataFrame({"a": [1, 2, None, None, 2], "b": [1, 2, 1, None, 1], "n": [2, 3, 4, None, 1]})
    table = mph.Table.from_frame(frame, count="n", missing="drop")
    assert_array_equal(table.to_array(), [[2, 0], [1, 3]])
    assert table.n_dropped == 5
    assert mph.Table.from_frame(frame.drop(index=2), count="n").n_dropped == 1
    assert "5 were left out" in mph.fit(table, mph.saturated()).notes["dropped"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variables": ["rigth"]}, "Did you mean 'right'"),
        ({"count": "n"}, "no column 'n'"),
        ({"variables": ["left", "left"]}, "more than once"),
        ({"variables": ["left"], "count": "left"}, "both"),
        ({"count": "count", "levels": {"left": [1, 2, 3]}}, "holds 4"),
        ({"count": "count", "levels": {"left": [1, 1, 2]}}, "distinct"),
        ({"count": "count", "levels": {"lft": [1]}}, "Did you mean 'left'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mph.DataError, match=message):
        mph.Table.from_frame(mph.datasets.vision(), **arguments)
