"""The transitions of a first-order chain whose logits and odds ratios compare single levels: local or baseline ones.

The margins p and q of two adjacent waves are then softmaxes, and the transitions are T_ab = G_ab s_b / (its row's sum),
where G has the odds ratios. Newton's method finds the K factors s for which p T = q. Its matrix is the Laplacian of a
graph on the levels, which can be eliminated without a subtraction, so that small probabilities keep their digits.
`chain` describes places, cells and entries.

A transition depends on m *directions*: the K - 1 logits of the place before, those of its own, and its odds ratios.
"""

import numpy as np

from mphsparse.kernels.jit import kernel, vector_kernel
from mphsparse.runtime.arrays import Floats, Ints

_MOST_STEPS = 100  # after which the transitions are NaN, so that the solver shortens its step
_TOLERANCE = 1e-8  # Newton's method squares the error, so a step this short leaves only rounding


@kernel
def _margin(predictors: Floats, t: int, D: Floats, p: Floats, slopes: Floats) -> None:
    """Write p = softmax(D logits) of place t, and the `slopes` (K - 1, K) of its logs by the logits."""
    K = len(p)
    top = -np.inf
    for a in range(K):
        p[a] = 0.0
        for g in range(K - 1):
            p[a] += D[a, g] * predictors[g, t]
        top = max(top, p[a])
    total = 0.0
    for a in range(K):
        p[a] = np.exp(p[a] - top)
        total += p[a]
    for a in range(K):
        p[a] /= total
    for g in range(K - 1):
        mean = 0.0
        for a in range(K):
            mean += p[a] * D[a, g]
        for a in range(K):
            slopes[g, a] = D[a, g] - mean


@kernel
def _eliminate(p: Floats, T: Floats, order: Ints, W: Floats) -> None:
    """Factor the derivative of p T by log s. `W` (K, K) gets the pivots and the weights, with the levels in `order`."""
    K = len(p)
    for i in range(K):
        for j in range(i + 1, K):
            W[i, j] = 0.0
            for a in range(K):
                W[i, j] += p[a] * T[a, order[i]] * T[a, order[j]]
    for i in range(K - 1):
        W[i, i] = 0.0
        for j in range(i + 1, K):
            W[i, i] += W[i, j]
        for j in range(i + 1, K):
            for k in range(j + 1, K):
                W[j, k] += W[i, j] * W[i, k] / W[i, i]


@kernel
def _solve(W: Floats, order: Ints, x: Floats) -> None:
    """Replace x, which sums to zero, by the solution that is zero at the last level of the `order`."""
    K = len(x)
    for i in range(K - 1):
        for j in range(i + 1, K):
            x[order[j]] += W[i, j] * x[order[i]] / W[i, i]
    x[order[K - 1]] = 0.0
    for i in range(K - 2, -1, -1):
        for j in range(i + 1, K):
            x[order[i]] += W[i, j] * x[order[j]]
        x[order[i]] /= W[i, i]


@kernel
def _fit_margin(p: Floats, q: Floats, T: Floats, order: Ints, W: Floats, x: Floats) -> None:
    """Scale the columns and the rows of T, which holds G, until its rows sum to one and p T = q; or make it NaN.

    `order` and `W` are written for the solution, and `x` is scratch.
    """
    K = len(p)
    largest = np.argmax(q)
    for b in range(K):
        order[b] = (largest + 1 + b) % K
        x[b] = q[b]
    length = np.inf
    for _ in range(_MOST_STEPS):
        for a in range(K):
            total = 0.0
            for b in range(K):
                T[a, b] *= x[b]
                total += T[a, b]
            for b in range(K):
                T[a, b] /= total
        _eliminate(p, T, order, W)
        if length < _TOLERANCE:
            return
        for b in range(K):
            x[b] = q[b]
            for a in range(K):
                x[b] -= p[a] * T[a, b]
        _solve(W, order, x)
        length = x.max() - x.min()
        damping = np.log1p(length) / length if length > 0.0 else 1.0  # so short a step surely lowers the convex dual
        for b in range(K):
            x[b] = np.exp(damping * x[b])
    T[:] = np.nan


@vector_kernel
def transitions(
    predictors: Floats,
    D: Floats,
    Z: Floats,
    places: Ints,
    position: Ints,
    ptr: Ints,
    cells: Ints,
    weights: Floats,
    out: Floats,
    slopes: Floats,
    score: Floats,
    bands: Floats,
) -> None:
    """The transitions of the entries of some places, and whichever derivatives of their logs have room.

    Parameters
    ----------
    predictors : (r, n_places), read
        The K - 1 logits, and then the log odds ratios.
    D : (K, K - 1), read
        The logs of a margin are D times its logits, and a constant.
    Z : (n_ratios, K, K), read
        Log G is the sum of these, each times its predictor.
    places, position, ptr, cells, weights, out, slopes, score, bands
        As in `chain_plackett.transitions`.
    """
    K, k = D.shape
    m = 2 * k + len(Z)
    p = np.ones(K)
    q = np.empty(K)
    of_p = np.zeros((m, K))  # the slopes of the logs in each direction
    of_q = np.zeros((m, K))
    of_T = np.empty((m, K, K))
    T = np.empty((K, K))
    W = np.empty((K, K))
    counts = np.empty((K, K))
    on_T = np.empty((K, K))
    on_cells = np.empty((K, K))
    order = np.empty(K, np.int64)
    x = np.empty(K)
    for t in places:
        total = 0.0 if len(weights) else 1.0
        for e in range(ptr[t], ptr[t + 1] if len(weights) else 0):
            total += abs(weights[e])
        if total == 0.0:
            continue

        # A subject's first wave is a transition whose only row is q.
        _margin(predictors, t, D, q, of_q[k:])
        has_past = position[t] > 0
        n_rows = K if has_past else 1
        directions = range(m) if has_past else range(k, 2 * k)
        for a in range(n_rows):
            for b in range(K):
                log_odds = 0.0
                for j in range(len(Z) if has_past else 0):
                    log_odds += Z[j, a, b] * predictors[k + j, t]
                T[a, b] = np.exp(log_odds) if has_past else q[b]
        if has_past:
            _margin(predictors, t - 1, D, p, of_p)
            _fit_margin(p, q, T, order, W, x)
        for e in range(ptr[t], ptr[t + 1]):
            out[e] = T[cells[e] // K, cells[e] % K] if len(weights) == 0 or weights[e] != 0.0 else 1.0
        if not (slopes.size or score.size):
            continue

        # Differentiate p T = q, for the change in log s.
        for i in directions:
            for b in range(K):
                x[b] = q[b] * of_q[i, b]
                of_T[i, 0, b] = of_q[i, b]
            for a in range(K if has_past else 0):
                mean = 0.0
                for b in range(K):
                    of_T[i, a, b] = Z[i - 2 * k, a, b] if i >= 2 * k else 0.0
                    mean += T[a, b] * of_T[i, a, b]
                for b in range(K):
                    of_T[i, a, b] -= mean
                    x[b] -= p[a] * T[a, b] * (of_p[i, a] + of_T[i, a, b])
            if has_past:
                _solve(W, order, x)
            for a in range(K if has_past else 0):
                mean = 0.0
                for b in range(K):
                    mean += T[a, b] * x[b]
                for b in range(K):
                    of_T[i, a, b] += x[b] - mean
            back = 1 if i < k else 0
            for e in range(ptr[t], ptr[t + 1]):
                slope = of_T[i, cells[e] // K, cells[e] % K]
                if slopes.size:
                    slopes[e, back, i + (back - 1) * k] += slope
                if score.size and weights[e] != 0.0:
                    score[i + (back - 1) * k, t - back] += weights[e] * slope
        if not bands.size:
            continue

        # The information is that of the Lagrangian, whose multipliers x of p T = q make it stationary in s.
        counts[:] = 0.0
        for e in range(ptr[t], ptr[t + 1]):
            counts[cells[e] // K, cells[e] % K] = weights[e]
        x[:] = 0.0
        for a in range(n_rows):
            total = counts[a].sum()
            for b in range(K):
                on_T[a, b] = total * T[a, b]
                x[b] += counts[a, b] - on_T[a, b] if has_past else 0.0
        if has_past:
            _solve(W, order, x)
        mean = 0.0
        for b in range(K):
            mean += q[b] * x[b]
        for b in range(K):
            x[b] -= mean  # so that the second derivatives of log p and log q drop out
        for a in range(n_rows):
            total = 0.0
            for b in range(K):
                on_cells[a, b] = x[b] * p[a] * T[a, b]
                total += on_cells[a, b]
            for b in range(K):
                on_T[a, b] -= total * T[a, b]
        for i in directions:
            back = 1 if i < k else 0
            for j in range(directions.start, i + 1):
                value = 0.0
                for b in range(K):
                    value -= x[b] * q[b] * of_q[i, b] * of_q[j, b]
                for a in range(n_rows):
                    for b in range(K):
                        of_cell = (of_p[i, a] + of_T[i, a, b]) * (of_p[j, a] + of_T[j, a, b])
                        value += on_T[a, b] * of_T[i, a, b] * of_T[j, a, b] + on_cells[a, b] * of_cell
                further = 1 if j < k else 0
                share = 0.5 if i == j else 1.0
                bands[further - back, i + (back - 1) * k, j + (further - 1) * k, t - back] += share * value
