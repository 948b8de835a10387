"""A cluster-robust covariance that holds with few clusters.

The residuals of a cluster are shrunk by its own weight in the fit, so the plain sandwich is too small. Bell and
McCaffrey (2002) undo that for each cluster (CR2). The sandwich is then still as uncertain as a variance from few
observations. Pustejovsky and Tipton (2018) give the degrees of freedom of the Wishart distribution that varies as much.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Protocol

import numpy as np

from mphsparse.errors import listing
from mphsparse.inference.information import ParametricEstimates
from mphsparse.inference.unequal_weights import LEAST_DF
from mphsparse.linalg import dense
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet

MOST_CORRECTED = 500  # clusters. The correction's time is their square, and with more it is negligible as a rule.
_LEAST_SEEN = 0.9  # the share of a variance that the residuals must show, as they do unless a cluster is alone
_ALONE = 1e-8  # a cluster with all but this share of the information in a direction has no residual there


class Correction(Protocol):
    """What is asked of a `ClusterCorrection`, which may be kept elsewhere. No answer grows with the clusters."""

    @property
    def score_root(self) -> Floats: ...

    def df(self, derivative: Floats) -> float: ...

    def df_of_each(self, derivative: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class ClusterCorrection:
    """In the coordinates t of parameters = `basis` t, in which the total information is the identity."""

    basis: Floats
    shares: Floats  # clusters x q x q: each cluster's information H
    inflations: Floats  # (I - H)^-1/2
    scores: Floats  # clusters x q: each cluster's score, inflated

    @classmethod
    def of(cls, scores: Floats, informations: Floats, basis: Floats) -> "ClusterCorrection":
        """From each cluster's score and information. `basis` is a root of the inverse of their total information."""
        shares = np.array([basis.T @ information @ basis for information in informations])
        values, vectors = dense.decompose(np.linalg.eigh, shares)
        left = 1 - np.maximum(values, 0.0)
        factors = 1 / np.sqrt(np.where(left > _ALONE, left, np.inf))
        inflations = dense.product(vectors * factors[:, None, :], vectors.transpose(0, 2, 1))
        return cls(basis, shares, inflations, np.einsum("gij,gj->gi", inflations, scores @ basis))

    @property
    def score_root(self) -> Floats:
        """A root of the corrected variance of the total score, with no more columns than parameters."""
        triangle: Any = dense.decompose(np.linalg.qr, self.scores, mode="r")
        return dense.decompose(np.linalg.pinv, self.basis.T) @ triangle.T

    def df_of_each(self, derivative: Floats) -> Floats:
        """The degrees of freedom of each estimate by itself."""
        return np.array([self.df(row[None]) for row in derivative])

    @serial_and_quiet
    def df(self, derivative: Floats) -> float:
        """The degrees of freedom of the covariance of some estimates, taken together.

        With C an orthonormal basis of their rows, the inflated scores of clusters g and h have the covariance
        P = C A_g (H_g [g = h] - H_g H_h) A_h C'. The sandwich's entries then have the total variance
        sum tr(P P) + tr(P)^2, which for r estimates on df degrees of freedom is r (r + 1) / df.
        The result is NaN if the estimates rest on a cluster alone, whose residual is zero whatever its error.
        """
        if not np.isfinite(derivative).all() or not derivative.any():
            return len(self.shares) - 1.0
        C = np.linalg.qr((derivative @ self.basis).T)[0].T
        inflated = dense.product(self.inflations, C.T).transpose(0, 2, 1)  # clusters x r x q
        through_the_fit = dense.product(inflated, self.shares)
        own = dense.product(through_the_fit, inflated.transpose(0, 2, 1))
        seen = own.sum(axis=0) - sum(row @ row.T for row in through_the_fit)  # the sandwich's mean
        if np.linalg.eigvalsh(seen)[0] < _LEAST_SEEN:
            return np.nan
        total_variance = 0.0
        for g, row in enumerate(through_the_fit):
            P = -dense.product(through_the_fit, row.T).transpose(0, 2, 1)  # clusters x r x r
            P[g] += own[g]
            total_variance += np.einsum("hst,hts->", P, P) + np.sum(np.einsum("hss->h", P) ** 2)
        return min(len(C) * (len(C) + 1) / total_variance, len(self.shares) - 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusteredEstimates(ParametricEstimates):
    """Estimates with a sandwich over clusters. `correction` gives None where there are too many clusters for one."""

    correction: Callable[[], Correction | None]

    @cached_property
    def _df(self) -> Floats:
        correction = self.correction()
        if correction is None:
            return np.full(len(self.labels), np.inf)
        return correction.df_of_each(self.derivative)

    @property
    def doubt(self) -> str | None:
        fewest = np.nanmin(self._df, initial=np.inf)
        if fewest >= LEAST_DF:
            return None
        return f"the clusters are few or unequal, and give a standard error only {fewest:.3g} degrees of freedom"

    @property
    def lasting_doubt(self) -> str | None:
        if not np.isnan(self._df).any():
            return None
        alone = listing(compress(self.labels, np.isnan(self._df)))
        return f"a single cluster decides {alone}, so the clusters cannot show its error. Calibrated, it is NaN"

    def calibrated(self) -> "ClusteredEstimates":
        correction = self.correction()
        if correction is None:
            return self
        return replace(self, score_root=correction.score_root, undetermined=self.undetermined | np.isnan(self._df))

    def error_df(self) -> Floats:
        return self._df

    def joint_df(self) -> float:
        correction = self.correction()
        return np.inf if correction is None else correction.df(self.derivative)
