"""The regression step of Evans and Forcina (2013), sections 3.2 and 3.5: least squares on the free directions.

`primal_dual` defines the symbols.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from mphsparse.linalg import dense
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.runtime.arrays import Floats

MOST_CELLS = 3000  # each step is dense, and costs the cube of this


class _Basis(NamedTuple):
    """The full QR decomposition of the constraints' gradients, each divided by its length."""

    lengths: Floats
    normal: Floats  # the columns of Q that span the gradients
    free: Floats  # the other columns, X0: the directions that keep the linearized constraints
    R: Floats

    @classmethod
    def of(cls, gradients: Floats, damping: Floats | None) -> "_Basis":
        """Decompose a matrix with one row for each constraint. Damping gives each a further direction of its own."""
        n_constraints = len(gradients)
        lengths = np.linalg.norm(gradients, axis=1)
        lengths[lengths == 0] = np.inf
        normals = gradients.T / lengths
        if damping is not None:
            normals = np.vstack([normals, np.diag(np.sqrt(damping) / lengths)])
        Q, R = dense.decompose(scipy.linalg.qr, normals, check_finite=False)
        return cls(lengths, normal=Q[:, :n_constraints], free=Q[:, n_constraints:], R=R[:n_constraints])

    @property
    def full_rank(self) -> bool:
        """Whether R can be inverted."""
        return len(self.R) == len(self.lengths) and bool(self.R.diagonal().all())


class RegressionSystem:
    """The `lagrange_step.System` that eliminates the multipliers. Its unknown is t = dm / sqrt(W).

    A step is a particular solution of the linearized constraints plus X0 delta, where X0 spans the directions that
    keep them and delta solves the normal equations. Any basis gives the same step (Evans and Forcina, Remark 3), so X0
    is the orthonormal one. It stands for R X of section 3.2 where the parameterization is complete, and for the basis
    of section 3.5 otherwise.
    """

    name = "lapack"

    def __init__(self, columns: Columns) -> None:
        self._M = columns.by_margin.to_scipy()

    def assemble(self, F: Rows, W: Floats) -> None:
        """Compute the derivatives with respect to t, F M sqrt(W)."""
        self._root_W = np.sqrt(W)
        self._derivatives = (F.to_scipy() @ self._M).toarray() * self._root_W
        self._basis: _Basis | None = None  # the first `factorize` finds it, since d tells where G ends

    def factorize(self, d: Floats, damping: Floats | None = None) -> bool:
        """Factorize the information along X0. False if it is not positive definite, or if G M lacks full rank."""
        n_constraints = len(self._derivatives) - len(d)
        if self._basis is None:
            self._basis = _Basis.of(self._derivatives[:n_constraints], damping)
        if not self._basis.full_rank:
            return False

        self._n_added = len(self._basis.free) - len(self._root_W)  # the directions that damping adds
        self._E = np.pad(self._derivatives[n_constraints:], [(0, 0), (0, self._n_added)])
        self._d = d
        E_free = self._E @ self._basis.free
        information = np.eye(E_free.shape[1]) - E_free.T @ (d[:, None] * E_free)
        try:
            self._factor = scipy.linalg.cho_factor(information, check_finite=False)
        except scipy.linalg.LinAlgError:
            return False
        return True

    def solve(self, c: Floats, h: Floats) -> tuple[Floats, Floats]:
        """dm and dlambda."""
        assert self._basis is not None
        lengths, normal, free, R = self._basis
        unconstrained = np.pad(c / self._root_W, (0, self._n_added))

        def residual(t: Floats) -> Floats:
            """What t leaves of the first Newton equation, without the multipliers."""
            return unconstrained - t + self._E.T @ (self._d * (self._E @ t))

        # Take the shortest step that meets the linearized constraints, and regress the rest on the free directions.
        t = -normal @ scipy.linalg.solve_triangular(R, h / lengths, trans="T", check_finite=False)
        t += free @ scipy.linalg.cho_solve(self._factor, free.T @ residual(t), check_finite=False)

        # What is then left lies along the gradients, and gives the multipliers.
        scaled_dlambda = scipy.linalg.solve_triangular(R, -normal.T @ residual(t), check_finite=False)
        return self._root_W * t[: len(c)], scaled_dlambda / lengths
