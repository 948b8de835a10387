"""Fits of joint structures under a survey design."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.inference import design_scores
from mphsparse.inference.calibration import CalibratedTest, Resampling, too_many_constraints
from mphsparse.inference.chi_squared import Test
from mphsparse.inference.design_estimates import DesignEstimates
from mphsparse.inference.design_scores import Scored
from mphsparse.inference.design_variance import DesignVariance
from mphsparse.inference.rao_scott import Departure
from mphsparse.models.base import Model
from mphsparse.results.survey_fit import refused
from mphsparse.results.testing import NamedTests
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.structure.incomplete_rows import rows_in
from mphsparse.tables.structured.estimation import StructuredSolution
from mphsparse.tables.structured.fit import NO_TEST_OF_STRUCTURE, StructuredFit
from mphsparse.tables.structured.hypothesis import Hypothesis
from mphsparse.tables.structured.inference import StructuredInference
from mphsparse.tables.structured.lags import LagCheck, check_lags
from mphsparse.tables.structured.tests_of_fit import NestedTests, manifest_table
from mphsparse.tables.survey.base import NO_INEQUALITIES, SurveyTableEstimates


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyStructuredFit(SurveyTableEstimates, StructuredFit):
    """A `StructuredFit` under a survey design."""

    with_covariance = refused("Any other covariance", "See design_effects().")

    def __post_init__(self) -> None:
        object.__setattr__(self, "cov_type", "design")
        object.__setattr__(self, "_plain", self._plain.with_covariance("observed"))  # which takes no pass over the rows

    @property
    def _inference(self) -> StructuredInference:
        return self._plain._inference

    @property
    def _unit_table(self) -> Table:
        return manifest_table(self._found)

    @property
    def _has_comparable_refits(self) -> bool:
        return not self._refitter.latent

    def _fit_to(self, table: Table) -> StructuredFit:
        """It starts from this fit."""
        refitter = replace(self._refitter, settings=replace(self._refitter.settings, starts=1))
        return replace(self._plain, table=table, _found=refitter.solve(table, near=self._found.solution.p))

    def _variance_at(self, found: StructuredSolution) -> DesignVariance:
        """With the units of a solution whose table may have further levels."""
        return DesignVariance.of(self._variance.survey, rows_in(self.table, found.posed.table))

    # Tests

    @serial_and_quiet
    def wald_test(self, hypothesis: Any, value: Any = 0.0, *, calibrated: bool = True) -> Test:
        if not isinstance(hypothesis, Model):
            return super().wald_test(hypothesis, value, calibrated=calibrated)
        if np.any(value):
            raise ModelError("A model states its own right side, so it takes no value=.")
        inference = self._plain._with_levels_for(hypothesis)._inference
        found = Hypothesis.of(inference, hypothesis, sandwich=False).estimates
        if not len(found.values):
            raise ModelError("The hypothesis adds no constraint that the data can inform.")
        return self._wald_test(DesignEstimates(found, self._variance_at(inference.found)), np.zeros(1), calibrated)

    wald_test.__doc__ = StructuredFit.wald_test.__doc__

    @cached_property
    @serial_and_quiet
    def _lag_check(self) -> tuple[LagCheck, Departure] | None:
        departures = []

        def test_of(scores: Floats) -> CalibratedTest:
            metric = design_scores.whitener(scores.T * self._variance.counts @ scores)
            departures.append(
                Departure.of_scores(self._variance, self._variance.variation([scores @ metric]), metric.shape[1])
            )
            return departures[0].offers()["rao-scott"].compute(Resampling())

        check = check_lags(self._found, test_of) if self.converged else None
        return None if check is None else (check, departures[0])

    @property
    def _lags(self) -> LagCheck | None:
        return None if self._lag_check is None else self._lag_check[0]

    def _departure(self) -> Departure:
        if self._is_restricted:
            return self._departure_of(self._plain._nested_with(self._plain._unrestricted()))
        if self._lag_check is None:
            raise ModelError(NO_TEST_OF_STRUCTURE)
        return self._lag_check[1]

    def _departure_within(self, other: "SurveyStructuredFit") -> Departure:
        return self._departure_of(self._plain._nested_with(other._plain))

    def _departure_of(self, nested: NestedTests) -> Departure:
        if nested.df is None:
            has_inequalities = any(
                len(own.found.posed.restrictions.inequalities) for own in (nested.small, nested.wide)
            )
            raise ModelError(NO_INEQUALITIES if has_inequalities else "Numbers of classes have no test under a design.")
        variance = self._variance_at(nested.wide.found)
        if not nested.df:
            return Departure.of_nothing(variance)
        hypothesis = nested.hypothesis if nested.same_structure else None
        if hypothesis is not None:
            found = design_scores.of_estimates(variance, hypothesis.estimates, np.eye(hypothesis.df))
            if too_many_constraints(nested.df, nested.wide.n_answering) is None:
                return Departure.of_scores(variance, found, nested.df, statistics={"g2": nested.statistic})
            scores = found.times(hypothesis.working_metric(nested.small))
            return Departure.of_scores(variance, scores, nested.df, for_wald=lambda: found)
        small, wide = (
            Scored(variance, own.inverse, own.scores, own.log_probabilities()) for own in (nested.small, nested.wide)
        )
        found_between = design_scores.between(small, wide, nested.statistic, nested.df)
        return replace(found_between, doubt=None if nested.same_structure else nested.doubt_of_chi2(nested.df))

    def _tests(self) -> NamedTests:
        return StructuredFit._tests(self)
