"""The weights behind a table: those of a survey design, and counts that look like such weights."""

from dataclasses import replace

import numpy as np

from mphsparse.data.row_map import LEFT_OUT, RowMap
from mphsparse.data.table import Table
from mphsparse.runtime.arrays import Floats

_FEWEST_PERSONS = 10  # fewer rows are a table that was typed in
_MOST_CELLS_PER_ROW = 20  # a table of counts that has a row for fewer of its cells would have persons as its rows


def on_sample_scale(table: Table) -> Table:
    """A table with a survey design, with weights that average one. Any other table as it is."""
    if table.rows is None or table.design is None:
        return table
    factor = table.rows.sample_scale
    rows = table.rows.scaled(factor)
    return replace(table, counts=table.counts * factor, n_dropped=table.n_dropped * factor, rows=rows)


def are_fractional(weights: Floats | None) -> bool:
    """Whether these could be the sampling weights of some persons."""
    return weights is not None and len(weights) >= _FEWEST_PERSONS and bool((weights != np.rint(weights)).any())


def are_weights_of_persons(rows: RowMap, n_cells: int) -> bool:
    """Whether the weights are fractional, and their rows repeat a cell or leave most of the cells empty."""
    if not are_fractional(rows.weights):
        return False
    units = rows.unit_of_each_row()
    n_rows = int(np.count_nonzero(units != LEFT_OUT))
    return bool(n_rows > units.max() + 1 or n_cells > _MOST_CELLS_PER_ROW * n_rows)


def looks_weighted(table: Table) -> bool:
    """The same for a table, which shows it only if it keeps its rows."""
    return table.rows is not None and are_weights_of_persons(table.rows, table.n_cells)
