"""Means, and the other functions of the moments of scored variables."""

from collections.abc import Hashable
from typing import Any

from mphsparse.arrays import Floats
from mphsparse.errors import ModelError
from mphsparse.models.nodes import Nodes
from mphsparse.models.quantity import Formula, Margins, Measure, as_numbers


def scores_of(margins: Margins, name: Hashable, scores: Any, purpose: str) -> Floats:
    """The caller's scores for a variable (one list, or a mapping from variables to lists), else its own."""
    variable = margins.variable(name)
    scores = scores.get(name) if hasattr(scores, "get") else scores
    if scores is None:
        return variable.scores(purpose)
    variable.require_order("A list of scores")
    values = as_numbers(scores, "scores=")
    if values.shape != (len(variable),):
        raise ModelError(f"There are {values.size} scores for the {len(variable)} levels of {name!r}.")
    return values


def _mean(margins: Margins, v: Hashable, scores: Any) -> Nodes:
    return margins.probabilities(v).weighted_sum(scores_of(margins, v, scores, "A mean"))


def mean(v: Hashable, scores: Any = None, *, given: Any = None) -> Measure:
    """The mean score. Scores default to the numeric levels, else to 1..c."""
    return Formula.of(_mean, (v,), given, scores)
