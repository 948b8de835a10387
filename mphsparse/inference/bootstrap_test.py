"""From the replicates of a statistic to its p-value, with the two corrections that sparse tables need."""

import numpy as np

from mphsparse.errors import ConvergenceWarning, warn
from mphsparse.inference.calibration import CalibratedTest
from mphsparse.runtime.arrays import Floats

_PERFECT_FIT = 1e-8  # a statistic that is the solver's tolerance alone


def given_the_fit(replicates: Floats, own_means: Floats, observed_mean: float, tested_share: float) -> Floats:
    """Replicates of G2 for a model of the cells, as they would be if each sample had the fit of the data.

    In a sparse table most of the spread of G2 comes from the fit's own parameters, which the data have already fixed,
    so the plain bootstrap hardly ever rejects. The means are those of G2 under each sample's fit and under the data's.
    They are sums over all cells, of which the model's df are the `tested_share`.
    """
    return replicates - tested_share * (own_means - observed_mean)


def without_repeats(replicates: Floats, second_replicates: Floats) -> Floats:
    """Replicates for a marginal model on a sparse table, as they would be if each sample had new subjects.

    Such a fit has mass on little more than the observed cells, so a sample from it repeats subjects where a real one
    would not. Its scores then have a more uneven covariance, and G2 is too small. A second sample, drawn from the fit
    to the first, is too small by about as much again, and the ratio of the two means undoes it. That ratio adds four
    parts in B to the error of the mean of B replicates, so their spread is widened to match.
    """
    both = ~np.isnan(replicates + second_replicates)
    if not both.any() or not second_replicates[both].mean() > 0:
        return replicates
    count = both.sum()
    mean = replicates[both].mean()
    widened = mean + (replicates - mean) * np.sqrt((count + 5) / (count + 1))
    return widened * mean / second_replicates[both].mean()


def warn_of_failures(n_failed: int, n_replicates: int) -> None:
    """Warn, if some samples could not be fitted."""
    if n_failed:
        warn(f"{n_failed} of {n_replicates} replicates could not be fitted, and are left out.", ConvergenceWarning)


def bootstrap_test(observed: float, df: int, replicates: Floats, method: str = "bootstrap") -> CalibratedTest:
    """Refer a statistic to a scaled chi-squared with the mean and the spread of a few replicates. NaN is a failure."""
    failed = np.isnan(replicates)
    pvalue = 1.0 if observed < _PERFECT_FIT else _tail(observed, replicates[~failed])
    return CalibratedTest(observed, df, pvalue, None, method, int(failed.sum()))


def _tail(observed: float, replicates: Floats) -> float:
    """The cube root of a scaled chi-squared is nearly normal (Wilson and Hilferty 1931).

    So this is Student's test of one more draw, which allows for the error in the replicates' mean and spread.
    """
    from scipy.special import stdtr

    if len(replicates) < 2:
        return np.nan
    roots = np.cbrt(np.maximum(replicates, 0.0))
    excess = np.cbrt(observed) - roots.mean()
    spread = roots.std(ddof=1) * np.sqrt(1 + 1 / len(roots))
    if not spread > 0:
        return 1.0 if excess <= 0 else 1 / (1 + len(roots))
    return float(stdtr(len(roots) - 1, -excess / spread))
