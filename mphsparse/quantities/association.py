"""Measures of concentration, association, agreement and order."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mphsparse.autodiff.tape import Nodes, concatenate
from mphsparse.data.frames import as_names, locate
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, listing, require_choice
from mphsparse.quantities.base import Formula, Margins, Measure, as_numbers, variable_list
from mphsparse.quantities.context import Context
from mphsparse.runtime.arrays import Floats


def _above(size: int) -> Floats:
    """Sums the levels above each level."""
    return np.triu(np.ones((size, size)), 1)


def _same_levels(margins: Margins, a: Hashable, b: Hashable, what: str) -> int:
    first, second = margins.variable(a).levels, margins.variable(b).levels
    if first != second:
        raise ModelError(
            f"{what} needs the same levels in the same order, but {a!r} has {listing(map(repr, first), 10)} and "
            f"{b!r} has {listing(map(repr, second), 10)}. Pass one list as levels= with the data."
        )
    return len(first)


def _entropy(margins: Margins, *variables: Hashable) -> Nodes:
    p = margins.probabilities(*variables)
    return p.reshape(len(p), -1).xlogx().weighted_sum(-1.0)


def _gini(margins: Margins, *variables: Hashable) -> Nodes:
    p = margins.probabilities(*variables)
    return (p.reshape(len(p), -1) ** 2).sum(-1)


def _kappa(margins: Margins, a: Hashable, b: Hashable, weights: Any) -> Nodes:
    size = _same_levels(margins, a, b, "Kappa")
    if weights is None:
        disagreement = 1 - np.eye(size)
    elif isinstance(weights, str):
        margins.variable(a).require_order("Weighted kappa")
        disagreement = np.abs(np.subtract.outer(np.arange(size), np.arange(size))) ** (1.0 + (weights == "quadratic"))
    elif (disagreement := weights).shape != (size, size) or disagreement.diagonal().any():
        raise ModelError(f"The weights of kappa must be {size} x {size} disagreements, with zeros on the diagonal.")
    if not margins.varies(a) and not margins.varies(b):
        margins.require_variation("Kappa", a)
    observed = margins.probabilities(a, b).reshape(-1, size * size).weighted_sum(disagreement.ravel())
    return 1 - observed / (margins.probabilities(a) * margins.probabilities(b).apply(disagreement)).sum(-1)


def _pairs(margins: Margins, a: Hashable, b: Hashable, what: str) -> tuple[Nodes, Nodes]:
    """The probabilities that two subjects are concordant, and discordant."""
    for name in a, b:
        margins.variable(name).require_order(what)
    margins.require_variation(what, a, b)
    p = margins.probabilities(a, b)
    later, side = p.apply(_above(p.shape[1]), 1), _above(p.shape[2])
    concordant, discordant = (2 * (p * later.apply(matrix, 2)).sum((1, 2)) for matrix in (side, side.T))
    return concordant, discordant


def _gamma(margins: Margins, a: Hashable, b: Hashable) -> Nodes:
    concordant, discordant = _pairs(margins, a, b, "Gamma")
    return (concordant - discordant) / (concordant + discordant)


def _kendall_tau(margins: Margins, a: Hashable, b: Hashable, variant: str) -> Nodes:
    concordant, discordant = _pairs(margins, a, b, "Kendall's tau")
    if variant == "a":
        return concordant - discordant
    return (concordant - discordant) * ((1 - _gini(margins, a)) * (1 - _gini(margins, b))) ** -0.5


def _goodman_kruskal_tau(margins: Margins, a: Hashable, b: Hashable) -> Nodes:
    margins.require_variation("Goodman and Kruskal's tau", b)
    explained, plain = (
        ((margins.probabilities(a, b) ** 2).sum(-1) / margins.probabilities(a)).sum(-1),
        _gini(margins, b),
    )
    return (explained - plain) / (1 - plain)


def _ordered_pair(margins: Margins, a: Hashable, b: Hashable) -> tuple[Nodes, Nodes, Floats]:
    size = _same_levels(margins, a, b, "An ordinal comparison")
    margins.variable(a).require_order("An ordinal comparison")
    return margins.probabilities(a), margins.probabilities(b), _above(size)


def _compared(first: Nodes, second: Nodes, scale: str) -> Nodes:
    return first - second if scale == "difference" else first.log() - second.log()


def _ordinal_location(margins: Margins, a: Hashable, b: Hashable, scale: str) -> Nodes:
    p, q, above = _ordered_pair(margins, a, b)
    return _compared((q * p.apply(above)).sum(-1), (p * q.apply(above)).sum(-1), scale)


def _ordinal_dispersion(margins: Margins, a: Hashable, b: Hashable, scale: str) -> Nodes:
    p, q, above = _ordered_pair(margins, a, b)

    def enclosing(outer: Nodes, inner: Nodes) -> Nodes:
        return (inner * outer.apply(above) * outer.apply(above.T)).sum(-1)

    return _compared(enclosing(p, q), enclosing(q, p), scale)


def _risks(margins: Margins, outcome: Hashable, group: Hashable, event: Any, groups: Any) -> tuple[Nodes, Nodes]:
    def code(name: Hashable, level: Any) -> int:
        return locate(level, margins.variable(name).levels, f"level of {name!r} called", ModelError)

    sizes = [len(margins.variable(name)) for name in (group, outcome)]
    if (event is None and sizes[1] != 2) or (sizes[0] if groups is None else len(set(as_names(groups)))) != 2:
        raise ModelError(f"Name one level of {outcome!r} as event=, and two levels of {group!r} as groups=.")
    first, second = (1, 0) if groups is None else (code(group, level) for level in groups)
    risks = (
        margins.also_given(group)
        .probabilities(outcome)
        .reshape(-1, *sizes)[..., 1 if event is None else code(outcome, event)]
    )
    return risks[:, first], risks[:, second]


def _risk_difference(margins: Margins, *arguments: Any) -> Nodes:
    first, second = _risks(margins, *arguments)
    return first - second


def _relative_risk(margins: Margins, *arguments: Any) -> Nodes:
    return _compared(*_risks(margins, *arguments), "log").exp()


def entropy(*variables: Any, given: Any = None) -> Measure:
    """-sum p log p over the joint levels, in nats."""
    return Formula.of(_entropy, variable_list(variables), given)


def gini(*variables: Any, given: Any = None) -> Measure:
    """The Gini concentration, sum p^2: the probability that two subjects answer alike."""
    return Formula.of(_gini, variable_list(variables), given)


def kappa(a: Hashable, b: Hashable, weights: Any = None, *, given: Any = None) -> Measure:
    """Cohen's kappa. `weights` is "linear", "quadratic", or a matrix of disagreements with a zero diagonal."""
    if isinstance(weights, str):
        require_choice("weights", weights, ("linear", "quadratic"))
    elif weights is not None:
        weights = as_numbers(weights, "weights=", dimensions=2)
    return Formula.of(_kappa, (a, b), given, weights)


def gamma(a: Hashable, b: Hashable, *, given: Any = None) -> Measure:
    """Goodman and Kruskal's gamma: (C - D) / (C + D), for the probabilities of concordance and discordance."""
    return Formula.of(_gamma, (a, b), given)


def kendall_tau(a: Hashable, b: Hashable, variant: str = "b", *, given: Any = None) -> Measure:
    """Kendall's tau-b, or with `variant="a"`, C - D."""
    require_choice("variant", variant, ("a", "b"))
    return Formula.of(_kendall_tau, (a, b), given, variant)


def goodman_kruskal_tau(a: Hashable, b: Hashable, *, given: Any = None) -> Measure:
    """Goodman and Kruskal's tau: the share of b's Gini variation that knowing a removes."""
    return Formula.of(_goodman_kruskal_tau, (a, b), given)


def ordinal_location(a: Hashable, b: Hashable, scale: str = "difference", *, given: Any = None) -> Measure:
    """P(A > B) - P(A < B), for independent draws from the two margins; with `scale="log"`, the log of their ratio."""
    require_choice("scale", scale, ("difference", "log"))
    return Formula.of(_ordinal_location, (a, b), given, scale)


def ordinal_dispersion(a: Hashable, b: Hashable, scale: str = "difference", *, given: Any = None) -> Measure:
    """P(A < B < A') - P(B < A < B'), for independent draws; positive if a is the more spread. See
    `ordinal_location`."""
    require_choice("scale", scale, ("difference", "log"))
    return Formula.of(_ordinal_dispersion, (a, b), given, scale)


def risk_difference(
    outcome: Hashable, group: Hashable, *, event: Any = None, groups: Any = None, given: Any = None
) -> Measure:
    """P(outcome = event) in the first of `groups`, less that in the second.

    For two levels each, the defaults are the outcome's second level, and the group's second level against its first.
    """
    return Formula.of(_risk_difference, (outcome, group), given, event, groups)


def relative_risk(
    outcome: Hashable, group: Hashable, *, event: Any = None, groups: Any = None, given: Any = None
) -> Measure:
    """The ratio of the two risks of `risk_difference`."""
    return Formula.of(_relative_risk, (outcome, group), given, event, groups)


@dataclass(frozen=True, eq=False, repr=False)
class Custom(Measure):
    """See `quantity`."""

    function: Callable[..., Any]
    margins: tuple[tuple[Hashable, ...], ...]
    names: tuple[str, ...] | None

    def compute(self, margins: Margins) -> Nodes:
        tape, rows = margins.context.tape, []
        for tables in zip(*(margins.probabilities(*names) for names in self.margins), strict=True):
            value = self.function(*tables)
            parts = value if isinstance(value, list | tuple) else [value]
            if not any(isinstance(part, Nodes) for part in parts):
                raise ModelError(f"{self.name} must return a value computed from its arguments, or a list of them.")
            rows.append(
                concatenate([(part if isinstance(part, Nodes) else tape.constant(part)).ravel() for part in parts])
            )
        if self.names is not None and len(self.names) != len(rows[0]):
            raise ModelError(f"{self.name} returns {len(rows[0])} values, but has {len(self.names)} labels.")
        return concatenate(rows)

    def components(self, table: Table) -> list[str]:
        if self.names is not None:
            return list(self.names)
        count, (whole,) = len(self.compute(Margins(Context.of(table), ()))), super().components(table)
        return [whole] if count == 1 else [f"{whole}; {position}" for position in range(count)]


def quantity(
    function: Callable[..., Any],
    *margins: Any,
    given: Any = None,
    name: str | None = None,
    labels: Sequence[str] | None = None,
) -> Measure:
    """Your own quantity: `function` of the probabilities of each margin, which is a variable or a list of them.

    The arguments are symbolic arrays with indexing, + - * / ** @, `sum`, `cumsum`, and NumPy's log, exp and sqrt, so
    the derivatives are exact. It returns one such array or a list of them.
    """
    if not callable(function):
        raise ModelError(f"quantity() takes a function and then its margins, not {function!r}.")
    listed = tuple(tuple(as_names(margin)) for margin in margins)
    if any(len(set(margin)) < len(margin) for margin in listed):
        raise ModelError(f"A margin of quantity() names a variable more than once: {margins!r}.")
    variables = tuple(dict.fromkeys(variable for margin in listed for variable in margin))
    title = name or getattr(function, "__name__", "f").replace("<lambda>", "f")
    return Custom(title, variables, given, function, listed, None if labels is None else tuple(labels))
