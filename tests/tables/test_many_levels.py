"""Independence and symmetry of two variables with many levels, against their closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mphsparse as mph
from mphsparse.linalg import block_svd
from mphsparse.tables.estimators import ml
from tests.marks import classical_values

LEVELS = 30


def table_of(mean, groups=2):
    y = np.random.default_rng(0).poisson(mean, (LEVELS, LEVELS, groups)).astype(float)
    return y, mph.Table.from_array(y, names=["a", "b", "g"])


def g2(y, m):
    return 2 * (y[y > 0] * np.log(y[y > 0] / m[y > 0])).sum()


def product(y):
    return np.outer(y.sum(axis=1), y.sum(axis=0)) / y.sum()


@classical_values
@pytest.mark.parametrize("in_a_margin", [False, True])
def test_independence(in_a_margin):
    y, table = table_of(0.3)
    y = y.sum(axis=2)
    fit = mph.fit(table if in_a_margin else table.margin(["a", "b"]), mph.independence("a", "b"))
    assert (fit.g2, fit.df) == (pytest.approx(g2(y, product(y))), (LEVELS - 1) ** 2)
    assert_allclose(fit.fitted.margin(["a", "b"]).to_array(), product(y))
    assert fit.lagrange_multiplier == pytest.approx(fit.x2)
    assert not fit.has_params

    rows, columns = y.sum(axis=1) / y.sum(), y.sum(axis=0) / y.sum()
    variances = np.outer(rows * (1 - rows), columns**2) + np.outer(rows**2, columns * (1 - columns))
    assert_allclose(fit.estimate(mph.probabilities("a", "b"))["se"], np.sqrt(variances.ravel() / y.sum()))


def test_conditional_independence_with_an_empty_level():
    y, _ = table_of(0.5)
    y[3, :, 1] = 0
    with pytest.warns(mph.BoundaryWarning):
        fit = mph.fit(mph.Table.from_array(y, names=["a", "b", "g"]), mph.independence("a", "b", given="g"))
    assert fit.g2 == pytest.approx(sum(g2(y[..., g], product(y[..., g])) for g in range(2)))
    assert (fit.df, fit.df_adjusted) == (2 * (LEVELS - 1) ** 2, (2 * LEVELS - 3) * (LEVELS - 1))


@classical_values
def test_symmetry_on_the_boundary():
    y, table = table_of(1.0, groups=1)
    y = y[..., 0]
    with pytest.warns(mph.BoundaryWarning):
        fit = mph.fit(table.margin(["a", "b"]), mph.symmetry("a", "b"))
    m = (y + y.T) / 2
    assert (fit.g2, fit.df) == (pytest.approx(g2(y, m)), LEVELS * (LEVELS - 1) // 2)
    assert fit.df_adjusted == np.count_nonzero(np.triu(m, 1))
    assert fit.lagrange_multiplier == pytest.approx(fit.x2)

    # The parameters are the logs of the fitted counts, less the first.
    high, low = np.tril_indices(LEVELS)
    pairs = m[high, low] * np.where(high == low, 1, 2)
    seen = pairs[1:] > 0
    assert_allclose(fit.params.iloc[1:][seen], np.log(m[high, low][1:][seen] / m[0, 0]), atol=1e-9)
    assert_allclose(fit.bse.iloc[1:][seen], np.sqrt(1 / pairs[1:][seen] + 1 / pairs[0]))
    assert (fit.params.iloc[1:][~seen] == -np.inf).all()


@pytest.mark.parametrize("model", [mph.symmetry("a", "b", given="g"), mph.independence("a", "b", given="g")], ids=repr)
def test_the_closed_form_is_the_fit_by_iteration(model):
    _, table = table_of(20)
    closed, iterated = mph.fit(table, model), mph.fit(table, model, backend="superlu")
    assert (closed.n_iter, iterated.n_iter > 0) == (0, True)
    assert_allclose(closed.fitted.to_array(), iterated.fitted.to_array(), rtol=1e-7)
    assert_allclose(closed.multipliers, iterated.multipliers, atol=1e-6)


def test_independence_beside_structural_zeros_is_quasi_independence():
    y = np.array([[0, 7, 3, 9], [12, 0, 5, 4], [2, 8, 0, 11], [6, 1, 10, 0]])
    rows, columns = np.nonzero(~np.eye(4, dtype=bool))
    X = np.hstack([np.eye(4)[rows], np.eye(4)[columns, 1:]])
    peer = sm.GLM(y[rows, columns], X, family=sm.families.Poisson()).fit()
    fit = mph.fit(y, mph.independence(0, 1) & mph.structural_zeros(np.eye(4, dtype=bool)))
    assert (fit.g2, fit.df) == (pytest.approx(peer.deviance), peer.df_resid)


@pytest.mark.parametrize("n_items", [25, 30])
def test_too_many_interlinked_margins_are_refused_before_their_rank_is_taken(n_items, monkeypatch):
    monkeypatch.delattr(ml, "equations_of")
    table = mph.Table.from_frame(mph.datasets.simulated_panel(200, n_items, 5))
    pairs = [mph.probabilities(a, b) for j, a in enumerate(table.names) for b in table.names[:j]]
    with pytest.raises(mph.TooLargeError, match="8,000 cells and 6,000 constraints"):
        mph.fit(table, mph.equal(*pairs))


def test_blocks_are_inverted_as_the_whole_matrix_is():
    rng = np.random.default_rng(0)
    shapes = rng.integers(1, 5, (80, 3))
    blocks = [rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns)) for rows, rank, columns in shapes]
    whole = rng.permutation(rng.permutation(sp.block_diag(blocks).toarray()), axis=1)
    found = block_svd.invert(sp.csr_array(whole), 1e-9, "This")
    assert_allclose(found.inverse.toarray(), np.linalg.pinv(whole, 1e-10), atol=1e-7)
    assert found.null.shape[0] == len(whole) - np.linalg.matrix_rank(whole, 1e-9)
    assert_allclose(found.null @ whole, 0, atol=1e-9)
