"""The delta method at a constrained fit (Lang 2004, Ax4 and Corollary 1), without any cells x cells matrix.

For values whose derivative with respect to the margins is J, the covariance has three parts. The counts' own is
J S J', with S = M D M'. The fixed sample sizes take away J M D Z_F N^-1 Z_F' D M'J'. The constraints take away
J S G' (G S G')^-1 G S J', which is the covariance of the residuals (Ax5).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.linalg.normal_matrix import NormalMatrix
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import require_memory

_CANCELLED = 1e-11  # of the variance that was subtracted from, what is left of an exact zero
_ROUNDED = 1e-15  # of the size of the terms of J S J', its own rounding error
BLOCK = 2**22


@dataclass(frozen=True)
class Parts:
    """Variances or covariances: of the sample version under Poisson sampling, what the sampling plan and the
    constraints explain of that, and what is left. `scale` is what that remainder was subtracted from."""

    poisson: Floats
    sampling: Floats
    constraints: Floats
    left: Floats
    scale: Floats

    @classmethod
    def of(cls, poisson: Floats, sampling: Floats, constraints: Floats) -> "Parts":
        """Where what is left is found by subtraction."""
        return cls(poisson, sampling, constraints, poisson - sampling - constraints, poisson)

    @property
    def sample(self) -> Floats:
        """Of the values at the observed counts."""
        return _cleaned(self.poisson - self.sampling, self.poisson)

    @property
    def fitted(self) -> Floats:
        """Of the values at the fitted counts."""
        return _cleaned(self.left, self.scale)

    @property
    def residual(self) -> Floats:
        """Of the difference between the two."""
        return _cleaned(self.constraints, self.poisson)


def _cleaned(value: Floats, scale: Floats) -> Floats:
    """Rounding leaves a tiny number of either sign where a variance is exactly zero."""
    variance, size = (x if x.ndim == 1 else x.diagonal() for x in (value, scale))
    zero = np.abs(variance) <= _CANCELLED * size
    return np.where(zero if value.ndim == 1 else zero[:, None] | zero, 0.0, value)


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
    def S(self) -> Any:
        """M D M'."""
        if self.columns.dense:
            return self.columns.gram(self.m)
        require_memory(int(16 * min(self.columns.pairs, self.columns.n_margins**2)), "The covariance of the margins")
        return self._M @ sp.diags_array(self.m) @ self._M.T

    @cached_property
    def normal(self) -> tuple[NormalMatrix, Bools]:
        """G S G', factorized, and the rows that are independent on these cells."""
        normal = NormalMatrix(self.columns, self._G, self.backend, self.S if self.columns.dense else None)
        return normal, normal.invert(self._G, self.m)

    @cached_property
    def Z(self) -> Any:
        """D Z_F N^-1/2, one row a cell."""
        totals = np.bincount(self.strata, self.m, len(self.fixed))
        weights = self.m * (self.fixed / np.sqrt(totals))[self.strata]
        return Rows.regular(self.strata[:, None], len(self.fixed), weights).to_scipy()

    @cached_property
    def MZ(self) -> Any:
        """M times `Z`."""
        if len(self.fixed) == 1:
            return self.columns.margins(self.m)[:, None] * (self.fixed[0] / np.sqrt(self.m.sum()))
        return self._M @ self.Z

    def of_margins(self, J: Any, full: bool = False) -> Parts:
        """For values with the dense or sparse derivative J with respect to the margins; covariances if `full`."""
        q, k = J.shape
        if full:
            require_memory(48 * q * max(q, len(self.G)), f"The covariance matrix of {q:,} values")
        elif (self.columns.dense or not sp.issparse(J)) and q > (step := max(1, BLOCK // max(1, k))):
            return joined([self.of_margins(J[start : start + step]) for start in range(0, q, step)])
        return self._of_margins(J, full)

    def _of_margins(self, J: Any, full: bool) -> Parts:
        JS, terms = J @ self.S, (abs(J) @ np.sqrt(self.S.diagonal())) ** 2
        parts = self._parts(inner(JS, J, full), J @ self.MZ, (self._G.to_scipy() @ JS.T).T, full)
        return replace(parts, scale=(parts.scale.diagonal() if full else parts.scale) + _ROUNDED / _CANCELLED * terms)

    def response(self, J: Any) -> Floats:
        """How values with the derivative J respond to a change of the observed margins: J - J S G'(G S G')^-1 G."""
        require_memory(24 * J.shape[0] * J.shape[1], f"The influence on {J.shape[0]:,} estimates")
        if not len(self.G):
            return _dense(J)
        G = self._G.to_scipy()
        explained = self.normal[0].solve(np.ascontiguousarray(_dense(G @ (J @ self.S).T)))
        return _dense(J) - (G.T @ explained).T

    def stratum_means(self, response: Floats) -> Floats:
        """Strata x values: the fitted mean of the cells' columns of `response` M; zero in a stratum of Poisson size."""
        totals = np.bincount(self.strata, self.m, len(self.fixed))
        return np.asarray(self.MZ.T @ response.T) / np.sqrt(totals)[:, None]

    def of_cells(self, full: bool = False) -> Parts:
        """For the cells' own counts; covariances if `full`."""
        n, u = len(self.m), len(self.G)
        if full:
            require_memory(48 * n * max(n, u), f"The covariance matrix of {n:,} cells", "Use cell_estimates().")
        return self._of_cells(full)

    def _of_cells(self, full: bool) -> Parts:
        n, u, G = len(self.m), len(self.G), self._G.to_scipy().T
        if not self.columns.dense or full:
            cross = sp.diags_array(self.m) @ self._M.T @ G
            return self._parts(np.diag(self.m) if full else self.m, self.Z, cross, full)
        entries, G, step = self.columns.entries().to_scipy(), G.toarray(), max(1, BLOCK // max(1, u))
        pieces = [slice(start, start + step) for start in range(0, n, step)]
        return joined([self._parts(self.m[p], self.Z[p], self.m[p, None] * (entries[p] @ G), False) for p in pieces])

    def _parts(self, poisson: Floats, Z: Any, cross: Any, full: bool) -> Parts:
        sampling = inner(Z, Z, full)
        if not len(self.G):
            return Parts.of(poisson, sampling, np.zeros_like(poisson))
        if full:
            cross = _dense(cross)
            explained = cross @ self.normal[0].solve(np.ascontiguousarray(cross.T))
        else:
            explained = self.normal[0].quadratic_forms(cross)
        return Parts.of(poisson, sampling, explained - sampling if self.totals_in_G else explained)


def _dense(A: Any) -> Floats:
    return A.toarray() if sp.issparse(A) else np.asarray(A)


def inner(A: Any, B: Any, full: bool) -> Floats:
    """A B', or its diagonal."""
    if full:
        return _dense(A @ B.T)
    return np.asarray((B * A if sp.issparse(B) else A * B).sum(axis=1)).ravel()


def joined(parts: list[Parts]) -> Parts:
    """The variances of one set of values after the other."""
    return Parts(*(np.concatenate(column) for column in zip(*(vars(p).values() for p in parts), strict=True)))
