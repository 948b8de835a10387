"""Counts that a caller has already made: arrays, sparse matrices, and the results of pandas' crosstab."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.data.frames import as_counts, as_names
from mphsparse.data.levels import Variable, declared_levels
from mphsparse.data.tabulate import Levels, check_names, levels_by_name
from mphsparse.errors import DataError
from mphsparse.linalg.cell_codes import code_type
from mphsparse.runtime.arrays import Floats, Ints


def array_entries(counts: Any) -> tuple[tuple[int, ...], Ints, Floats]:
    """The shape of a dense or sparse array, and the codes and the counts of its entries. Dense ones are in C order."""
    if sp.issparse(counts):
        entries = sp.coo_array(counts)
        codes = np.array(entries.coords, code_type(entries.shape)).T
        return entries.shape, codes, as_counts(entries.data, "Counts")
    array = as_counts(counts, "Counts")
    if array.ndim == 0 or array.size == 0:
        raise DataError(f"The table is empty: the array of counts has the shape {array.shape}.")
    places = np.nonzero(array)
    return array.shape, np.array(places, code_type(array.shape)).T, array[places]


def array_variables(shape: tuple[int, ...], names: Any, levels: Levels) -> tuple[Variable, ...]:
    """A variable for each axis. The names default to 0, 1, ... and the levels to 1, 2, ..."""
    names = list(range(len(shape))) if names is None else as_names(names)
    if len(names) != len(shape):
        raise DataError(f"There are {len(names)} names for an array of shape {shape}.")
    check_names(names)
    declared = levels_by_name(levels, names, names)
    variables = []
    for name, size in zip(names, shape, strict=True):
        labels = declared_levels(name, declared[name]) if name in declared else tuple(range(1, size + 1))
        if len(labels) != size:
            raise DataError(f"There are {len(labels)} levels for {name!r}, whose axis has the length {size}.")
        variables.append(Variable(name, labels, stated=True))
    return tuple(variables)


def crosstab_rows(counts: pd.Series | pd.DataFrame, names: Any, count: Hashable) -> pd.DataFrame:
    """One row an entry, with a column for each level of the labels, and the entry in the column `count`."""
    values = as_counts(counts, "Counts")
    positions = np.indices(values.shape).reshape(values.ndim, -1)
    labels = [
        axis.get_level_values(level)[own]
        for axis, own in zip(counts.axes, positions, strict=True)
        for level in range(axis.nlevels)
    ]
    if names is None:
        names = [number if index.name is None else index.name for number, index in enumerate(labels)]
    names = as_names(names)
    if len(names) != len(labels):
        raise DataError(f"There are {len(names)} names for counts labelled by {len(labels)} variables.")
    check_names(names)
    if all(axis.get_level_values(0)[-1:].tolist() == ["All"] for axis in counts.axes):
        raise DataError("The counts end in the totals 'All'. Make the crosstab without margins=True.")
    frame = pd.DataFrame(dict(enumerate([*labels, values.ravel()])))
    return frame.set_axis(pd.Index([*names, count], dtype=object), axis=1)


def is_crosstab(data: Any) -> bool:
    """Whether this is a data frame of counts, which it is taken to be if both its rows and its columns have names."""
    return isinstance(data, pd.DataFrame) and None not in (*data.index.names, *data.columns.names)
