"""The delta method at a constrained fit (Lang 2004, Ax4 and Corollary 1), without any cells x cells matrix.

    m, D     the fitted counts of the cells, and the diagonal matrix of them
    M        the matrix that takes them to the margins, mu = M m
    S        M D M', the covariance of the observed margins under Poisson sampling
    G        the Jacobian of the constraints with respect to mu
    Z_F, N   a column of ones for each stratum of fixed size, and the diagonal matrix of those sizes
    J        the derivative of some values with respect to mu, one row a value

The covariance of the values at the fit has three parts:

      J S J'                            that of the values at the observed counts, under Poisson sampling
    - J M D Z_F N^-1 Z_F' D M'J'        what the fixed sample sizes take away
    - J S G' (G S G')^-1 G S J'         what the constraints take away: the covariance of the residuals (Ax5)

With `full`, a function here gives covariance matrices. Without it, it gives their diagonals and never forms the rest.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.linalg.normal_matrix import NormalMatrix
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import require_memory

# A NumPy array or a SciPy sparse one. It is no union, as the type checker learns nothing from `sp.issparse`.
DenseOrSparse: TypeAlias = Any

# A variance below this share of the one that it was subtracted from is what rounding leaves of an exact zero.
_CANCELLED = 1e-11
# The rounding error of J S J' itself, relative to the size of its terms: a few times the precision of a float.
_ROUNDED = 1e-15
# The entries of a dense block of rows, 32 MB. Larger blocks take more memory, and smaller ones more calls.
_BLOCK_ENTRIES = 2**22

# For the memory guard: the bytes for each entry of a result, with its parts and temporaries.
COVARIANCE_BYTES = 48  # six floats
PRODUCT_BYTES = 24  # three floats
_SPARSE_BYTES = 16  # a float and its index


@dataclass(frozen=True)
class Parts:
    """The variances of some values, or their covariance matrix, in the parts that the module's docstring lists."""

    poisson: Floats  # of the values at the observed counts, under Poisson sampling
    sampling: Floats  # what the fixed sample sizes take away from that
    constraints: Floats  # what the constraints take away
    left: Floats  # what is left
    scale: Floats  # the size against which `left` may be mere rounding: mostly, what it was subtracted from

    @classmethod
    def of(cls, poisson: Floats, sampling: Floats, constraints: Floats) -> "Parts":
        """The parts, where what is left is found by subtraction."""
        return cls(poisson, sampling, constraints, left=poisson - sampling - constraints, scale=poisson)

    @property
    def sample(self) -> Floats:
        """Of the values at the observed counts, under the sampling plan."""
        return _with_exact_zeros(self.poisson - self.sampling, self.poisson)

    @property
    def fitted(self) -> Floats:
        """Of the values at the fitted counts."""
        return _with_exact_zeros(self.left, self.scale)

    @property
    def residual(self) -> Floats:
        """Of the values at the observed counts less those at the fitted counts."""
        return _with_exact_zeros(self.constraints, self.poisson)


class FactorizedConstraints(NamedTuple):
    """G S G', ready for solves, and which rows of G are independent on the fitted cells."""

    matrix: NormalMatrix
    independent: Bools


@dataclass(frozen=True, eq=False)
class Delta:
    """The delta method at one fitted table."""

    columns: Columns  # M, on the cells of positive fitted count
    m: Floats
    G: Rows  # it may have fewer columns than M has rows, as an estimand can add margins to the model's
    strata: Ints  # the stratum of each cell
    fixed: Bools  # for each stratum, whether its size is fixed
    totals_in_G: bool  # whether the rows of G span the fixed strata totals too
    backend: str = "auto"

    # The matrices of the formulas

    @cached_property
    def _wide_G(self) -> Rows:
        """G with a column for every margin."""
        return self.G.widened(self.columns.n_margins)

    @cached_property
    def _M(self) -> sp.csr_array:
        return self.columns.by_margin.to_scipy()

    @cached_property
    def S(self) -> DenseOrSparse:
        """M D M'."""
        if self.columns.dense:
            return self.columns.gram(self.m)
        most_entries = min(self.columns.pairs, self.columns.n_margins**2)
        require_memory(int(_SPARSE_BYTES * most_entries), "The covariance of the margins")
        return self._M @ sp.diags_array(self.m) @ self._M.T

    @cached_property
    def normal(self) -> FactorizedConstraints:
        """G S G', factorized."""
        dense_S = self.S if self.columns.dense else None
        matrix = NormalMatrix(self.columns, self._wide_G, self.backend, dense_S)
        independent = matrix.invert(self._wide_G, self.m)
        return FactorizedConstraints(matrix, independent)

    @cached_property
    def Z(self) -> sp.csr_array:
        """D Z_F N^-1/2, cells x strata. Z Z' is what the fixed sizes take from the covariance of the cells."""
        weights = self.m * (self.fixed / np.sqrt(self._strata_totals()))[self.strata]
        return Rows.regular(self.strata[:, None], len(self.fixed), weights).to_scipy()

    @cached_property
    def MZ(self) -> DenseOrSparse:
        """M times `Z`, margins x strata."""
        if len(self.fixed) == 1:  # a multiple of the margins, so M need not be formed
            return self.columns.margins(self.m)[:, None] * (self.fixed[0] / np.sqrt(self.m.sum()))
        return self._M @ self.Z

    def _strata_totals(self) -> Floats:
        return np.bincount(self.strata, self.m, len(self.fixed))

    # Covariances

    def of_margins(self, J: DenseOrSparse, full: bool = False) -> Parts:
        """The variances of values with the derivative J with respect to the margins; their covariances if `full`."""
        n_values, n_margins = J.shape
        if full:
            n_entries = n_values * max(n_values, len(self.G))
            require_memory(COVARIANCE_BYTES * n_entries, f"The covariance matrix of {n_values:,} values")
            return self._of_margins(J, full=True)

        JS_is_dense = self.columns.dense or not sp.issparse(J)
        blocks = row_blocks(n_values, n_margins)
        if JS_is_dense and len(blocks) > 1:
            return joined([self._of_margins(J[block], full=False) for block in blocks])
        return self._of_margins(J, full=False)

    def _of_margins(self, J: DenseOrSparse, full: bool) -> Parts:
        """`of_margins` for rows that fit in memory at once."""
        JS = J @ self.S
        size_of_terms = (abs(J) @ np.sqrt(self.S.diagonal())) ** 2  # it bounds |J| |S| |J|', by Cauchy-Schwarz
        parts = self._parts(
            poisson=inner(JS, J, full),
            with_totals=J @ self.MZ,
            with_constraints=(self._wide_G.to_scipy() @ JS.T).T,
            full=full,
        )
        # J S J' may itself cancel to zero. It is then no scale for what is left, so its own rounding error is added.
        scale = _diagonal(parts.scale) + _ROUNDED / _CANCELLED * size_of_terms
        return replace(parts, scale=scale)

    def of_cells(self, full: bool = False) -> Parts:
        """The variances of the cells' own counts, for which J M is the identity; their covariances if `full`."""
        if full:
            n_cells = len(self.m)
            require_memory(
                COVARIANCE_BYTES * n_cells * max(n_cells, len(self.G)),
                f"The covariance matrix of {n_cells:,} cells",
                "Use cell_estimates().",
            )
        return self._of_cells(full)

    def _of_cells(self, full: bool) -> Parts:
        """`of_cells` after the memory guard. The covariance of the cells with the constraints is D M'G'."""
        G_transposed = self._wide_G.to_scipy().T
        if full or not self.columns.dense:
            with_constraints = sp.diags_array(self.m) @ self._M.T @ G_transposed
            poisson = np.diag(self.m) if full else self.m
            return self._parts(poisson, self.Z, with_constraints, full)

        # D M'G' is dense, with a row for every cell, so only a block of it is formed at a time.
        M_transposed = self.columns.entries().to_scipy()
        G_transposed = G_transposed.toarray()

        def of_block(block: slice) -> Parts:
            with_constraints = self.m[block, None] * (M_transposed[block] @ G_transposed)
            return self._parts(self.m[block], self.Z[block], with_constraints, full=False)

        return joined([of_block(block) for block in row_blocks(len(self.m), len(self.G))])

    def _parts(self, poisson: Floats, with_totals: DenseOrSparse, with_constraints: DenseOrSparse, full: bool) -> Parts:
        """The parts, from the values' Poisson covariances: with themselves, J M Z, and J S G'."""
        sampling = inner(with_totals, with_totals, full)
        if not len(self.G):
            return Parts.of(poisson, sampling, np.zeros_like(poisson))

        if full:
            with_constraints = _dense(with_constraints)
            explained = with_constraints @ self.normal.matrix.solve(np.ascontiguousarray(with_constraints.T))
        else:
            explained = self.normal.matrix.quadratic_forms(with_constraints)
        if self.totals_in_G:  # or the fixed sizes would be counted twice
            explained = explained - sampling
        return Parts.of(poisson, sampling, explained)

    # Influence

    def response(self, J: DenseOrSparse) -> Floats:
        """How values with the derivative J respond to a change of the observed margins: J - J S G'(G S G')^-1 G."""
        n_values, n_margins = J.shape
        require_memory(PRODUCT_BYTES * n_values * n_margins, f"The influence on {n_values:,} estimates")
        if not len(self.G):
            return _dense(J)
        G = self._wide_G.to_scipy()
        coefficients = self.normal.matrix.solve(np.ascontiguousarray(_dense(G @ (J @ self.S).T)))
        return _dense(J) - (G.T @ coefficients).T

    def stratum_means(self, response: Floats) -> Floats:
        """Strata x values: the fitted mean of the cells' columns of `response` M; zero in a stratum of Poisson size."""
        return np.asarray(self.MZ.T @ response.T) / np.sqrt(self._strata_totals())[:, None]


def inner(A: DenseOrSparse, B: DenseOrSparse, full: bool) -> Floats:
    """A B' if `full`, and else its diagonal."""
    if full:
        return _dense(A @ B.T)
    # A sparse factor goes first, so that the product stays sparse.
    products = B * A if sp.issparse(B) else A * B
    return np.asarray(products.sum(axis=1)).ravel()


def row_blocks(n_rows: int, n_columns: int) -> list[slice]:
    """Consecutive blocks of the rows of a dense matrix, each small enough to hold."""
    block_size = max(1, _BLOCK_ENTRIES // max(1, n_columns))
    return [slice(start, start + block_size) for start in range(0, n_rows, block_size)]


def joined(blocks: list[Parts]) -> Parts:
    """The variances of one block of values after the other."""
    return Parts(
        poisson=np.concatenate([block.poisson for block in blocks]),
        sampling=np.concatenate([block.sampling for block in blocks]),
        constraints=np.concatenate([block.constraints for block in blocks]),
        left=np.concatenate([block.left for block in blocks]),
        scale=np.concatenate([block.scale for block in blocks]),
    )


def _with_exact_zeros(covariance: Floats, scale: Floats) -> Floats:
    """Zero a variance that has cancelled, and its covariances: rounding leaves a tiny number of either sign there."""
    is_zero = np.abs(_diagonal(covariance)) <= _CANCELLED * _diagonal(scale)
    if covariance.ndim == 2:
        is_zero = is_zero[:, None] | is_zero
    return np.where(is_zero, 0.0, covariance)


def _diagonal(covariance: Floats) -> Floats:
    """The variances, from a covariance matrix or from themselves."""
    return covariance if covariance.ndim == 1 else covariance.diagonal()


def _dense(A: DenseOrSparse) -> Floats:
    return A.toarray() if sp.issparse(A) else np.asarray(A)
