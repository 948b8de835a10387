"""One step of an L1-penalized fit: the exact maximum of the quadratic approximation less the penalty."""

import numpy as np
import scipy.linalg

from mphsparse.arrays import Floats
from mphsparse.kernels import lasso


def penalized_maximum(H: Floats, score: Floats, beta: Floats, penalty: Floats) -> Floats:
    """The x that maximizes score'(x - beta) - (x - beta)'H(x - beta) / 2 - sum penalty |x|. Its zeros are exact.

    Coordinate descent finds the signs, and a linear solve on the non-zero entries then finishes.
    """
    x, gradient, free = beta.copy(), score.copy(), penalty == 0
    slack = 1e-10 * np.sqrt(H.diagonal()) + 1e-12 * np.where(np.isfinite(penalty), penalty, 0.0)
    for _ in range(500):
        lasso.descend(H, gradient, penalty, x, 5)
        on = free | (x != 0)
        step, sign = np.zeros(len(x)), np.sign(x)
        if on.any():
            block = H[np.ix_(on, on)]
            try:
                factor = scipy.linalg.cho_factor(block + 1e-13 * np.diag(block.diagonal()), check_finite=False)
            except scipy.linalg.LinAlgError:
                continue
            step[on] = scipy.linalg.cho_solve(factor, gradient[on] - penalty[on] * sign[on], check_finite=False)
        crossing = ~free & (step * sign < 0)
        reach = np.where(crossing, -x / np.where(crossing, step, 1.0), np.inf)
        length = min(1.0, reach.min())
        x = np.where(reach <= length, 0.0, x + length * step)
        gradient = score - H @ (x - beta)
        if length == 1 and (np.abs(gradient) <= penalty + slack)[x == 0].all():
            break
    return x
