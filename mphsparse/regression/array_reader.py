"""From a caller's arrays to the subjects of a regression."""

from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.frames import as_counts, column_values
from mphsparse.data.row_map import RowMap
from mphsparse.errors import DataError
from mphsparse.regression.sample import ONE_ROW_EACH
from mphsparse.regression.subjects import Subjects
from mphsparse.runtime.arrays import Floats


def one_each(values: Any) -> Any:
    """An array in which every missing value is still missing: NumPy would unmask it, or make the text 'nan' of it."""
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    values = column_values(values)
    has_gaps = isinstance(values, pd.Series | pd.api.extensions.ExtensionArray) and bool(values.isna().any())
    if has_gaps and values.dtype.kind in "iu":  # as floats, long identifiers would merge
        return values.to_numpy(object, na_value=None)
    return np.array(values)


def by_index(values: pd.Series | pd.DataFrame, index: pd.Index, option: str) -> Any:
    """The rows of `values` for the labels of the data's `index`."""
    if values.index.equals(index):
        return values
    if not values.index.is_unique or not index.is_unique or not index.isin(values.index).all():
        raise DataError(f"The index of {option}= is not that of the data. Align it, or pass an array.")
    return values.reindex(index)


def in_order_of(y: Any, **arguments: Any) -> list[Any]:
    """The arguments, where those that have the labels of y's rows in another order are put in the order of y."""
    ordered = []
    for option, values in arguments.items():
        are_labelled = isinstance(y, pd.Series | pd.DataFrame) and isinstance(values, pd.Series | pd.DataFrame)
        has_its_labels = are_labelled and len(values) == len(y) and y.index.isin(values.index).all()
        ordered.append(by_index(values, y.index, option) if has_its_labels else values)
    return ordered


def design_arrays(X: Any, offset: Any, n_cells: int, n_parameters: int | None = None) -> tuple[Floats, Floats]:
    """A caller's X as subjects x (cells - 1) x parameters, and the offsets as subjects x (cells - 1)."""
    n_predictors = n_cells - 1
    try:
        X = _real(X)
        if X.ndim == 2:  # the subjects' matrices, one below the other
            X = X.reshape(-1, n_predictors, X.shape[1])
        offsets = _real(0.0 if offset is None else offset)
        is_one_long_column = offsets.size == X[..., :1].size and offsets.shape[1:] in ((), (1,))
        offsets = np.broadcast_to(offsets.reshape(X.shape[:2]) if is_one_long_column else offsets, X.shape[:2])
    except (TypeError, ValueError, IndexError) as error:
        raise DataError(
            f"X must be subjects x {n_predictors} x parameters, and offset subjects x {n_predictors}: {error}."
        ) from None
    if X.ndim != 3 or X.shape[1] != n_predictors or X.shape[2] != (n_parameters or max(1, X.shape[2])):
        raise DataError(
            f"X has the shape {X.shape}; expected subjects x {n_predictors} x {n_parameters or 'parameters'}."
        )
    if not np.isfinite(X.sum() + offsets.sum()):
        raise DataError("X or offset holds NaN or an infinite value.")
    return X, offsets


def _real(values: Any) -> Floats:
    if np.ma.is_masked(values) or np.iscomplexobj(values):
        raise TypeError("some values are masked or complex")
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values, dtype=float)


def subjects_from_arrays(
    y: Any, columns: tuple[Floats, Floats], weights: Any, clusters: Any, n_cells: int, survey: bool
) -> tuple[Subjects, RowMap]:
    """From a cell number, or a row of counts, for each matrix X_i. Each positive count is a row of the map."""
    n = len(columns[0])
    y = as_counts(y, "The responses y")
    weights = np.ones(n) if weights is None else as_counts(weights, "The weights")
    clusters = None if clusters is None else one_each(clusters)
    _check(y, weights, clusters, n, n_cells, survey)

    if y.ndim == 1:
        unit = np.flatnonzero(weights)
        outcomes = y[unit].astype(int)
        counts = weights[unit]
        row_map = RowMap.of_kept(pd.RangeIndex(n), weights)
    else:
        unit, outcomes = np.nonzero(y * weights[:, None])
        counts = weights[unit] * y[unit, outcomes]
        index = pd.MultiIndex([range(n), range(n_cells)], [unit, outcomes], names=["row", "cell"])
        row_map = RowMap(index, weights=counts)
    if not len(unit):
        raise DataError("No subject has a positive weight.")

    used, starts = np.unique(unit, return_index=True)
    if len(used) < n:
        columns = columns[0][used], columns[1][used]
        clusters = None if clusters is None else clusters[used]
    ptr = np.append(starts, len(unit)) if len(used) < len(unit) else None
    return Subjects(columns, outcomes, counts, ptr, clusters), row_map


def _check(y: Floats, weights: Floats, clusters: Any, n: int, n_cells: int, survey: bool) -> None:
    one_for_each = weights.shape == (n,) and (clusters is None or clusters.shape == (n,))
    if y.shape not in ((n,), (n, n_cells)) or not one_for_each:
        raise DataError(
            f"X has {n} subjects, so y must be {n} or {n} x {n_cells}, and weights and cluster {n}; y is {y.shape}."
        )
    if clusters is not None and pd.isna(clusters).any():
        raise DataError("A value of cluster is missing.")
    if y.ndim == 1 and ((y != np.round(y)) | (y >= n_cells)).any():
        raise DataError(f"y must hold cell numbers from 0 to {n_cells - 1}.")
    if y.ndim == 2 and survey and clusters is None:
        has_one_subject_a_row = np.isin(y, (0, 1)).all() and y.sum(axis=1).max() <= 1
        if not has_one_subject_a_row:
            raise DataError(f"{ONE_ROW_EACH} Pass cell numbers as y, not counts.")
