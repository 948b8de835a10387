"""Maximize the likelihood of a product model from one start (Haberman 1977, sections 4 and 5).

`Ascent.run` is the loop. Far from a maximum it takes accelerated EM steps, which are cheap and safe, and near one it
takes Newton steps, which are fast; both are in `ascent_steps.py`. `objective.py` measures how far the optimality
conditions are from holding. This file deals with the three ways in which those steps can stop short of a maximum:

- a probability near zero should rise, and is released;
- a probability near zero should be exactly zero, and is taken there;
- the conditions hold at a saddle, which is left along its direction of negative curvature.
"""

from collections.abc import Callable
from copy import copy

import numpy as np

from mphsparse.latent.ascent_steps import AcceleratedEM, DampedNewton
from mphsparse.latent.face import Face
from mphsparse.latent.likelihood import TINY, Likelihood
from mphsparse.latent.objective import FLAT, NEGLIGIBLE, TOLERANCE, Iterate, Objective, Spectrum
from mphsparse.runtime.arrays import Floats, Ints

METHODS = ("hybrid", "em", "newton", "scoring")
# Newton steps and the test for a saddle factorize a dense matrix, so they are made up to this many probabilities.
MOST_DENSE = 3000

# Newton takes over once a step changes no parameter by this much, or else after so many steps. An earlier switch saves
# passes, but computes informations where they are still indefinite.
_NEAR_CHANGE = 1e-3
_MOST_EM_STEPS = 60
_PASSES_PER_EM_STEP = 3
_NEWTON_INFORMATIONS = 1.5  # what Newton's steps take to finish, on average

_RELEASED = 100 * NEGLIGIBLE  # the subjects given to a released probability: clear of negligible, and harmless

# Taking probabilities to zero. A negligible one goes if its excess is below this, and so is clearly not rounding.
_FALLING = -100 * TOLERANCE
_VANISHED = 1e-9  # one that accounts for fewer subjects than this goes too, whatever its excess
_MOST_LOSS = 1e-5  # subjects' worth of log-likelihood that the move may cost: that of ten negligible probabilities
# An error so large shows that a zero is ruled out, by a count that is too small to move the log-likelihood.
_RULED_OUT_ERROR = 1e3
_TOLERANCE_ON_FACE = 10 * TOLERANCE  # the move disturbs the other equations slightly

# Leaving a saddle. The first trial changes no probability by more than half, and each later one is half as long.
_SADDLE_LENGTHS = 0.5 ** np.arange(1, 12)


class Ascent:
    """The iteration from one start. It can be run a little, and continued later.

    Attributes
    ----------
    at : Iterate
        The latest point.
    history : list of float
        The error at the start and after each step, in multiples of the tolerance.
    converged : bool
        Whether the optimality conditions hold, and no better point was found nearby.
    is_maximum : bool or None
        Whether the observed information shows no saddle (Haberman's Theorem 2); None if that was not tested.
    observed : Spectrum or None
        The spectrum by which it was tested, which the standard errors use again.
    """

    def __init__(self, likelihood: Likelihood, theta: Floats, method: str, free: Floats | None = None) -> None:
        self.likelihood = likelihood
        self._objective = Objective(likelihood)
        self._is_small = likelihood.simplices.size <= MOST_DENSE

        self._em = AcceleratedEM(self._objective)
        self._newton = DampedNewton(self._objective, "expected" if method == "scoring" else "observed")
        self._uses_newton = self._is_small and method != "em"
        self._is_near = method in ("newton", "scoring")  # these skip the first phase, of EM steps alone
        self._may_stay_with_em = not self._is_near

        if free is None:
            free = np.zeros(likelihood.n_free)
        self.at = self._objective.evaluate(np.append(theta, free))
        self.history = [self.at.error / TOLERANCE]
        self.converged = False
        self.is_maximum: bool | None = None
        self.observed: Spectrum | None = None

    def run(self, max_iter: int, rough: bool = False, until: Callable[[Iterate], bool] | None = None) -> "Ascent":
        """Go on until the conditions hold, or `max_iter` steps are made in all.

        `rough` stops after the first phase, and `until` at the first point for which it is true.
        """
        while not self.converged and np.isfinite(self.at.loglik + self.at.error):
            if until is not None and until(self.at):
                break
            if self.at.error <= TOLERANCE and not rough:
                self._try_to_finish()
            out_of_steps = len(self.history) > max_iter
            if self.converged or out_of_steps or (rough and self._is_near):
                break
            if self._is_near:
                self._release_stalled()
            self._climb()
        self._newton.forget_information()  # many ascents are kept, and each would hold a dense matrix
        return self

    def _climb(self) -> None:
        """One step: Newton's near a maximum, and otherwise, or if that fails, an accelerated EM step."""
        new = None
        if self._is_near and self._uses_newton and not self._em_ends_sooner():
            self._may_stay_with_em = False
            new = self._newton.step(self.at)
        if new is None:
            new = self._em.step(self.at)

        change = np.abs(new.x - self.at.x).max(initial=0)
        if change < _NEAR_CHANGE or len(self.history) > _MOST_EM_STEPS:
            self._is_near = True
        self.at = new
        self.history.append(new.error / TOLERANCE)

    def _em_ends_sooner(self) -> bool:
        """Whether EM, at the rate of its last two steps, would meet the tolerance for less than Newton's steps."""
        if not self._may_stay_with_em or len(self.history) < 3:
            return False
        fall = np.log(self.history[-3] / self.history[-1]) / 2
        passes = _PASSES_PER_EM_STEP * np.log(self.history[-1]) / fall
        likelihood = self.likelihood
        return bool(fall > 0 and passes * likelihood.work < _NEWTON_INFORMATIONS * likelihood.information_work)

    def _release_stalled(self) -> None:
        """Give a little to each negligible probability that should rise (eq. 1.11).

        Functional iteration only multiplies a probability, and so would take very long to raise it.
        """
        at = self.at
        objective = self._objective
        stalled = at.negligible & (at.excess > TOLERANCE)
        if not stalled.any():
            return
        self._newton.forget_information()
        theta = np.where(stalled, _RELEASED * objective.unit / at.size, at.theta)
        self.at = objective.evaluate(np.concatenate([objective.simplices.nearest(theta), at.free]))

    def _try_to_finish(self) -> None:
        """Where the conditions hold: make the zeros exact, and converge unless that upsets them or this is a saddle."""
        self.at = _with_exact_zeros(self._objective, self.at)
        if self.at.error <= _TOLERANCE_ON_FACE:
            self.converged = not self._leave_saddle()

    def _leave_saddle(self) -> bool:
        """Test for a saddle, and say whether a better point was found. If none was, the test's result is kept."""
        if not self._is_small:
            return False
        observed = self.spectrum("observed")
        is_maximum = bool(observed.values.min(initial=0) > -FLAT)
        better = None if is_maximum else _better_along(self._objective, self.at, observed.vectors[:, 0])
        if better is None:
            self.observed = observed
            self.is_maximum = is_maximum
            return False
        self.at = better
        self._newton.forget_information()
        return True

    def parameters(self, x: Floats) -> Floats:
        """pi and the free numbers, from the x of an iterate."""
        return self._objective.parameters(x)

    @property
    def face(self) -> Face:
        """The moves that keep the restrictions, and the zeros of the latest point."""
        return self._objective.face(self.at)

    def information(self, kind: str) -> Floats:
        """The "observed", "expected" or "outer" information at the latest point, by theta and the free numbers."""
        return self._objective.information(self.at, kind)

    def spectrum(self, kind: str) -> Spectrum:
        """The "observed", "expected" or "outer" information at the latest point, along its face."""
        return self._objective.spectrum(self.at, kind)

    def relabelled(self, source: Ints, contrasts: Floats) -> "Ascent":
        """The same end point of a symmetric model, as pi[source] and `contrasts` times the free numbers."""
        simplices = self.likelihood.simplices
        pi = simplices.expand(self.at.theta)
        theta = simplices.gather(pi[source]) / simplices.copies

        new = copy(self)
        new.at = self._objective.evaluate(np.append(theta, contrasts @ self.at.free))
        new.observed = None
        if self.observed is not None and not simplices.restricted:  # theta is pi, so the vectors move as it does
            vectors = self.observed.vectors
            moved = np.vstack([vectors[source], contrasts @ vectors[simplices.size :]])
            new.observed = Spectrum(self.observed.values, moved)
        return new


def _with_exact_zeros(objective: Objective, at: Iterate) -> Iterate:
    """Take the vanishing probabilities to zero; failing that, only those that are clearly falling; or else none."""
    falling = at.negligible & (at.excess < _FALLING)
    vanished = at.theta * at.size < _VANISHED * objective.unit
    for zeros in (falling | vanished, falling):
        if not at.theta[zeros].any():
            break
        move = Face(objective.simplices, at.x, zeros).start
        if move is None:
            break
        new = objective.evaluate(at.x + move)
        if new.loglik > at.loglik - _MOST_LOSS * objective.unit and new.error < _RULED_OUT_ERROR:
            return new
    return at


def _better_along(objective: Objective, at: Iterate, direction: Floats) -> Iterate | None:
    """A point of higher likelihood, on either side of `at` along a direction; None if no trial finds one."""
    n_theta = len(at.theta)
    relative = np.append(direction[:n_theta] / np.maximum(at.theta, TINY), direction[n_theta:])
    for length in _SADDLE_LENGTHS / np.abs(relative).max():
        for signed_length in (length, -length):
            new = objective.evaluate(at.x + signed_length * direction)
            if new.loglik > at.loglik + objective.rounding(at):
                return new
    return None
