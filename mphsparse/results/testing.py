"""The test of a fit that holds its size, and the warnings on those that may not."""

from abc import ABC, abstractmethod
from functools import cached_property
from math import isnan, nan
from typing import Any, ClassVar, Self

from mphsparse.errors import CalibrationWarning, ModelError, MphError, TooLargeError, warn
from mphsparse.inference.bootstrap_test import warn_of_failures
from mphsparse.inference.calibration import (
    REPLICATES,
    CalibratedTest,
    Offers,
    Resampling,
    TestMethod,
    chosen_method,
    default_method,
)
from mphsparse.inference.chi_squared import Test
from mphsparse.results.notes import Notes
from mphsparse.runtime.threads import serial_and_quiet

NamedTests = list[tuple[str, Test]]

_MOST_WORK_IN_A_SUMMARY = 4e5  # of each refit, so that a summary, which a notebook shows unasked, takes about a second


class Testing(ABC):
    """A subclass says by which methods it can be tested, against the saturated model and against another fit."""

    _HAS_DESIGN: ClassVar[bool] = False

    @abstractmethod
    def _offer_tests(self) -> Offers:
        """The tests of fit; a `ModelError` that says why, if there is none."""

    @abstractmethod
    def _offer_tests_against(self, other: Any) -> Offers:
        """The tests between this fit and a nested one of its class; a `ModelError` if they cannot be compared."""

    @abstractmethod
    def _classical_tests(self) -> NamedTests:
        """The classical tests of fit, each with its title in the summary."""

    @property
    def _classical_test(self) -> Test | None:
        """The test of `pvalue`, if there is one."""
        tests = self._classical_tests()
        return tests[0][1] if tests else None

    @serial_and_quiet
    def test(
        self,
        method: TestMethod = "auto",
        *,
        against: Self | None = None,
        replicates: int = REPLICATES,
        seed: int = 0,
        progress: bool | None = None,
    ) -> CalibratedTest:
        """Test the model, by a method that holds its size on these data.

        On a dense table this is the classical test. On a sparse one the chi-squared reference of G2 can be far off in
        either direction, and another method is chosen. No degrees of freedom are counted for what the data cannot
        inform, such as a level that nobody chose. The result depends on the data and the arguments alone.

        Parameters
        ----------
        method : str, default "auto"
            "auto" takes the first of these that applies and holds its size:

            - "chi2": the classical statistic, which is G2 for maximum likelihood.
            - "hotelling+box", "box", "hotelling": for constraints on margins, tests that the subjects' scores have
              mean zero. They need no refit, and "box" works with more constraints than subjects.
            - "pearson": X2, for a model of the cells with moderate counts.
            - "bootstrap": G2 against the mean and the spread of refits to samples from the fit.
            - "pairs": for latent classes, the same for X2 in the two-way tables of the items.
            - "chi-bar": with inequalities. "wald": between regressions with a robust covariance.
        against : result of the same class, optional
            A fit of a nested model to the same data. The smaller of the two is tested within the larger. By default
            this fit is tested against the saturated model.
        replicates : int, default 24
            The refits of "bootstrap". More make its p-value depend less on the seed.
        seed : int, default 0
            The seed of "bootstrap".
        progress : bool, optional
            Whether to show a progress bar. By default a long bootstrap shows one on a terminal.

        Returns
        -------
        CalibratedTest
            statistic, df, pvalue, df_denominator, and the method that was used.

        Raises
        ------
        ModelError
            If the fit has no test, or the method does not apply to it.

        Warns
        -----
        CalibrationWarning
            If the method may not hold its size here.

        Examples
        --------
        >>> import mphsparse as mph
        >>> test = mph.fit([[30, 14], [5, 25]], mph.marginal_homogeneity([0, 1])).test()
        >>> test.method, round(test.statistic, 4), test.df  # 2 (14 log(14 / 9.5) + 5 log(5 / 9.5))
        ('chi2', 4.4389, 1)
        """
        options = Resampling(replicates, seed, progress)
        if against is not None:
            self._require_same_class(against, "test(against=)")
            offers = self._offer_tests_against(against)
            test = offers[chosen_method(offers, method)].compute(options)
        else:
            test = self._test_by(chosen_method(self._offers, method), options)
        warn_of_failures(test.n_failed, replicates)
        return test

    def _require_same_class(self, other: Any, call: str) -> None:
        if isinstance(other, Testing) and other._HAS_DESIGN != self._HAS_DESIGN:
            raise ModelError("Only one of the two fits has a survey design. Fit both under the same one.")
        if type(other) is not type(self):
            raise MphError(f"{call} takes another {type(self).__name__}, not a {type(other).__name__}.")

    @cached_property
    @serial_and_quiet
    def _offers(self) -> Offers:
        return self._offer_tests()

    @cached_property
    def _tests_made(self) -> dict[tuple[str, int, int], CalibratedTest]:
        return {}

    @serial_and_quiet
    def _test_by(self, method: str, options: Resampling) -> CalibratedTest:
        key = method, options.replicates, options.seed
        if key not in self._tests_made:
            self._tests_made[key] = self._offers[method].compute(options)
        return self._tests_made[key]

    # The classical p-value

    @cached_property
    @serial_and_quiet
    def _classical_doubt(self) -> str | None:
        """Why the p-value of the classical test may be wrong."""
        classical = self._classical_test
        if classical is None or isnan(classical.pvalue):  # NaN misleads nobody
            return None
        try:
            offers = self._offers
        except MphError as error:
            return str(error).rstrip(".")
        method = "chi2" if "chi2" in offers else next(iter(offers))
        if offers[method].doubt is not None or method != "chi2":
            return offers[method].doubt
        df = classical.df
        informed = self._test_by("chi2", Resampling()).df
        return None if informed == df else f"the data inform only {informed:,} of its {df:,} degrees of freedom"

    def _trusted(self, value: Any, what: str) -> Any:
        """`value`, with a warning if it rests on a classical test that is in doubt."""
        if self._classical_doubt is not None:
            warn(f"{what} may be far off: {self._classical_doubt}. Use fit.test().", CalibrationWarning)
        return value

    # Summaries

    def _default_test(self, most_work: float) -> CalibratedTest | None:
        """The test that `test()` gives, if it can be trusted, and its refits take no more than `most_work`."""
        try:
            method = default_method(self._offers)
            offer = self._offers[method]
            if offer.doubt is not None or offer.refit_work > most_work:
                return None
            test = self._test_by(method, Resampling())
        except (ModelError, TooLargeError):
            return None
        return None if test.n_failed else test

    def _tests(self) -> NamedTests:
        """The tests of the summary. Where the classical ones are in doubt, they follow the default and lose their
        p-values."""
        classical = self._classical_tests()
        if self._classical_doubt is None:
            return classical
        default = self._default_test(_MOST_WORK_IN_A_SUMMARY)
        first: NamedTests = [] if default is None else [(f"Test of fit ({default.method})", default)]
        return first + [(title, Test(test.statistic, test.df, nan)) for title, test in classical]

    def _on_calibration(self) -> Notes:
        if self._classical_doubt is None:
            return {}
        note = f"The classical p-values cannot be trusted: {self._classical_doubt}. Use test()."
        if self._default_is_simulated:
            note += (
                " Its p-value comes from refits to simulated samples, and not from the chi-squared distribution on the "
                "df shown. It varies a little with seed=."
            )
        return {"calibration": note}

    @property
    def _default_is_simulated(self) -> bool:
        try:
            return self._offers[default_method(self._offers)].refit_work > 0
        except MphError:
            return False

    def _verdict(self, statistic: str) -> str:
        """For `repr`: the test of fit, where the classical one has a `statistic` of that name. It never refits."""
        test = self._classical_test
        assert test is not None
        classical = f"{statistic} {test.statistic:.4f}, df {test.df}"
        if self._classical_doubt is None:
            return f"{classical}, p {test.pvalue:.4g}"
        default = self._default_test(most_work=0.0)
        return (
            f"{classical}, p by test()"
            if default is None
            else f"p {default.pvalue:.4g} ({default.method}, df {default.df:.4g}); {classical}"
        )
