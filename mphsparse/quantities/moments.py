"""Means, and the other functions of the moments of one or two scored variables."""

from collections.abc import Hashable

import numpy as np

from mphsparse.autodiff.tape import Nodes
from mphsparse.data.frames import Names
from mphsparse.quantities.given_scores import Scores
from mphsparse.quantities.margins import Margins
from mphsparse.quantities.measure import Formula, Measure
from mphsparse.quantities.scores import covariance_of, moment, scores_of
from mphsparse.quantities.shared_scale import Reading, reads

# Scores whose middle is more than this many times their range from zero are averaged about that middle. Their
# differences would otherwise lose two or more digits to their size.
_FAR_FROM_ZERO = 100


def mean(v: Hashable, scores: Scores | None = None, *, given: Names | None = None) -> Measure:
    """The mean score of a variable: the sum over its levels of score times probability.

    Parameters
    ----------
    v : hashable
        The name of the variable.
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
    >>> table = mph.Table.from_array([20, 30, 50], names=["y"], levels=[1, 2, 3])
    >>> fit = mph.fit(table, mph.saturated())
    >>> fit.estimate([mph.mean("y"), mph.mean("y", scores=[0, 0, 10])])["estimate"].round(3).tolist()
    [2.3, 5.0]
    """
    return Formula.of(_mean, (v,), given, scores)


@reads(Reading.MOMENT)
def _mean(margins: Margins, v: Hashable, scores: Scores | None) -> Nodes:
    values = scores_of(margins, v, scores)
    far_from_zero = abs(values.mean()) > _FAR_FROM_ZERO * np.ptp(values)
    shift = values.mean() if far_from_zero else 0.0
    return margins.probabilities(v).weighted_sum(values - shift, shift)


def variance(v: Hashable, scores: Scores | None = None, *, given: Names | None = None) -> Measure:
    """The variance of a variable's score X: E(X^2) - E(X)^2. In a sample that is the one with divisor n.

    Parameters
    ----------
    v : hashable
        The name of the variable.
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
    >>> table = mph.Table.from_array([20, 30, 50], names=["y"], levels=[1, 2, 3])
    >>> fit = mph.fit(table, mph.saturated())
    >>> fit.estimate(mph.variance("y"))["estimate"].round(3).tolist()  # 5.9 - 2.3**2
    [0.61]
    """
    return Formula.of(_variance, (v,), given, scores)


@reads(Reading.MOMENT)
def _variance(margins: Margins, v: Hashable, scores: Scores | None) -> Nodes:
    return moment(margins, scores, v, v) - moment(margins, scores, v) ** 2


def std(v: Hashable, scores: Scores | None = None, *, given: Names | None = None) -> Measure:
    """The standard deviation of a variable's score X: the root of E(X^2) - E(X)^2, so with divisor n.

    It has no derivative at zero, so using it on a variable that is constant in the sample is a `ModelError`.

    Parameters
    ----------
    v : hashable
        The name of the variable.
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
    >>> table = mph.Table.from_array([20, 30, 50], names=["y"], levels=[1, 2, 3])
    >>> fit = mph.fit(table, mph.saturated())
    >>> fit.estimate(mph.std("y"))["estimate"].round(3).tolist()  # the root of 0.61
    [0.781]
    """
    return Formula.of(_std, (v,), given, scores)


@reads(Reading.MOMENT)
def _std(margins: Margins, v: Hashable, scores: Scores | None) -> Nodes:
    margins.require_variation("A standard deviation's error", v)
    return _variance(margins, v, scores).sqrt()


def covariance(a: Hashable, b: Hashable, scores: Scores | None = None, *, given: Names | None = None) -> Measure:
    """The covariance of the scores A and B of two variables: E(A B) - E(A) E(B), so with divisor n.

    Parameters
    ----------
    a, b : hashable
        The names of the variables.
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
    >>> fit.estimate(mph.covariance("a", "b"))["estimate"].round(3).tolist()  # 0.4 - 0.6 * 0.5
    [0.1]
    """
    return Formula.of(_covariance, (a, b), given, scores)


def _covariance(margins: Margins, a: Hashable, b: Hashable, scores: Scores | None) -> Nodes:
    return covariance_of(margins, a, b, scores)  # a `Formula` takes its label from the name of its function


def correlation(a: Hashable, b: Hashable, scores: Scores | None = None, *, given: Names | None = None) -> Measure:
    """Pearson's correlation of the scores of two variables: their covariance over both standard deviations.

    Using it on a variable that is constant in the sample is a `ModelError`.

    Parameters
    ----------
    a, b : hashable
        The names of the variables.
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
    >>> fit.estimate(mph.correlation("a", "b"))["estimate"].round(3).tolist()  # 0.1 / (0.24 * 0.25) ** 0.5
    [0.408]
    """
    return Formula.of(_correlation, (a, b), given, scores)


def _correlation(margins: Margins, a: Hashable, b: Hashable, scores: Scores | None) -> Nodes:
    margins.require_variation("A correlation", a, b)
    margins = margins.among(a, b)
    shared = covariance_of(margins, a, b, scores)
    variances = _variance(margins, a, scores) * _variance(margins, b, scores)
    return shared * variances**-0.5


def gini_mean_difference(v: Hashable, scores: Scores | None = None, *, given: Names | None = None) -> Measure:
    """Gini's mean difference, `E|X - X'|`, for the scores X and X' of two independent subjects.

    Parameters
    ----------
    v : hashable
        The name of the variable.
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
    >>> table = mph.Table.from_array([20, 30, 50], names=["y"], levels=[1, 2, 3])
    >>> fit = mph.fit(table, mph.saturated())
    >>> fit.estimate(mph.gini_mean_difference("y"))["estimate"].round(3).tolist()  # 2 * (0.06 + 0.15 + 2 * 0.1)
    [0.82]
    """
    return Formula.of(_gini_mean_difference, (v,), given, scores)


@reads(Reading.MOMENT)
def _gini_mean_difference(margins: Margins, v: Hashable, scores: Scores | None) -> Nodes:
    p = margins.probabilities(v)
    values = scores_of(margins, v, scores)
    distances = np.abs(values[:, None] - values)
    return (p * p.apply(distances)).sum(-1)
