"""The estimates of a completely observed table as a `Linearized`, with the influence of each cell's subjects."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.data.sampling import Plan
from mphsparse.data.table import Table
from mphsparse.errors import listing
from mphsparse.inference.linearized import Linearized, blocks_of_units
from mphsparse.results.notes import warn_of_undetermined
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.tables.inference.estimands import Estimand
from mphsparse.tables.inference.sparseness import Sparseness
from mphsparse.tables.inference.working_fit import WorkingEstimates

_FEWEST_EFFECTIVE = 5  # subjects behind a variance, as the events behind a rate
_MOST_INFLUENCES = 1_000_000  # cells times estimates, beyond which that is not checked
_NO_VARIANCE = 1e-20  # of the size of its terms: rounding


@dataclass(frozen=True, eq=False)
class TableLinearized(Linearized):
    """An estimand with its labels. The units are the occupied cells of `table`.

    `by_working_fit` gives the same estimates from the margins alone. It is None where the model has no such fit.
    """

    estimand: Estimand
    names: Sequence[Any]
    table: Table
    plan: Plan
    sparseness: Sparseness
    by_working_fit: Callable[[], WorkingEstimates] | None
    probabilities: Bools
    may_be_skewed: bool = False  # whether these are sample values on a scale that no log has evened out

    @property
    def are_probabilities(self) -> Bools:
        return self.probabilities

    @property
    def denominators(self) -> Floats:
        """A probability rises by one over its denominator for each count in its margin."""
        return 1 / sp.csr_array(self.estimand.J).max(axis=1).toarray().ravel()

    @property
    def doubt(self) -> str | None:
        return None if self.by_working_fit is None else self.sparseness.interval_doubt

    @cached_property
    def lasting_doubt(self) -> str | None:
        if self.by_working_fit is None and self.sparseness.interval_doubt is not None:
            return f"{self.sparseness.interval_doubt}. No method is known that holds it for this model"
        few = self._rest_on_few_subjects()
        if not few.any():
            return None
        names = listing(compress(self.names, few))
        return f"the standard error of {names} is zero, or rests on very few subjects. Use interval(..., kind='score')"

    def _rest_on_few_subjects(self) -> Bools:
        """Such an estimate is skewed, as a kappa near one is. Wilson's interval allows for that in a probability."""
        checked = ~self.probabilities & self.may_be_skewed
        if not checked.any() or len(checked) * len(self.table.counts) > _MOST_INFLUENCES:
            return np.zeros(len(checked), bool)
        squares = np.vstack(list(self.influence())) ** 2
        counts = self.table.counts
        is_constant = abs(self.estimand.J) @ np.ones(self.estimand.J.shape[1]) == 0
        has_no_variance = counts @ squares <= _NO_VARIANCE * abs(self.estimand.J) ** 2 @ self.estimand.margins.mu
        n_effective = (counts @ squares) ** 2 / (counts @ squares**2)
        return checked & ~is_constant & ((n_effective < _FEWEST_EFFECTIVE) | has_no_variance)

    def calibrated(self) -> Linearized:
        if self.doubt is None or self.by_working_fit is None:
            return self
        found = self.by_working_fit()
        warn_of_undetermined(self.labels, np.isnan(found.values) & ~self.estimand.unbounded)
        return replace(found, names=self.names, probabilities=self.probabilities, sizes=self.denominators)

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
        own = self.by_working_fit
        return replace(
            self,
            estimand=self.estimand.combined(matrix),
            names=range(len(matrix)),
            by_working_fit=None if own is None else lambda: own().mapped(matrix),
            probabilities=np.zeros(len(matrix), bool),
        )
