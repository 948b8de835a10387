"""Coordinates for the changes of a joint distribution near one p. `network` defines the symbols.

A step t changes log p by Z t, to first order. The coordinates are scaled so that complete data would give them about
the identity as their information. So a Newton step is well conditioned, however near to zero some cells are.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.linalg import dense
from mphsparse.runtime.arrays import TINY_DIVISOR, Floats
from mphsparse.tables.structured.joint import Joint

_LEAST_SHARE_LEFT = 0.01  # of a probability after one step: the path of the barrier needs no faster fall
_MOST_LOG_CHANGE = 5.0  # in one step of a log-linear model, beyond which exp is far from its linearization


class Coordinates(ABC):
    """`weights` are the expected counts of the cells, with the barrier's. `Z` is cells x coordinates."""

    Z: Any

    def __init__(self, joint: Joint, p: Floats, weights: Floats) -> None:
        self.joint = joint
        self.p = p
        self.weights = weights

    @abstractmethod
    def moved(self, t: Floats) -> Floats:
        """p after a step."""

    @abstractmethod
    def _own_curvature(self, gradient: Floats) -> Floats:
        """The diagonal information that a function with this gradient in log p has because `moved` is curved."""

    def longest(self, t: Floats) -> float:
        """The share of a step that is worth trying."""
        return 1.0

    def information(self, gradient: Floats, hessian: Floats) -> Floats:
        """Minus the Hessian in t of a function with these derivatives in log p. `hessian` is overwritten."""
        hessian[np.diag_indices_from(hessian)] -= self._own_curvature(gradient)
        return -self.of_square(hessian)

    def of_square(self, matrix: Floats) -> Floats:
        """Z' matrix Z."""
        return self.of_rows(self.of_rows(matrix).T)

    def of_rows(self, derivative: Floats) -> Floats:
        """Take derivatives in log p, one a row, to derivatives in t."""
        return dense.product(derivative, self.Z)


def coordinates_at(joint: Joint, p: Floats, total: float, tau: float) -> Coordinates:
    """The coordinates that suit a model, for a sample of that `total` and a barrier of tau in each cell."""
    network = joint.network
    weights = total * network.probabilities(p) + tau * network.state_totals(joint.possible) * p
    return (FreeCoordinates if joint.saturated else SpanCoordinates)(joint, p, weights)


class FreeCoordinates(Coordinates):
    """For a model that allows any p. A coordinate raises one cell, at the cost of the largest in its state.

    Steps are linear in p. So one step reaches the maximum for complete data, and follows the barrier down to zero.
    """

    def __init__(self, joint: Joint, p: Floats, weights: Floats) -> None:
        super().__init__(joint, p, weights)
        states = joint.network.state_of_cell
        by_size = np.lexsort([p, states])
        largest = by_size[np.cumsum(np.bincount(states)) - 1][states]
        self.cells = np.flatnonzero(joint.possible & (largest != np.arange(len(p))))
        self._paying = largest[self.cells]
        self._rise = np.maximum(weights[self.cells], TINY_DIVISOR) ** -0.5
        self._fall = self._rise * p[self.cells] / p[self._paying]
        places = np.append(self.cells, self._paying), np.tile(np.arange(len(self.cells)), 2)
        self.Z = sp.csr_array((np.append(self._rise, -self._fall), places), (len(p), len(self.cells)))

    def of_rows(self, derivative: Floats) -> Floats:
        raised = derivative.take(self.cells, axis=1)
        paid = derivative.take(self._paying, axis=1)
        raised *= self._rise  # in place, since these can have millions of entries
        paid *= self._fall
        raised -= paid
        return raised

    def of_square(self, matrix: Floats) -> Floats:
        return self.of_rows(self.Z.T.tocsr() @ matrix)

    def moved(self, t: Floats) -> Floats:
        return self.joint.network.shares(self.p * np.maximum(1 + self.Z @ t, _LEAST_SHARE_LEFT))

    def _own_curvature(self, gradient: Floats) -> Floats:
        # The two are equal at a maximum. The first is exact for a linear step, and suits a cell that is to grow. The
        # second is that of a primal-dual method, and takes a vanishing cell to its new barrier in one step.
        return np.maximum(gradient, self.joint.network.state_totals(gradient) * self.p)


class SpanCoordinates(Coordinates):
    """For any other log-linear model. Steps are linear in beta, and t = R dbeta."""

    def __init__(self, joint: Joint, p: Floats, weights: Floats) -> None:
        super().__init__(joint, p, weights)
        roots = np.sqrt(weights)[:, None]
        # A Cholesky factor of the information would square a condition number that vanishing cells make huge.
        Q, self._R = dense.decompose(np.linalg.qr, roots * joint.network.centred(p, joint.design.X))
        self.Z = Q / np.where(roots > 0, roots, np.inf)

    def moved(self, t: Floats) -> Floats:
        dbeta = dense.solve_triangular(self._R, t, check_finite=False) if len(t) else t
        return self.joint.distribution(np.log(self.p) + self.joint.design.X @ dbeta)

    def longest(self, t: Floats) -> float:
        return 1 / max(1.0, np.abs(self.Z @ t).max() / _MOST_LOG_CHANGE)

    def _own_curvature(self, gradient: Floats) -> Floats:
        return self.joint.network.curvature_weights(self.p, gradient)

    def nearest_in_model(self) -> Floats:
        """The distribution of the model that is nearest to p, which need not be in it, by weighted least squares."""
        logs = self.joint.network.centred(self.p, np.log(np.where(self.joint.possible, self.p, 1.0)))
        t = (self.weights * logs) @ self.Z
        beta = dense.solve_triangular(self._R, t, check_finite=False) if len(t) else t
        return self.joint.distribution(self.joint.design.X @ beta)
