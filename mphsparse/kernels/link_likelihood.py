"""Each subject's likelihood, score and information, once the link eta = C log(M pi) has been inverted.

`link_sequential` and `link_newton` invert it. Subjects lie along the last axis of every array, a few "lanes" at a
time, so that the inner loops vectorize. The rows are those of M: the total, the sums under the logs, then the cells.

a : (n_rows, lanes)
    M pi.
da : (n_rows, n_predictors, lanes)
    Its derivative with respect to each linear predictor.
slope : (n_cells, lanes)
    The derivative of the log-likelihood with respect to each cell.
bend : (n_rows, lanes)
    Weights for which the observed information is the sum over the rows of bend da da'. Outcomes of several cells add
    terms of their own.

A symmetric matrix of the predictors is held by its n_pairs entries h <= g, with (g, h) at g (g + 1) / 2 + h.
"""

import numpy as np

from mphsparse.kernels.jit import vector_kernel
from mphsparse.runtime.arrays import Floats, Ints

# What was observed. An outcome is a set of cells: one cell, or several if an answer is missing.
#   ptr       (n_subjects + 1,)  subject i has the entries ptr[i]:ptr[i + 1] of `outcome` and `weight`
#   outcome   (n_entries,)       an outcome that the subject showed
#   weight    (n_entries,)       how often
#   set_ptr   (n_outcomes + 1,)  outcome k has the cells set_cell[set_ptr[k]:set_ptr[k + 1]]
#   set_cell  flat
#   tau       float              a count that is added to every cell of every subject
Data = tuple[Ints, Ints, Floats, Ints, Ints, float]

# What is computed. An array that is not wanted has an axis of length zero: the first, or for `derivatives` the second.
#   loglik         (n_subjects,)
#   score          (n_predictors, n_subjects)
#   information    (2 n_pairs, n_subjects)              the expected information, and then the observed
#   probabilities  (n_cells, n_subjects)
#   derivatives    (n_cells, n_predictors, n_subjects)  of the probabilities
Out = tuple[Floats, Floats, Floats, Floats, Floats]
LOGLIK = 0  # places in an `Out`
INFORMATION = 2

# The status of a subject.
SOLVED = 0
UNSURE = 1  # too few digits are left to tell
IMPOSSIBLE = 2  # no distribution has this eta


@vector_kernel
def observe(
    data: Data,
    subjects: Ints,
    first: int,
    pi: Floats,
    slope: Floats,
    bend: Floats,
    loglik: Floats,
    total: Floats,
    seen: Floats,
) -> None:
    """The log-likelihood of some subjects, and its first and minus its second derivative with respect to each cell.

    Parameters
    ----------
    data : Data, read
    subjects : (at most lanes - first,), read
        The subject in each lane from `first` on.
    first : int
    pi : (n_cells, lanes), read
        The probabilities.
    slope, bend : (n_cells, lanes), updated
        The derivatives are added to them. The second derivatives of outcomes of several cells are left to `report`.
    loglik : (n_subjects,), written for `subjects`
    total : (lanes,), written in their lanes
        The subject's weight, with the added counts.
    seen : (lanes,), written in their lanes
        The least probability of an outcome that the subject showed.
    """
    ptr, outcome, weight, set_ptr, set_cell, tau = data
    for n, i in enumerate(subjects):
        lane = first + n
        value = 0.0
        size = tau * len(pi)
        least = 1.0
        for e in range(ptr[i], ptr[i + 1]):
            begin = set_ptr[outcome[e]]
            end = set_ptr[outcome[e] + 1]
            p = 0.0
            if end == begin + 1:
                c = set_cell[begin]
                p = pi[c, lane]
                slope[c, lane] += weight[e] / p
                bend[c, lane] += weight[e] / (p * p)
            else:
                for s in range(begin, end):
                    p += pi[set_cell[s], lane]
                for s in range(begin, end):
                    slope[set_cell[s], lane] += weight[e] / p
            value = value + weight[e] * np.log(p)
            size = size + weight[e]
            least = min(least, p)
        if tau > 0.0:
            for c in range(len(pi)):
                value += tau * np.log(pi[c, lane])
                slope[c, lane] += tau / pi[c, lane]
                bend[c, lane] += tau / pi[c, lane] ** 2
        loglik[i] = value
        total[lane] = size
        seen[lane] = least


@vector_kernel
def _add_outer(da: Floats, weights: Floats, first: int, uses: Ints, total: Floats) -> None:
    """Add to `total` the sum over the rows from `first` on of weight da da'.

    Parameters
    ----------
    da : (n_rows, n_predictors, lanes), read
    weights : (n_rows, lanes), read
    first : int
    uses : (n_rows, n_predictors), read
        False where da is known to be zero.
    total : (n_pairs, lanes), updated
    """
    scaled = np.empty(da.shape[2])
    for row in range(first, len(da)):
        for g in range(da.shape[1]):
            if uses[row, g]:
                for lane in range(len(scaled)):
                    scaled[lane] = weights[row, lane] * da[row, g, lane]
                for h in range(g + 1):
                    if uses[row, h]:
                        pair = g * (g + 1) // 2 + h
                        for lane in range(len(scaled)):
                            total[pair, lane] += scaled[lane] * da[row, h, lane]


@vector_kernel
def report(
    data: Data, subjects: Ints, a: Floats, da: Floats, slope: Floats, bend: Floats, total: Floats, uses: Ints, out: Out
) -> None:
    """Write out the lanes: the score, the expected and the observed information, or the probabilities, as asked.

    Parameters
    ----------
    data : Data, read
    subjects : (at most lanes,), read
        The subject in each lane, in rising order.
    a : (n_rows, lanes), read
    da : (n_rows, n_predictors, lanes), read
    slope : (n_cells, lanes), read
    bend : (n_rows, lanes), read and then used as scratch
    total : (lanes,), read
        Each subject's weight.
    uses : (n_rows, n_predictors), read
        False where da is known to be zero.
    out : Out, written for `subjects`, but for `loglik`
    """
    ptr, outcome, weight, set_ptr, set_cell, _ = data
    _, score, information, probabilities, derivatives = out
    n_predictors = da.shape[1]
    lanes = da.shape[2]
    first = len(a) - len(slope)  # the row of the first cell
    for c in range(len(probabilities)):
        for lane in range(len(subjects)):
            probabilities[c, subjects[lane]] = a[first + c, lane]
            for g in range(derivatives.shape[1]):
                derivatives[c, g, subjects[lane]] = da[first + c, g, lane]

    line = np.empty(lanes)
    for g in range(len(score)):
        line[:] = 0.0
        for c in range(len(slope)):
            for lane in range(lanes):
                line[lane] += slope[c, lane] * da[first + c, g, lane]
        for lane in range(len(subjects)):
            score[g, subjects[lane]] = line[lane]
    if not len(information):
        return

    # The observed information, from every row but the constant total; then the expected, with weights total / pi.
    pairs = n_predictors * (n_predictors + 1) // 2
    sums = np.zeros((2 * pairs, lanes))
    _add_outer(da, bend, 1, uses, sums[pairs:])
    for c in range(first, len(a)):
        for lane in range(lanes):
            bend[c, lane] = total[lane] / a[c, lane]
    _add_outer(da, bend, first, uses, sums[:pairs])

    # An outcome of several cells adds to the observed information. There are some if outcomes outnumber cells.
    dp = np.empty(n_predictors)
    for lane in range(len(subjects) if len(set_ptr) > len(slope) + 1 else 0):
        for e in range(ptr[subjects[lane]], ptr[subjects[lane] + 1]):
            if set_ptr[outcome[e] + 1] > set_ptr[outcome[e]] + 1:
                p = 0.0
                dp[:] = 0.0
                for s in range(set_ptr[outcome[e]], set_ptr[outcome[e] + 1]):
                    p += a[first + set_cell[s], lane]
                    for g in range(n_predictors):
                        dp[g] += da[first + set_cell[s], g, lane]
                for g in range(n_predictors):
                    for h in range(g + 1):
                        sums[pairs + g * (g + 1) // 2 + h, lane] += weight[e] * dp[g] * dp[h] / (p * p)

    start = subjects[0]
    count = len(subjects)
    for pair in range(2 * pairs):
        if subjects[count - 1] - start == count - 1:  # consecutive subjects, for which the copy vectorizes
            target = information[pair, start : start + count]
            for lane in range(count):
                target[lane] = sums[pair, lane]
        else:
            for lane in range(count):
                information[pair, subjects[lane]] = sums[pair, lane]
