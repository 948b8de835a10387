"""Goodness-of-fit statistics (Lang 1996, section 6) and tests."""

from dataclasses import dataclass

import numpy as np

from mphsparse.data.sampling import Plan
from mphsparse.errors import ModelError, listing
from mphsparse.inference.table import TableInference
from mphsparse.linalg.normal import NormalMatrix
from mphsparse.linalg.rows import Rows
from mphsparse.solvers.equations import strata_entries
from mphsparse.solvers.problem import Status
from mphsparse.solvers.table import TableSolution


@dataclass(frozen=True)
class Test:
    """A chi-squared test."""

    __test__ = False  # not a test for pytest to collect

    statistic: float
    df: int
    pvalue: float

    @classmethod
    def of(cls, statistic: float, df: int) -> "Test":
        """With its p-value."""
        return cls(float(statistic), df, chi2_pvalue(statistic, df))


def chi2_pvalue(statistic: float, df: int) -> float:
    """The upper tail of the chi-squared distribution. With no degrees of freedom nothing is tested, and it is one."""
    from scipy.special import chdtrc

    return float(chdtrc(df, statistic)) if df else 1.0


def pearson(solution: TableSolution) -> float:
    """X2, the sum of (y - m)^2 / m over the cells with m > 0."""
    y = solution.equations.compiled.table.counts
    return float(((y - solution.fitted) ** 2 / solution.fitted).sum() + solution.empty_total)


def log_likelihood(solution: TableSolution, plan: Plan) -> float:
    """The log of Lang's (2004) density (3.2), without its combinatorial constant."""
    table = solution.equations.compiled.table
    y, n = table.counts, plan.totals
    saturated = y @ np.log(y) - n[plan.fixed] @ np.log(n[plan.fixed]) - n[~plan.fixed].sum()
    return float(saturated - solution.g2 / 2)


def lagrange_multiplier(inference: TableInference) -> float:
    """lambda' H'D H lambda, Lang (1996), eq. 6.3."""
    solution, site = inference.solution, inference.base
    mu = site.mu.copy()
    mu[solution.poles] = solution.margins[solution.poles]
    G = solution.equations.program.linearize(mu)[1]
    return float(site.m @ site.delta.columns.spread(G.transposed_dot(solution.multipliers)) ** 2)


def wald(inference: TableInference) -> tuple[float, str | None]:
    """h(y)' cov(h(y))^-1 h(y), Lang (1996), eq. 6.2; or NaN and the reason.

    The covariance is taken given the strata totals. For a difference of counts, that makes it Bhapkar's statistic.
    """
    equations, table, plan = inference.equations, inference.table, inference.plan
    if not equations.df:
        return 0.0, None
    layout = equations.layout.copy()
    # Named quantities do not vary with the totals, and where the model is not homogeneous its rows include them.
    add_totals = equations.homogeneous and not equations.compiled.layout.named
    totals = strata_entries(layout, plan) if add_totals else np.zeros(0, int)
    columns, y = layout.columns(table.codes), table.counts.copy()
    mu = columns.margins(y)
    h, G = equations.program.linearize(mu)
    if not (np.isfinite(h).all() and np.isfinite(G.data).all()):
        empty = listing(f"({layout.describe(entry)})" for entry in equations.program.poles(mu)[:50].tolist())
        return np.nan, "the constraints are undefined at the observed counts" + (
            f", which are zero in {empty}" * bool(empty)
        )
    if (np.abs(G.dot(mu)) <= 1e-10 * abs(G).dot(np.abs(mu))).all():  # nor does an h of order zero
        totals = totals[:0]
    F = Rows.stack([G.widened(layout.size), Rows.regular(totals[:, None], layout.size)])
    normal, h = NormalMatrix(columns, F), np.append(h, np.zeros(len(totals)))
    if not normal.invert(F, y).all():
        return (
            np.nan,
            "the covariance of the constraints is singular at the observed counts, as too many cells are empty",
        )
    return float(h @ normal.solve(h)), None


def require_nested(small: TableSolution, large: TableSolution) -> None:
    """Refuse a likelihood-ratio test between fits that are not converged fits of nested models to one table."""
    a, b = (solution.equations.compiled.table for solution in (small, large))
    if a.variables != b.variables or not (np.array_equal(a.codes, b.codes) and np.array_equal(a.counts, b.counts)):
        raise ModelError("The two fits are not to the same table, with the same levels.")
    if small.status is not Status.CONVERGED or large.status is not Status.CONVERGED:
        raise ModelError("Both fits must have converged to be compared.")
    codes, _, m = small.support
    mu = large.equations.layout.columns(codes).margins(m)
    h, G = large.equations.program.linearize(mu)
    if (np.abs(h) > 1e-6 * abs(G).dot(np.abs(mu)) + 1e-9).any():
        raise ModelError("The models are not nested: the fit with more constraints does not satisfy the other model.")
    if small.g2 < large.g2 - 1e-5 * max(1.0, large.g2):
        raise ModelError(
            "The larger model fits worse, so it is not nested or at a local maximum. Refit it with starts=."
        )
