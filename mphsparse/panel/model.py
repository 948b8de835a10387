"""A regression over waves as the caller states it: interactions within a window of waves, each with a formula.

The model names each interaction once, with the latest of its waves as the present. It then holds at every wave, and
reads its covariates from that wave's row.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mphsparse.data.levels import Variable
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.quantities.arguments import variable_of
from mphsparse.quantities.interactions import Interaction
from mphsparse.quantities.lags import lag_of, response_of, shifted
from mphsparse.regression.inverse_link import require_few_cells
from mphsparse.regression.predictors import Entry, Term, named_entries, unnamed_entries

HIGHEST_ORDER = 2  # a window of four waves has too many cells for all but binary answers; a person effect serves better


class Staying(Interaction):
    """The association of a nominal response with an earlier self: a log-linear parameter of staying at each level.

    Its entries are not the baseline log odds ratios, but give them: that of the levels i and j is the first entry, plus
    entry i if i = j. Two levels have one odds ratio, and so one entry.
    """

    @property
    def symbol(self) -> str:
        earlier = lag_of(self.variables[0])
        return "stay" if earlier == 1 else f"stay{earlier}"

    def components(self, table: Table) -> list[str]:
        name = self.variables[1]
        levels = variable_of(table, name).levels
        return [f"{name}={level}" for level in levels] if len(levels) > 2 else [str(name)]

    def as_odds_ratios(self) -> Interaction:
        """The baseline log odds ratios that it gives."""
        return Interaction("interaction", self.variables, self.given, kinds=self.kinds, held=self.held)


@dataclass(frozen=True, eq=False)
class ChainModel:
    """Entries that define every interaction once, among the `responses` at `order` + 1 successive waves.

    One that holds no response at the present wave is left out, since it is an earlier copy of another.
    """

    responses: list[Hashable]
    entries: list[Entry]
    order: int

    @staticmethod
    def is_within_a_wave(entry: Entry) -> bool:
        """Whether none of an entry's quantities has a lag."""
        return not any(map(span_of, entry.quantities))

    @property
    def lags(self) -> list[int]:
        """For each entry, the earlier waves that a place must have for its formula to be read there."""
        return [min(map(span_of, entry.quantities)) for entry in self.entries]


def span_of(quantity: Interaction) -> int:
    """How many waves back an interaction reaches."""
    return max(map(lag_of, quantity.variables))


def earlier(quantity: Interaction, waves: int) -> Interaction:
    """The same interaction, so many waves earlier."""

    def moved(names: Sequence[Hashable]) -> tuple[Hashable, ...]:
        return tuple(shifted(name, waves) for name in names)

    return replace(
        quantity, variables=moved(quantity.variables), given=moved(quantity.given), held=moved(quantity.held)
    )


def window_variables(responses: Sequence[Variable], span: int) -> list[Variable]:
    """The responses at `span` + 1 successive waves, the earliest first."""
    return [replace(own, name=shifted(own.name, waves)) for waves in range(span, -1, -1) for own in responses]


def chain_model(model: Any, others: str) -> ChainModel:
    """Read the caller's mapping, and complete it as `regress` would for a window of waves."""
    entries, named = named_entries(model, others)
    for quantity in named.values():
        _require_present(quantity)
    names = [name for quantity in named.values() for name in (*quantity.variables, *quantity.held)]
    responses = list(dict.fromkeys(map(response_of, names)))
    order = max(map(span_of, named.values()))
    window = [shifted(name, waves) for waves in range(order + 1) for name in responses]
    require_few_cells(2 ** len(window))

    copies = [earlier(own, waves) for own in named.values() for waves in range(order - span_of(own) + 1)]
    unnamed = unnamed_entries(window, {frozenset(copy.variables): copy for copy in copies}, others)
    present = [entry for entry in unnamed if min(map(lag_of, entry.quantities[0].variables)) == 0]
    return ChainModel(responses, _with_slices(entries, present), order)


def _require_present(quantity: Interaction) -> None:
    """Refuse an interaction by which two overlapping windows would not agree on the waves that they share."""
    if min(map(lag_of, quantity.variables)) > 0:
        raise ModelError(
            f"{quantity!r} has only lagged responses. State it for the present wave: it then holds at every wave."
        )
    if max(map(lag_of, quantity.held), default=0) > span_of(quantity):
        raise ModelError(
            f"The margin of {quantity!r} reaches further back than its variables, so it is conditional on the past. "
            "The model is marginal: state the dependence by log_odds_ratios(lag(y), y)."
        )
    if span_of(quantity) > HIGHEST_ORDER:
        raise ModelError(
            f"{quantity!r} reaches back {span_of(quantity)} waves, but a chain's order is at most {HIGHEST_ORDER}. "
            "For lasting dependence, pass person_effect=True."
        )


def _with_slices(named: list[Entry], unnamed: list[Entry]) -> list[Entry]:
    """All the entries, where an interaction across waves is the same at every level of the variables that it holds.

    That is what its higher interactions at zero mean, once their logits of the held variables compare single levels.
    A second-order chain then has the first-order one within it, whatever the kind of logit.
    """
    zero = {frozenset(entry.quantities[0].variables) for entry in unnamed if entry.predictor is None}
    absorbed: set[Term] = set()

    def sliced(quantity: Interaction) -> Interaction:
        higher = _terms_above(quantity)
        if not higher or not span_of(quantity) or not higher <= zero - absorbed:
            return quantity
        absorbed.update(higher)
        return replace(quantity, given=quantity.held, held=())

    entries = [replace(entry, quantities=tuple(map(sliced, entry.quantities))) for entry in named]
    return entries + [entry for entry in unnamed if frozenset(entry.quantities[0].variables) not in absorbed]


def _terms_above(quantity: Interaction) -> set[Term]:
    """The interactions in a quantity's margin that have its variables and more."""
    terms = {frozenset(quantity.variables)}
    for name in quantity.held:
        terms |= {term | {name} for term in terms}
    return terms - {frozenset(quantity.variables)}
