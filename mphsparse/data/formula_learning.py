"""Combine what a formula learns from each partition of the data: the levels of variables, and the state of transforms.

A *transform* is a call such as center(x) or bs(x, df=4). Its *state* is what it learnt: there, a mean or some knots.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mphsparse.data.formula_columns import require_room_for_dummies
from mphsparse.data.formula_terms import Use
from mphsparse.data.levels import encode
from mphsparse.errors import DataError, ModelError
from mphsparse.runtime.arrays import Ints

State: TypeAlias = dict[str, Any]

# Text with more levels than this, and fewer rows to each than the next, most likely names subjects or holds numbers.
_MOST_RARE_LEVELS = 100
_FEWEST_ROWS_PER_LEVEL = 2
_SCALING_CALLS = ("center(", "scale(", "standardize(")


def pooled_categories(
    name: str,
    distinct: list[pd.Series],
    *,
    declared: Iterable[Any] | None,
    uses: set[Use],
    sizes: list[int],
    n_variants: int,
) -> pd.CategoricalDtype | None:
    """The levels of a variable that are in use, in order; None if it is left to the expressions that read it.

    `distinct` has its distinct values in each partition and variant, and `sizes` the rows of each partition.
    """
    distinct = [values for values in distinct if len(values)]
    column = pd.concat(distinct)
    levels = _shared_categories(distinct) if declared is None else declared
    if levels is None and Use.ALONE not in uses:
        return None

    variable, codes = encode(name, column, levels)
    used = [variable.levels[code] for code in np.unique(codes)]
    n_rows = sum(sizes)
    most_levels = max(_MOST_RARE_LEVELS, n_rows * n_variants / _FEWEST_ROWS_PER_LEVEL)
    if levels is None and len(used) > most_levels:
        raise DataError(
            f"Column {name!r} has {len(used):,} levels in {n_rows:,} rows. If it holds numbers, convert it "
            f"with pandas.to_numeric; if these are its categories, write C({name})."
        )
    if Use.ALONE in uses:
        require_room_for_dummies(max(sizes), len(used), repr(name))
    return pd.CategoricalDtype(pd.Index(used, tupleize_cols=False), ordered=True)


def _shared_categories(columns: list[pd.Series]) -> tuple[Any, ...] | None:
    """The categories of the columns' dtype; None if they have none, or disagree and so have no order."""
    orders = {tuple(getattr(column.dtype, "categories", ())) for column in columns}
    if len(orders) != 1:
        return None
    return orders.pop() or None


def pooled_states(text: str, sizes: Ints, states: list[dict[str, State]]) -> dict[str, State]:
    """The state of each transform on all the data, by its call, from the partitions' sizes and their own states."""
    learning_calls = [call for call, state in states[0].items() if state]
    pooled = {}
    for call, first in states[0].items():
        by_partition = [state[call] for state in states]
        # In scale(center(x)), the outer transform saw other values in each partition than it will see in the end.
        nested = any(other in call for other in learning_calls if other != call)
        centres = call.startswith(_SCALING_CALLS) and first.get("center") is not None

        if centres and not nested:
            pooled[call] = _pooled_scaling(sizes, by_partition)
        elif call.startswith("C("):  # its levels are learnt again, from rows that show them all
            pooled[call] = {}
        elif all(repr(state) == repr(first) for state in by_partition):  # a state may hold arrays, so no ==
            pooled[call] = first
        else:
            raise ModelError(
                f"In {text!r}, {call} learns from the data in a way that cannot be pooled over partitions. State its "
                "knots and bounds, use raw=True, or compute the columns beforehand."
            )
    return pooled


def _pooled_scaling(sizes: Ints, states: list[State]) -> State:
    """The overall mean; and any standard deviation, from the sums of squares within and between the partitions."""
    first = states[0]
    means = np.array([float(state["center"]) for state in states])
    mean = sizes @ means / sizes.sum()
    pooled = {**first, "center": mean}
    if first.get("scale") is not None:
        variances = np.nan_to_num([float(state["scale"]) ** 2 for state in states])  # NaN in a partition of one row
        within = variances @ (sizes - first["ddof"])
        between = sizes @ (means - mean) ** 2
        pooled["scale"] = np.sqrt((within + between) / (sizes.sum() - first["ddof"]))
    return pooled
