"""Each subject's likelihood for any link: eta = C log(M pi) is inverted by Newton's method on theta = log pi.

It is slower than `link_sequential`, but it keeps its relative accuracy however small a probability is. The tuples
`data` and `out` are described in `link_likelihood`. The kernels only read M, of shape (n_rows, n_cells), and C, of
shape (n_cells - 1, n_rows).
"""

import numpy as np

from mphsparse.kernels.jit import vector_kernel
from mphsparse.kernels.link_likelihood import IMPOSSIBLE, LANES, OTHER_TERMS, SOLVED, Data, Out, State, observe, report
from mphsparse.runtime.arrays import Floats, Ints

Matrix = tuple[Ints, Ints, Floats]  # CSR, with these members:
_PTR = 0
_INDEX = 1
_DATA = 2

_LEAST = 1e-100  # a smaller probability is carried by its log; this stands in for it where only its ratios count
_SWAMPED = 40.0  # a term this far below another, in logs, is lost in their sum

# The end of Newton's method. The first two are for the squared length of the mismatch.
_GOAL = 1e-26  # relative to the squares of eta: an error of 1e-13 in each entry, a few hundred roundings
_ACCEPTABLE = 1e6  # times the goal, where rounding lets no step do better
_SETTLED_STEP = 0.01  # with a longer step still to take, a small mismatch only means that a probability is vanishing
_MOST_STEPS = 200  # after which eta is taken to have no solution; more would only delay that verdict

# Its line search. These are tuned: bolder steps arrive sooner, but can land where the Jacobian is nearly singular.
_MOST_HALVINGS = 12
_SUFFICIENT_DECREASE = 0.01  # the share of the squared mismatch that a full step must remove (Armijo's rule)
_LEAST_REACH = 3.0  # the reach is the most that a step may change a log probability
_DECISIVE = 0.01  # a step beyond the reach is taken if it leaves only this share of the squared mismatch
_REACH_GROWTH = 2.0  # the reach is at most this times the last step,
_REACH_PER_MISMATCH = 0.1  # and this times the length of the mismatch, so that strides are long only from afar


@vector_kernel
def _factorize(J: Floats, pivot: Ints) -> None:
    """LU in place, with partial pivoting. A singular matrix leaves infinities, which the caller sees.

    Parameters
    ----------
    J : (n, n), updated
        The matrix; then U, and below the diagonal L without its unit diagonal.
    pivot : (n,), written
        The row that was swapped with each row in turn.
    """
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
    """Solve a system with the matrix of `_factorize`, or with its transpose.

    Parameters
    ----------
    J : (n, n), read
    pivot : (n,), read
    x : (n,), updated
        The right-hand side; then the solution.
    transposed : bool
    """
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
    """The log of a row of M exp(theta), however small. `theta` is (n_cells,), and is only read."""
    top = -np.inf
    total = 0.0
    for p in range(M[_PTR][row], M[_PTR][row + 1]):
        top = max(top, theta[M[_INDEX][p]])
    for p in range(M[_PTR][row], M[_PTR][row + 1]):
        total += M[_DATA][p] * np.exp(theta[M[_INDEX][p]] - top)
    return top + np.log(total)


@vector_kernel
def _mismatch(M: Matrix, C: Matrix, theta: Floats, eta: Floats, pi: Floats, a: Floats, error: Floats) -> float:
    """Normalize theta, and return the squared length of its mismatch eta - C log(M pi).

    Parameters
    ----------
    M, C : Matrix, read
    theta : (n_cells,), updated
        It is shifted so that its exponentials sum to one.
    eta : (n_cells - 1,), read
    pi : (n_cells,), written
    a : (n_rows,), written
        M pi, but at least `_LEAST`.
    error : (n_cells,), written
        The mismatch, and a last zero for the equation of the total.
    """
    top = theta.max()
    total = 0.0
    size = 0.0
    tiny = False
    for c in range(len(pi)):
        pi[c] = np.exp(theta[c] - top)
        total += pi[c]
    log_total = np.log(total)
    for c in range(len(pi)):
        pi[c] = pi[c] / total
        theta[c] = theta[c] - top - log_total
    for row in range(len(a)):
        total = 0.0
        for p in range(M[_PTR][row], M[_PTR][row + 1]):
            total += M[_DATA][p] * pi[M[_INDEX][p]]
        a[row] = max(total, _LEAST)
        tiny = tiny or total <= _LEAST
    for j in range(len(eta)):
        error[j] = eta[j]
        for p in range(C[_PTR][j], C[_PTR][j + 1]):
            error[j] -= C[_DATA][p] * np.log(a[C[_INDEX][p]])
    for j in range(len(eta) if tiny else 0):  # put the true log in place of the stand-in's
        for p in range(C[_PTR][j], C[_PTR][j + 1]):
            if a[C[_INDEX][p]] == _LEAST:
                error[j] -= C[_DATA][p] * (_log_sum(M, C[_INDEX][p], theta) - np.log(_LEAST))
    for j in range(len(eta)):
        size += error[j] ** 2
    error[len(eta)] = 0.0
    return size


@vector_kernel
def _add_shares(M: Matrix, row: int, theta: Floats, factor: float, out: Floats) -> None:
    """out += factor times each cell's share of a row of M exp(theta), however small that row is.

    Parameters
    ----------
    M : Matrix, read
    row : int
    theta : (n_cells,), read
    factor : float
    out : (n_cells,), updated
    """
    log_sum = _log_sum(M, row, theta)
    for p in range(M[_PTR][row], M[_PTR][row + 1]):
        out[M[_INDEX][p]] += factor * M[_DATA][p] * np.exp(theta[M[_INDEX][p]] - log_sum)


@vector_kernel
def _shortfall(data: Data, i: int, theta: Floats) -> float:
    """What subject i's log-likelihood lacks where `_LEAST` stood in for a cell.

    It is NaN where the stand-in has a visible part in an outcome of several cells. It reads `data`, and the subject's
    log probabilities `theta`, of shape (n_cells,).
    """
    ptr, outcome, weight, set_ptr, set_cell, tau = data
    least = np.log(_LEAST)
    total = tau * np.minimum(theta - least, 0.0).sum()
    for e in range(ptr[i], ptr[i + 1]):
        cells = set_cell[set_ptr[outcome[e]] : set_ptr[outcome[e] + 1]]
        if len(cells) == 1:
            total += weight[e] * min(theta[cells[0]] - least, 0.0)
        elif theta[cells].max() < least + _SWAMPED and theta[cells].min() < least:
            return np.nan
    return total


@vector_kernel
def _invert(M: Matrix, C: Matrix, eta: Floats, theta: Floats, pi: Floats, a: Floats, J: Floats, pivot: Ints) -> bool:
    """Move theta to the solution of eta = C log(M exp(theta)). Return False if none is found.

    Parameters
    ----------
    M, C : Matrix, read
    eta : (n_cells - 1,), read
    theta : (n_cells,), updated
        The start; then the log probabilities.
    pi : (n_cells,), written
    a : (n_rows,), written
        M pi, but at least `_LEAST`.
    J : (n_cells, n_cells), written
    pivot : (n_cells,), written
        The factors of the Jacobian d(eta, log total) / d theta at the solution.
    """
    reach = _LEAST_REACH
    step = np.empty(len(pi))
    error = np.empty(len(pi))
    trial = np.empty(len(pi))
    size = _mismatch(M, C, theta, eta, pi, a, error)
    goal = _GOAL * (len(eta) + (eta * eta).sum())
    for _ in range(_MOST_STEPS):
        # The Jacobian: first from the sums that have their digits, then from the tiny ones by their logs.
        J[:] = 0.0
        for j in range(len(eta)):
            for p in range(C[_PTR][j], C[_PTR][j + 1]):
                row = C[_INDEX][p]
                factor = C[_DATA][p] / a[C[_INDEX][p]]
                for q in range(M[_PTR][row], M[_PTR][row + 1] if a[row] > _LEAST else 0):
                    J[j, M[_INDEX][q]] += factor * M[_DATA][q] * pi[M[_INDEX][q]]
        for j in range(len(eta) if a.min() == _LEAST else 0):
            for p in range(C[_PTR][j], C[_PTR][j + 1]):
                if a[C[_INDEX][p]] == _LEAST:
                    _add_shares(M, C[_INDEX][p], theta, C[_DATA][p], J[j])
        for c in range(len(pi)):
            J[len(eta), c] = pi[c]
            step[c] = error[c]

        _factorize(J, pivot)
        _solve(J, pivot, step, False)
        longest = np.abs(step).max()
        length = 1.0
        if size < goal:  # if the steps have not shrunk too, theta is running off to the boundary
            return longest < _SETTLED_STEP

        # Backtrack until the step lowers the mismatch enough, and is within reach or decisive.
        for _ in range(_MOST_HALVINGS):
            for c in range(len(pi)):
                trial[c] = theta[c] + length * step[c]
            new = _mismatch(M, C, trial, eta, pi, a, error)
            is_lower = new < (1.0 - _SUFFICIENT_DECREASE * length) * size
            if is_lower and (length * longest <= reach or new < _DECISIVE * size):
                break
            length = min(length / 2, reach / longest)
        else:
            return _mismatch(M, C, theta, eta, pi, a, error) < _ACCEPTABLE * goal and longest < _SETTLED_STEP
        for c in range(len(pi)):
            theta[c] = trial[c]
        size = new
        reach = max(_LEAST_REACH, min(_REACH_GROWTH * length * longest, _REACH_PER_MISMATCH * np.sqrt(new)))
    return False


@vector_kernel
def by_newton(
    M: Matrix,
    C: Matrix,
    group: Ints,
    predictors: Floats,
    data: Data,
    subjects: Ints,
    stop_early: bool,
    state: State,
    uses: Ints,
    status: Floats,
    out: Out,
) -> None:
    """Invert the link for the listed subjects of a chunk, and write what `out` asks for.

    Parameters
    ----------
    M, C : Matrix, read
        The first row of M is the total, and its last rows are the cells.
    group : (n_cells - 1,), read
        The linear predictor that is each entry of eta. If it is negative, the entry is zero.
    predictors : (n_predictors, n_subjects), read
    data : Data, read
    subjects : (n_listed,), read
        They are solved one by one, and reported `LANES` at once.
    stop_early : bool
        Whether to return at the first impossible subject, and leave the rest undone.
    state : State, scratch
    uses : (n_rows, n_predictors + 1), read
        In each row, the number of predictors and then all of them.
    status : (n_padded,), written
        SOLVED or IMPOSSIBLE, for each listed subject in turn.
    out : Out, written in the same order
    """
    n_rows = len(M[_PTR]) - 1
    n_cells = len(group) + 1
    n_predictors = len(predictors)
    first = n_rows - n_cells  # the row of the first cell

    a, da, slope, bend, seen, _ = state

    # For one subject.
    eta = np.empty(n_cells - 1)
    theta = np.empty(n_cells)
    pi = np.empty(n_cells)
    sums = np.empty(n_rows)
    x = np.empty(n_cells)  # a right-hand side, and then its solution
    J = np.empty((n_cells, n_cells))
    pivot = np.empty(n_cells, np.int64)
    shares = np.empty(n_cells)
    for start in range(0, len(subjects), LANES):
        batch = subjects[start : start + LANES]
        slope[:] = 0.0
        bend[:] = 0.0
        for lane, i in enumerate(batch):
            for j in range(n_cells - 1):
                eta[j] = predictors[group[j], i] if group[j] >= 0 else 0.0
            theta[:] = 0.0
            status[start + lane] = SOLVED if _invert(M, C, eta, theta, pi, sums, J, pivot) else IMPOSSIBLE
            if status[start + lane] == IMPOSSIBLE and stop_early:
                return
            for row in range(n_rows):
                a[row, lane] = sums[row]
            tiny = sums.min() == _LEAST

            # The derivative of theta with respect to each predictor, and from it that of the sums.
            for g in range(n_predictors):
                for j in range(n_cells):
                    x[j] = 1.0 if j < n_cells - 1 and group[j] == g else 0.0
                _solve(J, pivot, x, False)
                for row in range(n_rows):
                    da[row, g, lane] = 0.0
                    for p in range(M[_PTR][row], M[_PTR][row + 1]):
                        da[row, g, lane] += M[_DATA][p] * pi[M[_INDEX][p]] * x[M[_INDEX][p]]
                for row in range(n_rows if tiny else 0):
                    if sums[row] == _LEAST:
                        shares[:] = 0.0
                        _add_shares(M, row, theta, _LEAST, shares)
                        da[row, g, lane] = (shares * x).sum()

            observe(data, i, lane, a, slope, bend, seen)
            if tiny:
                seen[OTHER_TERMS, lane] += _shortfall(data, i, theta)

            # The curvature of the link, weighted by the score with respect to every entry of eta.
            for c in range(n_cells):
                x[c] = slope[c, lane] * a[first + c, lane]
            _solve(J, pivot, x, True)
            for j in range(n_cells - 1):
                for p in range(C[_PTR][j], C[_PTR][j + 1]):
                    bend[C[_INDEX][p], lane] -= x[j] * C[_DATA][p] / a[C[_INDEX][p], lane] ** 2
        report(data, subjects, start, state, uses, out)
