"""Sums over the unknown answers of Markov chains: forward-backward, and the variance of the complete score.

The places of all the subjects lie one after another. A place's *window* holds its own state and those of the `order`
places before it, or of as many as its subject has; `position` counts a subject's places from 0. A *cell* numbers the
states of a window in C order, the latest last. The *entries* `ptr[t]:ptr[t + 1]` are the cells that the answers allow
at place t. A place with several entries is *open*, and a run of open places within a subject is a *stretch*.
Stretches are independent of each other, as each begins from known states and ends in known states or with its subject.

With K states, a cell moves from the *memory* `cell // K` to the memory `cell % K ** order`.
"""

import numpy as np

from mphsparse.kernels.jit import kernel, vector_kernel
from mphsparse.runtime.arrays import Bools, Floats, Ints

_NEGLIGIBLE = 1e-30  # a squared change in the score that is rounding, so that its outer product is not worth adding
_PRODUCT_BLOCK = 128  # places in one GEMM: more spread the cost of a call, fewer keep its operands in the cache


@kernel
def positions(ptr: Ints) -> Ints:
    """The position of each place, where subject i has the places `ptr[i]:ptr[i + 1]` and `ptr[0]` is 0."""
    position = np.empty(ptr[-1], np.int64)
    for i in range(len(ptr) - 1):
        for t in range(ptr[i], ptr[i + 1]):
            position[t] = t - ptr[i]
    return position


@kernel
def list_cells(
    answers: Ints, position: Ints, order: int, n_states: int, state_ptr: Ints, states: Ints
) -> tuple[Ints, Ints]:
    """The entries of every place.

    Parameters
    ----------
    answers, position : (n_places,), read
    order, n_states : int
    state_ptr, states : CSR, read
        The states that each answer allows.

    Returns
    -------
    ptr : (n_places + 1,)
    cells : (n_entries,)
    """
    n = len(answers)
    ptr = np.zeros(n + 1, np.int64)
    for t in range(n):
        count = 1
        for s in range(t - min(position[t], order), t + 1):
            count *= state_ptr[answers[s] + 1] - state_ptr[answers[s]]
        ptr[t + 1] = ptr[t] + count

    cells = np.empty(ptr[n], np.int64)
    for t in range(n):
        first = ptr[t]
        cells[first] = 0
        count = 1
        for s in range(t - min(position[t], order), t + 1):
            begin = state_ptr[answers[s]]
            width = state_ptr[answers[s] + 1] - begin
            for j in range(count - 1, -1, -1):  # from the end, so that no cell is overwritten before it is extended
                stem = cells[first + j] * n_states
                for k in range(width):
                    cells[first + j * width + k] = stem + states[begin + k]
            count *= width
    return ptr, cells


@kernel
def _end_of_stretch(places: Ints, position: Ints, begin: int) -> int:
    """The stretch that begins at `places[begin]` is `places[begin:end]`. `places` are open places, in rising order."""
    end = begin + 1
    while end < len(places) and places[end] == places[end - 1] + 1 and position[places[end]] > 0:
        end += 1
    return end


@kernel
def forward_backward(
    places: Ints,
    position: Ints,
    ptr: Ints,
    cells: Ints,
    order: int,
    n_states: int,
    transition: Floats,
    likelihood: Floats,
    posterior: Floats,
) -> None:
    """The likelihood of some stretches, and the posterior probability of each of their entries.

    Parameters
    ----------
    places : (n_open,), read
        The places of whole stretches, in rising order.
    position, ptr, cells, order, n_states : read
    transition : (n_entries,), read at `places`
        The probability of an entry's latest state, given its earlier ones.
    likelihood : (n_places,), written at `places`
        The probability of a place's answer, given its subject's earlier answers.
    posterior : (n_entries,), written at `places`
    """
    n_memories = n_states**order
    before = np.empty(n_memories)
    after = np.empty(n_memories)
    begin = 0
    while begin < len(places):
        end = _end_of_stretch(places, position, begin)
        first = places[begin]
        last = places[end - 1]

        before[:] = 1.0  # the entries of the first place have one memory
        for t in range(first, last + 1):
            total = 0.0
            for e in range(ptr[t], ptr[t + 1]):
                posterior[e] = before[cells[e] // n_states] * transition[e]
                total += posterior[e]
            likelihood[t] = total
            before[:] = 0.0
            for e in range(ptr[t], ptr[t + 1]):
                posterior[e] /= total
                before[cells[e] % n_memories] += posterior[e]

        after[:] = 1.0
        for t in range(last, first - 1, -1):
            before[:] = 0.0
            for e in range(ptr[t], ptr[t + 1]):
                future = after[cells[e] % n_memories]
                posterior[e] *= future
                before[cells[e] // n_states] += transition[e] * future / likelihood[t]
            before, after = after, before
        begin = end


@vector_kernel
def score_variance(
    places: Ints,
    position: Ints,
    ptr: Ints,
    cells: Ints,
    order: int,
    n_states: int,
    posterior: Floats,
    gradient: Floats,
    X: Floats,
    slots: Ints,
    weights: Floats,
) -> Floats:
    """The weighted sum, over some stretches, of the posterior variance of the score that complete data would have.

    Louis (1982) subtracts it from the expected information of complete data. The score's posterior mean, given the
    states so far, is a martingale. So the variance is the sum of the mean squares of its steps, and nothing cancels.

    Parameters
    ----------
    places, position, ptr, cells, order, n_states, posterior : read
        As in `forward_backward`.
    gradient : (n_entries, order + 1, r), read at `places`
        Of the log of each entry's transition, by the r predictors of the place that is 0, 1, ... before its own.
    X : (any, r, q), read
        The derivatives of the predictors by the q parameters. The place d before `places[j]` has `X[slots[j] - d]`.
    slots, weights : (n_open,), read

    Returns
    -------
    (q, q)
    """
    n_memories = n_states**order
    _, r, q = X.shape
    variance = np.zeros((q, q))
    after = np.zeros((n_memories, q))  # the mean of the later score, given the memory
    before = np.zeros((n_memories, q))
    mass = np.empty(n_memories)
    steps = np.empty((n_memories * n_states, q))
    begin = 0
    while begin < len(places):
        end = _end_of_stretch(places, position, begin)
        after[:] = 0.0
        for j in range(end - 1, begin - 1, -1):
            t = places[j]
            before[:] = 0.0
            mass[:] = 0.0
            for e in range(ptr[t], ptr[t + 1]):
                row = e - ptr[t]
                source = cells[e] // n_states
                target = cells[e] % n_memories
                for a in range(q):
                    steps[row, a] = after[target, a]
                if not posterior[e] > 0.0:
                    continue
                for d in range(min(position[t], order) + 1):
                    slot = np.uint64(slots[j] - d)
                    for g in range(r):
                        slope = gradient[e, d, g]
                        for a in range(q if slope != 0.0 else 0):
                            steps[row, a] += slope * X[slot, g, a]
                mass[source] += posterior[e]
                for a in range(q):
                    before[source, a] += posterior[e] * steps[row, a]
            for source in range(n_memories):
                for a in range(q if mass[source] > 0.0 else 0):
                    before[source, a] /= mass[source]

            for e in range(ptr[t], ptr[t + 1]):
                row = e - ptr[t]
                source = cells[e] // n_states
                size = 0.0
                for a in range(q):
                    steps[row, a] -= before[source, a]
                    size += steps[row, a] ** 2
                for a in range(q if posterior[e] > 0.0 and size > _NEGLIGIBLE else 0):
                    factor = weights[j] * posterior[e] * steps[row, a]
                    for b in range(q):
                        variance[a, b] += factor * steps[row, b]
            before, after = after, before
        begin = end
    return variance


@vector_kernel
def subject_products(score: Floats, z: Floats, ptr: Ints) -> Floats:
    """For each subject, the sum over its places of score[g] z[k].

    Parameters
    ----------
    score : (r, n_places), read
    z : (p, n_places), read
    ptr : (n_subjects + 1,), read

    Returns
    -------
    (n_subjects, r p)
    """
    p = len(z)
    sums = np.empty((len(ptr) - 1, len(score) * p))
    for i in range(len(sums)):
        for g in range(len(score)):
            for k in range(p):
                total = 0.0
                for t in range(np.uint64(ptr[i]), np.uint64(ptr[i + 1])):
                    total += score[g, t] * z[k, t]
                sums[i, g * p + k] = total
    return sums


@vector_kernel
def node_scores(score: Floats, X: Floats, ptr: Ints) -> Floats:
    """For each subject and node of a quadrature, the sum over the subject's places of X' score.

    Parameters
    ----------
    score : (r, n_nodes, n_places), read
    X : (n_places, r, q), read
    ptr : (n_subjects + 1,), read

    Returns
    -------
    (n_nodes, n_subjects, q)
    """
    r, n_nodes, _ = score.shape
    q = X.shape[2]
    sums = np.zeros((n_nodes, len(ptr) - 1, q))
    for node in range(n_nodes):
        for i in range(len(ptr) - 1):
            for g in range(r):
                for t in range(np.uint64(ptr[i]), np.uint64(ptr[i + 1])):
                    slope = score[g, node, t]
                    for a in range(q if slope != 0.0 else 0):
                        sums[node, i, a] += slope * X[t, g, a]
    return sums


@kernel
def predictive(
    subject_ptr: Ints, ptr: Ints, order: int, transition: Floats, prior: Floats, answers: Ints, allows: Bools
) -> Floats:
    """The distribution of each place's state, given its subject's earlier answers, in a mixture of chains.

    Parameters
    ----------
    subject_ptr : (n_subjects + 1,), read
    ptr : (n_places + 1,), read
        The entries are all the cells of each window, in order.
    order : int
    transition : (n_chains, n_entries), read
    prior : (n_chains,), read
    answers : (n_places,), read
    allows : (n_answers, n_states), read
        Whether an answer allows a state.

    Returns
    -------
    (n_places, n_states)
    """
    n_states = allows.shape[1]
    n_memories = n_states**order
    out = np.zeros((len(answers), n_states))
    before = np.empty((len(prior), n_memories))
    after = np.empty((len(prior), n_memories))
    for i in range(len(subject_ptr) - 1):
        before[:, 0] = prior
        for t in range(subject_ptr[i], subject_ptr[i + 1]):
            after[:] = 0.0
            for cell in range(ptr[t + 1] - ptr[t]):
                source = cell // n_states
                state = cell % n_states
                target = cell % n_memories
                for k in range(len(prior)):
                    joint = before[k, source] * transition[k, ptr[t] + cell]
                    out[t, state] += joint
                    if allows[answers[t], state]:
                        after[k, target] += joint
            after /= after.sum()
            before, after = after, before
    return out


@vector_kernel
def lagged_products(W: Floats, z: Floats, back: int) -> Floats:
    """The sums over the places t of z[k, t] z[m, t - back] W[t, j], by one small GEMM for each block of places.

    Parameters
    ----------
    W : (n_places, n_weights), read
    z : (p, n_places), read
    back : int

    Returns
    -------
    (p p, n_weights)
        The pair of k and m is in row k p + m.
    """
    p, n = z.shape
    total = np.zeros((p * p, W.shape[1]))
    pairs = np.empty((p * p, _PRODUCT_BLOCK))
    for start in range(back, n, _PRODUCT_BLOCK):
        count = min(_PRODUCT_BLOCK, n - start)
        if count < _PRODUCT_BLOCK:
            pairs = np.empty((p * p, count))
        for k in range(p):
            later = z[k, start:]
            for m in range(p):
                former = z[m, start - back :]
                row = pairs[k * p + m]
                for i in range(count):
                    row[i] = later[i] * former[i]
        total += pairs @ W[start : start + count]
    return total
