"""The cells that each row of an incomplete table may be.

`Variable.evidence` says which levels each code may be. A latent variable is missing in every row.
"""

import numpy as np
import scipy.sparse as sp

from mphsparse.data import cells
from mphsparse.data.levels import Variable, code_shape
from mphsparse.data.row_map import RowMap
from mphsparse.data.table import Table, rows_of
from mphsparse.errors import DataError, TooLargeError
from mphsparse.runtime.memory import require_memory

# For a table whose free joint distribution is too large to list, or too sparse to estimate.
WAYS_OUT = (
    "Pass estimator='wls', which takes each margin from those who answered it, or give the joint distribution a "
    "structure, such as markov(...)."
)
MOST_SUMS = 8000  # distinct incomplete rows: each is a constraint, and an iteration can cost the cube of their number
_BYTES_AN_ENTRY = 100  # a rough allowance for an entry of the matrix, with the copies that the solver makes of it


def membership(table: Table) -> sp.csr_array:
    """The matrix with a one where a row of the table may be a cell. Its columns are all the cells, in C order."""
    evidence = [_sparse_evidence(variable) for variable in table.variables]
    lengths = np.prod([np.diff(own.indptr)[codes] for own, codes in zip(evidence, table.codes.T, strict=True)], axis=0)

    require_memory(
        _BYTES_AN_ENTRY * int(lengths.sum()), "A list of the cells that each incomplete row may be", WAYS_OUT
    )
    n_sums = int((lengths > 1).sum())
    if n_sums > MOST_SUMS:
        raise TooLargeError(
            f"The table has {n_sums:,} distinct incomplete rows; the limit is {MOST_SUMS:,}. {WAYS_OUT}"
        )

    # One variable at a time, each partial cell of a row becomes one for each level that its answer may be.
    rows = np.arange(len(lengths))
    indices = np.zeros(len(lengths), np.int64)
    for own, codes in zip(evidence, table.codes.T, strict=True):
        parents, levels = own[codes[rows]].nonzero()
        rows = rows[parents]
        indices = indices[parents] * own.shape[1] + levels

    indptr = np.append(0, lengths.cumsum())
    return sp.csr_array((np.ones(len(indices)), indices, indptr), shape=(len(lengths), table.n_cells))


def _sparse_evidence(variable: Variable) -> sp.csr_array:
    """`Variable.evidence`, without the square of the levels."""
    inexact = [[level in members for level in variable.levels] for members in variable.sets]
    return sp.vstack([sp.eye_array(len(variable)), sp.csr_array([[True] * len(variable), *inexact])], format="csr")


def require_possible(table: Table, A: sp.csr_array) -> None:
    """Refuse a row that has no cell left in `A`, the columns of its `membership` that are not structural zeros."""
    impossible = np.diff(A.indptr) == 0
    if impossible.any():
        codes = zip(table.variables, table.codes[impossible.argmax()], strict=True)
        answers = {variable.name: variable.answers[code] for variable, code in codes if code != len(variable)}
        raise DataError(f"The answers {answers} are a structural zero, but were observed.")


def rows_in(observed: Table, prepared: Table) -> RowMap:
    """The rows of the data, each with its row of `prepared`: the same table, whose levels a model may have changed."""
    variables = prepared.variables[: len(observed.variables)]
    columns = [
        np.array([*map(new.levels.index, old.levels), *range(len(new), new.n_codes)])[codes]
        for old, new, codes in zip(observed.variables, variables, observed.codes.T, strict=True)
    ]
    _, places = cells.distinct(np.column_stack(columns), code_shape(variables))
    return rows_of(observed).regrouped(places)
