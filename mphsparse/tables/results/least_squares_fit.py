"""The result of `fit` with estimator="wls"."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mphsparse.errors import ModelError
from mphsparse.inference.chi_squared import Test, chi2_pvalue
from mphsparse.results.summary import Summary, count, number, parameter_rows, test_rows
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.estimators.ml import solve_table
from mphsparse.tables.inference.estimands import Estimand, TableInference
from mphsparse.tables.results.base import TableEstimates


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquaresFit(TableEstimates):
    """Weighted least squares (Grizzle, Starmer and Koch): the sample values, adjusted linearly to the constraints.

    It has no fitted table and no likelihood. Its test of fit is Wald's.
    """

    converged = True

    def __post_init__(self) -> None:
        if reason := self._wald[1]:
            raise ModelError(f"Weighted least squares has no estimate: {reason}. Use maximum likelihood.")
        equations = self._solution.equations
        if len(equations.kept) < len(equations.rows):  # only a table on the model shows that the dropped rows hold
            solve_table(equations.compiled, self._plan, self._settings)

    @property
    def df(self) -> int:
        """The rank of the constraints."""
        return self._solution.equations.df

    @property
    def pvalue(self) -> float:
        """The p-value of `wald`."""
        return chi2_pvalue(self.wald, self.df)

    @cached_property
    def _change(self) -> Any:
        """The least change of the counts that meets the linearized constraints."""
        margins, equations = (
            TableInference(self._solution, self._plan, self._settings.backend).base,
            self._solution.equations,
        )
        if not len(margins.delta.G):
            return 0 * margins.delta.m
        multipliers = margins.delta.normal[0].solve(equations.program.values(margins.mu))
        return -margins.delta.m * margins.delta.columns.spread(margins.delta.G.transposed_dot(multipliers))

    def _adjusted(self, estimand: Estimand) -> Estimand:
        shift = estimand.J @ estimand.margins.delta.columns.margins(self._change)
        return replace(estimand, values=estimand.values + shift, exact=estimand.exact + shift)

    @serial_and_quiet
    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, the test and the parameters."""
        facts = [
            ("Model", repr(self.model)),
            ("Sampling", str(self._plan)),
            ("No. observations", count(self.table.total)),
        ]
        tables: list[Sequence[Sequence[str]]] = [test_rows([("Wald", Test.of(self.wald, self.df))])]
        tables += [parameter_rows(self.params_frame(alpha), alpha)] if self.has_params else []
        return Summary("Weighted Least Squares Results", [*facts, ("Cells", number(self.table.n_cells))], tables, [])

    def __repr__(self) -> str:
        return f"<Least squares fit of {self.model!r}: Wald {self.wald:.4f}, df {self.df}, p {self.pvalue:.4g}>"
