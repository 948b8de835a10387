"""Read the columns of a data frame of any kind."""

import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.errors import DataError, MphError, listing
from mphsparse.runtime.arrays import Floats

_NAMES_SHOWN = 10  # in the message for an unknown name that is near to none: more would bury the message
_LARGEST_EXACT_INTEGER = 2**53  # in a float
LABEL_KINDS = "OUS"  # the `dtype.kind` of objects and categories, and of the text and bytes of Arrow


class OtherFrame(Protocol):
    """A data frame of Polars, Arrow, Dask or any other library that narwhals reads."""

    @property
    def columns(self) -> Any: ...


Frame: TypeAlias = pd.DataFrame | OtherFrame | Mapping[Any, ArrayLike] | np.ndarray  # rows of data
Names: TypeAlias = Hashable | Iterable[Hashable]  # one name, or several


def is_dask(frame: Any) -> bool:
    """Whether this is a Dask data frame. It tells without importing Dask, which is optional."""
    return hasattr(frame, "__dask_graph__") and hasattr(frame, "columns")


def as_pandas(frame: Any) -> pd.DataFrame:
    """A pandas frame, from one, from a mapping of columns, from a NumPy array of rows, or from any narwhals frame."""
    if isinstance(frame, Mapping | np.ndarray):
        frame = _from_columns_or_rows(frame)
    elif is_dask(frame):
        frame = frame.compute().reset_index(drop=True)  # its index may begin anew in each partition
    elif not isinstance(frame, pd.DataFrame):
        frame = _from_narwhals(frame)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()]
        raise DataError(f"The data frame has more than one column {repeated[0]!r}.")
    return frame


def with_arrow_categories(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with `with_pandas_categories` applied to each column; itself if none needs it."""
    places = [place for place, dtype in enumerate(frame.dtypes) if _is_arrow_dictionary(dtype)]
    if places:
        frame = frame.copy(deep=False)
    for place in places:
        frame.isetitem(place, with_pandas_categories(frame.iloc[:, place]).array)
    return frame


def _is_arrow_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered")


def with_pandas_categories(column: pd.Series) -> pd.Series:
    """A column that is an Arrow dictionary as `_from_dictionary` reads it; any other as it is."""
    if not _is_arrow_dictionary(column.dtype):
        return column
    return pd.Series(_from_dictionary(column.array.__arrow_array__()), column.index, name=column.name)


def _from_dictionary(array: Any) -> Any:
    """Ordered categories, if the dictionary is ordered. Otherwise its values: their order is that of appearance."""
    categories = array.to_pandas().array
    if not array.type.ordered:
        return np.asarray(categories)
    # Arrow joins the dictionaries of its chunks in order of appearance too. One that has every value knows better.
    orders = [chunk.dictionary.to_pandas() for chunk in array.chunks]
    longest = max(orders, key=len, default=categories.categories)
    if len(longest) < len(categories.categories):
        return np.asarray(categories)
    return categories.reorder_categories(longest)


def _from_columns_or_rows(data: Mapping[Any, ArrayLike] | np.ndarray) -> pd.DataFrame:
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame({name: column_values(values) for name, values in data.items()})
        return pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise DataError(f"The columns do not make a data frame: {error}.") from None


def _from_narwhals(frame: Any) -> pd.DataFrame:
    """Convert a frame column by column. A library's own conversion to pandas may need pyarrow."""
    import narwhals as nw

    try:
        wrapped = nw.from_native(frame)
    except TypeError:
        wrapped = None
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if not isinstance(wrapped, nw.DataFrame):
        raise DataError(f"Expected a data frame or a dict of columns, not a {type(frame).__name__}.")

    return pd.DataFrame({name: _from_narwhals_column(wrapped[name]) for name in wrapped.columns})


def _from_narwhals_column(column: Any) -> Any:
    import narwhals as nw

    dtype = column.dtype
    native = column.to_native()
    if dtype == nw.Enum:
        return pd.Categorical(column.to_list(), categories=list(dtype.categories), ordered=True)
    if hasattr(getattr(native, "type", None), "ordered"):  # narwhals does not tell whether a dictionary is ordered
        return _from_dictionary(native)
    if dtype.is_float():
        return column.to_numpy()
    if not dtype.is_integer() or dtype in (nw.Int128, nw.UInt128):  # NumPy has no type for those
        return column_values(column.to_list())
    if column.null_count():  # NumPy would make floats of them, which merges long identifiers
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    return column.to_numpy()


def column_values(values: Any) -> Any:
    """A list, or a column of Polars or Arrow, in a form that pandas takes without loss. Anything else is unchanged."""
    if isinstance(values, list | tuple):
        column = pd.Series(values)
        has_lost_digits = column.dtype.kind == "f" and bool((column.abs() >= _LARGEST_EXACT_INTEGER).any())
        return np.array(values, dtype=object) if has_lost_digits else column.array
    library = type(values).__module__.partition(".")[0]
    if library not in ("polars", "pyarrow"):
        return values
    import narwhals as nw

    if library == "pyarrow" and not hasattr(values, "chunks"):  # narwhals takes only chunked arrays
        values = sys.modules[library].chunked_array([values])
    return _from_narwhals_column(nw.from_native(values, series_only=True))


def as_names(names: Any) -> list[Any]:
    """A list of names, from one name or several."""
    is_one_name = isinstance(names, str | bytes) or not isinstance(names, Iterable)
    return [names] if is_one_name else list(names)


def locate(name: Any, known: Sequence[Hashable], what: str = "variable", error: type[MphError] = DataError) -> int:
    """The position of a name; if it is unknown, an error that suggests the nearest."""
    if isinstance(name, Hashable) and name in known:
        return known.index(name)
    raise error(f"There is no {what} {name!r}. {_suggestion(name, known)}")


def _suggestion(name: Any, known: Sequence[Hashable]) -> str:
    """A sentence with the known name that is spelt most like this one, or else with the first few."""
    by_spelling = {str(other).casefold(): other for other in known}
    nearest = get_close_matches(str(name).casefold(), by_spelling, n=1)
    if nearest:
        return f"Did you mean {by_spelling[nearest[0]]!r}?"
    return f"There are {listing(map(repr, known), _NAMES_SHOWN)}."


def as_counts(values: Any, what: str) -> Floats:
    """A float copy of finite, non-negative numbers. `what` names them in an error."""
    try:
        counts = _float_copy(values)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be numbers: {error}.") from None

    faults = {"NaN": np.isnan(counts), "infinite": np.isinf(counts), "negative": counts < 0}
    for fault, has_it in faults.items():
        if has_it.any():
            place = ", ".join(map(str, np.argwhere(has_it)[0]))
            raise DataError(f"{what} must not be {fault}, but {int(has_it.sum())} are, the first at position {place}.")
    return counts


def _float_copy(values: Any) -> Floats:
    """The values as floats. NumPy would convert some that are no counts: it drops a mask, and reads times as ticks."""
    if np.ma.is_masked(values) or np.iscomplexobj(values) or np.asarray(values).dtype.kind in "mM":
        raise TypeError("they are masked, complex or times")
    if isinstance(values, pd.Series | pd.DataFrame):
        values = values.to_numpy(dtype=float, na_value=np.nan)
    return np.array(values, dtype=float)
