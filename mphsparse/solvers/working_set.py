"""The route for margins too interlinked for a junction tree: a working set of empty cells, with proof."""

from dataclasses import replace

import numpy as np

from mphsparse.arrays import Floats, Ints
from mphsparse.data import cells
from mphsparse.solvers.attempt import Attempt, Settings, cold_start, solve
from mphsparse.solvers.equations import Equations, Space
from mphsparse.solvers.problem import Point, Problem, Status
from mphsparse.solvers.search import TIE, Landscape

_ROUNDS = 100
_ROUGH = 3e7  # times the tolerances, in the first round; then in proportion to the largest violation


def solve_on_working_set(
    equations: Equations, space: Space, settings: Settings, rng: np.random.Generator | None
) -> Attempt:
    """Solve on some empty cells; add those that should hold mass and drop idle ones; end when none is left to add."""
    layout, shape, program = space.layout, space.shape, equations.for_solver()
    draws = rng or np.random.default_rng(0)

    def random_cells(count: int) -> Ints:
        return draws.integers(0, shape, (count, len(shape))).astype(space.codes.dtype)

    # Cells in every margin entry keep all of them positive, and the constraints of full rank.
    fillers = cells.take(space.codes, draws.integers(0, len(space.codes), layout.size))
    core = cells.join([space.basis[0], layout.cover(random_cells(layout.size)), layout.cover(fillers)])
    empty = core = cells.without(core, space.codes, shape)
    start: Point | None = None
    share, slack, spent, failures, tied, proved = 1.0, _ROUGH, 0, 0, False, False
    for _ in range(_ROUNDS):
        known, counts = cells.join([space.codes, empty]), np.concatenate([space.counts, np.zeros(len(empty))])
        problem = Problem(layout.columns(known), counts, np.ones(len(counts)), program)
        limited = settings if slack == 1 or failures >= 8 else replace(settings, max_iter=min(settings.max_iter, 80))
        point = _between(start, cold_start(problem), share) if start else cold_start(problem)
        solution, backend = solve(problem, point, limited, None if spent else rng, slack)
        spent += solution.n_iter
        result = Attempt("working-set", problem, replace(solution, n_iter=spent), backend, empty, np.nan, False)
        if not np.isfinite(solution.v).all():
            return result
        landscape = Landscape(shape, layout.blocks, solution.v)
        best = cells.take(known, np.argsort(-solution.w, kind="stable")[: 2 * layout.size])
        found, w = _ranked(space, landscape.climb(cells.join([best, random_cells(500)])), solution.v)
        if solution.converged and slack == 1 and w[0] <= 1 + TIE:
            exact, proved = landscape.best(found[0], settings.proof_budget, lambda: settings.progress(np.nan))
            found, w = _ranked(space, cells.join([exact, found]), solution.v)
        result = replace(result, excess=max(0.0, float(w[0]) - 1), proved=proved)
        new = cells.without(cells.take(found, np.flatnonzero(w > 1 + TIE)), known, shape)
        if len(new):
            near, w = _ranked(space, cells.join([new, _neighbours(found[: 50 + layout.size // 8], shape)]), solution.v)
            new = cells.without(cells.take(near, np.flatnonzero(w > 0.9)[: 2 * layout.size]), known, shape)
            proved = False
        elif solution.converged and slack == 1 and not tied:  # cells that could share the mass: see `spread`
            new, tied = cells.without(cells.take(found, np.flatnonzero(w > 1 - TIE)), known, shape), True
        if not solution.converged:  # perhaps infeasible on these cells, and the multipliers point to the missing ones
            if (failures := failures + 1) > 9 or (not len(new) and limited is settings):
                return result
            empty, start, failures = cells.join([empty, new]), None, failures if len(new) else 8
        elif len(new):
            idle = (solution.w[len(space.counts) :] < 0.5) & (len(empty) > len(core) + 10 * layout.size)
            idle[: len(core)] = False
            kept = np.concatenate([np.ones(len(space.counts), bool), ~idle])
            empty = cells.join([cells.take(empty, np.flatnonzero(~idle)), new])
            start = Point(solution.point.m[kept], solution.point.z[kept], solution.point.multipliers)
            share = min(1.0, max(0.01, 3 * result.excess))
            slack = 1.0 if tied else min(_ROUGH, max(1.0, _ROUGH * result.excess))
        elif slack > 1:
            start, share, slack = solution.point, 0.0, slack / 100 if slack > 1e4 else 1.0
        else:
            return result
    return replace(result, solution=replace(result.solution, status=Status.STALLED))


def _ranked(space: Space, codes: Ints, v: Floats) -> tuple[Ints, Floats]:
    """The distinct cells in order of falling w, and their w."""
    codes = cells.distinct(codes, space.shape)[0].astype(space.codes.dtype)
    w = space.layout.columns(codes).spread(v)
    order = np.argsort(-w, kind="stable")
    return cells.take(codes, order), w[order]


def _neighbours(codes: Ints, shape: tuple[int, ...]) -> Ints:
    """The cells that differ from the given ones by one level in one variable."""
    moves = [(axis, step) for axis, size in enumerate(shape) for step in sorted({1, size - 1}) if size > 1]
    near = np.repeat(codes[None], len(moves), axis=0)
    for move, (axis, step) in enumerate(moves):
        near[move, :, axis] = (codes[:, axis].astype(int) + step) % shape[axis]
    return near.reshape(-1, len(shape))


def _between(last: Point, cold: Point, share: float) -> Point:
    """A warm start: the last solution, moved a `share` of the way back to a cold start, and so off the boundary."""
    pairs = zip(vars(last).values(), vars(cold).values(), strict=True)
    return Point(*((1 - share) * np.pad(old, (0, len(new) - len(old))) + share * new for old, new in pairs))
