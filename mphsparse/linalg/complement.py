"""A sparse basis U of the orthogonal complement of a design matrix, so that eta = X beta reads U'eta = 0."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory

_FIRST_BLOCK = 96
_NEGLIGIBLE = 1e-10  # against columns scaled to a largest entry of one


def complement(X: Any) -> Any:
    """U', sparse, with U'X = 0 and as many rows as X has beyond its rank.

    Within a block of rows, some span the rest: each of the rest gives a constraint, and the spanning rows go on to
    meet those of other blocks. Constraints thus stay local, even where a parameter is shared by all rows.
    """
    X = sp.csr_array(X)
    q = X.shape[0]
    if not X.nnz:
        return sp.eye_array(q, format="csr")
    largest = abs(X).max(axis=0).toarray().ravel()
    X = sp.csr_array(X @ sp.diags_array(1.0 / np.where(largest > 0, largest, 1.0)))
    alive, size, pieces = _by_rarest_column(X) if q > _FIRST_BLOCK else np.arange(q), _FIRST_BLOCK, []
    while len(alive):
        spanning, rows = [], X[alive]
        for start in range(0, len(alive), size):
            block = alive[start : start + size]
            basis, rest, coefficients = _span(_dense_block(rows, start, start + len(block)))
            i, j = np.nonzero(np.abs(coefficients) > 1e-14)
            own = np.arange(len(rest))
            pieces.append((np.r_[own, i], np.r_[block[rest], block[basis[j]]], np.r_[own * 0 + 1, -coefficients[i, j]]))
            spanning.append(block[np.sort(basis)])
        if len(spanning) == 1:
            break
        left = _without_lone_rows(X, np.concatenate(spanning))
        alive, size = left, size * 2 if len(left) > len(alive) / 2 else size
    starts = np.cumsum([0] + [int(i.max(initial=-1)) + 1 for i, _, _ in pieces])
    i = np.concatenate([piece[0] + start for piece, start in zip(pieces, starts, strict=False)])
    j, values = (np.concatenate([piece[n] for piece in pieces]) for n in (1, 2))
    return sp.csr_array((values, (i, j)), shape=(starts[-1], q))


def _by_rarest_column(X: Any) -> Ints:
    """An order that brings together the rows that share a parameter of their own."""
    uses = np.bincount(X.indices, minlength=X.shape[1]).astype(np.int64)
    keys = np.append(uses[X.indices] * X.shape[1] + X.indices, np.iinfo(np.int64).max)
    return np.argsort(np.minimum.reduceat(keys, X.indptr[:-1]), kind="stable")


def _dense_block(rows: Any, start: int, stop: int) -> Floats:
    """The rows start..stop, on the columns that they use."""
    entries = slice(rows.indptr[start], rows.indptr[stop])
    used, place = np.unique(rows.indices[entries], return_inverse=True)
    require_memory(32 * (stop - start) * len(used), "The complement of X")
    block = np.zeros((stop - start, len(used)))
    block[np.repeat(np.arange(stop - start), np.diff(rows.indptr[start : stop + 1])), place] = rows.data[entries]
    return block


def _span(block: Floats) -> tuple[Ints, Ints, Floats]:
    """Rows that span the block, the other rows, and the latter in terms of the former."""
    if not block.size:
        return np.arange(0), np.arange(len(block)), np.zeros((len(block), 0))
    R, order = scipy.linalg.qr(block.T, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(R.diagonal()) > _NEGLIGIBLE * abs(R[0, 0])).sum())
    rest = rank + np.argsort(order[rank:])
    return order[:rank], order[rest], scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, rest]).T


def _without_lone_rows(X: Any, alive: Ints) -> Ints:
    """Drop the rows that are alone in some column: no constraint can involve them."""
    while len(alive):
        rows = abs(X[alive])
        lone = rows @ (np.bincount(rows.indices, minlength=X.shape[1]) == 1) > 0
        if not lone.any():
            break
        alive = alive[~lone]
    return alive
