"""The M of marginal tables on all the cells, by one pass along each axis rather than one for each pair of margins.

The passes put, in place of each variable's first level, the sum over its levels. That array holds every margin at once.
A margin entry at a first level is then a difference, which is exact only relative to the total.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.kernels import packed_margins
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns, PackedColumns, all_cells
from mphsparse.runtime.arrays import Bools, Floats, Ints

_LEAST_CELLS = 20_000


class GridColumns(Columns):
    """The same M as `plain`, whose columns are the cells of `shape` in C order and whose margins are `blocks`."""

    def __init__(self, plain: Columns, shape: Sequence[int], blocks: Sequence[tuple[int, ...]]) -> None:
        self._plain, self._shape, self.n_margins, self.n_columns = (
            plain,
            np.array(shape),
            plain.n_margins,
            plain.n_columns,
        )
        self._strides = np.array([prod(shape[axis + 1 :]) for axis in range(len(shape))])
        sizes = [tuple(shape[axis] for axis in block) for block in blocks]
        places = [all_cells(own) @ self._strides[list(block)] for own, block in zip(sizes, blocks, strict=True)]
        self._corners, column = np.unique(np.concatenate(places), return_inverse=True)
        differences = {
            own: reduce(sp.kron, map(_first_by_difference, own), sp.eye_array(1)).tocoo() for own in set(sizes)
        }
        R = Rows.from_scipy(sp.block_diag([differences[own] for own in sizes], format="csr"))
        self._R = Rows.of(R.indptr, column[R.indices], R.data, len(self._corners))
        self._passes = self._passes_to(self._corners)

    def _passes_to(self, places: Ints) -> list[tuple[Ints, int, int]]:
        """For each axis, the only slabs that bear on those places, its size and its stride."""
        axes = zip(self._shape.tolist(), self._strides.tolist(), strict=True)
        return [(np.unique(places - places % (size * stride)), size, stride) for size, stride in axes]

    def _summed(self, m: Floats, passes: list[tuple[Ints, int, int]]) -> Floats:
        values = np.array(m, float)
        for one in passes:
            packed_margins.along_axis(values, *one, True)
        return values

    def margins(self, m: Floats) -> Floats:
        return self._R.dot(self._summed(m, self._passes)[self._corners])

    def spread(self, w: Floats) -> Floats:
        out = np.zeros(self.n_columns)
        out[self._corners] = self._R.transposed_dot(w)
        for one in self._passes[::-1]:
            packed_margins.along_axis(out, *one, False)
        return out

    @cached_property
    def _meetings(self) -> tuple[Ints, Bools, list[tuple[Ints, int, int]]]:
        """For two corners, that which has the levels of both, and whether they agree; and the passes to those."""
        place, agree = np.zeros((len(self._corners),) * 2, np.int64), np.ones((len(self._corners),) * 2, bool)
        for stride, size in zip(self._strides, self._shape, strict=True):
            level = self._corners // stride % size
            place += np.maximum.outer(level * stride, level * stride)
            agree &= np.equal.outer(level, level) | np.logical_or.outer(level == 0, level == 0)
        return place * agree, agree, self._passes_to(np.unique(place[agree]))

    def gram(self, weights: Floats) -> Floats:
        place, agree, passes = self._meetings
        return self._R.times(self._R.times(self._summed(weights, passes)[place] * agree).T)

    def entries(self) -> Rows:
        return self._plain.entries()

    @property
    def pairs(self) -> float:
        return self._plain.pairs


def quickest(plain: Columns, shape: Sequence[int], blocks: Sequence[Any], m: Floats | None = None) -> Columns:
    """`plain`, whose cells are distinct and in C order, by passes along the axes if that pays and keeps the digits
    of the margins of m."""
    if not _LEAST_CELLS <= plain.n_columns == prod(shape) or not isinstance(plain, PackedColumns) or not plain.dense:
        return plain
    grid = GridColumns(plain, shape, blocks)
    return grid if m is None or grid.margins(m).min() > 1e-5 * m.sum() else plain


def _first_by_difference(size: int) -> sp.coo_array:
    matrix = np.eye(size)
    matrix[0, 1:] = -1.0
    return sp.coo_array(matrix)
