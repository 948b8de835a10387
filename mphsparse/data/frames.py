"""Read the columns of a data frame of any kind."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.errors import DataError, MphError, listing
from mphsparse.runtime.arrays import Floats


class OtherFrame(Protocol):
    """A data frame of Polars, Arrow, Dask or any other library that narwhals reads."""

    @property
    def columns(self) -> Any: ...


Frame: TypeAlias = pd.DataFrame | OtherFrame | Mapping[Any, ArrayLike] | np.ndarray  # rows of data
Names: TypeAlias = Hashable | Iterable[Hashable]  # one name, or several


def as_pandas(frame: Any) -> pd.DataFrame:
    """A pandas frame, from one, from a mapping of columns, from a NumPy array of rows, or from any narwhals frame."""
    if isinstance(frame, Mapping | np.ndarray):
        try:
            frame = pd.DataFrame(dict(frame) if isinstance(frame, Mapping) else frame)
        except (ValueError, TypeError) as error:
            raise DataError(f"The columns do not make a data frame: {error}.") from None
    elif not isinstance(frame, pd.DataFrame):
        frame = _from_narwhals(frame)
    if frame.columns.has_duplicates:
        raise DataError(f"The data frame has more than one column {frame.columns[frame.columns.duplicated()][0]!r}.")
    return frame


def _from_narwhals(frame: Any) -> Any:
    import narwhals as nw

    try:
        native = nw.from_native(frame)
    except TypeError:
        native = None
    native = native.collect() if isinstance(native, nw.LazyFrame) else native
    if not isinstance(native, nw.DataFrame):
        raise DataError(f"Expected a data frame or a dict of columns, not a {type(frame).__name__}.")
    columns = {}
    for name, dtype in native.schema.items():
        column = native[name]
        if dtype == nw.Enum:  # the one kind of category that has a stated order
            columns[name] = pd.Categorical(column.to_list(), categories=list(dtype.categories))
        else:
            columns[name] = column.to_numpy() if dtype.is_numeric() else column.to_list()
    return pd.DataFrame(columns)


def as_names(names: Any) -> list[Any]:
    """A list of names, from one name or several."""
    return [names] if isinstance(names, str | bytes) or not isinstance(names, Iterable) else list(names)


def locate(name: Any, known: Sequence[Hashable], what: str = "variable", error: type[MphError] = DataError) -> int:
    """The position of a name; if it is unknown, an error that suggests the nearest."""
    if isinstance(name, Hashable) and name in known:
        return known.index(name)
    texts = {str(other).casefold(): other for other in known}
    near = get_close_matches(str(name).casefold(), texts, n=1)
    hint = f"Did you mean {texts[near[0]]!r}?" if near else f"There are {listing(map(repr, known), 10)}."
    raise error(f"There is no {what} {name!r}. {hint}")


def as_counts(values: Any, what: str) -> Floats:
    """A float copy of finite, non-negative numbers."""
    try:
        if np.ma.is_masked(values) or np.iscomplexobj(values) or np.asarray(values).dtype.kind in "mM":
            raise TypeError("they are masked, complex or times")
        labelled = isinstance(values, pd.Series | pd.DataFrame)
        counts = np.array(values.to_numpy(dtype=float, na_value=np.nan) if labelled else values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be numbers: {error}.") from None
    for bad, word in (np.isnan(counts), "NaN"), (np.isinf(counts), "infinite"), (counts < 0, "negative"):
        if bad.any():
            place = ", ".join(map(str, np.argwhere(bad)[0]))
            raise DataError(f"{what} must not be {word}, but {int(bad.sum())} are, the first at position {place}.")
    return counts
