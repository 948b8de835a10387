"""The columns of a survey design, with one row for each sampled subject: read, checked, and named in errors."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.levels import factorize, holds_plain_integers, plain
from mphsparse.data.numbering import ranks_by_counting
from mphsparse.data.waves import subject_text
from mphsparse.errors import DataError
from mphsparse.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class DesignColumns:
    """With `are_subjects`, the index of `frame` has the keys of long data. Otherwise it labels the caller's rows."""

    frame: pd.DataFrame
    are_subjects: bool

    def __len__(self) -> int:
        return len(self.frame)

    def row_text(self, row: int) -> str:
        """A row, for a message."""
        index = self.frame.index
        return subject_text(index, row) if self.are_subjects else f"row {plain(index[row])!r}"

    def labels_text(self, names: Sequence[Hashable], row: int) -> str:
        """What some columns have in a row, for a message."""
        return ", ".join(f"{name}={plain(self.frame[name].iloc[row])!r}" for name in names)

    def _refuse(self, name: Hashable, what: str, fault: str, faulty: Bools, way_out: str) -> None:
        if faulty.any():
            rows = "subjects" if self.are_subjects else "rows"
            raise DataError(
                f"The {what} in column {name!r} is {fault} in {int(faulty.sum()):,} of the {rows}, the first being "
                f"{self.row_text(int(faulty.argmax()))}. {way_out}"
            )

    def numbers(self, name: Hashable, what: str, way_out: str, finite: bool = True) -> Floats:
        """A column of numbers that are not negative."""
        column = self.frame[name]
        if column.dtype.kind in "mMc":
            raise DataError(f"The {what} in column {name!r} must be a number, not {plain(column.iloc[0])!r}.")
        if column.dtype.kind not in "fiub":
            parsed = pd.to_numeric(column.astype(object), errors="coerce")
            self._refuse(name, what, "no number", (parsed.isna() & column.notna()).to_numpy(), way_out)
            column = parsed
        values = column.to_numpy(float, na_value=np.nan, copy=True)
        if not (values.min(initial=0.0) >= 0 and values.max(initial=0.0) < np.inf):
            self._refuse(name, what, "missing", np.isnan(values), way_out)
            self._refuse(name, what, "negative", values < 0, way_out)
            self._refuse(name, what, "infinite", np.isinf(values) & finite, way_out)
        return values

    def weights(self, name: Hashable, what: str = "weight") -> Floats:
        """A column of weights."""
        return self.numbers(name, what, "Give a row that is to take no part the weight 0.")

    def population(self, name: Any) -> Floats:
        """A column of population counts, or one number for all rows. Infinity is sampling with replacement."""
        if is_constant(name, list(self.frame.columns)):
            return np.full(len(self), float(name))
        way_out = "Every row needs the count of its stratum or cluster."
        return self.numbers(name, "population count", way_out, finite=False)

    def mask(self, name: Hashable) -> Bools:
        """The column of a domain."""
        column = self.frame[name]
        self._refuse(name, "domain", "missing", column.isna().to_numpy(), "Fill it in with True or False.")
        if column.dtype.kind != "b":
            is_boolean = column.astype(object).isin([0, 1]).to_numpy()
            self._refuse(name, "domain", "neither true nor false", ~is_boolean, "Make it a Boolean column.")
        return column.astype(object if isinstance(column.dtype, pd.CategoricalDtype) else bool).to_numpy(bool)

    def codes(self, names: Sequence[Hashable], what: str, within: Ints | None = None) -> Ints:
        """A number from 0 for each combination of the labels, and of the numbers `within`."""
        codes = within
        for name in names:
            own, labels = _factorized(self.frame[name])
            way_out = f"Every row needs its {what}, also one that takes no part."
            if own.min(initial=0) < 0:
                self._refuse(name, what, "missing", own < 0, way_out)
            self._require_clean(name, what, labels, own, way_out)
            codes = own if codes is None else _renumbered(codes * len(labels) + own)
        return np.zeros(len(self), np.intp) if codes is None else codes

    def _require_clean(self, name: Hashable, what: str, labels: pd.Index, codes: Ints, way_out: str) -> None:
        """Refuse blank labels, and two that would split one cluster or stratum."""
        if labels.dtype.kind != "O":
            return
        texts = pd.Index([str(label).strip() for label in labels])
        self._refuse(name, what, "missing", np.asarray(texts == "")[codes], way_out)
        if texts.has_duplicates:
            alike = labels[texts == texts[texts.duplicated()][0]]
            raise DataError(f"Column {name!r} has both {alike[0]!r} and {alike[1]!r}. Spell each {what} in one way.")


def _factorized(column: pd.Series) -> tuple[Ints, pd.Index]:
    """As `pandas.factorize`, in any order. Counting is faster than hashing."""
    if holds_plain_integers(column):
        codes, labels = factorize(column.name, column)
        return codes, pd.Index(labels, dtype=column.dtype)
    return pd.factorize(column)


def _renumbered(keys: Ints) -> Ints:
    """The rank of each key among those that occur."""
    if keys.max(initial=0) > len(keys):
        return pd.factorize(keys)[0]
    return ranks_by_counting(keys)[0]


def is_constant(population: Any, columns: list[Any]) -> bool:
    """Whether an entry of `population=` is a count, and not the name of a column."""
    return isinstance(population, Real) and population not in columns
