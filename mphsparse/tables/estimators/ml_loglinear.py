"""Log-linear models for the joint table. They have few parameters and very many constraints, so they are solved in
beta.

Where zeros leave no estimate, the extended one is found: empty cells get a small count, which is lowered until it is
clear which cells vanish with it, and the model is then fitted to the others.
"""

from dataclasses import replace
from math import prod

import numpy as np
import scipy.sparse as sp

from mphsparse.data import cells
from mphsparse.errors import InfeasibleError
from mphsparse.linalg.complement import complement
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.grid_operator import quickest
from mphsparse.linalg.normal_matrix import independent_rows
from mphsparse.optimize.scale import unit_of
from mphsparse.optimize.status import Status
from mphsparse.quantities.context import Span
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.runtime.memory import require_memory
from mphsparse.tables.estimators.solution import Joint, Optimality, TableSolution
from mphsparse.tables.solver import loglinear_newton
from mphsparse.tables.solver.loglinear_newton import LoglinearSpan, State
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.equations import Equations

_DECREMENT = 1e-11  # subjects' worth of log-likelihood that the last step may gain
_MOST_ABSORBED = 2000  # cells


def solve(equations: Equations, space: Space, settings: Settings) -> TableSolution | None:
    """The fit, if the model is log-linear in the cells; None if it is not, or if it must be solved by its
    constraints."""
    if equations.span is None:
        if (absorbed := _absorbed(equations, space)) is None:
            return None
        equations, space = absorbed, Space(absorbed.table, absorbed.layout)
    assert equations.span is not None
    (codes, y, columns), span = space.listing, equations.span
    program = equations.program if len(equations.kept) and not equations.absorbed else None
    require_memory(64 * len(span.A) ** 2, f"A log-linear model of {len(span.A):,} parameters")
    products = quickest(columns, space.shape, space.layout.blocks) if program is None else columns
    family = LoglinearSpan(products, span.A.widened(columns.n_margins), span.offset_on(codes, space.shape), program)
    try:
        beta, rank = family.start(y), 0
        if program is not None:
            if (found := loglinear_newton.feasible(family, beta)) is None:
                raise InfeasibleError(
                    "The constraints are contradictory: no table of the log-linear model meets the others."
                )
            beta, rank = found
            equations = replace(equations, span_df=equations.span_df - program.size + rank)
        state, face, joint = _extended(
            family, space, State(beta, np.zeros(program.size if program else 0)), rank, settings
        )
    except np.linalg.LinAlgError:
        return None
    m = np.exp(family.log_fitted(joint.beta))
    mu, m = products.margins(m), m * face
    if program is not None and len(equations.every.poles(columns.margins(m))):
        return None
    empty = np.flatnonzero((y == 0) & (m > 0))
    multipliers = _multipliers(equations, space, y - m) if equations.absorbed else state.multipliers
    converged, step = state.status is Status.CONVERGED, (state.history[-1] * _DECREMENT) ** 0.5
    optimality = Optimality(
        state.constraint_error, step**2 if converged else step, True, None, converged and state.concave
    )
    return TableSolution(
        equations, m[y > 0], mu, multipliers, optimality, state.status, len(state.history), state.history, "listed",
        "lapack", cells.take(codes, empty), m[empty], float(m[empty].sum()), joint=joint,
    )  # fmt: skip


def _extended(
    family: LoglinearSpan, space: Space, state: State, rank: int, settings: Settings
) -> tuple[State, Bools, Joint]:
    """The last iterate, which cells do not vanish, and the parameters."""
    (codes, y, _), p, unit = space.listing, len(family.A), unit_of(space.counts)
    tolerance, face = _DECREMENT * unit * max(1.0, y.sum() / unit / 1e6), np.ones(len(y), bool)

    def run(family: LoglinearSpan, y: Floats, state: State, rank: int, tolerance: float) -> State:
        return loglinear_newton.maximize(family, y, state, rank, tolerance, settings.max_iter, settings.progress)

    # If the occupied cells alone determine beta, the estimate exists.
    if len(independent_rows(space.layout.columns(space.codes), family.A, np.ones(len(space.codes)))) < p:
        tau, last = 0.01 * min(y.mean(), 10 * unit), 1e-4 * unit / (y == 0).sum()
        levels = [tau * 0.03**n for n in range(max(1, int(np.log(last / tau) / np.log(0.03)) + 1))]
        for tau in [*levels, levels[-1] / 10, levels[-1] / 100]:
            before, state = state.beta, run(family, np.where(y > 0, y, tau), state, rank, 0.003 * tau)
        face = (family.log_fitted(state.beta) - family.log_fitted(before) > -1.0) | (y > 0)
    if face.all() or state.status is not Status.CONVERGED:
        state, face = run(family, y, state, rank, tolerance), face | True
        return state, face, Joint(state.beta, np.arange(p), np.zeros((p, 0)), np.zeros(p), codes[:0], np.zeros(0))
    columns = space.layout.columns(cells.take(codes, np.flatnonzero(face)))
    free = independent_rows(columns, family.A, np.ones(columns.n_columns))
    held, gram = np.setdiff1d(np.arange(p), free), replace(family, columns=columns).gram(np.ones(columns.n_columns))
    null = np.eye(p)[:, held]
    null[free] = -np.linalg.solve(gram[np.ix_(free, free)], gram[np.ix_(free, held)])
    direction, null = null @ (state.beta - before)[held], np.where(np.abs(null) > 1e-9, null, 0.0)
    beta = state.beta + 6 * direction
    inner = LoglinearSpan(columns, family.A.take(free), family.log_fitted(beta)[face], family.program)
    start = replace(state, beta=np.zeros(len(free)))
    if family.program is not None and (found := loglinear_newton.feasible(inner, start.beta)) is not None:
        rank = found[1]
    state = run(inner, y[face], start, rank, tolerance)
    beta[free] += state.beta
    if not (family.log_fitted(direction) - family.offset)[~face].max() < -0.5:  # the proof that they vanish
        state = replace(state, status=Status.STALLED)
    vanishing = np.flatnonzero(~face)
    return (
        state,
        face,
        Joint(beta, free, null, direction, cells.take(codes, vanishing), np.exp(family.log_fitted(beta)[vanishing])),
    )


def _absorbed(equations: Equations, space: Space) -> Equations | None:
    """Constraints that are linear in the logs of the cells, restated by their null space.

    With empty cells, fitted counts can be so uneven that H'D^-1 H loses all its digits, while X'DX does not.
    """
    n_cells, program = prod(space.shape), equations.program
    if not len(space.counts) < n_cells <= _MOST_ABSORBED or space.place is not None or space.layout.zeros:
        return None
    if program.linear or (program.lone_logs < 0).any() or len(equations.compiled.inequalities):
        return None
    M, points = space.listing[2].by_margin, np.random.default_rng(0).uniform(1, 2, (2, n_cells))
    if (M.lengths[program.lone_logs] != 1).any():
        return None
    (h, G), (_, other) = (program.linearize(M.dot(m)) for m in points)
    H, again = (J.to_scipy() @ M.to_scipy() @ sp.diags_array(m) for J, m in zip((G, other), points, strict=True))
    if abs(H - again).max() > 1e-10 * abs(H).max():
        return None
    target, layout = H @ np.log(points[0]) - h, equations.layout.copy()
    offset = np.linalg.lstsq(H.toarray(), target)[0] if np.abs(target).max() > 1e-9 else None
    entries = layout.matrix(complement(H.T))
    span = Span(Rows.regular(entries[:, None], layout.size), offset, ())
    return replace(equations, layout=layout, span=span, absorbed=True)


def _multipliers(equations: Equations, space: Space, residuals: Floats) -> Floats:
    """From y - m + H lambda = 0, where H does not depend on m."""
    M = space.listing[2].by_margin
    H = (equations.program.linearize(M.dot(np.ones(M.width)))[1].to_scipy() @ M.to_scipy()).toarray()
    return np.linalg.solve(H @ H.T, -H @ residuals)
