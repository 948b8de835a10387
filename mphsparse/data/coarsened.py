"""Read a column in which some answers are known only to lie in a set of levels."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mphsparse.data.answer_sets import OneOf, is_collection
from mphsparse.data.codebook import AS_IT_IS, NO_CODES, Codebook, Coding
from mphsparse.data.frames import locate, with_pandas_categories
from mphsparse.data.labels import number_in, numbers_in
from mphsparse.data.levels import (
    LEVELS_SHOWN,
    MISSING,
    Variable,
    declared_levels,
    encode_found,
    factorize,
    plain,
    recode,
)
from mphsparse.errors import DataError, DataWarning, listing, warn
from mphsparse.runtime.arrays import Ints

Coarsened: TypeAlias = Mapping[Any, Mapping[Any, Iterable[Any]]] | None  # by column, the levels behind some labels
_Sets: TypeAlias = dict[Any, tuple[Any, ...]]  # the members of each value that is a coarsened answer


@dataclass(frozen=True, eq=False)
class KnownCodes:
    """A variable that was learnt from all the data, and the code of each value there."""

    variable: Variable
    code_of: Mapping[Any, int]

    def recoded(self, places: Ints, found: list[Any]) -> Ints:
        """Codes, from positions among the values `found`."""
        return recode(self.variable, places, found, self.code_of)


@dataclass(frozen=True, eq=False)
class SetReader:
    """Reads cleaned columns. `labels` has the caller's `coarsened=`, and `missing` is the argument of that name."""

    missing: str
    labels: Mapping[Hashable, _Sets] = field(default_factory=dict)
    codebook: Codebook = NO_CODES

    @classmethod
    def of(cls, coarsened: Coarsened, names: Sequence[Hashable], missing: str, codebook: Codebook) -> "SetReader":
        """Check the caller's `coarsened=`, which may concern the columns `names`."""
        if coarsened is None:
            return cls(missing, {}, codebook)
        if not isinstance(coarsened, Mapping) or not all(isinstance(own, Mapping) for own in coarsened.values()):
            raise DataError(
                f"coarsened= takes a dict by column, such as {{'a': {{'1 or 2': [1, 2]}}}}, not {coarsened!r}."
            )
        labels = {}
        for name, own in coarsened.items():
            locate(name, names, "variable (named in coarsened=)")
            labels[name] = {plain(label): _stated_members(name, label, members) for label, members in own.items()}
        return cls(missing, labels, codebook)

    def encode(self, name: Hashable, column: pd.Series, levels: Any) -> tuple[Variable, Ints]:
        """As `levels.encode`, with codes for the sets too. `levels` may also be what `learn` gave."""
        column = with_pandas_categories(column)
        places, found = factorize(name, column)
        known = levels if isinstance(levels, KnownCodes) else self._known_codes(name, found, column.dtype, levels)
        if known is None:
            return encode_found(name, places, found, column.dtype, levels)
        return replace(known.variable, name=name), known.recoded(places, found)

    def learn(self, name: Hashable, column: pd.Series, levels: Any) -> KnownCodes:
        """How to encode any part of this column."""
        column = with_pandas_categories(column)
        places, found = factorize(name, column)
        known = self._known_codes(name, found, column.dtype, levels)
        if known is not None:
            return known
        variable, _ = encode_found(name, places, found, column.dtype, levels)
        return KnownCodes(variable, {level: code for code, level in enumerate(variable.levels)})

    def _known_codes(self, name: Hashable, found: list[Any], dtype: Any, levels: Any) -> KnownCodes | None:
        """The codes of the distinct values `found`; None if each is a level."""
        if name not in self.labels and not any(map(is_collection, found)):
            return None
        stated = None
        if levels is not None:
            stated = levels.levels if isinstance(levels, Variable) else declared_levels(name, levels)
        coding = self.codebook.codings.get(name, AS_IT_IS)
        sets = {**self._collections(name, found, dtype, stated), **self._labelled(name, found, stated, coding)}
        if not sets:
            return None

        # A set that is empty, or that holds a missing value, says nothing.
        informative = {
            value: tuple(_as_cleaned(member, coding) for member in members)
            for value, members in sets.items()
            if members and not any(_is_missing(member, coding) for member in members)
        }
        members = list(dict.fromkeys(member for own in informative.values() for member in own))
        level_of = _plain_levels([value for value in found if value not in sets], members, stated)
        values = list(dict.fromkeys(level_of.values()))
        has_own_levels = stated is not None or isinstance(dtype, pd.CategoricalDtype)
        candidates = values if has_own_levels else list(dict.fromkeys([*values, *members]))
        variable, _ = encode_found(name, np.zeros(0, int), candidates, dtype, levels)
        known = _with_sets(variable, level_of, informative)
        return replace(known, code_of={**dict.fromkeys(sets, MISSING), **known.code_of})

    def _collections(self, name: Hashable, found: list[Any], dtype: Any, stated: tuple[Any, ...] | None) -> _Sets:
        """The values that are collections of levels, and no levels themselves."""
        marked: _Sets = {value: value for value in found if isinstance(value, OneOf)}
        doubtful = [value for value in found if is_collection(value) and value not in marked]
        singles = {value for value in found if not is_collection(value)}
        if stated is not None:
            return marked | {value: tuple(value) for value in doubtful if value not in stated}
        if isinstance(dtype, pd.CategoricalDtype) and singles:
            doubtful = [value for value in doubtful if set(value) <= singles]
            if doubtful and self.missing == "error":  # somebody made it a category, and asked for nothing else
                _warn_of_level(name, doubtful[0], "missing='keep'")
                return marked
        elif not singles and all(is_collection(member) for own in marked for member in own):
            if self.missing == "keep":
                _warn_of_nested_levels(name, doubtful)
            return marked
        return marked | {value: tuple(value) for value in doubtful}

    def _labelled(self, name: Hashable, found: list[Any], stated: tuple[Any, ...] | None, coding: Coding) -> _Sets:
        """The values that `coarsened=` names. The text "12" is the same label as 12."""
        labels = {_as_cleaned(label, coding): members for label, members in self.labels.get(name, {}).items()}
        for label in labels:
            if label in (stated or ()) or any(label in members for members in labels.values()):
                raise DataError(f"In column {name!r}, {label!r} cannot be both a level and a label in coarsened=.")
        by_key = {_key(label): members for label, members in labels.items()}
        return {value: by_key[_key(value)] for value in found if _key(value) in by_key}


def _key(value: Any) -> Any:
    number = number_in(value)
    return value if number is None else number


def _stated_members(name: Hashable, label: Any, members: Any) -> tuple[Any, ...]:
    is_list = isinstance(members, Iterable) and not isinstance(members, str | bytes | Mapping)
    listed = tuple(members) if is_list else ()
    if not listed or not all(isinstance(member, Hashable) for member in listed):
        raise DataError(f"In coarsened=, {label!r} of {name!r} needs a list of its levels, not {members!r}.")
    return listed


def _as_cleaned(value: Any, coding: Coding) -> Any:
    """A file's code or its label, whichever the cleaned column holds."""
    (code,) = coding.codes([plain(value)])
    return code if coding.categories is None else coding.labels.get(code, code)


def _is_missing(member: Any, coding: Coding) -> bool:
    return not is_collection(member) and (bool(pd.isna(member)) or coding.is_missing(member))


def _plain_levels(values: list[Any], members: list[Any], stated: tuple[Any, ...] | None) -> dict[Any, Any]:
    """The level that each exact answer is. A label such as "1 or 2" makes a file's whole column of numbers text."""
    numbers = numbers_in(values)
    are_meant_as_numbers = members and not any(isinstance(level, str) for level in [*members, *(stated or ())])
    if numbers is None or not are_meant_as_numbers:
        return dict(zip(values, values, strict=True))
    pairs = zip(values, numbers, strict=True)
    return {value: plain(float(number)) if isinstance(value, str) else value for value, number in pairs}


def _with_sets(variable: Variable, level_of: Mapping[Any, Any], sets: _Sets) -> KnownCodes:
    """Number the distinct sets in the order of their levels. One of a single level is that level."""
    position = {level: code for code, level in enumerate(variable.levels)}
    positions_of = {}
    for value, members in sets.items():
        strangers = [member for member in members if member not in position]
        if strangers:
            raise DataError(
                f"In column {variable.name!r}, the answer {value!r} may be {strangers[0]!r}, which is not among its "
                f"levels ({listing(map(repr, variable.levels), LEVELS_SHOWN)}). List them all in levels=."
            )
        positions_of[value] = tuple(sorted({position[member] for member in members}))

    distinct = sorted({own for own in positions_of.values() if len(own) > 1})
    code_of_set = {own: code for code, own in enumerate(distinct, len(variable) + 1)}
    code_of = {value: position[level] for value, level in level_of.items() if level in position}
    code_of |= {value: code_of_set.get(own, own[0]) for value, own in positions_of.items()}
    in_levels = tuple(tuple(variable.levels[code] for code in own) for own in distinct)
    return KnownCodes(replace(variable, sets=in_levels), code_of)


def _warn_of_nested_levels(name: Hashable, levels: list[Any]) -> None:
    """Warn of levels such as (1,), (2,) and (1, 2), which look like exact answers and a coarsened one."""
    alone = {member for level in levels if len(level) == 1 for member in level}
    nested = [level for level in levels if len(level) > 1 and set(level) <= alone]
    if nested:
        _warn_of_level(name, nested[0], "the single levels as levels=")


def _warn_of_level(name: Hashable, level: Any, way_out: str) -> None:
    warn(
        f"In column {name!r}, {level!r} is taken as a level of its own. If it means one of those levels, pass "
        f"{way_out}; otherwise list it in levels=.",
        DataWarning,
    )
