"""The cells that the answers allow in each window of waves, and the sums over those that are unknown.

`kernels/chain.py` defines the words: place, window, cell, entry, open and stretch.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mphsparse.kernels import chain
from mphsparse.panel.layout import ChainLayout
from mphsparse.runtime.arrays import Floats, Ints

# An entry with a smaller posterior is lost in the rounding of the others, and its own derivatives may be mere rounding.
_NEGLIGIBLE = 1e-15


class Posterior(NamedTuple):
    """What forward-backward finds. Both are one at the places that are not open."""

    likelihood: Floats  # of each place's answer, given the earlier ones
    probabilities: Floats  # of each entry, given all the answers


@dataclass(frozen=True, eq=False)
class Windows:
    """Place t has a window of `spans[t]` + 1 waves, and the entries `ptr[t]:ptr[t + 1]` of `cells`."""

    layout: ChainLayout
    spans: Ints
    ptr: Ints
    cells: Ints

    @classmethod
    def of(cls, layout: ChainLayout, answers: Ints, positions: Ints) -> "Windows":
        """With the cells that the answers allow."""
        spans = np.minimum(positions, layout.order)
        state_ptr, states, _ = layout.states_of_answers.arrays
        return cls(layout, spans, *chain.list_cells(answers, spans, layout.n_states, state_ptr, states))

    @classmethod
    def whole(cls, layout: ChainLayout, positions: Ints) -> "Windows":
        """With all their cells."""
        return cls.of(layout, np.full(len(positions), layout.no_answer, np.int32), positions)

    def __len__(self) -> int:
        return len(self.spans)

    @cached_property
    def lengths(self) -> Ints:
        """The number of entries of each place."""
        return np.diff(self.ptr)

    @cached_property
    def open(self) -> Ints:
        """The places that have several entries."""
        return np.flatnonzero(self.lengths > 1) if len(self.cells) > len(self) else np.zeros(0, np.int64)

    def entries_of(self, places: Ints) -> Ints:
        """Those of some places, one place after another."""
        lengths = self.lengths[places]
        return np.arange(lengths.sum()) + (self.ptr[places] - np.cumsum(lengths) + lengths).repeat(lengths)

    def by_entry(self, values: Floats) -> Floats:
        """For each entry, the value of its place."""
        return values.repeat(self.lengths) if len(self.cells) > len(self) else values

    def posterior(self, transitions: Floats) -> Posterior:
        """Forward-backward, from the transitions of the open places' entries."""
        found = Posterior(np.ones(len(self)), np.ones(len(self.cells)))
        chain.forward_backward(self.open, *self._arrays, transitions, *found)
        found.probabilities[found.probabilities < _NEGLIGIBLE] = 0.0
        return found

    def reached_from(self, places: Ints) -> tuple[Ints, Ints]:
        """The places in the windows of some places, in order; and where each of the latter is among them."""
        is_reached = np.zeros(len(self), bool)
        for back in range(self.layout.order + 1):
            is_reached[places - np.minimum(self.spans[places], back)] = True
        reached = np.flatnonzero(is_reached)
        return reached, np.searchsorted(reached, places)

    def score_variance(
        self, places: Ints, posterior: Floats, gradient: Floats, X: Floats, slots: Ints, weights: Floats
    ) -> Floats:
        """The information that the unknown answers of some stretches would have added, as the kernel describes it."""
        X = np.ascontiguousarray(X)
        deviations = chain.score_deviations(places, *self._arrays, posterior, gradient, X, slots, weights[places])
        return deviations.T @ deviations

    @property
    def _arrays(self) -> tuple[Ints, Ints, Ints, int, int]:
        return self.spans, self.ptr, self.cells, self.layout.order, self.layout.n_states
