"""Maximize a sum of marginal tables over the cells of a table too large to list."""

from mphsparse.kernels.jit import kernel
from mphsparse.runtime.arrays import Floats, Ints


@kernel
def climb(
    codes: Ints, shape: Ints, offsets: Ints, ptr: Ints, blocks: Ints, strides: Ints, v: Floats, start: int, stop: int
) -> None:
    """Move the cells start..stop uphill, one variable at a time, to a local maximum.

    Variable j is in the margins `blocks[ptr[j]:ptr[j + 1]]`, with those `strides`; margin b begins at `offsets[b]`.
    """
    for i in range(start, stop):
        cell, entry = codes[i], offsets.copy()
        for j in range(len(shape)):
            for p in range(ptr[j], ptr[j + 1]):
                entry[blocks[p]] += cell[j] * strides[p]
        improved = True
        while improved:
            improved = False
            for j in range(len(shape)):
                best, best_gain = 0, 1e-12
                for move in range(-cell[j], shape[j] - cell[j]):
                    gain = 0.0
                    for p in range(ptr[j], ptr[j + 1] if move else ptr[j]):
                        gain += v[entry[blocks[p]] + move * strides[p]] - v[entry[blocks[p]]]
                    if gain > best_gain:
                        best, best_gain = move, gain
                if best:
                    cell[j] += best
                    for p in range(ptr[j], ptr[j + 1]):
                        entry[blocks[p]] += best * strides[p]
                    improved = True


@kernel
def branch(
    first: Ints, updates: tuple[Ints, Ints, Ints, Ints, Ints, Ints, Floats], low: Ints, high: Ints, cell: Ints,
    fields: Floats, sums: Floats, found: Ints, values: Floats, depth: int, budget: int,
) -> tuple[int, int]:  # fmt: skip
    """Depth-first branch and bound over the cells with low <= cell < high. Returns the depth to resume at, or -1 at
    the end, and the nodes visited.

    With the variables before `depth` set, `sums[depth]` is the value so far, and `fields[depth, first[j] + level]`
    bounds what a later variable j adds at that level. Setting variable j adds, for each update u in
    `ptr[j]:ptr[j + 1]`, one row of `table` to the field of `target[u]`. The best cells replace the worst of `found`.
    """
    ptr, target, offset, term_ptr, term_variable, term_stride, table = updates
    last, floor, nodes = len(low) - 1, values.min() + 1e-10, 0
    while depth >= 0 and nodes < budget:
        cell[depth] += 1
        if cell[depth] >= high[depth]:
            depth -= 1
            continue
        nodes += 1
        value = sums[depth] + fields[depth, first[depth] + cell[depth]]
        if depth == last:
            if value > floor:
                worst = values.argmin()
                values[worst] = value
                for j in range(len(cell)):
                    found[worst, j] = cell[j]
                floor = values.min() + 1e-10
            continue
        for q in range(first[depth + 1], first[last + 1]):
            fields[depth + 1, q] = fields[depth, q]
        for u in range(ptr[depth], ptr[depth + 1]):
            row, at = offset[u], first[target[u]]
            for t in range(term_ptr[u], term_ptr[u + 1]):
                row += cell[term_variable[t]] * term_stride[t]
            for level in range(first[target[u] + 1] - at):
                fields[depth + 1, at + level] += table[row + level]
        bound = value
        for j in range(depth + 1, last + 1):
            best = fields[depth + 1, first[j]]
            for q in range(first[j] + 1, first[j + 1]):
                best = max(best, fields[depth + 1, q])
            bound += best
        if bound > floor:
            depth += 1
            sums[depth], cell[depth] = value, low[depth] - 1
    return depth, nodes
