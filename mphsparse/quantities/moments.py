"""Means, and the other functions of the moments of scored variables."""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from mphsparse.autodiff.tape import Nodes
from mphsparse.errors import ModelError
from mphsparse.quantities.base import Formula, Margins, Measure, Quantity, Stacked, as_numbers, variable_list
from mphsparse.runtime.arrays import Floats


def scores_of(margins: Margins, name: Hashable, scores: Any) -> Floats:
    """The caller's scores for a variable (one list, or a mapping from variables to lists), else its own."""
    variable = margins.variable(name)
    scores = scores.get(name) if isinstance(scores, dict) else scores
    if scores is None:
        return variable.scores("A score")
    variable.require_order("A list of scores")
    values = as_numbers(scores, "scores=")
    if values.shape != (len(variable),):
        raise ModelError(f"There are {values.size} scores for the {len(variable)} levels of {name!r}.")
    return values


def _centred(margins: Margins, name: Hashable, scores: Any) -> Floats:
    """Scores about their middle, so that a moment loses no digits to their size."""
    values = scores_of(margins, name, scores)
    return values - values.mean()


def _total(parts: Sequence[Nodes]) -> Nodes:
    return Nodes(parts[0].tape, np.stack([part.ids for part in parts], axis=-1)).sum(-1)


def _mean(margins: Margins, v: Hashable, scores: Any) -> Nodes:
    values = scores_of(margins, v, scores)
    shift = values.mean() if abs(values.mean()) > 100 * np.ptp(values) else 0.0
    return margins.probabilities(v).weighted_sum(values - shift, shift)


def _moment(margins: Margins, scores: Any, *names: Hashable) -> Nodes:
    """The expected product of one or two centred scores."""
    if len(set(names)) == 1:
        return margins.probabilities(names[0]).weighted_sum(_centred(margins, names[0], scores) ** len(names))
    products = np.outer(*(_centred(margins, name, scores) for name in names))
    return margins.probabilities(*names).reshape(-1, products.size).weighted_sum(products.ravel())


def _variance(margins: Margins, v: Hashable, scores: Any) -> Nodes:
    return _moment(margins, scores, v, v) - _moment(margins, scores, v) ** 2


def _std(margins: Margins, v: Hashable, scores: Any) -> Nodes:
    margins.require_variation("A standard deviation's error", v)
    return _variance(margins, v, scores).sqrt()


def _covariance(margins: Margins, a: Hashable, b: Hashable, scores: Any) -> Nodes:
    return _moment(margins, scores, a, b) - _moment(margins, scores, a) * _moment(margins, scores, b)


def _correlation(margins: Margins, a: Hashable, b: Hashable, scores: Any) -> Nodes:
    margins.require_variation("A correlation", a, b)
    return _covariance(margins, a, b, scores) * (_variance(margins, a, scores) * _variance(margins, b, scores)) ** -0.5


def _gini_mean_difference(margins: Margins, v: Hashable, scores: Any) -> Nodes:
    p, values = margins.probabilities(v), scores_of(margins, v, scores)
    return (p * p.apply(np.abs(values[:, None] - values))).sum(-1)


def _cronbach_alpha(margins: Margins, *arguments: Any) -> Nodes:
    *items, scores = arguments
    if not any(margins.varies(item) for item in items):
        margins.require_variation("Cronbach's alpha", items[0])
    means = [_moment(margins, scores, item) for item in items]
    squares = _total([_moment(margins, scores, item, item) for item in items])
    products = _total([_moment(margins, scores, a, b) for a, b in combinations(items, 2)])
    within = squares - _total([mean**2 for mean in means])
    return (1 - within / (squares + 2 * products - _total(means) ** 2)) * (len(items) / (len(items) - 1))


def _largest_covariance(margins: Margins, a: Hashable, b: Hashable) -> Nodes:
    """The covariance without Guttman errors, with the item steps in the order of their popularity in the sample."""
    steps, above, seen = [], [], []
    for name in a, b:
        values = scores_of(margins, name, None)
        if (np.diff(values) <= 0).any():
            raise ModelError(f"Mokken's H needs the levels of {name!r} in rising order.")
        upper = np.triu(np.ones((len(values) - 1, len(values))), 1)
        steps.append(np.diff(values))
        above.append(margins.probabilities(name).apply(upper))
        seen.append(margins.observed(name) @ upper.T)
    rarer = (1 - np.sign(np.round(seen[0][:, :, None] - seen[1][:, None, :], 12))) / 2 * np.outer(*steps)
    both = above[0].weighted_sum(rarer.sum(axis=2)) + above[1].weighted_sum((np.outer(*steps) - rarer).sum(axis=1))
    return both - above[0].weighted_sum(steps[0]) * above[1].weighted_sum(steps[1])


def _scalability(margins: Margins, pairs: Sequence[tuple[Hashable, Hashable]]) -> Nodes:
    margins.require_variation("Mokken's H", *dict.fromkeys(name for pair in pairs for name in pair))
    return _total([_covariance(margins, *pair, None) for pair in pairs]) / _total(
        [_largest_covariance(margins, *pair) for pair in pairs]
    )


def _mokken_h(margins: Margins, *items: Hashable) -> Nodes:
    return _scalability(margins, list(combinations(items, 2)))


def _mokken_hj(margins: Margins, item: Hashable, others: Sequence[Hashable]) -> Nodes:
    return _scalability(margins, [(item, other) for other in others])


def _mokken_hij(margins: Margins, a: Hashable, b: Hashable) -> Nodes:
    return _scalability(margins, [(a, b)])


def _items(variables: Any, what: str) -> tuple[Hashable, ...]:
    items = variable_list((variables,)) if not isinstance(variables, tuple) else variables
    if len(set(items)) < max(2, len(items)):
        raise ModelError(f"{what} needs a list of two or more distinct variables, not {variables!r}.")
    return items


def mean(v: Hashable, scores: Any = None, *, given: Any = None) -> Measure:
    """The mean score. Scores default to the numeric levels, else to 1..c."""
    return Formula.of(_mean, (v,), given, scores)


def variance(v: Hashable, scores: Any = None, *, given: Any = None) -> Measure:
    """The variance of the scores, with divisor n."""
    return Formula.of(_variance, (v,), given, scores)


def std(v: Hashable, scores: Any = None, *, given: Any = None) -> Measure:
    """The standard deviation of the scores, with divisor n."""
    return Formula.of(_std, (v,), given, scores)


def covariance(a: Hashable, b: Hashable, scores: Any = None, *, given: Any = None) -> Measure:
    """The covariance of the scores, with divisor n. `scores` is one list for both, or a dict by variable."""
    return Formula.of(_covariance, (a, b), given, scores)


def correlation(a: Hashable, b: Hashable, scores: Any = None, *, given: Any = None) -> Measure:
    """Pearson's correlation of the scores."""
    return Formula.of(_correlation, (a, b), given, scores)


def gini_mean_difference(v: Hashable, scores: Any = None, *, given: Any = None) -> Measure:
    """The expected absolute difference between the scores of two independent subjects."""
    return Formula.of(_gini_mean_difference, (v,), given, scores)


def cronbach_alpha(variables: Any, scores: Any = None, *, given: Any = None) -> Measure:
    """Cronbach's alpha of the items' total score."""
    return Formula.of(_cronbach_alpha, _items(variables, "cronbach_alpha()"), given, scores)


def mokken_h(variables: Any, *, given: Any = None) -> Measure:
    """Mokken's H: the items' summed covariances over the largest that their margins allow.

    The item steps are ordered by their popularity in the sample, and that order is then held fixed.
    """
    return Formula.of(_mokken_h, _items(variables, "mokken_h()"), given)


def mokken_hj(variables: Any, *, given: Any = None) -> Quantity:
    """Mokken's H_j of each item, one item after the other."""
    items = _items(variables, "mokken_hj()")
    return Stacked(tuple(Formula.of(_mokken_hj, (j,), given, [k for k in items if k != j]) for j in items))


def mokken_hij(variables: Any, *, given: Any = None) -> Quantity:
    """Mokken's H_ij of each pair of items, one pair after the other."""
    return Stacked(
        tuple(Formula.of(_mokken_hij, pair, given) for pair in combinations(_items(variables, "mokken_hij()"), 2))
    )
