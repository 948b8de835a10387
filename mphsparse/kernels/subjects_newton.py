"""As `subjects`, for any link: eta = C log(M pi) is inverted by Newton's method on theta = log pi.

It is slower, but it keeps its relative accuracy however small a probability is.
"""

import numpy as np

from mphsparse.arrays import Floats, Ints
from mphsparse.kernels.compile import vector_kernel
from mphsparse.kernels.subjects import IMPOSSIBLE, SOLVED, Data, Out, observe, report

Matrix = tuple[Ints, Ints, Floats]
_LEAST_LOG = -300.0  # of a probability, so that its square is still a number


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
def _mismatch(M: Matrix, C: Matrix, theta: Floats, eta: Floats, pi: Floats, a: Floats, error: Floats) -> float:
    """Fill in pi, a and eta - C log a for this theta, and return the squared length of the last."""
    top, total, size = theta.max(), 0.0, 0.0
    for c in range(len(pi)):
        pi[c] = np.exp(theta[c] - top) if theta[c] - top > _LEAST_LOG else np.nan
        total += pi[c]
    for c in range(len(pi)):
        pi[c] /= total
    for row in range(len(a)):
        a[row] = 0.0
        for p in range(M[0][row], M[0][row + 1]):
            a[row] += M[2][p] * pi[M[1][p]]
    for j in range(len(eta)):
        error[j] = eta[j]
        for p in range(C[0][j], C[0][j + 1]):
            error[j] -= C[2][p] * np.log(a[C[1][p]])
        size += error[j] ** 2
    error[len(eta)] = 0.0
    return size


@vector_kernel
def _invert(M: Matrix, C: Matrix, eta: Floats, theta: Floats, pi: Floats, a: Floats, J: Floats, pivot: Ints) -> bool:
    """Move theta to the solution, and leave the factors of d(eta, log total)/d theta in J. False if there is none."""
    step, error, trial = np.empty(len(pi)), np.empty(len(pi)), np.empty(len(pi))
    size, goal = _mismatch(M, C, theta, eta, pi, a, error), 1e-26 * (len(eta) + (eta * eta).sum())
    for _ in range(200):
        J[:] = 0.0
        for j in range(len(eta)):
            for p in range(C[0][j], C[0][j + 1]):
                row, factor = C[1][p], C[2][p] / a[C[1][p]]
                for q in range(M[0][row], M[0][row + 1]):
                    J[j, M[1][q]] += factor * M[2][q] * pi[M[1][q]]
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
            if new < (1.0 - 0.01 * length) * size and (length * longest <= 3.0 or new < 0.01 * size):
                break
            length = min(length / 2, 3.0 / longest)
        else:
            return _mismatch(M, C, theta, eta, pi, a, error) < 1e6 * goal and longest < 0.01
        for c in range(len(pi)):
            theta[c] = trial[c]
        size = new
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
    J, pivot, seen = np.empty((t, t)), np.empty(t, np.int64), np.empty(lanes)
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
            for g in range(r):
                for j in range(t):
                    x[j] = 1.0 if j < t - 1 and group[j] == g else 0.0
                _solve(J, pivot, x, False)
                for row in range(n_rows):
                    da[row, g, lane] = 0.0
                    for p in range(M[0][row], M[0][row + 1]):
                        da[row, g, lane] += M[2][p] * pi[M[1][p]] * x[M[1][p]]
            observe(data, batch[lane : lane + 1], lane, a[n_rows - t :], slope, bend[n_rows - t :], out[0], total, seen)
            for c in range(t):
                x[c] = slope[c, lane] * pi[c]
            _solve(J, pivot, x, True)
            for j in range(t - 1):
                for p in range(C[0][j], C[0][j + 1]):
                    bend[C[1][p], lane] -= x[j] * C[2][p] / sums[C[1][p]] ** 2
        report(data, batch, a, da, slope, bend, total, uses, out)
