"""Sums over rows of answers, each of which shows some of the variables. `network` defines the symbols."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mphsparse.inference.linearized import blocks_of_units
from mphsparse.kernels.sum_product import row_sums
from mphsparse.runtime import threads
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.workers import stop_if_abandoned
from mphsparse.tables.structured.network import Network

_OPERATIONS_A_NODE = 30  # of one row, roughly
_ENTRIES_OF_ALL_TASKS = 2**24  # each task sums into a matrix of its own; together they stay near 128 MB
_ROWS_AT_ONCE = 2000  # Ctrl-C is answered only between two calls of a kernel
_NOT_WANTED = np.zeros((0, 0))


class RowSums(NamedTuple):
    """For a function of log p that is a weighted sum of the rows' log probabilities."""

    logs: Floats  # the log probability of each row
    counts: Floats  # the gradient: the weighted sum of E(T | row)
    second: Floats | None  # the weighted sum of the second moments that were asked for


@dataclass(frozen=True, eq=False)
class Evidence:
    """Rows of answers, with a column for each node of a network."""

    network: Network
    codes: Ints

    @classmethod
    def of(cls, network: Network, codes: Ints) -> "Evidence":
        """From rows with a column for each variable."""
        by_node = codes[:, [node.axes[-1] for node in network.nodes]]
        return cls(network, np.ascontiguousarray(by_node, np.int32))

    def sums(self, p: Floats, weights: Floats, *, covariances: bool = False, products: bool = False) -> RowSums:
        """The Hessian is the sum of the `covariances`, Cov(T | row). The `products` are E(T | row) E(T | row)'."""
        nodes = self.network.arrays
        n_cells = self.network.n_cells
        has_second = covariances or products
        logs = np.empty(len(self.codes))
        weights = np.array(weights, float)  # a read-only array would be compiled for anew

        def of_chunk(chunk: tuple[int, int]) -> tuple[Floats, Floats]:
            counts = np.zeros(n_cells)
            half = np.zeros((n_cells, n_cells)) if has_second else _NOT_WANTED
            outputs = counts, half if covariances else _NOT_WANTED, half if products else _NOT_WANTED, _NOT_WANTED
            for start in range(*chunk, _ROWS_AT_ONCE):
                stop_if_abandoned()
                rows = slice(start, min(start + _ROWS_AT_ONCE, chunk[1]))
                row_sums(nodes, p, self.codes[rows], weights[rows], logs[rows], *outputs)
            return counts, half

        work = self.codes.size * (_OPERATIONS_A_NODE + has_second * len(nodes.parent))
        most_tasks = int(np.clip(_ENTRIES_OF_ALL_TASKS // n_cells**2, 2, 8)) if has_second else 8
        (counts, half), *others = threads.run(of_chunk, threads.chunks(len(logs), work, most_tasks), work)
        for other_counts, other_half in others:
            counts += other_counts
            half += other_half
        return RowSums(logs, counts, half + half.T if has_second else None)

    def means(self, p: Floats) -> Iterator[tuple[slice, Floats]]:
        """E(T | row), which is the gradient of the row's log probability, in blocks of rows x cells."""
        n_cells = self.network.n_cells
        for rows in blocks_of_units(len(self.codes), n_cells):
            codes = self.codes[rows]
            means = np.zeros((len(codes), n_cells))
            unused = np.zeros(len(codes)), np.empty(len(codes)), np.zeros(n_cells), _NOT_WANTED, _NOT_WANTED
            row_sums(self.network.arrays, p, codes, *unused, means)
            yield rows, means
