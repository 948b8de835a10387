"""Each subject's part in the residuals of a latent class model in the two-way tables of its items."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mphsparse.latent.class_likelihood import ClassLikelihood
from mphsparse.runtime.arrays import Floats, Ints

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

    @cached_property
    def _means(self) -> Floats:
        """Groups x classes x moments. There is one group if the items' probabilities are the same in all."""
        classes = self.likelihood.classes
        n_groups = 1 if classes.invariant else classes.schema.n_groups
        of_items = []
        for offset, size, contrasts in zip(classes.offsets, classes.schema.shape, self._contrasts, strict=True):
            probabilities = self.x[classes.index[offset : offset + n_groups * size]].reshape(n_groups, size, -1)
            of_items.append(probabilities.transpose(0, 2, 1) @ contrasts[:-1])
        means = np.concatenate(of_items, axis=2)
        first, second = self._pairs
        return means[:, :, first] * means[:, :, second]

    @cached_property
    def _prior(self) -> Floats:
        return self.likelihood.prior(self.x).T

    def of(self, rows: slice) -> Floats:
        """Patterns x moments."""
        patterns = self.likelihood.patterns
        codes = patterns.codes[rows]
        first, second = self._pairs
        groups = patterns.groups[rows] if len(self._means) > 1 else np.zeros(len(codes), int)
        expected = np.empty((len(codes), self.size))
        for group, means in enumerate(self._means):
            expected[groups == group] = self._prior[rows][groups == group] @ means

        answered = (codes < np.array(self.likelihood.classes.schema.shape))[:, self._item_of_contrast]
        if not answered.all():
            expected *= answered[:, first] & answered[:, second]
        values = np.hstack([contrasts[own] for contrasts, own in zip(self._contrasts, codes.T, strict=True)])
        return values[:, first] * values[:, second] - expected
