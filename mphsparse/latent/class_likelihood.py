"""The likelihood of a latent class model, from the observed patterns alone and on the scale of logs.

A pattern's probability is a sum over the classes, of a product over the pattern's slots (see `class_model.py`). Neither
the hidden table nor the table of all the answers is listed, so that there can be hundreds of items.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from math import isnan
from operator import add
from typing import NamedTuple

import numpy as np

from mphsparse.errors import TooLargeError
from mphsparse.kernels import latent_class as kernels
from mphsparse.kernels.simd import padded
from mphsparse.kernels.vectors import aligned
from mphsparse.latent.class_information import ClassInformation
from mphsparse.latent.class_model import Classes
from mphsparse.latent.class_samples import Samples
from mphsparse.latent.likelihood import LEAST_DRAW, LOPSIDED_SHAPE, TINY, Expectation
from mphsparse.latent.patterns import Covariates, Patterns
from mphsparse.latent.share_logits import ShareLogits
from mphsparse.latent.slot_packing import Packing
from mphsparse.linalg.whitening import whiten
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import count_text, require_memory
from mphsparse.runtime.threads import chunks, run

MOST_LISTED = 2_000_000  # patterns that may be listed for the expected information, which bounds its time and memory

# Packed tables save look-ups, but are filled anew in each pass. They must stay in the cache, and be few beside the
# patterns.
_MOST_TABLE_ROWS = 256
_LEAST_PATTERNS_PER_ROW = 8

# A pass is cut into chunks for the threads. Each has sums of its own, so that more chunks cost more to add up.
_PATTERNS_PER_CHUNK = 16384
_CHUNKS_ALWAYS_ALLOWED = 2
_MOST_CHUNKS = 16
# The rough cost of a pass, for each class. The rest of the work on a pattern counts as some more look-ups.
_OPERATIONS_PER_LOOK_UP = 3.0
_LOOK_UPS_PER_PATTERN = 4

# Random starts. The noise in each answer falls with the number of items beyond this. Otherwise many items would add up
# to first posteriors of zero and one, which EM is slow to revise.
_ITEMS_AT_FULL_NOISE = 6
_SMALL_CLASS = 0.02  # the share of a lopsided start's small class, beside that of each other class


class _Joint(NamedTuple):
    """The joint probabilities of some patterns and the classes."""

    scaled: Floats  # patterns x padded classes, with each row scaled so that its largest is one
    totals: Floats  # of those rows, by which they are divided to give the posterior probabilities
    log_probabilities: Floats  # of the patterns


class _ChunkSums(NamedTuple):
    """What some patterns add to an E step."""

    loglik: Floats  # one number
    by_slot: Floats  # slots x classes: the expected counts
    moments: Floats  # classes after the first x covariates: the sums of count times posterior probability times X


def whitening(patterns: Patterns, covariates: Covariates | None) -> Floats:
    """The matrix that makes the weighted columns of X orthonormal: the `basis` of a `ClassLikelihood`."""
    if covariates is None:
        return np.eye(0)
    weighted = patterns.X * np.sqrt(patterns.counts / patterns.counts.sum())[:, None]
    return whiten(weighted, covariates.names).Q


class ClassLikelihood:
    """The `Likelihood` of some patterns under a latent class model.

    With covariates, the free numbers are the coefficients of X @ `basis` in the log odds of each class after the first.
    """

    def __init__(self, classes: Classes, patterns: Patterns, basis: Floats) -> None:
        self.classes = classes
        self.patterns = patterns
        self.basis = basis
        self.simplices = classes.simplices
        self.counts = np.ascontiguousarray(patterns.counts, float)

        self._n_slots, self._n_classes = classes.index.shape
        self._n_pi = len(classes.simplices.names)
        self.n_free = (self._n_classes - 1) * len(basis)
        self._logits = ShareLogits(patterns.X @ basis, self.counts, self._n_classes)

        n = len(self.counts)
        table_rows = min(_MOST_TABLE_ROWS, n // _LEAST_PATTERNS_PER_ROW)
        self._packing = Packing(classes.slots(patterns), self._n_slots, most=table_rows)
        self._information = ClassInformation(classes, patterns, self._packing, self._logits)

        n_look_ups = self._packing.rows.size + _LOOK_UPS_PER_PATTERN * n
        self.work = _OPERATIONS_PER_LOOK_UP * self._n_classes * n_look_ups
        self.information_work = self._information.work
        most_chunks = max(_CHUNKS_ALWAYS_ALLOWED, min(_MOST_CHUNKS, n // _PATTERNS_PER_CHUNK))
        self._chunks = [slice(start, stop) for start, stop in chunks(n, self.work, most_chunks)]

    # The classes of a pattern, before and after its answers are seen

    def log_prior(self, x: Floats, rows: slice = slice(None)) -> Floats:
        """With covariates, the log share of each class for those patterns: classes x patterns."""
        return self._logits.log_shares(x[self._n_pi :], rows)

    def prior(self, x: Floats) -> Floats:
        """The share of each class for each pattern, before its answers are seen: classes x patterns."""
        if self.classes.schema.covariates is not None:
            return np.exp(self.log_prior(x))
        of_groups = x[self.classes.index[: self.classes.offsets[0]]]
        return of_groups.T.take(self.patterns.groups, axis=1)

    def shares(self, x: Floats) -> Floats:
        """The share of each class, over all groups and covariates."""
        return self.prior(x) @ self.counts / self.counts.sum()

    def posterior(self, x: Floats, rows: slice = slice(None)) -> tuple[Floats, Floats]:
        """The posterior probabilities of those patterns (classes x patterns), and the log probability of each."""
        joint = self._joint(x, self._log_tables(x), rows)
        posterior = joint.scaled[:, : self._n_classes] / joint.totals[:, None]
        return posterior.T, joint.log_probabilities

    def _log_tables(self, x: Floats) -> Floats:
        """The log probability of each row of the packed tables, in each class: rows x padded classes."""
        of_slots = padded(self._n_slots + 1, self._n_classes)  # the last slot, of a missing answer, stays at zero
        of_slots[:-1, : self._n_classes] = np.log(np.maximum(x[self.classes.index], TINY))
        return self._packing.members.times(of_slots)

    def _joint(self, x: Floats, log_tables: Floats, rows: slice) -> _Joint:
        """Add up the logs of each pattern's factors, and leave the scale of logs without underflow."""
        packed = self._packing.rows[rows]
        scaled = padded(len(packed), self._n_classes)
        if self.n_free:
            scaled[:, : self._n_classes] = self.log_prior(x, rows).T
        log_scale = np.empty(len(packed))
        kernels.add_rows(packed, log_tables, self._n_classes, scaled, log_scale)

        is_class = np.arange(scaled.shape[1]) < self._n_classes
        totals = scaled @ is_class.astype(float)  # a product is faster than a sum along so short an axis
        return _Joint(scaled, totals, log_scale + np.log(totals))

    # The likelihood and its derivatives

    def expect(self, x: Floats) -> Expectation:
        parts = self._sums_by_products(x)
        if parts is None:
            parts = run(partial(self._sums_by_logs, x, self._log_tables(x)), self._chunks, self.work)
        loglik = float(sum(part.loglik for part in parts))

        by_slot = reduce(add, (part.by_slot for part in parts))
        m = np.bincount(self.classes.index.ravel(), by_slot.ravel(), self._n_pi)  # Haberman (1977), eq. 1.9
        gradient = m / np.maximum(x[: self._n_pi], TINY)
        if not self.n_free:
            return Expectation(loglik, gradient, free=np.zeros(0))

        moments = np.ravel(sum(part.moments for part in parts))
        score, free = self._logits.step(x[self._n_pi :], moments)
        return Expectation(loglik, np.concatenate([gradient, score]), free)

    def _sums_by_products(self, x: Floats) -> list[_ChunkSums] | None:
        """Divide the count of each pattern among the classes, by its posterior probabilities.

        Each slot's probabilities are scaled so that the largest is one. A product of them then underflows only if the
        pattern is very unlikely in every class, as with thousands of items. In that case the result is None.
        """
        n_classes = self._n_classes
        width = -(-n_classes // kernels.CLASS_LANES) * kernels.CLASS_LANES
        probabilities = np.maximum(x[self.classes.index], TINY)
        scales = probabilities.max(axis=1)
        of_slots = np.zeros((self._n_slots + 1, width))
        of_slots[:-1, :n_classes] = probabilities / scales[:, None]
        of_slots[-1, :n_classes] = 1.0  # a missing answer
        log_scales = np.log(scales)
        ptr, slots, _ = self._packing.members.arrays

        def of_chunk(rows: slice) -> _ChunkSums:
            counts = self.counts[rows]
            by_class = np.zeros((len(counts) if self.n_free else 0, width))
            if self.n_free:
                by_class[:, :n_classes] = np.exp(self.log_prior(x, rows)).T
            sums = np.zeros(of_slots.shape)
            scratch = aligned(kernels.scratch_size(self._packing.size, width), fill=None)
            scaled = kernels.expect(self._packing.rows[rows], counts, ptr, slots, of_slots, by_class, scratch, sums)
            by_slot = sums[:-1, :n_classes]
            moments = by_class[:, 1:n_classes].T @ self._logits.X[rows] if self.n_free else np.zeros(0)
            return _ChunkSums(scaled + log_scales @ by_slot.sum(axis=1), by_slot, moments)

        parts = run(of_chunk, self._chunks, self.work)
        return None if any(isnan(part.loglik) for part in parts) else parts

    def _sums_by_logs(self, x: Floats, log_tables: Floats, rows: slice) -> _ChunkSums:
        """The same for those patterns, more slowly, and safe from underflow."""
        joint = self._joint(x, log_tables, rows)
        counts = self.counts[rows]
        weights = counts / joint.totals
        by_row = np.zeros_like(log_tables)
        kernels.scatter(self._packing.rows[rows], joint.scaled, weights, by_row)

        moments = np.zeros(0)
        if self.n_free:
            moments = joint.scaled[:, 1 : self._n_classes].T * weights @ self._logits.X[rows]
        by_slot = self._packing.by_slot(by_row)[:, : self._n_classes]
        return _ChunkSums(counts @ joint.log_probabilities, by_slot, moments)

    def scores(self, x: Floats, rows: slice) -> Floats:
        """Each class gives its posterior to the probabilities of the pattern's slots, which is then divided by pi."""
        posterior, _ = self.posterior(x, rows)
        patterns = self.patterns.take(np.arange(*rows.indices(len(self.counts))))
        scores = np.zeros((len(patterns.counts), len(x)))

        for column in self.classes.slots(patterns):
            slot = column.slots[column.codes]
            answered = np.flatnonzero(slot < self._n_slots)
            for k in range(self._n_classes):  # one at a time, since classes can share a probability
                scores[answered, self.classes.index[slot[answered], k]] += posterior[k, answered]
        scores[:, : self._n_pi] /= np.maximum(x[: self._n_pi], TINY)

        if self.n_free:
            residuals = (posterior - np.exp(self.log_prior(x, rows))).T
            by_class = residuals[:, 1:, None] * self._logits.X[rows][:, None, :]
            scores[:, self._n_pi :] = by_class.reshape(len(scores), self.n_free)
        return scores

    def information(self, x: Floats, kind: str) -> Floats:
        if kind == "expected":
            return self._with_fitted_counts(x).information(x, "outer")
        posterior, _ = self.posterior(x)
        return self._information.matrix(x[: self._n_pi], x[self._n_pi :], posterior, observed=kind == "observed")

    # The cells that could have been observed

    @cached_property
    def _samples(self) -> Samples:
        return Samples.of(self.patterns, self.classes.schema.shape)

    @property
    def n_samples(self) -> int:
        return len(self._samples)

    @property
    def n_cells(self) -> int:
        return self._samples.n_cells

    @cached_property
    def on_every_pattern(self) -> "ClassLikelihood":
        """The likelihood of every pattern of every sample, each with its sample's size as its count."""
        if self.n_cells > MOST_LISTED:
            raise TooLargeError(
                f"The expected information sums over {count_text(self.n_cells)} patterns; the limit is "
                f"{MOST_LISTED:,}. Use the observed information, and a method other than 'scoring'."
            )
        return ClassLikelihood(self.classes, self._samples.every_pattern(), self.basis)

    def _with_fitted_counts(self, x: Floats) -> "ClassLikelihood":
        """The likelihood of the data that x would lead one to expect."""
        expected = replace(self.on_every_pattern.patterns, counts=self.every_fitted(x))
        return ClassLikelihood(self.classes, expected, self.basis)

    def every_fitted(self, x: Floats) -> Floats:
        every = self.on_every_pattern
        return every.counts * np.exp(every._log_probabilities(x))

    def n_cells_with(self, n_levels: Sequence[int]) -> int:
        """`n_cells`, if the items had only so many levels."""
        return self._samples.n_cells_with(n_levels)

    def _log_probabilities(self, x: Floats) -> Floats:
        return self._joint(x, self._log_tables(x), slice(None)).log_probabilities

    def log_fitted(self, x: Floats) -> Floats:
        log_sizes = np.log(self._samples.examples.counts)
        return log_sizes[self._samples.of_pattern] + self._log_probabilities(x)

    def possible(self, x: Floats) -> Bools:
        """Which patterns have a positive probability."""
        # With every positive probability set to one, a pattern has a sum near one, or else a factor of TINY throughout.
        ones_and_zeros = np.append(x[: self._n_pi] > 0, np.zeros(self.n_free))
        return self._log_probabilities(ones_and_zeros) > np.log(TINY) / 2

    def n_possible(self, x: Floats) -> int | None:
        some_class_has_no_zero = x[self.classes.index].all(axis=0).any()
        if some_class_has_no_zero:
            return self.n_cells
        if self.n_cells > MOST_LISTED:
            return None
        return int(self.on_every_pattern.possible(x).sum())

    # Random starts and random data

    @cached_property
    def frequencies(self) -> Floats:
        """The share of the subjects who have each slot."""
        return self._packing.sums(np.ones((1, len(self.counts))), self.counts / self.counts.sum())[:, 0]

    def random_counts(self, rng: np.random.Generator, lopsided: bool) -> Floats:
        """Equal shares, and answers near their overall frequencies: the more items, the nearer.

        If `lopsided`, one class is small and its answers are extreme. Such a class is seldom reached from equal shares.
        """
        counts = np.repeat(self.frequencies[:, None] + LEAST_DRAW, self._n_classes, axis=1)
        of_groups, of_answers = np.split(counts, [self.classes.offsets[0]])  # views
        shape = max(1.0, len(self.classes.offsets) / _ITEMS_AT_FULL_NOISE)
        of_answers *= rng.gamma(shape, size=of_answers.shape) + LEAST_DRAW
        if lopsided:
            small = rng.integers(self._n_classes)
            of_groups[:, small] *= _SMALL_CLASS
            of_answers[:, small] = rng.gamma(LOPSIDED_SHAPE, size=len(of_answers)) + LEAST_DRAW

        by_parameter = np.empty(self._n_pi)
        by_parameter[self.classes.index] = counts
        return by_parameter

    def sampled(self, x: Floats, rng: np.random.Generator) -> "ClassLikelihood":
        return ClassLikelihood(self.classes, self.draw(x, rng), self.basis)

    def draw(self, x: Floats, rng: np.random.Generator) -> Patterns:
        """Subjects drawn from the model, with the groups, covariates and missing answers of the observed ones."""
        classes = self.classes
        bytes_per_subject = 64 + 16 * self._n_classes + 4 * len(classes.offsets)  # indices, shares and answers
        require_memory(int(self.counts.sum()) * bytes_per_subject, "The drawn subjects")

        pattern = np.repeat(np.arange(len(self.counts)), np.round(self.counts).astype(int))  # of each subject
        drawn = replace(self.patterns.take(pattern), counts=np.ones(len(pattern)))
        member = draw_categories(self.prior(x).T.cumsum(axis=1)[pattern, :-1], rng)
        group = np.zeros_like(drawn.groups) if classes.invariant else drawn.groups

        for first, n_levels, codes in zip(classes.offsets, classes.schema.shape, drawn.codes.T, strict=True):
            slots = (first + n_levels * group)[:, None] + np.arange(n_levels - 1)
            answers = draw_categories(x[classes.index[slots, member[:, None]]].cumsum(axis=1), rng)
            codes[:] = np.where(codes < n_levels, answers, n_levels)  # a missing answer stays missing
        return drawn.merged(classes.schema.shape)


def draw_categories(cumulative: Floats, rng: np.random.Generator) -> Ints:
    """One category for each row, from the cumulative probabilities of all the categories but the last."""
    return (rng.random((len(cumulative), 1)) > cumulative).sum(axis=1)
