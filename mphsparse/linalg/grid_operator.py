"""The M of marginal tables on all the cells, by one pass along each axis rather than one for each pair of margins.

The passes put, in place of each variable's first level, the sum over its levels. That array holds all the `corners`,
from which the margins follow by differences.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from mphsparse.kernels import packed_margins
from mphsparse.linalg.corners import Corners, corners_of
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns, CornerColumns, PackedColumns
from mphsparse.runtime.arrays import Bools, Floats, Ints

_LEAST_CELLS = 20_000  # a tuned size, below which the passes do not repay their set-up
_LEAST_MARGIN = 1e-5  # of the total; a difference this small keeps 11 of its 16 digits


class _Pass(NamedTuple):
    """A pass along one axis, as `kernels.packed_margins.along_axis` takes it."""

    starts: Ints  # of the only slabs that bear on the places that are wanted
    size: int
    stride: int


class _Meetings(NamedTuple):
    """Where each two corners meet. The summed weights there are that entry of M W M', before the differences."""

    place: Ints  # (n_corners, n_corners): the place that has the levels of both
    agree: Bools  # false if they hold a variable at different levels, so that no cell is in both
    passes: list[_Pass]  # to those places


class GridColumns(CornerColumns):
    """The same M as `plain`, whose columns are the cells of `shape` in C order and whose margins are `blocks`."""

    def __init__(self, plain: Columns, shape: Sequence[int], blocks: Sequence[tuple[int, ...]]) -> None:
        self._plain = plain
        self.n_margins = plain.n_margins
        self.n_columns = plain.n_columns
        self._shape = np.array(shape)
        self._strides = np.array([prod(shape[axis + 1 :]) for axis in range(len(shape))])

        self._corners = corners_of(tuple(shape), tuple(blocks))
        self._R = self._corners.R
        self._places = self._corners.codes @ self._strides
        self._passes = self._passes_to(self._places)

    @property
    def corners(self) -> Corners:
        return self._corners

    def _passes_to(self, places: Ints) -> list[_Pass]:
        """A pass for each axis, which together give the sums at those places."""
        passes = []
        for size, stride in zip(self._shape.tolist(), self._strides.tolist(), strict=True):
            slab_starts = places - places % (size * stride)
            passes.append(_Pass(np.unique(slab_starts), size, stride))
        return passes

    def _summed(self, m: Floats, passes: list[_Pass]) -> Floats:
        """A copy of m after the passes."""
        values = np.array(m, float)
        for one in passes:
            packed_margins.along_axis(values, one.starts, one.size, one.stride, gather=True)
        return values

    def margins(self, m: Floats) -> Floats:
        return self._R.dot(self._summed(m, self._passes)[self._places])

    def spread(self, w: Floats) -> Floats:
        out = np.zeros(self.n_columns)
        out[self._places] = self._R.transposed_dot(w)
        for one in reversed(self._passes):
            packed_margins.along_axis(out, one.starts, one.size, one.stride, gather=False)
        return out

    @cached_property
    def _meetings(self) -> _Meetings:
        n = len(self._places)
        place = np.zeros((n, n), np.int64)
        agree = np.ones((n, n), bool)
        for stride, size in zip(self._strides, self._shape, strict=True):
            level = self._places // stride % size
            is_summed = level == 0
            place += np.maximum.outer(level * stride, level * stride)
            agree &= np.equal.outer(level, level) | np.logical_or.outer(is_summed, is_summed)
        return _Meetings(np.where(agree, place, 0), agree, self._passes_to(np.unique(place[agree])))

    def corner_gram(self, weights: Floats) -> Floats:
        meetings = self._meetings
        return self._summed(weights, meetings.passes)[meetings.place] * meetings.agree

    def gram(self, weights: Floats) -> Floats:
        return self._R.times(self._R.times(self.corner_gram(weights)).T)

    def entries(self) -> Rows:
        return self._plain.entries()

    @property
    def pairs(self) -> float:
        return self._plain.pairs


def quickest(plain: Columns, shape: Sequence[int], blocks: Sequence[Any], m: Floats | None = None) -> Columns:
    """The same M as `plain`: by passes along the axes where that pays, and else `plain` itself.

    The cells of `plain` must be distinct and in C order. If m is given, the passes must also keep the digits of its
    margins.
    """
    is_a_large_whole_table = _LEAST_CELLS <= plain.n_columns == prod(shape)
    if not (is_a_large_whole_table and isinstance(plain, PackedColumns) and plain.dense):
        return plain
    grid = GridColumns(plain, shape, blocks)
    keeps_digits = m is None or grid.margins(m).min() > _LEAST_MARGIN * m.sum()
    return grid if keeps_digits else plain
