"""The result of `regress` and `regress_arrays`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from mphsparse.data.frames import as_names, locate
from mphsparse.data.partitions import Partitions
from mphsparse.errors import ModelError, MphError, require_choice
from mphsparse.inference.chi_squared import Test, chi2_pvalue
from mphsparse.optimize.status import Status
from mphsparse.quantities.base import as_numbers
from mphsparse.regression import covariance
from mphsparse.regression.prediction import Forecaster
from mphsparse.regression.solver import Estimate, Regression
from mphsparse.results.base import Result
from mphsparse.results.parameters import square_frame
from mphsparse.results.summary import Summary, count, number, parameter_rows, test_rows
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet

COV_TYPES = ("expected", "observed", "sandwich", "cluster")
_HUGE = 20.0  # the length of a typical subject's eta, at which odds pass 1e8
_KEPT = ("_goodness", "_covariances")  # small results that cost a pass over the data


@dataclass(frozen=True, eq=False)
class Sample:
    """What is known of the subjects. `outcomes` is the total weight of each outcome.

    `unused` describes the categories of the responses that were left out because nobody gave them.
    """

    rows: Partitions
    outcomes: Floats
    n_dropped: float = 0.0
    n_incomplete: float = 0.0
    survey: bool = False
    clustered: bool = False
    unused: str = ""

    def cov_type(self, asked: str | None) -> str:
        """The covariance that was asked for, if it is valid, or else the default."""
        if asked is None:
            return (
                "cluster"
                if self.clustered
                else "sandwich"
                if self.survey
                else "observed"
                if self.n_incomplete
                else "expected"
            )
        require_choice("cov_type", asked, COV_TYPES)
        if asked == "cluster" and not self.clustered:
            raise MphError("cov_type='cluster' needs cluster= in the fit.")
        if self.survey and asked in COV_TYPES[:2]:
            raise MphError(f"Survey weights make cov_type={asked!r} invalid. Use 'sandwich' or 'cluster'.")
        if self.n_incomplete and asked == "expected":
            raise MphError("With missing responses the expected information is not defined. Use 'observed'.")
        return asked


@dataclass(frozen=True, eq=False, repr=False)
class RegressionFit(Result):
    """A marginal regression. `cov_type` is the covariance behind `bse`, the tests and the intervals."""

    cov_type: str
    _problem: Regression
    _estimate: Estimate
    _sample: Sample
    _forecaster: Forecaster

    @property
    def converged(self) -> bool:
        """Whether a Newton step would gain less than 1e-11 in log-likelihood."""
        return self._estimate.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """Why the iteration ended."""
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
        return self._estimate.tau > 0

    @property
    def nobs(self) -> float:
        """The number of subjects: the sum of the weights."""
        return self._problem.total

    @property
    def n_dropped(self) -> float:
        """The weight of the rows that were left out for missing values."""
        return self._sample.n_dropped

    @property
    def loglik(self) -> float:
        """The weighted sum of the log probabilities of the responses."""
        return self._estimate.sums.loglik

    @property
    def n_params(self) -> int:
        """The number of parameters."""
        return len(self._estimate.beta)

    @property
    def aic(self) -> float:
        """-2 loglik + 2 parameters; NaN with survey weights."""
        return np.nan if self._sample.survey else -2 * self.loglik + 2 * self.n_params

    @property
    def bic(self) -> float:
        """-2 loglik + parameters log(nobs); NaN with survey weights."""
        return np.nan if self._sample.survey else -2 * self.loglik + self.n_params * float(np.log(self.nobs))

    @cached_property
    @serial_and_quiet
    def score(self) -> Any:
        """The gradient of the log-likelihood at the estimates."""
        return pd.Series(self._problem.R.T @ self._score_now(), list(self._problem.names), name="score")

    def _score_now(self) -> Floats:
        sums = self._problem.sums(self._problem.R @ self._estimate.beta, information=False)
        covariance.require_same_data(sums.loglik, self.loglik, self.nobs)
        return sums.score

    @cached_property
    @serial_and_quiet
    def _goodness(self) -> tuple[float, int, str]:
        if self._sample.survey or self._sample.clustered or self._sample.n_incomplete:
            return np.nan, 0, "it is not defined with survey weights, clusters or missing responses"
        if (found := covariance.saturated(self._problem.data, self.nobs)) is None:
            return np.nan, 0, "the covariates are not grouped, as their patterns average fewer than 5 subjects"
        self._score_now()
        n_free = found[1] * (self._problem.likelihood.link.n_cells - 1)
        return max(0.0, 2 * (found[0] - self.loglik)), n_free - self.n_params, ""

    @property
    def g2(self) -> float:
        """The likelihood ratio against a free multinomial for each covariate pattern; else NaN, and see `notes`."""
        return self._goodness[0]

    @property
    def df(self) -> int:
        """The degrees of freedom of `g2`."""
        return self._goodness[1]

    @property
    def pvalue(self) -> float:
        """The p-value of `g2`."""
        return np.nan if self._goodness[2] else chi2_pvalue(self.g2, self.df)

    # Covariances and tests

    @cached_property
    def _covariances(self) -> dict[str, Floats]:
        return {}

    @serial_and_quiet
    def _in_gamma(self, cov_type: str) -> Floats:
        if cov_type not in self._covariances:
            problem, sums = self._problem, self._estimate.sums
            try:
                factor = scipy.linalg.cho_factor(sums.information[int(cov_type != "expected")])
                V = scipy.linalg.cho_solve(factor, np.eye(len(problem.R)))
            except (scipy.linalg.LinAlgError, ValueError):
                V = np.full_like(problem.R, np.nan)
            if cov_type in COV_TYPES[2:]:
                kind = "cluster" if cov_type == "cluster" else "survey" if self._sample.survey else "frequency"
                gamma = problem.R @ self._estimate.beta
                V = V @ covariance.meat(self._sample.rows, problem.likelihood, gamma, kind, self.loglik, self.nobs) @ V
            self._covariances[cov_type] = V
        return self._covariances[cov_type]

    def _covariance(self) -> Floats:
        return self._problem.Q @ self._in_gamma(self.cov_type) @ self._problem.Q.T

    def _parameters(self) -> tuple[Floats, Floats, Sequence[Any]]:
        return self._estimate.beta, self._covariance().diagonal(), self._problem.names

    def with_covariance(self, cov_type: str) -> "RegressionFit":
        """The same fit, with "expected", "observed", "sandwich" or "cluster" covariances."""
        fit = replace(self, cov_type=self._sample.cov_type(cov_type))
        vars(fit).update({name: vars(self)[name] for name in _KEPT if name in vars(self)})
        return fit

    def __getstate__(self) -> dict[str, Any]:
        """Partitions on Dask workers are left behind, so what the summary needs of them is computed now."""
        if self._sample.rows.remote:
            with suppress(MphError):
                _ = self._goodness, self._in_gamma(self.cov_type)
        return {**super().__getstate__(), **{name: vars(self)[name] for name in _KEPT if name in vars(self)}}

    def cov_params(self, cov_type: str | None = None) -> Any:
        """The covariance matrix of the parameters, by default of the fit's `cov_type`."""
        fit = self if cov_type in (None, self.cov_type) else self.with_covariance(str(cov_type))
        return square_frame(fit._covariance(), list(self._problem.names))

    @serial_and_quiet
    def wald_test(self, hypothesis: Any, value: Any = 0.0) -> Test:
        """Test L beta = value. `hypothesis` is L, or names: of parameters, or of covariates for all their slopes."""
        names = list(self._problem.names)
        if all(isinstance(name, str) for name in as_names(hypothesis)):
            rows = [j for name in as_names(hypothesis) for j in self._matching(name)]
            L = np.eye(len(names))[list(dict.fromkeys(rows))]
        else:
            L = np.atleast_2d(as_numbers(hypothesis, "The hypothesis", dimensions=2))
        target = as_numbers(value, "value=")
        if L.shape[1] != len(names) or target.size not in (1, len(L)) or not len(L):
            raise ModelError(f"The hypothesis needs {len(names)} columns, and one value or one for each row.")
        A = L @ self._problem.Q
        size = np.linalg.norm(A, axis=1)
        if not size.all() or np.linalg.matrix_rank(A / size[:, None]) < len(L):
            raise ModelError("The rows of the hypothesis are not linearly independent.")
        A, difference = A / size[:, None], (L @ self._estimate.beta - target) / size
        V = A @ self._in_gamma(self.cov_type) @ A.T
        if not np.isfinite(V).all() or np.linalg.matrix_rank(V) < len(L):
            raise ModelError("The covariance of the hypothesis is singular: there are too few clusters, or no maximum.")
        return Test.of(difference @ np.linalg.solve(V, difference), len(L))

    def _matching(self, name: str) -> list[int]:
        names = list(self._problem.names)
        slopes = [] if name in names else self._forecaster.parameters_of(name)
        return slopes or [locate(name, names, "parameter or covariate", ModelError)]

    def compare(self, other: "RegressionFit") -> Test:
        """The likelihood-ratio test against another fit to the same subjects. You vouch that they are nested."""
        if type(other) is not RegressionFit or type(self) is not RegressionFit:
            raise MphError("compare() takes two unpenalized regression fits.")
        a, b = (np.sort(fit._sample.outcomes[fit._sample.outcomes > 0]) for fit in (self, other))
        if a.shape != b.shape or not np.allclose(a, b, rtol=1e-10, atol=0):
            raise ModelError("The two fits are not to the same subjects and responses.")
        if any(fit._sample.survey or fit._sample.clustered or not fit.converged for fit in (self, other)):
            raise ModelError(
                "A likelihood-ratio test needs converged fits without survey weights or clusters. Use wald_test()."
            )
        small, large = sorted((self, other), key=lambda fit: fit.n_params)
        if small.n_params == large.n_params or large.loglik < small.loglik - 1e-6 * large._problem.unit:
            raise ModelError("The models are not nested: the one with more parameters must fit at least as well.")
        return Test.of(max(0.0, 2 * (large.loglik - small.loglik)), large.n_params - small.n_params)

    # Prediction

    @serial_and_quiet
    def predict(self, data: Any, quantity: Any = None, alpha: float = 0.05) -> Any:
        """estimate, se, lower and upper, for each row of new data and each entry of a quantity of the responses.

        The default is their joint probabilities. After `regress_arrays`, `data` is X, or (X, offset).
        """
        gamma = self._problem.R @ self._estimate.beta
        return self._forecaster.estimates(
            self._problem.likelihood, gamma, self._in_gamma(self.cov_type), data, quantity, alpha
        )

    @serial_and_quiet
    def probabilities(self, data: Any) -> Any:
        """The joint probabilities alone: one row for each row of new data, and one column a cell."""
        return self._forecaster.probabilities(self._problem.likelihood, self._problem.R @ self._estimate.beta, data)

    # Summary

    def _warnings(self) -> dict[str, str]:
        notes = {}
        if not self.converged:
            notes["convergence"] = f"The fit did not converge in {self.n_iter} iterations: {self.message}."
        elif self.boundary:
            notes["boundary"] = (
                "The maximum is on the boundary: for some subjects a response pattern has probability zero, and "
                "beyond it no distribution exists. Standard errors and tests are not reliable. Sharing slopes may "
                "cure it."
            )
        elif (
            type(self) is RegressionFit
            and not np.linalg.eigvalsh(self._estimate.sums.information[1])[0] > 1e-12 * self._problem.unit
        ):
            notes["convergence"] = "The observed information is singular, so the data do not determine every parameter."
        sizes = np.abs(self._estimate.beta) * np.linalg.norm(self._problem.R, axis=0)
        if notes and np.linalg.norm(self._problem.R @ self._estimate.beta) > _HUGE:
            hint = (
                f" Some estimates are huge, as is {self._problem.names[sizes.argmax()]!r}: the data may be separated."
            )
            notes = {topic: note + hint for topic, note in notes.items()}
        return notes

    @property
    def notes(self) -> dict[str, str]:
        """What a reader of this fit must know, such as why a statistic is NaN, by topic."""
        notes = self._warnings()
        if self._goodness[2]:
            notes["g2"] = f"There is no G2: {self._goodness[2]}."
        if self._sample.survey:
            notes["aic"] = "There is no AIC or BIC: survey weights do not give a likelihood."
        if self._sample.unused:
            notes["levels"] = f"Categories that nobody gave are left out: {self._sample.unused}."
        if self._sample.n_incomplete:
            notes["incomplete"] = (
                f"{count(self._sample.n_incomplete)} subjects gave only some responses, taken as missing at random."
            )
        return notes

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("Responses", self._forecaster.describe()),
            ("No. observations", count(self.nobs)),
            ("Dropped for missing values", count(self.n_dropped)),
            ("Parameters", number(self.n_params)),
            ("Converged", f"{self.converged}, {self.n_iter} iterations"),
            ("Log-likelihood", number(self.loglik, 3)),
            ("AIC", number(self.aic, 3)),
            ("BIC", number(self.bic, 3)),
        ]

    @serial_and_quiet
    def summary(self, alpha: float = 0.05) -> Summary:
        """The data, how the fit went, the parameters, and the notes."""
        tables = [] if self._goodness[2] else [test_rows([("Likelihood ratio G2", Test.of(self.g2, self.df))])]
        tables.append(parameter_rows(self.params_frame(alpha), alpha))
        facts = [*self._facts(), ("Covariance", self.cov_type)]
        return Summary("Marginal Regression Results", facts, tables, list(self.notes.values()))

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        size = f"{self.n_params} parameters, loglik {self.loglik:.4f}"
        return f"<Regression of {self._forecaster.describe()}: {size}{state}>"
