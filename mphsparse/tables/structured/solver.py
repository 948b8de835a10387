"""Newton's method for a joint distribution on a network, under equalities h(mu) = 0 on its margins.

It maximizes the log-likelihood of the rows plus a barrier, tau times the sum of log p. That keeps every cell positive,
and tau is lowered until it is negligible. So empty transitions give a fit on the boundary. `network` defines the
symbols, and `coordinates` the steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.linalg import dense
from mphsparse.optimize.line_search import backtrack
from mphsparse.optimize.scale import unit_of
from mphsparse.optimize.status import Status
from mphsparse.runtime.arrays import TINY_DIVISOR, Bools, Floats
from mphsparse.tables.structured.coordinates import Coordinates, coordinates_at
from mphsparse.tables.structured.evidence import Evidence
from mphsparse.tables.structured.joint import Joint
from mphsparse.tables.structured.margins import MarginsAt, NetworkMargins

# The path of tau, in subjects.
FIRST_TAU = 0.1
LAST_TAU = 1e-10  # times the vanishing cells, it is the log-likelihood that is given up
_TAU_FALL = 0.03
_PROBE_TAU = 1e-6  # a cell vanishes if it falls by
_VANISHING_FALL = 5  # this factor between that tau and the last,
_LARGEST_VANISHING = 1e-3  # to below this probability
_CLEAR_OF_ZERO = 1.0  # if every cell has this many subjects, there is no path to follow

# The stopping rule.
_DECREMENT = 1e-9  # subjects' worth of log-likelihood, doubled, that the last step may gain,
_LARGE_SAMPLE = 1e5  # and beyond this many subjects more in proportion, since so is the rounding error
_HOLDS = 1e-9  # the error in h, relative to the size of its terms or to one

# A constraint depends on the others if less than this share of its standard error is its own.
_DEPENDENT = 1e-6
_CANCELLED = 1e-10  # a standard error below this share of the size of its terms is the rounding error of a zero

# The shift of the information where it is not positive definite along the constraints.
_LEAST_SHIFT = 1e-8
_FIRST_SHIFT = 1e-3  # tried next: a ridge needs no more than the least, and anything else seldom less than this
_SHIFT_GROWTH = 4
_MOST_SHIFT = 1e12
_FLAT = 2e-3  # a shift up to this size is rounding along a ridge, not a saddle

_PENALTY_FACTOR = 1.5  # times the multipliers, which the penalties on |h| must exceed for a step to gain
_PENALTY_DECAY = 0.5  # a penalty falls by no more than this factor a step, since a jumpy merit function can cycle
_MERIT_ROUNDING = 1e-13  # of the log-likelihood, a loss that may be rounding
_MOST_TRIALS = 20


@dataclass(frozen=True, eq=False)
class Problem:
    """The rows with their `counts`, and the equalities `program` on the `margins`."""

    joint: Joint
    rows: Evidence
    counts: Floats
    margins: NetworkMargins
    program: Program

    @property
    def unit(self) -> float:
        """The count of one subject."""
        return unit_of(self.counts)

    def loglik(self, p: Floats) -> float:
        """The sum of count times the log probability of each row."""
        return float(self.counts @ self.rows.sums(p, self.counts).logs)

    def barrier(self, p: Floats) -> float:
        """The sum of log p."""
        return float(np.log(p[self.joint.possible]).sum())


@dataclass(frozen=True, eq=False)
class Solution:
    """How a solve ended. `history` has the error of each iterate, in units of its tolerance."""

    p: Floats
    multipliers: Floats
    loglik: float
    status: Status
    history: tuple[float, ...]
    concave: bool
    rank: int  # of the constraints
    vanishing: Bools

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold."""
        return self.status is Status.CONVERGED


class Normals(NamedTuple):
    """The constraints to first order. `basis` has orthonormal rows; it is `weights` times their derivatives."""

    basis: Floats
    weights: Floats

    @classmethod
    def of(cls, derivatives: Floats, size_of_terms: Floats) -> "Normals":
        """From one row for each constraint. Those that depend on others add nothing."""
        lengths = np.linalg.norm(derivatives, axis=1)
        lengths[~(lengths > _CANCELLED * size_of_terms)] = np.inf
        unit_rows = derivatives / lengths[:, None]
        squares, vectors = dense.decompose(np.linalg.eigh, unit_rows @ unit_rows.T)
        own = squares > _DEPENDENT**2
        weights = (vectors[:, own] / np.sqrt(squares[own])).T
        return cls(weights @ unit_rows, weights / lengths)

    def along(self, information: Floats) -> Floats:
        """The information along the constraints, and the identity across them. `information` is overwritten."""
        N = self.basis
        if len(N):
            NI = dense.product(N, information)
            half = NI - (NI @ N.T + np.eye(len(N))) @ N / 2
            update = dense.product(N.T, half)
            information -= update
            information -= update.T
        return information

    def projected(self, vectors: Floats) -> Floats:
        """A vector, or each column of a matrix, without its part across the constraints."""
        return vectors - self.basis.T @ (self.basis @ vectors)


class Local(NamedTuple):
    """The problem to second order, in the `coordinates` at one p."""

    coordinates: Coordinates
    loglik: float
    expected: Floats  # the count of each cell, given the rows
    score: Floats
    information: Floats  # of the Lagrangian
    h: Floats
    normals: Normals
    constraint_error: float


def expand(problem: Problem, p: Floats, multipliers: Floats, tau: float) -> Local:
    """Evaluate the problem at p."""
    joint = problem.joint
    coordinates = coordinates_at(joint, p, problem.margins.total, tau)
    logs, expected, hessian = problem.rows.sums(p, problem.counts, covariances=True)
    assert hessian is not None
    gradient = expected + tau * joint.possible
    score = gradient @ coordinates.Z

    at_p = problem.margins.at(p)
    n_constraints = problem.program.size
    h, F, d, _ = problem.program.expand(at_p.mu, multipliers)
    G = F.to_scipy()[:n_constraints]
    derivatives = coordinates.of_rows(at_p.derivative(G)) if n_constraints else np.zeros((0, len(score)))
    if multipliers.any():
        own_gradient, own_hessian = at_p.to_second_order(multipliers @ G)
        gradient += own_gradient
        hessian += own_hessian
    information = coordinates.information(gradient, hessian)
    if d.any():
        E = coordinates.of_rows(at_p.derivative(F.to_scipy()[n_constraints:]))
        information -= dense.product(E.T * d, E)

    return Local(
        coordinates=coordinates,
        loglik=float(problem.counts @ logs),
        expected=expected,
        score=score,
        information=information,
        h=h,
        normals=Normals.of(np.nan_to_num(derivatives), standard_error_bound(G, at_p)),
        constraint_error=float(np.max(np.abs(h) / np.maximum(abs(G) @ at_p.mu, 1.0), initial=0.0)),
    )


def standard_error_bound(G: sp.csr_array, margins: MarginsAt) -> Floats:
    """About the standard error of each row of G mu, were none of its terms to cancel."""
    return abs(G) @ np.sqrt(margins.mu)


class _Direction(NamedTuple):
    """A Newton step, the multipliers that go with it, its squared length in the information, and the shift in that."""

    t: Floats
    multipliers: Floats
    decrement: float
    shift: float


def maximize(problem: Problem, p: Floats, max_iter: int, progress: Callable[[float], object]) -> Solution:
    """Iterate from a positive p of the model, until tau is at its last value and a step gains next to nothing."""
    unit = problem.unit
    tolerance = _DECREMENT * unit * max(1.0, problem.margins.total / unit / _LARGE_SAMPLE)
    n_possible = int(problem.joint.possible.sum())
    tau = earlier_tau = FIRST_TAU
    multipliers = np.zeros(problem.program.size)
    penalties = np.zeros(problem.program.size)
    shift = 0.0
    at_probe = p
    history: list[float] = []
    status = Status.ITERATION_LIMIT

    while len(history) < max_iter:
        local = expand(problem, p, multipliers, tau * unit)
        rank = len(local.normals.basis)
        direction = _direction(local, shift)
        if direction is None:
            status = Status.UNDEFINED
            break
        shift = direction.shift
        history.append(direction.decrement / tolerance)
        progress(history[-1])

        if tau == LAST_TAU and direction.decrement < tolerance and local.constraint_error < _HOLDS:
            p = local.coordinates.moved(direction.t)
            multipliers = direction.multipliers
            status = Status.CONVERGED
            break

        penalties = np.maximum(_PENALTY_FACTOR * np.abs(direction.multipliers), _PENALTY_DECAY * penalties)
        untested = direction.decrement < tolerance  # its gain would be lost in rounding
        length, p = _line_search(problem, local, direction.t, tau * unit, penalties, untested)
        multipliers = multipliers + length * (direction.multipliers - multipliers)
        cannot_be_met = tau == LAST_TAU and np.abs(local.normals.weights @ local.h).sum() == 0 and untested
        if not length or cannot_be_met:
            status = Status.UNMET if cannot_be_met else Status.STALLED
            break

        # The barrier falls once the iterate is near the path: a fall of tau alone makes a step of about this length.
        near_the_path = length == 1 and direction.decrement < n_possible * earlier_tau * unit
        earlier_tau = tau
        if near_the_path:
            at_probe = p if tau > _PROBE_TAU else at_probe
            is_interior = local.expected[problem.joint.possible].min() > _CLEAR_OF_ZERO * unit
            tau = LAST_TAU if is_interior else max(LAST_TAU, _TAU_FALL * tau)

    vanishing = (_VANISHING_FALL * p < at_probe) & (p < _LARGEST_VANISHING)
    concave = status is Status.CONVERGED and shift <= _FLAT
    return Solution(p, multipliers, problem.loglik(p), status, tuple(history), concave, rank, vanishing)


def _direction(local: Local, last_shift: float) -> _Direction | None:
    """The Newton step, with about the least shift that makes the problem concave along the constraints."""
    normals = local.normals
    if not np.isfinite(local.information.sum() + local.score.sum() + local.h.sum()):
        return None

    # The shortest step that meets the linearized constraints, and then the best one along them.
    across = -(normals.weights @ local.h) @ normals.basis
    slope = normals.projected(local.score - local.information @ across)
    information = normals.along(local.information.copy())
    shift = 0.0 if last_shift <= _FIRST_SHIFT else last_shift / _SHIFT_GROWTH
    while True:
        shifted = information.copy()
        shifted[np.diag_indices_from(shifted)] += max(shift, _LEAST_SHIFT)
        L, definite = dense.cholesky(shifted.T)
        if definite:
            break
        shift = max(_FIRST_SHIFT, _SHIFT_GROWTH * shift)
        if shift > _MOST_SHIFT:
            return None
    along = normals.projected(scipy.linalg.cho_solve((L, True), slope, check_finite=False)) if len(slope) else slope

    # The multipliers balance what is left of the score.
    t = across + along
    multipliers = normals.basis @ (local.information @ t - local.score) @ normals.weights
    return _Direction(t, multipliers, float(across @ across + slope @ along), shift)


def _line_search(
    problem: Problem, local: Local, t: Floats, tau: float, penalties: Floats, untested: bool
) -> tuple[float, Floats]:
    """Halve a step until it raises the objective less the penalties on |h|. Return its length, or zero, and p."""
    coordinates = local.coordinates
    normals = local.normals
    before = local.loglik + tau * problem.barrier(coordinates.p) - penalties @ np.abs(local.h)

    def constraints_at(p: Floats) -> Floats:
        return problem.program.values(problem.margins.at(p).mu)

    def merit_after(length: float) -> tuple[float, Floats]:
        p = coordinates.moved(length * t)
        h = constraints_at(p)
        if len(h):  # the constraints are curved, so a second step corrects what the first did not mean to do to them
            unmeant = normals.weights @ (h - (1 - length) * local.h)
            corrected = coordinates.moved(length * t - np.nan_to_num(unmeant) @ normals.basis)
            h_corrected = constraints_at(corrected)
            if penalties @ np.abs(h_corrected) < penalties @ np.abs(h):
                p = corrected
                h = h_corrected
        return problem.loglik(p) + tau * problem.barrier(p) - penalties @ np.abs(h), p

    def gains(_length: float, trial: tuple[float, Floats]) -> bool:
        return untested or trial[0] > before - _MERIT_ROUNDING * abs(local.loglik) - TINY_DIVISOR

    step = backtrack(merit_after, gains, coordinates.longest(t), _MOST_TRIALS)
    return (step.length, step.trial[1]) if step.accepted else (0.0, coordinates.p)
