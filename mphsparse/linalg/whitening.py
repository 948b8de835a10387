"""Refuse a design whose columns are collinear, and make the columns of any other orthonormal."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.errors import ModelError, listing
from mphsparse.linalg import dense
from mphsparse.linalg.least_squares import NEGLIGIBLE, dependent_columns
from mphsparse.runtime.arrays import Floats

_PARTNER = 1e-6  # of a column's length: a smaller part in it is rounding, and that column is not named
_MOST_EXPLAINED = 2_000_000  # entries of a sparse design that may be made dense, to name the partners of a column


@dataclass(frozen=True, eq=False)
class Whitening:
    """X Q has orthonormal columns. Their coefficients are gamma = R beta, so that beta = Q gamma."""

    R: Floats
    Q: Floats


def whiten(X: Floats, names: Sequence[Any], negligible: float = NEGLIGIBLE) -> Whitening:
    """The whitening of dense covariates, or of any matrix with the same X'X. Collinear ones are refused."""
    require_full_rank(X, names, "The covariates are collinear", negligible)
    R: Any = dense.decompose(np.linalg.qr, X, mode="r")
    return Whitening(R, dense.solve_triangular(R, np.eye(len(R))))


def require_full_rank(X: Any, names: Sequence[Any], headline: str, negligible: float = NEGLIGIBLE) -> None:
    """Raise an error that begins with `headline` and names the columns to drop, if some are combinations of others."""
    dependent = dependent_columns(X, negligible)
    if not len(dependent):
        return
    first = int(dependent[0])
    raise ModelError(
        f"{headline}: the column of {names[first]!r} is {_relation(X, first, names)}. "
        f"Drop {listing(repr(names[j]) for j in dependent)}."
    )


def _relation(X: Any, first: int, names: Sequence[Any]) -> str:
    """In words, how the first dependent column follows from those before it."""
    if sp.issparse(X):
        if X.shape[0] * X.shape[1] > _MOST_EXPLAINED:
            return "zero or a combination of the others"
        X = X.toarray()
    lengths = np.linalg.norm(X, axis=0)
    parts = dense.decompose(np.linalg.lstsq, X[:, :first] / lengths[:first], X[:, first])[0]
    partners = listing(map(repr, compress(names, np.abs(parts) > _PARTNER * lengths[first])))
    return f"a combination of those of {partners}" if partners else "zero"
