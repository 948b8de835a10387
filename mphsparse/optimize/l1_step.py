"""One step of an L1-penalized fit: the exact maximum of the quadratic approximation less the penalty."""

import numpy as np
import scipy.linalg

from mphsparse.kernels import coordinate_descent
from mphsparse.linalg import dense
from mphsparse.runtime.arrays import Floats

# Sweeps of coordinate descent before each linear solve. Sweeps are cheap and find the signs, but converge slowly where
# columns are correlated.
_SWEEPS = 5
# A guard against cycling. No round loses ground, so that the caller has a usable step even if the rounds run out.
_MOST_ROUNDS = 500
# This share is added to the diagonal, since the columns of the non-zero entries may be collinear.
_RIDGE = 1e-13
# An entry may stay at zero though its gradient exceeds its penalty by rounding: by these shares of the root of its
# curvature, which is the gradient's standard error, and of the penalty.
_ROUNDING_OF_GRADIENT = 1e-10
_ROUNDING_OF_PENALTY = 1e-12


def penalized_maximum(A: Floats, b: Floats, beta: Floats, penalty: Floats) -> Floats:
    """The x that maximizes -|A(x - beta) - b|^2 / 2 - sum penalty |x|. Its zeros are exact.

    A penalty may be zero, which leaves its parameter free, or infinite, which holds it at zero. The free parameters
    are eliminated by QR, so that a covariate far from zero does not lose its digits in A'A.
    """
    free = penalty == 0
    penalized = ~free
    n_free = int(free.sum())
    triangle = np.asarray(dense.decompose(np.linalg.qr, np.column_stack([A[:, free], A[:, penalized], b]), mode="r"))
    x = beta.copy()

    # The lower rows of the triangle are a problem in the penalized parameters alone.
    if penalized.any():
        reduced_A = triangle[n_free:, n_free:-1]
        reduced_b = triangle[n_free:, -1]
        H = dense.product(reduced_A.T, reduced_A)
        x[penalized] = _maximize_quadratic(H, reduced_A.T @ reduced_b, beta[penalized], penalty[penalized])

    # The free parameters then meet the upper rows exactly.
    if n_free:
        upper = triangle[:n_free]
        remainder = upper[:, -1] - upper[:, n_free:-1] @ (x - beta)[penalized]
        x[free] += scipy.linalg.solve_triangular(upper[:, :n_free], remainder, check_finite=False)
    return x


def _maximize_quadratic(H: Floats, score: Floats, beta: Floats, penalty: Floats) -> Floats:
    """The x that maximizes score'(x - beta) - (x - beta)'H(x - beta) / 2 - sum penalty |x|, for positive penalties.

    Coordinate descent finds the signs, and a linear solve on the non-zero entries then finishes.
    """
    x = beta.copy()
    gradient = score.copy()  # of the quadratic, at x
    finite_penalty = np.where(np.isfinite(penalty), penalty, 0.0)
    rounding = _ROUNDING_OF_GRADIENT * np.sqrt(H.diagonal()) + _ROUNDING_OF_PENALTY * finite_penalty

    for _ in range(_MOST_ROUNDS):
        coordinate_descent.descend(H, gradient, penalty, x, _SWEEPS)
        step = _step_with_fixed_signs(H, gradient, penalty, x)
        if step is None:
            continue
        x, is_full_step = _advance_to_first_zero(x, step)
        gradient = score - H @ (x - beta)

        held_by_penalty = np.abs(gradient) <= penalty + rounding
        if is_full_step and held_by_penalty[x == 0].all():
            break
    return x


def _step_with_fixed_signs(H: Floats, gradient: Floats, penalty: Floats, x: Floats) -> Floats | None:
    """The step to the maximum if the signs of x are right, when the penalty is linear. None if H is too singular."""
    step = np.zeros(len(x))
    active = x != 0
    if not active.any():
        return step
    block = H[np.ix_(active, active)]
    L, definite = dense.cholesky((block + _RIDGE * np.diag(block.diagonal())).T)
    if not definite:
        return None
    slope = gradient[active] - penalty[active] * np.sign(x[active])
    step[active] = scipy.linalg.cho_solve((L, True), slope, check_finite=False)
    return step


def _advance_to_first_zero(x: Floats, step: Floats) -> tuple[Floats, bool]:
    """Go along the step until it ends or an entry reaches zero, which is then exact. Also says whether it ended."""
    shrinking = step * np.sign(x) < 0
    length_to_zero = np.full(len(x), np.inf)
    length_to_zero[shrinking] = -x[shrinking] / step[shrinking]
    length = min(1.0, length_to_zero.min())
    return np.where(length_to_zero <= length, 0.0, x + length * step), length == 1
