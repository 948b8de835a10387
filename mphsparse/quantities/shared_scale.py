"""Which variables of some quantities are compared, and the table in which those share one scale."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from enum import Enum, auto
from typing import Any, Protocol, TypeAlias, TypeVar

from mphsparse.data.common_levels import (
    are_shifted,
    have_same_levels,
    on_common_levels,
    on_common_scores,
    scale_groups,
    share_several,
    warn_of_new_scores,
    warn_of_shifted_codes,
    with_variables,
)
from mphsparse.data.doubts import warn_of_spellings_across
from mphsparse.data.levels import Variable
from mphsparse.data.table import Table
from mphsparse.quantities.arguments import variable_of
from mphsparse.quantities.given_scores import scores_for, would_lose_meaning

Function = TypeVar("Function", bound=Callable[..., Any])


class Reading(Enum):
    """What a measure reads of the levels of its variables."""

    OTHER = auto()  # nothing that another measure must match, as in a correlation
    MOMENT = auto()  # the scores of one variable; its option is `scores`
    TOTAL = auto()  # the scores of several items; its option is `scores`
    STEPS = auto()  # the items' own scores
    LEVELS = auto()  # each level has entries of its own
    PAIR = auto()  # the levels of two variables, against each other


class OfVariables(Protocol):
    """What a quantity tells of each `Measure` that it is made of."""

    @property
    def variables(self) -> tuple[Hashable, ...]: ...

    @property
    def given(self) -> tuple[Hashable, ...]: ...


Lane: TypeAlias = list[OfVariables]  # measures whose entries are set against each other, one by one


def reads(reading: Reading) -> Callable[[Function], Function]:
    """Mark the function of a `Formula` with what it reads."""

    def mark(function: Function) -> Function:
        vars(function)["_reading"] = reading
        return function

    return mark


def reading_of(measure: OfVariables) -> Reading:
    """The mark on a measure or on its function."""
    return getattr(getattr(measure, "function", measure), "_reading", Reading.OTHER)


def _given_scores(measure: Any, name: Hashable, table: Table) -> Any:
    takes_scores = reading_of(measure) in (Reading.MOMENT, Reading.TOTAL)
    return scores_for(name, measure.options[0], table) if takes_scores else None


def with_shared_scores(table: Table, measures: Iterable[OfVariables], warns: bool = True) -> Table:
    """The table in which a label has one score in all the scored variables that are on one scale. It adds no cell."""
    scored = [own for own in measures if reading_of(own) in (Reading.MOMENT, Reading.TOTAL, Reading.STEPS)]
    variables = [variable_of(table, name) for name in dict.fromkeys(name for own in scored for name in own.variables)]
    if len(variables) < 2:
        return table
    changed = []
    for group in scale_groups(variables):
        differ = warns and not have_same_levels(group)
        if differ:
            warn_of_spellings_across(group)
        with_own_scores = {name for own in scored for name in own.variables if _given_scores(own, name, table) is None}
        shared = on_common_scores(group, warns and bool(with_own_scores))
        for old, new in zip(group, shared, strict=True):
            if warns and new is not old and old.name in with_own_scores:
                warn_of_new_scores(old, new, group)
        changed += shared
    return with_variables(table, changed)


def with_room_for_constants(table: Table, measures: Iterable[OfVariables]) -> Table:
    """The table in which each constant whose moments are compared has every level of the others' scale.

    It is for a model that cannot be met otherwise. Levels that the caller stated stay as they are.
    """
    moments = [own for own in measures if reading_of(own) is Reading.MOMENT]
    changed = []
    for group in scale_groups(variable_of(table, own.variables[0]) for own in moments):
        if have_same_levels(group) or all(len(own) > 1 for own in group):
            continue
        for old, new in zip(group, on_common_levels(group), strict=True):
            given = [_given_scores(own, old.name, table) for own in moments if own.variables[0] == old.name]
            is_fixed = old.stated or any(would_lose_meaning(scores, old, new) for scores in given)
            has_scores = new.ordered or len(new) <= 2 or all(scores is not None for scores in given)
            if len(old) == 1 and has_scores and not is_fixed:
                changed.append(new)
    return with_variables(table, changed)


def with_matched_pair(table: Table, measure: OfVariables) -> Table:
    """The table in which the two variables of a measure such as kappa have the same levels, if they share a scale."""
    if reading_of(measure) is not Reading.PAIR:
        return table
    for group in scale_groups([variable_of(table, name) for name in measure.variables], share_several):
        table = _with_matched(table, group, warns=True)
    return table


def with_matched_levels(table: Table, lanes: Iterable[Lane], warns: bool = True) -> Table:
    """The table in which the entries of the measures of each lane stand for the same labels.

    Levels that the caller stated stay apart, as do those that look like two codings of one scale.
    """
    for lane in lanes:
        for names in _corresponding(lane):
            for group in scale_groups([variable_of(table, name) for name in names], share_several):
                has_other_labels = len({frozenset(own.levels) for own in group}) > 1
                if has_other_labels and all(own.stated for own in group):
                    continue
                if not are_shifted(group):
                    table = _with_matched(table, group, warns)
                elif warns:
                    warn_of_shifted_codes(group, "position")
    return table


def _corresponding(lane: Lane) -> list[tuple[Hashable, ...]]:
    """The sets of variables that have the same role in the measures of a lane."""
    conditions = [own.given for own in lane if own.given]
    subjects = [own.variables for own in lane if reading_of(own) is Reading.LEVELS]
    roles = []
    for lists in conditions, subjects:
        if len(set(lists)) > 1 and len(set(map(len, lists))) == 1:
            roles += list(zip(*lists, strict=True))
    return roles


def _with_matched(table: Table, group: Sequence[Variable], warns: bool) -> Table:
    if warns and not have_same_levels(group):
        warn_of_spellings_across(group)
        warn_of_shifted_codes(group, "label")
    return with_variables(table, on_common_levels(group))


def joined_lanes(sides: Sequence[list[Lane]]) -> list[Lane]:
    """The lanes of quantities that are set against each other; one empty lane if their parts do not correspond."""
    if len(set(map(len, sides))) != 1:
        return [[]]
    return [[measure for lane in lanes for measure in lane] for lanes in zip(*sides, strict=True)]
