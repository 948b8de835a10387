"""The matrix M that takes the solver's unknowns (its columns) to margins."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mphsparse.kernels import csr, packed_margins
from mphsparse.linalg.cell_codes import flat_index
from mphsparse.linalg.corners import Corners, corners_of
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_groups import Grouping, Ownership, grouping_of
from mphsparse.runtime import threads
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory

_ALWAYS_DENSE = 300  # margins up to which a dense M D M' is cheap whatever its pattern
_NEVER_DENSE = 6000  # margins beyond which it is too large
_TRANSPOSE_FROM = 100_000  # entries of M from which a copy by rows repays its cost, since rows can run on threads

# Each piece of a sparse M D M' sums into a dense matrix of its own, which must be zeroed and added.
_MOST_GRAM_PIECES = 8
_WORK_PER_GRAM_ENTRY = 20  # what a further piece must have to do, for each entry of that matrix

_BYTES_PER_ENTRY = 24  # of M as a sparse matrix, with the copies made on the way


class Columns(ABC):
    """M, of shape n_margins x n_columns, known by its products.

    A column is usually a cell. Below, m and `weights` have an entry for each column, and w for each margin.
    """

    n_margins: int
    n_columns: int

    @abstractmethod
    def margins(self, m: Floats) -> Floats:
        """M m."""

    @abstractmethod
    def spread(self, w: Floats) -> Floats:
        """M'w."""

    @abstractmethod
    def gram(self, weights: Floats) -> Floats:
        """M diag(weights) M', dense."""

    @abstractmethod
    def entries(self) -> Rows:
        """M', one row a column."""

    @property
    @abstractmethod
    def pairs(self) -> float:
        """The sum over the columns of their squared number of entries."""

    @cached_property
    def by_margin(self) -> Rows:
        """M, one row a margin."""
        return self.entries().transposed()

    @property
    def dense(self) -> bool:
        """Whether M D M' is best held dense: the margins are few, or most pairs of them share a column."""
        k = self.n_margins
        if k <= _ALWAYS_DENSE:
            return True
        return k <= _NEVER_DENSE and self.pairs >= k * k / 2

    def magnitudes(self, m: Floats) -> Floats:
        """|M| m. This default is for an M with no negative entry."""
        return self.margins(m)


class CornerColumns(Columns):
    """The M of marginal tables. It is R M0, where M0 takes the cells to the margins' `corners`."""

    @property
    @abstractmethod
    def corners(self) -> Corners:
        """The corners, and R."""

    @abstractmethod
    def corner_gram(self, weights: Floats) -> Floats:
        """M0 diag(weights) M0', dense."""


class SparseColumns(Columns):
    """Any M, from its transpose `by_column`. `by_margin` is M itself, if the caller has it."""

    def __init__(self, by_column: Rows, by_margin: Rows | None = None) -> None:
        self._by_column = by_column
        self.n_columns = len(by_column)
        self.n_margins = by_column.width
        if by_margin is not None:
            self.by_margin = by_margin

    def margins(self, m: Floats) -> Floats:
        has_rows = "by_margin" in self.__dict__  # where `cached_property` keeps it
        if has_rows or len(self._by_column.data) > _TRANSPOSE_FROM:
            return self.by_margin.dot(m)
        return self._by_column.transposed_dot(m)

    def spread(self, w: Floats) -> Floats:
        return self._by_column.dot(w)

    def gram(self, weights: Floats) -> Floats:
        k = self.n_margins

        def partial(columns: tuple[int, int]) -> Floats:
            half = np.zeros((k, k))
            csr.gram(*self._by_column.arrays, weights, half, *columns)
            return half

        work = self.pairs / 2
        worthwhile = 1 + work / (_WORK_PER_GRAM_ENTRY * k * k + 1)
        pieces = threads.chunks(self.n_columns, work, most=int(min(_MOST_GRAM_PIECES, worthwhile)))
        half, *others = threads.run(partial, pieces, work)
        for other in others:
            half += other
        return half + half.T

    def entries(self) -> Rows:
        return self._by_column

    @cached_property
    def pairs(self) -> float:
        return float(np.square(self._by_column.lengths, dtype=float).sum())

    def magnitudes(self, m: Floats) -> Floats:
        return abs(self._by_column).transposed_dot(m)


class _Packing(NamedTuple):
    """The first four arguments of the kernels in `kernels.packed_margins`, which describes them."""

    states: Ints
    first: Ints
    widths: Ints
    members: Ints


class PackedColumns(CornerColumns):
    """The M of marginal tables, from the cells' level codes. No entry of M is stored.

    Parameters
    ----------
    codes : (n_columns, n_variables)
        The levels of each cell.
    shape : sequence of int
        The number of levels of each variable.
    blocks : sequence of tuples of int
        The axes of each margin, in the order in which the margins are stacked.
    n_margins : int
        The number of rows of M.
    """

    def __init__(self, codes: Ints, shape: Sequence[int], blocks: Sequence[tuple[int, ...]], n_margins: int) -> None:
        self.n_columns = len(codes)
        self.n_margins = n_margins
        self._codes = codes
        self._shape = tuple(shape)
        self._blocks = tuple(blocks)

    @cached_property
    def _grouping(self) -> Grouping:
        # A pair of groups costs a pass over the cells plus one over their joint table: balance the two.
        return grouping_of(self._shape, self._blocks, int((self.n_columns / 2) ** 0.5))

    @cached_property
    def _packing(self) -> _Packing:
        groups = self._grouping.groups
        first, widths, members = self._grouping.rows_by_state
        fits_16_bits = np.diff(first).max() - 1 <= np.iinfo(np.uint16).max
        states = np.empty((len(groups), self.n_columns), np.uint16 if fits_16_bits else np.uint32)
        for g, group in enumerate(groups):
            states[g] = flat_index(self._codes, self._shape, group.axes, states.dtype)
        return _Packing(states, first, widths, members)

    def margins(self, m: Floats) -> Floats:
        packing = self._packing
        out = np.zeros(self.n_margins)
        work = packing.states.size
        pieces = threads.chunks(len(packing.states), work)
        threads.run(lambda groups: packed_margins.margins(*packing, m, out, *groups), pieces, work)
        return out

    def spread(self, w: Floats) -> Floats:
        packing = self._packing
        out = np.zeros(self.n_columns)
        work = packing.states.size
        pieces = threads.chunks(self.n_columns, work)
        threads.run(lambda cells: packed_margins.spread(*packing, w, out, *cells), pieces, work)
        return out

    def gram(self, weights: Floats) -> Floats:
        return self._gram(self._grouping.owners_of_margins, self.n_margins, weights)

    @property
    def corners(self) -> Corners:
        return corners_of(self._shape, self._blocks)

    def corner_gram(self, weights: Floats) -> Floats:
        return self._gram(self._grouping.owners_of_corners, len(self.corners.codes), weights)

    def _gram(self, ownership: Ownership, size: int, weights: Floats) -> Floats:
        states, first, _, _ = self._packing
        out = np.zeros((size, size))
        groups = range(len(states))[::-1]  # the later ones take longer, so they start first
        work = states.size * len(groups) / 2
        threads.run(lambda a: packed_margins.gram(states, first, *ownership, weights, out, a), groups, work)
        return out

    def entries(self) -> Rows:
        states, first, widths, members = self._packing
        n_entries = self.n_columns * len(self._blocks)
        require_memory(_BYTES_PER_ENTRY * n_entries, f"The margin matrix of {self.n_columns:,} cells")
        parts = [members[first[g] : first[g + 1], :width][states[g]] for g, width in enumerate(widths)]
        return Rows.regular(np.hstack(parts), self.n_margins)

    @property
    def pairs(self) -> float:
        return float(self.n_columns) * len(self._blocks) ** 2


class JoinedColumns(Columns):
    """Two sets of columns side by side, over the same margins."""

    def __init__(self, left: Columns, right: Columns) -> None:
        assert left.n_margins == right.n_margins
        self._left = left
        self._right = right
        self._cut = left.n_columns
        self.n_margins = left.n_margins
        self.n_columns = left.n_columns + right.n_columns

    def margins(self, m: Floats) -> Floats:
        return self._left.margins(m[: self._cut]) + self._right.margins(m[self._cut :])

    def spread(self, w: Floats) -> Floats:
        return np.concatenate([self._left.spread(w), self._right.spread(w)])

    def gram(self, weights: Floats) -> Floats:
        return self._left.gram(weights[: self._cut]) + self._right.gram(weights[self._cut :])

    def entries(self) -> Rows:
        return Rows.stack([self._left.entries(), self._right.entries()])

    @property
    def pairs(self) -> float:
        return self._left.pairs + self._right.pairs

    def magnitudes(self, m: Floats) -> Floats:
        return self._left.magnitudes(m[: self._cut]) + self._right.magnitudes(m[self._cut :])
