"""A survey design as it applies to some data: the weights of the rows, and their stages or replicates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mphsparse.data.survey_design import SurveyDesign
from mphsparse.linalg import dense
from mphsparse.runtime.arrays import Bools, Floats, Ints

_DEPENDENT = 1e-10  # an eigenvalue of the replicates' products, of the largest: what the rounding of weights leaves


@dataclass(frozen=True, eq=False)
class Stage:
    """Clusters that were drawn within groups: the strata, or the clusters of the stage before.

    The variance of a total is the sum over the clusters of their group's `factors` times their squared deviations. They
    deviate from their group's mean if it `is_centred`, and otherwise from zero.
    """

    cluster_of_row: Ints | None  # None if each row is a cluster
    group_of_cluster: Ints
    factors: Floats
    is_centred: Bools

    @property
    def sizes(self) -> Ints:
        """The number of clusters of each group."""
        return np.bincount(self.group_of_cluster, minlength=len(self.factors))

    def with_members(self, takes_part: Bools) -> tuple[int, int]:
        """The numbers of clusters and of groups that have a row which takes part."""
        has_members = takes_part
        if self.cluster_of_row is not None:
            n_clusters = len(self.group_of_cluster)
            has_members = np.ones(n_clusters, bool)
            if not takes_part.all():
                has_members = np.bincount(self.cluster_of_row[takes_part], minlength=n_clusters) > 0
        return int(has_members.sum()), int(np.count_nonzero(np.bincount(self.group_of_cluster[has_members])))


@dataclass(frozen=True, eq=False)
class Replicates:
    """`weights` is replicates x rows. A variance is the sum of their squared deviations times their `scales`."""

    weights: Floats
    scales: Floats
    centre_on_mean: bool

    def df(self, takes_part: Bools) -> int:
        """Their rank in the rows that take part, less one."""
        weights = self.weights if takes_part.all() else self.weights[:, takes_part]
        weights = weights / max(float(weights.max()), np.finfo(float).tiny)
        values = dense.decompose(np.linalg.eigvalsh, dense.product(weights, weights.T))
        return int((values > _DEPENDENT * values[-1]).sum()) - 1


@dataclass(frozen=True, eq=False)
class Survey:
    """One row for each sampled subject, whether it takes part or not. `weights` are zero outside the domain.

    `columns` are those of the data that the design reads. The rows of long data have the `subjects` as labels. Those of
    wide data are the caller's own, or if some of those are blank, the ones at the `positions`.
    """

    design: SurveyDesign
    columns: Sequence[Hashable]
    weights: Floats
    stages: Sequence[Stage]
    replicates: Replicates | None
    subjects: pd.Index | None = None
    positions: Ints | None = None
