"""The route for margins too interlinked for a junction tree: a working set of empty cells, with proof.

A fit on some of the empty cells is the fit on all of them if no other cell has w > 1 (`solver.primal_dual` defines w).
So each round solves on the working set, and then *prices* the table: it searches for the cells of largest w. Those that
exceed one come in, and idle ones go out. The first rounds are solved roughly, and the accuracy rises as the excess
falls. The last round is exact, and branch and bound then proves that no cell is left.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mphsparse.data import cells
from mphsparse.optimize.multistart import start_generator
from mphsparse.optimize.status import Status
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.estimators.attempt import Attempt
from mphsparse.tables.solver.problem import Point, Problem, Solution
from mphsparse.tables.solver.retries import Settings, cold_start, solve
from mphsparse.tables.structure.cell_search import TIE, Landscape
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.equations import Equations

_MOST_ROUNDS = 200  # a safeguard
_MOST_FAILURES = 8  # solves that may fail, as they do where the constraints cannot be met on the cells so far

# The accuracy of a round, as a multiple of the tolerances. Rougher rounds are cheaper, and price the cells less well.
_ROUGH = 1e10  # in the first round; then in proportion to the excess
_ROUGH_ITERATIONS = 80  # a rough solve that takes longer is more likely to need cells than iterations
_SHARPENING = 1e4  # the factor by which the multiple falls after a round that adds no cell,
_NEARLY_EXACT = 1e7  # until it is this small, and the next round is exact

# The size of the set, in cells for each margin entry. A larger set saves rounds, and makes each iteration dearer.
_MOST_ADDED = 2  # in one round
_MOST_BEFORE_DROPPING = 1  # beyond the first cells

# Which cells come and go. They leave at a lower w than they enter at, so that they do not go to and fro.
_NEAR = 0.05  # cells whose w is within this of one come in with those that exceed it
_IDLE = 2 * _NEAR  # cells whose w is this far below one are dropped,
_IDLE_BY_EXCESS = 0.5  # or this multiple of the excess if that is more, since w is then still far from settled
# A round has gained if its excess is below this share of the least so far. One that has not drops no cell, so the
# rounds cannot cycle, and the next is solved more finely.
_GAIN = 0.8
_SETBACK_SHARPENING = 3

# The share of a cold start in a warm one. More gives the new cells room to grow, and forgets more of the last round.
_COLD_SHARE_BY_EXCESS = 0.5
_LEAST_COLD_SHARE = 0.01

# The effort of a search. More of it finds more cells in a round.
_KNOWN_STARTS = 2  # climbs from the best known cells, for each margin entry
_RANDOM_STARTS = 500  # climbs from random cells
_LEAST_PEAKS = 50  # the best local maxima whose neighbours are priced as well,
_ENTRIES_A_PEAK = 8  # and one more for this many margin entries
_SWEEP_BUDGET = 5 * 10**7  # nodes of an exact search that is still worth running in every round


@dataclass(frozen=True)
class _Round:
    """What to solve next."""

    empty: Ints  # the working set
    n_first: int  # how many of its cells come from `_CellSearch.first_cells`; they are first, and are never dropped
    tolerance_factor: float = _ROUGH
    has_ties: bool = False  # whether the cells that tie with w = 1 have come in
    warm: Point | None = None  # the last solution, on the columns that stay; those that are new come after them
    cold_share: float = 0.0  # how far the start lies from `warm` towards a cold start
    least_excess: float = np.inf  # of the rounds so far
    roughness: float = _ROUGH  # the tolerance factor after an excess of one or more

    @property
    def exact(self) -> bool:
        """Whether it is solved to the full tolerances."""
        return self.tolerance_factor == 1


class _Prices(NamedTuple):
    """Distinct cells in order of falling w, their w, and whether the first is proved to be the best of the table."""

    codes: Ints
    w: Floats
    proved: bool

    @property
    def excess(self) -> float:
        """By how much the largest w exceeds one."""
        return max(0.0, float(self.w[0]) - 1)

    def above(self, floor: float) -> Ints:
        """The cells whose w exceeds `floor`, best first."""
        return self.codes[self.w > floor]


def solve_on_working_set(
    equations: Equations, space: Space, settings: Settings, rng: np.random.Generator | None
) -> Attempt:
    """Solve on some empty cells; add those that should hold mass and drop idle ones; end when none is left to add.

    Given `rng`, the first solve is from a random start.
    """
    search = _CellSearch(space, settings, start_generator(seed=0, number=0) if rng is None else rng.spawn(1)[0])
    on_occupied_cells = Problem.of(equations, space.layout.columns(space.codes), space.counts)
    first_cells = search.first_cells()
    current = _Round(first_cells, n_first=len(first_cells))
    n_iter = 0
    n_failures = 0

    for _ in range(_MOST_ROUNDS):
        # Solve on the working set.
        known = cells.join([space.codes, current.empty])
        problem = _problem_on(known, space, on_occupied_cells)
        solution, backend = _solve_round(problem, current, settings, rng if n_iter == 0 else None)
        n_iter += solution.n_iter
        if not solution.converged:
            n_failures += 1

        # Price the table.
        may_be_last = solution.converged and current.exact
        prices = search.price(known, solution, may_be_last)
        result = Attempt(
            equations=equations,
            route="working-set",
            problem=problem,
            solution=replace(solution, n_iter=n_iter),
            backend=backend,
            empty=current.empty,
            excess=prices.excess,
            proved=prices.proved,
        )

        # Choose the cells to add. Those that tie come in once, at the end, since `max_entropy` may give them mass.
        violating = cells.without(prices.above(1 + TIE), known, space.shape)
        if len(violating):
            wanted = prices.above(1 - _NEAR)[: _MOST_ADDED * space.layout.size]
        elif may_be_last and not current.has_ties:
            wanted = prices.above(1 - TIE)
            current = replace(current, has_ties=True)
        else:
            wanted = prices.codes[:0]
        new = cells.without(wanted, known, space.shape)

        # Stop, or set up the next round.
        nothing_left_to_try = current.exact and not len(new)
        if nothing_left_to_try or n_failures > _MOST_FAILURES:
            return result
        if not solution.converged:
            current = _after_failure(current, new)
        elif len(new):
            current = _with_new_cells(current, new, solution, prices.excess, space)
        else:
            current = _sharpened(current, solution)

    return replace(result, solution=replace(result.solution, status=Status.STALLED))


def _problem_on(known: Ints, space: Space, problem: Problem) -> Problem:
    """The problem on the cells `known`, of which the occupied ones come first."""
    counts = np.append(space.counts, np.zeros(len(known) - len(space.counts)))
    return replace(problem, columns=space.layout.columns(known), counts=counts, cost=np.ones(len(known)))


def _solve_round(
    problem: Problem, current: _Round, settings: Settings, rng: np.random.Generator | None
) -> tuple[Solution, str]:
    """Solve from the round's start, to its accuracy. Return the solution and the name of the linear algebra."""
    start = cold_start(problem)
    if current.warm is not None:
        start = _between(current.warm, start, current.cold_share)
    if not current.exact:
        settings = replace(settings, max_iter=min(settings.max_iter, _ROUGH_ITERATIONS))
    return solve(problem, start, settings, rng, current.tolerance_factor)


def _between(warm: Point, cold: Point, cold_share: float) -> Point:
    """The last solution, moved a share of the way back to a cold start, and so off the boundary."""

    def mixed(old: Floats, fresh: Floats) -> Floats:
        n_new_columns = len(fresh) - len(old)
        return (1 - cold_share) * np.pad(old, (0, n_new_columns)) + cold_share * fresh

    return Point(mixed(warm.m, cold.m), mixed(warm.z, cold.z), mixed(warm.multipliers, cold.multipliers))


def _after_failure(current: _Round, new: Ints) -> _Round:
    """Start cold, with the new cells. If there are none, try an exact solve, which has more iterations and retries."""
    tolerance_factor = current.tolerance_factor if len(new) else 1.0
    return replace(current, empty=cells.join([current.empty, new]), tolerance_factor=tolerance_factor, warm=None)


def _sharpened(current: _Round, solution: Solution) -> _Round:
    """Go on from the solution, on the same cells and to a finer tolerance."""
    far_from_exact = current.tolerance_factor > _NEARLY_EXACT
    tolerance_factor = current.tolerance_factor / _SHARPENING if far_from_exact else 1.0
    return replace(current, tolerance_factor=tolerance_factor, warm=solution.point, cold_share=0.0)


def _with_new_cells(current: _Round, new: Ints, solution: Solution, excess: float, space: Space) -> _Round:
    """Add the new cells, and drop idle ones if the set is large. A small excess makes for a fine, warm solve."""
    n_observed = len(space.counts)
    stays = np.ones(n_observed + len(current.empty), bool)
    is_large = len(current.empty) > current.n_first + _MOST_BEFORE_DROPPING * space.layout.size
    has_gained = excess < _GAIN * current.least_excess
    if is_large and has_gained and not current.has_ties:
        n_permanent = n_observed + current.n_first
        stays[n_permanent:] = solution.w[n_permanent:] > 1 - max(_IDLE, _IDLE_BY_EXCESS * excess)

    point = solution.point
    roughness = current.roughness if has_gained else current.roughness / _SETBACK_SHARPENING
    return replace(
        current,
        empty=cells.join([current.empty[stays[n_observed:]], new]),
        tolerance_factor=1.0 if current.has_ties else max(1.0, roughness * min(1.0, excess)),
        least_excess=min(excess, current.least_excess),
        roughness=roughness,
        warm=Point(point.m[stays], point.z[stays], point.multipliers),
        cold_share=min(1.0, max(_LEAST_COLD_SHARE, _COLD_SHARE_BY_EXCESS * excess)),
    )


class _CellSearch:
    """Finds cells for the working set.

    Local search is always cheap, but can miss cells. So an exact search *sweeps* the table in every round, until it
    first runs out of budget. From then on it is kept for the final proof.
    """

    def __init__(self, space: Space, settings: Settings, rng: np.random.Generator) -> None:
        self._space = space
        self._settings = settings
        self._rng = rng
        self._sweeping = True

    def first_cells(self) -> Ints:
        """Empty cells in every margin entry, which keep them all positive and the constraints of full rank."""
        space = self._space
        layout = space.layout
        observed = cells.take(space.codes, self._rng.integers(0, len(space.codes), layout.size))
        anywhere = self._random_cells(layout.size)
        found = cells.join([space.basis.codes, layout.cover(anywhere), layout.cover(observed)])
        return cells.without(space.only_allowed(found), space.codes, space.shape)

    def price(self, known: Ints, solution: Solution, may_be_last: bool) -> _Prices:
        """The cells of large w under a `solution` on the cells `known`.

        If the round `may_be_last` and local search finds no excess, the whole budget is spent on a proof.
        """
        space = self._space
        n_margins = space.layout.size

        # This penalty puts a structural zero below every other cell, so that no search ends on one.
        v = solution.v - space.layout.forbidden * (2 * np.abs(solution.v).sum() + 1)
        landscape = Landscape(space.shape, space.layout.blocks, v)

        best_known = cells.take(known, np.argsort(-solution.w, kind="stable")[: _KNOWN_STARTS * n_margins])
        starts = cells.join([best_known, self._random_cells(_RANDOM_STARTS)])
        peaks = self._ranked(landscape.climb(starts), v)
        beside_peaks = _neighbours(peaks.codes[: _LEAST_PEAKS + n_margins // _ENTRIES_A_PEAK], space.shape)

        needs_proof = may_be_last and peaks.w[0] <= 1 + TIE
        if not needs_proof and not self._sweeping:
            return self._ranked(cells.join([peaks.codes, beside_peaks]), v)

        sweep = self._sweeping
        exact, proved = self._search_exactly(landscape, peaks, sweep, needs_proof)
        self._sweeping = sweep and proved
        if needs_proof and sweep and not proved:  # a search for the ties alone prunes more, and may still end
            return self.price(known, solution, may_be_last)
        return self._ranked(cells.join([peaks.codes, beside_peaks, exact]), v, proved)

    def _search_exactly(
        self, landscape: Landscape, peaks: _Prices, sweep: bool, needs_proof: bool
    ) -> tuple[Ints, bool]:
        """Branch and bound, and whether it ended. A `sweep` looks for all the cells that could come in."""
        settings = self._settings
        budget = settings.proof_budget if needs_proof else min(settings.proof_budget, _SWEEP_BUDGET)
        margin = peaks.excess + _NEAR if sweep else TIE
        return landscape.best(peaks.codes[0], margin, budget, tick=lambda: settings.progress(np.nan))

    def _random_cells(self, count: int) -> Ints:
        """Cells drawn evenly from the whole table."""
        shape = self._space.shape
        return self._rng.integers(0, shape, (count, len(shape))).astype(self._space.codes.dtype)

    def _ranked(self, codes: Ints, v: Floats, proved: bool = False) -> _Prices:
        """The distinct ones among some cells, in order of falling w = M'v."""
        space = self._space
        codes = cells.distinct(codes, space.shape)[0].astype(space.codes.dtype)
        w = space.layout.columns(codes).spread(v)
        order = np.argsort(-w, kind="stable")
        return _Prices(cells.take(codes, order), w[order], proved)


def _neighbours(codes: Ints, shape: tuple[int, ...]) -> Ints:
    """The cells that differ from the given ones by one level up or down in one variable, wrapping round at the ends."""
    moves = [(axis, step) for axis, size in enumerate(shape) for step in sorted({1, size - 1}) if size > 1]
    moved = np.repeat(codes[None], len(moves), axis=0)
    for move, (axis, step) in enumerate(moves):
        moved[move, :, axis] = (codes[:, axis].astype(int) + step) % shape[axis]
    return moved.reshape(-1, len(shape))
