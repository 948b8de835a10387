"""A compressed sparse row matrix in the exact form that the kernels take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from mphsparse.kernels import csr
from mphsparse.runtime import threads
from mphsparse.runtime.arrays import Floats, Ints, Matrix
from mphsparse.runtime.workers import interruptibly

_INT32_LIMIT = 2**31  # below this SciPy takes 32-bit indices, and so can share ours
_SCATTERED_WRITE = 10  # the operations that a write to new memory, outside the cache, is worth


@dataclass(frozen=True, slots=True)
class Rows:
    """CSR arrays of fixed types. Unlike a SciPy matrix it keeps its zeros, and costs nothing to give new values.

    The types are fixed so that each kernel is compiled once. Indices are not checked, and need not be sorted.

    Attributes
    ----------
    indptr : int64, (n_rows + 1,)
        Row i has the entries `indptr[i]:indptr[i + 1]`.
    indices : uint32, (n_entries,)
        The column of each entry.
    data : float64, (n_entries,)
    width : int
        The number of columns.
    """

    indptr: Ints
    indices: Ints
    data: Floats
    width: int

    @classmethod
    def of(cls, indptr: Ints, indices: Ints, data: Floats, width: int) -> "Rows":
        """From CSR arrays of any type."""
        if indices.dtype == np.int32:
            indices = indices.view(np.uint32)  # the same bits, without a copy
        # numba compiles anew for an array that is strided or read-only.
        return cls(
            indptr=np.require(indptr, np.int64, ["C", "W"]),
            indices=np.require(indices, np.uint32, ["C", "W"]),
            data=np.require(data, np.float64, ["C", "W"]),
            width=int(width),
        )

    @classmethod
    def from_scipy(cls, matrix: Matrix) -> "Rows":
        """From a valid SciPy matrix or a dense array."""
        by_rows = sp.csr_array(matrix)
        return cls.of(by_rows.indptr, by_rows.indices, by_rows.data, by_rows.shape[1])

    @classmethod
    def regular(cls, indices: Ints, width: int, data: Floats | None = None) -> "Rows":
        """From equally long rows: row i has the columns `indices[i]` and the entries `data[i]`, by default ones."""
        values = np.ones(indices.size) if data is None else data.ravel()
        return cls.of(np.arange(len(indices) + 1) * indices.shape[1], indices.ravel(), values, width)

    @classmethod
    def stack(cls, parts: Sequence["Rows"]) -> "Rows":
        """One matrix below the other, as wide as the widest."""
        if len(parts) == 1:
            return parts[0]
        offsets = np.cumsum([0] + [len(part.data) for part in parts])
        row_ends = [part.indptr[1:] + offset for part, offset in zip(parts, offsets[:-1], strict=True)]
        indptr = np.concatenate([[0], *row_ends])
        indices = np.concatenate([part.indices for part in parts])
        data = np.concatenate([part.data for part in parts])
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
        out = np.empty(len(self))
        work = len(self.data) // 2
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
        work = len(self.data) * dense.shape[1]
        out = np.zeros((len(self), dense.shape[1]))
        interruptibly(work, csr.times_dense, *self.arrays, np.ascontiguousarray(dense), out)
        return out

    def __abs__(self) -> "Rows":
        return self.with_data(np.abs(self.data))

    def transposed(self) -> "Rows":
        """A', with sorted indices."""
        matrix = interruptibly(_SCATTERED_WRITE * len(self.data), self._shared().tocsc)
        return Rows.of(matrix.indptr, matrix.indices, matrix.data, len(self))

    def to_scipy(self) -> sp.csr_array:
        """A SciPy matrix with the entries in the same order; on the same memory if they are sorted and distinct.

        Even `abs` makes SciPy sort a matrix in place, which would reorder a pattern that other values share.
        """
        matrix = self._shared()
        return matrix if matrix.has_canonical_format else matrix.copy()

    def to_dense(self) -> Floats:
        """A as an array."""
        return interruptibly(_SCATTERED_WRITE * len(self) * self.width, self._shared().toarray)

    def _shared(self) -> sp.csr_array:
        """A SciPy matrix on the same memory, which must not be changed."""
        small = max(len(self.data), self.width) < _INT32_LIMIT
        indices = self.indices.view(np.int32) if small else self.indices.astype(np.int64)
        return sp.csr_array((self.data, indices, self.indptr.astype(indices.dtype)), shape=(len(self), self.width))
