"""Maximize the likelihood of a product model from one start (Haberman 1977, sections 4 and 5).

Functional iteration is accelerated by squared extrapolation (Varadhan and Roland 2008). Newton's step keeps to the
simplices by an active set, and is damped towards the functional step until it raises the likelihood.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from mphsparse.latent.product_model import TINY, Likelihood
from mphsparse.latent.simplices import Face
from mphsparse.optimize.scale import unit_of
from mphsparse.runtime.arrays import Bools, Floats, Ints

METHODS = ("hybrid", "em", "newton", "scoring")
MOST_DENSE = 3000  # probabilities up to which Newton steps and the test of Theorem 2 are made
TOLERANCE = 1e-9  # of eq. 1.10 and 1.11, relative to b
FLAT = 1e-6  # an eigenvalue of the information, as a share of the complete data's, that counts as zero
RESOLUTION = 1e-9  # of `subject_weight`; finer than the default, as only probabilities near zero are judged by it
_NEGLIGIBLE = 1e-6  # subjects
_NEEDED = 1e3  # an error that shows a zero to be ruled out by a count too small to move the log-likelihood
_NEAR = 1e-3  # the change in a probability at which Newton takes over


@dataclass(frozen=True, eq=False)
class Iterate:
    """x is theta and then the free numbers. `excess` is gradient / b - 1, and `size` the expected count of each
    probability's simplex. `free` are the free numbers after a functional step."""

    x: Floats
    loglik: float
    gradient: Floats
    free: Floats
    excess: Floats
    size: Floats
    negligible: Bools
    error: float


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The information along the face of an iterate, against that of complete data: E vectors = values D vectors.

    Where every value exceeds `FLAT`, only the inverse of E matters, and D is taken to be E.
    """

    values: Floats
    vectors: Floats


class Ascent:
    """The iteration from one start. `is_maximum` is Theorem 2's verdict, or None where it has not been applied."""

    def __init__(self, likelihood: Likelihood, theta: Floats, method: str, free: Floats | None = None) -> None:
        self.likelihood, self._simplices, self._q = likelihood, likelihood.simplices, likelihood.simplices.size
        self._method, counts = "em" if self._q > MOST_DENSE else method, likelihood.counts
        self._total = float(counts.sum())
        self._unit = unit_of(counts, RESOLUTION)
        self._reach, self._damping, self._near = 2.0, 0.0, method in ("newton", "scoring")
        self._kept: Floats | None = None  # the last information, while it still serves
        self.at = self.evaluate(np.append(theta, np.zeros(likelihood.n_free) if free is None else free))
        self.history, self.converged = [self.at.error / TOLERANCE], False
        self.is_maximum: bool | None = None
        self.observed: Spectrum | None = None

    def parameters(self, x: Floats) -> Floats:
        """pi and the free numbers."""
        return np.concatenate([self._simplices.expand(x[: self._q]), x[self._q :]])

    def evaluate(self, x: Floats) -> Iterate:
        """The likelihood at a point, and how far eq. 1.10 and 1.11 are from holding."""
        (loglik, gradient, free), theta = self.likelihood.expect(self.parameters(x)), x[: self._q]
        by_pi, score = np.split(gradient, [len(gradient) - len(free)])
        own = self._simplices.gather(by_pi)
        b, size = self._simplices.multipliers(theta, own)
        size = np.maximum(size, 1e-3 * self._unit)
        excess, negligible = (own - b) / size, theta * size < _NEGLIGIBLE * self._unit
        errors = np.concatenate([np.where(negligible, excess, np.abs(excess)), np.abs(score) / self._total])
        return Iterate(
            x, loglik, np.concatenate([own, score]), free, excess, size, negligible, float(errors.max(initial=0))
        )

    def _functional(self, at: Iterate) -> Floats:
        """Eq. 4.1."""
        return np.concatenate(
            [self._simplices.maximize(np.maximum(at.x, TINY)[: self._q] * at.gradient[: self._q]), at.free]
        )

    def _accelerated(self, at: Iterate) -> Iterate:
        """Two functional steps, an extrapolation on the scale of square roots, and one more step."""
        first, q = self.evaluate(self._functional(at)), self._q
        second = self._functional(first)
        u0, u1, u2 = (np.concatenate([np.sqrt(x[:q]), x[q:]]) for x in (at.x, first.x, second))
        r, v = u1 - u0, u2 - 2 * u1 + u0
        length = min(self._reach, np.sqrt(r @ r / (v @ v + 1e-300)))
        if length > 1:
            u = u0 + 2 * length * r + length**2 * v
            far = np.concatenate([self._simplices.nearest(np.maximum(u[:q], 0.1 * u2[:q]) ** 2), u[q:]])
            new = self.evaluate(self._functional(self.evaluate(far)))
            if new.loglik >= first.loglik - self._rounding(at):
                self._reach *= 2 if length == self._reach else 1
                return new
            self._reach = max(2.0, length / 2)
        return self.evaluate(second)

    def _rounding(self, at: Iterate) -> float:
        return 1e-14 * (abs(at.loglik) + self._total)

    def _metric(self, at: Iterate) -> Floats:
        """About the diagonal of the information of complete data."""
        own = np.where(at.x[: self._q] > 0, at.size / np.maximum(at.x[: self._q], TINY), 0.0)
        return np.append(own, np.full(self.likelihood.n_free, self._total / 4))

    def _information(self, at: Iterate, kind: str) -> Floats:
        E = self.likelihood.information(self.parameters(at.x), kind)
        if len(E) == len(at.x):
            return E
        T = self._simplices.matrix(self.likelihood.n_free).T
        return T @ (T @ E).T

    def _newton(self, at: Iterate) -> Iterate | None:
        """Eq. 5.3, with the least damping that gains."""
        kind = "expected" if self._method == "scoring" else "observed"
        E = self._information(at, kind) if self._kept is None else self._kept
        self._kept, metric = None, np.diag(self._metric(at))
        while self._damping < 100:
            x = self._quadratic_maximum(at, E + (self._damping + min(1e-6, at.error)) * metric)
            if x is not None:
                new, rounding = self.evaluate(x), self._rounding(at)
                if new.loglik > at.loglik + rounding or (new.loglik >= at.loglik - rounding and new.error < at.error):
                    self._damping = self._damping / 8 if self._damping > 1e-5 else 0.0
                    self._kept = E if new.error < 0.03 * at.error and (new.negligible == at.negligible).all() else None
                    return new
            self._damping = max(4 * self._damping, 1e-5 if at.error < 1e-3 else 1e-3)
        self._damping = 0.1
        return None

    def _quadratic_maximum(self, at: Iterate, E: Floats) -> Floats | None:
        """The maximum of the quadratic model, with the probabilities that would fall below zero held there."""
        pinned, q = at.negligible & (at.excess <= TOLERANCE), self._q
        for _ in range(20):
            face = Face(self._simplices, at.x, pinned)
            if face.start is None:
                return None
            try:
                factor = scipy.linalg.cho_factor(face.restrict(E))
                move = scipy.linalg.cho_solve(factor, face.lower((at.gradient - E @ face.start)[:, None]))
            except (np.linalg.LinAlgError, ValueError):
                return None
            step = face.start + face.lift(move)[:, 0]
            reach = np.where(~pinned & (step[:q] < 0), -at.x[:q] / step[:q], np.inf)
            if reach.min(initial=1) >= 1:
                return at.x + step
            pinned = pinned | (reach <= (1 + reach.min()) / 2)
        return None

    def _released(self, at: Iterate) -> Iterate:
        """Give a little to each vanishing probability that breaks eq. 1.11. Functional iteration would stall there."""
        if not (stalled := at.negligible & (at.excess > TOLERANCE)).any():
            return at
        self._kept, theta = None, np.where(stalled, 100 * _NEGLIGIBLE * self._unit / at.size, at.x[: self._q])
        return self.evaluate(np.concatenate([self._simplices.nearest(theta), at.x[self._q :]]))

    def _on_its_face(self, at: Iterate) -> Iterate:
        """Take the vanishing probabilities to zero."""
        theta, falling = at.x[: self._q], at.negligible & (at.excess < -100 * TOLERANCE)
        for vanishing in (falling | (theta * at.size < 1e-9 * self._unit), falling):
            if not theta[vanishing].any() or (start := Face(self._simplices, at.x, vanishing).start) is None:
                break
            new = self.evaluate(at.x + start)
            if new.loglik > at.loglik - 1e-5 * self._unit and new.error < _NEEDED:
                return new
        return at

    @property
    def face(self) -> Face:
        """The moves that keep the zeros of the current iterate."""
        return Face(self._simplices, self.at.x, self.at.x[: self._q] == 0)

    def relabelled(self, source: Ints, contrasts: Floats) -> "Ascent":
        """The same point of a symmetric model, as pi[source] and `contrasts` times the free numbers."""
        simplices, new, x = self._simplices, copy(self), self.parameters(self.at.x)
        new.at = self.evaluate(np.append(simplices.gather(x[source]) / simplices.copies, contrasts @ x[len(source) :]))
        new.observed = None
        if self.observed and not simplices.restricted:
            vectors = self.observed.vectors
            new.observed = Spectrum(self.observed.values, np.vstack([vectors[source], contrasts @ vectors[self._q :]]))
        return new

    def spectrum(self, kind: str) -> Spectrum:
        """See `Spectrum`."""
        at, face = self.at, self.face
        if not face.dimension:
            return Spectrum(np.zeros(0), np.zeros((len(at.x), 0)))
        E, D = face.restrict(self._information(at, kind)), face.restrict(np.diag(self._metric(at)))
        if not lapack.dpotrf(E - FLAT * D)[1] and np.isfinite(E).all():
            return Spectrum(np.ones(len(E)), face.lift(lapack.dtrtri(lapack.dpotrf(E)[0])[0]))
        values, vectors = scipy.linalg.eigh(E, D)
        return Spectrum(values, face.lift(vectors))

    def _off_the_saddle(self, at: Iterate) -> Iterate | None:
        """Theorem 2. From a saddle, a better point along the direction of most negative curvature."""
        if self._q > MOST_DENSE:
            return None
        self.at = at
        self.observed = self.spectrum("observed")
        self.is_maximum = bool(self.observed.values.min(initial=0) > -FLAT)
        if self.is_maximum:
            return None
        direction = self.observed.vectors[:, 0]
        relative = np.append(direction[: self._q] / np.maximum(at.x[: self._q], TINY), direction[self._q :])
        for length in np.outer(0.5 ** np.arange(1, 12), [1, -1]).ravel() / np.abs(relative).max():
            if (new := self.evaluate(at.x + length * direction)).loglik > at.loglik + self._rounding(at):
                self._kept, self.observed, self.is_maximum = None, None, None
                return new
        return None

    def run(self, max_iter: int, rough: bool = False) -> "Ascent":
        """Go on until the conditions hold, or `max_iter` iterations are made in all. `rough` stops short of Newton."""
        at = self.at
        while np.isfinite(at.loglik + at.error) and not self.converged:
            if at.error <= TOLERANCE and not rough and (at := self._on_its_face(at)).error <= 10 * TOLERANCE:
                if (better := self._off_the_saddle(at)) is None:
                    self.converged = True
                    break
                at = better
            if len(self.history) > max_iter or (rough and self._near):
                break
            at = self._released(at) if self._near else at
            new = (self._newton(at) if self._near and self._method != "em" else None) or self._accelerated(at)
            self._near |= bool(np.abs(new.x - at.x).max(initial=0) < _NEAR) or len(self.history) > 60
            at = new
            self.history.append(at.error / TOLERANCE)
        self.at, self._kept = at, None
        return self
