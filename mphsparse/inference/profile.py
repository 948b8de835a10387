"""Intervals by inverting a test: the values of a quantity at which its statistic stays below a critical value."""

from collections.abc import Callable

import numpy as np

from mphsparse.data import cells
from mphsparse.inference import statistics
from mphsparse.solvers.solution import TableSolution

KINDS = ("profile", "score", "score-nested")


def statistic_between(kind: str, fit: TableSolution, held: TableSolution) -> float:
    """How much worse the fit is with the quantity held at a value."""
    if kind == "profile":
        return held.g2 - fit.g2
    if kind == "score":
        return statistics.pearson(held) - statistics.pearson(fit)
    (a, _, m), (b, _, other) = fit.support, held.support
    place = cells.distinct(cells.join([a, b]), fit.equations.table.shape)[1]
    m, other = np.bincount(place[: len(a)], m, place.max() + 1), np.bincount(place[len(a) :], other, place.max() + 1)
    return float(np.sum((m - other) ** 2 / other, where=(other > 0) | (m > 1e-6)))


def interval(statistic: Callable[[float], float], estimate: float, se: float, z: float) -> tuple[float, float]:
    """The ends. `statistic` is infinite where no table has that value, and NaN where the fit failed."""

    def excess(value: float) -> float:
        return float(np.sqrt(np.maximum(statistic(value), 0.0))) - z

    inside, step = estimate, se * z if se > 0 else 0.1
    if not np.isfinite(estimate):
        tries = (
            sign * 2.0**n for n in range(-1, 6) for sign in ([np.sign(estimate)] if estimate == estimate else [1, -1])
        )
        if (found := next((value for value in tries if excess(value) < 0), None)) is None:
            return np.nan, np.nan
        inside = found
    low, high = (estimate if estimate == side * np.inf else _end(excess, inside, side * step) for side in (-1, 1))
    return low, high


def _end(excess: Callable[[float], float], inside: float, step: float) -> float:
    from scipy.optimize import brentq

    centre, scale = inside, abs(step)
    for _ in range(14):
        if not (above := excess(outside := inside + step)) < 0:
            break
        inside, step = outside, 2 * step
    else:
        return float(np.copysign(np.inf, step))
    while not np.isfinite(above):  # beyond what is possible: close in on the edge
        if abs(outside - inside) < 1e-8 * scale:
            return inside if above == np.inf or abs(inside - centre) < 1e-4 * scale else np.nan
        if (middle := excess(value := (inside + outside) / 2)) < 0:
            inside = value
        else:
            outside, above = value, middle
    try:
        return float(
            brentq(lambda value: excess(value) if value != centre else -1.0, inside, outside, xtol=1e-9 * scale)
        )
    except ValueError:  # a fit in between failed
        return np.nan
