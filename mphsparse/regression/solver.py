"""Maximize the likelihood of a regression: Fisher scoring, then Newton steps on the observed information."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import scipy.linalg

from mphsparse.data.partitions import Partitions
from mphsparse.errors import ModelError, SeparationError, listing
from mphsparse.linalg.least_squares import dependent_columns
from mphsparse.linalg.whitening import whiten
from mphsparse.optimize.l1_step import penalized_maximum
from mphsparse.optimize.scale import subject_weight
from mphsparse.optimize.status import Status
from mphsparse.regression.likelihood import Likelihood, LikelihoodTerms, moments_of, pull_towards, sums_of
from mphsparse.regression.subjects import Subjects
from mphsparse.runtime.arrays import Floats

_DECREMENT = 1e-11  # subjects' worth of log-likelihood that a last Newton step may still gain; it is then taken
_THINNING = 17  # a prime, so that it is unlikely to be a period of the rows
_COLLINEAR = 1e-11
_REACH = 10.0  # the longest step in eta, as a root mean square, until such steps have succeeded
_BLOCKED = 4  # steps in a row that had to be cut short to stay among distributions


@dataclass(frozen=True, eq=False)
class Regression:
    """A likelihood in whitened parameters gamma = R beta, on merged `data`, so that no covariate's scale matters.

    `n_units` counts the covariate rows, `lightest` is the least weight of a row, and `total` that of all.
    """

    likelihood: Likelihood
    data: Partitions
    R: Floats
    Q: Floats
    names: Sequence[Any]
    n_units: int
    lightest: float
    total: float

    @property
    def unit(self) -> float:
        """One subject's worth of log-likelihood, as far as the rounding of the sums lets it be seen."""
        return subject_weight(self.lightest, self.total)

    def sums(self, gamma: Floats, tau: float = 0.0, information: bool = True) -> LikelihoodTerms:
        """One pass over the data."""
        return reduce(add, self.data.map(sums_of, self.likelihood, gamma, tau, information))


@dataclass(frozen=True, eq=False)
class Estimate:
    """beta, and the sums in gamma there. `tau` is positive if a barrier holds it just inside the boundary."""

    beta: Floats
    sums: LikelihoodTerms
    status: Status
    history: tuple[float, ...] = ()
    tau: float = 0.0

    @property
    def n_iter(self) -> int:
        """The number of steps."""
        return len(self.history)


def whitened(
    likelihood: Likelihood, data: Partitions, names: Sequence[Any], lightest: float, total: float, penalized: Any
) -> Regression:
    """Check the design for collinearity, which only penalized parameters may have, and whiten it."""
    design, n_units = likelihood.design, sum(data.map(len))
    A = design.root(reduce(design.pooled, (m for m in data.map(moments_of, likelihood) if m is not None))) / np.sqrt(
        n_units
    )
    lengths = np.linalg.norm(A, axis=0)
    if np.any(penalized) and len(dependent_columns(A, _COLLINEAR)):
        A = np.vstack([A, np.diag(1e-3 * np.where(lengths > 0, lengths, 1.0) * penalized)])
    whitening = whiten(A, names, _COLLINEAR)
    R, Q = whitening.R, whitening.Q
    return Regression(
        replace(likelihood, design=design.reparameterized(Q)), data, R, Q, names, n_units, lightest, total
    )


def first_estimate(problem: Regression, tables: Sequence[Floats], zero: Any = False) -> Estimate:
    """The least-squares fit to the eta of the first of these tables that gives every subject a distribution.

    The parameters marked `zero` are held at zero if possible.
    """
    group, q = problem.likelihood.group, len(problem.R)
    for held in [np.broadcast_to(zero, q), np.zeros(q, bool)][: 1 + np.any(zero)]:
        for table in tables:
            eta = problem.likelihood.link.eta(table)[group >= 0]
            target = np.bincount(group[group >= 0], eta) / np.bincount(group[group >= 0])
            gamma = sum(problem.data.map(pull_towards, problem.likelihood, target, q)) / problem.n_units
            beta = np.zeros(q)
            beta[~held] = np.linalg.lstsq(problem.R[:, ~held], gamma)[0] if held.any() else problem.Q @ gamma
            sums = problem.sums(problem.R @ beta)
            if np.isfinite(sums.loglik):
                return Estimate(beta, sums, Status.ITERATION_LIMIT)
    raise ModelError(
        "No starting values give every subject a distribution. Global logits must fall from cut to cut, so they need "
        "intercepts of their own, and offsets that are shared by the cuts."
    )


def rough_estimate(problem: Regression, tables: Sequence[Floats]) -> Estimate:
    """Starting values. With many subjects they are the fit to a few of them, which saves about two passes in five."""
    if problem.n_units >= _THINNING * max(2000, 30 * len(problem.R)):
        data = problem.data.derive(Subjects.thinned, _THINNING)
        few = replace(problem, data=data, n_units=sum(data.map(len)))
        with suppress(ModelError):  # a few subjects may be separated where all are not
            found = _iterate(few, first_estimate(few, tables), 8, abs, None, problem.unit)[0]
            if found.status is Status.CONVERGED and np.isfinite((sums := problem.sums(problem.R @ found.beta)).loglik):
                return Estimate(found.beta, sums, Status.CONVERGED)
    return first_estimate(problem, tables)


def maximize(
    problem: Regression,
    start: Estimate,
    max_iter: int,
    progress: Callable[[float], object],
    penalty: Floats | None = None,
) -> Estimate:
    """Maximize the log-likelihood less sum penalty |beta|.

    Where the steps keep running into values of eta that no distribution has, every cell gets a count tau, which is then
    taken to zero. That reaches a maximum on the boundary too.
    """
    if start.tau or not np.isfinite(start.sums.loglik):
        start = replace(start, sums=problem.sums(problem.R @ start.beta), tau=0.0)
    found, blocked = _iterate(problem, replace(start, history=()), max_iter, progress, penalty)
    if not blocked:
        return found
    n_cells = problem.n_units * problem.likelihood.link.n_cells
    tau, least = 0.01 * problem.total / n_cells, 1e-7 * problem.unit / max(1.0, n_cells / 1000) ** 0.5
    found = replace(start, history=found.history)
    while True:
        found = replace(found, sums=problem.sums(problem.R @ found.beta, tau), tau=tau)
        found = _iterate(problem, found, max_iter, progress, penalty, 0.1 * tau if tau > least else 1e-3 * tau)[0]
        if tau <= least or found.status is not Status.CONVERGED:
            break
        tau = max(least, tau / 10)
    plain = replace(found, sums=problem.sums(problem.R @ found.beta), tau=0.0)
    if found.status is not Status.CONVERGED:
        return plain
    inside, blocked = _iterate(problem, plain, found.n_iter + 3, progress, penalty)
    return inside if inside.status is Status.CONVERGED else replace(plain, tau=tau)


def _direction(problem: Regression, at: Estimate, penalty: Floats | None, newton: bool) -> tuple[Floats, float, bool]:
    """The next beta, the gain that it promises, and whether it is a Newton step."""
    expected, observed = at.sums.information
    ridge = 1e-14 * expected.diagonal().max() * np.eye(len(expected))
    choices = [observed, (observed + expected) / 2, expected, expected + 1e5 * ridge]  # the last for a collinear lasso
    for n, information in enumerate(choices[2 * (not newton) :]):
        try:
            factor = scipy.linalg.cho_factor(information + ridge, check_finite=False)
        except scipy.linalg.LinAlgError:
            continue
        if penalty is None:
            beta = at.beta + problem.Q @ scipy.linalg.cho_solve(factor, at.sums.score, check_finite=False)
        else:
            root = np.triu(factor[0])
            target = scipy.linalg.solve_triangular(root, at.sums.score, trans="T", check_finite=False)
            beta = penalized_maximum(root @ problem.R, target, at.beta, penalty)
        gain = at.sums.score @ (problem.R @ (beta - at.beta)) - _cost(beta, penalty) + _cost(at.beta, penalty)
        return beta, float(gain), newton and not n
    return at.beta, np.nan, False


def _cost(beta: Floats, penalty: Floats | None) -> float:
    return 0.0 if penalty is None else float(penalty[beta != 0] @ np.abs(beta[beta != 0]))


def _iterate(
    problem: Regression, at: Estimate, max_iter: int, progress: Callable[[float], object], penalty: Floats | None,
    tolerance: float = 0.0,
) -> tuple[Estimate, bool]:  # fmt: skip
    """The estimate, and whether the boundary stopped the iteration."""
    tolerance = tolerance or _DECREMENT * problem.unit * max(1.0, problem.total / problem.unit / 1e9)
    blocked, sizes, reach, newton = 0, list[float](), _REACH, at.tau > 0 or at.status is Status.CONVERGED
    while at.n_iter < max_iter:
        beta, gain, exact = _direction(problem, at, penalty, newton)
        if not np.isfinite(gain):
            return replace(at, status=Status.UNDEFINED), False
        progress(gain / tolerance)
        step, history = beta - at.beta, (*at.history, gain / tolerance)
        sizes.append(float(np.linalg.norm(problem.R @ step)))
        level = len(sizes) > 4 and min(sizes[-4:]) > max(0.6 * max(sizes[-4:]), 1e-5)
        if (
            level
            and gain < 1e-4 * max(problem.lightest, 1e-10 * problem.total)
            and gain < 0.2 * tolerance * at.history[-3]
            and not at.tau
            and not blocked
        ):
            raise _separation(problem, step)
        if gain < tolerance and (at.tau or sizes[-1] < max(1e-3, tolerance / problem.unit)):
            if not at.tau:  # so short a step needs no further pass
                score = at.sums.score - at.sums.information[1] @ (problem.R @ step)
                loglik = at.sums.loglik + float((at.sums.score + score) @ (problem.R @ step)) / 2
                at = replace(at, beta=beta, sums=LikelihoodTerms(loglik, score, at.sums.information))
            return replace(at, status=Status.CONVERGED, history=history), False
        objective = at.sums.loglik - _cost(at.beta, penalty)
        length, outside = min(1.0, reach / sizes[-1]), False
        rounding = 1e-13 * abs(objective) + 1e-15 * problem.total
        for _ in range(40):
            trial = beta if length == 1 else at.beta + length * step
            sums = problem.sums(problem.R @ trial, at.tau)
            if sums.loglik - _cost(trial, penalty) >= objective + 1e-4 * length * gain - rounding:
                break
            length, outside = length / 2, outside or not np.isfinite(sums.loglik)
        else:
            return replace(at, status=Status.STALLED), outside and not at.tau
        at, blocked = Estimate(trial, sums, Status.ITERATION_LIMIT, history, at.tau), blocked + 1 if outside else 0
        reach = max(_REACH, 2 * length * sizes[-1])
        newton = newton or length == 1 or exact or at.n_iter > 3
        if blocked >= _BLOCKED and not at.tau:
            return at, True
    return replace(at, status=Status.ITERATION_LIMIT), False


def _separation(problem: Regression, step: Floats) -> SeparationError:
    """The likelihood has stopped rising while the steps have not shrunk."""
    moves = step * np.linalg.norm(problem.R, axis=0)
    runaway = [
        f"{problem.names[j]!r} to {'+' if moves[j] > 0 else '-'}infinity"
        for j in np.argsort(-np.abs(moves)).tolist()
        if abs(moves[j]) > 0.01 * np.abs(moves).max()
    ]
    return SeparationError(
        f"The data are separated, so no maximum exists: the likelihood rises for ever along {listing(runaway)}. Some "
        "outcome never occurs for some covariate values. Merge levels, drop the covariate, or use a plain Lasso."
    )
