"""Fit a compiled model to a table by maximum likelihood: choose the solver, run it from each start, check the result.

A model is fitted in one of three ways. Without an independent constraint, the data are their own fit. A log-linear
model for the cells is solved in its parameters beta, by `ml_loglinear`. Any other is solved by its constraints, on one
of the `routes`; and so is a log-linear model for which beta will not do.
"""

from dataclasses import replace

import numpy as np

from mphsparse.data import cells
from mphsparse.data.sampling import Plan
from mphsparse.data.table import Table
from mphsparse.errors import InfeasibleError, ModelError, listing
from mphsparse.models.compiled import Compiled
from mphsparse.optimize.multistart import Ending, keep_best, run_starts
from mphsparse.optimize.scale import unit_of
from mphsparse.optimize.status import Status
from mphsparse.tables.estimators import ml_loglinear, routes
from mphsparse.tables.estimators.attempt import Attempt, as_solution, poles_at
from mphsparse.tables.estimators.solution import Optimality, TableSolution
from mphsparse.tables.solver.feasibility import why_infeasible
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.equations import Equations, equations_of

# Two starts have reached the same maximum if they differ by no more than this in G2, relative where G2 > 1. It is well
# above the error of a converged solve, and too small to matter to a test.
SAME_OPTIMUM = 1e-5
# A fit in beta has no exact zeros. An empty cell with fewer subjects than this counts as one.
_NEGLIGIBLE = 1e-6
# This share of an even table is added to the data's margins: enough that every log is finite, and otherwise rounding.
_TRACE = 1e-14
_MOST_NAMED_CONSTRAINTS = 3  # in an error message


def solve_table(compiled: Compiled, plan: Plan, settings: Settings) -> TableSolution:
    """The best fit from `settings.starts` starts. The first is the data."""
    has_inequalities = len(compiled.inequalities) > 0
    may_use_beta = _may_use_beta(settings)
    if has_inequalities or not may_use_beta:
        compiled = compiled.as_constraints()
    equations, space = equations_of(compiled, plan)

    if equations.span is None and not equations.df and not has_inequalities:
        return unrestricted(equations, space)

    if may_use_beta:
        in_beta = ml_loglinear.solve(equations, space, settings)
        if in_beta is not None:
            return consistent(in_beta)

    if equations.span is not None:
        return solve_table(compiled.as_constraints(), plan, settings)
    return _solve_by_constraints(equations, space, settings)


def _may_use_beta(settings: Settings) -> bool:
    """Whether the caller's options allow a solve in beta, which lists the cells and uses dense algebra."""
    return settings.route in ("auto", "listed") and settings.backend in ("auto", "lapack")


def _solve_by_constraints(equations: Equations, space: Space, settings: Settings) -> TableSolution:
    """Run the table solver from each start, and keep the best."""
    route, tree = routes.choose(space, settings)

    def solve_from(start: int, rng: np.random.Generator) -> Ending[TableSolution]:
        from_the_data = start == 0
        attempt = routes.attempt(equations, space, route, tree, settings, None if from_the_data else rng)
        solution = consistent(as_solution(attempt, equations, space))

        if from_the_data and not solution.converged:
            in_beta = _solve_margin_in_beta(equations, space, settings)
            if in_beta is not None:
                return _ending(consistent(in_beta), convex=True)
            _raise_if_model_at_fault(equations, attempt)
        return _ending(solution, convex=attempt.problem.constraints.linear)

    endings = run_starts(solve_from, settings.starts, settings.seed)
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
    return consistent(replace(solution, optima=((0.0, 1),)))


def consistent(solution: TableSolution) -> TableSolution:
    """Refuse a fit at which the constraints that were dropped as dependent do not hold, and pass on any other."""
    if not solution.converged:
        return solution
    violated = solution.equations.violated(solution.margins)
    if len(violated):
        names = map(solution.equations.describe, violated[:_MOST_NAMED_CONSTRAINTS].tolist())
        raise InfeasibleError(
            f"The constraints are contradictory: {listing(names)} "
            "cannot hold together with the others and the sampling plan."
        )
    return solution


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


def _raise_if_model_at_fault(equations: Equations, attempt: Attempt) -> None:
    """After a failed solve, raise where the fault lies in the model rather than in the iteration."""
    undefined = attempt.solution.status is Status.UNDEFINED
    undefined_at_start = undefined and not attempt.solution.n_iter
    if undefined_at_start and equations.layout.zeros:
        raise ModelError("The model is undefined on these data: it divides by a structural zero, or takes its log.")

    reason = why_infeasible(attempt.problem, attempt.solution, every_cell=attempt.route != "working-set")
    if reason:
        raise InfeasibleError(f"The constraints are contradictory: {reason}.")

    has_callers_function = bool(equations.rows.tape.externals)
    if undefined and has_callers_function:
        raise ModelError("The function or its derivatives returned NaN or infinity at positive counts during the fit.")
