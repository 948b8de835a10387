"""Each subject's likelihood, score and information, where eta = C log(M pi) can be inverted one entry at a time.

Each entry of eta in turn leaves one unknown x, which some sums of cells gain and as many lose. That order comes from
`regression.inverse_link`. The sums are differences of earlier ones, so small ones lose their digits: such subjects are
marked UNSURE, and go to `link_newton`. The shapes and the tuples `data` and `out` are described in `link_likelihood`.
"""

import numpy as np

from mphsparse.kernels.jit import vector_kernel
from mphsparse.kernels.link_likelihood import (
    IMPOSSIBLE,
    INFORMATION,
    LOGLIK,
    SOLVED,
    UNSURE,
    Data,
    Out,
    observe,
    report,
)
from mphsparse.runtime.arrays import Floats, Ints

Steps = tuple[Ints, Ints, Floats, Ints, Ints, Floats, Ints]  # see `sequential`

_TINY = 1e-11  # differences of probabilities have no digits left below this
_LEAST_OBSERVED = 1e4 * _TINY  # the log of an observed outcome's probability enters the likelihood, so it needs more
_SURELY_NEGATIVE = -100 * _TINY  # a sum below this is no rounding error

_LOGIT_RANGE = 40.0  # beyond this logit, the root cannot be told from an end of its interval in a double
_ROOT_STEPS = 100  # bisection alone would need 33 to bring that range down to the tolerance
_ROOT_TOLERANCE = 1e-8  # Newton's method squares the error, so a step this short leaves only rounding

_PRODUCT_BLOCK = 256  # subjects in one GEMM: more spread the cost of a call, fewer keep its operands in the cache


@vector_kernel
def _root(a: Floats, plus: Ints, minus: Ints, odds: Floats, x: Floats) -> None:
    """Solve  prod(a[plus] + x) = odds prod(a[minus] - x)  in each lane, with every factor positive if that can be.

    Parameters
    ----------
    a : (n_rows, lanes), read
        The sums of cells, without the unknown.
    plus, minus : (n_factors,), read
        The rows that gain x, and those that lose it.
    odds : (lanes,), read
    x : (lanes,), written
    """
    p = plus[0]
    m = minus[0]
    if len(plus) == 1:
        for lane in range(len(x)):
            x[lane] = (odds[lane] * a[m, lane] - a[p, lane]) / (1.0 + odds[lane])
    elif len(plus) == 2:  # Plackett's quadratic, by whichever form of its root does not cancel
        q = plus[1]
        n = minus[1]
        for lane in range(len(x)):
            b = a[p, lane] + a[q, lane] + odds[lane] * (a[m, lane] + a[n, lane])
            c = odds[lane] * a[m, lane] * a[n, lane] - a[p, lane] * a[q, lane]
            root = np.sqrt(b * b + 4.0 * (1.0 - odds[lane]) * c)
            x[lane] = 2.0 * c / (b + root) if b > 0.0 else (root - b) / (2.0 * (1.0 - odds[lane]))
    else:  # Newton's method on the logit of x's place in its interval, in which the equation is nearly linear
        for lane in range(len(x)):
            low = -a[p, lane]
            high = a[m, lane]
            for j in range(len(plus)):
                low = max(low, -a[plus[j], lane])
                high = min(high, a[minus[j], lane])
            x[lane] = 0.5 * (low + high)
            s = 0.0  # the logit, which `below` and `above` bracket
            below = -_LOGIT_RANGE
            above = _LOGIT_RANGE
            for _ in range(_ROOT_STEPS if high > low else 0):
                ratio = 1.0 / odds[lane]
                slope = 0.0
                for j in range(len(plus)):
                    up = a[plus[j], lane] + x[lane]
                    down = a[minus[j], lane] - x[lane]
                    ratio = ratio * (up / down)
                    slope = slope + (up + down) / (up * down)
                error = np.log(ratio)
                below, above = (below, s) if error > 0.0 else (s, above)
                step = error * (high - low) / (slope * (x[lane] - low) * (high - x[lane]))
                s = s - step if below <= s - step <= above else 0.5 * (below + above)  # or else bisect
                x[lane] = low + (high - low) / (1.0 + np.exp(-s))
                if abs(step) < _ROOT_TOLERANCE:
                    break


@vector_kernel
def _combine(x: Floats, first: int, last: int, term_ptr: Ints, term_row: Ints, term_coef: Floats) -> None:
    """Compute the rows first..last of x from earlier ones.

    Parameters
    ----------
    x : (n_rows, any), written in first..last and read before
    first, last : int
    term_ptr, term_row, term_coef : CSR, read
        Each row as a combination of earlier ones.
    """
    for row in range(first, last):
        for j in range(x.shape[1]):
            x[row, j] = 0.0
        for t in range(term_ptr[row], term_ptr[row + 1]):
            source = term_row[t]
            coef = term_coef[t]
            for j in range(x.shape[1]):
                x[row, j] += coef * x[source, j]


@vector_kernel
def _pass_back(x: Floats, first: int, last: int, term_ptr: Ints, term_row: Ints, term_coef: Floats) -> None:
    """The transpose of `_combine`: add the rows first..last of x to those that they were computed from.

    Parameters
    ----------
    x : (n_rows, any), updated before `last`
    first, last : int
    term_ptr, term_row, term_coef : CSR, read
        Each row as a combination of earlier ones.
    """
    for row in range(last - 1, first - 1, -1):
        for t in range(term_ptr[row], term_ptr[row + 1]):
            source = term_row[t]
            coef = term_coef[t]
            for j in range(x.shape[1]):
                x[source, j] += coef * x[row, j]


@vector_kernel
def sequential(
    steps: Steps,
    group: Ints,
    uses: Ints,
    odds: Floats,
    data: Data,
    lanes: int,
    status: Ints,
    out: Out,
) -> None:
    """Invert the link for all the subjects of a chunk, and write what `out` asks for.

    Parameters
    ----------
    steps : tuple, read
        The order of solution, with a step for each entry of eta.

        - starts, (n_steps + 1,): step j fixes the rows `starts[j]:starts[j + 1]`. The cells begin at `starts[-1]`.
        - sides, (n_rows,): the rows, with those of positive sign first within each step.
        - sign, (n_rows,): whether the row gains (1) or loses (-1) its step's unknown.
        - term_ptr, term_row, term_coef, CSR: each row, but for the unknown, as a combination of earlier rows.
        - turn, (n_steps,): 1 or -1. The sum of sign * log(row) over the step is `turn` times its entry of eta.
    group : (n_steps,), read
        The linear predictor that is each step's entry of eta. If it is negative, the entry is zero.
    uses : (n_rows, n_predictors), read
        Whether a row depends on a predictor.
    odds : (n_predictors, n_subjects), read
        The exponential of each predictor.
    data : Data, read
    lanes : int
        How many subjects are solved at once.
    status : (n_subjects,), written
        SOLVED, UNSURE or IMPOSSIBLE. What `out` holds for a subject has a meaning only with SOLVED.
    out : Out, written
    """
    starts, sides, sign, term_ptr, term_row, term_coef, turn = steps
    n_rows = len(sign)
    n_predictors, n_subjects = odds.shape
    first = starts[-1]  # the row of the first cell
    a = np.ones((n_rows, lanes))
    inverse = np.ones((n_rows, lanes))  # sign / a: the gradient of a step's equation
    adjoint = np.empty((n_rows, lanes))  # the derivative of the log-likelihood with respect to each row
    bend = np.empty((n_rows, lanes))
    da = np.zeros((n_rows, n_predictors, lanes))
    slope = np.empty((n_rows - first, lanes))
    rates = np.empty((len(group), lanes))  # the derivative of each step's unknown with respect to its equation
    x = np.empty(lanes)  # a step's unknown, and scratch elsewhere
    ratio = np.ones(lanes)
    total = np.ones(lanes)
    least = np.empty(lanes)
    flat = da.reshape(n_rows, n_predictors * lanes)
    for start in range(0, n_subjects, lanes):
        count = min(lanes, n_subjects - start)
        for j in range(len(group)):
            # Solve this step's equation for its unknown, and complete its rows.
            begin = starts[j]
            end = starts[j + 1]
            g = group[j]
            _combine(a, begin, end, term_ptr, term_row, term_coef)
            _combine(flat, begin, end, term_ptr, term_row, term_coef)
            for lane in range(count):
                if g < 0:
                    wanted = 1.0
                elif turn[j] > 0:
                    wanted = odds[g, start + lane]
                else:
                    wanted = 1.0 / odds[g, start + lane]
                ratio[lane] = wanted
            _root(a, sides[begin : (begin + end) // 2], sides[(begin + end) // 2 : end], ratio, x)
            rates[j] = 0.0
            for row in range(begin, end):
                for lane in range(lanes):
                    a[row, lane] += sign[row] * x[lane]
                    inverse[row, lane] = sign[row] / a[row, lane]
                    rates[j, lane] += sign[row] * inverse[row, lane]
            for lane in range(lanes):
                rates[j, lane] = 1.0 / rates[j, lane]

            # Differentiate the equation, for the unknown's share of da.
            for h in range(n_predictors):
                if uses[begin, h]:
                    x[:] = turn[j] if h == g else 0.0
                    for row in range(begin, end):
                        for lane in range(lanes):
                            x[lane] -= inverse[row, lane] * da[row, h, lane]
                    for row in range(begin, end):
                        for lane in range(lanes):
                            da[row, h, lane] += sign[row] * rates[j, lane] * x[lane]

        # The cells, the likelihood, and whether their digits can be trusted.
        _combine(a, first, n_rows, term_ptr, term_row, term_coef)
        _combine(flat, first, n_rows, term_ptr, term_row, term_coef)
        least[:] = 1.0
        for row in range(n_rows - 1, 0, -1):  # the first small sum counts: those after it have no meaning
            for lane in range(lanes):
                least[lane] = least[lane] if a[row, lane] > _TINY else a[row, lane]
        slope[:] = 0.0
        bend[:] = 0.0
        subjects = np.arange(start, start + count)
        observe(data, subjects, 0, a[first:], slope, bend[first:], out[LOGLIK], total, x)
        for lane in range(count):
            fine = least[lane] > _TINY and x[lane] > _LEAST_OBSERVED
            if fine:
                verdict = SOLVED
            elif least[lane] < _SURELY_NEGATIVE:
                verdict = IMPOSSIBLE
            else:
                verdict = UNSURE
            status[start + lane] = verdict

        # The observed information needs the curvature of the link, weighted by the score with respect to every
        # entry of eta. One pass back through the steps gives both.
        if len(out[INFORMATION]):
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
    """The sums over the subjects of W[j] z[k] z[m], by one small GEMM for each block of subjects.

    Parameters
    ----------
    W : (n_weights, n_subjects), read
    z : (n_covariates, n_subjects), read

    Returns
    -------
    (n_weights, n_covariates (n_covariates + 1) / 2)
        The pair m <= k is in column k (k + 1) / 2 + m.
    """
    pairs = len(z) * (len(z) + 1) // 2
    block = _PRODUCT_BLOCK
    left = np.empty((len(W), block))
    right = np.empty((pairs, block))
    total = np.zeros((len(W), pairs))
    for start in range(0, z.shape[1], block):
        count = min(block, z.shape[1] - start)
        if count < block:  # the last block is padded with zeros
            left[:] = 0.0
            right[:] = 0.0
        for j in range(len(W)):
            source = W[j, start:]
            for i in range(count):
                left[j, i] = source[i]
        for k in range(len(z)):
            for m in range(k + 1):
                row = right[k * (k + 1) // 2 + m]
                first = z[k, start:]
                second = z[m, start:]
                for i in range(count):
                    row[i] = first[i] * second[i]
        total += left @ right.T
    return total
