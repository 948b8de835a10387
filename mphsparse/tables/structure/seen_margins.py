"""Which margins of a table with missing answers the data can show.

Mostly any subject might give any answer, and the largest sets of variables that some subject answered tell everything.
But a question may be skipped by design in some group, or the pattern of nonresponse may itself be a variable. That
group then shows only a smaller margin, however large the sample, and constraints within it cannot be tested.
"""

from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np

from mphsparse.data.table import Table
from mphsparse.linalg.margin_operator import flat_index
from mphsparse.optimize.scale import unit_of
from mphsparse.runtime.arrays import Bools, Floats, Ints

# The chance of taking some group for one that skips a question, where all merely leave it out at the same rate.
_FALSE_ALARM = 1e-4
_MOST_DEFINING_VARIABLES = 2  # of a group, unless they are all those that nobody left out


class SeenMargin(NamedTuple):
    """The margin over `axes` of the cells `members`, which are given by their places in a list of cells."""

    members: Ints
    axes: list[int]


def seen_margins(table: Table, row_strata: Ints, codes: Ints, cell_strata: Ints) -> list[SeenMargin]:
    """The largest margins of the cells `codes` that the rows of `table` can show, within each stratum."""
    subjects = table.counts / min(
        1.0, unit_of(table.counts)
    )  # fractions are weights, of which the least is one subject
    margins = []
    for stratum in np.unique(row_strata).tolist():
        in_stratum = row_strata == stratum
        members = np.flatnonzero(cell_strata == stratum)
        found = _within_stratum(table.codes[in_stratum], subjects[in_stratum], codes[members], table.shape)
        margins += [SeenMargin(members[seen], axes) for seen, axes in found]
    return margins


def _within_stratum(rows: Ints, subjects: Floats, codes: Ints, shape: tuple[int, ...]) -> list[tuple[Bools, list[int]]]:
    """Each margin as a mask of the cells, and its axes."""
    answered = rows < np.array(shape)
    patterns = np.unique(answered, axis=0)
    found: list[tuple[Bools, list[int]]] = []
    for pattern in patterns[np.argsort(-patterns.sum(axis=1), kind="stable")]:
        axes = np.flatnonzero(pattern).tolist()
        in_larger_margin = np.zeros(len(codes), bool)
        for seen, larger_axes in found:
            if set(axes) <= set(larger_axes):
                in_larger_margin |= seen
        if in_larger_margin.all():
            continue

        # A margin cell is a sum, so all its cells are taken if any needs it.
        margin_cells = flat_index(codes, shape, axes)
        needed = np.isin(margin_cells, margin_cells[~in_larger_margin])
        seen = needed & ~_never_answer(axes, rows, subjects, codes, shape)
        if seen.any():
            found.append((seen, axes))
    return found


def _never_answer(axes: list[int], rows: Ints, subjects: Floats, codes: Ints, shape: tuple[int, ...]) -> Bools:
    """The cells of the groups in which nobody answered all of `axes`, where that is too many to be chance."""
    answered = rows < np.array(shape)
    shows_all = answered[:, axes].all(axis=1)
    skipping = np.zeros(len(codes), bool)
    if shows_all.all():
        return skipping

    definitions = {group for size in range(_MOST_DEFINING_VARIABLES) for group in combinations(axes, size + 1)}
    definitions.add(tuple(axis for axis in axes if answered[:, axis].all()))
    for definition in definitions:
        known = answered[:, definition].all(axis=1)
        group_of_row = flat_index(rows[known], shape, definition)
        n_groups = prod(shape[axis] for axis in definition)
        sizes = np.bincount(group_of_row, subjects[known], n_groups)
        n_showing = np.bincount(group_of_row, (subjects * shows_all)[known], n_groups)

        # The chance that a whole group misses an answer, at the rate of it and the groups that do not all miss one.
        rate = 1 - n_showing.sum() / (sizes[n_showing > 0].sum() + sizes)
        is_unlikely = rate**sizes < _FALSE_ALARM / (len(definitions) * np.count_nonzero(sizes))
        skips = is_unlikely & (n_showing == 0)
        if skips.any():
            skipping |= skips[flat_index(codes, shape, definition)]
    return skipping
