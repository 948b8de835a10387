"""Tell contradictory constraints from a failed iteration."""

import numpy as np
import scipy.sparse as sp

from mphsparse.runtime.arrays import TINY_DIVISOR, Floats
from mphsparse.tables.solver.problem import Problem, Solution
from mphsparse.tables.solver.slack import with_slacks

# A fitted count below this share of its observed count means that the likelihood is going to zero,
_COLLAPSE = 1e-9
# unless the solve ended within this many iterations, too early to show a trend.
_LEAST_ITERATIONS = 8

# These two keep a diagnosis from costing much more than the solve that failed.
_MOST_ENTRIES = 2e7  # of M, for the linear program
_MOST_COMBINED = 300  # constraints, for the dense search for a false combination

# That search fits one weight a constraint. With far more tables than weights, and tables that differ widely, it cannot
# find an exact fit by chance.
_TABLES_A_CONSTRAINT = 2
_EXTRA_TABLES = 10
_LOG_SPREAD = 2  # the standard deviation of a random table's log counts
_EXACT_FIT = 1e-8  # the largest residual that counts as rounding
_MOST_WEIGHT = 1e6  # larger weights could make a constant out of rounding errors

# The status codes of `scipy.optimize.linprog`.
_SOLVED = 0
_INFEASIBLE = 2


def why_infeasible(problem: Problem, solution: Solution, every_cell: bool) -> str | None:
    """Why no table fits, after a solve that failed; None if one may.

    `every_cell` says that the columns reach all the cells. Linear constraints are then decided, if M is not too large.
    Otherwise two signs of a contradiction are looked for.
    """
    if problem.constraints.linear and every_cell and _bound_on_entries(problem) < _MOST_ENTRIES:
        return _by_linear_program(with_slacks(problem))

    can_combine = len(problem.bounded) > 0 and problem.constraints.size <= _MOST_COMBINED
    if can_combine and _combine_to_a_falsehood(problem, solution.point.m):
        return "a weighted sum of them says that a negative number is not negative"
    if _has_collapsed(problem, solution):
        return "they drive the fitted probability of an observed cell to zero"
    return None


def _bound_on_entries(problem: Problem) -> float:
    """An upper bound on the number of entries of M, by the Cauchy-Schwarz inequality."""
    return (problem.columns.pairs * len(problem.counts)) ** 0.5


def _has_collapsed(problem: Problem, solution: Solution) -> bool:
    """Whether the iteration has taken the fitted count of an occupied column nearly to zero."""
    occupied = problem.counts > 0
    ratio = solution.point.m[occupied] / problem.counts[occupied]
    return solution.n_iter >= _LEAST_ITERATIONS and ratio.min() < _COLLAPSE * max(1.0, ratio.max())


def _combine_to_a_falsehood(problem: Problem, near: Floats) -> bool:
    """Farkas' lemma: whether some combination of h, non-negative in the inequalities, is -1 at every random table."""
    from scipy.optimize import lsq_linear

    n_constraints = problem.constraints.size
    n_tables = _TABLES_A_CONSTRAINT * n_constraints + _EXTRA_TABLES
    rng = np.random.default_rng(0)
    centre = near + near.mean()
    tables = (centre * np.exp(_LOG_SPREAD * rng.standard_normal(len(centre))) for _ in range(n_tables))
    h = np.array([problem.constraints.values(problem.columns.margins(m)) for m in tables])
    if not np.isfinite(h).all():
        return False
    h /= np.maximum(np.abs(h).max(axis=0), TINY_DIVISOR)

    is_inequality = np.isin(np.arange(n_constraints), problem.bounded)
    least_weights = np.where(is_inequality, 0.0, -np.inf)
    found = lsq_linear(h, -np.ones(n_tables), (least_weights, np.inf), method="bvls")
    return bool(np.abs(found.fun).max() < _EXACT_FIT and np.abs(found.x).max() < _MOST_WEIGHT)


def _by_linear_program(problem: Problem) -> str | None:
    """Maximize t <= 1 subject to linear equalities and m >= t y, in units of the sample size.

    The unknowns are x = m - t y >= 0, and last t. The likelihood can be positive exactly when t can.
    """
    from scipy.optimize import linprog

    columns = problem.columns
    total = problem.counts.sum()
    y = problem.counts / total

    # h = constant + A m = constant + A x + (A y) t. Each row is scaled by its largest entry of A.
    constant, G, *_ = problem.constraints.expand(np.zeros(columns.n_margins), np.zeros(problem.constraints.size))
    A = G.to_scipy() @ columns.by_margin.to_scipy()
    scale = 1.0 / np.maximum(abs(A).max(axis=1).toarray().ravel(), TINY_DIVISOR)
    A = sp.diags_array(scale) @ sp.hstack([A, sp.csr_array((A @ y)[:, None])])

    minus_t = np.append(np.zeros(len(y)), -1.0)
    bounds = np.tile([0.0, np.inf], (len(y) + 1, 1))
    bounds[-1, 1] = 1.0
    result = linprog(minus_t, A_eq=A, b_eq=-scale * constant / total, bounds=bounds)
    if result.status == _INFEASIBLE:
        return "no table of non-negative counts satisfies them"
    if result.status == _SOLVED and result.x[-1] < _COLLAPSE:
        return "every table that satisfies them gives probability zero to an observed cell"
    return None
