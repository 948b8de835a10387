"""Fit a compiled model to a table by maximum likelihood: choose the solver, run it from each start, check the result.

A model is fitted in one of four ways. Without an independent constraint, the data are their own fit. A few models have
a `closed_form`. A log-linear model for the cells is solved in its parameters beta, by `ml_loglinear`. Any other is
solved by its constraints, on one of the `routes`; and so is a log-linear model for which beta will not do.
"""

from dataclasses import replace

import numpy as np

from mphsparse.data import cells
from mphsparse.data.sampling import Plan
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.models.compiled import MOST_CONSTRAINED_CELLS, Compiled
from mphsparse.optimize.multistart import Ending, keep_best, run_starts, start_generator
from mphsparse.optimize.scale import unit_of
from mphsparse.optimize.status import Status
from mphsparse.tables.estimators import closed_form, ml_loglinear, routes
from mphsparse.tables.estimators.all_rows import (
    meets_all,
    number_of_starts,
    problem_on_basis,
    raise_if_contradictory,
    solve_with_all_rows,
)
from mphsparse.tables.estimators.attempt import Attempt, as_solution, poles_at
from mphsparse.tables.estimators.solution import Optimality, TableSolution
from mphsparse.tables.solver.problem import Problem
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.constraint_rank import Geometry
from mphsparse.tables.structure.equations import Equations, equations_of

# Two starts have reached the same maximum if they differ by no more than this in G2, relative where G2 > 1. It is well
# above the error of a converged solve, and too small to matter to a test.
SAME_OPTIMUM = 1e-5
# A fit in beta has no exact zeros. An empty cell with fewer subjects than this counts as one.
_NEGLIGIBLE = 1e-6
# This share of an even table is added to the data's margins: enough that every log is finite, and otherwise rounding.
_TRACE = 1e-14
_MOST_CELLS_FOR_BOTH = 300  # beyond which many starts by constraints take far longer than those in beta


def solve_table(compiled: Compiled, plan: Plan, settings: Settings) -> TableSolution:
    """The best fit from `settings.starts` starts. The first is the data."""
    has_inequalities = len(compiled.inequalities) > 0
    if has_inequalities:
        compiled = compiled.as_constraints()
    if compiled.context.span is not None:
        return _solve_with_span(compiled, plan, settings)
    routes.require_within_limits(compiled, settings)
    equations, space = equations_of(compiled, plan)

    if not equations.df and not has_inequalities:
        as_observed = unrestricted(equations, space)
        if as_observed.converged:
            return as_observed

    if _may_use_beta(settings):
        direct = closed_form.solve(equations, space) or ml_loglinear.solve(equations, space, settings)
        if direct is not None:
            return consistent(direct, space)
    return _solve_by_constraints(equations, space, settings)


def _solve_with_span(compiled: Compiled, plan: Plan, settings: Settings) -> TableSolution:
    """The fit of a log-linear model for the cells, and of any further equalities."""
    equations, space = equations_of(compiled, plan)
    if len(equations.kept) and ml_loglinear.is_singular(equations, space):
        return _solve_singular_span(replace(equations, geometry=Geometry.SINGULAR), space, plan, settings)

    in_beta = _solve_in_beta(equations, space, settings) if _may_use_beta(settings) else None
    may_restate = compiled.table.n_cells <= MOST_CONSTRAINED_CELLS
    if in_beta is None or (in_beta.status is Status.UNMET and may_restate):
        return solve_table(compiled.as_constraints(), plan, settings)
    return in_beta


def _solve_singular_span(equations: Equations, space: Space, plan: Plan, settings: Settings) -> TableSolution:
    """The better of the fits in beta and by constraints, on any route: each finds maxima that the other misses."""
    in_beta = _solve_in_beta(equations, space, settings)
    is_large = equations.table.n_cells > _MOST_CELLS_FOR_BOTH
    if in_beta is not None and is_large and _may_use_beta(settings):
        return in_beta

    restated, restated_space = equations_of(equations.compiled.as_constraints(), plan)
    by_constraints = _solve_by_constraints(replace(restated, geometry=Geometry.SINGULAR), restated_space, settings)
    if in_beta is None or not in_beta.optimality.is_maximum:
        return by_constraints
    is_as_good = by_constraints.g2 < in_beta.g2 + SAME_OPTIMUM * max(1.0, in_beta.g2)
    return by_constraints if by_constraints.optimality.is_maximum and is_as_good else in_beta


def _may_use_beta(settings: Settings) -> bool:
    """Whether the caller's options allow a solve in beta, which lists the cells and uses dense algebra."""
    return settings.route in ("auto", "listed") and settings.backend in ("auto", "lapack")


def _solve_in_beta(equations: Equations, space: Space, settings: Settings) -> TableSolution | None:
    """The best fit in beta from any start; None if the model must be solved by its constraints."""
    n_starts = number_of_starts(equations, settings) if len(equations.kept) else 1  # the span alone is concave
    if equations.geometry is not Geometry.REGULAR:  # this solver takes their rank by itself
        equations = equations.with_all_rows()

    endings = []
    for start in range(n_starts):
        solution = ml_loglinear.solve(
            equations, space, settings, start_generator(settings.seed, start) if start else None
        )
        if solution is not None:
            endings.append(_ending(consistent(solution, space), convex=False))
        elif equations.geometry is not Geometry.SINGULAR and not start:
            break
    return _best_of(endings) if endings else None


def _solve_by_constraints(equations: Equations, space: Space, settings: Settings) -> TableSolution:
    """Run the table solver from each start, and keep the best."""
    route, tree = routes.choose(space, settings)

    def solve_from(start: int, rng: np.random.Generator) -> Ending[TableSolution]:
        from_the_data = start == 0

        def solve(rows: Equations) -> Attempt:
            return routes.attempt(rows, space, route, tree, settings, None if from_the_data else rng)

        def diagnose(failed: Attempt) -> None:
            if from_the_data:
                _raise_if_model_at_fault(equations, space, failed)

        attempt = solve_with_all_rows(equations, solve, diagnose)
        solution = as_solution(attempt, equations, space)
        if from_the_data and not solution.converged:
            in_beta = _solve_margin_in_beta(equations, space, settings)
            if in_beta is not None:
                return _ending(consistent(in_beta, space), convex=True)
        return _ending(solution, convex=attempt.problem.constraints.linear)

    return _best_of(run_starts(solve_from, number_of_starts(equations, settings), settings.seed))


def _best_of(endings: list[Ending[TableSolution]]) -> TableSolution:
    """The highest maximum, with the G2 of each distinct one."""
    choice = keep_best(endings, lambda height: SAME_OPTIMUM * max(1.0, -height))
    optima_in_g2 = tuple((-height, reached) for height, reached in choice.optima)
    return replace(choice.best, optima=optima_in_g2)


def _ending(solution: TableSolution, convex: bool) -> Ending[TableSolution]:
    """The end of one start, whose height is minus its G2."""
    is_maximum = solution.converged and solution.optimality.is_maximum
    return Ending(solution, -solution.g2, feasible=solution.converged, is_maximum=is_maximum, convex=convex)


def unrestricted(equations: Equations, space: Space) -> TableSolution:
    """The data as their own fit.

    Without an independent constraint that is the maximum, unless one of the constraints can never hold. With some, it
    is the point at which weighted least squares evaluates them.
    """
    mu = equations.layout.columns(space.codes).margins(space.counts)
    solution = TableSolution(
        equations=equations,
        fitted=equations.table.counts.copy(),
        margins=mu + _TRACE * space.even() if len(mu) else mu,
        multipliers=np.zeros(len(equations.kept)),
        optimality=Optimality(constraint_error=0.0, violation=0.0, proved=True, duality_gap=0.0, is_maximum=True),
        poles=poles_at(equations, mu),
    )
    if equations.df:
        return solution
    return consistent(replace(solution, optima=((0.0, 1),)), space)


def consistent(solution: TableSolution, space: Space) -> TableSolution:
    """Check the constraints that were dropped as dependent. If one does not hold, the fit has not converged."""
    equations = solution.equations
    if not solution.converged or meets_all(equations, solution):
        return solution
    raise_if_contradictory(equations, *problem_on_basis(equations, space), equations.violated(solution.margins))
    return replace(solution, status=Status.UNMET, optima=())


def _solve_margin_in_beta(equations: Equations, space: Space, settings: Settings) -> TableSolution | None:
    """The fit in beta, if the model is log-linear in the one margin that it involves and converges there; else None.

    Its fitted counts can be too uneven for the constraints' iteration. As there, the negligible ones count as zero.
    """
    involves_every_variable = space.place is None
    if not _may_use_beta(settings) or involves_every_variable or equations.layout.zeros:
        return None
    on_margin = _restated_on_margin(equations, space)
    layout = on_margin.layout
    found = ml_loglinear.solve(on_margin, Space(on_margin.table, layout), settings)
    if found is None or not found.converged:
        return None

    assert isinstance(found.empty, np.ndarray)
    holding_mass = np.flatnonzero(found.empty_mass > _NEGLIGIBLE * unit_of(space.counts))
    empty = cells.take(found.empty, holding_mass)
    empty_mass = found.empty_mass[holding_mass]
    mu_in_the_limit = layout.columns(cells.join([space.codes, empty])).margins(np.append(found.fitted, empty_mass))
    return replace(
        found,
        equations=equations,
        fitted=space.unmerged(found.fitted, equations.table),
        margins=found.margins[: layout.size],
        empty=empty,
        empty_mass=empty_mass,
        empty_total=float(empty_mass.sum()),
        poles=poles_at(equations, mu_in_the_limit),
        joint=None,
        fixes_empty_cells=False,
    )


def _restated_on_margin(equations: Equations, space: Space) -> Equations:
    """The same equations for the table of `space`, in which each variable that they do not involve has one level."""
    variables = tuple(
        replace(variable, levels=variable.levels[:size])
        for variable, size in zip(equations.table.variables, space.shape, strict=True)
    )
    margin = Table(variables, space.codes, space.counts.copy())
    layout = replace(equations.layout, variables=variables)
    context = replace(equations.compiled.context, table=margin, layout=layout.copy())
    return replace(equations, compiled=replace(equations.compiled, context=context), layout=layout)


def _raise_if_model_at_fault(equations: Equations, space: Space, attempt: Attempt) -> None:
    """After a failed solve, raise where the fault lies in the model rather than in the iteration."""
    undefined = attempt.solution.status is Status.UNDEFINED
    undefined_at_start = undefined and not attempt.solution.n_iter
    if undefined_at_start and equations.layout.zeros:
        raise ModelError("The model is undefined on these data: it divides by a structural zero, or takes its log.")

    if attempt.route == "junction-tree":  # its columns reach all the cells, however many
        n_links = attempt.problem.columns.n_margins - equations.layout.size
        own = attempt.problem
        problem = Problem.of(equations.with_all_rows(), own.columns, own.counts, n_links=n_links)
        every_cell = True
    else:
        problem, every_cell = problem_on_basis(equations, space)
    violated = equations.violated(attempt.margins) if attempt.solution.converged else np.zeros(0, int)
    raise_if_contradictory(equations, problem, every_cell, violated)

    has_callers_function = bool(equations.rows.tape.externals)
    if undefined and has_callers_function:
        raise ModelError("The function or its derivatives returned NaN or infinity at positive counts during the fit.")
