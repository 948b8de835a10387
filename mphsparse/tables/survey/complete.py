"""Fits of completely observed tables under a survey design."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from mphsparse.data.frames import Names
from mphsparse.data.levels import cell_index
from mphsparse.errors import ModelError, require_choice
from mphsparse.inference.rao_scott import Departure
from mphsparse.linalg.csr import Rows
from mphsparse.quantities.margin_layout import Layout
from mphsparse.results.intervals import estimate_frame, warn_of_intervals
from mphsparse.results.parameters import square_frame
from mphsparse.results.survey_fit import refused
from mphsparse.runtime.arrays import Floats, Ints, Matrix
from mphsparse.runtime.memory import require_memory
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.inference.tests_of_fit import TableTests
from mphsparse.tables.results.base import Estimable, Function
from mphsparse.tables.results.cell_views import CellCovariance, CellScale, ShownCells, margin_entries
from mphsparse.tables.results.least_squares_fit import LeastSquaresFit
from mphsparse.tables.results.table_fit import TableFit
from mphsparse.tables.structure.incomplete_rows import rows_in
from mphsparse.tables.survey.base import BY_ESTIMATE, BY_TEST, NO_INEQUALITIES, SurveyTableEstimates
from mphsparse.tables.survey.departures import departure_of, margin_variation, residual_deviations

_OF_THE_FIT = ("fitted", "log_fitted", "probabilities")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Complete(SurveyTableEstimates):
    @property
    def _is_homogeneous(self) -> bool:
        return bool(self._plain._inference.testable or not self._plain.converged)

    @property
    def estimable(self) -> pd.Series:
        """True for each parameter, as the design fixes no totals of strata."""
        return self._plain.estimable

    @property
    def wald(self) -> float:
        """Wald's statistic with the design covariance; NaN where `test("wald")` is refused."""
        return self._design_wald


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyTableFit(_Complete, TableFit):
    """A `TableFit` under a survey design."""

    bootstrap = refused("bootstrap()", BY_TEST)
    order_tests = refused("order_tests()", "Estimate the differences in a fit without the inequalities.")
    interval = refused("interval()", BY_ESTIMATE)
    restate = refused("restate()", "The design is the sampling plan.")
    sampling_correction = refused("sampling_correction()", "See design_effects().")

    @property
    def _order_pvalue(self) -> tuple[float, None]:
        return np.nan, None

    def _departure(self) -> Departure:
        if self.df is None:
            raise ModelError(NO_INEQUALITIES)
        return departure_of(self._variance, self._plain._table_tests)

    def _departure_within(self, other: "SurveyTableFit") -> Departure:
        if self.df is None or other.df is None:
            raise ModelError(NO_INEQUALITIES)
        self._plain._likelihood_ratio(other._plain)  # it refuses fits that are not nested
        small, large = self._plain._nested_with(other._plain)
        variance = self._variance.of(self._variance.survey, rows_in(self.table, small.inference.table))
        return departure_of(variance, small, large)

    # Cells

    def _cells_in_layout(self, shown: ShownCells) -> tuple[Layout, Ints]:
        """A layout with the whole table as a margin, and the entries of the cells that are shown."""
        n_cells = self.table.n_cells
        what = f"The design covariance of {n_cells:,} cells"
        require_memory(24 * n_cells**2, what, "Use estimate(), or residuals(margin=).")
        layout = self._inference.context().layout
        return layout, layout.margin(range(len(self.table.shape)))[tuple(shown.codes.T)]

    def _of_cells(self, scale: str) -> tuple[pd.Index, Floats, Floats]:
        """The labels of the cells, their values on a scale, and the deviations of those."""
        shown = ShownCells.of(self._inference)
        layout, entries = self._cells_in_layout(shown)
        margins = self._inference.margins_of(layout)
        response = margins.delta.response(Rows.regular(entries[:, None], layout.size).to_scipy())
        deviations = margin_variation(self._variance, self._inference, layout).times(response.T).deviations
        values = margins.exact[entries]
        index = cell_index(self.table.variables, shown.codes)
        if scale == "log_fitted":
            return index, np.log(values), deviations / np.where(values > 0, values, np.nan)
        size = self.nobs if scale == "probabilities" else 1.0
        return index, values / size, deviations / size

    @serial_and_quiet
    def cell_estimates(self, scale: CellScale = "fitted", alpha: float = 0.05) -> pd.DataFrame:
        require_choice("scale", scale, _OF_THE_FIT)
        index, values, deviations = self._of_cells(scale)
        warn_of_intervals(self._sparseness.interval_doubt, "estimate(..., calibrated=True)")
        return estimate_frame(values, np.sum(deviations**2, axis=0), index, alpha, self.design_df)

    @serial_and_quiet
    def cov(
        self, of: CellCovariance | Estimable = "fitted", *, jacobian: Function | None = None, M: Matrix | None = None
    ) -> pd.DataFrame:
        if not isinstance(of, str):
            return super().cov(of, jacobian=jacobian, M=M)
        require_choice("Under a survey design, of", of, _OF_THE_FIT)
        index, _, deviations = self._of_cells(of)
        return square_frame(deviations.T @ deviations, index)

    @serial_and_quiet
    def residuals(
        self,
        kind: Literal["raw", "pearson", "deviance", "adjusted", "marginal"] = "adjusted",
        margin: Names | Matrix | None = None,
    ) -> pd.Series:
        plain = self._plain.residuals(kind, margin)
        if kind not in ("adjusted", "marginal"):
            return plain
        if margin is None and kind == "adjusted":
            layout, entries = self._cells_in_layout(ShownCells.of(self._inference))
        else:
            context = self._inference.context()
            entries, _ = margin_entries(self._inference, context, margin)
            layout = context.layout
        support = self._solution.support
        raw = layout.columns(support.codes).margins(support.observed - support.fitted)[entries]
        se = np.linalg.norm(residual_deviations(self._variance, self._inference, layout, entries), axis=0)
        return plain.where(plain.isna(), raw / np.where(se > 0, se, np.nan))

    cell_estimates.__doc__ = TableFit.cell_estimates.__doc__
    cov.__doc__ = TableFit.cov.__doc__
    residuals.__doc__ = TableFit.residuals.__doc__


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyLeastSquaresFit(_Complete, LeastSquaresFit):
    """A `LeastSquaresFit` under a survey design. It weighs the margins as in a simple random sample."""

    def _departure(self) -> Departure:
        plain = self._plain
        return departure_of(self._variance, TableTests(plain._inference, plain._sparseness, plain.wald, refitter=None))

    def _departure_within(self, other: Any) -> Departure:
        return self._plain._likelihood_ratio(other)  # it raises, and says why
