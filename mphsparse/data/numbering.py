"""Number rows by small integer keys, by counting, which is faster than sorting or hashing."""

import numpy as np

from mphsparse.runtime.arrays import Ints


def ranks_by_counting(keys: Ints) -> tuple[Ints, Ints]:
    """The rank of each key among those that occur, and those in rising order. No key may be negative.

    If none is skipped, the ranks are `keys` itself and not a copy.
    """
    is_present = np.bincount(keys) > 0
    ranks = keys if is_present.all() else (np.cumsum(is_present) - 1)[keys]
    return ranks, np.flatnonzero(is_present)


def a_row_of_each(codes: Ints) -> Ints:
    """For each of the numbers from 0, a row that has it."""
    rows = np.empty(int(codes.max(initial=-1)) + 1, np.intp)
    rows[codes] = np.arange(len(codes))
    return rows
