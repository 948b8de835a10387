"""A likelihood as the solver sees it: in the parameters that the restrictions leave, with the optimality conditions.

The solver's x is theta and then the free numbers, where theta has one entry for each set of tied probabilities that is
not fixed (see `Simplices`). At a maximum there are multipliers b, with which (Haberman 1977, Theorem 1)

    gradient = b where theta > 0 (eq. 1.10),    gradient <= b where theta = 0 (eq. 1.11),

and the gradient of the free numbers is zero.
"""

from dataclasses import dataclass

import numpy as np

from mphsparse.latent.face import Face
from mphsparse.latent.likelihood import TINY, Likelihood
from mphsparse.linalg import dense
from mphsparse.optimize.scale import unit_of
from mphsparse.runtime.arrays import Bools, Floats

TOLERANCE = 1e-9  # of eq. 1.10 and 1.11, relative to b; well above the rounding of a sum over the data
FLAT = 1e-6  # an eigenvalue of the information, as a share of the complete data's, that counts as zero
RESOLUTION = 1e-9  # of `subject_weight`; finer than the default, as only probabilities near zero are judged by it
# A probability that accounts for fewer subjects than this is treated as zero, and need only meet eq. 1.11. Functional
# iteration never takes one quite to zero.
NEGLIGIBLE = 1e-6
# A simplex counts as holding at least so many subjects, so that the errors of an empty class are not 0 / 0.
_LEAST_SIZE = 1e-3
_ROUNDING = 1e-14  # of a log-likelihood, relative to its size and the total count: some tens of rounding errors


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point, and how far it is from a maximum."""

    x: Floats  # theta, and then the free numbers
    loglik: float
    gradient: Floats  # with respect to x
    next_free: Floats  # the free numbers after a functional step
    size: Floats  # for each theta, the expected count of its simplex
    excess: Floats  # for each theta, (gradient - b) / size; positive where it should rise
    negligible: Bools  # the theta that are as good as zero
    error: float  # the largest violation of the optimality conditions

    @property
    def theta(self) -> Floats:
        """The probabilities in x."""
        return self.x[: len(self.size)]

    @property
    def free(self) -> Floats:
        """The free numbers in x."""
        return self.x[len(self.size) :]


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The information E along the face of an iterate, against that of complete data: E vectors = values D vectors.

    A value is about the share of the information that survives indirect observation. One near zero shows a direction
    that is not identified, and a negative one a saddle. Where every value exceeds `FLAT`, only the inverse of E
    matters, and D is taken to be E.
    """

    values: Floats  # rising, one for each dimension of the face
    vectors: Floats  # len(x) x that dimension, scaled so that vectors' D vectors is the identity


class Objective:
    """What is fixed during an ascent: the likelihood, its restrictions, and the scale of its counts."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.simplices = likelihood.simplices
        self.total = float(likelihood.counts.sum())
        self.unit = unit_of(likelihood.counts, RESOLUTION)  # one subject's weight

    def parameters(self, x: Floats) -> Floats:
        """pi and the free numbers, as the likelihood takes them."""
        n_theta = self.simplices.size
        return np.concatenate([self.simplices.expand(x[:n_theta]), x[n_theta:]])

    def evaluate(self, x: Floats) -> Iterate:
        """The likelihood at a point, and how far the optimality conditions are from holding. It takes one pass."""
        simplices = self.simplices
        expectation = self.likelihood.expect(self.parameters(x))
        n_pi = len(simplices.names)
        theta_gradient = simplices.gather(expectation.gradient[:n_pi])
        free_gradient = expectation.gradient[n_pi:]

        theta = x[: simplices.size]
        b, size = simplices.multipliers(theta, theta_gradient)
        size = np.maximum(size, _LEAST_SIZE * self.unit)
        excess = (theta_gradient - b) / size
        negligible = theta * size < NEGLIGIBLE * self.unit

        theta_errors = np.where(negligible, excess, np.abs(excess))  # eq. 1.11 and eq. 1.10
        free_errors = np.abs(free_gradient) / self.total
        return Iterate(
            x=x,
            loglik=expectation.loglik,
            gradient=np.concatenate([theta_gradient, free_gradient]),
            next_free=expectation.free,
            size=size,
            excess=excess,
            negligible=negligible,
            error=float(np.concatenate([theta_errors, free_errors]).max(initial=0)),
        )

    def rounding(self, at: Iterate) -> float:
        """The change in log-likelihood that cannot be told from rounding."""
        return _ROUNDING * (abs(at.loglik) + self.total)

    def information(self, at: Iterate, kind: str) -> Floats:
        """The likelihood's information of that kind, with respect to x."""
        E = self.likelihood.information(self.parameters(at.x), kind)
        if len(E) == len(at.x):  # nothing is tied or fixed, so theta is pi
            return E
        T = self.simplices.matrix(self.likelihood.n_free).T
        return T @ (T @ E).T

    def complete_information(self, at: Iterate) -> Floats:
        """About the diagonal of the information that there would be if the hidden cells were observed."""
        of_theta = np.where(at.theta > 0, at.size / np.maximum(at.theta, TINY), 0.0)
        of_free = np.full(self.likelihood.n_free, self.total / 4)  # p (1 - p) is at most 1/4 for a logit
        return np.append(of_theta, of_free)

    def face(self, at: Iterate) -> Face:
        """The moves that keep the restrictions, and the zeros of an iterate."""
        return Face(self.simplices, at.x, pinned=at.theta == 0)

    def spectrum(self, at: Iterate, kind: str) -> Spectrum:
        """The `Spectrum` of one kind of information."""
        face = self.face(at)
        if not face.dimension:
            return Spectrum(np.zeros(0), np.zeros((len(at.x), 0)))
        E = face.restrict(self.information(at, kind))
        D = face.restrict(np.diag(self.complete_information(at)))

        if _is_positive_definite(E - FLAT * D) and np.isfinite(E).all():  # the usual case, which needs no eigenvalues
            L, _ = dense.cholesky(E.copy().T)
            inverse_root = dense.solve_triangular(L, np.eye(len(L)), lower=True).T
            return Spectrum(np.ones(len(E)), face.lift(inverse_root))
        # E v = value D v, whitened by the root of D. SciPy's routine for it would hold the GIL.
        L = dense.decompose(np.linalg.cholesky, D)
        whitened = dense.solve_triangular(L, dense.solve_triangular(L, E, lower=True).T, lower=True)
        values, vectors = dense.decompose(np.linalg.eigh, whitened)
        return Spectrum(values, face.lift(dense.solve_triangular(L, vectors, lower=True, trans="T")))


def _is_positive_definite(matrix: Floats) -> bool:
    """By whether it has a Cholesky factor."""
    return dense.cholesky(matrix.copy().T)[1]
