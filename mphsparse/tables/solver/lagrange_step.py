"""The Aitchison-Silvey step: Lang's (1996) block inverse, eq. 7.3, with the curvature of the constraints.

`primal_dual` defines the symbols.
"""

from typing import Protocol

import numpy as np

from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.linalg.normal_matrix import NormalMatrix, unit_scale
from mphsparse.runtime.arrays import Floats

# Added to a unit diagonal, and tried in turn where rounding leaves a pivot below zero. That happens when vanishing
# columns make the constraints nearly dependent. The least ridge that works disturbs the step least.
RIDGES = 1e-14, 1e-12, 1e-10, 1e-8
LEAST_SCALED_DAMPING = 1e-12  # on that diagonal: less would be lost in the rounding of a dependent row's pivot


class System(Protocol):
    """Solves the Newton equations for dm and dlambda:

        (W^-1 - M'E' diag(d) E M) dm - M'G' dlambda = W^-1 c
                                 G M dm + R dlambda = -h

    R is the diagonal matrix of the `damping`, which is zero unless the constraints may depend on one another.

    The work comes in three stages, each of which uses the last result of the one before. So one `assemble` serves
    several trial values of d, and one `factorize` serves several right-hand sides.
    """

    @property
    def name(self) -> str:
        """The linear algebra that runs."""

    def assemble(self, F: Rows, W: Floats) -> None:
        """Take new derivatives and weights. F is G stacked on E, and has the same pattern in every call."""

    def factorize(self, d: Floats, damping: Floats | None = None) -> bool:
        """Prepare to solve. False if the problem is not concave along the constraints."""

    def solve(self, c: Floats, h: Floats) -> tuple[Floats, Floats]:
        """dm and dlambda."""


class LagrangeSystem:
    """The `System` that eliminates dm, and so has one unknown for each row of F, however many columns there are.

    Let x be dlambda stacked on diag(d) E M dm. The first Newton equation gives dm = c + W M'F'x. With S = M W M',

        (F S F' - diag(0, 1 / d)) x = -F M c - (h, 0).

    Without curvature the matrix is Lang's H'D^-1 H. With it, the problem is concave along the constraints exactly when
    the matrix has one negative eigenvalue for each positive d, which the factorization tells.
    """

    def __init__(self, columns: Columns, backend: str = "auto") -> None:
        self._columns = columns
        self._backend = backend
        self._normal: NormalMatrix | None = None  # F S F'; it needs the pattern of F, so `assemble` makes it

    @property
    def name(self) -> str:
        """The linear algebra that runs, or "none" before the first step."""
        return "none" if self._normal is None else self._normal.factor.name

    def assemble(self, F: Rows, W: Floats) -> None:
        """Compute F S F'."""
        if self._normal is None:
            self._normal = NormalMatrix(self._columns, F, self._backend)
        self._F = F
        self._W = W
        self._diagonal = np.maximum(self._normal.assemble(F, W), 0.0)  # rounding can leave an entry below zero

    def factorize(self, d: Floats, damping: Floats | None = None) -> bool:
        """Factorize F S F' - diag(0, 1 / d). False if its pivots do not have the signs of a concave problem."""
        assert self._normal is not None
        scale, added = _equilibrate(self._diagonal, d)
        negative_pivots = added < 0 if len(d) else None
        if damping is not None:
            scaled = damping * scale[: len(damping)] ** 2
            added[: len(damping)] += np.where(damping > 0, np.maximum(scaled, LEAST_SCALED_DAMPING), 0.0)

        # With positive curvature a failure may mean a saddle, which a larger ridge would hide. The caller shifts d.
        ridges = RIDGES[:1] if (d > 0).any() else RIDGES
        for ridge in ridges:
            if self._normal.factorize(scale, added + np.where(added < 0, 0.0, ridge), negative_pivots):
                return True
        return False

    def solve(self, c: Floats, h: Floats) -> tuple[Floats, Floats]:
        """dm and dlambda."""
        assert self._normal is not None
        n_constraints = len(h)
        right = self._F.dot(self._columns.margins(c))
        right[:n_constraints] += h
        x = self._normal.solve(-right)

        # dm = c + W M'F'x, in place, since there can be millions of columns.
        dm = self._columns.spread(self._F.transposed_dot(x))
        dm *= self._W
        dm += c
        return dm, x[:n_constraints]


def _equilibrate(diagonal: Floats, d: Floats) -> tuple[Floats, Floats]:
    """A scale for the rows and columns of F S F', which has that `diagonal`, and what to add to the scaled diagonal.

    A row of G is scaled to a diagonal of one. If it is all zero, the one is added, and its unknown comes out as zero.

    A row of E is scaled by the root of 1 / (diagonal + 1 / |d|), so that the sizes of its two diagonal terms sum to
    one. What is added is the scaled -1 / d. Neither is computed by a division by d, which can be zero.
    """
    n_constraints = len(diagonal) - len(d)
    constraint_scale = unit_scale(diagonal[:n_constraints])
    is_zero_row = constraint_scale == 0

    damping = 1.0 / (1.0 + np.abs(d) * diagonal[n_constraints:])
    curvature_scale = np.sqrt(np.abs(d) * damping)
    curvature_term = np.where(d > 0, -damping, damping)
    return np.concatenate([constraint_scale, curvature_scale]), np.concatenate([is_zero_row, curvature_term])
