"""The figures that the papers print, to the digits printed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from tests import dense
from tests.tables.test_reference_matrix import ginis

PLAN_1999 = mph.Sampling(["citing"], fixed=["ANNS"])
EXCHANGE = mph.MatrixModel(C=[0, -1, 1, 1, 0, -1, -1, 1, 0])


def load(name):
    return mph.Table.from_frame(getattr(mph.datasets, name)(), count="count")


def test_multinomial_poisson_tables_2_and_3(method):
    model = mph.MatrixModel(X=[[1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]])
    fit = mph.fit(load("disease"), model, mph.Sampling(["treatment"]), method)
    poisson = mph.fit(load("disease"), model, mph.Sampling(fixed="none"), method)
    assert_allclose(fit.params, [3.584, 0.405, -0.944], atol=5e-4)
    assert_allclose(fit.bse, [0.056, 0, 0.199], atol=5e-4)
    assert_allclose(poisson.bse, [0.152, 0.183, 0.199], atol=5e-4)
    assert_allclose(fit.cov_params().to_numpy()[np.tril_indices(3)], [0.0031, 0, 0, -0.0111, 0, 0.0397], atol=5e-5)
    assert_allclose(fit.cell_estimates("probabilities").iloc[[0, 2], :2], [[0.72, 0.040]] * 2, atol=5e-4)
    X, Z = model.X.toarray(), np.kron(np.eye(2), np.ones((2, 1)))
    B = np.linalg.pinv(X) @ Z / np.sqrt([50, 75])
    assert_allclose(fit.sampling_correction(), B @ B.T, atol=1e-12)  # eq. 6.5
    assert_allclose(poisson.cov_params() - fit.sampling_correction(), fit.cov_params(), atol=1e-12)
    assert fit.estimable.tolist() == [False, False, True]  # Result 4


def test_the_total_has_variance_only_under_poisson_sampling(vision):
    fit = mph.fit(vision, mph.independence("right", "left"))
    assert fit.estimate(np.sum)["se"].item() == 0
    assert fit.restate(mph.Sampling(fixed="none")).estimate(np.sum)["se"].item() == pytest.approx(7477**0.5)


def test_gini_concentrations(method):
    assert_allclose(
        mph.fit(load("citations_1987"), mph.saturated()).estimate(ginis)["estimate"], [0.410, 0.455, 0.684], atol=5e-4
    )
    table = load("citations_1999")
    unchanged = mph.fit(table, mph.FunctionModel(lambda m: ginis(m) - [0.410, 0.455, 0.684]), PLAN_1999, method)
    assert_allclose(unchanged.tests.loc[["g2", "x2"]], [[7.773, 3, 0.051], [8.421, 3, 0.038]], atol=5e-4)
    assert_allclose(
        unchanged.residuals(), [0.455, -0.455, -0.455, 0.642, -0.642, 0.642, 2.793, 2.793, -2.793], atol=5e-4
    )
    common = mph.fit(table, mph.FunctionModel(ginis, X=np.ones(3)), PLAN_1999, method)
    assert_allclose([common.params.item(), common.bse.item()], [0.478, 0.015], atol=5e-4)
    assert (round(common.g2, 2), common.df) == (24.63, 2)


def test_exchange_scores(method):
    fit = mph.fit(load("citations_1999"), EXCHANGE, PLAN_1999, method)
    assert_allclose([fit.g2, fit.x2, fit.df], [0.187, 0.190, 1], atol=5e-4)
    assert fit.residuals().abs().max() < 0.4361
    assert_allclose(fit.cell_estimates().loc[("JASA", "ANNS")].iloc[:2], [64.12, 7.75], atol=5e-3)
    assert fit.restate(mph.Sampling(["citing"])).estimate(lambda m: m[2])["se"].item() == pytest.approx(6.22, abs=5e-3)


def test_the_exchange_model_is_testable_but_its_scores_are_not_estimable():
    X = [[1, 0], [0, 1], [-1, 1]]
    model = mph.MatrixModel(C=np.eye(9)[[3, 6, 7]] - np.eye(9)[[1, 2, 5]], X=X, names=["BMCS", "ANNS"])
    fit = mph.fit(load("citations_1999"), model, PLAN_1999)
    assert fit.testable
    assert not fit.estimable.any()
    assert "BMCS, ANNS" in fit.notes["estimable"]
    with pytest.warns(mph.SamplingWarning, match="Not estimable"):
        fit.estimate(lambda m: m[3] / m[1])
    assert mph.fit(load("citations_1987"), model, mph.Sampling(fixed="none")).estimable.all()


def test_h3_is_testable_only_without_strata():
    h3 = mph.MatrixModel(C=np.eye(9)[1] - np.eye(9)[4], log=False)
    assert mph.fit(load("citations_1987"), h3, mph.Sampling(fixed="none")).testable
    with pytest.warns(mph.SamplingWarning, match="not testable"):
        fit = mph.fit(load("citations_1999"), h3, PLAN_1999)
    assert not fit.testable
    with pytest.raises(mph.ModelError, match="not homogeneous"):
        fit.restate(mph.Sampling())


def test_a_relative_risk_of_one_is_testable_in_a_case_control_study():
    """Section 10.2: h is not homogeneous, but its zeros are those of one that is."""
    table, rows = load("two_by_two"), mph.Sampling(["a"])
    fit = mph.fit(table, mph.equal(mph.probabilities("a", given="b")[[0, 2]].log()), rows)
    odds = mph.fit(table, mph.independence("a", "b"), rows)
    assert fit.testable
    assert (fit.g2, fit.df) == pytest.approx((odds.g2, 1))
    assert_allclose(fit.restate(mph.Sampling()).cov(), odds.restate(mph.Sampling()).cov(), atol=1e-8)


@pytest.mark.parametrize("strata", [None, ["a"], ["b"], [0, 1, 0, 1]])
@pytest.mark.parametrize("fixed", ["all", "none"])
def test_example_9_1(strata, fixed):
    fit = mph.fit(load("two_by_two"), mph.saturated(), mph.Sampling(strata, fixed))
    estimate, se, *_ = fit.estimate(mph.log_odds_ratios("a", "b")).iloc[0]
    assert (round(estimate, 6), round(se**2, 4)) == (1.728044, 0.1965)


@pytest.mark.parametrize("kind", ["baseline", "local", "global", "continuation", "reverse_continuation"])
@pytest.mark.parametrize("margins", [None, [[0, 1], [1, 2]]])
def test_proposition_1(kind, margins):
    y = np.random.default_rng(3).poisson(40, (3, 2, 3)).astype(float)
    model = mph.marginal_parameterization(y.shape, margins, kind).model(zero=[[0, 1, 2]], common=[[0, 2]])
    lagrange, regression = (
        mph.textbook_iterates(y, model, method=m, steps=4) for m in ("aitchison-silvey", "regression")
    )
    assert_allclose(regression, lagrange, rtol=1e-10)
    U, C, M = dense.null_space(model.X.toarray()), model.C.toarray(), model.M.toarray()
    pi = y.ravel() / y.sum()
    for m in lagrange[1:]:
        pi = dense.canonical_step(y.ravel(), pi, lambda p: U.T @ C @ np.log(M @ p))
        assert_allclose(m / y.sum(), pi, rtol=1e-10)
    assert np.abs(lagrange[2] - lagrange[1]).max() > 1e-3  # the agreement is not that of a fixed point


def test_section_3_5_with_constraints_that_are_not_homogeneous():
    """A relational model: pi_3 = pi_1 pi_2."""
    y, A = np.array([40.0, 35, 10, 15]), np.array([[1.0, 1, -1, 0]])
    model = mph.MatrixModel(np.eye(4) / 100, A)
    lagrange, regression = (
        mph.textbook_iterates(y, model, method=m, steps=30) for m in ("aitchison-silvey", "regression")
    )
    assert_allclose(regression, lagrange, rtol=1e-10)
    pi = y / 100
    for m in regression[1:]:
        pi = dense.canonical_step(y, pi, lambda p: A @ np.log(p))
        assert_allclose(m / 100, pi, rtol=1e-9)
    for method in "aitchison-silvey", "regression":
        fit = mph.fit(y, model, method=method)
        assert_allclose(fit.fitted.to_array(), 100 * pi, rtol=1e-8)
        assert fit.df == 1
