"""The result of a regression over waves under a survey design."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mphsparse.errors import ModelError
from mphsparse.inference.information import ParametricEstimates
from mphsparse.inference.rao_scott import Departure
from mphsparse.panel.comparison import restriction_between
from mphsparse.panel.dependence import Dependence
from mphsparse.panel.margin_test import wave_scores
from mphsparse.panel.nesting import place_rows
from mphsparse.panel.panel_fit import PanelFit
from mphsparse.panel.prediction import PanelForecaster
from mphsparse.panel.sample import PanelSample
from mphsparse.regression.comparison import Solved
from mphsparse.regression.survey_fit import SurveyRegressionFit
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyPanelFit(SurveyRegressionFit, PanelFit):
    """A `PanelFit` under a survey design. Its `cov_type` is "design"."""

    _sample: PanelSample
    _forecaster: PanelForecaster

    _KEPT: ClassVar = (*PanelFit._KEPT, "_spread")

    def _in_own_form(self, beta: Floats) -> Floats:
        return np.append(beta[:-1], abs(beta[-1])) if self._has_person_effect else beta

    @cached_property
    @serial_and_quiet
    def _dependence(self) -> Dependence:
        return Dependence.of(self._problem.likelihood, self._sample, self._gamma, self._variance)

    def _departure(self) -> Departure:
        """Whether each logit would gain from an intercept of its own at each wave."""
        if self.boundary:
            raise ModelError("The fit did not converge inside the boundary, so it has no test.")
        df, scores = wave_scores(self._problem, self._gamma, self._sample, len(self._forecaster.long.waves))
        return Departure.of_scores(self._variance, self._variance.variation([scores()]), df)

    def _departure_within(self, other: Any) -> Departure:
        if self._has_person_effect != other._has_person_effect:
            raise ModelError(
                "Under a survey design a person effect has no test, as every subject's score for it is zero at zero. "
                "See dependence() of the fit without it."
            )
        return super()._departure_within(other)

    @staticmethod
    def _rows_for_nesting(small: Solved, large: Solved) -> Iterable[Floats]:
        return place_rows(small, large)

    def _restricted_by(self, small: SurveyRegressionFit) -> ParametricEstimates | None:
        restriction = restriction_between(small._solved, self._solved)
        if restriction is None:
            return None
        found = self._parameters.mapped(restriction.matrix)
        assert isinstance(found, ParametricEstimates)
        return replace(found, estimates=found.estimates - restriction.target)
