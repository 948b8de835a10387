"""Proofs that constraints are contradictory. A solve that failed is no such proof.

There are two. Some constraints are linear in the margins, or imply a linear one, as a fixed logit does. A linear
program then finds a combination of those that no counts can meet. And a combination of any constraints may be a false
statement about constants, whatever the table.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.linalg import dense
from mphsparse.linalg.linear_program import linear_program
from mphsparse.runtime.arrays import TINY_DIVISOR, Bools, Floats, Ints
from mphsparse.tables.solver.problem import Problem

# These keep a diagnosis from costing much more than the solve that failed.
_MOST_ENTRIES = 2e7  # of M, for the linear program
_MOST_COMBINED = 300  # constraints, for the dense search for a false combination
_MOST_READ = 100  # margin entries in one constraint, for the search for a linear one that it implies
_MOST_SEARCHED = 2000  # constraints, for the same

# An identity is fitted at random tables. With far more tables than weights, and tables that differ widely, an exact fit
# cannot come by chance.
_TABLES_A_WEIGHT = 2
_EXTRA_TABLES = 10
_LOG_SPREAD = 1  # the standard deviation of a random table's log counts
_EXACT_FIT = 1e-10  # the largest relative residual that counts as rounding
_MOST_RESIDUAL = 1e-8  # the same in absolute terms, however large the weights
_NO_WEIGHT = 1e-8  # beside weights of one, a rounded zero
_WEIGHT_RANGE = 1e-6, 1e6  # outside it, a combination could make a constant out of rounding errors

_ROUNDING = 1e-12  # of the size of its terms, what is left of a zero in the linear program's proof


class _Linear(NamedTuple):
    """The constraints G mu + constant = 0, or >= 0 in the rows that are `bounded`."""

    G: sp.csr_array
    constant: Floats
    bounded: Bools


def contradiction(problem: Problem, every_cell: bool) -> str | None:
    """Why no table meets the constraints and gives the data a positive likelihood; None if that cannot be proved.

    `every_cell` says that the columns reach all the cells. If not, they must at least span those of all the cells.
    """
    if every_cell and _bound_on_entries(problem) < _MOST_ENTRIES:
        reason = _by_linear_program(problem, _linear_consequences(problem))
        if reason or problem.constraints.linear:
            return reason
    if problem.constraints.size <= _MOST_COMBINED and _combine_to_a_falsehood(problem):
        return "a weighted sum of them is false whatever the table"
    return None


def _bound_on_entries(problem: Problem) -> float:
    """An upper bound on the number of entries of M, by the Cauchy-Schwarz inequality."""
    return (problem.columns.pairs * len(problem.counts)) ** 0.5


def _linearized(problem: Problem, mu: Floats) -> tuple[Floats, sp.csr_array]:
    """h and G."""
    size = problem.constraints.size
    h, F, *_ = problem.constraints.expand(mu, np.zeros(size))
    return h, F.to_scipy()[:size]


def _random_margins(problem: Problem, n_weights: int) -> Floats:
    """Tables x margins: enough random tables for an identity with that many weights."""
    counts = problem.counts
    centre = counts + counts.mean()
    rng = np.random.default_rng(0)
    n_tables = _TABLES_A_WEIGHT * n_weights + _EXTRA_TABLES
    tables = (centre * np.exp(_LOG_SPREAD * rng.standard_normal(len(centre))) for _ in range(n_tables))
    return np.array([problem.columns.margins(m) for m in tables])


# A false combination


def _combine_to_a_falsehood(problem: Problem) -> bool:
    """Farkas' lemma: whether some combination of h, non-negative in the inequalities, is -1 at every random table."""
    from scipy.optimize import lsq_linear

    n_constraints = problem.constraints.size
    margins = _random_margins(problem, n_constraints)
    h = np.array([problem.constraints.values(mu) for mu in margins])
    _, G = _linearized(problem, margins[0])
    size_of_terms = abs(G) @ np.abs(margins[0])
    defined = np.isfinite(h).all(axis=0) & np.isfinite(size_of_terms)
    if not defined.any():
        return False
    h = (h / np.where(size_of_terms > 0, size_of_terms, 1.0))[:, defined]

    is_inequality = np.isin(np.flatnonzero(defined), problem.bounded)
    least_weights = np.where(is_inequality, 0.0, -np.inf)
    found = dense.decompose(lsq_linear, h, -np.ones(len(h)), (least_weights, np.inf), method="bvls")
    weight = np.abs(found.x).max()
    is_exact = np.abs(found.fun).max() < min(_EXACT_FIT * weight, _MOST_RESIDUAL)
    return bool(is_exact and _WEIGHT_RANGE[0] < weight < _WEIGHT_RANGE[1])


# Linear consequences


def _linear_consequences(problem: Problem) -> _Linear:
    """The constraints that are linear, and the linear ones that other equalities imply."""
    n_margins = problem.columns.n_margins
    is_bounded = np.isin(np.arange(problem.constraints.size), problem.bounded)
    if problem.constraints.linear:
        constant, G = _linearized(problem, np.zeros(n_margins))
        return _Linear(G, constant, is_bounded)

    # A row is linear if its gradient is the same at two random tables.
    first, second = _random_margins(problem, 0)[:2]
    h, G = _linearized(problem, first)
    change = abs(G - _linearized(problem, second)[1]) @ np.ones(n_margins)
    is_linear = change == 0
    constant = h - G @ first
    constant[np.abs(constant) < _ROUNDING * (abs(G) @ np.abs(first))] = 0.0

    lengths = np.diff(G.indptr)
    searched = np.flatnonzero(~is_linear & ~is_bounded & (lengths <= _MOST_READ))[:_MOST_SEARCHED]
    implied = _implied_by(problem, searched, G)
    return _Linear(
        G=sp.vstack([G[np.flatnonzero(is_linear)], implied[:, :-1]], format="csr"),
        constant=np.append(constant[is_linear], implied[:, [-1]].toarray()),
        bounded=np.append(is_bounded[is_linear], np.zeros(implied.shape[0], bool)),
    )


def _implied_by(problem: Problem, rows: Ints, pattern: sp.csr_array) -> sp.csr_array:
    """The linear equalities that some rows of h imply, with a column for each margin entry and one for the constant."""
    n_margins = problem.columns.n_margins
    found = [sp.csr_array((0, n_margins + 1))]
    if not len(rows):
        return found[0]

    # The margins are drawn freely: an identity that holds for all of them holds for those of any table.
    n_tables = 2 * _TABLES_A_WEIGHT * (np.diff(pattern.indptr)[rows].max() + 1) + _EXTRA_TABLES
    typical = np.abs(_random_margins(problem, 0)).mean(axis=0)
    rng = np.random.default_rng(0)
    margins = typical * np.exp(_LOG_SPREAD * rng.standard_normal((n_tables, n_margins)))
    h = np.array([problem.constraints.values(mu)[rows] for mu in margins])

    for row, values in zip(rows, h.T, strict=True):
        entries = pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]
        terms = np.column_stack([margins[:, entries], np.ones(n_tables)])
        for ratio, value_on_model in [(values, 0.0), (np.exp(values), 1.0)]:
            parts = _as_ratio(ratio, terms)
            if parts is not None:
                coefficients = parts[0] - value_on_model * parts[1]
                places = np.zeros(len(coefficients), int), np.append(entries, n_margins)
                found.append(sp.csr_array((coefficients, places), shape=(1, n_margins + 1)))
                break
    return sp.vstack(found, format="csr")


def _as_ratio(values: Floats, terms: Floats) -> tuple[Floats, Floats] | None:
    """The only a and b, up to a factor, for which the values are terms a / terms b; None if there are none."""
    identity = np.hstack([terms, -values[:, None] * terms])
    lengths = np.linalg.norm(identity, axis=0)
    if not (np.isfinite(lengths).all() and lengths.all()):
        return None
    null = dense.null_space(identity / lengths, _EXACT_FIT)
    if null.shape[1] != 1:
        return None
    weights = np.where(np.abs(null[:, 0]) > _NO_WEIGHT, null[:, 0], 0.0) / lengths
    numerator, denominator = np.split(weights, 2)
    return numerator, denominator


# The linear program


def _by_linear_program(problem: Problem, linear: _Linear) -> str | None:
    """Look for a combination of the constraints that reads a'm + c = 0, or <= 0, with no negative number in a or c.

    If c is positive no table meets it, and if an occupied column's a is, that column must be zero. The solver works to
    1e-7, so its combination is checked again to rounding: a probability that is fixed at 1e-10 is not zero.
    """
    if not len(linear.constant):
        return None
    total = problem.counts.sum()
    A = linear.G @ problem.columns.by_margin.to_scipy()
    rows = sp.hstack([A, sp.csr_array(linear.constant[:, None] / total)], format="csr")
    rows = sp.diags_array(1.0 / np.maximum(abs(rows).max(axis=1).toarray().ravel(), TINY_DIVISOR)) @ rows
    must_be_positive = np.append(problem.counts > 0, True)

    # The unknowns are the weights of the rows. That of an inequality must not be positive.
    bounds = np.column_stack([np.full(len(linear.bounded), -1.0), np.where(linear.bounded, 0.0, 1.0)])
    result = linear_program(-(rows @ must_be_positive), A_ub=-rows.T, b_ub=np.zeros(rows.shape[1]), bounds=bounds)
    if not result.success:
        return None

    weights = np.where(np.abs(result.x) > _NO_WEIGHT, result.x, 0.0)
    combination = weights @ rows
    size_of_terms = np.abs(weights) @ abs(rows)
    if (combination < -_ROUNDING * size_of_terms).any():
        return None
    positive = combination > _NO_WEIGHT * size_of_terms
    if positive[-1]:
        return "no table of non-negative counts satisfies them"
    if (positive & must_be_positive).any():
        return "every table that satisfies them gives probability zero to an observed cell"
    return None
