"""The scores of a variable's levels, and their moments."""

from collections.abc import Hashable

import numpy as np

from mphsparse.autodiff.tape import Nodes
from mphsparse.quantities.given_scores import Scores, scores_for, scores_in_order
from mphsparse.quantities.margins import Margins
from mphsparse.runtime.arrays import Floats


def scores_of(margins: Margins, name: Hashable, scores: Scores | None) -> Floats:
    """The caller's scores for a variable, else its own."""
    variable = margins.variable(name)
    table = margins.context.table
    chosen = scores_for(name, scores, table)
    if chosen is None:
        return variable.scores("A score")
    return scores_in_order(chosen, variable, table)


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
    margins = margins.among(a, b)
    return moment(margins, scores, a, b) - moment(margins, scores, a) * moment(margins, scores, b)
