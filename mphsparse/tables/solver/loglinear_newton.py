"""Newton's method in beta for log m = offset + X beta, under any further constraints h(M m) = 0."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from mphsparse.autodiff.program import Program
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.optimize.status import Status
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.structure.constraint_rank import relative_errors

RANK_TOLERANCE = 1e-6  # of a constraint's standard error, what must be left within the log-linear model


@dataclass(frozen=True)
class State:
    """An iterate, and the steps that led to it."""

    beta: Floats
    multipliers: Floats
    status: Status = Status.ITERATION_LIMIT
    history: tuple[float, ...] = ()
    constraint_error: float = 0.0
    concave: bool = True


@dataclass(frozen=True, eq=False)
class LoglinearSpan:
    """X' = A M, on some cells. X has full column rank there."""

    columns: Columns
    A: Rows
    offset: Any
    program: Program | None = None

    def log_fitted(self, beta: Floats) -> Floats:
        """offset + X beta."""
        return self.columns.spread(self.A.transposed_dot(beta)) + self.offset

    def score(self, residuals: Floats) -> Floats:
        """X' residuals."""
        return self.A.dot(self.columns.margins(residuals))

    @cached_property
    def _M(self) -> Any:
        return self.columns.by_margin.to_scipy()

    def gram(self, weights: Floats, F: Rows | None = None) -> Floats:
        """R M diag(weights) M'R', dense, where R is A, and below it F."""
        R = self.A if F is None else Rows.stack([self.A, F])
        if self.columns.dense:
            return R.times(R.times(self.columns.gram(weights)).T)
        H = R.to_scipy() @ self._M
        return (H * weights @ H.T).toarray()

    def start(self, y: Floats) -> Floats:
        """Least squares on counts pulled halfway to their mean, or to the offsets' pattern."""
        base = np.exp(self.offset - np.max(self.offset) + np.zeros(len(y)))
        m = (y + y.sum() * base / base.sum()) / 2
        factor = scipy.linalg.cho_factor(self.gram(m), check_finite=False)
        return scipy.linalg.cho_solve(factor, self.score(m * (np.log(m) - self.offset)), check_finite=False)


@dataclass(frozen=True)
class _Local:
    """The problem at an iterate, in the coordinates t = L'beta in which the expected information is the identity.

    The rows of C are the constraints' derivatives, and `h` their values, both in units of a standard error.
    """

    m: Floats
    L: Floats
    C: Floats
    h: Floats
    size: Floats
    error: float
    information: Floats | None = None


def _expand(family: LoglinearSpan, beta: Floats, multipliers: Floats) -> _Local:
    m, p, u = np.exp(family.log_fitted(beta)), len(beta), len(multipliers)
    if family.program is None:
        return _Local(m, np.linalg.cholesky(family.gram(m)), np.zeros((0, p)), multipliers, multipliers, 0.0)
    mu = family.columns.margins(m)
    h, F, d, _ = family.program.expand(mu, multipliers)
    N, G = family.gram(m, F), F.take(np.arange(u))
    L, size = np.linalg.cholesky(N[:p, :p]), np.sqrt(np.where(N.diagonal() > 0, N.diagonal(), 1.0)[p : p + u])

    def whitened(B: Floats) -> Floats:
        return scipy.linalg.solve_triangular(L, B, lower=True, check_finite=False)

    cross, information = whitened(N[:p, p:]), np.eye(p)
    if multipliers.any():
        bend = family.gram(m * family.columns.spread(G.transposed_dot(multipliers)))
        information = information - whitened(whitened(bend).T) - cross[:, u:] * d @ cross[:, u:].T
    return _Local(m, L, (cross[:, :u] / size).T, h / size, size, float(relative_errors(h, G, mu).max()), information)


def _in_beta(family: LoglinearSpan, local: _Local, t: Floats) -> tuple[Floats, Floats]:
    """A step in beta and in log m."""
    step = scipy.linalg.solve_triangular(local.L, t, lower=True, trans="T", check_finite=False)
    return step, family.log_fitted(step) - family.offset


def feasible(family: LoglinearSpan, beta: Floats) -> tuple[Floats, int] | None:
    """A beta that meets the constraints, by Levenberg-Marquardt, and their rank there; None if there seems to be
    none."""
    assert family.program is not None
    for _ in range(200):
        local = _expand(family, beta, np.zeros(family.program.size))
        U, s, Vt = np.linalg.svd(local.C, full_matrices=False)
        if local.error < 1e-12:
            return beta, int((s > RANK_TOLERANCE).sum())
        step, change = _in_beta(
            family, local, -Vt.T @ (s / (s**2 + 1e-14 + min(local.error**2, 1e-3)) * (U.T @ local.h))
        )
        beta = beta + step / max(1.0, np.abs(change).max())
    return None


def maximize(
    family: LoglinearSpan,
    y: Floats,
    state: State,
    rank: int,
    tolerance: float,
    max_iter: int,
    progress: Callable[[float], object],
) -> State:
    """Iterate until a step would gain less than `tolerance`, and take that step. The constraints have that `rank`."""
    beta, multipliers, history, penalty = state.beta, state.multipliers, state.history, 0.0
    while len(history) < max_iter:
        local = _expand(family, beta, multipliers)
        t = score = scipy.linalg.solve_triangular(local.L, family.score(y - local.m), lower=True, check_finite=False)
        concave = True
        if local.information is not None:
            U, s, Vt = np.linalg.svd(local.C)
            normal, free, inverse = Vt[:rank].T, Vt[rank:].T, U[:, :rank] / s[:rank]
            t = -normal @ (inverse.T @ local.h)
            values, vectors = np.linalg.eigh(free.T @ local.information @ free)
            free, concave = free @ vectors, bool(values.min(initial=0.0) > -1e-3)
            t = t + free @ (free.T @ (score - local.information @ t) / np.maximum(np.abs(values), 1e-3))
            scaled = inverse @ (normal.T @ (local.information @ t - score))
            multipliers, penalty = scaled / local.size, max(1.5 * float(np.linalg.norm(scaled)), 0.5 * penalty)
        history = (*history, float(t @ t) / tolerance)
        progress(history[-1])
        step, change = _in_beta(family, local, t)
        if history[-1] < 1:
            return State(beta + step, multipliers, Status.CONVERGED, history, local.error, concave)
        length = min(1.0, 5.0 / max(change.max(), 1e-300))
        for _ in range(40):
            growth = local.m * np.expm1(length * change)
            gain = length * (y @ change) - growth.sum()
            if family.program is not None:
                h = family.program.values(family.columns.margins(local.m + growth)) / local.size
                gain += penalty * (np.linalg.norm(local.h) - np.linalg.norm(h))
            if gain > 0 or np.abs(length * change).max() < 0.02:  # so short a step is within the linearization
                break
            length /= 2
        else:
            return State(beta, multipliers, Status.STALLED, history, local.error)
        beta = beta + length * step
    return State(
        beta, multipliers, Status.ITERATION_LIMIT, history, local.error if len(history) > len(state.history) else np.nan
    )
