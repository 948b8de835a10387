"""One Newton step of the table solver. See `interior` for the equations."""

from dataclasses import dataclass

import numpy as np

from mphsparse.kernels import primal_dual
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.solver.lagrange_step import System
from mphsparse.tables.solver.problem import Point, Problem

CONSTRAINT_TOLERANCE = 1e-10  # of the size of a constraint's terms
SCORE_TOLERANCE = 1e-9  # of m z = y and of z >= 0, both free of units
GAP_TOLERANCE = 1e-9  # subjects' worth of log-likelihood that the empty cells may still cost
FLAT = 1e-3  # a shift of the curvature up to this size is rounding along a ridge, not a saddle
_PROXIMAL = 1e-8  # added to z in W = m / z: it bounds the condition number, and leaves the solution as it is
_SHORT = 0.99  # of the way to the boundary
_LOG_FALL, _LOG_RISE = 0.75, 1.0  # the most that the argument of a log may change in a step, relative to itself
_OWN_LOG_STEP = 5.0  # the most that log m may change where it is the unknown
_MANY_LOGS = 300


@dataclass(frozen=True)
class Local:
    """The problem to second order at a point. h, F, d and `logged` are those of `Constraints.expand`."""

    mu: Floats
    h: Floats
    F: Rows
    d: Floats
    logged: Floats
    v: Floats
    w: Floats
    size: Floats  # of the terms of each constraint
    constraint_error: float
    stationarity: float
    tau: float  # the mean of m z over the empty cells
    error: float  # the largest error, in units of its tolerance


@dataclass(frozen=True)
class _Direction:
    """A step, and the longest fractions of it that keep m and z positive."""

    dm: Floats
    dz: Floats
    dlambda: Floats
    primal: float
    dual: float


class Newton:
    """What is fixed during one solve. `factorize` prepares the system at a point; a step then uses it."""

    def __init__(self, problem: Problem, system: System, start: Point) -> None:
        self._problem, self._system, self._columns = problem, system, problem.columns
        self._y, self._cost, self._u = problem.counts, problem.cost, problem.constraints.size
        self._n_empty = len(self._y) - int(np.count_nonzero(self._y))
        self._gap_tolerance = GAP_TOLERANCE * problem.unit + 1e-14 * self._y.sum()
        self._owed_tolerance = (
            100 * GAP_TOLERANCE * np.min(self._y, where=self._y > 0, initial=np.inf) + 1e-18 * self._y.sum()
        )
        self.least_tau = 0.1 * self._gap_tolerance / max(1, self._n_empty)
        self._start_margins = self._columns.magnitudes(start.m)
        self._own_cells, self._own_rows, self._other_rows = self._own_logs()
        self.shift = 0.0

    def _own_logs(self) -> tuple[Ints, Ints, Ints]:
        """The cells that stand alone under a log, their rows of E, and the other rows of F.

        Such a cell is stepped in log m, which accounts for that curvature without a row in the system. Beside other
        curvature this is inexact, and so it is then done only to keep a large system small.
        """
        lone, none = self._problem.constraints.lone_logs, np.zeros(0, np.int64)
        if not self._problem.listed or not (lone >= 0).any():
            return none, none, none
        own = (lone >= 0) & (self._columns.magnitudes(np.ones(len(self._y)))[lone] == 1)
        if own.any():
            M = self._columns.by_margin
            own &= M.lengths[lone] == 1
        if not own.all() and own.sum() < _MANY_LOGS:
            return none, none, none
        other = np.concatenate([np.arange(self._u), self._u + np.flatnonzero(~own)])
        return M.indices[M.indptr[lone[own]]].astype(np.int64), np.flatnonzero(own), other

    def expand(self, point: Point, before: Local | None = None) -> Local:
        """Evaluate the problem at a point; `before` is the iterate that led to it."""
        constraints, mu = self._problem.constraints, self._columns.margins(point.m)
        h, F, d, logged = constraints.expand(mu, point.multipliers)
        end = F.indptr[self._u]
        G = Rows(F.indptr[: self._u + 1], F.indices[:end], F.data[:end], F.width)
        v = G.transposed_dot(point.multipliers)
        w = self._columns.spread(v)
        if before is None:
            self._start_size = abs(G).dot(self._start_margins)
            self._start_size[self._start_size == 0] = 1.0
        size = self._start_size if constraints.linear else np.maximum(self._start_size, abs(G).dot(np.abs(mu)))
        if before is not None and len(d):
            # The slope a / x of a term a log x is stepped as an unknown of its own, as z is. Where x vanishes it is
            # then far more accurate than the quotient, and so is the curvature -a / x^2.
            growth = np.where(np.isfinite(logged), logged / before.logged, 1.0)
            growth[self._own_rows] = 1.0
            d = d * growth - before.d * (1 - 1 / growth)
        primal = float(np.max(np.abs(h) / size, initial=0.0))
        stationarity, violation, gap, total = primal_dual.residuals(self._y, self._cost, point.m, point.z, w)
        errors = (
            primal / CONSTRAINT_TOLERANCE,
            max(stationarity, violation) / SCORE_TOLERANCE,
            gap / self._gap_tolerance,
        )
        # What meeting the constraints would cost in likelihood. Before any step that is unknown, so they must hold.
        rounding = 1e-15 * float(np.abs(point.multipliers) @ abs(G).dot(np.abs(mu)))
        owed = (
            abs(point.multipliers @ h) / (self._owed_tolerance + rounding)
            if point.multipliers.any()
            else primal / 1e-15
        )
        error = float(np.max([*errors, owed]) + 0.0 * d.sum())
        return Local(mu, h, F, d, logged, v, w, size, primal, stationarity, total / max(1, self._n_empty), error)

    def factorize(self, point: Point, local: Local, last_shift: float, proximal: float = _PROXIMAL) -> bool:
        """Factorize with d - shift |d|, for about the least shift that makes the problem concave."""
        F, d, z = local.F, local.d, point.z
        if len(at := self._own_cells):
            own = np.bincount(at, -(d * local.logged**2)[self._own_rows], len(z))[at] / point.m[at]
            z = z.copy()
            z[at] = np.maximum((self._cost - local.w)[at] + own, 0.1)
            F, d = F.take(self._other_rows), d[self._other_rows[self._u :] - self._u]
        self._W, self.shift = point.m / (z + proximal), 0.0
        self._system.assemble(F, self._W)
        while not self._system.factorize(d - self.shift * np.abs(d)):
            if self.shift == 1.0 or not len(d):
                return False
            self.shift = min(1.0, 5 * self.shift or max(FLAT / 25, last_shift / 5))
        return True

    def is_concave(self, point: Point, local: Local, last_shift: float) -> bool:
        """Whether the observed information along the constraints is positive semidefinite, to `FLAT`."""
        return last_shift <= FLAT or (self.factorize(point, local, 0.0, FLAT) and self.shift <= FLAT)

    def _direction(
        self, point: Point, local: Local, tau: float, predictor: _Direction | None = None, weight: float = 1.0
    ) -> _Direction:
        """The Newton step to m z = y or tau, with `weight` times a predictor's second-order term."""
        target, c, dz = np.empty((3, len(self._W)))
        dm, old_dz, weight = (predictor.dm, predictor.dz, weight) if predictor else (self._W, self._W, 0.0)
        primal_dual.aim(self._y, tau, self._cost, point.m, local.w, self._W, dm, old_dz, weight, target, c)
        dm, dlambda = self._system.solve(c, local.h)
        plain, fall = dm, 0.0
        if len(at := self._own_cells):
            plain, fall = dm.copy(), np.abs(dm[at] / point.m[at]).max() / _OWN_LOG_STEP
            plain[at], target[at] = 0.0, (point.m * point.z)[at]
        fall_m, fall_z = primal_dual.complete(target, point.m, point.z, plain, dz)
        return _Direction(dm, dz, dlambda, _SHORT / max(fall, fall_m, _SHORT), _SHORT / max(fall_z, _SHORT))

    def linear_step(self, point: Point, local: Local) -> Point:
        """Mehrotra's predictor and corrector."""
        predictor, tau = self._direction(point, local, 0.0), 0.0
        if self._n_empty:
            steps = predictor.dm, predictor.dz, predictor.primal, predictor.dual
            after = primal_dual.complementarity_after(self._y, point.m, point.z, *steps) / self._n_empty
            tau = max(self.least_tau, local.tau * min(1.0, after / local.tau) ** 3)
        step = self._direction(point, local, tau, predictor)
        if min(step.primal, step.dual) < 0.5 * min(predictor.primal, predictor.dual, 0.2):  # the correction misled
            step = self._direction(point, local, max(tau, 0.5 * local.tau))
        closer = max(1.0, (1 - max(1e-4, (tau / (local.tau or 1.0)) ** 0.5)) / _SHORT)  # near the end, stop less short
        primal, dual = (min(1.0, length * closer) if length > 0.9 else length for length in (step.primal, step.dual))
        m, z = primal_dual.moved(point.m, step.dm, primal), primal_dual.moved(point.z, step.dz, dual)
        return Point(m, z, point.multipliers + dual * step.dlambda)

    def curved_step(self, point: Point, local: Local, tau: float, careful: bool) -> tuple[Point, float]:
        """A step short enough for the constraints' linearization, and its length."""
        step, at = self._direction(point, local, tau), self._own_cells
        reach, target = self._log_reach(local, step), np.where(self._y > 0, self._y, tau)
        if reach > 2 and (short := min(step.primal, step.dual)) < 1 and not careful and not len(at):
            corrected = self._direction(point, local, tau, step, short**0.5)  # only the bounds are in the way
            if min(corrected.primal, corrected.dual) > short:
                step, reach = corrected, self._log_reach(local, corrected)
        length = min(step.primal, reach)
        penalty, slope = self._merit(point, local, step, target) if careful else (local.h, 0.0)
        for _ in range(30):
            m = primal_dual.moved(point.m, step.dm, length)
            m[at] = point.m[at] * np.exp(length * step.dm[at] / point.m[at])
            if not careful and np.isfinite(local.logged).all():  # the limit on the logs is enough
                break
            h, change = np.abs(self._problem.constraints.values(self._columns.margins(m))), m - point.m
            if careful:
                rise = self._cost @ change - target @ np.log1p(change / point.m) + penalty @ (h - np.abs(local.h))
                if rise <= 1e-4 * length * slope + 1e-14 * (penalty @ local.size + self._y.sum()):
                    break
            elif np.max(h / local.size) <= max(0.3, local.constraint_error):
                break
            length /= 2
        z = primal_dual.moved(point.z, step.dz, step.dual)
        z[at] = target[at] / m[at]
        return Point(m, z, point.multipliers + length * step.dlambda), min(length, step.dual)

    def _log_reach(self, local: Local, step: _Direction) -> float:
        """The multiple of a step at which the argument of some log has changed as much as it may."""
        if len(self._own_rows) == len(local.d):
            return np.inf
        change = local.F.dot(self._columns.margins(step.dm))[self._u :] / local.logged
        change[self._own_rows] = 0.0
        return 1.0 / max(1e-300, -change.min() / _LOG_FALL, change.max() / _LOG_RISE)

    def _merit(self, point: Point, local: Local, step: _Direction, target: Floats) -> tuple[Floats, float]:
        """Penalties on |h| under which the step descends on minus the log-likelihood, and the slope of that descent."""
        penalty, violation = 1.1 * np.abs(point.multipliers + step.dlambda), np.abs(local.h)
        slope = float((self._cost - target / point.m) @ step.dm)
        if (short := slope - 0.9 * float(penalty @ violation)) > 0 and violation.any():
            penalty = penalty + 2 * short / float((violation / local.size).sum()) / local.size
        return penalty, min(0.0, slope - float(penalty @ violation))
