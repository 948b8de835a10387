"""Every form of the same data gives the same fit."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mphsparse as mph

FRAME = mph.datasets.simulated_panel(200, 2, 2, drift=0.3)
UP, DOWN = (FRAME.y1 < FRAME.y2).sum(), (FRAME.y1 > FRAME.y2).sum()
MCNEMAR = 2 * (UP * np.log(2 * UP / (UP + DOWN)) + DOWN * np.log(2 * DOWN / (UP + DOWN)))
TEXT = FRAME.replace({1: "überhaupt nicht", 2: "非常に"})
FORMS = {
    "pandas": FRAME,
    "polars": pl.from_pandas(FRAME),
    "lazy polars": pl.from_pandas(TEXT).lazy(),
    "polars enum": pl.from_pandas(TEXT).cast(pl.Enum(["überhaupt nicht", "unused", "非常に"])),
    "polars categorical": pl.from_pandas(TEXT).cast(pl.Categorical),
    "arrow": pa.Table.from_pandas(FRAME),
    "arrow dictionary": pa.Table.from_pandas(TEXT.astype("category")),
    "arrow-backed": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "dict": FRAME.to_dict("list"),
    "array": FRAME.to_numpy(),
    "records": FRAME.to_records(index=False),
    "nullable": FRAME.astype("Int8"),
    "boolean": FRAME == 2,
    "nullable boolean": (FRAME == 2).astype("boolean"),
    "float": FRAME.astype({"y1": float}),
    "fractions": FRAME / 4,
    "text": TEXT,
    "dates": FRAME.map(lambda year: pd.Timestamp(2000 + year, 1, 1)),
    "intervals": FRAME.apply(pd.cut, bins=[0, 1, 2]),
    "unused levels": FRAME.astype(pd.CategoricalDtype([2, 7, 1])),
    "numbered columns": FRAME.set_axis([1987, 1999], axis=1),
    "a column named None": FRAME.set_axis(pd.Index([None, "y"], dtype=object), axis=1),
    "tuple columns": FRAME.set_axis(pd.MultiIndex.from_tuples([("y", 1), ("y", 2)]), axis=1),
    "shuffled": FRAME.sample(frac=1, random_state=0).set_axis([0] * 200),
    "empty rows": FRAME.reindex(range(-3, 203)),
    "empty polars rows": pl.from_pandas(TEXT.reindex(range(203))),
}


def check(table):
    fit = mph.fit(table, mph.marginal_homogeneity([[name] for name in table.names]))
    assert (fit.g2, table.total) == pytest.approx((MCNEMAR, 200))
    assert "Likelihood ratio" in str(fit.summary())
    assert fit.fitted.to_frame()["count"].sum() == pytest.approx(fit.residuals("raw").sum() + 200)
    assert "<table" in table._repr_html_()


@pytest.mark.parametrize("form", FORMS)
def test_frames(form):
    table = mph.Table.from_frame(FORMS[form])
    check(table)
    assert table.n_dropped == {"empty rows": 6, "empty polars rows": 3}.get(form, 0)
    assert mph.latent_class(table if form in ("array", "records") else FORMS[form], 1).loglik == pytest.approx(
        sum(n @ np.log(n / 200) for n in (FRAME[y].value_counts() for y in FRAME))
    )


def test_counts():
    halves = pd.concat([FRAME.value_counts().div(2).reset_index()] * 2)
    check(mph.Table.from_frame(halves, count="count"))
    check(mph.Table.from_array(pd.crosstab(TEXT.y1, TEXT.y2)))
    check(mph.Table.from_array(FRAME.value_counts()))
    assert mph.fit(pd.crosstab(FRAME.y1, FRAME.y2), mph.marginal_homogeneity(["y1", "y2"])).g2 == pytest.approx(MCNEMAR)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n2,1\n1,n.a.\n", "'b'.*numbers.*text"),
        ("a,b\nyes,no\nYes ,no\n", "'a' has the levels"),
        ("a,b\n1,2\n2,\n", "missing in 'b'.*missing='keep'"),
        ("a;b\n1;2\n2;1\n", "no column 'a'"),
        ('a,b\n"1,5",2\n"2,5",1\n', "'a'.*numbers as text"),
    ],
)
def test_a_file_that_was_read_badly_is_named(text, message):
    with pytest.raises(mph.DataError, match=message):
        mph.Table.from_frame(pd.read_csv(io.StringIO(text)), ["a", "b"])


LONG = pd.DataFrame(
    {"id": list("ppqqr"), "year": [10, 9, 9, 10, 9], "y": [3, 1, 2, 1, 2], "sex": list("ffmmf"), "w": [2, 2, 1, 1, 5]}
)


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas])
def test_long_data(convert):
    table = mph.Table.from_long(convert(LONG), "id", "year", "y", "sex", count="w", missing="keep")
    assert table.levels == {"sex": ["f", "m"], "y_9": [1, 2, 3], "y_10": [1, 2, 3]}
    assert_array_equal(table.to_frame().drop(columns="sex").fillna(0), [[1, 3, 2], [2, 0, 5], [2, 1, 1]])
    assert_allclose(mph.to_wide(convert(LONG), "id", "year", ["y", "w"]).loc["p"], [1, 3, 2, 2])


def test_long_data_give_the_fit_of_wide_data():
    check(
        mph.Table.from_long(
            TEXT.reset_index().melt("index").sample(frac=1, random_state=0), "index", "variable", "value"
        )
    )


@pytest.mark.parametrize(
    ("frame", "constant", "message"),
    [
        (LONG, (), "missing in 'y_10'"),
        (pd.concat([LONG, LONG[:1]]), (), "more than one row for.*'p'"),
        (LONG.assign(sex=list("fmmmf")), "sex", "'sex' varies"),
        (LONG.assign(year=[10, 9, 9, 10, None]), (), "'year' has missing"),
        (LONG, "sez", "Did you mean 'sex'"),
    ],
)
def test_bad_long_data(frame, constant, message):
    with pytest.raises(mph.DataError, match=message):
        mph.Table.from_long(frame, "id", "year", "y", constant)
