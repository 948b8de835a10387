"""Tests of a model for the cells themselves, such as a log-linear or a latent class model.

G2 is a sum of one deviance a cell. That has a mean of one only where the expected count is large: it is larger near a
count of one, and falls to zero below it. Over many cells those differences add up to more than the spread of G2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from mphsparse.inference.bootstrap_test import bootstrap_test, given_the_fit
from mphsparse.inference.calibration import CalibratedTest, Offer, Resampling, chi2_test
from mphsparse.runtime.arrays import Floats

# The most by which the mean of G2 may be off, in its standard deviations. That moves a size of 5% to about 6.5%.
_MOST_SHIFT = 0.12
_LEAST_MEAN_COUNT = 5  # below it G2 of a small table takes so few values that it is liberal, whatever its mean
# A cell's mean deviance is about 1 + 1 / (6 m) + 1 / (6 m^2). From m = 2 on, 1 + this / m is close to that.
_EXCESS = 0.2
# X2 has the right mean at any counts, and a cell adds 1 / m to its variance of 2. So it serves while the mean of 1 / m
# is at most this, and no cell is so small that one subject in it would decide the test.
_MOST_MEAN_RECIPROCAL = 0.3
_LEAST_FOR_PEARSON = 1.0
# The mean deviance is tabulated between these counts. Outside them its expansions are good to 1e-4.
_TABULATED = 1e-3, 100.0
_TABLE_SIZE = 500
_MOST_COUNTED = 250  # a Poisson count, which at a mean of 100 is never reached


@cache
def _deviance_table() -> tuple[Floats, Floats]:
    from scipy.special import gammaln, kl_div

    logs = np.log(np.geomspace(*_TABULATED, _TABLE_SIZE))
    m = np.exp(logs)[:, None]
    y = np.arange(_MOST_COUNTED)
    probabilities = np.exp(y * np.log(m) - m - gammaln(y + 1))
    return logs, (probabilities * 2 * kl_div(y, m)).sum(axis=1)


def mean_deviance(m: Floats) -> float:
    """The mean of G2 between independent Poisson counts and their means m."""
    m = m[m > 0]
    logs = np.log(m)
    between = np.interp(logs, *_deviance_table())
    below = 2 * m * (m * np.log(2) - logs)
    above = 1 + 1 / (6 * m)
    return float(np.select([m < _TABULATED[0], m > _TABULATED[1]], [below, above], between).sum())


def g2_doubt(m: Floats, df: float, what: str = "cells") -> str | None:
    """Why G2 on `df` may be far from chi-squared, where `m` are the fitted counts that it sums over."""
    m = m[m > 0]
    if df <= 0 or not len(m):
        return None
    # What the model fits exactly adds nothing. Small cells are fitted least, so twice the plain share is taken.
    shift = tested_share(2 * df, m) * np.minimum(1.0, _EXCESS / m).sum() / np.sqrt(2.0 * df)
    is_discrete = tested_share(2 * df, m) >= 0.5 and m.mean() < _LEAST_MEAN_COUNT
    if shift <= _MOST_SHIFT and not is_discrete:
        return None
    return f"the fitted counts are too small for {len(m):,} {what} (half are below {np.median(m):.2g})"


def _pearson_doubt(m: Floats) -> str | None:
    m = m[m > 0]
    if m.min(initial=np.inf) >= _LEAST_FOR_PEARSON and np.sum(1 / m) <= _MOST_MEAN_RECIPROCAL * len(m):
        return None
    return f"too many fitted counts are small (the least is {m.min():.2g})"


def tested_share(df: float, m: Floats) -> float:
    """The share of the cells with fitted counts m that a model's df make up."""
    return min(1.0, df / max(1, int(np.count_nonzero(m))))


@dataclass(frozen=True, eq=False)
class CellTests:
    """A fit's statistics against the saturated model, with its fitted counts `m`.

    `refit` draws a sample from the fit, and gives the G2 and the fitted counts of its own fit, or None if that fails.
    It is None itself where no sample can be drawn. `work` is about the operations of one refit.
    """

    g2: float
    x2: Callable[[], float]
    df: int
    m: Floats
    refit: Callable[[np.random.Generator], tuple[float, Floats] | None] | None
    work: float

    def offers(self) -> dict[str, Offer]:
        """G2 on a dense table, then X2, and then the bootstrap."""
        offers = {
            "chi2": Offer(lambda _: chi2_test(self.g2, self.df), g2_doubt(self.m, self.df)),
            "pearson": Offer(
                lambda _: chi2_test(self.x2(), self.df, "pearson"), _pearson_doubt(self.m) if self.df else None
            ),
        }
        if self.refit is not None:
            offers["bootstrap"] = Offer(self._by_bootstrap, refit_work=self.work)
        return offers

    def _by_bootstrap(self, options: Resampling) -> CalibratedTest:
        drawn = options.replicate(self._replicate, self.work)
        replicates = given_the_fit(drawn[:, 0], drawn[:, 1], mean_deviance(self.m), tested_share(self.df, self.m))
        return bootstrap_test(self.g2, self.df, replicates)

    def _replicate(self, rng: np.random.Generator) -> tuple[float, float]:
        assert self.refit is not None
        found = self.refit(rng)
        return (np.nan, np.nan) if found is None else (found[0], mean_deviance(found[1]))
