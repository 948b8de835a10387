"""Marginal probabilities and marginal log-linear parameters."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import product

from mphsparse.autodiff.tape import Nodes
from mphsparse.data.frames import Names, as_names
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.quantities.arguments import optional_names, variable_list, variable_of
from mphsparse.quantities.by_label import Keys
from mphsparse.quantities.logit_kinds import Kind, kinds_for, logit_matrices, split_labels, splits_of
from mphsparse.quantities.margins import Margins
from mphsparse.quantities.measure import Measure
from mphsparse.quantities.shared_scale import Reading


class Probabilities(Measure):
    """The probabilities of the cells of one margin, in C order."""

    symbol = "P"
    _reading = Reading.LEVELS

    def _keys(self, table: Table) -> Keys:
        return self._keys_by_levels(table, (*self.given, *self.variables))

    def compute(self, margins: Margins) -> Nodes:
        return margins.probabilities(*self.variables)

    def are_probabilities(self, table: Table) -> list[bool]:
        return [True] * len(self.labels(table))

    def components(self, table: Table) -> list[str]:
        labels = [[f"{name}={level}" for level in variable_of(table, name).levels] for name in self.variables]
        return [", ".join(cell) for cell in product(*labels)]

    def positions(self, table: Table) -> Sequence[Hashable]:
        if len(self.variables) == 1:
            return variable_of(table, self.variables[0]).levels
        return super().positions(table)


@dataclass(frozen=True, eq=False, repr=False)
class Interaction(Measure):
    """Contrasts of the logs of sums of counts: logits of one variable, log odds ratios of two, and so on.

    `kinds` has a kind of logit for each variable. `held` are the margin's other variables, held at their first level.
    """

    kinds: tuple[Kind, ...]
    held: tuple[Hashable, ...]
    _reading = Reading.LEVELS

    @property
    def symbol(self) -> str:
        return {1: "logit", 2: "log_or"}.get(len(self.variables), "interaction")

    def _keys(self, table: Table) -> Keys | None:
        if self.kinds != ("baseline",) or len(self.components(table)) == 1:
            return super()._keys(table)
        # A baseline logit belongs to the level in its numerator.
        names, tuples = self._keys_by_levels(table, (*self.given, *self.variables))
        baseline = variable_of(table, self.variables[0]).levels[0]
        return Keys(names, [key for key in tuples if key[-1] != baseline])

    def compute(self, margins: Margins) -> Nodes:
        # The contrasts sum to zero, so counts give the same values as probabilities, and need no division.
        first_levels = [0] * len(self.held)
        values = margins.counts(*self.variables, *self.held)[(..., *first_levels)]
        variables = [margins.variable(name) for name in self.variables]
        matrices = [
            logit_matrices(len(variable), splits_of(variable, kind))
            for variable, kind in zip(variables, self.kinds, strict=True)
        ]
        for axis, logit in enumerate(matrices, 1):  # axis 0 is over the groups
            if not logit.compares_single_levels:
                values = values.apply(logit.sums, axis)
        values = values.log()
        for axis, logit in enumerate(matrices, 1):
            values = values.apply(logit.contrasts, axis)
        return values

    def components(self, table: Table) -> list[str]:
        labels = [
            split_labels(variable_of(table, name), kind) for name, kind in zip(self.variables, self.kinds, strict=True)
        ]
        held = "".join(f"; {name}={variable_of(table, name).levels[0]}" for name in self.held)
        return [", ".join(cell) + held for cell in product(*labels)]


def probabilities(*variables: Names, given: Names | None = None) -> Measure:
    """The joint probabilities of some variables, summed over all the others.

    Parameters
    ----------
    *variables : hashable
        The names of the variables, or one list of them.
    given : hashable or list of hashable, default None
        Variables to condition on. The quantity is then repeated for each of their joint levels, which change slowest
        and are in C order.

    Returns
    -------
    Quantity
        One entry for each cell of the margin, in C order: the last variable changes fastest. They sum to one within
        each joint level of `given`.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.saturated())
    >>> fit.estimate(mph.probabilities("a"))["estimate"].round(3).to_dict()
    {'P(a=1)': 0.4, 'P(a=2)': 0.6}
    >>> fit.estimate(mph.probabilities("b", given="a"))["estimate"].round(3).tolist()
    [0.75, 0.25, 0.333, 0.667]
    """
    return Probabilities("probabilities", variable_list(variables), optional_names(given))


def logits(v: Hashable, kind: Kind = "baseline", *, given: Names | None = None) -> Interaction:
    """The c - 1 logits of a variable with c levels, in its one-way margin.

    Parameters
    ----------
    v : hashable
        The name of the variable.
    kind : str or the result of `recursive`, default "baseline"
        What logit j compares, for j = 1, ..., c - 1. The default is not that of `log_odds_ratios`, which is "local".

        - "baseline": log P(j + 1) / P(1)
        - "local": log P(j + 1) / P(j)
        - "global": log P(> j) / P(<= j)
        - "continuation": log P(> j) / P(j)
        - "reverse_continuation": log P(j + 1) / P(<= j)

        All but "baseline" need levels that have an order.
    given : hashable or list of hashable, default None
        Variables to condition on. The quantity is then repeated for each of their joint levels, which change slowest
        and are in C order.

    Returns
    -------
    Quantity
        The logits in the order of j, for each joint level of `given`.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([20, 30, 50], names=["y"], levels=[1, 2, 3])
    >>> fit = mph.fit(table, mph.saturated())
    >>> fit.estimate(mph.logits("y"))["estimate"].round(3).to_dict()  # log 30/20 and log 50/20
    {'logit(y=2/1)': 0.405, 'logit(y=3/1)': 0.916}
    >>> fit.estimate(mph.logits("y", "global").exp())["estimate"].round(3).tolist()  # 80/20 and 50/50
    [4.0, 1.0]
    """
    return Interaction("logits", (v,), optional_names(given), kinds=kinds_for(kind, 1), held=())


def log_odds_ratios(
    a: Hashable, b: Hashable, kind: Kind | Sequence[Kind] = "local", *, given: Names | None = None
) -> Interaction:
    """The log odds ratios in the two-way margin of two variables.

    If logit i of `a` compares the sets of levels A and A', and logit j of `b` compares B and B', then entry (i, j)
    is log [P(A, B) P(A', B')] / [P(A, B') P(A', B)].

    Parameters
    ----------
    a, b : hashable
        The names of the variables.
    kind : str, the result of `recursive`, or a pair of those, default "local"
        The kind of logit for both variables, or one for each. The default is not that of `logits`, which is
        "baseline". Logit j compares the levels

        - "baseline": j + 1 with 1
        - "local": j + 1 with j
        - "global": those above j with those up to j
        - "continuation": those above j with j
        - "reverse_continuation": j + 1 with those up to j

        All but "baseline" need levels that have an order.
    given : hashable or list of hashable, default None
        Variables to condition on. The quantity is then repeated for each of their joint levels, which change slowest
        and are in C order.

    Returns
    -------
    Quantity
        For r and c levels, (r - 1)(c - 1) entries for each joint level of `given`. The logits of `b` change fastest.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.saturated())
    >>> fit.estimate(mph.log_odds_ratios("a", "b"))["estimate"].round(3).to_dict()  # log (30 * 40) / (10 * 20)
    {'log_or(a=2/1, b=2/1)': 1.792}
    """
    return Interaction("log_odds_ratios", (a, b), optional_names(given), kinds=kinds_for(kind, 2), held=())


def interaction(
    *variables: Names,
    margin: Names | None = None,
    kind: Kind | Sequence[Kind] = "baseline",
    given: Names | None = None,
) -> Interaction:
    """The marginal log-linear interaction of some variables: the highest-order contrasts of their logits.

    Of one variable it is the logits, of two the log odds ratios, and of three the differences between the log odds
    ratios of two across the sets of levels that the logits of the third compare.

    Parameters
    ----------
    *variables : hashable
        The names of the variables, or one list of them.
    margin : hashable or list of hashable, default None
        The margin in which the interaction is taken. It must hold `variables`, and its other variables are held at
        their first level. By default it is the margin of `variables` alone.
    kind : str, the result of `recursive`, or a list of those, default "baseline"
        The kind of logit for all the variables, or one for each: "baseline", "local", "global", "continuation" or
        "reverse_continuation", as `logits` defines them. The default is "baseline" for two variables too, where that
        of `log_odds_ratios` is "local".
    given : hashable or list of hashable, default None
        Variables to condition on. The quantity is then repeated for each of their joint levels, which change slowest
        and are in C order.

    Returns
    -------
    Quantity
        For each joint level of `given`, one entry for each choice of a logit of every variable, in C order: the
        logits of the last variable change fastest.

    Raises
    ------
    ModelError
        If `margin` lacks one of the variables, or shares a variable with `given`.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [20, 40]], names=["a", "b"], levels=[1, 2])
    >>> fit = mph.fit(table, mph.saturated())
    >>> fit.estimate(mph.interaction("b", margin=["a", "b"]))["estimate"].round(3).to_dict()  # log 10/30
    {'logit(b=2/1; a=1)': -1.099}
    """
    names = variable_list(variables)
    inside = list(names) if margin is None else as_names(margin)
    if any(name not in inside for name in names) or len(set(inside)) < len(inside):
        raise ModelError(f"The margin {inside} must hold each of the variables {list(names)}, and none twice.")
    held = tuple(name for name in inside if name not in names)
    found = Interaction("interaction", names, optional_names(given), kinds=kinds_for(kind, len(names)), held=held)
    if any(name in found.given for name in held):
        raise ModelError(f"The margin {inside} and given={list(found.given)} must not share a variable.")
    return found
