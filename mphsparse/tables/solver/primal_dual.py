"""The table solver: the primal-dual form of the Aitchison-Silvey iteration (Lang 1996, eq. 7.4).

The problem
-----------
    maximize  y'log m - cost'm  over m >= 0,  subject to  h(M m) = 0.

This is a Poisson log-likelihood. Each unknown is a *column* of M. Mostly it is a cell of the table, whose cost is one;
`problem.Problem` lists the other kinds. A column is *empty* if its count is zero, and otherwise *occupied*.

    y, m     the observed and the fitted counts, one for each column
    M        the matrix that takes them to the margins, mu = M m
    h        the constraints, a function of mu; lambda are their multipliers
    G        the Jacobian dh/dmu
    E, d     the curvature of the constraints: the Hessian of lambda'h in mu is E' diag(d) E
    F        G stacked on E. With linear constraints E has no rows.
    v        G'lambda, what the constraints pay for one more count in a margin entry
    w        M'v, what they pay for one more count in a column
    z        the dual unknown of each column, which becomes its net cost, cost - w
    tau      a small count that is lent to each empty column

The conditions for a maximum
----------------------------
    h(M m) = 0,    z = cost - w,    m z = y,    m >= 0,    z >= 0.

In an occupied column they say that m = y / (cost - w). In an empty one they say that m or z is zero, and it is not
known beforehand which. So the iteration keeps both positive, aims at m z = tau there, and takes tau to zero. This is an
interior-point method, with tau as its barrier.

The Newton equations
--------------------
Let the target t be y in the occupied columns and tau in the empty ones. Linearize the three equations and eliminate dz.
With W = m / z, and with c = W (t / m - cost + w), the step that m would take if w stayed as it is:

    (W^-1 - M'E' diag(d) E M) dm - M'G' dlambda = W^-1 c
                                         G M dm = -h
                                    z dm + m dz = t - m z

A `lagrange_step.System` solves the first two, and the third gives dz. `primal_dual_step` chooses tau and the length.
Where the constraints may depend on one another, it also damps the second equation.

The stopping rule
-----------------
`primal_dual_local` divides each of four errors by its tolerance. The *error* of an iterate is the largest quotient:

1. |h|, relative to the size of its terms;
2. the relative error in m (cost - w) = y over the occupied columns, and w - cost over the empty ones;
3. the gap, the sum of m |cost - w| over the empty columns: the log-likelihood that they still cost;
4. |lambda'h|, the log-likelihood that meeting the constraints exactly would cost.

The solve has converged when the error is at most one. It also ends at the iteration limit, when the errors stop falling
(`_Record`), when no Newton step exists, and when the error is not finite. In the last three cases the best iterate
still counts as converged if its error is at most `_ACCEPTABLE`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mphsparse.optimize.status import Status
from mphsparse.tables.solver.lagrange_step import System
from mphsparse.tables.solver.primal_dual_local import Local, Setup, expand
from mphsparse.tables.solver.primal_dual_step import (
    curved_step,
    factorize,
    is_concave,
    linear_step,
    lower_tau,
)
from mphsparse.tables.solver.problem import Point, Problem, Solution

# The error that is accepted where rounding allows no better. G2 is then still good to 1e-4.
_ACCEPTABLE = 300.0
# A measure makes progress when it falls below this share of its record. A creeping fall does not count.
_PROGRESS = 0.7
# The iterations without progress that make a stall. More would rescue slow solves, and delay the retry of stuck ones.
_PATIENCE = 30
# The same, once an acceptable iterate is in hand and little is left to gain.
_PATIENCE_WHEN_ACCEPTABLE = 3

# The damping of dependent constraints, relative to their variances. Off the model they are independent, by about the
# distance from it, and an undamped step would meet them all by heading for a point where they are singular. With a
# damping that falls, the distance falls faster still (the proximal method of multipliers).
_FIRST_DAMPING = 1.0  # the first step then goes about half way to the model
_DAMPING_FALL = 0.4  # in each step: a slower fall takes more steps, and a faster one misses more maxima
_LEAST_DAMPING = 1e-14


@dataclass(frozen=True)
class _Iterate:
    """A point, the problem there, the shift of the curvature in the last step, and the damping of the next."""

    point: Point
    local: Local
    shift: float
    damping: float


class _Record:
    """The errors so far, the best iterate, and how long it has been since the last progress."""

    def __init__(self, start: _Iterate) -> None:
        self.history: list[float] = []
        self.best = start
        self._lowest = np.full(4, np.inf)  # the record of each measure in `_count_progress`
        self._n_idle = 0

    @property
    def acceptable(self) -> bool:
        """Whether the best iterate will do, if no better one can be had."""
        return self.best.local.error <= _ACCEPTABLE

    @property
    def stalled(self) -> bool:
        """Whether too many iterations in a row have made no progress."""
        return self._n_idle > (_PATIENCE_WHEN_ACCEPTABLE if self.acceptable else _PATIENCE)

    def add(self, iterate: _Iterate) -> None:
        """Take note of the next iterate."""
        error = iterate.local.error
        self.history.append(error)
        self._count_progress(iterate.local)
        if error < self.best.local.error:
            self.best = iterate

    def _count_progress(self, local: Local) -> None:
        """Far from the maximum, a fall in any measure is progress. Near it, only a fall in the error is."""
        # A start at the data has a stationarity of exactly zero, a record that no later iterate could beat.
        stationarity = local.stationarity or np.inf
        measures = np.array([local.error, local.constraint_error, stationarity, local.tau])
        fell = measures < _PROGRESS * self._lowest
        self._lowest[fell] = measures[fell]

        error_fell = fell[0]
        if error_fell or (fell.any() and not self.acceptable):
            self._n_idle = 0
        else:
            self._n_idle += 1


@np.errstate(all="ignore")
def maximize(
    problem: Problem,
    system: System,
    start: Point,
    max_iter: int,
    progress: Callable[[float], object],
    *,
    tolerance_factor: float = 1.0,
    careful: bool = False,
) -> Solution:
    """Take Newton steps from `start` until the error is at most `tolerance_factor`, or for `max_iter` steps.

    The problem has equalities alone: `slack.with_slacks` restates one that has not. `progress` is told the error of
    each iterate. With nonlinear constraints, `careful` makes each step lower a merit function. That cannot cycle, but
    it crawls towards a maximum on the boundary, so it is for a second try.
    """
    setup = Setup.of(problem, start)
    current = _Iterate(start, expand(setup, start), shift=0.0, damping=_FIRST_DAMPING)
    previous = current
    record = _Record(current)

    # Nonlinear constraints lower tau by how far the last step went. Linear ones choose it anew within each step.
    tau = current.local.tau
    length = 0.0

    while True:
        # Decide whether to stop.
        record.add(current)
        progress(current.local.error)
        status = _reason_to_stop(record, tolerance_factor, max_iter)
        if status is not None:
            break

        # Factorize the Newton equations.
        newton = factorize(setup, system, current.point, current.local, current.shift, current.damping)
        if newton is None:
            status = Status.STALLED
            break

        # Choose tau, and step towards m z = y or tau.
        if problem.constraints.linear:
            point = linear_step(newton)
        else:
            tau = lower_tau(tau, current.local, length, careful, setup.least_tau)
            point, length = curved_step(newton, tau, careful)

        # Evaluate the problem and the errors at the new point.
        previous = current
        damping = max(_LEAST_DAMPING, _DAMPING_FALL * previous.damping)
        current = _Iterate(point, expand(setup, point, before=previous.local), newton.shift, damping)
        del newton  # or its W, as long as m, would stay in memory beside the next one

    last_finite = previous if status is Status.UNDEFINED else current
    return _conclude(setup, system, record, last_finite, status)


def _reason_to_stop(record: _Record, tolerance_factor: float, max_iter: int) -> Status | None:
    """Why the iteration ends at the newest iterate; None if it goes on."""
    error = record.history[-1]
    n_steps = len(record.history) - 1
    if not np.isfinite(error):
        return Status.UNDEFINED
    if error <= tolerance_factor:
        return Status.CONVERGED
    if n_steps >= max_iter:
        return Status.ITERATION_LIMIT
    if record.stalled:
        return Status.STALLED
    return None


def _conclude(setup: Setup, system: System, record: _Record, last: _Iterate, status: Status) -> Solution:
    """Report the best iterate if it is good enough, with the test for a saddle; or else the `last` one."""
    cannot_do_better = status in (Status.STALLED, Status.UNDEFINED)
    if cannot_do_better and record.acceptable:
        status = Status.CONVERGED

    converged = status is Status.CONVERGED
    final = record.best if converged else last
    concave = converged and is_concave(setup, system, final.point, final.local, final.shift, final.damping)
    return Solution(
        point=final.point,
        v=final.local.v,
        w=final.local.w,
        status=status,
        n_iter=len(record.history) - 1,
        constraint_error=final.local.constraint_error,
        stationarity=final.local.stationarity,
        concave=concave,
        history=tuple(record.history),
    )
