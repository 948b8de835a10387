"""The variance of a sum over subjects, from the subjects themselves. Of influences, it is the sandwich covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.errors import DataError
from mphsparse.runtime.arrays import Floats

_ROUNDING = 1e-13  # of the largest eigenvalue: all that a direction has in which too few subjects vary


@dataclass(frozen=True, eq=False)
class SubjectSums:
    """What the variance needs of some rows. These add up, so that blocks and partitions can be summed apart.

    `products` is the sum of the outer products of independent rows. `cluster_totals` has the sums within clusters, in
    parts that are indexed by cluster; one cluster may be in several.
    """

    products: Any = 0.0
    cluster_totals: tuple[pd.DataFrame, ...] = ()

    @classmethod
    def of_frequencies(cls, totals: Floats, frequencies: Floats) -> "SubjectSums":
        """Each row of `totals` is the sum over `frequencies` independent subjects who are alike."""
        return cls(products=totals.T @ (totals / frequencies[:, None]))

    @classmethod
    def of_weighted_subjects(cls, totals: Floats) -> "SubjectSums":
        """Each row of `totals` is one independent subject, times its sampling weight."""
        return cls(products=totals.T @ totals)

    @classmethod
    def of_clusters(cls, totals: Floats, clusters: Any) -> "SubjectSums":
        """Each row of `totals` belongs to one of the `clusters`, which are independent of each other."""
        return cls(cluster_totals=(pd.DataFrame(totals).groupby(clusters, sort=False).sum(),))

    def __add__(self, other: "SubjectSums") -> "SubjectSums":
        return SubjectSums(self.products + other.products, self.cluster_totals + other.cluster_totals)

    def compacted(self) -> "SubjectSums":
        """The same sums with each cluster once, which is the least that a worker can send."""
        if not self.cluster_totals:
            return self
        totals = pd.concat(self.cluster_totals).groupby(level=0, sort=False).sum()
        return SubjectSums(self.products, (totals,))

    @property
    def n_clusters(self) -> int:
        """The number of clusters; zero without them."""
        return sum(map(len, self.compacted().cluster_totals))

    def root(self) -> Floats:
        """R, where R R' is the variance. With G clusters it has the factor G / (G - 1), and otherwise none."""
        variance = self.products
        if self.cluster_totals:
            totals = self.compacted().cluster_totals[0].to_numpy()
            if len(totals) < 2:
                raise DataError("A cluster-robust covariance needs at least two clusters.")
            variance = totals.T @ totals * (len(totals) / (len(totals) - 1))
        if not np.isfinite(variance).all():
            return np.full_like(variance, np.nan)
        values, vectors = np.linalg.eigh(variance)
        return vectors * np.sqrt(np.where(values > _ROUNDING * values[-1], values, 0.0))
