"""Put columns into the types that a formula should see, and define the functions that a formula may call."""

from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.levels import MISSING
from mphsparse.errors import DataError, listing
from mphsparse.runtime.memory import require_memory

# Sets of NumPy's `dtype.kind`: float, signed and unsigned integer, boolean, timedelta and datetime.
NUMBERS = "fiu"
NUMBERS_OR_BOOLEANS = "fiub"
TIMES = "mM"

_NUMPY_TYPES = {"f": float, "i": np.int64, "u": np.uint64, "b": bool}
_LARGEST_EXACT_INTEGER = 2.0**53  # in a float
_BYTES_PER_DUMMY = 32  # for the memory guard: a float for each row and level, with room for three copies


def in_plain_type(column: pd.Series) -> pd.Series:
    """A column without gaps as categories or in a NumPy type, by what it holds. formulaic would guess by its dtype."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind == "c" or dtype.kind in TIMES:
        return column
    if dtype.kind in NUMBERS_OR_BOOLEANS:
        is_plain = isinstance(dtype, np.dtype) and dtype != np.float16
        return column if is_plain else column.astype(_NUMPY_TYPES[dtype.kind])

    column = column.astype(object)
    holds = pd.api.types.infer_dtype(column)
    if holds in ("floating", "mixed-integer-float", "decimal"):
        return column.astype(float)
    if holds in ("integer", "boolean"):
        return column.infer_objects()
    return column


def with_categories(column: pd.Series, name: str, dtype: pd.CategoricalDtype) -> pd.Categorical:
    """A column in the categories of the fit. A value outside them is an error, where pandas would make it missing."""
    codes, uniques = pd.factorize(column)
    found = uniques.tolist()
    code_of = {level: code for code, level in enumerate(dtype.categories)}
    unseen = [level for level in found if level not in code_of]
    if unseen:
        raise unseen_levels_error(name, unseen)
    new_codes = np.array([*(code_of[level] for level in found), MISSING])  # the code -1 picks the last entry
    return pd.Categorical.from_codes(new_codes[codes], dtype=dtype)


def unseen_levels_error(name: str, levels: list[Any]) -> DataError:
    """The error for new data with levels that have no coefficient."""
    return DataError(f"{name!r} has the level {listing(map(repr, levels))}, which the fit did not see.")


def require_room_for_dummies(n_rows: int, n_levels: int, what: str) -> None:
    """Refuse a categorical variable whose dummy columns would not fit in memory."""
    require_memory(
        _BYTES_PER_DUMMY * n_rows * n_levels,
        f"The {n_levels:,} levels of {what}",
        "Merge some, or use it as a number.",
    )


def _offset(values: Any) -> Any:
    """offset() only marks a term, and checks it."""
    if np.ndim(values) != 1 or values.dtype.kind not in NUMBERS_OR_BOOLEANS:
        raise ValueError("an offset must be a column of numbers")
    return values


def _categorical(values: Any, *arguments: Any, **options: Any) -> Any:
    """formulaic's C, which would itself encode a missing or an unlisted value as the baseline."""
    from formulaic.transforms import C

    column = values if isinstance(values, pd.Series) else pd.Series(values)
    if column.hasnans:
        raise ValueError("some of its values are missing")
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
    elif _holds_whole_floats(column):  # so that the levels are named 1 and 2, not 1.0 and 2.0
        column = column.astype(np.int64)

    found = column.drop_duplicates()
    if options.get("levels") is not None:
        unlisted = found[~found.isin(list(options["levels"]))]
        if len(unlisted):
            raise ValueError(f"its levels leave out {listing(map(repr, unlisted.tolist()))}")
    require_room_for_dummies(len(column), len(found), "C()")
    return C(column, *arguments, **options)


def _holds_whole_floats(column: pd.Series) -> bool:
    if column.dtype.kind != "f":
        return False
    return bool(((column % 1 == 0) & (column.abs() < _LARGEST_EXACT_INTEGER)).all())


# What a formula may call besides formulaic's own transforms. Their ValueErrors are for `explained` to report.
FUNCTIONS = {"offset": _offset, "C": _categorical}
