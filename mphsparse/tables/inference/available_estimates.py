"""Weighted least squares on the margins of those who answered, and the working fit that calibrates it.

`structure.answered_margins` defines c, x and R. Both fits move the sample values to the constraints h(c) = 0, whose
Jacobian is G. Least squares weighs them by their covariance over the subjects. The working fit takes each margin as a
sample of its own, for the reasons that `working_fit` gives.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.errors import ModelError, listing
from mphsparse.inference.linearized import Linearized, combined
from mphsparse.inference.mean_scores import MeanScores
from mphsparse.linalg.inverse_root import inverse_root, squared_lengths
from mphsparse.optimize.scale import unit_of
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.runtime.memory import require_memory
from mphsparse.tables.inference.covariance import PRODUCT_BYTES, DenseOrSparse
from mphsparse.tables.inference.working_fit import LEAST_KEPT, MOST_STEPS, SETTLED, VANISHED, satterthwaite_df
from mphsparse.tables.structure.answered_margins import AnsweredMargins

_UNEXPLAINED = 1e-6  # of the size of a constraint's terms: less of it outside the range of its covariance is rounding
_FIXED = 1e-9  # of a value's derivative: what rounding leaves of it, where the model fixes the value
_EMPTY_START = 0.5  # subjects in an empty margin entry; at zero it would have no variance, and never move
_SAMPLED_SCORES = 1_000_000  # that are listed row by row; they serve only for small corrections
_FEWEST_SAMPLED = 300
_MOST_DESCRIBED = 50  # empty margin entries for a message


class Adjusted(NamedTuple):
    """Values under the model, with the derivative J of the sample values and their own, R."""

    values: Floats
    J: DenseOrSparse
    R: DenseOrSparse

    def mapped(self, matrix: DenseOrSparse) -> "Adjusted":
        """A linear function of the values."""
        sparse = sp.csr_array(matrix)
        return Adjusted(combined(matrix, self.values), sparse @ self.J, sparse @ self.R)


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The constraints at the margins `at`, scaled to unit variances under a fit's weights.

    `h` is their linear prediction at the observed margins.
    """

    margins: AnsweredMargins
    at: Floats
    h: Floats
    G: DenseOrSparse
    is_working: bool = False

    @classmethod
    def by_least_squares(cls, margins: AnsweredMargins, program: Program) -> "Adjustment":
        """At the observed margins, with the covariance over the subjects."""
        counts = margins.counts
        if not program.size:
            return cls(margins, counts, np.zeros(0), sp.csr_array((0, len(counts))))
        h, G = margins.linearize(program, counts)
        if not np.isfinite(h).all():
            poles = program.poles(margins.mu(counts))[:_MOST_DESCRIBED]
            empty = listing(f"({margins.layout.describe(entry)})" for entry in poles.tolist())
            raise _no_estimate(f"the constraints are undefined at the observed counts, which are zero in {empty}")

        # A constraint that no subject informs, such as on a level that nobody chose, does no harm as long as it holds.
        covariance = margins.covariance(G, G)
        root = _inverse_root(covariance)
        unexplained = h - covariance @ (root @ (h @ root))
        if (np.abs(unexplained) > _UNEXPLAINED * (abs(G) @ counts + np.abs(h))).any():
            raise _no_estimate("the covariance of the constraints is singular, as too few subjects inform them")
        return cls(margins, counts, h @ root, root.T @ G)

    @classmethod
    def by_working_fit(cls, margins: AnsweredMargins, program: Program) -> "Adjustment":
        """By scoring steps. The values are free of each margin's total, so Poisson variances serve as multinomial."""
        unit = unit_of(margins.table.counts)
        at = np.where(margins.are_possible & (margins.counts == 0), _EMPTY_START * unit, margins.counts)
        for _ in range(MOST_STEPS):
            h, G = margins.linearize(program, at)
            root = _inverse_root(G @ sp.diags_array(at) @ G.T)
            fit = cls(margins, at, (h + G @ (margins.counts - at)) @ root, root.T @ G, is_working=True)
            step = margins.counts - at - at * (fit.h @ fit.G)
            if (np.abs(step) <= SETTLED * np.sqrt(at + unit)).all():
                break
            at = np.maximum(at + step, LEAST_KEPT * at)
        return fit

    def on(self, margins: AnsweredMargins) -> "Adjustment":
        """The same fit, on margins that begin with its own. It leaves the further ones as they were observed."""
        if margins is self.margins:
            return self
        G = sp.hstack([sp.csr_array(self.G), sp.csr_array((len(self.h), len(margins.counts) - len(self.at)))])
        return replace(self, margins=margins, at=np.append(self.at, margins.counts[len(self.at) :]), G=G.tocsr())

    def values_of(self, program: Program, matrix: DenseOrSparse | None = None) -> Adjusted:
        """The values of a program, or `matrix` times them."""
        margins = self.margins
        values, J = margins.linearize(program, self.at)
        if self.is_working:  # a margin on its way to zero has no log
            vanished = self.at < VANISHED * unit_of(margins.table.counts)
            in_the_limit, _ = margins.linearize(program, np.where(vanished, 0.0, self.at))
            values = np.where(np.isfinite(in_the_limit), values, np.nan)
        values = values + J @ (margins.counts - self.at)
        if matrix is not None:
            values = combined(matrix, values)
            J = sp.csr_array(matrix) @ J
        if not len(self.h):
            return Adjusted(values, J, J)

        if self.is_working:
            shared = J @ sp.diags_array(self.at) @ self.G.T
        else:
            shared = margins.covariance(J, self.G)
        if not sp.issparse(shared) or not sp.issparse(self.G):
            require_memory(PRODUCT_BYTES * J.shape[0] * J.shape[1], f"The influence on {len(values):,} estimates")
        R = J - shared @ self.G
        varies = abs(R) @ self.at > _FIXED * (abs(J) @ self.at)
        return Adjusted(values - shared @ self.h, J, sp.diags_array(varies.astype(float)) @ R)

    def mean_scores(self) -> MeanScores:
        """The subjects' scores for the constraints. At a working fit they are centred on the model."""
        table = self.margins.table
        step = max(1, len(table.counts) // max(_FEWEST_SAMPLED, _SAMPLED_SCORES // len(self.h)))
        counts = table.counts[::step]
        return MeanScores(
            total=self.h,
            products=self.margins.products(self.G, self.G),
            n_subjects=table.total,
            rows=self.margins.scores(self.G, slice(None, None, step)),
            counts=counts,
            expansion=table.total / counts.sum(),
        )


def _inverse_root(covariance: DenseOrSparse) -> DenseOrSparse:
    """`inverse_root` without the columns for lost rank. It is dense if it has few zeros."""
    root = inverse_root(covariance)
    root = root[:, np.flatnonzero(squared_lengths(root.T))]
    return root.toarray() if sp.issparse(root) and 4 * root.nnz > root.shape[0] ** 2 else root


def _no_estimate(reason: str) -> ModelError:
    return ModelError(f"Weighted least squares has no estimate: {reason}. Use fewer constraints or maximum likelihood.")


@dataclass(frozen=True, eq=False)
class AvailableEstimates(Linearized):
    """The parts of an `Adjusted`, whose covariance is that of the subjects' influences.

    `by_working_fit` gives the same from the working fit, where `sparseness` says that it is needed. With
    `is_calibrated`, the error of the variances themselves is allowed for.
    """

    margins: AnsweredMargins
    names: Sequence[Any]
    estimates: Floats
    J: DenseOrSparse
    R: DenseOrSparse
    probabilities: Bools
    sparseness: str | None = None
    by_working_fit: Callable[[], Adjusted] | None = None
    is_calibrated: bool = False

    @property
    def labels(self) -> Sequence[Any]:
        return self.names

    @property
    def values(self) -> Floats:
        return self.estimates

    @property
    def are_probabilities(self) -> Bools:
        return self.probabilities

    @property
    def denominators(self) -> Floats:
        """A subject who moves into a probability's cell from another raises it by one over its denominator."""
        J = sp.csr_array(self.J)
        return 1 / (J.max(axis=1) - J.min(axis=1)).toarray().ravel()

    @property
    def doubt(self) -> str | None:
        return None if self.by_working_fit is None else self.sparseness

    @property
    def lasting_doubt(self) -> str | None:
        if self.sparseness is None or self.by_working_fit is not None:
            return None
        return f"{self.sparseness}. No method is known that holds it for this model"

    def calibrated(self) -> "AvailableEstimates":
        found = self.by_working_fit() if self.doubt and self.by_working_fit else (self.estimates, self.J, self.R)
        return AvailableEstimates(self.margins, self.names, *found, self.probabilities, is_calibrated=True)

    @property
    def _factors(self) -> Floats:
        """For each variance: NaN if there is none; and if calibrated n / (n - 1), for the mean that is estimated."""
        factor = 1.0
        if self.is_calibrated:
            factor = self.margins.table.total / self.joint_df() if self.joint_df() > 0 else np.nan
        return np.where(np.isfinite(self.estimates), factor, np.nan)

    def variances(self) -> Floats:
        return self.margins.variances(self.R) * self._factors

    def covariance(self) -> Floats:
        covariance = self.margins.covariance(self.R, self.R)
        roots = np.sqrt(self._factors)
        return (covariance.toarray() if sp.issparse(covariance) else covariance) * np.outer(roots, roots)

    def influence(self) -> Iterator[Floats]:
        return (np.where(np.isfinite(self.estimates), u, np.nan) for u, _ in self.margins.influences(self.R))

    @cached_property
    def _moments(self) -> Floats:
        """The sums of the squares and of the fourth powers of the influences."""
        return np.sum([(counts @ u**2, counts @ (u**2) ** 2) for u, counts in self.margins.influences(self.R)], axis=0)

    def error_df(self) -> Floats:
        df = np.full(len(self.names), self.joint_df())
        if not self.is_calibrated or self.probabilities.all():  # Wilson's interval allows for the skewness by itself
            return df
        squares, fourth_powers = self._moments
        own = satterthwaite_df(squares, fourth_powers, self.margins.table.total)
        return np.where(self.probabilities, df, np.minimum(df, own))

    def joint_df(self) -> float:
        return self.margins.table.total - float(self.margins.plan.fixed.sum()) if self.is_calibrated else np.inf

    def mapped(self, matrix: Floats) -> "AvailableEstimates":
        own = self.by_working_fit
        values, J, R = Adjusted(self.estimates, self.J, self.R).mapped(matrix)
        return replace(
            self,
            names=range(len(matrix)),
            estimates=values,
            J=J,
            R=R,
            probabilities=np.zeros(len(matrix), bool),
            by_working_fit=None if own is None else lambda: own().mapped(matrix),
        )
