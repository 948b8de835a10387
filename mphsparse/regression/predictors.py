"""A regression model: which formula governs which interaction, and which parameters are shared.

`entries_of` reads the caller's mapping, and completes it so that every interaction of the responses is defined once.
`link_matrices` gives the M and C of those interactions, and `coefficients_of` lays out the parameters.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.data.levels import Variable
from mphsparse.errors import ModelError, require_choice
from mphsparse.models.restrictions import zero
from mphsparse.models.to_matrices import matrix_form
from mphsparse.quantities.interactions import Interaction, interaction
from mphsparse.quantities.lags import lag_of
from mphsparse.quantities.without_data import empty_table
from mphsparse.regression.inverse_link import require_few_cells
from mphsparse.regression.parameter_sharing import Predictor, own
from mphsparse.runtime.arrays import Floats, Ints

Term = frozenset[Hashable]  # the responses of an interaction
Responses = tuple[Hashable, ...]  # a term or a margin, in the order of the responses
Labels = list[list[str]]  # for each quantity of an entry, the label of each of its positions
Slots = list[tuple[str, int]]  # a formula's column names, and their places among the covariate columns

_ZERO = -1  # in place of a linear predictor, for an entry of eta that is zero
_OFFSET = -1  # in place of a parameter, for a column whose coefficient is one


@dataclass(frozen=True, eq=False)
class Entry:
    """Interactions, and the predictor that they have in common; None if they are zero."""

    quantities: tuple[Interaction, ...]
    predictor: Predictor | None


def entries_of(model: Any, others: str) -> tuple[list[Hashable], list[Entry]]:
    """The responses, and entries that cover every interaction among them once. `others` says what unnamed ones are."""
    entries, named = named_entries(model, others)
    responses = list(dict.fromkeys(name for q in named.values() for name in (*q.variables, *q.held)))
    for name in filter(lag_of, responses):
        raise ModelError(f"{name!r} is an earlier wave, so it needs long data. Pass subject= and time=.")
    require_few_cells(2 ** len(responses))  # before the interactions are listed; each response has two levels or more
    return responses, entries + unnamed_entries(responses, named, others)


def named_entries(model: Any, others: str) -> tuple[list[Entry], dict[Term, Interaction]]:
    """The caller's entries, and their quantities by term. It also checks the option `others`."""
    require_choice("others", others, ("zero", "constant"))
    if not isinstance(model, Mapping) or not model:
        raise ModelError("The model must map quantities to formulas, as in {logits('y'): 'age + sex'}.")
    entries = []
    named: dict[Term, Interaction] = {}
    for key, value in model.items():
        quantities = key if isinstance(key, tuple) else (key,)
        predictor = value if isinstance(value, Predictor) else own(value)
        for quantity in quantities or [key]:  # an empty tuple is refused, as no quantity
            _require_whole_interaction(quantity)
            term = frozenset(quantity.variables)
            if term in named:
                raise ModelError(f"The parameterization is not complete: {quantity!r} is defined more than once.")
            named[term] = quantity
        for name, values in predictor.varying.items():
            if len(values) != len(quantities):
                raise ModelError(f"varying= has {len(values)} values of {name!r} for {len(quantities)} quantities.")
        entries.append(Entry(quantities, predictor))
    return entries, named


def _require_whole_interaction(quantity: object) -> None:
    if not isinstance(quantity, Interaction) or quantity.given:
        raise ModelError(
            "A regression models whole logits, log_odds_ratios and interaction, without given=; not "
            f"{quantity!r}. Make a condition a covariate, or use interaction(margin=). Other quantities "
            "come from predict()."
        )


def unnamed_entries(responses: list[Hashable], named: dict[Term, Interaction], others: str) -> list[Entry]:
    """An entry for each interaction that the caller left out."""
    # A response keeps the kind of logit that it has in its lowest named interaction, which is written last here.
    kinds: dict[Hashable, Any] = {}
    for quantity in sorted(named.values(), key=lambda quantity: -len(quantity.variables)):
        kinds.update(zip(quantity.variables, quantity.kinds, strict=True))

    entries = []
    for term, margin in _margins(responses, named).items():
        if frozenset(term) in named:
            continue
        if len(term) == 1 and others == "zero":
            raise ModelError(
                f"The parameterization is not complete: the logits of {term[0]!r} have no formula. Give them one ('1' "
                "for constants, '0' for zero), or pass others='constant'."
            )
        quantity = interaction(list(term), margin=margin, kind=[kinds.get(name, "baseline") for name in term])
        predictor = own("1") if others == "constant" else None
        entries.append(Entry((quantity,), predictor))
    return entries


def _margins(responses: list[Hashable], named: dict[Term, Interaction]) -> dict[Responses, Responses]:
    """The margin of each interaction: the smallest that keeps the parameterization hierarchical.

    Margins are taken one by one, and each defines all the interactions within it that no earlier one has.
    """
    waiting = [term for size in range(1, len(responses) + 1) for term in combinations(responses, size)]
    wanted = {term: term | set(quantity.held) for term, quantity in named.items()}  # the margins that the caller chose
    margins = {}
    while waiting:
        margin = next((candidate for candidate in waiting if _can_come_next(candidate, wanted)), None)
        if margin is None:
            inner = next(named[term] for term, home in wanted.items() if home != term)
            raise ModelError(
                f"The parameterization is not hierarchical: {inner!r} is defined in the margin "
                f"{[*inner.variables, *inner.held]}, but a margin that holds it must come earlier. Each interaction "
                "must be defined in the first margin that holds it, with smaller margins first."
            )
        members = set(margin)
        margins.update({term: margin for term in waiting if set(term) <= members})
        waiting = [term for term in waiting if term not in margins]
        wanted = {term: home for term, home in wanted.items() if not term <= members}
    return margins


def _can_come_next(margin: Responses, wanted: dict[Term, Term]) -> bool:
    """Whether every named interaction that this margin would define is wanted in just this margin."""
    members = set(margin)
    return all(home == members for term, home in wanted.items() if term <= members)


class LinkMatrices(NamedTuple):
    """eta = C log(M pi) for the interactions of some entries, in order, and the labels of each entry."""

    M: sp.csr_array
    C: sp.csr_array
    labels: list[Labels]


def link_matrices(variables: Sequence[Variable], entries: Sequence[Entry]) -> LinkMatrices:
    """The link of the entries' interactions, for responses with these levels."""
    require_few_cells(prod(map(len, variables)))
    table = empty_table(variables)
    quantities = [quantity for entry in entries for quantity in entry.quantities]
    form = matrix_form(zero(quantities), table)
    labels = [[quantity.labels(table) for quantity in entry.quantities] for entry in entries]
    return LinkMatrices(form.M, form.C, labels)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """How q parameters make r linear predictors out of p covariate columns z, of which z_0 = 1.

    Predictor g is the sum over the columns k of z_k (B[g * p + k] beta + offsets[g, k]).
    """

    group: Ints  # eta_j is the predictor `group[j]`, or zero where that is -1
    B: sp.csr_array  # r p x q
    offsets: Floats  # r x p
    names: list[str]  # of the parameters
    penalized: Floats  # the lasso's default weight of each parameter
    columns: tuple[str, ...]  # the name in its formula of each parameter's column


class _Parameter(NamedTuple):
    """One entry of beta."""

    number: int
    name: str
    column: str
    penalized: bool


class _Use(NamedTuple):
    """One column of a formula, in the linear predictor of one position of one quantity of an entry."""

    quantity: int
    position: int
    column: str
    covariate: int  # the column's place in z
    scope: str  # who shares its coefficient: "own", "position" or "shared"

    @property
    def is_slope(self) -> bool:
        return self.covariate > 0

    @property
    def key(self) -> tuple[Hashable, ...]:
        """Within an entry, the uses that have one key have one parameter."""
        if self.scope == "own":
            return (self.column, self.scope, self.quantity, self.position)
        if self.scope == "position":
            return (self.column, self.scope, self.position)
        return (self.column, self.scope)


LinearPredictor = tuple[tuple[int, int], ...]  # its terms, as (place in z, parameter or `_OFFSET`)


def coefficients_of(entries: Sequence[Entry], labels: list[Labels], slots: list[list[Slots]], p: int) -> Coefficients:
    """Lay out beta, entry by entry. `slots` has the columns of each quantity of each entry, and z has p columns."""
    parameters: list[_Parameter] = []
    of_eta: list[LinearPredictor] = []
    for entry, own_labels, own_slots in zip(entries, labels, slots, strict=True):
        new_parameters, predictors = _lay_out_entry(entry, own_labels, own_slots, p, first=len(parameters))
        parameters += new_parameters
        of_eta += predictors
    if not parameters:
        raise ModelError("The model has no parameters.")

    # Entries of eta that have the same terms share one predictor, which spares the kernels its derivatives.
    distinct = dict.fromkeys(predictor for predictor in of_eta if predictor)
    numbers = {predictor: g for g, predictor in enumerate(distinct)}
    group = np.array([numbers.get(predictor, _ZERO) for predictor in of_eta])

    # The offsets take column 0 of this matrix, and the parameters follow.
    places = [(g * p + k, parameter + 1) for predictor, g in numbers.items() for k, parameter in predictor]
    rows, columns = np.array(places).T
    matrix = sp.csr_array((np.ones(len(places)), (rows, columns)), shape=(len(numbers) * p, len(parameters) + 1))
    return Coefficients(
        group=group,
        B=matrix[:, 1:],
        offsets=matrix[:, :1].toarray().reshape(-1, p),
        names=[parameter.name for parameter in parameters],
        penalized=np.array([parameter.penalized for parameter in parameters], float),
        columns=tuple(parameter.column for parameter in parameters),
    )


def _lay_out_entry(
    entry: Entry,
    labels: Labels,
    slots: list[Slots],
    p: int,
    first: int,
) -> tuple[list[_Parameter], list[LinearPredictor]]:
    """An entry's parameters, numbered from `first`, and the linear predictor of each position of each quantity."""
    terms: dict[tuple[int, int], list[tuple[int, int]]] = {
        (quantity, position): [] for quantity, texts in enumerate(labels) for position in range(len(texts))
    }
    if entry.predictor is None:
        return [], [()] * len(terms)
    _require_equal_lengths(entry.quantities, entry.predictor, labels, slots)

    parameters: dict[tuple[Hashable, ...], _Parameter] = {}
    for use in _uses_in_order(entry.predictor, labels, slots):
        if use.column.startswith("offset("):
            terms[use.quantity, use.position].append((use.covariate, _OFFSET))
            continue
        if use.key not in parameters:
            is_plain_interaction = p == 1 and len(entry.quantities[use.quantity].variables) > 1
            parameters[use.key] = _Parameter(
                number=first + len(parameters),
                name=f"{_owner(entry, labels, use)}:{use.column}",
                column=use.column,
                penalized=use.is_slope or is_plain_interaction,
            )
        terms[use.quantity, use.position].append((use.covariate, parameters[use.key].number))
    return list(parameters.values()), [tuple(own_terms) for own_terms in terms.values()]


def _require_equal_lengths(
    quantities: tuple[Interaction, ...],
    predictor: Predictor,
    labels: Labels,
    slots: list[Slots],
) -> None:
    """Refuse to share by position among quantities whose positions do not match."""
    if len(set(map(len, labels))) == 1:
        return
    has_slopes = any(covariate > 0 for _, covariate in slots[0])
    if predictor.intercepts == "position" or (has_slopes and predictor.slopes == "position"):
        raise ModelError(f"{quantities!r} differ in length, so they cannot share by position. Use shared().")


def _uses_in_order(predictor: Predictor, labels: Labels, slots: list[Slots]) -> list[_Use]:
    """In the order of beta: own slopes follow their intercept, and shared slopes follow all the intercepts."""
    early = []
    late = []
    for quantity, texts in enumerate(labels):
        for position in range(len(texts)):
            for column, covariate in slots[quantity]:
                scope = predictor.slopes if covariate > 0 else predictor.intercepts
                use = _Use(quantity, position, column, covariate, scope)
                if use.is_slope and (scope == "shared" or len(labels) > 1):
                    late.append(use)
                else:
                    early.append(use)
    return early + late


def _owner(entry: Entry, labels: Labels, use: _Use) -> str:
    """The first part of a parameter's name: the position that it belongs to, or the quantities that share it."""
    has_one_owner = use.scope == "own" or (use.scope == "position" and len(labels) == 1)
    if has_one_owner:
        return labels[use.quantity][use.position]

    terms = [", ".join(map(str, quantity.variables)) for quantity in entry.quantities]
    if len(terms) > 2:
        terms = [terms[0], "...", terms[-1]]
    owner = f"{entry.quantities[0].symbol}({'; '.join(terms)})"
    if use.scope == "position" and len(labels[0]) > 1:
        owner += f"[{use.position}]"
    return owner
