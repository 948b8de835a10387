"""Where each row of the caller's data went. Estimates need only sums, but robust and survey inference need rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mphsparse.data.survey import Survey
from mphsparse.runtime.arrays import Floats, Ints

LEFT_OUT = -1


@dataclass(frozen=True, eq=False)
class RowMap:
    """The rows of the data, and the unit of the fit that each belongs to: a cell, a pattern or a subject.

    `index` labels the rows. `units` has `LEFT_OUT` for a row that takes no part; if it is None, row i is unit i.
    `weights` is the number of subjects in each row; if it is None, each row that takes part is one subject. If the
    rows were drawn by a `survey`, those are sampling weights.
    """

    index: pd.Index
    units: Ints | None = None
    weights: Floats | None = None
    survey: Survey | None = None

    @classmethod
    def of_kept(cls, index: pd.Index, weights: Floats | None) -> "RowMap":
        """The rows of positive weight are the units, in their order."""
        if weights is None or weights.all():
            return cls(index, None, weights)
        kept = weights > 0
        return cls(index, np.where(kept, np.cumsum(kept) - 1, LEFT_OUT), weights)

    @classmethod
    def joined(cls, parts: Sequence["RowMap"]) -> "RowMap":
        """The rows of several partitions, whose units are numbered on from one to the next."""
        if len(parts) == 1:
            return parts[0]
        units = []
        n_earlier = 0
        for part in parts:
            own = part.unit_of_each_row()
            units.append(np.where(own == LEFT_OUT, LEFT_OUT, own + n_earlier))
            n_earlier += int(own.max(initial=LEFT_OUT)) + 1
        index = parts[0].index.append([part.index for part in parts[1:]])
        return cls(index, np.concatenate(units), np.concatenate([part.weight_of_each_row() for part in parts]))

    def unit_of_each_row(self) -> Ints:
        """`units`, written out."""
        return np.arange(len(self.index)) if self.units is None else self.units.astype(np.intp)

    def weight_of_each_row(self) -> Floats:
        """`weights`, written out, with zero for a row that takes no part."""
        takes_part = np.ones(len(self.index), bool) if self.units is None else self.units != LEFT_OUT
        return takes_part * (1.0 if self.weights is None else self.weights)

    @property
    def sample_scale(self) -> float:
        """The factor that makes the weights of the rows that take part average one."""
        weights = self.weight_of_each_row()
        return float(np.count_nonzero(weights) / weights.sum())

    def scaled(self, factor: float) -> "RowMap":
        """With all the weights multiplied."""
        return replace(self, weights=self.weight_of_each_row() * factor)

    def regrouped(self, new_units: Ints) -> "RowMap":
        """The same rows, after unit u has become `new_units[u]`, which may be `LEFT_OUT`."""
        smallest_type = np.min_scalar_type(-len(new_units) - 1)
        if self.units is None:
            return replace(self, units=new_units.astype(smallest_type))
        lookup = np.append(new_units, LEFT_OUT).astype(smallest_type)  # the last entry serves the index LEFT_OUT
        return replace(self, units=lookup[self.units])

    def through(self, inner: "RowMap") -> "RowMap":
        """The same rows, where this map's units were in turn the rows of `inner`."""
        return self.regrouped(inner.unit_of_each_row())
