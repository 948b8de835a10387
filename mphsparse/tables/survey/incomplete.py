"""Fits of tables with missing answers or latent variables under a survey design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.data import cells
from mphsparse.data.levels import code_shape
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.inference import design_scores
from mphsparse.inference.design_scores import Scored
from mphsparse.inference.design_variance import Variation
from mphsparse.inference.information import ParametricEstimates
from mphsparse.inference.linearized import blocks_of_units
from mphsparse.inference.rao_scott import Departure
from mphsparse.results.survey_fit import refused
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.estimators.ml_indirect import IndirectSolution
from mphsparse.tables.inference.available_estimates import Adjustment
from mphsparse.tables.inference.covariance_indirect import IndirectInference
from mphsparse.tables.inference.indirect_statistics import ResidualVariances
from mphsparse.tables.inference.tests_of_fit import WALD_STRICTNESS
from mphsparse.tables.results.available_case_fit import AvailableCaseFit
from mphsparse.tables.results.indirect_fit import IndirectFit
from mphsparse.tables.survey.base import BY_ESTIMATE, BY_TEST, NO_INEQUALITIES, SurveyTableEstimates


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyAvailableCaseFit(SurveyTableEstimates, AvailableCaseFit):
    """A least squares fit to the margins of those who answered, under a survey design."""

    @property
    def _is_homogeneous(self) -> bool:
        return self._plain._is_homogeneous

    @property
    def estimable(self) -> Any:
        """True for each parameter, as the design fixes no totals of strata."""
        return self._plain.estimable

    @property
    def wald(self) -> float:
        """Wald's statistic with the design covariance; NaN where `test("wald")` is refused."""
        return self._design_wald

    def _variation(self, adjustment: Adjustment) -> Variation:
        margins = adjustment.margins
        blocks = blocks_of_units(len(self.table.counts), len(adjustment.h))
        scores = (margins.scores(adjustment.G, block) for block in blocks)
        return Variation(adjustment.h, self._variance.variation(scores).deviations)

    def _departure(self) -> Departure:
        plain = self._plain
        df = len(plain._least_squares.h)
        if not df:
            return Departure.of_nothing(self._variance)
        adjustment = plain._least_squares if plain._doubt(WALD_STRICTNESS) is None else plain._working
        return Departure.of_scores(
            self._variance, self._variation(adjustment), df, for_wald=lambda: self._variation(plain._least_squares)
        )

    def _departure_within(self, other: Any) -> Departure:
        return self._plain._likelihood_ratio(other)  # it raises, and says why


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyIndirectFit(SurveyTableEstimates, IndirectFit):
    """An `IndirectFit` under a survey design."""

    bootstrap = refused("bootstrap()", BY_TEST)
    interval = refused("interval()", BY_ESTIMATE)

    @property
    def _is_homogeneous(self) -> bool:
        return bool(self._found.sums.equations.homogeneous)

    @property
    def _unit_table(self) -> Table:
        return self._free.sums.table

    @property
    def _has_comparable_refits(self) -> bool:
        return not self._latent_names

    @property
    def wald(self) -> float:
        """Wald's statistic with the design covariance; NaN where `test("wald")` is refused."""
        return self._design_wald

    def _scored(self, solution: IndirectSolution) -> Scored:
        inference = IndirectInference(solution)
        return Scored(self._variance, inference.inverse, inference.scores, np.log(solution.sums.A @ solution.near))

    def _constraints_at(self, solution: IndirectSolution) -> ParametricEstimates | None:
        """This model's constraints, estimated at a wider fit; None if that does not determine them."""
        equations = self._found.sums.equations
        if solution.sums.table.variables != equations.table.variables:
            return None
        rows = equations.model_rows
        found = IndirectInference(solution).estimates([(rows, None)], equations.layout, range(len(rows)))
        return None if found.lost.any() else found

    def _departure_at(self, wider: IndirectSolution, statistic: float, df: int) -> Departure:
        if not df:
            return Departure.of_nothing(self._variance)
        found = design_scores.between(self._scored(self._found), self._scored(wider), statistic, df)
        constraints = self._constraints_at(wider) if wider is self._free else None
        if constraints is None:
            return found
        metric = design_scores.whitener(constraints.covariance())
        variation = design_scores.of_estimates(self._variance, constraints, metric)
        return replace(found, variation=variation, for_wald=lambda: variation, n_shown=metric.shape[1])

    def _departure(self) -> Departure:
        if self.df is None:
            raise ModelError(NO_INEQUALITIES if self._has_inequalities else self._on_df()["df"])
        tests = self._plain._indirect_tests
        found = self._departure_at(self._free, self.g2, tests.informed_df)
        return replace(found, doubt=tests.offers()["chi2"].doubt)

    def _departure_within(self, other: "SurveyIndirectFit") -> Departure:
        classical = self._plain._offer_tests_against(other._plain)["chi2"]
        small, large = sorted((self, other), key=lambda fit: -(fit.df or 0))
        df = small._plain._indirect_tests.informed_df - large._plain._indirect_tests.informed_df
        found = small._departure_at(large._found, max(0.0, small.g2 - large.g2), max(0, df))
        return replace(found, doubt=classical.doubt)

    def _residual_variances(self, L: sp.csr_array | None) -> Floats:
        patterns = self._pair.patterns
        expected = patterns.table
        plain = ResidualVariances(patterns, self._found, self._inference)
        seen = self._unit_table.codes
        _, places = cells.distinct(
            cells.join([seen, expected.codes.astype(seen.dtype)]), code_shape(expected.variables)
        )
        roots = np.sqrt(expected.counts)[:, None]
        along = self._variance.variation([(plain.directions / roots)[places[: len(seen)]]])
        response = roots * plain.directions if L is None else plain.sums_by_pattern(L) @ plain.directions
        variances = np.sum(along.times(response.T).deviations ** 2, axis=0)
        return np.where((plain.of_patterns() if L is None else plain.of_sums(L)) > 0, variances, 0.0)
