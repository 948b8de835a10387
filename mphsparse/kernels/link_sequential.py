"""Each subject's likelihood, score and information, where eta = C log(M pi) can be inverted one entry at a time.

Each entry of eta in turn leaves one unknown x, which some sums of cells gain and as many lose. That order comes from
`regression.inverse_link`. The sums are differences of earlier ones, so small ones lose their digits: such subjects are
marked UNSURE, and go to `link_newton`. The shapes and the tuples `data` and `out` are described in `link_likelihood`.
"""

import numpy as np

from mphsparse.kernels.jit import lean_kernel, lean_part
from mphsparse.kernels.link_likelihood import (
    INFORMATION,
    LANES,
    LEAST,
    TINY,
    Data,
    Out,
    State,
    clear,
    filled,
    load,
    observe,
    report,
    status_of,
)
from mphsparse.kernels.vectors import Vector, absolute, any_less, exp, if_less, log, sqrt, store
from mphsparse.runtime.arrays import Floats, Ints

Steps = tuple[Ints, Ints, Floats, Ints, Ints, Floats, Ints]  # see `sequential`

_LOGIT_RANGE = 40.0  # beyond this logit, the root cannot be told from an end of its interval in a double
_ROOT_STEPS = 100  # bisection alone would need 33 to bring that range down to the tolerance
_ROOT_TOLERANCE = 1e-8  # Newton's method squares the error, so a step this short leaves only rounding
_WIDEST_RATIO = 1e300  # within which `log` holds


@lean_kernel
def _root_of_many(a: Floats, sides: Ints, begin: int, end: int, odds: Floats) -> None:
    """`_root` by Newton's method on the logit of x's place in its interval, in which the equation is nearly linear.

    `odds` is (LANES,), and is overwritten with x.
    """
    half = (end - begin) // 2
    low = filled(-1.0)
    high = filled(1.0)
    for j in range(np.uint64(begin), np.uint64(begin + half)):
        least = 0.0 - load(a, sides[j] * LANES)
        most = load(a, sides[j + np.uint64(half)] * LANES)
        low = if_less(low, least, least, low)
        high = if_less(most, high, most, high)
    x = 0.5 * (low + high)
    s = filled(0.0)  # the logit, which `below` and `above` bracket
    below = filled(-_LOGIT_RANGE)
    above = filled(_LOGIT_RANGE)
    last_step = if_less(low, high, 1.0, filled(0.0))  # a lane is done once this is short

    for _ in range(_ROOT_STEPS):
        if not any_less(_ROOT_TOLERANCE, last_step):
            break
        ratio = 1.0 / load(odds, 0)
        slope = filled(0.0)
        for j in range(np.uint64(begin), np.uint64(begin + half)):
            up = load(a, sides[j] * LANES) + x
            down = load(a, sides[j + np.uint64(half)] * LANES) - x
            inverse = 1.0 / (up * down)
            ratio *= up * up * inverse
            slope += (up + down) * inverse
        ratio = if_less(ratio, _WIDEST_RATIO, ratio, _WIDEST_RATIO)
        error = log(if_less(ratio, 1.0 / _WIDEST_RATIO, 1.0 / _WIDEST_RATIO, ratio))
        below = if_less(0.0, error, below, s)
        above = if_less(0.0, error, s, above)
        step = error * (high - low) / (slope * (x - low) * (high - x))
        middle = 0.5 * (below + above)
        newton = s - step
        newton = if_less(absolute(step), np.inf, newton, middle)
        s = if_less(newton, below, middle, if_less(above, newton, middle, newton))  # or else bisect
        x = if_less(_ROOT_TOLERANCE, last_step, low + (high - low) / (1.0 + exp(0.0 - s)), x)
        length = if_less(absolute(step), np.inf, absolute(step), 1.0)
        last_step = if_less(_ROOT_TOLERANCE, last_step, length, last_step)
    store(odds, 0, x)


@lean_part
def _root(a: Floats, sides: Ints, begin: int, end: int, odds: Vector, scratch: Floats) -> Vector:
    """Solve  prod(a[plus] + x) = odds prod(a[minus] - x)  in each lane, with every factor positive if that can be.

    Parameters
    ----------
    a : (n_rows, LANES), read
        The sums of cells, without the unknown.
    sides : (n_rows,), read
    begin, end : int
        The first half of `sides[begin:end]` are the rows that gain x, and the second those that lose it.
    odds : vector
    scratch : (at least 1, LANES), scratch
    """
    if end - begin > 4:
        store(scratch, 0, odds)
        _root_of_many(a, sides, begin, end, scratch)
        return load(scratch, 0)
    p = load(a, sides[begin] * LANES)
    m = load(a, sides[end - 1] * LANES)
    if end - begin == 2:
        return (odds * m - p) / (1.0 + odds)
    # Plackett's quadratic, by whichever form of its root does not cancel
    q = load(a, sides[begin + 1] * LANES)
    n = load(a, sides[begin + 2] * LANES)
    b = p + q + odds * (m + n)
    c = odds * m * n - p * q
    root = sqrt(b * b + 4.0 * (1.0 - odds) * c)
    return if_less(0.0, b, 2.0 * c, root - b) / if_less(0.0, b, b + root, 2.0 * (1.0 - odds))


@lean_part
def _combined(a: Floats, row: int, steps: Steps) -> Vector:
    """A row of a as a combination of earlier ones."""
    _, _, _, term_ptr, term_row, term_coef, _ = steps
    found = filled(0.0)
    for t in range(np.uint64(term_ptr[np.uint64(row)]), np.uint64(term_ptr[np.uint64(row + 1)])):
        found += term_coef[t] * load(a, term_row[t] * LANES)
    return found


@lean_part
def _combine_slopes(da: Floats, row: int, steps: Steps, uses: Ints, weight: Vector, sums: Floats) -> None:
    """Write a row of da as the same combination, and add `weight` times it to `sums`, (n_predictors, LANES).

    The predictors are the inner loop, since each row has to wait for the one before it.
    """
    _, _, _, term_ptr, term_row, term_coef, _ = steps
    r = da.shape[1]
    own = np.uint64(row)
    begin, end = np.uint64(term_ptr[own]), np.uint64(term_ptr[own + np.uint64(1)])
    if end - begin == np.uint64(2):  # most rows are a difference
        second = begin + np.uint64(1)
        left, right = term_row[begin] * r, term_row[second] * r
        of_left, of_right = filled(term_coef[begin]), filled(term_coef[second])
        for k in range(np.uint64(1), np.uint64(uses[own, 0] + 1)):
            h = uses[own, k]
            slope = of_left * load(da, (left + h) * LANES) + of_right * load(da, (right + h) * LANES)
            store(da, (row * r + h) * LANES, slope)
            store(sums, h * LANES, load(sums, h * LANES) + weight * slope)
        return
    for k in range(np.uint64(1), np.uint64(uses[own, 0] + 1)):
        h = uses[own, k]
        slope = filled(0.0)
        for t in range(begin, end):
            slope += term_coef[t] * load(da, (term_row[t] * r + h) * LANES)
        store(da, (row * r + h) * LANES, slope)
        store(sums, h * LANES, load(sums, h * LANES) + weight * slope)


@lean_part
def _pass_back(x: Floats, first: int, last: int, steps: Steps) -> None:
    """The transpose of `_combined`: add the rows first..last of x to those that they were computed from."""
    _, _, _, term_ptr, term_row, term_coef, _ = steps
    for row in range(last - 1, first - 1, -1):
        own = load(x, row * LANES)
        for t in range(np.uint64(term_ptr[np.uint64(row)]), np.uint64(term_ptr[np.uint64(row + 1)])):
            at = term_row[t] * LANES
            store(x, at, load(x, at) + term_coef[t] * own)


# Scratch beside a `State`:
#   inverse  (n_rows, LANES)       sign / a: the gradient of a step's equation
#   rates    (n_steps + 1, LANES)  the derivative of each step's unknown with respect to its equation
#   adjoint  (n_rows, LANES)       the derivative of the log-likelihood with respect to each row
Scratch = tuple[Floats, Floats, Floats]


@lean_part
def _solve(
    steps: Steps, group: Ints, uses: Ints, predictors: Floats, start: int, state: State, scratch: Scratch
) -> None:
    """Write a and da of the lanes from `start` on, with the `inverse` and the `rates`."""
    starts, sides, sign, _, _, _, turn = steps
    a, da, _, _, _, sums = state
    inverse, rates, adjoint = scratch
    r = da.shape[1]
    for j in range(len(group)):
        # Solve this step's equation for its unknown, and complete its rows.
        begin = starts[j]
        end = starts[j + 1]
        g = group[j]
        for row in range(begin, end):
            store(a, row * LANES, _combined(a, row, steps))
        odds = filled(1.0) if g < 0 else exp(turn[j] * load(predictors, g * predictors.shape[1] + start))
        x = _root(a, sides, begin, end, odds, adjoint)
        rate = filled(0.0)
        for row in range(begin, end):
            own_sign = sign[np.uint64(row)]
            value = load(a, row * LANES) + own_sign * x
            reciprocal = 1.0 / value
            store(a, row * LANES, value)
            store(inverse, row * LANES, own_sign * reciprocal)
            rate += reciprocal
        rate = 1.0 / rate
        store(rates, j * LANES, rate)

        # Differentiate the equation, for the unknown's share of da.
        clear(sums, 0, r)
        if g >= 0:
            store(sums, g * LANES, filled(-turn[j]))
        for row in range(begin, end):
            _combine_slopes(da, row, steps, uses, load(inverse, row * LANES), sums)
        for row in range(begin, end):
            share = -sign[np.uint64(row)] * rate
            for k in range(np.uint64(1), np.uint64(uses[np.uint64(begin), 0] + 1)):
                h = uses[np.uint64(begin), k]
                at = (row * r + h) * LANES
                store(da, at, load(da, at) + share * load(sums, h * LANES))

    for row in range(starts[-1], len(a)):  # the cells
        store(a, row * LANES, _combined(a, row, steps))
        _combine_slopes(da, row, steps, uses, filled(0.0), sums)


@lean_part
def _bend_by_the_link(steps: Steps, state: State, scratch: Scratch) -> None:
    """Write `bend` of the rows before the cells: the link's curvature, weighted by the score for each entry of eta.

    One pass back through the steps gives both.
    """
    starts, _, sign, _, _, _, _ = steps
    _, _, slope, bend, _, _ = state
    inverse, rates, adjoint = scratch
    first = starts[-1]
    clear(adjoint, 0, first)
    for c in range(len(slope)):
        store(adjoint, (first + c) * LANES, load(slope, c * LANES))
    _pass_back(adjoint, first, len(adjoint), steps)
    for j in range(len(starts) - 2, -1, -1):
        pull = filled(0.0)
        for row in range(starts[j], starts[j + 1]):
            pull += sign[np.uint64(row)] * load(adjoint, row * LANES)
        pull *= load(rates, j * LANES)
        for row in range(starts[j], starts[j + 1]):
            own = load(inverse, row * LANES)
            store(adjoint, row * LANES, load(adjoint, row * LANES) - pull * own)
            store(bend, row * LANES, -sign[np.uint64(row)] * pull * own * own)
        _pass_back(adjoint, starts[j], starts[j + 1], steps)


@lean_kernel
def sequential(
    steps: Steps,
    group: Ints,
    uses: Ints,
    predictors: Floats,
    data: Data,
    subjects: Ints,
    state: State,
    scratch: Scratch,
    status: Floats,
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
    uses : (n_rows, n_predictors + 2), read
        The predictors on which each row depends, as `link_likelihood` lists them.
    predictors : (n_predictors, n_padded), read
    data : Data, read
    subjects : (n_subjects,), read
        The numbers from 0.
    state : State, scratch
        Its `a` must begin with a row of ones, and its `da` and `seen` be zero.
    scratch : Scratch, scratch
    status : (n_padded,), written
        SOLVED, UNSURE or IMPOSSIBLE. What `out` holds for a subject has a meaning only with SOLVED.
    out : Out, written
    """
    a, _, slope, bend, seen, _ = state
    for start in range(0, len(subjects), LANES):
        _solve(steps, group, uses, predictors, start, state, scratch)
        clear(slope, 0, len(slope))
        clear(bend, len(a) - len(slope), len(a))
        for lane in range(min(LANES, len(subjects) - start)):
            observe(data, start + lane, lane, a, slope, bend, seen)

        # Whether the digits can be trusted. The first small sum counts: those after it have no meaning.
        least = filled(1.0)
        for row in range(len(a) - 1, 0, -1):
            value = load(a, row * LANES)
            least = if_less(TINY, value, least, value)
        store(status, start, status_of(least, load(seen, LEAST * LANES)))

        if len(out[INFORMATION]):
            _bend_by_the_link(steps, state, scratch)
        report(data, subjects, start, state, uses, out)
