"""The scores of a variable's levels, and their moments."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mphsparse.autodiff.tape import Nodes
from mphsparse.errors import ModelError
from mphsparse.quantities.arguments import as_numbers
from mphsparse.quantities.margins import Margins
from mphsparse.runtime.arrays import Floats

Scores: TypeAlias = ArrayLike | dict[Any, Any]  # one list for every variable, or lists by the names of variables


def scores_of(margins: Margins, name: Hashable, scores: Scores | None) -> Floats:
    """The caller's scores for a variable, else its own."""
    variable = margins.variable(name)
    chosen = scores.get(name) if isinstance(scores, dict) else scores
    if chosen is None:
        return variable.scores("A score")
    variable.require_order("A list of scores")
    values = as_numbers(chosen, "scores=")
    if values.shape != (len(variable),):
        raise ModelError(f"There are {values.size} scores for the {len(variable)} levels of {name!r}.")
    return values


def _centred(margins: Margins, name: Hashable, scores: Scores | None) -> Floats:
    """Scores about their middle, so that a moment loses no digits to their size."""
    values = scores_of(margins, name, scores)
    return values - values.mean()


def moment(margins: Margins, scores: Scores | None, *names: Hashable) -> Nodes:
    """The expected product of the centred scores of one or two variables, which may be the same."""
    if len(set(names)) == 1:
        p = margins.probabilities(names[0])
        return p.weighted_sum(_centred(margins, names[0], scores) ** len(names))
    a, b = names
    products = np.outer(_centred(margins, a, scores), _centred(margins, b, scores))
    return margins.probabilities(a, b).reshape(-1, products.size).weighted_sum(products.ravel())


def covariance_of(margins: Margins, a: Hashable, b: Hashable, scores: Scores | None) -> Nodes:
    """E(A B) - E(A) E(B), for the scores of two variables."""
    return moment(margins, scores, a, b) - moment(margins, scores, a) * moment(margins, scores, b)
