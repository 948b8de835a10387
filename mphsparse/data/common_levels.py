"""Give several variables of a table the union of their levels.

A model that compares variables level by level needs that, and a level may happen to be unobserved in one of them.
"""

from collections.abc import Hashable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mphsparse.data.levels import Variable
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, listing
from mphsparse.linalg.margin_operator import code_type


class _Union(NamedTuple):
    """The levels of several variables together."""

    levels: tuple[Any, ...]
    ordered: bool  # whether the variables' own orders settle this one


def with_common_levels(table: Table, names: Sequence[Hashable]) -> Table:
    """The same counts, where the named variables have the same levels in the same order."""
    axes = sorted({table.names.index(name) for name in names})
    group = [table.variables[axis] for axis in axes]
    if all(variable.levels == group[0].levels for variable in group):
        return table
    _require_overlap(group)
    levels, ordered = _union(group)

    # A missing answer has the code after the last level, before and after the change.
    missing_code = len(levels)
    codes = table.codes.astype(code_type([max(*table.shape, len(levels)) + 1]))
    variables = list(table.variables)
    for axis, variable in zip(axes, group, strict=True):
        new_codes = np.array([*map(levels.index, variable.levels), missing_code])
        codes[:, axis] = new_codes[codes[:, axis]]
        variables[axis] = Variable(variable.name, levels, ordered)
    return Table.from_codes(variables, codes, table.counts, table.n_dropped, rows=table.rows)


def _require_overlap(group: list[Variable]) -> None:
    """Refuse a variable that shares no level with the others: it is most likely coded in another way."""
    for variable in group:
        others = {level for other in group if other is not variable for level in other.levels}
        one_side_is_constant = len(variable) <= 1 or len(others) <= 1  # which may be so by chance
        if others.isdisjoint(variable.levels) and not one_side_is_constant:
            raise ModelError(
                f"Levels are matched by label, but {variable.name!r} ({listing(map(repr, variable.levels))}) shares "
                "none with the other variables. Recode it, or match by position with equal(probabilities(...), ...)."
            )


def _union(group: list[Variable]) -> _Union:
    """All the levels, in the one order that agrees with that of each variable, if there is just one."""
    levels = list(dict.fromkeys(level for variable in group for level in variable.levels))
    if all(variable.numeric and list(variable.levels) == sorted(variable.levels) for variable in group):
        return _Union(tuple(sorted(levels)), ordered=True)

    # Each ordered variable says which level comes just before which.
    neighbours = {pair for variable in group if variable.ordered for pair in pairwise(variable.levels)}
    predecessors = {level: [other for other in levels if (other, level) in neighbours] for level in levels}
    try:
        order = tuple(TopologicalSorter(predecessors).static_order())
    except CycleError:  # the variables contradict each other
        return _Union(tuple(levels), ordered=False)

    is_the_only_order = all(pair in neighbours for pair in pairwise(order))
    if is_the_only_order:
        return _Union(order, ordered=True)
    return _Union(tuple(sorted(levels, key=str)), ordered=False)
