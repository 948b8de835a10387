"""Maximize a sum of marginal tables over the cells of a table too large to list."""

from mphsparse.kernels.jit import kernel
from mphsparse.runtime.arrays import Floats, Ints

_LEAST_GAIN = 1e-12  # a move must gain more than rounding error, or the climb could cycle among ties
_LEAST_IMPROVEMENT = 1e-10  # a branch must beat the worst kept cell by this, or every tie would be searched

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
    low, high : (n_variables,), read
        The range of levels to search.
    cell : (n_variables,), updated
        The levels last tried, down to `depth`. At first it is `low - 1`.
    fields : (n_variables, first[-1]), updated
        Row d is the field with the variables before d set. The caller gives row 0.
    sums : (n_variables,), updated
        Entry d is what the variables before d add. The caller gives entry 0.
    found : (n_kept, n_variables), updated
        The best cells so far, in no order. A better one replaces the worst.
    values : (n_kept,), updated
        Their values. At first, the value that a cell must exceed.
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
    floor = values.min() + _LEAST_IMPROVEMENT
    nodes = 0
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
                floor = values.min() + _LEAST_IMPROVEMENT
            continue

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
        if bound > floor:
            depth += 1
            sums[depth] = value
            cell[depth] = low[depth] - 1
    return depth, nodes
