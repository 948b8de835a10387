"""Product models and latent class models under a survey design."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from mphsparse.data import cells
from mphsparse.errors import ModelError
from mphsparse.inference import design_scores
from mphsparse.inference.design_estimates import DesignParametric, parameter_spread
from mphsparse.inference.design_scores import MOST_CELLS, Residuals, Scored
from mphsparse.inference.information import ParametricEstimates
from mphsparse.inference.linearized import blocks_of_units
from mphsparse.inference.rao_scott import Departure
from mphsparse.inference.sparse_cells import g2_doubt
from mphsparse.latent.class_fit import LatentClassFit
from mphsparse.latent.class_likelihood import ClassLikelihood
from mphsparse.latent.covariance import subject_scores
from mphsparse.latent.estimates import ProductEstimates
from mphsparse.latent.likelihood import Likelihood
from mphsparse.latent.pair_moments import PairMoments
from mphsparse.latent.patterns import Patterns
from mphsparse.latent.product_fit import ProductFit
from mphsparse.latent.product_model import ProductLikelihood
from mphsparse.latent.solver import Ascent
from mphsparse.results.notes import Notes
from mphsparse.results.survey_fit import SurveyParametricFit, refused
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet

BY_DESIGN_AIC = "Compare design_aic, and see whether test() rejects the smaller model."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyProductEstimates(SurveyParametricFit, ProductEstimates):
    """The fit of a `Likelihood` to weighted counts."""

    _COSTLY_TEST: ClassVar = True

    @abstractmethod
    def _with_counts(self, counts: Floats) -> Likelihood:
        """The same model for other counts of its units, some of which may be zero."""

    @property
    @abstractmethod
    def _log_probabilities(self) -> Floats:
        """Of each unit, within its sample."""

    # Covariances

    @cached_property
    @serial_and_quiet
    def _spread(self) -> Floats:
        changes = None if self._variance.survey.replicates is None else self._replicate_changes()
        return parameter_spread(self._variance, self._observed_inverse, subject_scores(self._best), changes)

    def _replicate_changes(self) -> Floats:
        """Replicates x parameters. Each fit starts from this one, so that its classes keep their order."""
        x = self._best.at.x
        theta, free = np.split(x, [self._likelihood.simplices.size])

        def refit(counts: Floats) -> Floats | None:
            counts = np.pad(counts, (0, len(self._likelihood.counts) - len(counts)))
            found = Ascent(self._with_counts(counts), theta, "newton", free).run(self._search.max_iter)
            return found.at.x if found.converged else None

        return np.array([x * np.nan if own is None else own for own in self._over_replicates(refit)]) - x

    def _estimates(
        self, labels: Any, values: Any, derivative: Any, undetermined: Any, information: Any
    ) -> ParametricEstimates:
        if information != "observed":
            raise ModelError(f"Under a survey design the covariance is the design's, so leave out {information!r}.")
        plain = ProductEstimates._estimates(self, labels, values, derivative, undetermined, information)
        return DesignParametric.of(plain, self._variance, self._spread)

    @property
    def _whitened_spread(self) -> Floats:
        return np.linalg.pinv(self._observed_inverse.steep) @ self._spread

    # Tests

    def _require_testable(self) -> None:
        if self.df < 0:
            raise ModelError("There are more parameters than the cells can determine, so there is no test.")

    def _scores_of_all(self, likelihood: Likelihood) -> Floats:
        """Of every cell of a likelihood of the same model, in the directions in which the fit can move."""
        untying = likelihood.simplices.matrix(likelihood.n_free)
        return likelihood.scores(self._x, slice(None)) @ untying @ self._observed_inverse.steep

    def _residual_moments(
        self, blocks: Iterable[tuple[Floats, Floats]], total_at: Callable[[Floats], Floats]
    ) -> Residuals:
        """From blocks of the units' moments and scores, and the moments' weighted sum as a function of x."""
        untying = self._likelihood.simplices.matrix(self._likelihood.n_free)
        steep = untying @ self._observed_inverse.steep
        return design_scores.residual_moments(self._variance, blocks, lambda change: total_at(self._x + change), steep)

    def _departure_within(self, other: Any) -> Departure:
        try:
            ratio = self._likelihood_ratio(other)
        except ModelError as error:
            reason, _, advice = str(error).rpartition(". ")
            has_other_way = "information_criteria" in advice
            raise ModelError(f"{reason}. {BY_DESIGN_AIC}" if has_other_way else str(error)) from None
        if not ratio.df:
            return Departure.of_nothing(self._variance)
        small, large = (
            Scored(fit._variance, fit._observed_inverse, partial(subject_scores, fit._best), fit._log_probabilities)
            for fit in sorted((self, other), key=lambda fit: fit.n_params)
        )
        return design_scores.between(small, large, ratio.statistic, ratio.df)

    def _remarks(self) -> Notes:
        return {topic: note for topic, note in super()._remarks().items() if topic != "sparse"}


def with_counts(patterns: Patterns, counts: Floats) -> Patterns:
    """Those of the patterns that have a count."""
    return replace(patterns, counts=counts).take(np.flatnonzero(counts))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyProductFit(SurveyProductEstimates, ProductFit):
    """A `ProductFit` under a survey design."""

    def _with_counts(self, counts: Floats) -> Likelihood:
        return ProductLikelihood(self.model, counts)

    @property
    def _log_probabilities(self) -> Floats:
        sizes = np.bincount(self.model.samples, self._likelihood.counts)
        return np.where(self._likelihood.counts > 0, self._log_fitted - np.log(sizes[self.model.samples]), 0.0)

    def _departure(self) -> Departure:
        self._require_testable()
        fitted = np.exp(self._log_fitted)
        if len(fitted) > MOST_CELLS:
            raise ModelError(f"Under a survey design the test of fit takes {MOST_CELLS:,} cells. Use test(against=).")
        units = np.arange(len(self._variance.counts))
        scores = self._scores_of_all(self._likelihood)
        return design_scores.of_cells(self._variance, units, scores, self.model.samples, fitted, self.g2)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyLatentClassFit(SurveyProductEstimates, LatentClassFit):
    """A `LatentClassFit` under a survey design."""

    bootstrap_lrt = refused("bootstrap_lrt()", BY_DESIGN_AIC)

    def _with_counts(self, counts: Floats) -> Likelihood:
        return ClassLikelihood(self._classes, with_counts(self._likelihood.patterns, counts), self._likelihood.basis)

    @property
    def _log_probabilities(self) -> Floats:
        return self._likelihood.posterior(self._x)[1]

    def _departure(self) -> Departure:
        """In the cells if those are dense and complete, and otherwise in the two-way tables of the items."""
        self._require_testable()
        likelihood = self._likelihood
        patterns = likelihood.patterns
        is_complete = (patterns.codes < np.array(self._classes.schema.shape)).all()
        if is_complete and not patterns.X.shape[1] and likelihood.n_cells <= MOST_CELLS:
            fitted = likelihood.every_fitted(self._x)
            if not self.df or g2_doubt(fitted[fitted > 0], self.df, "cells") is None:
                return self._in_the_cells(fitted)
        return self._in_pairs()

    def _in_the_cells(self, fitted: Floats) -> Departure:
        every = self._likelihood.on_every_pattern
        schema = self._classes.schema
        keys = [np.column_stack([own.groups, own.codes]) for own in (every.patterns, self._likelihood.patterns)]
        _, places = cells.distinct(np.vstack(keys), [schema.n_groups, *schema.shape])
        cell_of_unit = np.argsort(places[: len(fitted)])[places[len(fitted) :]]
        scores = self._scores_of_all(every)
        return design_scores.of_cells(self._variance, cell_of_unit, scores, every.patterns.groups, fitted, self.g2)

    def _in_pairs(self) -> Departure:
        likelihood = self._likelihood
        pairs = PairMoments(likelihood, self._x)
        if not pairs.size or not self.df:
            raise ModelError("With these covariates or missing answers, a test needs more items. Use test(against=).")
        blocks = (
            (pairs.of(rows), likelihood.scores(self._x, rows))
            for rows in blocks_of_units(len(likelihood.counts), 3 * pairs.size)
        )
        found = self._residual_moments(blocks, pairs.total_at)
        return found.departure(self._variance, np.ones(pairs.size), most_df=self.df)
