"""The regression step of Evans and Forcina (2013), sections 3.2 and 3.5: least squares on the free directions."""

import numpy as np
import scipy.linalg

from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.runtime.arrays import Floats

MOST_CELLS = 3000  # each step is dense, and costs the cube of this


class RegressionSystem:
    """Solves the equations of `lagrange.System` without multipliers, in the scaled unknown t = dm / sqrt(W).

    A step is a particular solution of the linearized constraints plus X0 delta, where X0 spans the directions that
    keep them and delta solves the normal equations. Any basis gives the same step (their Remark 3), so X0 is the
    orthonormal one: R X of section 3.2 where the parameterization is complete, and that of section 3.5 otherwise.
    """

    name = "lapack"

    def __init__(self, columns: Columns) -> None:
        self._M = columns.by_margin.to_scipy()

    def assemble(self, F: Rows, W: Floats) -> None:
        self._root = np.sqrt(W)
        self._rows = (F.to_scipy() @ self._M).toarray() * self._root
        self._free: Floats | None = None

    def factorize(self, d: Floats) -> bool:
        u = len(self._rows) - len(d)
        if self._free is None:
            self._length = np.linalg.norm(self._rows[:u], axis=1)
            self._length[self._length == 0] = np.inf
            Q, R = scipy.linalg.qr(self._rows[:u].T / self._length, check_finite=False)
            self._normal, self._R, self._free = Q[:, :u], R[:u], Q[:, u:]
        if len(self._R) < u or not self._R.diagonal().all():
            return False
        self._E, self._d = self._rows[u:], d
        along = self._E @ self._free
        information = np.eye(along.shape[1]) - along.T @ (d[:, None] * along)
        try:
            self._factor = scipy.linalg.cho_factor(information, check_finite=False)
        except scipy.linalg.LinAlgError:
            return False
        return True

    def solve(self, c: Floats, h: Floats) -> tuple[Floats, Floats]:
        def residual(t: Floats) -> Floats:
            return c / self._root - t + self._E.T @ (self._d * (self._E @ t))

        assert self._free is not None
        t = -self._normal @ scipy.linalg.solve_triangular(self._R, h / self._length, trans="T", check_finite=False)
        t += self._free @ scipy.linalg.cho_solve(self._factor, self._free.T @ residual(t), check_finite=False)
        change = scipy.linalg.solve_triangular(self._R, -self._normal.T @ residual(t), check_finite=False)
        return self._root * t, change / self._length
