"""The likelihood of a latent Markov model, from the observed sequences alone.

It is a product model of Haberman (1977) whose hidden cells are the paths of the states. Those are never listed: the
sums over them are taken wave by wave. A missing answer has the factor one, which is right if it is missing at random.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mphsparse.errors import TooLargeError
from mphsparse.kernels.simd import padded
from mphsparse.latent.class_likelihood import MOST_LISTED, draw_categories
from mphsparse.latent.class_samples import Samples
from mphsparse.latent.likelihood import Expectation
from mphsparse.latent.markov.histories import Histories
from mphsparse.latent.markov.model import ChainModel
from mphsparse.latent.markov.moves import FreeMoves
from mphsparse.latent.markov.recursions import Point, Recursions, Sums
from mphsparse.latent.markov.starts import Starts
from mphsparse.latent.multistart import Search, SearchResult, report_nothing, search
from mphsparse.latent.patterns import Patterns
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.runtime.memory import count_text, require_memory
from mphsparse.runtime.threads import chunks, run

_MOST_IN_CHUNKS = 2**24  # numbers in the matrices that the chunks of an information keep side by side: 128 MB


class _Products(NamedTuple):
    """What some subjects add to an information."""

    outer: Floats  # the products of their scores
    cross: Floats  # those of the scores of their factors
    sums: Sums


class ChainLikelihood:
    """The `Likelihood` of some `sequences` of answers, whose groups are their places among the `histories`."""

    def __init__(self, model: ChainModel, sequences: Patterns, histories: Histories) -> None:
        self.model = model
        self.sequences = sequences
        self.histories = histories
        self.recursions = Recursions(model, sequences, histories)

        self.simplices = model.simplices
        self.counts = sequences.counts
        self.n_free = model.n_free
        self.work = self.recursions.work
        self.information_work = 0.0
        # An x and its "outer" information. The test for a saddle finds that on its way, and the sandwich needs it next.
        self._last_outer: tuple[Floats, Floats] | None = None

    def of_other(self, sequences: Patterns) -> "ChainLikelihood":
        """The same model for other sequences with these histories."""
        return ChainLikelihood(self.model, sequences, self.histories)

    def search(self, options: Search, progress: Callable[[], object] = report_nothing) -> SearchResult:
        """Maximize it from many starts."""
        return search(self, options, self.starts.first(), progress, self.starts.random_free)

    # The likelihood and its derivatives

    def expect(self, x: Floats) -> Expectation:
        recursions = self.recursions
        point = recursions.at(x)
        sums, logs = recursions.expected_counts(point)
        loglik = self.counts @ logs + recursions.symbol_counts @ point.log_scales

        gradient = np.empty(len(x))
        next_x = x.copy()
        gradient[self.model.answers] = recursions.by_slot(sums.symbols.sum(axis=2).T) / point.answers
        for part in recursions.parts:
            part.moves.maximize(x, part.design, part.of(point.tables.moves), part.of(sums.moves), gradient, next_x)
        return Expectation(float(loglik), gradient, next_x[len(self.simplices.names) :])

    def scores(self, x: Floats, rows: slice) -> Floats:
        recursions = self.recursions
        point = recursions.at(x)
        blocks = recursions.blocks(rows, len(x))

        def of_block(block: slice) -> Floats:
            return recursions.scores(point, block, recursions.states(point, block))

        return np.concatenate(run(of_block, blocks, self.work * len(blocks)))

    def information(self, x: Floats, kind: str) -> Floats:
        """The observed information is that of Louis (1982), in the form that `kernels.hidden_chain_scores` explains."""
        if kind == "expected":
            expected = replace(self._on_every_sequence.sequences, counts=self.every_fitted(x))
            return self.of_other(expected).information(x, "outer")
        last = self._last_outer
        if kind == "outer" and last is not None and np.array_equal(last[0], x):
            return last[1].copy()

        recursions = self.recursions
        point = recursions.at(x)
        work = self.work * len(x)
        most_chunks = max(2, min(len(recursions.chunks), _MOST_IN_CHUNKS // len(x) ** 2))
        tasks = [slice(*ends) for ends in chunks(len(self.counts), work, most_chunks)]
        parts = run(lambda rows: self._products(point, rows, len(x), kind == "observed"), tasks, work)
        outer = np.asarray(sum(part.outer for part in parts))
        if kind == "outer":
            return outer

        self._last_outer = x.copy(), outer
        cross = np.asarray(sum(part.cross for part in parts))[:, : len(x)]
        information = outer - cross - cross.T
        sums = Sums.total([part.sums for part in parts])
        for part in recursions.parts:
            part.moves.add_own_curvature(part.design, part.of(point.tables.moves), part.of(sums.moves), information)
        return information

    def _products(self, point: Point, rows: slice, size: int, with_cross: bool) -> _Products:
        recursions = self.recursions
        sums = recursions.no_sums()
        outer = np.zeros((size, size))
        cross = padded(size, size) if with_cross else np.zeros((0, 0))
        for block in recursions.small_blocks(rows, size):
            scores = recursions.scores(point, block, recursions.states(point, block, sums), cross)
            scores *= np.sqrt(self.counts[block, None])
            outer += scores.T @ scores
        return _Products(outer, cross, sums)

    # The cells that could have been observed

    @cached_property
    def samples(self) -> Samples:
        """The subjects who have the same history, and who gave answers at the same places."""
        return Samples.of(self.sequences, self.model.schema.sequence_shape)

    @property
    def n_samples(self) -> int:
        return len(self.samples)

    @property
    def n_cells(self) -> int:
        return self.samples.n_cells

    @cached_property
    def _on_every_sequence(self) -> "ChainLikelihood":
        """The likelihood of every sequence of every sample, each with its sample's size as its count."""
        if self.n_cells > MOST_LISTED:
            raise TooLargeError(
                f"The expected information sums over {count_text(self.n_cells)} sequences; the limit is "
                f"{MOST_LISTED:,}. Use the observed information, and a method other than 'scoring'."
            )
        return self.of_other(self.samples.every_pattern())

    def log_probabilities(self, x: Floats) -> Floats:
        """Of each sequence, given its history."""
        return self.recursions.log_probabilities(self.recursions.at(x))

    def log_fitted(self, x: Floats) -> Floats:
        return np.log(self.samples.examples.counts)[self.samples.of_pattern] + self.log_probabilities(x)

    def every_fitted(self, x: Floats) -> Floats:
        """A sequence with a level that nobody chose has exactly zero, so that no test counts it."""
        every = self._on_every_sequence
        fitted = every.counts * np.exp(every.log_probabilities(x))
        return fitted if self.model.chosen.all() else fitted * every.possible(self.simplices.support)

    def possible(self, x: Floats) -> Bools:
        """Which sequences have a positive probability."""
        ones_and_zeros = np.append(x[: len(self.simplices.names)] > 0, np.zeros(self.n_free))
        return np.isfinite(self.recursions.paths(ones_and_zeros)[1])

    def n_possible(self, x: Floats) -> int | None:
        model = self.model
        gives_any_answer = x[model.answers[model.chosen]].all(axis=0)
        if isinstance(model.initial, FreeMoves):
            gives_any_answer &= x[model.initial.places[0, 0]] > 0
        if isinstance(model.transition, FreeMoves):
            gives_any_answer &= x[model.transition.places.diagonal(axis1=1, axis2=2)].all(axis=0)
        if gives_any_answer.any():  # and one can be in that state throughout
            n_chosen = [int(model.chosen[slots].sum()) for slots in model.item_slots]
            return self.samples.n_cells_with(n_chosen * self.recursions.n_waves)
        if self.n_cells > MOST_LISTED:
            return None
        return int(self._on_every_sequence.possible(x).sum())

    # Random starts and random data

    @cached_property
    def starts(self) -> Starts:
        """Where ascents begin."""
        return Starts(self.recursions, self.recursions.by_slot(self.recursions.symbol_counts))

    def random_counts(self, rng: np.random.Generator, lopsided: bool) -> Floats:
        return self.starts.random_counts(rng, lopsided)

    def sampled(self, x: Floats, rng: np.random.Generator) -> "ChainLikelihood":
        return self.of_other(self.draw(x, rng))

    def draw(self, x: Floats, rng: np.random.Generator) -> Patterns:
        """Subjects drawn from the model, with the covariates and the missing answers of the observed ones."""
        model = self.model
        shape = model.schema.sequence_shape
        bytes_per_subject = 64 + 24 * (model.n_states + max(shape)) + 4 * len(shape)  # indices, shares and answers
        require_memory(int(self.counts.sum()) * bytes_per_subject, "The drawn subjects")
        sequence = np.repeat(np.arange(len(self.counts)), np.round(self.counts).astype(int))  # of each subject
        drawn = replace(self.sequences.take(sequence), counts=np.ones(len(sequence)))

        moves = self.recursions.moves(x).cumsum(axis=1)[:, :-1]
        of_items = [x[model.answers[slots]].T.cumsum(axis=1) for slots in model.item_slots]
        of_items = [own[:, :-1] / own[:, -1:] for own in of_items]  # so that rounding draws no last level of zero
        columns = iter(drawn.codes.T)
        state = np.zeros(len(sequence), int)
        for rows in self.recursions.subjects.rows.T:
            state = draw_categories(moves[state, :, rows[drawn.groups]], rng)
            for cumulative, size in zip(of_items, model.schema.shape, strict=True):
                codes = next(columns)
                answers = draw_categories(cumulative[state], rng)
                codes[:] = np.where(codes < size, answers, size)  # a missing answer stays missing
        return drawn.merged(shape)
