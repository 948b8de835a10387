"""Combine what a formula learns from each partition of the data: the levels of variables, and the state of transforms.

A *transform* is a call such as center(x) or bs(x, df=4). Its *state* is what it learnt: there, a mean or some knots.
"""

import ast
import inspect
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mphsparse.data.formula_columns import require_room_for_dummies
from mphsparse.data.formula_parsing import readable
from mphsparse.data.formula_terms import Use
from mphsparse.data.levels import encode
from mphsparse.errors import DataError, ModelError, MphWarning, warn
from mphsparse.runtime.arrays import Ints

State: TypeAlias = dict[str, Any]

# Text with more levels than this, and fewer rows to each than the next, most likely names subjects or holds numbers.
_MOST_RARE_LEVELS = 100
_FEWEST_ROWS_PER_LEVEL = 2
# The transforms that can be pooled. For each entry of their state, the argument that says whether it is learnt.
_SCALING_ARGUMENTS = {
    "center": {"center": "center"},
    "scale": {"center": "center", "scale": "scale"},
    "standardize": {"center": "center", "scale": "rescale"},
}


def pooled_categories(
    name: str,
    distinct: list[pd.Series],
    *,
    declared: Iterable[Any] | None,
    uses: set[Use],
    levels_are_stated: bool,
    sizes: list[int],
    n_variants: int,
) -> pd.CategoricalDtype | None:
    """The levels of a variable that are in use, in order; None if it is left to the expressions that read it.

    `distinct` has its distinct values in each partition and variant, and `sizes` the rows of each partition.
    `levels_are_stated` says that the formula lists them, so that their labels need no check.
    """
    distinct = [values for values in distinct if len(values)]
    column = pd.concat(distinct)
    has_categories = _share_categories(distinct)
    if has_categories:
        column = column.cat.remove_unused_categories()
    is_inferred = declared is None and not has_categories
    if is_inferred and Use.ALONE not in uses:
        if Use.CATEGORY in uses and not levels_are_stated:
            _warn_of_labels(name, column)
        return None

    variable, codes = encode(name, column, declared)
    used = [variable.levels[code] for code in np.unique(codes)]
    n_rows = sum(sizes)
    most_levels = max(_MOST_RARE_LEVELS, n_rows * n_variants / _FEWEST_ROWS_PER_LEVEL)
    if is_inferred and len(used) > most_levels:
        raise DataError(
            f"Column {name!r} has {len(used):,} levels in {n_rows:,} rows. If it holds numbers, convert it "
            f"with pandas.to_numeric; if these are its categories, write C({name})."
        )
    if Use.ALONE in uses:
        require_room_for_dummies(max(sizes), len(used), repr(name))
    return pd.CategoricalDtype(pd.Index(used, tupleize_cols=False), ordered=True)


def _share_categories(columns: list[pd.Series]) -> bool:
    """Whether the columns are all categorical, with the same categories in the same order."""
    orders = {tuple(getattr(column.dtype, "categories", ())) for column in columns}
    return len(orders) == 1 and bool(orders.pop())


def _warn_of_labels(name: str, column: pd.Series) -> None:
    """Check the labels of C(name) as those of any variable. The caller asked for categories, so a fault only warns."""
    labels = column.drop_duplicates()
    if labels.dtype.kind == "O" and all(isinstance(label, str) for label in labels):
        numbers = pd.to_numeric(labels, errors="coerce")
        if numbers.notna().all() and numbers.is_unique:  # codes such as "01" and "02", for which C() is the way out
            return
    try:
        encode(name, column)
    except DataError as error:
        warn(str(error), MphWarning)


def pooled_states(
    text: str, sizes: Ints, states: list[dict[str, State]], on_other_rows: list[dict[str, State]]
) -> dict[str, State]:
    """The state of each transform on all the data, by its call, from the partitions' sizes and their own states.

    A mean and a standard deviation are pooled. Anything else must not depend on the data. That the partitions agree on
    it does not show this: in a balanced design they agree on the norms of poly(x, 2), which grow with the rows. So it
    must also be the same `on_other_rows`, which are states that were learnt from rows in other proportions.
    """
    learning_calls = [call for call, state in states[0].items() if state]
    pooled = {}
    for call, first in states[0].items():
        # In scale(center(x)), the outer transform saw other values in each partition than it will see in the end.
        nested = any(other in call for other in learning_calls if other != call)
        learnt = set() if nested else _learnt_moments(call) & first.keys()
        stated = [_without(own.get(call, {}), learnt) for own in [*states, *on_other_rows]]
        can_be_pooled = all(_are_equal(own, stated[0]) for own in stated)
        if can_be_pooled and "scale" in learnt:
            # A partition with no degrees of freedom has lost its sum of squares, unless that is zero.
            is_zero = (sizes == 1) & ("center" in learnt)
            can_be_pooled = bool(((sizes > first["ddof"]) | is_zero).all())
        if not can_be_pooled:
            raise ModelError(
                f"In {text!r}, {readable(call)} learns from the data in a way that cannot be pooled over partitions. "
                "State its knots and bounds, use raw=True, or compute the columns beforehand."
            )
        pooled[call] = first | _pooled_moments(sizes, [own[call] for own in states], learnt)
    return pooled


def _learnt_moments(call: str) -> set[str]:
    """Which of "center" and "scale" a call takes from the data. In scale(x, scale=2) it is the first alone."""
    from formulaic.transforms import TRANSFORMS

    node = ast.parse(call, mode="eval").body
    assert isinstance(node, ast.Call)
    function = ast.unparse(node.func)
    if function not in _SCALING_ARGUMENTS:
        return set()
    by_position = zip(inspect.signature(TRANSFORMS[function]).parameters, node.args, strict=False)
    arguments: dict[str | None, ast.expr] = dict(by_position)
    arguments.update((option.arg, option.value) for option in node.keywords)
    if None in arguments or any(isinstance(argument, ast.Starred) for argument in node.args):  # ** or *
        return set()
    texts = {name: ast.unparse(argument) for name, argument in arguments.items()}
    return {entry for entry, name in _SCALING_ARGUMENTS[function].items() if texts.get(name, "True") == "True"}


def _without(state: State, entries: set[str]) -> State:
    return {entry: value for entry, value in state.items() if entry not in entries}


def _are_equal(first: Any, second: Any) -> bool:
    """Whether two states, which may hold arrays and further states, are exactly the same."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_are_equal(first[key], second[key]) for key in first)
    return np.array_equal(first, second)


def _pooled_moments(sizes: Ints, states: list[State], learnt: set[str]) -> State:
    """The overall mean, and the standard deviation from the sums of squares within and between the partitions."""
    pooled = {}
    between = 0.0  # about a stated centre, the partitions' sums of squares simply add up
    if "center" in learnt:
        means = np.array([state["center"] for state in states], dtype=float)
        pooled["center"] = sizes @ means / sizes.sum()
        between = sizes @ (means - pooled["center"]) ** 2
    if "scale" in learnt:
        ddof = states[0]["ddof"]
        within = sum(
            (size - ddof) * state["scale"] ** 2 for size, state in zip(sizes, states, strict=True) if size > ddof
        )
        pooled["scale"] = np.sqrt((within + between) / (sizes.sum() - ddof))
    return pooled
