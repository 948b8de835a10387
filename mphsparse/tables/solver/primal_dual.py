"""The table solver: the primal-dual form of the Aitchison-Silvey iteration.

With w = M'G'lambda, the maximum has z = cost - w >= 0 and m z = y. Empty cells get a small count tau, which is taken
to zero. Each iteration is a Newton step on those equations, whose linear algebra is a `System`'s.
"""

from collections.abc import Callable

import numpy as np

from mphsparse.optimize.status import Status
from mphsparse.tables.solver.lagrange_step import System
from mphsparse.tables.solver.primal_dual_step import Local, Newton
from mphsparse.tables.solver.problem import Point, Problem, Solution

_ACCEPTABLE = 300.0  # times the tolerances, where rounding allows no better; G2 is then still good to 1e-4
_PATIENCE = 30  # iterations without progress


@np.errstate(all="ignore")
def maximize(
    problem: Problem, system: System, start: Point, max_iter: int, progress: Callable[[float], object], *,
    tolerance_factor: float = 1.0, careful: bool = False,
) -> Solution:  # fmt: skip
    """Iterate from `start` until the tolerances of `newton`, times `tolerance_factor`, hold.

    `progress` is told the error of each iterate. With nonlinear constraints, `careful` makes each step lower a merit
    function. That cannot cycle, but it crawls towards a maximum on the boundary, so it is for a second try.
    """
    newton = Newton(problem, system, start)
    point, local = start, newton.expand(start)
    tau, shift, length, status = local.tau, 0.0, 0.0, Status.ITERATION_LIMIT
    best, history, idle, records = (point, local, shift), [], 0, np.full(4, np.inf)
    previous = point, local
    for n_iter in range(max_iter + 1):
        history.append(local.error)
        progress(local.error)
        if not np.isfinite(local.error):
            (point, local), status = previous, Status.UNDEFINED
            break
        measures = np.array([local.error, local.constraint_error, local.stationarity or np.inf, local.tau])
        better = measures < 0.7 * records
        idle = 0 if better[0] or (better.any() and best[1].error > _ACCEPTABLE) else idle + 1
        records[better] = measures[better]
        best = (point, local, shift) if local.error < best[1].error else best
        if local.error <= tolerance_factor or n_iter == max_iter:
            break
        if idle > (3 if best[1].error <= _ACCEPTABLE else _PATIENCE) or not newton.factorize(point, local, shift):
            status = Status.STALLED
            break
        shift, previous = newton.shift, (point, local)
        if problem.constraints.linear:
            point = newton.linear_step(point, local)
        else:
            tau = _next_tau(tau, local, length, careful, newton.least_tau)
            point, length = newton.curved_step(point, local, tau, careful)
        local = newton.expand(point, local)
    if best[1].error <= (tolerance_factor if status is Status.ITERATION_LIMIT else max(tolerance_factor, _ACCEPTABLE)):
        (point, local, shift), status = best, Status.CONVERGED
    concave = status is Status.CONVERGED and newton.is_concave(point, local, shift)
    errors = local.constraint_error, local.stationarity
    return Solution(point, local.v, local.w, status, n_iter, *errors, concave, tuple(history))


def _next_tau(tau: float, local: Local, length: float, careful: bool, least: float) -> float:
    """Lower the count of the empty cells after a long step."""
    if length < 0.5 or (careful and local.constraint_error > 0.01):
        return tau
    return max(least, min(tau, local.tau * (0.03 if length > 0.9 and not careful else 0.3)))
