"""The variance of a sum over subjects, from the subjects themselves. Of influences, it is the sandwich covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mphsparse.errors import DataError
from mphsparse.linalg import dense
from mphsparse.runtime.arrays import Floats

_ROUNDING = 1e-13  # of the largest eigenvalue: all that a direction has in which too few subjects vary


@dataclass(frozen=True, eq=False)
class SubjectSums:
    """What the variance needs of some rows. These add up, so that blocks and partitions can be summed apart.

    `products` is the sum of the outer products of independent rows. If those are the totals of clusters, `n_clusters`
    counts them.
    """

    products: Any = 0.0
    n_clusters: int = 0

    @classmethod
    def of_frequencies(cls, totals: Floats, frequencies: Floats) -> "SubjectSums":
        """Each row of `totals` is the sum over `frequencies` independent subjects who are alike."""
        return cls(products=totals.T @ (totals / frequencies[:, None]))

    @classmethod
    def of_weighted_subjects(cls, totals: Floats) -> "SubjectSums":
        """Each row of `totals` is one independent subject, times its sampling weight."""
        return cls(products=totals.T @ totals)

    @classmethod
    def of_clusters(cls, totals: Floats) -> "SubjectSums":
        """Each row of `totals` is the sum over a whole cluster. The clusters are independent of each other."""
        return cls(products=dense.product(totals.T, totals), n_clusters=len(totals))

    def __add__(self, other: "SubjectSums") -> "SubjectSums":
        return SubjectSums(self.products + other.products, self.n_clusters + other.n_clusters)

    def root(self) -> Floats:
        """R, where R R' is the variance. With G clusters it has the factor G / (G - 1), and otherwise none."""
        variance = self.products
        if self.n_clusters == 1:
            raise DataError("A cluster-robust covariance needs at least two clusters.")
        if self.n_clusters:
            variance = variance * (self.n_clusters / (self.n_clusters - 1))
        if not np.isfinite(variance).all():
            return np.full_like(variance, np.nan)
        values, vectors = dense.decompose(np.linalg.eigh, variance)
        return vectors * np.sqrt(np.where(values > _ROUNDING * values[-1], values, 0.0))
