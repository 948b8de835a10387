"""What the results of product models and of latent class models share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, get_args

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.errors import ModelError, listing, require_choice
from mphsparse.inference.calibration import Offers, offers_of_likelihood_ratio
from mphsparse.inference.chi_squared import Test, chi2_pvalue, likelihood_ratio_test
from mphsparse.inference.information import InverseInformation, ParametricEstimates
from mphsparse.latent.covariance import Information, generically_identified, inverse_information, subject_scores
from mphsparse.latent.face import Face
from mphsparse.latent.margins_at_fit import QuantityAtFit
from mphsparse.latent.multistart import Search, SearchResult
from mphsparse.latent.objective import RESOLUTION, TOLERANCE
from mphsparse.latent.solver import MOST_DENSE, Ascent
from mphsparse.latent.tests_of_fit import ProductTests, g2_at
from mphsparse.optimize.scale import unit_of
from mphsparse.optimize.status import Status
from mphsparse.quantities.base import Quantity, as_quantity
from mphsparse.results.base import Estimable, Result, is_estimable
from mphsparse.results.functions import ParameterFunction
from mphsparse.results.notes import Notes, on_convergence, on_optima, warn_of_undetermined
from mphsparse.results.parameters import index_of, square_frame
from mphsparse.results.summary import Fact, count, number
from mphsparse.results.testing import NamedTests
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.runtime.threads import serial_and_quiet

_ROUNDING = 1e-14  # a probability this near one is one
_NO_SLOPE = 1e-12  # of a derivative: a standard error so far below it is zero
_SAME_STATISTIC = 1e-4  # subjects' worth of twice the log-likelihood: more than parts two starts at one maximum


@dataclass(frozen=True, eq=False, repr=False)
class ProductEstimates(Result):
    """The fit of a `Likelihood`. `params` are the probabilities, and then any coefficients."""

    _found: SearchResult
    _search: Search

    @property
    def _best(self) -> Ascent:
        return self._found.best

    @property
    def _likelihood(self) -> Any:
        return self._best.likelihood

    @cached_property
    def _x(self) -> Floats:
        """The probabilities pi, and then the free numbers."""
        return self._best.parameters(self._best.at.x)

    # How the fit went

    @property
    def converged(self) -> bool:
        """Whether the likelihood equations and the boundary condition hold, to 1e-8 (Haberman 1977, 1.10 and 1.11)."""
        return self._best.converged

    @property
    def message(self) -> str:
        return (Status.CONVERGED if self.converged else Status.ITERATION_LIMIT).value

    @property
    def is_maximum(self) -> bool | None:
        """Whether the observed information shows no saddle. None above 3,000 probabilities, or without convergence."""
        return self._best.is_maximum

    @property
    def n_iter(self) -> int:
        """The iterations of the best start. One is a Newton step, or three EM steps with extrapolation."""
        return len(self._best.history) - 1

    @property
    def history(self) -> Floats:
        """The largest error in the optimality conditions at each iteration, in units of its tolerance."""
        return np.array(self._best.history)

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct maxima that the continued starts reached: their log-likelihood, and how many reached each.

        Only random starts are counted. A maximum that a regrown start found counts as reached once.
        """
        return pd.DataFrame(list(self._found.optima), columns=["loglik", "starts"])

    @cached_property
    def _at_zero_or_one(self) -> Bools:
        simplices = self._likelihood.simplices
        pi = self._x[: len(simplices.names)]
        return ((pi == 0) | (pi > 1 - _ROUNDING)) & simplices.varies

    @property
    def boundary(self) -> list[Any]:
        """The probabilities estimated as 0 or 1. They have no standard error, and the others' hold them fixed."""
        return [self._likelihood.simplices.names[h] for h in np.flatnonzero(self._at_zero_or_one)]

    @property
    def on_boundary(self) -> bool:
        return bool(self._at_zero_or_one.any())

    @property
    def _is_large(self) -> bool:
        return self._likelihood.simplices.size > MOST_DENSE

    @cached_property
    @serial_and_quiet
    def identified(self) -> bool | None:
        """Whether the model is locally identified: at the fit and, if it is small, at a random point.

        It is None above 3,000 probabilities.
        """
        if self.df < 0 or not generically_identified(self._likelihood, self._uninformed):
            return False
        return None if self._is_large else not self._observed_inverse.flat.shape[1]

    # Goodness of fit

    @property
    def loglik(self) -> float:
        """The sum of count times log probability."""
        return self._best.at.loglik

    def _deviance(self) -> float:
        return -2 * self.loglik

    @property
    def nobs(self) -> float:
        return float(self._likelihood.counts.sum())

    @property
    def n_params(self) -> int:
        """The number of free parameters: with those on the boundary, but without any for a level that nobody chose."""
        return self._n_free_probabilities + self._likelihood.n_free

    @cached_property
    def _n_free_probabilities(self) -> int:
        simplices = self._likelihood.simplices
        if not self._uninformed.any():
            return simplices.dimension
        return Face(simplices, self._best.at.x[: simplices.size], self._uninformed).dimension

    @property
    def _uninformed(self) -> Bools:
        """The entries of theta that are zero for a reason that is no estimate, and so are no parameters."""
        return np.zeros(self._likelihood.simplices.size, bool)

    def _n_cells(self) -> int:
        """The observable cells that the restrictions allow."""
        likelihood = self._likelihood
        return likelihood.n_possible(likelihood.simplices.support) or likelihood.n_cells

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 n_params."""
        return self._criteria.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, -2 loglik + n_params log(nobs)."""
        return self._criteria.bic

    @property
    def adjusted_bic(self) -> float:
        """Schwarz's criterion with (nobs + 2) / 24 in place of nobs (Sclove 1987)."""
        return self._criteria.adjusted_bic

    @cached_property
    @serial_and_quiet
    def _log_fitted(self) -> Floats:
        return self._likelihood.log_fitted(self._x)

    @property
    @serial_and_quiet
    def g2(self) -> float:
        """The likelihood-ratio statistic against a free multinomial in each sample (Haberman 1977, eq. 3.34)."""
        return g2_at(self._likelihood, self._x)

    @property
    @serial_and_quiet
    def x2(self) -> float:
        """Pearson's statistic against a free multinomial in each sample (Haberman 1977, eq. 3.35)."""
        seen = self._likelihood.counts > 0
        y = self._likelihood.counts[seen]
        return max(0.0, float(y @ np.expm1(np.log(y) - self._log_fitted[seen])))

    @cached_property
    @serial_and_quiet
    def df(self) -> int:
        """The observable cells that the restrictions allow, less the samples and `n_params`."""
        return self._n_cells() - self._likelihood.n_samples - self.n_params

    @property
    @serial_and_quiet
    def df_adjusted(self) -> int | None:
        """The df without the cells and the parameters that are estimated as zero. None if too many to count."""
        cells = self._likelihood.n_possible(self._x)
        return None if cells is None else cells - self._likelihood.n_samples - self._best.face.dimension

    @property
    def pvalue(self) -> float:
        """The p-value of `g2` on `df`; NaN if that is negative. Where it is in doubt it warns, and `test` serves."""
        return self._trusted(chi2_pvalue(self.g2, self.df), "This p-value")

    @cached_property
    def _product_tests(self) -> ProductTests:
        if not self.converged:
            raise ModelError("The fit did not converge, so it has no test.")
        if self.df < 0:
            raise ModelError("There are more parameters than the cells can determine, so there is no test.")
        return ProductTests(self._best, self._search.max_iter, lambda: self.x2, self.df)

    def _offer_tests(self) -> Offers:
        offers = self._product_tests.offers()
        if self.identified is not False:
            return offers
        doubt = "the model is not identified, so its df is too low"
        return {method: offer if offer.refit_work else replace(offer, doubt=doubt) for method, offer in offers.items()}

    def _offer_tests_against(self, other: "ProductEstimates") -> Offers:
        statistic = self._likelihood_ratio(other).statistic
        df = abs(self.n_params - other.n_params)
        return offers_of_likelihood_ratio(Test.of(statistic, df), self.nobs)

    @abstractmethod
    def _require_comparable(self, other: Any) -> None:
        """Refuse a fit to other data, or one against which the likelihood ratio is known not to be chi-squared."""

    def _likelihood_ratio(self, other: "ProductEstimates") -> Test:
        self._require_comparable(other)
        if not all(fit.converged and fit.identified is not False for fit in (self, other)):
            raise ModelError("Both fits must have converged, and be identified, to be compared.")
        small, large = sorted((self, other), key=lambda fit: fit.n_params)
        at_the_edge = small._held_at_zero() & set(large._likelihood.simplices.names) - large._held_at_zero()
        if at_the_edge:
            raise ModelError(
                f"The smaller model holds {listing(sorted(map(repr, at_the_edge)))} at zero. That is on the boundary "
                "of the larger, where the likelihood ratio is not chi-squared. Compare information_criteria()."
            )
        tolerance = _SAME_STATISTIC * unit_of(self._likelihood.counts, RESOLUTION)
        return likelihood_ratio_test(2 * (large.loglik - small.loglik), large.n_params - small.n_params, tolerance)

    def _held_at_zero(self) -> set[Any]:
        simplices = self._likelihood.simplices
        return {name for name, allowed in zip(simplices.names, simplices.support, strict=True) if not allowed}

    # Estimates

    def _coefficients(self) -> tuple[Floats, Sequence[Any]]:
        """The matrix from the free numbers to the coefficients that are reported, and the names of those."""
        return np.eye(0), []

    @cached_property
    def _values(self) -> pd.Series:
        probabilities = self._likelihood.simplices.names
        to_coefficients, names = self._coefficients()
        pi, free = np.split(self._x, [len(probabilities)])
        return pd.Series(np.append(pi, to_coefficients @ free), index_of([*probabilities, *names]), name="estimate")

    @property
    def params(self) -> pd.Series:
        """The estimates by name: the probabilities, and then any coefficients of covariates."""
        return self._values.copy()

    @cached_property
    @serial_and_quiet
    def _observed_inverse(self) -> InverseInformation:
        return inverse_information(self._best, "observed")

    def _estimates(
        self, labels: Sequence[Any], values: Floats, derivative: Any, undetermined: Bools, information: Information
    ) -> ParametricEstimates:
        """Values whose `derivative` is with respect to pi and the free numbers."""
        require_choice("information", information, get_args(Information))
        inverse = self._observed_inverse if information == "observed" else inverse_information(self._best, information)
        by_theta = derivative @ self._likelihood.simplices.matrix(self._likelihood.n_free)
        return ParametricEstimates(labels, values, by_theta, inverse, partial(subject_scores, self._best), undetermined)

    @property
    def _params_by_x(self) -> sp.csr_array:
        """The derivative of `params`."""
        to_coefficients, names = self._coefficients()
        of_probabilities = sp.eye_array(len(self._at_zero_or_one), format="csr")
        if not names:
            return of_probabilities
        return sp.block_diag([of_probabilities, sp.csr_array(to_coefficients)], format="csr")

    def _linearize_parameters(self, information: Information = "observed") -> ParametricEstimates:
        derivative = self._params_by_x
        undetermined = np.append(self._at_zero_or_one, np.zeros(self._likelihood.n_free, bool))
        found = self._estimates(self._values.index, self._values.to_numpy(), derivative, undetermined, information)
        return replace(found, probabilities=np.arange(len(undetermined)) < len(self._at_zero_or_one))

    @abstractmethod
    def _quantity_at_fit(self, quantity: Quantity) -> QuantityAtFit:
        """A quantity of the model's variables."""

    def _function_at_fit(self, function: ParameterFunction) -> QuantityAtFit:
        found = function.at(list(self._values.index), self._values.to_numpy(), self._variances)
        derivative = found.derivative @ self._params_by_x
        derivative[found.undefined] = np.nan
        return QuantityAtFit(found.labels, found.values, derivative, np.zeros(len(found.labels), bool))

    def _linearize(self, quantity: Any, information: Information = "observed") -> ParametricEstimates:
        """Functions and quantities alike hold the probabilities on the boundary fixed."""
        function = self._parameter_function(quantity)
        if function is None:
            found = self._with_errors(self._quantity_at_fit(as_quantity(quantity, "estimate()")), information)
        else:
            found = self._with_errors(self._function_at_fit(function), information)
        warn_of_undetermined(found.labels, found.lost)
        return found

    def _with_errors(self, at_fit: QuantityAtFit, information: Information = "observed") -> ParametricEstimates:
        labels, values, derivative, are_probabilities = at_fit
        undefined = ~np.isfinite(values + derivative.sum(axis=1))
        found = self._estimates(labels, values, derivative, undefined, information)
        # Like a probability at 0 or 1, a quantity that varies with those alone has no standard error, rather than zero.
        on_the_boundary = np.abs(derivative[:, np.flatnonzero(self._at_zero_or_one)]).sum(axis=1)
        held = np.sqrt(found.variances()) < _NO_SLOPE * on_the_boundary
        return replace(found, undetermined=undefined | held, probabilities=are_probabilities)

    def _linearize_any(self, thing: Any) -> ParametricEstimates:
        return self._linearize(thing)

    @serial_and_quiet
    def cov_params(self, information: Information = "observed") -> pd.DataFrame:
        """Give the covariance matrix of the parameters (Haberman 1977, eq. 3.30).

        Parameters
        ----------
        information : {"observed", "expected", "outer"}, default "observed"
            The information that is inverted. "outer" is the sum of the outer products of the subjects' scores.

        Returns
        -------
        pandas.DataFrame
            One row and one column a parameter; NaN for one that is on the boundary or not identified.
        """
        return square_frame(self._linearize_parameters(information).covariance(), self._values.index)

    @serial_and_quiet
    def estimate(  # type: ignore[override]  # the first argument keeps its released name
        self,
        information: Information | Estimable = "observed",
        alpha: float = 0.05,
        *,
        quantity: Estimable | None = None,
        calibrated: bool = False,
    ) -> pd.DataFrame:
        """Estimate the parameters, a quantity or a function, with standard errors from one kind of information.

        Parameters
        ----------
        information : {"observed", "expected", "outer"}, default "observed"
            The information that is inverted. "outer" is the sum of the outer products of the subjects' scores. A
            quantity or a function may stand here instead, as in the other families, with the observed information.
        alpha : float, default 0.05
            The Wald intervals have the level 1 - alpha.
        quantity : Quantity, list of Quantity or function, optional
            By default the parameters. A function takes the vector of `params`, as `of_params` describes. For a latent
            class model, a quantity is of the items, the group, the covariates and the latent variables; a single one of
            those is named "class". The subjects' groups and covariates are held fixed. For a product model it is of
            the model's variables, and the sizes of the samples are held fixed.
        calibrated : bool, default False
            Whether a probability gets Wilson's interval, which stays within 0 and 1, in place of Wald's.

        Returns
        -------
        pandas.DataFrame
            One row an estimate, with the columns estimate, se, lower and upper.
        """
        kind: Any = information
        if quantity is None and is_estimable(information):
            quantity, kind = kind, "observed"
        found = self._linearize_parameters(kind) if quantity is None else self._linearize(quantity, kind)
        return self._interval_frame(found, alpha, calibrated)

    # Notes and summary

    def warnings(self) -> Notes:
        notes = on_convergence(self, f"The likelihood equations are off by {self.history[-1] * TOLERANCE:.1e}.")
        if not notes and self.identified is False:
            notes["identified"] = (
                "The model is not identified: other values of the parameters give the same fit. Such parameters have "
                f"no standard error, and df is too low. {self._way_to_identify}"
            )
        return notes

    @property
    def _way_to_identify(self) -> str:
        return "Restrict the model."

    def _remarks(self) -> Notes:
        notes = {}
        if self.on_boundary:
            notes["boundary"] = f"Estimated as 0 or 1, and so without a standard error: {listing(self.boundary)}."
        notes |= on_optima(len(self._found.optima))
        if self._found.n_failed:
            notes["starts"] = f"{self._found.n_failed} of the starts reached no maximum."
        if self._is_large:
            notes["size"] = f"With more than {MOST_DENSE:,} probabilities, saddles and identification are not checked."
        if self.df < 0:
            notes["df"] = "There are more parameters than the cells can determine, so there is no p-value."
        return notes

    def _facts(self) -> list[Fact]:
        at_the_best = self._found.optima[0][1] if self._found.optima and self.converged else 0
        return [
            ("No. observations", count(self.nobs)),
            ("Free parameters (k)", number(self.n_params)),
            ("Df of G2, less zero estimates", "not counted" if self.df_adjusted is None else number(self.df_adjusted)),
            ("Converged", f"{self.converged}, {self.n_iter} iterations"),
            ("Starts at this maximum", f"{at_the_best} of {self._found.n_random}"),
            ("Log-likelihood", number(self.loglik, 3)),
            *self._criteria_facts(),
            ("Sample-size adjusted BIC", number(self._criteria.adjusted_bic, 3)),
        ]

    def _classical_tests(self) -> NamedTests:
        return [("Likelihood ratio G2", Test.of(self.g2, self.df)), ("Pearson X2", Test.of(self.x2, self.df))]

    @property
    def _shows_parameters(self) -> bool:
        return not self._is_large
