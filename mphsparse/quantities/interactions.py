"""Marginal probabilities and marginal log-linear parameters."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from mphsparse.autodiff.tape import Nodes
from mphsparse.data.frames import as_names
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.quantities.base import Margins, Measure, variable_list, variable_of
from mphsparse.quantities.logit_kinds import Kind, kinds_for, logit_matrices, split_labels, splits_of


class Probabilities(Measure):
    """See `probabilities`."""

    symbol = "P"

    def compute(self, margins: Margins) -> Nodes:
        return margins.probabilities(*self.variables)

    def components(self, table: Table) -> list[str]:
        labels = [[f"{name}={level}" for level in variable_of(table, name).levels] for name in self.variables]
        return [", ".join(cell) for cell in product(*labels)]

    def positions(self, table: Table) -> Sequence[Any]:
        return variable_of(table, self.variables[0]).levels if len(self.variables) == 1 else super().positions(table)


@dataclass(frozen=True, eq=False, repr=False)
class Interaction(Measure):
    """See `interaction`. `held` are the other variables of the margin."""

    kinds: tuple[Kind, ...]
    held: tuple[Hashable, ...]

    @property
    def symbol(self) -> str:
        return {1: "logit", 2: "log_or"}.get(len(self.variables), "interaction")

    def compute(self, margins: Margins) -> Nodes:
        values = margins.counts(*self.variables, *self.held)[(..., *[0] * len(self.held))]
        variables = [margins.variable(name) for name in self.variables]
        matrices = [logit_matrices(len(v), splits_of(v, kind)) for v, kind in zip(variables, self.kinds, strict=True)]
        for axis, (sums, _) in enumerate(matrices, 1):
            if not sums.shape[0] == sums.shape[1] == sums.sum():  # else it is the identity
                values = values.apply(sums, axis)
        values = values.log()
        for axis, (_, contrasts) in enumerate(matrices, 1):
            values = values.apply(contrasts, axis)
        return values

    def components(self, table: Table) -> list[str]:
        labels = [split_labels(variable_of(table, v), kind) for v, kind in zip(self.variables, self.kinds, strict=True)]
        held = "".join(f"; {name}={variable_of(table, name).levels[0]}" for name in self.held)
        return [", ".join(cell) + held for cell in product(*labels)]


def probabilities(*variables: Any, given: Any = None) -> Measure:
    """The joint probabilities of the variables, in C order."""
    return Probabilities("probabilities", variable_list(variables), given)


def logits(v: Hashable, kind: Kind = "baseline", *, given: Any = None) -> Interaction:
    """The c - 1 logits of a variable, in its one-way margin.

    `baseline` is log P(j)/P(1), `local` log P(j+1)/P(j), `global` log P(>j)/P(<=j), `continuation`
    log P(>j)/P(=j), and `reverse_continuation` log P(=j+1)/P(<=j). See also `recursive`.
    """
    return Interaction("logits", (v,), given, kinds_for(kind, 1), ())


def log_odds_ratios(
    a: Hashable, b: Hashable, kind: Kind | Sequence[Kind] = "local", *, given: Any = None
) -> Interaction:
    """The log odds ratios in the margin of a and b, with b's logits changing fastest. `kind` is one, or one each."""
    return Interaction("log_odds_ratios", (a, b), given, kinds_for(kind, 2), ())


def interaction(
    *variables: Any, margin: Any = None, kind: Kind | Sequence[Kind] = "baseline", given: Any = None
) -> Interaction:
    """The highest-order contrasts of the variables' logits, in C order.

    They are taken in `margin`, by default that of the variables alone, with its other variables at their first level.
    """
    names = variable_list(variables)
    inside = list(names) if margin is None else as_names(margin)
    if any(name not in inside for name in names) or len(set(inside)) < len(inside):
        raise ModelError(f"The margin {inside} must hold each of the variables {list(names)}, and none twice.")
    held = tuple(name for name in inside if name not in names)
    found = Interaction("interaction", names, given, kinds_for(kind, len(names)), held)
    if any(name in found.given for name in held):
        raise ModelError(f"The margin {inside} and given={list(found.given)} must not share a variable.")
    return found
