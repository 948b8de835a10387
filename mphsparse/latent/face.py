"""The moves that keep the restrictions on the probabilities, and keep some of them at zero."""

import numpy as np
import scipy.linalg

from mphsparse.latent.simplices import Simplices
from mphsparse.runtime.arrays import Bools, Floats, Ints

# The coupled rows are orthonormal and theta is at most one, so a singular value or a residual below this is rounding.
_ROUNDING = 1e-10


class Face:
    """A basis W of the moves of x = (theta, free numbers) that keep the `pinned` theta at zero.

    This is the W of Haberman (1977), eq. 3.30. It is never formed. Its columns are of three kinds, in this order:

    - in a plain simplex, one probability rises, and the largest of the simplex, its pivot, falls to make up for it;
    - the coupled probabilities move along a vector of the null space of their restrictions;
    - one free number moves.

    Attributes
    ----------
    dimension : int
        The number of columns of W.
    start : array of len(x), or None
        A move from x onto the face, which takes the pinned theta to zero; None if the restrictions forbid that.
    """

    def __init__(self, simplices: Simplices, x: Floats, pinned: Bools) -> None:
        self._length = len(x)
        plain = simplices.plain
        group = simplices.group

        pivots = _pivots(simplices, x, pinned)
        moving = ~pinned[plain]
        moving[pivots] = False
        self._moving = plain[moving]
        self._pivot = plain[pivots][group[moving]]  # of each moving theta
        self._ratio = (simplices.a / simplices.a[pivots][group])[moving][:, None]  # the pivot's fall for a rise of one

        coupled_moves = ~pinned[simplices.coupled]
        self._coupled = simplices.coupled[coupled_moves]
        self._null = np.zeros((0, 0))
        if len(simplices.coupled):
            self._null = scipy.linalg.null_space(simplices.A[:, coupled_moves], _ROUNDING)

        self._free = np.arange(simplices.size, len(x))
        self.dimension = len(self._moving) + self._null.shape[1] + len(self._free)
        self.start = _move_onto_face(simplices, x, pinned, pivots)

    def lower(self, X: Floats) -> Floats:
        """W'X, for a matrix of len(x) rows."""
        of_plain = X[self._moving] - self._ratio * X[self._pivot]
        of_coupled = self._null.T @ X[self._coupled]
        return np.concatenate([of_plain, of_coupled, X[self._free]])

    def restrict(self, E: Floats) -> Floats:
        """W'E W, for a symmetric matrix."""
        return self.lower(self.lower(E).T)

    def lift(self, Y: Floats) -> Floats:
        """W Y, for a matrix of `dimension` rows."""
        of_plain, of_coupled, of_free = np.split(Y, [len(self._moving), len(Y) - len(self._free)])
        X = np.zeros((self._length, Y.shape[1]))
        X[self._moving] = of_plain
        np.subtract.at(X, self._pivot, self._ratio * of_plain)
        X[self._coupled] = self._null @ of_coupled
        X[self._free] = of_free
        return X


def _pivots(simplices: Simplices, x: Floats, pinned: Bools) -> Ints:
    """For each plain simplex, the place in `plain` of its largest theta; of a pinned one only if all are pinned."""
    sizes = np.where(pinned[simplices.plain], -1.0, x[simplices.plain])
    by_group_and_size = np.lexsort((sizes, simplices.group))
    group_ends = np.cumsum(np.bincount(simplices.group, minlength=len(simplices.b)))
    return by_group_and_size[group_ends - 1]


def _move_onto_face(simplices: Simplices, x: Floats, pinned: Bools, pivots: Ints) -> Floats | None:
    """A move that takes the pinned theta to zero and keeps the restrictions; None if there is none."""
    plain = simplices.plain
    if pinned[plain[pivots]].any():  # a whole simplex is pinned
        return None
    move = np.zeros(len(x))
    zeros = np.flatnonzero(pinned)
    move[zeros] = -x[zeros]

    # In a plain simplex, the pivot takes up what the pinned ones lose.
    change_of_sum = np.bincount(simplices.group, simplices.a * move[plain], len(simplices.b))
    move[plain[pivots]] -= change_of_sum / simplices.a[pivots]
    if not len(simplices.coupled):
        return move

    # The coupled ones make up for it with the least sum of move^2 / theta, so that a small one moves little.
    moves = ~pinned[simplices.coupled]
    moving = simplices.coupled[moves]
    A = simplices.A[:, moves]
    shortfall = simplices.target - simplices.A @ (x + move)[simplices.coupled]
    root = np.sqrt(x[moving])
    move[moving] = root * np.linalg.lstsq(A * root, shortfall, rcond=None)[0]
    restrictions_hold = np.abs(A @ move[moving] - shortfall).max() < _ROUNDING
    return move if restrictions_hold else None
