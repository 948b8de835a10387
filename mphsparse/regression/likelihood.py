"""The likelihood of a regression, summed over chunks of subjects (Evans and Forcina 2013, section 4 and appendix).

For each chunk, the design gives the linear predictors, the kernels give each subject's log-likelihood and its
derivatives with respect to those predictors, and the design turns these into derivatives with respect to the
parameters. A subject's probabilities are found from its eta afresh in each pass, so nothing is stored for a subject.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mphsparse.kernels import link_newton, link_sequential
from mphsparse.linalg.csr import Rows
from mphsparse.regression.inverse_link import InverseLink
from mphsparse.regression.subject_design import SubjectDesign
from mphsparse.regression.subjects import Subjects
from mphsparse.runtime import threads
from mphsparse.runtime.arrays import Bools, Floats, Ints

T = TypeVar("T")

# The size of a chunk. Larger ones spend less time in Python, and smaller ones stay in the cache and share out better.
_CHUNK_NUMBERS = 2**18  # in a chunk's arrays
_CHUNK_DERIVATIVES = 2**23  # that the kernels compute for a chunk, so that a chunk of a large table is still brief
_SMALLEST_CHUNK = 8
_LARGEST_CHUNK = 16384
_WORTH_BALANCING = 4096  # subjects, above which the chunks are made equal, so that two threads finish together

_OPERATIONS_PER_DERIVATIVE = 20  # a rough count, by which `threads` judges whether a pass is worth sharing out
_TASKS = 32  # the most that a round is cut into; it does not depend on the thread count, so neither do the sums
_CHUNKS_PER_ROUND = 8 * _TASKS  # Ctrl-C is answered between rounds

# The kernels take several subjects at a time, in lanes. More lanes vectorize better, until they leave the cache.
_LANE_NUMBERS = 2**16  # the derivatives of all the lanes
_LANE_MULTIPLE = 16  # so that the lanes fill whole vector registers
_MOST_LANES = 128


@dataclass(frozen=True)
class LikelihoodTerms:
    """The log-likelihood and its derivatives, for q parameters. What was not computed is a zero without axes."""

    loglik: float
    score: Floats  # q
    information: Floats  # 2 x q x q: the expected, and then the observed

    def __add__(self, other: "LikelihoodTerms") -> "LikelihoodTerms":
        return LikelihoodTerms(
            loglik=self.loglik + other.loglik,
            score=self.score + other.score,
            information=self.information + other.information,
        )


IMPOSSIBLE = LikelihoodTerms(-np.inf, np.zeros(()), np.zeros(()))  # some subject's eta belongs to no distribution
_NO_SUBJECTS = LikelihoodTerms(0.0, np.zeros(()), np.zeros(()))


@dataclass(frozen=True)
class Chunk:
    """The kernels' output for n subjects, with r linear predictors and t cells.

    Derivatives are with respect to the predictors. Arrays that were not asked for are empty. Where a subject is not
    `possible` its entries mean nothing; and if the score was asked for, the kernels may have stopped there.
    """

    z: Any  # the covariates, as the design's `read` gives them
    possible: Bools  # n: whether the subject's eta belongs to a distribution
    loglik: Floats  # n
    score: Floats  # r x n
    information: Floats  # r (r + 1) x n: the lower triangle of the expected, and then that of the observed
    probabilities: Floats  # t x n
    derivatives: Floats  # t x r x n, of the probabilities


class _Output(NamedTuple):
    """The arrays of a `Chunk` that the kernels fill, in their order. They skip an empty one."""

    loglik: Floats
    score: Floats
    information: Floats
    probabilities: Floats
    derivatives: Floats


@dataclass(frozen=True, eq=False)
class RegressionLikelihood:
    """How the parameters give each subject a distribution, and the subject's outcome a probability."""

    link: InverseLink
    group: Ints  # eta_j is the design's linear predictor `group[j]`, or zero where that is -1
    design: SubjectDesign
    outcomes: Rows  # the cells of each outcome: one, or several if a response is missing

    @cached_property
    def _uses(self) -> Bools:
        return self.link.uses(self.group, self.design.n_predictors)

    @property
    def _n_derivatives(self) -> int:
        """For one subject: the kernels differentiate each sum of cells by each predictor."""
        return len(self.link.M) * self.design.n_predictors

    def over_chunks(
        self,
        subjects: Subjects,
        function: Callable[[int, int], T],
        combine: Callable[[T, T], T] = add,
        width: int = 0,
    ) -> T | None:
        """Combine `function(start, stop)` over the chunks, in an order that the thread count does not change.

        `width` is how many numbers the function holds for each subject. Without subjects the result is None.
        """
        n = len(subjects)
        size = self._chunk_size(n, width)
        starts = range(0, n, size)
        work = _OPERATIONS_PER_DERIVATIVE * n * self._n_derivatives

        def task(own_starts: range) -> T:
            with np.errstate(all="ignore"):
                return reduce(combine, (function(start, min(n, start + size)) for start in own_starts))

        total = None
        for first in range(0, len(starts), _CHUNKS_PER_ROUND):
            this_round = starts[first : first + _CHUNKS_PER_ROUND]
            tasks = [this_round[begin:end] for begin, end in threads.chunks(len(this_round), work, _TASKS)]
            with threads.serial_blas():
                part = reduce(combine, threads.run(task, tasks, work))
            total = part if total is None else combine(total, part)
        return total

    def _chunk_size(self, n: int, width: int) -> int:
        """How many of n subjects go into one chunk."""
        fits_cache = _CHUNK_NUMBERS // max(width, self.design.width)
        stays_brief = _CHUNK_DERIVATIVES // self._n_derivatives
        size = max(_SMALLEST_CHUNK, min(fits_cache, stays_brief, _LARGEST_CHUNK))
        if n <= _WORTH_BALANCING:
            return size
        n_pairs = _divide_up(n, 2 * size)
        return _divide_up(n, 2 * n_pairs)

    def chunk(self, subjects: Subjects, start: int, stop: int, beta: Floats, want: str, tau: float = 0.0) -> Chunk:
        """Run the kernels on the subjects start..stop, with the count `tau` added to each of their cells.

        `want` is "score", "information" (with the score), "probabilities" or "derivatives" (with the probabilities).
        `beta` is in the design's own parameters, which are gamma once it is whitened.
        """
        link = self.link
        z = self.design.read(subjects, start, stop)
        predictors = self.design.predictors(z, beta)
        outcome_ptr, outcome_cells, _ = self.outcomes.arrays
        data = (*subjects.entries(start, stop), outcome_ptr, outcome_cells, float(tau))

        n = stop - start
        fitting = want in ("score", "information")
        output = self._empty_output(n, want)
        status = np.full(n, link_sequential.UNSURE, np.int8)
        lanes = self._n_lanes(n)

        # The fast kernel goes first, where the link allows it. Slicing gives the plain tuples that kernels take.
        if link.steps is not None:
            group = self.group[link.order]
            odds = np.exp(predictors)
            link_sequential.sequential(link.steps[:], group, self._uses, odds, data, lanes, status, output[:])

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
                output[:],
            )
        return Chunk(z, status == link_sequential.SOLVED, *output)

    def _empty_output(self, n: int, want: str) -> _Output:
        """Room for what is wanted of n subjects."""
        r = self.design.n_predictors
        fitting = want in ("score", "information")
        t = 0 if fitting else self.link.n_cells
        return _Output(
            loglik=np.empty(n),
            score=np.empty((r if fitting else 0, n)),
            information=np.empty((r * (r + 1) if want == "information" else 0, n)),
            probabilities=np.empty((t, n)),
            derivatives=np.empty((t, r if want == "derivatives" else 0, n)),
        )

    def _n_lanes(self, n: int) -> int:
        """How many of n subjects the kernels take at a time."""
        fits_cache = _LANE_NUMBERS // self._n_derivatives // _LANE_MULTIPLE * _LANE_MULTIPLE
        return min(n, max(_LANE_MULTIPLE, min(_MOST_LANES, fits_cache)))


def _divide_up(numerator: int, denominator: int) -> int:
    """The quotient, rounded up."""
    return -(-numerator // denominator)


def _left_to_solve(status: Ints, fitting: bool) -> Ints:
    """The subjects whose status is unsure. In a fit one impossible subject rules out the step, so none is then left."""
    all_solved = not status.any()  # SOLVED is zero
    if all_solved or (fitting and (status == link_sequential.IMPOSSIBLE).any()):
        return np.zeros(0, int)
    return np.flatnonzero(status == link_sequential.UNSURE)


def sums_of(
    subjects: Subjects,
    likelihood: RegressionLikelihood,
    beta: Floats,
    tau: float,
    information: bool = True,
) -> LikelihoodTerms:
    """The sums over one partition, with the count `tau` added to every cell of every unit; or `IMPOSSIBLE`."""
    design = likelihood.design
    want = "information" if information else "score"
    failed = False  # shared by the threads, so that one impossible subject spares the remaining chunks

    def terms_of_chunk(start: int, stop: int) -> LikelihoodTerms:
        nonlocal failed
        if failed:
            return IMPOSSIBLE
        chunk = likelihood.chunk(subjects, start, stop, beta, want, tau)
        if not chunk.possible.all():
            failed = True
            return IMPOSSIBLE
        unfinished = design.information(chunk.z, chunk.information) if information else np.zeros(())
        return LikelihoodTerms(float(chunk.loglik.sum()), design.score(chunk.z, chunk.score), unfinished)

    total = likelihood.over_chunks(subjects, terms_of_chunk)
    if total is None:
        return _NO_SUBJECTS
    if failed or not np.isfinite(total.loglik + total.information.sum()):
        return IMPOSSIBLE
    if not information:
        return total
    return LikelihoodTerms(total.loglik, total.score, design.finish(total.information))


def moments_of(subjects: Subjects, likelihood: RegressionLikelihood) -> Floats | None:
    """The design's moments over one partition; None if it is empty."""
    design = likelihood.design

    def moments_of_chunk(start: int, stop: int) -> Floats:
        return design.moments(design.read(subjects, start, stop))

    return likelihood.over_chunks(subjects, moments_of_chunk, design.pooled)


def pull_towards(
    subjects: Subjects, likelihood: RegressionLikelihood, target: Floats, n_parameters: int
) -> Floats | float:
    """The sum of X_i'(target - offsets_i) over one partition. `target` has a value for each linear predictor."""
    design = likelihood.design

    def pull_of_chunk(start: int, stop: int) -> Floats:
        z = design.read(subjects, start, stop)
        offsets = design.predictors(z, np.zeros(n_parameters))
        return design.score(z, target[:, None] - offsets)

    total = likelihood.over_chunks(subjects, pull_of_chunk)
    return 0.0 if total is None else total
