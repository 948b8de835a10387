"""A solve from one start, and how it is read as a fitted table. `solver.primal_dual` defines the symbols."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import concatenate
from mphsparse.data import cells
from mphsparse.linalg.normal_matrix import NormalMatrix
from mphsparse.optimize.status import Status
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.estimators.solution import Optimality, TableSolution
from mphsparse.tables.solver.problem import Problem, Solution
from mphsparse.tables.solver.slack import binding_rows
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.constraint_rank import cell_weights
from mphsparse.tables.structure.equations import Equations
from mphsparse.tables.structure.junction_tree import JunctionTree


@dataclass(frozen=True)
class Attempt:
    """What a route gives back: the solver's problem and solution, and what its empty columns stand for."""

    equations: Equations
    route: str
    problem: Problem
    solution: Solution
    backend: str
    empty: Ints | JunctionTree  # the cells of the empty columns, or the tree whose clique cells they are
    excess: float  # the largest w - 1 of an empty cell of the table, which is zero at a maximum
    proved: bool = True  # whether `excess` covers all the cells, and not only those that a search found
    clique_cells: Ints | None = None  # on a tree, the clique cell of each empty column

    @property
    def status(self) -> Status:
        """How the solve ended."""
        return self.solution.status

    @property
    def margins(self) -> Floats:
        """mu at the last iterate, without a tree's links."""
        return self.problem.columns.margins(self.solution.point.m)[: self.equations.layout.size]


class _EmptyMass(NamedTuple):
    """The fitted counts of some empty cells, or of all the clique cells of a tree, and what they add to the total."""

    holders: Ints | JunctionTree
    mass: Floats
    total: float


def as_solution(attempt: Attempt, equations: Equations, space: Space) -> TableSolution:
    """The fitted table. If the solve converged, the vanishing counts are taken to their limit, zero.

    `equations` keep the rows that were independent before the fit. Those of the result keep the ones that are at it.
    """
    problem = attempt.problem
    solution = attempt.solution
    point = solution.point
    n_margins = equations.layout.size  # a tree's links come after these

    m = problem.in_the_limit(point) if solution.converged else point.m
    occupied = problem.counts > 0
    empty = _empty_mass(attempt, m[~occupied])

    mu = attempt.margins
    if solution.converged:
        equations = equations.with_rank_at(mu, space, solved=attempt.equations)

    # The multipliers that are reported are those of the kept equalities, and of the inequalities that bind.
    multipliers = _multipliers_of_kept(attempt, equations, space)
    if len(problem.bounded):
        binds = binding_rows(problem, point)
        equations = replace(equations, active=equations.compiled.inequalities[binds])
        multipliers = np.append(multipliers, point.multipliers[problem.bounded[binds]])

    return TableSolution(
        equations=equations,
        fitted=space.unmerged(m[occupied], equations.table),
        margins=mu,
        multipliers=multipliers,
        optimality=_optimality(attempt, m),
        status=solution.status,
        n_iter=solution.n_iter,
        history=solution.history,
        route=attempt.route,
        backend=attempt.backend,
        empty=empty.holders,
        empty_mass=empty.mass,
        empty_total=empty.total,
        poles=np.zeros(0, int) if m.all() else poles_at(equations, problem.columns.margins(m)[:n_margins]),
    )


def _multipliers_of_kept(attempt: Attempt, equations: Equations, space: Space) -> Floats:
    """Multipliers for the kept rows that pay each cell as much as those of the rows that were solved."""
    solved = attempt.equations.kept
    multipliers = attempt.solution.point.multipliers[: len(solved)]
    if np.array_equal(solved, equations.kept):
        return multipliers
    if not attempt.solution.converged:
        return np.full(len(equations.kept), np.nan)

    _, G = equations.every.linearize(attempt.margins)
    G_kept = G.take(equations.kept)
    columns = space.basis.columns
    weights = cell_weights(columns, attempt.margins)
    payments = columns.spread(G.take(solved).transposed_dot(multipliers))
    normal = NormalMatrix(columns, G_kept)
    normal.invert(G_kept, weights)
    return normal.solve(G_kept.dot(columns.margins(weights * payments)))


def poles_at(equations: Equations, mu: Floats) -> Ints:
    """The margin entries that vanish under a log, in a constraint or in a link function."""
    if mu.all():
        return np.zeros(0, int)
    links = [block.eta for block in equations.compiled.blocks if block.design]
    program = Program(concatenate([equations.rows, *links]), len(mu)) if links else equations.every
    return program.poles(mu)


def _empty_mass(attempt: Attempt, mass: Floats) -> _EmptyMass:
    """Say where the `mass` of the empty columns lies."""
    if not isinstance(attempt.empty, JunctionTree):
        return _EmptyMass(cells.take(attempt.empty, np.flatnonzero(mass)), mass[mass > 0], float(mass.sum()))

    tree = attempt.empty
    assert attempt.clique_cells is not None
    tables = np.bincount(attempt.clique_cells, mass, sum(tree.sizes))
    # Each clique carries all the empty mass. If it has vanished from one, what the others have left is negligible.
    totals = np.add.reduceat(tables, np.cumsum([0, *tree.sizes[:-1]]))
    return _EmptyMass(tree, tables, float(totals[0]) if totals.all() else 0.0)


def _optimality(attempt: Attempt, m: Floats) -> Optimality:
    """How well the conditions for a maximum hold over the whole table."""
    solution = attempt.solution
    has_dual_bound = attempt.problem.constraints.linear and attempt.proved and solution.converged
    return Optimality(
        constraint_error=solution.constraint_error,
        violation=max(solution.stationarity, attempt.excess),
        proved=attempt.proved,
        duality_gap=_duality_gap(attempt, m) if has_dual_bound else None,
        is_maximum=solution.concave,
    )


def _duality_gap(attempt: Attempt, m: Floats) -> float:
    """Twice the amount by which the dual bound exceeds the log-likelihood at m.

    Any multipliers with z = cost - w >= 0 in every cell give a bound, so they are shrunk until that holds. An occupied
    column then adds y (r - log(1 + r)) to the gap, where 1 + r = m z / y, and an empty one adds m z.
    """
    problem = attempt.problem
    solution = attempt.solution
    occupied = problem.counts > 0
    y = problem.counts[occupied]

    shrink = 1 / (1 + attempt.excess)
    mz = m * (problem.cost - shrink * solution.w)
    r = (mz[occupied] - y) / y
    gap = y @ (r - np.log1p(r)) + mz[~occupied].sum()

    h = problem.constraints.values(problem.columns.margins(m))
    return 2 * float(abs(gap) + abs(solution.point.multipliers @ h))
