"""Put variables that are compared on one scale, by the labels of their levels.

A level may happen to be unobserved in one of them. `with_common_levels` adds it, which a comparison level by level
needs. `on_common_scores` adds no cell, and only gives each label one score.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from mphsparse.data.doubts import warn_of_spellings_across
from mphsparse.data.labels import appearance, is_rising, numbers_in
from mphsparse.data.levels import LEVELS_SHOWN, Variable, code_shape
from mphsparse.data.table import Table
from mphsparse.errors import DataWarning, ModelError, listing, warn
from mphsparse.linalg.cell_codes import code_type


def with_common_levels(table: Table, names: Sequence[Hashable]) -> Table:
    """The same counts, where the named variables have the same levels in the same order."""
    group = [table.variables[axis] for axis in sorted({table.names.index(name) for name in names})]
    if not have_same_levels(group):
        warn_of_spellings_across(group)
        require_overlap(group)
    return with_variables(table, on_common_levels(group))


def with_variables(table: Table, changed: Iterable[Variable]) -> Table:
    """The table with some variables replaced, whose levels may be more or in another order; itself if none is."""
    variables = list(table.variables)
    for variable in changed:
        axis = table.names.index(variable.name)
        sets = table.variables[axis].sets  # the coarsened answers are the table's, whatever becomes of the levels
        variables[axis] = variable if variable.sets == sets else replace(variable, sets=sets)
    pairs = list(zip(table.variables, variables, strict=True))
    if all(new is old for old, new in pairs):
        return table
    if all(new.levels == old.levels for old, new in pairs):
        return replace(table, variables=tuple(variables))

    # Missing and coarsened answers have the codes after the last level, before and after the change.
    codes = table.codes.astype(code_type(code_shape(variables)))
    for axis, (old, new) in enumerate(pairs):
        if new.levels != old.levels:
            new_codes = np.array([*positions_in(new, old), *range(len(new), new.n_codes)])
            codes[:, axis] = new_codes[codes[:, axis]]
    return Table.from_codes(variables, codes, table.counts, table.n_dropped, rows=table.rows)


def positions_in(whole: Variable, part: Variable) -> list[int]:
    """The position of each level of `part` among those of `whole`."""
    position = {level: code for code, level in enumerate(whole.levels)}
    return [position[level] for level in part.levels]


def have_same_levels(group: Sequence[Variable]) -> bool:
    """Whether the variables have the same levels in the same order."""
    return all(variable.levels == group[0].levels for variable in group)


def require_overlap(group: Sequence[Variable]) -> None:
    """Refuse a variable that shares no level with the others: it is most likely coded in another way."""
    for variable in group:
        others = {level for other in group if other is not variable for level in other.levels}
        one_side_is_constant = len(variable) <= 1 or len(others) <= 1  # which may be so by chance
        if others.isdisjoint(variable.levels) and not one_side_is_constant:
            raise ModelError(
                f"Levels are matched by label, but {variable.name!r} ({listing(map(repr, variable.levels))}) shares "
                "none with the other variables. Recode it, or match by position with equal(probabilities(...), ...)."
            )


def on_common_levels(group: Sequence[Variable]) -> list[Variable]:
    """The variables, each with the `union` of their levels. One that would not change is returned itself."""
    if len({_state(variable) for variable in group}) == 1:
        return list(group)
    whole = union(group)
    return [own if _state(own) == _state(whole) else replace(whole, name=own.name, stated=own.stated) for own in group]


def _state(variable: Variable) -> tuple[Any, ...]:
    return variable.levels, variable.ordered, variable.assumed, variable.scale


def union(group: Sequence[Variable]) -> Variable:
    """A nameless variable with all the levels, in the one order that agrees with each variable, if there is one."""
    levels = list(dict.fromkeys(level for variable in group for level in variable.levels))
    scale = _common_scale(group)
    if scale is not None and set(levels) <= {label for label, _ in scale}:
        in_order = tuple(label for label, _ in scale if label in set(levels))
        if all(_agrees(own.levels, in_order) for own in group if own.order_is_known):
            assumed = all(own.scale_assumed for own in group if own.scale)
            return Variable(None, in_order, assumed=assumed, scale=scale, scale_assumed=assumed)

    numbers = numbers_in(levels)
    if numbers is not None and all(is_rising(numbers_in(own.levels) or ()) for own in group):
        number_of = dict(zip(levels, numbers, strict=True))
        return Variable(None, tuple(sorted(levels, key=number_of.__getitem__)))

    # An order that somebody chose overrules one that is merely alphabetical.
    chosen = [variable.levels for variable in group if variable.order_is_known]
    try:
        order = _only_order(levels, chosen)
    except CycleError:  # the variables contradict each other
        return Variable(None, tuple(levels), ordered=False)
    if order is not None:
        return Variable(None, order)
    alphabetical = tuple(sorted(levels, key=str))
    is_assumed = all(own.ordered and _agrees(own.levels, alphabetical) for own in group)
    is_assumed = is_assumed and any(own.assumed for own in group)
    in_attrs = all(own.labels_in_attrs for own in group)
    return Variable(None, alphabetical, ordered=is_assumed, assumed=is_assumed, labels_in_attrs=in_attrs)


def _common_scale(group: Sequence[Variable]) -> tuple[tuple[Any, float], ...] | None:
    """The scales of the variables that have one, joined; None if there are none, or a label has two scores."""
    scales = list(dict.fromkeys(variable.scale for variable in group if variable.scale))
    if len(scales) == 1:
        return scales[0]
    pairs = dict.fromkeys(pair for scale in scales for pair in scale)
    if not pairs or len({label for label, _ in pairs}) < len(pairs):
        return None
    return tuple(sorted(pairs, key=lambda pair: pair[1]))


def _agrees(levels: Sequence[Any], order: Sequence[Any]) -> bool:
    """Whether some levels are in the order of a list that holds them all."""
    own = set(levels)
    return [level for level in order if level in own] == list(levels)


def _only_order(levels: list[Any], orders: list[tuple[Any, ...]]) -> tuple[Any, ...] | None:
    """The order of all the levels that follows from those of some; None if several would do."""
    neighbours = {pair for order in orders for pair in pairwise(order)}
    predecessors: dict[Any, list[Any]] = {level: [] for level in levels}
    for earlier, later in neighbours:
        predecessors[later].append(earlier)
    order = tuple(TopologicalSorter(predecessors).static_order())
    return order if all(pair in neighbours for pair in pairwise(order)) else None


def share_half(a: Variable, b: Variable) -> bool:
    """Whether two variables look like one scale: half the labels of one are the other's. A lone "none" is too few."""
    first = set(map(appearance, a.levels))
    second = set(map(appearance, b.levels))
    return 2 * len(first & second) >= min(len(first), len(second))


def share_several(a: Variable, b: Variable) -> bool:
    """The same, but two binary variables with one common label may be 0/1 and 1/2 codings of one question."""
    n_common = len(set(map(appearance, a.levels)) & set(map(appearance, b.levels)))
    return n_common >= min(2, len(a), len(b)) and share_half(a, b)


def scale_groups(
    variables: Iterable[Variable], linked: Callable[[Variable, Variable], bool] = share_half
) -> list[list[Variable]]:
    """The sets of two or more variables that are on one scale, to judge by their labels."""
    by_levels: dict[tuple[Any, ...], list[Variable]] = {}
    for variable in {variable.name: variable for variable in variables}.values():
        by_levels.setdefault(variable.levels, []).append(variable)

    groups: list[list[tuple[Any, ...]]] = []
    for levels, (variable, *_) in by_levels.items():
        joined = [group for group in groups if any(linked(variable, by_levels[other][0]) for other in group)]
        groups = [group for group in groups if group not in joined]
        groups.append([*(other for group in joined for other in group), levels])

    # The label of a constant tells nothing, so it joins the others if they are of one kind.
    n_varying = sum(any(len(levels) > 1 for levels in group) for group in groups)
    kinds = {isinstance(level, str) for levels in by_levels for level in levels}
    if n_varying <= 1 and len(kinds) == 1:
        groups = [list(by_levels)]
    members = [[variable for levels in group for variable in by_levels[levels]] for group in groups]
    return [group for group in members if len(group) > 1]


def on_common_scores(group: Sequence[Variable], warns: bool = True) -> list[Variable]:
    """The variables with their own levels, and one score for each label.

    They stay as they are if their orders leave that open, or if the caller stated the levels of each.
    """
    if len({_state(variable) for variable in group}) == 1 or all(own.has_own_numbers for own in group):
        return list(group)
    if any(own.scale for own in group) and _common_scale(group) is None:
        if warns:
            _warn_of_clashing_codes(group)
        return list(group)
    if all(own.stated for own in group):
        return list(group)
    whole = union(group)
    if not whole.ordered and len(whole) <= 2 and not _contradict(group):
        whole = replace(whole, ordered=True, assumed=True)  # two levels have an order either way
    if not whole.ordered:
        is_refused_later = any(not own.ordered and len(own) > 2 for own in group)
        if warns and not is_refused_later:
            warn(
                f"{levels_text(group)}. They look like one scale, but do not give each label one place on it, so each "
                "is scored by itself. Pass one list as levels= with the data, or pass scores=.",
                DataWarning,
            )
        return list(group)

    numbers = numbers_in(whole.levels) or range(1, len(whole) + 1)
    scale = whole.scale or tuple(zip(whole.levels, map(float, numbers), strict=True))
    return [own if own.scale == scale else replace(own, scale=scale, scale_assumed=whole.assumed) for own in group]


def _warn_of_clashing_codes(group: Sequence[Variable]) -> None:
    coded = [own for own in group if own.scale]
    pair = next(pair for pair in combinations(coded, 2) if _common_scale(pair) is None)
    codes = " and ".join(f"{own.name!r} has {_scores_text(dict(own.scale or ()))}" for own in pair)
    warn(
        f"The codes differ: {codes}. They look like one scale, but each is scored by its own codes. Recode one, or "
        "pass scores=.",
        DataWarning,
    )


def warn_of_new_scores(alone: Variable, shared: Variable, group: Sequence[Variable]) -> None:
    """Warn if the scale of a `group` gives a variable other scores than it has alone.

    Nothing tells whether it is on that scale and left a label unused, or is another question with fewer answers.
    """
    before = _scores_by_label(alone)
    after = _scores_by_label(shared)
    if before is None or after is None or before == after:
        return
    others = listing(repr(own.name) for own in group if own.name != alone.name)
    warn(
        f"{alone.name!r} is put on one scale with {others}, and so has the scores {_scores_text(after)}; alone it has "
        f"{_scores_text(before)}. Pass scores=, or pass levels= with the data: one list for a common scale, or a list "
        "for each variable to score them apart.",
        DataWarning,
    )


def _scores_by_label(variable: Variable) -> dict[Any, float] | None:
    """The score of each level, without the warnings of `Variable.scores`; None if it has none."""
    if variable.scale is not None:
        score_of = dict(variable.scale)
        return {level: score_of[level] for level in variable.levels}
    if not variable.ordered and len(variable) > 2:
        return None
    return dict(zip(variable.levels, numbers_in(variable.levels) or range(1, len(variable) + 1), strict=True))


def _scores_text(scores: Mapping[Any, float]) -> str:
    return listing((f"{label!r}={score:g}" for label, score in scores.items()), LEVELS_SHOWN)


def begins(whole: Variable, part: Variable) -> bool:
    """Whether `part` varies and has the first levels of `whole`. Its logits then have their places among those."""
    return len(part) > 1 and whole.levels[: len(part)] == part.levels


def _contradict(group: Sequence[Variable]) -> bool:
    """Whether variables of two levels were given opposite orders."""
    return len({own.levels for own in group if own.order_is_known and len(own) == 2}) > 1


def levels_text(group: Sequence[Variable]) -> str:
    """The levels of two variables that differ, for a message."""
    first = group[0]
    other = next((own for own in group if (own.levels, own.scale) != (first.levels, first.scale)), group[-1])
    return " and ".join(f"{own.name!r} has {listing(map(repr, own.levels), LEVELS_SHOWN)}" for own in (first, other))


def warn_of_items(items: Sequence[Variable]) -> None:
    """Warn of a label with two spellings among those items of a model that look like one scale."""
    if not have_same_levels(items):
        for group in scale_groups(items, share_several):
            warn_of_spellings_across(group)


def are_shifted(group: Sequence[Variable]) -> bool:
    """Whether the levels are such as 0, 1, 2 and 1, 2, 3, which may be one scale or two codings of it."""
    numbers = [numbers_in(own.levels) for own in group]
    steps = {None if own is None else tuple(np.diff(own)) for own in numbers}
    return len(steps) == 1 and None not in steps and len(group[0]) > 1 and not have_same_levels(group)


def warn_of_shifted_codes(group: Sequence[Variable], matched_by: str) -> None:
    """Warn of levels that `are_shifted`, and say whether they are matched by "label" or by "position"."""
    if are_shifted(group) and not all(own.stated for own in group):
        warn(
            f"{levels_text(group)}. They are matched by {matched_by}. Recode one if they are two codings of one "
            "scale, or else pass one list as levels= with the data.",
            DataWarning,
        )
