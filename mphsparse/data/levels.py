"""The levels of one variable, and the codes of a column."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.errors import DataError, ModelError, listing, require_count
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory

MISSING = -1
_NO_ANSWER = frozenset(["na", "n.a.", "n/a", "#n/a", "nan", "null", "none", ".", "-", "--", "?"])
_MOST_FRACTIONAL_LEVELS = 30  # a column with more distinct values, some of them fractions, is a measurement


@dataclass(frozen=True)
class Variable:
    """A categorical variable. `ordered` is false for plain text, whose levels are merely sorted."""

    name: Hashable
    levels: tuple[Any, ...]
    ordered: bool = True

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def numeric(self) -> bool:
        """Whether every level is a number."""
        return all(isinstance(level, Real) for level in self.levels)

    def require_order(self, purpose: str) -> None:
        """Refuse an ordinal use of levels that have no order. Two levels have one either way."""
        if not self.ordered and len(self) > 2:
            raise ModelError(
                f"{purpose} needs the order of the levels of {self.name!r}, which are plain text "
                f"({listing(map(repr, self.levels))}). Pass levels={{{self.name!r}: [...]}} with the data."
            )

    def scores(self, purpose: str) -> Floats:
        """The numeric levels, else 1..c."""
        if self.numeric:
            return np.array(self.levels, dtype=float)
        self.require_order(purpose)
        return np.arange(1.0, len(self) + 1)


def require_answered(variables: Iterable[Variable]) -> None:
    """Refuse a variable that has no levels, as one whose answers are all missing."""
    for variable in variables:
        if not len(variable):
            raise DataError(f"Nobody answered {variable.name!r}. Leave it out.")


def declared_levels(name: Hashable, levels: Iterable[Any]) -> tuple[Any, ...]:
    """The caller's list of levels, checked."""
    if isinstance(levels, str | set | frozenset) or not isinstance(levels, Iterable):
        raise DataError(f"The levels of {name!r} must be a list in their order, not {levels!r}.")
    index = pd.Index(list(levels), dtype=object, tupleize_cols=False)
    if not len(index) or index.has_duplicates or index.hasnans:
        raise DataError(f"The levels of {name!r} must be distinct, not missing, and at least one: {list(index)}.")
    return tuple(_plain(level) for level in index)


def encode(name: Hashable, column: Any, levels: Iterable[Any] | None = None) -> tuple[Variable, Ints]:
    """The variable that a pandas column holds, and its codes, with `MISSING` for a missing answer."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if categorical:
        codes, found = column.array.codes, [_plain(level) for level in column.dtype.categories]
    else:
        codes, found = _factorize(name, column)
    if levels is not None:
        variable = Variable(name, declared_levels(name, levels))
        return variable, _recode(variable, codes, found)
    if categorical:
        return Variable(name, tuple(found)), codes
    _check_found(name, found)
    try:
        variable = Variable(name, tuple(sorted(found)), not any(isinstance(level, str | bytes) for level in found))
    except TypeError:
        raise DataError(
            f"Column {name!r} mixes kinds of values ({listing(map(repr, found))}). Clean the column, or pass levels=."
        ) from None
    return variable, codes if list(variable.levels) == found else _recode(variable, codes, found)


def distinct_values(frame: Any, names: Sequence[Hashable]) -> list[Any]:
    """The distinct values of some columns, each in its own type."""
    return [pd.Series(frame[name].unique(), dtype=frame[name].dtype).dropna() for name in names]


def variables_from(found: list[list[Any]], names: Sequence[Hashable], levels: Mapping[Any, Any]) -> list[Variable]:
    """The variables, from the `distinct_values` of every partition."""
    columns = (pd.concat([part for part in parts if len(part)] or parts) for parts in zip(*found, strict=True))
    return [encode(name, column, levels.get(name))[0] for name, column in zip(names, columns, strict=True)]


def _factorize(name: Hashable, column: Any) -> tuple[Ints, list[Any]]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        values = np.ascontiguousarray(column.to_numpy(), np.int64)
        low, high = int(values.min()), int(values.max())
        if high - low < 2**16:  # counting beats hashing
            values = values - low
            present = np.bincount(values) > 0
            found = [low + level for level in np.flatnonzero(present).tolist()]
            return values if present.all() else (np.cumsum(present) - 1)[values], found
    try:
        codes, uniques = pd.factorize(column)
    except TypeError as error:
        raise DataError(f"Column {name!r} holds values that cannot be levels: {error}.") from None
    return codes, [_plain(level) for level in uniques]


def _plain(level: Any) -> Any:
    """A Python scalar; a whole float is the integer that it codes."""
    level = level.item() if isinstance(level, np.number | np.bool_ | np.str_) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _recode(variable: Variable, codes: Ints, found: list[Any]) -> Ints:
    place = {level: code for code, level in enumerate(variable.levels)}
    mapping = np.array([place.get(level, -2) for level in found] + [MISSING])
    recoded = mapping[codes]
    if (recoded == -2).any():
        strangers = [repr(found[code]) for code in np.unique(codes[recoded == -2])]
        raise DataError(
            f"Column {variable.name!r} holds {listing(strangers)}, which is not among its levels "
            f"({listing(map(repr, variable.levels), 10)})."
        )
    return recoded


def _check_found(name: Hashable, found: list[Any]) -> None:
    """Refuse levels that are most likely a fault in the data. Stating `levels=` accepts them."""
    fractions = [level for level in found if isinstance(level, float)]
    if not np.isfinite(fractions).all():
        raise DataError(f"Column {name!r} holds an infinite value. Clean the column.")
    if fractions and len(found) > _MOST_FRACTIONAL_LEVELS:
        raise DataError(
            f"Column {name!r} looks continuous: it has {len(found):,} distinct values, such as {fractions[0]!r}. "
            "Leave it out of variables=, cut it into classes, or pass levels= if these are its categories."
        )
    seen: dict[str, str] = {}
    for level in (level for level in found if isinstance(level, str)):
        key = " ".join(level.split()).casefold()
        if not key:
            raise DataError(f"Column {name!r} has blank answers. Make them missing, or pass levels= to keep them.")
        if seen.setdefault(key, level) != level:
            raise DataError(
                f"Column {name!r} has the levels {seen[key]!r} and {level!r}. "
                "Clean the column, or pass levels= to keep them apart."
            )
    if len(seen) == len(found) > 0:
        numbers = pd.to_numeric(pd.Series([key.replace(",", ".") for key in seen]), errors="coerce").notna()
        if numbers.any() and all(number or key in _NO_ANSWER for number, key in zip(numbers, seen, strict=True)):
            raise DataError(
                f"Column {name!r} holds numbers as text ({listing(map(repr, found), 10)}). Convert it with "
                "pandas.to_numeric, making any codes for no answer missing, or pass levels= to keep the text."
            )


def latent_variables(sizes: Mapping[Hashable, int], manifest: Any) -> tuple[Variable, ...]:
    """Variables with the levels 1..c, from their names and sizes."""
    if not isinstance(sizes, Mapping) or not sizes:
        raise ModelError(
            f"Latent variables are a mapping from names to numbers of levels, such as {{'U': 2}}, not {sizes!r}."
        )
    for name, size in sizes.items():
        require_count(f"The number of levels of {name!r}", size)
        if name in manifest:
            raise ModelError(f"{name!r} is observed, and so cannot name a latent variable.")
    require_memory(10_000 * prod(sizes.values()), "So many latent classes")
    return tuple(Variable(name, tuple(range(1, size + 1))) for name, size in sizes.items())


def cell_index(variables: Sequence[Variable], codes: Ints) -> Any:
    """A pandas index that labels the cells."""
    levels = [pd.Index(variable.levels, tupleize_cols=False, name=variable.name) for variable in variables]
    if len(levels) == 1:
        return levels[0][codes[:, 0]]
    return pd.MultiIndex(levels, list(codes.T), names=[level.name for level in levels], verify_integrity=False)
