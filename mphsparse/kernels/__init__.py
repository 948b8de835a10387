"""The numba loops over arrays. `runtime.threads` runs them side by side.

Kernels check neither shapes nor indices: their callers do. In their docstrings each array has its shape and one of
"read", "written" (whatever it held is lost), "updated" (read and written) or "scratch". A range start..stop leaves
out stop. "CSR" is a sparse matrix by rows: row i has the entries `indptr[i]:indptr[i + 1]` of `indices` and `data`.

A kernel takes helpers and constants only from this package, since its cache on disk is keyed on this package's source.

Some habits are for speed. An index is cast to `np.uint64` so that numba omits its test for a negative index, which
keeps a loop from vectorizing. `range(n if condition else 0)` is a loop that runs only under that condition.
"""
