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

from mphsparse.kernels.jit import kernel
from mphsparse.runtime.arrays import Floats, Ints


@kernel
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


@kernel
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


@kernel
def gram(
    states: Ints,
    first: Ints,
    widths: Ints,
    members: Ints,
    weights: Floats,
    half: Floats,
    owned: Ints,
    starts: Ints,
    a: int,
) -> None:
    """Fill group a's rows of `half`, where half + half' = M diag(weights) M'.

    It takes one pass over the cells for each group b <= a, which sums the weights by the states of a and b.

    Parameters
    ----------
    states, first, widths, members : read
        The packing, as at the top of this module.
    weights : (n_cells,), read
    half : (n_margins, n_margins), updated in the rows of group a
        It is zero at first.
    owned : (n_margins,), read
        The rows of M, group by group.
    starts : (n_groups + 1,), read
        Where each group begins in `owned`.
    a : int
    """
    line = np.zeros(len(half))  # the margins of group b, over the cells in one state of group a
    n_a = first[a + 1] - first[a]
    state_a = states[a]
    for b in range(a + 1):
        n_b = first[b + 1] - first[b]
        state_b = states[b]
        joint = np.zeros((n_a, n_b))
        for i in range(len(weights)):
            joint[state_a[i], state_b[i]] += weights[i]
        entries = owned[starts[b] : starts[b + 1]]
        for s in range(n_a):
            for t in range(n_b):
                if joint[s, t] != 0.0:
                    for j in range(widths[b]):
                        line[members[first[b] + t, j]] += joint[s, t] * (0.5 if a == b else 1.0)
            for j in range(widths[a]):
                row = half[members[first[a] + s, j]]
                for entry in entries:
                    row[entry] += line[entry]
            for entry in entries:
                line[entry] = 0.0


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
