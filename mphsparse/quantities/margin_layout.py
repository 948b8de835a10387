"""The stack of margins mu = M m that a model needs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.data import cells
from mphsparse.data.levels import Variable, cell_text
from mphsparse.errors import ModelError, TooLargeError, listing
from mphsparse.linalg.cell_codes import all_cells, code_type, flat_index
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns, PackedColumns, SparseColumns
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import count_text

# The entries of mu that named margins may take in all. Each needs nodes on the tape and rows in the solver's matrices,
# so the cap bounds their memory before any is allocated.
MOST_MARGINS = 5_000_000


@dataclass
class Layout:
    """Blocks of mu, in order. A block is a marginal table, named by its sorted axes, or a caller's matrix.

    `offsets` has the first entry of each block: under its axes for a marginal table, and under its position for a
    matrix. `size` is the length of mu. `zeros` are the entries that are structural zeros. `whole` says that the model
    involves every variable.
    """

    variables: tuple[Variable, ...]
    blocks: list[Any] = field(default_factory=list)
    offsets: dict[Any, int] = field(default_factory=dict)
    size: int = 0
    zeros: list[int] = field(default_factory=list)
    whole: bool = False

    def __post_init__(self) -> None:
        self.shape = tuple(len(variable) for variable in self.variables)

    def copy(self) -> "Layout":
        """A layout that begins with the same blocks, and can grow by itself."""
        return Layout(
            variables=self.variables,
            blocks=list(self.blocks),
            offsets=dict(self.offsets),
            size=self.size,
            zeros=list(self.zeros),
            whole=self.whole,
        )

    def _sizes(self, axes: Iterable[int]) -> list[int]:
        """The shape of the margin over `axes`."""
        return [self.shape[axis] for axis in axes]

    @property
    def named(self) -> bool:
        """Whether every block is a marginal table, so that the cells need not be listed."""
        return all(isinstance(block, tuple) for block in self.blocks)

    @property
    def used_shape(self) -> tuple[int, ...]:
        """The shape of the table, with one level for each variable that no block involves."""
        if self.whole or not self.named:
            return self.shape
        used = set().union(*self.blocks)
        return tuple(size if axis in used else 1 for axis, size in enumerate(self.shape))

    def margin(self, axes: Sequence[int]) -> Ints:
        """The entries of mu that hold the margin over `axes`, as an array with those axes. A new margin is added."""
        block = tuple(sorted(axes))
        sizes = self._sizes(block)
        n_entries = prod(sizes)
        if block not in self.offsets:
            if self.size + n_entries > MOST_MARGINS:
                raise TooLargeError(
                    f"With the margin of {listing(repr(self.variables[axis].name) for axis in block)}, the margins "
                    f"have {count_text(self.size + n_entries)} cells; the limit is {MOST_MARGINS:,}. Use smaller "
                    "margins."
                )
            self.append(block, block, n_entries)
        start = self.offsets[block]
        entries = np.arange(start, start + n_entries).reshape(sizes)
        return entries.transpose([block.index(axis) for axis in axes])

    @property
    def forbidden(self) -> Floats:
        """One in each margin entry that is a structural zero."""
        return np.bincount(self.zeros, minlength=self.size).clip(max=1).astype(float)

    def structurally_zero(self, axes: Sequence[int]) -> Bools:
        """Which cells of the margin over `axes` hold nothing but structural zeros.

        Where the variables of all the zeros have too many cells, it is those that lie within one zero.
        """
        spanned = [*axes, *(axis for axis in self.zero_axes if axis not in axes)]
        if prod(self._sizes(spanned)) > MOST_MARGINS:
            spanned = [*axes]
        ruled_out = np.zeros(self._sizes(spanned), bool)
        for block in self.zero_blocks():
            if set(block) <= set(spanned):
                entries = self.margin([axis for axis in spanned if axis in block])
                broadcast_shape = [self.shape[axis] if axis in block else 1 for axis in spanned]
                ruled_out |= np.isin(entries, self.zeros).reshape(broadcast_shape)
        summed_over = tuple(range(len(axes), len(spanned)))
        return np.asarray(ruled_out.all(axis=summed_over))

    def zero_blocks(self) -> list[tuple[int, ...]]:
        """The marginal tables that hold a structural zero."""
        places = np.searchsorted(list(self.offsets.values()), self.zeros, side="right") - 1
        return [self.blocks[place] for place in np.unique(places)]

    @property
    def zero_axes(self) -> list[int]:
        """The variables by which the structural zeros are stated."""
        return sorted(set().union(*self.zero_blocks()))

    def same_zeros(self, other: "Layout") -> bool:
        """Whether another layout of these variables rules out the same cells."""
        axes = sorted({*self.zero_axes, *other.zero_axes})
        if prod(self._sizes(axes)) > MOST_MARGINS:  # too many cells to compare, so compare how the zeros are stated
            return set(map(self.describe, self.zeros)) == set(map(other.describe, other.zeros))
        return np.array_equal(self.structurally_zero(axes), other.structurally_zero(axes))

    def matrix(self, M: Any) -> Ints:
        """The entries of mu that hold M m, for a checked CSR matrix. A new matrix is added."""
        if M.shape[1] != prod(self.shape):
            raise ModelError(f"M has {M.shape[1]:,} columns, but the table has {count_text(prod(self.shape))} cells.")
        start = next((self.offsets[place] for place, block in enumerate(self.blocks) if block is M), None)
        if start is None:
            start = self.size
            self.append(len(self.blocks), M, M.shape[0])
        return np.arange(start, start + M.shape[0])

    def append(self, key: Any, block: Any, size: int) -> None:
        """Add a block of `size` entries, which `offsets` will have under `key`."""
        self.offsets[key] = self.size
        self.blocks.append(block)
        self.size += size

    def columns(self, codes: Ints, width: int = 0) -> Columns:
        """M on the given distinct cells, padded with zero rows to `width`."""
        width = max(width, self.size)
        if self.named and self.blocks:
            return PackedColumns(codes, self.shape, self.blocks, width)
        parts = [self._block_rows(block, codes) for block in self.blocks]
        padding = Rows.regular(np.zeros((width - self.size, 0), int), len(codes))
        parts.append(padding)
        by_margin = Rows.stack([part for part in parts if len(part)] or parts)
        return SparseColumns(by_margin.transposed(), by_margin)

    def _block_rows(self, block: Any, codes: Ints) -> Rows:
        """One block's rows of M, on the given cells."""
        if isinstance(block, tuple):
            entry_of_cell = flat_index(codes, self.shape, block)
            return Rows.regular(entry_of_cell[:, None], prod(self._sizes(block))).transposed()
        index = flat_index(codes, self.shape, range(len(self.shape)))
        all_in_order = len(index) == block.shape[1] and bool((index[1:] > index[:-1]).all())
        return Rows.from_scipy(block if all_in_order else block[:, index])

    def to_scipy(self) -> Any:
        """M on all the cells."""
        return sp.csr_array(self.columns(all_cells(self.shape)).by_margin.to_scipy(), copy=True)

    def cover(self, fillers: Ints, entries: Ints | None = None) -> Ints:
        """For each entry of a named layout (default: all), a cell in it; its other levels come from `fillers` in turn.

        With one filler, the columns of M on these cells span all its columns.
        """
        dtype = code_type(self.shape)
        parts = [np.zeros((0, len(self.shape)), dtype)]
        n_taken = 0
        for block in self.blocks:
            grid = all_cells(self._sizes(block))
            if entries is not None:
                start = self.offsets[block]
                in_block = (entries >= start) & (entries < start + len(grid))
                grid = grid[entries[in_block] - start]
            turns = np.arange(n_taken, n_taken + len(grid)) % len(fillers)
            part = cells.take(fillers, turns).astype(dtype)
            part[:, block] = grid
            parts.append(part)
            n_taken += len(grid)
        return cells.join(parts)

    def describe(self, entry: int) -> str:
        """An entry of mu, in words."""
        start, place = max((start, place) for place, start in enumerate(self.offsets.values()) if start <= entry)
        block = self.blocks[place]
        row = entry - start
        if isinstance(block, tuple):
            return self._describe_cell(block, row)
        summed_cells = block.indices[block.indptr[row] : block.indptr[row + 1]]
        if len(summed_cells) == 1:
            return self._describe_cell(range(len(self.shape)), int(summed_cells[0]))
        return f"row {row} of M"

    def _describe_cell(self, axes: Sequence[int], index: int) -> str:
        """The cell at `index`, in C order, of the margin over `axes`."""
        variables = [self.variables[axis] for axis in axes]
        return cell_text(variables, np.unravel_index(index, self._sizes(axes))) or "total"
