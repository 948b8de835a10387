"""The cells that each row of an incomplete table may be.

A row's code for a missing answer is the number of that variable's levels. A latent variable is missing in every row.
"""

from math import prod

import numpy as np
import scipy.sparse as sp

from mphsparse.data.table import Table
from mphsparse.errors import DataError, TooLargeError
from mphsparse.linalg.margin_operator import all_cells
from mphsparse.runtime.memory import require_memory

MOST_SUMS = 8000  # distinct incomplete rows: each is a constraint, and an iteration can cost the cube of their number
_BYTES_AN_ENTRY = 100  # a rough allowance for an entry of the matrix, with the copies that the solver makes of it


def membership(table: Table) -> sp.csr_array:
    """The matrix with a one where a row of the table may be a cell. Its columns are all the cells, in C order."""
    shape = table.shape
    missing = table.codes == np.array(shape)
    open_shapes = np.where(missing, shape, 1)  # the levels that each row leaves open in each variable
    lengths = open_shapes.prod(axis=1)

    require_memory(_BYTES_AN_ENTRY * int(lengths.sum()), "A list of the cells that each incomplete row may be")
    n_sums = int((lengths > 1).sum())
    if n_sums > MOST_SUMS:
        raise TooLargeError(f"The table has {n_sums:,} distinct incomplete rows; the limit is {MOST_SUMS:,}.")

    # A row's cells are its first one plus offsets, which depend only on which answers it lacks.
    strides = np.array([prod(shape[axis + 1 :]) for axis in range(len(shape))])
    first_cells = (table.codes * ~missing) @ strides
    patterns = [tuple(open_shape) for open_shape in open_shapes.tolist()]
    offsets = {pattern: all_cells(pattern) @ strides for pattern in set(patterns)}
    indices = np.concatenate([first + offsets[pattern] for first, pattern in zip(first_cells, patterns, strict=True)])

    indptr = np.append(0, lengths.cumsum())
    return sp.csr_array((np.ones(len(indices)), indices, indptr), shape=(len(lengths), prod(shape)))


def require_possible(table: Table, A: sp.csr_array) -> None:
    """Refuse a row that has no cell left in `A`, the columns of its `membership` that are not structural zeros."""
    impossible = np.diff(A.indptr) == 0
    if impossible.any():
        codes = zip(table.variables, table.codes[impossible.argmax()], strict=True)
        answers = {variable.name: variable.levels[code] for variable, code in codes if code < len(variable)}
        raise DataError(f"The answers {answers} are a structural zero, but were observed.")
