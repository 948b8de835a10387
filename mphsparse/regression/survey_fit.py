"""The result of a regression under a survey design."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mphsparse.data.partitions import Partitions
from mphsparse.errors import ModelError
from mphsparse.inference import design_scores
from mphsparse.inference.design_estimates import DesignParametric, parameter_spread
from mphsparse.inference.design_scores import MOST_CELLS, Scored
from mphsparse.inference.information import ParametricEstimates
from mphsparse.inference.rao_scott import Departure
from mphsparse.optimize.status import Status
from mphsparse.regression import covariance, solver
from mphsparse.regression.comparison import Solved, require_same_subjects, zeros_between
from mphsparse.regression.nesting import require_nested, subject_rows
from mphsparse.regression.protocols import Units
from mphsparse.regression.regression_fit import RegressionFit
from mphsparse.regression.saturated import GROUP_SIZE, free_loglik, grouped
from mphsparse.regression.subjects import Subjects
from mphsparse.regression.tests_of_fit import GroupedTests
from mphsparse.regression.whitened_problem import Estimate
from mphsparse.results.notes import Notes
from mphsparse.results.survey_fit import SurveyParametricFit, refused
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.threads import serial_and_quiet

_MOST_STEPS = 50  # of a replicate's fit, which starts within a standard error or so of its end
_ELSE = "Use test(against=) or wald_test()."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyRegressionFit(SurveyParametricFit, RegressionFit):
    """A `RegressionFit` under a survey design. Its `cov_type` is "design"."""

    _KEPT: ClassVar = (*RegressionFit._KEPT, "_spread")
    _COSTLY_TEST: ClassVar = True

    with_covariance = refused("Any other covariance", "See design_effects().")

    # Covariances

    @cached_property
    @serial_and_quiet
    def _spread(self) -> Floats:
        changes = None if self._variance.survey.replicates is None else self._replicate_changes()
        return parameter_spread(self._variance, self._inverse, self._scores(), changes)

    def _replicate_changes(self) -> Floats:
        """Replicates x parameters: how each one moves gamma. Its fit starts from this one."""
        rows = self._sample.rows
        ends = np.cumsum(rows.map(len))

        def refit(weights: Floats) -> Floats | None:
            problem = self._problem.on(rows.derive(_reweighted, np.split(weights, ends[:-1]), numbered=True))
            start = Estimate(self._estimate.beta, problem.sums(self._gamma), Status.CONVERGED)
            found = solver.maximize(problem, start, _MOST_STEPS, lambda _: None)
            is_determined = replace(self, _problem=problem, _estimate=found).identified is not False
            return problem.R @ self._in_own_form(found.beta) if found.converged and is_determined else None

        failed = np.full(self.n_params, np.nan)
        return np.array([failed if own is None else own for own in self._over_replicates(refit)]) - self._gamma

    def _in_own_form(self, beta: Floats) -> Floats:
        """A replicate's parameters, where others give the same likelihood."""
        return beta

    def _score_root(self) -> None:
        return None

    def _estimates(self, *arguments: Any) -> ParametricEstimates:
        return DesignParametric.of(super()._estimates(*arguments), self._variance, self._spread)

    @property
    def _whitened_spread(self) -> Floats:
        return np.linalg.pinv(self._inverse.steep) @ self._spread

    # Tests

    def _departure(self) -> Departure:
        """Against a free multinomial for each covariate pattern."""
        if self._sample.n_incomplete:
            raise ModelError(f"There is no test of fit with missing responses. {_ELSE}")
        groups = grouped(self._problem.data, self.nobs)
        n_outcomes = len(self._sample.outcomes)
        n_cells = self._problem.likelihood.link.n_cells
        if groups is None or len(groups) * n_cells > MOST_CELLS:
            raise ModelError(
                f"There is no test of fit: it needs covariate patterns that average {GROUP_SIZE} subjects, and at most "
                f"{MOST_CELLS:,} cells of those and the responses. {_ELSE}"
            )
        self._read_data_again()
        tests = GroupedTests(self._problem, self._estimate.beta, groups)
        fitted = tests.probabilities(self._estimate.beta) * tests.observed().sum(axis=1, keepdims=True)

        # Where incomplete responses are kept, the outcomes also number those, though nobody gave one here.
        outcomes = (
            np.flatnonzero(self._problem.likelihood.outcomes.lengths == 1)
            if n_outcomes > n_cells
            else np.arange(n_cells)
        )
        group_of_cell = np.arange(len(groups)).repeat(n_cells)
        listed = Subjects(tuple(own[group_of_cell] for own in groups.columns), np.tile(outcomes, len(groups)))
        scores = np.vstack(list(covariance.subject_scores(Partitions([listed]), self._problem.likelihood, self._gamma)))
        cells = np.concatenate(self._sample.rows.map(_cells_among, listed))
        g2 = max(0.0, 2 * (free_loglik(groups) - self.loglik))
        return design_scores.of_cells(self._variance, cells, scores, group_of_cell, fitted.ravel(), g2)

    def _departure_within(self, other: "SurveyRegressionFit") -> Departure:
        small, large = sorted((self, other), key=lambda fit: fit.n_params)
        require_same_subjects(small._sample, large._sample)
        df = large.n_params - small.n_params
        if not df:
            raise ModelError("The models are not nested: they have as many parameters.")
        require_nested(small._solved, large._solved, self._rows_for_nesting)
        ratio = max(0.0, 2 * (large.loglik - small.loglik))
        restricted = large._restricted_by(small)
        if restricted is None:
            narrow, wide = (Scored(fit._variance, fit._inverse, fit._scores) for fit in (small, large))
            return design_scores.between(narrow, wide, ratio, df)
        return design_scores.of_restriction(restricted, ratio)

    @staticmethod
    def _rows_for_nesting(small: Solved, large: Solved) -> Iterable[Floats]:
        return subject_rows(small, large)

    def _restricted_by(self, small: "SurveyRegressionFit") -> Any:
        """This fit's estimates of what the smaller model holds at zero; None if its names do not show that."""
        matrix = zeros_between(small._solved, self._solved)
        return None if matrix is None else self._parameters.mapped(matrix)

    def _remarks(self) -> Notes:
        notes = super()._remarks()
        if "incomplete" in notes:
            share = self._sample.n_incomplete / self._sample.total
            notes["incomplete"] = f"Subjects with {share:.1%} of the weight lack answers, taken as missing at random."
        return notes


def _reweighted(units: Units, part: int, weights: list[Floats]) -> Units:
    return units.reweighted(weights[part])


def _cells_among(subjects: Subjects, listed: Subjects) -> Ints:
    """The place of each subject's covariates and outcome among the `listed` ones."""
    own, every = (
        pd.MultiIndex.from_arrays([*(c.astype(float) for c in s.columns), s.outcomes]) for s in (subjects, listed)
    )
    return every.get_indexer(own)
