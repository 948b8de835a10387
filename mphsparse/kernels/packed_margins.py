"""Margins, M'w and M D M' for cells whose variables are packed into a few groups.

`states[g, i]` is the joint level of group g's variables in cell i. `members[first[g] + s, :widths[g]]` are the
margin entries that state s of group g adds to. One pass over the cells then serves all the margins of a group.
"""

import numpy as np

from mphsparse.kernels.jit import kernel
from mphsparse.runtime.arrays import Floats, Ints


@kernel
def margins(states: Ints, first: Ints, widths: Ints, members: Ints, m: Floats, out: Floats, g0: int, g1: int) -> None:
    """out += M m, for the groups g0..g1."""
    for g in range(g0, g1):
        totals, state = np.zeros(first[g + 1] - first[g]), states[g]
        for i in range(len(m)):
            totals[state[i]] += m[i]
        for s in range(len(totals)):
            for j in range(widths[g]):
                out[members[first[g] + s, j]] += totals[s]


@kernel
def spread(states: Ints, first: Ints, widths: Ints, members: Ints, w: Floats, out: Floats, i0: int, i1: int) -> None:
    """out += M'w, for the cells i0..i1."""
    part = out[i0:i1]
    for g in range(len(widths)):
        values, state = np.zeros(first[g + 1] - first[g]), states[g, i0:i1]
        for s in range(len(values)):
            for j in range(widths[g]):
                values[s] += w[members[first[g] + s, j]]
        for i in range(len(part)):
            part[i] += values[state[i]]


@kernel
def gram(
    states: Ints, first: Ints, widths: Ints, members: Ints, weights: Floats, half: Floats, owned: Ints, starts: Ints,
    a: int,
) -> None:  # fmt: skip
    """Fill group a's rows of `half`, where half + half' = M diag(weights) M'.

    `owned[starts[g]:starts[g + 1]]` are the margin entries of group g.
    """
    line = np.zeros(len(half))
    n_a, state_a = first[a + 1] - first[a], states[a]
    for b in range(a + 1):
        n_b, state_b = first[b + 1] - first[b], states[b]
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
    """In each slab of `size` rows of length `stride`: add the later rows to the first, or else the first to each."""
    for start in starts:
        for level in range(1, size):
            first, later = np.uint64(start), np.uint64(start + level * stride)
            target, source = (first, later) if gather else (later, first)
            for j in range(np.uint64(stride)):
                values[target + j] += values[source + j]
