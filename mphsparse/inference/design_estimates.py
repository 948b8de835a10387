"""Estimates whose covariance is that of a survey design: from any family's influence, or from replicate fits."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from mphsparse.errors import ConvergenceWarning, listing, warn
from mphsparse.inference.design_variance import DesignVariance
from mphsparse.inference.information import InverseInformation, ParametricEstimates
from mphsparse.inference.linearized import Linearized
from mphsparse.linalg import dense
from mphsparse.linalg.inverse_root import squared_lengths
from mphsparse.runtime.arrays import Bools, Floats

# A design variance below this share of that of a simple random sample is what rounding leaves of a zero.
_NO_VARIANCE = 1e-20
_FEWEST_CLUSTERS = 6  # behind an estimate. With fewer, a 95% interval on many df covers less than 90%.
_MOST_CHECKED = 2e7  # subjects times estimates


class OnDesignDf(Linearized):
    """Plain and calibrated intervals alike are on the degrees of freedom of the design."""

    variance: DesignVariance

    @property
    def plain_df(self) -> float:
        return float(self.variance.df)

    def error_df(self) -> Floats:
        return np.full(len(self.labels), self.plain_df)

    def joint_df(self) -> float:
        return self.plain_df

    def _are_coefficients(self) -> Bools:
        return np.zeros(len(self.labels), bool)

    @abstractmethod
    def _varies(self) -> Bools:
        """Which estimates the model does not fix."""

    @cached_property
    def lasting_doubt(self) -> str | None:
        """The design's df are too many for an estimate that rests on a few clusters, as that of a small region does."""
        variance = self.variance
        fewest = min(_FEWEST_CLUSTERS, (variance.df + 1) / 4)
        if not variance.survey.stages or len(variance.counts) * len(self.labels) > _MOST_CHECKED:
            return None
        # By their squares, the few subjects in a rare level would be all that counts, and a logit allows for those.
        sizes = (np.where(self._are_coefficients(), block**2, np.abs(block)) for block in self.influence())
        are_few = (variance.clusters_behind(sizes) < fewest) & self._varies()
        if not are_few.any():
            return None
        names = "an estimate" if isinstance(self.labels, range) else listing(compress(self.labels, are_few))
        return (
            f"{names} rests on so few clusters that they cannot show its error. "
            "Merge groups, or fit the group alone with domain=, which counts its own clusters"
        )

    def design_effects(self) -> Floats:
        """Each variance over that of a simple random sample of as many subjects, drawn with replacement."""
        counts = self.variance.counts
        squares = np.zeros(len(self.labels))
        start = 0
        for block in self.influence():
            own = counts[start : start + len(block)]
            squares += own @ block[: len(own)] ** 2
            start += len(block)
        variances = self.variances()
        n = self.variance.n
        return np.where(variances > 0, variances * (n - 1) / (n * squares), np.nan)


@dataclass(frozen=True, eq=False)
class DesignEstimates(OnDesignDf):
    """The `plain` estimates of a weighted fit. `refitted` gives those of each replicate, NaN where its fit failed."""

    plain: Linearized
    variance: DesignVariance
    refitted: Callable[[], Floats] | None = None

    @property
    def labels(self) -> Sequence[Any]:
        return self.plain.labels

    @property
    def values(self) -> Floats:
        return self.plain.values

    @property
    def are_probabilities(self) -> Bools:
        return self.plain.are_probabilities

    @property
    def denominators(self) -> Floats:
        """Where a share is 0 or 1 its design effect is unknown. Each cluster is then counted as one subject."""
        return np.minimum(self.plain.denominators, self.variance.df + 1.0)

    @property
    def doubt(self) -> str | None:
        return self.plain.doubt

    def _varies(self) -> Bools:
        return self.plain.variances() > 0

    def calibrated(self) -> "DesignEstimates":
        return self if self.doubt is None else DesignEstimates(self.plain.calibrated(), self.variance)

    def influence(self) -> Iterator[Floats]:
        return self.plain.influence()

    @cached_property
    def deviations(self) -> Floats:
        """Rows x estimates. One that the model fixes has exact zeros, as its plain variance tells."""
        if self.refitted is None:
            found = self.variance.variation(self.influence()).deviations
        else:
            changes = self.refitted() - self.values
            linear = self.variance.replicate_changes(self.influence())
            found = self.variance.of_replicates(with_failures_linearized(changes, linear))
        plain = self.plain.variances()
        is_fixed = (plain == 0) | (squared_lengths(found.T) < _NO_VARIANCE * plain)
        return np.where(np.isnan(plain), np.nan, np.where(is_fixed, 0.0, found))

    def variances(self) -> Floats:
        return squared_lengths(self.deviations.T)

    def covariance(self) -> Floats:
        return dense.product(self.deviations.T, self.deviations)

    def mapped(self, matrix: Floats) -> "DesignEstimates":
        own = self.refitted
        refitted = None if own is None else lambda: _mapped_rows(own(), matrix)
        return DesignEstimates(self.plain.mapped(matrix), self.variance, refitted)


def _mapped_rows(rows: Floats, matrix: Floats) -> Floats:
    finite = np.isfinite(rows)
    return np.where(~finite @ np.abs(matrix.T) > 0, np.nan, np.where(finite, rows, 0.0) @ matrix.T)


def with_failures_linearized(changes: Floats, linear: Floats) -> Floats:
    """Replicates x estimates. A change that no refit gave is the `linear` one: to drop it would hide variance."""
    failed = ~np.isfinite(changes) & np.isfinite(linear)
    if failed.any():
        warn(
            f"In {failed.any(axis=1).sum():,} of the {len(failed):,} replicates the fit failed, or an estimate is "
            "infinite. Their linear approximation is used.",
            ConvergenceWarning,
        )
    return np.where(failed | ~np.isfinite(linear), linear, changes)


def parameter_spread(
    variance: DesignVariance, inverse: InverseInformation, scores: Iterator[Floats], changes: Floats | None
) -> Floats:
    """A root of the design covariance of a likelihood's parameters, from its scores or its replicates' `changes`."""
    response = inverse.steep @ inverse.steep.T
    if changes is None:
        deviations = variance.variation(scores).deviations
        triangle: Any = dense.decompose(np.linalg.qr, deviations, mode="r")
        return response @ triangle.T
    if not np.isfinite(changes).all():
        changes = with_failures_linearized(changes, variance.replicate_changes(scores) @ response)
    return variance.of_replicates(changes).T


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignParametric(OnDesignDf, ParametricEstimates):
    """Functions of parameters whose design covariance has the root `spread`. One pass over the data serves them all."""

    variance: DesignVariance
    spread: Floats

    @classmethod
    def of(cls, plain: ParametricEstimates, variance: DesignVariance, spread: Floats) -> "DesignParametric":
        """The same estimates under a design."""
        members = {name: getattr(plain, name) for name in ParametricEstimates.__dataclass_fields__}
        return cls(**members, variance=variance, spread=spread)

    def _covariance_root(self) -> Floats:
        root = np.column_stack([self.derivative @ self.spread, np.zeros(len(self.labels))])
        root[self.lost] = np.nan
        return root

    def _varies(self) -> Bools:
        return squared_lengths(self.model_based().root()) > 0

    def _are_coefficients(self) -> Bools:
        return ~self.are_probabilities

    def model_based(self) -> ParametricEstimates:
        """With the inverse information as the covariance."""
        members = {name: getattr(self, name) for name in ParametricEstimates.__dataclass_fields__}
        return replace(ParametricEstimates(**members), score_root=None)
