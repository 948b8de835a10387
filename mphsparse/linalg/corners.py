"""A basis for the entries of marginal tables, which depend on each other wherever the tables share a variable.

A *corner* holds some variables of one margin at levels other than their first, and sums over all the other variables.
An entry at a first level is then a difference of corners, which is exact only relative to the total. All the pairs of
24 binary items have 1,104 entries, and 301 corners.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
import scipy.sparse as sp

from mphsparse.linalg.cell_codes import all_cells, code_type
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Ints


@dataclass(frozen=True, eq=False)
class Corners:
    """The margins are `R` times the corners."""

    codes: Ints  # (n_corners, n_variables), in C order; zero for a variable that is summed over
    R: Rows


@lru_cache(maxsize=2)  # a working set asks again in each round
def corners_of(shape: tuple[int, ...], blocks: tuple[tuple[int, ...], ...]) -> Corners:
    """For the margins over the axes `blocks`, stacked in that order."""
    margin_shapes = [tuple(shape[axis] for axis in block) for block in blocks]
    differences = {own: _margin_by_differences(own) for own in set(margin_shapes)}
    R = Rows.from_scipy(sp.block_diag([differences[own] for own in margin_shapes], format="csr"))

    entries = np.zeros((len(R), len(shape)), code_type(shape))
    start = 0
    for block, own in zip(blocks, margin_shapes, strict=True):
        levels = all_cells(own)
        entries[start : start + len(levels), list(block)] = levels
        start += len(levels)
    codes, corner_of_entry = np.unique(entries, axis=0, return_inverse=True)
    return Corners(codes, Rows.of(R.indptr, corner_of_entry.ravel()[R.indices], R.data, len(codes)))


def _margin_by_differences(shape: tuple[int, ...]) -> sp.coo_array:
    """The matrix that takes the corners of a margin of this shape to its entries."""
    return reduce(sp.kron, map(_first_by_difference, shape), sp.eye_array(1)).tocoo()


def _first_by_difference(size: int) -> sp.coo_array:
    """The same for one variable: its first level is the sum less the other levels."""
    matrix = np.eye(size)
    matrix[0, 1:] = -1.0
    return sp.coo_array(matrix)
