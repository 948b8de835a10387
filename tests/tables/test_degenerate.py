"""Hidden redundancy, empty margins and extreme scales."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mphsparse as mph
from tests.marks import classical_values


def named(y):
    return mph.Table.from_array(y, list("abc")[: np.ndim(y)])


def on_boundary(y, model, *arguments):
    with pytest.warns(mph.BoundaryWarning):
        return mph.fit(named(y), model, *arguments)


def test_constraints_that_agree_only_where_they_hold_count_once(method):
    y = [[20, 10, 5], [8, 25, 12], [3, 9, 30]]
    fit = mph.fit(
        named(y), mph.independence("a", "b") & mph.zero(mph.log_odds_ratios("a", "b", "global")), method=method
    )
    assert (fit.g2, fit.df) == pytest.approx((stats.chi2_contingency(y, lambda_=0)[0], 4))


@pytest.mark.filterwarnings("ignore::mphsparse.BoundaryWarning")
@pytest.mark.parametrize("seed", range(4))
def test_an_implied_independence_adds_no_df(seed, method):
    y = np.random.default_rng(seed).integers(0, 3, (3, 3, 3))
    fit = mph.fit(named(y), mph.independence("a", ["b", "c"]) & mph.independence("a", "b"), method=method)
    assert fit.df == 16
    assert_allclose(fit.fitted.to_array(), y.sum(axis=(1, 2), keepdims=True) * y.sum(axis=0) / y.sum(), atol=1e-6)


@classical_values
def test_an_empty_row_leaves_the_other_estimates_as_they_are():
    y, model = np.array([[900, 600, 1], [0, 0, 0], [300, 1200, 2]]), mph.independence("a", "b")
    fit, columns = on_boundary(y, model), y.sum(axis=0)
    assert_allclose(fit.estimate(mph.logits("b"))["se"] ** 2, 1 / columns[1:] + 1 / columns[0], rtol=1e-6)
    assert_allclose(fit.residuals().to_numpy()[:3], mph.fit(named(y[::2]), model).residuals()[:3], rtol=1e-6)
    with pytest.warns(mph.BoundaryWarning, match="a=2"):
        fit.estimate(mph.probabilities("b", given="a"))


def test_a_function_of_an_infinite_estimate_is_flagged():
    with pytest.warns(mph.BoundaryWarning):
        mph.fit(named([[5, 0], [3, 7]]), mph.saturated()).estimate(1 / mph.log_odds_ratios("a", "b"))
    assert on_boundary([[5, 0], [3, 7]], mph.MatrixModel(X=np.eye(4))).boundary


@pytest.mark.parametrize("size", [4, 6])
def test_tiny_fitted_counts_are_not_a_boundary(size):
    sm = pytest.importorskip("statsmodels.api")
    y = 40 * np.eye(size) + 6 * np.eye(size, k=1) + 4 * np.eye(size, k=-1)
    a, b = np.indices(y.shape).reshape(2, -1)
    X = np.column_stack([np.eye(size)[a], np.eye(size)[b][:, 1:], a * b])
    peer = sm.GLM(y.ravel(), X, sm.families.Poisson()).fit(tol=1e-13)
    for model in mph.MatrixModel(X=X), mph.equal(mph.log_odds_ratios("a", "b")), mph.uniform_association("a", "b"):
        fit = mph.fit(named(y), model)
        assert (fit.g2, fit.params.iloc[-1], fit.bse.iloc[-1]) == pytest.approx(
            (peer.deviance, peer.params[-1], peer.bse[-1]), rel=1e-5
        )


@pytest.mark.filterwarnings("ignore::mphsparse.BoundaryWarning")
def test_tiny_fitted_counts_in_a_margin():
    sm = pytest.importorskip("statsmodels.api")
    y = 40 * np.eye(6) + 6 * np.eye(6, k=1) + 4 * np.eye(6, k=-1)
    a, b = np.indices(y.shape).reshape(2, -1)
    peer = sm.GLM(y.ravel(), np.c_[np.eye(6)[a], np.eye(6)[b][:, 1:], a * b], sm.families.Poisson()).fit(tol=1e-13)
    fit = mph.fit(named(y[:, :, None] * [0.25, 0.75]), mph.uniform_association("a", "b"))
    assert (fit.g2, fit.params.iloc[-1], fit.bse.iloc[-1]) == pytest.approx(
        (peer.deviance, peer.params[-1], peer.bse[-1]), abs=1e-5
    )
    assert_allclose(fit.fitted.margin(["a", "b"]).to_array().ravel(), peer.mu, atol=1e-5)


def test_huge_counts_and_scores_lose_no_digits():
    fit = mph.fit(named([[1e11, 3], [10, 1e11]]), mph.marginal_homogeneity(["a", "b"]))
    assert fit.g2 == pytest.approx(2 * (3 * np.log(3 / 6.5) + 10 * np.log(10 / 6.5)), abs=1e-4)
    y = named([[20, 10, 5], [8, 25, 12], [3, 9, 30]])
    small, large = (
        mph.fit(y, mph.equal(mph.mean("a", s), mph.mean("b", s))) for s in (np.arange(3), np.arange(3) + 3e6)
    )
    assert (large.g2, large.df) == pytest.approx((small.g2, 1))


@classical_values
def test_compare_needs_equivalent_plans_and_takes_added_levels():
    table, model = named([[20, 10], [8, 25]]), mph.FunctionModel(lambda m: m[1] - m[2] - 5)
    with warnings.catch_warnings(action="ignore"), pytest.raises(mph.ModelError, match="not equivalent"):
        mph.fit(table, model).compare(mph.fit(table, mph.saturated(), mph.Sampling(["a"])))
    table = mph.Table.from_frame({"a": [1, 2, 3, 3, 1], "b": [1, 2, 2, 1, 2]})
    fit = mph.fit(table, mph.marginal_homogeneity(["a", "b"]))
    assert fit.compare(mph.fit(table, mph.saturated())).statistic == pytest.approx(fit.g2)


def test_a_fitted_count_below_the_resolution_is_flagged():
    with pytest.warns(mph.MphWarning, match="cannot be told from zero"):
        mph.fit([1e12, 0], mph.fixed(mph.probabilities(0)[1], 2e-12))
