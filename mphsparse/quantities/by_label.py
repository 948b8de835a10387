"""Match what a caller passes as a dict, a Series or a data frame by its labels, and never by position."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.data.levels import LEVELS_SHOWN
from mphsparse.errors import DataWarning, ModelError, listing, warn
from mphsparse.quantities.arguments import as_numbers
from mphsparse.runtime.arrays import Floats, Ints

Values: TypeAlias = ArrayLike | Mapping[Any, float]  # as a caller passes them


class Keys(NamedTuple):
    """A label for each of some entries, as a tuple with one part for each of the `names`, which may be None."""

    names: tuple[Hashable, ...]
    tuples: list[tuple[Any, ...]]

    @classmethod
    def single(cls, labels: Sequence[Any], name: Hashable = None) -> "Keys":
        """Labels of one part."""
        return cls((name,), [(label,) for label in labels])

    @classmethod
    def of_index(cls, index: pd.Index) -> "Keys":
        """The labels of a pandas index."""
        if isinstance(index, pd.MultiIndex):
            return cls(tuple(index.names), index.tolist())
        return cls.single(index.tolist(), index.name)

    def arranged_as(self, names: tuple[Hashable, ...]) -> list[tuple[Any, ...]]:
        """The tuples, with their parts in the order of `names` if those are its own names."""
        if len(self.names) != len(set(names)) or set(self.names) != set(names):
            return self.tuples
        places = [self.names.index(name) for name in names]
        return [tuple(key[place] for place in places) for key in self.tuples]

    def text(self) -> str:
        """The first few labels, for a message."""
        return listing((repr(key[0] if len(key) == 1 else key) for key in self.tuples), LEVELS_SHOWN)


def order_by_label(given: Keys, labellings: Sequence[Keys], what: str, may_be_positions: bool = True) -> Ints:
    """For each entry, the place of its label among those `given`. Any of the `labellings` of the entries may be used.

    If `may_be_positions`, pandas' default labels 0, 1, ... stand for positions. So do labels of which none names an
    entry, with a warning.
    """
    has_known_labels = False
    for wanted in labellings:
        place_of = {key: place for place, key in enumerate(given.arranged_as(wanted.names))}
        is_one_to_one = len(place_of) == len(given.tuples) == len(wanted.tuples)
        if is_one_to_one and set(place_of) == set(wanted.tuples):
            return np.array([place_of[key] for key in wanted.tuples])
        has_known_labels = has_known_labels or not set(place_of).isdisjoint(wanted.tuples)

    positions = np.arange(len(given.tuples))
    if may_be_positions and given == Keys.single(positions.tolist()):
        return positions
    mismatch = f"{what} has the labels {given.text()}, but the entries are {labellings[0].text()}."
    if has_known_labels or not may_be_positions:
        raise ModelError(f"{mismatch} Give each of those once, or pass a list or an array to match by position.")
    warn(f"{mismatch} They are matched by position. Use those labels, or pass a list or an array.", DataWarning)
    return positions


@dataclass(frozen=True, eq=False)
class Labelled:
    """Numbers with their labels, until they meet the entries that they are for."""

    keys: Keys
    numbers: Floats
    what: str  # begins a message
    is_dict: bool  # whose keys never stand for positions

    def in_order(self, labellings: Sequence[Keys]) -> Floats:
        """The numbers in the order of the entries."""
        return self.numbers[order_by_label(self.keys, labellings, self.what, not self.is_dict)]

    def tolist(self) -> dict[Any, float]:
        """The numbers as plain Python, as an array's method of this name gives them."""
        labels = [key[0] if len(key) == 1 else key for key in self.keys.tuples]
        return dict(zip(labels, self.numbers.tolist(), strict=True))


def as_values(values: Any, what: str) -> Floats | Labelled:
    """A checked copy of some numbers, with their labels if they have any. A data frame is read as a crosstab."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.DataFrame):
        return Labelled(cell_keys(values), as_numbers(values, what, dimensions=2).ravel(), what, is_dict=False)
    if isinstance(values, pd.Series):
        return Labelled(Keys.of_index(values.index), as_numbers(values, what), what, is_dict=False)
    if isinstance(values, Mapping):
        tuples = [key if isinstance(key, tuple) else (key,) for key in values]
        return Labelled(Keys((None,), tuples), as_numbers(list(values.values()), what), what, is_dict=True)
    return as_numbers(values, what)


def cell_keys(frame: pd.DataFrame) -> Keys:
    """The labels of the cells of a crosstab, in C order."""
    rows = Keys.of_index(frame.index)
    columns = Keys.of_index(frame.columns)
    return Keys((*rows.names, *columns.names), [(*row, *column) for row in rows.tuples for column in columns.tuples])
