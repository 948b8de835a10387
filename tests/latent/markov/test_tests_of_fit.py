"""The tests of a latent Markov fit, and what its summary advises."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mphsparse as mph
from bench.calibration import latent_markov as calibration
from bench.calibration.measure import rates
from mphsparse.latent.markov.residual_moments import ResidualMoments
from tests.latent.markov.plain import PlainChain, fit_of, simulate

REPLICATES = 150


def with_person_effects(n, waves, levels):
    return calibration.made_long([mph.datasets.simulated_panel(n, waves, levels).to_numpy()]).rename(
        columns={"y1": "y"}
    )


def test_size_and_coverage_with_dropouts_are_within_chance_of_their_levels():
    found = rates(calibration.simulate("long", REPLICATES, map, under_null=True))["rate"]
    least, most = stats.binom.interval(0.995, REPLICATES, 0.05)
    assert found["failed"] == 0
    assert least <= round(found["test"] * REPLICATES) <= most
    assert least <= (1 - found["sandwich"]) * REPLICATES <= most


@pytest.mark.parametrize("name", calibration.SCENARIOS)
def test_every_scenario_has_its_row(name):
    title, row = calibration.SCENARIOS[name].row(lambda under_null: calibration.simulate(name, 2, map, under_null))
    assert len(row) == len(calibration.HEADS[title])


def test_the_rows_of_the_bias():
    rows = list(calibration.bias_rows(2000, most_states=2))
    assert [len(row) for row in rows] == [len(calibration.HEADS["bias"])] * 3


def test_the_moments_are_those_of_predictions_from_the_past():
    """A binary item has one contrast, which is its standardized answer."""
    frame = simulate(300, 5, sizes=(2, 2))
    fit = fit_of(frame, items=["y", "z"], transition="dose")

    def loglik(given):
        return PlainChain(fit.params, given, 2, ["y", "z"]).logliks()

    values, residuals = np.zeros((2, 2, 300, 5))
    for wave, (j, item) in ((wave, own) for wave in range(5) for own in enumerate("yz")):
        now = frame["wave"] == wave + 1
        past = frame.assign(
            y=frame["y"].where((frame["wave"] <= wave) | (now & (item == "z"))),
            z=frame["z"].where(frame["wave"] <= wave),
        )
        predicted = 1 + np.exp(loglik(past.assign(**{item: past[item].mask(now, 2)})) - loglik(past))
        values[j, :, wave] = np.nan_to_num((frame.loc[now, item] - frame[item].mean()) / frame[item].std(ddof=0))
        residuals[j, :, wave] = np.nan_to_num((frame.loc[now, item] - predicted) / frame[item].std(ddof=0))

    def at_lag(lag):
        return (values[:, :, :-lag] * residuals[:, :, lag:]).sum(axis=2)

    within = (values[0] * residuals[1]).sum(axis=1)
    expected = np.column_stack([*residuals, within, at_lag(1).T, at_lag(2).T, (at_lag(3) + at_lag(4)).T])
    recursions = fit._likelihood.recursions
    point = recursions.at(fit._x)
    block = slice(0, recursions.n_subjects)
    found = ResidualMoments(recursions).of(point, block, recursions.states(point, block))[fit._row_map.units]
    assert_allclose(found * np.sign((found * expected).sum(axis=0)), expected, atol=1e-10)  # a contrast has either sign


def test_leaving_for_ones_answers_is_no_misfit():
    """Here G2 rejects, as the answers are not missing completely at random."""
    scenario = calibration.Chain("", 20_000, 4, 2, 3, 0.0, leave_at_top=0.5)
    fit = scenario.fit(scenario.draw(np.random.default_rng(0), 0.0))
    assert fit.test().method == "box"
    assert fit.test().pvalue > 0.05
    assert "dependence" not in fit.notes
    with pytest.warns(mph.CalibrationWarning):
        assert fit.pvalue < 1e-10
    assert "G2" not in str(fit.summary())


def test_a_dense_table_has_the_classical_test():
    scenario = calibration.Chain("", 5000, 4, 2, 2, 0.0, leave_at_top=None)
    fit = scenario.fit(scenario.draw(np.random.default_rng(0), 0.0))
    assert (fit.test().method, fit.test().df) == ("chi2", 16 - 1 - 5)
    assert fit.test().pvalue == fit.pvalue == pytest.approx(stats.chi2.sf(fit.g2, 10))
    assert "Likelihood ratio G2" in str(fit.summary())
    assert fit.test("bootstrap").pvalue == pytest.approx(fit.pvalue, abs=0.25)


def test_a_saturated_chain_tests_nothing():
    """Two waves of a binary item have 3 df, and the chain has 5 parameters."""
    frame = simulate(300, 2, sizes=(2,), missing=0.0)
    with pytest.warns(mph.MphWarning, match="not identified"):
        fit = fit_of(frame)
    assert (fit.residual_tests()["df"] == 0).all()
    assert "dependence" not in fit.notes
    with pytest.raises(mph.ModelError, match="more parameters than the cells"):
        fit.test()
    assert "not identified" in str(fit.summary())


def test_a_person_effect_calls_for_more_states():
    fit = fit_of(with_person_effects(2000, 10, 3), 3)
    tests = fit.residual_tests()
    assert list(tests.index) == ["margins by wave", "lag 1", "lag 2", "lags 3 to 4", "lags 5 to 8", "lag 9"]
    assert tests.loc["lags 5 to 8", "pvalue"] < 1e-4
    assert fit.test().pvalue == pytest.approx(stats.false_discovery_control(tests["pvalue"]).min())
    assert fit.notes["dependence"].endswith("Try latent_markov with n_states=4.")
    assert "Residuals, lags 5 to 8" in str(fit.summary())


def test_a_shock_calls_for_changing_transitions():
    before, after = (simulate(3000, 3, seed=seed, staying=3.0) for seed in (1, 2))
    frame = pd.concat([before, after.assign(wave=after["wave"] + 3)])
    frame = frame[frame["id"].isin(after.loc[(after["wave"] == 1) & (after["y"] == 3), "id"])]
    assert "homogeneous=False" in fit_of(frame).notes["dependence"]


def test_items_that_depend_on_each_other_are_named():
    frame = simulate(1000, 4, sizes=(3, 3, 3, 3, 3))
    frame["z"] = frame["z"].mask(frame["id"] % 5 == 0, frame["y"])
    assert "items within a wave" in fit_of(frame, items=list("yzuvw")).notes["dependence"]


def test_too_few_subjects_are_said():
    fit = fit_of(simulate(12, 80))
    assert "sandwich may be too small" in fit.notes["subjects"]
    with pytest.warns(mph.CalibrationWarning, match="7 parameters are too many for 12 subjects"):
        fit.test()


def test_an_unfinished_fit_has_no_test():
    with pytest.warns(mph.ConvergenceWarning):
        fit = fit_of(simulate(200, 5), max_iter=1, transition="dose")
    assert "NOT CONVERGED" in repr(fit)
    assert "did not converge" in str(fit.summary())
    for call in fit.test, fit.residual_tests, fit.bootstrap_lrt:
        with pytest.raises(mph.ModelError, match="converge"):
            call()


def test_a_move_that_covariates_rule_out_is_said():
    frame = simulate(300, 5, sizes=(2, 2, 2), missing=0.0)
    kept = frame.groupby("id")[["y"]].transform("first")["y"]
    for item in "yzu":
        frame[item] = frame[item].mask(frame["arm"] == 1, kept)
    with pytest.warns(mph.MphWarning) as caught:
        fit = fit_of(frame, items=list("yzu"), transition="arm")
    assert any("rule out" in str(warning.message) for warning in caught)
    assert fit.bse.filter(like=":arm").isna().all()


# Nested models

FRAME = simulate(1500, 5, sizes=(3, 3))


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ({}, {"homogeneous": False}, 6),
        ({}, {"initial": "arm", "transition": "arm + dose"}, 5),
        ({"transition": "wave"}, {"homogeneous": False}, 4),
        ({"transition": "arm"}, {"transition": "arm", "homogeneous": False}, 12),
        ({"homogeneous": False}, {"transition": "C(wave) + arm"}, 2),
    ],
)
def test_nested_models(small, large, df):
    small, large = (fit_of(FRAME, items=["y", "z"], **options) for options in (small, large))
    ratio = 2 * (large.loglik - small.loglik)
    plain = small.compare(large)
    assert (plain.statistic, plain.df) == (pytest.approx(ratio), df)
    robust = small.test(against=large)
    assert robust == large.test(against=small)
    assert robust.method == "box"
    assert (robust.statistic, robust.df) == pytest.approx((ratio, df), rel=0.2)  # the chain is about true
    observed = small.with_covariance("observed").test(against=large.with_covariance("observed"))
    assert (observed.method, observed.pvalue) == ("chi2", plain.pvalue)


def test_the_robust_ratio_has_the_weights_of_the_sandwich():
    frame = calibration.restless_and_settled(np.random.default_rng(0)).rename(columns={"y1": "y"})
    frame = pd.concat([frame.assign(id=frame["id"] + 1000 * copy) for copy in range(2)])
    small = fit_of(frame)
    large = fit_of(frame, transition="x")
    slopes = large.params.filter(like=":x").index
    observed, sandwich = (large.cov_params(kind).loc[slopes, slopes] for kind in ("observed", "sandwich"))
    weights = np.linalg.eigvals(np.linalg.solve(observed, sandwich))
    test = small.test(against=large)
    assert test.df == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert test.statistic == pytest.approx(2 * (large.loglik - small.loglik) * weights.sum() / (weights**2).sum())
    with pytest.warns(mph.CalibrationWarning, match=r"scores vary.*test\(against=other\)"):
        small.compare(large)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME, {"n_states": 1}, "bootstrap_lrt"),
        (FRAME[5:], {}, "same subjects"),
        (FRAME, {"items": ["z"]}, "same subjects"),
        (FRAME, {"transition": "dose + wave"}, "not nested"),
    ],
)
def test_what_cannot_be_compared(frame, options, message):
    with pytest.raises(mph.ModelError, match=message):
        fit_of(FRAME, transition="arm").compare(fit_of(frame, **options))


def test_the_order_of_the_rows_does_not_keep_fits_from_comparison():
    large = fit_of(FRAME, transition="arm")
    shuffled = fit_of(FRAME.sample(frac=1, random_state=0), initial="1")
    assert shuffled.test(against=large).pvalue == pytest.approx(fit_of(FRAME).test(against=large).pvalue, rel=1e-5)


# The number of states


def test_the_bootstrap_of_the_number_of_states():
    frame = simulate(300, 5)
    fit = fit_of(frame, initial="arm")
    found = fit.bootstrap_lrt(9, starts=2)
    assert found.observed["lr"] == pytest.approx(2 * (fit.loglik - fit_of(frame, 1).loglik))
    assert found.pvalues["lr"] == 0.1
    assert found.replicates["lr"].max() < 30 < found.observed["lr"]
    with ThreadPoolExecutor(2) as pool:
        assert fit.bootstrap_lrt(9, starts=2, executor=pool).replicates.equals(found.replicates)
    with pytest.raises(mph.ModelError, match="two or more states"):
        fit_of(frame, 1).bootstrap_lrt()
    with pytest.raises(mph.DataError, match="whole"):
        fit_of(frame.assign(n=1.3), count="n").bootstrap_lrt()


def test_samples_come_from_the_fit():
    frame = simulate(400, 4, sizes=(3, 2))
    fit = fit_of(frame.assign(n=100), count="n", items=["y", "z"], initial="arm", transition="arm", homogeneous=False)
    sample = fit._likelihood.sampled(fit._x, np.random.default_rng(0))
    scores = sample.scores(fit._x, slice(None)) @ fit._observed_inverse.steep
    z = sample.counts @ scores / np.sqrt(sample.counts @ scores**2)
    assert np.abs(z).max() < 3.5
    n_missing = sample.counts @ (sample.sequences.codes == np.tile([3, 2], 4))
    assert_allclose(n_missing, 100 * frame[["y", "z"]].isna().groupby(frame["wave"]).sum().to_numpy().ravel())
