"""Read the argument `scores=`: a list in the order of the levels, scores by label, or either of those by variable."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.data.frames import locate
from mphsparse.data.levels import LEVELS_SHOWN, Variable
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, listing
from mphsparse.quantities.arguments import as_numbers
from mphsparse.runtime.arrays import Floats

Scores: TypeAlias = ArrayLike | Mapping[Any, Any]


def scores_for(name: Hashable, scores: Scores | None, table: Table) -> Any:
    """The caller's scores for one variable, as a list or by label; None if there are none."""
    if isinstance(scores, pd.DataFrame):
        scores = {column: scores[column].dropna() for column in scores}
    if not isinstance(scores, Mapping):
        return scores
    is_by_variable = all(own is None or hasattr(own, "__len__") for own in scores.values())
    if not is_by_variable:
        return scores
    for key in scores:
        locate(key, table.names, "variable (named in scores=)", ModelError)
    return scores.get(name)


def _is_by_label(scores: Any, variable: Variable) -> bool:
    """A Series with pandas' default index is a list, unless those numbers are the levels."""
    if isinstance(scores, pd.Series) and scores.index.equals(pd.RangeIndex(len(scores))):
        return set(variable.levels) <= set(scores.index)
    return isinstance(scores, Mapping | pd.Series)


def would_lose_meaning(scores: Any, old: Variable, new: Variable) -> bool:
    """Whether the result of `scores_for` suits the `old` levels of a variable, but not the `new` ones."""
    if scores is None:
        return False
    if _is_by_label(scores, old):
        return not set(new.levels) <= set(scores.keys())
    return np.size(scores) != len(new)


def scores_in_order(scores: Any, variable: Variable, table: Table) -> Floats:
    """The result of `scores_for` as one number for each level."""
    if _is_by_label(scores, variable):
        return _by_label(scores, variable, table)
    values = as_numbers(scores, "scores=")
    scale = [label for label, _ in variable.scale or ()]
    if values.size != len(variable) and values.shape == (len(scale),):  # for the whole of a scale that it shares
        if variable.scale_assumed and len(scale) > 2:
            variable.warn_of_order("A list of scores", scale)
        return values[[scale.index(level) for level in variable.levels]]
    variable.require_order("A list of scores")
    if values.shape != (len(variable),):
        raise ModelError(f"There are {values.size} scores for the {len(variable)} levels of {variable.name!r}.")
    return values


def _by_label(scores: Any, variable: Variable, table: Table) -> Floats:
    """One mapping may serve several variables, so it may have labels that only the others have."""
    score_of = dict(scores.items())
    if len(score_of) < len(scores):
        raise ModelError(f"scores= names a level of {variable.name!r} more than once.")
    known = {level for own in table.variables for level in (*own.levels, *dict(own.scale or ()))}
    for label in score_of:
        if label not in known:
            locate(label, variable.levels, f"level of {variable.name!r} (named in scores=) called", ModelError)
    lacking = [level for level in variable.levels if level not in score_of]
    if lacking:
        raise ModelError(
            f"scores= has no score for the level {listing(map(repr, lacking), LEVELS_SHOWN)} of {variable.name!r}."
        )
    return as_numbers([score_of[level] for level in variable.levels], "scores=")
