"""The matrix M that takes the solver's unknowns (its columns) to margins."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np

from mphsparse.kernels import csr, packed_margins
from mphsparse.linalg.csr import Rows
from mphsparse.runtime import threads
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory

_ALWAYS_DENSE = 300  # margins up to which a dense M D M' is cheap whatever its pattern
_NEVER_DENSE = 6000  # margins beyond which it is too large


class Columns(ABC):
    """M, of shape n_margins x n_columns, known by its products."""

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
        return k <= _ALWAYS_DENSE or (k <= _NEVER_DENSE and self.pairs >= k * k / 2)

    def magnitudes(self, m: Floats) -> Floats:
        """|M| m."""
        return self.margins(m)


class SparseColumns(Columns):
    """Any M, from its transpose."""

    def __init__(self, by_column: Rows, by_margin: Rows | None = None) -> None:
        self._by_column = by_column
        self.n_columns, self.n_margins = len(by_column), by_column.width
        if by_margin is not None:
            self.by_margin = by_margin

    def margins(self, m: Floats) -> Floats:
        if "by_margin" in self.__dict__ or len(self._by_column.data) > 100_000:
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
        pieces = threads.chunks(self.n_columns, work, most=int(min(8, 1 + work / (20 * k * k + 1))))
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


class PackedColumns(Columns):
    """The M of marginal tables, from the cells' level codes. No entry of M is stored.

    `blocks` are the axes of each margin, in the order in which the margins are stacked.
    """

    def __init__(self, codes: Ints, shape: Sequence[int], blocks: Sequence[tuple[int, ...]], n_margins: int) -> None:
        self.n_columns, self.n_margins, self._n_blocks = len(codes), n_margins, len(blocks)
        self._arguments = codes, shape, tuple(blocks)

    @cached_property
    def _packed(self) -> tuple[tuple[Ints, Ints, Ints, Ints], tuple[Ints, Ints]]:
        """The arrays of `kernels.packed`, and the margin entries that each group owns."""
        codes, shape, blocks = self._arguments
        offsets = np.cumsum([0] + [prod(shape[axis] for axis in block) for block in blocks])
        # A pair of groups costs a pass over the cells plus one over their joint table: balance the two.
        groups = _pack(shape, blocks, most_states=min(160, int((len(codes) / 2) ** 0.5)))
        first = np.cumsum([0] + [prod(shape[axis] for axis in axes) for axes, _ in groups])
        widths = np.array([len(inside) for _, inside in groups])
        states = np.empty((len(groups), len(codes)), np.uint16 if np.diff(first).max() <= 2**16 else np.uint32)
        members = np.zeros((first[-1], widths.max()), np.uint32)
        for g, (axes, inside) in enumerate(groups):
            states[g] = flat_index(codes, shape, axes, states.dtype)
            sizes = [shape[axis] for axis in axes]
            grid = all_cells(sizes)
            for j, b in enumerate(inside):
                places = [axes.index(axis) for axis in blocks[b]]
                members[first[g] : first[g + 1], j] = offsets[b] + flat_index(grid, sizes, places)
        owned = [np.concatenate([np.arange(offsets[b], offsets[b + 1]) for b in inside]) for _, inside in groups]
        starts = np.cumsum([0] + [len(rows) for rows in owned])
        return (states, first, widths, members), (np.concatenate(owned).astype(np.uint32), starts)

    def margins(self, m: Floats) -> Floats:
        packing, out = self._packed[0], np.zeros(self.n_margins)
        pieces = threads.chunks(len(packing[0]), work := packing[0].size)
        threads.run(lambda groups: packed_margins.margins(*packing, m, out, *groups), pieces, work)
        return out

    def spread(self, w: Floats) -> Floats:
        packing, out = self._packed[0], np.zeros(self.n_columns)
        pieces = threads.chunks(self.n_columns, work := packing[0].size)
        threads.run(lambda cells: packed_margins.spread(*packing, w, out, *cells), pieces, work)
        return out

    def gram(self, weights: Floats) -> Floats:
        (packing, owned), half = self._packed, np.zeros((self.n_margins, self.n_margins))
        groups = range(len(packing[0]))[::-1]
        threads.run(
            lambda a: packed_margins.gram(*packing, weights, half, *owned, a), groups, packing[0].size * len(groups) / 2
        )
        return half + half.T

    def entries(self) -> Rows:
        states, first, widths, members = self._packed[0]
        require_memory(24 * self.n_columns * self._n_blocks, f"The margin matrix of {self.n_columns:,} cells")
        parts = [members[first[g] : first[g + 1], :width][states[g]] for g, width in enumerate(widths)]
        return Rows.regular(np.hstack(parts), self.n_margins)

    @property
    def pairs(self) -> float:
        return float(self.n_columns) * self._n_blocks**2


class JoinedColumns(Columns):
    """Two sets of columns side by side, over the same margins."""

    def __init__(self, left: Columns, right: Columns) -> None:
        assert left.n_margins == right.n_margins
        self._left, self._right, self._cut = left, right, left.n_columns
        self.n_margins, self.n_columns = left.n_margins, left.n_columns + right.n_columns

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


def flat_index(codes: Ints, shape: Sequence[int], axes: Sequence[int], dtype: np.dtype | type = np.int64) -> Ints:
    """Each row's place, in C order, in the margin over `axes`."""
    index = np.zeros(len(codes), dtype)
    for position, axis in enumerate(axes):
        if position:
            np.multiply(index, np.int64(shape[axis]), out=index, casting="unsafe")
        np.add(index, codes[:, axis], out=index, casting="unsafe")
    return index


def all_cells(shape: Sequence[int]) -> Ints:
    """The codes of every cell of a table, in C order."""
    size = prod(shape)
    codes = np.empty((len(shape), size), code_type(shape))
    for axis, levels in enumerate(shape):
        codes[axis].reshape(prod(shape[:axis]), levels, -1)[:] = np.arange(levels)[:, None]
    return codes.T


def code_type(shape: Sequence[int]) -> np.dtype:
    """The smallest integer type that holds the codes of this shape."""
    return np.min_scalar_type(max(shape, default=1) - 1)


def _pack(
    shape: Sequence[int], blocks: Sequence[tuple[int, ...]], most_states: int
) -> list[tuple[list[int], list[int]]]:
    """Group the blocks greedily into (axes, blocks over those axes), with at most `most_states` joint levels."""
    left = {b: frozenset(block) for b, block in enumerate(blocks)}
    groups = []
    while left:
        axes = next(iter(left.values()))
        states = prod(shape[axis] for axis in axes)
        for block in left.values():
            if 2 * states > most_states:
                break
            if (grown := states * prod(shape[axis] for axis in block - axes)) <= most_states:
                axes, states = axes | block, grown
        inside = [b for b, block in left.items() if block <= axes]
        for b in inside:
            del left[b]
        groups.append((sorted(axes), inside))
    return groups
