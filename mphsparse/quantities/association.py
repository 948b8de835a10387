"""Measures of the concentration of one margin, and of association and agreement within a two-way margin."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.autodiff.tape import Nodes
from mphsparse.data.frames import Names
from mphsparse.data.levels import Variable
from mphsparse.errors import ModelError, require_choice
from mphsparse.quantities.arguments import as_numbers, variable_list
from mphsparse.quantities.by_label import Keys, order_by_label
from mphsparse.quantities.comparisons import (
    levels_above,
    require_same_levels,
)
from mphsparse.quantities.margins import Margins
from mphsparse.quantities.measure import Formula, Measure
from mphsparse.quantities.shared_scale import Reading, reads
from mphsparse.runtime.arrays import Floats

_KAPPA_POWERS = {"linear": 1.0, "quadratic": 2.0}  # of the distance between the positions of two levels


def entropy(*variables: Names, given: Names | None = None) -> Measure:
    """Shannon's entropy of a margin: -sum p log p over its cells, in nats.

    Parameters
    ----------
    *variables : hashable
        The names of the variables of the margin, or one list of them.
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
    >>> fit.estimate(mph.entropy("a"))["estimate"].round(3).tolist()  # -0.4 log 0.4 - 0.6 log 0.6
    [0.673]
    """
    return Formula.of(_entropy, variable_list(variables), given)


def _entropy(margins: Margins, *variables: Hashable) -> Nodes:
    p = margins.probabilities(*variables)
    return p.reshape(len(p), -1).xlogx().weighted_sum(-1.0)


def gini(*variables: Names, given: Names | None = None) -> Measure:
    """The Gini concentration of a margin: sum p^2 over its cells, the probability that two subjects answer alike.

    Parameters
    ----------
    *variables : hashable
        The names of the variables of the margin, or one list of them.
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
    >>> fit.estimate(mph.gini("a"))["estimate"].round(3).tolist()  # 0.4**2 + 0.6**2
    [0.52]
    """
    return Formula.of(_gini, variable_list(variables), given)


def _gini(margins: Margins, *variables: Hashable) -> Nodes:
    p = margins.probabilities(*variables)
    return (p.reshape(len(p), -1) ** 2).sum(-1)


def kappa(
    a: Hashable,
    b: Hashable,
    weights: Literal["linear", "quadratic"] | ArrayLike | Mapping[Any, Any] | None = None,
    *,
    given: Names | None = None,
) -> Measure:
    """Cohen's kappa: 1 - the expected disagreement of two ratings / what it would be if they were independent.

    Parameters
    ----------
    a, b : hashable
        The names of the variables, which must be on one scale. Their levels are matched by label.
    weights : {"linear", "quadratic"} or array_like of shape (c, c), default None
        The disagreement between level i of `a` and level j of `b`: ``|i - j|`` or ``(i - j)**2`` for their positions,
        or a matrix with zeros on the diagonal. A data frame, or a dict of dicts by row, is matched by its labels.
        By default every two different levels disagree by 1.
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
    >>> fit.estimate(mph.kappa("a", "b"))["estimate"].round(3).tolist()  # 1 - 0.3 / 0.5
    [0.4]
    """
    if isinstance(weights, str):
        require_choice("weights", weights, _KAPPA_POWERS)
    elif isinstance(weights, Mapping | pd.DataFrame):
        weights = _weights_frame(weights)
    elif weights is not None:
        weights = as_numbers(weights, "weights=", dimensions=2)
    return Formula.of(_kappa, (a, b), given, weights)


def _weights_frame(weights: Mapping[Any, Any] | pd.DataFrame) -> pd.DataFrame:
    """Labelled weights as a checked frame."""
    if isinstance(weights, Mapping):
        if not all(isinstance(row, Mapping | pd.Series) for row in weights.values()):
            raise ModelError("A dict of weights maps each level to a dict of its disagreements with every level.")
        weights = pd.DataFrame.from_dict(dict(weights), orient="index")
    return pd.DataFrame(as_numbers(weights, "weights=", dimensions=2), weights.index, weights.columns)


def _disagreements(first: Variable, second: Hashable, weights: Any) -> Floats:
    """The matrix of disagreements between the levels of the `first` variable, which the `second` has too."""
    size = len(first)
    if weights is None:
        return 1 - np.eye(size)
    if isinstance(weights, str):
        first.require_order("Weighted kappa")
        # A label of the scale that nobody gave still lies between its neighbours.
        labels = [label for label, _ in first.scale] if first.scale else list(first.levels)
        positions = np.array([labels.index(level) for level in first.levels])
        return np.abs(np.subtract.outer(positions, positions)) ** _KAPPA_POWERS[weights]
    if isinstance(weights, pd.DataFrame):
        if (weights.index.name, weights.columns.name) == (second, first.name):
            weights = weights.T
        levels = [Keys.single(first.levels)]
        rows, columns = (order_by_label(Keys.of_index(axis), levels, "weights=") for axis in weights.axes)
        is_positional = set(weights.index) != set(first.levels)
        weights = weights.to_numpy()[np.ix_(rows, columns)]
    else:
        is_positional = True
    is_nominal = len(np.unique(weights)) <= 2 and np.count_nonzero(weights) == size * (size - 1)
    if is_positional and not is_nominal and not first.order_is_known and size > 2:
        first.warn_of_order("A matrix of weights", first.levels)
    if weights.shape != (size, size) or weights.diagonal().any():
        raise ModelError(f"The weights of kappa must be {size} x {size} disagreements, with zeros on the diagonal.")
    return weights


@reads(Reading.PAIR)
def _kappa(margins: Margins, a: Hashable, b: Hashable, weights: Any) -> Nodes:
    size = require_same_levels(margins, a, b, "Kappa")
    disagreements = _disagreements(margins.variable(a), b, weights)
    if not margins.varies(a) and not margins.varies(b):
        margins.require_variation("Kappa", a)
    margins = margins.among(a, b)
    actual = margins.probabilities(a, b).reshape(-1, size * size).weighted_sum(disagreements.ravel())
    by_chance = (margins.probabilities(a) * margins.probabilities(b).apply(disagreements)).sum(-1)
    return 1 - actual / by_chance


def _concordance(margins: Margins, a: Hashable, b: Hashable, what: str) -> tuple[Nodes, Nodes]:
    """The probabilities that two subjects are concordant, and that they are discordant."""
    for name in a, b:
        margins.variable(name).require_order(what)
    margins.require_variation(what, a, b)
    p = margins.probabilities(a, b)
    higher_a = p.apply(levels_above(p.shape[1]), 1)
    above_b = levels_above(p.shape[2])
    # Either subject can be the one that is higher on a, whence the 2.
    concordant = 2 * (p * higher_a.apply(above_b, 2)).sum((1, 2))
    discordant = 2 * (p * higher_a.apply(above_b.T, 2)).sum((1, 2))
    return concordant, discordant


def gamma(a: Hashable, b: Hashable, *, given: Names | None = None) -> Measure:
    """Goodman and Kruskal's gamma: (C - D) / (C + D).

    C is the probability that two independent subjects are concordant, so that one is the higher on both variables.
    D is the probability that they are discordant, so that each is the higher on one.

    Parameters
    ----------
    a, b : hashable
        The names of the variables. Each must have ordered levels, and vary in the sample.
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
    >>> fit.estimate(mph.gamma("a", "b"))["estimate"].round(3).tolist()  # (0.24 - 0.04) / (0.24 + 0.04)
    [0.714]
    """
    return Formula.of(_gamma, (a, b), given)


def _gamma(margins: Margins, a: Hashable, b: Hashable) -> Nodes:
    concordant, discordant = _concordance(margins, a, b, "Gamma")
    return (concordant - discordant) / (concordant + discordant)


def kendall_tau(a: Hashable, b: Hashable, variant: Literal["a", "b"] = "b", *, given: Names | None = None) -> Measure:
    """Kendall's tau, from the probabilities C and D that two independent subjects are concordant and discordant.

    Two subjects are concordant if one is the higher on both variables, and discordant if each is the higher on one.

    Parameters
    ----------
    a, b : hashable
        The names of the variables. Each must have ordered levels, and vary in the sample.
    variant : {"a", "b"}, default "b"
        Tau-a is C - D. Tau-b is (C - D) / sqrt(U V), where U and V are the probabilities that the two subjects
        differ on `a`, and on `b`.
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
    >>> taus = [mph.kendall_tau("a", "b", variant="a"), mph.kendall_tau("a", "b")]
    >>> fit.estimate(taus)["estimate"].round(3).tolist()  # 0.24 - 0.04, and that over (0.48 * 0.5) ** 0.5
    [0.2, 0.408]
    """
    require_choice("variant", variant, ("a", "b"))
    return Formula.of(_kendall_tau, (a, b), given, variant)


def _kendall_tau(margins: Margins, a: Hashable, b: Hashable, variant: str) -> Nodes:
    concordant, discordant = _concordance(margins, a, b, "Kendall's tau")
    tau_a = concordant - discordant
    if variant == "a":
        return tau_a
    margins = margins.among(a, b)
    untied = (1 - _gini(margins, a)) * (1 - _gini(margins, b))
    return tau_a * untied**-0.5


def goodman_kruskal_tau(a: Hashable, b: Hashable, *, given: Names | None = None) -> Measure:
    """Goodman and Kruskal's tau: the share of the Gini variation of `b` that knowing `a` removes.

    It is (sum_ij p_ij^2 / p_i+ - sum_j p_+j^2) / (1 - sum_j p_+j^2), for the levels i of `a` and j of `b`.

    Parameters
    ----------
    a : hashable
        The name of the predictor.
    b : hashable
        The name of the variable that is predicted. It must vary in the sample.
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
    >>> fit.estimate(mph.goodman_kruskal_tau("a", "b"))["estimate"].round(3).tolist()  # (7 / 12 - 0.5) / 0.5
    [0.167]
    """
    return Formula.of(_goodman_kruskal_tau, (a, b), given)


def _goodman_kruskal_tau(margins: Margins, a: Hashable, b: Hashable) -> Nodes:
    margins.require_variation("Goodman and Kruskal's tau", b)
    margins = margins.among(a, b)
    knowing_a = ((margins.probabilities(a, b) ** 2).sum(-1) / margins.probabilities(a)).sum(-1)
    not_knowing = _gini(margins, b)
    return (knowing_a - not_knowing) / (1 - not_knowing)
