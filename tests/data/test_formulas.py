"""Formulas: the names of columns and levels, contrasts, terms that read other rows, and partitions."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import mphsparse as mph
from bench.calibration.generators import two_classes
from mphsparse.data import formula_learning

N = 240
Y = mph.logits("y")
_rng = np.random.default_rng(1)
FRAME = pd.DataFrame(
    {
        "x": np.sort(_rng.normal(5, 1, N)),
        "z": _rng.uniform(1, 3, N),
        "g": _rng.choice(list("abc"), N),
        "dose": np.tile([1.0, 2.0, 4.0, 8.0], N // 4),  # the same in every partition
        "site": np.repeat([1.0, 2.0, 3.0, 7.0], N // 4),  # constant in each of four partitions
    }
)
FRAME["y"] = (_rng.random(N) < expit(FRAME["x"] - 5 + (FRAME["g"] == "c"))).astype(int)
X, Z, G = FRAME["x"], FRAME["z"], FRAME["g"]


def logistic(formula, data=FRAME, **options):
    return mph.regress(data, {Y: formula}, **options)


def peer(*columns, **options):
    design = np.column_stack([np.ones(N), *columns]).astype(float)
    return sm.GLM(FRAME["y"].to_numpy(), design, sm.families.Binomial(), **options).fit(tol=1e-13)


def assert_predicts(fit, frame, expected, rows=(3, 100, 200)):
    """Both some rows together, and one alone."""
    for own in list(rows), list(rows)[:1]:
        assert_allclose(fit.probabilities(frame.iloc[own])[1], expected.fittedvalues[own], rtol=1e-7)


@pytest.fixture
def split():
    with dask.config.set(scheduler="synchronous"):
        yield lambda frame=FRAME: dd.from_pandas(frame, npartitions=4)


# Names of columns


@pytest.mark.parametrize(
    ("names", "formula", "columns"),
    [
        (("a.b", "z"), "a.b", [X]),
        (("a.b", "a"), "`a.b` + a", [X, Z]),
        (("a.b", "a"), "log(a.b) + np.sqrt(a.abs())", [np.log(X), Z**0.5]),
        (("x.size", "x"), "I(x.size * x)", [X * Z]),
        (("class.1", "is.in"), "log(class.1) + I(is.in.clip(1.5))", [np.log(X), Z.clip(1.5)]),
        (("x.10", "x.1"), "I(`x.10` / `x.1`)", [X / Z]),
        (("a.b", "a b"), "center(`a.b`) + center(`a b`)", [X - X.mean(), Z - Z.mean()]),
        (("a.b", "a_b"), "center(`a.b`) + a_b", [X - X.mean(), Z]),
        (("a.b", "z"), "I(`a.b` * center(`a.b`))", [X * (X - X.mean())]),
        (("x", "z"), "exp(`x` / 5)", [np.exp(X / 5)]),
        (("log", "scale"), "log(log) + scale(scale, scale=False)", [np.log(X), Z - Z.mean()]),
        (("np", "I"), "np.log(np) + I(I ** 2)", [np.log(X), Z**2]),
        (("it's\nlong", "lambda"), "log(`it's\nlong`) + log(`lambda`)", [np.log(X), np.log(Z)]),
    ],
)
def test_a_column_may_have_any_name(names, formula, columns, split):
    frame = FRAME[["x", "z", "y"]].set_axis([*names, "y"], axis=1)
    expected = peer(*columns)
    for data in frame, split(frame):
        fit = logistic(formula, data)
        assert_allclose(fit.params, expected.params, rtol=1e-7)
        assert [name.partition(":")[2] for name in fit.params.index[1:]] == [
            term.strip("`") if term.startswith("`") else term for term in formula.split(" + ")
        ]
        assert_predicts(pickle.loads(pickle.dumps(fit)), frame, expected)


def test_a_column_called_offset():
    fit = logistic("x + offset(offset)", FRAME.rename(columns={"z": "offset"}))
    assert_allclose(fit.params, peer(X, offset=Z).params, rtol=1e-7)


def test_a_dotted_category_is_a_term_of_a_wald_test():
    fit = logistic("C(my.g) + x", FRAME.rename(columns={"g": "my.g"}))
    expected = peer(G == "b", G == "c", X).wald_test(np.eye(4)[1:3], scalar=True)
    assert fit.wald_test("my.g").statistic == pytest.approx(expected.statistic, rel=1e-5)


def test_dotted_covariates_of_latent_classes():
    frame = two_classes(N, 5)(np.random.default_rng(0), 0.0)
    plain = mph.latent_class(frame.assign(z=np.log(Z), g=G), 2, 3, covariates="z + g")
    frame = frame.assign(**{"z.cm": Z, "g.1": G})
    dotted = mph.latent_class(frame, 2, 3, covariates="log(z.cm) + C(`g.1`, Treatment('b'))")
    assert dotted.params["class2:log(z.cm)"] == pytest.approx(plain.params["class2:z"], rel=1e-5)
    assert_allclose(dotted.posterior(frame[G == "c"]), plain.posterior()[G == "c"], atol=1e-6)


@pytest.mark.parametrize("formula", ["age.group", "`age.group`", "C(age.group)", "C(`age.group`, Sum)", "."])
def test_dotted_names_and_underscores_in_a_design(formula):
    """Each formula is saturated, so the fitted logits are those of the sample."""
    table = mph.Table.from_array(
        [[10, 20], [30, 5], [8, 8]], names=["age.group", "y"], levels={"age.group": ["A", "__b", "c"]}
    )
    logits = mph.logits("y", given="age.group")
    fit = mph.fit(table, mph.linear(logits, formula))
    assert fit.df == 0
    assert_allclose(fit.estimate(logits)["estimate"], np.log([2, 1 / 6, 1]), atol=1e-7)


@pytest.mark.parametrize(("formula", "message"), [("log(a.c)", "no column"), ("C(type)", "no column.*'type'")])
def test_an_unknown_column_is_named(formula, message):
    with pytest.raises(mph.DataError, match=message):
        logistic(formula, FRAME.rename(columns={"x": "a.b"}))


@pytest.mark.parametrize("formula", ["my x", "z +", "log(`my x`) z", "(z", "z + 'a"])
def test_an_error_is_plain_text(formula):
    table = mph.Table.from_array([[1, 2], [3, 4]], names=["z", "y"])
    calls = [
        lambda: logistic(formula, FRAME.rename(columns={"x": "my x"})),
        lambda: mph.fit(table, mph.linear(mph.logits("y", given="z"), formula)),
    ]
    for call in calls:
        with pytest.raises(mph.ModelError) as caught:
            call()
        assert str(caught.value).isascii()
        assert str(caught.value).isprintable()
        assert "_column" not in str(caught.value)


def test_an_error_suggests_backticks():
    with pytest.raises(mph.ModelError, match="'my x' in backticks"):
        logistic("my x", FRAME.rename(columns={"x": "my x"}))


# Levels


@pytest.mark.parametrize(
    "formula", ["g", "C(g)", "I(g)", "C(g, Treatment('__c'))", "0 + g", "C(g, Sum)", "C(g, Helmert)"]
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_every_level_has_its_own_effect(formula, dtype, split):
    frame = FRAME.assign(g=G.map({"a": "A", "b": "__missing__", "c": "__c"}).astype(dtype))
    for data in frame, split(frame.sort_values("g", ignore_index=True)):
        fit = logistic(formula, data)
        assert len(fit.params) == 3
        for _, rows in frame.groupby("g", observed=True):  # new data that lack the baseline
            assert_allclose(fit.probabilities(rows[:2])[1], rows["y"].mean(), rtol=1e-7)


def test_levels_that_are_written_alike_are_refused():
    frame = FRAME.assign(g=G.astype(object).map({"a": 0, "b": 1, "c": "1"}))
    with pytest.raises(mph.DataError, match="2 levels that are written '1'"):
        logistic("g", frame, levels={"g": [0, 1, "1"]})


@pytest.mark.parametrize("contrast", ["Treatment('b')", "contr.treatment(base='b')", "contr.poly", "Diff"])
def test_contrasts_in_prediction(contrast):
    fit = logistic(f"C(g, {contrast}) * x")
    expected = peer(G == "b", G == "c", X, X * (G == "b"), X * (G == "c"))
    assert_predicts(fit, FRAME, expected, np.flatnonzero(G == "c")[:3])
    with pytest.raises(mph.DataError, match="level 'd', which the fit did not see"):
        fit.predict({"g": ["d"], "x": [1.0]})


@pytest.mark.parametrize(
    ("labels", "message"),
    [(["Yes", "yes ", "no"], "'yes '"), (["1", "2", "NA"], "numbers"), (["a", " ", "b"], "blank")],
)
def test_the_labels_in_a_category_are_checked(labels, message):
    frame = FRAME.assign(g=G.map(dict(zip("abc", labels, strict=True))))
    with pytest.warns(mph.MphWarning, match=message):
        assert len(logistic("C(g)", frame).params) == 3
    assert len(logistic(f"C(g, levels={labels})", frame).params) == 3
    assert len(logistic("C(g)", frame, levels={"g": labels}).params) == 3


def test_codes_as_text_may_be_categories():
    assert len(logistic("C(g)", FRAME.assign(g=G.map({"a": "01", "b": "02", "c": "10"}))).params) == 3


@pytest.mark.parametrize(("formula", "column"), [("g", G.astype("category")), ("C(g)", G), ("C(g)", G.map(ord))])
def test_every_category_is_read_without_declaring_its_levels(formula, column, monkeypatch):
    """Declared levels would be taken on trust."""
    calls = []
    encode = formula_learning.encode

    def spy(name, column, levels=None):
        calls.append((name, levels))
        return encode(name, column, levels)

    monkeypatch.setattr(formula_learning, "encode", spy)
    logistic(formula, FRAME.assign(g=column))
    assert calls == [("g", None)]


# Other rows

ACROSS_ROWS = [
    "I(x - x.iloc[0])",
    "I(x / np.linalg.norm(x))",
    "I(x / x.size)",
    "I(x - x.agg('mean'))",
    "I(x / (x @ x))",
    "I(g.astype('category').cat.codes)",
    "I(z.clip(upper=z.quantile(0.99)))",
    "I(z > z.median())",
    "C(z > z.median())",
    "I(z.values[::-1])",
    "I(z.index.to_numpy())",
    "I(np.gradient(z))",
    "I(z.ewm(2).mean())",
    "I(dose.where(dose != 4, dose.mean()))",
    "I(site - site.mean())",
    "I(center(z) * center(z))",
    "center(z / z.max())",
    "x:I(z.mean())",
    "C(g, levels=sorted(set(g)))",
    "C(g, Treatment(g.iloc[0]))",
]


@pytest.mark.parametrize("formula", ACROSS_ROWS)
def test_a_term_that_reads_other_rows_is_fitted_but_not_carried_over(formula, split):
    fit = logistic(formula)
    with pytest.raises(mph.ModelError, match="depends on other rows"):
        fit.probabilities(FRAME[:1])
    with pytest.raises(mph.ModelError, match="depends on other rows"):
        logistic(formula, split())


def test_a_term_that_reads_other_rows_only_in_new_data():
    fit = logistic("I(x.where(x > 0, x.mean()))")
    with pytest.raises(mph.ModelError, match="depends on other rows"):
        fit.probabilities({"x": [-1.0, 5.0]})


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("I(np.max([x, 2 * z], axis=0))", np.maximum(X, 2 * Z)),
        ("I(np.mean([x, z], axis=0))", (X + Z) / 2),
        ("I(g.str.count('a'))", G == "a"),
        ("I(g.map(lambda level: level == 'b').astype(float))", G == "b"),
        ("I(center(x) ** 2)", (X - X.mean()) ** 2),
        ("C(np.floor(z))", Z >= 2),
        ("np.sin(x)", np.sin(X)),
    ],
)
def test_a_rowwise_term_is_accepted_whatever_it_calls(formula, column, split):
    for data in FRAME, split():
        assert_predicts(logistic(formula, data), FRAME, peer(column))


# Partitions


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("scale(x)", (X - X.mean()) / X.std()),
        ("scale(x, scale=2)", (X - X.mean()) / 2),
        ("scale(x, True, 1)", X - X.mean()),
        ("scale(x, center=4)", (X - 4) / np.sqrt(((X - 4) ** 2).sum() / (N - 1))),
        ("scale(x, center=False, ddof=0)", X / np.sqrt((X**2).mean())),
        ("scale(x, center=4, scale=3)", (X - 4) / 3),
        ("standardize(x)", (X - X.mean()) / X.std(ddof=0)),
        ("standardize(x, rescale=3)", (X - X.mean()) / 3),
        ("scale(dose)", (FRAME["dose"] - 3.75) / FRAME["dose"].std()),
        ("scale(site)", (FRAME["site"] - 3.25) / FRAME["site"].std()),
        ("center(poly(x, 2, raw=True))", np.column_stack([X - X.mean(), X**2 - (X**2).mean()])),
        ("bs(x, degree=1, lower_bound=0, upper_bound=10)", X / 10),
        ("bs(dose, degree=1)", (FRAME["dose"] - 1) / 7),
    ],
)
def test_a_transform_is_pooled_over_partitions(formula, column, split):
    assert_allclose(logistic(formula, split()).params, peer(column).params, rtol=1e-7)


@pytest.mark.parametrize(
    "formula",
    [
        "poly(dose, 2)",
        "scale(center(dose))",
        "scale(dose, scale=dose.std())",
        "scale(x, center=x.median())",
        "bs(dose, df=2, degree=1)",
        "cr(x, df=3, constraints='center')",
    ],
)
def test_what_cannot_be_pooled_is_refused_even_if_the_partitions_agree(formula, split):
    with pytest.raises(mph.ModelError, match="cannot be pooled"):
        logistic(formula, split())


def test_a_partition_of_one_row(split):
    data = split().repartition(divisions=[0, 1, 100, N - 1])
    assert_allclose(logistic("scale(x)", data).params, peer((X - X.mean()) / X.std()).params, rtol=1e-7)
    with pytest.raises(mph.ModelError, match="cannot be pooled"):
        logistic("scale(x, center=False)", data)
