"""One step of a regression: the maximum of a quadratic approximation, and a line search towards it.

The objective is the log-likelihood less the lasso's cost, sum penalty |beta|. Without a lasso `penalty` is None.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from mphsparse.linalg import dense
from mphsparse.optimize.l1_step import penalized_maximum
from mphsparse.optimize.line_search import SUFFICIENT_GAIN, backtrack
from mphsparse.regression.protocols import LikelihoodTerms
from mphsparse.regression.whitened_problem import Estimate, Regression
from mphsparse.runtime.arrays import Floats

# This share of the largest expected information is added to every diagonal entry. It is about the rounding of the
# sums, so that it matters only in a direction that has no information.
_RIDGE = 1e-14
# A lasso may have collinear columns, and rounding can then leave even the expected information indefinite. The last
# resort has a ridge so many times larger.
_COLLINEAR_RIDGE_FACTOR = 1e5
# The rounding of the objective, as shares of its size and of the total weight. A trial is forgiven a loss so small,
# since near the maximum the true gain is smaller still.
_ROUNDING_OF_OBJECTIVE = 1e-13
_ROUNDING_OF_WEIGHT = 1e-15


@dataclass(frozen=True, eq=False)
class Proposal:
    """A full step, to the maximum of the quadratic approximation."""

    beta: Floats  # where it ends
    step: Floats  # the change in beta
    size: float  # its length in gamma
    gain: float  # the rise in the objective that the slope promises; without a penalty, Newton's decrement squared


class Move(NamedTuple):
    """The outcome of a line search."""

    beta: Floats
    sums: LikelihoodTerms
    length: float  # as a share of the proposed step
    accepted: bool
    met_boundary: bool  # whether a longer trial gave some subject an eta that no distribution has


def propose(problem: Regression, at: Estimate, penalty: Floats | None, newton: bool) -> Proposal | None:
    """A Newton step, or else a step of Fisher scoring. None if there is no finite one."""
    L = _curvature_factor(at.sums, newton)
    if L is None:
        return None

    score = at.sums.score
    if penalty is None:
        beta = at.beta + problem.Q @ scipy.linalg.cho_solve((L, True), score, check_finite=False)
    else:
        # With information = root' root, the approximation is -|root R step - target|^2 / 2 and a constant.
        root = np.tril(L).T
        target = scipy.linalg.solve_triangular(root, score, trans="T", check_finite=False)
        beta = penalized_maximum(dense.product(root, problem.R), target, at.beta, penalty)

    step = beta - at.beta
    step_in_gamma = problem.R @ step
    gain = float(score @ step_in_gamma - _cost(beta, penalty) + _cost(at.beta, penalty))
    if not np.isfinite(gain):
        return None
    return Proposal(beta, step, float(np.linalg.norm(step_in_gamma)), gain)


def _curvature_factor(sums: LikelihoodTerms, newton: bool) -> Floats | None:
    """The lower Cholesky factor of the first information that is positive definite, in order of preference.

    Away from the maximum the observed information can be indefinite. The expected one can at worst be singular.
    """
    expected, observed = sums.information
    ridge = _RIDGE * expected.diagonal().max() * np.eye(len(expected))
    choices = [observed, (observed + expected) / 2] if newton else []
    choices += [expected, expected + _COLLINEAR_RIDGE_FACTOR * ridge]
    for information in choices:
        L, definite = dense.cholesky((information + ridge).T)
        if definite:
            return L
    return None


def _cost(beta: Floats, penalty: Floats | None) -> float:
    """Sum penalty |beta|. Zeros are left out, since an infinite penalty is what holds a parameter at zero."""
    if penalty is None:
        return 0.0
    nonzero = beta != 0
    return float(penalty[nonzero] @ np.abs(beta[nonzero]))


def search_line(problem: Regression, at: Estimate, proposal: Proposal, penalty: Floats | None, reach: float) -> Move:
    """Cut the step to the length `reach`, and halve it until it gains enough. Each trial is a pass over the data."""
    objective = at.sums.loglik - _cost(at.beta, penalty)
    rounding = _ROUNDING_OF_OBJECTIVE * abs(objective) + _ROUNDING_OF_WEIGHT * problem.total
    met_boundary = False

    def evaluate(length: float) -> tuple[Floats, LikelihoodTerms]:
        nonlocal met_boundary
        beta = proposal.beta if length == 1 else at.beta + length * proposal.step
        sums = problem.sums(problem.R @ beta, at.tau)
        if not np.isfinite(sums.loglik):
            met_boundary = True
        return beta, sums

    def gains_enough(length: float, trial: tuple[Floats, LikelihoodTerms]) -> bool:
        beta, sums = trial
        return sums.loglik - _cost(beta, penalty) >= objective + SUFFICIENT_GAIN * length * proposal.gain - rounding

    found = backtrack(evaluate, gains_enough, length=min(1.0, reach / proposal.size))
    beta, sums = found.trial
    return Move(beta, sums, found.length, found.accepted, met_boundary)


def take_last_step(problem: Regression, at: Estimate, proposal: Proposal) -> Estimate:
    """Take a step so short that the quadratic approximation gives the sums at its end, which saves a pass."""
    _, observed = at.sums.information
    step_in_gamma = problem.R @ proposal.step
    score = at.sums.score - observed @ step_in_gamma
    loglik = at.sums.loglik + float((at.sums.score + score) @ step_in_gamma) / 2
    return replace(at, beta=proposal.beta, sums=LikelihoodTerms(loglik, score, at.sums.information))
