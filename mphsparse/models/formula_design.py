"""The design matrix that a formula gives for stacked quantities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.formulas import explained
from mphsparse.data.frames import as_names
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.models.design_matrix import DesignMatrix
from mphsparse.quantities.base import Quantity


def _score(column: Any) -> Any:
    """The numeric levels of a factor, else 1..c."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    levels = column.dtype.categories
    return np.asarray(levels if levels.dtype.kind in "fiub" else np.arange(1, len(levels) + 1), dtype=float)[
        column.cat.codes
    ]


def formula_design(
    formula: str, quantities: Sequence[Quantity], factors: Mapping[str, Any], table: Table
) -> DesignMatrix:
    """X, with one row for each entry of each quantity. See `linear`."""
    from formulaic import ModelMatrix, model_matrix

    frames = [pd.DataFrame(quantity.factors(table)) for quantity in quantities]
    items = [",".join(map(str, quantity.measures[0].variables)) for quantity in quantities]
    items = items if len(set(items)) == len(items) else [repr(q) for q in quantities]
    lengths, frame = [len(own) for own in frames], pd.concat(frames, ignore_index=True)
    for name, values in {
        "item": items if len(set(items)) == len(items) else range(1, len(items) + 1),
        **factors,
    }.items():
        if len(values := as_names(values)) != len(quantities):
            raise ModelError(f"The factor {name!r} has {len(values)} values for {len(quantities)} quantities.")
        column = pd.Series(values).repeat(lengths).to_numpy()
        frame[name] = (
            column if name != "item" and column.dtype.kind in "fiu" else pd.Categorical(column, pd.unique(column))
        )
    for name in frame:
        if name not in factors and name != "item":
            own = table.levels[name] if name in table.names and name != "level" else frame[name].dropna().unique()
            frame[name] = pd.Categorical(frame[name], own).remove_unused_categories()
    with explained(formula, f" It can use {', '.join(map(repr, frame.columns))}."):
        X = model_matrix(
            formula, frame.rename(columns=str), context={"score": _score}, na_action="raise", output="sparse"
        )
    if not isinstance(X, ModelMatrix):
        raise ModelError(f"linear() takes one right-hand side, such as 'level + item', not {formula!r}.")
    return DesignMatrix.of(X.__wrapped__, X.model_spec.column_names)
