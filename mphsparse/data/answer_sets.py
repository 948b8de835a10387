"""Values that hold several levels, such as (1, 2) for the coarsened answer "1 or 2"."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.errors import DataError


class OneOf(tuple[Any, ...]):
    """A tuple that is known to be a coarsened answer. A plain tuple may be a level in its own right."""

    __slots__ = ()


def is_collection(value: Any) -> bool:
    """Whether a value of a `hashable` column holds several others."""
    return isinstance(value, tuple | frozenset)


def hashable(column: pd.Series) -> pd.Series:
    """The column with a `OneOf` for each list, set or array; itself if it has none."""
    holds_arrow_lists = isinstance(column.dtype, pd.ArrowDtype) and column.dtype.type is list
    if column.dtype != object and not holds_arrow_lists:
        return column
    values = column.tolist()
    if not any(issubclass(kind, list | set | np.ndarray) for kind in set(map(type, values))):
        return column
    return pd.Series([_hashable(value) for value in values], column.index, dtype=object, name=column.name)


def _hashable(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return OneOf(value) if isinstance(value, list | set) else value


def coarsened_error(name: Hashable, example: Any) -> DataError:
    """The error of a reader that has no place for coarsened answers."""
    return DataError(
        f"Column {name!r} holds coarsened answers, such as {example!r}, which only fit() takes, with a named model and "
        "a table from Table.from_frame(..., missing='keep'). Otherwise make them missing, or use table.complete()."
    )
