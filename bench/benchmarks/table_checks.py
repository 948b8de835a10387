"""Checks of a fitted table in plain NumPy. They read `fit.table` and `fit.fitted`, and compute the rest themselves.

Each is written so that a NaN fails it.
"""

from itertools import combinations

import numpy as np

# The solver meets the constraints to 3e-8 at worst, relative to their terms.
PROBABILITY_TOLERANCE = 1e-7
LOG_TOLERANCE = 1e-6
G2_TOLERANCE = 1e-6


def close(found, right, tolerance):
    """Whether two arrays agree to an absolute tolerance. Infinities of one sign agree."""
    return bool(np.allclose(found, right, rtol=0, atol=tolerance))


def margin(table, axes):
    """The counts of a table over some of its axes."""
    shape = [table.shape[axis] for axis in axes]
    places = np.ravel_multi_index(table.codes[:, list(axes)].T, shape)
    return np.bincount(places, table.counts, np.prod(shape)).reshape(shape)


def fitted_on_observed_cells(fit):
    """The fitted count of each observed cell."""
    rows = np.ascontiguousarray(np.concatenate([fit.table.codes, fit.fitted.codes]))
    keys = rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    _, cell = np.unique(keys, return_inverse=True)
    observed, fitted = np.split(cell, [len(fit.table.counts)])
    return np.bincount(fitted, fit.fitted.counts, cell.max() + 1)[observed]


def reports_its_own_table(fit):
    """Whether the fitted counts are a table of the observed total, and `fit.g2` is that table's G2."""
    y = fit.table.counts
    m = fitted_on_observed_cells(fit)
    total = fit.fitted.counts.sum()
    is_table = (fit.fitted.counts >= 0).all() and (m > 0).all() and close(total / y.sum(), 1, PROBABILITY_TOLERANCE)
    return bool(is_table) and close(fit.g2, 2 * (y @ np.log(y / m) + total - y.sum()), G2_TOLERANCE)


def is_homogeneous(fit):
    """Whether all the variables have one fitted distribution."""
    margins = np.array([margin(fit.fitted, [axis]) for axis in range(len(fit.fitted.shape))]) / fit.table.counts.sum()
    return close(margins, margins[0], PROBABILITY_TOLERANCE)


def is_homogeneous_in_each_stratum(fit):
    """Whether each level of the last variable keeps its total, and gives the others one distribution."""
    *responses, stratum = range(len(fit.fitted.shape))
    totals = margin(fit.table, [stratum])
    margins = np.array([margin(fit.fitted, [axis, stratum]) for axis in responses]) / totals
    return close(margins, margins[0], PROBABILITY_TOLERANCE) and close(margins.sum(axis=1), 1, PROBABILITY_TOLERANCE)


def has_equal_odds_ratios(fit, pairs):
    """Whether the pairs of axes have the same local log odds ratios. On the boundary they may share an infinity."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log([margin(fit.fitted, pair) for pair in pairs])
        ratios = np.diff(np.diff(logs, axis=1), axis=2)
    return close(ratios, ratios[0], LOG_TOLERANCE)


def is_independence(fit):
    """Whether the fitted table is the product of the two observed margins."""
    y = fit.table.to_array()
    return bool(np.allclose(fit.fitted.to_array(), np.outer(y.sum(axis=1), y.sum(axis=0)) / y.sum(), rtol=1e-7))


def is_the_two_way_maximum(fit):
    """Birch's conditions: the two-way margins are those observed, and log m has no term of higher order."""
    axes = range(len(fit.table.shape))
    n = fit.table.counts.sum()
    for pair in combinations(axes, 2):
        if not close(margin(fit.fitted, pair) / n, margin(fit.table, pair) / n, PROBABILITY_TOLERANCE):
            return False

    # Differences from the first level along every axis leave each term in a cell of its own.
    terms = np.log(fit.fitted.to_array())
    for axis in axes:
        levels = np.moveaxis(terms, axis, 0)
        levels[1:] -= levels[0]
    order = sum(index > 0 for index in np.indices(terms.shape, sparse=True))
    return close(terms[order > 2], 0, LOG_TOLERANCE)


def has_equal_alphas(fit):
    """Whether the two halves of the items have one Cronbach's alpha, by the textbook formula."""
    cov = np.cov(fit.fitted.codes.T, aweights=fit.fitted.counts)
    half = len(cov) // 2
    first = cov[:half, :half]
    second = cov[half:, half:]
    return close(first.trace() / first.sum(), second.trace() / second.sum(), 1e-8)


def is_symmetry(fit):
    """Each cell and its mirror image share their counts equally."""
    counts = fit.table.to_array()
    return np.allclose(fit.fitted.to_array(), (counts + counts.T) / 2)


def is_a_homogeneous_chain(fit, frame):
    """The chain of the fit's probabilities keeps its margin, and has the fit's log-likelihood by a forward pass."""
    levels = fit.table.shape[0]
    first, *steps = np.split(fit.params.to_numpy()[levels:], np.arange(frame.shape[1] - 1) * levels**2 + levels)
    transitions = [np.eye(levels), *(step.reshape(levels, levels) for step in steps)]
    belief = np.tile(first, (len(frame), 1))
    for answers, transition in zip(frame.to_numpy().T, transitions, strict=True):
        belief = belief @ transition * (np.isnan(answers)[:, None] | (answers[:, None] == np.arange(1, levels + 1)))
    keeps_its_margin = all(np.allclose(first @ transition, first) for transition in transitions)
    return keeps_its_margin and np.isclose(np.log(belief.sum(axis=1)).sum(), fit.loglik, rtol=1e-10)
