"""Read and check the arguments of `ProductModel`."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mphsparse.data.frames import Names, as_names
from mphsparse.errors import ModelError
from mphsparse.latent.simplices import Places
from mphsparse.models.design_matrix import as_sparse
from mphsparse.quantities.arguments import as_numbers
from mphsparse.runtime.arrays import Floats, Ints, Matrix


def as_exponents(exponents: Matrix) -> sp.csr_array:
    matrix = as_sparse(exponents, "exponents")
    if 0 in matrix.shape:
        raise ModelError("The exponents need a row for each hidden cell, and a column for each parameter.")
    if (matrix.data < 0).any() or (matrix.data % 1).any():
        raise ModelError("The exponents must be whole numbers, and not negative.")
    return matrix


def as_labels(labels: Names, what: str) -> list[Any]:
    listed = as_names(labels)
    if not all(isinstance(label, Hashable) for label in listed):
        raise ModelError(f"{what}= takes labels such as text, numbers or tuples, not lists.")
    return listed


def parameter_names(names: Names | None, n_parameters: int) -> list[Any]:
    listed = list(range(n_parameters)) if names is None else as_labels(names, "names")
    if len(listed) != n_parameters:
        raise ModelError(f"There are {len(listed)} names for the {n_parameters} columns of the exponents.")
    return listed


def as_places(simplices: Iterable[Names], names: list[Any]) -> list[list[int]]:
    """The simplices by the positions of their parameters."""
    parameters = Places(names, "parameter", ModelError)
    sets = [[parameters.of(name) for name in as_names(simplex)] for simplex in as_names(simplices)]
    if not all(sets):
        raise ModelError("A simplex is empty.")
    return sets


def as_factors(d: ArrayLike, n_hidden: int) -> Floats:
    factors = as_numbers(d, "d")
    if factors.size not in (1, n_hidden) or (factors <= 0).any():
        raise ModelError(f"d must be positive: one number, or one for each of the {n_hidden} hidden cells.")
    return factors


def observed_cells(observed: Any, n_hidden: int) -> Ints:
    """The observed cell of each hidden cell, from the numbers or the matrix that the caller gave."""
    if observed is None:
        return np.arange(n_hidden, dtype=np.int64)
    if sp.issparse(observed) or np.ndim(observed) == 2:
        matrix = as_sparse(observed, "observed").tocsc()
        one_in_each_column = (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all()
        if not one_in_each_column or not matrix.sum(axis=1).all():
            raise ModelError("observed= must have a single 1 in each column, for a hidden cell, and no empty row.")
        observed = matrix.indices

    cells = np.array(observed)
    one_number_each = cells.shape == (n_hidden,) and cells.dtype.kind in "iu"
    without_gaps = one_number_each and cells.min() >= 0 and len(np.unique(cells)) > cells.max()
    if not without_gaps:
        raise ModelError(
            f"observed= must number the observed cell of each of {n_hidden} hidden cells, from 0 and without gaps."
        )
    return cells.astype(np.int64)
