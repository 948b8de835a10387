"""As `subjects`, for any link: eta = C log(M pi) is inverted by Newton's method on theta = log pi.

It is slower, but it keeps its relative accuracy however small a probability is.
"""

import numpy as np

from mphsparse.kernels.jit import vector_kernel
from mphsparse.kernels.link_sequential import IMPOSSIBLE, SOLVED, Data, Out, observe, report
from mphsparse.runtime.arrays import Floats, Ints

Matrix = tuple[Ints, Ints, Floats]
_LEAST = 1e-100  # a smaller probability is carried by its log; this stands in for it where only its ratios count


@vector_kernel
def _factorize(J: Floats, pivot: Ints) -> None:
    """LU in place, with partial pivoting. A singular matrix leaves infinities, which the caller sees."""
    n = len(J)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            best = i if abs(J[i, k]) > abs(J[best, k]) else best
        pivot[k] = best
        for j in range(n):
            J[k, j], J[best, j] = J[best, j], J[k, j]
        for i in range(k + 1, n):
            if J[i, k] != 0.0:
                factor = J[i, k] = J[i, k] / J[k, k]
                for j in range(np.uint64(k + 1), np.uint64(n)):
                    J[i, j] -= factor * J[k, j]


@vector_kernel
def _solve(J: Floats, pivot: Ints, x: Floats, transposed: bool) -> None:
    n = len(x)
    if transposed:
        for k in range(n):
            x[k] /= J[k, k]
            for j in range(k + 1, n):
                x[j] -= J[k, j] * x[k]
        for k in range(n - 1, -1, -1):
            for j in range(k):
                x[j] -= J[k, j] * x[k]
        for k in range(n - 1, -1, -1):
            x[k], x[pivot[k]] = x[pivot[k]], x[k]
        return
    for k in range(n):
        x[k], x[pivot[k]] = x[pivot[k]], x[k]
        total = x[k]
        for j in range(k):
            total -= J[k, j] * x[j]
        x[k] = total
    for k in range(n - 1, -1, -1):
        total = x[k]
        for j in range(k + 1, n):
            total -= J[k, j] * x[j]
        x[k] = total / J[k, k]


@vector_kernel
def _log_sum(M: Matrix, row: int, theta: Floats) -> float:
    """The log of a row of M exp(theta), however small."""
    top, total = -np.inf, 0.0
    for p in range(M[0][row], M[0][row + 1]):
        top = max(top, theta[M[1][p]])
    for p in range(M[0][row], M[0][row + 1]):
        total += M[2][p] * np.exp(theta[M[1][p]] - top)
    return top + np.log(total)


@vector_kernel
def _mismatch(M: Matrix, C: Matrix, theta: Floats, eta: Floats, pi: Floats, a: Floats, error: Floats) -> float:
    """Normalize theta, fill in pi, a and eta - C log a, and return the squared length of the last."""
    top, total, size, tiny = theta.max(), 0.0, 0.0, False
    for c in range(len(pi)):
        pi[c] = np.exp(theta[c] - top)
        total += pi[c]
    log_total = np.log(total)
    for c in range(len(pi)):
        pi[c], theta[c] = pi[c] / total, theta[c] - top - log_total
    for row in range(len(a)):
        total = 0.0
        for p in range(M[0][row], M[0][row + 1]):
            total += M[2][p] * pi[M[1][p]]
        a[row], tiny = max(total, _LEAST), tiny or total <= _LEAST
    for j in range(len(eta)):
        error[j] = eta[j]
        for p in range(C[0][j], C[0][j + 1]):
            error[j] -= C[2][p] * np.log(a[C[1][p]])
    for j in range(len(eta) if tiny else 0):
        for p in range(C[0][j], C[0][j + 1]):
            if a[C[1][p]] == _LEAST:
                error[j] -= C[2][p] * (_log_sum(M, C[1][p], theta) - np.log(_LEAST))
    for j in range(len(eta)):
        size += error[j] ** 2
    error[len(eta)] = 0.0
    return size


@vector_kernel
def _add_shares(M: Matrix, row: int, theta: Floats, factor: float, out: Floats) -> None:
    """out += factor times each cell's share of a row of M exp(theta)."""
    log_sum = _log_sum(M, row, theta)
    for p in range(M[0][row], M[0][row + 1]):
        out[M[1][p]] += factor * M[2][p] * np.exp(theta[M[1][p]] - log_sum)


@vector_kernel
def _shortfall(data: Data, i: int, theta: Floats) -> float:
    """What subject i's log-likelihood lacks where `_LEAST` stood in for a cell; NaN if it did for several."""
    ptr, outcome, weight, set_ptr, set_cell, tau = data
    least = np.log(_LEAST)
    total = tau * np.minimum(theta - least, 0.0).sum()
    for e in range(ptr[i], ptr[i + 1]):
        cells = set_cell[set_ptr[outcome[e]] : set_ptr[outcome[e] + 1]]
        if len(cells) == 1:
            total += weight[e] * min(theta[cells[0]] - least, 0.0)
        elif theta[cells].max() < least + 40.0 and theta[cells].min() < least:
            return np.nan
    return total


@vector_kernel
def _invert(M: Matrix, C: Matrix, eta: Floats, theta: Floats, pi: Floats, a: Floats, J: Floats, pivot: Ints) -> bool:
    """Move theta to the solution, and leave the factors of d(eta, log total)/d theta in J. False if there is none."""
    reach = 3.0
    step, error, trial = np.empty(len(pi)), np.empty(len(pi)), np.empty(len(pi))
    size, goal = _mismatch(M, C, theta, eta, pi, a, error), 1e-26 * (len(eta) + (eta * eta).sum())
    for _ in range(200):
        J[:] = 0.0
        for j in range(len(eta)):
            for p in range(C[0][j], C[0][j + 1]):
                row, factor = C[1][p], C[2][p] / a[C[1][p]]
                for q in range(M[0][row], M[0][row + 1] if a[row] > _LEAST else 0):
                    J[j, M[1][q]] += factor * M[2][q] * pi[M[1][q]]
        for j in range(len(eta) if a.min() == _LEAST else 0):
            for p in range(C[0][j], C[0][j + 1]):
                if a[C[1][p]] == _LEAST:
                    _add_shares(M, C[1][p], theta, C[2][p], J[j])
        for c in range(len(pi)):
            J[len(eta), c], step[c] = pi[c], error[c]
        _factorize(J, pivot)
        _solve(J, pivot, step, False)
        longest, length = np.abs(step).max(), 1.0
        if size < goal:  # if the steps have not shrunk too, theta is running off to the boundary
            return longest < 0.01
        for _ in range(12):
            for c in range(len(pi)):
                trial[c] = theta[c] + length * step[c]
            new = _mismatch(M, C, trial, eta, pi, a, error)
            if new < (1.0 - 0.01 * length) * size and (length * longest <= reach or new < 0.01 * size):
                break
            length = min(length / 2, reach / longest)
        else:
            return _mismatch(M, C, theta, eta, pi, a, error) < 1e6 * goal and longest < 0.01
        for c in range(len(pi)):
            theta[c] = trial[c]
        size, reach = new, max(3.0, min(2.0 * length * longest, 0.1 * np.sqrt(new)))  # long strides only from afar
    return False


@vector_kernel
def by_newton(
    M: Matrix, C: Matrix, group: Ints, predictors: Floats, data: Data, subjects: Ints, lanes: int, stop_early: bool,
    status: Ints, out: Out,
) -> None:  # fmt: skip
    """The listed subjects of a chunk. The rows of M end in the cells."""
    n_rows, t, r = len(M[0]) - 1, len(group) + 1, len(predictors)
    a, bend, da = np.ones((n_rows, lanes)), np.empty((n_rows, lanes)), np.zeros((n_rows, r, lanes))
    slope, total, uses = np.empty((t, lanes)), np.ones(lanes), np.ones((n_rows, r), np.bool_)
    eta, theta, pi, sums, x = np.empty(t - 1), np.empty(t), np.empty(t), np.empty(n_rows), np.empty(t)
    J, pivot, seen, shares = np.empty((t, t)), np.empty(t, np.int64), np.empty(lanes), np.empty(t)
    for start in range(0, len(subjects), lanes):
        batch = subjects[start : start + lanes]
        slope[:], bend[:] = 0.0, 0.0
        for lane, i in enumerate(batch):
            for j in range(t - 1):
                eta[j] = predictors[group[j], i] if group[j] >= 0 else 0.0
            theta[:] = 0.0
            status[i] = SOLVED if _invert(M, C, eta, theta, pi, sums, J, pivot) else IMPOSSIBLE
            if status[i] == IMPOSSIBLE and stop_early:
                return
            for row in range(n_rows):
                a[row, lane] = sums[row]
            tiny = sums.min() == _LEAST
            for g in range(r):
                for j in range(t):
                    x[j] = 1.0 if j < t - 1 and group[j] == g else 0.0
                _solve(J, pivot, x, False)
                for row in range(n_rows):
                    da[row, g, lane] = 0.0
                    for p in range(M[0][row], M[0][row + 1]):
                        da[row, g, lane] += M[2][p] * pi[M[1][p]] * x[M[1][p]]
                for row in range(n_rows if tiny else 0):
                    if sums[row] == _LEAST:
                        shares[:] = 0.0
                        _add_shares(M, row, theta, _LEAST, shares)
                        da[row, g, lane] = (shares * x).sum()
            observe(data, batch[lane : lane + 1], lane, a[n_rows - t :], slope, bend[n_rows - t :], out[0], total, seen)
            if tiny:
                out[0][i] += _shortfall(data, i, theta)
            for c in range(t):
                x[c] = slope[c, lane] * a[n_rows - t + c, lane]
            _solve(J, pivot, x, True)
            for j in range(t - 1):
                for p in range(C[0][j], C[0][j + 1]):
                    bend[C[1][p], lane] -= x[j] * C[2][p] / a[C[1][p], lane] ** 2
        report(data, batch, a, da, slope, bend, total, uses, out)
