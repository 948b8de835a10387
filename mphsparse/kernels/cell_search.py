"""Maximize a sum of marginal tables over the cells of a table too large to list."""

import numpy as np

from mphsparse.kernels.jit import kernel
from mphsparse.runtime.arrays import Floats, Ints

_LEAST_GAIN = 1e-12  # a move must gain more than rounding error, or the climb could cycle among ties
_LEAST_IMPROVEMENT = 1e-10  # a branch must beat the worst kept cell by this, or every tie would be searched
_CELLS_PER_NODE = 128  # of the tail: so many are listed in about the time of one node

Updates = tuple[Ints, Ints, Ints, Ints, Ints, Ints, Floats]  # see `branch`


@kernel
def climb(
    codes: Ints, shape: Ints, offsets: Ints, ptr: Ints, blocks: Ints, strides: Ints, v: Floats, start: int, stop: int
) -> None:
    """Move the cells start..stop uphill, one variable at a time, to a local maximum.

    A cell's value is the sum over the marginal tables of its entry in each.

    Parameters
    ----------
    codes : (n_cells, n_variables), updated in start..stop
        The level of each variable in each cell; of a signed type.
    shape : (n_variables,), read
        The number of levels of each variable.
    offsets : (n_tables + 1,), read
        Where each marginal table begins in `v`.
    ptr : (n_variables + 1,), read
        Variable j has the entries `ptr[j]:ptr[j + 1]` of `blocks` and `strides`.
    blocks, strides : (n_uses,), read
        A table that holds the variable, and the variable's stride in that table.
    v : (n_margins,), read
        The marginal tables, flat and one after the other.
    start, stop : int
    """
    for i in range(start, stop):
        cell = codes[i]
        entry = offsets.copy()  # the cell's place in v, for each table
        for j in range(len(shape)):
            for p in range(ptr[j], ptr[j + 1]):
                entry[blocks[p]] += cell[j] * strides[p]
        improved = True
        while improved:
            improved = False
            for j in range(len(shape)):
                best = 0  # the change of level
                best_gain = _LEAST_GAIN
                for move in range(-cell[j], shape[j] - cell[j]):
                    gain = 0.0
                    for p in range(ptr[j], ptr[j + 1] if move else ptr[j]):
                        gain += v[entry[blocks[p]] + move * strides[p]] - v[entry[blocks[p]]]
                    if gain > best_gain:
                        best = move
                        best_gain = gain
                if best:
                    cell[j] += best
                    for p in range(ptr[j], ptr[j + 1]):
                        entry[blocks[p]] += best * strides[p]
                    improved = True


@kernel
def branch(
    first: Ints,
    updates: Updates,
    tail: int,
    within_tail: Floats,
    low: Ints,
    high: Ints,
    cell: Ints,
    fields: Floats,
    sums: Floats,
    found: Ints,
    values: Floats,
    depth: int,
    budget: int,
) -> tuple[int, int]:
    """Depth-first branch and bound over the cells with low <= cell < high. It can be stopped and resumed.

    The variables are set in order. A "field" has an entry for each level of each variable, which bounds from above
    what that level adds to the value, given the variables set so far. Setting a variable tightens later ones' fields.
    The settings of the last few variables, the "tail", are listed at once, which is faster than bounding them.

    Parameters
    ----------
    first : (n_variables + 1,), read
        Where each variable's levels begin in a field.
    updates : tuple, read
        The tightenings. Each adds one row of a table, chosen by the levels already set, to one variable's field.

        - ptr, (n_variables + 1,): setting variable j makes the updates `ptr[j]:ptr[j + 1]`.
        - target, (n_updates,): the variable whose field changes.
        - offset, (n_updates + 1,): where the update's rows begin in `table`.
        - term_ptr, (n_updates + 1,): update u has the terms `term_ptr[u]:term_ptr[u + 1]`.
        - term_variable, term_stride, (n_terms,): each term moves the row by that variable's level times the stride.
        - table, flat: the rows of all the updates.
    tail : int
        The first variable of the tail, which may be empty.
    within_tail : (n_tail_cells,), read
        For each setting of the tail, in C order, the sum of the updates that its variables make.
    low, high : (n_variables,), read
        The range of levels to search. In the tail it is the whole range.
    cell : (n_variables,), updated
        The levels last tried, down to `depth`. At first it is `low - 1`.
    fields : (n_variables + 1, first[-1]), updated
        Row d is the field with the variables before d set. The caller gives row 0.
    sums : (n_variables,), updated
        Entry d is what the variables before d add. The caller gives entry 0.
    found : (n_kept, n_variables), updated
        The best cells so far. A better one replaces the worst.
    values : (n_kept,), updated
        Their values, as a heap with the least first. At first, the value that a cell must exceed.
    depth : int
        The variable to resume at; at first 0.
    budget : int
        The most nodes to visit.

    Returns
    -------
    depth : int
        The variable to resume at, or -1 if the search is complete.
    nodes : int
        The nodes visited.
    """
    ptr, target, offset, term_ptr, term_variable, term_stride, table = updates
    last = len(low) - 1
    listed = np.empty(len(within_tail))
    nodes = 0
    while depth >= 0 and nodes < budget:
        cell[depth] += 1
        if cell[depth] >= high[depth]:
            depth -= 1
            continue
        nodes += 1
        value = sums[depth] + fields[depth, first[depth] + cell[depth]]

        # Tighten the fields of the later variables.
        for q in range(first[depth + 1], first[last + 1]):
            fields[depth + 1, q] = fields[depth, q]
        for u in range(ptr[depth], ptr[depth + 1]):
            row = offset[u]
            at = first[target[u]]
            for t in range(term_ptr[u], term_ptr[u + 1]):
                row += cell[term_variable[t]] * term_stride[t]
            for level in range(first[target[u] + 1] - at):
                fields[depth + 1, at + level] += table[row + level]

        # Go deeper only if the best level of every later variable could beat a kept cell.
        bound = value
        for j in range(depth + 1, last + 1):
            best = fields[depth + 1, first[j]]
            for q in range(first[j] + 1, first[j + 1]):
                best = max(best, fields[depth + 1, q])
            bound += best
        if not bound > values[0] + _LEAST_IMPROVEMENT:
            continue
        if depth + 1 < tail:
            depth += 1
            sums[depth] = value
            cell[depth] = low[depth] - 1
            continue

        nodes += 1 + len(listed) // _CELLS_PER_NODE
        if _list_tail(first, tail, fields[tail], value, within_tail, values[0] + _LEAST_IMPROVEMENT, listed):
            for place in range(len(listed)):
                if listed[place] > values[0] + _LEAST_IMPROVEMENT:
                    rest = place
                    for j in range(last, tail - 1, -1):
                        cell[j] = rest % high[j]
                        rest //= high[j]
                    _replace_worst(found, values, cell, listed[place])
    return depth, nodes


@kernel
def _list_tail(
    first: Ints, tail: int, field: Floats, value: float, within_tail: Floats, floor: float, listed: Floats
) -> int:
    """Put into `listed` the cell's value at each setting of the tail, and count those above `floor`."""
    listed[0] = value
    n_done = 1
    for j in range(len(first) - 2, tail - 1, -1):
        done = listed[:n_done]
        for level in range(1, first[j + 1] - first[j]):
            further = listed[level * n_done : (level + 1) * n_done]
            added = field[first[j] + level]
            for i in range(n_done):
                further[i] = done[i] + added
        added = field[first[j]]
        for i in range(n_done):
            done[i] += added
        n_done *= first[j + 1] - first[j]

    n_above = 0
    for i in range(len(listed)):
        listed[i] += within_tail[i]
        n_above += listed[i] > floor
    return n_above


@kernel
def _replace_worst(found: Ints, values: Floats, cell: Ints, value: float) -> None:
    """Put a cell at the top of the heap, and let it sink to its place."""
    place = 0
    while True:
        child = 2 * place + 1
        if child + 1 < len(values) and values[child + 1] < values[child]:
            child += 1
        if child >= len(values) or values[child] >= value:
            break
        values[place] = values[child]
        for j in range(len(cell)):
            found[place, j] = found[child, j]
        place = child
    values[place] = value
    for j in range(len(cell)):
        found[place, j] = cell[j]
