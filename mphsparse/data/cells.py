"""Sort, merge and match cells, held as rows of level codes. The table may be too large for a flat index."""

from collections.abc import Sequence

import numpy as np

from mphsparse.linalg.margin_operator import code_type, flat_index
from mphsparse.runtime.arrays import Floats, Ints


def distinct(codes: Ints, shape: Sequence[int]) -> tuple[Ints, Ints]:
    """The distinct rows in C order, and the place of each row among them."""
    words, size = [], 1
    axes: list[int] = []
    for axis, levels in enumerate(shape):
        if size * levels >= 2**63:
            words.append(flat_index(codes, shape, axes))
            axes, size = [], 1
        axes.append(axis)
        size *= levels
    words.append(flat_index(codes, shape, axes))
    order = np.lexsort(words[::-1]) if len(words) > 1 else np.argsort(words[0])
    new = np.zeros(len(codes), bool)
    new[:1] = True
    for word in words:
        ordered = word[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    place = np.empty(len(codes), np.intp)
    place[order] = np.cumsum(new) - 1
    return take(codes, order[new]).astype(code_type(shape), copy=False), place


def merge(codes: Ints, counts: Floats, shape: Sequence[int]) -> tuple[Ints, Floats]:
    """The distinct cells of positive count in C order, and their summed counts."""
    if not counts.all():
        codes, counts = take(codes, np.flatnonzero(counts)), counts[counts > 0]
    cells, place = distinct(codes, shape)
    return cells, np.bincount(place, counts, len(cells)).astype(float, copy=False)


def without(codes: Ints, known: Ints, shape: Sequence[int]) -> Ints:
    """The distinct rows of `codes` that `known` lacks, in C order."""
    cells, place = distinct(join([known, codes]), shape)
    fresh = np.ones(len(cells), bool)
    fresh[place[: len(known)]] = False
    return take(cells, np.flatnonzero(fresh))


def take(codes: Ints, rows: Ints) -> Ints:
    """The chosen rows, with each variable's codes contiguous."""
    return codes.T.take(rows, axis=1).T


def join(parts: Sequence[Ints]) -> Ints:
    """One list of cells after the other, with each variable's codes contiguous."""
    return np.concatenate([part.T for part in parts], axis=1).T
