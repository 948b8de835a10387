"""Each subject's part in the residuals of a latent class model in the two-way tables of its items."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mphsparse.inference.linearized import blocks_of_units
from mphsparse.latent.class_likelihood import ClassLikelihood
from mphsparse.runtime.arrays import Bools, Floats, Ints

_NO_VARIANCE = 1e-10  # of an item's largest: that of the sum of its indicators, or of a level which nobody chose


@dataclass(frozen=True, eq=False)
class PairMoments:
    """The products of two items' contrasts, less their means in the model. They are zero if either is not answered.

    Each item's contrasts have unit variance and no correlation. So the sum of the moments' squares is near Pearson's
    statistic, summed over the two-way tables.
    """

    likelihood: ClassLikelihood
    x: Floats

    @cached_property
    def _contrasts(self) -> list[Floats]:
        """For each item, (levels + 1) x contrasts. The last row, of a missing answer, is zero."""
        patterns = self.likelihood.patterns
        found = []
        for codes, size in zip(patterns.codes.T, self.likelihood.classes.schema.shape, strict=True):
            shares = np.bincount(codes, patterns.counts, size + 1)[:size]
            shares = shares / shares.sum()
            values, vectors = np.linalg.eigh(np.diag(shares) - np.outer(shares, shares))
            varies = values > _NO_VARIANCE
            contrasts = vectors[:, varies] / np.sqrt(values[varies])
            found.append(np.vstack([contrasts - shares @ contrasts, np.zeros(varies.sum())]))
        return found

    @cached_property
    def _item_of_contrast(self) -> Ints:
        return np.arange(len(self._contrasts)).repeat([own.shape[1] for own in self._contrasts])

    @cached_property
    def _pairs(self) -> tuple[Ints, ...]:
        """The two contrasts of each moment."""
        return np.nonzero(self._item_of_contrast[:, None] < self._item_of_contrast)

    @property
    def size(self) -> int:
        """The number of moments."""
        return len(self._pairs[0])

    def _means_at(self, x: Floats) -> Floats:
        """Groups x classes x moments. There is one group if the items' probabilities are the same in all."""
        classes = self.likelihood.classes
        n_groups = 1 if classes.invariant else classes.schema.n_groups
        of_items = []
        for offset, size, contrasts in zip(classes.offsets, classes.schema.shape, self._contrasts, strict=True):
            probabilities = x[classes.index[offset : offset + n_groups * size]].reshape(n_groups, size, -1)
            of_items.append(probabilities.transpose(0, 2, 1) @ contrasts[:-1])
        means = np.concatenate(of_items, axis=2)
        first, second = self._pairs
        return means[:, :, first] * means[:, :, second]

    @cached_property
    def _means(self) -> Floats:
        return self._means_at(self.x)

    @cached_property
    def _groups(self) -> Ints:
        """The group whose probabilities each pattern has."""
        groups = self.likelihood.patterns.groups
        return groups if len(self._means) > 1 else np.zeros_like(groups)

    @cached_property
    def _answered(self) -> Bools:
        return self.likelihood.patterns.codes < np.array(self.likelihood.classes.schema.shape)

    def _values(self, rows: slice) -> Floats:
        """Patterns x contrasts."""
        codes = self.likelihood.patterns.codes[rows]
        return np.hstack([contrasts[own] for contrasts, own in zip(self._contrasts, codes.T, strict=True)])

    @cached_property
    def _observed_total(self) -> Floats:
        counts = self.likelihood.counts
        products = np.zeros((len(self._item_of_contrast),) * 2)
        for rows in blocks_of_units(len(counts), len(products)):
            values = self._values(rows)
            products += values.T * counts[rows] @ values
        return products[self._pairs]

    def total_at(self, x: Floats) -> Floats:
        """The weighted sum of the moments, at any parameters."""
        items = tuple(self._item_of_contrast[own] for own in self._pairs)
        is_complete = self._answered.all(axis=1)
        sizes = self.likelihood.prior(x) * self.likelihood.counts
        total = self._observed_total.copy()
        for group, means in enumerate(self._means_at(x)):
            in_group = self._groups == group
            answered = self._answered[in_group & ~is_complete].astype(float)
            for of_class, own in zip(means, sizes, strict=True):
                both_answered = answered.T * own[in_group & ~is_complete] @ answered + own @ (in_group & is_complete)
                total -= both_answered[items] * of_class
        return total

    @cached_property
    def _prior(self) -> Floats:
        return self.likelihood.prior(self.x).T

    def of(self, rows: slice) -> Floats:
        """Patterns x moments."""
        first, second = self._pairs
        groups = self._groups[rows]
        expected = np.empty((len(groups), self.size))
        for group, means in enumerate(self._means):
            expected[groups == group] = self._prior[rows][groups == group] @ means
        answered = self._answered[rows][:, self._item_of_contrast]
        if not answered.all():
            expected *= answered[:, first] & answered[:, second]
        values = self._values(rows)
        return values[:, first] * values[:, second] - expected
