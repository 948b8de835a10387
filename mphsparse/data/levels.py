"""The levels of one variable, and the codes of a column. The *code* of an answer is the position of its level."""

from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.answer_sets import OneOf, coarsened_error, hashable, is_collection
from mphsparse.data.frames import with_pandas_categories
from mphsparse.data.labels import is_alphabetical, is_numbered, is_rising, numbers_in
from mphsparse.data.numbering import ranks_by_counting
from mphsparse.errors import DataError, DataWarning, ModelError, listing, require_count, warn
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import require_memory

MISSING = -1  # the code of a missing answer, as in pandas
_NOT_A_LEVEL = -2  # the code of a value that the declared levels leave out
_UNHASHABLE = TypeError, NotImplementedError  # what pandas and Arrow raise when asked for the distinct ones among lists

# Common ways to write "no answer" in a column of numbers, which make it text when it is read.
NO_ANSWER_SIGNS = frozenset(["na", "n.a.", "n/a", "#n/a", "nan", "null", ".", "-", "--", "?"])
MOST_SCALE_POINTS = 12  # more distinct numbers than a rating scale or the months have are amounts
_MOST_FRACTIONAL_LEVELS = 30  # a column with more distinct values, some of them fractions, is a measurement
_MOST_COUNTED_RANGE = 2**16  # for integers in a narrower range, counting beats hashing, and its table is small
LEVELS_SHOWN = 10  # in a message: enough for a whole rating scale
_BYTES_PER_CLASS = 10_000  # a rough allowance for each latent class, so that an absurd number of them is refused early


@dataclass(frozen=True)
class Variable:
    """A categorical variable.

    `ordered` is false for plain text, whose levels are merely sorted. The order is `assumed` if it is that of
    categories that are merely alphabetical: it is used, with a warning. Levels are `stated` if the caller listed them.

    `scale` has labels in order, each with its score, where those do not follow from the levels: a file's codes, or the
    scale of several variables that are compared. It may have more labels than there are levels, and its order too
    may be merely assumed. `labels_in_attrs` says that the frame's `attrs` have a file's labels, which were not read.

    `sets` are the coarsened answers, such as "1 or 2": each is a tuple of the levels that the answer may be. The code
    of a level is its position, the next code is a missing answer, and the codes of the sets follow that.
    """

    name: Hashable
    levels: tuple[Any, ...]
    ordered: bool = True
    # These have defaults for a pickle that lacks them, and do not make two variables differ.
    assumed: bool = field(default=False, compare=False, repr=False)
    stated: bool = field(default=False, compare=False, repr=False)
    scale: tuple[tuple[Any, float], ...] | None = field(default=None, compare=False, repr=False)
    scale_assumed: bool = field(default=False, compare=False, repr=False)
    sets: tuple[tuple[Any, ...], ...] = field(default=(), repr=False)  # this default too serves an old pickle
    labels_in_attrs: bool = field(default=False, compare=False, repr=False)

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def n_codes(self) -> int:
        """The number of codes: one for each level, one for a missing answer, and one for each of `sets`."""
        return len(self) + 1 + len(self.sets)

    @property
    def evidence(self) -> Bools:
        """For each code, the levels that it may be: an array of shape (n_codes, levels)."""
        possible = np.eye(self.n_codes, len(self), dtype=bool)
        possible[len(self)] = True
        for code, members in enumerate(self.sets, len(self) + 1):
            possible[code] = [level in members for level in self.levels]
        return possible

    @property
    def answers(self) -> tuple[Any, ...]:
        """What each code stands for: a level, None for a missing answer, or a tuple of levels."""
        return (*self.levels, None, *self.sets)

    @property
    def numeric(self) -> bool:
        """Whether every level is a number."""
        return all(isinstance(level, Real) for level in self.levels)

    @property
    def has_own_numbers(self) -> bool:
        """Whether its scores are the numbers that its levels are or spell."""
        return self.scale is None and numbers_in(self.levels) is not None

    @property
    def order_is_known(self) -> bool:
        """Whether the order is that of numbers, or one that somebody chose."""
        return self.ordered and not self.assumed

    def require_order(self, purpose: str) -> None:
        """Refuse an ordinal use of levels without an order, and warn if it is assumed. Two have one either way."""
        if not self.ordered and len(self) > 2:
            raise ModelError(
                f"{purpose} needs the order of the levels of {self.name!r}, which are plain text "
                f"({listing(map(repr, self.levels))}). Pass levels={{{self.name!r}: [...]}} with the data."
            )
        if self.assumed and len(self) > 2:
            self.warn_of_order(purpose, self.levels)

    def warn_of_order(self, purpose: str, order: Sequence[Any]) -> None:
        """Warn that `purpose` takes an order that nobody chose."""
        shown = " < ".join(map(repr, order[:LEVELS_SHOWN])) + (" < ..." if len(order) > LEVELS_SHOWN else "")
        from_file = ", or metadata=frame.attrs to take that of the file" if self.labels_in_attrs else ""
        warn(
            f"{purpose} takes the levels of {self.name!r} in the order {shown}, which is merely alphabetical. "
            f"Pass levels={{{self.name!r}: [...]}} with the data to state their order{from_file}.",
            DataWarning,
        )

    def scores(self, purpose: str) -> Floats:
        """Those of its `scale`; else the levels if they are numbers; else 1 to c. `purpose` begins any message."""
        if self.scale is not None:
            score_of = dict(self.scale)
            if self.scale_assumed and len(score_of) > 2:
                self.warn_of_order(purpose, list(score_of))
            return np.array([score_of[level] for level in self.levels])
        numbers = numbers_in(self.levels)
        if numbers is None:
            self.require_order(purpose)
            return np.arange(1.0, len(self) + 1)
        if not is_rising(numbers) and any(isinstance(level, str) for level in self.levels):
            warn(
                f"The levels of {self.name!r} spell numbers, which are taken as their scores, but they are in another "
                f"order ({listing(map(repr, self.levels), LEVELS_SHOWN)}). Pass scores=, or levels= in rising order.",
                DataWarning,
            )
        return np.array(numbers)

    def narrowed(self, levels: tuple[Any, ...]) -> "Variable":
        """The variable with only some of its levels, which keep their scores."""
        if levels == self.levels:
            return self
        if self.scale is not None or self.has_own_numbers or not self.ordered:
            return replace(self, levels=levels)
        scale = tuple((level, float(score)) for score, level in enumerate(self.levels, 1))
        return replace(self, levels=levels, scale=scale, scale_assumed=self.assumed)


def require_answered(variables: Iterable[Variable]) -> None:
    """Refuse a variable that has no levels, as one whose answers are all missing."""
    for variable in variables:
        if not len(variable):
            raise DataError(f"Nobody answered {variable.name!r}. Leave it out.")


def require_exact(variables: Iterable[Variable], purpose: str, way_out: str) -> None:
    """Refuse a variable that has coarsened answers. `purpose` begins the message, and `way_out` ends it."""
    for variable in variables:
        if variable.sets:
            raise DataError(
                f"{purpose} takes no coarsened answers, but {variable.name!r} has {variable.sets[0]!r}. {way_out}"
            )


def declared_levels(name: Hashable, levels: Iterable[Any]) -> tuple[Any, ...]:
    """The caller's list of levels, checked."""
    if isinstance(levels, str | set | frozenset) or not isinstance(levels, Iterable):
        raise DataError(f"The levels of {name!r} must be a list in their order, not {levels!r}.")
    index = pd.Index(list(levels), dtype=object, tupleize_cols=False)
    if index.empty or index.has_duplicates or index.hasnans:
        raise DataError(f"The levels of {name!r} must be distinct, not missing, and at least one: {list(index)}.")
    return tuple(plain(level) for level in index)


def encode(name: Hashable, column: pd.Series, levels: Variable | Iterable[Any] | None = None) -> tuple[Variable, Ints]:
    """The variable that a column holds, and its codes, with `MISSING` for a missing answer.

    Its levels are the given ones, or else the column's categories, or else its distinct values in sorted order.
    Given a variable, it is that one under this name. Doubts are left to `doubts`, as this runs on every partition.
    """
    column = with_pandas_categories(column)
    codes, found = factorize(name, column)
    return encode_found(name, codes, found, column.dtype, levels)


def encode_found(
    name: Hashable, codes: Ints, found: list[Any], dtype: Any, levels: Variable | Iterable[Any] | None
) -> tuple[Variable, Ints]:
    """`encode`, from the result of `factorize` for a column of this `dtype`."""
    for code, value in enumerate(found):
        if isinstance(value, OneOf) and code in codes:
            raise coarsened_error(name, value)
    if isinstance(levels, Variable):
        variable = replace(levels, name=name)
    elif levels is not None:
        variable = Variable(name, declared_levels(name, levels), stated=True)
    elif isinstance(dtype, pd.CategoricalDtype):
        variable = _categorical_variable(name, found, bool(dtype.ordered))
    else:
        variable = _inferred_variable(name, found)

    if list(variable.levels) != found:
        codes = recode(variable, codes, found, {level: code for code, level in enumerate(variable.levels)})
    return variable, codes


def distinct_values(frame: pd.DataFrame, names: Sequence[Hashable]) -> list[pd.Series]:
    """The distinct values of some columns, each in its own type."""
    return [_distinct(frame[name]) for name in names]


def _distinct(column: pd.Series) -> pd.Series:
    column = with_pandas_categories(column)
    if holds_plain_integers(column):  # pandas would make a hash table as long as the column
        return pd.Series(factorize(column.name, column)[1], dtype=column.dtype)
    try:
        return pd.Series(column.unique(), dtype=column.dtype).dropna()
    except _UNHASHABLE:
        return pd.Series(factorize(column.name, column)[1], dtype=object)


def variables_from(
    found: list[list[pd.Series]], names: Sequence[Hashable], levels: Mapping[Any, Any]
) -> list[Variable]:
    """The variables, from the `distinct_values` of every partition, and any declared `levels`."""
    return [encode(name, column, levels.get(name))[0] for name, column in zip(names, pooled(found), strict=True)]


def pooled(found: list[list[pd.Series]]) -> list[pd.Series]:
    """For each column, the `distinct_values` of one partition after another."""
    columns = []
    for parts in zip(*found, strict=True):
        with_values = [part for part in parts if len(part)]  # an empty part may have another dtype
        column = pd.concat(with_values or parts)
        are_categories = all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts)
        if are_categories and not isinstance(column.dtype, pd.CategoricalDtype) and not parts[0].dtype.ordered:
            column = column.astype("category")  # each partition found its own, as the whole frame would have
        columns.append(column)
    return columns


def holds_plain_integers(column: pd.Series) -> bool:
    """Whether its type is one of NumPy's signed integers, which `factorize` counts if their range is narrow."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind == "i"


def factorize(name: Hashable, column: pd.Series) -> tuple[Ints, list[Any]]:
    """The distinct values of a column, in any order, and before them the position of each row's value among them."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes, [plain(level) for level in column.dtype.categories]
    if holds_plain_integers(column) and len(column):
        values = np.ascontiguousarray(column.to_numpy(), np.int64)
        low = int(values.min())
        if int(values.max()) - low < _MOST_COUNTED_RANGE:
            codes, offsets = ranks_by_counting(values - low)
            return codes, [low + offset for offset in offsets.tolist()]
    try:
        codes, uniques = pd.factorize(column)
    except _UNHASHABLE as error:
        with_sets = hashable(column)
        if with_sets is column:
            raise DataError(f"Column {name!r} holds values that cannot be levels: {error}.") from None
        return factorize(name, with_sets)
    return codes, [plain(level) for level in uniques]


def plain(level: Any) -> Any:
    """A Python scalar; a whole float is the integer that it codes."""
    if isinstance(level, np.number | np.bool_ | np.str_):
        level = level.item()
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level


def recode(variable: Variable, codes: Ints, found: list[Any], code_of: Mapping[Any, int]) -> Ints:
    """Turn positions among the values `found` into the variable's codes."""
    new_codes = [code_of.get(level, _NOT_A_LEVEL) for level in found]
    recoded = np.array([*new_codes, MISSING])[codes]  # `MISSING` is -1, so it picks the last entry
    if (recoded == _NOT_A_LEVEL).any():
        strangers = [found[code] for code in np.unique(codes[recoded == _NOT_A_LEVEL])]
        _refuse_sets(variable.name, strangers, variable.levels)
        raise DataError(
            f"Column {variable.name!r} holds {listing(map(repr, strangers))}, which is not among its levels "
            f"({listing(map(repr, variable.levels), LEVELS_SHOWN)})."
        )
    return recoded


def _refuse_sets(name: Hashable, values: Iterable[Any], levels: Container[Any]) -> None:
    """Refuse a value that is a collection of `levels`."""
    for value in values:
        if is_collection(value) and any(member in levels for member in value):
            raise coarsened_error(name, value)


def _categorical_variable(name: Hashable, categories: list[Any], ordered: bool) -> Variable:
    """A variable in the order of the categories. If that is alphabetical, pandas may have made it up."""
    if ordered or not is_alphabetical(categories):
        return Variable(name, tuple(categories))
    return _numbered_variable(name, categories) or Variable(
        name, tuple(categories), assumed=not is_numbered(categories)
    )


def _numbered_variable(name: Hashable, labels: list[Any]) -> Variable | None:
    """A variable in the order of the numbers that its labels spell; None unless each has one of its own."""
    numbers = numbers_in(labels)
    if numbers is None or len(set(numbers)) < len(numbers):
        return None
    return Variable(name, tuple(labels[place] for place in np.argsort(numbers)))


def _inferred_variable(name: Hashable, found: list[Any]) -> Variable:
    """A variable with the sorted values as its levels.

    Values that are most likely a fault in the data are refused. Stating `levels=` accepts them.
    """
    _refuse_measurements(name, found)
    texts = [level for level in found if isinstance(level, str)]
    _refuse_blanks_and_near_duplicates(name, texts)
    if texts and len(texts) == len(found):
        numbered = _numbered_variable(name, texts)
        if numbered is not None:
            has_fractions = any(number % 1 for number in numbers_in(texts) or ())
            if has_fractions and len(texts) > _MOST_FRACTIONAL_LEVELS:  # a measurement
                raise numbers_as_text_error(name, texts)
            return numbered
        _refuse_numbers_as_text(name, texts)

    try:
        levels = tuple(sorted(found))
    except TypeError:
        _refuse_sets(name, found, found)
        raise DataError(
            f"Column {name!r} mixes kinds of values ({listing(map(repr, found))}). Clean the column, or pass "
            "missing_values= or levels=."
        ) from None
    is_text = any(isinstance(level, str | bytes) for level in found)
    return Variable(name, levels, ordered=not is_text)


def _refuse_measurements(name: Hashable, found: list[Any]) -> None:
    fractions = [level for level in found if isinstance(level, float)]  # `plain` has made whole floats integers
    if not np.isfinite(fractions).all():
        raise DataError(f"Column {name!r} holds an infinite value. Clean the column.")
    if fractions and len(found) > _MOST_FRACTIONAL_LEVELS:
        raise DataError(
            f"Column {name!r} looks continuous: it has {len(found):,} distinct values, such as {fractions[0]!r}. "
            "Leave it out of variables=, cut it into classes, or pass levels= if these are its categories."
        )


def _refuse_blanks_and_near_duplicates(name: Hashable, texts: list[str]) -> None:
    first_spelling: dict[str, str] = {}
    for text in texts:
        key = _normalized(text)
        if not key:
            raise DataError(
                f"Column {name!r} has blank answers. Pass missing_values={text!r}, or levels= to keep them."
            )
        if first_spelling.setdefault(key, text) != text:
            raise DataError(
                f"Column {name!r} has the levels {first_spelling[key]!r} and {text!r}. "
                "Clean the column, or pass levels= to keep them apart."
            )


def _refuse_numbers_as_text(name: Hashable, texts: list[str]) -> None:
    """Refuse numbers whose values are not plain, as with a comma, or that stand beside a sign for no answer."""
    keys = [_normalized(text) for text in texts]
    with_decimal_points = pd.Series([key.replace(",", ".") for key in keys])
    is_number = pd.to_numeric(with_decimal_points, errors="coerce").notna()
    words = [text for text, number in zip(texts, is_number, strict=True) if not number]
    # "None" is how Python writes a missing value, while "none" is an amount.
    if is_number.any() and all(word == "None" or _normalized(word) in NO_ANSWER_SIGNS for word in words):
        raise numbers_as_text_error(name, texts)


def numbers_as_text_error(name: Hashable, texts: Iterable[str]) -> DataError:
    """The error for a column of text that was most likely meant as numbers."""
    return DataError(
        f"Column {name!r} holds numbers as text ({listing(map(repr, texts), LEVELS_SHOWN)}). Convert it with "
        "pandas.to_numeric, name any words for no answer in missing_values=, or pass levels= to keep the text."
    )


def _normalized(text: str) -> str:
    """The text without regard to case and to spacing."""
    return " ".join(text.split()).casefold()


def latent_variables(sizes: Mapping[Hashable, int], manifest: Container[Hashable]) -> tuple[Variable, ...]:
    """Variables with the levels 1..c, from their names and sizes. `manifest` has the names of the observed ones."""
    if not isinstance(sizes, Mapping) or not sizes:
        raise ModelError(
            f"Latent variables are a mapping from names to numbers of levels, such as {{'U': 2}}, not {sizes!r}."
        )
    for name, size in sizes.items():
        require_count(f"The number of levels of {name!r}", size)
        if name in manifest:
            raise ModelError(f"{name!r} is observed, and so cannot name a latent variable.")
    require_memory(_BYTES_PER_CLASS * prod(sizes.values()), "So many latent classes")
    return tuple(Variable(name, tuple(range(1, size + 1))) for name, size in sizes.items())


def code_shape(variables: Iterable[Variable]) -> list[int]:
    """The number of codes of each variable."""
    return [variable.n_codes for variable in variables]


def labelled_codes(variable: Variable, codes: Ints) -> tuple[pd.Index, Ints]:
    """The levels and then the sets in use; and the place of each code among them, or `MISSING`."""
    labels = list(variable.levels)
    places = np.full(variable.n_codes, MISSING)
    places[: len(variable)] = np.arange(len(variable))
    for code, members in enumerate(variable.sets, len(variable) + 1):
        if code in codes:
            places[code] = len(labels)
            labels.append(OneOf(members))
    return pd.Index(labels, tupleize_cols=False), places[codes]


def cell_index(variables: Sequence[Variable], codes: Ints) -> pd.Index:
    """A pandas index that labels the cells `codes`; a MultiIndex unless there is just one variable.

    A missing answer has the label NaN, and a coarsened one the tuple of its levels.
    """
    labelled = [labelled_codes(variable, own) for variable, own in zip(variables, codes.T, strict=True)]
    levels = [labels.rename(variable.name) for variable, (labels, _) in zip(variables, labelled, strict=True)]
    places = [own for _, own in labelled]
    if len(levels) == 1 and MISSING not in places[0]:
        return levels[0][places[0]]
    index = pd.MultiIndex(levels, places, names=[level.name for level in levels], verify_integrity=False)
    return index.get_level_values(0) if len(levels) == 1 else index


def cell_text(variables: Sequence[Variable], codes: Iterable[Any]) -> str:
    """One cell, for a label or a message."""
    return ", ".join(f"{v.name}={v.levels[code]}" for v, code in zip(variables, codes, strict=True))
