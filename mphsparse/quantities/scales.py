"""How well several items form one scale: Cronbach's alpha and Mokken's H."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mphsparse.autodiff.tape import Nodes
from mphsparse.data.frames import Names, as_names
from mphsparse.errors import ModelError
from mphsparse.quantities.base import Quantity, Stacked
from mphsparse.quantities.given_scores import Scores
from mphsparse.quantities.margins import Margins
from mphsparse.quantities.measure import Formula, Measure
from mphsparse.quantities.scores import covariance_of, moment, scores_of
from mphsparse.quantities.shared_scale import Reading, reads
from mphsparse.runtime.arrays import Floats

_TIE_DECIMALS = 12  # popularities that agree to this many decimals are tied, so that rounding cannot order them


def _items(variables: Iterable[Hashable], what: str) -> tuple[Hashable, ...]:
    """The names of two or more distinct items."""
    items = tuple(as_names(variables))
    if len(items) < 2 or len(set(items)) < len(items):
        raise ModelError(f"{what} needs a list of two or more distinct variables, not {variables!r}.")
    return items


def _total(parts: Sequence[Nodes]) -> Nodes:
    """The sum of arrays of one shape, as one node an entry rather than a chain of additions."""
    return Nodes(parts[0].tape, np.stack([part.ids for part in parts], axis=-1)).sum(-1)


def cronbach_alpha(
    variables: Iterable[Hashable], scores: Scores | None = None, *, given: Names | None = None
) -> Measure:
    """Cronbach's alpha of k items: k / (k - 1) * (1 - the sum of their variances / the variance of their total).

    It needs only the two-way margins of the items.

    Parameters
    ----------
    variables : list of hashable
        The names of two or more distinct items.
    scores : array_like, dict or Series, default None
        A score for each level, as a list or by label; or a dict from names of variables to those. A variable without
        any is scored by its levels if they are numbers, else by the codes of a labelled file, else by 1, 2, ...
    given : hashable or list of hashable, default None
        Variables to condition on. The quantity is then repeated for each of their joint levels, which change slowest
        and are in C order.

    Returns
    -------
    Quantity
        One entry for each joint level of `given`.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.saturated())
    >>> fit.estimate(mph.cronbach_alpha(["a", "b"]))["estimate"].round(3).tolist()  # 2 * (1 - 0.49 / 0.69)
    [0.58]
    """
    return Formula.of(_cronbach_alpha, _items(variables, "cronbach_alpha()"), given, scores)


@reads(Reading.TOTAL)
def _cronbach_alpha(margins: Margins, *items_and_scores: Any) -> Nodes:
    *items, scores = items_and_scores
    if not any(margins.varies(item) for item in items):
        margins.require_variation("Cronbach's alpha", items[0])
    means = [moment(margins, scores, item) for item in items]
    squares = _total([moment(margins, scores, item, item) for item in items])
    sum_of_variances = squares - _total([mean**2 for mean in means])
    pairs = combinations(items, 2)
    if margins.context.has_gaps:  # each pair has its own subjects, and so its own means
        variance_of_total = sum_of_variances + 2 * _total([covariance_of(margins, a, b, scores) for a, b in pairs])
    else:
        products = _total([moment(margins, scores, a, b) for a, b in pairs])
        variance_of_total = squares + 2 * products - _total(means) ** 2
    return (1 - sum_of_variances / variance_of_total) * (len(items) / (len(items) - 1))


def mokken_h(variables: Iterable[Hashable], *, given: Names | None = None) -> Measure:
    """Mokken's scalability H: the covariances of all pairs of items, summed, over the sum of the largest possible.

    The largest covariance that two items' margins allow is that without Guttman errors. It depends on the order of
    the item steps, which is taken from their popularity in the sample and is then held fixed. An item's scores are
    its levels if they are numbers, which must rise, and otherwise 1, 2, ...

    Parameters
    ----------
    variables : list of hashable
        The names of two or more distinct items.
    given : hashable or list of hashable, default None
        Variables to condition on. The quantity is then repeated for each of their joint levels, which change slowest
        and are in C order.

    Returns
    -------
    Quantity
        One entry for each joint level of `given`.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.saturated())
    >>> fit.estimate(mph.mokken_h(["a", "b"]))["estimate"].round(3).tolist()  # (0.4 - 0.3) / (0.5 - 0.3)
    [0.5]
    """
    return Formula.of(_mokken_h, _items(variables, "mokken_h()"), given)


@reads(Reading.STEPS)
def _mokken_h(margins: Margins, *items: Hashable) -> Nodes:
    return _scalability(margins, list(combinations(items, 2)))


def mokken_hj(variables: Iterable[Hashable], *, given: Names | None = None) -> Quantity:
    """Mokken's H_j of each item: its covariances with the others, summed, over the sum of the largest possible.

    The largest covariance that two items' margins allow is that without Guttman errors. It depends on the order of
    the item steps, which is taken from their popularity in the sample and is then held fixed.

    Parameters
    ----------
    variables : list of hashable
        The names of two or more distinct items.
    given : hashable or list of hashable, default None
        Variables to condition on. Each item then has an entry for each of their joint levels, in C order.

    Returns
    -------
    Quantity
        One item after the other, in the order of `variables`. Unlike in most quantities, `given` changes fastest.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.saturated())
    >>> fit.estimate(mph.mokken_hj(["a", "b"]))["estimate"].round(3).to_dict()
    {'mokken_hj(a)': 0.5, 'mokken_hj(b)': 0.5}
    """
    items = _items(variables, "mokken_hj()")
    coefficients = []
    for item in items:
        others = [other for other in items if other != item]
        coefficients.append(Formula.of(_mokken_hj, (item,), given, others))
    return Stacked(tuple(coefficients))


@reads(Reading.STEPS)
def _mokken_hj(margins: Margins, item: Hashable, others: Sequence[Hashable]) -> Nodes:
    return _scalability(margins, [(item, other) for other in others])


def mokken_hij(variables: Iterable[Hashable], *, given: Names | None = None) -> Quantity:
    """Mokken's H_ij of each pair of items: their covariance over the largest that their margins allow.

    The largest covariance is that without Guttman errors. It depends on the order of the item steps, which is taken
    from their popularity in the sample and is then held fixed.

    Parameters
    ----------
    variables : list of hashable
        The names of two or more distinct items.
    given : hashable or list of hashable, default None
        Variables to condition on. Each pair then has an entry for each of their joint levels, in C order.

    Returns
    -------
    Quantity
        One pair after the other: the first item with each later one, then the second, and so on. Unlike in most
        quantities, `given` changes fastest.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.saturated())
    >>> fit.estimate(mph.mokken_hij(["a", "b"]))["estimate"].round(3).to_dict()  # (0.4 - 0.3) / (0.5 - 0.3)
    {'mokken_hij(a, b)': 0.5}
    """
    pairs = combinations(_items(variables, "mokken_hij()"), 2)
    return Stacked(tuple(Formula.of(_mokken_hij, pair, given) for pair in pairs))


@reads(Reading.STEPS)
def _mokken_hij(margins: Margins, a: Hashable, b: Hashable) -> Nodes:
    return _scalability(margins, [(a, b)])


def _scalability(margins: Margins, pairs: Sequence[tuple[Hashable, Hashable]]) -> Nodes:
    """The summed covariances of these pairs of items, over the sum of their largest."""
    items = dict.fromkeys(name for pair in pairs for name in pair)
    margins.require_variation("Mokken's H", *items)
    actual = _total([covariance_of(margins, a, b, None) for a, b in pairs])
    largest = _total([_largest_covariance(margins, a, b) for a, b in pairs])
    return actual / largest


class _Steps(NamedTuple):
    """The steps of an item, each from one level to the next. A subject passes those below its answer."""

    heights: Floats  # (n_steps,), the rise in score
    passed: Nodes  # (n_groups, n_steps), the probability of passing
    popularity: Floats  # (n_groups, n_steps), the share of the sample that passed


def _steps_of(margins: Margins, item: Hashable) -> _Steps:
    values = scores_of(margins, item, None)
    heights = np.diff(values)
    if (heights <= 0).any():
        raise ModelError(f"Mokken's H needs the levels of {item!r} in rising order.")
    levels_above = np.triu(np.ones((len(heights), len(values))), 1)
    return _Steps(
        heights=heights,
        passed=margins.probabilities(item).apply(levels_above),
        popularity=margins.observed(item) @ levels_above.T,
    )


def _largest_covariance(margins: Margins, a: Hashable, b: Hashable) -> Nodes:
    """The covariance without Guttman errors, with the item steps in the order of their popularity in the sample.

    Whoever passes the rarer of two steps then passes the other, so the probability of both is that of the rarer.
    """
    margins = margins.among(a, b)
    first = _steps_of(margins, a)
    second = _steps_of(margins, b)

    # These arrays have the axes (group, step of a, step of b).
    lead = np.round(first.popularity[:, :, None] - second.popularity[:, None, :], _TIE_DECIMALS)
    first_is_rarer = (1 - np.sign(lead)) / 2  # a tie counts as half for each
    heights = np.outer(first.heights, second.heights)
    on_first = first_is_rarer * heights
    on_second = heights - on_first

    product = first.passed.weighted_sum(on_first.sum(axis=2)) + second.passed.weighted_sum(on_second.sum(axis=1))
    return product - first.passed.weighted_sum(first.heights) * second.passed.weighted_sum(second.heights)
