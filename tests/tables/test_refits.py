"""Inequalities, power divergences, inverted intervals and the bootstrap."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import mphsparse as mph
from tests import dense
from tests.marks import classical_values

SYMMETRIC = mph.marginal_homogeneity([0, 1])


@classical_values
def test_ordered_proportions_are_the_isotonic_regression(method):
    y = np.array([[8, 2], [5, 9], [7, 3], [4, 4], [1, 9], [3, 5]])
    risks = mph.probabilities(1, given=0)[1::2]
    fit = mph.fit(y, mph.at_least([risks[1:3], risks[3:]], [risks[:2], risks[2:-1]]), mph.Sampling([0]), method)
    right = optimize.isotonic_regression(y[:, 1] / y.sum(axis=1), weights=y.sum(axis=1)).x
    assert_allclose(fit.estimate(risks)["estimate"], right, atol=1e-8)
    assert len(fit.active) == (np.diff(right) == 0).sum()
    assert fit.df is None


@pytest.mark.parametrize("route", ["listed", "junction-tree", "working-set"])
def test_an_inequality_binds_or_is_idle(route):
    table = mph.Table.from_frame(mph.datasets.simulated_panel(100, 6, 3))
    first, last = (mph.mean(name) for name in table.names[::5])
    others = mph.marginal_homogeneity(table.names[1:5])
    found = [
        mph.fit(table, others & model, route=route).g2
        for model in (mph.at_least(first, last), mph.at_most(first, last))
    ]
    assert_allclose(
        sorted(found), [mph.fit(table, model).g2 for model in (others, others & mph.equal(first, last))], atol=1e-6
    )
    M = dense.margin_matrix(table.shape, [[axis] for axis in range(6)])
    homogeneity = np.kron(np.diff(np.eye(6)[1:5], axis=0), np.eye(3)[:2]) @ M
    equal_means = [1, 2, 3] @ (M[:3] - M[-3:])
    y = table.to_array().ravel()
    right = [dense.linear_g2(y, A) for A in (homogeneity, np.vstack([homogeneity, equal_means]))]
    assert_allclose(sorted(found), right, atol=1e-6)


def test_one_inequality_halves_the_p_value():
    y = np.array([[20, 15], [6, 30]])
    tests = mph.fit(y, mph.at_least(mph.mean(1), mph.mean(0))).order_tests()
    assert tests.a.pvalue == pytest.approx(mph.fit(y, SYMMETRIC).pvalue / 2)
    assert tests.b.pvalue == 1


@pytest.mark.parametrize("power", [-2, -1, -0.5, 0, 2 / 3, 1, 2])
def test_power_divergence(vision, power):
    fit = mph.fit(vision, mph.independence("right", "left"))
    assert fit.power_divergence(power) == pytest.approx(stats.chi2_contingency(vision.to_array(), lambda_=power)[0])


@pytest.mark.parametrize("successes", [0, 3, 20])
def test_intervals_of_a_proportion(successes):
    fit, p = mph.fit([20 - successes, successes], mph.saturated()), mph.probabilities(0)[1]
    wilson = stats.binomtest(successes, 20).proportion_ci(method="wilson")
    assert_allclose(fit.interval(p, kind="score").iloc[0, 2:], wilson, atol=1e-6)
    lower, upper = fit.interval(p).iloc[0, 2:]
    assert lower < upper
    for end, limit in (lower, 0), (upper, 1):
        if successes / 20 == limit:
            assert end == pytest.approx(limit, abs=1e-6)
        else:
            rise = 2 * (stats.binom.logpmf(successes, 20, successes / 20) - stats.binom.logpmf(successes, 20, end))
            assert rise == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)


def test_the_bootstrap_approaches_the_exact_p_value():
    fit = mph.fit([3, 9], mph.fixed(mph.probabilities(0)[0], 0.5))
    found = fit.bootstrap(400)
    assert_allclose(found.pvalues, stats.binomtest(3, 12).pvalue, atol=3 * (0.146 * 0.854 / 400) ** 0.5)
    assert found.n_failed == 0


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_the_executor_does_not_change_the_bootstrap(pool):
    fit = mph.fit([[20, 15], [6, 30]], SYMMETRIC)
    with pool(2) as executor:
        found = fit.bootstrap(25, 7, executor=executor)
        assert_array_equal(found.replicates, fit.bootstrap(25, 7).replicates)
    assert found.n_failed == 0
    assert not fit.bootstrap(25, 8).replicates.equals(fit.bootstrap(25, 7).replicates)


def test_a_dask_client_is_an_executor(capsys):
    distributed, fit = pytest.importorskip("distributed"), mph.fit([[20, 15], [6, 30]], SYMMETRIC)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        replicates = fit.bootstrap(25, executor=client).replicates
        assert_array_equal(replicates, fit.bootstrap(25, progress=True).replicates)
    assert len(replicates) == 25
    assert replicates["g2"].std() > 0.5  # that of chi-squared with one df is 1.4
    assert "bootstrap" in capsys.readouterr().err


def test_sparseness_is_judged_for_the_model():
    table = mph.Table.from_frame(mph.datasets.simulated_panel(300, 5, 3))
    assert "calibration" not in mph.fit(table, mph.marginal_homogeneity(table.names)).notes
    assert "cannot be trusted" in str(mph.fit(table, mph.loglinear(" + ".join(table.names))).summary())


def test_an_interval_needs_no_standard_error():
    """Each estimate is an extreme value of its quantity. The lower ends come from likelihoods written out here."""
    fit, half = mph.fit([20, 0], mph.saturated()), stats.chi2.ppf(0.95, 1) / 2
    assert_allclose(
        fit.interval(1e5 * mph.probabilities(0)[1]).iloc[0, 2:], [0, -1e5 * np.expm1(-half / 20)], rtol=1e-6
    )
    p = optimize.brentq(lambda p: -20 * np.log(4 * p * (1 - p)) - half, 0.01, 0.5)
    ends = mph.fit([20, 20], mph.saturated()).interval(mph.entropy(0)).iloc[0, 2:]
    assert_allclose(ends, [stats.entropy([p, 1 - p]), np.log(2)], rtol=1e-6)
    fit = mph.fit([[5, 2], [0, 7]], mph.saturated())

    def loglik(theta):
        def minus(a):
            return -stats.binom.logpmf([2, 7], 7, special.expit([a, a + theta])).sum()

        return -optimize.minimize_scalar(minus).fun

    theta = optimize.brentq(lambda theta: stats.binom.logpmf(2, 7, 2 / 7) - loglik(theta) - half, 0, 10)
    assert_allclose(fit.interval(mph.gamma(0, 1)).iloc[0, 2:], [np.tanh(theta / 2), 1], rtol=1e-6)


@classical_values
def test_an_interval_ends_where_the_model_does():
    p = mph.probabilities(0)[0]
    assert_allclose(mph.fit([3, 30, 40], mph.fixed(p, 0.1)).interval(p).iloc[0, 2:], 0.1, rtol=1e-9)
    y, difference = [[20, 9], [6, 30]], mph.mean(1) - mph.mean(0)
    assert mph.fit(y, mph.at_least(difference)).interval(difference)["lower"].iloc[0] == pytest.approx(0, abs=1e-6)


def test_no_event_in_very_many_trials():
    fit = mph.fit([1e9, 0], mph.fixed(mph.probabilities(0)[1], 2e-9))
    assert fit.g2 == pytest.approx(-2e9 * np.log1p(-2e-9), abs=1e-4)


def test_inequalities_that_cannot_all_bind_have_no_p_value():
    fit = mph.fit([3, 30, 40], mph.at_least(mph.probabilities(0), 0.1))
    assert_allclose(fit.fitted.to_array() / 73, [0.1, 0.9 * 3 / 7, 0.9 * 4 / 7])
    assert np.isnan(fit.pvalue)
    assert "cannot all bind" in fit.notes["pvalue"]
    assert "bootstrap" in str(fit.summary())


def test_a_bootstrap_without_replicates_has_no_p_value():
    fit = mph.fit(np.full((2, 2), 1e-9), mph.independence(0, 1), mph.Sampling(fixed="none"))
    with pytest.warns(mph.ConvergenceWarning):
        assert fit.bootstrap(5).pvalues.isna().all()


@pytest.mark.parametrize("estimator", ["wls", "mdi"])
def test_a_poisson_total_varies_under_every_estimator(estimator):
    y, model = np.array([[12.0, 30], [25, 16]]), mph.fixed(mph.probabilities(1, given=0)[::2], 0.5)
    fit = mph.fit(y, model, mph.Sampling([0], [1]), estimator=estimator)
    assert_allclose(fit.estimate(lambda m: m, M=np.kron(np.eye(2), [1, 1]))["se"] ** 2, [0, 41], atol=1e-7)
    assert_allclose(fit.estimate(mph.probabilities(1, given=0))["estimate"], 0.5, atol=1e-7)


def test_least_squares_refuses_contradictory_constraints():
    with pytest.raises(mph.InfeasibleError, match="contradictory"):
        mph.fit([12, 30], mph.fixed(mph.probabilities(0), [0.5, 0.6]), estimator="wls")


def test_discrimination_on_the_boundary_is_flagged():
    with pytest.warns(mph.BoundaryWarning):
        fit = mph.fit([[1, 2], [0, 0]], mph.equal(mph.mean(0), mph.mean(1)), estimator="mdi")
    assert fit.mdi == pytest.approx(6 * np.log(3), abs=1e-6)
