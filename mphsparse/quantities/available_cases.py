"""Compile quantities for a table with missing answers, so that each margin comes from those who answered it.

The entries of mu are then the plain counts of those subjects. Margins no longer have one total, so each is divided by
its own, on the tape. Every quantity is thus a function of sums over the subjects, to which the delta method applies.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple, NoReturn

import numpy as np

from mphsparse.autodiff.tape import Nodes
from mphsparse.errors import ModelError
from mphsparse.quantities.context import Context


class GroupTotals(NamedTuple):
    """The key, in a layout, of the sums of the margin `block` within the joint levels of `given`.

    They are entries of their own, or the derivative of each share would involve the whole margin.
    """

    block: tuple[int, ...]
    given: tuple[int, ...]


@dataclass
class AvailableCases(Context):
    """`gaps` are the axes that somebody left out."""

    gaps: frozenset[int] = frozenset()

    @property
    def has_gaps(self) -> bool:
        return bool(self.gaps)

    def among(self, axes: Sequence[int]) -> "AvailableCases":
        return replace(self, required=tuple(axis for axis in axes if axis in self.gaps))

    def counts(self, axes: Sequence[int], given: Sequence[int] = ()) -> Nodes:
        """The counts that all the subjects are estimated to have."""
        if self.gaps.isdisjoint([*axes, *given, *self.required]):
            return super().counts(axes, given)
        if self.gaps.isdisjoint(given):
            sizes = super().counts((), given)
        else:
            sizes = self.among(()).probabilities(given) * super().counts(())
        return self.probabilities(axes, tuple(given)) * sizes.reshape(-1, *[1] * len(axes))

    def probabilities(self, axes: Sequence[int], given: tuple[int, ...] = ()) -> Nodes:
        others = [axis for axis in self.required if axis not in axes and axis not in given]
        counts = super().counts([*axes, *others], given)
        if others:
            counts = counts.sum(tuple(range(-len(others), 0)))
        totals = self._totals(GroupTotals(tuple(sorted([*given, *axes, *others])), given))
        return counts * (totals**-1).reshape(-1, *[1] * len(axes))

    def _totals(self, key: GroupTotals) -> Nodes:
        shape = [self.layout.shape[axis] for axis in key.given]
        if key not in self.layout.offsets:
            self.layout.append(key, key.given, prod(shape))
        entries = self.layout.offsets[key] + np.arange(prod(shape)).reshape(shape)
        return self._on_seen_levels(entries, key.given)

    def matrix(self, M: Any) -> NoReturn:
        raise ModelError(
            "With missing answers, estimator='wls' takes named quantities, and no matrix or function of the cells: "
            "those do not say which answers a margin needs. Use quantity(), maximum likelihood, or table.complete()."
        )
