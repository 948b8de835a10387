"""Values and exact sparse derivatives of a tape: a list of nodes, each a simple function of earlier ones.

Node i has the children `child[ptr[i]:ptr[i + 1]]`. Its gradient with respect to the margins is the sparse row
`j_ptr[i]:j_ptr[i + 1]`. The Hessian of a weighted sum of nodes is a weighted sum of outer products of such rows.
"""

import numpy as np

from mphsparse.kernels.jit import kernel
from mphsparse.runtime.arrays import Bools, Floats, Ints

INPUT = 0  # the margin entry number const
LINEAR = 1  # const + sum of coef * child
LOG = 2
EXP = 3
POWER = 4  # child ** const
XLOGX = 5
PRODUCT = 6  # of two children; two GHOST nodes follow it
GHOST = 7  # a + b or a - b, rescaled: the Hessian of a b is the difference of their outer products
EXTERNAL = 8  # const is its value, and coef its partial derivatives, both filled in by the caller


@kernel
def pattern(
    op: Ints, ptr: Ints, child: Ints, const: Floats, outputs: Ints, width: int, most: int
) -> tuple[Bools, Ints, Ints, Ints, Ints]:
    """Which nodes the outputs need, the pattern of their gradients, and the curvature terms.

    Term t is the outer product of the gradient of node `rows[t]`, and comes from the node `owners[t]`.
    `j_ptr` is returned empty if the pattern has more than `most` entries.
    """
    n = len(op)
    live = np.zeros(n, np.bool_)
    for i in outputs:
        live[i] = True
    for i in range(n - 1, -1, -1):
        if live[i]:
            for p in range(ptr[i], ptr[i + 1]):
                live[child[p]] = True
    j_ptr, j_index, seen = (
        np.zeros(n + 1, np.int64),
        np.empty(2 * len(child) + n + width, np.uint32),
        np.full(width, -1),
    )
    rows, owners, terms = np.empty(n, np.int64), np.empty(n, np.int64), 0
    for i in range(n):
        end = j_ptr[i]
        if end > most:
            return live, j_ptr[:0], j_index, rows, owners
        if end + width > len(j_index):
            j_index = np.concatenate((j_index, j_index))
        if live[i]:
            varying = 0
            if op[i] == INPUT:
                j_index[end] = int(const[i])
                end += 1
            for p in range(ptr[i], ptr[i + 1]):
                varying += j_ptr[child[p] + 1] > j_ptr[child[p]]
                for q in range(j_ptr[child[p]], j_ptr[child[p] + 1]):
                    if seen[j_index[q]] != i:
                        seen[j_index[q]], j_index[end] = i, j_index[q]
                        end += 1
            if LOG <= op[i] <= XLOGX and varying == 1:
                rows[terms], owners[terms] = child[ptr[i]], i
                terms += 1
            elif op[i] == PRODUCT and varying == 2:
                for ghost in range(i + 1, i + 3):
                    live[ghost], rows[terms], owners[terms] = True, ghost, i
                    terms += 1
        j_ptr[i + 1] = end
    return live, j_ptr, j_index[: j_ptr[n]], rows[:terms], owners[:terms]


@kernel
def values(op: Ints, ptr: Ints, child: Ints, coef: Floats, const: Floats, live: Bools, mu: Floats) -> Floats:
    """The value of every live node."""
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
                value[i] = np.log(x)
            elif op[i] == EXP:
                value[i] = np.exp(x)
            elif op[i] == POWER:
                value[i] = x ** const[i]
            elif op[i] == XLOGX:
                value[i] = 0.0 if x == 0.0 else x * np.log(x)
            else:
                value[i] = x * value[child[ptr[i] + 1]]
    return value


@kernel
def gradients(
    op: Ints, ptr: Ints, child: Ints, coef: Floats, const: Floats, live: Bools, value: Floats, j_ptr: Ints,
    j_index: Ints, width: int,
) -> tuple[Floats, Floats, Floats]:  # fmt: skip
    """The gradients on their pattern, each node's partial derivatives, and its second derivative if it has one
    child."""
    j_data, partial, second, work = np.empty(len(j_index)), coef.copy(), np.zeros(len(op)), np.zeros(width)
    for i in range(len(op)):
        if not live[i]:
            continue
        first = ptr[i]
        if op[i] == INPUT:
            j_data[j_ptr[i]] = 1.0
            continue
        if LOG <= op[i] <= XLOGX:
            x, power = value[child[first]], const[i]
            if op[i] == LOG:
                partial[first], second[i] = 1.0 / x, -1.0 / (x * x)
            elif op[i] == EXP:
                partial[first], second[i] = value[i], value[i]
            elif op[i] == POWER:
                partial[first], second[i] = power * x ** (power - 1.0), power * (power - 1.0) * x ** (power - 2.0)
            else:
                partial[first], second[i] = np.log(x) + 1.0, 1.0 / x
        elif op[i] == PRODUCT:
            partial[first], partial[first + 1] = value[child[first + 1]], value[child[first]]
        elif op[i] == GHOST:  # balance the two gradients, so that the difference of the squares loses no digits
            size_a = size_b = 0.0
            for q in range(j_ptr[child[first]], j_ptr[child[first] + 1]):
                size_a += abs(j_data[q])
            for q in range(j_ptr[child[first + 1]], j_ptr[child[first + 1] + 1]):
                size_b += abs(j_data[q])
            balance = np.sqrt(size_b / size_a) if size_a > 0.0 and size_b > 0.0 else 1.0
            partial[first], partial[first + 1] = balance, coef[first + 1] / balance
            second[i] = 0.5 * coef[first + 1]
        for p in range(first, ptr[i + 1]):
            for q in range(j_ptr[child[p]], j_ptr[child[p] + 1]):
                work[j_index[q]] += partial[p] * j_data[q]
        for q in range(j_ptr[i], j_ptr[i + 1]):
            j_data[q] = work[j_index[q]]
            work[j_index[q]] = 0.0
    return j_data, partial, second


@kernel
def adjoints(ptr: Ints, child: Ints, partial: Floats, outputs: Ints, weights: Floats) -> Floats:
    """The derivative of the weighted sum of the outputs with respect to each node."""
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
    op: Ints, ptr: Ints, child: Ints, coef: Floats, const: Floats, live: Bools, j_ptr: Ints, j_index: Ints, outputs:
    Ints, points: Floats, directions: Floats,
) -> tuple[Floats, Floats]:  # fmt: skip
    """The outputs at each of many points, and their derivatives along that point's columns of `directions`."""
    found, slopes = np.empty((len(points), len(outputs))), np.zeros((len(points), len(outputs), directions.shape[2]))
    for i in range(len(points)):
        value = values(op, ptr, child, coef, const, live, points[i])
        j_data = gradients(op, ptr, child, coef, const, live, value, j_ptr, j_index, points.shape[1])[0]
        for t, node in enumerate(outputs):
            found[i, t] = value[node]
            for q in range(j_ptr[node], j_ptr[node + 1]):
                for g in range(directions.shape[2]):
                    slopes[i, t, g] += j_data[q] * directions[i, j_index[q], g]
    return found, slopes
