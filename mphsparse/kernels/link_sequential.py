"""Each subject's likelihood, score and information, where eta = C log(M pi) can be inverted one entry at a time.

Subjects lie along the last axis of every array, a few lanes at a time, so that the inner loops vectorize. `a` holds
the sums of cells that `models.inverse_link` lists, ending in the cells; `da[row, g]` is their derivative with respect
to linear predictor g. A subject has the entries `ptr[i]:ptr[i + 1]` of (outcome, weight), and an outcome is a set of
cells. Each cell also counts `tau`.
"""

import numpy as np

from mphsparse.kernels.jit import vector_kernel
from mphsparse.runtime.arrays import Floats, Ints

Data = tuple[Ints, Ints, Floats, Ints, Ints, float]  # ptr, outcome, weight, the outcomes' cells as CSR, tau
Out = tuple[Floats, Floats, Floats, Floats, Floats]  # loglik, score, informations, probabilities, their derivatives
SOLVED, UNSURE, IMPOSSIBLE = 0, 1, 2
_TINY = 1e-11  # differences of probabilities have no digits left below this


@vector_kernel
def observe(
    data: Data, subjects: Ints, first: int, pi: Floats, slope: Floats, bend: Floats, loglik: Floats, total: Floats,
    seen: Floats,
) -> None:  # fmt: skip
    """Add to the first and minus the second derivative of the log-likelihood with respect to each cell.

    The subjects lie in the lanes from `first` on. Each gets its weight in `total`, and the least probability that it
    showed in `seen`.
    """
    ptr, outcome, weight, set_ptr, set_cell, tau = data
    for n, i in enumerate(subjects):
        lane, value, size, least = first + n, 0.0, tau * len(pi), 1.0
        for e in range(ptr[i], ptr[i + 1]):
            begin, end, p = set_ptr[outcome[e]], set_ptr[outcome[e] + 1], 0.0
            if end == begin + 1:
                c = set_cell[begin]
                p = pi[c, lane]
                slope[c, lane] += weight[e] / p
                bend[c, lane] += weight[e] / (p * p)
            else:
                for s in range(begin, end):
                    p += pi[set_cell[s], lane]
                for s in range(begin, end):
                    slope[set_cell[s], lane] += weight[e] / p
            value, size, least = value + weight[e] * np.log(p), size + weight[e], min(least, p)
        if tau > 0.0:
            for c in range(len(pi)):
                value += tau * np.log(pi[c, lane])
                slope[c, lane] += tau / pi[c, lane]
                bend[c, lane] += tau / pi[c, lane] ** 2
        loglik[i], total[lane], seen[lane] = value, size, least


@vector_kernel
def _add_outer(da: Floats, weights: Floats, first: int, uses: Ints, total: Floats) -> None:
    """total[(g, h)] += the sum over the rows from `first` on of weight da[g] da[h], for h <= g."""
    scaled = np.empty(da.shape[2])
    for row in range(first, len(da)):
        for g in range(da.shape[1]):
            if uses[row, g]:
                for lane in range(len(scaled)):
                    scaled[lane] = weights[row, lane] * da[row, g, lane]
                for h in range(g + 1):
                    if uses[row, h]:
                        pair = g * (g + 1) // 2 + h
                        for lane in range(len(scaled)):
                            total[pair, lane] += scaled[lane] * da[row, h, lane]


@vector_kernel
def report(
    data: Data, subjects: Ints, a: Floats, da: Floats, slope: Floats, bend: Floats, total: Floats, uses: Ints, out: Out
) -> None:
    """Write out the lanes: the score, the expected and the observed information, or the probabilities, as asked."""
    ptr, outcome, weight, set_ptr, set_cell, _ = data
    _, score, information, probabilities, derivatives = out
    r, lanes, first = da.shape[1], da.shape[2], len(a) - len(slope)
    for c in range(len(probabilities)):
        for lane in range(len(subjects)):
            probabilities[c, subjects[lane]] = a[first + c, lane]
            for g in range(derivatives.shape[1]):
                derivatives[c, g, subjects[lane]] = da[first + c, g, lane]
    line = np.empty(lanes)
    for g in range(len(score)):
        line[:] = 0.0
        for c in range(len(slope)):
            for lane in range(lanes):
                line[lane] += slope[c, lane] * da[first + c, g, lane]
        for lane in range(len(subjects)):
            score[g, subjects[lane]] = line[lane]
    if not len(information):
        return
    pairs = r * (r + 1) // 2
    sums = np.zeros((2 * pairs, lanes))
    _add_outer(da, bend, 1, uses, sums[pairs:])
    for c in range(first, len(a)):
        for lane in range(lanes):
            bend[c, lane] = total[lane] / a[c, lane]
    _add_outer(da, bend, first, uses, sums[:pairs])
    dp = np.empty(r)
    for lane in range(len(subjects) if len(set_ptr) > len(slope) + 1 else 0):  # outcomes of several cells
        for e in range(ptr[subjects[lane]], ptr[subjects[lane] + 1]):
            if set_ptr[outcome[e] + 1] > set_ptr[outcome[e]] + 1:
                p, dp[:] = 0.0, 0.0
                for s in range(set_ptr[outcome[e]], set_ptr[outcome[e] + 1]):
                    p += a[first + set_cell[s], lane]
                    for g in range(r):
                        dp[g] += da[first + set_cell[s], g, lane]
                for g in range(r):
                    for h in range(g + 1):
                        sums[pairs + g * (g + 1) // 2 + h, lane] += weight[e] * dp[g] * dp[h] / (p * p)
    start, count = subjects[0], len(subjects)
    for pair in range(2 * pairs):
        if subjects[count - 1] - start == count - 1:
            target = information[pair, start : start + count]
            for lane in range(count):
                target[lane] = sums[pair, lane]
        else:
            for lane in range(count):
                information[pair, subjects[lane]] = sums[pair, lane]


@vector_kernel
def _root(a: Floats, plus: Ints, minus: Ints, odds: Floats, x: Floats) -> None:
    """Solve  prod(a[plus] + x) = odds prod(a[minus] - x)  in each lane, with every factor positive if that can be."""
    p, m = plus[0], minus[0]
    if len(plus) == 1:
        for lane in range(len(x)):
            x[lane] = (odds[lane] * a[m, lane] - a[p, lane]) / (1.0 + odds[lane])
    elif len(plus) == 2:  # Plackett's quadratic, by whichever form of its root does not cancel
        q, n = plus[1], minus[1]
        for lane in range(len(x)):
            b = a[p, lane] + a[q, lane] + odds[lane] * (a[m, lane] + a[n, lane])
            c = odds[lane] * a[m, lane] * a[n, lane] - a[p, lane] * a[q, lane]
            root = np.sqrt(b * b + 4.0 * (1.0 - odds[lane]) * c)
            x[lane] = 2.0 * c / (b + root) if b > 0.0 else (root - b) / (2.0 * (1.0 - odds[lane]))
    else:  # Newton's method on the logit of x's place in its interval, in which the equation is nearly linear
        for lane in range(len(x)):
            low, high = -a[p, lane], a[m, lane]
            for j in range(len(plus)):
                low, high = max(low, -a[plus[j], lane]), min(high, a[minus[j], lane])
            x[lane], s, below, above = 0.5 * (low + high), 0.0, -40.0, 40.0
            for _ in range(100 if high > low else 0):
                ratio, slope = 1.0 / odds[lane], 0.0
                for j in range(len(plus)):
                    up, down = a[plus[j], lane] + x[lane], a[minus[j], lane] - x[lane]
                    ratio, slope = ratio * (up / down), slope + (up + down) / (up * down)
                error = np.log(ratio)
                below, above = (below, s) if error > 0.0 else (s, above)
                step = error * (high - low) / (slope * (x[lane] - low) * (high - x[lane]))
                s = s - step if below <= s - step <= above else 0.5 * (below + above)
                x[lane] = low + (high - low) / (1.0 + np.exp(-s))
                if abs(step) < 1e-8:
                    break


@vector_kernel
def _combine(x: Floats, first: int, last: int, term_ptr: Ints, term_row: Ints, term_coef: Floats) -> None:
    """Compute the rows first..last of x from earlier ones."""
    for row in range(first, last):
        for j in range(x.shape[1]):
            x[row, j] = 0.0
        for t in range(term_ptr[row], term_ptr[row + 1]):
            source, coef = term_row[t], term_coef[t]
            for j in range(x.shape[1]):
                x[row, j] += coef * x[source, j]


@vector_kernel
def _pass_back(x: Floats, first: int, last: int, term_ptr: Ints, term_row: Ints, term_coef: Floats) -> None:
    """The transpose of `_combine`."""
    for row in range(last - 1, first - 1, -1):
        for t in range(term_ptr[row], term_ptr[row + 1]):
            source, coef = term_row[t], term_coef[t]
            for j in range(x.shape[1]):
                x[source, j] += coef * x[row, j]


@vector_kernel
def sequential(
    steps: tuple[Ints, Ints, Floats, Ints, Ints, Floats, Ints], group: Ints, uses: Ints, odds: Floats, data: Data,
    lanes: int, status: Ints, out: Out,
) -> None:  # fmt: skip
    """All the subjects of a chunk. `odds[g]` is the exponential of linear predictor g.

    Step j fixes the rows `starts[j]:starts[j + 1]`, which move by `sign` times one unknown; `sides` lists them, those
    of positive sign first. Its entry of eta is `turn[j]` times predictor `group[j]`, or zero if that is negative.
    """
    starts, sides, sign, term_ptr, term_row, term_coef, turn = steps
    n_rows, (r, n), first = len(sign), odds.shape, starts[-1]
    a, inverse, adjoint, bend = (
        np.ones((n_rows, lanes)),
        np.ones((n_rows, lanes)),
        np.empty((n_rows, lanes)),
        np.empty((n_rows, lanes)),
    )
    da, slope, rates = np.zeros((n_rows, r, lanes)), np.empty((n_rows - first, lanes)), np.empty((len(group), lanes))
    x, ratio, total, least = np.empty(lanes), np.ones(lanes), np.ones(lanes), np.empty(lanes)
    flat = da.reshape(n_rows, r * lanes)
    for start in range(0, n, lanes):
        count = min(lanes, n - start)
        for j in range(len(group)):
            begin, end, g = starts[j], starts[j + 1], group[j]
            _combine(a, begin, end, term_ptr, term_row, term_coef)
            _combine(flat, begin, end, term_ptr, term_row, term_coef)
            for lane in range(count):
                ratio[lane] = 1.0 if g < 0 else odds[g, start + lane] if turn[j] > 0 else 1.0 / odds[g, start + lane]
            _root(a, sides[begin : (begin + end) // 2], sides[(begin + end) // 2 : end], ratio, x)
            rates[j] = 0.0
            for row in range(begin, end):
                for lane in range(lanes):
                    a[row, lane] += sign[row] * x[lane]
                    inverse[row, lane] = sign[row] / a[row, lane]
                    rates[j, lane] += sign[row] * inverse[row, lane]
            for lane in range(lanes):
                rates[j, lane] = 1.0 / rates[j, lane]
            for h in range(r):
                if uses[begin, h]:
                    x[:] = turn[j] if h == g else 0.0
                    for row in range(begin, end):
                        for lane in range(lanes):
                            x[lane] -= inverse[row, lane] * da[row, h, lane]
                    for row in range(begin, end):
                        for lane in range(lanes):
                            da[row, h, lane] += sign[row] * rates[j, lane] * x[lane]
        _combine(a, first, n_rows, term_ptr, term_row, term_coef)
        _combine(flat, first, n_rows, term_ptr, term_row, term_coef)
        least[:] = 1.0
        for row in range(n_rows - 1, 0, -1):  # the first small sum counts: those after it have no meaning
            for lane in range(lanes):
                least[lane] = least[lane] if a[row, lane] > _TINY else a[row, lane]
        slope[:], bend[:] = 0.0, 0.0
        subjects = np.arange(start, start + count)
        observe(data, subjects, 0, a[first:], slope, bend[first:], out[0], total, x)
        for lane in range(count):
            fine = least[lane] > _TINY and x[lane] > 1e4 * _TINY
            status[start + lane] = SOLVED if fine else IMPOSSIBLE if least[lane] < -100 * _TINY else UNSURE
        if len(out[2]):  # the curvature of the link, from the score with respect to every entry of eta
            adjoint[:first] = 0.0
            for c in range(len(slope)):
                for lane in range(lanes):
                    adjoint[first + c, lane] = slope[c, lane]
            _pass_back(adjoint, first, n_rows, term_ptr, term_row, term_coef)
            for j in range(len(group) - 1, -1, -1):
                x[:] = 0.0
                for row in range(starts[j], starts[j + 1]):
                    for lane in range(lanes):
                        x[lane] += sign[row] * rates[j, lane] * adjoint[row, lane]
                for row in range(starts[j], starts[j + 1]):
                    for lane in range(lanes):
                        adjoint[row, lane] -= x[lane] * inverse[row, lane]
                        bend[row, lane] = -x[lane] * sign[row] * inverse[row, lane] ** 2
                _pass_back(adjoint, starts[j], starts[j + 1], term_ptr, term_row, term_coef)
        report(data, subjects, a, da, slope, bend, total, uses, out)


@vector_kernel
def weighted_products(W: Floats, z: Floats) -> Floats:
    """The sums over the columns of W[j] z[k] z[l], with one column for each pair l <= k: a small GEMM a block."""
    pairs, block = len(z) * (len(z) + 1) // 2, 256
    left, right, total = np.empty((len(W), block)), np.empty((pairs, block)), np.zeros((len(W), pairs))
    for start in range(0, z.shape[1], block):
        count = min(block, z.shape[1] - start)
        if count < block:
            left[:], right[:] = 0.0, 0.0
        for j in range(len(W)):
            source = W[j, start:]
            for i in range(count):
                left[j, i] = source[i]
        for k in range(len(z)):
            for m in range(k + 1):
                row, first, second = right[k * (k + 1) // 2 + m], z[k, start:], z[m, start:]
                for i in range(count):
                    row[i] = first[i] * second[i]
        total += left @ right.T
    return total
