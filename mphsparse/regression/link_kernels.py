"""Run the kernels that invert a link, on subjects whose linear predictors are given."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, cast

import numpy as np

from mphsparse.kernels import link_cumulative, link_newton, link_sequential
from mphsparse.kernels.link_likelihood import IMPOSSIBLE, LANES, N_SEEN, SOLVED, UNSURE, Out, State
from mphsparse.kernels.vectors import aligned, in_whole_vectors
from mphsparse.linalg.csr import Rows
from mphsparse.regression.inverse_link import InverseLink
from mphsparse.runtime.arrays import Bools, Floats, Ints

Entries = tuple[Ints, Ints, Floats]  # ptr, outcomes and weights: what each subject showed, and how often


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
    def _uses(self) -> Ints:
        return _as_lists(self.link.uses(self.group, self.n_predictors))

    @cached_property
    def _steps(self) -> tuple[Any, Ints]:
        """As the plain tuple that a kernel takes, with the predictor of each."""
        assert self.link.steps is not None
        return self.link.steps[:], self.group[self.link.order]

    @property
    def n_derivatives(self) -> int:
        """For one subject: the kernels differentiate each sum of cells by each predictor."""
        return len(self.link.M) * self.n_predictors

    def run(self, predictors: Floats, entries: Entries, want: str, tau: float = 0.0) -> LinkOutput:
        """Invert the link for each column of `predictors`, with the count `tau` added to each of its cells.

        `want` is "score", "information" (with the score), "probabilities" or "derivatives" (with the probabilities).
        """
        outcome_ptr, outcome_cells, _ = self.outcomes.arrays
        data = (*entries, outcome_ptr, outcome_cells, float(tau))
        n = predictors.shape[1]
        output = self._empty_output(n, want)
        status = np.empty(len(output[0]))

        # A fast kernel goes first, where the link allows it.
        fitting = want in ("score", "information")
        padded = in_whole_vectors(predictors, LANES)
        if fitting and not tau and self._has_closed_form(entries):
            levels, weights = (in_whole_vectors(own, LANES) for own in entries[1:])
            scratch = aligned(3 * self.n_predictors + 1, LANES, fill=None)
            link_cumulative.cumulative(padded, levels, weights, scratch, status, output)
        elif self.link.steps is not None:
            steps, group = self._steps
            inverse, rates, adjoint = aligned(3, len(self.link.M), LANES, fill=None)
            arguments = padded, data, np.arange(n), self._new_state(), (inverse, rates, adjoint), status, output
            link_sequential.sequential(steps, group, self._uses, *arguments)
        else:
            status[:] = UNSURE
        status = status[:n]
        if len(output[0]) > n:
            output = cast(Out, tuple(np.ascontiguousarray(array[..., :n]) for array in output))

        # Newton's method takes the subjects that are left, whose probabilities were too small for the fast kernel.
        unsure = _left_to_solve(status, fitting)
        if len(unsure):
            own_status, own_output = self._by_newton(predictors, data, unsure, want)
            for array, own in zip((status, *output), (own_status, *own_output), strict=True):
                array[..., unsure] = own[..., : len(unsure)]
        return LinkOutput(status == SOLVED, *output)

    def _has_closed_form(self, entries: Entries) -> bool:
        """Whether the link has one, and each subject gave one complete answer."""
        ptr, outcomes, _ = entries
        return self.is_cumulative and len(outcomes) == len(ptr) - 1 and outcomes.max(initial=0) < self.link.n_cells

    @cached_property
    def is_cumulative(self) -> bool:
        """Whether each global logit of one response has its own predictor, and the first outcomes are its levels."""
        n_cells = self.link.n_cells
        outcomes_are_cells = np.array_equal(self.outcomes.indices[:n_cells], np.arange(n_cells))
        outcomes_are_cells &= bool((self.outcomes.lengths[:n_cells] == 1).all())
        return outcomes_are_cells and np.array_equal(self.group, np.arange(n_cells - 1)) and self.link.is_cumulative

    def _by_newton(self, predictors: Floats, data: Any, subjects: Ints, want: str) -> tuple[Floats, Out]:
        link = self.link
        output = self._empty_output(len(subjects), want)
        status = np.full(len(output[0]), float(UNSURE))
        link_newton.by_newton(
            link.M.arrays,
            link.C.arrays,
            self.group,
            predictors,
            data,
            subjects,
            want in ("score", "information"),
            self._new_state(),
            _as_lists(np.ones((len(link.M), self.n_predictors), bool)),
            status,
            output,
        )
        return status, output

    def _new_state(self) -> State:
        r = self.n_predictors
        n_rows = len(self.link.M)
        sizes = [n_rows, n_rows * r, self.link.n_cells, n_rows, N_SEEN, r * (r + 1)]
        room = aligned(sum(sizes), LANES)
        a, da, slope, bend, seen, sums = (
            room[end - size : end] for size, end in zip(sizes, accumulate(sizes), strict=True)
        )
        a[:] = 1.0
        return a, da.reshape(n_rows, r, LANES), slope, bend, seen, sums

    def _empty_output(self, n: int, want: str) -> Out:
        """Room for what is wanted of n subjects, in the order of `LinkOutput`. The kernels skip an empty array."""
        r = self.n_predictors
        n += -n % LANES
        fitting = want in ("score", "information")
        t = 0 if fitting else self.link.n_cells
        return (
            np.empty(n),
            np.empty((r if fitting else 0, n)),
            np.empty((r * (r + 1) if want == "information" else 0, n)),
            np.empty((t, n)),
            np.empty((t, r if want == "derivatives" else 0, n)),
        )


def _as_lists(uses: Bools) -> Ints:
    """For each row, the number of its true columns, then those, and last how many rows from it on are alike."""
    rows = np.arange(len(uses))
    ends = np.append(np.flatnonzero((uses[1:] != uses[:-1]).any(axis=1)) + 1, len(uses))
    n_alike = ends[np.searchsorted(ends, rows, side="right")] - rows
    return np.column_stack([uses.sum(axis=1), np.argsort(~uses, axis=1, kind="stable"), n_alike])


def _left_to_solve(status: Floats, fitting: bool) -> Ints:
    """The subjects whose status is unsure. In a fit one impossible subject rules out the step, so none is then left."""
    all_solved = not status.max(initial=SOLVED)  # SOLVED is zero
    if all_solved or (fitting and (status == IMPOSSIBLE).any()):
        return np.zeros(0, int)
    return np.flatnonzero(status == UNSURE)
