"""Answers that are known only to lie in a set of levels."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import mphsparse as mph

A = [1, 1, 1, 2, 2, 2, 3, 3, 3, *[(1, 2)] * 3, *[(2, 3)] * 3, None, (1, 2)]
B = [*[1, 2, 3] * 5, 2, (1, 3)]
N = [27, 11, 6, 9, 19, 8, 4, 10, 24, 8, 7, 3, 7, 14, 9, 5, 6]
FRAME = pd.DataFrame({"a": A, "b": B, "n": N})
SAME = mph.marginal_homogeneity(["a", "b"])


def keep(frame=FRAME, **options):
    return mph.Table.from_frame(frame, count="n", missing="keep", **options)


def as_list(value):
    return None if value is None else list(value) if isinstance(value, tuple) else [value]


def assert_same(table, other):
    assert table.variables == other.variables
    assert_array_equal(table.codes, other.codes)
    assert_array_equal(table.counts, other.counts)


def test_codes_and_evidence():
    a = keep().variables[0]
    assert (a.levels, a.sets, a.n_codes) == ((1, 2, 3), ((1, 2), (2, 3)), 6)
    assert a.evidence.astype(int).tolist() == [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1], [1, 1, 0], [0, 1, 1]]
    assert keep().margin("a").counts.tolist() == [44, 36, 38, 5, 24, 30]
    assert "coarsened" in repr(keep())
    assert "(1, 2)" in keep().margin("a")._repr_html_()


LISTS = {"a": list(map(as_list, A)), "b": list(map(as_list, B)), "n": N}


@pytest.mark.parametrize(
    "frame",
    [
        *(
            FRAME.assign(a=[kind(value[::-1]) if isinstance(value, tuple) else value for value in A])
            for kind in (list, set, frozenset, np.array)
        ),
        FRAME.astype({"a": pd.CategoricalDtype(pd.Index([1, 2, (1, 2), 3, (2, 3)], tupleize_cols=False))}),
        LISTS,
        pl.DataFrame(LISTS),
        pa.table(LISTS),
        pa.table(LISTS).to_pandas(),
        pa.table(LISTS).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
@pytest.mark.parametrize("missing_values", [None, -9])
def test_every_container_is_read_alike(frame, missing_values):
    assert_same(keep(frame, missing_values=missing_values), keep())


@pytest.mark.parametrize("frame", [FRAME, pa.table(LISTS).to_pandas(types_mapper=pd.ArrowDtype)])
def test_dask_partitions_that_hold_only_sets(frame):
    with dask.config.set({"dataframe.convert-string": False}):
        assert_same(keep(dd.from_pandas(frame, npartitions=6)), keep())


def test_labels_in_text_in_codes_and_in_a_labelled_file():
    words = {(1, 2): "1 or 2", (2, 3): "2 or 3", None: None}
    text = FRAME.assign(a=[words.get(value, str(value)) for value in A])
    stated = {"a": {"1 or 2": [1, 2], "2 or 3": [3, 2]}}
    assert_same(keep(text, coarsened=stated), keep())
    assert_same(keep(text.astype({"a": "category"}), coarsened=stated), keep())

    coded = FRAME.assign(a=[{(1, 2): 12, (2, 3): 23}.get(value, value) for value in A])
    assert_same(keep(coded, coarsened={"a": {12: [1, 2], 23: [2, 3]}}), keep())
    metadata = {"variable_value_labels": {"a": {1: "low", 2: "mid", 3: "high", 12: "not high", 23: "not low"}}}
    labelled = keep(coded, metadata=metadata, coarsened={"a": {"not high": ["low", "mid"], 23: [2, 3]}})
    assert labelled.variables[0].sets == (("low", "mid"), ("mid", "high"))
    assert_array_equal(labelled.codes, keep().codes)
    assert_same(keep(labelled.to_frame("n")), labelled)


def test_long_data():
    long = FRAME.reset_index().melt(["index", "n"], var_name="t", value_name="y").replace({"t": {"a": "1", "b": "2"}})
    long["y"] = ["1-2" if value == (1, 2) else value for value in long["y"]]
    table = mph.Table.from_long(long, "index", "t", "y", count="n", missing="keep", coarsened={"y": {"1-2": [1, 2]}})
    assert mph.fit(table, mph.marginal_homogeneity(table.names)).g2 == pytest.approx(mph.fit(keep(), SAME).g2)


def test_drop_error_complete_and_round_trips():
    dropped = mph.Table.from_frame(FRAME, count="n", missing="drop")
    assert dropped.to_array().ravel().tolist() == N[:9]
    assert dropped.n_dropped == keep().complete().n_dropped == sum(N[9:])
    assert_same(keep().complete(), dropped)
    with pytest.raises(mph.DataError, match=r"'a'.*\(1, 2\).*missing='drop'.*missing='keep'"):
        mph.Table.from_frame(FRAME[:12], count="n")
    assert_same(keep(keep().to_frame("n")), keep())
    assert_same(pickle.loads(pickle.dumps(keep())), keep())


@pytest.mark.parametrize("missing", ["error", "drop", "keep"])
def test_tuples_that_are_levels(missing):
    only = mph.Table.from_frame({"a": [(1, 2), (2, 3), (1, 2)]}, missing=missing)
    assert (only.levels, only.incomplete) == ({"a": [(1, 2), (2, 3)]}, False)
    named = mph.Table.from_frame({"a": [1, 2, (1, 2)]}, levels=[1, 2, (1, 2)], missing=missing)
    assert named.to_array().tolist() == [1, 1, 1]


def test_tuples_that_may_be_either_warn():
    nested = {"a": [(1,), (2,), (1, 2)]}
    with pytest.warns(mph.DataWarning, match="level of its own"):
        assert mph.Table.from_frame(nested, missing="keep").shape == (3,)
    assert mph.Table.from_frame(nested, levels=[1, 2], missing="keep").variables[0].sets == ((1, 2),)
    with pytest.warns(mph.DataWarning, match="missing='keep'"):
        assert mph.Table.from_frame({"a": pd.Categorical([1, 2, (1, 2)])}).shape == (3,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coarsened": {"c": {}}}, "no variable"),
        ({"coarsened": {"a": [1, 2]}}, "dict by column"),
        ({"coarsened": {"a": {"x": "12"}}}, "list of its levels"),
        ({"coarsened": {"a": {1: [1, 2]}}}, "both a level"),
        ({"coarsened": {"a": {3: [4, 5]}}, "levels": {"a": [1, 2, 4]}}, "not among its levels"),
        ({"variables": ["a"], "levels": [1, 2]}, "not among its levels"),
        ({"variables": ["a"], "coarsened": {"a": {9: [1, 2]}}, "levels": [1, 3]}, "not among its levels"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(mph.DataError, match=message):
        keep(**options)


def test_a_category_outside_the_levels_is_not_taken_as_missing():
    frame = {"a": pd.Categorical(["x", "y", "z", "either"])}
    with pytest.raises(mph.DataError, match="'z', which is not among its levels"):
        mph.Table.from_frame(frame, levels=["x", "y"], missing="keep", coarsened={"a": {"either": ["x", "y"]}})


def by_optimizer(frame, homogeneous):
    """The largest log-likelihood on 3 x 3 cells, and its table."""

    def mask(value):
        return np.isin([1, 2, 3], as_list(value) or [1, 2, 3])

    rows = np.array([np.outer(mask(a), mask(b)).ravel() for a, b in zip(frame["a"], frame["b"], strict=True)])
    constraints = [{"type": "eq", "fun": lambda p: p.sum() - 1}]
    if homogeneous:
        constraints.append({"type": "eq", "fun": lambda p: (p.reshape(3, 3).sum(0) - p.reshape(3, 3).sum(1))[:2]})
    n = frame["n"].to_numpy()
    found = minimize(
        lambda p: -n @ np.log(rows @ p) / n.sum(),
        np.full(9, 1 / 9),
        method="SLSQP",
        bounds=[(1e-9, 1)] * 9,
        constraints=constraints,
        tol=1e-14,
    )
    return -found.fun * n.sum(), found.x


def test_the_fit_is_that_of_an_optimizer():
    fit = mph.fit(keep(), SAME)
    loglik, p = by_optimizer(FRAME, homogeneous=True)
    assert fit.loglik == pytest.approx(loglik)
    assert fit.g2 == pytest.approx(2 * (by_optimizer(FRAME, homogeneous=False)[0] - loglik), abs=1e-6)
    assert_allclose(fit.fitted.to_array().ravel() / sum(N), p, atol=1e-5)
    assert fit.df == fit.test().df == 2
    assert fit.compare(mph.fit(keep(), mph.saturated())).statistic == pytest.approx(fit.g2)
    assert (fit.residuals("pearson") ** 2).sum() == pytest.approx(fit.x2)
    assert ((1, 2), 3) in fit.residuals().index.tolist()
    assert np.isfinite(fit.bootstrap(5).pvalues).all()
    assert str(sum(N[9:])) in str(fit.summary())


def test_influence_is_the_derivative_by_a_count_after_levels_are_joined():
    frame = FRAME.assign(n=np.multiply(N, 100.0))
    levels = {"a": [3, 1, 2], "b": [1, 2, 3]}

    def fit(counts):
        return mph.fit(keep(frame.assign(n=counts), levels=levels), SAME)

    share = mph.probabilities("b")[0]
    base = fit(frame["n"])
    for row in (0, 10, 13, 16):
        step = np.arange(len(N)) == row
        up, down = (fit(frame["n"] + sign * step).estimate(share).iloc[0, 0] for sign in (1, -1))
        assert base.influence(share).iloc[row, 0] == pytest.approx((up - down) / 2, rel=1e-3)


def test_a_set_keeps_its_levels_when_the_variable_gains_one():
    frame = FRAME.iloc[[0, 1, 2, 3, 4, 5, 9, 10, 11]]  # a is never 3
    assert mph.fit(keep(frame), SAME).loglik == pytest.approx(by_optimizer(frame, homogeneous=True)[0], rel=1e-6)


def test_levels_that_are_never_told_apart_have_no_df():
    frame = FRAME.iloc[6:12]  # a is 3, or (1, 2)
    fit = mph.fit(keep(frame), mph.independence("a", "b"))
    merged = mph.fit([N[6:9], N[9:12]], mph.independence(0, 1))
    assert fit.g2 == pytest.approx(merged.g2)
    assert fit.df == fit.df_adjusted == 2
    assert mph.fit(keep(frame), SAME).df == 1


def test_strata_must_be_exact():
    with pytest.raises(mph.DataError, match="strata"):
        mph.fit(keep(FRAME[:15]), mph.saturated(), mph.Sampling("a"))


@pytest.mark.parametrize("data", [FRAME[:15], pd.DataFrame(LISTS)[:15], keep(FRAME[:15]), keep(levels=[3, 1, 2])])
def test_regressions_and_latent_classes_refuse_by_name(data):
    count = {} if isinstance(data, mph.Table) else {"count": "n"}
    for call in (
        lambda: mph.regress(data, {mph.logits("a"): "1"}, missing="keep", **count),
        lambda: mph.regress(data, {mph.logits("b"): "a"}, missing="keep", **count),
        lambda: mph.latent_class(data, 1, missing="keep", **count),
    ):
        with pytest.raises(mph.DataError, match=r"'[ab]' holds coarsened answers"):
            call()
