"""Where the ascents of a latent Markov model begin."""

from dataclasses import dataclass

import numpy as np

from mphsparse.latent.likelihood import LEAST_DRAW, LOPSIDED_SHAPE
from mphsparse.latent.markov.moves import FreeMoves, LogitMoves
from mphsparse.latent.markov.recursions import Recursions
from mphsparse.runtime.arrays import Floats

# In the first start, the answers of the states are shifted against each other on the scale of cumulative logits, by up
# to this much each way, and so large a share of the subjects stays in its state from one wave to the next.
_SHIFT = 2.0
_STAYING = 0.8
# The noise in each answer of a random start falls with the number of items beyond this. Otherwise many items would add
# up to first posteriors of zero and one, which EM is slow to revise.
_ITEMS_AT_FULL_NOISE = 3
_MOST_EXTRA_STAYING = 4.0  # beside the total of a row of random transitions. Most real states last, but not all


@dataclass(frozen=True, eq=False)
class Starts:
    """The first start suits ordered answers and lasting states, which is the usual case. The others are random."""

    recursions: Recursions
    slot_counts: Floats  # how often each answer was given

    def first(self) -> Floats:
        """theta, and then the free numbers."""
        model = self.recursions.model
        shifts = np.linspace(-_SHIFT, _SHIFT, model.n_states) if model.n_states > 1 else np.zeros(1)
        answers = np.empty(model.answers.shape)
        for slots in model.item_slots:
            below = np.append(0.0, self.slot_counts[slots].cumsum())[:, None]
            above = (below[-1] - below) * np.exp(shifts)
            answers[slots] = np.diff(below / (below + above), axis=0) + LEAST_DRAW / len(below)
        transitions = (1 - _STAYING) / model.n_states + _STAYING * np.eye(model.n_states)
        theta = model.simplices.maximize(model.simplices.gather(self._counts(transitions, answers)))
        return np.append(theta, self._free(transitions))

    def random_counts(self, rng: np.random.Generator, lopsided: bool) -> Floats:
        """Answers near their overall frequencies. If `lopsided`, those of one state are extreme."""
        model = self.recursions.model
        shape = max(1.0, len(model.item_slots) / _ITEMS_AT_FULL_NOISE)
        answers = rng.gamma(shape, size=model.answers.shape) + LEAST_DRAW
        for slots in model.item_slots:
            answers[slots] *= self.slot_counts[slots, None] / self.slot_counts[slots].sum() + LEAST_DRAW
        if lopsided:
            answers[:, rng.integers(model.n_states)] = rng.gamma(LOPSIDED_SHAPE, size=len(answers)) + LEAST_DRAW
        return self._counts(self._random_transitions(rng), answers)

    def random_free(self, rng: np.random.Generator) -> Floats:
        """The free numbers of a random start. At zero the states would have no memory, which is near a saddle."""
        return self._free(self._random_transitions(rng))

    def _random_transitions(self, rng: np.random.Generator) -> Floats:
        n_states = self.recursions.model.n_states
        transitions = rng.dirichlet(np.ones(n_states), n_states) + LEAST_DRAW
        return transitions + _MOST_EXTRA_STAYING * rng.random() ** 2 * np.eye(n_states)

    def _counts(self, transitions: Floats, answers: Floats) -> Floats:
        """For all the probabilities, with the states equally likely at the first wave."""
        model = self.recursions.model
        counts = np.ones(len(model.simplices.names))
        counts[model.answers] = answers
        if isinstance(model.transition, FreeMoves):
            counts[model.transition.places] = transitions
        return counts

    def _free(self, transitions: Floats) -> Floats:
        """The free numbers that give every subject about these transitions."""
        recursions = self.recursions
        model = recursions.model
        n_probabilities = len(model.simplices.names)
        x = np.zeros(n_probabilities + model.n_free)
        if isinstance(model.transition, LogitMoves):
            model.transition.nearest(np.log(transitions), recursions.parts[1].design, x)
        return x[n_probabilities:]
