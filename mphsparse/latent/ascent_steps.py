"""The two kinds of step by which an ascent climbs: accelerated functional iteration, and damped Newton steps.

Each remembers what its last steps have shown about how bold the next may be. Equations are those of Haberman (1977).
"""

import numpy as np
import scipy.linalg

from mphsparse.latent.face import Face
from mphsparse.latent.likelihood import TINY
from mphsparse.latent.objective import TOLERANCE, Iterate, Objective
from mphsparse.runtime.arrays import TINY_DIVISOR, Floats

# Extrapolation. Its length may at first be this, where one is the two plain steps. The limit grows with success.
_LEAST_REACH = 2.0
# It lowers the root of a probability to at most this share, since functional iteration could never leave a zero.
_LEAST_ROOT_SHARE = 0.1

# Damping, in multiples of the information of complete data. Near one, a Newton step is about a functional step. These
# values are tuned: too little damping wastes factorizations and passes on steps that fail, and too much slows the rest.
_MOST_DAMPING = 100  # so short a step is not worth its factorization, and a functional step is taken instead
_DAMPING_AFTER_FAILURE = 0.1  # with which the next Newton step then begins
_DAMPING_RISE = 4  # after a trial that fails
_DAMPING_FALL = 8  # after one that gains
_LEAST_DAMPING = 1e-5  # from here it falls to zero, and near a maximum it rises from zero to here
_LEAST_DAMPING_FROM_AFAR = 1e-3  # to which it rises from zero elsewhere
_NEAR_ERROR = 1e-3  # the error below which an iterate is near a maximum
# This much is always added, since a model that is not identified has a singular information. It falls with the error,
# which keeps convergence fast.
_RIDGE = 1e-6
# If a step cuts the error to this share, its information is used again, since that costs much more than a pass.
_REUSE_RATIO = 0.03
_MOST_PINNINGS = 20  # rounds of the active set, each with a factorization; after so many, more damping is the cheaper


def functional_step(objective: Objective, at: Iterate) -> Floats:
    """The x after one EM step (eq. 4.1): the maximum for complete data that had the expected counts."""
    expected_counts = np.maximum(at.theta, TINY) * at.gradient[: len(at.theta)]
    return np.concatenate([objective.simplices.maximize(expected_counts), at.next_free])


class AcceleratedEM:
    """Functional iteration with squared extrapolation (Varadhan and Roland 2008). It always finds a step."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._reach = _LEAST_REACH

    def step(self, at: Iterate) -> Iterate:
        """Two functional steps; and if it does no harm, an extrapolation along them and one more step to settle."""
        objective = self._objective
        first = objective.evaluate(functional_step(objective, at))
        second = functional_step(objective, first)

        u0, u1, u2 = (self._to_roots(x) for x in (at.x, first.x, second))
        velocity = u1 - u0
        bend = u2 - 2 * u1 + u0
        length = min(self._reach, np.sqrt(velocity @ velocity / (bend @ bend + TINY_DIVISOR)))

        if length > 1:
            far = self._from_roots(u0 + 2 * length * velocity + length**2 * bend, last=u2)
            settled = objective.evaluate(functional_step(objective, objective.evaluate(far)))
            if settled.loglik >= first.loglik - objective.rounding(at):
                if length == self._reach:
                    self._reach *= 2
                return settled
            self._reach = max(_LEAST_REACH, length / 2)
        return objective.evaluate(second)

    def _to_roots(self, x: Floats) -> Floats:
        """Probabilities are extrapolated as square roots, on which scale small and large ones are equally precise."""
        n_theta = self._objective.simplices.size
        return np.concatenate([np.sqrt(x[:n_theta]), x[n_theta:]])

    def _from_roots(self, u: Floats, last: Floats) -> Floats:
        """An admissible x near the extrapolated roots `u`. `last` are those of the last functional step."""
        simplices = self._objective.simplices
        roots = np.maximum(u[: simplices.size], _LEAST_ROOT_SHARE * last[: simplices.size])
        return np.concatenate([simplices.nearest(roots**2), u[simplices.size :]])


class DampedNewton:
    """Eq. 5.3 on one kind of information, damped towards the functional step in the manner of Levenberg-Marquardt."""

    def __init__(self, objective: Objective, kind: str) -> None:
        self._objective = objective
        self._kind = kind
        self._damping = 0.0
        self._kept_information: Floats | None = None

    def forget_information(self) -> None:
        """Drop the kept information: after a move of another kind, or to free its memory."""
        self._kept_information = None

    def step(self, at: Iterate) -> Iterate | None:
        """The step with the least damping that improves on `at`; None if there is none."""
        objective = self._objective
        E = self._kept_information
        if E is None:
            E = objective.information(at, self._kind)
        self.forget_information()
        complete = np.diag(objective.complete_information(at))
        ridge = min(_RIDGE, at.error)

        while self._damping < _MOST_DAMPING:
            x = _quadratic_maximum(objective, at, E + (self._damping + ridge) * complete)
            new = None if x is None else objective.evaluate(x)
            if new is not None and _improves(new, at, objective.rounding(at)):
                self._lower_damping()
                if _information_still_serves(new, at):
                    self._kept_information = E
                return new
            self._raise_damping(at)

        self._damping = _DAMPING_AFTER_FAILURE
        return None

    def _lower_damping(self) -> None:
        self._damping = self._damping / _DAMPING_FALL if self._damping > _LEAST_DAMPING else 0.0

    def _raise_damping(self, at: Iterate) -> None:
        least = _LEAST_DAMPING if at.error < _NEAR_ERROR else _LEAST_DAMPING_FROM_AFAR
        self._damping = max(_DAMPING_RISE * self._damping, least)


def _improves(new: Iterate, old: Iterate, rounding: float) -> bool:
    """Whether the likelihood rose. Near a maximum its change is lost in rounding, and the error decides."""
    if new.loglik > old.loglik + rounding:
        return True
    return new.loglik >= old.loglik - rounding and new.error < old.error


def _information_still_serves(new: Iterate, old: Iterate) -> bool:
    """Whether the step converged fast, and left the same probabilities at zero."""
    return new.error < _REUSE_RATIO * old.error and bool((new.negligible == old.negligible).all())


def _quadratic_maximum(objective: Objective, at: Iterate, E: Floats) -> Floats | None:
    """The x that maximizes the quadratic model, with the probabilities that would fall below zero pinned there.

    Pinned probabilities are never let go within a step. None if no such x is found.
    """
    pinned = at.negligible & (at.excess <= TOLERANCE)
    for _ in range(_MOST_PINNINGS):
        step = _step_on_face(Face(objective.simplices, at.x, pinned), at.gradient, E)
        if step is None:
            return None

        theta_step = step[: len(pinned)]
        length_to_zero = np.where(~pinned & (theta_step < 0), -at.theta / theta_step, np.inf)
        if length_to_zero.min(initial=1) >= 1:
            return at.x + step

        # Pin the first to reach zero. To save rounds, also pin all that do so before half of the rest is gone.
        pinned = pinned | (length_to_zero <= (1 + length_to_zero.min()) / 2)
    return None


def _step_on_face(face: Face, gradient: Floats, E: Floats) -> Floats | None:
    """The step onto a face and to the quadratic's maximum on it. None if it is out of reach, or has no maximum."""
    if face.start is None:
        return None
    try:
        factor = scipy.linalg.cho_factor(face.restrict(E))
        gradient_on_face = face.lower((gradient - E @ face.start)[:, None])
        move = scipy.linalg.cho_solve(factor, gradient_on_face)
    except (np.linalg.LinAlgError, ValueError):  # not positive definite, or not finite
        return None
    return face.start + face.lift(move)[:, 0]
