"""Goodness-of-fit statistics (Lang 1996, section 6) and tests."""

from math import prod

import numpy as np

from mphsparse.autodiff.program import Program
from mphsparse.data.sampling import Plan
from mphsparse.errors import ModelError, listing
from mphsparse.inference.chi_squared import Test, likelihood_ratio_test
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.normal_matrix import NormalMatrix
from mphsparse.models.compiled import MOST_CONSTRAINED_CELLS
from mphsparse.quantities.margin_layout import MOST_MARGINS
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.estimators.ml import SAME_OPTIMUM
from mphsparse.tables.estimators.solution import TableSolution
from mphsparse.tables.inference.covariance_loglinear import SpanDelta
from mphsparse.tables.inference.estimands import TableInference
from mphsparse.tables.structure.equations import Equations, equations_of, strata_entries

NOT_NESTED = "The models are not nested: the fit with more constraints does not satisfy the other model."
# Of the size of a constraint's terms. A fit meets its own constraints to 1e-10, and those that they imply less closely.
_HOLDS = 1e-6
_HOLDS_ABSOLUTELY = 1e-9  # for a constraint whose terms all vanish


def power_divergence(solution: TableSolution, power: float) -> float:
    """The statistic of Cressie and Read. Power 1 is X2, 0 is G2, and -1 the discrimination information."""
    y, m = solution.equations.table.counts, solution.fitted
    if power == 0:
        return solution.g2
    if power <= -1 and solution.empty_total:
        return np.inf
    if power == -1:
        return float(2 * (m @ np.log(m / y) + (y - m).sum()))
    terms = y * np.expm1(power * np.log(y / m)) / power + (m - y)
    return float(2 * (terms.sum() + solution.empty_total) / (power + 1))


def pearson(solution: TableSolution) -> float:
    """X2, the sum of (y - m)^2 / m over the cells with m > 0."""
    y = solution.equations.table.counts
    return float(((y - solution.fitted) ** 2 / solution.fitted).sum() + solution.empty_total)


def log_likelihood(solution: TableSolution, plan: Plan) -> float:
    """The log of Lang's (2004) density (3.2), without its combinatorial constant."""
    y, n = solution.equations.table.counts, plan.totals
    saturated = y @ np.log(y) - n[plan.fixed] @ np.log(n[plan.fixed]) - n[~plan.fixed].sum()
    return float(saturated - solution.g2 / 2)


def lagrange_multiplier(inference: TableInference) -> float:
    """lambda' H'D H lambda, Lang (1996), eq. 6.3. A fit in beta has no multipliers for that model, and gives X2."""
    solution, delta = inference.solution, inference.base.delta
    if solution.joint is not None:
        return pearson(solution)
    G = solution.equations.program.linearize(solution.margins)[1]
    return float(delta.m @ delta.columns.spread(G.transposed_dot(solution.multipliers)) ** 2)


def wald(equations: Equations, plan: Plan) -> tuple[float, str | None]:
    """h(y)' cov(h(y))^-1 h(y), Lang (1996), eq. 6.2; or NaN and the reason.

    The covariance is taken given the strata totals. For a difference of counts, that makes it Bhapkar's statistic.
    """
    table, layout = equations.table, equations.layout.copy()
    if len(equations.compiled.inequalities):
        return np.nan, "the model has inequalities"
    if not equations.df:
        return 0.0, None
    # Named quantities do not vary with the totals, and where the model is not homogeneous its rows include them.
    add_totals = not equations.n_totals and equations.homogeneous and not equations.compiled.layout.named
    totals = strata_entries(layout, plan) if add_totals else np.zeros(0, int)
    columns, y = layout.columns(table.codes), table.counts.copy()
    mu = columns.margins(y)
    h, G = equations.program.linearize(mu)
    if not (np.isfinite(h).all() and np.isfinite(G.data).all()):
        empty = listing(f"({layout.describe(entry)})" for entry in equations.program.poles(mu)[:50].tolist())
        return np.nan, "the constraints are undefined at the observed counts" + f", which are zero in {empty}" * bool(
            empty
        )
    if (np.abs(G.dot(mu)) <= 1e-10 * abs(G).dot(np.abs(mu))).all():  # nor does an h of order zero vary with them
        totals = totals[:0]
    F = Rows.stack([G.widened(layout.size), Rows.regular(totals[:, None], layout.size)])
    h = np.append(h, np.zeros(len(totals)))
    if (span := equations.span) is not None and not equations.absorbed:
        if len(y) < equations.span_df + len(span.A) or (not layout.zeros and len(y) < table.n_cells):
            return np.nan, "the log-linear model is undefined at the observed counts, as some cells are empty"
        if equations.span_df < len(y) - len(span.A):  # some constraints are dependent on the model, but not at the data
            if table.n_cells > MOST_CONSTRAINED_CELLS:
                return np.nan, "some constraints follow from the log-linear model, and the table is too large to tell"
            return wald(equations_of(equations.compiled.as_constraints(), plan)[0], plan)
        delta = SpanDelta(columns, y, F, np.zeros(len(y), int), np.zeros(1, bool), False, A=span.A)
        return _wald_in_beta(delta, np.log(y) - span.offset_on(table.codes, table.shape), h), None
    normal = NormalMatrix(columns, F)
    if not normal.invert(F, y).all():
        return (
            np.nan,
            "the covariance of the constraints is singular at the observed counts, as too many cells are empty",
        )
    return float(h @ normal.solve(h)), None


def _wald_in_beta(delta: SpanDelta, logs: Floats, h: Floats) -> float:
    """The weighted distance of the logs from the log-linear model, and then on to the linearized constraints."""
    A, y, columns = delta.A.widened(delta.columns.n_margins), delta.m, delta.columns
    change = columns.spread(A.transposed_dot(delta.root @ (delta.root.T @ A.dot(columns.margins(y * logs))))) - logs
    U, s, _ = delta.constrained
    return float(y @ change**2 + ((U.T @ (h + delta.G.dot(columns.margins(y * change))) / s) ** 2).sum())


def require_nested(small: TableSolution, large: TableSolution) -> None:
    """Refuse a likelihood-ratio test between fits to one table that are not converged fits of nested models."""
    equations = large.equations
    if not (small.converged and large.converged):
        raise ModelError("Both fits must have converged to be compared.")
    if not equations.layout.same_zeros(small.equations.layout):
        raise ModelError("The two models have different structural zeros, so they are not for the same cells.")
    codes, _, m = small.support
    columns = equations.layout.columns(codes)
    outside = not satisfies(equations.program, columns.margins(m))
    if equations.span is not None and not equations.absorbed:
        logs = np.log(m) - equations.span.offset_on(codes, equations.table.shape)
        outside = outside or not equations.span.holds(columns, logs)
    if outside:
        raise ModelError(NOT_NESTED)


def satisfies(program: Program, mu: Floats) -> bool:
    """Whether the margins of one fit meet the constraints of another model."""
    h, G = program.linearize(mu)
    return not (np.abs(h) > _HOLDS * abs(G).dot(np.abs(mu)) + _HOLDS_ABSOLUTELY).any()


def nested_test(small_g2: float, large_g2: float, df: int) -> Test:
    """The likelihood-ratio test, from the G2 of the fit with more constraints and that of the other."""
    return likelihood_ratio_test(small_g2 - large_g2, df, SAME_OPTIMUM * max(1.0, large_g2))


def free_parameters(equations: Equations, plan: Plan) -> int | None:
    """The cells that can occur, less the fixed totals and the constraints. None with inequalities, or if the
    structural zeros involve too many variables to be counted."""
    layout = equations.layout
    size = prod(layout.shape[axis] for axis in layout.zero_axes)
    if len(equations.compiled.inequalities) or size > MOST_MARGINS:
        return None
    n_zeros = int(layout.structurally_zero(layout.zero_axes).sum()) if layout.zeros else 0
    n_possible = equations.table.n_cells // size * (size - n_zeros)
    return n_possible - int(plan.fixed.sum()) - equations.df
