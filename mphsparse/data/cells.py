"""Sort, merge and match cells, held as rows of level codes. The table may be too large for a flat index."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from mphsparse.data.numbering import a_row_of_each, ranks_by_counting
from mphsparse.data.row_map import LEFT_OUT
from mphsparse.linalg.cell_codes import code_type, flat_index
from mphsparse.runtime.arrays import Floats, Ints

_WORD = 2**63  # the cells that one 64-bit integer can number


class Merged(NamedTuple):
    """Distinct cells in C order, their counts, and the place among them of each row that was merged."""

    codes: Ints
    counts: Floats
    places: Ints


def distinct(codes: Ints, shape: Sequence[int]) -> tuple[Ints, Ints]:
    """The distinct rows in C order, and the place of each row among them."""
    words = _sort_keys(codes, shape)
    if len(words) == 1 and 0 < prod(shape) <= len(codes):  # counting is then faster than sorting
        place, _ = ranks_by_counting(words[0])
        return take(codes, a_row_of_each(place)).astype(code_type(shape), copy=False), place
    order = np.lexsort(words[::-1]) if len(words) > 1 else np.argsort(words[0])
    begins_a_run = np.zeros(len(codes), bool)
    begins_a_run[:1] = True
    for word in words:
        ordered = word[order]
        begins_a_run[1:] |= ordered[1:] != ordered[:-1]
    place = np.empty(len(codes), np.intp)
    place[order] = np.cumsum(begins_a_run) - 1
    return take(codes, order[begins_a_run]).astype(code_type(shape), copy=False), place


def _sort_keys(codes: Ints, shape: Sequence[int]) -> list[Ints]:
    """The flat index of each row, cut into as many 64-bit words as it needs, the most significant first."""
    words = []
    axes: list[int] = []
    size = 1
    for axis, n_levels in enumerate(shape):
        if size * n_levels >= _WORD:
            words.append(flat_index(codes, shape, axes))
            axes = []
            size = 1
        axes.append(axis)
        size *= n_levels
    return [*words, flat_index(codes, shape, axes)]


def merge(codes: Ints, counts: Floats, shape: Sequence[int]) -> Merged:
    """Sum the counts of equal rows. A row whose count is zero is `LEFT_OUT`."""
    if counts.all():
        cells, places = distinct(codes, shape)
        return Merged(cells, np.bincount(places, counts, len(cells)).astype(float, copy=False), places)
    positive = np.flatnonzero(counts)
    merged = merge(take(codes, positive), counts[positive], shape)
    places = np.full(len(counts), LEFT_OUT)
    places[positive] = merged.places
    return merged._replace(places=places)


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
