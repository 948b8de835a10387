"""Fit a compiled model to a table: choose the route, solve from each start, and check what came out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mphsparse.arrays import Floats, Ints
from mphsparse.data import cells
from mphsparse.data.sampling import Plan
from mphsparse.errors import InfeasibleError, ModelError, listing
from mphsparse.models.compiled import Compiled
from mphsparse.solvers import routes, spread
from mphsparse.solvers.attempt import Attempt, Settings
from mphsparse.solvers.equations import Equations, Space, equations_of
from mphsparse.solvers.feasibility import why_infeasible
from mphsparse.solvers.junction import Clique, JunctionTree
from mphsparse.solvers.problem import Status

_SAME_OPTIMUM = 1e-5  # in G2, relative where G2 > 1


@dataclass(frozen=True)
class Optimality:
    """How well the conditions for a maximum hold.

    `constraint_error` is the largest |h|, relative to the size of its terms. `violation` is the largest error, over
    all cells, in m (1 - w) = y or in w <= 1; unless `proved`, over the cells that a search found. `duality_gap`
    bounds how far G2 is above its global minimum; it is None unless the constraints are linear and the violation
    proved. `is_maximum` says that the observed information is positive semidefinite along the constraints.
    """

    constraint_error: float
    violation: float
    proved: bool
    duality_gap: float | None
    is_maximum: bool


@dataclass(frozen=True, eq=False)
class TableSolution:
    """The fit, before inference. `fitted` are the fitted counts of the table's occupied cells.

    `empty_mass` belongs to the cells `empty`, or to the cliques of that tree. `poles` are the margin entries that
    vanish under a log, and `margins` is mu just short of that limit. `optima` are (G2, how often reached).
    """

    equations: Equations
    fitted: Floats
    empty: Ints | JunctionTree
    empty_mass: Floats
    empty_total: float
    margins: Floats
    poles: Ints
    multipliers: Floats
    status: Status
    n_iter: int
    route: str
    backend: str
    optimality: Optimality
    history: tuple[float, ...]
    optima: tuple[tuple[float, int], ...] = ()

    @cached_property
    def g2(self) -> float:
        """2 sum y log(y / m), plus twice any excess of the fitted total (which only Poisson sampling allows)."""
        y = self.equations.compiled.table.counts
        ratio = (self.fitted - y) / y
        return max(0.0, 2 * float(y @ (ratio - np.log1p(ratio)) + self.empty_total))

    def without_totals(self) -> "TableSolution":
        """The same solution without the equations for fixed totals, where the fit shows them to be idle."""
        old, n_rows = self.equations, len(self.equations.compiled.constraints)
        if not old.n_totals:
            return self
        own = old.kept < n_rows
        new = replace(old, rows=old.rows[:n_rows], n_totals=0, kept=old.kept[own], homogeneous=True)
        return replace(self, equations=new, multipliers=self.multipliers[own])

    @cached_property
    def support(self) -> tuple[Ints, Floats, Floats]:
        """The cells of positive fitted count, in C order, with their observed and fitted counts."""
        table, layout = self.equations.compiled.table, self.equations.layout
        if not self.empty_total:
            return table.codes, table.counts.copy(), self.fitted
        if isinstance(tree := self.empty, JunctionTree):
            tables = np.split(self.empty_mass, np.cumsum(tree.sizes)[:-1])
            root = np.zeros((1, len(table.shape)), int), np.array([self.empty_total])
            codes, mass = spread.extend(*root, table.shape, tree.cliques, tables)
        else:
            codes, mass = tree, self.empty_mass
        if len(mass) > 1 and not (isinstance(tree, JunctionTree) and tree.exact):
            mass = spread.most_entropy(layout.columns(codes), mass)
        unused = [Clique((), (axis,), 0) for axis, size in enumerate(table.shape) if layout.used_shape[axis] < size]
        codes, mass = spread.extend(codes, mass, table.shape, unused, [np.ones(table.shape[c.new[0]]) for c in unused])
        codes, place = cells.distinct(cells.join([table.codes, codes]), table.shape)
        y = np.bincount(place[: len(table.counts)], table.counts, len(codes))
        return codes, y, np.bincount(place, np.concatenate([self.fitted, mass])).astype(float)


def solve_table(compiled: Compiled, plan: Plan, settings: Settings, starts: int, seed: int) -> TableSolution:
    """The best fit from `starts` starts. The first is the data."""
    equations, space = equations_of(compiled, plan)
    if not equations.df:
        return _saturated(equations, space)
    route, tree = routes.choose(space, settings)
    solutions = []
    for start in range(starts):
        rng = np.random.default_rng([seed, start]) if start else None
        attempt = routes.attempt(equations, space, route, tree, settings, rng)
        solved = equations
        if not attempt.problem.constraints.linear and attempt.solution.constraint_error < 1e-4:
            solved, attempt = _without_hidden_redundancy(equations, space, attempt, tree, settings)
        solutions.append(_finish(solved, space, attempt))
        if attempt.problem.constraints.linear or not start:
            _check(solutions[0], attempt)
        if attempt.problem.constraints.linear:  # the problem is convex
            break
    good = sorted((s for s in solutions if s.status is Status.CONVERGED), key=lambda s: s.g2)
    optima: list[tuple[float, int]] = []
    for solution in good:
        if optima and solution.g2 - optima[-1][0] <= _SAME_OPTIMUM * max(1.0, solution.g2):
            optima[-1] = optima[-1][0], optima[-1][1] + 1
        else:
            optima.append((solution.g2, 1))
    return replace((good or solutions)[0], optima=tuple(optima))


def _saturated(equations: Equations, space: Space) -> TableSolution:
    """No constraint is independent, so the fit is the data; unless some constraint can never hold."""
    table, mu = equations.compiled.table, equations.layout.columns(space.codes).margins(space.counts)
    if len(equations.rows):
        codes, columns = space.basis
        _require_consistent(equations, mu + 1e-12 * columns.margins(np.full(len(codes), table.total / len(codes))))
    nothing, optimality = np.zeros(0), Optimality(0.0, 0.0, True, 0.0, True)
    return TableSolution(
        equations, table.counts.copy(), table.codes[:0], nothing, 0.0, mu, nothing.astype(int),
        np.zeros(len(equations.kept)), Status.CONVERGED, 0, "listed", "none", optimality, (), ((0.0, 1),),
    )  # fmt: skip


def _without_hidden_redundancy(
    equations: Equations, space: Space, attempt: Attempt, tree: JunctionTree | None, settings: Settings
) -> tuple[Equations, Attempt]:
    """Nonlinear constraints can imply each other and yet be independent off the model: look again at the fit."""
    mu = attempt.problem.columns.margins(attempt.solution.point.m)[: equations.layout.size]
    if (attempt.problem.constraints.lone_logs >= 0).all() and _margins_are_cells(attempt):
        return equations, attempt  # linear in log m, so of one rank everywhere
    if np.abs(mu).min() < 1e-7 * attempt.problem.unit or (fewer := equations.at_rank(space, mu)) is equations:
        return equations, attempt
    again = routes.attempt(fewer, space, attempt.route, tree, settings, None)
    if not again.solution.converged or len(fewer.violated(again.problem.columns.margins(again.solution.point.m))):
        return equations, attempt
    return fewer, replace(
        again, solution=replace(again.solution, n_iter=again.solution.n_iter + attempt.solution.n_iter)
    )


def _margins_are_cells(attempt: Attempt) -> bool:
    columns = attempt.problem.columns
    return attempt.problem.listed and columns.pairs == columns.n_columns == columns.n_margins


def _finish(equations: Equations, space: Space, attempt: Attempt) -> TableSolution:
    """Take the vanishing counts to their limit, zero."""
    problem, solution, point = attempt.problem, attempt.solution, attempt.solution.point
    occupied, k = problem.counts > 0, equations.layout.size
    m = np.where(occupied | (point.m > 1e-3 * problem.unit * point.z) | (not solution.converged), point.m, 0.0)
    mass, empty = m[~occupied], attempt.empty
    if isinstance(empty, JunctionTree):
        totals = np.add.reduceat(mass, np.cumsum([0, *empty.sizes[:-1]]))
        total = float(totals[0]) if totals.all() else 0.0
    else:
        empty, mass, total = cells.take(empty, np.flatnonzero(mass)), mass[mass > 0], float(mass.sum())
    fitted, table = m[occupied], equations.compiled.table
    if space.place is not None:
        fitted = table.counts * (fitted / space.counts)[space.place]
    margins = problem.columns.margins(point.m)[:k]
    poles = np.zeros(0, int) if m.all() else equations.every.poles(problem.columns.margins(m)[:k])
    gap = _duality_gap(attempt, m) if problem.constraints.linear and attempt.proved and solution.converged else None
    violation = max(solution.stationarity, attempt.excess)
    maximum = solution.converged and solution.concave
    optimality = Optimality(solution.constraint_error, violation, attempt.proved, gap, maximum)
    return TableSolution(
        equations, fitted, empty, mass, total, margins, poles, point.multipliers[: len(equations.kept)],
        solution.status, solution.n_iter, attempt.route, attempt.backend, optimality, solution.history,
    )  # fmt: skip


def _duality_gap(attempt: Attempt, m: Floats) -> float:
    """Twice the dual bound less the log-likelihood, with the multipliers shrunk until w <= 1 holds in every cell."""
    problem, solution, shrink = attempt.problem, attempt.solution, 1 / (1 + attempt.excess)
    y, mz = problem.counts, m * (problem.cost - shrink * solution.w)
    ratio = (mz[y > 0] - y[y > 0]) / y[y > 0]
    h = problem.constraints.values(problem.columns.margins(m))
    gap = y[y > 0] @ (ratio - np.log1p(ratio)) + mz[y == 0].sum()
    return 2 * float(abs(gap) + abs(solution.point.multipliers @ h))


def _require_consistent(equations: Equations, mu: Floats) -> None:
    if len(wrong := equations.violated(mu)):
        raise InfeasibleError(
            f"The constraints are contradictory: {listing(map(equations.describe, wrong[:3].tolist()))} cannot hold "
            "together with the others and the sampling plan."
        )


def _check(solution: TableSolution, attempt: Attempt) -> None:
    """Raise where the fault lies in the model, rather than in the iteration."""
    if solution.status is Status.CONVERGED:
        _require_consistent(solution.equations, solution.margins)
    elif reason := why_infeasible(attempt.problem, attempt.solution, attempt.route != "working-set"):
        raise InfeasibleError(f"The constraints are contradictory: {reason}.")
    elif solution.status is Status.UNDEFINED and solution.equations.rows.tape.externals:
        raise ModelError("The function or its derivatives returned NaN or infinity at positive counts during the fit.")
