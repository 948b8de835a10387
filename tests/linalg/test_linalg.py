"""Operators and factorizations against their plain NumPy twins."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from mphsparse.errors import MphError
from mphsparse.linalg import cholesky, factor_choice
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.grid_operator import GridColumns
from mphsparse.linalg.margin_operator import PackedColumns, SparseColumns
from mphsparse.linalg.normal_matrix import NormalMatrix
from tests import dense


def sparse_columns(M):
    return SparseColumns(Rows.from_scipy(sp.csr_array(M.T)))


@pytest.mark.parametrize("packed", [True, False])
def test_margins_spread_and_gram(packed):
    rng, shape, blocks = np.random.default_rng(0), (3, 2, 4, 3, 2), [(0,), (1, 2), (), (2, 3), (4,), (0, 4)]
    chosen = rng.integers(0, 144, 3000)
    M = dense.margin_matrix(shape, blocks)[:, chosen]
    M = M if packed else M * rng.standard_normal(M.shape)
    columns = PackedColumns(all_cells(shape)[chosen], shape, blocks, len(M)) if packed else sparse_columns(M)
    m, w = rng.random(3000), rng.standard_normal(len(M))
    assert_allclose(columns.margins(m), M @ m)
    assert_allclose(columns.magnitudes(m), np.abs(M) @ m)
    assert_allclose(columns.spread(w), M.T @ w)
    assert_allclose(columns.gram(m), M * m @ M.T)
    assert_allclose(columns.by_margin.to_scipy().toarray(), M)


def normal_matrix(backend, F=None):
    rng = np.random.default_rng(1)
    M = (sp.random_array((150, 400), density=0.01, rng=rng) + sp.eye_array(150, 400)).toarray()
    F = (sp.random_array((120, 150), density=0.01, rng=rng) + sp.eye_array(120, 150)).toarray() if F is None else F
    weights = rng.random(400) + 0.1
    return NormalMatrix(sparse_columns(M), Rows.from_scipy(F), backend), F, weights, F @ M * weights @ M.T @ F.T


def test_solves_and_quadratic_forms(backend):
    normal, F, weights, N = normal_matrix(backend)
    for factor in 3.0, 1.0:  # the second use reuses the analysis
        assert normal.invert(Rows.from_scipy(F), weights * factor).all()
    b = np.random.default_rng(2).standard_normal((120, 3))
    assert normal.factor.name == backend
    assert_allclose(normal.solve(b), np.linalg.solve(N, b), atol=1e-9)
    for vectors in F.T, sp.random_array((130, 120), density=0.03, rng=0).toarray():
        right = np.einsum("ij,ji->i", vectors, np.linalg.solve(N, vectors.T))
        assert_allclose(normal.quadratic_forms(sp.csr_array(vectors)), right, atol=1e-9)


def test_the_pivots_are_checked(backend):
    normal, F, weights, N = normal_matrix(backend)
    normal.assemble(Rows.from_scipy(F), weights)
    one, shift = np.ones(120), np.where(np.arange(120) % 10 == 0, -1e3, 0.0)
    assert not normal.factorize(one, shift)
    assert not normal.factorize(one, np.full(120, np.nan))
    normal = normal_matrix(backend)[0]
    normal.assemble(Rows.from_scipy(F), weights)
    assert not normal.factorize(one, shift, np.arange(120) % 5 == 0)
    assert normal.factorize(one, shift, shift < 0)
    assert_allclose(normal.solve(one), np.linalg.solve(N + np.diag(shift), one), atol=1e-9)


def test_dependent_rows_are_found(backend):
    F = normal_matrix(backend)[1]
    F = np.vstack([F, 1e6 * F[3], F[5] - 2 * F[70], np.zeros(150), F[:40].sum(axis=0)])
    normal, F, weights, _ = normal_matrix(backend, F)
    keep = normal.invert(Rows.from_scipy(F), weights)
    assert keep.sum() == np.linalg.matrix_rank(F[keep] / np.abs(F[keep]).max(axis=1, keepdims=True)) == 120


def test_superlu_serves_without_cholmod(monkeypatch):
    monkeypatch.setattr(cholesky, "cholmod_module", lambda: None)
    assert factor_choice.sparse_factor(Rows.from_scipy(np.eye(2)), "auto").name == "superlu"
    with pytest.raises(MphError, match="needs scikit-sparse"):
        cholesky.check_backend("cholmod")


@pytest.mark.parametrize("seed", range(3))
def test_passes_along_the_axes_give_the_products_of_the_margin_matrix(seed):
    rng = np.random.default_rng(seed)
    shape, blocks = tuple(rng.permutation([1, 2, 3, 4, 2]).tolist()), [(), (1,), (0, 2), (1, 3, 4), (2, 4)]
    M = dense.margin_matrix(shape, [list(block) for block in blocks])
    grid = GridColumns(PackedColumns(all_cells(shape), shape, blocks, len(M)), shape, blocks)
    m, w = rng.random(M.shape[1]), rng.standard_normal(len(M))
    assert_allclose(grid.margins(m), M @ m)
    assert_allclose(grid.spread(w), w @ M)
    assert_allclose(grid.gram(m), M * m @ M.T, atol=1e-12)


def test_scipy_cannot_reorder_a_shared_pattern():
    rows = Rows.regular(np.array([[2, 0, 1]]), 3, np.array([1.0, 2, 3]))
    other = rows.with_data(np.array([4.0, 5, 6]))
    rows.to_scipy().sort_indices()
    assert_array_equal(other.to_scipy().toarray(), [[5, 6, 4]])
