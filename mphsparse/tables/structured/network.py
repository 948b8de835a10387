"""A joint distribution as a product of conditional tables: a junction tree with one new variable in each clique.

A *node* is a variable, with the earlier ones on which it depends. Their joint levels are its *states*, and with its own
level they make its *cells*. Its *parent* is an earlier node whose cells tell its state. A vector over the cells has
those of one node after the other, each in C order with the node's own variable last.

    p      the probability of each cell given its state
    q      the probability of each cell
    T      the vector with a one for the cell that a subject is in at each node
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
import scipy.sparse as sp

from mphsparse.data.levels import Variable
from mphsparse.errors import TooLargeError, listing
from mphsparse.kernels import sum_product
from mphsparse.linalg.cell_codes import all_cells, code_type, flat_index
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import count_text, require_memory
from mphsparse.tables.structure.junction_tree import eliminate

MOST_CELLS = 12_000  # of all the nodes: a Newton step costs their cube
_BYTES_A_PAIR = 64  # of cells: eight dense matrices of their order


@dataclass(frozen=True, eq=False)
class Node:
    """`axes` ends with the node's own. `link` has its state for each cell of its parent, which is -1 for a root."""

    axes: tuple[int, ...]
    shape: tuple[int, ...]
    cells: slice
    states: slice
    parent: int
    link: Ints

    @property
    def n_states(self) -> int:
        """The number of its states."""
        return self.states.stop - self.states.start

    def table(self, values: Floats) -> Floats:
        """A view of its part of a vector or a matrix over all the cells, as states x levels x the rest."""
        return values[self.cells].reshape(self.n_states, self.shape[-1], *values.shape[1:])

    def margin_cells(self, axes: Sequence[int]) -> Ints:
        """For each of its cells, the cell of the margin over some of its `axes`."""
        return flat_index(all_cells(self.shape), self.shape, [self.axes.index(axis) for axis in axes])


@dataclass(frozen=True, eq=False)
class Network:
    """The `nodes`, parents first, with one for each of the `variables`."""

    variables: tuple[Variable, ...]
    nodes: tuple[Node, ...]

    @classmethod
    def of(
        cls, variables: tuple[Variable, ...], margins: Sequence[tuple[int, ...]], order: Sequence[int] | None = None
    ) -> "Network":
        """A network in which each of the `margins` lies within a node. `order` is that of the nodes, if it matters."""
        shape = tuple(map(len, variables))
        blocks = [*margins, *((axis,) for axis in range(len(shape)))]
        arrivals = eliminate(shape, blocks, None if order is None else order[::-1])[::-1]
        place = {axis: number for number, (axis, _) in enumerate(arrivals)}
        families = [(*sorted(earlier, key=place.__getitem__), axis) for axis, earlier in arrivals]
        _require_narrow(variables, families)

        nodes: list[Node] = []
        n_cells = 0
        n_states = 0
        for axes in families:
            own_shape = tuple(shape[axis] for axis in axes)
            parent = place[axes[-2]] if len(axes) > 1 else -1
            cells = slice(n_cells, n_cells + prod(own_shape))
            states = slice(n_states, n_states + prod(own_shape[:-1]))
            link = nodes[parent].margin_cells(axes[:-1]) if parent >= 0 else np.zeros(0, int)
            nodes.append(Node(axes, own_shape, cells, states, parent, link))
            n_cells = cells.stop
            n_states = states.stop
        return cls(variables, tuple(nodes))

    @property
    def n_cells(self) -> int:
        """The number of cells of all the nodes."""
        return self.nodes[-1].cells.stop

    @cached_property
    def state_of_cell(self) -> Ints:
        """For each cell, its state among those of all the nodes."""
        n_levels = np.repeat([node.shape[-1] for node in self.nodes], [node.n_states for node in self.nodes])
        return np.repeat(np.arange(len(n_levels)), n_levels)

    def state_totals(self, values: Floats) -> Floats:
        """For each cell, the sum of the values in its state."""
        return np.bincount(self.state_of_cell, values)[self.state_of_cell]

    def shares(self, values: Floats) -> Floats:
        """The values over the total of their state; zero where that is."""
        totals = self.state_totals(values)
        return values / np.where(totals > 0, totals, 1.0)

    @cached_property
    def arrays(self) -> sum_product.Nodes:
        """The network as the kernel takes it."""
        nodes = self.nodes
        evidence = [self.variables[node.axes[-1]].evidence.ravel() for node in nodes]
        return sum_product.Nodes(
            n_levels=np.array([node.shape[-1] for node in nodes], np.int64),
            parent=np.array([node.parent for node in nodes], np.int64),
            cell_start=np.array([0, *(node.cells.stop for node in nodes)], np.int64),
            state_start=np.array([0, *(node.states.stop for node in nodes)], np.int64),
            link_start=np.cumsum([0, *(len(node.link) for node in nodes)], dtype=np.int64),
            link=np.concatenate([node.link for node in nodes]).astype(np.int64),
            evidence_start=np.cumsum([0, *map(len, evidence)], dtype=np.int64),
            evidence=np.concatenate(evidence),
        )

    def holder_of(self, axes: Sequence[int]) -> Node | None:
        """The first node that has all these variables, if one does."""
        wanted = set(axes)
        return next((node for node in self.nodes if wanted.issubset(node.axes)), None)

    def summing(self, margins: Sequence[tuple[int, ...]]) -> sp.csr_array:
        """The matrix that takes q to margins that each lie within a node, one after the other."""
        rows = [np.zeros(0, int)]
        columns = [np.zeros(0, int)]
        n_rows = 0
        for axes in margins:
            node = self.holder_of(axes)
            assert node is not None
            rows.append(n_rows + node.margin_cells(axes))
            columns.append(np.arange(node.cells.start, node.cells.stop))
            n_rows += prod(len(self.variables[axis]) for axis in axes)
        places = np.concatenate(rows), np.concatenate(columns)
        return sp.csr_array((np.ones(len(places[0])), places), shape=(n_rows, self.n_cells))

    # Passes along the tree

    def log_conditionals(self, potentials: Floats) -> tuple[Floats, float]:
        """log p of the distribution that is proportional to exp(potentials'T), and the log of its divisor."""
        logs = potentials.copy()
        log_total = 0.0
        for node in reversed(self.nodes):
            table = node.table(logs)
            sums = np.logaddexp.reduce(table, axis=1)
            table -= np.where(np.isfinite(sums), sums, 0.0)[:, None]
            if node.parent < 0:
                log_total += float(sums[0])
            else:
                logs[self.nodes[node.parent].cells] += sums[node.link]
        return logs, log_total

    def centred(self, p: Floats, changes: Floats) -> Floats:
        """The change of log p for a small change of the potentials, or for each column of a matrix of them."""
        changes = changes.copy()
        for node in reversed(self.nodes):
            table = node.table(changes)
            means = np.einsum("sl,sl...->s...", node.table(p), table)
            table -= means[:, None]
            if node.parent >= 0:
                changes[self.nodes[node.parent].cells] += means[node.link]
        return changes

    def probabilities(self, p: Floats) -> Floats:
        """q."""
        q = p.copy()
        for node in self.nodes:
            if node.parent >= 0:
                node.table(q)[:] *= self._inflow(node, q)[:, None]
        return q

    def second_moments(self, p: Floats, q: Floats) -> Floats:
        """E(T T')."""
        moments = np.zeros((self.n_cells, self.n_cells))
        for node in self.nodes:
            start = node.cells.start
            if node.parent < 0:
                by_state = q[None, :start]
            else:
                into_states = np.arange(node.n_states)[:, None] == node.link
                by_state = into_states @ moments[self.nodes[node.parent].cells, :start]
            with_earlier = (node.table(p)[:, :, None] * by_state[:, None, :]).reshape(-1, start) if start else 0.0
            moments[node.cells, :start] = with_earlier
            moments[:start, node.cells] = np.transpose(with_earlier)
            moments[node.cells, node.cells] = np.diag(q[node.cells])
        return moments

    def curvature_weights(self, p: Floats, gradient: Floats) -> Floats:
        """The w for which gradient'log p has the Hessian -J' diag(w) J in the potentials, where J is `centred`.

        It is the state's own total of the gradient, plus what reaches the state of the parent's excess.
        """
        weights = self.state_totals(gradient) * p
        for node in self.nodes:
            if node.parent >= 0:
                node.table(weights)[:] += node.table(p) * self._inflow(node, weights - gradient)[:, None]
        return weights

    def _inflow(self, node: Node, values: Floats) -> Floats:
        """For each state of a node, the sum of the values in the parent's cells that lead to it."""
        return np.bincount(node.link, values[self.nodes[node.parent].cells], node.n_states)

    # Cells of the whole table

    def cells_of(self, node: Node, codes: Ints) -> Ints:
        """For rows of levels of all the variables, their cell within a node."""
        return flat_index(codes, tuple(map(len, self.variables)), node.axes)

    def draw(self, p: Floats, n_subjects: int, rng: np.random.Generator) -> Ints:
        """Subjects x variables: a sample from the distribution."""
        shape = tuple(map(len, self.variables))
        codes = np.zeros((n_subjects, len(shape)), code_type([v.n_codes for v in self.variables]), order="F")
        for node in self.nodes:
            bounds = node.table(p).cumsum(axis=1)[flat_index(codes, shape, node.axes[:-1])]
            codes[:, node.axes[-1]] = (rng.random((n_subjects, 1)) * bounds[:, -1:] >= bounds[:, :-1]).sum(axis=1)
        return codes

    def relabelled(self, values: Floats, axis: int, order: Ints) -> Floats:
        """A vector over the cells, after level `order[j]` of a variable has become its level j."""
        parts = []
        for node in self.nodes:
            table = values[node.cells].reshape(node.shape)
            parts.append(table.take(order, node.axes.index(axis)) if axis in node.axes else table)
        return np.concatenate([part.ravel() for part in parts])

    def describe(self, cell: int, state_alone: bool = False) -> str:
        """One cell in words, as in "y2=1 | y1=3"; or only its state."""
        node = next(node for node in self.nodes if cell < node.cells.stop)
        codes = np.unravel_index(cell - node.cells.start, node.shape)
        variables = [self.variables[axis] for axis in node.axes]
        *state, own = (f"{v.name}={v.levels[code]}" for v, code in zip(variables, codes, strict=True))
        if state_alone:
            return f"{variables[-1].name} after {', '.join(state)}"
        return f"{own} | {', '.join(state)}" if state else own


def _require_narrow(variables: tuple[Variable, ...], families: list[tuple[int, ...]]) -> None:
    """Refuse a tree whose nodes have too many cells."""
    sizes = [prod(len(variables[axis]) for axis in axes) for axes in families]
    if sum(sizes) > MOST_CELLS:
        widest = families[sizes.index(max(sizes))]
        raise TooLargeError(
            f"The junction tree of this model is too wide: its tables have {count_text(sum(sizes))} cells in all, and "
            f"the limit is {MOST_CELLS:,}. The largest is that of {listing(repr(variables[a].name) for a in widest)}, "
            f"with {count_text(max(sizes))}. Use a lower order, fewer classes or fewer interactions."
        )
    require_memory(_BYTES_A_PAIR * sum(sizes) ** 2, f"A junction tree of {sum(sizes):,} cells")
