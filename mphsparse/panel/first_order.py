"""The `Transitions` of the usual chains of one response and of order 0 or 1, each by a kernel of its own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mphsparse.kernels import chain_loglinear, chain_plackett
from mphsparse.panel.layout import ZERO, ChainLayout
from mphsparse.panel.link_transitions import LinkTransitions
from mphsparse.panel.transitions import ChainTerms, Evaluated, Transitions, no_derivatives, no_values
from mphsparse.panel.windows import Windows
from mphsparse.quantities.lags import lag_of
from mphsparse.quantities.logit_kinds import Split, logit_matrices
from mphsparse.runtime.arrays import Floats, Ints


def transitions_of(layout: ChainLayout) -> Transitions:
    """The fastest way for this model."""
    if len(layout.responses) == 1 and layout.order <= 1:
        all_splits = [splits for term in layout.terms for splits in term.splits]
        has_one_ratio = all((term.predictors == layout.n_logits).all() for term in layout.terms[1:])
        if has_one_ratio and all(map(are_global, all_splits)):
            return PlackettTransitions(layout)
        if all(map(_join_single_levels, all_splits)):
            return LogLinearTransitions(layout)
    return LinkTransitions.of(layout)


def are_global(splits: tuple[Split, ...]) -> bool:
    """Whether these are the global logits, as every standard kind is for two levels."""
    levels = tuple(range(len(splits) + 1))
    return splits == tuple((levels[cut:], levels[:cut]) for cut in levels[1:])


def _join_single_levels(splits: tuple[Split, ...]) -> bool:
    """Whether each logit compares two levels, and together they fix the distribution."""
    logits = logit_matrices(len(splits) + 1, splits)
    return logits.compares_single_levels and np.linalg.matrix_rank(logits.contrasts) == len(splits)


@dataclass(frozen=True, eq=False)
class _KernelTransitions(ABC):
    """One kernel gives the values, and fills whichever derivatives have room."""

    layout: ChainLayout
    has_any_odds_ratios = True

    @abstractmethod
    def _run(self, predictors: Floats, places: Ints, *arrays: Floats) -> None:
        """`arrays` are those that follow the places in the kernel's arguments."""

    def evaluate(self, predictors: Floats, windows: Windows, places: Ints, gradient: bool) -> Evaluated:
        found = no_values(windows, gradient)
        entries = windows.spans, windows.ptr, windows.cells
        self._run(predictors, places, *entries, np.zeros(0), *found, np.zeros((0, 0)), np.zeros((0, 0, 0, 0)))
        return found

    def terms(self, predictors: Floats, windows: Windows, weights: Floats, information: bool) -> ChainTerms:
        values, no_gradient = no_values(windows, gradient=False)
        score, bands = no_derivatives(windows, information)
        entries = windows.spans, windows.ptr, windows.cells
        self._run(predictors, np.arange(len(windows)), *entries, weights, values, no_gradient, score, bands)
        return ChainTerms(float(weights @ np.log(values)), score, bands)


class PlackettTransitions(_KernelTransitions):
    """In closed form, for global logits and one global odds ratio."""

    work = 200

    def _run(self, predictors: Floats, places: Ints, *arrays: Floats) -> None:
        odds = np.exp(predictors)
        logits = predictors[: self.layout.n_logits]
        crossed = logits[1:] >= logits[:-1]  # nothing else can leave a place without a table
        if crossed.any():
            odds[:, crossed.any(axis=0)] = np.nan
        chain_plackett.transitions(odds, self.layout.n_states, places, *arrays)


class LogLinearTransitions(_KernelTransitions):
    """For logits and odds ratios that compare single levels, as local and baseline ones do."""

    @property
    def work(self) -> int:
        return 20 * self.layout.n_states**4

    @cached_property
    def _logs(self) -> tuple[Floats, Floats]:
        """The logs of a margin by its logits, and those of a table by its log odds ratios: D and Z of the kernel."""
        K = self.layout.n_states

        def logs_of(splits: tuple[Split, ...]) -> Floats:
            return np.ascontiguousarray(np.linalg.pinv(logit_matrices(K, splits).contrasts))

        logits, *pairs = self.layout.terms
        Z = np.zeros((0, K, K))
        for term in pairs:
            is_its_own = term.predictors == np.arange(K - 1, term.predictors.max(initial=ZERO) + 1)[:, None]
            first, second = map(logs_of, term.splits)
            Z = first @ is_its_own.reshape(-1, K - 1, K - 1) @ second.T
            if not lag_of(term.quantity.variables[0]):  # the caller named the present wave first
                Z = Z.transpose(0, 2, 1)
        return logs_of(logits.splits[0]), np.ascontiguousarray(Z)

    def _run(self, predictors: Floats, places: Ints, *arrays: Floats) -> None:
        chain_loglinear.transitions(np.ascontiguousarray(predictors), *self._logs, places, *arrays)
