"""A compressed sparse row matrix in the exact form that the kernels take."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.kernels import csr
from mphsparse.runtime import threads
from mphsparse.runtime.arrays import Floats, Ints


@dataclass(frozen=True, slots=True)
class Rows:
    """CSR arrays of fixed types. Unlike a SciPy matrix it keeps its zeros, and costs nothing to give new values."""

    indptr: Ints
    indices: Ints
    data: Floats
    width: int

    @classmethod
    def of(cls, indptr: Ints, indices: Ints, data: Floats, width: int) -> "Rows":
        """From CSR arrays of any type."""
        indices = indices.view(np.uint32) if indices.dtype == np.int32 else indices
        indptr, indices = np.require(indptr, np.int64, ["C", "W"]), np.require(indices, np.uint32, ["C", "W"])
        return cls(indptr, indices, np.require(data, np.float64, ["C", "W"]), int(width))

    @classmethod
    def from_scipy(cls, matrix: Any) -> "Rows":
        """From a valid SciPy matrix or a dense array."""
        matrix = sp.csr_array(matrix)
        return cls.of(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])

    @classmethod
    def regular(cls, indices: Ints, width: int, data: Floats | None = None) -> "Rows":
        """From a matrix of column indices, one row a row; the entries default to one."""
        values = np.ones(indices.size) if data is None else data.ravel()
        return cls.of(np.arange(len(indices) + 1) * indices.shape[1], indices.ravel(), values, width)

    @classmethod
    def stack(cls, parts: Sequence["Rows"]) -> "Rows":
        """One matrix below the other, as wide as the widest."""
        if len(parts) == 1:
            return parts[0]
        ends = np.cumsum([0] + [len(part.data) for part in parts])
        indptr = np.concatenate([[0], *(part.indptr[1:] + end for part, end in zip(parts, ends, strict=False))])
        indices, data = np.concatenate([part.indices for part in parts]), np.concatenate([part.data for part in parts])
        return cls(indptr, indices, data, max(part.width for part in parts))

    def __len__(self) -> int:
        return len(self.indptr) - 1

    @property
    def arrays(self) -> tuple[Ints, Ints, Floats]:
        """indptr, indices and data."""
        return self.indptr, self.indices, self.data

    @property
    def lengths(self) -> Ints:
        """The number of entries in each row."""
        return self.indptr[1:] - self.indptr[:-1]

    def with_data(self, data: Floats) -> "Rows":
        """The same pattern with other values."""
        return Rows(self.indptr, self.indices, data, self.width)

    def widened(self, width: int) -> "Rows":
        """The same entries, in a matrix of at least as many columns."""
        return Rows(self.indptr, self.indices, self.data, max(width, self.width))

    def positions(self, rows: Ints) -> tuple[Ints, Ints]:
        """The indptr of the chosen rows, and where their entries lie in `data`."""
        starts = self.indptr[rows]
        lengths = self.indptr[rows + 1] - starts
        indptr = np.zeros(len(rows) + 1, np.int64)
        np.cumsum(lengths, out=indptr[1:])
        return indptr, np.arange(indptr[-1]) + np.repeat(starts - indptr[:-1], lengths)

    def take(self, rows: Ints) -> "Rows":
        """The chosen rows."""
        indptr, at = self.positions(rows)
        return Rows(indptr, self.indices[at], self.data[at], self.width)

    def dot(self, x: Floats) -> Floats:
        """A x."""
        assert len(x) >= self.width
        out, work = np.empty(len(self)), len(self.data) // 2
        threads.run(lambda rows: csr.gather(*self.arrays, x, out, *rows), threads.chunks(len(out), work), work)
        return out

    def transposed_dot(self, x: Floats) -> Floats:
        """A'x."""
        assert len(x) == len(self)
        out = np.zeros(self.width)
        csr.scatter(*self.arrays, x, out)
        return out

    def times(self, dense: Floats) -> Floats:
        """A times a dense matrix."""
        assert len(dense) >= self.width
        return csr.times_dense(*self.arrays, np.ascontiguousarray(dense))

    def __abs__(self) -> "Rows":
        return self.with_data(np.abs(self.data))

    def transposed(self) -> "Rows":
        """A', with sorted indices."""
        matrix = self._shared().tocsc()
        return Rows.of(matrix.indptr, matrix.indices, matrix.data, len(self))

    def to_scipy(self) -> Any:
        """A SciPy matrix with the entries in the same order; on the same memory if they are sorted and distinct.

        Even `abs` makes SciPy sort a matrix in place, which would reorder a pattern that other values share.
        """
        matrix = self._shared()
        return matrix if matrix.has_canonical_format else matrix.copy()

    def _shared(self) -> Any:
        small = max(len(self.data), self.width) < 2**31
        indices = self.indices.view(np.int32) if small else self.indices.astype(np.int64)
        return sp.csr_array((self.data, indices, self.indptr.astype(indices.dtype)), shape=(len(self), self.width))
