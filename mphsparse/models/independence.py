"""How independence compiles. `restrictions` has the function that makes and documents it."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from mphsparse.models.base import Model, numbered
from mphsparse.models.block import MANY_CELLS, Block, ClosedForm
from mphsparse.models.loglinear import LogLinear
from mphsparse.models.loglinear_terms import DUMMIES, Factor
from mphsparse.models.quantity_models import Fixed, given_text, names_text
from mphsparse.quantities.arguments import variable_of
from mphsparse.quantities.base import as_quantity
from mphsparse.quantities.context import Context
from mphsparse.quantities.interactions import interaction
from mphsparse.runtime.arrays import Floats

_MOST_PARAMETERS = 2500  # beyond which the closed form of the constraints is quicker, though it takes more memory


@dataclass(frozen=True, eq=False, repr=False)
class Independence(Model):
    """The variables `a` are independent of `b`: every interaction that joins some of each is zero."""

    a: tuple[Hashable, ...]
    b: tuple[Hashable, ...]
    given: tuple[Hashable, ...]

    def blocks(self, context: Context) -> Iterator[Block]:
        table = context.table
        a, b, given = ([*table.axes([variable_of(table, name).name for name in own])] for own in self._sets)
        if context.layout.zeros and context.layout.structurally_zero([*given, *a, *b]).any():
            yield replace(self._as_loglinear().as_block(context, [*a, *b], given), design=None)
        elif prod(table.shape[axis] for axis in (*a, *b)) <= MANY_CELLS:
            yield from self._by_interactions().blocks(context)
        elif context.may_span and _suits_a_span(table.shape, a, b):
            context.set_span(replace(self._as_loglinear().as_span(context), names=()))
        else:
            yield _by_local_odds_ratios(context, a, b, given)

    @property
    def _sets(self) -> tuple[tuple[Hashable, ...], ...]:
        return self.a, self.b, self.given

    def _by_interactions(self) -> Model:
        margin = [*self.a, *self.b]
        terms = [
            interaction(*left, *right, margin=margin, given=self.given)
            for left in _subsets(self.a)
            for right in _subsets(self.b)
        ]
        return Fixed(as_quantity(terms, "zero()"), np.zeros(()))

    def _as_loglinear(self) -> LogLinear:
        """Each cell that can occur is a factor for `a` times one for `b`. Those parameters are not reported."""
        generators = tuple(tuple(Factor(DUMMIES, (name,)) for name in names) for names in (self.a, self.b))
        return LogLinear(repr(self), generators, margin=(*self.a, *self.b), given=self.given, offset=None)

    def __repr__(self) -> str:
        return f"independence({names_text(self.a)}, {names_text(self.b)}{given_text(self.given)})"


def _subsets(names: Sequence[Hashable]) -> list[list[Hashable]]:
    """The subsets that are not empty. Bit j of a subset's number says whether it has name j."""
    numbers = range(1, 2 ** len(names))
    return [[name for j, name in enumerate(names) if (number >> j) & 1] for number in numbers]


def _suits_a_span(shape: tuple[int, ...], a: list[int], b: list[int]) -> bool:
    """Whether the two sets are all the variables, and have few enough parameters for dense algebra."""
    n_parameters = prod(shape[axis] for axis in a) + prod(shape[axis] for axis in b)
    return len(a) + len(b) == len(shape) and n_parameters <= _MOST_PARAMETERS


def _by_local_odds_ratios(context: Context, a: list[int], b: list[int], given: list[int]) -> Block:
    """The odds ratios of neighbouring cells are one. Those against a baseline would all share it, in a dense system."""
    n_rows, n_columns = (prod(context.table.shape[axis] for axis in axes) for axes in (a, b))
    logs = context.counts([*a, *b], given).reshape(-1, n_rows, n_columns).log()
    logits = logs[:, :, 1:] - logs[:, :, :-1]
    eta = (logits[:, 1:] - logits[:, :-1]).ravel()
    entries = context.layout.margin([*given, *a, *b]).reshape(logs.shape)
    return Block(
        eta, partial(numbered, "local log odds ratio", len(eta)), closed_form=ClosedForm(entries, _product_fit)
    )


def _product_fit(observed: Floats) -> tuple[Floats, Floats]:
    """For groups x rows x columns: the products of the margins, and the multipliers of the local log odds ratios."""
    totals = observed.sum(axis=(1, 2), keepdims=True)
    row_shares = observed.sum(axis=2, keepdims=True) / np.where(totals > 0, totals, 1.0)
    fitted = row_shares * observed.sum(axis=1, keepdims=True)
    multipliers = (fitted - observed).cumsum(axis=1).cumsum(axis=2)[:, :-1, :-1]
    return fitted, multipliers.ravel()
