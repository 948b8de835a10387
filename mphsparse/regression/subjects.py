"""The subjects of one partition, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data import cells
from mphsparse.data.numbering import a_row_of_each
from mphsparse.runtime import threads
from mphsparse.runtime.arrays import Floats, Ints

_OPERATIONS_PER_PICK = 5  # of a value that is not in the cache
_PROBE = 2000  # rows that are looked at to judge whether covariates repeat
_MOSTLY_DISTINCT = 0.9  # of the probe: then merging would cost more than it saves


@dataclass(frozen=True, eq=False)
class Subjects:
    """Units with covariates, each of which has the entries `ptr[i]:ptr[i + 1]`; without `ptr`, the one entry i.

    `columns` are arrays whose first axis runs over the units. An entry is an outcome and its weight (default one).
    """

    columns: tuple[Any, ...]
    outcomes: Ints
    weights: Floats | None = None
    ptr: Ints | None = None
    clusters: Any = None

    def __len__(self) -> int:
        return len(self.outcomes) if self.ptr is None else len(self.ptr) - 1

    @property
    def unit_of_each_entry(self) -> Ints:
        """The unit to which each entry belongs."""
        units = np.arange(len(self))
        return units if self.ptr is None else units.repeat(np.diff(self.ptr))

    def entries(self, start: int, stop: int) -> tuple[Ints, Ints, Floats]:
        """ptr, outcomes and weights of the units start..stop, as the kernels take them."""
        if self.ptr is None:
            part = slice(start, stop)
            ptr = np.arange(stop - start + 1)
        else:
            part = slice(self.ptr[start], self.ptr[stop])
            ptr = self.ptr[start : stop + 1] - part.start
        weights = np.ones(ptr[-1]) if self.weights is None else np.array(self.weights[part], dtype=float)
        return ptr, self.outcomes[part].astype(np.int64), weights

    def merged(self) -> "Subjects":
        """With equal covariate rows as one unit, if they seem to repeat."""
        has_plain_rows = self.ptr is None and all(column.ndim == 1 for column in self.columns)
        if not has_plain_rows or not len(self) or self._seems_distinct():
            return self
        unit = _patterns(self.columns, len(self))
        a_row_of = a_row_of_each(unit)
        n_units = len(a_row_of)

        n_outcomes = int(self.outcomes.max()) + 1
        keys, entry = np.unique(unit * n_outcomes + self.outcomes, return_inverse=True)
        return Subjects(
            columns=tuple(column[a_row_of] for column in self.columns),
            outcomes=keys % n_outcomes,
            weights=np.bincount(entry, self.weights).astype(float),
            ptr=np.searchsorted(keys, np.arange(n_units + 1) * n_outcomes),
        )

    def _seems_distinct(self) -> bool:
        """Whether a probe of a large partition finds few repeats. One continuous column settles it cheaply."""
        if len(self) <= _PROBE:
            return False
        most = _MOSTLY_DISTINCT * _PROBE
        probe = [column[:: len(self) // _PROBE][:_PROBE] for column in self.columns]
        return any(len(pd.unique(column)) > most for column in probe) or _patterns(probe, _PROBE).max() > most

    def unmerged(self) -> "Subjects":
        """With each entry as a unit of its own."""
        if self.ptr is None:
            return self
        unit = self.unit_of_each_entry
        clusters = None if self.clusters is None else self.clusters[unit]
        return Subjects(tuple(column[unit] for column in self.columns), self.outcomes, self.weights, None, clusters)

    def take(self, rows: Ints | slice) -> "Subjects":
        """Some rows of subjects that are not merged, without their clusters."""
        weights = None if self.weights is None else self.weights[rows]
        outcomes = self.outcomes[rows]
        work = 0 if isinstance(rows, slice) else _OPERATIONS_PER_PICK * len(outcomes) * len(self.columns)
        return Subjects(tuple(threads.run(itemgetter(rows), self.columns, work)), outcomes, weights)

    def thinned(self, step: int) -> "Subjects":
        """Every step-th unit, copied so that each pass reads no other; all of them, if they are merged."""
        if self.ptr is not None:
            return self
        return self.take(np.arange(0, len(self), step))

    def reweighted(self, weights: Floats) -> "Subjects":
        """With another weight for each entry."""
        return replace(self, weights=weights)


def _patterns(columns: Sequence[Any], n: int) -> Ints:
    """A number for each distinct row of the columns."""
    coded = [pd.factorize(column) for column in columns]
    codes = np.array([codes for codes, _ in coded], dtype=np.int64).reshape(len(coded), n).T
    return cells.distinct(codes, [len(levels) for _, levels in coded])[1]
