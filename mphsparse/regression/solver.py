"""Maximize the likelihood of a regression (Evans and Forcina 2013, section 4 and appendix).

It serves any `Likelihood` of `protocols.py`.

1. `rough_estimate` finds starting values.
2. `_iterate` takes steps of Fisher scoring, and then Newton steps on the observed information, since scoring alone can
   crawl. `newton_step.py` makes each step.
3. The coefficients give each subject a vector eta of logits and log odds ratios. Some vectors belong to no
   distribution: cumulative logits, for example, must stay in order. A step that gives any subject such a vector is
   halved. If that keeps happening, `_follow_barrier` starts afresh, on a likelihood that repels from that boundary.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mphsparse.errors import ModelError, SeparationError, listing
from mphsparse.linalg import dense
from mphsparse.optimize.status import Status
from mphsparse.regression.newton_step import Proposal, propose, search_line, take_last_step
from mphsparse.regression.protocols import Units
from mphsparse.regression.whitened_problem import Estimate, Regression
from mphsparse.runtime.arrays import Bools, Floats

Report = Callable[[float], object]  # is told of each step: the gain that it promises, in multiples of the tolerance

# Starting values. A large sample is first fitted on one unit in so many: a prime, which is unlikely to be a period of
# the rows.
_THINNING = 17
# The thinned sample must have this many units, in all and for each parameter. Fewer would give a poor start.
_LEAST_THINNED = 1000
_LEAST_THINNED_PER_PARAMETER = 30
_MOST_THINNED_STEPS = 8  # a fit that needs more is in trouble, and is not worth starting from

# Convergence. A last Newton step may still promise this many subjects' worth of log-likelihood; it is then taken.
_DECREMENT = 1e-11
# With more subjects than this, the tolerance grows in proportion, as the rounding of the sums does.
_MANY_SUBJECTS = 1e9
# The last step must also be this short in gamma, since on separated data the gain vanishes while the steps stay long.
_SHORT_STEP = 1e-3

# Steps. The longest step in gamma, until steps of that length have succeeded. A wild step makes probabilities vanish,
# and each halving of it costs a pass.
_REACH = 10.0
# Scoring is the safer far from the maximum. Newton takes over after the first full step, or else after so many.
_MOST_SCORING_STEPS = 4
# So many steps in a row that met the boundary call for the barrier. It takes many passes, so one overshoot does not.
_MOST_BLOCKED_STEPS = 4

# Separation shows in steps that keep their length while their gain dies away. These values are tuned: looser ones find
# it sooner, but might take slow convergence for it.
_LEVEL_STEPS = 4  # the steps that are compared
_LEVEL_RATIO = 0.6  # the shortest of them is at least this share of the longest
_LEAST_LEVEL_SIZE = 1e-5  # shorter steps may be rounding, which does not shrink either
_VANISHING_GAIN = 1e-4  # of the lightest row's weight
_LEAST_WEIGHT_SHARE = 1e-10  # of the total: the gain from a lighter row would be lost in rounding
_GAIN_DECAY = 0.2  # the gain has fallen to this share within `_DECAY_STEPS` steps
_DECAY_STEPS = 3
_NAMED_SHARE = 0.01  # the error names the parameters that move by this share of the largest move
SEPARATION_ADVICE = (
    " Some outcome never occurs for some covariate values. Merge levels, drop the covariate, or use a plain Lasso."
)

# The barrier. At first its counts add this share to the total weight: enough to repel, and little enough to stay near.
_FIRST_BARRIER_SHARE = 0.01
_BARRIER_FALL = 10  # a faster fall takes fewer stages, but more steps in each
# The last count, in subjects. A smaller one comes nearer to the boundary, where probabilities lose their digits.
_LAST_BARRIER = 1e-7
_FEW_BARRIER_CELLS = 1000  # with more cells the last count is lowered, since each of them adds to the barrier's bias
# The tolerances, as shares of the count. A stage need only give a start to the next, but the last one is reported.
_STAGE_TOLERANCE = 0.1
_LAST_STAGE_TOLERANCE = 1e-3
_STEPS_WITHOUT_BARRIER = 3  # enough for Newton's method from so near, if the maximum is in the interior after all


class _Outcome(NamedTuple):
    """Where an iteration ended, and whether it was the boundary that stopped it."""

    estimate: Estimate
    blocked: bool = False


def rough_estimate(problem: Regression, starts: Sequence[Floats]) -> Estimate:
    """Starting values. With many subjects they come from the fit to a few, which saves two passes in five."""
    least_thinned = max(_LEAST_THINNED, _LEAST_THINNED_PER_PARAMETER * len(problem.R))
    if problem.n_units >= _THINNING * least_thinned:
        estimate = _thinned_estimate(problem, starts)
        if estimate is not None:
            return estimate
    return first_estimate(problem, starts)


def _thinned_estimate(problem: Regression, starts: Sequence[Floats]) -> Estimate | None:
    """The fit to a few of the subjects; None if it fails, or leaves one of the others without a distribution."""
    few = problem.on(problem.data.derive(_thinned, _THINNING))
    try:
        start = first_estimate(few, starts)
        found = _iterate(few, start, _MOST_THINNED_STEPS, _report_nothing, None, tolerance=problem.unit).estimate
    except ModelError:  # a few subjects may be separated where all are not
        return None
    if not found.converged:
        return None

    sums = problem.sums(problem.R @ found.beta)
    if not np.isfinite(sums.loglik):
        return None
    on_all = Estimate(found.beta, sums, Status.CONVERGED)  # by this status `_iterate` begins with Newton steps
    return _after_a_curved_step(problem, few, on_all)


def _after_a_curved_step(problem: Regression, few: Regression, at: Estimate) -> Estimate:
    """A Newton step on all the subjects, corrected by how the score of a `few` bends along it (Chebyshev's method).

    That lands so much nearer that it spares a pass over all. If it gains nothing, the result is `at`.
    """
    plain = propose(problem, at, None, newton=True)
    if plain is None or plain.size > _REACH:
        return at
    before = few.sums(problem.R @ at.beta)
    after = few.sums(problem.R @ plain.beta, information=False)
    if not np.isfinite(before.loglik + after.loglik):
        return at
    bend = after.score - before.score + before.information[1] @ (problem.R @ plain.step)
    all_over_few = np.trace(at.sums.information[0]) / np.trace(before.information[0])
    bent = replace(at.sums, score=at.sums.score + all_over_few * bend)
    curved = propose(problem, replace(at, sums=bent), None, newton=True)
    if curved is None:
        return at
    sums = problem.sums(problem.R @ curved.beta)
    return replace(at, beta=curved.beta, sums=sums) if sums.loglik > at.sums.loglik else at


def _thinned(units: Units, step: int) -> Units:
    return units.thinned(step)


def _report_nothing(_: float) -> None:
    """The `Report` of a fit that the user does not see."""


def first_estimate(problem: Regression, starts: Sequence[Floats], zero: Bools | None = None) -> Estimate:
    """The least-squares fit to the first of the likelihood's `starts` that gives every subject a distribution.

    The parameters marked `zero` are held at zero if possible.
    """
    none_held = np.zeros(len(problem.R), bool)
    choices = [zero, none_held] if zero is not None and zero.any() else [none_held]
    for held in choices:
        for start in starts:
            beta = _least_squares_fit(problem, start, held)
            sums = problem.sums(problem.R @ beta)
            if np.isfinite(sums.loglik):
                return Estimate(beta, sums, Status.ITERATION_LIMIT)
    raise problem.likelihood.no_start(problem.data, problem.R @ beta)


def _least_squares_fit(problem: Regression, start: Floats, held: Bools) -> Floats:
    """The beta that brings every subject's eta nearest to that of a start, with the `held` parameters at zero."""
    # The mean of X_i'X_i is the identity in gamma, so that least squares takes no solve.
    gamma = problem.likelihood.pull(problem.data, start, len(held))
    if not held.any():
        return problem.Q @ gamma
    beta = np.zeros(len(held))
    beta[~held] = dense.decompose(np.linalg.lstsq, problem.R[:, ~held], gamma)[0]
    return beta


def maximize(
    problem: Regression,
    start: Estimate,
    max_iter: int,
    progress: Report,
    penalty: Floats | None = None,
) -> Estimate:
    """Maximize the log-likelihood less sum penalty |beta|, in at most about `max_iter` steps.

    A maximum on the boundary is returned with a positive `tau`. Separated data raise `SeparationError`.
    """
    if start.tau or not np.isfinite(start.sums.loglik):
        start = _with_barrier(problem, start, 0.0)
    tolerance = _tolerance(problem)

    found, blocked = _iterate(problem, replace(start, history=()), max_iter, progress, penalty, tolerance)
    if not blocked:
        return found

    # The blocked iterate is pressed against the boundary, so the barrier begins at the start. The steps still count.
    held_inside = _follow_barrier(problem, replace(start, history=found.history), max_iter, progress, penalty)
    released = _with_barrier(problem, held_inside, 0.0)
    if not held_inside.converged:
        return released

    limit = released.n_iter + _STEPS_WITHOUT_BARRIER
    interior = _iterate(problem, released, limit, progress, penalty, tolerance).estimate
    if interior.converged:
        return interior
    return replace(released, tau=held_inside.tau)


def _tolerance(problem: Regression) -> float:
    """The gain in log-likelihood below which a step is the last."""
    n_subjects = problem.total / problem.unit
    return _DECREMENT * problem.unit * max(1.0, n_subjects / _MANY_SUBJECTS)


def _with_barrier(problem: Regression, at: Estimate, tau: float) -> Estimate:
    """The same beta, with its sums taken anew under the barrier `tau`."""
    return replace(at, sums=problem.sums(problem.R @ at.beta, tau), tau=tau)


def _follow_barrier(
    problem: Regression,
    at: Estimate,
    max_iter: int,
    progress: Report,
    penalty: Floats | None,
) -> Estimate:
    """Give every cell of every unit a count tau, and follow the maximum while tau is taken nearly to zero.

    The counts add tau sum log pi to the log-likelihood, which falls to minus infinity at the boundary.
    """
    n_cells = problem.likelihood.n_cells(problem.data)
    tau = _FIRST_BARRIER_SHARE * problem.total / n_cells
    last_tau = _LAST_BARRIER * problem.unit / max(1.0, n_cells / _FEW_BARRIER_CELLS) ** 0.5
    while True:
        is_last = tau <= last_tau
        tolerance = (_LAST_STAGE_TOLERANCE if is_last else _STAGE_TOLERANCE) * tau
        at = _iterate(problem, _with_barrier(problem, at, tau), max_iter, progress, penalty, tolerance).estimate
        if is_last or not at.converged:
            return at
        tau = max(last_tau, tau / _BARRIER_FALL)


def _iterate(
    problem: Regression,
    at: Estimate,
    max_iter: int,
    progress: Report,
    penalty: Floats | None,
    tolerance: float,
) -> _Outcome:
    """Step until a step promises less than `tolerance`, or the history holds `max_iter` steps. `at.tau` is kept."""
    has_barrier = at.tau > 0
    newton = has_barrier or at.converged  # a start that solves a nearby problem needs no scoring
    reach = _REACH
    sizes: list[float] = []
    n_blocked = 0  # the latest steps in a row that met the boundary

    while at.n_iter < max_iter:
        proposal = propose(problem, at, penalty, newton)
        if proposal is None:
            return _Outcome(replace(at, status=Status.UNDEFINED))
        progress(proposal.gain / tolerance)
        history = (*at.history, proposal.gain / tolerance)
        sizes.append(proposal.size)

        unhindered = not has_barrier and not n_blocked
        if unhindered and _steps_are_level(sizes) and _gain_is_dying(problem, at, proposal, tolerance):
            raise _separation_error(problem, proposal.step)

        is_short = proposal.size < max(_SHORT_STEP, tolerance / problem.unit)
        if proposal.gain < tolerance and (is_short or has_barrier):
            if not has_barrier:  # so near the boundary, a step that is not checked might cross it
                at = take_last_step(problem, at, proposal)
            return _Outcome(replace(at, status=Status.CONVERGED, history=history))

        move = search_line(problem, at, proposal, penalty, reach)
        if not move.accepted:
            return _Outcome(replace(at, status=Status.STALLED), blocked=move.met_boundary and not has_barrier)
        at = Estimate(move.beta, move.sums, Status.ITERATION_LIMIT, history, at.tau)

        n_blocked = n_blocked + 1 if move.met_boundary else 0
        if n_blocked >= _MOST_BLOCKED_STEPS and not has_barrier:
            return _Outcome(at, blocked=True)

        reach = max(_REACH, 2 * move.length * proposal.size)  # twice the step that has just succeeded
        if move.length == 1 or at.n_iter >= _MOST_SCORING_STEPS:
            newton = True

    return _Outcome(replace(at, status=Status.ITERATION_LIMIT))


def _steps_are_level(sizes: Sequence[float]) -> bool:
    """Whether the latest steps are about equally long. Near a maximum they would shrink fast."""
    if len(sizes) <= _LEVEL_STEPS:
        return False
    latest = sizes[-_LEVEL_STEPS:]
    return min(latest) > max(_LEVEL_RATIO * max(latest), _LEAST_LEVEL_SIZE)


def _gain_is_dying(problem: Regression, at: Estimate, proposal: Proposal, tolerance: float) -> bool:
    """Whether the promised gain is slight even for the lightest row, and still falling."""
    lightest = max(problem.lightest, _LEAST_WEIGHT_SHARE * problem.total)
    is_slight = proposal.gain < _VANISHING_GAIN * lightest
    is_falling = proposal.gain < _GAIN_DECAY * tolerance * at.history[-_DECAY_STEPS]
    return is_slight and is_falling


def _separation_error(problem: Regression, step: Floats) -> SeparationError:
    """The error that names the parameters which run off along `step`, by their effect on eta."""
    moves = step * np.linalg.norm(problem.R, axis=0)
    least_named = _NAMED_SHARE * np.abs(moves).max()
    runaway = [
        f"{problem.names[j]!r} to {'+' if moves[j] > 0 else '-'}infinity"
        for j in np.argsort(-np.abs(moves)).tolist()
        if abs(moves[j]) > least_named
    ]
    return SeparationError(
        f"The data are separated, so no maximum exists: the likelihood rises for ever along {listing(runaway)}."
        + SEPARATION_ADVICE
    )
