"""Tests that the `ResidualMoments` of a fitted chain have mean zero. They need no refit, and no table of sequences.

The fit has made the subjects' scores sum to zero, which takes some of the variance out of the moments. What is left is
that of their residuals on the scores (Newey 1985, Tauchen 1985). Some combinations have almost none, so no covariance
is inverted: each check has Box's test, of a weighted sum of squares.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from mphsparse.inference.calibration import CalibratedTest, chi2_test
from mphsparse.inference.mean_scores import MeanScores
from mphsparse.latent.covariance import inverse_information
from mphsparse.latent.markov.likelihood import ChainLikelihood
from mphsparse.latent.markov.residual_moments import Check, ResidualMoments
from mphsparse.latent.solver import Ascent
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import require_memory
from mphsparse.runtime.threads import run

T = TypeVar("T")

_BLOCKS_AT_ONCE = 4  # on the threads, each with a matrix of products of its own
_MOST_KEPT = 2**23  # numbers: of the moments between the two passes, and of the residuals that `MeanScores` is shown
# A subject who nearly alone decides a parameter has no residual that could be scaled up. This limit is tuned: with rare
# answers, one of 0.1 rejected 9% of true models at the 5% level, and one of 0.9 only 3%.
_MOST_LEVERAGE = 0.3
# A moment that keeps less than this share of its variance is as good as fitted. Terms of second order in the error of
# the estimates would decide its test.
_LEAST_LEFT = 0.02
_LEAST_PVALUE = 1e-300


class _Block(NamedTuple):
    """Some subjects. Their `scores` are whitened, so that their outer products sum to the identity."""

    rows: slice
    moments: Floats
    scores: Floats


@dataclass(frozen=True, eq=False)
class ResidualTests:
    """The test of all the moments, and that of each check. One of moments that the fit reproduces has no df."""

    overall: CalibratedTest
    by_check: dict[Check, CalibratedTest]


def residual_tests(best: Ascent) -> ResidualTests:
    """For a maximum of a `ChainLikelihood`."""
    likelihood = best.likelihood
    assert isinstance(likelihood, ChainLikelihood)
    moments = ResidualMoments(likelihood.recursions)
    if not moments.size:
        return ResidualTests(_joined([]), {})
    require_memory(8 * (2 + _BLOCKS_AT_ONCE) * moments.size**2, f"The test of {moments.size:,} residual moments")
    found, variances = _Passes(best, likelihood, moments).residual_scores()

    # Each moment is scaled by its own spread, and then by its degree: what a chain leaves out is mostly smooth.
    left = found.products.diagonal()
    is_tested = left > _LEAST_LEFT * variances
    scales = np.where(is_tested, 1 / np.sqrt(left * moments.degrees), 0.0)

    def box(columns: slice) -> CalibratedTest:
        own = scales[columns]
        products = found.products[columns, columns] * own * own[:, None]
        return replace(
            found, total=found.total[columns] * own, products=products, rows=found.rows[:, columns] * own
        ).box()

    by_check = {check: box(check.columns) for check in moments.checks}
    return ResidualTests(_joined(list(by_check.values())), by_check)


def _joined(tests: list[CalibratedTest]) -> CalibratedTest:
    """Simes's (1986) p-value of some tests, as the chi-squared statistic on all their df that has that p-value.

    One sum of squares would drown a single check that fails among the many that hold.
    """
    from scipy.special import chdtri

    pvalues = np.sort([test.pvalue for test in tests if test.df])
    if not len(pvalues):
        return chi2_test(0.0, 0, "box")
    pvalue = float(np.min(pvalues * len(pvalues) / np.arange(1, len(pvalues) + 1)))
    df = float(sum(test.df for test in tests))
    # Where the p-value underflows, its quantile is infinite.
    statistic = float(chdtri(df, pvalue)) if pvalue > _LEAST_PVALUE else sum(test.statistic for test in tests)
    return CalibratedTest(statistic, df, pvalue, None, "box")


class _Passes:
    """Two passes over the subjects: for the regression of the moments on the scores, and for its residuals."""

    def __init__(self, best: Ascent, likelihood: ChainLikelihood, moments: ResidualMoments) -> None:
        self._recursions = likelihood.recursions
        self._counts = likelihood.counts
        self._moments = moments
        x = best.parameters(best.at.x)
        self._point = self._recursions.at(x)
        self._whitening = likelihood.simplices.matrix(likelihood.n_free) @ inverse_information(best, "outer").steep
        self._blocks = self._recursions.blocks(slice(None), moments.numbers_per_subject + 2 * len(x))
        self._kept: dict[int, _Block] = {}
        self._keeps = len(self._counts) * (moments.size + len(x)) <= _MOST_KEPT

    def _block(self, rows: slice) -> _Block:
        if rows.start in self._kept:
            return self._kept[rows.start]
        states = self._recursions.states(self._point, rows)
        scores = self._recursions.scores(self._point, rows, states) @ self._whitening
        block = _Block(rows, self._moments.of(self._point, rows, states), scores)
        if self._keeps:
            self._kept[rows.start] = block
        return block

    def _each(self, function: Callable[[_Block], T]) -> Iterator[T]:
        for first in range(0, len(self._blocks), _BLOCKS_AT_ONCE):
            batch = self._blocks[first : first + _BLOCKS_AT_ONCE]
            work = (
                (batch[-1].stop - batch[0].start) * self._moments.size * (self._moments.size + self._recursions.n_waves)
            )
            yield from run(lambda rows: function(self._block(rows)), batch, work)

    def residual_scores(self) -> tuple[MeanScores, Floats]:
        """The moments with the covariance of their residuals; and their variances before the scores are taken out."""
        counts = self._counts
        size = self._moments.size

        def sums_of(block: _Block) -> Floats:
            weighted = block.moments * counts[block.rows, None]
            return np.vstack([weighted.sum(axis=0), (weighted * block.moments).sum(axis=0), block.scores.T @ weighted])

        total, variances, coefficients = np.split(np.asarray(sum(self._each(sums_of))), [1, 2])
        step = -(-len(counts) * size // _MOST_KEPT)

        def residuals_of(block: _Block) -> tuple[Floats, Floats]:
            """Each is from the regression without its own subject. Rare answers give a few subjects much leverage."""
            leverages = np.minimum((block.scores**2).sum(axis=1), _MOST_LEVERAGE)
            residuals = (block.moments - block.scores @ coefficients) / (1 - leverages)[:, None]
            weighted = residuals * np.sqrt(counts[block.rows, None])
            return weighted.T @ weighted, residuals[-block.rows.start % step :: step].copy()

        products = np.zeros((size, size))
        shown = []
        for own, rows in self._each(residuals_of):
            products += own
            shown.append(rows)
        n_subjects = float(counts.sum())
        expansion = n_subjects / counts[::step].sum()
        return MeanScores(total[0], products, n_subjects, np.vstack(shown), counts[::step], expansion), variances[0]
