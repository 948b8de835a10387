"""A latent Markov model under a survey design."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mphsparse.errors import ModelError
from mphsparse.inference.calibration import CalibratedTest, Resampling
from mphsparse.inference.design_scores import Residuals
from mphsparse.inference.rao_scott import Departure
from mphsparse.latent.likelihood import Likelihood
from mphsparse.latent.markov import nesting
from mphsparse.latent.markov.fit import LatentMarkovFit
from mphsparse.latent.markov.residual_moments import ResidualMoments
from mphsparse.latent.markov.residual_tests import ResidualTests
from mphsparse.latent.survey_fit import BY_DESIGN_AIC, SurveyProductEstimates, with_counts
from mphsparse.results.survey_fit import refused
from mphsparse.results.testing import NamedTests
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyLatentMarkovFit(SurveyProductEstimates, LatentMarkovFit):
    """A `LatentMarkovFit` under a survey design. Its `cov_type` is "design"."""

    bootstrap_lrt = refused("bootstrap_lrt()", BY_DESIGN_AIC)
    with_covariance = refused("Any other covariance", "See design_effects().")

    def _with_counts(self, counts: Floats) -> Likelihood:
        return self._likelihood.of_other(with_counts(self._likelihood.sequences, counts))

    @property
    def _log_probabilities(self) -> Floats:
        return self._likelihood.log_probabilities(self._x)

    @cached_property
    @serial_and_quiet
    def _residuals(self) -> tuple[ResidualMoments, Residuals]:
        if not self.converged:
            raise ModelError("The fit did not converge, so it has no test.")
        likelihood = self._likelihood
        recursions = likelihood.recursions
        moments = ResidualMoments(recursions)
        if not moments.size:
            raise ModelError("The answers do not vary, so there is no test.")
        blocks = recursions.blocks(slice(None), moments.numbers_per_subject + 2 * len(self._x))

        def with_scores() -> Iterator[tuple[Floats, Floats]]:
            point = recursions.at(self._x)
            for rows in blocks:
                states = recursions.states(point, rows)
                yield moments.of(point, rows, states), recursions.scores(point, rows, states)

        def total_at(x: Floats) -> Floats:
            point = recursions.at(x)
            sums = [
                likelihood.counts[rows] @ moments.of(point, rows, recursions.states(point, rows)) for rows in blocks
            ]
            return np.sum(sums, axis=0)

        return moments, self._residual_moments(with_scores(), total_at)

    def _departure_in(self, columns: slice) -> Departure:
        """Each moment is scaled by its own spread, and then by its degree: what a chain leaves out is mostly smooth."""
        moments, residuals = self._residuals
        scales = np.zeros(moments.size)
        scales[columns] = np.sqrt(self.nobs / (residuals.left * moments.degrees))[columns]
        return residuals.departure(self._variance, scales, most_df=max(0, self.df))

    def _departure(self) -> Departure:
        return self._departure_in(slice(None))

    @cached_property
    @serial_and_quiet
    def _residual_tests(self) -> ResidualTests:
        def test_of(columns: slice) -> CalibratedTest:
            return self._departure_in(columns).offers()["rao-scott"].compute(Resampling())

        moments, _ = self._residuals
        return ResidualTests(test_of(slice(None)), {check: test_of(check.columns) for check in moments.checks})

    def _departure_within(self, other: Any) -> Departure:
        found = super()._departure_within(other)
        small, large = sorted((self, other), key=lambda fit: fit.n_params)
        matched = small._panel.in_the_order_of(large._panel)
        assert matched is not None  # as the likelihood ratio has checked
        nesting.restrictions(small._chain._replace(panel=matched), large._chain, large._x)  # it checks the nesting
        return found

    def _tests(self) -> NamedTests:
        tests = self._trusted_residual_tests
        if tests is None or not tests.overall.df:
            return []
        by_check = [(f"Residuals, {check.title}", test) for check, test in tests.by_check.items() if test.df]
        return [("Test of fit (Rao-Scott F)", tests.overall), *by_check]
