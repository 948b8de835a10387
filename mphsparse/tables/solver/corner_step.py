"""The step of `lagrange_step`, for constraints on the logs of many overlapping margins.

There F has a row of E for each log, and so far more rows than the margins have dimensions. Lang's block inverse is then
applied to G alone, with S in the basis of `linalg.corners`. The curvature acts only in the few directions that the
constraints leave free. With N = G S G', those are the columns of V in

    S - S G' N^-1 G S = V V'.

Let U = E V, and let b be the value of E M dm in the step without curvature. Then e = diag(d) E M dm follows from

    (I - U' diag(d) U) t = U' diag(d) b,    e = diag(d) (b + U t),

and the problem is concave along the constraints exactly when that small matrix is positive definite.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from mphsparse.linalg import dense
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns, CornerColumns
from mphsparse.linalg.normal_matrix import unit_scale
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.solver.lagrange_step import RIDGES, LagrangeSystem

_LEAST_ROWS = 200  # of F; with fewer, either step takes less time than Python does
_LEAST_ROWS_PER_CORNER = 2
_MOST_CORNERS = 2000  # so that no call to LAPACK keeps Ctrl-C waiting
_LEAST_MARGIN = 1e-11  # of the total, in M W 1: its differences of corners then keep five digits, enough for a step


class _Reduced(NamedTuple):
    """What does not depend on d. The rows of G are scaled to give N a unit diagonal."""

    scale: Floats
    root: Floats  # the Cholesky factor of N
    GS: Floats  # constraints x corners
    E: Rows  # on the corners
    U: Floats


class CornerSystem:
    """A `System` for undamped constraints. It leaves a step to `LagrangeSystem` where it would lose too many digits."""

    def __init__(self, columns: Columns, n_constraints: int, backend: str) -> None:
        self._columns = columns
        self._n_constraints = n_constraints
        self._plain = LagrangeSystem(columns, backend)
        self._reduced: _Reduced | None = None

    @property
    def name(self) -> str:
        """The linear algebra that runs."""
        return self._plain.name if self._reduced is None else "lapack"

    def assemble(self, F: Rows, W: Floats) -> None:
        """Factorize N, and find the free directions."""
        self._F = F
        self._W = W
        self._reduced = self._reduce(F, W) if self._pays(F) else None
        if self._reduced is None:
            self._plain.assemble(F, W)

    def _pays(self, F: Rows) -> bool:
        columns = self._columns
        if not isinstance(columns, CornerColumns) or len(F) < _LEAST_ROWS or not columns.dense:
            return False
        has_many_logs = len(F) >= _LEAST_ROWS_PER_CORNER * self._n_constraints
        if not has_many_logs or len(columns.corners.R) != F.width:
            return False
        n_corners = len(columns.corners.codes)
        return self._n_constraints < n_corners <= min(_MOST_CORNERS, len(F) / _LEAST_ROWS_PER_CORNER)

    def _reduce(self, F: Rows, W: Floats) -> _Reduced | None:
        columns = self._columns
        assert isinstance(columns, CornerColumns)
        R = columns.corners.R
        S = columns.corner_gram(W)
        weight_in_margins = R.dot(S.diagonal().copy())
        if not weight_in_margins.min() > _LEAST_MARGIN * W.sum():
            return None

        on_corners = Rows.from_scipy(F.to_scipy() @ R.to_scipy())
        G = on_corners.take(np.arange(self._n_constraints))
        E = on_corners.take(np.arange(self._n_constraints, len(F)))
        GS = G.times(S)
        N = G.times(GS.T)
        scale = unit_scale(N.diagonal())
        GS *= scale[:, None]
        N *= scale
        N *= scale[:, None]
        N[np.diag_indices_from(N)] += RIDGES[0]
        root, is_definite = dense.cholesky(N.T)
        if not is_definite or not scale.all():
            return None

        whitened = blas.dtrsm(1.0, root, GS.T, side=1, lower=1, trans_a=1)
        constrained = blas.dsyrk(-1.0, whitened, 1.0, S.T, lower=1, overwrite_c=1)
        return _Reduced(scale, root, GS, E, E.times(_thin_root(constrained, len(S) - len(G))))

    def factorize(self, d: Floats, damping: Floats | None = None) -> bool:
        """Factorize I - U' diag(d) U. False if it is not positive definite."""
        if self._reduced is None:
            return self._plain.factorize(d, damping)
        assert damping is None
        U = self._reduced.U
        self._d = d
        self._curvature_root, is_definite = dense.cholesky(np.eye(U.shape[1]) - dense.product(U.T * d, U))
        return is_definite

    def solve(self, c: Floats, h: Floats) -> tuple[Floats, Floats]:
        """dm and dlambda."""
        if self._reduced is None:
            return self._plain.solve(c, h)
        scale, root, GS, E, U = self._reduced
        of_constraints, of_logs = np.split(self._F.dot(self._columns.margins(c)), [len(h)])
        violation = scale * (of_constraints + h)

        b = of_logs - E.dot(lapack.dpotrs(root, violation, lower=1)[0] @ GS)
        t = lapack.dpotrs(self._curvature_root, (self._d * b) @ U, lower=1)[0]
        e = self._d * (b + U @ t)
        dlambda = -scale * lapack.dpotrs(root, violation + GS @ E.transposed_dot(e), lower=1)[0]

        dm = self._columns.spread(self._F.transposed_dot(np.concatenate([dlambda, e])))
        dm *= self._W
        dm += c
        return dm, dlambda


def _thin_root(matrix: Floats, rank: int) -> Floats:
    """V with V V' = matrix, from its lower triangle. What is left after `rank` columns is rounding."""
    L, pivots, found, _ = lapack.dpstrf(matrix, lower=1, overwrite_a=1)
    V = np.zeros((len(matrix), rank))
    V[pivots - 1, : min(rank, found)] = np.tril(L[:, : min(rank, found)])
    return V
