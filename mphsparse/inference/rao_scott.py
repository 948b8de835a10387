"""Tests under a survey design (Rao and Scott 1981, 1984; Thomas and Rao 1987).

A statistic that would be chi-squared in a simple random sample is, under a design, a sum of squares with weights: the
*design effects*, which are the eigenvalues of the design covariance in the statistic's metric. The first-order test
corrects its mean, and the second-order test its variance too. Neither inverts that covariance, as Wald's test does.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias

import numpy as np

from mphsparse.errors import ModelError, listing
from mphsparse.inference.calibration import CalibratedTest, Offer, Offers, Resampling, chi2_test, f_test
from mphsparse.inference.design_variance import DesignVariance, Variation
from mphsparse.linalg import dense

Statistic: TypeAlias = Literal["auto", "pearson", "g2"]
METHODS = ("rao-scott", "rao-scott-2", "rao-scott-1", "wald", "adjusted-wald")

_LEVEL = 0.05
_MOST_SIZE = 0.1  # at that level, beyond which a test is in doubt
_LEAST_SIZE = 0.025
# The classical df of the second-order test are too few by about their square over the design's. That is left as it is
# published up to so many constraints, or as long as the size stays above the second figure.
_MOST_CLASSICAL_DF = 12
_CLASSICAL_SIZE = 0.048
_MOST_WALD_SHIFT = 0.7  # standard deviations: what the adjustment takes from the mean of Wald's statistic
_MOST_EIGENVALUES = 500
_SINGULAR = 1e-7  # a singular value of the deviations, of the largest
_NO_VARIANCE = 1e-18  # a design effect that is rounding


@dataclass(frozen=True)
class DesignTest(CalibratedTest):
    """The result of a test under a survey design.

    Attributes
    ----------
    statistic : float
        F if there is a `df_denominator`, and otherwise chi-squared.
    df : int or float
        Its degrees of freedom. Those of a second-order test are fractional.
    pvalue : float
        The probability of a statistic at least as large, if the hypothesis holds.
    df_denominator : float or None
        The second degrees of freedom of an F statistic.
    method : str
        The name of the method, as `test` takes it.
    n_failed : int
        Always 0.
    uncorrected : float
        The statistic before its correction: X2 or G2 on weights that average one, or Wald's quadratic form.
    n_constraints : int
        The degrees of freedom of the hypothesis.
    design_effects : tuple of float
        For Rao and Scott's tests, the weights of the statistic's squares, the largest first. Beyond 500 they are not
        computed.
    """

    uncorrected: float = np.nan
    n_constraints: int = 0
    design_effects: tuple[float, ...] = field(default=(), repr=False)


@dataclass(frozen=True, eq=False)
class Departure:
    """How far the data lie from a hypothesis of `df` constraints.

    The sum of squares of `variation.total` is, to first order, each of the `statistics`, the first of which is the
    default. If the data show only `n_shown` of the df, the others are taken to have the same design effects.
    `for_wald` gives the variation on which Wald's test is made, or says why there is none. `published` is the same
    departure in the metric of the observed table, which is the custom where constraints are few.
    """

    variance: DesignVariance
    variation: Variation
    df: int
    statistics: Mapping[str, float]
    for_wald: Callable[[], Variation] | str
    n_shown: int | None = None
    doubt: str | None = None
    published: "Departure | None" = None

    @classmethod
    def of_scores(cls, variance: DesignVariance, variation: Variation, df: int, **others: Any) -> "Departure":
        """With the sum of squares as its Pearson statistic."""
        members: dict[str, Any] = {"for_wald": lambda: variation, **others}
        statistics = {"pearson": float(variation.total @ variation.total), **members.pop("statistics", {})}
        return cls(variance, variation, df, statistics, **members)

    @classmethod
    def of_nothing(cls, variance: DesignVariance) -> "Departure":
        """From a hypothesis without a constraint that the data can inform."""
        return cls.of_scores(variance, Variation(np.zeros(0), np.zeros((1, 0))), 0)

    # The design effects

    @cached_property
    def _products(self) -> Any:
        """A matrix whose eigenvalues they are: the smaller of the two products of the deviations."""
        C = self.variation.deviations
        return dense.product(C, C.T) if len(C) < C.shape[1] else dense.product(C.T, C)

    @property
    def _expansion(self) -> float:
        return self.df / self.n_shown if self.n_shown else 1.0

    @cached_property
    def _trace(self) -> float:
        trace = float(np.trace(self._products))
        if not trace > _NO_VARIANCE:
            raise ModelError(
                "The hypothesis has no variance under this design, or involves an estimate without a standard error."
            )
        return trace

    @cached_property
    def _design_effects(self) -> tuple[float, ...]:
        if len(self._products) > _MOST_EIGENVALUES:
            return ()
        values = np.maximum(np.linalg.eigvalsh(self._products)[::-1], 0.0)
        return tuple(np.pad(values, (0, _MOST_EIGENVALUES))[: min(self.n_shown or self.df, _MOST_EIGENVALUES)].tolist())

    @cached_property
    def _classical_df(self) -> float:
        """Satterthwaite's."""
        return self._expansion * self._trace**2 / float(np.sum(self._products**2))

    @cached_property
    def _unbiased_df(self) -> float:
        """The same without the noise of the estimated covariance, which alone caps them at the design's df."""
        squared = self.variance.squared_trace(self.variation.deviations, float(np.sum(self._products**2)))
        df = self._expansion * self._trace**2 / squared if squared > 0 else np.inf
        return float(np.clip(df, self._classical_df, max(self.df, self._classical_df)))

    def _size_of(self, critical: float) -> float:
        """About how often the statistic over its mean exceeds a value, if the hypothesis holds."""
        from scipy.special import fdtrc

        return float(fdtrc(self._unbiased_df, self._unbiased_df * self.variance.df, critical))

    # The tests

    def offers(self, statistic: str = "auto") -> Offers:
        """In order of preference."""
        from scipy.special import chdtri, fdtri

        if not self.df:
            return {name: Offer(partial(_untested, name)) for name in METHODS}
        classical = self.published or self
        design_df = self.variance.df
        classical_df = classical._classical_df
        classical_size = self._size_of(fdtri(classical_df, classical_df * design_df, 1 - _LEVEL))
        stays_classical = self.df <= min(design_df, _MOST_CLASSICAL_DF) or classical_size > _CLASSICAL_SIZE
        default, default_df = (classical, classical_df) if stays_classical else (self, self._unbiased_df)
        too_cautious = None if stays_classical or classical_size > _LEAST_SIZE else _about(classical_size)
        too_liberal = _if_liberal(self._size_of(chdtri(self.df, _LEVEL) / self.df))
        return {
            "rao-scott": Offer(lambda _: default._second_order(statistic, default_df, "rao-scott"), self.doubt),
            "rao-scott-2": Offer(
                lambda _: classical._second_order(statistic, classical_df, "rao-scott-2"), self.doubt or too_cautious
            ),
            "rao-scott-1": Offer(lambda _: classical._first_order(statistic), self.doubt or too_liberal),
            "wald": Offer(lambda _: self._wald("wald"), self._doubt_of_wald(adjusted=False)),
            "adjusted-wald": Offer(lambda _: self._wald("adjusted-wald"), self._doubt_of_wald(adjusted=True)),
        }

    def _value_of(self, statistic: str) -> float:
        if statistic == "auto":
            return next(iter(self.statistics.values()))
        if statistic not in self.statistics:
            raise ModelError(f"This test has no statistic={statistic!r}. Use {listing(map(repr, self.statistics))}.")
        return self.statistics[statistic]

    def _described(self, test: CalibratedTest, uncorrected: float, design_effects: tuple[float, ...]) -> DesignTest:
        return DesignTest(**vars(test), uncorrected=uncorrected, n_constraints=self.df, design_effects=design_effects)

    def _second_order(self, statistic: str, df: float, method: str) -> DesignTest:
        value = self._value_of(statistic)
        test = f_test(value / (self._expansion * self._trace), df, df * self.variance.df, method)
        return self._described(test, value, self._design_effects)

    def _first_order(self, statistic: str) -> DesignTest:
        value = self._value_of(statistic)
        test = chi2_test(value * self.df / (self._expansion * self._trace), self.df, "rao-scott-1")
        return self._described(test, value, self._design_effects)

    def _doubt_of_wald(self, adjusted: bool) -> str | None:
        from scipy.special import fdtrc, fdtri

        design_df = self.variance.df
        if self.df > design_df or isinstance(self.for_wald, str):  # it is refused
            return None
        if adjusted:
            return self.doubt or doubt_of_adjusted_wald(self.df, design_df)
        spare = design_df - self.df + 1
        size = fdtrc(self.df, spare, fdtri(self.df, design_df, 1 - _LEVEL) * spare / design_df)
        return self.doubt or _if_liberal(float(size))

    def _wald(self, method: str) -> DesignTest:
        design_df = self.variance.df
        require_room_for_wald(self.df, design_df)
        if isinstance(self.for_wald, str):
            raise ModelError(f"There is no Wald test: {self.for_wald}. Leave out method=.")
        total, deviations = self.for_wald()
        df = min(self.df, len(total))
        _, spreads, directions = dense.decompose(np.linalg.svd, deviations, full_matrices=False)
        if len(spreads) < df or not spreads[df - 1] > _SINGULAR * spreads[0]:
            raise ModelError(
                "There is no Wald test: the design covariance of the constraints is singular, as too few clusters "
                "inform them. Leave out method=."
            )
        W = float(np.sum((directions[:df] @ total / spreads[:df]) ** 2))
        spare = design_df if method == "wald" else design_df - df + 1
        return self._described(f_test(W * spare / (df * design_df), df, spare, method), W, ())


def _untested(method: str, _: Resampling) -> DesignTest:
    return DesignTest(0.0, 0, 1.0, None, method, uncorrected=0.0)


def require_room_for_wald(df: int, design_df: int) -> None:
    """Refuse more constraints than the covariance can have rank."""
    if df > design_df:
        raise ModelError(
            f"There is no Wald test: the {df:,} constraints outnumber the design's {design_df:,} degrees of freedom, "
            "so their covariance has no inverse. Use test() with its default method, which needs none."
        )


def doubt_of_adjusted_wald(df: int, design_df: int) -> str | None:
    """Its F distribution is that of equal clusters with normal totals, and many constraints need that to be so."""
    shift = df * (df + 2) / design_df / np.sqrt(2 * df)
    if 2 * (df - 1) <= design_df and (df <= _MOST_CLASSICAL_DF or shift <= _MOST_WALD_SHIFT):
        return None
    return f"{df:,} constraints are too many for the design's {design_df:,} degrees of freedom"


def _if_liberal(size: float) -> str | None:
    return _about(size) if size > _MOST_SIZE else None


def _about(size: float) -> str:
    return f"under this design a test at 5% would reject about {size:.1%} of true hypotheses"
