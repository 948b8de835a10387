"""Forward-backward and Viterbi for a hidden Markov chain.

The chain is given by tables, of which each subject reads one row a wave. So the same loops serve transitions that are
fixed, that change with the wave, and that depend on covariates. Before the first wave everybody is in state 0, so that
the first state is a move like any other.

A *symbol* is a distinct set of answers at one wave. A *history* is a distinct sequence of rows of the table of moves:
without covariates there is only one.

A chain is a sequence of dependent steps, each too short for a vector. So the vectors run across a block of subjects.
"""

from typing import NamedTuple

import numpy as np

from mphsparse.kernels.jit import kernel, vector_kernel
from mphsparse.runtime.arrays import Floats, Ints

_BLOCK = 128  # subjects side by side: enough to outweigh the set-up of a loop, and few enough to stay in the cache
# The scales of so many waves are multiplied before one log is taken. Each is at least 1e-30, the least probability of
# a move, so that their product cannot underflow.
_WAVES_PER_LOG = 8


class Tables(NamedTuple):
    """The probabilities of a chain, or their logs, or their expected counts. Both are C-contiguous."""

    moves: Floats  # states (from) x states (to) x rows
    emissions: Floats  # symbols x states; as probabilities, each row is scaled so that its largest is one


class Subjects(NamedTuple):
    """Which entries of the `Tables` each subject reads."""

    symbols: Ints  # waves x subjects, unsigned
    history: Ints  # subjects, unsigned
    rows: Ints  # histories x waves, unsigned: the row of the moves into each wave
    counts: Floats  # subjects


class Scratch(NamedTuple):
    """The memory of one block. Its last axis is over the subjects."""

    filtered: Floats  # (1 + waves) x states: the probability of each state, given the answers up to that wave
    evidence: Floats  # waves x states: that of the wave's answers in each state, over that given the earlier answers
    later: Floats  # states: the probability of the later answers in each state, over that given the earlier answers
    scale: Floats  # the probability of one wave's answers, given the earlier ones
    product: Floats  # of the scales whose log has not been taken

    @classmethod
    def of(cls, n_waves: int, n_states: int) -> "Scratch":
        """For a chain of this size."""
        shapes = [(1 + n_waves, n_states), (n_waves, n_states), (n_states,), (), ()]
        scratch = cls(*(np.empty((*shape, _BLOCK)) for shape in shapes))
        scratch.filtered[0] = 0.0
        scratch.filtered[0, 0] = 1.0
        return scratch


@vector_kernel
def forward_backward(
    tables: Tables,
    subjects: Subjects,
    start: int,
    scratch: Scratch,
    move_sums: Floats,
    symbol_sums: Floats,
    logs: Floats,
    filtered_out: Floats,
    smoothed_out: Floats,
) -> None:
    """The E step for the m subjects from `start` on.

    It is one function, since numba compiles each helper twice, and these loops take seconds to compile.

    Parameters
    ----------
    tables : read
        Probabilities. That of no move is below 1e-30.
    subjects : read
    start : int
    scratch : scratch
    move_sums : (states, states, rows), updated
        The expected count of each move.
    symbol_sums : (states, symbols, copies), updated
        That of each symbol, spread over a power of two of copies. Neighbours often have the same symbol, and with one
        copy each addition would wait for the last.
    logs : (m,), written
        The log probability of each subject's answers, less the scales of the emissions.
    filtered_out, smoothed_out : (waves, states, m), written; or empty, if they are not wanted
        The probability of each state given the answers up to that wave, and given all of them.
    """
    table, emissions = tables
    symbols, history, rows, counts = subjects
    filtered, evidence, later, scale, product = scratch
    n_waves, n_states, block = evidence.shape
    last_copy = np.uint64(symbol_sums.shape[2] - 1)

    for done in range(0, len(logs), block):
        width = np.uint64(min(block, len(logs) - done))
        first = np.uint64(start + done)  # among the subjects
        out = np.uint64(done)  # in the results
        alike = True  # whether the whole block has one history, and so one row of the moves
        for b in range(width):
            alike &= history[first + b] == history[first]
            product[b] = 1.0
            logs[out + b] = 0.0

        # Forward
        for t in range(n_waves):
            for b in range(width):
                scale[b] = 0.0
            for v in range(n_states):
                for b in range(width):
                    evidence[t, v, b] = emissions[symbols[t, first + b], v]
                for b in range(width):
                    filtered[t + 1, v, b] = 0.0
                for u in range(n_states):
                    if alike:
                        move = table[u, v, rows[history[first], t]]
                        for b in range(width):
                            filtered[t + 1, v, b] += filtered[t, u, b] * move
                    else:
                        for b in range(width):
                            filtered[t + 1, v, b] += filtered[t, u, b] * table[u, v, rows[history[first + b], t]]
                for b in range(width):
                    scale[b] += filtered[t + 1, v, b] * evidence[t, v, b]
            for b in range(width):
                product[b] *= scale[b]
                scale[b] = 1.0 / scale[b]
            for v in range(n_states):
                for b in range(width):
                    evidence[t, v, b] *= scale[b]
                    filtered[t + 1, v, b] *= evidence[t, v, b]
            if (t + 1) % _WAVES_PER_LOG == 0 or t + 1 == n_waves:
                for b in range(width):
                    logs[out + b] += np.log(product[b])
                    product[b] = 1.0

        # Backward
        for v in range(n_states):
            for b in range(width):
                later[v, b] = 1.0
        for t in range(n_waves - 1, -1, -1):
            for v in range(n_states):
                for b in range(width):
                    expected = counts[first + b] * filtered[t + 1, v, b] * later[v, b]
                    symbol_sums[v, symbols[t, first + b], b & last_copy] += expected
                if filtered_out.size:
                    for b in range(width):
                        filtered_out[t, v, out + b] = filtered[t + 1, v, b]
                        smoothed_out[t, v, out + b] = filtered[t + 1, v, b] * later[v, b]
                for b in range(width):
                    evidence[t, v, b] *= later[v, b]  # it is now that of this wave's answers and of the later ones
                    later[v, b] = 0.0
            for u in range(n_states):
                for v in range(n_states):
                    if alike:
                        row = rows[history[first], t]
                        move = table[u, v, row]
                        total = 0.0
                        for b in range(width):
                            later[u, b] += move * evidence[t, v, b]
                            total += counts[first + b] * filtered[t, u, b] * evidence[t, v, b]
                        move_sums[u, v, row] += move * total
                    else:
                        for b in range(width):
                            row = rows[history[first + b], t]
                            part = table[u, v, row] * evidence[t, v, b]
                            later[u, b] += part
                            move_sums[u, v, row] += counts[first + b] * filtered[t, u, b] * part


@kernel
def viterbi(logs: Tables, subjects: Subjects, start: int, paths: Ints, heights: Floats) -> None:
    """The most likely sequence of states, for the m subjects from `start` on. A tie goes to the lower state.

    Parameters
    ----------
    logs : read
        Log probabilities, which may be minus infinity.
    subjects : read
    start : int
    paths : (m, waves), written
    heights : (m,), written
        The log probability of the path together with the answers.
    """
    table, emissions = logs
    symbols, history, rows, _ = subjects
    n_waves = len(symbols)
    n_states = emissions.shape[1]
    best = np.zeros((1 + n_waves, n_states))  # of the paths that end in each state
    came_from = np.zeros((n_waves, n_states), np.intp)

    for i in range(len(paths)):
        n = start + i
        for t in range(n_waves):
            row = rows[history[n], t]
            for v in range(n_states):
                origin = 0
                height = best[t, 0] + table[0, v, row]
                for u in range(1, n_states if t else 1):
                    other = best[t, u] + table[u, v, row]
                    if other > height:
                        origin = u
                        height = other
                came_from[t, v] = origin
                best[t + 1, v] = height + emissions[symbols[t, n], v]

        state = 0
        for v in range(1, n_states):
            if best[n_waves, v] > best[n_waves, state]:
                state = v
        heights[i] = best[n_waves, state]
        for t in range(n_waves - 1, -1, -1):
            paths[i, t] = state
            state = came_from[t, state]
