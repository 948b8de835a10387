"""The design matrix that a formula gives for stacked quantities."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.formula_parsing import explained, parse_terms
from mphsparse.data.frames import as_names
from mphsparse.data.labels import numbers_in
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.models.design_matrix import DesignMatrix
from mphsparse.quantities.base import Quantity


def _score(column: pd.Series, *, scales: Mapping[str, Mapping[Any, float]]) -> Any:
    """The `score()` of a formula: a factor's scores in `scales`, else the numbers that its levels are, else 1..c."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    levels = column.dtype.categories
    scale = scales.get(str(column.name), {})
    if all(level in scale for level in levels):
        scores: Any = [scale[level] for level in levels]
    else:
        scores = levels if levels.dtype.kind in "fiub" else np.arange(1, len(levels) + 1)
    return np.asarray(scores, dtype=float)[column.cat.codes]


def _scales(
    frame: pd.DataFrame, quantities: Sequence[Quantity], factors: Mapping[str, Any], table: Table
) -> dict[str, dict[Any, float]]:
    """The score of each label, for the factors that have a file's codes or whose labels spell numbers."""
    coded = {str(own.name): own.scale for own in table.variables if own.scale and own.name not in factors}
    measured = {name for quantity in quantities for measure in quantity.measures for name in measure.variables}
    shared = {own.scale for own in table.variables if own.name in measured}
    if len(shared) == 1 and None not in shared:  # the `level` of a probability is its label
        coded["level"] = shared.pop() or ()
    scales = {}
    for name, column in frame.items():
        if name == "item" or not isinstance(column.dtype, pd.CategoricalDtype):  # its labels are names, not amounts
            continue
        levels = list(column.dtype.categories)
        spelt = dict(zip(levels, numbers_in(levels) or (), strict=False))
        scales[name] = spelt if name == "level" and spelt else dict(coded.get(name) or spelt)
    return scales


def _item_names(quantities: Sequence[Quantity]) -> Sequence[Any]:
    """The levels of the factor `item`: the shortest kind of name that tells the quantities apart."""
    by_variables = [",".join(map(str, quantity.measures[0].variables)) for quantity in quantities]
    if len(set(by_variables)) == len(quantities):
        return by_variables
    in_full = [repr(quantity) for quantity in quantities]
    if len(set(in_full)) == len(quantities):
        return in_full
    return range(1, len(quantities) + 1)


def _factor_frame(quantities: Sequence[Quantity], factors: Mapping[str, Any], table: Table) -> pd.DataFrame:
    """The columns that a formula can use, with one row for each entry of each quantity."""
    frames = [pd.DataFrame(quantity.factors(table)) for quantity in quantities]
    lengths = [len(own) for own in frames]
    frame = pd.concat(frames, ignore_index=True)

    # These factors have one value a quantity. The caller's numbers stay numbers.
    by_quantity = {"item": _item_names(quantities), **factors}
    for name, passed in by_quantity.items():
        values = as_names(passed)
        if len(values) != len(quantities):
            raise ModelError(f"The factor {name!r} has {len(values)} values for {len(quantities)} quantities.")
        column = pd.Series(values).repeat(lengths).to_numpy()
        numeric = name != "item" and column.dtype.kind in "fiu"
        frame[name] = column if numeric else pd.Categorical(column, pd.unique(column))

    # The rest are `level` and the given variables, which keep the table's order of levels.
    for name in frame:
        if name not in by_quantity:
            is_variable = name in table.names and name != "level"
            levels = table.levels[name] if is_variable else frame[name].dropna().unique()
            frame[name] = pd.Categorical(frame[name], levels).remove_unused_categories()
    return frame


def formula_design(
    formula: str, quantities: Sequence[Quantity], factors: Mapping[str, Any], table: Table
) -> DesignMatrix:
    """The X of `linear` for a formula, with one row for each entry of each quantity."""
    from mphsparse.data.formula_evaluation import Evaluator, new_spec

    frame = _factor_frame(quantities, factors, table).rename(columns=str)
    terms = parse_terms(formula, list(frame.columns), dot_is_all=True)
    if terms is None:
        raise ModelError(f"linear() takes one right-hand side, such as 'level + item', not {formula!r}.")
    with explained(formula, f" It can use {', '.join(map(repr, frame.columns))}."):
        spec = new_spec(terms, na_action="raise", output="sparse")
        X = Evaluator.of(
            frame, {"score": partial(_score, scales=_scales(frame, quantities, factors, table))}
        ).get_model_matrix(spec)
    return DesignMatrix.of(X.__wrapped__, X.model_spec.column_names)
