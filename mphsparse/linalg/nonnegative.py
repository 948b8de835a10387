"""Non-negative least squares, with every answer checked.

SciPy 1.15's `nnls` can return a point that is not optimal, without an error, above all where columns are dependent.
"""

from collections.abc import Callable

import numpy as np

from mphsparse.errors import MphError
from mphsparse.linalg import dense
from mphsparse.runtime.arrays import Bools, Floats

_STEPS = 50  # for each column; far above SciPy's default of 3, which hard problems reach
_ROUNDING = 1e-9  # of a gradient, as a share of the size of its terms; a wrong active set leaves far more
_MOST_CANCELLATION = 1e3  # terms count up to so many times b, or a huge x would excuse any gradient
_DEPENDENT = 1e-10  # a singular value of unit columns that counts as zero
_BVLS_TOLERANCE = 1e-14  # it also stops at a relative change in the cost below this, which must not come first


def nonnegative_least_squares(A: Floats, targets: Floats) -> Floats:
    """The x >= 0 that minimizes |A x - b|. `targets` is one b, or has a row for each; the result is laid out alike.

    Of several solutions it is one whose positive entries have independent columns, so that they can be counted.
    """
    rows = np.atleast_2d(targets)
    x = np.zeros((len(rows), A.shape[1]))
    lengths = np.linalg.norm(A, axis=0)
    lengths[lengths == 0] = 1.0
    unit = A / lengths  # the tolerances of both methods are absolute
    has_dependences = len(A) < A.shape[1] or dense.null_space(unit, _DEPENDENT).size > 0

    unsolved = np.flatnonzero(rows.any(axis=1) & A.any())
    methods: tuple[Callable[[Floats, Floats], Floats], ...] = (_by_lawson_hanson, _by_bounded_variables)
    for method in methods:
        for row in unsolved:
            found = method(unit, rows[row])
            x[row] = _on_independent_columns(unit, found) if has_dependences else found
        unsolved = unsolved[~_is_optimal(unit, rows[unsolved], x[unsolved])]
    x /= lengths
    if len(unsolved):
        raise MphError("The inequalities are too nearly dependent to tell which of them bind. Drop the redundant ones.")
    return x if np.ndim(targets) == 2 else x[0]


def _is_optimal(A: Floats, targets: Floats, x: Floats) -> Bools:
    """The Karush-Kuhn-Tucker conditions, by row: no entry gains by a rise, and no positive one by a fall."""
    lengths = np.linalg.norm(A, axis=0)
    gain = (targets - x @ A.T) @ A
    sizes = np.linalg.norm(targets, axis=1)
    size_of_terms = np.minimum(sizes + np.abs(x) @ lengths, _MOST_CANCELLATION * sizes)
    rounding = _ROUNDING * np.outer(size_of_terms, lengths)
    holds = (x >= 0) & (np.where(x > 0, np.abs(gain), gain) <= rounding)
    return np.asarray(holds.all(axis=1))


def _by_lawson_hanson(A: Floats, b: Floats) -> Floats:
    """The fast method. NaN if it runs out of steps."""
    from scipy.optimize import nnls

    try:
        return nnls(A, b, maxiter=_STEPS * A.shape[1])[0]
    except RuntimeError:
        return np.full(A.shape[1], np.nan)


def _by_bounded_variables(A: Floats, b: Floats) -> Floats:
    """Stark and Parker's method, which shares no code with the other."""
    from scipy.optimize import lsq_linear

    size = np.linalg.norm(b)
    found = lsq_linear(A, b / size, (0, np.inf), "bvls", _BVLS_TOLERANCE, max_iter=_STEPS * A.shape[1])
    return size * np.where(found.active_mask == 0, np.maximum(found.x, 0.0), 0.0)


def _on_independent_columns(A: Floats, x: Floats) -> Floats:
    """The same A x from fewer columns: move along each dependence until an entry reaches zero (Caratheodory)."""
    x = x.copy()
    while True:
        used = np.flatnonzero(x > 0)
        dependences = dense.null_space(A[:, used], _DEPENDENT)
        if not dependences.size:
            return x
        move = dependences[:, 0]
        shares = move / x[used]
        first = np.abs(shares).argmax()  # the nearest to zero in either direction, so that no other passes it
        x[used] = np.maximum(x[used] - move / shares[first], 0.0)
        x[used[first]] = 0.0
