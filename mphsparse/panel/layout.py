"""The linear predictors of one place, and which entries of which interactions they are.

A place's predictors come in this order: each logit of each response; the distinct predictors of the interactions; and
last, with a person effect, sigma.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from mphsparse.data.levels import Variable
from mphsparse.errors import ModelError, TooLargeError
from mphsparse.linalg.csr import Rows
from mphsparse.panel.model import ChainModel, Staying, span_of, window_variables
from mphsparse.quantities.interactions import Interaction
from mphsparse.quantities.lags import response_of
from mphsparse.quantities.logit_kinds import Split, splits_of
from mphsparse.quantities.without_data import empty_table
from mphsparse.regression.inverse_link import MOST_CELLS
from mphsparse.regression.predictors import Coefficients, Slots, coefficients_of
from mphsparse.regression.subject_design import FormulaDesign
from mphsparse.regression.task import cells_of_outcomes, require_room
from mphsparse.runtime.arrays import Floats, Ints

SIGMA = "sigma"
ZERO = -1  # in place of a predictor

_Sum = tuple[int, ...]  # the predictors of `Coefficients` that add up to one of a place


class ChainTerm(NamedTuple):
    """An interaction, the predictor of each of its entries or `ZERO`, and the logits of each of its variables."""

    quantity: Interaction
    predictors: Ints
    splits: tuple[tuple[Split, ...], ...]

    @property
    def span(self) -> int:
        return span_of(self.quantity)


@dataclass(frozen=True, eq=False)
class ChainLayout:
    """A *state* is a joint level of the `responses` at one wave. The first `terms` are their logits, in order."""

    responses: tuple[Variable, ...]
    order: int
    terms: tuple[ChainTerm, ...]
    n_predictors: int

    @property
    def n_states(self) -> int:
        return prod(map(len, self.responses))

    @property
    def n_logits(self) -> int:
        return sum(len(response) - 1 for response in self.responses)

    @cached_property
    def states_of_answers(self) -> Rows:
        """An *answer* numbers the responses in C order, each with a last level for missing. So the last is a gap."""
        return cells_of_outcomes(self.responses, keeps_incomplete=True)

    @property
    def no_answer(self) -> int:
        return prod(len(response) + 1 for response in self.responses) - 1

    @cached_property
    def lags(self) -> Ints:
        """For each predictor, the earlier waves that a place must have for it to be used there."""
        lags = np.full(self.n_predictors + 1, self.order + 1)  # the last entry serves `ZERO`
        for term in self.terms:
            lags[term.predictors] = np.minimum(lags[term.predictors], term.span)
        return np.where(lags > self.order, 0, lags)[:-1]  # sigma is in no term

    def of_response(self, number: int) -> "ChainLayout":
        """That of one response alone at one wave."""
        term = self.terms[number]
        own = term._replace(predictors=np.arange(len(term.predictors)))
        return ChainLayout((self.responses[number],), 0, (own,), len(term.predictors))


class Parameterization(NamedTuple):
    """A layout, and how the parameters `names` give its predictors. The rest is as in `Coefficients`."""

    layout: ChainLayout
    design: FormulaDesign
    names: list[str]
    penalized: Floats
    columns: tuple[str, ...]


def parameterize(
    model: ChainModel, responses: Sequence[Variable], slots: list[list[Slots]], centres: Floats, person_effect: bool
) -> Parameterization:
    """Lay out the parameters. `slots` has the columns of each quantity of each entry, and `centres` one value each."""
    _require_small_window(responses, model.order)
    table = empty_table(window_variables(responses, model.order))
    by_name = {response.name: response for response in responses}

    # An interaction that is the same in each slice has the labels of one slice.
    labels = [[replace(own, given=()).labels(table) for own in entry.quantities] for entry in model.entries]
    coefficients = coefficients_of(model.entries, labels, slots, len(centres) + 1)
    require_room(*coefficients.B.shape)

    quantities = [quantity for entry in model.entries for quantity in entry.quantities]
    ends = np.cumsum([len(texts) for own in labels for texts in own])
    groups = dict(zip(quantities, np.split(coefficients.group, ends[:-1]), strict=True))
    logits = [own for response in responses for own in quantities if own.variables == (response.name,)]
    _require_marginal_logits(logits, person_effect)

    sums: list[_Sum] = []
    shared: dict[_Sum, int] = {(): ZERO}
    terms = []
    for quantity in logits + [own for own in quantities if len(own.variables) > 1]:
        splits = tuple(
            splits_of(by_name[response_of(name)], kind)
            for name, kind in zip(quantity.variables, quantity.kinds, strict=True)
        )
        _require_complete(quantity, splits, [by_name[response_of(name)] for name in quantity.variables])
        predictors = []
        for own in _sums_of(quantity, groups[quantity]):
            is_logit = len(quantity.variables) == 1  # a person effect moves each logit in its own way
            if is_logit or own not in shared:
                sums.append(own)
            predictors.append(len(sums) - 1 if is_logit else shared.setdefault(own, len(sums) - 1))
        n_slices = prod(len(by_name[response_of(name)]) for name in quantity.given)
        plain = quantity.as_odds_ratios() if isinstance(quantity, Staying) else quantity
        terms.append(ChainTerm(plain, np.tile(predictors, n_slices), splits))

    layout = ChainLayout(tuple(responses), model.order, tuple(terms), len(sums) + person_effect)
    design = _design(coefficients, sums, centres, person_effect)
    extra = [SIGMA] if person_effect else []
    penalized = np.append(coefficients.penalized, np.zeros(len(extra)))
    return Parameterization(layout, design, coefficients.names + extra, penalized, (*coefficients.columns, *extra))


def _sums_of(quantity: Interaction, groups: Ints) -> list[_Sum]:
    """What makes each logit or odds ratio of a quantity, whose entries have the predictors `groups`."""
    own = [() if group == ZERO else (group,) for group in groups.tolist()]
    if not isinstance(quantity, Staying) or len(own) == 1:
        return list(own)
    levels = range(1, len(own))
    return [own[0] + own[i] if i == j else own[0] for i in levels for j in levels]


def _design(coefficients: Coefficients, sums: list[_Sum], centres: Floats, person_effect: bool) -> FormulaDesign:
    """The design of a place. Sigma is a predictor that is its own parameter."""
    n_groups, p = coefficients.offsets.shape
    mixing = np.zeros((len(sums) + person_effect, n_groups))
    for predictor, groups in enumerate(sums):
        np.add.at(mixing[predictor], list(groups), 1.0)
    B = np.tensordot(mixing, coefficients.B.toarray().reshape(n_groups, p, -1), 1)
    if person_effect:
        B = np.pad(B, ((0, 0), (0, 0), (0, 1)))
        B[-1, 0, -1] = 1.0
    return FormulaDesign.of(B, mixing @ coefficients.offsets, centres)


def _require_small_window(responses: Sequence[Variable], order: int) -> None:
    n_states = prod(map(len, responses))
    if n_states ** (order + 1) > MOST_CELLS:
        raise TooLargeError(
            f"The responses have {n_states:,} joint levels at a wave, so a chain of order {order} has "
            f"{n_states ** (order + 1):,} cells. It takes at most {MOST_CELLS:,}. Merge levels, or lower the order."
        )


def _require_marginal_logits(logits: Sequence[Interaction], person_effect: bool) -> None:
    for quantity in logits:
        if person_effect and quantity.held:
            raise ModelError(f"A person effect needs each response's logits in its own margin, unlike {quantity!r}.")


def _require_complete(quantity: Interaction, splits: Sequence[Sequence[Split]], variables: Sequence[Variable]) -> None:
    for own, variable in zip(splits, variables, strict=True):
        if len(own) != len(variable) - 1:
            raise ModelError(
                f"The parameterization is not complete: {quantity!r} has {len(own)} logits for the "
                f"{len(variable)} levels of {variable.name!r}."
            )
