"""What the solver, the lasso and the covariances ask of a likelihood and of its data.

`RegressionLikelihood` with `Subjects` is one such pair, and the chains of `panel/` are another. A *unit* is a row of
the data that is independent of the others: one subject, or several that are alike.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import add
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from mphsparse.data.partitions import Partitions
from mphsparse.runtime.arrays import Floats, Ints

T = TypeVar("T")


@dataclass(frozen=True)
class LikelihoodTerms:
    """The log-likelihood and its derivatives, for q parameters. What was not computed is a zero without axes."""

    loglik: float
    score: Floats  # q
    # 2 x q x q: the expected, and then the observed. Any positive semidefinite stand-in may replace the expected.
    information: Floats

    def __add__(self, other: "LikelihoodTerms") -> "LikelihoodTerms":
        return LikelihoodTerms(
            loglik=self.loglik + other.loglik,
            score=self.score + other.score,
            information=self.information + other.information,
        )


IMPOSSIBLE = LikelihoodTerms(-np.inf, np.zeros(()), np.zeros(()))  # some subject's eta belongs to no distribution
NO_SUBJECTS = LikelihoodTerms(0.0, np.zeros(()), np.zeros(()))


class Units(Protocol):
    """The units of one partition."""

    @property
    def weights(self) -> Floats | None:
        """One for each unit, once they are unmerged; None if all are one."""

    @property
    def clusters(self) -> Any:
        """The label of each unit's cluster, or None."""

    def __len__(self) -> int: ...

    def merged(self) -> Self:
        """With units that are alike joined, where that saves time."""

    def unmerged(self) -> Self:
        """With one weight for each unit."""

    def take(self, rows: Ints | slice) -> Self:
        """Some of the unmerged units."""

    def thinned(self, step: int) -> Self:
        """About one unit in `step`."""

    def reweighted(self, weights: Floats) -> Self:
        """With others in place of its `weights`. They may be zero."""


class Likelihood(Protocol):
    """A likelihood of parameters that enter through linear predictors X beta. `units` are its own kind of `Units`."""

    def root(self, data: Partitions) -> Floats:
        """A matrix A for which A'A is the mean of X'X."""

    def reparameterized(self, Q: Floats) -> Self:
        """The likelihood of gamma, where beta = Q gamma."""

    def pull(self, data: Partitions, start: Floats, n_parameters: int) -> Floats:
        """The mean of X'(target - offsets), where the target is the predictors that a `start` stands for."""

    def no_start(self, data: Partitions, gamma: Floats) -> Exception:
        """The error for a model that has no starting values. `gamma` was the last to be tried."""

    def n_cells(self, data: Partitions) -> int:
        """The number of probabilities to which a barrier adds its count."""

    def sums(self, units: Any, gamma: Floats, tau: float, information: bool) -> LikelihoodTerms:
        """The sums over one partition, with the count `tau` added to every cell; or `IMPOSSIBLE`."""

    def weighted_scores(self, units: Any, start: int, stop: int, gamma: Floats) -> tuple[Floats, float]:
        """The score of each of the units start..stop times its weight, and their log-likelihood."""

    def over_chunks(
        self, units: Any, function: Callable[[int, int], T], combine: Callable[[T, T], T] = add, width: int = 0
    ) -> T | None:
        """Combine `function(start, stop)` over ranges of units, in an order that the thread count does not change.

        `width` is how many numbers the function holds for each unit. Without units the result is None.
        """


def weights_of(units: Units, start: int = 0, stop: int | None = None) -> Floats:
    """Some of the `weights`, written out."""
    if units.weights is None:
        return np.ones((len(units) if stop is None else stop) - start)
    return np.asarray(units.weights[start:stop], dtype=float)
