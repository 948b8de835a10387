"""The functions that make models by restricting quantities."""

from collections.abc import Hashable, Iterable, Mapping
from copy import deepcopy

import numpy as np

from mphsparse.data.frames import Names, as_names
from mphsparse.errors import ModelError
from mphsparse.models.base import Joined, Model
from mphsparse.models.design_matrix import DesignMatrix, ParameterNames
from mphsparse.models.independence import Independence
from mphsparse.models.quantity_models import Equal, Fixed, Homogeneity, Linear, Relation
from mphsparse.quantities.arguments import optional_names
from mphsparse.quantities.base import Quantities, Quantity, as_quantities, as_quantity
from mphsparse.quantities.by_label import Values, as_values
from mphsparse.quantities.interactions import probabilities
from mphsparse.runtime.arrays import Matrix


def equal(*quantities: Quantities) -> Model:
    """State that quantities are equal, entry by entry; or of one quantity alone, that all its entries are.

    Variables that are on one scale are matched by the labels of their levels, and other entries by position. The
    common values are the parameters of the fit.

    Parameters
    ----------
    *quantities : Quantity or list of Quantity
        Quantities of one length, or one list of them. Among several arguments, a list is stacked into one quantity.

    Returns
    -------
    Model
        The restriction, to pass to `fit` or to join to others with ``&``.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.equal(mph.mean("a"), mph.mean("b")))
    >>> fit.df, fit.params.round(3).to_dict()
    (1, {'common mean(a)': 1.55})
    """
    listed = quantities[0] if len(quantities) == 1 else quantities
    return Equal(as_quantities(listed, "equal()"))


def zero(quantity: Quantities) -> Model:
    """State that every entry of a quantity is zero.

    Parameters
    ----------
    quantity : Quantity or list of Quantity
        The quantity. A list is stacked into one.

    Returns
    -------
    Model
        The restriction, to pass to `fit` or to join to others with ``&``.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.zero(mph.log_odds_ratios("a", "b")))  # independence
    >>> fit.fitted.to_array().round(3).tolist()
    [[20.0, 20.0], [30.0, 30.0]]
    """
    return Fixed(as_quantity(quantity, "zero()"), np.zeros(()))


def fixed(quantity: Quantities, value: Values) -> Model:
    """State that a quantity has a known value.

    Parameters
    ----------
    quantity : Quantity or list of Quantity
        The quantity. A list is stacked into one.
    value : float, array_like, dict or Series
        One finite number for all the entries, or one for each. Labels are matched to the entries' levels, variables
        or own labels.

    Returns
    -------
    Model
        The restriction, to pass to `fit` or to join to others with ``&``.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.fixed(mph.probabilities("a")[0], 0.5))
    >>> fit.df, round(fit.g2, 3)  # 2 * (40 log 40/50 + 60 log 60/50)
    (1, 4.027)
    """
    return Fixed(as_quantity(quantity, "fixed()"), as_values(value, "The value"))


def at_least(quantity: Quantities, bound: Values | Quantities = 0.0) -> Model:
    """State that every entry of a quantity is at least a bound.

    A fit with inequalities has no degrees of freedom. Its `order_tests` test them, and `active` says which bind.

    Parameters
    ----------
    quantity : Quantity or list of Quantity
        The quantity. A list is stacked into one.
    bound : float, array_like, Quantity or list of Quantity, default 0.0
        The lower bound: one number for all the entries, one for each, or another quantity.

    Returns
    -------
    Model
        The restriction, to pass to `fit` or to join to others with ``&``.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> first = mph.probabilities("a")[0]  # 0.4 in the sample
    >>> mph.fit(table, mph.at_least(first, 0.5)).estimate(first)["estimate"].round(3).tolist()
    [0.5]
    """
    return _bounded(as_quantity(quantity, "at_least()"), bound, Relation.AT_LEAST)


def at_most(quantity: Quantities, bound: Values | Quantities = 0.0) -> Model:
    """State that every entry of a quantity is at most a bound.

    A fit with inequalities has no degrees of freedom. Its `order_tests` test them, and `active` says which bind.

    Parameters
    ----------
    quantity : Quantity or list of Quantity
        The quantity. A list is stacked into one.
    bound : float, array_like, Quantity or list of Quantity, default 0.0
        The upper bound: one number for all the entries, one for each, or another quantity.

    Returns
    -------
    Model
        The restriction, to pass to `fit` or to join to others with ``&``.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> means = [mph.mean("a"), mph.mean("b")]  # 1.6 and 1.5 in the sample
    >>> mph.fit(table, mph.at_most(*means)).estimate(means)["estimate"].round(3).tolist()
    [1.55, 1.55]
    """
    return _bounded(as_quantity(quantity, "at_most()"), bound, Relation.AT_MOST)


def _bounded(quantity: Quantity, bound: Values | Quantities, relation: Relation) -> Model:
    """An inequality. A bound that is itself a quantity is subtracted, and the difference compared with zero."""
    parts = bound if isinstance(bound, list | tuple) else [bound]
    if any(isinstance(part, Quantity) for part in parts):
        return Fixed(quantity - as_quantity(bound, "A bound"), np.zeros(()), relation)
    return Fixed(quantity, as_values(bound, "The bound"), relation)


def linear(
    quantities: Quantities,
    X: Matrix | str,
    *,
    names: ParameterNames | None = None,
    factors: Mapping[str, Iterable[Hashable]] | None = None,
    offset: Values | None = None,
) -> Model:
    """State that stacked quantities equal offset + X beta, for unknown parameters beta.

    Parameters
    ----------
    quantities : Quantity or list of Quantity
        The quantities, whose entries are stacked in order.
    X : array_like, sparse matrix, DataFrame or str
        A matrix of full column rank with a row for each entry, or a formula such as "level + item + group". A formula
        can use the categorical factors `item` (which quantity), `level` (which entry within it), the `given`
        variables, and those of `factors`. ``score(f)`` makes a factor numeric: its levels if they are numbers, and
        otherwise 1, 2, ... The rows of a data frame are matched by label, as the values of `fixed` are.
    names : list of hashable, default None
        With a matrix, the names of beta. By default they are the columns of a data frame, or else x0, x1, ...
    factors : dict of str to list, default None
        With a formula, further factors, each with one value for each quantity. Numbers stay numeric.
    offset : float or array_like, default None
        A known term: one number for all the entries, or one for each.

    Returns
    -------
    Model
        The restriction, to pass to `fit` or to join to others with ``&``. The fit has beta as its `params`.

    Raises
    ------
    ModelError
        If the matrix is not of full column rank, if `names` comes with a formula, or `factors` with a matrix.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> means = [mph.mean("a"), mph.mean("b")]
    >>> mph.fit(table, mph.linear(means, "item")).params.round(3).to_dict()
    {'Intercept': 1.6, 'item[T.b]': -0.1}
    >>> mph.fit(table, mph.linear(means, [[1], [1]], names=["both"])).params.round(3).to_dict()
    {'both': 1.55}
    """
    option_of_other_form = names if isinstance(X, str) else factors
    if option_of_other_form is not None:
        raise ModelError("names= goes with a matrix X, and factors= with a formula.")
    design = X if isinstance(X, str) else DesignMatrix.of(X, names)
    known_term = None if offset is None else as_values(offset, "offset=")
    return Linear(
        quantities=as_quantities(quantities, "linear()"),
        design=design,
        factors=deepcopy(dict(factors or {})),
        offset=known_term,
    )


def marginal_homogeneity(variables: Iterable[Names], *, given: Names | None = None) -> Model:
    """State that variables have the same distribution: P(y1 = j) = P(y2 = j) = ... for every level j.

    Levels are matched by label, over their union: an answer that nobody gave in one wave has count zero there.

    Parameters
    ----------
    variables : list of hashable, or list of lists of hashable
        The names of two or more variables. An entry that is a list or tuple of names stands for their joint margin;
        all entries must then have as many names, which are matched in order.
    given : hashable or list of hashable, default None
        Variables to condition on. The model then holds separately within each of their joint levels.

    Returns
    -------
    Model
        The restriction, to pass to `fit` or to join to others with ``&``. The fit has the common probabilities as
        its `params`.

    Raises
    ------
    ModelError
        If there are fewer than two margins, if they differ in their number of variables, or if one is repeated.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.marginal_homogeneity(["a", "b"]))
    >>> fit.df, fit.fitted.to_array().round(3).tolist()
    (1, [[30.0, 15.0], [15.0, 40.0]])
    """
    margins = tuple(tuple(entry) if isinstance(entry, list | tuple) else (entry,) for entry in as_names(variables))
    if len(margins) < 2 or len({len(names) for names in margins}) > 1:
        raise ModelError("marginal_homogeneity() needs a list of at least two variables, or of margins of one size.")
    quantities = tuple(probabilities(list(names), given=given) for names in margins)
    if len(set(margins)) < len(margins):
        raise ModelError(f"marginal_homogeneity() names a variable more than once in {variables!r}.")
    return Homogeneity(quantities, margins)


def independence(a: Names, b: Names, given: Names | None = None) -> Model:
    """State that P(a, b | given) = P(a | given) P(b | given), in the margin of these variables.

    Where that margin has `structural_zeros`, this is quasi-independence: the product form holds in the other cells.

    Parameters
    ----------
    a, b : hashable or list of hashable
        The names of two variables, or of two sets of variables. Association within a set is left free.
    given : hashable or list of hashable, default None
        Variables to condition on. The model then holds separately within each of their joint levels.

    Returns
    -------
    Model
        The restriction, to pass to `fit` or to join to others with ``&``.

    Raises
    ------
    ModelError
        If `a` or `b` is empty, or a variable is named twice.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.independence("a", "b"))
    >>> fit.df, fit.fitted.to_array().round(3).tolist()
    (1, [[20.0, 20.0], [30.0, 30.0]])
    """
    model = Independence(tuple(as_names(a)), tuple(as_names(b)), optional_names(given))
    names = [*model.a, *model.b, *model.given]
    if not model.a or not model.b or len(set(names)) < len(names):
        raise ModelError(f"{model!r} needs two non-empty sets of variables, and must name no variable twice.")
    return model


def saturated() -> Model:
    """State no restriction, so that the fitted counts of a complete table are the observed ones.

    Returns
    -------
    Model
        The empty model. Its fit gives the sample value of any quantity, with a standard error.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> share = mph.fit(table, mph.saturated()).estimate(mph.probabilities("b")[0])
    >>> share[["estimate", "se"]].round(3).to_numpy().tolist()  # the error is (0.5 * 0.5 / 100) ** 0.5
    [[0.5, 0.05]]
    """
    return Joined(())
