"""The cells that a model can tell apart."""

from functools import cached_property
from math import prod

import numpy as np

from mphsparse.data import cells
from mphsparse.data.table import Table, cell_text
from mphsparse.errors import DataError
from mphsparse.linalg.margin_operator import Columns, all_cells, flat_index
from mphsparse.quantities.context import require_listable
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Bools, Floats, Ints


class Space:
    """A layout and the observed cells, summed over the variables that no margin involves.

    `place` is the row of `codes` that each cell of the table went into, if any were merged.
    """

    def __init__(self, table: Table, layout: Layout) -> None:
        self.layout, self.shape = layout, layout.used_shape
        self.codes, self.counts, self.place = table.codes, table.counts.copy(), None
        if not (allowed := self.allowed(table.codes)).all():
            cell = cell_text(table.variables, table.codes[allowed.argmin()])
            raise DataError(
                f"The cell ({cell}) is a structural zero, but its count is {table.counts[allowed.argmin()]:g}."
            )
        if self.shape != table.shape:
            self.codes, self.place = cells.distinct(table.codes * (np.array(self.shape) > 1), self.shape)
            self.codes, self.counts = self.codes.astype(table.codes.dtype), np.bincount(self.place, table.counts)

    def allowed(self, codes: Ints) -> Bools:
        """Which cells are not structural zeros."""
        if not self.layout.zeros or not len(codes):
            return np.ones(len(codes), bool)
        return self.layout.columns(codes).spread(self.layout.forbidden) == 0

    def only_allowed(self, codes: Ints) -> Ints:
        """Those of the cells that are not structural zeros."""
        return cells.take(codes, np.flatnonzero(self.allowed(codes))) if self.layout.zeros else codes

    @cached_property
    def listing(self) -> tuple[Ints, Floats, Columns]:
        """All the cells, their counts, and M."""
        require_listable(prod(self.shape), len(self.shape))
        codes = all_cells(self.shape)
        counts = np.zeros(len(codes))
        counts[flat_index(self.codes, self.shape, range(len(self.shape)))] = self.counts
        if self.layout.zeros:
            codes, counts = self.only_allowed(codes), counts[self.allowed(codes)]
        return codes, counts, self.layout.columns(codes)

    @cached_property
    def basis(self) -> tuple[Ints, Columns]:
        """Cells whose columns span those of all cells, and M on them."""
        layout = self.layout
        if not layout.named or (layout.zeros and prod(self.shape) <= 2**20):
            return self.listing[0], self.listing[2]
        codes = layout.cover(np.zeros((1, len(self.shape)), self.codes.dtype))
        if layout.zeros:  # that cover may be cut by them: add many cells that are not
            rng = np.random.default_rng(0)
            near = [cells.take(self.codes, rng.integers(0, len(self.codes), layout.size)) for _ in range(8)]
            far = rng.integers(0, self.shape, (layout.size, len(self.shape)))
            codes = self.only_allowed(cells.join([codes, *map(layout.cover, [*near, far])]))
        return codes, layout.columns(codes)

    def even(self) -> Floats:
        """The margins of a table of the same total, with the cells alike as far as structural zeros allow."""
        total, layout = self.counts.sum(), self.layout
        if layout.named and not layout.zeros:
            sizes = np.diff([*layout.offsets.values(), layout.size])
            return np.repeat(total / sizes, sizes)
        codes, columns = self.basis
        return columns.margins(np.full(len(codes), total / len(codes)))
