"""Values and exact sparse derivatives of a tape: a list of nodes, each a simple function of earlier ones.

The gradient of a node with respect to the margins is a sparse row. The Hessian of a weighted sum of nodes is a weighted
sum of outer products of such rows. The kernels share these arrays, and only read them:

op : (n_nodes,)
    The kind of each node: one of the constants below.
ptr : (n_nodes + 1,)
    Node i has the entries `ptr[i]:ptr[i + 1]` of `child` and `coef`.
child, coef : (n_edges,)
    An earlier node, and its coefficient where the kind has one.
const : (n_nodes,)
    A number whose meaning depends on the kind.
live : (n_nodes,)
    Whether the outputs need the node. The others are skipped.
j_ptr, j_index : (n_nodes + 1,) and (n_entries,)
    The CSR pattern of the gradients, with a row for each node and a column for each margin entry.
outputs : (n_outputs,)
    The nodes that are asked for.
"""

import math

import numpy as np

from mphsparse.kernels.jit import kernel, light_kernel
from mphsparse.runtime.arrays import Bools, Floats, Ints

INPUT = 0  # the margin entry number const
LINEAR = 1  # const + sum of coef * child
LOG = 2  # LOG to XLOGX have one child. Keep them together, since they are tested for as a range.
EXP = 3
POWER = 4  # child ** const
XLOGX = 5  # child * log(child), which is zero at zero
PRODUCT = 6  # of two children; two GHOST nodes follow it
GHOST = 7  # a + b or a - b, rescaled: the Hessian of a b is the difference of their outer products
EXTERNAL = 8  # const is its value, and coef its partial derivatives, both filled in by the caller

_MOST_EXPONENT = 709.78  # beyond which exp overflows


@light_kernel
def pattern(
    op: Ints, ptr: Ints, child: Ints, const: Floats, outputs: Ints, width: int, most: int
) -> tuple[Bools, Ints, Ints, Ints, Ints]:
    """Which nodes the outputs need, the pattern of their gradients, and the terms of their curvature.

    Parameters
    ----------
    op, ptr, child, const, outputs : read
        As at the top of this module.
    width : int
        The number of margin entries.
    most : int
        The most entries that the pattern may have. Beyond that `j_ptr` comes back empty, and the rest means nothing.

    Returns
    -------
    live, j_ptr, j_index
        As at the top of this module.
    rows, owners : (n_terms,)
        Term t of the curvature is the outer product of the gradient of node `rows[t]`, and comes from `owners[t]`.
    """
    n = len(op)
    live = np.zeros(n, np.bool_)
    for i in outputs:
        live[i] = True
    for i in range(n - 1, -1, -1):
        if live[i]:
            for p in range(ptr[i], ptr[i + 1]):
                live[child[p]] = True

    j_ptr = np.zeros(n + 1, np.int64)
    j_index = np.empty(2 * len(child) + n + width, np.uint32)  # a first guess, doubled when a full row might not fit
    seen = np.full(width, -1)  # the latest node whose gradient has this margin entry
    rows = np.empty(n, np.int64)
    owners = np.empty(n, np.int64)
    terms = 0
    for i in range(n):
        end = j_ptr[i]
        if end > most:
            return live, j_ptr[:0], j_index, rows, owners
        if end + width > len(j_index):
            j_index = np.concatenate((j_index, j_index))
        if live[i]:
            varying = 0  # the children that depend on the margins
            if op[i] == INPUT:
                j_index[end] = int(const[i])
                end += 1
            for p in range(ptr[i], ptr[i + 1]):
                varying += j_ptr[child[p] + 1] > j_ptr[child[p]]
                for q in range(j_ptr[child[p]], j_ptr[child[p] + 1]):
                    if seen[j_index[q]] != i:
                        seen[j_index[q]] = i
                        j_index[end] = j_index[q]
                        end += 1
            if LOG <= op[i] <= XLOGX and varying == 1:
                rows[terms] = child[ptr[i]]
                owners[terms] = i
                terms += 1
            elif op[i] == PRODUCT and varying == 2:
                for ghost in range(i + 1, i + 3):
                    live[ghost] = True
                    rows[terms] = ghost
                    owners[terms] = i
                    terms += 1
        j_ptr[i + 1] = end
    return live, j_ptr, j_index[: j_ptr[n]], rows[:terms], owners[:terms]


@light_kernel
def values(op: Ints, ptr: Ints, child: Ints, coef: Floats, const: Floats, live: Bools, mu: Floats) -> Floats:
    """The value of every live node, as a new array (n_nodes,). Ghosts and the other nodes get zero.

    Parameters
    ----------
    op, ptr, child, coef, const, live : read
        As at the top of this module.
    mu : (width,), read
        The margins.
    """
    value = np.zeros(len(op))
    for i in range(len(op)):
        if not live[i] or op[i] == GHOST:
            continue
        if op[i] == INPUT:
            value[i] = mu[int(const[i])]
        elif op[i] == LINEAR:
            total = const[i]
            for p in range(ptr[i], ptr[i + 1]):
                total += coef[p] * value[child[p]]
            value[i] = total
        elif op[i] == EXTERNAL:
            value[i] = const[i]
        else:
            x = value[child[ptr[i]]]
            if op[i] == LOG:
                value[i] = math.log(x) if x > 0.0 else np.log(x)
            elif op[i] == EXP:
                value[i] = math.exp(x) if x < _MOST_EXPONENT else x * np.inf
            elif op[i] == POWER:
                value[i] = x ** const[i]
            elif op[i] == XLOGX:
                value[i] = x * math.log(x) if x > 0.0 else (0.0 if x == 0.0 else np.nan)
            else:  # PRODUCT
                value[i] = x * value[child[ptr[i] + 1]]
    return value


@light_kernel
def gradients(
    op: Ints,
    ptr: Ints,
    child: Ints,
    coef: Floats,
    const: Floats,
    live: Bools,
    value: Floats,
    j_ptr: Ints,
    j_index: Ints,
    width: int,
) -> tuple[Floats, Floats, Floats]:
    """The first and second derivatives of every live node.

    Parameters
    ----------
    op, ptr, child, coef, const, live, j_ptr, j_index : read
        As at the top of this module.
    value : (n_nodes,), read
        From `values`.
    width : int
        The number of margin entries.

    Returns
    -------
    j_data : (n_entries,)
        The gradients, on their pattern.
    partial : (n_edges,)
        The derivative of each node with respect to each of its children.
    second : (n_nodes,)
        The second derivative of a node of one child; the weight of a ghost's outer product; else zero.
    """
    j_data = np.empty(len(j_index))
    partial = coef.copy()
    second = np.zeros(len(op))
    work = np.zeros(width)  # one gradient, dense
    for i in range(len(op)):
        if not live[i]:
            continue
        first = ptr[i]
        if op[i] == INPUT:
            j_data[j_ptr[i]] = 1.0
            continue
        if LOG <= op[i] <= XLOGX:
            x = value[child[first]]
            power = const[i]
            if op[i] == LOG:
                partial[first] = 1.0 / x
                second[i] = -1.0 / (x * x)
            elif op[i] == EXP:
                partial[first] = value[i]
                second[i] = value[i]
            elif op[i] == POWER:
                partial[first] = power * x ** (power - 1.0)
                second[i] = power * (power - 1.0) * x ** (power - 2.0)
            else:  # XLOGX
                partial[first] = (value[i] / x if x != 0.0 else -np.inf) + 1.0  # log x + 1
                second[i] = 1.0 / x
        elif op[i] == PRODUCT:
            partial[first] = value[child[first + 1]]
            partial[first + 1] = value[child[first]]
        elif op[i] == GHOST:  # balance the two gradients, so that the difference of the squares loses no digits
            size_a = size_b = 0.0
            for q in range(j_ptr[child[first]], j_ptr[child[first] + 1]):
                size_a += abs(j_data[q])
            for q in range(j_ptr[child[first + 1]], j_ptr[child[first + 1] + 1]):
                size_b += abs(j_data[q])
            balance = np.sqrt(size_b / size_a) if size_a > 0.0 and size_b > 0.0 else 1.0
            partial[first] = balance
            partial[first + 1] = coef[first + 1] / balance
            second[i] = 0.5 * coef[first + 1]

        # The chain rule.
        for p in range(first, ptr[i + 1]):
            for q in range(j_ptr[child[p]], j_ptr[child[p] + 1]):
                work[j_index[q]] += partial[p] * j_data[q]
        for q in range(j_ptr[i], j_ptr[i + 1]):
            j_data[q] = work[j_index[q]]
            work[j_index[q]] = 0.0
    return j_data, partial, second


@light_kernel
def adjoints(ptr: Ints, child: Ints, partial: Floats, outputs: Ints, weights: Floats) -> Floats:
    """The derivative of the weighted sum of the outputs with respect to each node, as a new array (n_nodes,).

    Parameters
    ----------
    ptr, child, outputs : read
        As at the top of this module.
    partial : (n_edges,), read
        From `gradients`.
    weights : (n_outputs,), read
    """
    adjoint = np.zeros(len(ptr) - 1)
    if not weights.any():
        return adjoint
    for t in range(len(outputs)):
        adjoint[outputs[t]] += weights[t]
    for i in range(len(adjoint) - 1, -1, -1):
        if adjoint[i] != 0.0:
            for p in range(ptr[i], ptr[i + 1]):
                adjoint[child[p]] += adjoint[i] * partial[p]
    return adjoint


@kernel
def along(
    op: Ints,
    ptr: Ints,
    child: Ints,
    coef: Floats,
    const: Floats,
    live: Bools,
    j_ptr: Ints,
    j_index: Ints,
    outputs: Ints,
    points: Floats,
    directions: Floats,
) -> tuple[Floats, Floats]:
    """The outputs at each of many points, and their derivatives along that point's own directions.

    Parameters
    ----------
    op, ptr, child, coef, const, live, j_ptr, j_index, outputs : read
        As at the top of this module.
    points : (n_points, width), read
        The margins at each point.
    directions : (n_points, width, n_directions), read

    Returns
    -------
    found : (n_points, n_outputs)
    slopes : (n_points, n_outputs, n_directions)
    """
    found = np.empty((len(points), len(outputs)))
    slopes = np.zeros((len(points), len(outputs), directions.shape[2]))
    for i in range(len(points)):
        value = values(op, ptr, child, coef, const, live, points[i])
        j_data = gradients(op, ptr, child, coef, const, live, value, j_ptr, j_index, points.shape[1])[0]
        for t, node in enumerate(outputs):
            found[i, t] = value[node]
            for q in range(j_ptr[node], j_ptr[node + 1]):
                for g in range(directions.shape[2]):
                    slopes[i, t, g] += j_data[q] * directions[i, j_index[q], g]
    return found, slopes
