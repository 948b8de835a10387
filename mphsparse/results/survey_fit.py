"""What a fit under a survey design has, whatever its family."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self, TypeVar, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.data.frames import Names
from mphsparse.data.survey_design import SurveyDesign
from mphsparse.errors import CalibrationWarning, ModelError, MphError, require_choice, silenced, warn
from mphsparse.inference.calibration import (
    REPLICATES,
    CalibratedTest,
    Offers,
    Resampling,
    TestMethod,
    calibrated_wald_test,
    chosen_method,
)
from mphsparse.inference.chi_squared import Test, wald_test
from mphsparse.inference.design_estimates import OnDesignDf
from mphsparse.inference.design_variance import DesignVariance
from mphsparse.inference.linearized import Linearized
from mphsparse.inference.rao_scott import (
    METHODS,
    Departure,
    Statistic,
    doubt_of_adjusted_wald,
    require_room_for_wald,
)
from mphsparse.results.base import Estimable, Result
from mphsparse.results.criteria import Criteria
from mphsparse.results.intervals import warn_of_estimates
from mphsparse.results.notes import Notes
from mphsparse.results.parameters import index_of
from mphsparse.results.summary import Fact, count, number
from mphsparse.results.testing import NamedTests
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import run, serial_and_quiet

T = TypeVar("T")

_OPERATIONS_PER_ROW = 1000  # of a replicate's fit; it only decides whether threads are worth starting
_MOST_TESTED_IN_A_SUMMARY = 3e7  # subjects times constraints or parameters, so that a summary takes about a second
_NOT_SHOWN = ("Sampling", "Covariance", "Sample-size adjusted BIC", "With missing answers", "No. answered rows")


def refused(what: str, instead: str) -> Any:
    """A method that rests on a simple random sample, and so raises."""

    def method(self: Any, *_: Any, **__: Any) -> NoReturn:
        raise ModelError(f"{what} assumes a simple random sample, and this fit has a survey design. {instead}")

    method.__doc__ = f"Raise `ModelError`, since {what} assumes a simple random sample. {instead}"
    return method


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyFit(Result):
    """A fit under a `SurveyDesign`. It is also a result of its family, with the same members.

    Every standard error, interval, adjusted residual and p-value is design-based, on `design_df` degrees of freedom.
    The weights are scaled to average one, so `loglik`, `g2` and fitted counts are on the scale of the sample, and only
    describe it. What would assume a simple random sample is NaN, as `aic` and `bic` are, or raises `ModelError`.

    A design adds the members `design`, `design_df`, `population_size`, `design_effects`, `design_aic` and `totals`.

    Examples
    --------
    >>> import mphsparse as mph
    >>> design = mph.SurveyDesign(weights="weight", strata="region", cluster="district")
    >>> table = mph.Table.from_frame(mph.datasets.simulated_survey(), ["member", "march"], design=design)
    >>> fit = mph.fit(table, mph.independence("member", "march"))
    >>> print(fit.test())
    F = 297.2 on 1 and 50 df, p = 1.1e-22 (rao-scott)
    """

    _variance: DesignVariance

    _HAS_DESIGN: ClassVar[bool] = True
    _COSTLY_TEST: ClassVar[bool] = False  # whether the test of fit takes many numbers for each subject

    @classmethod
    def _of(cls, plain: Result, variance: DesignVariance, **others: Any) -> Self:
        """From the fit that took the weights as frequencies."""
        members = {own.name: getattr(plain, own.name) for own in fields(plain)}  # type: ignore[arg-type]
        return cls(**{**members, **others}, _variance=variance)

    # What a family owes

    @abstractmethod
    def _departure(self) -> Departure:
        """From the saturated model, or from whatever else the family's test of fit looks for."""

    @abstractmethod
    def _departure_within(self, other: Any) -> Departure:
        """Of the smaller of two nested fits from the larger."""

    def _over_replicates(self, refit: Callable[[Floats], T | None]) -> list[T | None]:
        """`refit` of the units' weights in each replicate, on the threads. It is None where that fails."""
        variance = self._variance
        assert variance.survey.replicates is not None

        def of_replicate(number: int) -> T | None:
            try:
                with silenced():
                    return refit(variance.by_unit(variance.replicate_weights(number)))
            except (MphError, np.linalg.LinAlgError):
                return None

        numbers = range(len(variance.survey.replicates.scales))
        return run(of_replicate, numbers, _OPERATIONS_PER_ROW * len(variance.counts) * len(numbers))

    # The design

    @property
    def design(self) -> SurveyDesign:
        """The survey design."""
        return self._variance.survey.design

    @property
    def design_df(self) -> int:
        """The degrees of freedom of the design, on which intervals and tests are made."""
        return self._variance.df

    @property
    def population_size(self) -> float:
        """The sum of the weights of the subjects who take part."""
        return self._variance.population

    @property
    def nobs(self) -> float:
        """The number of subjects who take part."""
        return float(self._variance.n)

    @property
    def n_dropped(self) -> float:
        """The number of subjects of the domain who were left out for missing values. They stay in the design."""
        return float(self._variance.n_dropped)

    @serial_and_quiet
    def design_effects(self, quantity: Estimable | None = None) -> pd.Series:
        """Compare each variance with that of a simple random sample of as many subjects, drawn with replacement.

        Parameters
        ----------
        quantity : Quantity, list of Quantity or function, optional
            What is estimated, as `estimate` takes it. By default, the parameters.

        Returns
        -------
        pandas.Series
            The ratio of the two variances. It is NaN for an estimate that does not vary, or has no standard error.
        """
        found = self._parameters if quantity is None else self._linearize_any(quantity)
        return pd.Series(_design_effects(found), index_of(found.labels), name="deff")

    def totals(self, variables: Names, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate how many of the population are in each cell of a margin, under the model of a table.

        The population is that of the subjects who take part. So rows that were dropped for missing answers are in none
        of the totals, which then add up to less than the whole population.

        Parameters
        ----------
        variables : name or list of names
            The variables of the margin.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            One row a cell, with the columns estimate, se, lower and upper.

        Raises
        ------
        ModelError
            If this is a regression or a latent model.
        """
        return self._totals(variables, alpha)

    def _totals(self, variables: Names, alpha: float) -> pd.DataFrame:
        raise ModelError("Only the fit of a table has totals. Use Table.from_frame(..., design=) and fit().")

    @property
    def design_aic(self) -> float:
        """Akaike's criterion under the design (Lumley and Scott 2015). Lower is better. It is NaN for a table.

        It is -2 loglik plus twice the sum of the parameters' design effects, which take the place of their number.
        """
        return np.nan

    # Tests

    @cached_property
    @serial_and_quiet
    def _own_departure(self) -> Departure:
        if not self.converged:
            raise ModelError("The fit did not converge, so it has no test.")
        return self._departure()

    def _offer_tests(self) -> Offers:
        return self._own_departure.offers()

    def _offer_tests_against(self, other: Any) -> Offers:
        return self._departure_from(other).offers()

    def _departure_from(self, other: Any) -> Departure:
        self._require_same_class(other, "test(against=)")
        self._variance.require_same_sample(other._variance)
        if not (self.converged and other.converged):
            raise ModelError("Both fits must have converged to be compared.")
        return self._departure_within(other)

    @serial_and_quiet
    def test(
        self,
        method: TestMethod = "auto",
        *,
        against: Self | None = None,
        statistic: Statistic = "auto",
        replicates: int = REPLICATES,
        seed: int = 0,
        progress: bool | None = None,
    ) -> CalibratedTest:
        """Test the model under the design: by default, with Rao and Scott's second-order correction.

        Parameters
        ----------
        method : str, default "auto"
            One of these, of which "auto" is the first.

            - "rao-scott": the statistic over the sum of its design effects, on an F distribution. With many constraints
              its degrees of freedom are freed of the bias that would make the test too cautious.
            - "rao-scott-2": the same without that, as it was published.
            - "rao-scott-1": the statistic over the mean design effect, on the chi-squared distribution.
            - "wald", "adjusted-wald": Wald's statistic as an F, plain or adjusted for the error in its covariance. They
              need at least as many design df as constraints.
        against : result of the same class, optional
            A fit of a nested model to the same data. The smaller of the two is tested within the larger.
        statistic : {"auto", "pearson", "g2"}, default "auto"
            The statistic that Rao and Scott's methods correct. By default Pearson's for a table, and the likelihood
            ratio between other nested fits.
        replicates : int, default 24
            Not used, as nothing is drawn.
        seed : int, default 0
            Not used.
        progress : bool, optional
            Not used.

        Returns
        -------
        DesignTest
            statistic, df, pvalue, df_denominator and method, with the `uncorrected` statistic and its `design_effects`.

        Raises
        ------
        ModelError
            If the fit has no test, or the method does not apply to it.

        Warns
        -----
        CalibrationWarning
            If the method may not hold its size here.
        """
        require_choice("statistic", statistic, get_args(Statistic))
        departure = self._own_departure if against is None else self._departure_from(against)
        offers = departure.offers(statistic)
        return offers[chosen_method(offers, method)].compute(Resampling())

    def compare(self, other: Self) -> Test:
        """Test the smaller of two nested models against the larger. Under a design this is `test(against=other)`.

        Parameters
        ----------
        other : result of the same class
            A converged fit to the same data under the same design. Either fit may be the smaller.

        Returns
        -------
        DesignTest
            Rao and Scott's second-order test.
        """
        return self.test(against=other)

    def wald_test(
        self,
        hypothesis: str | Sequence[str] | ArrayLike | Estimable,
        value: ArrayLike = 0.0,
        *,
        calibrated: bool = True,
    ) -> Test:
        """Test a hypothesis by Wald's statistic with the design covariance, without fitting again.

        Parameters
        ----------
        hypothesis : str, list of str, matrix, Quantity, list of Quantity or function
            Names of parameters or of covariates, linear equations in the former such as "a = b", a matrix L for
            L beta = `value`, or a quantity or a function as `estimate` takes them.
        value : float or array, default 0.0
            The right side: one number, or one for each row. Equations with "=" have their own.
        calibrated : bool, default True
            Whether to give the adjusted F statistic, on the design's degrees of freedom. Otherwise the statistic is
            chi-squared, which needs many clusters.

        Returns
        -------
        Test
            The statistic and its p-value. It is an F statistic if it has a `df_denominator`.

        Raises
        ------
        ModelError
            If the constraints outnumber the design's degrees of freedom, or follow from each other or from the model.
        """
        return super().wald_test(hypothesis, value, calibrated=calibrated)

    def _wald_test(self, found: Linearized, target: Floats, calibrated: bool) -> Test:
        from scipy.special import chdtri, fdtrc

        df = len(found.labels)
        require_room_for_wald(df, self.design_df)
        claim = "This p-value may be far off"
        if calibrated:
            test: Test = replace(calibrated_wald_test(found.calibrated(), target), method="adjusted-wald")
            doubt = doubt_of_adjusted_wald(df, self.design_df)
            if doubt is not None:
                warn(f"{claim}: {doubt}. Test fewer, or fit the model and use test(against=).", CalibrationWarning)
            else:
                warn_of_estimates(found, None, "", claim)
            return test
        test = wald_test(found, target)
        spare = self.design_df - df + 1
        size = fdtrc(df, spare, chdtri(df, 0.05) * spare / (df * self.design_df))
        few = f"the design has only {self.design_df:,} degrees of freedom" if size > 0.075 else None
        warn_of_estimates(found, found.doubt or few, "wald_test(..., calibrated=True)", claim)
        return test

    @property
    def pvalue(self) -> float:
        """The p-value of `test()`; NaN if the fit has no test."""
        try:
            return self.test().pvalue
        except ModelError:
            return np.nan

    @property
    def tests(self) -> pd.DataFrame:
        """The statistic, df, df_denominator and p-value of each method of `test` that applies and holds its size."""
        found = {}
        for method in METHODS:
            try:
                if method == METHODS[0] or self._offers[method].doubt is None:
                    found[method] = self.test(method)  # type: ignore[arg-type]
            except ModelError:
                if method == METHODS[0]:
                    raise
        rows = [[test.statistic, test.df, test.df_denominator, test.pvalue] for test in found.values()]
        return pd.DataFrame(rows, list(found), ["statistic", "df", "df_denominator", "pvalue"], float)

    # What assumes a simple random sample

    @property
    def _criteria(self) -> Criteria:
        return Criteria(np.nan, np.nan, np.nan)

    _from_saturated = _criteria

    @property
    def _classical_doubt(self) -> None:
        return None

    @property
    def _counts_look_like_weights(self) -> bool:
        return False

    # Notes and summary

    def _tests(self) -> NamedTests:
        if self._COSTLY_TEST and len(self._variance.counts) * (self.n_params or 1) > _MOST_TESTED_IN_A_SUMMARY:
            return []
        test = self._default_test(most_work=0.0)
        return [("Test of fit (Rao-Scott F)", test)] if test is not None and test.df else []

    def _verdict(self, statistic: str) -> str:
        test = self._default_test(most_work=0.0)
        return "p by test()" if test is None else f"p {test.pvalue:.4g} (Rao-Scott)"

    def _repr(self, text: str) -> str:
        text = text.removesuffix(", BIC nan")
        return super()._repr(f"{text}; survey design, {self.design_df:,} df")

    def _criteria_facts(self) -> list[Fact]:
        return []

    def _facts(self) -> list[Fact]:
        own = [
            ("Weighted log-likelihood" if label == "Log-likelihood" else label, text)
            for label, text in super()._facts()  # type: ignore[safe-super]
            if label not in _NOT_SHOWN
        ]
        design = [("Sum of weights", count(self.population_size)), ("Design df", number(self.design_df))]
        return [*own, ("Design", repr(self.design)), *design]

    def _remarks(self) -> Notes:
        notes = super()._remarks()  # type: ignore[safe-super]
        kept = {topic: note for topic, note in notes.items() if topic not in ("aic", "g2", "wald", "pvalue", "missing")}
        if "dropped" not in notes and self.n_dropped:
            kept["dropped"] = f"{count(self.n_dropped)} subjects were left out for missing values."
        source = "clusters" if self._variance.survey.replicates is None else "replicates"
        kept["design"] = (
            f"Standard errors and tests come from the variation between the design's {source}, and intervals are on "
            f"Student's t with {self.design_df:,} degrees of freedom. The usual AIC and BIC do not hold."
        )
        return kept


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyParametricFit(SurveyFit):
    """One whose weighted likelihood has few enough parameters to be compared with others by a criterion."""

    @property
    @abstractmethod
    def _whitened_spread(self) -> Floats:
        """A root of the parameters' covariance, in coordinates in which the information is the identity."""

    @property
    @serial_and_quiet
    def design_aic(self) -> float:
        """Akaike's criterion under the design (Lumley and Scott 2015). Lower is better."""
        return self._deviance() + 2 * float(np.sum(self._whitened_spread**2))

    def _deviance(self) -> float:
        return -2 * self.loglik  # type: ignore[attr-defined]

    def information_criteria(self) -> pd.Series:
        """Give the weighted log-likelihood, the number of parameters and `design_aic`. The other criteria are NaN.

        Returns
        -------
        pandas.Series
            The entries that every result has, and design_aic.
        """
        criteria = super().information_criteria()
        criteria["design_aic"] = self.design_aic
        return criteria

    def _criteria_facts(self) -> list[Fact]:
        return [("Design-based AIC", number(self.design_aic, 3))] if self._shows_parameters else []


def _design_effects(found: Any) -> Floats:
    """A function of the parameters varies as its tangent does."""
    while not isinstance(found, OnDesignDf):
        found = found.tangent
    return found.design_effects()
