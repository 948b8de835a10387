"""The stack of margins mu = M m that a model needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.data import cells
from mphsparse.data.levels import Variable
from mphsparse.data.table import cell_text
from mphsparse.errors import ModelError, TooLargeError, listing
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns, PackedColumns, SparseColumns, all_cells, code_type, flat_index
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import count_text

MOST_MARGINS = 5_000_000  # entries of mu that named margins may take in all


@dataclass
class Layout:
    """Blocks of mu, in order. A block is a marginal table, named by its sorted axes, or a caller's matrix.

    `zeros` are the entries that are structural zeros. `whole` says that the model involves every variable.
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
        return Layout(self.variables, list(self.blocks), dict(self.offsets), self.size, list(self.zeros), self.whole)

    @property
    def named(self) -> bool:
        """Whether every block is a marginal table, so that the cells need not be listed."""
        return all(isinstance(block, tuple) for block in self.blocks)

    @property
    def used_shape(self) -> tuple[int, ...]:
        """The shape of the table, with one level for each variable that no block involves."""
        used = set().union(*self.blocks) if self.named and not self.whole else range(len(self.shape))
        return tuple(size if axis in used else 1 for axis, size in enumerate(self.shape))

    def margin(self, axes: Sequence[int]) -> Ints:
        """The entries of mu that hold the margin over `axes`, as an array with those axes."""
        block = tuple(sorted(axes))
        sizes = [self.shape[axis] for axis in block]
        if block not in self.offsets:
            if self.size + prod(sizes) > MOST_MARGINS:
                raise TooLargeError(
                    f"With the margin of {listing(repr(self.variables[axis].name) for axis in block)}, the margins "
                    f"have {count_text(self.size + prod(sizes))} cells; the limit is {MOST_MARGINS:,}. Use smaller "
                    "margins."
                )
            self._append(block, block, prod(sizes))
        start = self.offsets[block]
        return np.arange(start, start + prod(sizes)).reshape(sizes).transpose([block.index(axis) for axis in axes])

    @property
    def forbidden(self) -> Floats:
        """One in each margin entry that is a structural zero."""
        return np.bincount(self.zeros, minlength=self.size).clip(max=1).astype(float)

    def structurally_zero(self, axes: Sequence[int]) -> Bools:
        """Which cells of the margin over `axes` hold nothing but structural zeros.

        Where the variables of all the zeros have too many cells, it is those that lie within one zero.
        """
        others = [axis for axis in self.zero_axes if axis not in axes]
        every = [*axes, *others] if prod(self.shape[axis] for axis in (*axes, *others)) <= MOST_MARGINS else [*axes]
        found = np.zeros([self.shape[axis] for axis in every], bool)
        for block in self._zero_blocks():
            if set(block) <= set(every):
                entries = self.margin([axis for axis in every if axis in block])
                found |= np.isin(entries, self.zeros).reshape([self.shape[a] if a in block else 1 for a in every])
        return np.asarray(found.all(axis=tuple(range(len(axes), len(every)))))

    def _zero_blocks(self) -> list[tuple[int, ...]]:
        places = np.searchsorted(list(self.offsets.values()), self.zeros, side="right") - 1
        return [self.blocks[place] for place in np.unique(places)]

    @property
    def zero_axes(self) -> list[int]:
        """The variables by which the structural zeros are stated."""
        return sorted(set().union(*self._zero_blocks()))

    def same_zeros(self, other: "Layout") -> bool:
        """Whether another layout of these variables rules out the same cells."""
        axes = sorted({*self.zero_axes, *other.zero_axes})
        if prod(self.shape[axis] for axis in axes) > MOST_MARGINS:
            return set(map(self.describe, self.zeros)) == set(map(other.describe, other.zeros))
        return np.array_equal(self.structurally_zero(axes), other.structurally_zero(axes))

    def matrix(self, M: Any) -> Ints:
        """The entries of mu that hold M m, for a checked CSR matrix."""
        if M.shape[1] != prod(self.shape):
            raise ModelError(f"M has {M.shape[1]:,} columns, but the table has {count_text(prod(self.shape))} cells.")
        start = next((self.offsets[b] for b, block in enumerate(self.blocks) if block is M), None)
        if start is None:
            start = self.size
            self._append(len(self.blocks), M, M.shape[0])
        return np.arange(start, start + M.shape[0])

    def _append(self, key: Any, block: Any, size: int) -> None:
        self.offsets[key] = self.size
        self.blocks.append(block)
        self.size += size

    def columns(self, codes: Ints, width: int = 0) -> Columns:
        """M on the given distinct cells, padded with zero rows to `width`."""
        width = max(width, self.size)
        if self.named and self.blocks:
            return PackedColumns(codes, self.shape, self.blocks, width)
        parts = []
        for block in self.blocks:
            if isinstance(block, tuple):
                size = prod(self.shape[axis] for axis in block)
                parts.append(Rows.regular(flat_index(codes, self.shape, block)[:, None], size).transposed())
            else:
                index = flat_index(codes, self.shape, range(len(self.shape)))
                whole = len(index) == block.shape[1] and bool((index[1:] > index[:-1]).all())
                parts.append(Rows.from_scipy(block if whole else block[:, index]))
        parts.append(Rows.regular(np.zeros((width - self.size, 0), int), len(codes)))
        by_margin = Rows.stack([part for part in parts if len(part)] or parts)
        return SparseColumns(by_margin.transposed(), by_margin)

    def to_scipy(self) -> Any:
        """M on all the cells."""
        return sp.csr_array(self.columns(all_cells(self.shape)).by_margin.to_scipy(), copy=True)

    def cover(self, fillers: Ints, entries: Ints | None = None) -> Ints:
        """For each entry of a named layout (default: all), a cell in it; its other levels come from `fillers` in turn.

        With one filler, the columns of M on these cells span all its columns.
        """
        parts = [np.zeros((0, len(self.shape)), code_type(self.shape))]
        taken = 0
        for block in self.blocks:
            grid, start = all_cells([self.shape[axis] for axis in block]), self.offsets[block]
            if entries is not None:
                grid = grid[entries[(entries >= start) & (entries < start + len(grid))] - start]
            part = cells.take(fillers, np.arange(taken, taken + len(grid)) % len(fillers)).astype(parts[0].dtype)
            part[:, block] = grid
            parts.append(part)
            taken += len(grid)
        return cells.join(parts)

    def describe(self, entry: int) -> str:
        """An entry of mu, in words."""
        start, key = max((start, n) for n, start in enumerate(self.offsets.values()) if start <= entry)
        block = self.blocks[key]
        if not isinstance(block, tuple):
            members = block.indices[block.indptr[entry - start] : block.indptr[entry - start + 1]]
            if len(members) != 1:
                return f"row {entry - start} of M"
            block, start = tuple(range(len(self.shape))), entry - int(members[0])
        variables = [self.variables[axis] for axis in block]
        return cell_text(variables, np.unravel_index(entry - start, [len(v) for v in variables])) or "total"
