"""The rows by which `regression/nesting.py` checks that one regression over waves lies within another.

Sigma has no row: it is free in a model that has it, and a chain is its person effect at zero.
"""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from mphsparse.panel.chains import Chains
from mphsparse.panel.first_order import transitions_of
from mphsparse.panel.layout import ZERO, ChainLayout, ChainTerm
from mphsparse.panel.likelihood import ChainLikelihood
from mphsparse.panel.windows import Windows
from mphsparse.quantities.lags import shifted
from mphsparse.quantities.logit_kinds import logit_matrices
from mphsparse.regression.comparison import Solved
from mphsparse.regression.nesting import (
    BLOCK_NUMBERS,
    LEAST_PROBABILITY,
    NotNestedError,
    UncheckedError,
    paired_parts,
    point_near,
)
from mphsparse.runtime.arrays import Floats, Ints


def place_rows(small: Solved, large: Solved) -> Iterator[Floats]:
    """For each answered place and entry of an interaction: the larger design, and the smaller model's value."""
    narrow: ChainLikelihood = small.problem.likelihood
    wide: ChainLikelihood = large.problem.likelihood
    if narrow.layout.responses != wide.layout.responses:
        raise UncheckedError("the two fits have their responses or levels in different orders")
    has_longer_lag = any(term.span > wide.layout.order and not _is_zero(term) for term in narrow.layout.terms)
    if has_longer_lag or (narrow.effect is not None and wide.effect is None):
        raise NotNestedError(
            "The models are not nested: the one with fewer parameters has a person effect or a longer lag, which the "
            "other lacks. Give the larger model all the terms of the smaller, or compare their information_criteria()."
        )

    gamma = point_near(small)
    size = max(1, BLOCK_NUMBERS // (wide.layout.n_predictors * (len(large.estimate.beta) + 1)))
    is_whole = True
    for theirs, own in paired_parts(small, large):
        their_places, own_places = _paired_places(theirs, own, narrow.layout)
        their_z = narrow.design.read(theirs, 0, len(theirs.answers))
        own_z = wide.design.read(own, 0, len(own.answers))
        positions = own.positions()
        for start in range(0, len(own_places), size):
            places = own_places[start : start + size]
            predictors = narrow.design.predictors(their_z[:, their_places[start : start + size]], gamma)
            for term in wide.layout.terms:
                reached = positions[places] >= term.span
                values = _values_of(term, narrow.layout, predictors[:, reached])
                if values is None:
                    is_whole = False
                else:
                    yield from _rows_of(term, wide, own_z[:, places[reached]], values)

    has_other_effect = narrow.effect is not None and any(
        a.splits != b.splits for a, b in zip(_logits(narrow.layout), _logits(wide.layout), strict=True)
    )
    if not is_whole or has_other_effect:
        raise UncheckedError("they state the dependence in different kinds of logit or in different margins")


def _logits(layout: ChainLayout) -> tuple[ChainTerm, ...]:
    return layout.terms[: len(layout.responses)]


def _paired_places(theirs: Chains, own: Chains, narrow: ChainLayout) -> tuple[Ints, Ints]:
    """The answered places of the smaller and of the larger fit, matched by subject and wave."""
    their_places, own_places = (np.flatnonzero(chains.answers != narrow.no_answer) for chains in (theirs, own))
    subjects = own.labels.get_indexer(theirs.labels)
    their_keys = (subjects.repeat(np.diff(theirs.ptr)) * len(own.waves) + theirs.wave_at)[their_places]
    own_keys = (np.arange(len(own)).repeat(np.diff(own.ptr)) * len(own.waves) + own.wave_at)[own_places]
    found = pd.Index(own_keys).get_indexer(their_keys)
    if (found < 0).any() or not np.array_equal(own.answers[own_places[found]], theirs.answers[their_places]):
        raise UncheckedError("the two fits differ in their subjects or waves")
    own_places = own_places[found]
    if narrow.order and not np.array_equal(own.positions()[own_places], theirs.positions()[their_places]):
        raise UncheckedError("the two fits treat the gaps differently")
    return their_places, own_places


def _rows_of(term: ChainTerm, wide: ChainLikelihood, z: Floats, values: Floats) -> Iterator[Floats]:
    for predictor, own in zip(term.predictors.tolist(), values, strict=True):
        is_modelled = predictor != ZERO
        X = z.T @ wide.design.B[predictor] * is_modelled
        target = own - wide.design.offsets[predictor] @ z * is_modelled
        yield np.column_stack([X, target])[np.isfinite(target)]


def _is_zero(term: ChainTerm) -> bool:
    return bool((term.predictors == ZERO).all())


def _margin(term: ChainTerm) -> set[Hashable]:
    return {*term.quantity.variables, *term.quantity.given, *term.quantity.held}


def _values_of(term: ChainTerm, narrow: ChainLayout, predictors: Floats) -> Floats | None:
    """The entries of a term of the larger model under the smaller: entries x places. None if they are not known."""
    variables = term.quantity.variables
    zeros = np.zeros((len(term.predictors), predictors.shape[1]))
    other = next((own for own in narrow.terms if set(own.quantity.variables) == set(variables)), None)
    if other is None:  # it is beyond the smaller chain's order, and so is zero given the waves between
        between = {shifted(own.name, lag) for own in narrow.responses for lag in range(1, term.span)}
        return zeros if not narrow.order or between <= _margin(term) else None
    if _margin(other) != _margin(term):
        return None
    if _is_zero(other) and len(variables) > 1:  # independence is the same in every kind of logit
        return zeros

    values = np.where((other.predictors != ZERO)[:, None], predictors[other.predictors], 0.0)
    if (other.quantity.variables, other.quantity.given, other.splits) == (variables, term.quantity.given, term.splits):
        return values
    if len(_margin(term)) > 1:
        return None
    number = [response.name for response in narrow.responses].index(variables[0])
    return _as_logits_of(term, narrow.of_response(number), values)


def _as_logits_of(term: ChainTerm, layout: ChainLayout, logits: Floats) -> Floats:
    """The `logits` of a layout of one response, in the kind of `term`. They are NaN where they have no table."""
    n_places = logits.shape[1]
    windows = Windows.whole(layout, np.zeros(n_places, np.int64))
    found = transitions_of(layout).evaluate(np.ascontiguousarray(logits), windows, np.arange(n_places), gradient=False)
    margins = found.values.reshape(n_places, layout.n_states).T
    matrices = logit_matrices(layout.n_states, term.splits[0])
    return matrices.contrasts @ np.log(matrices.sums @ np.where(margins > LEAST_PROBABILITY, margins, np.nan))
