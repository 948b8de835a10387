"""Find the cells of largest M'v without listing the table: by local search, and with proof by branch and bound."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np

from mphsparse.kernels import cell_search
from mphsparse.linalg.margin_operator import all_cells
from mphsparse.runtime import threads
from mphsparse.runtime.arrays import Floats, Ints

TIE = 1e-7  # cells this close to the maximum are reported with it
_KEPT = 256  # cells that each task of a proof reports
_MOST_TIES = 4000
_SLICE = 2_000_000  # nodes between two chances for Ctrl-C


class Landscape:
    """The function cell -> sum over the margins `blocks` of v at that cell."""

    def __init__(self, shape: Sequence[int], blocks: Sequence[tuple[int, ...]], v: Floats) -> None:
        self._shape, self._blocks, self._v = np.array(shape), blocks, v
        self._offsets = np.cumsum([0] + [prod(shape[axis] for axis in block) for block in blocks])

    def _table(self, b: int) -> Floats:
        return self._v[self._offsets[b] : self._offsets[b + 1]].reshape(self._shape[list(self._blocks[b])])

    def climb(self, starts: Ints) -> Ints:
        """The local maximum that each start leads to."""
        shape = self._shape
        uses = sorted(
            (axis, b, int(shape[list(block[place + 1 :])].prod()))
            for b, block in enumerate(self._blocks)
            for place, axis in enumerate(block)
        )
        axes, blocks, strides = (np.array(column) for column in zip(*uses, strict=True))
        ptr, codes = np.searchsorted(axes, np.arange(len(shape) + 1)), np.array(starts, np.int64, order="C")
        work = 10 * len(codes) * len(uses)
        arrays = codes, shape, self._offsets, ptr, blocks, strides, self._v
        threads.run(lambda rows: cell_search.climb(*arrays, *rows), threads.chunks(len(codes), work, most=256), work)
        return codes.astype(starts.dtype)

    def best(self, known: Ints, margin: float, budget: int, tick: Callable[[], object]) -> tuple[Ints, bool]:
        """The best cells within `margin` of `known` or above, and whether the first is proved best within `budget`
        nodes."""
        best, alternatives, proved = known.copy(), [], True
        for axes in self._components():
            cells, n_tied, done, used = self._solve(axes, known, margin, budget, tick)
            best[axes], proved, budget = cells[0], proved and done, budget - used
            alternatives.append((axes, cells, n_tied))
        found, tied = [], best[None]
        for axes, cells, n_tied in alternatives:
            found.append(np.tile(best, (len(cells), 1)))
            found[-1][:, axes] = cells
            if len(tied) * n_tied <= _MOST_TIES:
                tied = np.repeat(tied, n_tied, axis=0)
                tied[:, axes] = np.tile(cells[:n_tied], (len(tied) // n_tied, 1))
        return np.concatenate([tied, *found]), proved

    def _components(self) -> list[list[int]]:
        """The sets of variables that no margin connects, each with its most connected variables first."""
        groups: list[set[int]] = []
        for block in filter(None, self._blocks):
            touched = [group for group in groups if not group.isdisjoint(block)]
            groups = [group for group in groups if group not in touched] + [set(block).union(*touched)]
        spread = np.zeros(len(self._shape))
        for b, block in enumerate(self._blocks):
            spread[list(block)] += np.ptp(self._table(b))
        return [sorted(group, key=lambda axis: (-spread[axis], axis)) for group in groups]

    def _solve(
        self, axes: list[int], known: Ints, margin: float, budget: int, tick: Callable[[], object]
    ) -> tuple[Ints, int, bool, int]:
        """One component's good cells, best first; how many tie; whether the search ended; and the nodes it took."""
        sizes = self._shape[axes]
        first = np.concatenate([[0], np.cumsum(sizes)])
        field, updates, incumbent = self._bounds(axes, first, known)
        fixed = next((n for n in range(len(axes)) if sizes[:n].prod() >= 16), 0) if sizes.prod(dtype=float) > 1e5 else 0
        tasks = [_Task.of(prefix, sizes, field, incumbent - margin) for prefix in all_cells(sizes[:fixed].tolist())]
        used = 0
        while (running := [task for task in tasks if task.depth >= 0][:16]) and used < budget:
            nodes = min(_SLICE, -((used - budget) // len(running)))
            step = partial(_Task.run, first=first, updates=updates, budget=nodes)
            used += sum(threads.run(step, running, sizes.prod(dtype=float)))
            tick()
        values = np.concatenate([[incumbent], *(task.values for task in tasks)])
        cells = np.concatenate([known[None, axes], *(task.found for task in tasks)])
        order = np.argsort(-values, kind="stable")
        order = order[values[order] > incumbent - margin]
        order = order[np.sort(np.unique(cells[order], axis=0, return_index=True)[1])]
        return cells[order], int((values[order] > values.max() - TIE).sum()), not running, used

    def _bounds(self, axes: list[int], first: Ints, known: Ints) -> tuple[Floats, tuple, float]:
        """The root's fields, the updates of `kernels.search.branch`, and the value of the known cell.

        A margin is charged to its last variable, at its maximum over those of its other variables not yet set.
        """
        field, incumbent = np.zeros(first[-1]), 0.0
        updates: list[tuple[Any, ...]] = []
        for b, block in enumerate(self._blocks):
            if not block or block[0] not in axes:
                continue
            incumbent += self._table(b)[tuple(known[list(block)])]
            depths = np.array([axes.index(axis) for axis in block])
            table, depths = self._table(b).transpose(np.argsort(depths)), np.sort(depths)
            for j in range(len(block) - 2, -1, -1):
                looser = table.max(axis=j)
                strides = [prod(table.shape[i + 1 :]) for i in range(j + 1)]
                updates.append(
                    (depths[j], depths[-1], depths[: j + 1], strides, (table - looser[..., None, :]).ravel())
                )
                table = looser
            field[first[depths[-1]] : first[depths[-1] + 1]] += table
        updates.sort(key=lambda update: update[0])
        when, target, variables, steps, tables = ([update[n] for update in updates] for n in range(5))
        offsets, terms = (np.cumsum([0, *map(len, parts)]) for parts in (tables, variables))
        variable, stride = (np.array([x for part in parts for x in part], np.int64) for parts in (variables, steps))
        ptr = np.searchsorted(when, np.arange(len(axes) + 1))
        arrays = ptr, np.array(target, np.int64), offsets, terms, variable, stride, np.concatenate([[], *tables])
        return field, arrays, incumbent


@dataclass
class _Task:
    """The search below one setting of the first variables. It can be resumed."""

    low: Ints
    high: Ints
    cell: Ints
    fields: Floats
    sums: Floats
    found: Ints
    values: Floats
    depth: int = 0

    @classmethod
    def of(cls, prefix: Ints, sizes: Ints, field: Floats, floor: float) -> "_Task":
        low, high, n = np.zeros(len(sizes), np.int64), sizes.astype(np.int64), len(sizes)
        low[: len(prefix)] = prefix
        high[: len(prefix)] = low[: len(prefix)] + 1
        found, values = np.zeros((_KEPT, n), np.int64), np.full(_KEPT, floor)
        return cls(low, high, low - 1, np.tile(field, (n, 1)), np.zeros(n), found, values)

    def run(self, first: Ints, updates: tuple, budget: int) -> int:
        state = self.low, self.high, self.cell, self.fields, self.sums, self.found, self.values
        self.depth, nodes = cell_search.branch(first, updates, *state, self.depth, budget)
        return nodes
