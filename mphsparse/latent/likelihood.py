"""What the solver and the results ask of a likelihood. A new model of this family implements `Likelihood`.

Those that exist are `product_model.ProductLikelihood`, which lists its hidden cells and is the one to read first,
`class_likelihood.ClassLikelihood` and `markov.likelihood.ChainLikelihood`. `multistart.search` maximizes any of them.
Equations are those of Haberman (1977).
"""

from typing import NamedTuple, Protocol

import numpy as np

from mphsparse.latent.simplices import Simplices
from mphsparse.runtime.arrays import Floats

# Stands for a probability of zero, in logs and in divisions alike, so that m / pi is the derivative (2.3) there. It is
# far below any real probability, and its square is still far from underflow.
TINY = 1e-30

# Random starts are drawn from gamma distributions. This shape makes most draws small and a few large, which puts a
# lopsided start near the boundary.
LOPSIDED_SHAPE = 0.3
# Added to each draw, since functional iteration is slow to raise a probability from near zero.
LEAST_DRAW = 0.01


class Expectation(NamedTuple):
    """What one pass over the data gives: the E step of the EM algorithm, which Haberman calls functional iteration."""

    loglik: float  # eq. 2.1: the sum of counts times log probabilities, without the multinomial coefficient
    gradient: Floats  # H + n_free; its first H entries are m / pi, with the expected counts m of eq. 1.9
    free: Floats  # n_free: the free numbers after their own M step, which the solver cannot do for them


class Likelihood(Protocol):
    """The log-likelihood of some counts, as a function of x = (pi, free numbers).

    pi has H = len(simplices.names) probabilities, with the tied and the fixed ones written out. The `n_free` free
    numbers, such as regression coefficients, are unrestricted. By default they start at zero. They should be scaled so
    that a change of one is a change of about one in a subject's logits.

    Derivatives treat every entry of pi as a separate variable. They ignore that a simplex sums to one, and all other
    restrictions, which the solver applies. An entry of pi can be exactly zero, and is then read as `TINY`.

    Starts run on several threads at once, so that a method must not change x, or any state other than a cache.
    """

    simplices: Simplices
    """The names of pi, and the set in which it lies."""

    counts: Floats
    """The count of each of n observed cells or response patterns. Cells that nobody gave need not be listed."""

    n_free: int
    """The number of free numbers."""

    work: float
    """About how many operations one `expect` takes. It decides whether threads are worth starting."""

    information_work: float
    """The same for one `information`. EM goes on while that is cheaper than Newton's steps; with zero it never is."""

    @property
    def n_cells(self) -> int:
        """The number of cells that could be observed, listed or not, in all the samples that have subjects."""

    @property
    def n_samples(self) -> int:
        """The number of multinomial samples that have subjects. Each has a fixed total, and so costs a df."""

    def expect(self, x: Floats) -> Expectation:
        """The log-likelihood, its gradient and the next free numbers. Most of the time of a fit is spent here."""

    def information(self, x: Floats, kind: str) -> Floats:
        """A dense, symmetric matrix of order H + n_free, summed over the subjects. The `kind` is one of these:

        - "observed": minus the second derivative of the log-likelihood, the E of eq. 1.16;
        - "outer": the sum over the cells of the count times the outer product of the cell's `scores`;
        - "expected": the same sum over all `n_cells` cells, with fitted counts. It may raise `TooLargeError`.
        """

    def scores(self, x: Floats, rows: slice) -> Floats:
        """For those `rows` of `counts`, the gradient of one subject's log probability: dense, rows x (H + n_free).

        Over all the rows, `counts @ scores` is the gradient that `expect` gives.
        """

    def log_fitted(self, x: Floats) -> Floats:
        """For each of the n `counts`, the log of its fitted value: its sample's size times its probability."""

    def every_fitted(self, x: Floats) -> Floats:
        """The fitted counts of all `n_cells` cells, in any order. It may raise `TooLargeError`."""

    def sampled(self, x: Floats, rng: np.random.Generator) -> "Likelihood":
        """The same model for counts that are drawn at x, in samples of the same sizes."""

    def n_possible(self, x: Floats) -> int | None:
        """How many of the `n_cells` have a positive probability; None if they are too many to count.

        Only the zeros of pi matter. So x may be a vector of H zeros and ones, without the free numbers.
        """

    def random_counts(self, rng: np.random.Generator, lopsided: bool) -> Floats:
        """H positive numbers, which `simplices` scales to a random start. If `lopsided`, one near the boundary."""
