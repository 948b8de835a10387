"""What the values of a data frame stand for: the caller's `missing_values=`, and the `metadata=` of a labelled file.

A `Codebook` is learnt once from all the data. It then cleans every partition, and new data, in the same way.
Here a *code* is a value that the file stores, such as 2 for "medium".
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mphsparse.data.answer_sets import is_collection
from mphsparse.data.frames import LABEL_KINDS, Frame, as_names, as_pandas, locate, with_pandas_categories
from mphsparse.data.labels import is_rising, number_in, numbers_in
from mphsparse.data.levels import MISSING, MOST_SCALE_POINTS, Variable, distinct_values, factorize, plain
from mphsparse.data.partitions import Partitions, is_dask
from mphsparse.errors import DataError

MissingValues: TypeAlias = Mapping[Any, Any] | Iterable[Any] | Hashable | None
Metadata: TypeAlias = object  # pyreadstat's, or a dict of its attributes
FrameWithMetadata: TypeAlias = tuple[Frame, Metadata]  # what pyreadstat's readers return

_VALUE_LABELS = "variable_value_labels"
_CODEBOOK = "mphsparse.codebook"  # the key in `attrs` under which a cleaned frame says how it was read


@dataclass(frozen=True, eq=False)
class Coding:
    """How one column is read. It may hold codes or their labels.

    The result has the labels if `categories` lists them; else numbers if `as_numbers`; else the column's own values.
    """

    missing: frozenset[Any] = frozenset()  # codes or labels
    missing_ranges: tuple[tuple[float, float], ...] = ()
    labels: Mapping[Any, Any] = field(default_factory=dict)  # by code
    categories: tuple[Any, ...] | None = None
    as_numbers: bool = False
    is_complete: bool = False  # whether the caller said that no other value is a missing code

    def is_missing(self, code: Any) -> bool:
        """Whether a code stands for no answer. The text "-9" is the same code as -9."""
        if code in self.missing or (code in self.labels and self.labels[code] in self.missing):
            return True
        number = number_in(code)
        if number is None:
            return False
        return number in self.missing or any(low <= number <= high for low, high in self.missing_ranges)

    def codes(self, values: Iterable[Any]) -> list[Any]:
        """The code of each value, which may be a code or a label."""
        code_of = {label: code for code, label in self.labels.items()}
        return [value if value in self.labels else code_of.get(value, value) for value in values]

    def cleaned(self, column: pd.Series) -> pd.Series:
        """The column with gaps for its missing codes, and with its labels or numbers."""
        column = with_pandas_categories(column)
        if column.dtype.kind in "fiu" and self.categories is None:
            return self._cleaned_numbers(column)
        places, found = factorize(column.name, column)
        codes = self.codes(found)
        is_answer = [not self.is_missing(code) for code in codes]

        if self.categories is not None:
            values = [self.labels.get(code, code) for code in codes]
            return self._labelled(column, places, values, is_answer, self.categories)
        if self.as_numbers:
            numbers = [number_in(code) if answer else np.nan for code, answer in zip(codes, is_answer, strict=True)]
            if None not in numbers:  # new data may hold other words, which their reader then refuses
                return pd.Series(np.array([*numbers, np.nan])[places], column.index, name=column.name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.set_categories(column.dtype.categories[is_answer])  # removal would sort the rest
        return column.where(np.array([*is_answer, False])[places])

    def _cleaned_numbers(self, column: pd.Series) -> pd.Series:
        """A column of numbers is masked as a whole, since it may have as many values as rows."""
        numbers = [number for number in map(number_in, [*self.missing, *self.labels]) if number is not None]
        gaps = column.isin([number for number in numbers if self.is_missing(number)]).to_numpy(bool)
        for low, high in self.missing_ranges:
            gaps = gaps | column.between(low, high).to_numpy(bool, na_value=False)
        if not gaps.any():
            return column
        if column.dtype.kind != "f":
            column = column.convert_dtypes()  # nullable, as floats would merge long identifiers
        return column.mask(gaps)

    @staticmethod
    def _labelled(
        column: pd.Series, places: Any, values: list[Any], is_answer: list[bool], known: tuple[Any, ...]
    ) -> pd.Series:
        """Ordered categories. A value that is new becomes a further one, so that its reader can name it."""
        answers = [value for value, answer in zip(values, is_answer, strict=True) if answer]
        position = {label: place for place, label in enumerate(dict.fromkeys([*known, *answers]))}
        new_places = [position[value] if answer else MISSING for value, answer in zip(values, is_answer, strict=True)]
        dtype = pd.CategoricalDtype(pd.Index(list(position), tupleize_cols=False), ordered=True)
        labelled = pd.Categorical.from_codes(np.array([*new_places, MISSING])[places], dtype=dtype)
        return pd.Series(labelled, column.index, name=column.name)

    def scale(self) -> tuple[tuple[Any, float], ...] | None:
        """Every label with its score, in the order of the codes: the code, unless the labels are numbers themselves."""
        codes = [code for code in self.labels if not isinstance(code, str) and not self.is_missing(code)]
        if self.categories is None or not codes:
            return None
        labels = [self.labels[code] for code in sorted(codes)]
        return tuple(zip(labels, numbers_in(labels) or map(float, sorted(codes)), strict=True))


AS_IT_IS = Coding()


@dataclass(frozen=True, eq=False)
class Codebook:
    """The `Coding` of each column that has one. The `unread` columns have labels in the frame's `attrs` alone."""

    codings: Mapping[Hashable, Coding] = field(default_factory=dict)
    unread: frozenset[Hashable] = frozenset()

    def __deepcopy__(self, memo: Any) -> "Codebook":
        """Itself, as it never changes. pandas copies `attrs` at every step."""
        return self

    @staticmethod
    def behind(cleaned: pd.DataFrame) -> "Codebook":
        """The codebook that cleaned a frame, or the frame that these rows are from."""
        return cleaned.attrs.get(_CODEBOOK, NO_CODES)

    @classmethod
    def of(
        cls,
        frame: Any,
        measured: Sequence[Hashable],
        missing_values: MissingValues,
        metadata: Metadata,
        declared: Mapping[Any, Any],
        auxiliary: Iterable[Hashable | None] = (),
    ) -> "Codebook":
        """Learn from a pandas or Dask frame. `declared` are the caller's levels.

        `measured` are the answers and covariates. The `auxiliary` columns are counts, weights and identifiers: they
        get no labels, and only the missing values that are stated for them by name, since a count of 99 is no code.
        """
        unread = _labelled_in_attrs(frame) if metadata is None else frozenset()
        if missing_values is None and metadata is None:
            return cls(unread=unread) if unread else NO_CODES
        columns = list(frame.columns)
        stated = _missing_by_column(missing_values, measured, columns)
        used = dict.fromkeys([*measured, *(name for name in auxiliary if name is not None)])
        codings = {name: _coding(name, stated.get(name), metadata) for name in used if name in columns}
        codings = {name: coding for name, coding in codings.items() if name in stated or _says_something(coding)}

        # Plain numbers are not listed, as there may be very many.
        names = [name for name, coding in codings.items() if coding.labels or frame[name].dtype.kind in LABEL_KINDS]
        parts = Partitions.of(frame).map(distinct_values, names) if names else []
        found = {
            name: list(dict.fromkeys(plain(value) for part in own for value in part.tolist()))
            for name, own in zip(names, zip(*parts, strict=True), strict=True)
        }
        for name in names:
            _require_distinct_labels(name, codings[name], found[name])
            as_numbers = _holds_numbers(codings[name], found[name], frame[name].dtype, declared.get(name))
            codings[name] = replace(codings[name], as_numbers=as_numbers)
        labelled = [name for name in names if name in measured and codings[name].labels]
        for name, categories in _categories(labelled, codings, found, declared).items():
            codings[name] = replace(codings[name], categories=categories)
        return cls(codings, unread)

    def cleaned(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame in which the columns that have a coding are cleaned. The others are not copied."""
        if not self.codings:
            return frame
        frame = frame.copy(deep=False)
        frame.attrs = {_CODEBOOK: self}
        for place, name in enumerate(frame.columns):
            if name in self.codings:
                frame.isetitem(place, self.codings[name].cleaned(frame.iloc[:, place]).array)
        return frame

    def read_new(self, data: Any) -> pd.DataFrame:
        """New data, cleaned as those of the fit were. If they come with metadata, their codes are read by those."""
        frame, metadata = frame_and_metadata(data, None)
        frame = as_pandas(frame)
        if metadata is None:
            return self.cleaned(frame)
        codings = {}
        for name in frame.columns:
            old = self.codings.get(name, AS_IT_IS)
            new = _coding(name, None, metadata)
            codings[name] = replace(
                old,
                missing=old.missing | new.missing,
                missing_ranges=old.missing_ranges + new.missing_ranges,
                labels=new.labels or old.labels,
            )
        return Codebook({name: coding for name, coding in codings.items() if _says_something(coding)}).cleaned(frame)

    def scored(self, variable: Variable) -> Variable:
        """The variable with the file's codes as its scores, unless the caller put its labels in another order."""
        if variable.name in self.unread:
            return replace(variable, labels_in_attrs=True)
        scale = self.codings[variable.name].scale() if variable.name in self.codings else None
        if scale is None:
            return variable
        place_of = {label: place for place, (label, _) in enumerate(scale)}
        if not set(variable.levels) <= set(place_of) or not is_rising(place_of[level] for level in variable.levels):
            return variable
        return replace(variable, scale=scale)


NO_CODES = Codebook()


def frame_and_metadata(data: Any, metadata: Metadata) -> tuple[Any, Metadata]:
    """A pandas or Dask frame and its metadata, from any frame or from the pair that pyreadstat returns."""
    if is_pair(data):
        data, own = data
        metadata = own if metadata is None else metadata
    return (data if is_dask(data) else as_pandas(data)), metadata


def is_pair(data: Any) -> bool:
    """Whether this is a frame with its metadata, as pyreadstat's readers return them."""
    return isinstance(data, tuple) and len(data) == 2 and hasattr(data[1], _VALUE_LABELS)


def _labelled_in_attrs(frame: Any) -> frozenset[Hashable]:
    """The columns whose labels `pandas.read_spss` has left in the frame's `attrs`."""
    labels = frame.attrs.get(_VALUE_LABELS) if isinstance(frame, pd.DataFrame) else None
    return frozenset(labels) if isinstance(labels, Mapping) else frozenset()


def _missing_by_column(
    missing_values: MissingValues, measured: Sequence[Hashable], columns: list[Hashable]
) -> dict[Hashable, list[Any]]:
    """`missing_values=` as a list for each column that it concerns."""
    if missing_values is None:
        return {}
    by_column = missing_values if isinstance(missing_values, Mapping) else dict.fromkeys(measured, missing_values)
    lists = {}
    for name, values in by_column.items():
        locate(name, columns, "column (named in missing_values=)")
        lists[name] = as_names(values)
        if isinstance(values, Mapping) or not all(isinstance(value, Hashable) for value in lists[name]):
            raise DataError(f"missing_values= takes a value, a list of them, or a dict by column, not {values!r}.")
    return lists


def _entry(metadata: Metadata, attribute: str, name: Hashable) -> Any:
    """What one of the metadata's dicts has for a column."""
    if metadata is None:
        return None
    attributes = metadata if isinstance(metadata, Mapping) else getattr(metadata, "__dict__", {})
    if _VALUE_LABELS not in attributes:
        raise DataError(
            "metadata= takes the second result of pyreadstat's read_sav or read_dta, or a dict with the key "
            f"{_VALUE_LABELS!r}, not this {type(metadata).__name__}."
        )
    return (attributes.get(attribute) or {}).get(name)


def _coding(name: Hashable, stated: list[Any] | None, metadata: Metadata) -> Coding:
    """What the arguments say of one column, before its values are seen."""
    missing = {*(stated or ()), *(_entry(metadata, "missing_user_values", name) or ())}  # Stata's .a to .z
    ranges = []
    for entry in _entry(metadata, "missing_ranges", name) or ():
        low, high = (entry["lo"], entry["hi"]) if isinstance(entry, Mapping) else (entry, entry)
        if low == high:
            missing.add(low)
        else:
            ranges.append((low, high))
    labels = {plain(code): label for code, label in (_entry(metadata, _VALUE_LABELS, name) or {}).items()}
    missing |= {number_in(value) for value in missing if isinstance(value, str)} - {None}
    return Coding(frozenset(missing), tuple(ranges), labels, is_complete=stated == [])


def _says_something(coding: Coding) -> bool:
    return bool(coding.missing or coding.missing_ranges or coding.labels)


def _answers(coding: Coding, found: list[Any]) -> list[Any]:
    """The codes in use that are not missing. Among a file's codes, a collection is a coarsened answer."""
    codes = [code for code in coding.codes(found) if not coding.is_missing(code)]
    return [code for code in codes if not is_collection(code)] if coding.labels else codes


def _require_distinct_labels(name: Hashable, coding: Coding, found: list[Any]) -> None:
    """Refuse a column in which a label has replaced several codes, unless they are all missing."""
    for label in set(coding.labels.values()).intersection(found).difference(coding.labels):
        codes = [code for code, own in coding.labels.items() if own == label]
        if len(codes) > 1 and not all(map(coding.is_missing, codes)):
            raise DataError(
                f"In column {name!r}, {label!r} is the label of the codes {codes}. Read the file without "
                "apply_value_formats."
            )


def _holds_numbers(coding: Coding, found: list[Any], dtype: Any, declared: Any) -> bool:
    """Whether a column would have been one of numbers, but for its labels or its words for no answer."""
    answers = _answers(coding, found)
    if numbers_in(answers) is None:
        return False
    if coding.labels:
        return not any(isinstance(code, str) for code in answers)
    if declared is not None or numbers_in(found) is not None:
        return False
    # A few categories were most likely meant as such.
    return not isinstance(dtype, pd.CategoricalDtype) or len(answers) > MOST_SCALE_POINTS


def _categories(
    names: list[Hashable],
    codings: Mapping[Hashable, Coding],
    found: Mapping[Hashable, list[Any]],
    declared: Mapping[Any, Any],
) -> dict[Hashable, tuple[Any, ...]]:
    """The labels in use, in the order of their codes, for the columns whose answers all have labels of their own.

    The others keep their codes: a scale with only its ends labelled, or an age with only 99 labelled.
    """
    categories = {}
    unlabelled = []
    for name in names:
        coding = codings[name]
        codes = sorted(set(_answers(coding, found[name])), key=lambda code: (isinstance(code, str), code))
        labels = tuple(coding.labels.get(code, code) for code in codes)
        every_label = [label for code, label in coding.labels.items() if not coding.is_missing(code)]
        is_labelled = set(codes) <= set(coding.labels) and len(set(every_label)) == len(every_label)
        if name in declared:  # the caller's levels are either codes or labels
            if not set(every_label).isdisjoint(as_names(declared[name])):
                categories[name] = labels
        elif is_labelled or not coding.as_numbers:
            categories[name] = labels
        else:
            unlabelled.append(coding.labels)
    # Columns with one set of labels stay comparable: all have their labels, or none has.
    return {name: own for name, own in categories.items() if name in declared or codings[name].labels not in unlabelled}
