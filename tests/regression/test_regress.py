"""Regression on covariates, against statsmodels, direct likelihoods and the table solver."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import mphsparse as mph
from bench.benchmarks.workloads import subjects
from mphsparse.quantities.logit_kinds import KINDS

FRAME = subjects(600, 2, 2, 2)
A, B, AB = mph.logits("y1"), mph.logits("y2"), mph.log_odds_ratios("y1", "y2")
BIVARIATE = {A: "x1 + x2", B: "x1", AB: "x2"}


def plackett(beta, frame):
    """The joint probabilities under BIVARIATE."""
    a, b = expit(beta[0] + beta[1] * frame["x1"] + beta[2] * frame["x2"]), expit(beta[3] + beta[4] * frame["x1"])
    odds = np.exp(beta[5] + beta[6] * frame["x2"])
    s = 1 + (a + b) * (odds - 1)
    both = 2 * odds * a * b / (s + np.sqrt(s**2 - 4 * odds * (odds - 1) * a * b))
    return np.column_stack([1 - a - b + both, b - both, a - both, both])


def log_probabilities(beta, frame):
    y1, y2 = (frame[name].to_numpy()[:, None] for name in ("y1", "y2"))
    agrees = ((y1 == [1, 1, 2, 2]) | np.isnan(y1)) & ((y2 == [1, 2, 1, 2]) | np.isnan(y2))
    return np.log((plackett(beta, frame) * agrees).sum(axis=1))


@pytest.mark.parametrize("incomplete", [False, True])
def test_the_direct_likelihood(incomplete):
    frame = FRAME.assign(
        y1=FRAME["y1"].mask(incomplete & (FRAME.index % 7 == 0)),
        y2=FRAME["y2"].mask(incomplete & (FRAME.index % 5 == 0)),
    )
    fit = mph.regress(frame, BIVARIATE, keep_incomplete=incomplete)
    beta = fit.params.to_numpy()
    scores = approx_fprime(beta, log_probabilities, args=(frame,), centered=True)
    V = np.linalg.inv(-approx_hess(beta, lambda b: log_probabilities(b, frame).sum(), epsilon=5e-4))
    assert fit.loglik == pytest.approx(log_probabilities(beta, frame).sum())
    assert_allclose(scores.sum(axis=0), 0, atol=1e-6)
    assert_allclose(fit.cov_params("observed"), V, atol=1e-6)
    assert_allclose(fit.cov_params("sandwich"), V @ scores.T @ scores @ V, atol=1e-6)
    assert (fit.cov_type, fit.n_dropped) == (("observed", 18) if incomplete else ("expected", 0))


def test_predictions_with_intervals():
    fit, new = mph.regress(FRAME, BIVARIATE), pd.DataFrame({"x1": [0.5, -2], "x2": [1, 0]}, index=["p", "q"])

    def values(beta):
        p = plackett(beta, new)
        return np.column_stack([p, p[:, 3] / (p[:, 2] + p[:, 3]), 1 + p[:, 1] + p[:, 3]]).ravel()

    J = approx_fprime(fit.params.to_numpy(), values, centered=True)
    found = fit.predict(new, [mph.probabilities("y1", "y2"), mph.probabilities("y2", given="y1")[3], mph.mean("y2")])
    assert_allclose(found["estimate"], values(fit.params.to_numpy()))
    assert_allclose(found["se"] ** 2, (J @ fit.cov_params().to_numpy() @ J.T).diagonal(), rtol=1e-6)
    assert found.index[-1] == ("q", "mean(y2)")
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(new), fit.predict(new))


@pytest.mark.parametrize("options", ["plain", "frequency", "survey", "cluster"])
def test_logistic_regression_as_in_statsmodels(options):
    frame = FRAME.assign(w=FRAME.index % 3 + 1, g=FRAME.index % 40, s=np.array(["m", "f", "d"])[FRAME.index % 3])
    ours, theirs, weights = {
        "plain": ({}, {}, {}),
        "frequency": ({"weights": "w"}, {}, {"freq_weights": frame["w"]}),
        "survey": ({"weights": "w", "weight_type": "survey"}, {"cov_type": "HC0"}, {"var_weights": frame["w"]}),
        "cluster": (
            {"cluster": "g"},
            {"cov_type": "cluster", "cov_kwds": {"groups": frame["g"], "use_correction": False}},
            {},
        ),
    }[options]
    fit = mph.regress(frame, {A: "s + x1 + s:x1 + offset(x2)"}, **ours)
    peer = sm.GLM.from_formula(
        "I(y1 - 1) ~ s + x1 + s:x1", frame, family=sm.families.Binomial(), offset=frame["x2"], **weights
    ).fit(tol=1e-13, **theirs)
    assert_allclose(fit.params, peer.params, atol=1e-8)
    assert_allclose(fit.cov_params(), peer.cov_params() * (40 / 39 if options == "cluster" else 1), atol=1e-7)
    if options == "plain":
        assert fit.wald_test("s").statistic == pytest.approx(peer.wald_test(np.eye(6)[1:3], scalar=True).statistic)
        assert (fit.aic, fit.bic) == pytest.approx((peer.aic, peer.bic_llf))
        smaller = mph.regress(frame, {A: "x1 + offset(x2)"})
        assert (fit.compare(smaller).statistic, fit.compare(smaller).df) == pytest.approx(
            (2 * (peer.llf - smaller.loglik), 4)
        )


def test_frequency_weights_are_repeated_rows():
    frame = FRAME.assign(w=FRAME.index % 3)
    weighted, repeated = (
        mph.regress(frame, BIVARIATE, "w"),
        mph.regress(frame.loc[frame.index.repeat(frame["w"])], BIVARIATE),
    )
    assert_allclose(weighted.cov_params("sandwich"), repeated.cov_params("sandwich"), atol=1e-9)
    assert_allclose(weighted.params, repeated.params, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("margin", [None, ["y1", "y2", "y3"]])
def test_categorical_covariates_give_the_fit_of_the_stratified_table(kind, margin):
    frame = subjects(3000, 3, 3, 1, seed=2)
    frame = frame.assign(x=np.digitize(frame["x1"], [-0.5, 0.5]), y3=frame["y3"] > 1)

    def terms(given=None):
        names = ["y1"], ["y2"], ["y1", "y2"], ["y3"], ["y1", "y3"], ["y2", "y3"], ["y1", "y2", "y3"]
        return [
            mph.interaction(term, margin=margin if "y3" in term else None, kind=kind, given=given) for term in names
        ]

    fit = mph.regress(frame, dict(zip(terms(), ["x", mph.shared("x"), "1", "x", "1", "1"], strict=False)))
    one, x, eye = np.ones((3, 1)), np.arange(3.0)[:, None], np.eye
    designs = [np.kron(np.hstack([one, x]), eye(2))[:, [0, 2, 1, 3]], np.hstack([np.kron(one, eye(2)), x.repeat(2, 0)])]
    designs += [np.kron(one, eye(4)), np.hstack([one, x]), np.kron(one, eye(2)), np.kron(one, eye(2))]
    model = mph.linear(terms("x")[:6], scipy.linalg.block_diag(*designs)) & mph.zero(terms("x")[6])
    table = mph.fit(mph.Table.from_frame(frame.drop(columns="x1")), model, mph.Sampling("x"))
    assert (fit.g2, fit.df, fit.loglik) == pytest.approx((table.g2, table.df, table.loglik), abs=1e-7)
    assert_allclose(fit.params, table.params, atol=1e-7)
    assert_allclose(fit.cov_params(), table.cov_params(), atol=1e-7)


def test_the_matrix_level():
    found, fit = mph.marginal_parameterization((2, 2)), mph.regress(FRAME, BIVARIATE)
    X = np.zeros((600, 3, 7))
    X[:, [0, 1, 2], [0, 3, 5]], X[:, [0, 1], [1, 4]], X[:, [0, 2], [2, 6]] = 1, FRAME[["x1"]], FRAME[["x2"]]
    cell = 2 * FRAME["y1"] + FRAME["y2"] - 3
    for y, design in (cell, X), (np.eye(4)[cell], X.reshape(-1, 7)):
        plain = mph.regress_arrays(y, found.M, found.C, design)
        assert_allclose(plain.params, fit.params, atol=1e-9)
        assert_allclose(plain.cov_params("sandwich"), fit.cov_params("sandwich"), atol=1e-8)
        assert_allclose(plain.predict(X[:3]), fit.predict(FRAME[:3]), atol=1e-8)
    with pytest.raises(mph.ModelError, match="not complete and hierarchical"):
        mph.regress_arrays(cell, found.M, found.C[[0, 1, 1]], X)
    with pytest.raises(mph.DataError, match="from 0 to 3"):
        mph.regress_arrays(cell + 1, found.M, found.C, X)


def test_a_covariate_that_differs_by_response():
    fit = mph.regress(FRAME, {(A, B): mph.shared("x", varying={"x": ["x1", "x2"]})})
    X = np.column_stack([np.eye(2).repeat(600, axis=0), np.r_[FRAME["x1"], FRAME["x2"]]])
    peer = sm.Logit(np.r_[FRAME["y1"], FRAME["y2"]] - 1, X).fit(disp=False)
    assert_allclose(fit.params, peer.params, atol=1e-8)
    assert list(fit.params.index) == ["logit(y1=2/1):Intercept", "logit(y2=2/1):Intercept", "logit(y1; y2):x"]


def test_a_tuple_shares_slopes_by_position():
    frame = subjects(500, 2, 3, 1)
    fit = mph.regress(frame, {(A, B): mph.own("x1", intercepts="position")})
    peer = sm.MNLogit(np.r_[frame["y1"], frame["y2"]], sm.add_constant(np.tile(frame["x1"], 2))).fit(disp=False)
    assert_allclose(fit.params, peer.params.ravel(), atol=1e-8)


def test_unnamed_interactions_can_be_constants():
    named = mph.regress(FRAME, {A: "x1", B: "x1", AB: "1"})
    assert_allclose(mph.regress(FRAME, {A: "x1", B: "x1"}, others="constant").params, named.params)


def test_scale_does_not_matter():
    fit = mph.regress(FRAME, BIVARIATE)
    scaled = mph.regress(FRAME.assign(x1=FRAME["x1"] * 1e-9, x2=FRAME["x2"] * 1e6 + 1e12), BIVARIATE)
    slopes, factor = [1, 2, 4, 6], [1e-9, 1e6, 1e-9, 1e6]
    assert_allclose(scaled.params.iloc[slopes] * factor, fit.params.iloc[slopes], rtol=1e-6)
    assert_allclose(scaled.bse.iloc[slopes] * factor, fit.bse.iloc[slopes], rtol=1e-6)


def test_a_subject_with_extreme_covariates():
    frame = FRAME.copy()
    frame.loc[0, ["x1", "y1", "y2"]] = 400, 1, 1
    frame["x1"] += np.where(frame.index > 0, 1.5 - frame["y1"], 0) * 0.5
    fit = mph.regress(frame, {A: "x1", B: "x2"})
    assert_allclose(
        fit.params[:2], sm.Logit(frame["y1"] - 1, sm.add_constant(frame["x1"])).fit(disp=False).params, atol=1e-7
    )


def test_a_maximum_on_the_boundary():
    """Cumulative logits with their own slopes, where the middle level is never seen at the largest x."""
    frame = pd.DataFrame({"x": np.repeat([0, 1, 2], 3), "y": [1, 2, 3] * 3, "n": [10, 30, 10, 22, 4, 24, 24, 0, 26]})
    with pytest.warns(mph.BoundaryWarning):
        fit = mph.regress(frame, {mph.logits("y", "global"): "x"}, "n")

    def loss(b):  # with both logits equal at x = 2
        above = expit(b[0] + np.outer([-2, -1, 0], b[1:]))
        p = -np.diff(np.column_stack([np.ones(3), above, np.zeros(3)])).ravel()
        return -frame["n"] @ np.log(np.maximum(p, 1e-300))

    best = scipy.optimize.minimize(loss, [0, -0.5, 0.5], method="Nelder-Mead", options={"fatol": 1e-12, "xatol": 1e-9})
    assert fit.converged
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    with pytest.raises(mph.ModelError, match="row 'far'"):
        fit.predict(pd.DataFrame({"x": [1, 5]}, index=["near", "far"]))


@pytest.mark.parametrize(
    "column", [FRAME["y1"] + 0.1 * FRAME["x1"], (FRAME["y1"] == 2) & (FRAME.index < 9)], ids=["complete", "quasi"]
)
def test_separation_is_reported(column):
    with pytest.raises(mph.SeparationError, match=r"logit\(y1=2/1\):s' to \+infinity"):
        mph.regress(FRAME.assign(s=column * 1.0), {A: "s", B: "x1"})
    assert mph.regress(FRAME.assign(s=column * 1.0), {A: "s", B: "x1"}, penalty=mph.Lasso(1.0)).converged


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({A: "x1 + x2 + I(x1 - 2 * x2)"}, r"collinear.*x1 - 2 \* x2.*:x1', '.*:x2'"),
        ({A: "x1 + I(0 * x1 + 3)"}, "collinear.*Intercept"),
        ({A: "x3"}, "no column"),
        ({A: "y1 ~ x1"}, "right-hand side"),
        ({A: "x1 +* x2"}, "cannot be evaluated"),
        ({A: "log(x1)"}, r"'log\(x1\)' is NaN"),
        ({A: "y2", B: "1"}, "is a response"),
        ({AB: "x1", A: "1"}, "logits of 'y2' have no formula"),
        ({A: "1", mph.logits("y1", "local"): "1"}, "more than once"),
        (
            {
                mph.interaction("y1", margin=["y1", "y2"]): "1",
                B: "1",
                mph.interaction("y3", "y1", margin=["y1", "y2", "y3"]): "1",
                mph.interaction("y2", "y1", margin=["y1", "y2", "y3"]): "1",
            },
            "not hierarchical",
        ),
        ({mph.mean("y1"): "x1"}, "whole logits"),
        ({A: 3}, "formula is text"),
        ({(A, B): mph.shared("x", varying={"x": ["x1"]})}, "1 values of 'x' for 2"),
        ({mph.logits("y3", "global"): mph.shared("x1", intercepts="shared")}, "No starting values"),
    ],
)
def test_bad_models(model, message):
    with pytest.raises(mph.MphError, match=message):
        mph.regress(FRAME.assign(y3=FRAME.index % 3), model)


def test_missing_values_are_dropped_only_on_request():
    frame = FRAME.assign(x2=FRAME["x2"].mask(FRAME.index < 7), y1=FRAME["y1"].mask(FRAME.index > 596))
    with pytest.raises(mph.DataError, match=r"'y1' \(3\), 'x2' \(7\)"):
        mph.regress(frame, BIVARIATE)
    fit = mph.regress(frame, BIVARIATE, missing="drop")
    assert_allclose(fit.params, mph.regress(FRAME[7:597], BIVARIATE).params)
    assert ("Dropped for missing values", "10") in fit.summary().facts
    assert "not grouped" in fit.notes["g2"]


@pytest.mark.parametrize(("formula", "levels"), [("s", ["a", "b", "c"]), ("C(s) + center(x1)", [1, 2, 3])])
def test_an_unseen_level_is_named(formula, levels):
    fit = mph.regress(FRAME.assign(s=levels[:2] * 300), {A: formula})
    assert len(fit.predict({"s": levels[1:2], "x1": [0.0]})) == 2
    with pytest.raises(mph.DataError, match=f"level {levels[2]!r}"):
        fit.predict({"s": levels, "x1": [0.0] * 3})


def test_non_convergence_is_not_silent():
    with pytest.warns(mph.ConvergenceWarning):
        assert not mph.regress(FRAME, BIVARIATE, max_iter=1).converged


def test_threads_change_nothing_and_memory_stays_small(threads):
    frame, results = subjects(200_000, 2, 2, 10), []
    model = dict.fromkeys([A, B, AB], " + ".join(frame.columns[:10]))
    for count in 1, 2:
        threads(count)
        tracemalloc.start()
        results.append(mph.regress(frame, model).params_frame())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert results[0].equals(results[1])
    assert peak < frame.memory_usage().sum() / 2


# The lasso


def check_subgradient(fit, score):
    beta, penalty = fit.params.to_numpy(), fit.penalties.to_numpy()
    assert_allclose(score[beta != 0], (penalty * np.sign(beta))[beta != 0], atol=1e-5)
    assert (np.abs(score[beta == 0]) <= penalty[beta == 0] + 1e-6).all()


@pytest.mark.parametrize(
    "options", [{}, {"adaptive": True}, {"select": "cv"}, {"weights": [0, 1, 5, 0, 0, 2, 1]}], ids=str
)
def test_the_path_meets_the_subgradient_conditions(options):
    fit = mph.regress(FRAME, BIVARIATE, penalty=mph.Lasso(n_strengths=8, **options))
    assert len(fit.path) == 8
    for strength in fit.path.index:
        beta = fit.at(strength).params.to_numpy()
        check_subgradient(
            fit.at(strength), approx_fprime(beta, log_probabilities, args=(FRAME,), centered=True).sum(axis=0)
        )
    assert (fit.path.iloc[0] == 0).tolist() == (fit.penalties > 0).tolist()
    assert fit.strength == (fit.criteria["held_out"].idxmax() if "select" in options else fit.criteria["bic"].idxmin())
    assert fit.bse.isna().all()
    assert "no standard errors" in str(fit.summary())
    if "adaptive" in options:
        assert_allclose((fit.penalties * mph.regress(FRAME, BIVARIATE).params.abs())[fit.penalties > 0], fit.strength)


@pytest.mark.parametrize("select", ["bic", "cv"])
def test_the_lasso_on_a_plain_table(select):
    X = mph.design_matrix((2, 2, 2, 2), [[0, 1, 2, 3]]).toarray()[:, 1:]
    truth = np.array([0.2, -0.3, 0, 0.1, 1.2, 0, 0, 0, 0, -1.0, 0, 0, 0, 0, 0])
    y = np.random.default_rng(0).multinomial(5000, softmax(X @ truth))
    fit = mph.lasso(y.reshape(2, 2, 2, 2), mph.Lasso(adaptive=True, select=select), margins=[])
    check_subgradient(fit, X.T @ (y - 5000 * softmax(X @ fit.params.to_numpy())))
    assert fit.params.iloc[[4, 9]].all()
    assert select == "cv" or (fit.params[4:] != 0).tolist() == (truth[4:] != 0).tolist()


def test_a_quantity_given_a_covariate_names_predict():
    fit = mph.regress(mph.datasets.simulated_survey(), {mph.logits("vote"): "woman"})
    with pytest.raises(mph.ModelError, match=r"no variable 'woman'.*predict\(\)"):
        fit.estimate(mph.mean("vote", given="woman"))
