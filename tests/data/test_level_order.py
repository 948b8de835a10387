"""The order of levels and of times is one that somebody chose, or else there is a warning."""

import pickle
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from tests.data.frame_kinds import estimates, every_kind

SCALE = ["low", "medium", "high"]
CODES = mph.datasets.simulated_panel(300, 2, 3).set_axis(["a", "b"], axis=1)
TEXT = CODES.map(lambda code: SCALE[code - 1])
SORTED = TEXT.astype("category")
LONG = SORTED.reset_index().melt("index", var_name="t", value_name="v").replace({"t": {"a": 1, "b": 2}})
TAKEN = "'high' < 'low' < 'medium'.*levels="


@pytest.mark.parametrize(
    "quantity",
    [
        mph.mean("a"),
        mph.mean("a", [0, 1, 5]),
        mph.gamma("a", "b"),
        mph.kappa("a", "b", "linear"),
        mph.kappa("a", "b", [[0, 1, 4], [1, 0, 1], [4, 1, 0]]),
        mph.logits("a", "global"),
        mph.cronbach_alpha(["a", "b"]),
    ],
    ids=repr,
)
def test_ordinal_use_of_alphabetical_categories_warns(quantity):
    with pytest.warns(mph.DataWarning, match=TAKEN):
        estimates(mph.Table.from_frame(SORTED), quantity)
    stated = mph.Table.from_frame(SORTED, levels=SCALE)
    assert_allclose(estimates(stated, quantity), estimates(mph.Table.from_frame(CODES), quantity))


def test_nominal_use_is_silent():
    found = estimates(mph.Table.from_frame(SORTED), mph.kappa("a", "b"))
    by_chance = CODES.a.value_counts(normalize=True) @ CODES.b.value_counts(normalize=True)
    assert_allclose(found, ((CODES.a == CODES.b).mean() - by_chance) / (1 - by_chance))


ROUTES = {
    "margin": lambda table: table.margin(["a"]),
    "pickle": lambda table: pickle.loads(pickle.dumps(table)),
    "to_frame": lambda table: mph.Table.from_frame(table.to_frame(), count="count"),
    "fitted": lambda table: mph.fit(table, mph.marginal_homogeneity(["a", "b"])).fitted,
}


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_the_doubt_and_its_absence_are_kept(route):
    with pytest.warns(mph.DataWarning, match=TAKEN):
        estimates(route(mph.Table.from_frame(SORTED)), mph.mean("a"))
    chosen = route(mph.Table.from_frame(SORTED, levels=sorted(SCALE)))
    assert 1 < estimates(chosen, mph.mean("a"))[0] < 3


def _after_a_union():
    frame = TEXT.assign(a=TEXT.a.replace("low", "high")).astype("category")
    return mph.fit(mph.Table.from_frame(frame), mph.marginal_homogeneity(["a", "b"])).estimate(mph.mean("a"))


@pytest.mark.parametrize(
    "use",
    [
        lambda: mph.regress(SORTED, {mph.logits("a", "global"): "1"}),
        lambda: mph.regress(mph.Table.from_frame(SORTED), {mph.logits("a", "local"): "1"}),
        lambda: mph.latent_class(SORTED, 1).estimate(mph.mean("a")),
        lambda: mph.latent_class(mph.Table.from_frame(SORTED), 1).estimate(mph.mean("a")),
        lambda: estimates(mph.Table.from_frame(dd.from_pandas(SORTED, npartitions=3)), mph.mean("a")),
        lambda: estimates(mph.Table.from_array(pd.crosstab(SORTED.a, SORTED.b)), mph.mean("a")),
        lambda: estimates(mph.Table.from_long(LONG, "index", "t", "v"), mph.mean("v_1")),
        lambda: mph.fit(mph.Table.from_frame(SORTED), mph.uniform_association("a", "b")),
        _after_a_union,
    ],
)
def test_every_family_warns(use):
    with pytest.warns(mph.DataWarning, match=TAKEN):
        use()


@pytest.mark.parametrize("order", [SCALE, sorted(SCALE)])
@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        pa.Table.from_pandas,
        lambda frame: pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype),
        lambda frame: pl.from_pandas(frame.astype(str)).cast(pl.Enum(list(frame.a.cat.categories))),
        lambda frame: {name: pa.array(frame[name]) for name in frame},
        lambda frame: dd.from_pandas(frame, npartitions=2),
    ],
)
def test_a_deliberate_order_is_kept_in_silence(convert, order):
    data = convert(TEXT.astype(pd.CategoricalDtype(order, ordered=True)))
    expected = TEXT.a.map(order.index).mean() + 1
    assert_allclose(estimates(mph.Table.from_frame(data), mph.mean("a")), expected)
    assert_allclose(mph.regress(data, {mph.logits("a", "global"): "1"}).estimate(mph.mean("a"))["estimate"], expected)


@pytest.mark.parametrize("labels", [SCALE, ["0", "1", "2+"], ["18-29", "30-44", "45+"], ["Q1", "Q2", "Q3"]])
def test_unordered_categories_that_show_an_order_are_silent(labels):
    frame = CODES.map(lambda code: labels[code - 1]).astype(pd.CategoricalDtype(labels))
    assert_allclose(estimates(mph.Table.from_frame(frame), mph.mean("a")), CODES.a.mean())


@every_kind
@pytest.mark.parametrize("form", [lambda x: x.astype(str), lambda x: x.astype(str).astype("category")])
def test_numerals_have_their_numeric_order_and_scores(kind, form):
    table = mph.Table.from_frame(kind(form(5 * CODES)))
    assert table.levels["a"] == ["5", "10", "15"]
    assert_allclose(estimates(table, mph.mean("a")), 5 * CODES.a.mean())


def test_decimals_are_their_own_scores():
    table = mph.Table.from_frame(CODES.map(lambda code: Decimal(code**2) / 10))
    assert_allclose(estimates(table, mph.mean("a")), (CODES.a**2).mean() / 10)


def test_numerals_in_another_order_warn():
    table = mph.Table.from_frame(CODES.astype(str), levels=["3", "2", "1"])
    with pytest.warns(mph.DataWarning, match="spell numbers.*scores="):
        assert_allclose(estimates(table, mph.mean("a")), CODES.a.mean())


def _panel(times):
    return pd.DataFrame({"id": np.repeat([1, 2], len(times)), "t": times[::-1] * 2, "v": [1, 2] * len(times)})


@pytest.mark.parametrize("dtype", [str, "category"])
@pytest.mark.parametrize(
    "times",
    [
        ["w1", "w2", "w10"],
        ["9", "10", "11"],
        ["-1", "0", "1"],
        ["1 month", "6 months", "12 months"],
        ["0.25 y", "0.5 y", "1 y"],
        ["2019-12-31", "2020-2-01", "2020-10-01"],
        ["Q4 2019", "Q1 2020"],
        ["11.2019", "3.2020", "10.2020"],
        ["Dec 2019", "Feb 2020", "Apr 2020"],
        ["pre", "post", "follow-up"],
    ],
    ids=str,
)
def test_times_whose_order_is_plain(times, dtype):
    long = _panel(times).astype({"t": dtype})
    names = [f"v_{time}" for time in times]
    assert list(mph.Table.from_long(long, "id", "t", "v").names) == names
    assert list(mph.to_wide(long, "id", "t", "v")) == names


@pytest.mark.parametrize("times", [["spring", "autumn"], ["02/01/2020", "01/02/2020"], ["week 2", "month 1"]], ids=str)
def test_other_times_ask_for_their_order(times):
    with pytest.warns(mph.DataWarning, match=r"levels=\{'t'"):
        mph.Table.from_long(_panel(times), "id", "t", "v")
    names = [f"v_{time}" for time in times]
    assert list(mph.Table.from_long(_panel(times), "id", "t", "v", levels={"t": times}).names) == names
    assert list(mph.to_wide(_panel(times), "id", "t", "v", levels={"t": times})) == names


@pytest.mark.parametrize("index", ["id", "t", ["id", "t"]])
def test_long_data_may_have_a_column_as_index(index):
    long = _panel([1, 2]).assign(g=list("xxyy")).set_index(index, drop=False)
    assert mph.to_wide(long, "id", "t", "v", "g").to_numpy().tolist() == [["x", 2, 1], ["y", 2, 1]]


def test_arrow_chunks_with_dictionaries_of_their_own():
    chunks = [pa.array(pd.Categorical(labels, labels, ordered=True)) for labels in (["low", "high"], SCALE)]
    assert mph.Table.from_frame(pa.table({"a": pa.chunked_array(chunks)})).levels == {"a": SCALE}


def test_an_arrow_dictionary_gives_a_covariate_its_baseline():
    frame = pa.Table.from_pandas(TEXT.astype(pd.CategoricalDtype(SCALE, ordered=True)))
    fit = mph.regress(frame.to_pandas(types_mapper=pd.ArrowDtype), {mph.logits("a"): mph.shared("b")})
    assert [name.partition(":")[2] for name in fit.params.index[2:]] == ["b[T.medium]", "b[T.high]"]
