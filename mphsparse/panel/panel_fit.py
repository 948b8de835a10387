"""The result of a regression over waves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.data.frames import Frame
from mphsparse.data.levels import Variable
from mphsparse.errors import ModelError
from mphsparse.inference.calibration import CalibratedTest, Offer, Offers, chi2_test, too_many_constraints
from mphsparse.inference.chi_squared import Test
from mphsparse.inference.few_clusters import Correction
from mphsparse.inference.information import ParametricEstimates
from mphsparse.inference.unequal_weights import WeightedEstimates
from mphsparse.panel import few_subjects, wave_frames
from mphsparse.panel.absorbing import advice_on_transitions, association_names
from mphsparse.panel.comparison import Restriction, restriction_between, with_sigma_on_its_boundary
from mphsparse.panel.dependence import Dependence
from mphsparse.panel.likelihood import ChainLikelihood
from mphsparse.panel.margin_test import margin_tests
from mphsparse.panel.nesting import place_rows
from mphsparse.panel.prediction import PanelForecaster, names_in
from mphsparse.panel.sample import PanelSample
from mphsparse.panel.tables import expected_by_wave
from mphsparse.quantities.base import as_quantity
from mphsparse.quantities.lags import lag_of
from mphsparse.quantities.without_data import compile_for_responses
from mphsparse.regression.comparison import offer_of_restriction, require_same_subjects
from mphsparse.regression.lasso_fit import LassoFit
from mphsparse.regression.nesting import require_nested
from mphsparse.regression.regression_fit import Goodness, RegressionFit
from mphsparse.regression.whitened_problem import Regression
from mphsparse.results.base import Estimable
from mphsparse.results.intervals import calibrated_intervals, estimate_frame, warn_of_estimates
from mphsparse.results.notes import Notes, warn_of_undetermined
from mphsparse.results.summary import Fact, count, number
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet

_NO_SIGMA = 1e-4  # a variance of 1e-8: what the solver's tolerance leaves of one that is zero
# Where dependence is left, a likelihood ratio is too large by about the sandwich over the model's variance. Within this
# factor, a 5% test on one degree of freedom rejects from 3% to 8%.
_MOST_INFLATION = 1.25


@dataclass(frozen=True, eq=False, repr=False)
class PanelFit(RegressionFit):
    """A marginal regression over waves. `regress_panel` returns it, and so does `regress` with `subject=` and `time=`.

    `estimate` and `predict` take quantities of the responses and of their `lag`. `estimate` averages over the subjects
    and the waves, or over the subjects at each wave with `given=` the column of the times. `test()` tests the margins
    against an intercept for each logit at each wave. `influence` has one row a subject.

    Attributes
    ----------
    cov_type : {"sandwich", "cluster", "observed", "expected"}
        The covariance behind `bse`, the Wald tests and the intervals. By default it is the sandwich over subjects.
    """

    _problem: Regression[ChainLikelihood]
    _sample: PanelSample
    _forecaster: PanelForecaster

    _KEPT: ClassVar = (
        *RegressionFit._KEPT,
        "_dependence",
        "_subject_correction",
        "_expected_counts",
        "_boundary_place",
        "_has_few_subjects",
    )
    _COMPARES_ANY_PAIR: ClassVar = False

    @property
    def order(self) -> int:
        """The order of the chain: the number of earlier waves on which an answer depends."""
        return self._problem.likelihood.layout.order

    @property
    def _has_person_effect(self) -> bool:
        return self._problem.likelihood.effect is not None

    @property
    def _sigma_is_zero(self) -> bool:
        return self._has_person_effect and self.converged and bool(self._estimate.beta[-1] < _NO_SIGMA)

    @property
    def on_boundary(self) -> bool:
        return self.boundary or self._sigma_is_zero

    # Covariances

    def _expected_information(self) -> Floats:
        return self._problem.likelihood.expected_information(self._problem.data, self._gamma)

    @cached_property
    @serial_and_quiet
    def _subject_correction(self) -> Correction:
        """It is asked for only with the sandwich over few subjects."""
        return few_subjects.subject_correction(self._sample, self._problem.likelihood, self._gamma, self._inverse.steep)

    @cached_property
    def _has_few_subjects(self) -> bool:
        return few_subjects.are_few(self._sample)

    def _robust_estimates(self, *fields: Any) -> ParametricEstimates:
        if self.cov_type == "cluster":
            return super()._robust_estimates(*fields)
        if self._has_few_subjects:
            return few_subjects.SubjectEstimates(*fields, correction=lambda: self._subject_correction)
        return WeightedEstimates(*fields, df=max(1.0, self._n_independent - 1))

    def _linearize_parameters(self) -> ParametricEstimates:
        found = super()._linearize_parameters()
        if not self._sigma_is_zero:
            return found
        return replace(found, undetermined=np.arange(self._estimate.beta.size) == self._estimate.beta.size - 1)

    # Tests

    @property
    def _goodness(self) -> Goodness:
        return Goodness(why_not="a panel has too many paths, so test() tests its margins")

    def _offer_tests(self) -> Offers:
        if not self.converged or self.boundary:
            raise ModelError("The fit did not converge inside the boundary, so it has no test.")
        return margin_tests(self._problem, self._gamma, self._sample, len(self._forecaster.long.waves))

    def wald_test(
        self,
        hypothesis: str | Sequence[str] | ArrayLike | Estimable,
        value: ArrayLike = 0.0,
        *,
        calibrated: bool = True,
    ) -> Test:
        """Test a hypothesis by Wald's statistic, with a correction for few subjects.

        Parameters
        ----------
        hypothesis : str, list of str, matrix, Quantity, list of Quantity or function
            Names of parameters or of covariates, linear equations in the former such as "a = b", a matrix L for
            L beta = `value`, or a quantity or a function as `estimate` takes them.
        value : float or array, default 0.0
            The right side: one number, or one for each row. Equations with "=" have their own.
        calibrated : bool, default True
            Whether to correct the sandwich for each subject's own weight in the fit, and to allow for its error by an F
            statistic. Otherwise the statistic is chi-squared, on the covariance behind `bse`.

        Returns
        -------
        Test
            The statistic and its p-value. It is an F statistic if it has a `df_denominator`.

        Raises
        ------
        ModelError
            If a row follows from the others or from the model, or involves an estimate without a standard error.
        """
        return super().wald_test(hypothesis, value, calibrated=calibrated)

    def _likelihood_ratio(self, other: Any) -> Test:
        test = super()._likelihood_ratio(other)
        return test if self._has_person_effect == other._has_person_effect else with_sigma_on_its_boundary(test)

    def _offer_tests_against(self, other: Any) -> Offers:
        small, large = sorted((self, other), key=lambda fit: fit.n_params)
        require_same_subjects(small._sample, large._sample)
        if small._has_person_effect != large._has_person_effect:
            of_sigma = self._offer_tests_of_sigma(other)
            require_nested(small._solved, large._solved, place_rows)
            return of_sigma

        restriction = restriction_between(small._solved, large._solved) if large.converged else None
        offers = {}
        if restriction is not None:
            estimates = large._parameters.mapped(restriction.matrix)
            offers["wald"] = offer_of_restriction(estimates, restriction.target, large._n_independent)
        if large._sample.has_likelihood or not offers:
            test = self._likelihood_ratio(other)
            doubt = too_many_constraints(test.df, self.nobs) or large._doubt_of_chain(restriction)
            doubt = doubt or (offers["wald"].doubt if offers else None)  # so that it is never the default
            offers["chi2"] = Offer(lambda _: chi2_test(test.statistic, test.df), doubt)
        require_nested(small._solved, large._solved, place_rows)
        return offers

    def _offer_tests_of_sigma(self, other: Any) -> Offers:
        """Every subject's score for sigma is zero at zero, so there is no robust test. The hypothesis is the chain."""
        test = self._likelihood_ratio(other)
        doubt = too_many_constraints(test.df, self.nobs)
        return {
            "chi-bar": Offer(lambda _: CalibratedTest(test.statistic, test.df, test.pvalue, None, "chi-bar"), doubt),
            "chi2": Offer(lambda _: chi2_test(test.statistic, test.df), doubt),
        }

    def _doubt_of_chain(self, restriction: Restriction | None) -> str | None:
        """Why a likelihood ratio against this fit may be far from chi-squared."""
        if not self._dependence.is_left:
            return None
        if restriction is not None:
            robust, modelled = (
                self.with_covariance(kind)._parameters.mapped(restriction.matrix).covariance()
                for kind in ("sandwich", "observed")
            )
            inflation = np.trace(np.linalg.pinv(modelled) @ robust) / len(robust) if np.isfinite(robust).all() else 1.0
            if 1 / _MOST_INFLATION <= inflation <= _MOST_INFLATION:
                return None
        return "it rests on the chain, which leaves dependence at longer lags"

    @cached_property
    @serial_and_quiet
    def _dependence(self) -> Dependence:
        return Dependence.of(self._problem.likelihood, self._sample, self._gamma)

    def dependence(self) -> pd.DataFrame:
        """Check the dependence between waves that the model leaves unexplained.

        If the model is right, an answer's residual from its prediction, given the subject's earlier answers, is
        uncorrelated with all of those. This holds also where answers are missing at random. An ordinal answer counts
        by its rank, and a nominal one by its indicators. A large panel is checked on some of its subjects.

        Returns
        -------
        pandas.DataFrame
            One row for the nearest lag that the chain leaves out, and one for the mean of the answers further back, if
            the panel has those. The columns are correlation, z and pvalue.
        """
        return self._dependence.frame.copy()

    # Margins and transitions

    @cached_property
    def _expected_counts(self) -> dict[int, tuple[Variable, Floats]]:
        return {}

    @serial_and_quiet
    def _expected(self, span: int) -> tuple[Variable, Floats]:
        """The waves at which tables of `span` + 1 waves end, and their counts with slopes, had nobody left."""
        if span not in self._expected_counts:
            answered = np.flatnonzero(np.hstack(self._observed()).any(axis=1))
            waves = self._forecaster.long.waves
            in_range = (np.arange(len(waves)) >= answered[0]) & (np.arange(len(waves)) <= answered[-1])
            everybody = self._forecaster.everybody(in_range)
            counts = expected_by_wave(everybody, self._problem.likelihood, self._gamma, span)
            has_table = counts[:, :, 0].any(axis=1)
            if not has_table.any():
                raise ModelError(f"No subject has {span + 1} waves in a row.")
            own = waves.narrowed(tuple(waves.levels[wave] for wave in np.flatnonzero(has_table)))
            self._expected_counts[span] = own, counts[has_table]
        return self._expected_counts[span]

    def _observed(self) -> list[Floats]:
        return wave_frames.observed_by_wave(self._sample.rows, self._forecaster.variables)

    def _linearize(self, quantity: Any) -> ParametricEstimates:
        quantity = as_quantity(quantity, "estimate()")
        names = names_in(quantity)
        span = max(map(lag_of, names), default=0)
        variables = self._forecaster.window(span)
        waves, counts = self._expected(span)
        if waves.name in names:
            variables = [waves, *variables]
        else:
            counts = counts.sum(axis=0)
        program, layout, labels, are_probabilities = compile_for_responses(quantity, variables)
        margins = layout.to_scipy() @ counts.reshape(-1, counts.shape[-1])
        values, G = program.linearize(np.ascontiguousarray(margins[:, 0]))
        warn_of_undetermined(labels, ~np.isfinite(values))
        return replace(self._estimates(labels, values, G.to_scipy() @ margins[:, 1:]), probabilities=are_probabilities)

    def _frame_of(self, shares: wave_frames.Shares, alpha: float) -> pd.DataFrame:
        """With the fit's own standard errors, and calibrated intervals."""
        plain, calibrated = (
            estimate_frame(
                shares.values, ((shares.derivative @ V) * shares.derivative).sum(axis=1), shares.index, alpha
            )
            for V in (self._gamma_covariance(calibrated=False), self._gamma_covariance(calibrated=True))
        )
        warn_of_estimates(self._parameters, None, "")
        intervals = calibrated_intervals(calibrated, np.ones(len(plain), bool), np.nan, self._fewest_df, alpha)
        return intervals.assign(se=plain["se"].to_numpy())

    @serial_and_quiet
    def wave_margins(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the distribution of each response at each wave, had nobody left.

        It is the average over all the subjects, with their covariates held fixed. A subject who missed a wave counts
        there if its covariates are known: from a row with a missing answer, or as constant in the subject or the wave.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha. They stay within 0 and 1, and allow for few subjects.

        Returns
        -------
        pandas.DataFrame
            Indexed by wave and level, after the item if there are several responses. The columns are estimate, se,
            lower, upper, and observed: the share among those who answered.
        """
        responses = self._forecaster.variables
        waves, expected = self._expected(0)
        codes = [self._forecaster.long.waves.levels.index(wave) for wave in waves.levels]
        frames = []
        for shares, counts in zip(wave_frames.margins_of(expected, waves, responses), self._observed(), strict=True):
            observed = counts / counts.sum(axis=1, keepdims=True)
            frames.append(self._frame_of(shares, alpha).assign(observed=observed[codes].ravel()))
        if len(frames) == 1:
            return frames[0]
        return pd.concat(frames, keys=[response.name for response in responses], names=["item"])

    @serial_and_quiet
    def wave_transitions(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the probability of each answer given that of the wave before, had nobody left.

        It is taken in the table of the two waves, averaged over the subjects as in `wave_margins`, and over any person
        effect. For the transitions at given covariates, use `predict` with `probabilities(y, given=lag(y))`.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha. They stay within 0 and 1, and allow for few subjects.

        Returns
        -------
        pandas.DataFrame
            Indexed by wave (the later of the two), from and to. With several responses those are their joint levels.
            The columns are estimate, se, lower and upper.
        """
        waves, expected = self._expected(1)
        return self._frame_of(wave_frames.transitions_of(expected, waves, self._forecaster.variables), alpha)

    @serial_and_quiet
    def path_probabilities(self, data: Frame) -> pd.DataFrame:
        """Give the joint distribution of all of a subject's answers, without standard errors.

        Parameters
        ----------
        data : data frame or dict of columns
            Long data with the times and the covariates, and the same waves for each subject. Without the column of the
            subjects they are one subject's.

        Returns
        -------
        pandas.DataFrame
            One row a subject, and one column for each path of answers, with the last wave changing fastest.
        """
        return self._forecaster.path_probabilities(self._problem.likelihood, self._gamma, data)

    # Notes and summary

    @cached_property
    @serial_and_quiet
    def _boundary_place(self) -> str:
        return self._problem.likelihood.least_likely(self._problem.data, self._gamma)

    def warnings(self) -> Notes:
        notes = super().warnings()
        if self.converged and self.boundary:
            notes["boundary"] += f" The nearest to having no table is {self._boundary_place}."
        elif self._sigma_is_zero:
            notes["boundary"] = "The estimate of sigma is zero, and has no standard error. Fit without person_effect."
        if self._problem.likelihood.effect is not None and self._problem.likelihood.effect.is_too_coarse:
            notes["convergence"] = "The integral over the person effect is not accurate, as sigma is too large."
        return notes

    def _advice_on_infinite(self, name: Any) -> str:
        problem = self._problem
        if name not in association_names(problem.likelihood, problem.R, problem.names):
            return ""
        return advice_on_transitions(problem.likelihood.layout, self._sample.pairs)

    def _remarks(self) -> Notes:
        sample = self._sample
        notes = {topic: note for topic, note in super()._remarks().items() if topic not in ("g2", "incomplete")}
        if sample.n_incomplete:
            notes["incomplete"] = (
                f"{count(sample.n_incomplete)} subjects lack some answers, which are taken as missing at random."
            )
        if sample.n_answers_dropped:
            notes["dropped"] = f"The answers in {count(sample.n_answers_dropped)} rows are left out for missing values."
        if self.converged and self.identified is not False:  # a larger model is no cure for a singular one
            notes["dependence"] = self._dependence.note(has_missing_answers=sample.n_incomplete > 0)
        return {topic: note for topic, note in notes.items() if note}

    @property
    def _title(self) -> str:
        return super()._title.replace("Regression", "Panel Regression")

    @property
    def _chain_text(self) -> str:
        chain = f"chain of order {self.order}" if self.order else "independent waves"
        return f"{chain}, person effect" if self._has_person_effect else chain

    def _facts(self) -> list[Fact]:
        responses, _, *others = super()._facts()
        return [
            responses,
            ("No. subjects", count(self.nobs)),
            ("No. waves", number(len(self._forecaster.long.waves))),
            ("No. answered rows", count(self._sample.outcomes.sum())),
            ("Dependence", self._chain_text),
            *others,
        ]

    def __getstate__(self) -> dict[str, Any]:
        if self._sample.rows.remote and self._sample.rows.parts and self.converged:
            _ = self._dependence
        return super().__getstate__()

    def __repr__(self) -> str:
        size = f"{self.n_params} parameters, loglik {self.loglik:.4f}"
        return self._repr(f"Panel regression of {self._forecaster.describe()} ({self._chain_text}): {size}")


@dataclass(frozen=True, eq=False, repr=False)
class PanelLassoFit(LassoFit, PanelFit):
    """A penalized regression over waves: a `LassoFit`, with the margins and transitions of a `PanelFit`."""

    @property
    def _title(self) -> str:
        return "Penalized Marginal Panel Regression Results"
