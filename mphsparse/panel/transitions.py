"""From the predictors of the places to the transitions of a chain, with their derivatives.

An entry's *transition* is the probability of its latest state given its earlier ones, in the table of its window.
`predictors` is r x places. Where they belong to no table, the results are NaN.
"""

from typing import NamedTuple, Protocol

import numpy as np

from mphsparse.panel.windows import Windows
from mphsparse.runtime.arrays import Floats, Ints


class Evaluated(NamedTuple):
    """The transitions of some entries. The arrays have room for all, and the others mean nothing."""

    values: Floats  # entries
    gradient: Floats  # entries x (order + 1) x r, of their logs: by the predictors of the place 0, 1, ... before


class ChainTerms(NamedTuple):
    """A weighted sum of the logs of transitions, and its derivatives by the predictors."""

    loglik: float
    score: Floats  # r x places
    bands: Floats  # (order + 1) x r x r x places: half the information, as `chain.band_products` describes


class Transitions(Protocol):
    """A way to compute them. `first_order.transitions_of` chooses the fastest that applies."""

    @property
    def work(self) -> int:
        """The rough number of operations for one place."""

    @property
    def has_any_odds_ratios(self) -> bool:
        """Whether there is a table for all odds ratios and all margins."""

    def evaluate(self, predictors: Floats, windows: Windows, places: Ints, gradient: bool) -> Evaluated:
        """Those of the entries of some places. Unless it is wanted, the `gradient` has no entries."""

    def terms(self, predictors: Floats, windows: Windows, weights: Floats, information: bool) -> ChainTerms:
        """With a weight for each entry. Unless the `information` is wanted, the bands have no places."""


def no_values(windows: Windows, gradient: bool) -> Evaluated:
    """Room for the transitions."""
    layout = windows.layout
    n_entries = len(windows.cells)
    return Evaluated(np.ones(n_entries), np.zeros((n_entries * gradient, layout.order + 1, layout.n_predictors)))


def no_derivatives(windows: Windows, information: bool) -> tuple[Floats, Floats]:
    """A score and bands of zeros."""
    r = windows.layout.n_predictors
    return np.zeros((r, len(windows))), np.zeros((windows.layout.order + 1, r, r, len(windows) * information))
