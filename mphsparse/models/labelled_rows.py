"""Match a caller's values for the cells of a table, or the rows of its matrices, by their labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, cast

import numpy as np
import pandas as pd

from mphsparse.data.levels import Variable
from mphsparse.quantities.arguments import ANY_DIMENSIONS, as_numbers
from mphsparse.quantities.by_label import Keys, as_values, order_by_label
from mphsparse.runtime.arrays import Floats, Ints


def keys_of_cells(variables: Sequence[Variable]) -> Keys:
    """The levels of each cell, in C order."""
    return Keys(tuple(own.name for own in variables), list(product(*(own.levels for own in variables))))


def keys_of_axis(matrix: Any, axis: int) -> Keys | None:
    """The labels of the rows or the columns of a data frame; None for pandas' default, and for any other matrix."""
    if not isinstance(matrix, pd.DataFrame | pd.Series):
        return None
    index = matrix.axes[axis if matrix.ndim == 2 else 0]
    keys = Keys.of_index(index)
    return None if keys == Keys.single(range(len(index))) else keys


def order_if_labelled(given: Keys | None, wanted: Keys | None, what: str) -> Ints | None:
    """For each of the `wanted` entries, its place among those `given`; None if those labels do not refer to them.

    The rows of a matrix often have labels that serve another end, such as the row numbers of a sorted frame.
    """
    if given is None or wanted is None:
        return None
    labels = set(given.arranged_as(wanted.names))
    if given.arranged_as(wanted.names) == wanted.tuples:  # even if some repeat
        return None
    is_unnamed = set(given.names) == {None}
    are_positions = is_unnamed and all(0 in part and set(part) == set(range(len(set(part)))) for part in _parts(given))
    has_its_names = not is_unnamed and set(given.names) == set(wanted.names)
    has_some_labels = not are_positions and not labels.isdisjoint(wanted.tuples)
    if labels == set(wanted.tuples) or has_its_names or has_some_labels:
        return order_by_label(given, [wanted], what, may_be_positions=False)
    return None


def _parts(keys: Keys) -> list[tuple[Any, ...]]:
    return list(zip(*keys.tuples, strict=False))


@dataclass(frozen=True, eq=False)
class Offset:
    """The numbers of `offset=` in the shape in which they came, and their labels in C order if they have any."""

    values: Floats
    keys: Keys | None = None
    is_dict: bool = False

    @classmethod
    def of(cls, offset: Any) -> "Offset":
        """Check and copy an array, a Series, a crosstab or a dict."""
        if not isinstance(offset, pd.Series | pd.DataFrame | Mapping):
            return cls(as_numbers(offset, "offset=", ANY_DIMENSIONS))
        labelled: Any = as_values(offset, "offset=")
        if labelled.is_dict:
            return cls(labelled.numbers, labelled.keys, is_dict=True)
        return cls(labelled.numbers.reshape(np.shape(cast(Any, offset))), labelled.keys)

    def order_for(self, wanted: Keys | None) -> Ints | None:
        """As `order_if_labelled`. The keys of a dict must always be those that are wanted."""
        if self.is_dict and self.keys is not None:
            positions = Keys.single(range(self.values.size))
            return order_by_label(self.keys, [wanted or positions], "offset=", may_be_positions=False)
        return order_if_labelled(self.keys, wanted, "offset=")

    def on_cells(self, variables: Sequence[Variable]) -> Floats:
        """With an axis for each variable, if the labels are their levels. Otherwise as they came."""
        if self.keys is None:
            return self.values
        cells = keys_of_cells(variables)
        order = self.order_for(cells)
        if order is None and self.keys.arranged_as(cells.names) != cells.tuples:
            return self.values
        in_order = self.values if order is None else self.values.ravel()[order]
        return in_order.reshape([len(variable) for variable in variables])
