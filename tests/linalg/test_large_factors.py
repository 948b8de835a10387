"""The paths of large factorizations, taken by small matrices under lowered thresholds."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

import mphsparse as mph
from mphsparse.kernels import sparse_factor
from mphsparse.linalg import cholesky, dense, factor_choice, normal_matrix
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.linear_program import linear_program
from mphsparse.linalg.margin_operator import SparseColumns
from mphsparse.runtime import memory, workers

N = 150


@pytest.fixture(autouse=True)
def everything_is_long(monkeypatch):
    monkeypatch.setattr(workers, "LONG_WORK", 0)
    monkeypatch.setattr(dense, "_BLOCK_FLOPS", 1e5)
    monkeypatch.setattr(cholesky, "_LONG_ROWS", 0)
    monkeypatch.setattr(factor_choice, "_BRIEF", 0)
    monkeypatch.setattr(factor_choice, "_BRIEF_ON_TUNED_BLAS", 0)


def definite(density=0.01):
    B = sp.random_array((N, N), density=density, rng=0).toarray()
    return B @ B.T + np.eye(N)


def factorized(A, backend, negative=None):
    pattern = Rows.from_scipy(A)
    factor = cholesky.Lapack() if backend == "lapack" else factor_choice.sparse_factor(pattern, backend)
    assert factor.factorize(A.copy() if backend == "lapack" else pattern.data, negative)
    return factor


@pytest.mark.parametrize("order", "CF")
def test_cholesky_by_panels(order):
    A = definite(0.5)
    L, is_definite = dense.cholesky(np.array(np.tril(A), order=order))
    assert is_definite
    assert_allclose(np.tril(L), np.linalg.cholesky(A), atol=1e-12)


@pytest.mark.parametrize("entry", [-1.0, np.nan])
@pytest.mark.parametrize("row", [0, 100, N - 1])
def test_a_bad_pivot_in_any_panel(row, entry):
    A = definite(0.5)
    A[row, row] = entry
    assert not dense.cholesky(A.T)[1]


@pytest.mark.parametrize("negative", [None, np.arange(N) % 7 == 0], ids=["definite", "indefinite"])
def test_solves_by_blocks(backend, negative):
    A = definite() - np.diag(np.zeros(N) if negative is None else 100.0 * negative)
    factor = factorized(A, backend, negative)
    b = sp.random_array((N, 120), density=0.02, rng=1).toarray()
    x = np.linalg.solve(A, b)
    assert_allclose(factor.solve(b), x, atol=1e-12)
    assert_allclose(factor.solve(b[:, 0]), x[:, 0], atol=1e-12)
    assert_allclose(factor.quadratic_forms(sp.csr_array(b.T)), (b * x).sum(axis=0), atol=1e-12)


@pytest.mark.parametrize("density", [0.005, 0.05])
def test_a_long_factorization_is_not_left_to_cholmod(density):
    A = definite(density)
    factor = factorized(A, "auto")
    assert factor.name != "cholmod"
    assert_allclose(factor.solve(np.ones(N)), np.linalg.solve(A, np.ones(N)))
    assert np.log(factor.pivots()).sum() == pytest.approx(np.linalg.slogdet(A)[1])


def test_the_size_of_a_factor_is_known_beforehand():
    A = definite()
    order = np.random.default_rng(0).permutation(N)
    indptr, indices, _ = Rows.from_scipy(A).arrays
    L = np.linalg.cholesky(A[np.ix_(order, order)])
    assert_array_equal(sparse_factor.column_counts(indptr, indices, order, np.argsort(order)), (L != 0).sum(axis=0))


def test_a_dense_system_is_refused_before_its_pattern_is_built(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**26)
    monkeypatch.setattr(normal_matrix, "_SparseProduct", None)
    identity = Rows.from_scipy(sp.eye_array(7000))
    with pytest.raises(mph.TooLargeError, match="dense system of 7,000"):
        normal_matrix.NormalMatrix(SparseColumns(identity), identity, "lapack")


@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc() at line 173 in file memory.c"),
        RuntimeError("Malloc fails for local work[]."),
        MemoryError(),
        SystemError("gstrf was called with invalid arguments"),
    ],
    ids=repr,
)
def test_superlu_out_of_memory_is_no_zero_pivot(monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(scipy.sparse.linalg, "splu", fail)
    with pytest.raises(mph.TooLargeError, match="does not fit in memory"):
        mph.fit([[20, 5], [8, 30]], mph.marginal_homogeneity([0, 1]), backend="superlu")


def test_a_zero_pivot_is_still_one():
    pattern = Rows.from_scipy(np.ones((2, 2)))
    assert not cholesky.SuperLU(pattern).factorize(pattern.data)


@pytest.mark.parametrize("shape", [(3, 8), (8, 5), (0, 4), (3, 0)])
def test_the_null_space(shape):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((shape[0], 2)) @ rng.standard_normal((2, shape[1]))
    basis = dense.null_space(A, 1e-10)
    assert_allclose(basis @ basis.T, np.eye(shape[1]) - np.linalg.pinv(A, 1e-10) @ A, atol=1e-12)


def test_a_triangular_solve_and_a_linear_program():
    L = np.linalg.cholesky(definite())
    assert_allclose(L.T @ dense.solve_triangular(L, np.eye(N), lower=True, trans="T"), np.eye(N), atol=1e-12)
    assert_allclose(linear_program(np.array([2.0, 1.0]), A_eq=np.ones((1, 2)), b_eq=[3.0]).x, [0, 3])
