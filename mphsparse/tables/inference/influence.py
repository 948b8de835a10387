"""The estimates of a completely observed table as a `Linearized`, with the influence of each cell's subjects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mphsparse.data.sampling import Plan
from mphsparse.data.table import Table
from mphsparse.inference.linearized import Linearized, blocks_of_units
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.inference.estimands import Estimand


@dataclass(frozen=True, eq=False)
class TableLinearized(Linearized):
    """An estimand with its labels. The units are the occupied cells of `table`."""

    estimand: Estimand
    names: Sequence[Any]
    table: Table
    plan: Plan

    @property
    def labels(self) -> Sequence[Any]:
        return self.names

    @property
    def values(self) -> Floats:
        return self.estimand.limits()

    def variances(self) -> Floats:
        return self.estimand.variances()

    def covariance(self) -> Floats:
        return self.estimand.covariance()

    def influence(self) -> Iterator[Floats]:
        """A constrained table has no parameters. A subject's influence is its cell's column of
        (J - J S G'(G S G')^-1 G) M, less the mean of that in its stratum if the stratum's size is fixed."""
        margins = self.estimand.margins
        response = self.estimand.response()
        means = margins.delta.stratum_means(response)
        by_margin = response.T.copy()
        for block in blocks_of_units(len(self.table.counts), len(response) + len(margins.layout.blocks)):
            codes = self.table.codes[block].copy(order="F")
            columns = margins.layout.columns(codes).entries().to_scipy()  # cells x margins
            yield columns @ by_margin - means[self.plan.strata(codes, self.table.shape)]

    def mapped(self, matrix: Floats) -> "TableLinearized":
        return replace(self, estimand=self.estimand.combined(matrix), names=range(len(matrix)))
