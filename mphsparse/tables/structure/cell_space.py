"""The cells that a model can tell apart."""

from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from mphsparse.data import cells
from mphsparse.data.levels import cell_text
from mphsparse.data.table import Table
from mphsparse.errors import DataError
from mphsparse.linalg.cell_codes import all_cells, flat_index
from mphsparse.linalg.margin_operator import Columns
from mphsparse.quantities.context import require_listable
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Bools, Floats, Ints

_MOST_CHEAPLY_LISTED = 2**20
# With structural zeros, only a list of all the cells is sure to span M.
# Where that is too long, each margin entry is covered this many times from observed cells. More covers miss a direction
# less often, and make the search for the rank slower.
_N_COVERS = 8


class Listing(NamedTuple):
    """All the cells that are not structural zeros, in C order, with their counts and M on them."""

    codes: Ints
    counts: Floats
    columns: Columns


class Basis(NamedTuple):
    """Cells whose columns of M span those of all the cells, and M on them."""

    codes: Ints
    columns: Columns


class Space:
    """A layout of margins and the observed cells, summed over the variables that no margin involves.

    Such a variable has one level in `shape`. `codes` and `counts` are the occupied cells of that smaller table. `place`
    is the row of `codes` that each occupied cell of the whole table went into, or None if no variable was summed over.
    """

    def __init__(self, table: Table, layout: Layout) -> None:
        self.layout = layout
        self.shape = layout.used_shape
        self._require_allowed(table)

        self.codes = table.codes
        self.counts = table.counts.copy()
        self.place: Ints | None = None
        if self.shape != table.shape:
            is_used = np.array(self.shape) > 1
            merged, self.place = cells.distinct(table.codes * is_used, self.shape)
            self.codes = merged.astype(table.codes.dtype)
            self.counts = np.bincount(self.place, table.counts)

    def _require_allowed(self, table: Table) -> None:
        """Refuse a count in a structural zero."""
        allowed = self.allowed(table.codes)
        if not allowed.all():
            first = allowed.argmin()
            cell = cell_text(table.variables, table.codes[first])
            raise DataError(f"The cell ({cell}) is a structural zero, but its count is {table.counts[first]:g}.")

    def allowed(self, codes: Ints) -> Bools:
        """Which cells are not structural zeros."""
        if not self.layout.zeros or not len(codes):
            return np.ones(len(codes), bool)
        return self.layout.columns(codes).spread(self.layout.forbidden) == 0

    def only_allowed(self, codes: Ints) -> Ints:
        """Those of the cells that are not structural zeros."""
        if not self.layout.zeros:
            return codes
        return cells.take(codes, np.flatnonzero(self.allowed(codes)))

    def unmerged(self, fitted: Floats, table: Table) -> Floats:
        """Share out fitted counts of `codes` among the occupied cells of `table`, in proportion to their counts."""
        if self.place is None:
            return fitted
        return table.counts * (fitted / self.counts)[self.place]

    @property
    def is_cheap_to_list(self) -> bool:
        """Whether a list of all the cells costs little, or is needed anyway."""
        return not self.layout.named or prod(self.shape) <= _MOST_CHEAPLY_LISTED

    @cached_property
    def listing(self) -> Listing:
        """All the cells, their counts, and M."""
        require_listable(prod(self.shape), len(self.shape))
        codes = all_cells(self.shape)
        counts = np.zeros(len(codes))
        counts[flat_index(self.codes, self.shape, range(len(self.shape)))] = self.counts
        if self.layout.zeros:
            allowed = np.flatnonzero(self.allowed(codes))
            codes = cells.take(codes, allowed)
            counts = counts[allowed]
        return Listing(codes, counts, self.layout.columns(codes))

    @cached_property
    def basis(self) -> Basis:
        """Cells whose columns span those of all cells, and M on them. With named margins they are few."""
        layout = self.layout
        if not layout.named or (layout.zeros and self.is_cheap_to_list):
            return Basis(self.listing.codes, self.listing.columns)

        first_cell = np.zeros((1, len(self.shape)), self.codes.dtype)
        codes = layout.cover(first_cell)
        if layout.zeros:  # they may take cells out of that cover, so add many others
            codes = self.only_allowed(cells.join([codes, *self._random_covers()]))
        return Basis(codes, layout.columns(codes))

    def _random_covers(self) -> list[Ints]:
        """Several cells in each margin entry. Most are near observed cells, and so likely to be allowed."""
        rng = np.random.default_rng(0)
        n_entries = self.layout.size
        observed = [cells.take(self.codes, rng.integers(0, len(self.codes), n_entries)) for _ in range(_N_COVERS)]
        anywhere = rng.integers(0, self.shape, (n_entries, len(self.shape)))
        return [self.layout.cover(fillers) for fillers in [*observed, anywhere]]

    def even(self) -> Floats:
        """The margins of a table of the same total, with the cells alike as far as structural zeros allow."""
        total = self.counts.sum()
        layout = self.layout
        if layout.named and not layout.zeros:
            margin_sizes = np.diff([*layout.offsets.values(), layout.size])
            return np.repeat(total / margin_sizes, margin_sizes)
        codes, columns = self.basis
        return columns.margins(np.full(len(codes), total / len(codes)))
