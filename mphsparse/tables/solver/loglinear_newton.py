"""Newton's method in beta for log m = offset + X beta, under any further constraints h(M m) = 0.

Steps are found in the *whitened* coordinates t = L'beta, where L L' = X' diag(m) X is the expected information. There
that information is the identity, so the length of a step is in standard errors, and without constraints the Newton step
is the score itself. With constraints, a step has a part normal to them, which meets their linearization, and a part
along them, which climbs. `primal_dual` defines M, h, G, E, F and d.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.linalg import dense
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.optimize.line_search import Step, backtrack
from mphsparse.optimize.status import Status
from mphsparse.runtime.arrays import TINY_DIVISOR, Floats
from mphsparse.tables.structure.constraint_rank import relative_errors

# A constraint counts towards the rank if this share of its standard error is left within the log-linear model.
RANK_TOLERANCE = 1e-6

# The search for a feasible beta.
_FEASIBLE = 1e-12  # the relative error in h at which it ends: far below `RANK_TOLERANCE`, so that the rank is clear
_MOST_FEASIBILITY_STEPS = 200  # generous, since each changes log m by at most one and a failure is an error
_LEAST_DAMPING = 1e-14  # keeps a singular value that is rounding error from being inverted
_MOST_DAMPING = 1e-3  # more would shorten the steps of well-conditioned constraints too

_CAUTIOUS_DAMPING = 1.0  # added at first, or the steps would head for a point where the constraints are singular,
_DAMPING_FALL = 0.3  # and multiplied by this after each step
_RANDOM_LOG_SPREAD = 0.7  # the standard deviation of a random start's change to log m

# The climb.
_HOLDS = 1e-9  # a larger relative error in h after the last step shows that the rank was too low
_FLAT = 1e-3  # an eigenvalue of the whitened information within this of zero is a ridge, not a saddle
_PENALTY_FACTOR = 1.5  # times the norm of the multipliers, which the penalty must exceed for a step to gain
_PENALTY_DECAY = 0.5  # the penalty falls by no more than this factor a step, since a jumpy merit function can cycle
_MOST_LOG_RISE = 5.0  # of a cell in one step, beyond which exp is far from its linearization
_WITHIN_LINEARIZATION = 0.02  # a step that changes no log m by this much is taken untested: its gain may be rounding


@dataclass(frozen=True)
class State:
    """An iterate, and the steps that led to it. `maximize` can go on from one."""

    beta: Floats
    multipliers: Floats
    rank: int = 0  # of the constraints
    status: Status = Status.ITERATION_LIMIT
    history: tuple[float, ...] = ()  # the squared whitened length of each step, in units of its tolerance
    constraint_error: float = 0.0  # the largest |h|, relative to the size of its terms
    concave: bool = True  # whether the observed information is positive semidefinite along the constraints


@dataclass(frozen=True, eq=False)
class LoglinearSpan:
    """The model log m = offset + X beta on some cells, where X has full column rank.

    X is never formed: X' = A M, with M given by `columns`. `program` holds the further constraints, if there are any.
    """

    columns: Columns
    A: Rows
    offset: Floats | float
    program: Program | None = None

    def log_fitted(self, beta: Floats) -> Floats:
        """offset + X beta."""
        return self.columns.spread(self.A.transposed_dot(beta)) + self.offset

    def log_change(self, dbeta: Floats) -> Floats:
        """X dbeta."""
        return self.log_fitted(dbeta) - self.offset

    def score(self, residuals: Floats) -> Floats:
        """X' residuals."""
        return self.A.dot(self.columns.margins(residuals))

    @cached_property
    def _M(self) -> sp.csr_array:
        return self.columns.by_margin.to_scipy()

    def gram(self, weights: Floats, F: Rows | None = None) -> Floats:
        """R M diag(weights) M'R', dense, where R is A stacked on F. Without F that is X' diag(weights) X."""
        R = self.A if F is None else Rows.stack([self.A, F])
        if self.columns.dense:
            return R.times(R.times(self.columns.gram(weights)).T)
        H = R.to_scipy() @ self._M
        return (H * weights @ H.T).toarray()

    def start(self, y: Floats) -> Floats:
        """Weighted least squares on the logs of counts pulled halfway to their mean, or to the offsets' pattern."""
        pattern = np.exp(self.offset - np.max(self.offset) + np.zeros(len(y)))
        m = (y + y.sum() * pattern / pattern.sum()) / 2
        factor = (dense.decompose(np.linalg.cholesky, self.gram(m)).T, False)
        return scipy.linalg.cho_solve(factor, self.score(m * (np.log(m) - self.offset)), check_finite=False)

    def random_start(self, y: Floats, rng: np.random.Generator) -> Floats:
        """`start`, moved along a random direction of the model."""
        beta = self.start(y)
        m = np.exp(self.log_fitted(beta))
        direction = _to_beta(dense.decompose(np.linalg.cholesky, self.gram(m)), rng.standard_normal(len(beta)))
        return beta + direction * _RANDOM_LOG_SPREAD / self.log_change(direction).std()


@dataclass(frozen=True)
class _LocalConstraints:
    """The constraints at an iterate, in whitened coordinates. Each is divided by its Poisson standard error."""

    h: Floats
    jacobian: Floats
    standard_errors: Floats
    information: Floats  # the observed one: the identity, less the Hessian of lambda'h


@dataclass(frozen=True)
class _Local:
    """The problem at an iterate."""

    m: Floats
    L: Floats
    constraints: _LocalConstraints | None = None
    constraint_error: float = 0.0


class _Direction(NamedTuple):
    """A whitened Newton step, and the multipliers that go with it."""

    t: Floats
    multipliers: Floats
    multiplier_norm: float = 0.0  # of those of the constraints divided by their standard errors
    concave: bool = True


class Feasible(NamedTuple):
    """A beta that meets the constraints, and their rank there."""

    beta: Floats
    rank: int


def maximize(
    span: LoglinearSpan,
    y: Floats,
    state: State,
    tolerance: float,
    max_iter: int,
    progress: Callable[[float], object],
) -> State:
    """Iterate from `state` until the squared whitened length of a step is below `tolerance`, and take that step.

    That is twice the log-likelihood that an unconstrained step would gain. `max_iter` includes the steps that `state`
    has already taken.
    """
    beta = state.beta
    multipliers = state.multipliers
    rank = state.rank
    history = state.history
    penalty = 0.0
    constraint_error = np.nan  # unknown, if no iteration is left

    while len(history) < max_iter:
        local = _expand(span, beta, multipliers)
        constraint_error = local.constraint_error

        score = _whiten(local.L, span.score(y - local.m))
        if local.constraints is None:
            direction = _Direction(score, multipliers)
        else:
            direction = _constrained_direction(local.constraints, score, rank)
        multipliers = direction.multipliers
        dbeta = _to_beta(local.L, direction.t)

        error = float(direction.t @ direction.t) / tolerance
        history = (*history, error)
        progress(error)
        if error < 1:
            beta = beta + dbeta
            constraint_error = _constraint_error(span, beta)
            if constraint_error < _HOLDS:
                return State(beta, multipliers, rank, Status.CONVERGED, history, constraint_error, direction.concave)
            if rank >= min(len(multipliers), len(beta)):
                return State(beta, multipliers, rank, Status.UNMET, history, constraint_error)
            rank += 1
            continue

        penalty = max(_PENALTY_FACTOR * direction.multiplier_norm, _PENALTY_DECAY * penalty)
        step = _line_search(span, y, local, span.log_change(dbeta), penalty)
        if not step.accepted:
            return State(beta, multipliers, rank, Status.STALLED, history, constraint_error)
        beta = beta + step.length * dbeta

    return State(beta, multipliers, rank, Status.ITERATION_LIMIT, history, constraint_error)


def feasible(span: LoglinearSpan, beta: Floats) -> Feasible | None:
    """Move beta onto the constraints by Levenberg-Marquardt, which copes with dependent ones; None if that fails."""
    assert span.program is not None
    for n_steps in range(_MOST_FEASIBILITY_STEPS):
        local = _expand(span, beta, np.zeros(span.program.size))
        assert local.constraints is not None
        U, s, Vt = dense.decompose(np.linalg.svd, local.constraints.jacobian, full_matrices=False)
        if local.constraint_error < _FEASIBLE:
            return Feasible(beta, rank=int((s > RANK_TOLERANCE).sum()))

        damping = min(local.constraint_error**2, _MOST_DAMPING) + _CAUTIOUS_DAMPING * _DAMPING_FALL**n_steps
        damped_inverse = s / (s**2 + _LEAST_DAMPING + damping)
        dbeta = _to_beta(local.L, -Vt.T @ (damped_inverse * (U.T @ local.constraints.h)))
        largest_log_change = np.abs(span.log_change(dbeta)).max()
        beta = beta + dbeta / max(1.0, largest_log_change)
    return None


def rank_if_feasible(span: LoglinearSpan, beta: Floats) -> int | None:
    """The rank of the constraints at beta; None if they do not hold there."""
    assert span.program is not None
    local = _expand(span, beta, np.zeros(span.program.size))
    assert local.constraints is not None
    if not local.constraint_error < _FEASIBLE:
        return None
    return int(dense.decompose(np.linalg.matrix_rank, local.constraints.jacobian, RANK_TOLERANCE))


def _constraint_error(span: LoglinearSpan, beta: Floats) -> float:
    """The largest |h|, relative to the size of its terms."""
    if span.program is None:
        return 0.0
    mu = span.columns.margins(np.exp(span.log_fitted(beta)))
    return float(relative_errors(*span.program.linearize(mu), mu).max())


def _whiten(L: Floats, gradients: Floats) -> Floats:
    """Take derivatives with respect to beta, one a column, to derivatives with respect to t."""
    return dense.solve_triangular(L, gradients, lower=True, check_finite=False)


def _to_beta(L: Floats, t: Floats) -> Floats:
    """Take a whitened step to a step in beta."""
    return dense.solve_triangular(L, t, lower=True, trans="T", check_finite=False)


def _expand(span: LoglinearSpan, beta: Floats, multipliers: Floats) -> _Local:
    """Evaluate the problem to second order."""
    m = np.exp(span.log_fitted(beta))
    if span.program is None:
        return _Local(m, dense.decompose(np.linalg.cholesky, span.gram(m)))

    n_params = len(beta)
    n_constraints = len(multipliers)
    mu = span.columns.margins(m)
    h, F, d, _ = span.program.expand(mu, multipliers)
    G = F.take(np.arange(n_constraints))

    # One matrix holds the expected information, the derivatives of G mu and E mu in beta, and the variances of h.
    gram = span.gram(m, F)
    L = dense.decompose(np.linalg.cholesky, gram[:n_params, :n_params])
    gradients = _whiten(L, gram[:n_params, n_params:])
    G_gradients = gradients[:, :n_constraints]
    E_gradients = gradients[:, n_constraints:]
    variances = gram.diagonal()[n_params : n_params + n_constraints]
    standard_errors = np.sqrt(np.where(variances > 0, variances, 1.0))

    information = np.eye(n_params)
    if multipliers.any():
        # lambda'h is curved in beta for two reasons: m is the exp of X beta, and h is curved in mu.
        w = span.columns.spread(G.transposed_dot(multipliers))
        through_exp = _whiten(L, _whiten(L, span.gram(m * w)).T)
        through_h = E_gradients * d @ E_gradients.T
        information = information - through_exp - through_h

    constraints = _LocalConstraints(
        h=h / standard_errors,
        jacobian=(G_gradients / standard_errors).T,
        standard_errors=standard_errors,
        information=information,
    )
    return _Local(m, L, constraints, constraint_error=float(relative_errors(h, G, mu).max()))


def _constrained_direction(constraints: _LocalConstraints, score: Floats, rank: int) -> _Direction:
    """The Newton step under constraints of that `rank`, from the whitened `score`."""
    information = constraints.information
    U, s, Vt = dense.decompose(np.linalg.svd, constraints.jacobian)
    normal = Vt[:rank].T
    free = Vt[rank:].T
    inverse = U[:, :rank] / s[:rank]  # the pseudo-inverse of the Jacobian is normal @ inverse.T

    # The shortest step that meets the linearized constraints.
    t = -normal @ (inverse.T @ constraints.h)

    # Newton's step along them. Taking each curvature by its size turns a step towards a saddle into a climb.
    curvatures, axes = dense.decompose(np.linalg.eigh, dense.product(dense.product(free.T, information), free))
    free = dense.product(free, axes)
    slopes = free.T @ (score - information @ t)
    t = t + free @ (slopes / np.maximum(np.abs(curvatures), _FLAT))

    # The multipliers balance what is left of the score.
    scaled_multipliers = inverse @ (normal.T @ (information @ t - score))
    return _Direction(
        t=t,
        multipliers=scaled_multipliers / constraints.standard_errors,
        multiplier_norm=float(np.linalg.norm(scaled_multipliers)),
        concave=bool(curvatures.min(initial=0.0) > -_FLAT),
    )


def _line_search(span: LoglinearSpan, y: Floats, local: _Local, log_change: Floats, penalty: float) -> Step[float]:
    """Halve a step in log m until it raises the log-likelihood less `penalty` times the norm of the scaled h."""

    def gain_at(length: float) -> float:
        growth = local.m * np.expm1(length * log_change)
        gain = length * (y @ log_change) - growth.sum()
        if span.program is not None and local.constraints is not None:
            h = span.program.values(span.columns.margins(local.m + growth)) / local.constraints.standard_errors
            gain += penalty * (np.linalg.norm(local.constraints.h) - np.linalg.norm(h))
        return gain

    def acceptable(length: float, gain: float) -> bool:
        return gain > 0 or np.abs(length * log_change).max() < _WITHIN_LINEARIZATION

    longest = min(1.0, _MOST_LOG_RISE / max(log_change.max(), TINY_DIVISOR))
    return backtrack(gain_at, acceptable, longest)
