"""The three sets of columns by which the one solver reaches every empty cell, and the choice among them."""

from math import prod

import numpy as np

from mphsparse.data import cells
from mphsparse.errors import ModelError, TooLargeError
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import JoinedColumns, SparseColumns
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import count_text
from mphsparse.tables.estimators.working_set import solve_on_working_set
from mphsparse.tables.solver.null_space_step import MOST_CELLS
from mphsparse.tables.solver.problem import Point, Problem
from mphsparse.tables.solver.retries import Attempt, Settings, cold_start, solve
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.equations import Equations
from mphsparse.tables.structure.junction_tree import JunctionTree

ROUTES = ("auto", "listed", "junction-tree", "working-set")
_MOST_LISTED = 2**20  # cells up to which listing beats a working set
_MOST_CLIQUE_CELLS = 300_000
_MOST_WORKING_MARGINS = 8000  # for a dense model; each iteration costs their cube
_WORKING_COST = 50  # a working set costs at least as much as this many columns for each margin cell
_LINK_COST = 20  # a link between cliques costs about as much as this many columns


def choose(space: Space, settings: Settings) -> tuple[str, JunctionTree | None]:
    """The route that costs least, or the one that was asked for if it can be taken."""
    route, n_cells = settings.route, prod(space.shape)
    if settings.method == "regression":
        if n_cells > MOST_CELLS or route not in ("auto", "listed"):
            raise TooLargeError(
                f"method='regression' lists the cells and takes at most {MOST_CELLS:,}; this model involves "
                f"{count_text(n_cells)}. Use method='aitchison-silvey', which gives the same fit."
            )
        return "listed", None
    if not space.layout.named and route not in ("auto", "listed"):
        raise ModelError(f"route={route!r} needs a model of named quantities, and strata that are variables.")
    if route == "listed" or not space.layout.named or n_cells == len(space.counts):
        return "listed", None
    tree = JunctionTree.of(space.shape, space.layout.blocks)
    cost = sum(tree.sizes) + _LINK_COST * tree.n_links
    if route == "junction-tree" and cost > 10 * _MOST_CLIQUE_CELLS:
        raise TooLargeError(
            f"The junction tree has {count_text(sum(tree.sizes))} cells and {count_text(tree.n_links)} links; the "
            f"limit is {10 * _MOST_CLIQUE_CELLS:,} for the cells plus {_LINK_COST} times the links. Use route='auto'."
        )
    k, n_blocks = space.layout.size, len(space.layout.blocks)
    if route == "auto":
        most = max(_MOST_CLIQUE_CELLS, _WORKING_COST * k)
        if cost < min(n_cells - len(space.counts), most):
            route = "junction-tree"
        else:
            route = "listed" if n_cells <= max(_MOST_LISTED, most, 2 * cost * (cost < most)) else "working-set"
    if route == "working-set" and k > _MOST_WORKING_MARGINS and n_blocks**2 > k:
        raise TooLargeError(
            f"The model's margins have {k:,} cells and are too interlinked for a junction tree; the limit is then "
            f"{_MOST_WORKING_MARGINS:,}. Use fewer or smaller margins."
        )
    return route, tree


def attempt(
    equations: Equations, space: Space, route: str, tree: JunctionTree | None, settings: Settings,
    rng: np.random.Generator | None,
) -> Attempt:  # fmt: skip
    """Solve by a route, from the data or, given `rng`, from a random start."""
    if route == "working-set":
        return solve_on_working_set(equations, space, settings, rng)
    empty: Ints | JunctionTree
    if route == "listed":
        codes, counts, columns = space.listing
        problem = Problem(columns, counts, np.ones(len(counts)), equations.for_solver(), True, equations.bounded)
        empty, start, used = cells.take(codes, np.flatnonzero(counts == 0)), cold_start(problem), None
    else:
        assert tree is not None
        empty, (problem, start, used) = tree, _tree_problem(equations, space, tree)
    solution, backend = solve(problem, start, settings, rng)
    # On a tree, a cell's w is a sum over the cliques and so is its cost: the largest ratio bounds them all.
    excess = float(np.max(solution.w / problem.cost, where=problem.counts == 0, initial=1.0)) - 1
    return Attempt(route, problem, solution, backend, empty, excess, clique_cells=used)


def _tree_problem(equations: Equations, space: Space, tree: JunctionTree) -> tuple[Problem, Point, Ints]:
    """The observed cells, plus one table a clique. Each clique carries all the empty mass, at a share of its cost."""
    entries, sizes = tree.columns(), np.array(tree.sizes)
    used = _possible(entries, space.layout.forbidden) if space.layout.zeros else np.arange(len(entries))
    cliques = SparseColumns(entries.take(used) if space.layout.zeros else entries)
    columns = JoinedColumns(space.layout.columns(space.codes, cliques.n_margins), cliques)
    counts = np.concatenate([space.counts, np.zeros(cliques.n_columns)])
    cost = np.where(counts > 0, 1.0, 1.0 / len(sizes))
    problem = Problem(columns, counts, cost, equations.for_solver(tree.n_links), False, equations.bounded)
    return problem, cold_start(problem, np.repeat(1.0 / sizes, sizes)[used]), used


def _possible(entries: Rows, forbidden: Floats) -> Ints:
    """The clique cells that are no structural zero, and that the neighbouring cliques can agree with."""
    blocked, signs = np.pad(forbidden, (0, entries.width - len(forbidden))), (entries.data > 0, entries.data < 0)
    while True:
        possible = abs(entries).dot(blocked) == 0
        sides = [entries.with_data(1.0 * sign).transposed_dot(1.0 * possible)[len(forbidden) :] > 0 for sign in signs]
        if (sides[0] == sides[1]).all():
            return np.flatnonzero(possible)
        blocked[len(forbidden) :] += sides[0] != sides[1]
