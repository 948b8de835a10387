"""The delta method at a constrained fit (Lang 2004, Ax4 and Corollary 1), without any cells x cells matrix.

For values whose derivative with respect to the margins is J, the covariance has three parts. The counts' own is
J S J', with S = M D M'. The fixed sample sizes take away J M D Z_F N^-1 Z_F' D M'J'. The constraints take away
J S G' (G S G')^-1 G S J', which is the covariance of the residuals (Ax5).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.arrays import Bools, Floats, Ints
from mphsparse.limits import require_memory
from mphsparse.linalg.columns import Columns
from mphsparse.linalg.normal import NormalMatrix
from mphsparse.linalg.rows import Rows

_CANCELLED = 1e-11  # of the variance that was subtracted from, what is left of an exact zero
_BLOCK = 2**22


@dataclass(frozen=True)
class Parts:
    """Variances or covariances: of the sample version under Poisson sampling, and what is explained of that."""

    poisson: Floats
    sampling: Floats
    constraints: Floats

    def _cleaned(self, value: Floats) -> Floats:
        """Rounding leaves a tiny number of either sign where a variance is exactly zero."""
        variance, scale = (x if x.ndim == 1 else x.diagonal() for x in (value, self.poisson))
        zero = np.abs(variance) <= _CANCELLED * scale
        return np.where(zero if value.ndim == 1 else zero[:, None] | zero, 0.0, value)

    @property
    def sample(self) -> Floats:
        """Of the values at the observed counts."""
        return self._cleaned(self.poisson - self.sampling)

    @property
    def fitted(self) -> Floats:
        """Of the values at the fitted counts."""
        return self._cleaned(self.poisson - self.sampling - self.constraints)

    @property
    def residual(self) -> Floats:
        """Of the difference between the two."""
        return self._cleaned(self.constraints)


@dataclass(frozen=True, eq=False)
class Delta:
    """The fit's cells, as the columns of M, with their fitted counts and strata.

    G may have fewer columns than M has rows. With `totals_in_G`, its rows span the fixed strata totals too.
    """

    columns: Columns
    m: Floats
    G: Rows
    strata: Ints
    fixed: Bools
    totals_in_G: bool
    backend: str = "auto"

    @cached_property
    def _G(self) -> Rows:
        return self.G.widened(self.columns.n_margins)

    @cached_property
    def _M(self) -> Any:
        return self.columns.by_margin.to_scipy()

    @cached_property
    def _S(self) -> Any:
        if self.columns.dense:
            return self.columns.gram(self.m)
        require_memory(int(16 * min(self.columns.pairs, self.columns.n_margins**2)), "The covariance of the margins")
        return self._M @ sp.diags_array(self.m) @ self._M.T

    @cached_property
    def normal(self) -> tuple[NormalMatrix, Bools]:
        """G S G', factorized, and the rows that are independent on these cells."""
        normal = NormalMatrix(self.columns, self._G, self.backend, self._S if self.columns.dense else None)
        return normal, normal.invert(self._G, self.m)

    @cached_property
    def _Z(self) -> Any:
        """D Z_F N^-1/2, one row a cell."""
        totals = np.bincount(self.strata, self.m, len(self.fixed))
        weights = self.m * (self.fixed / np.sqrt(totals))[self.strata]
        return Rows.regular(self.strata[:, None], len(self.fixed), weights).to_scipy()

    @cached_property
    def _MZ(self) -> Any:
        if len(self.fixed) == 1:
            return self.columns.margins(self.m)[:, None] * (self.fixed[0] / np.sqrt(self.m.sum()))
        return self._M @ self._Z

    def of_margins(self, J: Any, full: bool = False) -> Parts:
        """For values with the dense or sparse derivative J with respect to the margins; covariances if `full`."""
        q, k = J.shape
        if full:
            require_memory(48 * q * max(q, len(self.G)), f"The covariance matrix of {q:,} values")
        elif (self.columns.dense or not sp.issparse(J)) and q > (step := max(1, _BLOCK // max(1, k))):
            return _joined([self.of_margins(J[start : start + step]) for start in range(0, q, step)])
        JS = J @ self._S
        return self._parts(_inner(JS, J, full), J @ self._MZ, (self._G.to_scipy() @ JS.T).T, full)

    def of_cells(self, full: bool = False) -> Parts:
        """For the cells' own counts; covariances if `full`."""
        n, u = len(self.m), len(self.G)
        if full:
            require_memory(48 * n * max(n, u), f"The covariance matrix of {n:,} cells", "Use cell_estimates().")
        G = self._G.to_scipy().T
        if not self.columns.dense or full:
            cross = sp.diags_array(self.m) @ self._M.T @ G
            return self._parts(np.diag(self.m) if full else self.m, self._Z, cross, full)
        entries, G, step = self.columns.entries().to_scipy(), G.toarray(), max(1, _BLOCK // max(1, u))
        pieces = [slice(start, start + step) for start in range(0, n, step)]
        return _joined([self._parts(self.m[p], self._Z[p], self.m[p, None] * (entries[p] @ G), False) for p in pieces])

    def _parts(self, poisson: Floats, Z: Any, cross: Any, full: bool) -> Parts:
        sampling = _inner(Z, Z, full)
        if not len(self.G):
            return Parts(poisson, sampling, np.zeros_like(poisson))
        if full:
            cross = _dense(cross)
            explained = cross @ self.normal[0].solve(np.ascontiguousarray(cross.T))
        else:
            explained = self.normal[0].quadratic_forms(cross)
        return Parts(poisson, sampling, explained - sampling if self.totals_in_G else explained)


def _dense(A: Any) -> Floats:
    return A.toarray() if sp.issparse(A) else np.asarray(A)


def _inner(A: Any, B: Any, full: bool) -> Floats:
    """A B', or its diagonal."""
    if full:
        return _dense(A @ B.T)
    return np.asarray((B * A if sp.issparse(B) else A * B).sum(axis=1)).ravel()


def _joined(parts: list[Parts]) -> Parts:
    return Parts(*(np.concatenate(column) for column in zip(*(vars(p).values() for p in parts), strict=True)))
