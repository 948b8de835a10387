"""Which margins of a table with missing answers the data can show.

Mostly any subject might give any answer, and the largest sets of variables that some subject answered tell everything.
But a question may be skipped by design in some group, or the pattern of nonresponse may itself be a variable. That
group then shows only a smaller margin, however large the sample, and constraints within it cannot be tested.

A coarsened answer shows the margin of the exact answers beside it, within the cells of its set.
"""

from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np

from mphsparse.data.levels import Variable
from mphsparse.data.table import Table
from mphsparse.linalg.cell_codes import flat_index
from mphsparse.optimize.scale import unit_of
from mphsparse.runtime.arrays import Bools, Floats, Ints

# The chance of taking some group for one that skips a question, where all merely leave it out at the same rate.
_FALSE_ALARM = 1e-4
_MOST_DEFINING_VARIABLES = 2  # of a group, unless they are all those that nobody left out
_EXACT = 0
_MISSING = 1


class SeenMargin(NamedTuple):
    """The margin over `axes` of the cells `members`, which are given by their places in a list of cells."""

    members: Ints
    axes: list[int]


def seen_margins(table: Table, row_strata: Ints, codes: Ints, cell_strata: Ints) -> list[SeenMargin]:
    """The largest margins of the cells `codes` that the rows of `table` can show, within each stratum."""
    # Fractional counts are weights, of which the least is taken for one subject.
    subjects = table.counts / min(1.0, unit_of(table.counts))
    margins = []
    for stratum in np.unique(row_strata).tolist():
        in_stratum = row_strata == stratum
        members = np.flatnonzero(cell_strata == stratum)
        found = _within_stratum(table.codes[in_stratum], subjects[in_stratum], codes[members], table.variables)
        margins += [SeenMargin(members[seen], axes) for seen, axes in found]
    return margins


def _within_stratum(
    rows: Ints, subjects: Floats, codes: Ints, variables: tuple[Variable, ...]
) -> list[tuple[Bools, list[int]]]:
    """Each margin as a mask of the cells, and its axes."""
    shape = tuple(len(variable) for variable in variables)
    evidence = {axis: variable.evidence for axis, variable in enumerate(variables) if variable.sets}
    hidden = {axis: _only_in_sets(own, rows[:, axis])[codes[:, axis]] for axis, own in evidence.items()}

    # A pattern has 0 for an exact answer, 1 for a missing one, and more for a set. The largest margins come first.
    patterns = np.unique(np.maximum(rows.astype(int) - shape + 1, _EXACT), axis=0)
    order = np.lexsort([-(patterns == _EXACT).sum(axis=1), (patterns > _MISSING).any(axis=1)])
    found: list[tuple[Bools, list[int]]] = []
    of_exact_answers: list[tuple[Bools, list[int]]] = []  # only these hold smaller margins, since sets may overlap
    for pattern in patterns[order]:
        axes = np.flatnonzero(pattern == _EXACT).tolist()
        coarsened = np.flatnonzero(pattern > _MISSING).tolist()
        in_larger_margin = np.zeros(len(codes), bool)
        for seen, larger_axes in of_exact_answers:
            if {*axes, *coarsened} <= set(larger_axes):
                in_larger_margin |= seen
        if in_larger_margin.all():
            continue

        shown = np.ones(len(codes), bool)
        for axis in coarsened:
            shown &= evidence[axis][shape[axis] + pattern[axis] - _MISSING, codes[:, axis]]
        for axis in hidden.keys() & axes:
            shown &= ~hidden[axis]

        # A margin cell is a sum, so all its cells are taken if any needs it.
        margin_cells = flat_index(codes, shape, axes)
        needed = shown & np.isin(margin_cells, margin_cells[shown & ~in_larger_margin])
        seen = needed & ~_never_answer(axes, rows, subjects, codes, shape)
        if seen.any():
            found.append((seen, axes))
            if not coarsened:
                of_exact_answers.append((seen, axes))
    return found


def _only_in_sets(evidence: Bools, answers: Ints) -> Bools:
    """The levels of a variable that are in some row's set, and that no row has by themselves."""
    n_codes, n_levels = evidence.shape
    occurs = np.bincount(answers, minlength=n_codes) > 0
    in_a_set = occurs[n_levels + 1 :] @ evidence[n_levels + 1 :]
    return in_a_set & ~occurs[:n_levels]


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
