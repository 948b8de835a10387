"""Named models, their matrices, and the builders of matrices."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import mphsparse as mph
from mphsparse.quantities.logit_kinds import KINDS
from tests import dense

Y = np.random.default_rng(5).poisson(20, (3, 4, 2)) + 1.0
TABLE = mph.Table.from_array(Y, ["a", "b", "g"])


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
    sums = matrices.M @ named.fitted.to_array().ravel()
    assert_allclose(matrices.K.T @ matrices.C @ (np.log(sums) if matrices.log else sums / Y.sum()), 0, atol=1e-8)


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
