"""Tests, checks, prediction, the lasso and plots of a regression over waves."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import mphsparse as mph
from bench.calibration import panels
from bench.calibration.measure import rates
from tests.panel import direct

KEYS = {"subject": "id", "time": "wave"}
LONG = mph.datasets.simulated_visits(1500, 6, 3, trait=0.5)
BEFORE = mph.lag("y")


@cache
def fitted(formula="y ~ time * arm + age", **options):
    return mph.regress_panel(LONG, formula, **KEYS, **options)


def binary_chain(n, waves, first=2.0, second=0.0, sigma=0.0, seed=0):
    """The logit of an answer is linear in the two before it and in a person effect. Every margin is one half."""
    rng = np.random.default_rng(seed)
    person = sigma * rng.standard_normal(n)
    signs = np.zeros((n, waves + 20))
    for wave in range(2, signs.shape[1]):
        chance = expit(first / 2 * signs[:, wave - 1] + second / 2 * signs[:, wave - 2] + person)
        signs[:, wave] = np.where(rng.random(n) < chance, 1, -1)
    long = pd.DataFrame(signs[:, -waves:]).reset_index(names="id").melt("id", var_name="wave", value_name="y")
    return long.astype({"wave": int}).assign(x=long["id"] % 2)


@pytest.mark.parametrize(
    ("truth", "options", "advice"),
    [
        ({}, {"order": 0}, "Try order=1."),
        ({}, {}, "little dependence"),
        ({"second": 0.8}, {}, "Try order=2."),
        ({"second": 0.8}, {"order": 2}, "little dependence"),
        ({"first": 1.0, "sigma": 1.0}, {}, "Try person_effect=True."),
        ({"first": 1.0, "sigma": 1.0}, {"person_effect": True}, "little dependence"),
    ],
)
def test_the_summary_names_the_next_model(truth, options, advice):
    fit = mph.regress_panel(binary_chain(2000, 8, **truth), "y ~ 1", **KEYS, **options)
    assert advice in fit.notes["dependence"]
    assert fit.notes["dependence"] in fit.summary().notes


def test_with_missing_answers_a_person_effect_is_named_first():
    long = binary_chain(2000, 8, second=0.8)
    fit = mph.regress_panel(long[long["wave"] <= 3 + long["id"] % 5], "y ~ 1", **KEYS)
    assert "biases the estimates. Try person_effect=True, or else order=2." in fit.notes["dependence"]


def test_the_check_of_dependence_holds_its_size_when_leaving_depends_on_the_answers():
    z = []
    for seed in range(100):
        long = binary_chain(300, 6, seed=seed)
        leaves = (long["y"] > 0) & (np.random.default_rng([seed, 1]).random(len(long)) < 0.25)
        has_left = leaves.groupby(long["id"]).cumsum() - leaves > 0
        z.append(mph.regress_panel(long[~has_left], "y ~ 1", **KEYS).dependence()["z"])
    assert_allclose(np.mean(z, axis=0), 0, atol=0.3)
    assert_allclose(np.std(z, axis=0), 1, atol=0.2)


def test_with_independent_waves_the_check_is_the_autocorrelation():
    long = binary_chain(3000, 5, first=1.0)
    found = mph.regress_panel(long, "y ~ 1", **KEYS, order=0).dependence()
    assert list(found.index) == ["1", "2 or more"]
    assert found.loc["1", "correlation"] == pytest.approx(long["y"].corr(long.groupby("id")["y"].shift()), abs=2e-3)


def test_few_subjects_get_the_correction_of_few_clusters():
    rows = LONG[LONG["id"] < 25].dropna()
    model = {mph.logits("y", "global"): mph.shared("time + age")}
    fit = mph.regress(rows, model, **KEYS)
    right = mph.regress(rows, model, cluster="id").wald_test("age", calibrated=True)
    test = fit.wald_test("age")
    assert (test.statistic, test.df_denominator) == pytest.approx((right.statistic, right.df_denominator))
    assert test.df_denominator < 24
    with pytest.warns(mph.CalibrationWarning, match="few subjects inform"):
        assert fit.wald_test("age", calibrated=False).statistic == pytest.approx(fit.tvalues.iloc[-1] ** 2)
    assert fitted().wald_test("age").df_denominator == 1499


def test_size_and_coverage_when_the_truth_is_no_chain():
    found = rates(panels.simulate("binary30_mcar", 60))["rate"]
    _, most = stats.binom.interval(0.995, 60, 0.05)
    assert max(found["wald"], found["against"], found["margins"], 1 - found["calibrated"]) <= most / 60


def test_the_advised_model_leaves_under_a_fifth_of_the_bias_of_dropout():
    whole = mph.datasets.simulated_visits(6000, 12, 2, missing=False, trait=0.6)
    seen = mph.datasets.simulated_visits(6000, 12, 2, trait=0.6)
    truth = whole["y"][whole["wave"] == 11].mean()
    formula = "y ~ time * arm + age + dose"
    assert "person_effect=True" in mph.regress_panel(seen, formula, **KEYS).notes["dependence"]
    advised = mph.regress_panel(seen, formula, **KEYS, person_effect=True)
    stayers = seen["y"][seen["wave"] == 11].mean()
    assert abs(panels.last_mean(advised) - truth) < abs(stayers - truth) / 5


def test_the_test_of_the_margins_is_a_score_test():
    """For independent binary waves and one intercept, the scores are the residuals less the subject's mean residual."""
    long = binary_chain(400, 4)
    y = long.pivot(index="id", columns="wave", values="y").to_numpy()
    contrasts = np.diff(y, axis=1)
    mean = contrasts.mean(axis=0)
    t_squared = 400 * mean @ np.linalg.solve(np.cov(contrasts.T), mean)
    test = mph.regress_panel(long, "y ~ 1", **KEYS, order=0).test("hotelling")
    assert (test.statistic, test.df, test.df_denominator) == pytest.approx((t_squared * 397 / (3 * 399), 3, 397))
    assert fitted().test().pvalue > 0.01
    bent = LONG.assign(y=LONG["y"].mask((LONG["wave"] == 2) & (LONG["dose"] > 1), 3))
    assert mph.regress_panel(bent, "y ~ time * arm + age", **KEYS).test().pvalue < 1e-6


def test_nested_fits_are_tested_by_the_sandwich():
    small, large = fitted("y ~ time + age"), fitted()
    right = large.wald_test(["logit(y):arm", "logit(y):time:arm"])
    assert small.test(against=large) == large.test(against=small)
    assert small.test(against=large).statistic == pytest.approx(right.statistic)
    assert fitted(order=2).test(against=large).method == "wald"

    # A trend is within the free waves, though it is not one of their parameters.
    free = fitted("y ~ C(wave) + age")
    steps = np.diff(np.eye(6)[:, 1:], 2, axis=0)
    bends = free.wald_test(np.pad(steps, ((0, 0), (2, 2))))
    found = small.test(against=free)
    assert (found.statistic, found.df, found.method) == (pytest.approx(bends.statistic), 4, "wald")


def test_a_likelihood_ratio_warns_where_the_chain_makes_it_wrong():
    with pytest.warns(mph.CalibrationWarning, match=r"rests on the chain.*test\(against"):
        fitted(order=0).compare(fitted("y ~ time * arm", order=0))
    long = binary_chain(800, 5)
    small, large = (mph.regress_panel(long, formula, **KEYS) for formula in ("y ~ 1", "y ~ x"))
    assert small.compare(large).pvalue == pytest.approx(stats.chi2.sf(2 * (large.loglik - small.loglik), 1))
    with pytest.raises(mph.ModelError, match="same subjects"):
        large.compare(mph.regress_panel(long[long["id"] > 0], "y ~ 1", **KEYS))


def test_sigma_is_tested_on_its_boundary():
    long = binary_chain(500, 5, sigma=0.6)
    chain, mixed = (mph.regress_panel(long, "y ~ 1", **KEYS, person_effect=own) for own in (False, True))
    right = stats.chi2.sf(2 * (mixed.loglik - chain.loglik), 1) / 2
    assert chain.compare(mixed).pvalue == pytest.approx(right)
    assert chain.test(against=mixed).pvalue == pytest.approx(right)

    long = binary_chain(500, 5, second=-0.6)
    with pytest.warns(mph.BoundaryWarning, match="sigma is zero"):
        none = mph.regress_panel(long, "y ~ 1", **KEYS, person_effect=True)
    assert none.on_boundary
    assert np.isnan(none.bse["sigma"])
    assert_allclose(none.bse[:-1], mph.regress_panel(long, "y ~ 1", **KEYS).bse, rtol=1e-5)
    assert "sigma" in str(none.summary())


def test_a_maximum_on_the_boundary_names_a_subject():
    rng = np.random.default_rng(0)
    long = pd.DataFrame({"id": np.repeat(np.arange(600), 2), "wave": [0, 1] * 600, "x": np.repeat(rng.random(600), 2)})
    draw = rng.random(1200)
    long["y"] = np.where(draw < 0.4, 0, np.where(draw < 0.4 + 0.5 * (long["x"] < 0.4), 1, 2))
    long.loc[long["id"] == 77, "x"] = 3.0
    model = {
        mph.logits("y", "global"): "x",
        mph.log_odds_ratios(BEFORE, "y", "global"): mph.shared("1", intercepts="shared"),
    }
    with pytest.warns(mph.BoundaryWarning, match="the subject id=77"):
        fit = mph.regress(long, model, **KEYS)
    assert fit.converged


@pytest.mark.parametrize("options", [{}, {"order": 0}, {"order": 2}, {"person_effect": True}])
def test_prediction_agrees_with_the_listed_paths(options):
    fit = fitted("y ~ time", **options)
    new = pd.DataFrame({"wave": [2, 0, 1], "time": [0.4, 0.0, 0.2]}, index=["c", "a", "b"])

    def joint(beta):
        logits = beta[:2] + np.array([0.0, 0.2, 0.4])[:, None] * beta[2]
        ratios = [beta[3] if fit.order else 0.0] * 3
        if "person_effect" in options:
            return direct.paths_with_person_effect(logits, ratios, beta[4], "global")
        margins = [direct.margin(own, "global") for own in logits]
        return direct.paths_of(margins, ratios, "global", beta[4] if fit.order == 2 else None)

    def two_steps(beta):
        table = joint(beta).sum(axis=1)
        return (table / table.sum(axis=1, keepdims=True)).ravel()

    beta = fit.params.to_numpy()
    assert_allclose(fit.path_probabilities(new).iloc[0], joint(beta).ravel(), atol=1e-6)
    assert_allclose(fit.probabilities(new).loc["b"], joint(beta).sum(axis=(0, 2)), atol=1e-6)
    found = fit.predict(new, mph.probabilities("y", given=mph.lag("y", 2)))
    assert set(found.index.unique("row")) == {"c"}
    slopes = np.array([two_steps(beta + move) - two_steps(beta - move) for move in 1e-4 * np.eye(len(beta))]).T / 2e-4
    assert_allclose(found["estimate"], two_steps(beta), atol=1e-6)
    assert_allclose(found["se"], np.sqrt(np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T)), rtol=1e-4)


def test_the_margins_by_wave_average_over_those_who_left_too():
    fit = fitted()
    each = fit.probabilities(LONG).groupby(LONG["wave"]).mean()
    assert_allclose(fit.wave_margins()["estimate"].unstack(), each)
    assert_allclose(fit.estimate(mph.mean("y", given="wave"))["estimate"], each @ [1, 2, 3])
    assert_allclose(fit.estimate(mph.probabilities("y", given="wave"))["se"], fit.wave_margins()["se"])
    pairs = fit.predict(LONG[LONG["wave"] >= 4], mph.probabilities(BEFORE, "y"))["estimate"].to_numpy()
    table = pairs.reshape(-1, 3, 3).sum(axis=0)
    assert_allclose(fit.wave_transitions().loc[5, "estimate"].unstack(), table / table.sum(axis=1, keepdims=True))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).wave_transitions(), fit.wave_transitions())


@pytest.mark.parametrize("person_effect", [False, True])
def test_the_lasso_meets_its_optimality_conditions(person_effect):
    rows = LONG[LONG["id"] < 200].assign(noise=np.random.default_rng(0).normal(size=1200))
    formula = "y ~ age + dose + noise"
    fit = mph.regress_panel(rows, formula, **KEYS, person_effect=person_effect, penalty=mph.Lasso(80))
    assert isinstance(fit, mph.LassoFit)
    assert isinstance(fit, mph.PanelFit)
    active = fit.params != 0
    assert active[["logit(y):dose", "logit(y):noise"]].tolist() == [True, False]
    assert_allclose(fit.score[active], (fit.penalties * np.sign(fit.params))[active], atol=1e-4)
    assert (fit.score[~active].abs() <= 80).all()
    assert fit.wave_margins()["se"].isna().all()
    assert "Penalized" in str(fit.summary())


def test_the_lasso_cross_validates_over_subjects():
    rows = LONG[LONG["id"] < 300].assign(noise=np.random.default_rng(0).normal(size=1800))
    fit = mph.regress_panel(rows, "y ~ age + dose + noise", **KEYS, penalty=mph.Lasso(select="cv", n_strengths=6))
    assert (fit.criteria["held_out"] < fit.criteria["loglik"]).all()
    assert_allclose(fit.criteria["held_out"], fit.criteria["loglik"], rtol=0.02)
    assert fit.params["logit(y):dose"] > 0.2
    assert fit.at(fit.path.index[0]).n_params == 3


def test_the_plots_show_the_frames():
    fit = fitted()
    margins = fit.wave_margins()
    for plot in mph.plots.wave_margins, mph.plots.margins:
        ax = plot(fit, ax=Figure().subplots())
        assert_allclose(ax.lines[0].get_ydata(), margins.xs(1, level="level")["estimate"])
        assert_allclose(ax.lines[1].get_ydata(), margins.xs(1, level="level")["observed"])
        assert len(ax.collections) == 3
    ax = mph.plots.transitions(fit, 2, ax=Figure().subplots())
    assert_allclose(ax.lines[-1].get_ydata(), fit.wave_transitions().xs((2, 3), level=["from", "to"])["estimate"])
    ax.figure.draw_without_rendering()
    with pytest.raises(mph.MphError, match="This plot needs the fit of a panel"):
        mph.plots.transitions(mph.fit([[3, 4], [5, 6]], mph.saturated()))


def test_the_plots_of_several_responses_at_two_named_waves():
    rows = LONG[LONG["wave"] < 2].assign(
        z=lambda own: own["dose"] > 0, wave=lambda own: own["wave"].map({0: "pre", 1: "post"})
    )
    fit = mph.regress_panel(rows, "y + z ~ time", **KEYS)
    assert fit.wave_margins().index.names == ["item", "wave", "level"]
    assert fit.wave_margins().loc["z", "pre", True]["observed"] == pytest.approx(rows["z"][::2].mean())
    ax = mph.plots.wave_margins(fit, "z", ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["pre", "post"]
    assert len(mph.plots.transitions(fit, ax=Figure().subplots()).get_legend().get_texts()) == 6
