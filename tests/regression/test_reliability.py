"""Regression on data as it really comes, against statsmodels, closed forms and direct likelihoods."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.optimize
import scipy.sparse as sp
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, log_expit, log_softmax
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import mphsparse as mph

N, Y, V = 300, mph.logits("y"), mph.logits("v")
_rng = np.random.default_rng(0)
FRAME = pd.DataFrame({
    "x": _rng.normal(size=N), "z": _rng.normal(size=N), "k": _rng.integers(1, 4, N), "age": _rng.integers(20, 90, N),
    "s": _rng.choice(["b", "é", "北"], N), "flag": _rng.random(N) < 0.5, "v": _rng.integers(0, 3, N),
})  # fmt: skip
FRAME["y"] = (_rng.random(N) < expit(FRAME["x"])).astype(int)


def logistic(formula, data=FRAME, **options):
    return mph.regress(data, {Y: formula}, **options)


def peer(*columns, y=FRAME["y"], **options):
    X = np.column_stack([np.ones(len(y)), *columns]).astype(float)
    return sm.GLM(np.asarray(y), X, sm.families.Binomial(), **options).fit(tol=1e-13)


def dummies(name, *levels):
    return [FRAME[name] == level for level in levels]


FORMS = {
    "pandas": FRAME,
    "nullable": FRAME.convert_dtypes(),
    "arrow-backed": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "objects": FRAME.astype(object),
    "decimals": FRAME.assign(age=FRAME["age"].map(Decimal)),
    "float-coded": FRAME.astype({"k": float, "y": float}),
    "narrow integers": FRAME.astype({"age": "int8", "k": "uint8"}),
    "polars": pl.from_pandas(FRAME),
    "arrow": pa.Table.from_pandas(FRAME),
    "dict": FRAME.to_dict("list"),
    "shuffled": FRAME.sample(frac=1, random_state=0).set_index("v"),
    "unused levels": FRAME.assign(
        s=pd.Categorical(FRAME["s"], ["a", "b", "é", "q", "北"]),
        k=pd.Categorical(FRAME["k"], range(5)),
        y=pd.Categorical(FRAME["y"], [-1, 0, 1, 2]),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_data_gives_one_fit(form):
    fit = logistic("s + C(k) + flag + age + I(age ** 2)", FORMS[form])
    expected = peer(*dummies("s", "é", "北"), *dummies("k", 2, 3), FRAME["flag"], FRAME["age"], FRAME["age"] ** 2)
    names = ["Intercept", "s[T.é]", "s[T.北]", "C(k)[T.2]", "C(k)[T.3]", "flag", "age", "I(age ** 2)"]
    assert list(fit.params.index) == [f"logit(y=1/0):{name}" for name in names]
    assert_allclose(fit.params, expected.params, rtol=1e-7)
    assert_allclose(fit.bse, expected.bse, rtol=1e-5)
    new = FORMS["unused levels"][:2]
    assert_allclose(pickle.loads(pickle.dumps(fit)).probabilities(new)[1], expected.fittedvalues[:2], rtol=1e-7)
    assert ("y=-1, y=2" in fit.notes.get("levels", "")) == (form == "unused levels")


def test_powers_of_large_integers_do_not_overflow():
    fit = logistic("I(age ** 3)", FRAME.assign(age=FRAME["age"] * 10**6))
    assert_allclose(fit.params * [1, 1e18], peer(FRAME["age"] ** 3).params, rtol=1e-7)


def test_columns_whose_names_are_not_text():
    fit = mph.regress(FRAME.rename(columns={"x": 0, "z": 1, "y": 2}), {mph.logits(2): "`0` + Q('1')"})
    assert_allclose(fit.params, peer(FRAME["x"], FRAME["z"]).params, rtol=1e-7)


def test_levels_orders_a_covariate_in_the_fit_and_in_new_data():
    levels = {"s": ["北", "é", "b"]}
    assert_allclose(logistic("s", levels=levels).params, peer(*dummies("s", "é", "b")).params, rtol=1e-7)
    found = logistic("I(s > 'é')", levels=levels).probabilities({"s": ["b"]})
    assert_allclose(found[1], FRAME["y"][FRAME["s"] == "b"].mean())


@pytest.mark.parametrize(
    ("formula", "columns", "options", "message"),
    [
        ("age", {"age": FRAME["age"].astype(str)}, {}, "numbers as text"),
        ("s", {"s": FRAME["s"].replace("é", "B ")}, {}, "'B ' and 'b'"),
        ("s", {"s": [f"id{i}" for i in range(N)]}, {}, "300 levels in 300 rows"),
        ("s + x", {"s": "one"}, {}, "only one level"),
        ("age", {"age": pd.to_datetime(FRAME["age"], unit="D")}, {}, "real numbers"),
        ("x", {"x": FRAME["x"] + 1j}, {}, "real numbers"),
        ("x", {"x": FRAME["x"] * 1e200}, {}, "Rescale"),
        ("x", {"y": 1}, {}, "'y', all gave the same"),
        ("x", {}, {"levels": {"y": [0, 1, 2]}}, "nobody gave 2"),
        ("Intercept", {"Intercept": FRAME["x"]}, {}, "Two columns"),
        ("`1`", {"1": FRAME["x"]}, {}, "would be the intercept"),
        ("x + offset(s)", {}, {}, "column of numbers"),
        ("x + offset(z):k", {}, {}, "term of its own"),
        ("x + I(2 * offset(z))", {}, {}, "term of its own"),
        ("C(k, levels=[1, 2])", {}, {}, "leave out 3"),
        ("C(x.where(x > 0))", {}, {}, "missing"),
        ("x", {}, {"weights": np.ma.masked_equal(FRAME["k"].to_numpy(), 1)}, "missing"),
        ("x", {}, {"weights": [[1], [1, 2]]}, "300 values"),
        ("x", {}, {"cluster": ["a", "b", np.nan] * 100}, "missing"),
        ("x", {}, {"weights": "k", "weight_type": "survey", "penalty": mph.Lasso()}, "select='cv'"),
        ("x", {"w": 1e-3}, {"weights": "w", "penalty": mph.Lasso()}, "select='cv'"),
        ("x", {"g": 1}, {"cluster": "g", "penalty": mph.Lasso(select="cv")}, "too few rows or clusters"),
    ],
)
def test_bad_data_is_named(formula, columns, options, message):
    with pytest.raises(mph.MphError, match=message):
        logistic(formula, FRAME.assign(**columns), **options)


BAD_CALLS = [
    (lambda: logistic("x", FRAME[:1]), mph.DataError, "all gave the same answer"),
    (lambda: mph.shared("t", varying=["t"]), mph.ModelError, "varying= maps names"),
    (lambda: mph.shared("t", varying={"t": [None, [1]]}), mph.ModelError, "varying= maps names"),
    (lambda: mph.Lasso(adaptive=[1, 2]), mph.ModelError, "True or one power"),
    (lambda: mph.lasso([[1, 2], [3, 4]], 0), mph.ModelError, "must be a Lasso"),
    (lambda: logistic("x", penalty=mph.Lasso(1)).at("a"), mph.ModelError, "not on the path"),
    (
        lambda: logistic("k", mph.Table.from_frame(FRAME, ["k", "y"]), weight_type="survey"),
        mph.DataError,
        "one row for each subject",
    ),
    (lambda: logistic("I(x - x.mean())").predict(FRAME[:2]), mph.ModelError, "depends on other rows"),
    (lambda: logistic("I(k == 2)").predict({"k": ["2"]}), mph.DataError, "'k' must hold numbers"),
    (lambda: logistic("C(flag)").predict({"flag": [1]}), mph.DataError, "level 1, which the fit did not see"),
]


@pytest.mark.parametrize(("call", "error", "message"), BAD_CALLS, ids=["<lambda>"] * len(BAD_CALLS))
def test_bad_calls(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_an_empty_row_is_counted_beside_an_array_of_weights():
    fit = logistic("x", FRAME.reindex(range(N + 1)), weights=np.ones(N + 1))
    assert fit.n_dropped == 1
    assert_allclose(fit.params, peer(FRAME["x"]).params, rtol=1e-7)


@pytest.mark.parametrize(("term", "places"), [("s", [1, 2]), ("k", [3, 4]), ("x", [5]), ("s:x", [6, 7])])
def test_a_wald_test_takes_the_whole_term(term, places):
    frame = FRAME.assign(s=FRAME["s"].replace("é", "c: 10:30"), y=np.array(["0: no", "1: yes"])[FRAME["y"]])
    s = dummies("s", "é", "北")
    expected = peer(*s, *dummies("k", 2, 3), FRAME["x"], *(FRAME["x"] * column for column in s))
    found = logistic("s + C(k) + x + s:x", frame).wald_test(term)
    assert found.df == len(places)
    assert found.statistic == pytest.approx(expected.wald_test(np.eye(8)[places], scalar=True).statistic, rel=1e-5)


def test_statistics_that_need_independent_subjects_are_withheld():
    clustered, survey = logistic("k", cluster="age"), logistic("k", weights="age", weight_type="survey")
    assert np.isnan([clustered.g2, survey.aic, survey.bic]).all()
    assert "clusters" in clustered.notes["g2"]
    assert "survey" in survey.notes["aic"]


# Scales and extremes


@pytest.mark.parametrize("weight", [1e-3, 1e12])
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scales_of_weights_and_covariates(weight, scale):
    fit = logistic("x + z", FRAME.assign(x=FRAME["x"] * scale, z=FRAME["z"] / scale), weights=np.full(N, weight))
    expected, factor = peer(FRAME["x"], FRAME["z"]), np.array([1, scale, 1 / scale])
    assert_allclose(fit.params * factor, expected.params, rtol=1e-7)
    for cov_type in "expected", "observed":
        assert_allclose(fit.with_covariance(cov_type).bse * factor * weight**0.5, expected.bse, rtol=1e-5)


@pytest.mark.parametrize("many", [1e9, 1e12])
def test_a_few_subjects_beside_very_many(many):
    fit = logistic("1", {"y": [0, 1]}, weights=[many, 1])
    assert_allclose(fit.params, -np.log(many), rtol=1e-6)
    assert_allclose([fit.score.item(), fit.with_covariance("sandwich").bse.item()], [0, 1], atol=1e-2)
    fit = logistic("g", {"g": [0, 0, 1, 1], "y": [0, 1, 0, 1]}, weights=[many, 2 * many, 1, 1000])
    assert_allclose(fit.params, np.log([2, 500]), rtol=1e-4)


def log_probabilities(kind, eta, y):
    zero, infinite, rows = np.zeros(len(y)), np.full(len(y), np.inf), np.arange(len(y))
    if kind == "global":
        upper, lower = np.c_[infinite, eta][rows, y], np.c_[eta, -infinite][rows, y]
        return log_expit(upper) + log_expit(-lower) + np.log1p(-np.exp(lower - upper))
    if kind == "continuation":
        return (np.c_[log_expit(-eta), zero] + np.c_[zero, log_expit(eta).cumsum(axis=1)])[rows, y]
    return log_softmax(np.c_[zero, eta.cumsum(axis=1) if kind == "local" else eta], axis=1)[rows, y]


@pytest.mark.parametrize("kind", ["baseline", "local", "continuation", "global"])
@pytest.mark.parametrize(("far", "answer", "weight"), [(99999, 2, 1), (-999, 0, 1), (999, 0, 1e-3), (999, 1, 1e-3)])
def test_probabilities_below_the_range_of_floats(kind, far, answer, weight):
    x, weights = np.r_[far, FRAME["x"][1:]], np.r_[weight, np.ones(N - 1)]
    y = np.r_[answer, np.digitize(x + np.random.default_rng(1).logistic(size=N), [-1, 1])[1:]]
    fit = mph.regress({"x": x, "y": y}, {mph.logits("y", kind): mph.shared("x")}, weights)

    def loglik(beta):
        return weights @ log_probabilities(kind, beta[:2] + beta[2] * x[:, None], y)

    beta = fit.params.to_numpy()
    assert abs(beta[2] * far) > 400
    assert fit.loglik == pytest.approx(loglik(beta), abs=1e-8)
    assert_allclose(approx_fprime(beta, loglik, centered=True), 0, atol=1e-5)
    assert_allclose(fit.cov_params("observed"), np.linalg.inv(-approx_hess(beta, loglik)), atol=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_separation_is_reported_exactly_where_a_linear_program_finds_it(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([8, 15, 40, 200])
    X = np.c_[np.ones(n), rng.normal(size=(n, 2)) * np.exp(2 * rng.normal(size=(n, 2)))]
    y = np.r_[0, 1, rng.random(n - 2) < expit(X[2:] @ rng.normal(size=3) * 2)]
    signed, data = X * (2 * y - 1)[:, None], {"a": X[:, 1], "b": X[:, 2], "y": y}
    if scipy.optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(n), bounds=(-1, 1)).fun < -1e-7:
        with pytest.raises(mph.SeparationError):
            logistic("a + b", data)
    else:
        assert_allclose(X.T @ (y - expit(X @ logistic("a + b", data).params)), 0, atol=1e-6)


# Arrays

LINK = mph.marginal_parameterization((3,))
DESIGN = np.einsum("gh,ik->ighk", np.eye(2), np.c_[np.ones(N), FRAME["x"]]).reshape(N, 2, 4)


def untidy(A):
    """The same matrix with 64-bit indices, each entry in two halves, and every row out of order."""
    A = sp.csr_array(A)
    order = np.concatenate([np.r_[b - 1 : a - 1 : -1, a:b] for a, b in zip(A.indptr, A.indptr[1:], strict=False)])
    return sp.csr_array((A.data[order] / 2, A.indices[order].astype(np.int64), 2 * A.indptr.astype(np.int64)), A.shape)


def test_sparse_matrices_in_any_state():
    fit = mph.regress_arrays(FRAME["v"], untidy(LINK.M), untidy(LINK.C), untidy(DESIGN.reshape(-1, 4)))
    expected = sm.MNLogit(FRAME["v"], sm.add_constant(FRAME["x"])).fit(disp=False)
    assert_allclose(fit.params, expected.params.to_numpy().T.ravel(), atol=1e-8)


BAD_ARRAYS = [
    ({"offset": np.zeros((2, N))}, mph.DataError, "offset subjects x 2"),
    ({"X": DESIGN + 1j}, mph.DataError, "masked or complex"),
    ({"X": np.ma.masked_greater(DESIGN, 2)}, mph.DataError, "masked or complex"),
    ({"names": list("aabc")}, mph.ModelError, "distinct names"),
    ({"cluster": ["a", "b", np.nan] * 100}, mph.DataError, "cluster is missing"),
    ({"y": 3 * np.eye(3)[FRAME["v"]], "weight_type": "survey"}, mph.DataError, "one row for each subject"),
]


@pytest.mark.parametrize(
    ("options", "error", "message"), BAD_ARRAYS, ids=[next(iter(options)) for options, _, _ in BAD_ARRAYS]
)
def test_bad_arrays(options, error, message):
    with pytest.raises(error, match=message):
        mph.regress_arrays(**{"y": FRAME["v"], "M": LINK.M, "C": LINK.C, "X": DESIGN, **options})


def test_an_offset_is_not_forgotten_and_changed_data_are_noticed():
    X = DESIGN.round()
    fit = mph.regress_arrays(FRAME["v"], LINK.M, LINK.C, X, offset=[1, 2])
    with pytest.raises(mph.DataError, match=r"\(X, offset\)"):
        fit.predict(X)
    X *= 2
    for name in "score", "g2":
        with pytest.raises(mph.DataError, match="have changed"):
            getattr(fit, name)


# The lasso


def check_subgradient(X, y, beta, strength):
    score = X.T @ (y - expit(X @ beta))
    penalty = strength * (np.arange(len(beta)) > 0)
    assert_allclose(score[beta != 0], (penalty * np.sign(beta))[beta != 0], atol=1e-5)
    assert (np.abs(score) <= penalty + 1e-5).all()


def test_the_lasso_on_a_covariate_far_from_zero():
    frame = FRAME.assign(x=FRAME["x"] + 1e8)
    beta = logistic("x + z", frame, penalty=mph.Lasso(5)).params.to_numpy(copy=True)
    beta[0] += 1e8 * beta[1]
    check_subgradient(np.c_[np.ones(N), frame["x"] - 1e8, frame["z"]], FRAME["y"], beta, 5)


def test_the_lasso_with_more_covariates_than_subjects():
    X, y = np.random.default_rng(0).normal(size=(30, 60)), FRAME["y"][:30].to_numpy()
    frame = pd.DataFrame(X).add_prefix("x")
    fit = logistic(" + ".join(frame), frame.assign(y=y), penalty=mph.Lasso(n_strengths=8))
    assert len(fit.path) == 8
    for strength, beta in fit.path.iterrows():
        check_subgradient(np.c_[np.ones(30), X], y, beta.to_numpy(), strength)


def test_a_survey_weight_is_not_split_among_folds():
    """With whole weights split, every fold would hold every subject, and the least penalty would always win."""
    fits = [
        logistic("x + z + age", weights=np.full(N, w), weight_type="survey", penalty=mph.Lasso(select="cv"))
        for w in (1000, 0.5)
    ]
    assert_allclose(fits[0].criteria["held_out"] / 1000, fits[1].criteria["held_out"] / 0.5, rtol=1e-7, equal_nan=False)
