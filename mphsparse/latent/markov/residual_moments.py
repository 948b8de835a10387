"""What a fitted chain leaves unexplained, as moments that have mean zero for each subject.

Each answer is compared with its prediction from the subject's earlier answers. If the model holds, that residual has
mean zero whatever went before, and so is uncorrelated with any earlier answer. This stays true among those who do
answer, when their answering depends on their past. The two-way tables of those who answered twice are then biased.

An item enters by its contrasts: polynomials in its levels that are orthonormal over all the answers to it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise
from typing import Literal

import numpy as np

from mphsparse.latent.markov.recursions import Point, Recursions, States
from mphsparse.runtime.arrays import Floats

_MOST_STRETCHES = 8  # the waves of a longer panel are pooled, as a drift is the likely departure
# The cost of a test is the square of its moments. Beyond so many, the items lose their highest contrasts.
_MOST_MOMENTS = 600


@dataclass(frozen=True, eq=False)
class Check:
    """Some moments that are tested together."""

    kind: Literal["waves", "items", "lag"]
    title: str
    columns: slice


@dataclass(frozen=True, eq=False)
class ResidualMoments:
    """The sums of the residuals: in stretches of waves, times the other items of a wave, and times earlier answers."""

    recursions: Recursions

    @cached_property
    def _stretches(self) -> list[slice]:
        n_waves = self.recursions.n_waves
        ends = np.linspace(0, n_waves, min(n_waves, _MOST_STRETCHES) + 1).round().astype(int)
        return [slice(start, stop) for start, stop in pairwise(ends.tolist())]

    @cached_property
    def _lags(self) -> list[tuple[int, int]]:
        """The first and last of the lags that are pooled: 1, 2, 3 to 4, 5 to 8, and so on."""
        longest = self.recursions.n_waves - 1
        lags = [(1, 1)]
        while lags[-1][1] < longest:
            lags.append((lags[-1][1] + 1, min(longest, 2 * lags[-1][1])))
        return lags

    def _sizes(self, n_contrasts: list[int]) -> list[int]:
        """The number of moments of each check."""
        of_waves = len(self._stretches) * sum(n_contrasts)
        of_items = sum(a * b for a, b in combinations(n_contrasts, 2))
        return [of_waves, of_items, *[sum(n**2 for n in n_contrasts)] * len(self._lags)]

    @cached_property
    def _contrasts(self) -> list[Floats]:
        """For each item, (levels + 1) x contrasts. The last row, of a missing answer, is zero."""
        slot_counts = self.recursions.by_slot(self.recursions.symbol_counts)
        every = [_polynomials(slot_counts[slots]) for slots in self.recursions.model.item_slots]
        most = max(own.shape[1] for own in every)
        while most > 1 and sum(self._sizes([min(most, own.shape[1]) for own in every])) > _MOST_MOMENTS:
            most -= 1
        return [own[:, :most] for own in every]

    @cached_property
    def checks(self) -> list[Check]:
        """Those that have moments, in the order of the columns."""
        titles: list[tuple[Literal["waves", "items", "lag"], str]]
        titles = [("waves", "margins by wave"), ("items", "items within a wave")]
        titles += [
            ("lag", f"lag {first}" if first == last else f"lags {first} to {last}") for first, last in self._lags
        ]
        sizes = self._sizes([own.shape[1] for own in self._contrasts])
        ends = np.cumsum(sizes).tolist()
        return [
            Check(*title, slice(end - size, end)) for title, size, end in zip(titles, sizes, ends, strict=True) if size
        ]

    @cached_property
    def degrees(self) -> Floats:
        """For each moment, the degree of its contrast, or the product of those of its two."""
        of_items = [np.arange(1.0, own.shape[1] + 1) for own in self._contrasts]
        parts = [np.tile(own, len(self._stretches)) for own in of_items]
        parts += [np.outer(first, second).ravel() for first, second in combinations(of_items, 2)]
        parts += [np.outer(own, own).ravel() for own in of_items] * len(self._lags)
        return np.concatenate(parts)

    @property
    def size(self) -> int:
        """The number of moments."""
        return self.checks[-1].columns.stop if self.checks else 0

    @property
    def numbers_per_subject(self) -> int:
        """About what `of` holds at once."""
        recursions = self.recursions
        per_wave = 3 * sum(own.shape[1] for own in self._contrasts) + recursions.model.n_states**2
        return 2 * self.size + recursions.n_waves * per_wave

    def of(self, point: Point, block: slice, states: States) -> Floats:
        """Subjects x moments, for a block of them."""
        values, residuals = zip(*self._residuals(point, block, states), strict=True)
        n_waves = self.recursions.n_waves
        parts = [own[:, stretch].sum(axis=1) for own in residuals for stretch in self._stretches]
        parts += [_products(values[j], residuals[k]) for j, k in combinations(range(len(values)), 2)]

        # The sum of an item's answers over a range of lags is a difference of running sums.
        running = [np.concatenate([np.zeros_like(own[:, :1]), own.cumsum(axis=1)], axis=1) for own in values]
        for first, last in self._lags:
            waves = np.arange(first, n_waves)
            for sums, own in zip(running, residuals, strict=True):
                parts.append(
                    _products(sums[:, waves - first + 1] - sums[:, np.maximum(waves - last, 0)], own[:, first:])
                )
        return np.concatenate(parts, axis=1)

    def _residuals(self, point: Point, block: slice, states: States) -> Iterator[tuple[Floats, Floats]]:
        """Each item's contrasts and their residuals, as subjects x waves x contrasts. Both are zero without an answer.

        The past of an answer has the earlier items of its own wave too.
        """
        recursions = self.recursions
        rows = recursions.subjects.rows[recursions.subjects.history[block]]
        moves = point.tables.moves.transpose(2, 0, 1)[rows]  # subjects x waves x origins x states
        predicted = moves[:, :, 0].copy()
        predicted[:, 1:] = np.einsum("tun,ntuv->ntv", states.filtered[:-1], moves[:, 1:])

        for item, (slots, contrasts) in enumerate(zip(recursions.model.item_slots, self._contrasts, strict=True)):
            codes = recursions.answers[:, item, block].T
            answers = point.answers[slots]
            values = contrasts[codes]
            expected = predicted @ (answers.T @ contrasts[:-1])
            yield values, (values - expected) * (codes < len(answers))[:, :, None]

            if item + 1 < len(self._contrasts):
                predicted = predicted * np.vstack([answers, np.ones(answers.shape[1])])[codes]
                predicted /= predicted.sum(axis=2, keepdims=True)


def _polynomials(counts: Floats) -> Floats:
    """(Levels + 1) x contrasts, by rising degree, with mean zero and variance one under these counts."""
    chosen = np.flatnonzero(counts)
    roots = np.sqrt(counts[chosen] / counts.sum())[:, None]
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(chosen)), len(chosen) - 1)
    contrasts = np.zeros((len(counts) + 1, len(chosen) - 1))
    contrasts[chosen] = np.linalg.qr(roots * basis)[0][:, 1:] / roots
    return contrasts


def _products(past: Floats, residuals: Floats) -> Floats:
    """For each subject, the sums over the waves of the products of each pair of columns."""
    products = past.transpose(0, 2, 1) @ residuals
    return products.reshape(len(past), past.shape[2] * residuals.shape[2])
