"""What a regression over waves knows of its subjects as a whole, and the starting values that follow from it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.partitions import Partitions
from mphsparse.errors import MphError
from mphsparse.panel.chains import Chains
from mphsparse.panel.layout import ZERO, ChainLayout, ChainTerm
from mphsparse.panel.model import window_variables
from mphsparse.quantities.logit_kinds import logit_matrices
from mphsparse.regression.protocols import weights_of
from mphsparse.regression.sample import CovType, Sample
from mphsparse.runtime.arrays import Floats

_FIRST_SIGMA = 1.5  # an intraclass correlation of 0.4. Zero is a stationary point, which no iteration would leave
_SHARE_LEFT_TO_THE_CHAIN = 0.5  # of the pooled log odds ratios, at the start of a fit with a person effect
_SMOOTHING = 0.5  # subjects that are added to each cell of a pooled table, so that none is empty


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelSample(Sample):
    """The `rows` are `Chains`. `outcomes` is the weight of each answer, over all the waves at which it was given.

    `pairs` has the same for the answers of adjacent waves, or is empty if the waves are independent. `n_incomplete` is
    the weight of the subjects who lack some answer, and `expected_is_defined` whether the expected information is.
    """

    subjects: float
    pairs: Floats
    longest: int
    n_answers_dropped: float
    expected_is_defined: bool

    @classmethod
    def of_chains(cls, rows: Partitions, layout: ChainLayout, person_effect: bool, **facts: Any) -> "PanelSample":
        """Total the answers."""
        outcomes, pairs, subjects, n_incomplete, longest = zip(*rows.map(_totals, layout), strict=True)
        totals = np.sum(outcomes, axis=0)
        is_partial = layout.states_of_answers.lengths > 1
        return cls(
            rows=rows,
            outcomes=totals,
            n_incomplete=sum(n_incomplete),
            subjects=sum(subjects),
            pairs=np.sum(pairs, axis=0),
            longest=max(longest),
            expected_is_defined=not (layout.order or person_effect or totals[is_partial].any()),
            **facts,
        )

    @property
    def total(self) -> float:
        return self.subjects

    def cov_type(self, asked: Any) -> CovType:
        if asked is None:
            return "cluster" if self.clustered else "sandwich"
        if asked == "expected" and not self.expected_is_defined:
            raise MphError(
                "The expected information of a panel is offered only for independent waves with whole answers. Use "
                "'observed' or 'sandwich'."
            )
        return Sample.cov_type(replace(self, n_incomplete=0.0), asked)

    def independent_totals(self, values: Floats, weights: Floats, clusters: Any) -> tuple[Floats, Floats]:
        """From the `values` of one subject of each unit, rows that are independent, and how often each occurs."""
        if not self.survey and not self.clustered:
            return values, weights
        totals = values * (weights / weights.mean())[:, None]
        if self.clustered:
            totals = pd.DataFrame(totals).groupby(clusters, sort=False).sum().to_numpy()
        return totals, np.ones(len(totals))

    def starts(self, layout: ChainLayout, person_effect: bool) -> list[Floats]:
        """The predictors of the pooled tables; the same with independent waves; and with independent responses."""
        span = min(layout.order, 1)
        window = window_variables(layout.responses, span)
        names = [variable.name for variable in window]
        pooled = (self.pairs if span else self.outcomes).reshape([len(variable) + 1 for variable in window])
        one_wave = self.outcomes.reshape([len(response) + 1 for response in layout.responses])
        added = _SMOOTHING * self.lightest

        sums = np.zeros(layout.n_predictors + 1)  # the last entry serves `ZERO`
        counts = np.zeros(len(sums))
        for term in layout.terms:
            if term.span > 1 or (term.predictors == ZERO).all():
                continue
            table, own_names = (pooled, names) if term.span else (one_wave, names[-len(layout.responses) :])
            eta = _pooled_eta(term, table, [own_names.index(name) for name in term.quantity.variables], added)
            np.add.at(sums, term.predictors, np.resize(eta, len(term.predictors)))
            np.add.at(counts, term.predictors, 1.0)
        best = (sums / np.maximum(counts, 1.0))[:-1]

        is_interaction = np.arange(len(best)) >= layout.n_logits
        if person_effect:
            best[is_interaction] *= _SHARE_LEFT_TO_THE_CHAIN
            best[-1] = _FIRST_SIGMA
            is_interaction[-1] = False
        return [best, np.where(layout.lags > 0, 0.0, best), np.where(is_interaction, 0.0, best)]


def _pooled_eta(term: ChainTerm, table: Floats, axes: list[int], added: float) -> Floats:
    """An interaction in its own margin of a table, whose axes each end in a level for missing."""
    margin = np.einsum(table, range(table.ndim), axes)
    values = margin[(slice(-1),) * len(axes)] + added
    matrices = [logit_matrices(len(splits) + 1, splits) for splits in term.splits]
    for own in matrices:  # each product takes the first axis, and puts its result last
        values = np.tensordot(values, own.sums, (0, 1))
    values = np.log(values)
    for own in matrices:
        values = np.tensordot(values, own.contrasts, (0, 1))
    return values.ravel()


def _totals(chains: Chains, layout: ChainLayout) -> tuple[Floats, Floats, float, float, int]:
    """The members of a `PanelSample` for one partition."""
    n_answers = layout.no_answer + 1
    weights = None if chains.weights is None else chains.place_weights()
    outcomes = np.bincount(chains.answers, weights, n_answers).astype(float)
    outcomes[layout.no_answer] = 0.0  # so that the totals do not depend on whether the model keeps the gaps

    pairs = np.zeros(0)
    if layout.order:
        before = np.roll(chains.answers, 1)
        before[chains.ptr[:-1]] = layout.no_answer
        pairs = np.bincount(before * n_answers + chains.answers, weights, n_answers**2).astype(float)

    is_whole = layout.states_of_answers.lengths == 1
    n_whole = np.diff(np.concatenate([[0], np.cumsum(is_whole[chains.answers])])[chains.ptr])
    lengths = np.diff(chains.ptr)
    sizes = weights_of(chains)
    lacks_some = n_whole < (lengths if chains.skips_gaps else len(chains.waves))
    return outcomes, pairs, float(sizes.sum()), float(sizes[lacks_some].sum()), int(lengths.max(initial=0))
