"""Run the solver on one set of columns, from one start, with the retries that make it robust."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mphsparse.linalg.margin_operator import Columns
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.tables.solver import null_space_step
from mphsparse.tables.solver.lagrange_step import LagrangeSystem, System
from mphsparse.tables.solver.primal_dual import maximize
from mphsparse.tables.solver.problem import Point, Problem, Solution
from mphsparse.tables.solver.slack import start_with_slacks, with_slacks, without_slacks
from mphsparse.tables.structure.junction_tree import JunctionTree


@dataclass(frozen=True)
class Settings:
    """The caller's options. See `mphsparse.fit`."""

    method: str
    route: str
    backend: str
    max_iter: int
    proof_budget: int
    starts: int = 1
    seed: int = 0
    estimator: str = "ml"
    progress: Callable[[float], object] = abs  # told the error of each iterate


@dataclass(frozen=True)
class Attempt:
    """A solve from one start. The columns of zero count are the cells `empty`, or else the cells of that tree's cliques
    that `clique_cells` lists.

    `excess` is the largest w - 1 that any cell of the table has; if not `proved`, that any cell was found to have.
    """

    route: str
    problem: Problem
    solution: Solution
    backend: str
    empty: Ints | JunctionTree
    excess: float
    proved: bool = True
    clique_cells: Any = None


def cold_start(problem: Problem, shares: Floats | None = None) -> Point:
    """The data, with a little mass on the empty columns: `shares` of it, by default equal ones."""
    y, m = problem.counts, problem.counts.copy()
    if n_empty := len(y) - np.count_nonzero(y):
        mass = y.sum() * min(0.1, 0.25 * n_empty / max(len(y) - n_empty, min(y.sum() / problem.unit, 10 * len(y))))
        m[y == 0] = mass / n_empty if shares is None else mass * shares
    return Point(m, problem.cost.copy(), np.zeros(problem.constraints.size))


def binding_rows(problem: Problem, point: Point) -> Bools:
    """Which inequalities bind: those whose multiplier outweighs their slack."""
    mu, rows = problem.columns.margins(point.m), problem.bounded
    h, F, *_ = problem.constraints.expand(mu, point.multipliers)
    size = abs(F).dot(np.abs(mu))[rows]
    return (h[rows] / size < 1e-7) | (h[rows] / size < point.multipliers[rows] * size / problem.counts.sum())


def _system(columns: Columns, settings: Settings) -> System:
    if settings.method == "regression":
        return null_space_step.RegressionSystem(columns)
    return LagrangeSystem(columns, settings.backend)


def solve(
    problem: Problem, start: Point, settings: Settings, rng: np.random.Generator | None, tolerance_factor: float = 1.0
) -> tuple[Solution, str]:
    """Run the solver. After a failure it tries careful steps; after a saddle or a second failure, random starts."""
    full = with_slacks(problem)
    system, spent, solution, careful = _system(full.columns, settings), 0, None, False
    for retry in range(4 if tolerance_factor == 1 else 1):
        point = start if rng is None else _random_start(problem, start, settings, rng)
        budget = settings.max_iter - spent
        new = maximize(
            full,
            system,
            start_with_slacks(problem, point),
            budget,
            settings.progress,
            tolerance_factor=tolerance_factor,
            careful=careful,
        )
        solution, spent = new if solution is None or new.converged else solution, spent + new.n_iter
        if (new.converged and new.concave) or problem.constraints.linear or spent >= settings.max_iter:
            break
        if new.converged or careful:
            rng = rng or np.random.default_rng(retry)
        careful = careful if new.converged else not careful
    assert solution is not None
    solution = without_slacks(problem, replace(solution, n_iter=spent))
    if solution.converged and tolerance_factor == 1 and len(problem.bounded):
        solution = _tightened(problem, start, solution, settings)
    return solution, system.name


def _tightened(problem: Problem, start: Point, solution: Solution, settings: Settings) -> Solution:
    """An inequality that binds with a zero multiplier is met only to the root of the tolerance. Make it an equality."""
    mu, rows, m, y = problem.columns.margins(solution.point.m), problem.bounded, solution.point.m, problem.counts
    h, F, *_ = problem.constraints.expand(mu, solution.point.multipliers)
    room = h[rows] / abs(F).dot(np.abs(mu))[rows]
    if not ((room > 1e-9) & (room < 1e-4)).any():
        return solution
    tight = replace(problem, bounded=rows[room >= 1e-4])
    full = with_slacks(tight)
    new = maximize(
        full, _system(full.columns, settings), start_with_slacks(tight, start), settings.max_iter, settings.progress
    )
    new = without_slacks(tight, replace(new, n_iter=new.n_iter + solution.n_iter))
    gain = y[y > 0] @ np.log(new.point.m / m)[y > 0] - problem.cost @ (new.point.m - m)
    return new if new.converged and gain > -1e-8 * problem.unit else solution


def _random_start(problem: Problem, start: Point, settings: Settings, rng: np.random.Generator) -> Point:
    """A rough fit to randomly reweighted counts."""
    noise = rng.gamma(1.0, size=(2, len(start.m))) + 0.05
    shaken = replace(problem, counts=problem.counts * noise[0], cost=problem.cost * noise[1] ** 0.25)
    full, point = with_slacks(shaken), start_with_slacks(shaken, replace(start, m=start.m * noise[0]))
    m = maximize(full, _system(full.columns, settings), point, 4, settings.progress).point.m[: len(start.m)]
    return Point(m if np.isfinite(m).all() else start.m, problem.cost.copy(), np.zeros_like(start.multipliers))
