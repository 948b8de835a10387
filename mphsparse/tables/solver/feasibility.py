"""Tell contradictory constraints from a failed iteration."""

import numpy as np
import scipy.sparse as sp

from mphsparse.runtime.arrays import Floats
from mphsparse.tables.solver.problem import Problem, Solution
from mphsparse.tables.solver.slack import with_slacks

_COLLAPSE = 1e-9  # of an observed count, a fitted count that means the likelihood is going to zero
_MOST_COMBINED = 300  # constraints
_MOST_ENTRIES = 2e7  # of M, for the linear program


def why_infeasible(problem: Problem, solution: Solution, every_cell: bool) -> str | None:
    """Why no table fits, after a solve that failed; None if one may. Linear constraints on `every_cell` are decided."""
    y, m = problem.counts, solution.point.m
    if problem.constraints.linear and every_cell and (problem.columns.pairs * len(y)) ** 0.5 < _MOST_ENTRIES:
        return _by_linear_program(with_slacks(problem))
    if len(problem.bounded) and problem.constraints.size <= _MOST_COMBINED and _combine_to_a_falsehood(problem, m):
        return "a weighted sum of them says that a negative number is not negative"
    ratio = m[y > 0] / y[y > 0]
    if solution.n_iter >= 8 and ratio.min() < _COLLAPSE * max(1.0, ratio.max()):
        return "they drive the fitted probability of an observed cell to zero"
    return None


def _combine_to_a_falsehood(problem: Problem, near: Floats) -> bool:
    """Farkas' lemma: whether some combination of h, non-negative in the inequalities, is -1 at every random table."""
    from scipy.optimize import lsq_linear

    u, rng, base = problem.constraints.size, np.random.default_rng(0), near + near.mean()
    tables = (base * np.exp(2 * rng.standard_normal(len(base))) for _ in range(2 * u + 10))
    h = np.array([problem.constraints.values(problem.columns.margins(m)) for m in tables])
    lower = np.where(np.isin(np.arange(u), problem.bounded), 0.0, -np.inf)
    if not np.isfinite(h).all():
        return False
    h /= np.maximum(np.abs(h).max(axis=0), 1e-300)
    found = lsq_linear(h, -np.ones(len(h)), (lower, np.inf), method="bvls")
    return bool(np.abs(found.fun).max() < 1e-8 and np.abs(found.x).max() < 1e6)


def _by_linear_program(problem: Problem) -> str | None:
    """Maximize t <= 1 subject to the constraints and m >= t y, in units of the sample size."""
    from scipy.optimize import linprog

    columns, y = problem.columns, problem.counts / problem.counts.sum()
    offset, G, *_ = problem.constraints.expand(np.zeros(columns.n_margins), np.zeros(problem.constraints.size))
    A = G.to_scipy() @ columns.by_margin.to_scipy()
    scale = 1.0 / np.maximum(abs(A).max(axis=1).toarray().ravel(), 1e-300)
    A = sp.diags_array(scale) @ sp.hstack([A, sp.csr_array((A @ y)[:, None])])
    gain, bounds = np.append(np.zeros(len(y)), -1.0), np.tile([0.0, np.inf], (len(y) + 1, 1))
    bounds[-1, 1] = 1.0
    result = linprog(gain, A_eq=A, b_eq=-scale * offset / problem.counts.sum(), bounds=bounds)
    if result.status == 2:
        return "no table of non-negative counts satisfies them"
    if result.status == 0 and result.x[-1] < _COLLAPSE:
        return "every table that satisfies them gives probability zero to an observed cell"
    return None
