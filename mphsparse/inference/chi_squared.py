"""The chi-squared tests that every family has: Wald's, and the likelihood ratio of nested models."""

from dataclasses import dataclass

import numpy as np

from mphsparse.errors import ModelError
from mphsparse.inference.linearized import Linearized
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import count_text

_MOST_DF = 10**300  # the df of a large table can exceed every float
# A singular value of the root of a correlation matrix. Its square is the precision of a float.
_SINGULAR = 1e-8


@dataclass(frozen=True)
class Test:
    """The result of a chi-squared test.

    Attributes
    ----------
    statistic : float
        The test statistic.
    df : int
        Its degrees of freedom.
    pvalue : float
        The probability of a statistic at least as large, if the hypothesis holds.
    """

    __test__ = False  # not a test for pytest to collect

    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        return f"statistic {self.statistic:.4g} on {df_text(self.df)} df, p = {self.pvalue:.3g}"

    @classmethod
    def of(cls, statistic: float, df: int) -> "Test":
        """Refer a statistic to the chi-squared distribution.

        Parameters
        ----------
        statistic : float
            The test statistic.
        df : int
            Its degrees of freedom.

        Returns
        -------
        Test
            The test, with its p-value.
        """
        return cls(float(statistic), df, chi2_pvalue(statistic, df))


def df_text(df: float) -> str:
    """Degrees of freedom, which may be fractional or beyond every float."""
    return count_text(df) if isinstance(df, int) else f"{df:,.1f}".removesuffix(".0")


def chi2_pvalue(statistic: float, df: float) -> float:
    """The upper tail. With no degrees of freedom nothing is tested, and it is one; with fewer it is NaN."""
    from scipy.special import chdtrc

    return float(chdtrc(float(min(df, _MOST_DF)), statistic)) if df else 1.0


def wald_test(estimates: Linearized, target: Floats) -> Test:
    """Test that the estimates equal `target`. It works on a root of their covariance, which keeps twice the digits."""
    root = estimates.root()
    difference = estimates.values - target
    if not (np.isfinite(root).all() and np.isfinite(difference).all()):
        raise ModelError(
            "The hypothesis involves an estimate that has no standard error: it is infinite, on the boundary or not "
            "identified, or the fit reached no maximum."
        )
    se = np.linalg.norm(root, axis=1)
    divisor = np.where(se > 0, se, 1.0)
    directions, spreads, _ = np.linalg.svd(root / divisor[:, None], full_matrices=False)
    if (spreads > _SINGULAR).sum() < len(difference):
        raise ModelError(
            "The covariance of the hypothesis is singular: the model already fixes a combination of its entries, or "
            "there are too few clusters. Leave out an entry that the others imply, such as the last probability."
        )
    standardized = directions.T @ (difference / divisor) / spreads
    return Test.of(standardized @ standardized, len(difference))


def likelihood_ratio_test(statistic: float, df: int, tolerance: float) -> Test:
    """The test of nested fits. `statistic` is twice what the `df` further parameters gain, to within `tolerance`."""
    if statistic < -tolerance:
        raise ModelError(
            "The models are not nested, or the larger is at a local maximum: the one with more parameters must fit at "
            "least as well. If they are nested, refit it with more starts=."
        )
    if df == 0 and statistic > tolerance:
        raise ModelError("The models are not nested: they have as many parameters, and fit differently.")
    return Test.of(max(0.0, statistic), df)
