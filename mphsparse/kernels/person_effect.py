"""The logit that a normal effect turns into a given marginal logit."""

import numpy as np

from mphsparse.kernels.jit import vector_kernel
from mphsparse.runtime.arrays import Floats

_ATTENUATION = 0.346  # a logit shrinks by about the root of 1 + this times the variance
_MOST_STEPS = 100  # bisection alone would need about half as many
_TOLERANCE = 1e-8  # Newton's method squares the error, so a step this short leaves only rounding


@vector_kernel
def conditional_logits(marginal: Floats, sigma: float, nodes: Floats, weights: Floats) -> Floats:
    """Solve F(delta, sigma) = marginal, where F is the logit of the mean over z of expit(delta + sigma z).

    Parameters
    ----------
    marginal : (n,), read
    sigma : float
    nodes, weights : (n_nodes,), read
        The quadrature of z.

    Returns
    -------
    (6, n)
        delta, and then the derivatives of F by delta, by sigma, twice by delta, by both, and twice by sigma.
    """
    out = np.empty((6, len(marginal)))
    shifts = np.exp(sigma * nodes)
    reach = abs(sigma) * np.abs(nodes).max()
    stretch = np.sqrt(1.0 + _ATTENUATION * sigma**2)
    for i in range(len(marginal)):
        low = marginal[i] - reach
        high = marginal[i] + reach
        delta = min(max(stretch * marginal[i], low), high)
        for _ in range(_MOST_STEPS):
            odds = np.exp(delta)
            above = 0.0
            below = 0.0
            slope = 0.0
            for k in range(len(nodes)):
                q = 1.0 / (1.0 + odds * shifts[k])
                p = odds * shifts[k] * q
                above += weights[k] * p
                below += weights[k] * q
                slope += weights[k] * p * q
            error = np.log(above / below) - marginal[i]
            low, high = (low, delta) if error > 0.0 else (delta, high)
            step = error * above * below / slope
            if abs(step) < _TOLERANCE:
                delta -= step
                break
            delta = delta - step if low <= delta - step <= high else 0.5 * (low + high)

        odds = np.exp(delta)
        above = below = by_delta = by_sigma = twice_delta = by_both = twice_sigma = 0.0
        for k in range(len(nodes)):
            q = 1.0 / (1.0 + odds * shifts[k])
            p = odds * shifts[k] * q
            first = weights[k] * p * q
            second = first * (q - p)
            above += weights[k] * p
            below += weights[k] * q
            by_delta += first
            by_sigma += first * nodes[k]
            twice_delta += second
            by_both += second * nodes[k]
            twice_sigma += second * nodes[k] ** 2
        scale = 1.0 / (above * below)
        skew = below - above
        out[0, i] = delta
        out[1, i] = by_delta * scale
        out[2, i] = by_sigma * scale
        out[3, i] = twice_delta * scale - skew * out[1, i] ** 2
        out[4, i] = by_both * scale - skew * out[1, i] * out[2, i]
        out[5, i] = twice_sigma * scale - skew * out[2, i] ** 2
    return out
