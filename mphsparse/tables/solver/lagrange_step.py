"""The Aitchison-Silvey step: Lang's (1996) block inverse, eq. 7.3, with the curvature of the constraints."""

from typing import Protocol

import numpy as np

from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.linalg.normal_matrix import NormalMatrix, unit_scale
from mphsparse.runtime.arrays import Floats

_RIDGES = 1e-14, 1e-12, 1e-10, 1e-8  # on a unit diagonal: tried in turn where rounding leaves a pivot below zero


class System(Protocol):
    """Solves  (W^-1 - M'E' diag(d) E M) dm - M'G' dlambda = W^-1 c,  G M dm = -h,  where F = [G; E]."""

    @property
    def name(self) -> str:
        """The linear algebra that runs."""

    def assemble(self, F: Rows, W: Floats) -> None:
        """Take new derivatives and weights."""

    def factorize(self, d: Floats) -> bool:
        """Prepare to solve. False if the problem is not concave along the constraints."""

    def solve(self, c: Floats, h: Floats) -> tuple[Floats, Floats]:
        """dm and dlambda."""


class LagrangeSystem:
    """With v = F'x and dm = c + W M'v, the system is (F S F' - diag(0, 1/d)) x = -F M c - (h, 0), where S = M W M'.

    Without curvature the matrix is H'D^-1 H. With it, the problem is concave along the constraints exactly when the
    matrix has one negative eigenvalue for each positive d, which the factorization tells.
    """

    def __init__(self, columns: Columns, backend: str = "auto") -> None:
        self._columns, self._backend = columns, backend
        self._normal: NormalMatrix | None = None

    @property
    def name(self) -> str:
        return self._normal.factor.name if self._normal else "none"

    def assemble(self, F: Rows, W: Floats) -> None:
        self._normal = self._normal or NormalMatrix(self._columns, F, self._backend)
        self._F, self._W, self._diagonal = F, W, np.maximum(self._normal.assemble(F, W), 0.0)

    def factorize(self, d: Floats) -> bool:
        assert self._normal is not None
        u = len(self._F) - len(d)
        damping = 1.0 / (1.0 + np.abs(d) * self._diagonal[u:])
        scale = np.concatenate([unit_scale(self._diagonal[:u]), np.sqrt(np.abs(d) * damping)])
        shift = np.concatenate([scale[:u] == 0, np.where(d > 0, -damping, damping)])
        negative = shift < 0 if len(d) else None
        for ridge in _RIDGES[:1] if (d > 0).any() else _RIDGES:
            if self._normal.factorize(scale, shift + np.where(shift < 0, 0.0, ridge), negative):
                return True
        return False

    def solve(self, c: Floats, h: Floats) -> tuple[Floats, Floats]:
        assert self._normal is not None
        right = self._F.dot(self._columns.margins(c))
        right[: len(h)] += h
        x = self._normal.solve(-right)
        dm = self._columns.spread(self._F.transposed_dot(x))
        dm *= self._W
        dm += c
        return dm, x[: len(h)]
