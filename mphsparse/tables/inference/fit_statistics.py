"""Goodness-of-fit statistics (Lang 1996, section 6), and the checks before a test of nested fits.

y and m are the observed and the fitted counts of the occupied cells. The empty cells enter a statistic only through the
sum of their fitted counts, `empty_total`, so they are never listed.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from mphsparse.autodiff.program import Program
from mphsparse.data.sampling import Plan
from mphsparse.errors import ModelError, listing
from mphsparse.inference.chi_squared import Test, likelihood_ratio_test
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.linalg.normal_matrix import NormalMatrix
from mphsparse.models.compiled import MOST_CONSTRAINED_CELLS
from mphsparse.quantities.margin_layout import MOST_MARGINS, Layout
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.estimators.ml import SAME_OPTIMUM
from mphsparse.tables.estimators.solution import TableSolution
from mphsparse.tables.inference.covariance_loglinear import SpanDelta
from mphsparse.tables.inference.estimands import TableInference
from mphsparse.tables.structure.equations import Equations, equations_of, strata_entries

NOT_NESTED = "The models are not nested: the fit with more constraints does not satisfy the other model."
# Of the size of a constraint's terms. A fit meets its own constraints to 1e-10, and those that they imply less closely.
_HOLDS = 1e-6
_HOLDS_ABSOLUTELY = 1e-9  # for a constraint whose terms all vanish
# G mu is zero if h does not change with the scale of mu. Below this share of the size of its terms, it is rounding.
_SCALE_FREE = 1e-10
_MOST_DESCRIBED = 50  # empty margin entries for a message; there may be millions, and it shows only a few


def power_divergence(solution: TableSolution, power: float) -> float:
    """The statistic of Cressie and Read. Power 1 is X2, 0 is G2, and -1 the discrimination information.

    Each term has m - y added. That changes nothing if the totals agree, and it keeps every term from being negative.
    """
    y = solution.equations.table.counts
    m = solution.fitted
    if power == 0:
        return solution.g2
    if power <= -1 and solution.empty_total:
        return np.inf
    if power == -1:
        return float(2 * (m @ np.log(m / y) + (y - m).sum()))
    terms = y * np.expm1(power * np.log(y / m)) / power + (m - y)
    return float(2 * (terms.sum() + solution.empty_total) / (power + 1))


def pearson(solution: TableSolution) -> float:
    """X2, the sum of (y - m)^2 / m over the cells with m > 0. The term of an empty cell is its m."""
    y = solution.equations.table.counts
    m = solution.fitted
    return float(((y - m) ** 2 / m).sum() + solution.empty_total)


def log_likelihood(solution: TableSolution, plan: Plan) -> float:
    """The log of Lang's (2004) density (3.2), without its combinatorial constant."""
    y = solution.equations.table.counts
    fixed_totals = plan.totals[plan.fixed]
    poisson_totals = plan.totals[~plan.fixed]
    saturated = y @ np.log(y) - fixed_totals @ np.log(fixed_totals) - poisson_totals.sum()
    return float(saturated - solution.g2 / 2)


def lagrange_multiplier(inference: TableInference) -> float:
    """The sum of m w^2 with w = M'G'lambda, Lang (1996), eq. 6.3.

    A fit in beta has no multipliers for its log-linear model. It gives X2, which is the same at a maximum.
    """
    solution = inference.solution
    delta = inference.base.delta
    if solution.joint is not None:
        return pearson(solution)
    _, G = solution.equations.program.linearize(solution.margins)
    w = delta.columns.spread(G.transposed_dot(solution.multipliers))
    return float(delta.m @ w**2)


def free_parameters(equations: Equations, plan: Plan) -> int | None:
    """The number of cells that can occur, less the fixed totals and the constraints.

    It is None with inequalities, or if the structural zeros involve too many variables to be counted.
    """
    layout = equations.layout
    # The structural zeros are counted in the margin of the variables that they involve.
    margin_size = prod(layout.shape[axis] for axis in layout.zero_axes)
    if len(equations.compiled.inequalities) or margin_size > MOST_MARGINS:
        return None
    n_zeros = int(layout.structurally_zero(layout.zero_axes).sum()) if layout.zeros else 0
    cells_per_entry = equations.table.n_cells // margin_size
    n_possible = cells_per_entry * (margin_size - n_zeros)
    return n_possible - int(plan.fixed.sum()) - equations.df


# The Wald statistic


class WaldStatistic(NamedTuple):
    """The statistic; or NaN, and the reason why there is none."""

    value: float
    reason: str | None = None


def wald(equations: Equations, plan: Plan) -> WaldStatistic:
    """h(y)' cov(h(y))^-1 h(y), Lang (1996), eq. 6.2. It needs no fit.

    The covariance is taken given the strata totals. For a difference of counts, that makes it Bhapkar's statistic.
    """
    if len(equations.compiled.inequalities):
        return _no_wald("the model has inequalities")
    if not equations.df:
        return WaldStatistic(0.0)

    # Linearize the constraints at the observed counts.
    layout = equations.layout.copy()
    totals = _totals_to_condition_on(equations, layout, plan)
    columns = layout.columns(equations.table.codes)
    y = equations.table.counts.copy()
    mu = columns.margins(y)
    h, G = equations.program.linearize(mu)
    if not (np.isfinite(h).all() and np.isfinite(G.data).all()):
        return _no_wald(_why_undefined(equations.program, layout, mu))

    # Condition on the totals, as further constraints that the data meet. An h that is free of scale needs none.
    scale_free = (np.abs(G.dot(mu)) <= _SCALE_FREE * abs(G).dot(np.abs(mu))).all()
    if scale_free:
        totals = totals[:0]
    G = Rows.stack([G.widened(layout.size), Rows.regular(totals[:, None], layout.size)])
    h = np.append(h, np.zeros(len(totals)))

    if equations.span is not None and not equations.absorbed:
        return _wald_with_span(equations, plan, columns, y, h, G)
    covariance = NormalMatrix(columns, G)
    independent = covariance.invert(G, y)
    if not independent.all():
        return _no_wald(
            "the covariance of the constraints is singular at the observed counts, as too many cells are empty"
        )
    return WaldStatistic(float(h @ covariance.solve(h)))


def _no_wald(reason: str) -> WaldStatistic:
    return WaldStatistic(np.nan, reason)


def _totals_to_condition_on(equations: Equations, layout: Layout, plan: Plan) -> Ints:
    """The entries of the strata totals, which are added to `layout`; none where they would change nothing."""
    # Named quantities do not vary with the totals, and where the model is not homogeneous its rows include them.
    if equations.n_totals or not equations.homogeneous or equations.compiled.layout.named:
        return np.zeros(0, int)
    return strata_entries(layout, plan)


def _why_undefined(program: Program, layout: Layout, mu: Floats) -> str:
    """The reason for constraints that cannot be linearized at the observed margins, with the empty ones to blame."""
    reason = "the constraints are undefined at the observed counts"
    poles = program.poles(mu)[:_MOST_DESCRIBED]
    empty = listing(f"({layout.describe(entry)})" for entry in poles.tolist())
    return f"{reason}, which are zero in {empty}" if empty else reason


def _wald_with_span(equations: Equations, plan: Plan, columns: Columns, y: Floats, h: Floats, G: Rows) -> WaldStatistic:
    """The Wald statistic of a log-linear model, together with the further constraints h."""
    span = equations.span
    assert span is not None
    table = equations.table

    n_modelled_cells = equations.span_df + len(span.A)
    has_sampling_zeros = not equations.layout.zeros and len(y) < table.n_cells
    if len(y) < n_modelled_cells or has_sampling_zeros:
        return _no_wald("the log-linear model is undefined at the observed counts, as some cells are empty")

    # Some constraints are dependent on the model, but not at the data. Only the constraint form can leave them out.
    if len(y) > n_modelled_cells:
        if table.n_cells > MOST_CONSTRAINED_CELLS:
            return _no_wald("some constraints follow from the log-linear model, and the table is too large to tell")
        as_constraints = equations_of(equations.compiled.as_constraints(), plan)[0]
        return wald(as_constraints, plan)

    at_data = SpanDelta(
        columns=columns,
        m=y,
        G=G,
        strata=np.zeros(len(y), int),
        fixed=np.zeros(1, bool),
        totals_in_G=False,
        A=span.A,
    )
    logs = np.log(y) - span.offset_on(table.codes, table.shape)
    return WaldStatistic(_wald_in_beta(at_data, logs, h))


def _wald_in_beta(at_data: SpanDelta, logs: Floats, h: Floats) -> float:
    """The weighted distance of the logs from the log-linear model, and then on to the linearized constraints."""
    A = at_data.wide_A()
    U = at_data.root
    y = at_data.m
    columns = at_data.columns

    # Regress the logs on X with the weights y: beta = (X'D X)^-1 X'D logs.
    beta = U @ (U.T @ A.dot(columns.margins(y * logs)))
    change = columns.spread(A.transposed_dot(beta)) - logs
    to_the_model = y @ change**2

    # Standardize what is left of h after that change, by its covariance within the model.
    h_in_model = h + at_data.G.dot(columns.margins(y * change))
    svd = at_data.constraint_svd
    standardized = svd.combinations.T @ h_in_model / svd.singular_values
    return float(to_the_model + (standardized**2).sum())


# Nested fits


def require_nested(small: TableSolution, large: TableSolution) -> None:
    """Refuse a likelihood-ratio test between fits to one table that are not converged fits of nested models.

    `small` has more constraints. Its fitted table must lie in the other model: nesting is checked at that point alone.
    """
    if not (small.converged and large.converged):
        raise ModelError("Both fits must have converged to be compared.")
    equations = large.equations
    if not equations.layout.same_zeros(small.equations.layout):
        raise ModelError("The two models have different structural zeros, so they are not for the same cells.")

    support = small.support
    columns = equations.layout.columns(support.codes)
    if not satisfies(equations.every, columns.margins(support.fitted)):
        raise ModelError(NOT_NESTED)
    if equations.span is not None and not equations.absorbed:
        logs = np.log(support.fitted) - equations.span.offset_on(support.codes, equations.table.shape)
        if not equations.span.holds(columns, logs):
            raise ModelError(NOT_NESTED)


def satisfies(program: Program, mu: Floats) -> bool:
    """Whether the margins of one fit meet the constraints of another model. One that is undefined there passes."""
    h, G = program.linearize(mu)
    size_of_terms = abs(G).dot(np.abs(mu))
    violated = np.abs(h) > _HOLDS * size_of_terms + _HOLDS_ABSOLUTELY
    return not violated.any()


def nested_test(small_g2: float, large_g2: float, df: int) -> Test:
    """The likelihood-ratio test, from the G2 of the fit with more constraints and that of the other."""
    return likelihood_ratio_test(small_g2 - large_g2, df, tolerance=SAME_OPTIMUM * max(1.0, large_g2))
