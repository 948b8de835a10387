"""Seeded comparisons with the dense implementation of the papers' formulas."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import mphsparse as mph
from tests import dense

PLANS = [(None, "all"), (None, "none"), ([0], "all"), ([0], [2])]


def random_problem(seed, mean):
    """Two groups x two responses, and random constraints on the responses' logits within groups."""
    rng = np.random.default_rng(seed)
    shape = (2, *rng.integers(2, 5, 2))
    y = rng.poisson(mean * rng.gamma(4, 0.25, shape)).astype(float)
    M = dense.margin_matrix(shape, [[0, 1], [0, 2]])
    C = scipy.linalg.block_diag(*(np.diff(np.eye(size), axis=0) for size in shape[1:] for _ in range(2)))
    return y, M, C, rng.standard_normal((len(C), rng.integers(1, len(C) - 1)))


def plan_arrays(y, strata, fixed):
    labels = np.indices(y.shape)[0].ravel() if strata else np.zeros(y.size, int)
    return labels, np.array([fixed == "all" or fixed == [k + 1] for k in range(labels.max() + 1)])


@pytest.mark.parametrize("seed", range(8))
def test_fit_and_covariances_without_empty_cells(seed, backend):
    y, M, C, X = random_problem(seed, 30)
    y += 1
    K, (strata, fixed) = dense.null_space(X), PLANS[seed % 4]

    def h(m):
        return K.T @ C @ np.log(M @ m)

    m, multipliers = dense.lang_fit(y.ravel(), h)
    expected = dense.covariances(m, h, *plan_arrays(y, strata, fixed))
    fit = mph.fit(y, mph.MatrixModel(M, C, K), mph.Sampling(strata, fixed), backend=backend)
    assert fit.backend == backend
    assert_allclose(fit.fitted.to_array().ravel(), m, rtol=1e-8)
    assert_allclose(fit.multipliers, multipliers, atol=1e-6)
    for name, matrix in expected.items():
        assert_allclose(fit.cov(name), matrix, atol=1e-7 * np.abs(matrix).max(), err_msg=name)
    for scale in "fitted", "log_fitted", "probabilities":
        assert_allclose(fit.cell_estimates(scale)["se"] ** 2, expected[scale].diagonal(), rtol=1e-6)
    y, H = y.ravel(), dense.jacobian(h, y.ravel()).T
    assert fit.g2 == pytest.approx(2 * y @ np.log(y / m))
    assert fit.x2 == pytest.approx(((y - m) ** 2 / m).sum())
    assert fit.lagrange_multiplier == pytest.approx(fit.x2)
    assert fit.wald == pytest.approx(h(y) @ np.linalg.solve(H.T @ (y[:, None] * H), h(y)))
    assert fit.pvalue == pytest.approx(scipy.stats.chi2.sf(fit.g2, K.shape[1]))
    assert (fit.aic, fit.bic) == pytest.approx((fit.g2 - 2 * K.shape[1], fit.g2 - K.shape[1] * np.log(y.sum())))
    assert_allclose(fit.residuals("pearson"), (y - m) / np.sqrt(m), atol=1e-7)
    assert_allclose(fit.residuals("deviance"), np.sign(y - m) * np.sqrt(2 * (y * np.log(y / m) - y + m)), atol=1e-6)
    assert_allclose(fit.residuals("adjusted"), (y - m) / np.sqrt(expected["residuals"].diagonal()), atol=1e-6)
    marginal = M @ (y - m) / np.sqrt((M @ expected["residuals"] @ M.T).diagonal())
    assert_allclose(fit.residuals("marginal"), marginal, atol=1e-6)
    assert_allclose(fit.residuals(margin=M), marginal, atol=1e-6)
    assert_allclose(fit.residuals(margin=[0, 1]), marginal[: 2 * fit.table.shape[1]], atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_parameters(seed, method):
    y, M, C, X = random_problem(seed, 20)
    y += 1
    U, (strata, fixed) = dense.null_space(X), PLANS[seed % 4]

    def h(m):
        return U.T @ C @ np.log(M @ m)

    m = dense.lang_fit(y.ravel(), h)[0]
    fit = mph.fit(y, mph.MatrixModel(M, C, X=X), mph.Sampling(strata, fixed), method)
    J = np.linalg.pinv(X) @ C @ (M / (M @ m)[:, None])  # Lang (1996), eq. 5.8
    covariance = J @ dense.covariances(m, h, *plan_arrays(y, strata, fixed))["fitted"] @ J.T
    assert_allclose(fit.params, np.linalg.pinv(X) @ C @ np.log(M @ m), atol=1e-8)
    assert_allclose(fit.cov_params(), covariance, atol=1e-9)
    half = scipy.stats.norm.ppf(0.95) * np.sqrt(covariance.diagonal())
    assert_allclose(fit.conf_int(0.1), np.column_stack([fit.params - half, fit.params + half]), atol=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_linear_constraints_with_empty_cells(seed, method):
    rng = np.random.default_rng(seed)
    y = rng.poisson(rng.gamma(0.7, 2.0, (3, 3, 3))).astype(float)
    A = np.kron(np.diff(np.eye(3), axis=0), np.eye(3)[:2]) @ dense.margin_matrix(y.shape, [[0], [1], [2]])
    fit = mph.fit(y, mph.marginal_homogeneity([0, 1, 2]), method=method)
    m = fit.fitted.to_array().ravel()
    assert fit.g2 == pytest.approx(dense.linear_g2(y.ravel(), A), abs=1e-6)
    assert_allclose(A @ m, 0, atol=1e-8)
    assert fit.optimality.duality_gap < 1e-6
    assert fit.lagrange_multiplier == pytest.approx(fit.x2, abs=1e-6)
    expected = dense.covariances(m, lambda m: A @ m, np.zeros(27, int), np.array([True]))
    assert_allclose(fit.cov("fitted"), expected["fitted"], atol=1e-8)
    assert_allclose(fit.cov("residuals"), expected["residuals"], atol=1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_log_constraints_with_empty_cells(seed, method):
    y, M, C, X = random_problem(seed, 2)
    y[:, 0, :] += 1
    y[:, :, 0] += 1
    y[0, -1, -1] = 0
    K = dense.null_space(X)

    def h(m):
        return K.T @ C @ np.log(M @ m)

    fit = mph.fit(y, mph.MatrixModel(M, C, K), method=method)
    m, y = fit.fitted.to_array().ravel(), y.ravel()
    z = 1 - dense.jacobian(h, m).T @ fit.multipliers.to_numpy()  # the Karush-Kuhn-Tucker conditions
    assert_allclose(h(m), 0, atol=1e-8)
    assert_allclose(m * z, y, atol=1e-7)
    assert z.min() > -1e-7
    assert_allclose(
        fit.cov("fitted"), dense.covariances(m, h, np.zeros(len(y), int), np.array([True]))["fitted"], atol=1e-7
    )


def test_log_likelihood_under_each_plan():
    y = np.array([[3.0, 0, 5], [2, 7, 1]])
    m = np.outer(y.sum(axis=1), y.sum(axis=0)) / y.sum()
    model, rows = mph.independence(0, 1), m / m.sum(axis=1, keepdims=True)
    assert mph.fit(y, model).loglik == pytest.approx((y * np.log(m / 18)).sum())
    assert mph.fit(y, model, mph.Sampling([0])).loglik == pytest.approx((y * np.log(rows)).sum())
    assert mph.fit(y, model, mph.Sampling(fixed="none")).loglik == pytest.approx((y * np.log(m) - m).sum())
    mixed = y[0] @ np.log(rows[0]) + y[1] @ np.log(m[1]) - m[1].sum()
    assert mph.fit(y, model, mph.Sampling([0], [1])).loglik == pytest.approx(mixed)


def test_a_hypothesis_on_poisson_rates():
    fit = mph.fit([12.0, 30], mph.FunctionModel(lambda m: m[0] - 20), mph.Sampling(fixed="none"))
    assert_allclose(fit.fitted.to_array(), [20, 30])
    assert fit.g2 == pytest.approx(2 * (12 * np.log(12 / 20) + 8))
    assert fit.wald == pytest.approx(64 / 12)
    assert_allclose(mph.fit([12.0, 30], mph.FunctionModel(lambda m: m[0] - 20)).fitted.to_array(), [20, 22])


@pytest.mark.parametrize("scale", [1e-3, 1, 1e6, 1e12])
@pytest.mark.parametrize(
    "model", [mph.marginal_homogeneity([0, 1, 2]), mph.equal(*map(mph.logits, range(3)))], ids=repr
)
def test_g2_is_proportional_to_the_counts(scale, model):
    y = np.random.default_rng(1).poisson(1.0, (3, 3, 3)).astype(float)
    A = np.kron(np.diff(np.eye(3), axis=0), np.eye(3)[:2]) @ dense.margin_matrix(y.shape, [[0], [1], [2]])
    assert mph.fit(y * scale, model).g2 / scale == pytest.approx(dense.linear_g2(y.ravel(), A), abs=1e-6)


def test_nested_comparison(vision):
    means, margins = (
        mph.fit(vision, m)
        for m in (mph.equal(mph.mean("left"), mph.mean("right")), mph.marginal_homogeneity(["left", "right"]))
    )
    test = means.compare(margins)
    assert test == margins.compare(means)
    assert (test.statistic, test.df) == pytest.approx((margins.g2 - means.g2, 2))
    assert test.pvalue == pytest.approx(np.exp(-test.statistic / 2))
    with pytest.raises(mph.ModelError, match="not nested"):
        means.compare(mph.fit(vision, mph.independence("left", "right")))
    with pytest.raises(mph.ModelError, match="same table"):
        means.compare(mph.fit(np.ones((4, 4)), mph.saturated()))


def test_a_saddle_is_left_for_a_maximum(method):
    """By symmetry the iteration first stops at p1 = p2, where the likelihood is least along the circle."""
    y = np.array([45.0, 45, 10])
    fit = mph.fit(y, mph.FunctionModel(lambda m: m @ m / m.sum() ** 2 - 0.49), method=method)
    angle = np.linspace(0, 2 * np.pi, 400_001)
    circle = (
        1 / 3
        + (0.49 - 1 / 3) ** 0.5 * np.column_stack([np.cos(angle), np.sin(angle)]) @ dense.null_space(np.ones((3, 1))).T
    )
    assert fit.loglik == pytest.approx((np.log(circle[(circle > 0).all(axis=1)]) @ y).max(), abs=1e-6)
    assert fit.optimality.is_maximum


def test_further_starts_report_the_distinct_maxima():
    y = np.array([40.0, 33, 27])
    fit = mph.fit(y, mph.FunctionModel(lambda m: m @ m / m.sum() ** 2 - 0.6), starts=15)
    angle = np.linspace(0, 2 * np.pi, 400_001)
    circle = (
        1 / 3
        + (0.6 - 1 / 3) ** 0.5 * np.column_stack([np.cos(angle), np.sin(angle)]) @ dense.null_space(np.ones((3, 1))).T
    )
    circle = circle[(circle > 0).all(axis=1)]
    g2 = 2 * (np.log(y / 100) - np.log(circle)) @ y
    assert_allclose(fit.optima["g2"], [g2[circle.argmax(axis=1) == j].min() for j in range(3)], atol=1e-5)
    assert fit.optima["starts"].sum() == 15
    assert fit.g2 == fit.optima["g2"][0]
