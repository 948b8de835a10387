"""`calibrated=True`, against SciPy's intervals and direct computations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mphsparse as mph


@pytest.mark.parametrize("count", [0, 1, 3, 39])
def test_a_probability_has_wilsons_interval(count):
    fit = mph.fit([count, 40 - count], mph.saturated())
    found = fit.estimate(mph.probabilities(0), calibrated=True).iloc[0]
    assert_allclose(found[["lower", "upper"]], stats.binomtest(count, 40).proportion_ci(method="wilson"), atol=1e-9)
    with pytest.warns(mph.CalibrationWarning, match=r"estimate\(\.\.\., calibrated=True\)"):
        assert fit.estimate(mph.probabilities(0))["estimate"].iloc[0] == pytest.approx(count / 40)


def test_a_conditional_probability_of_zero_has_its_own_denominator():
    fit = mph.fit([[0, 12], [50, 70]], mph.saturated())
    found = fit.estimate(mph.probabilities(1, given=0), calibrated=True).iloc[0]
    assert found["upper"] == pytest.approx(stats.binomtest(0, 12).proportion_ci(method="wilson").high)


def test_on_a_dense_table_other_intervals_are_walds(vision):
    fit = mph.fit(vision, mph.marginal_homogeneity(["right", "left"]))
    assert_allclose(fit.estimate(mph.mean("left"), calibrated=True), fit.estimate(mph.mean("left")))


def test_on_a_long_panel_the_estimate_is_the_mean_over_waves_and_subjects():
    frame = mph.datasets.simulated_panel(200, 20, 5)
    fit = mph.fit(mph.Table.from_frame(frame), mph.marginal_homogeneity(list(frame)))
    by_subject = frame.mean(axis=1)
    found = fit.estimate(mph.mean("y1"), calibrated=True).iloc[0]
    assert_allclose(found[["estimate", "se"]], [by_subject.mean(), by_subject.sem()], rtol=1e-6)
    assert found["upper"] - found["estimate"] == pytest.approx(stats.t.ppf(0.975, 199) * by_subject.sem(), rel=1e-6)

    shares = [(frame == level).to_numpy().mean() for level in range(1, 6)]
    intervals = fit.conf_int(calibrated=True)
    assert_allclose(fit.params_frame(calibrated=True)["estimate"], shares[-len(intervals) :], rtol=1e-6)
    assert ((intervals > 0) & (intervals < 1)).all(axis=None)
    for read in fit.conf_int, fit.params_frame, lambda: fit.pvalues, lambda: fit.wald_test(mph.mean("y1"), 3):
        with pytest.warns(mph.CalibrationWarning, match="calibrated=True"):
            read()


@pytest.fixture
def two_arms():
    """Five clusters of 30 in each arm, with the share of yes in each."""
    yes = np.array([9, 14, 20, 11, 16, 18, 22, 13, 25, 19])
    rows = [(g, g // 5, int(i < count)) for g, count in enumerate(yes) for i in range(30)]
    return pd.DataFrame(rows, columns=["cluster", "x", "y"]), yes.reshape(2, 5) / 30


def test_few_equal_clusters_give_the_two_sample_t_test(two_arms):
    """CR2 is then the variance of the cluster means, here on the scale of logits."""
    frame, shares = two_arms
    means = shares.mean(axis=1)
    slope = np.diff(np.log(means / (1 - means)))[0]
    se = np.sqrt(np.sum((stats.sem(shares, axis=1) / (means * (1 - means))) ** 2))
    variances = 1 / (means * (1 - means))  # under the working model, from which the df come
    df = 4 * variances.sum() ** 2 / (variances**2).sum()

    fit = mph.regress(frame, {mph.logits("y"): "x"}, cluster="cluster")
    found = fit.params_frame(calibrated=True).iloc[1]
    pvalue = 2 * stats.t.sf(slope / se, df)
    assert_allclose(found[["estimate", "se", "pvalue"]], [slope, se, pvalue], rtol=1e-6)
    test = fit.test(against=mph.regress(frame, {mph.logits("y"): "1"}, cluster="cluster"))
    assert (test.method, test.df) == ("wald", 1)
    assert_allclose([test.df_denominator, test.pvalue], [df, pvalue], rtol=1e-6)
    assert fit.wald_test("x", calibrated=True).pvalue == pytest.approx(pvalue)
    for read in fit.conf_int, lambda: fit.wald_test("x"), lambda: fit.predict({"x": [0]}):
        with pytest.warns(mph.CalibrationWarning, match="clusters are few"):
            read()


def test_predictions_stay_within_zero_and_one():
    frame = pd.DataFrame({"x": [0] * 30 + [1] * 30, "y": [1] + [0] * 29 + [1, 0] * 15})
    fit = mph.regress(frame, {mph.logits("y"): "x"})
    with pytest.warns(mph.CalibrationWarning, match=r"predict\(\.\.\., calibrated=True\)"):
        assert fit.predict({"x": [0]})["lower"].iloc[1] < 0
    found = fit.predict({"x": [0]}, calibrated=True).iloc[1]
    assert_allclose(found[["lower", "upper"]], stats.binomtest(1, 30).proportion_ci(method="wilson"), rtol=1e-6)


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("counts", [[[15, 1], [0, 14]], [[15, 0], [0, 15]]])
def test_a_kappa_near_one_names_the_interval_that_holds(counts, calibrated):
    with pytest.warns(mph.CalibrationWarning, match="kind='score'"):
        mph.fit(counts, mph.saturated()).estimate(mph.kappa(0, 1), calibrated=calibrated)


def test_a_probability_of_zero_with_missing_answers_counts_the_complete_rows():
    frame = pd.DataFrame({"a": [0] * 20, "b": [0, 1] * 9 + [np.nan] * 2})
    fit = mph.fit(mph.Table.from_frame(frame, levels=[0, 1], missing="keep"), mph.saturated())
    found = fit.estimate(mph.probabilities("a"), calibrated=True).iloc[1]
    assert found["upper"] == pytest.approx(stats.binomtest(0, 18).proportion_ci(method="wilson").high, rel=1e-4)


def test_one_cluster_in_an_arm_gives_no_standard_error(two_arms):
    frame, _ = two_arms
    fit = mph.regress(frame[frame["cluster"] <= 5], {mph.logits("y"): "x"}, cluster="cluster")
    with pytest.warns(mph.CalibrationWarning, match="a single cluster decides"):
        assert fit.params_frame(calibrated=True)["se"].isna().tolist() == [False, True]


def test_a_robust_test_refuses_models_that_share_only_the_names_of_parameters(two_arms):
    frame, _ = two_arms
    shifted, free = (mph.regress(frame, {mph.logits("y"): own}, cluster="cluster") for own in ("offset(3 * x)", "x"))
    with pytest.raises(mph.ModelError, match="some parameters at zero"):
        shifted.test(against=free)


def test_a_few_heavy_weights_leave_few_degrees_of_freedom(two_arms):
    frame, _ = two_arms
    weights = np.where(np.arange(300) % 30 == 0, 40.0, 1.0) * 1e6
    fit = mph.regress(frame, {mph.logits("y"): "x"}, weights=weights, weight_type="survey")
    with pytest.warns(mph.CalibrationWarning, match="heavy weights"):
        fit.conf_int()
    df = np.sum(weights**2) ** 2 / np.sum(weights**4)
    half = np.diff(fit.conf_int(calibrated=True), axis=1).ravel() / 2
    assert_allclose(half, stats.t.ppf(0.975, df) * fit.bse)
