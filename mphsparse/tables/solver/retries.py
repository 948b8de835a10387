"""Run the solver on one set of columns, from one start, with the retries that make it robust."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mphsparse.optimize.multistart import start_generator
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.solver.corner_step import CornerSystem
from mphsparse.tables.solver.lagrange_step import LagrangeSystem, System
from mphsparse.tables.solver.null_space_step import RegressionSystem
from mphsparse.tables.solver.primal_dual import maximize
from mphsparse.tables.solver.problem import Point, Problem, Solution
from mphsparse.tables.solver.slack import relative_room, start_with_slacks, with_slacks, without_slacks

# Enough for fast and for careful steps, from the given start and from a random one.
_MOST_TRIES = 4

# A cold start. More mass on the empty columns starts further from the boundary, but also further from the data.
_START_COUNT = 0.25  # subjects in each empty column,
_MOST_EMPTY_SHARE = 0.1  # unless together they would hold more than this share of the sample
_MOST_SUBJECTS_A_COLUMN = 10  # a larger sample counts as one of this size, so that the mass keeps up with the counts

# A random start. More noise and fewer iterations reach more maxima, and fail more often.
_LEAST_NOISE = 0.05  # added to each random factor, so that no count all but vanishes
_COST_NOISE_POWER = 0.25  # the costs are shaken less than the counts
_RANDOM_START_ITERATIONS = 4

# An inequality with a relative room between these two is suspected of binding. Below the first it is met well enough.
# The second is a little above the root of the tolerances.
_MET_ROOM = 1e-9
_CLEAR_ROOM = 1e-4
# Subjects' worth of log-likelihood that may be lost by making those equalities: ten times the gap's tolerance.
_MOST_TIGHTENING_LOSS = 1e-8


@dataclass(frozen=True)
class Settings:
    """The caller's options, as `mphsparse.fit` takes them."""

    method: str  # "aitchison-silvey" or "regression": which `System` solves the Newton equations
    route: str  # one of `estimators.routes.ROUTES`
    backend: str  # the library that factorizes, or "auto"
    max_iter: int  # of one solve, over all its tries
    proof_budget: int  # the most nodes of a branch and bound proof
    starts: int = 1
    seed: int = 0
    estimator: str = "ml"
    progress: Callable[[float], object] = abs  # told the error of each iterate; the default has no effect


def cold_start(problem: Problem, shares: Floats | None = None) -> Point:
    """The data, with a little mass on the empty columns: `shares` of it, by default equal ones."""
    y = problem.counts
    m = y.copy()
    n_occupied = np.count_nonzero(y)
    n_empty = len(y) - n_occupied
    if n_empty:
        total = y.sum()
        n_subjects = max(n_occupied, min(total / problem.unit, _MOST_SUBJECTS_A_COLUMN * len(y)))
        mass = total * min(_MOST_EMPTY_SHARE, _START_COUNT * n_empty / n_subjects)
        m[y == 0] = mass / n_empty if shares is None else mass * shares
    return Point(m, z=problem.cost.copy(), multipliers=np.zeros(problem.constraints.size))


def solve(
    problem: Problem, start: Point, settings: Settings, rng: np.random.Generator | None, tolerance_factor: float = 1.0
) -> tuple[Solution, str]:
    """Solve a problem, which may have inequalities. Return the solution and the name of the linear algebra that ran.

    The first try takes fast steps from `start` or, given `rng`, from a random start near it. A failure is followed by
    careful steps; a saddle or a second failure, by random starts. The solution is the last that converged, or else the
    first. A rough solve, with a `tolerance_factor` above one, gets one try only.
    """
    exact = tolerance_factor == 1
    convex = problem.constraints.linear  # then another try cannot do better
    equalities = with_slacks(problem)
    system = _system(equalities, settings)

    solution = None
    spent = 0
    careful = False
    for retry in range(_MOST_TRIES if exact else 1):
        point = start if rng is None else _random_start(problem, start, settings, rng)
        new = maximize(
            equalities,
            system,
            start_with_slacks(problem, point),
            max_iter=settings.max_iter - spent,
            progress=settings.progress,
            tolerance_factor=tolerance_factor,
            careful=careful,
        )
        spent += new.n_iter
        if solution is None or new.converged:
            solution = new

        at_maximum = new.converged and new.concave
        if at_maximum or convex or spent >= settings.max_iter:
            break

        if new.converged:  # a saddle: keep the kind of step, and start elsewhere
            rng = rng or start_generator(seed=retry, number=0)
        elif not careful and not problem.n_dependent:  # fast steps can cycle: make each one lower a merit function
            careful = True
        else:  # careful steps failed too, or cannot be damped: take fast ones, and start elsewhere
            careful = False
            rng = rng or start_generator(seed=retry, number=0)

    assert solution is not None
    solution = without_slacks(problem, replace(solution, n_iter=spent))
    if solution.converged and exact and len(problem.bounded):
        solution = _tightened(problem, start, solution, settings)
    return solution, system.name


def _system(problem: Problem, settings: Settings) -> System:
    """The solver of the Newton equations that the caller's method asks for."""
    if settings.method == "regression":
        return RegressionSystem(problem.columns)
    if problem.n_dependent or settings.backend not in ("auto", "lapack"):
        return LagrangeSystem(problem.columns, settings.backend)
    return CornerSystem(problem.columns, problem.constraints.size, settings.backend)


def _solve_once(problem: Problem, start: Point, settings: Settings, max_iter: int) -> Solution:
    """One try with fast steps, on a problem that may have inequalities."""
    equalities = with_slacks(problem)
    system = _system(equalities, settings)
    solution = maximize(equalities, system, start_with_slacks(problem, start), max_iter, settings.progress)
    return without_slacks(problem, solution)


def _random_start(problem: Problem, start: Point, settings: Settings, rng: np.random.Generator) -> Point:
    """A rough fit to randomly reweighted counts and costs. The first steps would undo noise in m alone."""
    # The occupied columns draw first, since they are the same on every route.
    occupied_first = np.argsort(problem.counts == 0, kind="stable")
    noise = np.empty((len(start.m), 2))
    noise[occupied_first] = rng.gamma(1.0, size=noise.shape) + _LEAST_NOISE
    count_noise, cost_noise = noise.T
    shaken = replace(problem, counts=problem.counts * count_noise, cost=problem.cost * cost_noise**_COST_NOISE_POWER)
    shaken_start = replace(start, m=start.m * count_noise)
    m = _solve_once(shaken, shaken_start, settings, _RANDOM_START_ITERATIONS).point.m
    if not np.isfinite(m).all():
        m = start.m
    return Point(m, z=problem.cost.copy(), multipliers=np.zeros_like(start.multipliers))


def _tightened(problem: Problem, start: Point, solution: Solution, settings: Settings) -> Solution:
    """Solve again with the inequalities that nearly bind as equalities, and keep that fit if it is no worse.

    The solver takes the product of a slack and its multiplier down to the tolerance. Where both are zero at the
    maximum, each gets only to the root of the tolerance.
    """
    room = relative_room(problem, solution.point)
    nearly_binds = (room > _MET_ROOM) & (room < _CLEAR_ROOM)
    if not nearly_binds.any():
        return solution

    tight = replace(problem, bounded=problem.bounded[room >= _CLEAR_ROOM])
    new = _solve_once(tight, start, settings, settings.max_iter)
    gain = _loglik_gain(problem, solution.point.m, new.point.m)
    if new.converged and gain > -_MOST_TIGHTENING_LOSS * problem.unit:
        return replace(new, n_iter=new.n_iter + solution.n_iter)
    return solution


def _loglik_gain(problem: Problem, old: Floats, new: Floats) -> float:
    """By how much the log-likelihood of the counts `new` exceeds that of `old`."""
    occupied = problem.counts > 0
    return problem.counts[occupied] @ np.log(new / old)[occupied] - problem.cost @ (new - old)
