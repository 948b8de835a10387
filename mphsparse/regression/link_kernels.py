"""Run the kernels that invert a link, on subjects whose linear predictors are given."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mphsparse.kernels import link_newton, link_sequential
from mphsparse.linalg.csr import Rows
from mphsparse.regression.inverse_link import InverseLink
from mphsparse.runtime.arrays import Bools, Floats, Ints

Entries = tuple[Ints, Ints, Floats]  # ptr, outcomes and weights: what each subject showed, and how often

# The kernels take several subjects at a time, in lanes. More lanes vectorize better, until they leave the cache.
_LANE_NUMBERS = 2**16  # the derivatives of all the lanes
_LANE_MULTIPLE = 16  # so that the lanes fill whole vector registers
_MOST_LANES = 128


class LinkOutput(NamedTuple):
    """The kernels' output for n subjects, with r linear predictors and t cells.

    Derivatives are with respect to the predictors. Arrays that were not asked for are empty. Where a subject is not
    `possible` its entries mean nothing; and if the score was asked for, the kernels may have stopped there.
    """

    possible: Bools  # n: whether the subject's eta belongs to a distribution
    loglik: Floats  # n
    score: Floats  # r x n
    information: Floats  # r (r + 1) x n: the lower triangle of the expected, and then that of the observed
    probabilities: Floats  # t x n
    derivatives: Floats  # t x r x n, of the probabilities


def no_entries(n: int) -> Entries:
    """For n subjects of whom nothing is observed."""
    return np.zeros(n + 1, np.int64), np.zeros(0, np.int64), np.zeros(0)


@dataclass(frozen=True, eq=False)
class LinkKernels:
    """How `n_predictors` linear predictors give a subject a distribution, and its outcomes a probability."""

    link: InverseLink
    group: Ints  # eta_j is the linear predictor `group[j]`, or zero where that is -1
    n_predictors: int
    outcomes: Rows  # the cells of each outcome: one, or several if a response is missing

    @cached_property
    def _uses(self) -> Bools:
        return self.link.uses(self.group, self.n_predictors)

    @property
    def n_derivatives(self) -> int:
        """For one subject: the kernels differentiate each sum of cells by each predictor."""
        return len(self.link.M) * self.n_predictors

    def run(self, predictors: Floats, entries: Entries, want: str, tau: float = 0.0) -> LinkOutput:
        """Invert the link for each column of `predictors`, with the count `tau` added to each of its cells.

        `want` is "score", "information" (with the score), "probabilities" or "derivatives" (with the probabilities).
        """
        link = self.link
        outcome_ptr, outcome_cells, _ = self.outcomes.arrays
        data = (*entries, outcome_ptr, outcome_cells, float(tau))

        n = predictors.shape[1]
        fitting = want in ("score", "information")
        output = self._empty_output(n, want)
        status = np.full(n, link_sequential.UNSURE, np.int8)
        lanes = self._n_lanes(n)

        # The fast kernel goes first, where the link allows it. Slicing gives the plain tuple that a kernel takes.
        if link.steps is not None:
            group = self.group[link.order]
            odds = np.exp(predictors)
            link_sequential.sequential(link.steps[:], group, self._uses, odds, data, lanes, status, output)

        # Newton's method takes the subjects that are left, whose probabilities were too small for the fast kernel.
        unsure = _left_to_solve(status, fitting)
        if len(unsure):
            link_newton.by_newton(
                link.M.arrays,
                link.C.arrays,
                self.group,
                predictors,
                data,
                unsure,
                min(lanes, len(unsure)),
                fitting,
                status,
                output,
            )
        return LinkOutput(status == link_sequential.SOLVED, *output)

    def _empty_output(self, n: int, want: str) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """Room for what is wanted of n subjects, in the order of `LinkOutput`. The kernels skip an empty array."""
        r = self.n_predictors
        fitting = want in ("score", "information")
        t = 0 if fitting else self.link.n_cells
        return (
            np.empty(n),
            np.empty((r if fitting else 0, n)),
            np.empty((r * (r + 1) if want == "information" else 0, n)),
            np.empty((t, n)),
            np.empty((t, r if want == "derivatives" else 0, n)),
        )

    def _n_lanes(self, n: int) -> int:
        """How many of n subjects the kernels take at a time."""
        fits_cache = _LANE_NUMBERS // self.n_derivatives // _LANE_MULTIPLE * _LANE_MULTIPLE
        return min(n, max(_LANE_MULTIPLE, min(_MOST_LANES, fits_cache)))


def _left_to_solve(status: Ints, fitting: bool) -> Ints:
    """The subjects whose status is unsure. In a fit one impossible subject rules out the step, so none is then left."""
    all_solved = not status.any()  # SOLVED is zero
    if all_solved or (fitting and (status == link_sequential.IMPOSSIBLE).any()):
        return np.zeros(0, int)
    return np.flatnonzero(status == link_sequential.UNSURE)
