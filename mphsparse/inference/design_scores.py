"""The `Departure` of a fit that has parameters, from its subjects' scores: in cells, moments or a wider fit."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.errors import ModelError
from mphsparse.inference.design_estimates import DesignParametric
from mphsparse.inference.design_variance import DesignVariance, Variation
from mphsparse.inference.information import InverseInformation, ParametricEstimates
from mphsparse.inference.rao_scott import Departure
from mphsparse.inference.sparse_cells import g2_doubt
from mphsparse.linalg import dense
from mphsparse.linalg.inverse_root import inverse_root, squared_lengths
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory

MOST_CELLS = 1500  # for a test that decomposes a matrix of cells by cells
_DEPENDENT = 1e-7  # a singular value, among columns of unit length
_STEP = 1e-4  # standard errors, for a derivative
# A moment that keeps less than this share of its variance would be tested by terms of second order in the estimates.
_LEAST_LEFT = 0.02
_VANISHED = 1e-9  # subjects: a cell that the fit rules out


def complement(columns: Floats) -> Floats:
    """An orthonormal basis of what some columns leave out."""
    lengths = np.linalg.norm(columns, axis=0)
    return dense.null_space((columns[:, lengths > 0] / lengths[lengths > 0]).T, _DEPENDENT)


def of_cells(
    variance: DesignVariance, cell_of_unit: Ints, scores: Floats, samples: Ints, fitted: Floats, g2: float
) -> Departure:
    """Against a free multinomial in each sample. Every cell is listed, with its scores, sample and fitted count."""
    kept = fitted > _VANISHED
    roots = np.sqrt(fitted[kept])[:, None]
    directions = complement(roots * np.hstack([scores, samples[:, None] == np.unique(samples)])[kept]) / roots
    basis = np.zeros((len(fitted), directions.shape[1]))
    basis[kept] = directions
    df = basis.shape[1]
    if not df:
        return Departure.of_nothing(variance)
    statistics = {"g2": g2} if g2_doubt(fitted[kept], df, "cells") is None else {}
    return Departure.of_scores(variance, variance.variation([basis[cell_of_unit]]), df, statistics=statistics)


def of_restriction(estimates: DesignParametric, likelihood_ratio: float) -> Departure:
    """From a larger fit's `estimates` of what the smaller model holds at zero."""
    metric = whitener(estimates.model_based().covariance())
    if estimates.lost.any():
        raise ModelError("The larger fit does not determine the parameters that the smaller one lacks.")
    variance = estimates.variance
    if variance.survey.replicates is None:
        variation = of_estimates(variance, estimates, metric)
    else:
        variation = Variation(estimates.values, (estimates.derivative @ estimates.spread).T).times(metric)
    return Departure(variance, variation, metric.shape[1], {"g2": likelihood_ratio}, lambda: variation)


def of_estimates(variance: DesignVariance, estimates: ParametricEstimates, metric: Floats) -> Variation:
    """Estimates that are zero under a hypothesis, times a `metric`."""
    return Variation(estimates.values, variance.variation(estimates.influence()).deviations).times(metric)


def whitener(covariance: Floats) -> Floats:
    """A metric that takes a covariance to the identity, with a column for each direction in which it varies."""
    root = inverse_root(covariance)
    return root[:, squared_lengths(root.T) > 0]


class Scored(NamedTuple):
    """A fit: the `inverse` of its information, and the `scores` of its units, with their log probabilities if known."""

    variance: DesignVariance
    inverse: InverseInformation
    scores: Callable[[], Iterator[Floats]]
    logs: Floats | None = None

    def whitened_scores(self) -> Floats:
        """Units x directions, in which the observed information is the identity."""
        steep = self.inverse.steep
        n_units = len(self.variance.counts)
        require_memory(24 * n_units * steep.shape[1], f"The scores of {n_units:,} subjects")
        return np.vstack([block @ steep for block in self.scores()])[:n_units]


def between(small: Scored, large: Scored, likelihood_ratio: float, df: int) -> Departure:
    """The smaller model's scores are combinations of the larger's. The directions that they leave out are tested.

    The scores are matched row by row, so the two models may have other parameters, and classes in another order.
    """
    variance = large.variance
    variance.require_same_sample(small.variance, in_order=True)
    wide, narrow = large.whitened_scores(), small.whitened_scores()
    rows = variance.takes_part
    shared = sp.csr_array(
        (variance.weights[rows], (variance.units[rows], small.variance.units[rows])), shape=(len(wide), len(narrow))
    )
    weighted = wide.T * variance.counts

    def regressed(sums: Floats) -> Floats:
        return dense.decompose(np.linalg.lstsq, weighted @ wide, wide.T @ sums)[0]

    # On the boundary the larger model may move in no more directions. The design effects of all then stand in.
    n_shown = min(df, wide.shape[1] - narrow.shape[1])
    directions = dense.decompose(np.linalg.svd, regressed(shared @ narrow))[0]
    tested = directions[:, -n_shown:] if n_shown > 0 else directions
    deviations = variance.variation([wide @ tested]).deviations

    def for_wald() -> Variation:
        """To first order, what a subject gains in log-likelihood is its score times the distance between the fits."""
        assert small.logs is not None
        assert large.logs is not None
        gains = variance.counts * large.logs[: len(wide)] - shared @ small.logs[: len(narrow)]
        return Variation(regressed(gains) @ tested, deviations)

    has_wald = small.logs is not None and large.logs is not None and n_shown > 0
    return Departure(
        variance,
        Variation(np.zeros(tested.shape[1]), deviations),
        df,
        {"g2": likelihood_ratio},
        for_wald if has_wald else "the smaller model is not stated in the larger's parameters; see wald_test()",
        n_shown=tested.shape[1],
    )


class Residuals(NamedTuple):
    """Some moments less what the estimates take of them, and each one's sum of squares after that and before."""

    variation: Variation
    left: Floats
    squares: Floats

    def departure(self, variance: DesignVariance, scales: Floats, most_df: int) -> Departure:
        """Of the moments times `scales`, without those that are as good as fitted."""
        tested = np.flatnonzero((self.left > _LEAST_LEFT * self.squares) & (scales > 0))
        scales = scales[tested] / np.sqrt(variance.n)
        variation = Variation(self.variation.total[tested] * scales, self.variation.deviations[:, tested] * scales)
        why_not = "the model is tested by residuals that depend on each other"
        return Departure.of_scores(variance, variation, min(most_df, len(tested)), for_wald=why_not)


def residual_moments(
    variance: DesignVariance,
    blocks: Iterable[tuple[Floats, Floats]],
    total_at: Callable[[Floats], Floats],
    steep: Floats,
) -> Residuals:
    """From `blocks` of the units' moments, which have mean zero under the model, and of their scores.

    `total_at` is the moments' weighted sum after a change of the parameters, and `steep` a root of the inverse
    information. The estimates follow the data, and so take some of the variance out of that sum. A regression of the
    moments on the scores would take out too much, since it also fits the noise of each cluster.

    The deviations are about zero, the mean under the model. The sample's mean lies nearer to the heavy clusters, so
    the variance about it is a few percent too small. With hundreds of moments that alone raises the size of a test.
    """
    total = total_at(np.zeros(len(steep)))
    slopes = np.array([total_at(_STEP * direction) - total for direction in steep.T]).reshape(-1, len(total)) / _STEP
    response = steep @ slopes
    counts = variance.counts
    left = np.zeros(len(total))
    squares = np.zeros(len(total))

    def residuals() -> Iterator[Floats]:
        start = 0
        for values, scores in blocks:
            own = counts[start : start + len(values)]
            start += len(values)
            found = values + scores @ response
            squares[:] += own @ values**2
            left[:] += own @ found**2
            yield found

    deviations = variance.variation(residuals(), of_totals=True).deviations
    return Residuals(Variation(total, deviations), left, squares)
