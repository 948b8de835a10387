"""Inference that fits the table again: nested tests, order tests, inverted intervals and the bootstrap."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.sampling import Plan, Sampling, plan_for
from mphsparse.data.table import Table
from mphsparse.errors import ConvergenceWarning, InfeasibleError, ModelError, MphError, require_count, warn
from mphsparse.inference import bootstrap, chi_bar
from mphsparse.inference.chi_bar import OrderTests
from mphsparse.models.base import Model
from mphsparse.models.compiled import compile_model
from mphsparse.models.quantity_models import Relaxed
from mphsparse.models.restrictions import fixed
from mphsparse.quantities.base import Quantity
from mphsparse.results.intervals import normal_quantile
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.estimators.ml import solve_table
from mphsparse.tables.estimators.solution import TableSolution
from mphsparse.tables.inference import fit_statistics, profile
from mphsparse.tables.inference.estimands import TableInference
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structure.equations import Equations


@dataclass(frozen=True, eq=False)
class Refitter:
    """How a fit was made, so that it can be made again."""

    model: Model
    sampling: Sampling
    settings: Settings

    def solve(self, table: Table, model: Model | None = None) -> TableSolution:
        """The same fit to another table, or of another model."""
        compiled = compile_model(table, self.model if model is None else model)
        plan = plan_for(compiled.table, self.sampling)
        return solve_table(compiled, plan, self.settings)

    def order_tests(self, solution: TableSolution, plan: Plan, draws: int, seed: int) -> OrderTests:
        """The chi-bar-squared tests of the model's inequalities.

        They take two more fits: the null fit, with the inequalities as equalities, and the free one, without them.
        """
        require_count("draws", draws)
        require_count("seed", seed, 0)
        equations = solution.equations
        if not len(equations.compiled.inequalities) or not solution.converged:
            raise ModelError("order_tests() needs a converged fit of a model with at_least() or at_most().")
        try:
            null = self._solve_relaxed(equations.table, as_equalities=True)
            free = self._solve_relaxed(equations.table, as_equalities=False)
        except InfeasibleError:
            raise ModelError(
                "The inequalities cannot all bind at once on these data, so there is no null fit to take the weights "
                "at. Use bootstrap()."
            ) from None

        # Where j inequalities are slack the others bind, so the tests against wider models reverse the weights.
        weights = chi_bar.chi_bar_weights(_covariance_of_inequalities(equations, null, plan), draws, seed)
        return OrderTests(
            null_g2=null.g2,
            a=chi_bar.mixture_test(null.g2 - solution.g2, weights),
            b=chi_bar.mixture_test(solution.g2 - free.g2, weights[::-1]),
            overall=chi_bar.mixture_test(solution.g2, weights[::-1], least_df=equations.df),
            weights=tuple(weights.tolist()),
        )

    def _solve_relaxed(self, table: Table, as_equalities: bool) -> TableSolution:
        """A converged fit with the inequalities as equalities, or else without them."""
        model = Relaxed(self.model, as_equalities)
        solution = self.solve(table, model)
        if not solution.converged:
            raise ModelError(f"The fit of {model!r}, which this test needs, did not converge: {solution.status.value}.")
        return solution

    def intervals(
        self, solution: TableSolution, quantity: Quantity, wald: pd.DataFrame, alpha: float, kind: str
    ) -> pd.DataFrame:
        """The frame `wald` of Wald intervals, with the ends replaced by those of a test of one of `profile.KINDS`."""
        statistic = partial(self._statistic_if_held, solution, kind, quantity)
        return inverted_intervals(statistic, solution.equations.table, quantity, wald, alpha)

    def _statistic_if_held(
        self, solution: TableSolution, kind: str, quantity: Quantity, entry: int, value: float
    ) -> float:
        """The test of one entry against a value; infinite if the model forbids the value, NaN if the fit fails."""
        try:
            held = self.solve(solution.equations.table, self.model & fixed(quantity[entry], value))
        except InfeasibleError:
            return np.inf
        if not held.converged:
            return np.nan
        model_fixes_entry = held.equations.df <= solution.equations.df
        if model_fixes_entry:
            return np.inf
        return profile.statistic_between(kind, solution, held)

    def sample(self, solution: TableSolution, plan: Plan, rng: np.random.Generator) -> TableSolution | None:
        """The fit to a table that is drawn from a solution; None if that table cannot be fitted."""
        return self.sample_from(fitted_table(solution), plan, rng)

    def sample_from(self, fitted: Table, plan: Plan, rng: np.random.Generator) -> TableSolution | None:
        """The same, from the fitted counts."""
        drawn = bootstrap.draw(fitted, plan, rng)
        return None if drawn is None else self.try_to_solve(drawn)

    def try_to_solve(self, table: Table) -> TableSolution | None:
        """The converged fit to a table, or None."""
        try:
            solution = self.solve(table)
        except MphError:
            return None
        return solution if solution.converged else None


def fitted_table(solution: TableSolution) -> Table:
    """The positive fitted counts, in a table of their own."""
    support = solution.support
    return Table(solution.equations.table.variables, support.codes, support.fitted.copy())


def inverted_intervals(
    statistic: Callable[[int, float], float], table: Table, quantity: Quantity, wald: pd.DataFrame, alpha: float
) -> pd.DataFrame:
    """The frame `wald`, with each entry's ends where `statistic(entry, value)` reaches its critical value."""
    z = normal_quantile(alpha)
    scales = profile.natural_scales(table, quantity)
    ends = np.empty((len(wald), 2))
    for entry, (estimate, se, scale) in enumerate(zip(wald["estimate"], wald["se"], scales, strict=True)):
        ends[entry] = profile.interval(partial(statistic, entry), estimate, se, scale, z)
    if np.isnan(ends).any():
        warn("An end of an interval is NaN, since the fits near it did not converge.", ConvergenceWarning)
    return wald.assign(lower=ends[:, 0], upper=ends[:, 1])


def _covariance_of_inequalities(equations: Equations, null: TableSolution, plan: Plan) -> Floats:
    """The covariance of the inequalities' rows under the model's equalities alone, at the table of the null fit."""
    support = null.support
    n_vanishing, _ = null.boundary(0)
    if len(null.poles) or n_vanishing:
        raise ModelError("The null fit is on the boundary, so the weights do not exist. Use bootstrap().")

    at_null = replace(
        null,
        equations=replace(equations, active=equations.active[:0]),
        margins=equations.layout.columns(support.codes).margins(support.fitted),
        joint=None,
    )
    # Fill the cached property. The layouts may differ, and the spread of mass over the empty cells must not.
    at_null.__dict__["support"] = support

    inequalities = equations.rows[equations.compiled.inequalities]
    return TableInference(at_null, plan).at_fit(inequalities, equations.layout).covariance()


def nested_solutions(fits: list[tuple[Refitter, TableSolution, Plan]]) -> list[tuple[Refitter, TableSolution]]:
    """Two fits on one table, the one with more constraints first. They are refused if they are not nested.

    One that lacks levels which the other's model added is first refitted with them.
    """
    refitters, solutions, plans = zip(*fits, strict=True)
    equations = [solution.equations for solution in solutions]
    require_same_counts(equations[0].table, equations[1].table)
    require_comparable(plans, equations)

    widest = max((own.table for own in equations), key=lambda table: table.n_cells)
    on_one_table = [
        (refitter, solution if solution.equations.table.variables == widest.variables else refitter.solve(widest))
        for refitter, solution in zip(refitters, solutions, strict=True)
    ]
    small, large = sorted(on_one_table, key=lambda pair: -pair[1].equations.df)
    fit_statistics.require_nested(small[1], large[1])
    return [small, large]


def require_same_counts(a: Table, b: Table) -> None:
    """Refuse tables that differ in more than their unused levels."""
    if a.names != b.names or _counts_by_label(a) != _counts_by_label(b):
        raise ModelError("The two fits are not to the same table.")


def _counts_by_label(table: Table) -> dict[tuple[Any, ...], float]:
    """The count of each occupied cell, by its levels. A missing answer is None."""
    levels = [variable.answers for variable in table.variables]
    counts = {}
    for codes, count in zip(table.codes.tolist(), table.counts.tolist(), strict=True):
        label = tuple(own[code] for own, code in zip(levels, codes, strict=True))
        counts[label] = count
    return counts


def require_comparable(plans: Sequence[Plan], equations: Sequence[Equations]) -> None:
    """Refuse two fits whose likelihood ratio is not chi-squared, for their sampling plans or their inequalities."""
    fits_ignore_plan = all(own.homogeneous for own in equations)
    if not _same_plan(*plans) and not fits_ignore_plan:
        raise ModelError("The two fits are under sampling plans that are not equivalent. Fit both under one.")
    if any(len(own.compiled.inequalities) for own in equations):
        raise ModelError("With inequalities the statistic is not chi-squared. Use order_tests().")


def _same_plan(a: Plan, b: Plan) -> bool:
    """Whether two plans state the same strata in the same way, and fix the same ones."""
    if a.labels is None or b.labels is None:
        same_labels = a.labels is b.labels
    else:
        same_labels = np.array_equal(a.labels, b.labels)
    return a.axes == b.axes and same_labels and np.array_equal(a.fixed, b.fixed)
