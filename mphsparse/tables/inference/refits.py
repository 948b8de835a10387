"""Inference that fits the table again: nested tests, order tests, inverted intervals and the bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mphsparse.data.sampling import Plan, Sampling, plan_for
from mphsparse.data.table import Table
from mphsparse.errors import ConvergenceWarning, InfeasibleError, ModelError, MphError, require_count, warn
from mphsparse.inference import bootstrap, chi_bar
from mphsparse.inference.chi_bar import OrderTests
from mphsparse.inference.chi_squared import Test
from mphsparse.models.base import Model
from mphsparse.models.compiled import compile_model
from mphsparse.models.restrictions import Relaxed, fixed
from mphsparse.quantities.base import Quantity
from mphsparse.results.parameters import normal_quantile
from mphsparse.tables.estimators.ml import solve_table
from mphsparse.tables.estimators.solution import TableSolution
from mphsparse.tables.inference import fit_statistics, profile
from mphsparse.tables.inference.estimands import TableInference
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structure.equations import Equations


@dataclass(frozen=True, eq=False)
class Refitter:
    """How a fit was made."""

    model: Model
    sampling: Sampling
    settings: Settings

    def solve(self, table: Table, model: Model | None = None) -> TableSolution:
        """The same fit to another table, or of another model."""
        compiled = compile_model(table, self.model if model is None else model)
        return solve_table(compiled, plan_for(compiled.table, self.sampling), self.settings)

    def _converged(self, table: Table, model: Model) -> TableSolution:
        if not (solution := self.solve(table, model)).converged:
            raise ModelError(f"The fit of {model!r}, which this test needs, did not converge: {solution.status.value}.")
        return solution

    def order_tests(self, solution: TableSolution, plan: Plan, draws: int, seed: int) -> OrderTests:
        """See `TableFit.order_tests`."""
        require_count("draws", draws)
        require_count("seed", seed, 0)
        equations = solution.equations
        if not len(equations.compiled.inequalities) or not solution.converged:
            raise ModelError("order_tests() needs a converged fit of a model with at_least() or at_most().")
        try:
            null, free = (self._converged(equations.table, Relaxed(self.model, tight)) for tight in (True, False))
        except InfeasibleError:
            raise ModelError(
                "The inequalities cannot all bind at once on these data, so there is no null fit to take the weights "
                "at. Use bootstrap()."
            ) from None
        codes, y, m = null.support
        at_null = replace(null, equations=replace(equations, active=equations.active[:0]), joint=None)
        at_null = replace(at_null, margins=equations.layout.columns(codes).margins(m), poles=null.poles[:0])
        at_null.__dict__["support"] = codes, y, m  # the layouts may differ, and the spread must not
        if len(null.poles) or null.boundary(0)[0]:
            raise ModelError("The null fit is on the boundary, so the weights do not exist. Use bootstrap().")
        bounds = TableInference(at_null, plan).at_fit(equations.rows[equations.compiled.inequalities], equations.layout)
        weights = chi_bar.chi_bar_weights(bounds.covariance(), draws, seed)
        a, b = (
            chi_bar.mixture_test(null.g2 - solution.g2, weights),
            chi_bar.mixture_test(solution.g2 - free.g2, weights[::-1]),
        )
        return OrderTests(
            null.g2, a, b, chi_bar.mixture_test(solution.g2, weights[::-1], equations.df), tuple(weights.tolist())
        )

    def intervals(self, solution: TableSolution, quantity: Quantity, wald: Any, alpha: float, kind: str) -> Any:
        """See `TableFit.interval`. `wald` is the frame of Wald intervals."""
        equations, z = solution.equations, normal_quantile(alpha)

        def statistic(entry: int, value: float) -> float:
            try:
                held = self.solve(equations.table, self.model & fixed(quantity[entry], value))
            except InfeasibleError:
                return np.inf
            if held.converged and held.equations.df <= equations.df:
                return np.inf  # the model itself fixes the entry
            return profile.statistic_between(kind, solution, held) if held.converged else np.nan

        rows = enumerate(zip(wald["estimate"], wald["se"], profile.natural_scales(solution, quantity), strict=True))
        ends = np.array([profile.interval(partial(statistic, entry), *row, z) for entry, row in rows]).reshape(-1, 2)
        if np.isnan(ends).any():
            warn("An end of an interval is NaN, since the fits near it did not converge.", ConvergenceWarning)
        return wald.assign(lower=ends[:, 0], upper=ends[:, 1])

    def replicate(self, fitted: Table, plan: Plan, rng: np.random.Generator) -> tuple[float, float]:
        """G2 and X2 of one table drawn from the fit."""
        try:
            solution = self.solve(bootstrap.draw(fitted, plan, rng))
        except MphError:
            return np.nan, np.nan
        return (solution.g2, fit_statistics.pearson(solution)) if solution.converged else (np.nan, np.nan)


def require_same_counts(a: Table, b: Table) -> None:
    """Refuse tables that differ in more than their unused levels."""

    def by_label(table: Table) -> dict[tuple[Any, ...], float]:
        levels = [(*variable.levels, None) for variable in table.variables]
        cells = (tuple(own[code] for own, code in zip(levels, row, strict=True)) for row in table.codes.tolist())
        return dict(zip(cells, table.counts.tolist(), strict=True))

    if a.names != b.names or by_label(a) != by_label(b):
        raise ModelError("The two fits are not to the same table.")


def require_comparable(plans: Sequence[Plan], equations: Sequence[Equations]) -> None:
    """Refuse two fits whose likelihood ratio is not chi-squared, for their sampling plans or their inequalities."""
    first, second = (
        (plan.axes, None if plan.labels is None else plan.labels.tolist(), plan.fixed.tolist()) for plan in plans
    )
    if first != second and not all(own.homogeneous for own in equations):
        raise ModelError("The two fits are under sampling plans that are not equivalent. Fit both under one.")
    if any(len(own.compiled.inequalities) for own in equations):
        raise ModelError("With inequalities the statistic is not chi-squared. Use order_tests().")


def likelihood_ratio(fits: list[tuple[Refitter, TableSolution, Plan]]) -> Test:
    """The test between two fits. One that lacks levels which the other's model added is first refitted with them."""
    refitters, solutions, plans = zip(*fits, strict=True)
    equations = [solution.equations for solution in solutions]
    require_same_counts(equations[0].table, equations[1].table)
    require_comparable(plans, equations)

    widest = max((own.table for own in equations), key=lambda table: table.n_cells)
    on_one_table = [
        solution if solution.equations.table.variables == widest.variables else refitter.solve(widest)
        for refitter, solution in zip(refitters, solutions, strict=True)
    ]
    small, large = sorted(on_one_table, key=lambda solution: -solution.equations.df)
    fit_statistics.require_nested(small, large)
    return fit_statistics.nested_test(small.g2, large.g2, small.equations.df - large.equations.df)
