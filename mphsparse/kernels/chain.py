"""Sums over the unknown answers of Markov chains: forward-backward, and the variance of the complete score.

The places of all the subjects lie one after another. A place's *window* holds its own state and those of the `order`
places before it, or of as many as its subject has; `position` is their number, at most 2. A *cell* numbers the
states of a window in C order, the latest last. The *entries* `ptr[t]:ptr[t + 1]` are the cells that the answers allow
at place t. A place with several entries is *open*, and a run of open places within a subject is a *stretch*.
Stretches are independent of each other, as each begins from known states and ends in known states or with its subject.

With K states, a cell moves from the *memory* `cell // K` to the memory `cell % K ** order`.
"""

import numpy as np

from mphsparse.kernels.jit import kernel, vector_kernel
from mphsparse.runtime.arrays import Bools, Floats, Ints

_BLOCK = 256  # places whose products are summed at a time: more vectorize better, fewer stay in the first cache


@kernel
def positions(ptr: Ints) -> Ints:
    """The number of its subject's places before each, where subject i has `ptr[i]:ptr[i + 1]` and `ptr[0]` is 0."""
    position = np.empty(ptr[-1], np.int64)
    for i in range(len(ptr) - 1):
        for t in range(ptr[i], ptr[i + 1]):
            position[t] = t - ptr[i]
    return position


@kernel
def list_cells(answers: Ints, position: Ints, n_states: int, state_ptr: Ints, states: Ints) -> tuple[Ints, Ints]:
    """The entries of every place.

    Parameters
    ----------
    answers, position : (n_places,), read
    n_states : int
    state_ptr, states : CSR, read
        The states that each answer allows.

    Returns
    -------
    ptr : (n_places + 1,)
    cells : (n_entries,)
    """
    n = len(answers)
    widths = state_ptr[1:] - state_ptr[:-1]
    ptr = np.empty(n + 1, np.int64)
    ptr[0] = 0
    for t in range(n):
        count = widths[np.uint32(answers[t])]
        if position[t] > 0:
            count *= widths[np.uint32(answers[t - 1])]
        if position[t] > 1:
            count *= widths[np.uint32(answers[t - 2])]
        ptr[t + 1] = ptr[t] + count

    cells = np.empty(ptr[n], np.int64)
    leading = states[state_ptr[:-1]].astype(np.int64)
    for t in range(n):
        first = np.uint64(ptr[t])
        if ptr[t + 1] == ptr[t] + 1:  # as most places are, so it is worth a way of its own
            cell = leading[np.uint32(answers[t])]
            if position[t] > 0:
                cell += n_states * leading[np.uint32(answers[t - 1])]
            if position[t] > 1:
                cell += n_states**2 * leading[np.uint32(answers[t - 2])]
            cells[first] = cell
            continue
        cells[first] = 0
        count = 1
        for s in range(t - position[t], t + 1):
            begin = state_ptr[answers[s]]
            width = widths[answers[s]]
            for j in range(count - 1, -1, -1):  # from the end, so that no cell is overwritten before it is extended
                stem = cells[ptr[t] + j] * n_states
                for k in range(width):
                    cells[ptr[t] + j * width + k] = stem + states[begin + k]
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
def score_deviations(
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
    """Rows D with D'D = the weighted sum, over some stretches, of the posterior variance of the complete score.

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
    (any, q)
    """
    n_memories = n_states**order
    _, r, q = X.shape
    n_entries = 0
    for t in places:
        n_entries += ptr[t + 1] - ptr[t]
    deviations = np.empty((n_entries, q))
    n_rows = 0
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
                for d in range(position[t] + 1):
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
                source = cells[e] // n_states
                if 0.0 < posterior[e] < mass[source]:  # an entry that is certain, given its memory, makes no step
                    scale = np.sqrt(weights[j] * posterior[e])
                    for a in range(q):
                        deviations[n_rows, a] = scale * (steps[e - ptr[t], a] - before[source, a])
                    n_rows += 1
            before, after = after, before
        begin = end
    return deviations[:n_rows]


@kernel
def subject_products(score: Floats, z: Floats, sets: Ints, columns: Ints, ptr: Ints) -> Floats:
    """For each feature f and subject, the sum over the subject's places of score[sets[f]] z[columns[f]].

    Parameters
    ----------
    score : (n_sets, n_places), read
    z : (p, n_places), read
    sets, columns : (n_features,), read
    ptr : (n_subjects + 1,), read

    Returns
    -------
    (n_features, n_subjects)
    """
    sums = np.empty((len(sets), len(ptr) - 1))
    for f in range(len(sets)):
        own_score = score[sets[f]]
        column = z[columns[f]]
        for i in range(len(ptr) - 1):
            total = 0.0
            for t in range(np.uint64(ptr[i]), np.uint64(ptr[i + 1])):
                total += own_score[t] * column[t]
            sums[f, i] = total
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
def band_products(bands: Floats, z: Floats, members: Floats, sets: Ints, columns: Ints) -> Floats:
    """A matrix H for which H + H' is the information on some features, from that on the predictors of the places.

    Parameters
    ----------
    bands : (order + 1, r, r, n_places), read
        The information on the predictors is W + W', where W has the entry `bands[d, g, h, t]` for predictor g of place
        t and predictor h of place t - d.
    z : (p, n_places), read
    members : (n_sets, r), read
        Not zero where a predictor is in a set.
    sets, columns : (n_features,), read
        Feature f adds z[columns[f]] to each predictor of its set.

    Returns
    -------
    (n_features, n_features)
    """
    n_bands, r, _, n = bands.shape
    n_features = len(sets)
    half = np.zeros((n_features, n_features))
    of_set = np.empty(_BLOCK)  # W summed over the rows of one set and the columns of another
    weighted = np.empty((n_features, _BLOCK))  # for the rows of one set, W times each feature
    for start in range(0, n, _BLOCK):
        count = min(_BLOCK, n - start)
        for own in range(len(members)):
            weighted[:] = 0.0
            for d in range(n_bands):
                skipped = max(0, d - start)  # the first places have none so far back
                for f in range(n_features):
                    if f == 0 or sets[f] != sets[f - 1]:
                        of_set[:] = 0.0
                        for g in range(r):
                            for h in range(r if members[own, g] else 0):
                                for i in range(
                                    np.uint64(start), np.uint64(start + count if members[sets[f], h] else 0)
                                ):
                                    of_set[i - np.uint64(start)] += bands[d, g, h, i]
                    column = np.uint64(columns[f])
                    first = np.uint64(start + skipped - d)
                    for i in range(np.uint64(max(0, count - skipped))):
                        weighted[f, np.uint64(skipped) + i] += of_set[np.uint64(skipped) + i] * z[column, first + i]
            for f in range(n_features):
                column = np.uint64(columns[f])
                for other in range(n_features if sets[f] == own else 0):
                    total = 0.0
                    for i in range(np.uint64(count)):
                        total += z[column, np.uint64(start) + i] * weighted[other, i]
                    half[f, other] += total
    return half
