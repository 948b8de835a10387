"""The likelihood of a regression, summed over chunks of subjects (Evans and Forcina 2013, section 4 and appendix).

A subject's probabilities are found from its eta afresh in each pass, so nothing is stored for a subject.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any, TypeVar

import numpy as np

from mphsparse.kernels import link_newton
from mphsparse.kernels import link_sequential as kernels
from mphsparse.linalg.csr import Rows
from mphsparse.regression.inverse_link import InverseLink
from mphsparse.regression.subject_design import SubjectDesign
from mphsparse.regression.subjects import Subjects
from mphsparse.runtime import threads
from mphsparse.runtime.arrays import Bools, Floats, Ints

T = TypeVar("T")
_CHUNK_NUMBERS = 2**18  # of a chunk's arrays, which then stay in the cache
_LANE_NUMBERS = 2**16
_TASKS = 32


@dataclass(frozen=True)
class LikelihoodTerms:
    """The log-likelihood, its gradient, and the expected and the observed information."""

    loglik: float
    score: Floats
    information: Floats

    def __add__(self, other: "LikelihoodTerms") -> "LikelihoodTerms":
        return LikelihoodTerms(
            self.loglik + other.loglik, self.score + other.score, self.information + other.information
        )


IMPOSSIBLE = LikelihoodTerms(-np.inf, np.zeros(()), np.zeros(()))  # some subject's eta belongs to no distribution


@dataclass(frozen=True)
class Chunk:
    """The kernels' output for some subjects, who lie along the last axis. Arrays that were not asked for are empty."""

    z: Any
    possible: Bools
    loglik: Floats
    score: Floats
    information: Floats
    probabilities: Floats
    derivatives: Floats


@dataclass(frozen=True, eq=False)
class Likelihood:
    """eta_j is the design's predictor `group[j]`, or zero. `outcomes` lists the cells of each outcome."""

    link: InverseLink
    group: Ints
    design: SubjectDesign
    outcomes: Rows

    @cached_property
    def _uses(self) -> Bools:
        return self.link.uses(self.group, self.design.n_predictors)

    def over_chunks(
        self, subjects: Subjects, function: Callable[[int, int], T], combine: Callable[[T, T], T] = add, width: int = 0
    ) -> T | None:
        """Combine `function(start, stop)` over the chunks, in an order that the thread count does not change."""
        n, per_subject = len(subjects), len(self.link.M) * self.design.n_predictors
        size = max(8, min(_CHUNK_NUMBERS // max(width, self.design.width), 2**23 // per_subject, 16384))
        size = -(-n // (2 * -(-n // (2 * size)))) if n > 4096 else size  # an even number of equal chunks
        starts = range(0, n, size)

        def task(piece: tuple[int, int]) -> T:
            with np.errstate(all="ignore"):
                return reduce(combine, (function(start, min(n, start + size)) for start in starts[slice(*piece)]))

        work, total = 20 * n * per_subject, None
        for first in range(0, len(starts), 8 * _TASKS):  # in rounds, so that Ctrl-C is answered
            count = min(8 * _TASKS, len(starts) - first)
            pieces = [(first + a, first + b) for a, b in threads.chunks(count, work, _TASKS)]
            with threads.serial_blas():
                part = reduce(combine, threads.run(task, pieces, work))
            total = part if total is None else combine(total, part)
        return total

    def chunk(self, subjects: Subjects, start: int, stop: int, beta: Floats, want: str, tau: float = 0.0) -> Chunk:
        """Run the kernels. `want` is "score", "information", "probabilities" or "derivatives"; each implies less."""
        link, r, n = self.link, self.design.n_predictors, stop - start
        z = self.design.read(subjects, start, stop)
        predictors = self.design.predictors(z, beta)
        fitting = want in ("score", "information")
        data = *subjects.entries(start, stop), *self.outcomes.arrays[:2], float(tau)
        t = 0 if fitting else link.n_cells
        shapes = (
            (n,),
            (r * fitting, n),
            (r * (r + 1) * (want == "information"), n),
            (t, n),
            (t, r * (want == "derivatives"), n),
        )
        loglik, score, information, probabilities, derivatives = (np.empty(shape) for shape in shapes)
        out = loglik, score, information, probabilities, derivatives
        status = np.full(n, kernels.UNSURE, np.int8)
        lanes = min(n, max(16, min(128, _LANE_NUMBERS // (len(link.M) * r) // 16 * 16)))
        if link.steps is not None:
            kernels.sequential(
                link.steps, self.group[link.order], self._uses, np.exp(predictors), data, lanes, status, out
            )
        if status.any() and not (fitting and (status == kernels.IMPOSSIBLE).any()):
            unsure = np.flatnonzero(status == kernels.UNSURE)
            if len(unsure):
                arrays = link.M.arrays, link.C.arrays, self.group, predictors, data, unsure
                link_newton.by_newton(*arrays, min(lanes, len(unsure)), fitting, status, out)
        return Chunk(z, status == kernels.SOLVED, *out)


def sums_of(
    subjects: Subjects, likelihood: Likelihood, beta: Floats, tau: float, information: bool = True
) -> LikelihoodTerms:
    """The sums over one partition, with the count `tau` added to every cell of every unit."""
    design, failed = likelihood.design, list[bool]()

    def one(start: int, stop: int) -> LikelihoodTerms:
        if not failed:
            chunk = likelihood.chunk(subjects, start, stop, beta, "information" if information else "score", tau)
            if chunk.possible.all():
                total = design.information(chunk.z, chunk.information) if information else np.zeros(())
                return LikelihoodTerms(float(chunk.loglik.sum()), design.score(chunk.z, chunk.score), total)
        failed.append(True)
        return IMPOSSIBLE

    found = likelihood.over_chunks(subjects, one) or LikelihoodTerms(0.0, np.zeros(()), np.zeros(()))
    if failed or not np.isfinite(found.loglik + found.information.sum()):
        return IMPOSSIBLE
    return (
        LikelihoodTerms(found.loglik, found.score, design.finish(found.information))
        if found.information.ndim
        else found
    )


def moments_of(subjects: Subjects, likelihood: Likelihood) -> Floats | None:
    """The design's moments over one partition."""
    design = likelihood.design
    return likelihood.over_chunks(subjects, lambda a, b: design.moments(design.read(subjects, a, b)), design.pooled)


def pull_towards(subjects: Subjects, likelihood: Likelihood, target: Floats, n_parameters: int) -> Any:
    """The sum of X_i'(target - offsets_i) over one partition."""
    design = likelihood.design

    def one(start: int, stop: int) -> Floats:
        z = design.read(subjects, start, stop)
        return design.score(z, target[:, None] - design.predictors(z, np.zeros(n_parameters)))

    return likelihood.over_chunks(subjects, one) if len(subjects) else 0.0
