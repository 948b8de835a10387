"""Tests that hold their size: what a family offers, and the choice among those.

A family lists the methods by which a fit can be tested, in its order of preference, and says of each whether there is
reason to doubt it on these data. The default is the first without a doubt.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from mphsparse.errors import CalibrationWarning, ModelError, listing, require_choice, require_count, warn
from mphsparse.inference import bootstrap
from mphsparse.inference.chi_squared import Test, chi2_pvalue, df_text, wald_test
from mphsparse.inference.linearized import Linearized
from mphsparse.runtime.arrays import Floats

TestMethod: TypeAlias = Literal[
    "auto",
    "chi2",
    "pearson",
    "hotelling",
    "box",
    "hotelling+box",
    "bootstrap",
    "pairs",
    "chi-bar",
    "wald",
    "rao-scott",
    "rao-scott-2",
    "rao-scott-1",
    "adjusted-wald",
]

# The refits of a bootstrap test. Their mean and spread are then known well enough to cost a few points of power, and
# the test costs less than 30 fits.
REPLICATES = 24
_MOST_WALD_SHIFT = 0.15  # of its standard deviation: that moves a size of 5% to about 7%
# The subjects that G2 needs on r df are this times (r + 2) sqrt(r / 2). That bounds Bartlett's correction, for scores
# whose kurtosis is that of ordinary categorical answers.
_SUBJECTS_FOR_G2 = 10
_FEWEST_REPLICATES = 3  # for a mean and a spread


@dataclass(frozen=True)
class CalibratedTest(Test):
    """The result of a test, with the method that gave it.

    Attributes
    ----------
    statistic : float
        The test statistic: F if there is a `df_denominator`, G2 for the bootstrap, and otherwise chi-squared.
    df : int or float
        Its degrees of freedom. None are counted for what the data cannot inform. Those of "box" are fractional.
    pvalue : float
        The probability of a statistic at least as large, if the hypothesis holds.
    df_denominator : float or None
        The second degrees of freedom of an F statistic.
    method : str
        The name of the method, as `test` takes it.
    n_failed : int
        The samples of a bootstrap that could not be fitted, and were left out.
    """

    df: float  # type: ignore[assignment]
    df_denominator: float | None
    method: str
    n_failed: int = 0

    def __str__(self) -> str:
        failed = f"; {self.n_failed:,} samples could not be fitted" if self.n_failed else ""
        if self.df_denominator is None:
            return f"{super().__str__()} ({self.method}){failed}"
        df = f"{df_text(self.df)} and {df_text(self.df_denominator)}"
        return f"F = {self.statistic:.4g} on {df} df, p = {self.pvalue:.3g} ({self.method}){failed}"


def chi2_test(statistic: float, df: float, method: str = "chi2") -> CalibratedTest:
    """A statistic on the chi-squared distribution."""
    return CalibratedTest(float(statistic), df, chi2_pvalue(statistic, df), None, method)


def f_test(statistic: float, df: float, df_denominator: float, method: str) -> CalibratedTest:
    """A statistic on the F distribution."""
    from scipy.special import fdtrc

    pvalue = float(fdtrc(df, df_denominator, statistic))
    return CalibratedTest(float(statistic), df, pvalue, float(df_denominator), method)


def calibrated_wald_test(estimates: Linearized, target: Floats) -> CalibratedTest:
    """Wald's test, as Hotelling's F where the covariance has a finite `joint_df`."""
    test = wald_test(estimates, target)
    joint_df = estimates.joint_df()
    if np.isinf(joint_df):
        return chi2_test(test.statistic, test.df, "wald")
    df_denominator = joint_df - test.df + 1
    if not df_denominator > 0:
        raise ModelError(f"There are too few clusters or subjects to test {test.df} constraints at once. Test fewer.")
    return f_test(test.statistic * df_denominator / (joint_df * test.df), test.df, df_denominator, "wald")


def wald_doubt(df: int, n_subjects: float) -> str | None:
    """Why Wald's statistic may be far from chi-squared: an estimated covariance adds df (df + 2) / n to its mean."""
    shift = df * (df + 2) / n_subjects / np.sqrt(2 * df)
    return None if shift <= _MOST_WALD_SHIFT else f"{df:,} constraints are too many for {n_subjects:,.6g} subjects"


def too_many_constraints(df: int, n_subjects: float) -> str | None:
    """Why a likelihood ratio may be far from chi-squared, where the subjects' own leverages are not at hand."""
    if n_subjects >= _SUBJECTS_FOR_G2 * (df + 2) * np.sqrt(df / 2):
        return None
    return f"{df:,} constraints are too many for {n_subjects:,.6g} subjects"


@dataclass(frozen=True)
class Resampling:
    """The caller's options for a method that draws samples."""

    replicates: int = REPLICATES
    seed: int = 0
    progress: bool | None = None

    def __post_init__(self) -> None:
        require_count("replicates", self.replicates, _FEWEST_REPLICATES)
        require_count("seed", self.seed, 0)

    def replicate(self, statistic: Callable[[np.random.Generator], Any], work: float) -> Floats:
        """`statistic` of each sample, one a row. `work` is about the operations of one."""
        return bootstrap.replicate(statistic, self.replicates, self.seed, None, self.progress, work)


@dataclass(frozen=True)
class Offer:
    """One way to test a fit. `doubt` says why it may miss its size here, and `refit_work` is about the
    operations of each refit that it needs."""

    compute: Callable[[Resampling], CalibratedTest]
    doubt: str | None = None
    refit_work: float = 0.0


Offers: TypeAlias = Mapping[str, Offer]  # by method, in order of preference


def offers_of_likelihood_ratio(test: Test, n_subjects: float) -> Offers:
    """For nested models that both smooth the table, so that only the further constraints need their subjects."""
    return {"chi2": Offer(lambda _: chi2_test(test.statistic, test.df), too_many_constraints(test.df, n_subjects))}


def default_method(offers: Offers) -> str:
    """The first method without a doubt; if there is none, the first."""
    return next((method for method, offer in offers.items() if offer.doubt is None), next(iter(offers)))


def chosen_method(offers: Offers, method: str) -> str:
    """The method that a caller's `method=` stands for. It warns if there is reason to doubt that method."""
    require_choice("method", method, get_args(TestMethod))
    default = default_method(offers)
    chosen = default if method == "auto" else method
    if chosen not in offers:
        raise ModelError(f"method={method!r} does not apply to this test. Use one of {listing(map(repr, offers), 9)}.")
    doubt = offers[chosen].doubt
    if doubt is not None:
        way_out = "No method is known to do so here." if offers[default].doubt else "Leave out method=."
        warn(f"The test by {chosen!r} may not hold its size: {doubt}. {way_out}", CalibrationWarning)
    return chosen
