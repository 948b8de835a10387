"""Intervals by inverting a test: the values of a quantity at which its statistic stays below a critical value."""

from collections.abc import Callable

import numpy as np

from mphsparse.autodiff.program import Program
from mphsparse.data import cells
from mphsparse.quantities.base import Quantity
from mphsparse.quantities.context import Context
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.estimators.solution import TableSolution
from mphsparse.tables.inference import fit_statistics

KINDS = ("profile", "score", "score-nested")
_EDGE = 1e-3  # of the first step, how near to the edge of the possible values an end must be known
_MOST_HALVINGS, _MOST_FAILURES = 26, 6


def statistic_between(kind: str, fit: TableSolution, held: TableSolution) -> float:
    """How much worse the fit is with the quantity held at a value."""
    if kind == "profile":
        return held.g2 - fit.g2
    if kind == "score":
        return fit_statistics.pearson(held) - fit_statistics.pearson(fit)
    (a, _, m), (b, _, other) = fit.support, held.support
    place = cells.distinct(cells.join([a, b]), fit.equations.table.shape)[1]
    m, other = np.bincount(place[: len(a)], m, place.max() + 1), np.bincount(place[len(a) :], other, place.max() + 1)
    return float(np.sum((m - other) ** 2 / other, where=(other > 0) | (m > 1e-6)))


def natural_scales(solution: TableSolution, quantity: Quantity) -> Floats:
    """How far each entry moves when the counts change by about their sampling error, and empty cells gain a subject.

    Unlike a standard error it is not zero on a boundary, at a stationary point, or where an inequality binds.
    """
    table, rng = solution.equations.table, np.random.default_rng(0)
    context = Context.of(table)
    nodes, layout, unit = quantity.nodes(context), context.layout, min(1.0, table.total / 10)
    program, codes = Program(nodes, layout.size), cells.distinct(layout.cover(table.codes), table.shape)[0]
    seen, spread, noise = layout.columns(table.codes), layout.columns(codes), np.maximum(table.counts, 4.0) ** -0.5
    values = [
        program.values(
            seen.margins(table.counts * np.exp(noise * rng.standard_normal(len(noise))))
            + spread.margins(rng.exponential(unit / len(codes) ** 0.5, len(codes)))
        )
        for _ in range(8)
    ]
    return np.std(values, axis=0)


def interval(
    statistic: Callable[[float], float], estimate: float, se: float, scale: float, z: float
) -> tuple[float, float]:
    """The ends. `statistic` is infinite where no table has that value, and NaN where the fit failed.

    `scale` is that of `natural_scales`.
    """

    def excess(value: float) -> float:
        return float(np.sqrt(np.maximum(statistic(value), 0.0))) - z

    scale = scale if 0 < scale < np.inf else se if se > 0 else 0.1
    inside, regular = estimate, se > 1e-3 * scale
    if not np.isfinite(estimate):
        signs = [np.sign(estimate)] if estimate == estimate else [1, -1]
        tries = (sign * 2.0**n for n in range(-1, 6) for sign in signs)
        if (found := next((value for value in tries if excess(value) < 0), None)) is None:
            return np.nan, np.nan
        inside, scale = found, min(scale, abs(found))
    step = z * (min(se, 3 * scale) if regular else scale)
    ends = [(estimate, True) if estimate == side * np.inf else _end(excess, inside, side * step) for side in (-1, 1)]
    # An estimate without a standard error may be the extreme value of its quantity: then every fit beyond it fails.
    extreme = not regular and any(sure and end != estimate for end, sure in ends)
    low, high = (end if sure or (extreme and end == estimate) else np.nan for end, sure in ends)
    return low, high


def _end(excess: Callable[[float], float], inside: float, step: float) -> tuple[float, bool]:
    """One end, and whether it is sure: if not, the fits beyond it failed."""
    from scipy.optimize import brentq

    centre, scale, failures = inside, abs(step), 0
    for _ in range(14):
        if not (above := excess(outside := inside + step)) < 0:
            break
        inside, step = outside, 2 * step
    else:
        return float(np.copysign(np.inf, step)), True
    if not np.isfinite(above) and inside == centre:  # the estimate itself is often the edge
        if not np.isfinite(near := excess(value := centre + _EDGE * step)):
            return centre, near == np.inf or above == np.inf
        inside, outside, above = (value, outside, above) if near < 0 else (centre, value, near)
    for _ in range(_MOST_HALVINGS):  # beyond what is possible: close in on the edge
        if np.isfinite(above) or failures == _MOST_FAILURES:
            break
        if (middle := excess(value := (inside + outside) / 2)) < 0:
            inside = value
        else:
            outside, above, failures = value, middle, failures + int(np.isnan(middle))
    if not np.isfinite(above):  # just beyond the edge, a fit can neither succeed nor be proved impossible
        return inside, above == np.inf or excess(inside + np.copysign(_EDGE * scale, step)) == np.inf
    try:
        root = brentq(lambda value: excess(value) if value != centre else -1.0, inside, outside, xtol=1e-9 * scale)
    except (ValueError, RuntimeError):  # a fit in between failed
        return np.nan, False
    return float(root), True
