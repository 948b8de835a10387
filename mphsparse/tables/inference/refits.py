"""Inference that fits the table again: nested tests, order tests, inverted intervals and the bootstrap."""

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


def likelihood_ratio(fits: list[tuple[Refitter, TableSolution, Plan]]) -> Test:
    """The test between two fits. One that lacks levels which the other's model added is first refitted with them."""
    tables = sorted((solution.equations.table for _, solution, _ in fits), key=lambda table: -table.n_cells)
    a, b = ({tuple(row[:-1]): row[-1] for row in table.to_frame(object()).itertuples(index=False)} for table in tables)
    if tables[0].names != tables[1].names or a != b:
        raise ModelError("The two fits are not to the same table.")
    plans = [
        (plan.axes, None if plan.labels is None else plan.labels.tolist(), plan.fixed.tolist()) for *_, plan in fits
    ]
    if plans[0] != plans[1] and not all(solution.equations.homogeneous for _, solution, _ in fits):
        raise ModelError("The two fits are under sampling plans that are not equivalent. Fit both under one.")
    if any(len(solution.equations.compiled.inequalities) for _, solution, _ in fits):
        raise ModelError("With inequalities the statistic is not chi-squared. Use order_tests().")
    same = [s if s.equations.table.variables == tables[0].variables else how.solve(tables[0]) for how, s, _ in fits]
    small, large = sorted(same, key=lambda solution: -solution.equations.df)
    fit_statistics.require_nested(small, large)
    return Test.of(max(0.0, small.g2 - large.g2), small.equations.df - large.equations.df)
