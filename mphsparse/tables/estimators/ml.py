"""Fit a compiled model to a table: choose the route, solve from each start, and check what came out."""

from dataclasses import replace

import numpy as np

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import concatenate
from mphsparse.data import cells
from mphsparse.data.sampling import Plan
from mphsparse.data.table import Table
from mphsparse.errors import InfeasibleError, ModelError, listing
from mphsparse.models.compiled import Compiled
from mphsparse.optimize.multistart import Ending, keep_best, run_starts
from mphsparse.optimize.scale import unit_of
from mphsparse.optimize.status import Status
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.estimators import ml_loglinear, routes
from mphsparse.tables.estimators.solution import Optimality, TableSolution
from mphsparse.tables.solver.feasibility import why_infeasible
from mphsparse.tables.solver.retries import Attempt, Settings, binding_rows
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.equations import Equations, equations_of
from mphsparse.tables.structure.junction_tree import JunctionTree

SAME_OPTIMUM = 1e-5  # in G2, relative where G2 > 1
_NEGLIGIBLE = 1e-6  # subjects


def solve_table(compiled: Compiled, plan: Plan, settings: Settings) -> TableSolution:
    """The best fit from `settings.starts` starts. The first is the data."""
    automatic = settings.route in ("auto", "listed") and settings.backend in ("auto", "lapack")
    if compiled.context.span is not None and (len(compiled.inequalities) or not automatic):
        compiled = compiled.as_constraints()
    equations, space = equations_of(compiled, plan)
    if equations.span is None and not equations.df and not len(compiled.inequalities):
        return unrestricted(equations, space)
    if (found := ml_loglinear.solve(equations, space, settings) if automatic else None) is not None:
        return consistent(found)
    if equations.span is not None:
        return solve_table(compiled.as_constraints(), plan, settings)
    route, tree = routes.choose(space, settings)

    def solve_from(start: int, rng: np.random.Generator) -> Ending[TableSolution]:
        from_the_data = start == 0
        attempt = routes.attempt(equations, space, route, tree, settings, None if from_the_data else rng)
        solution = consistent(_finish(equations, space, attempt))
        if from_the_data and not solution.converged:
            in_beta = _on_the_margin(equations, space, settings) if automatic else None
            if in_beta is not None:
                return _ending(consistent(in_beta), convex=True)
            _explain(equations, attempt)
        return _ending(solution, convex=attempt.problem.constraints.linear)

    endings = run_starts(solve_from, settings.starts, settings.seed)
    choice = keep_best(endings, lambda height: SAME_OPTIMUM * max(1.0, -height))
    return replace(choice.best, optima=tuple((-height, reached) for height, reached in choice.optima))


def _ending(solution: TableSolution, convex: bool) -> Ending[TableSolution]:
    """The end of one start, whose height is minus its G2."""
    is_maximum = solution.converged and solution.optimality.is_maximum
    return Ending(solution, -solution.g2, feasible=solution.converged, is_maximum=is_maximum, convex=convex)


def unrestricted(equations: Equations, space: Space) -> TableSolution:
    """The data as their own fit. Without an independent constraint that is the maximum, unless one can never hold."""
    table, mu = equations.table, equations.layout.columns(space.codes).margins(space.counts)
    near = mu + 1e-14 * space.even() if len(mu) else mu
    optimality, multipliers = Optimality(0.0, 0.0, True, 0.0, True), np.zeros(len(equations.kept))
    found = TableSolution(equations, table.counts.copy(), near, multipliers, optimality, poles=_poles(equations, mu))
    return found if equations.df else consistent(replace(found, optima=((0.0, 1),)))


def _on_the_margin(equations: Equations, space: Space, settings: Settings) -> TableSolution | None:
    """The fit in beta, if the model is log-linear in the one margin that it involves and converges there.

    Its fitted counts can be too uneven for the constraints' iteration. As there, the negligible ones count as zero.
    """
    if space.place is None or equations.layout.zeros:
        return None
    table, compiled = equations.table, equations.compiled
    variables = tuple(replace(v, levels=v.levels[:size]) for v, size in zip(table.variables, space.shape, strict=True))
    margin, layout = Table(variables, space.codes, space.counts.copy()), replace(equations.layout, variables=variables)
    context = replace(compiled.context, table=margin, layout=layout.copy())
    inner = replace(equations, compiled=replace(compiled, context=context), layout=layout)
    if (found := ml_loglinear.solve(inner, Space(margin, layout), settings)) is None or not found.converged:
        return None
    assert isinstance(found.empty, np.ndarray)
    left = np.flatnonzero(found.empty_mass > _NEGLIGIBLE * unit_of(space.counts))
    empty, mass = cells.take(found.empty, left), found.empty_mass[left]
    exact = layout.columns(cells.join([space.codes, empty])).margins(np.append(found.fitted, mass))
    return replace(
        found, equations=equations, fitted=table.counts * (found.fitted / space.counts)[space.place],
        margins=found.margins[: layout.size], empty=empty, empty_mass=mass, empty_total=float(mass.sum()),
        poles=_poles(equations, exact), joint=None,
    )  # fmt: skip


def _poles(equations: Equations, mu: Floats) -> Ints:
    """The margin entries that vanish under a log, in a constraint or in a link."""
    if mu.all():
        return np.zeros(0, int)
    links = [block.eta for block in equations.compiled.blocks if block.design]
    return (Program(concatenate([equations.rows, *links]), len(mu)) if links else equations.every).poles(mu)


def _finish(equations: Equations, space: Space, attempt: Attempt) -> TableSolution:
    """Take the vanishing counts to their limit, zero."""
    problem, solution, point = attempt.problem, attempt.solution, attempt.solution.point
    occupied, k, table = problem.counts > 0, equations.layout.size, equations.table
    m = problem.in_the_limit(point) if solution.converged else point.m
    mass, empty = m[~occupied], attempt.empty
    if isinstance(empty, JunctionTree):
        mass = np.bincount(attempt.clique_cells, mass, sum(empty.sizes))
        totals = np.add.reduceat(mass, np.cumsum([0, *empty.sizes[:-1]]))
        total = float(totals[0]) if totals.all() else 0.0
    else:
        empty, mass, total = cells.take(empty, np.flatnonzero(mass)), mass[mass > 0], float(mass.sum())
    fitted = m[occupied] if space.place is None else table.counts * (m[occupied] / space.counts)[space.place]
    mu, kept = problem.columns.margins(point.m), np.arange(len(equations.kept))
    if len(problem.bounded):
        binds = binding_rows(problem, point)
        equations = replace(equations, active=equations.compiled.inequalities[binds])
        kept = np.append(kept, problem.bounded[binds])
    gap = _duality_gap(attempt, m) if problem.constraints.linear and attempt.proved and solution.converged else None
    violation = max(solution.stationarity, attempt.excess)
    optimality = Optimality(solution.constraint_error, violation, attempt.proved, gap, solution.concave)
    poles = np.zeros(0, int) if m.all() else _poles(equations, problem.columns.margins(m)[:k])
    return TableSolution(
        equations, fitted, mu[:k], point.multipliers[kept], optimality, solution.status, solution.n_iter,
        solution.history, attempt.route, attempt.backend, empty, mass, total, poles,
    )  # fmt: skip


def _duality_gap(attempt: Attempt, m: Floats) -> float:
    """Twice the dual bound less the log-likelihood, with the multipliers shrunk until w <= 1 holds in every cell."""
    problem, solution, shrink = attempt.problem, attempt.solution, 1 / (1 + attempt.excess)
    y, mz = problem.counts, m * (problem.cost - shrink * solution.w)
    ratio = (mz[y > 0] - y[y > 0]) / y[y > 0]
    h = problem.constraints.values(problem.columns.margins(m))
    gap = y[y > 0] @ (ratio - np.log1p(ratio)) + mz[y == 0].sum()
    return 2 * float(abs(gap) + abs(solution.point.multipliers @ h))


def consistent(solution: TableSolution) -> TableSolution:
    """Refuse a fit at which the constraints that were dropped as dependent do not hold."""
    if solution.converged and len(wrong := solution.equations.violated(solution.margins)):
        raise InfeasibleError(
            f"The constraints are contradictory: {listing(map(solution.equations.describe, wrong[:3].tolist()))} "
            "cannot hold together with the others and the sampling plan."
        )
    return solution


def _explain(equations: Equations, attempt: Attempt) -> None:
    """After a failed solve, raise where the fault lies in the model rather than in the iteration."""
    if attempt.solution.status is Status.UNDEFINED and not attempt.solution.n_iter and equations.layout.zeros:
        raise ModelError("The model is undefined on these data: it divides by a structural zero, or takes its log.")
    if reason := why_infeasible(attempt.problem, attempt.solution, attempt.route != "working-set"):
        raise InfeasibleError(f"The constraints are contradictory: {reason}.")
    if attempt.solution.status is Status.UNDEFINED and equations.rows.tape.externals:
        raise ModelError("The function or its derivatives returned NaN or infinity at positive counts during the fit.")
