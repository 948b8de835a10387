"""Quantities, builders and numerical derivatives."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import mphsparse as mph
from mphsparse.models.compiled import compile_model
from mphsparse.quantities.logit_kinds import KINDS
from tests import dense

Y = np.random.default_rng(5).poisson(20, (3, 4, 2)) + 1.0
TABLE = mph.Table.from_array(Y, ["a", "b", "g"])


def check_quantity(quantity, formula, table=TABLE):
    """Its value and standard error against a formula on the array, and its second derivatives against differences."""
    y = table.to_array()
    found = mph.fit(table, mph.saturated()).estimate(quantity)
    J = dense.jacobian(lambda m: np.ravel(formula(m.reshape(y.shape))), y.ravel())
    assert_allclose(found["estimate"], np.ravel(formula(y)), atol=1e-12)
    assert_allclose(found["se"] ** 2, J**2 @ y.ravel(), atol=1e-12)
    compiled, rng = compile_model(table, mph.zero(quantity)), np.random.default_rng(0)
    mu = compiled.layout.to_scipy() @ y.ravel()
    weights, step = rng.standard_normal(len(found)), 1e-5 * mu * rng.standard_normal(len(mu))
    _, F, d, _ = compiled.program.expand(mu, weights)
    E = F.to_scipy()[len(found) :]
    up, down = (compiled.program.linearize(mu + s)[1].transposed_dot(weights) for s in (step, -step))
    assert_allclose(E.T @ (d * (E @ step)), (up - down) / 2, atol=1e-7 * np.abs(up - down).max())


@pytest.mark.parametrize("kind", KINDS)
def test_logits_and_odds_ratios(kind):
    check_quantity(mph.logits("b", kind), lambda m: dense.logit(m.sum(axis=(0, 2)), kind))
    check_quantity(
        mph.logits("b", kind, given=["g", "a"]), lambda m: dense.logit(m.transpose(1, 2, 0), kind).transpose(1, 2, 0)
    )
    check_quantity(
        mph.log_odds_ratios("b", "a", [kind, "global"]),
        lambda m: dense.log_odds_ratios(m.sum(axis=2).T, kind, "global"),
    )
    check_quantity(mph.interaction("b", margin=["a", "b"], kind=kind), lambda m: dense.logit(m.sum(axis=2)[0], kind))

    def three_way(m):
        return dense.log_odds_ratios(m[..., 1], kind, kind) - dense.log_odds_ratios(m[..., 0], kind, kind)

    check_quantity(mph.interaction("a", "b", "g", kind=kind), three_way)
    M, C = mph.interaction_matrices(Y.shape, [0, 1, 2], kind=kind)
    assert_allclose(C @ np.log(M @ Y.ravel()), three_way(Y))


def test_probabilities_means_and_arithmetic():
    def p(m):
        return m.sum(axis=(1, 2)) / m.sum()

    check_quantity(mph.probabilities("b", "a"), lambda m: m.sum(axis=2).T / m.sum())
    check_quantity(mph.mean("a", given="g"), lambda m: [1, 2, 3] @ m.sum(axis=1) / m.sum(axis=(0, 1)))
    check_quantity(mph.mean("a", [0, 1, 5]), lambda m: p(m) @ [0, 1, 5])
    P = mph.probabilities("a")
    check_quantity(2 * P[1:] - P[0] / 4 + 1, lambda m: 2 * p(m)[1:] - p(m)[0] / 4 + 1)
    check_quantity((P[-1] / P[:2]).log() * P[0] ** 3, lambda m: np.log(p(m)[-1] / p(m)[:2]) * p(m)[0] ** 3)
    check_quantity(np.array([[1, -1, 2]]) @ (-P).exp(), lambda m: np.exp(-p(m)) @ [1, -1, 2])
    check_quantity([1 / P[[2, 0]], np.array([1, 2, 3]) * P], lambda m: [*(1 / p(m)[[2, 0]]), *(p(m) * [1, 2, 3])])


def test_labels():
    found = mph.fit(TABLE, mph.saturated()).estimate(
        [mph.logits("a", "global", given="g")[1:3], mph.mean("a") - mph.mean("b")]
    )
    assert list(found.index) == ["logit(a>2 | g=1)", "logit(a>1 | g=2)", "mean(a) - mean(b)"]


def test_conditional_and_joint_independence_have_closed_forms():
    fit = mph.fit(TABLE, mph.independence("a", "b", given="g"))
    assert_allclose(fit.fitted.to_array(), Y.sum(axis=1, keepdims=True) * Y.sum(axis=0) / Y.sum(axis=(0, 1)))
    assert fit.df == 12
    fit = mph.fit(TABLE, mph.independence("a", ["b", "g"]))
    assert_allclose(fit.fitted.to_array(), Y.sum(axis=(1, 2), keepdims=True) * Y.sum(axis=0) / Y.sum())
    fit, margin = mph.fit(TABLE, mph.independence("a", "g")), Y.sum(axis=1, keepdims=True)
    assert_allclose(
        fit.fitted.to_array(), Y / margin * margin.sum(axis=0) * margin.sum(axis=2, keepdims=True) / Y.sum()
    )


@pytest.mark.parametrize(
    "model",
    [
        mph.equal(mph.logits("a", "global"), mph.logits("b", "continuation")[:2]) & mph.independence("a", "g"),
        mph.linear(mph.log_odds_ratios("a", "b", given="g"), np.ones(12)),
        mph.equal(mph.mean("a", given="g"), 0.8 * mph.mean("b", given="g")),
    ],
    ids=repr,
)
def test_a_named_model_hands_back_its_matrices(model):
    matrices = model.matrices(TABLE)
    assert all(sp.issparse(matrix) for matrix in (matrices.M, matrices.C, matrices.K))
    named, plain = (
        mph.fit(TABLE, model),
        mph.fit(Y, mph.MatrixModel(matrices.M, matrices.C, matrices.K, log=matrices.log)),
    )
    assert (plain.g2, plain.df) == pytest.approx((named.g2, named.df))


@pytest.mark.parametrize(
    "model",
    [mph.fixed(mph.logits("a"), 1), mph.zero(mph.mean("a") - mph.logits("g")), mph.equal(mph.mean("a", given="g"))],
    ids=repr,
)
def test_other_models_have_no_matrices(model):
    with pytest.raises(mph.ModelError, match="cannot be written"):
        model.matrices(TABLE)


def test_marginal_matrix():
    margins = [[2, 0], [1], []]
    assert_array_equal(mph.marginal_matrix(Y.shape, margins).toarray(), dense.margin_matrix(Y.shape, margins))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("margins", [None, [], [[0], [0, 1]], [[1, 2], [0, 2]]])
def test_parameterizations_are_complete(kind, margins):
    found = mph.marginal_parameterization(Y.shape, margins, kind)
    J = dense.jacobian(lambda m: found.C @ np.log(found.M @ m), Y.ravel())
    assert J.shape == (23, 24)
    assert np.linalg.matrix_rank(J) == 23
    assert_allclose(J @ Y.ravel(), 0, atol=1e-12)
    K, X = found.constraints([[1, 0]]), found.design([[0, 1]])
    assert (K.shape, X.shape, (K.T @ X).nnz) == ((23, 6), (23, 17), 0)


def test_an_interaction_belongs_to_the_first_margin_that_holds_it():
    found = mph.marginal_parameterization(Y.shape, [[0, 1]], "local")
    eta = found.C @ np.log(found.M @ Y.ravel())
    assert_allclose(eta[found.terms[1,]], dense.logit(Y.sum(axis=2)[0], "local"))
    assert_allclose(eta[found.terms[1, 2]], dense.log_odds_ratios(Y[0], "local", "local"))
    with pytest.raises(mph.ModelError, match="not hierarchical"):
        mph.marginal_parameterization(Y.shape, [[0, 1], [0]])


@pytest.mark.parametrize("name", ["random", "shared slope", "grid"])
def test_the_complement_is_sparse_and_complete(name):
    rng = np.random.default_rng(0)
    X = {
        "random": lambda: sp.csr_array(rng.standard_normal((300, 4))),
        "shared slope": lambda: sp.hstack([sp.kron(np.ones((3, 1)), sp.eye_array(200)), rng.standard_normal((600, 1))]),
        "grid": lambda: mph.design_matrix((20, 25), [[0], [1]]),
    }[name]()
    K = mph.constraint_matrix(X)
    assert np.linalg.matrix_rank(K.toarray()) == K.shape[1] == X.shape[0] - X.shape[1]
    assert abs(K.T @ X).max() < 1e-12
    assert K.nnz < 25 * K.shape[1]


@pytest.mark.parametrize(
    "function",
    [
        lambda m: np.log(m[0] / m[1]) - np.log(m[2] / m[3]),
        lambda m: math.log(m[0] * m[3]) - math.log(m[1] * m[2]),
        lambda m: np.abs(m[0] * m[3]) / np.abs(m[1] * m[2]) - 1,
    ],
    ids=["complex step", "refuses complex numbers", "not analytic"],
)
def test_numerical_derivatives_are_accurate(function):
    y = np.array([32.0, 18, 0.001, 38])
    fit, exact = mph.fit(y, mph.FunctionModel(function)), mph.fit(y, mph.MatrixModel(C=[1, -1, -1, 1]))
    assert_allclose(fit.fitted.to_array(), np.outer([50, 38.001], [32.001, 56]).ravel() / 88.001, rtol=1e-9)
    assert_allclose(fit.cov(), exact.cov(), atol=1e-8)


@pytest.mark.parametrize("form", ["complex", "real", "dense", "sparse"])
def test_a_function_of_many_cells_with_empty_ones(form):
    table = mph.Table.from_frame(mph.datasets.simulated_panel(60, 3, 5, drift=0.4))
    A = (lambda M: M[:4] - M[10:14])(dense.margin_matrix(table.shape, [[0], [1], [2]]))
    jacobians = {"dense": lambda m: A, "sparse": lambda m: sp.csr_array(A)}
    model = mph.FunctionModel(
        (lambda m: A @ np.abs(m) / m.sum()) if form == "real" else (lambda m: A @ m), jacobians.get(form)
    )
    assert mph.fit(table, model).g2 == pytest.approx(dense.linear_g2(table.to_array().ravel(), A), abs=1e-6)
