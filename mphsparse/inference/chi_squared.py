"""The result of a test, and its chi-squared p-value."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Test:
    """A chi-squared test."""

    __test__ = False  # not a test for pytest to collect

    statistic: float
    df: int
    pvalue: float

    @classmethod
    def of(cls, statistic: float, df: int) -> "Test":
        """With its p-value."""
        return cls(float(statistic), df, chi2_pvalue(statistic, df))


def chi2_pvalue(statistic: float, df: int) -> float:
    """The upper tail of the chi-squared distribution. With no degrees of freedom nothing is tested, and it is one;
    with fewer it is NaN."""
    from scipy.special import chdtrc

    return float(chdtrc(float(min(df, 10**300)), statistic)) if df else 1.0
