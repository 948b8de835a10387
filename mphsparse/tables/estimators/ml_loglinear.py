"""Log-linear models for the joint table, log m = offset + X beta.

They have few parameters and very many constraints, so they are solved in beta, by `solver.loglinear_newton`.

Zeros in the table can leave no estimate: the likelihood keeps rising as beta moves off to infinity and some empty cells
vanish. The *extended* estimate is then found. Empty cells get a small count tau, which is lowered until it is clear
which cells vanish with it, and the model is fitted to the others, the *face*.
"""

from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.data import cells
from mphsparse.linalg.complement import complement
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.grid_operator import quickest
from mphsparse.linalg.normal_matrix import independent_rows
from mphsparse.optimize.multistart import start_generator
from mphsparse.optimize.scale import unit_of
from mphsparse.optimize.status import Status
from mphsparse.quantities.context import Span
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import require_memory
from mphsparse.tables.estimators.solution import Joint, Optimality, TableSolution
from mphsparse.tables.solver import loglinear_newton
from mphsparse.tables.solver.loglinear_newton import LoglinearSpan, State
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.constraint_rank import Geometry
from mphsparse.tables.structure.equations import Equations

_DECREMENT = 1e-11  # subjects' worth of log-likelihood, doubled, that the last step may gain,
_LARGE_SAMPLE = 1e6  # and beyond this many subjects more in proportion, since so is the rounding error
_BYTES_A_PAIR = 64  # of parameters: eight dense matrices of their order

# The path of tau. Smaller factors take fewer solves, of more iterations each.
_FIRST_TAU_SHARE = 0.01  # of the mean count,
_MOST_MEAN_COUNT = 10  # or of this many subjects if that is less
_TAU_FALL = 0.03  # the factor from one tau to the next,
_LAST_EMPTY_TOTAL = 1e-4  # until the empty cells together would get fewer subjects than this
_PROBE_FALL = 10  # then tau is twice divided by this, and the last division shows which cells vanish
_PATH_TOLERANCE = 0.003  # of tau: enough to place a cell whose count is about tau to a small part of itself

# In that last division the log of a vanishing cell falls by about log(10) = 2.3, and that of any other hardly moves.
_VANISHING_FALL = 1.0  # the fall that divides the two
_PROVEN_FALL = 0.5  # the least that must be left of it, along the direction that does not move the face at all
_FURTHER_FALLS = 6  # beta is taken this many such steps further, so that the vanishing cells are negligible
_NULL_ROUNDING = 1e-9  # a smaller entry of the null space is a rounded zero

# Restating constraints as a span.
_MOST_ABSORBED = 2000  # cells, since the algebra is dense
_SAME_DERIVATIVE = 1e-10  # the relative difference between two Jacobians that counts as rounding
_NO_OFFSET = 1e-9  # a smaller constant in the constraints is a rounded zero


class _Estimate(NamedTuple):
    """The last iterate, which cells do not vanish, the parameters, and the constraints' rank on all the cells."""

    state: State
    face: Bools
    joint: Joint
    rank: int


class _PathEnd(NamedTuple):
    """The iterate at the last tau, the change of beta from the tau before, and which cells that did not take down."""

    state: State
    last_move: Floats
    face: Bools


def solve(
    equations: Equations, space: Space, settings: Settings, rng: np.random.Generator | None = None
) -> TableSolution | None:
    """The fit, if the model is log-linear in the cells. None if it is not, or must be solved by its constraints.

    Given `rng`, the start is random.
    """
    if equations.span is None:
        absorbed = _absorbed(equations, space)
        if absorbed is None:
            return None
        equations = absorbed
        space = Space(absorbed.table, absorbed.layout)

    codes, y, columns = space.listing
    span = _span_on_cells(equations, space)
    try:
        start = _start(span, y, rng)
        if start.status is Status.UNMET:
            estimate = _Estimate(start, np.ones(len(y), bool), _finite(start.beta, codes), start.rank)
        else:
            estimate = _extended_estimate(span, space, start, settings)
    except np.linalg.LinAlgError:
        return None

    m_near_limit = np.exp(span.log_fitted(estimate.joint.beta))
    m = m_near_limit * estimate.face
    if span.program is not None:
        equations = replace(equations, span_df=equations.span_df - span.program.size + estimate.rank)
        vanishes_under_a_log = len(equations.every.poles(columns.margins(m))) > 0
        if vanishes_under_a_log:  # only the constraints' iteration takes that limit
            return None

    state = estimate.state
    empty = np.flatnonzero((y == 0) & (m > 0))
    return TableSolution(
        equations=equations,
        fitted=m[y > 0],
        margins=span.columns.margins(m_near_limit),
        multipliers=_absorbed_multipliers(equations, space, y - m) if equations.absorbed else state.multipliers,
        optimality=_optimality(state),
        status=state.status,
        n_iter=len(state.history),
        history=state.history,
        route="listed",
        backend="lapack",
        empty=cells.take(codes, empty),
        empty_mass=m[empty],
        empty_total=float(m[empty].sum()),
        joint=estimate.joint,
        fixes_empty_cells=True,
    )


def _span_on_cells(equations: Equations, space: Space) -> LoglinearSpan:
    """The model as `loglinear_newton` takes it."""
    assert equations.span is not None
    codes, _, columns = space.listing
    has_further_constraints = len(equations.kept) > 0 and not equations.absorbed
    program = equations.program if has_further_constraints else None

    n_params = len(equations.span.A)
    require_memory(_BYTES_A_PAIR * n_params**2, f"A log-linear model of {n_params:,} parameters")
    return LoglinearSpan(
        columns=columns if has_further_constraints else quickest(columns, space.shape, space.layout.blocks),
        A=equations.span.A.widened(columns.n_margins),
        offset=equations.span.offset_on(codes, space.shape),
        program=program,
    )


def is_singular(equations: Equations, space: Space) -> bool:
    """Whether the further constraints lose rank, within the log-linear model, at the even table."""
    if equations.geometry is Geometry.SINGULAR:
        return True
    span = _span_on_cells(equations, space)
    y = space.listing.counts
    at_even = loglinear_newton.rank_if_feasible(span, span.start(np.full(len(y), y.mean())))
    if at_even is None or at_even == len(equations.kept):
        return False
    return at_even < _start(span, y, start_generator(seed=0, number=0)).rank


def _start(span: LoglinearSpan, y: Floats, rng: np.random.Generator | None) -> State:
    """A first iterate that meets the further constraints, and their rank within the log-linear model.

    If none is found, the status is `UNMET`.
    """
    beta = span.start(y) if rng is None else span.random_start(y, rng)
    if span.program is None:
        return State(beta, multipliers=np.zeros(0))
    multipliers = np.zeros(span.program.size)
    feasible = loglinear_newton.feasible(span, beta)
    if feasible is None:
        return State(beta, multipliers, span.program.size, Status.UNMET, constraint_error=np.nan)
    return State(feasible.beta, multipliers, feasible.rank)


def _optimality(state: State) -> Optimality:
    """The violation is the length of the last step; or its square, if that step was taken and so converged."""
    converged = state.status is Status.CONVERGED
    last_step = (state.history[-1] * _DECREMENT) ** 0.5 if state.history else np.nan
    return Optimality(
        constraint_error=state.constraint_error,
        violation=last_step**2 if converged else last_step,
        proved=True,
        duality_gap=None,
        is_maximum=converged and state.concave,
    )


def _extended_estimate(span: LoglinearSpan, space: Space, state: State, settings: Settings) -> _Estimate:
    """The maximum from `state`, or the limit that the likelihood rises to if some cells vanish."""
    codes, y, _ = space.listing
    n_params = len(span.A)

    # If the occupied cells alone determine beta, the estimate exists.
    occupied_rank = len(independent_rows(space.layout.columns(space.codes), span.A, np.ones(len(space.codes))))
    if occupied_rank < n_params:
        path = _lower_tau(span, space, state, settings)
        state = path.state
        if state.status is Status.CONVERGED and not path.face.all():
            return _fit_on_face(span, space, path, settings)

    state = loglinear_newton.maximize(span, y, state, _tolerance(space), settings.max_iter, settings.progress)
    return _Estimate(state, np.ones(len(y), bool), _finite(state.beta, codes), state.rank)


def _finite(beta: Floats, codes: Ints) -> Joint:
    """Parameters under which none of the cells `codes` vanishes."""
    n_params = len(beta)
    return Joint(
        beta=beta,
        free=np.arange(n_params),
        null=np.zeros((n_params, 0)),
        direction=np.zeros(n_params),
        vanishing=codes[:0],
        mass=np.zeros(0),
    )


def _tolerance(space: Space) -> float:
    """Twice the log-likelihood that the last step to the maximum may gain."""
    unit = unit_of(space.counts)
    n_subjects = space.listing.counts.sum() / unit
    return _DECREMENT * unit * max(1.0, n_subjects / _LARGE_SAMPLE)


def _lower_tau(span: LoglinearSpan, space: Space, state: State, settings: Settings) -> _PathEnd:
    """Follow the maximum as the count of the empty cells falls. With a count in every cell, it always exists."""
    y = space.listing.counts
    for tau in _falling_taus(y, unit_of(space.counts)):
        beta_before = state.beta
        filled = np.where(y > 0, y, tau)
        tolerance = _PATH_TOLERANCE * tau
        state = loglinear_newton.maximize(span, filled, state, tolerance, settings.max_iter, settings.progress)

    log_change = span.log_fitted(state.beta) - span.log_fitted(beta_before)
    face = (log_change > -_VANISHING_FALL) | (y > 0)
    return _PathEnd(state, state.beta - beta_before, face)


def _falling_taus(y: Floats, unit: float) -> list[float]:
    """The counts that the empty cells get in turn."""
    first = _FIRST_TAU_SHARE * min(y.mean(), _MOST_MEAN_COUNT * unit)
    last = _LAST_EMPTY_TOTAL * unit / (y == 0).sum()
    n_taus = max(1, int(np.log(last / first) / np.log(_TAU_FALL)) + 1)
    taus = [first * _TAU_FALL**n for n in range(n_taus)]
    return [*taus, taus[-1] / _PROBE_FALL, taus[-1] / _PROBE_FALL**2]


def _fit_on_face(span: LoglinearSpan, space: Space, path: _PathEnd, settings: Settings) -> _Estimate:
    """Fit the cells that do not vanish, in the parameters that they determine."""
    codes, y, _ = space.listing
    face = path.face
    columns = space.layout.columns(cells.take(codes, np.flatnonzero(face)))
    free = independent_rows(columns, span.A, np.ones(columns.n_columns))
    held = np.setdiff1d(np.arange(len(span.A)), free)
    null = _null_space(replace(span, columns=columns), free, held)

    # The last move along the path, made to leave the face exactly as it is.
    direction = null @ path.last_move[held]
    beta = path.state.beta + _FURTHER_FALLS * direction

    # The fit so far becomes the offset, so this solve is for a correction to the free parameters.
    on_face = LoglinearSpan(columns, span.A.take(free), span.log_fitted(beta)[face], span.program)
    start = replace(path.state, beta=np.zeros(len(free)))
    if span.program is not None:  # the constraints can have a lower rank on the face
        feasible = loglinear_newton.feasible(on_face, start.beta)
        start = start if feasible is None else replace(start, rank=feasible.rank)
    tolerance = _tolerance(space)
    state = loglinear_newton.maximize(on_face, y[face], start, tolerance, settings.max_iter, settings.progress)
    beta[free] += state.beta

    # A direction that keeps the face and lowers every other cell is the proof that those vanish.
    proved = span.log_change(direction)[~face].max() < -_PROVEN_FALL
    if not proved:
        state = replace(state, status=Status.STALLED)

    vanishing = np.flatnonzero(~face)
    joint = Joint(
        beta=beta,
        free=free,
        null=np.where(np.abs(null) > _NULL_ROUNDING, null, 0.0),
        direction=direction,
        vanishing=cells.take(codes, vanishing),
        mass=np.exp(span.log_fitted(beta)[vanishing]),
    )
    return _Estimate(state, face, joint, path.state.rank)


def _null_space(span: LoglinearSpan, free: Ints, held: Ints) -> Floats:
    """For each `held` parameter, a column: the change of beta that adds one to it and moves none of the cells."""
    gram = span.gram(np.ones(span.columns.n_columns))
    null = np.eye(len(span.A))[:, held]
    null[free] = -np.linalg.solve(gram[np.ix_(free, free)], gram[np.ix_(free, held)])
    return null


def _absorbed(equations: Equations, space: Space) -> Equations | None:
    """Constraints of the form H log m = target, restated as the span of the null space of H. None for any others.

    With empty cells, fitted counts can be so uneven that the normal matrix of the constraints loses all its digits,
    while X' diag(m) X does not.
    """
    if not _may_absorb(equations, space):
        return None

    # The constraints have that form if their derivative in log m is the same at two random tables.
    M = space.listing.columns.by_margin
    m, other_m = np.random.default_rng(0).uniform(1, 2, (2, prod(space.shape)))
    h, H = _linearized_in_logs(equations.program, M, m)
    _, other_H = _linearized_in_logs(equations.program, M, other_m)
    if abs(H - other_H).max() > _SAME_DERIVATIVE * abs(H).max():
        return None

    target = H @ np.log(m) - h
    offset = np.linalg.lstsq(H.toarray(), target)[0] if np.abs(target).max() > _NO_OFFSET else None

    # X' joins the layout as one more block of M, which A then picks out.
    layout = equations.layout.copy()
    entries = layout.matrix(complement(H.T))
    span = Span(A=Rows.regular(entries[:, None], layout.size), offset=offset, names=())
    return replace(equations, layout=layout, span=span, absorbed=True)


def _may_absorb(equations: Equations, space: Space) -> bool:
    """Whether this is a small, whole table with empty cells, under equalities whose only curvature is logs of cells."""
    n_cells = prod(space.shape)
    has_empty_cells = len(space.counts) < n_cells
    whole = space.place is None and not space.layout.zeros
    if not (has_empty_cells and whole and n_cells <= _MOST_ABSORBED):
        return False
    if equations.program.linear or len(equations.compiled.inequalities):
        return False

    logged_entries = equations.program.lone_logs
    if (logged_entries < 0).any():
        return False
    cells_in_entry = space.listing.columns.by_margin.lengths
    return bool((cells_in_entry[logged_entries] == 1).all())


def _linearized_in_logs(program: Program, M: Rows, m: Floats) -> tuple[Floats, sp.csr_array]:
    """h at the table m, and its derivative with respect to log m."""
    h, G = program.linearize(M.dot(m))
    return h, G.to_scipy() @ M.to_scipy() @ sp.diags_array(m)


def _absorbed_multipliers(equations: Equations, space: Space, residuals: Floats) -> Floats:
    """The multipliers of absorbed constraints, from y - m + H'lambda = 0. H is the same at every table."""
    M = space.listing.columns.by_margin
    _, G = equations.program.linearize(M.dot(np.ones(M.width)))
    H = (G.to_scipy() @ M.to_scipy()).toarray()
    return np.linalg.solve(H @ H.T, -H @ residuals)
