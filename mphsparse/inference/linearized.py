"""Estimates to first order: what a family hands over, so that intervals, tests and influence need know no family."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mphsparse.runtime.arrays import Bools, Floats

_BLOCK_NUMBERS = 2**20  # in one block of influences: 8 MB, so that no subjects x estimates matrix need be held
# Where a covariance matrix is found by subtraction, a direction that cannot vary is left with an eigenvalue of
# rounding. On the scale of correlations that stays well below this.
_NO_VARIANCE = 1e-10


class Linearized(ABC):
    """Some estimates, and how they vary from sample to sample. One that has no standard error has NaN throughout."""

    @property
    @abstractmethod
    def labels(self) -> Sequence[Any]:
        """A label for each estimate."""

    @property
    @abstractmethod
    def values(self) -> Floats:
        """The estimates."""

    @abstractmethod
    def variances(self) -> Floats:
        """Their variances, without the whole covariance matrix."""

    @abstractmethod
    def covariance(self) -> Floats:
        """Their covariance matrix."""

    @abstractmethod
    def influence(self) -> Iterator[Floats]:
        """How much one subject of each unit moves each estimate, to first order, in blocks of units x estimates.

        The units are those of the fit's `RowMap`, in order. Weighted by their subjects, the outer products of the
        influences sum to the sandwich covariance.
        """

    @abstractmethod
    def mapped(self, matrix: Floats) -> "Linearized":
        """The estimates of `matrix` times these, labelled by position."""

    @property
    def are_probabilities(self) -> Bools:
        """Which estimates are probabilities."""
        return np.zeros(len(self.labels), bool)

    @property
    def denominators(self) -> Floats:
        """For a probability, the number of subjects of which it is a share, where that is known."""
        return np.full(len(self.labels), np.nan)

    @property
    def doubt(self) -> str | None:
        """Why normal intervals from `variances` may miss their level on these data, where `calibrated` mends that."""
        return None

    @property
    def lasting_doubt(self) -> str | None:
        """Why even calibrated intervals may miss their level, and what to do then."""
        return None

    @property
    def plain_df(self) -> float:
        """The degrees of freedom of plain intervals and tests. Only those of a survey design are finite."""
        return np.inf

    def calibrated(self) -> "Linearized":
        """Estimates of the same things that are free of that doubt. They may have other values."""
        return self

    def error_df(self) -> Floats:
        """The degrees of freedom of each variance; infinite if it is taken as known."""
        return np.full(len(self.labels), np.inf)

    def joint_df(self) -> float:
        """The degrees of freedom of the covariance matrix, as those of a Wishart distribution."""
        return np.inf

    def root(self) -> Floats:
        """A matrix R with R R' = `covariance`, whose rank is that of the covariance."""
        covariance = self.covariance()
        if not np.isfinite(covariance).all():
            return np.full_like(covariance, np.nan)
        se = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        divisor = np.where(se > 0, se, 1.0)
        eigenvalues, vectors = np.linalg.eigh(covariance / divisor / divisor[:, None])
        return se[:, None] * vectors * np.sqrt(np.where(eigenvalues > _NO_VARIANCE, eigenvalues, 0.0))


def blocks_of_units(n_units: int, width: int) -> Iterator[slice]:
    """Cut the units into blocks, each of which takes `width` numbers a unit."""
    size = max(1, _BLOCK_NUMBERS // max(1, width))
    for start in range(0, n_units, size):
        yield slice(start, min(n_units, start + size))


def combined(matrix: Floats, values: Floats) -> Floats:
    """`matrix` times values, where a value that is not finite spoils only the rows that involve it."""
    finite = np.isfinite(values)
    spoilt = abs(matrix) @ ~finite > 0
    return np.where(spoilt, np.nan, matrix @ np.where(finite, values, 0.0))
