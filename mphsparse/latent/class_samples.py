"""The multinomial samples into which the patterns of a latent class model fall, and the cells of those samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from mphsparse.data import cells
from mphsparse.data.numbering import a_row_of_each
from mphsparse.latent.patterns import Patterns
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.runtime.arrays import Ints


@dataclass(frozen=True, eq=False)
class Samples:
    """A sample is the subjects who have the same group and covariates, and who answered the same items."""

    examples: Patterns  # one pattern of each sample, with the sample's size as its count
    of_pattern: Ints  # the sample of each observed pattern
    shape: tuple[int, ...]  # the number of levels of each item

    @classmethod
    def of(cls, patterns: Patterns, shape: tuple[int, ...]) -> "Samples":
        """The samples of some observed patterns."""
        missing = patterns.codes == np.array(shape, patterns.codes.dtype)
        keys = np.column_stack([patterns.covariate_pattern, missing[:, missing.any(axis=0)]])
        _, of_pattern = cells.distinct(keys, (keys.max(axis=0) + 1).tolist())
        sizes = np.bincount(of_pattern, patterns.counts)
        examples = patterns.take(a_row_of_each(of_pattern))
        return cls(replace(examples, counts=sizes), of_pattern, shape)

    def __len__(self) -> int:
        return len(self.examples.counts)

    @cached_property
    def _shapes(self) -> list[list[int]]:
        """The shape of each sample's table, in which an item that was not answered has one level."""
        return [
            [n_levels if code < n_levels else 1 for n_levels, code in zip(self.shape, codes, strict=True)]
            for codes in self.examples.codes.tolist()
        ]

    @cached_property
    def n_cells(self) -> int:
        """The number of patterns that the samples could show. It can exceed any fixed-size integer."""
        return self.n_cells_with(self.shape)

    def n_cells_with(self, n_levels: Sequence[int]) -> int:
        """`n_cells`, if the items had only so many levels."""
        # A sample's cells depend only on how many items of each size it answered, and few such tallies occur.
        sizes = np.minimum(self.shape, n_levels)
        answered = self.examples.codes < np.array(self.shape)
        distinct_sizes = np.unique(sizes).tolist()
        tallies = np.column_stack([answered[:, sizes == size].sum(axis=1) for size in distinct_sizes])
        found = cells.merge(tallies, np.ones(len(tallies)), [len(sizes) + 1] * len(distinct_sizes))
        return sum(
            int(n_samples) * prod(map(pow, distinct_sizes, tally))
            for tally, n_samples in zip(found.codes.tolist(), found.counts, strict=True)
        )

    def every_pattern(self) -> Patterns:
        """All those patterns, each with its sample's size as its count."""
        sample = np.repeat(np.arange(len(self)), [prod(shape) for shape in self._shapes])
        listed = self.examples.take(sample)
        answers = cells.join([all_cells(shape) for shape in self._shapes])
        answered = listed.codes < np.array(self.shape)
        return replace(listed, codes=np.where(answered, answers, listed.codes))
