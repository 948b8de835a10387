"""The slots of response patterns, packed so that the kernels make fewer look-ups."""

from math import prod

import numpy as np

from mphsparse.kernels import latent_class as kernels
from mphsparse.kernels.simd import padded
from mphsparse.latent.class_model import SlotColumn
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Floats, Ints


class Packing:
    """Neighbouring items joined into tables of up to `most` rows, with a row for each combination of their answers.

    Eight binary items, for example, make a table of 256 rows. Once the log probability of each row is known, a pattern
    takes one look-up for all eight. The tables are stacked, and their rows are numbered throughout.

    Attributes
    ----------
    size : int
        The number of rows of all the tables.
    rows : array, patterns x tables
        Each pattern's row in each table.
    members : Rows, size x (n_slots + 1)
        Ones for the slots that a row stands for. The last column is the slot of a missing answer.
    """

    def __init__(self, columns: list[SlotColumn], n_slots: int, most: int) -> None:
        tables = _join_neighbours(columns, most)
        n_patterns = len(columns[0].codes)
        self.rows = np.empty((n_patterns, len(tables)), np.uint32)
        self.size = 0
        members = []
        for number, table in enumerate(tables):
            self.rows[:, number] = _row_of_each_pattern(table) + self.size
            slots = _slots_of_each_row(table)
            members.append(Rows.regular(slots, n_slots + 1))
            self.size += len(slots)
        self.members = Rows.stack(members)
        self._rows_of_slots = self.members.transposed()

    def by_slot(self, totals: Floats) -> Floats:
        """Turn sums by row (size x any) into sums by slot (n_slots x any). Missing answers are left out."""
        return self._rows_of_slots.times(totals)[:-1]

    def sums(self, values: Floats, weights: Floats) -> Floats:
        """For each slot, the weighted sums over its patterns of `values` (k x patterns): n_slots x k."""
        k, n_patterns = values.shape
        by_pattern = padded(n_patterns, k)
        by_pattern[:, :k] = values.T
        by_row = padded(self.size, k)
        kernels.scatter(self.rows, by_pattern, weights, by_row)
        return self.by_slot(by_row)[:, :k]


def _join_neighbours(columns: list[SlotColumn], most: int) -> list[list[SlotColumn]]:
    """The columns of each table. One that has more than `most` slots is a table by itself."""
    tables = [[columns[0]]]
    for column in columns[1:]:
        n_rows = prod(len(other.slots) for other in tables[-1])
        if n_rows * len(column.slots) <= most:
            tables[-1].append(column)
        else:
            tables.append([column])
    return tables


def _row_of_each_pattern(table: list[SlotColumn]) -> Ints:
    """The codes of the columns as the digits of one number. It is built in place, as the patterns can be millions."""
    row = np.zeros(len(table[0].codes), np.uint32)
    for column in table:
        row *= np.uint32(len(column.slots))
        np.add(row, column.codes, out=row, casting="unsafe")
    return row


def _slots_of_each_row(table: list[SlotColumn]) -> Ints:
    """Rows of the table x its columns."""
    combinations = all_cells([len(column.slots) for column in table])
    return np.column_stack([column.slots[codes] for column, codes in zip(table, combinations.T, strict=True)])
