"""Cells as rows of level codes, and their places in a flat table."""

from collections.abc import Sequence
from math import prod

import numpy as np

from mphsparse.runtime.arrays import Ints


def flat_index(codes: Ints, shape: Sequence[int], axes: Sequence[int], dtype: np.dtype | type = np.int64) -> Ints:
    """Each row's place, in C order, in the margin over `axes`."""
    index = np.zeros(len(codes), dtype)
    for position, axis in enumerate(axes):  # Horner's rule, in place
        if position:
            np.multiply(index, np.int64(shape[axis]), out=index, casting="unsafe")
        np.add(index, codes[:, axis], out=index, casting="unsafe")
    return index


def all_cells(shape: Sequence[int]) -> Ints:
    """The codes of every cell of a table, in C order, as (n_cells, n_variables)."""
    size = prod(shape)
    codes = np.empty((len(shape), size), code_type(shape))
    for axis, levels in enumerate(shape):
        codes[axis].reshape(prod(shape[:axis]), levels, -1)[:] = np.arange(levels)[:, None]
    return codes.T


def code_type(shape: Sequence[int]) -> np.dtype:
    """The smallest integer type that holds the codes of this shape."""
    return np.min_scalar_type(max(shape, default=1) - 1)
