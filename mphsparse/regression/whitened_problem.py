"""What is fixed while a regression is solved, and what the solver finds.

The solver works in the parameters gamma = R beta, in which the subjects' designs X_i have orthonormal columns on
average. The length of a step in gamma is then the root mean square of what it does to a subject's linear predictors,
whatever the scale of the covariates. Estimates are kept in beta, since the lasso's zeros are zeros of beta.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, Generic, TypeVar

import numpy as np

from mphsparse.data.partitions import Partitions
from mphsparse.linalg.least_squares import dependent_columns
from mphsparse.linalg.whitening import whiten
from mphsparse.optimize.scale import subject_weight
from mphsparse.optimize.status import Status
from mphsparse.regression.protocols import Likelihood, LikelihoodTerms, Units
from mphsparse.runtime.arrays import Bools, Floats

L = TypeVar("L", bound=Likelihood)

# A column is collinear if less than this share of its length lies outside the others. The share is small, since a
# covariate far from zero, such as a date, is nearly a multiple of the intercept.
_COLLINEAR = 1e-11
# Collinear penalized columns are lengthened by this share, each in a direction of its own, so that R has an inverse.
# It changes the solver's coordinates, and not the likelihood.
_WHITENING_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Regression(Generic[L]):
    """A likelihood in whitened parameters, with its data."""

    likelihood: L  # a function of gamma
    data: Partitions  # of its `Units`, in which equal covariate rows may be merged into one unit
    R: Floats  # gamma = R beta
    Q: Floats  # beta = Q gamma
    names: Sequence[Any]  # of the entries of beta
    n_units: int  # the number of covariate rows
    lightest: float  # the least weight of a row
    total: float  # the weight of all the rows

    @property
    def unit(self) -> float:
        """One subject's worth of log-likelihood, as far as the rounding of the sums lets it be seen."""
        return subject_weight(self.lightest, self.total)

    def sums(self, gamma: Floats, tau: float = 0.0, information: bool = True) -> LikelihoodTerms:
        """One pass over the data, with the count `tau` added to every cell of every unit."""
        return reduce(add, self.data.map(_sums_of, self.likelihood, gamma, tau, information))

    def on(self, data: Partitions) -> "Regression[L]":
        """The same problem for a part of the subjects. It keeps the whitening and the tolerances of the whole."""
        return replace(self, data=data, n_units=sum(data.map(len)))


@dataclass(frozen=True, eq=False)
class Estimate:
    """A point of the iteration, or its end."""

    beta: Floats
    sums: LikelihoodTerms  # at beta, with the derivatives taken in gamma
    status: Status  # ITERATION_LIMIT until the iteration ends otherwise
    history: tuple[float, ...] = ()  # the gain that each step promised, in multiples of the tolerance
    tau: float = 0.0  # the barrier's count; positive in a result if that holds it just inside the boundary

    @property
    def n_iter(self) -> int:
        """The number of steps."""
        return len(self.history)

    @property
    def converged(self) -> bool:
        """Whether the iteration ended at a maximum."""
        return self.status is Status.CONVERGED


def whitened(
    likelihood: L,
    data: Partitions,
    names: Sequence[Any],
    lightest: float,
    total: float,
    penalized: Bools,
) -> Regression[L]:
    """Check the design for collinearity, which only `penalized` parameters may have, and whiten it."""
    root = likelihood.root(data)
    if np.any(penalized) and len(dependent_columns(root, _COLLINEAR)):
        root = _with_ridge(root, penalized)
    whitening = whiten(root, names, _COLLINEAR)

    return Regression(
        likelihood=likelihood.reparameterized(whitening.Q),
        data=data,
        R=whitening.R,
        Q=whitening.Q,
        names=names,
        n_units=sum(data.map(len)),
        lightest=lightest,
        total=total,
    )


def _sums_of(units: Units, likelihood: Likelihood, gamma: Floats, tau: float, information: bool) -> LikelihoodTerms:
    return likelihood.sums(units, gamma, tau, information)


def _with_ridge(root: Floats, penalized: Bools) -> Floats:
    """Add rows that make each penalized column independent of all the others."""
    lengths = np.linalg.norm(root, axis=0)
    ridge = _WHITENING_RIDGE * np.where(lengths > 0, lengths, 1.0)
    return np.vstack([root, np.diag(np.where(penalized, ridge, 0.0))])
