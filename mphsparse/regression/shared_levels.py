"""Match the levels of responses that share parameters, so that one parameter has one meaning."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mphsparse.data.common_levels import (
    are_shifted,
    have_same_levels,
    levels_text,
    scale_groups,
    share_half,
    share_several,
    union,
)
from mphsparse.data.levels import Variable
from mphsparse.errors import DataWarning, warn
from mphsparse.regression.parameter_sharing import Predictor
from mphsparse.regression.predictors import Entry


def on_shared_levels(
    responses: Sequence[Variable], entries: Sequence[Entry], seen: Mapping[Hashable, set[Any]]
) -> tuple[list[Variable], bool]:
    """The responses with their levels matched, and whether one has a level that is `seen` only in others."""
    by_name = {variable.name: variable for variable in responses}
    estimable = {name: set(levels) for name, levels in seen.items()}
    for entry in entries:
        predictor = entry.predictor
        if predictor is None or len(entry.quantities) < 2:
            continue
        shares_intercepts = predictor.intercepts != "own"
        if not shares_intercepts and predictor.formula.strip() in ("0", "1"):  # then nothing is shared
            continue
        are_logits = all(len(quantity.variables) == 1 for quantity in entry.quantities)
        for names in zip(*(quantity.variables for quantity in entry.quantities), strict=False):
            for group in scale_groups([by_name[name] for name in names], share_several):
                # Where the intercept of a level is shared, the others' answers determine it.
                # Two codings of one scale stay apart, and are warned of below.
                lends_levels = are_logits and predictor.intercepts == "position" and not are_shifted(group)
                by_name.update({own.name: own for own in _matched(group, lends_levels)})
                if lends_levels:
                    given = set().union(*(seen[own.name] for own in group))
                    estimable.update({own.name: given for own in group})
            _warn_of_positions([by_name[name] for name in names], predictor)

    matched = list(by_name.values())
    all_seen = all(set(own.levels) <= seen[own.name] for own in matched)
    return matched, not all_seen and all(set(own.levels) <= estimable[own.name] for own in matched)


def _matched(group: Sequence[Variable], lends_levels: bool) -> Sequence[Variable]:
    """The variables of one scale in a common order; and with all its levels, if they are lent."""
    if have_same_levels(group):
        return group
    if all(own.stated for own in group):  # as for an item that is keyed in reverse
        return group
    whole = union(group)
    if not whole.ordered and any(own.order_is_known and len(own) > 1 for own in group):
        whole = max(group, key=lambda own: (len(own), own.order_is_known))
        holds_all = all(set(own.levels) <= set(whole.levels) for own in group)
        taken = f"The order of {whole.name!r} is taken for all" if holds_all else "Each keeps its own levels"
        warn(
            f"{levels_text(group)}. They share parameters, but their levels have no common order. {taken}. Pass "
            "levels= to state the order of each.",
            DataWarning,
        )
        if not holds_all:
            return group
    if lends_levels:
        return [replace(whole, name=own.name, stated=own.stated) for own in group]
    return [_in_order_of(whole, own) if whole.ordered else own for own in group]


def _in_order_of(whole: Variable, own: Variable) -> Variable:
    """A variable with its levels in the order of `whole`. The levels of others do not enter its scores."""
    levels = tuple(filter(own.levels.__contains__, whole.levels))
    scale = own.scale if levels == own.levels else None
    return replace(own, levels=levels, ordered=True, assumed=whole.assumed, scale=scale)


def _warn_of_positions(group: Sequence[Variable], predictor: Predictor) -> None:
    """Warn where parameters are still shared between levels that differ, although the scale looks like one."""
    first = group[0]
    for other in group[1:]:
        if set(other.levels) == set(first.levels) or len(other) != len(first) or (first.stated and other.stated):
            continue
        # Two levels have one logit, whose slope means the same in a 0/1 and a 1/2 coding, but need not in text.
        by_position = predictor.intercepts == "position" or (predictor.slopes == "position" and len(first) > 2)
        may_be_reversed = len(first) == 2 and not (first.order_is_known and other.order_is_known)
        if share_half(first, other) and (by_position or may_be_reversed):
            warn(
                f"{levels_text([first, other])}. They share parameters by position, although their labels differ. "
                "Recode one, or pass levels= for each if their levels correspond.",
                DataWarning,
            )
            return
