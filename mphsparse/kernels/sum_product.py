"""Sum-product on a network of conditional tables, for one row of answers at a time.

`tables.structured.network` defines nodes, states and cells. T is the vector with a one for the cell that a subject is
in at each node. A row involves only its *active* cells, those that agree with its answers. A node below which the row
has no answer sums to one, and is skipped. So the cost of a row is that of what it shows, and not that of the network.
"""

from typing import NamedTuple

import numpy as np

from mphsparse.kernels.jit import lean_kernel, lean_part
from mphsparse.runtime.arrays import Bools, Floats, Ints

_LEAST_SCALE = 1e-150  # a running product below this is moved into the sum of logs, far from underflow


class Nodes(NamedTuple):
    """A network, as arrays of int64 with an entry for each node; the starts have one more."""

    n_levels: Ints
    parent: Ints  # -1 for a root
    cell_start: Ints
    state_start: Ints
    link_start: Ints
    link: Ints  # from link_start[node] on: the node's state for each cell of its parent
    evidence_start: Ints
    evidence: Bools  # from evidence_start[node] on: codes x levels, true where the code may be the level


class _Active(NamedTuple):
    """Work space for one row. A *slot* is an active state; cells and slots are numbered in the order of the nodes."""

    needed: Bools  # for each node: whether it or one below it has an answer
    first_cell: Ints  # for each node, and one more
    first_slot: Ints
    cell: Ints  # for each active cell: its number in the network,
    slot: Ints  # its slot,
    conditional: Floats  # its probability given its slot and the row,
    posterior: Floats  # and its probability given the row
    state: Ints  # for each slot: its state within its node,
    mass: Floats  # and the message that it sends up; later its probability given the row
    slot_of_state: Ints  # for each state of the network: its slot, or -1
    slot_of_link: Ints  # from link_start[node] on: the node's slot for each active cell of its parent


def _work_space(nodes: Nodes) -> _Active:
    n_nodes = len(nodes.parent)
    n_cells = nodes.cell_start[-1]
    n_states = nodes.state_start[-1]
    return _Active(
        np.zeros(n_nodes, np.bool_),
        np.zeros(n_nodes + 1, np.int64),
        np.zeros(n_nodes + 1, np.int64),
        np.empty(n_cells, np.int64),
        np.empty(n_cells, np.int64),
        np.empty(n_cells),
        np.empty(n_cells),
        np.empty(n_states, np.int64),
        np.empty(n_states),
        np.full(n_states, -1, np.int64),
        np.empty(len(nodes.link), np.int64),
    )


@lean_part
def _clear(values: Floats, start: int, stop: int) -> None:
    """An assignment to a slice would take far longer to compile."""
    for i in range(start, stop):
        values[i] = 0.0


@lean_part
def _infer(nodes: Nodes, p: Floats, codes: Ints, active: _Active) -> float:
    """Fill in the active cells of one row and their probabilities, and return the log probability of the row."""
    n_levels, parents, cell_start, state_start, link_start, link, evidence_start, evidence = nodes
    needed, first_cell, first_slot, cells, slots, conditional, posterior, states, mass, slot_of_state, slot_of_link = (
        active
    )
    n_nodes = len(parents)

    for node in range(n_nodes):
        needed[node] = False
    for node in range(n_nodes - 1, -1, -1):
        if needed[node] or codes[node] != n_levels[node]:
            needed[node] = True
            if parents[node] >= 0:
                needed[parents[node]] = True

    # Downwards: list the slots that the parent's active cells lead to, and the cells in them that the answer allows.
    n_cells = 0
    n_slots = 0
    for node in range(n_nodes):
        parent = parents[node]
        if needed[node] and parent < 0:
            states[n_slots] = 0
            n_slots += 1
        elif needed[node]:
            for a in range(first_cell[parent], first_cell[parent + 1]):
                state = link[link_start[node] + cells[a] - cell_start[parent]]
                if slot_of_state[state_start[node] + state] < 0:
                    slot_of_state[state_start[node] + state] = n_slots
                    states[n_slots] = state
                    n_slots += 1
                slot_of_link[link_start[node] + a - first_cell[parent]] = slot_of_state[state_start[node] + state]

        size = n_levels[node]
        code = codes[node]
        for slot in range(first_slot[node], n_slots):
            slot_of_state[state_start[node] + states[slot]] = -1
            for level in range(code if code < size else 0, code + 1 if code < size else size):
                cell = cell_start[node] + states[slot] * size + level
                if evidence[evidence_start[node] + code * size + level] and p[cell] > 0:
                    cells[n_cells] = cell
                    slots[n_cells] = slot
                    conditional[n_cells] = p[cell]
                    n_cells += 1
        first_cell[node + 1] = n_cells
        first_slot[node + 1] = n_slots

    # Upwards: each slot sends the probability of the answers below it, scaled to a sum of one.
    _clear(mass, 0, n_slots)
    log_scale = 0.0
    scale = 1.0
    for node in range(n_nodes - 1, -1, -1):
        if not needed[node]:
            continue
        total = 0.0
        for a in range(first_cell[node], first_cell[node + 1]):
            mass[slots[a]] += conditional[a]
            total += conditional[a]
        if not total > 0:
            for any_node in range(n_nodes + 1):
                first_cell[any_node] = 0
            return -np.inf
        for a in range(first_cell[node], first_cell[node + 1]):
            if conditional[a] > 0:
                conditional[a] /= mass[slots[a]]
        parent = parents[node]
        if parent >= 0 and first_slot[node + 1] - first_slot[node] > 1:
            for a in range(first_cell[parent], first_cell[parent + 1]):
                conditional[a] *= mass[slot_of_link[link_start[node] + a - first_cell[parent]]] / total
        scale *= total
        if scale < _LEAST_SCALE:
            log_scale += np.log(scale)
            scale = 1.0

    # Downwards again: the probability of each slot, and then of its cells.
    _clear(mass, 0, n_slots)
    for node in range(n_nodes):
        parent = parents[node]
        if first_slot[node + 1] - first_slot[node] == 1:
            mass[first_slot[node]] = 1.0
        elif needed[node]:
            for a in range(first_cell[parent], first_cell[parent + 1]):
                mass[slot_of_link[link_start[node] + a - first_cell[parent]]] += posterior[a]
        for a in range(first_cell[node], first_cell[node + 1]):
            posterior[a] = mass[slots[a]] * conditional[a]
    return log_scale + np.log(scale)


@lean_part
def _add_covariance(nodes: Nodes, active: _Active, weight: float, V: Floats, reach: Ints, half: Floats) -> None:
    """Add weight times Cov(T | row) to half + half'. V (cells x cells) and `reach` (2 x nodes) are work space.

    A node with one slot is independent of all before it, and begins a *group*; any other is in that of its parent.
    V[a, b] is the covariance of two active cells of one group, where b is of the node of a or an earlier one.
    """
    first_cell = active.first_cell
    cells = active.cell
    posterior = active.posterior
    group, group_start = reach[0], reach[1]
    for node in range(len(nodes.parent)):
        start = first_cell[node]
        stop = first_cell[node + 1]
        group[node] = node
        group_start[node] = start
        if stop - start < 2:
            continue

        # A cell covaries with earlier ones through its slot, which is a sum of the parent's cells.
        if active.first_slot[node + 1] - active.first_slot[node] > 1:
            parent = nodes.parent[node]
            group[node] = group[parent]
            group_start[node] = low = group_start[parent]
            parent_stop = first_cell[parent + 1]
            for a in range(start, stop):
                row = V[a]
                if a > start and active.slot[a] == active.slot[a - 1]:
                    for j in range(low, start):
                        row[j] = V[a - 1, j]
                    continue
                _clear(row, low, start)
                for b in range(first_cell[parent], parent_stop):
                    if active.slot_of_link[nodes.link_start[node] + b - first_cell[parent]] != active.slot[a]:
                        continue
                    for j in range(low, parent_stop):
                        row[j] += V[b, j]
                    for sibling in range(parent + 1, node):
                        if group[sibling] == group[node]:
                            for j in range(first_cell[sibling], first_cell[sibling + 1]):
                                row[j] += V[j, b]
            for a in range(start, stop):
                row = V[a]
                sums = half[cells[a]]
                for j in range(low, start):
                    row[j] *= active.conditional[a]
                    sums[cells[j]] += weight * row[j]

        for a in range(start, stop):
            for b in range(start, stop):
                V[a, b] = posterior[a] * ((a == b) - posterior[b])
                half[cells[a], cells[b]] += weight * V[a, b] / 2


def row_sums(
    nodes: Nodes,
    p: Floats,
    codes: Ints,
    weights: Floats,
    logs: Floats,
    counts: Floats,
    covariances: Floats,
    products: Floats,
    means: Floats,
) -> None:
    """Sum over rows of answers. An output without rows is not computed.

    Parameters
    ----------
    nodes : Nodes
    p : (cells,) the conditional probabilities
    codes : (rows, nodes) of int32; the number of a node's levels is a missing answer
    weights : (rows,)
    logs : (rows,), written: the log probability of each row
    counts : (cells,), added to: the weighted sum of E(T | row)
    covariances : (cells, cells), added to: a matrix that with its transpose adds up to the sum of Cov(T | row)
    products : (cells, cells), added to: the same for E(T | row) E(T | row)'
    means : (rows, cells), written where it is not zero: E(T | row)
    """
    scratch = _work_space(nodes), np.empty(covariances.shape), np.empty((2, len(nodes.parent)), np.int64)
    _add_rows(nodes, p, codes, weights, logs, counts, covariances, products, means, *scratch)


@lean_kernel
def _add_rows(
    nodes: Nodes,
    p: Floats,
    codes: Ints,
    weights: Floats,
    logs: Floats,
    counts: Floats,
    covariances: Floats,
    products: Floats,
    means: Floats,
    active: _Active,
    V: Floats,
    reach: Ints,
) -> None:
    cells = active.cell
    posterior = active.posterior
    for row in range(len(codes)):
        logs[row] = _infer(nodes, p, codes[row], active)
        n_active = active.first_cell[-1]
        weight = weights[row]
        for a in range(n_active):
            counts[cells[a]] += weight * posterior[a]
        if len(covariances):
            _add_covariance(nodes, active, weight, V, reach, covariances)
        if len(products):
            for a in range(n_active):
                sums = products[cells[a]]
                factor = weight * posterior[a]
                for b in range(a):
                    sums[cells[b]] += factor * posterior[b]
                sums[cells[a]] += factor * posterior[a] / 2
        if len(means):
            for a in range(n_active):
                means[row, cells[a]] = posterior[a]
