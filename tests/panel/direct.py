"""Chains written out from their definitions, in plain NumPy: every path is listed, and every table found by a solver.

A model is a function from the parameters and one wave's covariates to its logits and its log odds ratios.
"""

from itertools import product

import numpy as np
from scipy.optimize import fsolve
from scipy.special import softmax

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def sets_of(kind, n_levels):
    """Logits x levels: the numerator of each logit, and its denominator."""
    level = np.arange(n_levels)
    cut = level[1:, None]
    above = level >= cut if kind in ("global", "continuation") else level == cut
    below = {
        "baseline": (level == 0) & (cut > 0),
        "local": level == cut - 1,
        "continuation": level == cut - 1,
        "global": level < cut,
        "reverse_continuation": level < cut,
    }[kind]
    return above * 1.0, below * 1.0


def logits_of(p, kind):
    above, below = sets_of(kind, len(p))
    return np.log(above @ p / (below @ p))


def ratios_of(table, kind):
    above, below = sets_of(kind, len(table))
    agree = (above @ table @ above.T) * (below @ table @ below.T)
    return np.log(agree / (above @ table @ below.T) / (below @ table @ above.T))


def solved(equations, start):
    root, found, _, _ = fsolve(equations, start, xtol=1e-14, full_output=True)
    assert np.abs(found["fvec"]).max() < 1e-10
    return root


def distribution(free):
    return softmax(np.append(0, free))


def margin(logits, kind):
    return distribution(solved(lambda free: logits_of(distribution(free), kind) - logits, np.zeros(len(logits))))


def pair(rows, columns, ratios, kind):
    """The table with these margins and log odds ratios."""

    def table_of(free):
        return distribution(free).reshape(len(rows), -1)

    def equations(free):
        table = table_of(free)
        by_rows = np.diff(np.log(table.sum(axis=1) / rows))
        by_columns = np.diff(np.log(table.sum(axis=0) / columns))
        return np.concatenate([by_rows, by_columns, (ratios_of(table, kind) - ratios).ravel()])

    independent = np.log(np.outer(rows, columns)).ravel()
    return table_of(solved(equations, independent[1:] - independent[0]))


def paths_of(margins, ratios, kind, second=None):
    """The joint distribution of all the waves. `second` is the log odds ratio of t - 2 and t, given t - 1."""
    joint = margins[0]
    pairs = [
        pair(before, after, own, kind) for before, after, own in zip(margins, margins[1:], ratios[1:], strict=False)
    ]
    for wave, table in enumerate(pairs):
        forward = table / table.sum(axis=1, keepdims=True)
        if second is not None and wave:
            backward = pairs[wave - 1] / pairs[wave - 1].sum(axis=0)
            slices = [pair(backward[:, b], forward[b], second, kind) / backward[:, b, None] for b in range(len(table))]
            forward = np.stack(slices, axis=1)
        joint = joint[..., None] * forward
    return joint


def margins_given_z(logits, sigma, kind):
    """Nodes x levels: distributions whose logits differ by sigma z, and whose mean has these `logits`."""
    above, below = sets_of(kind, len(logits) + 1)

    def at_nodes(delta):
        """A logit is a linear equation in the probabilities."""
        odds = np.exp(delta + sigma * NODES[:, None])[:, :, None]
        system = np.concatenate(
            [(above - odds * below) / (1 + odds), np.ones((len(NODES), 1, len(logits) + 1))], axis=1
        )
        return np.linalg.inv(system)[:, :, -1]

    return at_nodes(solved(lambda delta: logits_of(WEIGHTS @ at_nodes(delta), kind) - logits, logits))


def paths_with_person_effect(logits, ratios, sigma, kind):
    """Nodes without weight are left out, as the solver cannot resolve their tables."""
    margins = np.array([margins_given_z(own, sigma, kind) for own in logits])
    return sum(weight * paths_of(margins[:, k], ratios, kind) for k, weight in enumerate(WEIGHTS) if weight > 1e-9)


def probability_of(joint, answers):
    """Of answers coded from 1, with NaN for any."""
    return joint[tuple(slice(None) if np.isnan(answer) else int(answer) - 1 for answer in answers)].sum()


def derivatives(function, at, step=1e-3):
    """The gradient of each of a function's values, and the second derivative of their sum, by central differences."""
    moves = step * np.eye(len(at))
    gradient = np.array([function(at + move) - function(at - move) for move in moves]).T / (2 * step)
    second = np.empty((len(at), len(at)))
    for i, j in product(range(len(at)), repeat=2):
        if j <= i:
            corners = [
                a * b * np.sum(function(at + a * moves[i] + b * moves[j])) for a, b in product((1, -1), repeat=2)
            ]
            second[i, j] = second[j, i] = sum(corners) / (2 * step) ** 2
    return gradient, second
