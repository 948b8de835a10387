"""The result of `fit` with missing answers or latent variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.table import Table
from mphsparse.errors import BoundaryWarning, ModelError, SamplingWarning, listing, warn
from mphsparse.inference.chi_squared import Test, chi2_pvalue
from mphsparse.linalg.least_squares import left_inverse
from mphsparse.models.base import Model, distinct_names
from mphsparse.quantities.base import as_quantity
from mphsparse.quantities.context import Context
from mphsparse.results.base import AgainstSaturated, Result
from mphsparse.results.parameters import estimate_frame
from mphsparse.results.summary import Summary, count, number, parameter_rows, test_rows
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.estimators.ml_indirect import IndirectSolution
from mphsparse.tables.inference.covariance_indirect import IndirectInference, degrees_of_freedom


@dataclass(frozen=True, eq=False, repr=False)
class IndirectFit(Result, AgainstSaturated):
    """A model fitted to all the data, with answers missing at random. Standard errors are from the observed
    information.

    The levels of a latent variable are in no order, unless the model gives them one.
    """

    model: Model
    table: Table
    _found: IndirectSolution
    _free: IndirectSolution

    @cached_property
    @serial_and_quiet
    def _inference(self) -> IndirectInference:
        return IndirectInference(self._found)

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold, for this model and for the saturated one."""
        return self._found.solution.converged and self._free.solution.converged

    @property
    def n_iter(self) -> int:
        """The number of iterations, from the best start."""
        return self._found.solution.n_iter

    @property
    def history(self) -> Floats:
        """See `TableFit.history`."""
        return np.array(self._found.solution.history)

    @property
    def optima(self) -> Any:
        """The distinct maxima that the starts reached, and how many reached each."""
        return pd.DataFrame(list(self._found.optima), columns=["loglik", "starts"])

    @property
    @serial_and_quiet
    def loglik(self) -> float:
        """As `TableFit.loglik`, with the probability of what each row shows."""
        return self._found.loglik

    @property
    @serial_and_quiet
    def g2(self) -> float:
        """The likelihood-ratio statistic against a free joint distribution of the observed variables."""
        return max(0.0, 2 * (self._free.loglik - self.loglik))

    @cached_property
    @serial_and_quiet
    def _rank(self) -> tuple[int | None, bool]:
        return degrees_of_freedom(self._found)

    @property
    def df(self) -> Any:
        """The number of constraints that the model puts on the observed margins of that distribution. None with
        inequalities; see `notes`."""
        return None if len(self._found.problem.bounded) else self._rank[0]

    @property
    def identified(self) -> bool:
        """Whether that distribution locally determines the one with the latent variables."""
        return len(self._found.sums.table.names) == len(self.table.names) or self._rank[1]

    @property
    def pvalue(self) -> float:
        """The p-value of `g2`; NaN with inequalities."""
        return np.nan if self.df is None else chi2_pvalue(self.g2, self.df)

    @cached_property
    def fitted(self) -> Table:
        """The fitted counts of the whole table, with the latent variables last."""
        return self._inference.table

    @property
    def boundary(self) -> list[str]:
        """See `TableFit.boundary`."""
        return [self._found.sums.equations.layout.describe(entry) for entry in self._inference.poles.tolist()]

    @serial_and_quiet
    def estimate(self, quantity: Any, alpha: float = 0.05) -> Any:
        """A data frame of estimate, se, lower and upper for a quantity, or a list of them."""
        equations, quantity = self._found.sums.equations, as_quantity(quantity, "estimate()")
        context = Context(equations.table, equations.layout.copy())
        values, root, lost = self._inference.estimand(quantity.nodes(context), context.layout)
        labels, plan = quantity.labels(equations.table), self._found.sums.plan
        if lost.any():
            warn(
                f"The data do not determine {listing(compress(labels, lost))}: it is infinite, or not identified.",
                BoundaryWarning,
            )
        if len(plan.totals) > 1 and not set(plan.axes) <= (context.given or set()):
            warn("The quantity is not given the strata, so it may depend on their relative sizes.", SamplingWarning)
        return estimate_frame(values, (root**2).sum(axis=1), labels, alpha)

    @property
    def has_params(self) -> bool:
        """Whether the model has a beta."""
        return any(block.design for block in self._found.sums.equations.compiled.blocks)

    @cached_property
    @serial_and_quiet
    def _linear_predictors(self) -> tuple[Floats, Floats, list[Any]]:
        if not self.has_params:
            raise ModelError("This model has no parameters, as it has no X. Use estimate() for any quantity.")
        equations = self._found.sums.equations
        designs = [(block.eta, *block.design()) for block in equations.compiled.blocks if block.design]
        values, roots, _ = zip(
            *(self._inference.estimand(eta, equations.layout, left_inverse(X)) for eta, X, _ in designs), strict=True
        )
        return np.concatenate(values), np.vstack(roots), distinct_names([names for *_, names in designs])

    def _parameters(self) -> tuple[Floats, Floats, Sequence[Any]]:
        values, root, names = self._linear_predictors
        return values, (root**2).sum(axis=1), names

    @serial_and_quiet
    def _covariance(self) -> Floats:
        return self._linear_predictors[1] @ self._linear_predictors[1].T

    def warnings(self) -> dict[str, str]:
        """The notes that are also issued as warnings."""
        notes, sums = {}, self._found.sums
        if not self.converged or not self._found.solution.concave:
            notes["convergence"] = (
                f"The fit reached no maximum in {self.n_iter} iterations, so its statistics are not reliable. Raise "
                "starts= or max_iter=."
            )
        elif self.boundary:
            notes["boundary"] = (
                "The likelihood has its supremum on the boundary: the fitted count is zero in "
                f"{listing(f'({name})' for name in self.boundary)}."
            )
        if not self.identified:
            notes["identified"] = (
                "The model is not identified: other tables with the latent variables give the same fit."
            )
        if len(sums.plan.totals) > 1 and not sums.equations.homogeneous:
            notes["testable"] = (
                "The constraints change with the relative sizes of the strata, so they describe this design."
            )
        return notes

    @property
    def _has_errors(self) -> bool:
        return self.has_params and self._inference.has_errors

    @property
    @serial_and_quiet
    def notes(self) -> dict[str, str]:
        """What a reader of this fit must know, by topic."""
        notes, free = self.warnings(), self._free
        several = np.diff(free.sums.A.indptr) > 1
        if unmatched := float(
            free.sums.table.counts @ (several & (free.sums.A @ free.problem.counts[: len(free.near)] == 0))
        ):
            notes["sparse"] = (
                f"Incomplete rows with a total count of {count(unmatched)} agree with no complete row, so the data do "
                "not say what they would have answered. The model may place them freely, which lowers G2."
            )
        if len(self._found.problem.bounded):
            notes["df"] = "With inequalities G2 has no chi-squared distribution, so there is no df or p-value."
        elif not free.sums.seen_whole:
            notes["df"] = "Some variables are never observed together, " + (
                "and the table is too large to count the constraints that can be tested."
                if self.df is None
                else "so df counts only the constraints on the margins that are observed."
            )
        if self.table.n_dropped:
            notes["dropped"] = (
                f"Rows with a total count of {count(self.table.n_dropped)} have no answers, and were left out."
            )
        if len(self._found.optima) > 1:
            notes["optima"] = (
                f"The starts reached {len(self._found.optima)} distinct maxima; this is the best. See fit.optima."
            )
        if self._has_errors and len(lost := self.bse.index[self.bse.isna()]):
            notes["infinite"] = f"These are infinite or not identified, and have no standard error: {listing(lost)}."
        return notes

    @serial_and_quiet
    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, how the fit went, the test, the parameters, and the notes."""
        table, whole = self.table, self._found.sums.table
        facts = [
            ("Model", repr(self.model)),
            ("Sampling", str(self._found.sums.plan)),
            ("No. observations", count(table.total)),
            ("With missing answers", count(table.counts @ (table.codes == np.array(table.shape)).any(axis=1))),
            ("Latent variables", listing(whole.names[len(table.names) :]) or "none"),
            ("Cells", number(whole.n_cells)),
            ("Log-likelihood", number(self.loglik, 3)),
            ("Converged", f"{self.converged}, {self.n_iter} iterations"),
        ]
        tables = [test_rows([("Likelihood ratio G2", Test(self.g2, self.df, self.pvalue))])]
        tables += [parameter_rows(self.params_frame(alpha), alpha)] if self._has_errors else []
        return Summary("Marginal Model Results, Indirect Observation", facts, tables, list(self.notes.values()))

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r}: G2 {self.g2:.4f}, df {self.df}{'' if self.converged else ', NOT CONVERGED'}>"
