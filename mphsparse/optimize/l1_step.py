"""One step of an L1-penalized fit: the exact maximum of the quadratic approximation less the penalty."""

from typing import Any

import numpy as np
import scipy.linalg

from mphsparse.kernels import coordinate_descent
from mphsparse.runtime.arrays import Floats


def penalized_maximum(A: Floats, b: Floats, beta: Floats, penalty: Floats) -> Floats:
    """The x that maximizes -|A(x - beta) - b|^2 / 2 - sum penalty |x|. Its zeros are exact.

    The free parameters are eliminated by QR, so that a covariate far from zero does not lose its digits in A'A.
    """
    free, x = penalty == 0, beta.copy()
    k = int(free.sum())
    T: Any = np.linalg.qr(np.column_stack([A[:, free], A[:, ~free], b]), mode="r")
    if k < len(x):
        rest = T[k:, k:-1]
        x[~free] = _descend(rest.T @ rest, rest.T @ T[k:, -1], beta[~free], penalty[~free])
    if k:
        left = T[:k, -1] - T[:k, k:-1] @ (x - beta)[~free]
        x[free] += scipy.linalg.solve_triangular(T[:k, :k], left, check_finite=False)
    return x


def _descend(H: Floats, score: Floats, beta: Floats, penalty: Floats) -> Floats:
    """The x that maximizes score'(x - beta) - (x - beta)'H(x - beta) / 2 - sum penalty |x|, for positive penalties.

    Coordinate descent finds the signs, and a linear solve on the non-zero entries then finishes.
    """
    x, gradient = beta.copy(), score.copy()
    slack = 1e-10 * np.sqrt(H.diagonal()) + 1e-12 * np.where(np.isfinite(penalty), penalty, 0.0)
    for _ in range(500):
        coordinate_descent.descend(H, gradient, penalty, x, 5)
        on = x != 0
        step, sign = np.zeros(len(x)), np.sign(x)
        if on.any():
            block = H[np.ix_(on, on)]
            try:
                factor = scipy.linalg.cho_factor(block + 1e-13 * np.diag(block.diagonal()), check_finite=False)
            except scipy.linalg.LinAlgError:
                continue
            step[on] = scipy.linalg.cho_solve(factor, gradient[on] - penalty[on] * sign[on], check_finite=False)
        crossing = step * sign < 0
        reach = np.where(crossing, -x / np.where(crossing, step, 1.0), np.inf)
        length = min(1.0, reach.min())
        x = np.where(reach <= length, 0.0, x + length * step)
        gradient = score - H @ (x - beta)
        if length == 1 and (np.abs(gradient) <= penalty + slack)[x == 0].all():
            break
    return x
