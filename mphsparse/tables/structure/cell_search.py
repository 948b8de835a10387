"""Find the cells of largest w = M'v without listing the table: by local search, and with proof by branch and bound.

A cell's w is a sum of one entry from each marginal table of v. The loops over the cells are in `kernels.cell_search`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from mphsparse.data.cells import distinct
from mphsparse.kernels import cell_search as kernels
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.runtime import threads
from mphsparse.runtime.arrays import Floats, Ints

TIE = 1e-7  # cells this close to the maximum are reported with it; a solve leaves w less uncertain than that

# More cells from a proof save rounds of the working set, and make each round larger.
_KEPT = 256  # cells that each task of a proof reports
_MOST_TIES = 4000  # combinations of the cells that tie in separate components

# How the work is shared out. None of these depends on the number of threads, so neither does the result.
_CLIMB_WORK = 10  # a rough count of how often a climb reads each margin for each of its variables
_MOST_CLIMB_CHUNKS = 256  # many, since climbs differ in length
_MOST_UNSPLIT_CELLS = 1e5  # a proof over no more cells than this is one task
_TASKS = 16  # the tasks that run side by side; a larger proof is split into at least as many
_MOST_TAIL_CELLS = 1024  # listed at once; more would leave the first-level cache, and be pruned less
_SLICE = 2_000_000  # nodes between two chances for Ctrl-C

_Updates = tuple[Ints, Ints, Ints, Ints, Ints, Ints, Floats]  # a list of `_Update`, as `kernels.branch` takes it


class _Update(NamedTuple):
    """When the variable at `depth` is set, one row of `table` tightens the bound on the variable at `target`.

    The row begins at the sum of `strides` times the levels of the variables at the depths `terms`.
    """

    depth: int
    target: int
    terms: Ints
    strides: list[int]
    table: Floats


class _Tail(NamedTuple):
    """The last variables of a search, as `kernels.branch` takes them."""

    start: int
    within: Floats

    @classmethod
    def of(cls, updates: list[_Update], sizes: Ints, least_start: int) -> "_Tail":
        """The longest that is small enough, and whose updates depend on no earlier variable."""

        def will_do(start: int) -> bool:
            is_small = sizes[start:].prod(dtype=float) <= _MOST_TAIL_CELLS
            return is_small and not any(update.terms[0] < start <= update.depth for update in updates)

        start = next(filter(will_do, range(least_start, len(sizes) + 1)))
        levels = all_cells(sizes[start:].tolist()).astype(np.int64)
        within = np.zeros(len(levels))
        for update in updates:
            if update.depth >= start:
                rows = levels[:, update.terms - start] @ update.strides
                within += update.table[rows + levels[:, update.target - start]]
        return cls(start, within)


class _ComponentResult(NamedTuple):
    """What a proof found among the variables `axes`."""

    axes: list[int]
    cells: Ints  # their good settings, best first
    n_tied: int  # how many of those tie for the best
    complete: bool  # whether the search ended within its budget
    n_nodes: int


class Landscape:
    """The function cell -> w: the sum, over the margins `blocks`, of the entry of v that holds the cell."""

    def __init__(self, shape: Sequence[int], blocks: Sequence[tuple[int, ...]], v: Floats) -> None:
        self._shape = np.array(shape)
        self._blocks = blocks
        self._v = v
        self._offsets = np.cumsum([0] + [prod(shape[axis] for axis in block) for block in blocks])

    def _table(self, b: int) -> Floats:
        """The part of v for margin b, with one axis for each of its variables."""
        entries = self._v[self._offsets[b] : self._offsets[b + 1]]
        return entries.reshape(self._shape[list(self._blocks[b])])

    def climb(self, starts: Ints) -> Ints:
        """The local maximum that each start leads to, by changes of one variable at a time."""
        # For each variable in turn: the margins that it is in, and its stride in each.
        uses = sorted(
            (axis, b, int(self._shape[list(block[place + 1 :])].prod()))
            for b, block in enumerate(self._blocks)
            for place, axis in enumerate(block)
        )
        axes, blocks, strides = (np.array(column) for column in zip(*uses, strict=True))
        first_use = np.searchsorted(axes, np.arange(len(self._shape) + 1))
        codes = np.array(starts, np.int64, order="C")

        def climb_in_place(rows: tuple[int, int]) -> None:
            kernels.climb(codes, self._shape, self._offsets, first_use, blocks, strides, self._v, *rows)

        work = _CLIMB_WORK * len(codes) * len(uses)
        threads.run(climb_in_place, threads.chunks(len(codes), work, most=_MOST_CLIMB_CHUNKS), work)
        return codes.astype(starts.dtype)

    def best(self, known: Ints, margin: float, budget: int, tick: Callable[[], object]) -> tuple[Ints, bool]:
        """The best cells whose w is above that of the cell `known`, or within `margin` of it; and a proof's outcome.

        That is whether the first cell was proved best within `budget` nodes. `tick` is called now and then.
        """
        best = known.copy()
        results = []
        for axes in self._components():
            result = self._search(axes, known, margin, budget, tick)
            best[axes] = result.cells[0]
            budget -= result.n_nodes
            results.append(result)

        runners_up = [_varied(best, result.axes, result.cells) for result in results]
        proved = all(result.complete for result in results)
        return np.concatenate([_tied_cells(best, results), *runners_up]), proved

    def _components(self) -> list[list[int]]:
        """The sets of variables that no margin connects, so that each can be searched alone.

        Within each, the variables that can change w most come first, since setting them tightens the bounds most.
        """
        groups: list[set[int]] = []
        for block in filter(None, self._blocks):
            touched = [group for group in groups if not group.isdisjoint(block)]
            apart = [group for group in groups if group.isdisjoint(block)]
            groups = [*apart, set(block).union(*touched)]

        influence = np.zeros(len(self._shape))
        for b, block in enumerate(self._blocks):
            influence[list(block)] += np.ptp(self._table(b))
        return [sorted(group, key=lambda axis: (-influence[axis], axis)) for group in groups]

    def _search(
        self, axes: list[int], known: Ints, margin: float, budget: int, tick: Callable[[], object]
    ) -> _ComponentResult:
        """Branch and bound over one component, whose variables are set in the order `axes`."""
        sizes = self._shape[axes]
        first = np.concatenate([[0], np.cumsum(sizes)])  # where each variable's levels begin in a field
        margins = [b for b, block in enumerate(self._blocks) if block and block[0] in axes]
        known_value = sum(self._table(b)[tuple(known[list(self._blocks[b])])] for b in margins)
        floor = known_value - margin

        field, updates = self._bounds(axes, margins, first)
        prefixes = _prefixes(sizes)
        tasks = [_Task.of(prefix, sizes, field, floor) for prefix in prefixes]
        tail = _Tail.of(updates, sizes, least_start=max(prefixes.shape[1], (len(axes) + 1) // 2))
        packed = _packed(updates, len(axes))
        n_nodes = 0
        running = tasks[:_TASKS]
        while running and n_nodes < budget:
            share = -((n_nodes - budget) // len(running))  # of what is left, rounded up
            advance = partial(_Task.run, first=first, updates=packed, tail=tail, budget=min(_SLICE, share))
            n_nodes += sum(threads.run(advance, running, sizes.prod(dtype=float)))
            tick()
            running = [task for task in tasks if not task.finished][:_TASKS]

        values = np.concatenate([[known_value], *(task.values for task in tasks)])
        cells = np.concatenate([known[None, axes], *(task.found for task in tasks)])
        order = _best_distinct(cells, sizes, values, floor)
        n_tied = int((values[order] > values.max() - TIE).sum())
        return _ComponentResult(axes, cells[order], n_tied, complete=not running, n_nodes=n_nodes)

    def _bounds(self, axes: list[int], margins: list[int], first: Ints) -> tuple[Floats, list[_Update]]:
        """The field before any variable is set, and the updates that tighten it.

        A *field* bounds what each level of each variable can add to w. A margin is charged to its last variable, at its
        maximum over those of its other variables that are not yet set.
        """
        field = np.zeros(first[-1])
        updates = []
        for b in margins:
            depths = np.array([axes.index(axis) for axis in self._blocks[b]])
            table = self._table(b).transpose(np.argsort(depths))
            depths = np.sort(depths)
            last = depths[-1]
            # Take the maximum over the other variables, latest first. Setting one takes back what its maximum added.
            for j in reversed(range(len(depths) - 1)):
                looser = table.max(axis=j)
                strides = [prod(table.shape[i + 1 :]) for i in range(j + 1)]
                tightening = (table - looser[..., None, :]).ravel()
                updates.append(_Update(depths[j], last, depths[: j + 1], strides, tightening))
                table = looser
            field[first[last] : first[last + 1]] += table
        return field, updates


def _packed(updates: list[_Update], n_variables: int) -> _Updates:
    """The updates in order of depth, as flat arrays."""
    updates = sorted(updates, key=lambda update: update.depth)
    first_update = np.searchsorted([update.depth for update in updates], np.arange(n_variables + 1))
    targets = np.array([update.target for update in updates], np.int64)
    table_starts = np.cumsum([0, *(len(update.table) for update in updates)])
    term_starts = np.cumsum([0, *(len(update.terms) for update in updates)])
    terms = np.array([depth for update in updates for depth in update.terms], np.int64)
    strides = np.array([stride for update in updates for stride in update.strides], np.int64)
    tables = np.concatenate([np.zeros(0), *(update.table for update in updates)])
    return first_update, targets, table_starts, term_starts, terms, strides, tables


def _prefixes(sizes: Ints) -> Ints:
    """The settings of the first few variables, one for each task. A small search has one task, with none set."""
    n_set = 0
    if sizes.prod(dtype=float) > _MOST_UNSPLIT_CELLS:
        n_set = next((n for n in range(len(sizes)) if sizes[:n].prod() >= _TASKS), 0)
    return all_cells(sizes[:n_set].tolist())


def _best_distinct(cells: Ints, sizes: Ints, values: Floats, floor: float) -> Ints:
    """The places of the distinct cells whose value is above `floor`, best first."""
    order = np.argsort(-values, kind="stable")
    order = order[values[order] > floor]
    _, first_seen = np.unique(distinct(cells[order], sizes.tolist())[1], return_index=True)
    return order[np.sort(first_seen)]


def _varied(cell: Ints, axes: list[int], settings: Ints) -> Ints:
    """Copies of a cell, with the variables `axes` at each of the `settings`."""
    copies = np.tile(cell, (len(settings), 1))
    copies[:, axes] = settings
    return copies


def _tied_cells(best: Ints, results: list[_ComponentResult]) -> Ints:
    """The cell `best`, and then the other combinations of the components' tied settings, as far as they fit."""
    tied = best[None]
    for result in results:
        n_before = len(tied)
        if n_before * result.n_tied <= _MOST_TIES:
            tied = np.repeat(tied, result.n_tied, axis=0)
            tied[:, result.axes] = np.tile(result.cells[: result.n_tied], (n_before, 1))
    return tied


@dataclass
class _Task:
    """The depth-first search below one setting of the first variables. It can be resumed."""

    low: Ints  # the search covers the cells with low <= cell < high
    high: Ints
    cell: Ints  # where it has got to
    fields: Floats  # the field at each depth
    sums: Floats  # the value of the variables that are set, at each depth
    found: Ints  # the best cells so far
    values: Floats  # their values; the floor in a place that is not yet filled
    depth: int = 0

    @classmethod
    def of(cls, prefix: Ints, sizes: Ints, field: Floats, floor: float) -> "_Task":
        """The search for the cells that begin with `prefix`, and whose value is above `floor`."""
        n_variables = len(sizes)
        n_set = len(prefix)
        low = np.zeros(n_variables, np.int64)
        high = sizes.astype(np.int64)
        low[:n_set] = prefix
        high[:n_set] = low[:n_set] + 1
        return cls(
            low=low,
            high=high,
            cell=low - 1,
            fields=np.tile(field, (n_variables + 1, 1)),
            sums=np.zeros(n_variables),
            found=np.zeros((_KEPT, n_variables), np.int64),
            values=np.full(_KEPT, floor),
        )

    @property
    def finished(self) -> bool:
        """Whether the search has backed out of its first variable."""
        return self.depth < 0

    def run(self, first: Ints, updates: _Updates, tail: _Tail, budget: int) -> int:
        """Go on for at most `budget` nodes, and return how many were visited."""
        state = self.low, self.high, self.cell, self.fields, self.sums, self.found, self.values
        self.depth, n_nodes = kernels.branch(first, updates, *tail, *state, self.depth, budget)
        return n_nodes
