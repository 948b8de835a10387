"""Tests that a vector of scores has mean zero over independent subjects, however long the vector is.

Hotelling's test weighs the scores by the inverse of their own covariance, and so needs more subjects than scores. Box's
takes their plain sum of squares, in a metric that is fixed beforehand. The first is the more powerful against a change
in one place, and the second against one that is spread over correlated scores, such as a trend.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mphsparse.errors import ModelError
from mphsparse.inference.calibration import CalibratedTest, chi2_test, f_test
from mphsparse.linalg.inverse_root import inverse_root, squared_lengths
from mphsparse.runtime.arrays import Floats

_ROUNDING = 1e-10  # of a sum of squares: what is left of it where one subject alone has each direction
# The units among which the skewness is summed. It is a small correction, and its cost is the square of this.
_MOST_FOR_SKEWNESS = 400
# A p-value near one says nothing against the other test, but its Cauchy quantile would outweigh any evidence.
_LARGEST_COMBINED = 0.9
_LEAST_PVALUE = 1e-300  # below it a p-value underflows


@dataclass(frozen=True, eq=False)
class MeanScores:
    """The subjects' scores, in a metric in which they would be uncorrelated under a working model.

    `total` is their sum, and `products` the sum of their outer products, which is dense or sparse. `rows` are the
    scores of some units of `counts` subjects each. Those are a sample, in which a subject stands for `expansion`.
    """

    total: Floats
    products: Any
    n_subjects: float
    rows: Any
    counts: Floats
    expansion: float

    def box(self) -> CalibratedTest:
        """Box's (1954) scaled chi-squared for the sum of squares.

        Its mean and variance are estimated without bias: the variance from products of different subjects' scores.
        """
        mean = float(self.products.diagonal().sum())
        all_pairs = float(squared_lengths(self.products).sum())
        own_pairs = self.expansion * float(self.counts @ squared_lengths(self.rows) ** 2)
        half_variance = all_pairs - own_pairs
        if not half_variance > _ROUNDING * all_pairs:  # no two subjects inform the same direction
            return chi2_test(0.0, 0, "box")
        return chi2_test(self.total @ self.total * mean / half_variance, mean**2 / half_variance, "box")

    @cached_property
    def _whitener(self) -> Any:
        return inverse_root(self.products)

    @cached_property
    def rank(self) -> int:
        """The number of directions in which the scores vary."""
        return int(np.count_nonzero(squared_lengths(self._whitener.T)))

    @property
    def quadratic_form(self) -> float:
        """Q = total' products^-1 total. Wald's statistic is Q / (1 - Q / n)."""
        return float(np.sum((self.total @ self._whitener) ** 2))

    def hotelling(self) -> CalibratedTest:
        """Hotelling's T squared, as an F statistic."""
        return self._f_test(self.quadratic_form)

    def _f_test(self, quadratic_form: float) -> CalibratedTest:
        n = self.n_subjects
        if not self.rank:
            return chi2_test(0.0, 0, "hotelling")
        if n <= self.rank:
            raise ModelError(f"Hotelling's test needs more subjects than constraints, and there are {n:g}. Use 'box'.")
        unexplained = max(n - quadratic_form, 0.0)
        ratio = quadratic_form / unexplained if unexplained else np.inf
        return f_test(ratio * (n - self.rank) / self.rank, self.rank, n - self.rank, "hotelling")

    def combined(self) -> CalibratedTest:
        """The Cauchy combination of the two p-values (Liu and Xie 2020), which needs no model of their dependence.

        It is reported as the chi-squared statistic with the same p-value. Hotelling's is first corrected for skewness.
        """
        from scipy.special import chdtri

        parts = [self.box(), self._f_test(max(0.0, self.quadratic_form - self._skewness()))]
        if not self.rank:
            return chi2_test(0.0, 0, "hotelling+box")
        pvalues = np.clip([part.pvalue for part in parts], _LEAST_PVALUE, _LARGEST_COMBINED)
        pvalue = float(np.arctan2(1.0, np.mean(1 / np.tan(np.pi * pvalues))) / np.pi)
        pvalue = max(pvalue, min(part.pvalue for part in parts))  # which matters only above the cap
        statistic = float(chdtri(self.rank, pvalue))
        if min(part.pvalue for part in parts) < _LEAST_PVALUE:  # the quantile would stop growing with the evidence
            return chi2_test(max(statistic, self.quadratic_form), self.rank, "hotelling+box")
        return CalibratedTest(statistic, self.rank, pvalue, None, "hotelling+box")

    def _skewness(self) -> float:
        """What skewed scores add to the mean of Q: Mardia's skewness over n, from pairs of different subjects.

        With P the hat matrix of the scores, that is the sum of the cubes of its entries off the diagonal. Each entry is
        shrunk by about 1 - rank / n for each of its two subjects, which the last factor undoes.
        """
        step = -(-len(self.counts) // _MOST_FOR_SKEWNESS)
        counts = self.counts[::step]
        whitened = self.rows[::step] @ self._whitener
        P = whitened @ whitened.T
        P = P if isinstance(P, np.ndarray) else P.toarray()
        cubes = P * P * P
        among_the_sample = counts @ cubes @ counts - counts @ cubes.diagonal()
        among_all = among_the_sample * (self.expansion * self.counts.sum() / counts.sum()) ** 2
        return max(0.0, float(among_all)) / (1 - self.rank / self.n_subjects) ** 4
