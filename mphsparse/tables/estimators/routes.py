"""The three sets of columns by which the one solver reaches every empty cell, and the choice among them.

Each has one column for each occupied cell. They differ in what carries the mass of the empty ones:

- "listed": every empty cell.
- "junction-tree": one table for each clique of the model's margins, with links that make the tables agree.
- "working-set": the empty cells that a search finds to be of use (`working_set`).
"""

from math import prod
from typing import NamedTuple

import numpy as np

from mphsparse.data import cells
from mphsparse.errors import ModelError, TooLargeError
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import JoinedColumns, SparseColumns
from mphsparse.models.compiled import Compiled
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import count_text
from mphsparse.tables.estimators.attempt import Attempt
from mphsparse.tables.estimators.working_set import solve_on_working_set
from mphsparse.tables.solver.null_space_step import MOST_CELLS
from mphsparse.tables.solver.problem import Point, Problem
from mphsparse.tables.solver.retries import Settings, cold_start, solve
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.equations import Equations
from mphsparse.tables.structure.junction_tree import JunctionTree

ROUTES = ("auto", "listed", "junction-tree", "working-set")

# The costs of the routes, in columns. They are rough, and decide only the speed of a fit.
_MOST_LISTED = 2**20  # cells up to which listing beats a working set
_MOST_CLIQUE_CELLS = 300_000  # the cost up to which a tree beats a working set
_WORKING_COST = 50  # a working set costs at least as much as this many columns for each margin cell
_LINK_COST = 20  # a link between cliques costs about as much as this many columns
_NEAR_TREE_COST = 2  # a listing within this multiple of the cost of a tree that beats a working set does so too

# The limits beyond which a route is refused.
_MOST_TREE_COST = 10 * _MOST_CLIQUE_CELLS  # for a tree that the caller asks for
_MOST_WORKING_MARGINS = 8000  # for a dense model, which holds several square matrices of that order
_MOST_WORKING_CONSTRAINTS = 6000  # for the same: each of its hundreds of iterations costs their cube


class _Posed(NamedTuple):
    """A problem and its start. `empty` and `clique_cells` say what its empty columns are, as in an `Attempt`."""

    problem: Problem
    start: Point
    empty: Ints | JunctionTree
    clique_cells: Ints | None = None


def choose(space: Space, settings: Settings) -> tuple[str, JunctionTree | None]:
    """The route that costs least, or the one that was asked for if it can be taken; and the tree, if one was built."""
    if _must_list(space, settings):
        return "listed", None

    tree = JunctionTree.of(space.shape, space.layout.blocks)
    tree_cost = sum(tree.sizes) + _LINK_COST * tree.n_links
    if settings.route == "junction-tree" and tree_cost > _MOST_TREE_COST:
        raise TooLargeError(
            f"The junction tree has {count_text(sum(tree.sizes))} cells and {count_text(tree.n_links)} links; the "
            f"limit is {_MOST_TREE_COST:,} for the cells plus {_LINK_COST} times the links. Use route='auto'."
        )

    return _cheapest(space, tree_cost) if settings.route == "auto" else settings.route, tree


def require_within_limits(compiled: Compiled, settings: Settings) -> None:
    """Refuse a model that is too large for a working set, if it needs one. This comes before any algebra on it."""
    layout = compiled.layout
    n_constraints = len(compiled.constraints)
    dense = len(layout.blocks) ** 2 > layout.size
    if not dense or (layout.size <= _MOST_WORKING_MARGINS and n_constraints <= _MOST_WORKING_CONSTRAINTS):
        return
    route, _ = choose(Space(compiled.table, layout), settings)
    if route == "working-set":
        raise TooLargeError(
            f"The model has {n_constraints:,} constraints on {layout.size:,} margin cells, which are too interlinked "
            f"for a junction tree; the limit is then {_MOST_WORKING_MARGINS:,} cells and "
            f"{_MOST_WORKING_CONSTRAINTS:,} constraints. Use fewer or smaller margins, or summaries of them such as "
            "correlations."
        )


def _must_list(space: Space, settings: Settings) -> bool:
    """Whether listing is the only route to consider. Raises if the caller's options leave none."""
    n_cells = prod(space.shape)
    may_list = settings.route in ("auto", "listed")
    if settings.method == "regression":
        if n_cells > MOST_CELLS or not may_list:
            raise TooLargeError(
                f"method='regression' lists the cells and takes at most {MOST_CELLS:,}; this model involves "
                f"{count_text(n_cells)}. Use method='aitchison-silvey', which gives the same fit."
            )
        return True
    if not space.layout.named:
        if not may_list:
            raise ModelError(
                f"route={settings.route!r} needs a model of named quantities, and strata that are variables."
            )
        return True
    no_empty_cell = n_cells == len(space.counts)
    return settings.route == "listed" or no_empty_cell


def _cheapest(space: Space, tree_cost: int) -> str:
    """The route that is likely to be fastest."""
    n_cells = prod(space.shape)
    n_empty = n_cells - len(space.counts)
    working_set_cost = max(_MOST_CLIQUE_CELLS, _WORKING_COST * space.layout.size)

    most_listed = max(_MOST_LISTED, working_set_cost)
    if tree_cost < working_set_cost:
        if tree_cost < n_empty:
            return "junction-tree"
        most_listed = max(most_listed, _NEAR_TREE_COST * tree_cost)
    return "listed" if n_cells <= most_listed else "working-set"


def attempt(
    equations: Equations,
    space: Space,
    route: str,
    tree: JunctionTree | None,
    settings: Settings,
    rng: np.random.Generator | None,
) -> Attempt:
    """Solve by a route, from the data or, given `rng`, from a random start."""
    if route == "working-set":
        return solve_on_working_set(equations, space, settings, rng)
    if route == "listed":
        posed = _on_all_cells(equations, space)
    else:
        assert tree is not None
        posed = _on_tree(equations, space, tree)

    problem = posed.problem
    solution, backend = solve(problem, posed.start, settings, rng)
    # On a tree, a cell's w is a sum over the cliques and so is its cost: the largest ratio bounds them all.
    excess = float(np.max(solution.w / problem.cost, where=problem.counts == 0, initial=1.0)) - 1
    return Attempt(equations, route, problem, solution, backend, posed.empty, excess, clique_cells=posed.clique_cells)


def _on_all_cells(equations: Equations, space: Space) -> _Posed:
    """One column for each cell."""
    codes, counts, columns = space.listing
    problem = Problem.of(equations, columns, counts, listed=True)
    return _Posed(problem, cold_start(problem), empty=cells.take(codes, np.flatnonzero(counts == 0)))


def _on_tree(equations: Equations, space: Space, tree: JunctionTree) -> _Posed:
    """The observed cells, plus one table a clique. Each clique carries all the empty mass, at a share of its cost."""
    entries = tree.columns()
    clique_cells = np.arange(len(entries))
    if space.layout.zeros:
        clique_cells = _possible_clique_cells(entries, space.layout.forbidden)
        entries = entries.take(clique_cells)

    cliques = SparseColumns(entries)
    observed = space.layout.columns(space.codes, cliques.n_margins)
    counts = np.concatenate([space.counts, np.zeros(cliques.n_columns)])
    cost = np.where(counts > 0, 1.0, 1.0 / len(tree.cliques))
    problem = Problem.of(equations, JoinedColumns(observed, cliques), counts, cost=cost, n_links=tree.n_links)

    # Even tables of one total agree on their separators.
    sizes = np.array(tree.sizes)
    even_shares = np.repeat(1.0 / sizes, sizes)[clique_cells]
    return _Posed(problem, cold_start(problem, even_shares), tree, clique_cells)


def _possible_clique_cells(entries: Rows, forbidden: Floats) -> Ints:
    """The clique cells that are no structural zero, and that the neighbouring cliques can agree with.

    `entries` is from `JunctionTree.columns`. A link with possible cells on one side only forces those to zero as well,
    which can leave another link one-sided.
    """
    first_link = len(forbidden)
    blocked = np.pad(forbidden, (0, entries.width - first_link))
    in_parent = entries.with_data((entries.data > 0).astype(float))
    in_child = entries.with_data((entries.data < 0).astype(float))
    while True:
        possible = (abs(entries).dot(blocked) == 0).astype(float)
        parent_can_fill = in_parent.transposed_dot(possible)[first_link:] > 0
        child_can_fill = in_child.transposed_dot(possible)[first_link:] > 0
        one_sided = parent_can_fill != child_can_fill
        if not one_sided.any():
            return np.flatnonzero(possible)
        blocked[first_link:] += one_sided
