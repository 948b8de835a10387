"""The delta method where the joint table is log-linear, log m = X beta: the fit varies in beta alone.

Such a model has very many constraints and few parameters, so `covariance.Delta` would factorize a huge G S G'. Here
the covariance is built up from the parameters instead. In the notation of that module:

    A        the matrix with X' = A M, so that X'D X = A S A'
    U        a root of the covariance of beta under Poisson sampling, U U' = (X'D X)^-1
    X U      the *directions*: the changes of log m that the model allows, uncorrelated and of unit variance
    G        the Jacobian of the further constraints alone, which rule some combinations of the directions out

Values with the derivative J move along the directions by B = J S A'U. Under the log-linear model their covariance is
B B'. The further constraints take away the part of B that they rule out.
"""

from dataclasses import dataclass
from functools import cached_property
from operator import matmul
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.linalg import dense
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import require_memory
from mphsparse.runtime.workers import interruptibly
from mphsparse.tables.inference.covariance import PRODUCT_BYTES, Delta, DenseOrSparse, Parts, inner, joined, row_blocks
from mphsparse.tables.solver.loglinear_newton import RANK_TOLERANCE

# A sparse J is made dense if more than one entry in this many is stored. That trades memory for faster products.
_DENSE_FROM_ONE_IN = 10


class ConstraintSvd(NamedTuple):
    """The singular value decomposition, to its rank, of how the constraints change along the directions."""

    combinations: Floats  # constraints x rank: the left vectors, as weights of the constraints in their own units
    singular_values: Floats
    ruled_out: Floats  # rank x directions: the right vectors, an orthonormal basis of what the constraints forbid


@dataclass(frozen=True, eq=False, kw_only=True)
class SpanDelta(Delta):
    """The delta method at a log-linear fit. X' = A M must have full row rank on the fitted cells."""

    A: Rows

    def wide_A(self) -> Rows:
        """A with a column for every margin."""
        return self.A.widened(self.columns.n_margins)

    @cached_property
    def root(self) -> Floats:
        """U, with U U' = (X'D X)^-1."""
        A = self.wide_A().to_scipy()
        L = dense.decompose(np.linalg.cholesky, inner(A @ self.S, A, full=True))
        return dense.solve_triangular(L, np.eye(len(L)), lower=True).T

    @cached_property
    def _directions(self) -> Floats:
        """A'U, margins x directions. M' times it gives the directions on the cells."""
        require_memory(PRODUCT_BYTES * self.columns.n_margins * len(self.A), "The covariance of these margins")
        return self.wide_A().to_scipy().T @ self.root

    @cached_property
    def _margin_moves(self) -> Floats:
        """S A'U, margins x directions: how the margins move along each direction."""
        return interruptibly(self.S.size * len(self.A), matmul, self.S, self._directions)

    @cached_property
    def constraint_svd(self) -> ConstraintSvd:
        """What the further constraints rule out.

        Each is first divided by its Poisson standard error. A singular value is then free of their units, and one near
        zero marks a combination that the log-linear model already implies.
        """
        G = self._wide_G.to_scipy()
        se = np.sqrt(inner(G @ self.S, G, full=False))
        se[~(se > 0)] = np.inf  # a constraint that does not vary becomes a row of zeros
        left, values, right = dense.decompose(np.linalg.svd, G @ self._margin_moves / se[:, None], full_matrices=False)
        keep = values > RANK_TOLERANCE
        return ConstraintSvd(left[:, keep] / se[:, None], values[keep], right[keep])

    def response(self, J: DenseOrSparse) -> Floats:
        """How values with the derivative J respond to a change of the observed margins."""
        along_the_model = np.asarray(J @ self._margin_moves)
        ruled_out = self.constraint_svd.ruled_out
        allowed = along_the_model - (along_the_model @ ruled_out.T) @ ruled_out
        return allowed @ self._directions.T

    def _of_margins(self, J: DenseOrSparse, full: bool) -> Parts:
        if sp.issparse(J) and _DENSE_FROM_ONE_IN * J.nnz > J.shape[0] * J.shape[1]:
            J = J.toarray()
        return self._parts_from_moves(
            poisson=inner(interruptibly(J.size * J.shape[1], matmul, J, self.S), J, full),
            with_totals=J @ self.MZ,
            B=interruptibly(J.size * len(self.A), matmul, J, self._margin_moves),
            full=full,
        )

    def _of_cells(self, full: bool) -> Parts:
        M_transposed = self.columns.entries().to_scipy()

        def of_block(block: slice) -> Parts:
            poisson = np.diag(self.m[block]) if full else self.m[block]
            B = self.m[block, None] * (M_transposed[block] @ self._directions)
            return self._parts_from_moves(poisson, self.Z[block], B, full)

        if full:
            return of_block(slice(None))
        return joined([of_block(block) for block in row_blocks(len(self.m), len(self.A))])

    def _parts_from_moves(self, poisson: Floats, with_totals: DenseOrSparse, B: Floats, full: bool) -> Parts:
        """The parts for values that move by B along the directions. Here the constraints' part is the remainder."""
        sampling = inner(with_totals, with_totals, full)
        loglinear = inner(B, B, full)
        ruled_out = B @ self.constraint_svd.ruled_out.T
        fitted = loglinear - inner(ruled_out, ruled_out, full)
        if not self.totals_in_G:
            fitted = fitted - sampling
        return Parts(poisson, sampling, constraints=poisson - sampling - fitted, left=fitted, scale=loglinear)
