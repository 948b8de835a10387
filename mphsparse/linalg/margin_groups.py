"""Sort marginal tables into groups, so that one pass over the cells serves each. `kernels.packed_margins` has more."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from mphsparse.linalg.cell_codes import all_cells, flat_index
from mphsparse.linalg.corners import corners_of
from mphsparse.runtime.arrays import Ints

_MOST_STATES = 160  # of a group, so that the joint table of two groups (200 kB) stays in the second-level cache


class _Group(NamedTuple):
    """Margins that one pass over the cells serves."""

    axes: list[int]  # the variables of them all
    blocks: list[int]  # their places in the list of margins


class Ownership(NamedTuple):
    """Which group decides each row of a matrix, and by which of its states. `kernels.packed_margins.gram` has more."""

    ptr: Ints
    places: Ints
    owned: Ints
    starts: Ints

    @classmethod
    def of(cls, rows: list[Ints], places: list[Ints], lengths: list[Ints]) -> "Ownership":
        """For each group: the rows that it owns, the places of its states' ones, and how many each state has."""
        return cls(
            ptr=np.concatenate([[0], *lengths]).cumsum(),
            places=np.concatenate(places).astype(np.uint32),
            owned=np.concatenate(rows).astype(np.uint32),
            starts=np.cumsum([0] + [len(own) for own in rows]),
        )


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups of the margins over the axes `blocks`. Nothing here depends on the cells."""

    shape: tuple[int, ...]
    blocks: tuple[tuple[int, ...], ...]
    groups: tuple[_Group, ...]

    @cached_property
    def rows_by_state(self) -> tuple[Ints, Ints, Ints]:
        """The kernels' `first`, `widths` and `members`."""
        offsets = np.cumsum([0] + [_n_levels(self.shape, block) for block in self.blocks])
        first = np.cumsum([0] + [_n_levels(self.shape, group.axes) for group in self.groups])
        widths = np.array([len(group.blocks) for group in self.groups])
        members = np.zeros((first[-1], widths.max()), np.uint32)
        for g, group in enumerate(self.groups):
            sizes = [self.shape[axis] for axis in group.axes]
            grid = all_cells(sizes)
            for j, b in enumerate(group.blocks):
                places = [group.axes.index(axis) for axis in self.blocks[b]]
                members[first[g] : first[g + 1], j] = offsets[b] + flat_index(grid, sizes, places)
        return first, widths, members

    @cached_property
    def owners_of_margins(self) -> Ownership:
        """Each group owns the entries of its margins."""
        first, widths, members = self.rows_by_state
        parts = []
        for g, width in enumerate(widths):
            own = members[first[g] : first[g + 1], :width]
            parts.append((*np.unique(own.ravel(), return_inverse=True), np.full(len(own), width)))
        return Ownership.of(*map(list, zip(*parts, strict=True)))

    @cached_property
    def owners_of_corners(self) -> Ownership:
        """A corner goes to the first group that has all its variables."""
        codes = corners_of(self.shape, self.blocks).codes
        n_variables = np.count_nonzero(codes, axis=1)
        is_left = np.ones(len(codes), bool)
        parts = []
        for group in self.groups:
            rows = np.flatnonzero(is_left & (np.count_nonzero(codes[:, group.axes], axis=1) == n_variables))
            is_left[rows] = False
            levels = codes[rows][:, group.axes]
            states = all_cells([self.shape[axis] for axis in group.axes])
            has_one = ((levels == 0) | (levels == states[:, None])).all(axis=2)
            parts.append((rows, np.nonzero(has_one)[1], has_one.sum(axis=1)))
        return Ownership.of(*map(list, zip(*parts, strict=True)))


def grouping_of(shape: tuple[int, ...], blocks: tuple[tuple[int, ...], ...], most_states: int) -> Grouping:
    """Into groups of at most so many joint levels."""
    most_states = min(_MOST_STATES, most_states)
    sizes = set(shape)
    while most_states > 1 and not _is_a_product_of(most_states, sizes):  # so that nearby limits share their result
        most_states -= 1
    return _grouping(shape, blocks, most_states)


def _is_a_product_of(number: int, factors: set[int]) -> bool:
    return number == 1 or any(_is_a_product_of(number // own, factors) for own in factors - {1} if number % own == 0)


@lru_cache(maxsize=8)  # a working set asks again in each round
def _grouping(shape: tuple[int, ...], blocks: tuple[tuple[int, ...], ...], most_states: int) -> Grouping:
    return Grouping(shape, blocks, _pack(shape, blocks, most_states))


def _n_levels(shape: Sequence[int], axes: Iterable[int]) -> int:
    """The number of joint levels of some variables."""
    return prod(shape[axis] for axis in axes)


def _pack(shape: tuple[int, ...], blocks: tuple[tuple[int, ...], ...], most_states: int) -> tuple[_Group, ...]:
    """Group the margins greedily. A group has at most `most_states` joint levels, unless one margin alone has more."""
    left = {b: frozenset(block) for b, block in enumerate(blocks)}
    groups = []
    while left:
        axes = next(iter(left.values()))
        while further := _best_addition(shape, axes, left.values(), most_states // _n_levels(shape, axes)):
            axes |= further
        inside = [b for b, block in left.items() if block <= axes]
        for b in inside:
            del left[b]
        groups.append(_Group(sorted(axes), inside))
    return tuple(groups)


def _best_addition(
    shape: Sequence[int], axes: frozenset[int], blocks: Iterable[frozenset[int]], room: int
) -> frozenset[int]:
    """The variables, of at most `room` joint levels, that complete the most margins; none if none fit."""
    if room < 2:
        return frozenset()
    lacking = Counter(block - axes for block in blocks)
    fitting = (further for further, _ in lacking.most_common() if further and _n_levels(shape, further) <= room)
    return next(fitting, frozenset())
