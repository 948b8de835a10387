"""Margins, M'w and M D M' for cells whose variables are packed into a few groups.

A group holds some marginal tables, and its "state" is the joint level of their variables. One pass over the cells,
which sums by state, then serves all the tables of the group. M is (n_margins, n_cells), and is known by the packing:

states : (n_groups, n_cells)
    The state of each group in each cell.
first : (n_groups + 1,)
    Where each group's states begin among the rows of `members`.
widths : (n_groups,)
    The number of tables in each group.
members : (first[-1], widths.max())
    `members[first[g] + s, :widths[g]]` are the rows of M that state s of group g adds to, one for each table.
"""

import numpy as np

from mphsparse.kernels.jit import kernel, light_kernel
from mphsparse.runtime.arrays import Floats, Ints


@light_kernel
def margins(states: Ints, first: Ints, widths: Ints, members: Ints, m: Floats, out: Floats, g0: int, g1: int) -> None:
    """out += M m, for the groups g0..g1.

    Parameters
    ----------
    states, first, widths, members : read
        The packing, as at the top of this module.
    m : (n_cells,), read
    out : (n_margins,), updated
        Groups share no entry of it, so they can run at once.
    g0, g1 : int
    """
    for g in range(g0, g1):
        totals = np.zeros(first[g + 1] - first[g])
        state = states[g]
        for i in range(len(m)):
            totals[state[i]] += m[i]
        for s in range(len(totals)):
            for j in range(widths[g]):
                out[members[first[g] + s, j]] += totals[s]


@light_kernel
def spread(states: Ints, first: Ints, widths: Ints, members: Ints, w: Floats, out: Floats, i0: int, i1: int) -> None:
    """out += M'w, for the cells i0..i1.

    Parameters
    ----------
    states, first, widths, members : read
        The packing, as at the top of this module.
    w : (n_margins,), read
    out : (n_cells,), updated in i0..i1
    i0, i1 : int
    """
    part = out[i0:i1]
    for g in range(len(widths)):
        values = np.zeros(first[g + 1] - first[g])
        state = states[g, i0:i1]
        for s in range(len(values)):
            for j in range(widths[g]):
                values[s] += w[members[first[g] + s, j]]
        for i in range(len(part)):
            part[i] += values[state[i]]


@light_kernel
def gram(
    states: Ints, first: Ints, ptr: Ints, places: Ints, owned: Ints, starts: Ints, weights: Floats, out: Floats, a: int
) -> None:
    """Fill the entries of A diag(weights) A' that join group a with itself and with the groups before it.

    A is M, or any matrix of zeros and ones in which each row is decided by the state of one group, which owns it. It
    takes one pass over the cells for each group b <= a, which sums the weights by the states of a and b.

    Parameters
    ----------
    states, first : read
        The packing, as at the top of this module.
    ptr : (first[-1] + 1,), read
        State s of group g has the entries `ptr[first[g] + s]:ptr[first[g] + s + 1]` of `places`.
    places : read
        The rows in which the state has a one, by their place among those that its group owns.
    owned : (n_rows,), read
        The rows of A, group by group.
    starts : (n_groups + 1,), read
        Where each group begins in `owned`.
    weights : (n_cells,), read
    out : (n_rows, n_rows), updated
        It is zero at first. Groups share no entry of it, so they can run at once.
    a : int
    """
    n_a = first[a + 1] - first[a]
    state_a = states[a]
    ptr_a = ptr[first[a] : first[a + 1] + 1]
    rows_a = owned[starts[a] : starts[a + 1]]

    totals = np.zeros(n_a)
    for i in range(len(weights)):
        totals[state_a[i]] += weights[i]
    for s in range(n_a):
        for p in range(ptr_a[s], ptr_a[s + 1]):
            for q in range(ptr_a[s], ptr_a[s + 1]):
                out[rows_a[places[p]], rows_a[places[q]]] += totals[s]

    for b in range(a):
        state_b = states[b]
        rows_b = owned[starts[b] : starts[b + 1]]
        joint = np.zeros((first[b + 1] - first[b], n_a))
        for i in range(len(weights)):
            joint[state_b[i], state_a[i]] += weights[i]

        by_row_of_b = _by_rows(joint, ptr[first[b] : first[b + 1] + 1], places, len(rows_b))
        by_state_of_a = np.zeros((n_a, len(rows_b)))
        for s in range(n_a):
            for j in range(len(rows_b)):
                by_state_of_a[s, j] = by_row_of_b[j, s]
        block = _by_rows(by_state_of_a, ptr_a, places, len(rows_a))
        for i in range(len(rows_a)):
            for j in range(len(rows_b)):
                out[rows_a[i], rows_b[j]] = block[i, j]
                out[rows_b[j], rows_a[i]] = block[i, j]


@light_kernel
def _by_rows(by_state: Floats, ptr: Ints, places: Ints, n_rows: int) -> Floats:
    """For each row that a group owns, the sum of the rows of `by_state` over the states that have a one in it."""
    sums = np.zeros((n_rows, by_state.shape[1]))
    for s in range(len(by_state)):
        for p in range(ptr[s], ptr[s + 1]):
            row = places[p]
            for j in range(by_state.shape[1]):
                sums[row, j] += by_state[s, j]
    return sums


@kernel
def along_axis(values: Floats, starts: Ints, size: int, stride: int, gather: bool) -> None:
    """Along one axis of a flat table: add the later levels to the first, or the first to each later one.

    Parameters
    ----------
    values : (n_cells,), updated
        The table, in C order.
    starts : (n_slabs,), read
        Where the slabs to work on begin. A slab is `size` rows of length `stride`, one for each level.
    size, stride : int
        Those of the axis.
    gather : bool
        Whether to add to the first level. The other choice is the transposed map.
    """
    for start in starts:
        for level in range(1, size):
            first = np.uint64(start)
            later = np.uint64(start + level * stride)
            target, source = (first, later) if gather else (later, first)
            for j in range(np.uint64(stride)):
                values[target + j] += values[source + j]
