"""A sparse basis U of the orthogonal complement of a design matrix, so that eta = X beta reads U'eta = 0."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from mphsparse.linalg import dense
from mphsparse.runtime.arrays import Floats, Ints, Matrix
from mphsparse.runtime.memory import require_memory

_FIRST_BLOCK = 96  # rows in one QR; larger blocks need fewer rounds, but cost more and can give longer constraints
_NEGLIGIBLE = 1e-10  # a pivot below this share of the first adds no rank; the columns have a largest entry of one
_ROUNDING = 1e-14  # a coefficient below this is the rounding error of a zero, and would only fill in U
_BYTES_PER_ENTRY = 32  # a dense block, with the copies that its QR makes


class _Span(NamedTuple):
    """The rows of a block, split so that block[rest] = coefficients @ block[basis]."""

    basis: Ints
    rest: Ints
    coefficients: Floats


class _Constraints(NamedTuple):
    """Some rows of U', by their entries. The rows are counted from zero."""

    n_rows: int
    rows: Ints
    columns: Ints
    values: Floats


def complement(X: Matrix) -> sp.csr_array:
    """U', sparse, with U'X = 0 and as many rows as X has beyond its rank.

    Within a block of rows, some span the rest: each of the rest gives a constraint, and the spanning rows go on to
    meet those of other blocks. Constraints thus stay local, even where a parameter is shared by all rows.
    """
    design = sp.csr_array(X)
    n_rows = design.shape[0]
    if not design.nnz:
        return sp.eye_array(n_rows, format="csr")
    largest = abs(design).max(axis=0).toarray().ravel()
    design = sp.csr_array(design @ sp.diags_array(1.0 / np.where(largest > 0, largest, 1.0)))

    alive = _by_rarest_column(design) if n_rows > _FIRST_BLOCK else np.arange(n_rows)
    block_size = _FIRST_BLOCK
    pieces: list[_Constraints] = []
    while len(alive):
        spanning, constraints = _reduce_blocks(design, alive, block_size)
        pieces += constraints
        if len(alive) <= block_size:  # one block held them all, so the rows that span it are independent
            break
        left = _without_lone_rows(design, spanning)
        if len(left) > len(alive) / 2:  # these blocks are too small to hold many dependent rows
            block_size *= 2
        alive = left
    return _stacked(pieces, n_rows)


def _reduce_blocks(X: sp.csr_array, alive: Ints, block_size: int) -> tuple[Ints, list[_Constraints]]:
    """Cut the rows `alive` into blocks. Return those that span their block, and the constraints of the others."""
    rows = X[alive]
    spanning = []
    constraints = []
    for start in range(0, len(alive), block_size):
        block = alive[start : start + block_size]
        span = _span(_dense_block(rows, start, start + len(block)))
        spanning.append(block[np.sort(span.basis)])
        constraints.append(_constraints_of(span, block))
    return np.concatenate(spanning), constraints


def _constraints_of(span: _Span, block: Ints) -> _Constraints:
    """For each dependent row: that row less its combination of the basis. `block` gives their places in X."""
    i, j = np.nonzero(np.abs(span.coefficients) > _ROUNDING)
    n_rows = len(span.rest)
    return _Constraints(
        n_rows=n_rows,
        rows=np.r_[np.arange(n_rows), i],
        columns=np.r_[block[span.rest], block[span.basis[j]]],
        values=np.r_[np.ones(n_rows), -span.coefficients[i, j]],
    )


def _stacked(pieces: list[_Constraints], width: int) -> sp.csr_array:
    """The pieces, one below the other."""
    starts = np.cumsum([0] + [piece.n_rows for piece in pieces])
    rows = np.concatenate([piece.rows + start for piece, start in zip(pieces, starts[:-1], strict=True)])
    columns = np.concatenate([piece.columns for piece in pieces])
    values = np.concatenate([piece.values for piece in pieces])
    return sp.csr_array((values, (rows, columns)), shape=(starts[-1], width))


def _by_rarest_column(X: sp.csr_array) -> Ints:
    """An order that brings together the rows that share a parameter of their own."""
    uses = np.bincount(X.indices, minlength=X.shape[1]).astype(np.int64)
    keys = uses[X.indices] * X.shape[1] + X.indices  # of each entry: first by its column's uses, then by its column
    keys = np.append(keys, np.iinfo(np.int64).max)  # `reduceat` needs an entry for an empty last row
    rarest = np.minimum.reduceat(keys, X.indptr[:-1])
    return np.argsort(rarest, kind="stable")


def _dense_block(rows: sp.csr_array, start: int, stop: int) -> Floats:
    """The rows start..stop, on the columns that they use."""
    entries = slice(rows.indptr[start], rows.indptr[stop])
    used, place = np.unique(rows.indices[entries], return_inverse=True)
    require_memory(_BYTES_PER_ENTRY * (stop - start) * len(used), "The complement of X")
    block = np.zeros((stop - start, len(used)))
    row_of_entry = np.repeat(np.arange(stop - start), np.diff(rows.indptr[start : stop + 1]))
    block[row_of_entry, place] = rows.data[entries]
    return block


def _span(block: Floats) -> _Span:
    """Split the rows of a block, by QR with pivoting."""
    if not block.size:
        return _Span(basis=np.arange(0), rest=np.arange(len(block)), coefficients=np.zeros((len(block), 0)))
    R, order = dense.decompose(scipy.linalg.qr, block.T, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(R.diagonal()) > _NEGLIGIBLE * abs(R[0, 0])).sum())
    rest = rank + np.argsort(order[rank:])
    coefficients = dense.solve_triangular(R[:rank, :rank], R[:rank, rest]).T
    return _Span(basis=order[:rank], rest=order[rest], coefficients=coefficients)


def _without_lone_rows(X: sp.csr_array, alive: Ints) -> Ints:
    """Drop the rows that are alone in some column: no constraint can involve them."""
    while len(alive):
        rows = abs(X[alive])
        used_once = np.bincount(rows.indices, minlength=X.shape[1]) == 1
        lone = rows @ used_once > 0
        if not lone.any():
            break
        alive = alive[~lone]
    return alive
