"""The delta method where the joint table is log-linear: the fit varies in beta alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import require_memory
from mphsparse.tables.inference.covariance import BLOCK, Delta, Parts, inner, joined
from mphsparse.tables.solver.loglinear_newton import RANK_TOLERANCE


@dataclass(frozen=True, eq=False, kw_only=True)
class SpanDelta(Delta):
    """X' = A M has full row rank on these cells. The covariance of the fitted counts is D X V X'D, not a difference."""

    A: Rows

    @cached_property
    def root(self) -> Floats:
        """U, with U U' = (X'DX)^-1."""
        A = self.A.widened(self.columns.n_margins).to_scipy()
        L = np.linalg.cholesky(inner(A @ self.S, A, True))
        return scipy.linalg.solve_triangular(L, np.eye(len(L)), lower=True).T

    @cached_property
    def _directions(self) -> Floats:
        """A'U: the changes of log m that the model allows, on the margins, with unit variance."""
        require_memory(24 * self.columns.n_margins * len(self.A), "The covariance of these margins")
        return self.A.widened(self.columns.n_margins).to_scipy().T @ self.root

    @cached_property
    def moves(self) -> Floats:
        """What those directions do to the margins."""
        return self.S @ self._directions

    @cached_property
    def constrained(self) -> tuple[Floats, Floats, Floats]:
        """The singular value decomposition of G on those directions, to its rank, with its scale folded into U."""
        G = self.G.widened(self.columns.n_margins).to_scipy()
        size = np.sqrt(inner(G @ self.S, G, False))
        size[~(size > 0)] = np.inf
        U, s, Vt = np.linalg.svd(G @ self.moves / size[:, None], full_matrices=False)
        keep = s > RANK_TOLERANCE
        return U[:, keep] / size[:, None], s[keep], Vt[keep]

    def response(self, J: Any) -> Floats:
        along_the_model = np.asarray(J @ self.moves)
        ruled_out = self.constrained[2]
        allowed = along_the_model - (along_the_model @ ruled_out.T) @ ruled_out
        return allowed @ self._directions.T

    def _split(self, poisson: Floats, Z: Any, B: Floats, full: bool) -> Parts:
        sampling, within, across = inner(Z, Z, full), inner(B, B, full), B @ self.constrained[2].T
        fitted = within - inner(across, across, full) - (0.0 if self.totals_in_G else sampling)
        return Parts(poisson, sampling, poisson - sampling - fitted, fitted, within)

    def _of_margins(self, J: Any, full: bool) -> Parts:
        J = J.toarray() if sp.issparse(J) and 10 * J.nnz > J.shape[0] * J.shape[1] else J
        return self._split(inner(J @ self.S, J, full), J @ self.MZ, J @ self.moves, full)

    def _of_cells(self, full: bool) -> Parts:
        entries, step = self.columns.entries().to_scipy(), len(self.m) if full else max(1, BLOCK // len(self.A))
        pieces = (slice(start, start + step) for start in range(0, len(self.m), step))
        return joined(
            [
                self._split(
                    np.diag(self.m) if full else self.m[p],
                    self.Z[p],
                    self.m[p, None] * (entries[p] @ self._directions),
                    full,
                )
                for p in pieces
            ]
        )
