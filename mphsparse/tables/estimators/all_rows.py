"""Make sure that a fit meets every constraint, and not only those that were kept as independent.

The kept constraints imply the others near one table of the model. Elsewhere they can hold on a further branch, on which
the others do not. Which are kept depends on the order in which they were given, so such a fit is never reported. The
solve is repeated with all the constraints, damped; and for a singular model it starts that way.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from mphsparse.errors import InfeasibleError, listing
from mphsparse.optimize.status import Status
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.solver.feasibility import contradiction
from mphsparse.tables.solver.problem import Problem
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.constraint_rank import Geometry
from mphsparse.tables.structure.equations import Equations

# A singular model has a maximum on each branch, so one start is not enough. With fewer than this, the routes were seen
# to end on different branches.
_STARTS_IF_SINGULAR = 12
_MOST_MARGINS_FOR_STARTS = 1000  # beyond which so many starts take minutes, and are left to the caller
_MOST_NAMED_CONSTRAINTS = 3  # in an error message


class Solved(Protocol):
    """What is needed here of a solution."""

    @property
    def status(self) -> Status: ...

    @property
    def margins(self) -> Floats: ...


S = TypeVar("S", bound=Solved)


def number_of_starts(equations: Equations, settings: Settings) -> int:
    """The caller's number, or more for a small model that is singular."""
    if equations.geometry is Geometry.SINGULAR and equations.layout.size <= _MOST_MARGINS_FOR_STARTS:
        return max(settings.starts, _STARTS_IF_SINGULAR)
    return settings.starts


def meets_all(equations: Equations, solution: Solved) -> bool:
    """Whether a solve converged to a table at which every equality holds."""
    return solution.status is Status.CONVERGED and not len(equations.violated(solution.margins))


def solve_with_all_rows(equations: Equations, solve: Callable[[Equations], S], diagnose: Callable[[S], None]) -> S:
    """Solve with the kept rows; and where that will not do, with them all.

    `diagnose` is called on a solve that failed, and raises if the model is at fault. The result either meets all the
    equalities or has not converged.
    """
    every_row = equations.with_all_rows()
    first = solve(every_row if equations.geometry is Geometry.SINGULAR else equations)
    if meets_all(equations, first):
        return first
    diagnose(first)

    broke_dropped_rows = first.status is Status.CONVERGED
    may_be_dependent = first.status is Status.STALLED and equations.geometry is Geometry.UNKNOWN
    if not (broke_dropped_rows or may_be_dependent):
        return first
    second = solve(every_row)
    return second if broke_dropped_rows or second.status is Status.CONVERGED else first


def raise_if_contradictory(equations: Equations, problem: Problem, every_cell: bool, violated: Ints) -> None:
    """Raise `InfeasibleError` if there is a proof that no table will do.

    `problem` has all the rows of `equations`. `violated` are those that do not hold at a fit which meets the kept ones.
    Where all are linear that is a proof, since the dropped ones are combinations of the kept ones everywhere.
    """
    reason: str | None
    if len(violated) and problem.constraints.linear:
        reason = f"{named(equations, violated)} cannot hold together with the others and the sampling plan"
    else:
        reason = contradiction(problem, every_cell)
    if reason:
        raise InfeasibleError(f"The constraints are contradictory: {reason}.")


def problem_on_basis(equations: Equations, space: Space) -> tuple[Problem, bool]:
    """All the rows, on cells that span those of the table; and whether they are all its cells."""
    if space.is_cheap_to_list:
        _, counts, columns = space.listing
        return Problem.of(equations.with_all_rows(), columns, counts), True
    columns = space.basis.columns
    even_counts = np.full(columns.n_columns, space.counts.sum() / columns.n_columns)
    return Problem.of(equations.with_all_rows(), columns, even_counts), False


def named(equations: Equations, rows: Ints) -> str:
    """The first few of some rows, in words."""
    return listing(map(equations.describe, rows[:_MOST_NAMED_CONSTRAINTS].tolist()))
