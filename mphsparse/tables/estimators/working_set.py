"""The route for margins too interlinked for a junction tree: a working set of empty cells, with proof."""

from dataclasses import dataclass, replace

import numpy as np

from mphsparse.data import cells
from mphsparse.optimize.status import Status
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.solver.problem import Point, Problem, Solution
from mphsparse.tables.solver.retries import Attempt, Settings, cold_start, solve
from mphsparse.tables.structure.cell_search import TIE, Landscape
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.equations import Equations

_ROUNDS = 200
_FAILURES = 8  # solves that may fail, as they do where the constraints cannot be met on the cells so far
_ROUGH = 3e8  # times the tolerances, in the first round; then in proportion to the largest violation
_ROUGH_ITERATIONS = 80
_SWEEP_BUDGET = 5 * 10**7  # nodes of an exact search that is still worth running in every round
_NEAR = 0.1  # cells whose w is within this of one come in with those that exceed it


@dataclass
class _Pricing:
    """Finds the empty cells of largest w. `sweep` says that an exact search has so far been cheap."""

    space: Space
    settings: Settings
    rng: np.random.Generator
    sweep: bool = True

    def random_cells(self, count: int) -> Ints:
        shape = self.space.shape
        return self.rng.integers(0, shape, (count, len(shape))).astype(self.space.codes.dtype)

    def first_cells(self) -> Ints:
        """Cells in every margin entry, which keep them all positive and the constraints of full rank."""
        space, layout = self.space, self.space.layout
        fillers = cells.take(space.codes, self.rng.integers(0, len(space.codes), layout.size))
        found = cells.join([space.basis[0], layout.cover(self.random_cells(layout.size)), layout.cover(fillers)])
        return cells.without(space.only_allowed(found), space.codes, space.shape)

    def best(self, known: Ints, solution: Solution, final: bool) -> tuple[Ints, Floats, bool]:
        """Good cells in order of falling w, their w, and whether the first is proved best."""
        space, v, size = self.space, solution.v, self.space.layout.size
        v = v - space.layout.forbidden * (2 * np.abs(v).sum() + 1)  # no search then ends on a structural zero
        landscape = Landscape(space.shape, space.layout.blocks, v)
        starts = cells.take(known, np.argsort(-solution.w, kind="stable")[: 2 * size])
        found, w = self._ranked(landscape.climb(cells.join([starts, self.random_cells(500)])), v)
        more, proved = _neighbours(found[: 50 + size // 8], space.shape), False
        final = final and w[0] <= 1 + TIE
        if final or self.sweep:
            budget = self.settings.proof_budget if final else min(self.settings.proof_budget, _SWEEP_BUDGET)
            margin = max(w[0] - 1, 0.0) + _NEAR if self.sweep else TIE
            exact, proved = landscape.best(found[0], margin, budget, lambda: self.settings.progress(np.nan))
            more, self.sweep = cells.join([more, exact]), self.sweep and proved
            if final and not proved and margin > TIE:
                return self.best(known, solution, final)
        return *self._ranked(cells.join([found, more]), v), proved

    def _ranked(self, codes: Ints, v: Floats) -> tuple[Ints, Floats]:
        codes = cells.distinct(codes, self.space.shape)[0].astype(self.space.codes.dtype)
        w = self.space.layout.columns(codes).spread(v)
        order = np.argsort(-w, kind="stable")
        return cells.take(codes, order), w[order]


def solve_on_working_set(
    equations: Equations, space: Space, settings: Settings, rng: np.random.Generator | None
) -> Attempt:
    """Solve on some empty cells; add those that should hold mass and drop idle ones; end when none is left to add."""
    pricing, program = _Pricing(space, settings, rng or np.random.default_rng(0)), equations.for_solver()
    empty = pricing.first_cells()
    n_first, n_observed, size = len(empty), len(space.counts), space.layout.size
    last: Point | None = None
    share, tolerance_factor, spent, failures, tied = 1.0, _ROUGH, 0, 0, False
    for _ in range(_ROUNDS):
        known, counts = cells.join([space.codes, empty]), np.append(space.counts, np.zeros(len(empty)))
        problem = Problem(space.layout.columns(known), counts, np.ones(len(counts)), program, False, equations.bounded)
        start = _between(last, cold_start(problem), share) if last else cold_start(problem)
        limited = (
            replace(settings, max_iter=min(settings.max_iter, _ROUGH_ITERATIONS)) if tolerance_factor > 1 else settings
        )
        solution, backend = solve(problem, start, limited, None if spent else rng, tolerance_factor)
        spent += solution.n_iter
        found, w, proved = pricing.best(known, solution, solution.converged and tolerance_factor == 1)
        excess = max(0.0, float(w[0]) - 1)
        result = Attempt("working-set", problem, replace(solution, n_iter=spent), backend, empty, excess, proved)
        # Cells that tie come in once, at the end, since they could share the mass: see `spread`.
        violated = len(cells.without(found[w > 1 + TIE], known, space.shape)) > 0
        ties = not violated and solution.converged and tolerance_factor == 1 and not tied
        floor, most = (1 - _NEAR, 3 * size) if violated else (1 - TIE, len(w) if ties else 0)
        new, tied = cells.without(found[w > floor][:most], known, space.shape), tied or ties
        if not solution.converged:
            if (failures := failures + 1) > _FAILURES or (tolerance_factor == 1 and not len(new)):
                return result
            empty, last, tolerance_factor = cells.join([empty, new]), None, tolerance_factor if len(new) else 1.0
        elif len(new):
            busy = np.ones(len(known), bool)
            if len(empty) > n_first + 6 * size and not tied:
                busy[n_observed + n_first :] = solution.w[n_observed + n_first :] > 1 - max(2 * _NEAR, 4 * excess)
            empty = cells.join([empty[busy[n_observed:]], new])
            last = Point(solution.point.m[busy], solution.point.z[busy], solution.point.multipliers)
            share, tolerance_factor = (
                min(1.0, max(0.01, 3 * excess)),
                1.0 if tied else min(_ROUGH, max(1.0, _ROUGH * excess)),
            )
        elif tolerance_factor > 1:
            last, share, tolerance_factor = (
                solution.point,
                0.0,
                tolerance_factor / 100 if tolerance_factor > 1e4 else 1.0,
            )
        else:
            return result
    return replace(result, solution=replace(result.solution, status=Status.STALLED))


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
