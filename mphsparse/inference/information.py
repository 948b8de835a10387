"""From an information matrix to covariances and influences, for any likelihood with parameters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mphsparse.inference.linearized import Linearized, combined
from mphsparse.linalg import dense
from mphsparse.linalg.inverse_root import squared_lengths
from mphsparse.runtime.arrays import Bools, Floats

# An estimate is not identified if more than this share of its squared derivative lies along the flat directions. One
# that is identified has only the error of the eigenvectors there.
_FLAT_SHARE = 1e-8
# A standard error this far below the size of its terms is what rounding leaves of an estimate that the model fixes.
_CANCELLED = 1e-8


@dataclass(frozen=True, eq=False)
class InverseInformation:
    """A generalized inverse, `steep` times its transpose. About the directions `flat` the data say nothing.

    Both are parameters x directions. The columns of `complete` span both, and have unit length in the information that
    complete data would give. If it is None, that information is the identity.
    """

    steep: Floats
    flat: Floats
    complete: Floats | None = None

    @classmethod
    def of_spectrum(
        cls, values: Floats, vectors: Floats, least: float, complete: Floats | None = None
    ) -> "InverseInformation":
        """From eigenvalues and eigenvectors. A value that does not exceed `least` is no information."""
        informative = values > least
        return cls(vectors[:, informative] / np.sqrt(values[informative]), vectors[:, ~informative], complete)

    @classmethod
    def of(cls, information: Floats, least: float, basis: Floats | None = None) -> "InverseInformation":
        """From the information, along the orthonormal columns of `basis` if the parameters are constrained."""
        along = information if basis is None else basis.T @ information @ basis
        if not np.isfinite(along).all():
            along = np.zeros_like(along)
        values, vectors = dense.decompose(np.linalg.eigh, along)
        return cls.of_spectrum(values, vectors if basis is None else basis @ vectors, least)

    def identifies(self, derivative: Any) -> Bools:
        """For each row of a derivative with respect to the parameters, whether it is free of the flat directions."""
        if not self.flat.shape[1]:
            return np.ones(derivative.shape[0], bool)
        whole = derivative if self.complete is None else derivative @ self.complete
        return ~(squared_lengths(derivative @ self.flat) > _FLAT_SHARE * squared_lengths(whole))


@dataclass(frozen=True, eq=False)
class ParametricEstimates(Linearized):
    """Estimates that are functions of the parameters of a likelihood. `derivative` is estimates x parameters.

    `scores` gives the gradient of the log-likelihood of one subject of each unit, in blocks of units x parameters.
    `undetermined` marks estimates that have no standard error for a reason that the information does not show.
    With `score_root`, a root of the variance of the total score, the covariance is the sandwich.
    """

    names: Sequence[Any]
    estimates: Floats
    derivative: Any
    inverse: InverseInformation
    scores: Callable[[], Iterator[Floats]]
    undetermined: Bools
    score_root: Floats | None = None
    probabilities: Bools | None = None  # which estimates are probabilities
    sizes: Floats | None = None  # their `denominators`

    @property
    def denominators(self) -> Floats:
        return super().denominators if self.sizes is None else self.sizes

    @property
    def are_probabilities(self) -> Bools:
        return super().are_probabilities if self.probabilities is None else self.probabilities

    @property
    def labels(self) -> Sequence[Any]:
        return self.names

    @property
    def values(self) -> Floats:
        return self.estimates

    @cached_property
    def lost(self) -> Bools:
        """Which estimates have no standard error."""
        return self.undetermined | ~self.inverse.identifies(self.derivative)

    @cached_property
    def _model_root(self) -> Floats:
        """The root of the covariance that the information implies."""
        return self.derivative @ self.inverse.steep

    def _covariance_root(self) -> Floats:
        root = self._model_root
        if self.score_root is not None:
            root = root @ (self.inverse.steep.T @ self.score_root)
        root = np.column_stack([root, np.zeros(len(root))])  # so that there is a place for NaN without any direction
        root[self.lost] = np.nan
        return root

    def variances(self) -> Floats:
        return squared_lengths(self._covariance_root())

    def covariance(self) -> Floats:
        root = self._covariance_root()
        return root @ root.T

    def root(self) -> Floats:
        terms = abs(self.derivative) @ np.abs(self.inverse.steep)
        fixed = squared_lengths(self._model_root) <= _CANCELLED**2 * squared_lengths(terms)
        return np.where((fixed & ~self.lost)[:, None], 0.0, self._covariance_root())

    def influence(self) -> Iterator[Floats]:
        response = self.inverse.steep @ self._model_root.T  # parameters x estimates
        response[:, self.lost] = np.nan
        return (block @ response for block in self.scores())

    def mapped(self, matrix: Floats) -> Self:
        derivative = self.derivative
        if isinstance(derivative, np.ndarray):  # NaN in the row of an undetermined estimate would spread to all
            derivative = np.where(self.undetermined[:, None], 0.0, derivative)
        return replace(
            self,
            names=range(len(matrix)),
            estimates=combined(matrix, self.estimates),
            derivative=matrix @ derivative,
            undetermined=abs(matrix) @ self.undetermined > 0,
            probabilities=None,
            sizes=None,
        )
