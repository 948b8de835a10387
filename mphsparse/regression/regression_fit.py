"""The result of `regress` and `regress_arrays`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.data.frames import Frame
from mphsparse.data.row_map import RowMap
from mphsparse.errors import CalibrationWarning, ModelError, MphError, warn
from mphsparse.inference.calibration import (
    Offers,
    offers_of_likelihood_ratio,
)
from mphsparse.inference.chi_squared import Test, chi2_pvalue
from mphsparse.inference.few_clusters import MOST_CORRECTED, ClusteredEstimates, Correction
from mphsparse.inference.information import InverseInformation, ParametricEstimates
from mphsparse.inference.linearized import Linearized
from mphsparse.inference.sandwich import SubjectSums
from mphsparse.inference.unequal_weights import WeightedEstimates
from mphsparse.linalg import dense
from mphsparse.optimize.status import Status
from mphsparse.quantities.base import Quantities, as_quantity
from mphsparse.quantities.without_data import compile_for_responses
from mphsparse.regression import clusters, covariance
from mphsparse.regression.comparison import Solved, likelihood_ratio, offer_of_wald_test
from mphsparse.regression.nesting import NotNestedError, require_nested, subject_rows
from mphsparse.regression.prediction import Forecaster, expected_counts
from mphsparse.regression.sample import ROBUST, CovType, Sample
from mphsparse.regression.saturated import GROUP_SIZE, free_loglik, grouped
from mphsparse.regression.subjects import Subjects
from mphsparse.regression.tests_of_fit import GroupedTests
from mphsparse.regression.whitened_problem import Estimate, Regression
from mphsparse.results.base import Result
from mphsparse.results.intervals import calibrated_intervals, doubt_of_probabilities, warn_of_estimates
from mphsparse.results.notes import Notes, on_convergence, warn_of_undetermined
from mphsparse.results.parameters import square_frame
from mphsparse.results.summary import Fact, count, number
from mphsparse.results.testing import NamedTests
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet

_HUGE = 20.0  # the length of a typical subject's eta, at which odds pass 1e8
_NO_INFORMATION = 1e-12  # subjects' worth, in whitened parameters: what rounding leaves of a singular information


class Goodness(NamedTuple):
    """The test against the saturated model, or why there is none."""

    g2: float = np.nan
    df: int = 0
    why_not: str = ""
    groups: Subjects | None = None  # one unit a covariate pattern


@dataclass(frozen=True, eq=False, repr=False)
class RegressionFit(Result):
    """A marginal regression. `regress` and `regress_arrays` return it.

    `estimate` gives a quantity of the responses' distribution, averaged over the subjects with their covariates held
    fixed. `predict` gives it at chosen covariates.

    Attributes
    ----------
    cov_type : {"expected", "observed", "sandwich", "cluster"}
        The covariance behind `bse`, the Wald tests and the intervals.
    """

    cov_type: CovType
    _problem: Regression
    _estimate: Estimate
    _sample: Sample
    _forecaster: Forecaster

    # Small results that cost a pass over the data.
    _KEPT: ClassVar[tuple[str, ...]] = ("_goodness", "_score_sums", "_cluster_correction")
    # Programs rely on `compare` to take any two plain regressions, so it only warns of those that are not nested.
    _COMPARES_ANY_PAIR: ClassVar[bool] = True

    # How the fit went

    @property
    def converged(self) -> bool:
        """Whether a Newton step would gain less than 1e-11 in log-likelihood."""
        return self._estimate.status is Status.CONVERGED

    @property
    def message(self) -> str:
        return self._estimate.status.value

    @property
    def n_iter(self) -> int:
        """The number of steps."""
        return self._estimate.n_iter

    @property
    def history(self) -> Floats:
        """The gain that each step promised, in units of the tolerance."""
        return np.array(self._estimate.history)

    @property
    def boundary(self) -> bool:
        """Whether the maximum gives some subject a zero probability for a response pattern that they did not show."""
        return bool(self._estimate.tau > 0)

    @property
    def on_boundary(self) -> bool:
        return self.boundary

    @cached_property
    @serial_and_quiet
    def _least_curvature(self) -> float | None:
        """The least eigenvalue of the observed information, in subjects; None where that says nothing of the fit."""
        if not self.converged or self.on_boundary:
            return None
        _, observed = self._estimate.sums.information
        return float(dense.decompose(np.linalg.eigvalsh, observed)[0]) / self._problem.unit

    @property
    def is_maximum(self) -> bool | None:
        """Whether the observed information is positive semidefinite; None on the boundary, or without convergence."""
        return None if self._least_curvature is None else self._least_curvature > -_NO_INFORMATION

    @property
    def identified(self) -> bool | None:
        """Whether the observed information is positive definite; None on the boundary, or without convergence."""
        return None if self._least_curvature is None else self._least_curvature > _NO_INFORMATION

    # Goodness of fit

    @property
    def nobs(self) -> float:
        return self._problem.total

    @property
    def n_dropped(self) -> float:
        return self._sample.n_dropped

    @property
    def loglik(self) -> float:
        """The weighted sum of the log probabilities of the responses."""
        return self._estimate.sums.loglik

    def _deviance(self) -> float:
        return np.nan if self._sample.survey else -2 * self.loglik

    @property
    def n_params(self) -> int:
        """The number of parameters."""
        return len(self._estimate.beta)

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 n_params; NaN with survey weights."""
        return self._criteria.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, -2 loglik + n_params log(nobs); NaN with survey weights."""
        return self._criteria.bic

    @property
    def _gamma(self) -> Floats:
        """The whitened parameters, in which the solver works."""
        return self._problem.R @ self._estimate.beta

    @cached_property
    @serial_and_quiet
    def score(self) -> pd.Series:
        """The gradient of the log-likelihood at the estimates."""
        return pd.Series(self._problem.R.T @ self._read_data_again(), list(self._problem.names), name="score")

    def _read_data_again(self) -> Floats:
        """The score in gamma from a fresh pass, which refuses data that have changed since the fit."""
        terms = self._problem.sums(self._gamma, information=False)
        covariance.require_same_data(terms.loglik, self.loglik, self.nobs)
        return terms.score

    @cached_property
    @serial_and_quiet
    def _goodness(self) -> Goodness:
        sample = self._sample
        if not sample.has_likelihood or sample.n_incomplete:
            return Goodness(why_not="it is not defined with survey weights, clusters or missing responses")
        groups = grouped(self._problem.data, self.nobs)
        if groups is None:
            return Goodness(
                why_not=f"the covariates are not grouped, as their patterns average fewer than {GROUP_SIZE} subjects"
            )
        self._read_data_again()
        n_free = len(groups) * (self._problem.likelihood.link.n_cells - 1)
        return Goodness(max(0.0, 2 * (free_loglik(groups) - self.loglik)), n_free - self.n_params, groups=groups)

    @property
    def g2(self) -> float:
        """The likelihood ratio against a free multinomial for each covariate pattern. If NaN, `notes` says why."""
        return self._goodness.g2

    @property
    def df(self) -> int:
        """The degrees of freedom of `g2`."""
        return self._goodness.df

    @property
    def pvalue(self) -> float:
        """The p-value of `g2`. Where it cannot be trusted it warns, and `test` serves."""
        return np.nan if self._goodness.why_not else self._trusted(chi2_pvalue(self.g2, self.df), "This p-value")

    def _offer_tests(self) -> Offers:
        groups = self._goodness.groups
        if groups is None:
            raise ModelError(f"There is no test of fit: {self._goodness.why_not}. Use test(against=) or wald_test().")
        if not self.converged:
            raise ModelError("The fit did not converge, so it has no test.")
        return GroupedTests(self._problem, self._estimate.beta, groups).offers(self.g2, self.df)

    @property
    def _solved(self) -> Solved:
        return Solved(self._problem, self._estimate, self._sample)

    def _likelihood_ratio(self, other: "RegressionFit") -> Test:
        small, large = sorted((self, other), key=lambda fit: fit.n_params)
        return likelihood_ratio(small._solved, large._solved)

    def _offer_tests_against(self, other: "RegressionFit") -> Offers:
        small, large = sorted((self, other), key=lambda fit: fit.n_params)
        if not large._sample.has_likelihood:
            return {"wald": offer_of_wald_test(small._solved, large._solved, large._parameters)}
        test = self._likelihood_ratio(other)
        require_nested(small._solved, large._solved, subject_rows)
        return offers_of_likelihood_ratio(test, self.nobs)

    def compare(self, other: Self) -> Test:
        try:
            return super().compare(other)
        except NotNestedError as error:
            if not self._COMPARES_ANY_PAIR:
                raise
            warn(str(error), CalibrationWarning)
        return self._likelihood_ratio(other)

    compare.__doc__ = Result.compare.__doc__

    @property
    def _n_independent(self) -> float:
        return self._sample.n_independent

    @property
    def _counts_look_like_weights(self) -> bool:
        return self._sample.looks_weighted

    # Covariances

    @cached_property
    def _inverse(self) -> InverseInformation:
        """Of the information in gamma. A sandwich has the observed one."""
        _, observed = self._estimate.sums.information
        information = self._expected_information() if self.cov_type == "expected" else observed
        return dense.decompose(InverseInformation.of, information, _NO_INFORMATION * self._problem.unit)

    def _expected_information(self) -> Floats:
        expected, _ = self._estimate.sums.information
        return expected

    @cached_property
    def _score_sums(self) -> dict[str, SubjectSums]:
        """For each robust covariance that has been asked for, the sums for the variance of the score."""
        return {}

    @serial_and_quiet
    def _score_root(self) -> Floats | None:
        if self.cov_type not in ROBUST:
            return None
        if self.cov_type not in self._score_sums:
            found = self._sum_scores()
            covariance.require_same_data(found.loglik, self.loglik, self.nobs)
            self._score_sums[self.cov_type] = found.sums
        return self._score_sums[self.cov_type].root()

    def _sum_scores(self) -> covariance.ScoreSums:
        rows = self._sample.rows
        if self.cov_type == "cluster":
            return clusters.cluster_sums(rows, self._problem.likelihood, self._gamma)
        independent: covariance.Independent = "survey" if self._sample.survey else "frequency"
        return covariance.score_sums(rows, self._problem.likelihood, self._gamma, independent)

    @cached_property
    @serial_and_quiet
    def _cluster_correction(self) -> Correction | None:
        """It is asked for only once the sandwich over the clusters is there."""
        n_clusters = self._score_sums["cluster"].n_clusters
        if n_clusters > MOST_CORRECTED:
            return None
        terms = clusters.cluster_terms(self._sample.rows, self._problem.likelihood, self._gamma, n_clusters)
        [loglik] = terms.map(clusters.total_loglik)
        covariance.require_same_data(loglik, self.loglik, self.nobs)
        return clusters.cluster_correction(terms, self._inverse.steep)

    def _scores(self) -> Iterator[Floats]:
        self._read_data_again()
        return covariance.subject_scores(self._sample.rows, self._problem.likelihood, self._gamma)

    def _estimates(self, labels: Sequence[Any], values: Floats, derivative: Floats) -> ParametricEstimates:
        """Values whose `derivative` is with respect to gamma."""
        undefined = ~np.isfinite(values)
        score_root = self._score_root()
        fields = labels, values, derivative, self._inverse, self._scores, undefined, score_root
        return ParametricEstimates(*fields) if score_root is None else self._robust_estimates(*fields)

    def _robust_estimates(self, *fields: Any) -> ParametricEstimates:
        """Those with a sandwich, which know how far it can be trusted."""
        if self.cov_type == "cluster":
            return ClusteredEstimates(*fields, correction=lambda: self._cluster_correction)
        if self._sample.survey:
            return WeightedEstimates(*fields, df=self._n_independent)
        return ParametricEstimates(*fields)

    def _linearize_parameters(self) -> ParametricEstimates:
        return self._estimates(self._problem.names, self._estimate.beta, self._problem.Q)

    def _linearize(self, quantity: Any) -> ParametricEstimates:
        quantity = as_quantity(quantity, "estimate()")
        program, layout, labels, are_probabilities = compile_for_responses(quantity, self._forecaster.variables)
        self._read_data_again()
        counts, slopes = expected_counts(self._problem.data, self._problem.likelihood, self._gamma)
        M = layout.to_scipy()
        values, G = program.linearize(M @ counts)
        warn_of_undetermined(labels, ~np.isfinite(values))
        return replace(self._estimates(labels, values, G.to_scipy() @ (M @ slopes)), probabilities=are_probabilities)

    @property
    def _row_map(self) -> RowMap:
        return self._sample.row_map

    @property
    def _terms(self) -> Mapping[str, list[int]]:
        return self._forecaster.terms()

    def with_covariance(self, cov_type: CovType) -> Self:
        """Change the covariance behind the standard errors, without fitting again.

        Parameters
        ----------
        cov_type : {"expected", "observed", "sandwich", "cluster"}
            The inverse of the expected or of the observed information, or a sandwich over subjects or over the fit's
            clusters. A sandwich has the observed information as its bread.

        Returns
        -------
        RegressionFit
            The same estimates with that covariance. This fit is unchanged.
        """
        fit = replace(self, cov_type=self._sample.cov_type(cov_type))
        vars(fit).update(self._costly_results())
        return fit

    @serial_and_quiet
    def cov_params(self, cov_type: CovType | None = None) -> pd.DataFrame:
        """Give the covariance matrix of the parameters.

        Parameters
        ----------
        cov_type : {"expected", "observed", "sandwich", "cluster"}, optional
            The kind of covariance. By default the fit's own.

        Returns
        -------
        pandas.DataFrame
            One row and one column a parameter.
        """
        fit = self if cov_type is None or cov_type == self.cov_type else self.with_covariance(cov_type)
        return square_frame(fit._parameters.covariance(), list(self._problem.names))

    def _costly_results(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self._KEPT if name in vars(self)}

    def __getstate__(self) -> dict[str, Any]:
        """Partitions on Dask workers are left behind, so what the summary needs of them is computed now."""
        if self._sample.rows.remote:
            with suppress(MphError):
                _ = self._goodness, self._parameters.doubt, self._sample.looks_weighted
        return {**super().__getstate__(), **self._costly_results()}

    # Prediction

    @serial_and_quiet
    def predict(
        self,
        data: Frame | ArrayLike,
        quantity: Quantities | None = None,
        alpha: float = 0.05,
        *,
        calibrated: bool = False,
    ) -> pd.DataFrame:
        """Estimate a quantity of the responses at given covariates.

        Parameters
        ----------
        data : data frame or dict of columns
            The covariates. After `regress_arrays` it is X, or (X, offset). A quantity with a `lag` needs long data with
            their times, and is given for the rows that follow enough waves of their subject.
        quantity : Quantity or list of Quantity, optional
            Any quantity of the responses. By default their joint probabilities.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        calibrated : bool, default False
            Whether to keep probabilities within 0 and 1, and to allow for few clusters. By default they are Wald's.

        Returns
        -------
        pandas.DataFrame
            One row for each row of the data and entry of the quantity, with the columns estimate, se, lower and upper.
        """
        V = self._gamma_covariance(calibrated)
        found = self._forecaster.estimates(self._problem.likelihood, self._gamma, V, data, quantity)
        frame = found.frame(alpha, self._parameters.plain_df)
        doubt = doubt_of_probabilities(frame, found.are_probabilities) or self._parameters.doubt
        warn_of_estimates(self._parameters, None if calibrated else doubt, "predict(..., calibrated=True)")
        if calibrated:
            return calibrated_intervals(frame, found.are_probabilities, np.nan, self._fewest_df, alpha)
        return frame

    def _gamma_covariance(self, calibrated: bool) -> Floats:
        gamma = self._gamma
        of_gamma: Linearized = self._estimates(range(len(gamma)), gamma, np.eye(len(gamma)))
        return (of_gamma.calibrated() if calibrated else of_gamma).covariance()

    @property
    def _fewest_df(self) -> Floats:
        """Of any parameter. Those of each of many predictions would take too long, and these err on the safe side."""
        return np.nanmin(self._parameters.error_df(), initial=np.inf)

    @serial_and_quiet
    def probabilities(self, data: Frame | ArrayLike) -> pd.DataFrame:
        """Give the joint distribution of the responses at given covariates, without standard errors.

        Parameters
        ----------
        data : data frame or dict of columns
            The covariates. After `regress_arrays` it is X, or (X, offset).

        Returns
        -------
        pandas.DataFrame
            One row for each row of the data, and one column for each joint level of the responses.
        """
        return self._forecaster.probabilities(self._problem.likelihood, self._gamma, data)

    # Notes and summary

    def warnings(self) -> Notes:
        notes = {} if self.converged else on_convergence(self)
        if self.converged and self.on_boundary:
            notes["boundary"] = (
                "The maximum is on the boundary: for some subjects a response pattern has probability zero, and "
                "beyond it no distribution exists. Standard errors and tests are not reliable. Sharing slopes may "
                "cure it."
            )
        if self.identified is False:
            notes["convergence"] = "The observed information is singular, so the data do not determine every parameter."
        return {topic: note + self._hint_of_separation() for topic, note in notes.items()}

    def _hint_of_separation(self) -> str:
        if not np.linalg.norm(self._gamma) > _HUGE:
            return ""
        effects = np.abs(self._estimate.beta) * np.linalg.norm(self._problem.R, axis=0)
        name = self._problem.names[effects.argmax()]
        return f" Some estimates are huge, as is {name!r}: the data may be separated.{self._advice_on_infinite(name)}"

    def _advice_on_infinite(self, name: Any) -> str:
        """Sentences on why a parameter runs off, where the kind of model tells."""
        return ""

    def _remarks(self) -> Notes:
        notes = {}
        if self._goodness.why_not:
            notes["g2"] = f"There is no G2: {self._goodness.why_not}."
        if self._sample.survey:
            notes["aic"] = "There is no AIC or BIC: survey weights do not give a likelihood."
        if self._sample.unused:
            notes["levels"] = f"Categories that nobody gave are left out: {self._sample.unused}."
        if self._sample.n_incomplete:
            notes["incomplete"] = (
                f"{count(self._sample.n_incomplete)} subjects gave only some responses, taken as missing at random."
            )
        return notes

    @property
    def _title(self) -> str:
        return "Marginal Regression Results"

    def _facts(self) -> list[Fact]:
        return [
            ("Responses", self._forecaster.describe()),
            ("No. observations", count(self.nobs)),
            ("Dropped for missing values", count(self.n_dropped)),
            ("Parameters (k)", number(self.n_params)),
            ("Converged", f"{self.converged}, {self.n_iter} iterations"),
            ("Log-likelihood", number(self.loglik, 3)),
            *self._criteria_facts(),
            *self._method_facts(),
        ]

    def _method_facts(self) -> list[Fact]:
        return [("Covariance", self.cov_type)]

    def _classical_tests(self) -> NamedTests:
        return [] if self._goodness.why_not else [("Likelihood ratio G2", Test.of(self.g2, self.df))]

    def __repr__(self) -> str:
        size = f"{self.n_params} parameters, loglik {self.loglik:.4f}"
        return self._repr(f"Regression of {self._forecaster.describe()}: {size}")
