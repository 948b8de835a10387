"""The first and second derivatives of the log-likelihood of a hidden Markov chain, as `hidden_chain` lays it out.

If the states were seen, a subject's probability would be a product of factors: each move and each answer. Its score
would be the sum of the factors' own scores. The score of the answers alone is the posterior mean of that sum, and the
second derivative needs the posterior means of the products of two factors' scores (Louis 1982).

Given the state at a wave, the factors before it are independent of all that follow. So one forward sweep carries
`earlier`: for each state, the mean of the sum of the scores so far. Each new factor is multiplied by that. No factor is
multiplied by itself, which for a probability near zero would give a huge term that the caller must cancel.

The sweep depends on the past alone. So neighbours who began with the same answers share it up to where they part, which
on sorted sequences of a short panel saves most of the work.

An axis of length `width` has the parameters, padded by `simd.padded`, and its array is C-contiguous.
"""

from typing import NamedTuple

import numpy as np

from mphsparse.kernels.hidden_chain import Subjects
from mphsparse.kernels.jit import kernel
from mphsparse.kernels.simd import LANES, add_lanes
from mphsparse.runtime.arrays import Floats, Ints

NO_PLACE = -1


class MoveParameters(NamedTuple):
    """How the table of moves depends on the parameters. A *period* is the rows that have the same ones."""

    period: Ints  # rows
    Z: Floats  # rows x columns: the covariates, of which a period reads its first `n_columns`
    n_columns: Ints  # periods: the coefficients of one logit; zero where the parameters are the probabilities
    places: Ints  # periods x states x states: the first parameter of each move, or NO_PLACE


class AnswerParameters(NamedTuple):
    """The probabilities of the answers. A slot is one level of one item."""

    slots: Ints  # symbols x items; NO_PLACE for a missing answer
    places: Ints  # slots x states: the parameter
    inverses: Floats  # slots x states: one over the probability


@kernel
def add_scores(
    table: Floats,
    moves: MoveParameters,
    answers: AnswerParameters,
    subjects: Subjects,
    start: int,
    filtered: Floats,
    smoothed: Floats,
    scores: Floats,
    cross: Floats,
) -> None:
    """The scores of the m subjects from `start` on, and the products of the scores of their factors.

    Parameters
    ----------
    table : (states, states, rows), read
        The probabilities of the moves.
    moves, answers, subjects : read
    start : int
    filtered, smoothed : (waves, states, m), read
        As `forward_backward` gives them.
    scores : (m, width), updated
    cross : (parameters, width), updated; or empty, if it is not wanted
        The sum, over the subjects and over pairs of factors, of the count times the posterior mean of the later
        factor's score (rows) times the earlier's (columns).
    """
    period, Z, n_columns, move_places = moves
    slots, answer_places, inverses = answers
    symbols, history, rows, counts = subjects
    n_waves, n_states, n_subjects = filtered.shape
    width = scores.shape[1]
    cross_width = cross.shape[1]
    earlier = np.zeros(((1 + n_waves) * n_states, width))  # by wave and state; zero before the first wave
    lift = np.zeros((n_states, n_states))  # times a move's probability, that of its origin given its end and the past
    mass = np.zeros(n_states)  # the expected number in each state, of the subjects who share a wave

    shared = np.zeros(n_subjects + 1, np.intp)  # the waves for which each subject is like the one before it
    for i in range(1, n_subjects):
        n = start + i
        t = 0
        while t < n_waves and history[n] == history[n - 1] and symbols[t, n] == symbols[t, n - 1]:
            t += 1
        shared[i] = t

    for i in range(n_subjects):
        n = start + i
        for t in range(shared[i], n_waves):
            row = rows[history[n], t]
            own = period[row]
            n_origins = n_states if t else 1
            before = t * n_states  # the first row of `earlier`
            now = before + n_states
            stop = i + 1  # of the subjects who share this wave
            while shared[stop] > t:
                stop += 1

            # Carry the earlier scores over the move.
            for v in range(n_states):
                in_state = 0.0
                for j in range(i, stop):
                    in_state += counts[start + j] * smoothed[t, v, j]
                mass[v] = in_state
                predicted = 0.0
                for u in range(n_origins):
                    lift[u, v] = filtered[t - 1, u, i] if t else 1.0
                    predicted += lift[u, v] * table[u, v, row]
                inverse = 1.0 / predicted
                for p in range(width):
                    earlier[now + v, p] = 0.0
                for u in range(n_origins):
                    lift[u, v] *= inverse
                    share = lift[u, v] * table[u, v, row]
                    for p in range(0, width, LANES):
                        add_lanes(earlier, (now + v) * width + p, earlier, (before + u) * width + p, share)

            # The move itself.
            for u in range(n_origins):
                in_origin = 0.0
                for v in range(n_states if n_columns[own] else 0):
                    in_origin += lift[u, v] * table[u, v, row] * mass[v]
                for w in range(n_states):
                    place = move_places[own, u, w]
                    if place == NO_PLACE:
                        continue
                    slope = lift[u, w] * mass[w]
                    if not n_columns[own]:
                        earlier[now + w, place] += lift[u, w]
                        for p in range(0, cross_width, LANES):
                            add_lanes(cross, place * width + p, earlier, (before + u) * width + p, slope)
                        continue
                    probability = table[u, w, row]
                    residual = (slope - in_origin) * probability
                    for j in range(n_columns[own]):
                        z = Z[row, j]
                        for v in range(n_states):
                            earlier[now + v, place + j] += lift[u, v] * table[u, v, row] * ((v == w) - probability) * z
                        for p in range(0, cross_width, LANES):
                            add_lanes(cross, (place + j) * width + p, earlier, (before + u) * width + p, residual * z)

            # The answers.
            for item in range(slots.shape[1]):
                slot = slots[symbols[t, n], item]
                for v in range(n_states if slot != NO_PLACE else 0):
                    place = answer_places[slot, v]
                    slope = mass[v] * inverses[slot, v]
                    for p in range(0, cross_width, LANES):
                        add_lanes(cross, place * width + p, earlier, (now + v) * width + p, slope)
                    earlier[now + v, place] += inverses[slot, v]

        for v in range(n_states):
            last = n_waves * n_states + v
            for p in range(0, width, LANES):
                add_lanes(scores, i * width + p, earlier, last * width + p, filtered[n_waves - 1, v, i])
