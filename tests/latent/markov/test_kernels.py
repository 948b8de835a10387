"""The kernels of hidden chains against their twins in NumPy, which work on the scale of logs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

from mphsparse.kernels.hidden_chain import Scratch, Subjects, Tables, forward_backward, viterbi
from mphsparse.kernels.hidden_chain_scores import AnswerParameters, MoveParameters, add_scores
from mphsparse.kernels.simd import padded

N_SYMBOLS = 4
N_ROWS = 5
START = 7


def problem(n, waves, n_states, n_histories, tiny=False):
    rng = np.random.default_rng([n, waves, n_states, n_histories])
    moves = np.ascontiguousarray(rng.dirichlet(np.ones(n_states), (n_states, N_ROWS)).transpose(0, 2, 1))
    emissions = rng.random((N_SYMBOLS, n_states))
    if tiny:  # nobody should move, and the answers say that everybody does
        moves = np.repeat(np.maximum(np.eye(n_states), 1e-30)[:, :, None], N_ROWS, axis=2)
        emissions = np.maximum(np.eye(n_states)[np.arange(N_SYMBOLS) % n_states], 1e-40)
    keys = np.vstack([rng.integers(n_histories, size=n), rng.integers(N_SYMBOLS, size=(waves, n))]).astype(np.uint32)
    keys = np.ascontiguousarray(keys[:, np.lexsort(keys[::-1])])
    rows = rng.integers(N_ROWS, size=(n_histories, waves)).astype(np.uint32)
    return Tables(moves, emissions / emissions.max(axis=1, keepdims=True)), Subjects(
        keys[1:], keys[0], rows, rng.random(n)
    )


def logs_of(tables, subjects):
    """From START on: waves x subjects x origins x states for the moves, and without the origins for the emissions."""
    rows = subjects.rows[subjects.history[START:]].T
    return rows, np.log(tables.moves).transpose(2, 0, 1)[rows], np.log(tables.emissions)[subjects.symbols[:, START:]]


def twin(tables, subjects):
    rows, moves, emissions = logs_of(tables, subjects)
    forward = np.full((len(moves) + 1, *emissions.shape[1:]), -np.inf)
    forward[0, :, 0] = 0.0
    backward = np.zeros_like(emissions)
    for t in range(len(moves)):
        forward[t + 1] = logsumexp(forward[t, :, :, None] + moves[t], axis=1) + emissions[t]
    for t in range(len(moves) - 1, 0, -1):
        backward[t - 1] = logsumexp(moves[t] + (emissions[t] + backward[t])[:, None, :], axis=2)
    logs = logsumexp(forward[-1], axis=1)
    filtered = np.exp(forward[1:] - logsumexp(forward[1:], axis=2, keepdims=True))
    smoothed = np.exp(forward[1:] + backward - logs[:, None])
    pairs = np.exp(forward[:-1, :, :, None] + moves + (emissions + backward)[:, :, None, :] - logs[:, None, None])

    counts = subjects.counts[START:]
    move_sums = np.zeros((N_ROWS, *moves.shape[2:]))
    np.add.at(move_sums, rows, pairs * counts[:, None, None])
    symbol_sums = np.zeros_like(tables.emissions)
    np.add.at(symbol_sums, subjects.symbols[:, START:], smoothed * counts[:, None])
    return logs, filtered.transpose(0, 2, 1), smoothed.transpose(0, 2, 1), move_sums.transpose(1, 2, 0), symbol_sums.T


def by_kernel(tables, subjects):
    waves, n = subjects.symbols.shape
    n_states = len(tables.moves)
    logs = np.empty(n - START)
    filtered, smoothed = np.empty((2, waves, n_states, n - START))
    move_sums = np.zeros_like(tables.moves)
    symbol_sums = np.zeros((n_states, N_SYMBOLS, 4))
    scratch = Scratch.of(waves, n_states)
    forward_backward(tables, subjects, START, scratch, move_sums, symbol_sums, logs, filtered, smoothed)
    return logs, filtered, smoothed, move_sums, symbol_sums.sum(axis=2)


SHAPES = [(8, 1, 1, 1), (300, 5, 3, 1), (700, 9, 2, 3), (200, 16, 5, 150), (20, 900, 3, 2), (20, 400, 2, 1, True)]


@pytest.mark.parametrize("shape", SHAPES)
def test_forward_backward(shape):
    for found, expected in zip(by_kernel(*problem(*shape)), twin(*problem(*shape)), strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize("shape", SHAPES[:-1])
def test_viterbi(shape):
    tables, subjects = problem(*shape)
    _, moves, emissions = logs_of(tables, subjects)
    best = moves[0, :, 0] + emissions[0]
    for t in range(1, len(moves)):
        best = (best[:, :, None] + moves[t]).max(axis=1) + emissions[t]

    paths = np.empty((len(best), len(moves)), np.intp)
    heights = np.empty(len(best))
    viterbi(Tables(*map(np.log, tables)), subjects, START, paths, heights)
    assert_allclose(heights, best.max(axis=1), rtol=1e-12)
    t, i = np.indices(paths.T.shape)
    origins = np.vstack([np.zeros(len(best), int), paths.T[:-1]])
    assert_allclose((moves[t, i, origins, paths.T] + emissions[t, i, paths.T]).sum(axis=0), heights, rtol=1e-12)


def test_a_tie_goes_to_the_lower_state():
    _, subjects = problem(10, 3, 2, 1)
    paths = np.ones((10, 3), np.intp)
    viterbi(Tables(np.zeros((2, 2, N_ROWS)), np.zeros((N_SYMBOLS, 2))), subjects, 0, paths, np.empty(10))
    assert_array_equal(paths, 0)


@pytest.mark.parametrize("shape", [(300, 4, 3, 1), (120, 6, 2, 3)])
def test_scores_and_their_products(shape):
    """With every entry of the tables as a parameter, the twin's expected counts give the gradient in closed form."""
    tables, subjects = problem(*shape)
    n_states = len(tables.moves)
    x = np.concatenate([table.ravel() for table in tables])
    move_places, answer_places = np.split(np.arange(len(x)), [tables.moves.size])

    def gradient(x):
        own = Tables(x[move_places].reshape(tables.moves.shape), x[answer_places].reshape(tables.emissions.shape))
        *_, move_sums, symbol_sums = twin(own, subjects)
        return np.append(move_sums, symbol_sums.T) / x

    places = np.ascontiguousarray(move_places.reshape(tables.moves.shape).transpose(2, 0, 1))
    moves = MoveParameters(np.arange(N_ROWS), np.ones((N_ROWS, 1)), np.zeros(N_ROWS, int), places)
    answers = AnswerParameters(
        np.arange(N_SYMBOLS)[:, None].copy(), answer_places.reshape(-1, n_states), 1 / tables.emissions
    )
    _, filtered, smoothed, *_ = by_kernel(tables, subjects)
    counts = subjects.counts[START:]
    scores = padded(len(counts), len(x))
    cross = padded(len(x), len(x))
    add_scores(tables.moves, moves, answers, subjects, START, filtered, smoothed, scores, cross)
    scores = scores[:, : len(x)]
    cross = cross[:, : len(x)]

    assert_allclose(counts @ scores, gradient(x), rtol=1e-10)
    steps = 1e-5 * np.diag(x)
    second = np.array([gradient(x + step) - gradient(x - step) for step in steps]) / (2e-5 * x[:, None])
    scale = np.outer(x, x)
    assert_allclose((cross + cross.T - scores.T * counts @ scores) * scale, second * scale, atol=1e-6)
