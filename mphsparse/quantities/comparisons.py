"""Measures that compare two distributions: of two ordinal variables, or of one outcome in two groups."""

from collections.abc import Hashable, Iterable
from typing import Any, Literal

import numpy as np

from mphsparse.autodiff.tape import Nodes
from mphsparse.data.frames import Names, as_names
from mphsparse.data.levels import LEVELS_SHOWN
from mphsparse.errors import ModelError, listing, require_choice
from mphsparse.quantities.arguments import level_code
from mphsparse.quantities.margins import Margins
from mphsparse.quantities.measure import Formula, Measure
from mphsparse.quantities.shared_scale import Reading, reads
from mphsparse.runtime.arrays import Floats

_SCALES = ("difference", "log")


def levels_above(size: int) -> Floats:
    """The matrix that sums the levels above each level. Its transpose sums those below."""
    return np.triu(np.ones((size, size)), 1)


def require_same_levels(margins: Margins, a: Hashable, b: Hashable, what: str) -> int:
    """Refuse two variables whose levels differ, and return the number of levels."""
    first = margins.variable(a).levels
    second = margins.variable(b).levels
    if first != second:
        raise ModelError(
            f"{what} needs the same levels, but {a!r} has {listing(map(repr, first), LEVELS_SHOWN)} "
            f"and {b!r} has {listing(map(repr, second), LEVELS_SHOWN)}. Pass one list as levels= with the data."
        )
    return len(first)


def _ordinal_margins(margins: Margins, a: Hashable, b: Hashable) -> tuple[Nodes, Nodes]:
    """The probabilities of two variables that have the same ordered levels."""
    require_same_levels(margins, a, b, "An ordinal comparison")
    margins.variable(a).require_order("An ordinal comparison")
    return margins.probabilities(a), margins.probabilities(b)


def _compared(first: Nodes, second: Nodes, scale: str) -> Nodes:
    """The difference of two probabilities, or the log of their ratio."""
    return first - second if scale == "difference" else first.log() - second.log()


def ordinal_location(
    a: Hashable, b: Hashable, scale: Literal["difference", "log"] = "difference", *, given: Names | None = None
) -> Measure:
    """The shift between two ordinal margins: P(A > B) - P(A < B), for independent draws A and B from them.

    It is positive if `a` tends to be the higher, and depends on the two one-way margins alone.

    Parameters
    ----------
    a, b : hashable
        The names of the variables, which must be on one ordered scale. Their levels are matched by label.
    scale : {"difference", "log"}, default "difference"
        Whether to take the difference of the two probabilities, or the log of their ratio.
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
    >>> fit.estimate(mph.ordinal_location("a", "b"))["estimate"].round(3).tolist()  # 0.6 * 0.5 - 0.4 * 0.5
    [0.1]
    """
    require_choice("scale", scale, _SCALES)
    return Formula.of(_ordinal_location, (a, b), given, scale)


@reads(Reading.PAIR)
def _ordinal_location(margins: Margins, a: Hashable, b: Hashable, scale: str) -> Nodes:
    p, q = _ordinal_margins(margins, a, b)
    above = levels_above(p.shape[-1])
    a_is_higher = (q * p.apply(above)).sum(-1)
    b_is_higher = (p * q.apply(above)).sum(-1)
    return _compared(a_is_higher, b_is_higher, scale)


def ordinal_dispersion(
    a: Hashable, b: Hashable, scale: Literal["difference", "log"] = "difference", *, given: Names | None = None
) -> Measure:
    """The difference in spread between two ordinal margins: P(A < B < A') - P(B < A < B').

    A and A' are independent draws from the margin of `a`, and B and B' from that of `b`. It is positive if `a` is
    the more spread, and needs three or more levels to be other than zero.

    Parameters
    ----------
    a, b : hashable
        The names of the variables, which must be on one ordered scale. Their levels are matched by label.
    scale : {"difference", "log"}, default "difference"
        Whether to take the difference of the two probabilities, or the log of their ratio.
    given : hashable or list of hashable, default None
        Variables to condition on. The quantity is then repeated for each of their joint levels, which change slowest
        and are in C order.

    Returns
    -------
    Quantity
        One entry for each joint level of `given`.

    Examples
    --------
    The margins are (0.4, 0.2, 0.4) and (0.2, 0.6, 0.2), which gives 0.4 * 0.6 * 0.4 - 0.2 * 0.2 * 0.2.

    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[10, 25, 5], [5, 10, 5], [5, 25, 10]], names=["a", "b"])
    >>> fit = mph.fit(table, mph.saturated())
    >>> fit.estimate(mph.ordinal_dispersion("a", "b"))["estimate"].round(3).tolist()
    [0.088]
    """
    require_choice("scale", scale, _SCALES)
    return Formula.of(_ordinal_dispersion, (a, b), given, scale)


@reads(Reading.PAIR)
def _ordinal_dispersion(margins: Margins, a: Hashable, b: Hashable, scale: str) -> Nodes:
    p, q = _ordinal_margins(margins, a, b)
    above = levels_above(p.shape[-1])

    def enclosing(outer: Nodes, inner: Nodes) -> Nodes:
        """The probability that a draw from `inner` is above a first draw from `outer`, and below a second."""
        return (inner * outer.apply(above) * outer.apply(above.T)).sum(-1)

    return _compared(enclosing(p, q), enclosing(q, p), scale)


def risk_difference(
    outcome: Hashable,
    group: Hashable,
    *,
    event: Hashable | None = None,
    groups: Iterable[Hashable] | None = None,
    given: Names | None = None,
) -> Measure:
    """The difference of two risks: P(outcome = event | first group) - P(outcome = event | second group).

    Parameters
    ----------
    outcome : hashable
        The name of the outcome.
    group : hashable
        The name of the variable whose levels are compared.
    event : hashable, default None
        The level of `outcome` whose probability is the risk. With two levels it defaults to the second.
    groups : pair of hashable, default None
        The first and the second group, as levels of `group`. With two levels it defaults to the second level
        against the first.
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
    >>> table = mph.Table.from_frame(mph.datasets.disease(), count="count")
    >>> excess = mph.risk_difference("disease", "treatment", event="present", groups=["treated", "control"])
    >>> mph.fit(table, mph.saturated()).estimate(excess)["estimate"].round(3).tolist()  # 30/50 - 60/75
    [-0.2]
    """
    return Formula.of(_risk_difference, (outcome, group), given, event, groups)


def _risk_difference(margins: Margins, outcome: Hashable, group: Hashable, event: Hashable, groups: Any) -> Nodes:
    first, second = _risks(margins, outcome, group, event, groups)
    return first - second


def relative_risk(
    outcome: Hashable,
    group: Hashable,
    *,
    event: Hashable | None = None,
    groups: Iterable[Hashable] | None = None,
    given: Names | None = None,
) -> Measure:
    """The ratio of two risks: P(outcome = event | first group) / P(outcome = event | second group).

    Parameters
    ----------
    outcome : hashable
        The name of the outcome.
    group : hashable
        The name of the variable whose levels are compared.
    event : hashable, default None
        The level of `outcome` whose probability is the risk. With two levels it defaults to the second.
    groups : pair of hashable, default None
        The first and the second group, as levels of `group`. With two levels it defaults to the second level
        against the first.
    given : hashable or list of hashable, default None
        Variables to condition on. The quantity is then repeated for each of their joint levels, which change slowest
        and are in C order.

    Returns
    -------
    Quantity
        One entry for each joint level of `given`. It is the ratio itself, and its ``.log()`` the log relative risk.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_frame(mph.datasets.disease(), count="count")
    >>> ratio = mph.relative_risk("disease", "treatment", event="present", groups=["treated", "control"])
    >>> mph.fit(table, mph.saturated()).estimate(ratio)["estimate"].round(3).tolist()  # (30/50) / (60/75)
    [0.75]
    """
    return Formula.of(_relative_risk, (outcome, group), given, event, groups)


def _relative_risk(margins: Margins, outcome: Hashable, group: Hashable, event: Hashable, groups: Any) -> Nodes:
    first, second = _risks(margins, outcome, group, event, groups)
    return _compared(first, second, "log").exp()


def _risks(margins: Margins, outcome: Hashable, group: Hashable, event: Hashable, groups: Any) -> tuple[Nodes, Nodes]:
    """The probability of the event in the first of the groups, and in the second."""
    grouping = margins.variable(group)
    response = margins.variable(outcome)
    event_is_clear = event is not None or len(response) == 2
    compared = grouping.levels if groups is None else as_names(groups)
    if not event_is_clear or len(compared) != 2 or compared[0] == compared[1]:
        raise ModelError(f"Name one level of {outcome!r} as event=, and two levels of {group!r} as groups=.")

    first, second = (1, 0) if groups is None else (level_code(grouping, level) for level in groups)
    by_group = margins.also_given(group).probabilities(outcome).reshape(-1, len(grouping), len(response))
    event_code = 1 if event is None else level_code(response, event)
    return by_group[:, first, event_code], by_group[:, second, event_code]
