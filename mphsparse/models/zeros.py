"""Structural zeros: cells that cannot occur."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.data.frames import as_names
from mphsparse.errors import ModelError
from mphsparse.models.base import Model
from mphsparse.models.block import Block
from mphsparse.quantities.arguments import level_code, variable_of
from mphsparse.quantities.by_label import Keys, cell_keys
from mphsparse.quantities.context import Context
from mphsparse.runtime.arrays import Bools


@dataclass(frozen=True, eq=False)
class LabelledMask:
    """Cells by their levels, and for each whether it is a structural zero."""

    keys: Keys
    is_zero: Bools

    def cells(self, names: tuple[Hashable, ...]) -> list[dict[Hashable, Hashable]]:
        """The zeros, for a table with these variables. Labels without a name are of the variable in their place."""
        own = self.keys.names
        if None in own and len(own) != len(names):
            raise ModelError(
                f"The structural zeros are labelled by {len(own)} variables, but the table has {len(names)}. Name the "
                "index and the columns after their variables."
            )
        unnamed = iter(name for name in names if name not in own)
        variables = [next(unnamed) if name is None else name for name in own]
        return [dict(zip(variables, key, strict=True)) for key in compress(self.keys.tuples, self.is_zero)]


@dataclass(frozen=True, eq=False, repr=False)
class StructuralZeros(Model):
    """Marks `cells` in the layout, and adds no constraint. They are a mask, or mappings from variables to levels."""

    cells: Bools | LabelledMask | tuple[dict[Hashable, Hashable], ...]
    first = True  # a log-linear model must know the zeros, to leave them out

    def blocks(self, context: Context) -> Iterator[Block]:
        if isinstance(self.cells, np.ndarray):
            context.layout.zeros.extend(_masked_entries(context, self.cells))
        else:
            cells = self.cells.cells(context.table.names) if isinstance(self.cells, LabelledMask) else self.cells
            context.layout.zeros.extend([_entry_of(context, cell) for cell in cells])
        return iter(())

    def __repr__(self) -> str:
        return "structural_zeros(...)"


def _masked_entries(context: Context, mask: Bools) -> list[int]:
    """The entries of mu for the cells of the whole table where `mask` is true."""
    shape = context.table.shape
    if mask.shape != shape:
        raise ModelError(f"The structural zeros have the shape {mask.shape}, but the table has {shape}.")
    return context.layout.margin(range(len(shape)))[mask].tolist()


def _entry_of(context: Context, cell: dict[Hashable, Hashable]) -> int:
    """The entry of mu for one cell of the margin of the variables that it names."""
    variables = [variable_of(context.table, name) for name in cell]
    codes = tuple(level_code(variable, cell[variable.name]) for variable in variables)
    entries = context.layout.margin(context.table.axes(list(cell)))
    return int(entries[codes])


def structural_zeros(cells: Mapping[Any, Hashable] | Iterable[Mapping[Any, Hashable]] | ArrayLike) -> Model:
    """State that some cells cannot occur. They are left out of the table, and do not count as constraints.

    Parameters
    ----------
    cells : mapping, list of mappings, or array_like of bool
        Mappings from variables to levels, such as ``{"sex": "male", "pregnant": "yes"}``, each of which covers every
        level of the variables that it does not name. Or an array of the shape of the table, true at the zeros. A
        boolean crosstab, or a Series indexed by levels, is matched by its labels. The observed counts of these cells
        must be zero.

    Returns
    -------
    Model
        The statement, to join to any other model with ``&``.

    Raises
    ------
    ModelError
        If `cells` is neither mappings nor a boolean array.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[0, 8, 4], [6, 9, 5], [3, 7, 8]], names=["a", "b"], levels=[1, 2, 3])
    >>> fit = mph.fit(table, mph.loglinear("a + b") & mph.structural_zeros([{"a": 1, "b": 1}]))
    >>> fit.df, float(fit.fitted.to_array()[0, 0])  # 8 cells less 5 parameters
    (3, 0.0)
    """
    if isinstance(cells, pd.DataFrame) and all(dtype.kind == "b" for dtype in cells.dtypes):
        if all(axis.name is None and axis.equals(pd.RangeIndex(len(axis))) for axis in cells.axes):  # no labels
            return StructuralZeros(cells.to_numpy(bool, copy=True))
        return StructuralZeros(LabelledMask(cell_keys(cells), cells.to_numpy(bool).flatten()))
    if isinstance(cells, pd.Series) and cells.dtype.kind == "b" and None not in cells.index.names:
        return StructuralZeros(LabelledMask(Keys.of_index(cells.index), cells.to_numpy(bool, copy=True)))
    if isinstance(cells, pd.DataFrame):  # a row for each cell
        cells = cells.to_dict("records")
    listed: list[Any] = [cells] if hasattr(cells, "items") else as_names(cells)
    if all(hasattr(cell, "items") and len(cell) for cell in listed):
        return StructuralZeros(tuple(dict(cell) for cell in listed))
    mask = np.array(cells)
    if mask.dtype != bool:
        raise ModelError("structural_zeros() takes a list of mappings from variables to levels, or a boolean array.")
    return StructuralZeros(mask)
