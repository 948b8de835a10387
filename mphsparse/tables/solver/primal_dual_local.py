"""Evaluate the table problem at a point, and measure how far that point is from a maximum.

`primal_dual` defines the symbols and states the stopping rule, whose tolerances are here.
"""

from dataclasses import dataclass

import numpy as np

from mphsparse.kernels import primal_dual as kernels
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.solver.log_cells import LogCells
from mphsparse.tables.solver.problem import Point, Problem

# These three are the accuracy that `mphsparse.fit` promises.
CONSTRAINT_TOLERANCE = 1e-10  # of the size of a constraint's terms
SCORE_TOLERANCE = 1e-9  # of m z = y and of z >= 0, both free of units
GAP_TOLERANCE = 1e-9  # subjects' worth of log-likelihood that the empty columns may still cost

# The log-likelihood that meeting the constraints may still cost, as a share of the smallest count. A count that is
# tiny beside the others can have a huge multiplier, and then a small h is not enough.
_OWED_TOLERANCE = 100 * GAP_TOLERANCE
# These shares of the sample size are added to the tolerances in log-likelihood, so that huge samples can meet them.
_GAP_ROUNDING = 1e-14
_OWED_ROUNDING = 1e-18
# The rounding error of h, relative to the size of its terms: a few units in the last place.
_CONSTRAINT_ROUNDING = 1e-15
# The share of the gap's tolerance that tau may take up at its least. A smaller tau would only worsen the conditioning.
_LEAST_GAP_SHARE = 0.1


@dataclass(frozen=True)
class Setup:
    """What is fixed during one solve."""

    problem: Problem
    n_empty: int
    log_cells: LogCells
    start_margins: Floats  # |M| m at the start
    gap_tolerance: float  # in log-likelihood
    owed_tolerance: float  # in log-likelihood
    least_tau: float

    @classmethod
    def of(cls, problem: Problem, start: Point) -> "Setup":
        """Scale the tolerances to the counts, and find the cells that are stepped in log m."""
        y = problem.counts
        total = y.sum()
        smallest_count = np.min(y, where=y > 0, initial=np.inf)
        n_empty = len(y) - int(np.count_nonzero(y))
        gap_tolerance = GAP_TOLERANCE * problem.unit + _GAP_ROUNDING * total
        return cls(
            problem=problem,
            n_empty=n_empty,
            start_margins=problem.columns.magnitudes(start.m),
            log_cells=LogCells.of(problem),
            gap_tolerance=gap_tolerance,
            owed_tolerance=_OWED_TOLERANCE * smallest_count + _OWED_ROUNDING * total,
            least_tau=_LEAST_GAP_SHARE * gap_tolerance / max(1, n_empty),
        )


@dataclass(frozen=True)
class Local:
    """The problem to second order at a point, and the errors there."""

    h: Floats
    F: Rows
    d: Floats
    logged: Floats  # for each row of E, the argument of the log that it comes from; infinite if it is from no log
    v: Floats
    w: Floats
    start_size: Floats  # of the terms of each constraint, at the start
    size: Floats  # what h is measured against: the size of its terms here or at the start, whichever is larger
    constraint_error: float  # the largest |h| / size
    stationarity: float  # the largest relative error in m (cost - w) = y, over the occupied columns
    tau: float  # the mean of m z over the empty columns
    error: float  # the largest of the four errors of the stopping rule, each in units of its tolerance


def expand(setup: Setup, point: Point, before: Local | None = None) -> Local:
    """Evaluate the problem at a point. `before` belongs to the iterate that led to it, and is None at the start."""
    problem = setup.problem
    mu = problem.columns.margins(point.m)
    h, F, d, logged = problem.constraints.expand(mu, point.multipliers)
    if before is not None and len(d):
        d = _stepped_curvature(d, logged, before, setup.log_cells)
    G = _first_rows(F, problem.constraints.size)
    v = G.transposed_dot(point.multipliers)
    w = problem.columns.spread(v)

    # The terms of a constraint can vanish with the empty columns, so their size at the start serves as a floor.
    terms = abs(G).dot(np.abs(mu))
    start_size = _start_size(G, setup.start_margins) if before is None else before.start_size
    size = start_size if problem.constraints.linear else np.maximum(start_size, terms)
    constraint_error = float(np.max(np.abs(h) / size, initial=0.0))

    stationarity, excess, gap, total_mz = kernels.residuals(problem.counts, problem.cost, point.m, point.z, w)
    errors = [
        constraint_error / CONSTRAINT_TOLERANCE,
        max(stationarity, excess) / SCORE_TOLERANCE,
        gap / setup.gap_tolerance,
        _owed_error(setup, point.multipliers, h, terms, constraint_error),
    ]
    curvature_is_finite = np.isfinite(d.sum())
    return Local(
        h=h,
        F=F,
        d=d,
        logged=logged,
        v=v,
        w=w,
        start_size=start_size,
        size=size,
        constraint_error=constraint_error,
        stationarity=stationarity,
        tau=total_mz / max(1, setup.n_empty),
        error=float(np.max(errors)) if curvature_is_finite else np.nan,  # np.max, unlike max, passes on a NaN
    )


def _first_rows(F: Rows, count: int) -> Rows:
    """The first rows of F, without a copy."""
    end = F.indptr[count]
    return Rows(F.indptr[: count + 1], F.indices[:end], F.data[:end], F.width)


def _start_size(G: Rows, start_margins: Floats) -> Floats:
    """The size of the terms of each constraint at the start, or one where it has none."""
    size = abs(G).dot(start_margins)
    size[size == 0] = 1.0
    return size


def _stepped_curvature(d: Floats, logged: Floats, before: Local, log_cells: LogCells) -> Floats:
    """d, with the curvature of each log taken from a Newton step on its slope.

    A term a log x of lambda'h has the slope s = a / x and the curvature -s / x. Here s is stepped as an unknown of its
    own, by linearizing s x = a, just as z is by linearizing m z = y. Where x vanishes, that is far more accurate than
    the quotient a / x.
    """
    growth = np.where(np.isfinite(logged), logged / before.logged, 1.0)
    growth[log_cells.rows] = 1.0
    return d * growth - before.d * (1 - 1 / growth)


def _owed_error(setup: Setup, multipliers: Floats, h: Floats, terms: Floats, constraint_error: float) -> float:
    """The log-likelihood that meeting the constraints would cost, |lambda'h|, in units of its tolerance."""
    if not multipliers.any():
        # Before any step that cost is unknown, so the constraints must hold to rounding.
        return constraint_error / _CONSTRAINT_ROUNDING
    rounding = _CONSTRAINT_ROUNDING * float(np.abs(multipliers) @ terms)
    return float(abs(multipliers @ h)) / (setup.owed_tolerance + rounding)
