"""Give several variables of a table the union of their levels."""

from collections.abc import Hashable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np

from mphsparse.data.levels import Variable
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, listing
from mphsparse.linalg.margin_operator import code_type


def with_common_levels(table: Table, names: Sequence[Hashable]) -> Table:
    """The same counts, where the named variables have the same levels in the same order."""
    axes = sorted({table.names.index(name) for name in names})
    group = [table.variables[axis] for axis in axes]
    if all(variable.levels == group[0].levels for variable in group):
        return table
    for variable in group:
        others = {level for other in group if other is not variable for level in other.levels}
        if not others & set(variable.levels) and min(len(variable), len(others)) > 1:
            raise ModelError(
                f"Levels are matched by label, but {variable.name!r} ({listing(map(repr, variable.levels))}) shares "
                "none with the other variables. Recode it, or match by position with equal(probabilities(...), ...)."
            )
    levels, ordered = _union(group)
    variables = list(table.variables)
    codes = table.codes.astype(code_type([max(*table.shape, len(levels)) + 1]))
    for axis, variable in zip(axes, group, strict=True):
        variables[axis] = Variable(variable.name, levels, ordered)
        codes[:, axis] = np.array([*map(levels.index, variable.levels), len(levels)])[codes[:, axis]]
    return Table.from_codes(variables, codes, table.counts, table.n_dropped, rows=table.rows)


def _union(group: list[Variable]) -> tuple[tuple[Any, ...], bool]:
    """The levels, and whether the variables' own orders settle theirs."""
    levels = list(dict.fromkeys(level for variable in group for level in variable.levels))
    if all(variable.numeric and list(variable.levels) == sorted(variable.levels) for variable in group):
        return tuple(sorted(levels)), True
    steps = {step for variable in group if variable.ordered for step in pairwise(variable.levels)}
    try:
        order = tuple(TopologicalSorter({b: [a for a in levels if (a, b) in steps] for b in levels}).static_order())
    except CycleError:
        return tuple(levels), False
    if all(step in steps for step in pairwise(order)):
        return order, True
    return tuple(sorted(levels, key=str)), False
