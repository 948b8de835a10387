"""The result of `fit` with missing answers or latent variables."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data import cells
from mphsparse.data.row_map import RowMap
from mphsparse.data.table import Table, rows_of
from mphsparse.errors import ModelError, SamplingWarning, listing, warn
from mphsparse.inference.chi_squared import Test, chi2_pvalue
from mphsparse.inference.linearized import Linearized
from mphsparse.linalg.least_squares import left_inverse
from mphsparse.models.base import Model, distinct_names
from mphsparse.quantities.base import as_quantity
from mphsparse.quantities.context import Context
from mphsparse.results.base import Result
from mphsparse.results.notes import Notes, on_convergence, on_dropped_rows, on_optima, warn_of_undetermined
from mphsparse.results.summary import Fact, Rows, count, number
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.estimators.ml_indirect import IndirectSolution
from mphsparse.tables.inference import fit_statistics
from mphsparse.tables.inference.covariance_indirect import IndirectInference, Ranks, ranks_of
from mphsparse.tables.inference.refits import require_comparable, require_same_counts
from mphsparse.tables.results.base import NO_PARAMETERS, AgainstSaturated


@dataclass(frozen=True, eq=False, repr=False)
class IndirectFit(AgainstSaturated, Result):
    """A model fitted to a table with missing answers or latent variables. `fit` returns it.

    Answers are taken to be missing at random. Standard errors are from the observed information. The levels of a latent
    variable are in no order, unless the model gives them one.

    Attributes
    ----------
    model : Model
        The model.
    table : Table
        The observed table.
    """

    model: Model
    table: Table
    _found: IndirectSolution
    _free: IndirectSolution  # the saturated model for the observed variables

    # How the fit went

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold, for this model and for the saturated one."""
        return self._found.solution.converged and self._free.solution.converged

    @property
    def message(self) -> str:
        if self._found.solution.converged and not self._free.solution.converged:
            return f"for the saturated model, {self._free.solution.status.value}"
        return self._found.solution.status.value

    @property
    def is_maximum(self) -> bool:
        return bool(self._found.solution.concave)

    @property
    def n_iter(self) -> int:
        """The number of iterations, from the best start."""
        return self._found.solution.n_iter

    @property
    def history(self) -> Floats:
        """The largest error in the optimality conditions at each iteration, in units of its tolerance."""
        return np.array(self._found.solution.history)

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct maxima that the starts reached: their log-likelihood, and how many starts reached each."""
        return pd.DataFrame(list(self._found.optima), columns=["loglik", "starts"])

    @property
    def boundary(self) -> list[str]:
        """The margin cells under a log whose fitted count is zero. If any, the fit is a supremum on the boundary."""
        return [self._found.sums.equations.layout.describe(entry) for entry in self._inference.poles.tolist()]

    @property
    def on_boundary(self) -> bool:
        return len(self._inference.poles) > 0

    # Goodness of fit

    @property
    def nobs(self) -> float:
        return self.table.total

    @property
    def n_dropped(self) -> float:
        return self.table.n_dropped

    @property
    @serial_and_quiet
    def loglik(self) -> float:
        """The sum of count times the log probability of what each row shows; less any Poisson total."""
        return self._found.loglik

    def _deviance(self) -> float:
        return -2 * self.loglik

    @property
    @serial_and_quiet
    def g2(self) -> float:
        """The likelihood-ratio statistic against a free joint distribution of the observed variables."""
        return max(0.0, 2 * (self._free.loglik - self.loglik))

    @cached_property
    @serial_and_quiet
    def _ranks(self) -> Ranks:
        return ranks_of(self._found)

    @property
    def _has_inequalities(self) -> bool:
        return len(self._found.problem.bounded) > 0

    @property
    def _latent_names(self) -> tuple[Any, ...]:
        return self._found.sums.table.names[len(self.table.names) :]

    @property
    def df(self) -> int | None:
        """The number of constraints that the model puts on the observed margins. If it is None, `notes` says why."""
        return None if self._has_inequalities else self._ranks.df

    @property
    def n_params(self) -> int | None:
        """The free parameters of what is observed: its independent counts, less the fixed totals and `df`."""
        if self.df is None or self._ranks.n_observable is None:
            return None
        return self._ranks.n_observable - int(self._found.sums.plan.fixed.sum()) - self.df

    @property
    def identified(self) -> bool:
        """Whether the distribution of the observed variables locally determines the one with the latent variables."""
        return not self._latent_names or self._ranks.identified

    @property
    def pvalue(self) -> float:
        """The p-value of `g2`; NaN if there is no `df`."""
        return np.nan if self.df is None else chi2_pvalue(self.g2, self.df)

    def _likelihood_ratio(self, other: "IndirectFit") -> Test:
        require_same_counts(self.table, other.table)
        both = self._found.sums, other._found.sums
        require_comparable([sums.plan for sums in both], [sums.equations for sums in both])
        if both[0].table.variables != both[1].table.variables or not np.array_equal(both[0].codes, both[1].codes):
            raise ModelError(
                "The two models are not for the same cells: their latent variables, levels or structural zeros differ. "
                "Between numbers of latent levels the statistic is not chi-squared; otherwise pass the same levels=."
            )
        if self.df is None or other.df is None or not (self.converged and other.converged):
            raise ModelError("Both fits must have converged, and have a df, to be compared.")
        small, large = sorted(both, key=lambda sums: -sums.equations.df)
        small_fit, large_fit = (self, other) if small is both[0] else (other, self)
        if not fit_statistics.satisfies(large.equations.program, large.M @ small_fit._found.near):
            raise ModelError(fit_statistics.NOT_NESTED)
        return fit_statistics.nested_test(small_fit.g2, large_fit.g2, abs(self.df - other.df))

    # Estimates

    @cached_property
    @serial_and_quiet
    def _inference(self) -> IndirectInference:
        return IndirectInference(self._found)

    @cached_property
    def fitted(self) -> Table:
        """The fitted counts of the whole table, with the latent variables last."""
        return self._inference.table

    @property
    def _row_map(self) -> RowMap:
        """The model may have reordered the levels, and with them the observed patterns."""
        fitted_variables = self._found.sums.table.variables[: len(self.table.variables)]
        codes = np.column_stack(
            [
                np.array([*map(new.levels.index, old.levels), len(new)])[own]
                for old, new, own in zip(self.table.variables, fitted_variables, self.table.codes.T, strict=True)
            ]
        )
        _, places = cells.distinct(codes, [len(variable) + 1 for variable in fitted_variables])
        return rows_of(self.table).regrouped(places)

    def _linearize(self, quantity: Any) -> Linearized:
        quantity = as_quantity(quantity, "estimate()")
        equations = self._found.sums.equations
        context = Context(equations.table, equations.layout.copy())
        nodes = quantity.nodes(context)
        found = self._inference.estimates([(nodes, None)], context.layout, quantity.labels(equations.table))
        warn_of_undetermined(found.labels, found.lost)
        plan = self._found.sums.plan
        if len(plan.totals) > 1 and not set(plan.axes) <= (context.given or set()):
            warn("The quantity is not given the strata, so it may depend on their relative sizes.", SamplingWarning)
        return found

    @property
    def has_params(self) -> bool:
        """Whether the model has a beta: it has an X or a formula, or it says that quantities are equal."""
        return any(block.design for block in self._found.sums.equations.compiled.blocks)

    def _linearize_parameters(self) -> Linearized:
        equations = self._found.sums.equations
        parts = []
        names = []
        for block in equations.compiled.blocks:
            if block.design:
                X, own_names = block.design()
                parts.append((block.eta, left_inverse(X)))
                names.append(own_names)
        if not parts:
            raise ModelError(NO_PARAMETERS)
        return self._inference.estimates(parts, equations.layout, distinct_names(names))

    # Notes and summary

    def warnings(self) -> Notes:
        notes = on_convergence(self)
        if not notes and self.on_boundary:
            notes["boundary"] = (
                "The likelihood has its supremum on the boundary: the fitted count is zero in "
                f"{listing(f'({name})' for name in self.boundary)}."
            )
        if not self.identified:
            notes["identified"] = (
                "The model is not identified: other tables with the latent variables give the same fit."
            )
        sums = self._found.sums
        if len(sums.plan.totals) > 1 and not sums.equations.homogeneous:
            notes["testable"] = (
                "The constraints change with the relative sizes of the strata, so they describe this design."
            )
        return notes

    @serial_and_quiet
    def _remarks(self) -> Notes:
        notes = {
            **self._on_unmatched_rows(),
            **self._on_df(),
            **on_dropped_rows(self.n_dropped),
            **on_optima(len(self._found.optima)),
        }
        if self._has_errors and self.bse.isna().any():
            lost = self.bse.index[self.bse.isna()]
            notes["infinite"] = f"These are infinite or not identified, and have no standard error: {listing(lost)}."
        return notes

    def _on_unmatched_rows(self) -> Notes:
        sums = self._free.sums
        complete_counts = self._free.problem.counts[: len(sums.codes)]
        is_incomplete = np.diff(sums.A.indptr) > 1
        unmatched = float(sums.table.counts @ (is_incomplete & (sums.A @ complete_counts == 0)))
        if not unmatched:
            return {}
        return {
            "sparse": f"Incomplete rows with a total count of {count(unmatched)} agree with no complete row, so the "
            "data do not say what they would have answered. The model may place them freely, which lowers G2."
        }

    def _on_df(self) -> Notes:
        if self._has_inequalities:
            return {"df": "With inequalities G2 has no chi-squared distribution, so there is no df or p-value."}
        if self._free.sums.seen_whole:
            return {}
        if self.df is None:
            consequence = "and the table is too large to count the constraints that can be tested"
        else:
            consequence = "so df counts only the constraints on the margins that are observed"
        return {"df": f"Some variables are never observed together, {consequence}."}

    @property
    def _has_errors(self) -> bool:
        return self.has_params and self._inference.has_errors

    @property
    def _title(self) -> str:
        return "Marginal Model Results, Indirect Observation"

    def _facts(self) -> list[Fact]:
        table = self.table
        is_incomplete = (table.codes == np.array(table.shape)).any(axis=1)
        return [
            ("Model", repr(self.model)),
            ("Sampling", str(self._found.sums.plan)),
            ("No. observations", count(self.nobs)),
            ("With missing answers", count(table.counts @ is_incomplete)),
            ("Latent variables", listing(self._latent_names) or "none"),
            ("Cells", number(self._found.sums.table.n_cells)),
            ("Log-likelihood", number(self.loglik, 3)),
            *self._criteria_facts(),
            ("Converged", f"{self.converged}, {self.n_iter} iterations"),
        ]

    def _tests(self) -> list[tuple[str, Any]]:
        df: Any = self.df
        return [("Likelihood ratio G2", Test(self.g2, df, self.pvalue))]

    def _parameter_rows(self, alpha: float) -> Rows:
        return super()._parameter_rows(alpha) if self._has_errors else []

    def __repr__(self) -> str:
        return self._repr(f"Fit of {self.model!r}: G2 {self.g2:.4f}, df {self.df}")
