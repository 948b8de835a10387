"""Intervals by inverting a test: the values of a quantity at which its statistic stays below a critical value.

The *excess* of a value is the root of its statistic less the normal quantile z. It is nearly linear on each side of the
estimate, which suits a root finder, and each evaluation costs a fit. It says one of four things:

    negative     the value is inside the interval
    positive     it is outside; zero is an end
    infinite     no table has that value, so it lies beyond the *edge* of the possible values
    NaN          the fit failed, and nothing is known

Each end is found in three steps: walk out until a value is not inside, close in until the outer value has a finite
excess, and find the root between the two. If no outer value has one, the end is the edge.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from mphsparse.autodiff.program import Program
from mphsparse.data import cells
from mphsparse.data.table import Table
from mphsparse.quantities.base import Quantity
from mphsparse.quantities.context import Context
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.estimators.solution import TableSolution
from mphsparse.tables.inference import fit_statistics

KINDS = ("profile", "score", "score-nested")

_Excess: TypeAlias = Callable[[float], float]

# A fitted count below this may be what the solver left of a zero, so it may be zero in the other fit at no cost.
_NEGLIGIBLE_COUNT = 1e-6

# The natural scales. They only set the first step, so a rough figure will do.
_N_PERTURBED_TABLES = 8
_LEAST_NOISY_COUNT = 4.0  # a smaller count is perturbed as this one is, by a half on the scale of logs
_FEWEST_SUBJECTS = 10  # a table with a smaller total is taken to hold this many subjects, of smaller weight

# The first step.
_DEFAULT_SCALE = 0.1  # where there is no other; the walk soon doubles it
_LEAST_REGULAR_SE = 1e-3  # of the natural scale; a smaller standard error is degenerate, and no guide to the width
_MOST_SE = 3  # natural scales; a larger standard error would overshoot into values that are hard to fit
_TRIAL_SIZES = tuple(2.0**power for power in range(-1, 6))  # the usual sizes of a logit or a log odds ratio

# The search for an end. Each count trades fits against reach or accuracy.
_MOST_DOUBLINGS = 14  # an end beyond 2^14 first steps is reported as infinite
_MOST_HALVINGS = 26  # they locate an edge to about 1e-8 of the bracket
_MOST_FAILURES = 6  # among those halvings; a fit that fails is the slowest kind
_EDGE = 1e-3  # of the first step, how near to the edge an end must be known
_ROOT_TOLERANCE = 1e-9  # of the first step; the fits are no more accurate


def statistic_between(kind: str, fit: TableSolution, held: TableSolution) -> float:
    """How much worse the fit is with the quantity held at a value, by one of the `KINDS` of statistic."""
    if kind == "profile":
        return held.g2 - fit.g2
    if kind == "score":
        return fit_statistics.pearson(held) - fit_statistics.pearson(fit)
    return _pearson_between(fit, held)


def _pearson_between(fit: TableSolution, held: TableSolution) -> float:
    """Pearson's statistic with the counts of `fit` as the observed ones, over the cells of either fit."""
    codes, place = cells.distinct(cells.join([fit.support.codes, held.support.codes]), fit.equations.table.shape)
    n_first = len(fit.support.codes)
    m = np.bincount(place[:n_first], fit.support.fitted, len(codes))
    m_held = np.bincount(place[n_first:], held.support.fitted, len(codes))
    counted = (m_held > 0) | (m > _NEGLIGIBLE_COUNT)
    return float(np.sum((m - m_held) ** 2 / m_held, where=counted))


def natural_scales(table: Table, quantity: Quantity) -> Floats:
    """How far each entry moves when the counts change by about their sampling error, and empty cells gain a subject.

    Unlike a standard error it is not zero on a boundary, at a stationary point, or where an inequality binds.
    """
    context = Context.of(table)
    nodes = quantity.nodes(context)
    layout = context.layout
    program = Program(nodes, layout.size)

    occupied = layout.columns(table.codes)
    log_error = np.maximum(table.counts, _LEAST_NOISY_COUNT) ** -0.5

    # Mass is added to a cell in each margin entry, so that no entry is zero.
    cover_codes, _ = cells.distinct(layout.cover(table.codes), table.shape)
    cover = layout.columns(cover_codes)
    subject = min(1.0, table.total / _FEWEST_SUBJECTS)
    mean_added = subject / len(cover_codes) ** 0.5

    rng = np.random.default_rng(0)
    values = []
    for _ in range(_N_PERTURBED_TABLES):
        counts = table.counts * np.exp(log_error * rng.standard_normal(len(log_error)))
        added = rng.exponential(mean_added, len(cover_codes))
        values.append(program.values(occupied.margins(counts) + cover.margins(added)))
    return np.std(values, axis=0)


class _End(NamedTuple):
    """One end of an interval. If it is not `sure`, the fits beyond it failed."""

    value: float
    sure: bool


@dataclass
class _Bracket:
    """A value inside the interval, and one further out that is not known to be inside."""

    inside: float
    outside: float
    outer_excess: float

    @property
    def has_root(self) -> bool:
        """Whether the excess is known to change its sign between the two."""
        return bool(np.isfinite(self.outer_excess))

    def narrow(self, value: float, excess: float) -> None:
        """Move one side to a value between the two."""
        if excess < 0:
            self.inside = value
        else:
            self.outside = value
            self.outer_excess = excess


def interval(
    statistic: Callable[[float], float], estimate: float, se: float, scale: float, z: float
) -> tuple[float, float]:
    """The lower and the upper value at which `statistic` reaches z^2; NaN for an end near which the fits failed.

    `statistic` is infinite where no table has that value, and NaN where the fit failed. The standard error `se`, and
    the `scale` from `natural_scales`, set the first step; either may be zero or NaN.
    """

    def excess(value: float) -> float:
        return float(np.sqrt(np.maximum(statistic(value), 0.0))) - z

    if not 0 < scale < np.inf:
        scale = se if se > 0 else _DEFAULT_SCALE
    se_is_regular = se > _LEAST_REGULAR_SE * scale

    # Start from the estimate, or else from any finite value inside.
    start = estimate
    if not np.isfinite(estimate):
        start = _finite_value_inside(excess, estimate)
        if np.isnan(start):
            return np.nan, np.nan
        scale = min(scale, abs(start))

    step = z * (min(se, _MOST_SE * scale) if se_is_regular else scale)
    lower = _End(estimate, sure=True) if estimate == -np.inf else _find_end(excess, start, -step)
    upper = _End(estimate, sure=True) if estimate == np.inf else _find_end(excess, start, step)

    # An estimate without a standard error may be the extreme value of its quantity: then every fit beyond it fails.
    # That is believed if the fits on its other side succeeded.
    found_an_end = any(end.sure and end.value != estimate for end in (lower, upper))
    may_be_extreme = found_an_end and not se_is_regular

    def reported(end: _End) -> float:
        is_extreme = may_be_extreme and end.value == estimate
        return end.value if end.sure or is_extreme else np.nan

    return reported(lower), reported(upper)


def _finite_value_inside(excess: _Excess, estimate: float) -> float:
    """A value inside the interval of an infinite or undefined estimate; NaN if none is found."""
    signs = [1, -1] if np.isnan(estimate) else [np.sign(estimate)]
    for size in _TRIAL_SIZES:
        for sign in signs:
            if excess(sign * size) < 0:
                return sign * size
    return np.nan


def _find_end(excess: _Excess, start: float, step: float) -> _End:
    """The end that lies in the direction of `step` from `start`, a value inside."""
    bracket = _walk_out(excess, start, step)
    if bracket is None:
        return _End(float(np.copysign(np.inf, step)), sure=True)

    # The estimate itself is often the edge. One fit just beside it then saves all the halvings.
    if not bracket.has_root and bracket.inside == start:
        beside = start + _EDGE * step
        excess_beside = excess(beside)
        if not np.isfinite(excess_beside):
            return _End(start, sure=excess_beside == np.inf or bracket.outer_excess == np.inf)
        bracket.narrow(beside, excess_beside)

    _close_in(excess, bracket)
    if bracket.has_root:
        return _root(excess, bracket, start, tolerance=_ROOT_TOLERANCE * abs(step))

    # The end is the edge. Just beyond it a fit can neither succeed nor be proved impossible, so look a little further.
    proved = bracket.outer_excess == np.inf or excess(bracket.inside + _EDGE * step) == np.inf
    return _End(bracket.inside, sure=proved)


def _walk_out(excess: _Excess, inside: float, step: float) -> _Bracket | None:
    """Take steps of doubling length until a value is not inside; None if all are."""
    for _ in range(_MOST_DOUBLINGS):
        value = inside + step
        found = excess(value)
        if not found < 0:  # NaN ends the walk too
            return _Bracket(inside, outside=value, outer_excess=found)
        inside = value
        step = 2 * step
    return None


def _close_in(excess: _Excess, bracket: _Bracket) -> None:
    """Halve the bracket until it has a root, has shrunk to the edge, or too many fits have failed."""
    n_failures = 0
    for _ in range(_MOST_HALVINGS):
        if bracket.has_root or n_failures == _MOST_FAILURES:
            return
        middle = (bracket.inside + bracket.outside) / 2
        found = excess(middle)
        bracket.narrow(middle, found)
        if np.isnan(found):
            n_failures += 1


def _root(excess: _Excess, bracket: _Bracket, start: float, tolerance: float) -> _End:
    """The value in the bracket whose excess is zero, by Brent's method."""
    from scipy.optimize import brentq

    def without_fit_at_start(value: float) -> float:
        # The start is known to be inside, and a fit there can fail if it is the edge. Any negative number will do.
        return -1.0 if value == start else excess(value)

    try:
        root = brentq(without_fit_at_start, bracket.inside, bracket.outside, xtol=tolerance)
    except (ValueError, RuntimeError):  # a fit in between failed
        return _End(np.nan, sure=False)
    return _End(float(root), sure=True)
