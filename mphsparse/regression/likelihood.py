"""The likelihood of a regression, summed over chunks of subjects (Evans and Forcina 2013, section 4 and appendix).

For each chunk, the design gives the linear predictors, the kernels give each subject's log-likelihood and its
derivatives with respect to those predictors, and the design turns these into derivatives with respect to the
parameters. A subject's probabilities are found from its eta afresh in each pass, so nothing is stored for a subject.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, TypeVar

import numpy as np

from mphsparse.data.partitions import Partitions
from mphsparse.errors import ModelError
from mphsparse.kernels import cumulative_pass
from mphsparse.kernels.columns import Slices
from mphsparse.kernels.link_likelihood import LANES
from mphsparse.linalg.csr import Rows
from mphsparse.regression.chunks import over_ranges
from mphsparse.regression.inverse_link import InverseLink
from mphsparse.regression.link_kernels import LinkKernels
from mphsparse.regression.protocols import IMPOSSIBLE, NO_SUBJECTS, LikelihoodTerms
from mphsparse.regression.subject_design import FormulaDesign, SubjectDesign
from mphsparse.regression.subjects import Subjects
from mphsparse.runtime.arrays import Bools, Floats, Ints

T = TypeVar("T")

# The size of a chunk. Larger ones spend less time in Python, and smaller ones stay in the cache and share out better.
_CHUNK_NUMBERS = 2**18  # in a chunk's arrays
_LARGER_IN_ONE_CALL = 2  # so many times, for `cumulative_pass`, which makes blocks of its own
_CHUNK_DERIVATIVES = 2**25  # that the kernels compute for a chunk, so that a chunk of a large table is still brief
_SMALLEST_CHUNK = LANES
_LARGEST_CHUNK = 32768
_WORTH_BALANCING = 4096  # subjects, above which the chunks are made equal, so that two threads finish together

_MOST_CUTS_IN_ONE_CALL = 15  # with more, its blocks would leave the cache
_OPERATIONS_PER_DERIVATIVE = 20  # a rough count, by which `threads` judges whether a pass is worth sharing out


@dataclass(frozen=True)
class Chunk:
    """The members of a `LinkOutput`, after the covariates `z` as the design's `read` gives them."""

    z: Any
    possible: Bools
    loglik: Floats
    score: Floats
    information: Floats
    probabilities: Floats
    derivatives: Floats


@dataclass(frozen=True, eq=False)
class RegressionLikelihood:
    """The `Likelihood` in which each of the `Subjects` has one multinomial distribution. A start is such a table."""

    link: InverseLink
    group: Ints  # eta_j is the design's linear predictor `group[j]`, or zero where that is -1
    design: SubjectDesign
    outcomes: Rows  # the cells of each outcome: one, or several if a response is missing

    @cached_property
    def _kernels(self) -> LinkKernels:
        return LinkKernels(self.link, self.group, self.design.n_predictors, self.outcomes)

    @property
    def is_cumulative(self) -> bool:
        """Whether it is that of a formula for the global logits of one response, which `cumulative_pass` takes."""
        is_small = self.design.n_predictors <= _MOST_CUTS_IN_ONE_CALL
        return is_small and isinstance(self.design, FormulaDesign) and self._kernels.is_cumulative

    def root(self, data: Partitions) -> Floats:
        moments = [part for part in data.map(_moments_of, self) if part is not None]
        return self.design.root(reduce(self.design.pooled, moments)) / np.sqrt(sum(data.map(len)))

    def reparameterized(self, Q: Floats) -> "RegressionLikelihood":
        return replace(self, design=self.design.reparameterized(Q))

    def pull(self, data: Partitions, start: Floats, n_parameters: int) -> Floats:
        modelled = self.group >= 0
        group = self.group[modelled]
        eta = self.link.eta(start)[modelled]
        target = np.bincount(group, eta) / np.bincount(group)  # the mean of the entries that share a predictor
        return reduce(add, data.map(_pull_towards, self, target, n_parameters)) / sum(data.map(len))

    def no_start(self, data: Partitions, gamma: Floats) -> Exception:
        return ModelError(
            "No starting values give every subject a distribution. Global logits must fall from cut to cut, so they "
            "need intercepts of their own, and offsets that are shared by the cuts."
        )

    def n_cells(self, data: Partitions) -> int:
        return sum(data.map(len)) * self.link.n_cells

    def sums(self, units: Subjects, gamma: Floats, tau: float, information: bool) -> LikelihoodTerms:
        return sums_of(units, self, gamma, tau, information)

    def weighted_scores(self, units: Subjects, start: int, stop: int, gamma: Floats) -> tuple[Floats, float]:
        chunk = self.chunk(units, start, stop, gamma, "score")
        loglik = float(chunk.loglik.sum()) if chunk.possible.all() else np.nan
        return self.design.scores(chunk.z, chunk.score), loglik

    def over_chunks(
        self, units: Subjects, function: Callable[[int, int], T], combine: Callable[[T, T], T] = add, width: int = 0
    ) -> T | None:
        n = len(units)
        size = self._chunk_size(n, width)
        ranges = [(start, min(n, start + size)) for start in range(0, n, size)]
        return over_ranges(ranges, function, combine, _OPERATIONS_PER_DERIVATIVE * n * self._kernels.n_derivatives)

    def _chunk_size(self, n: int, width: int) -> int:
        """How many of n subjects go into one chunk."""
        numbers = _CHUNK_NUMBERS * (_LARGER_IN_ONE_CALL if self.is_cumulative and not width else 1)
        fits_cache = numbers // max(width, self.design.width)
        stays_brief = _CHUNK_DERIVATIVES // self._kernels.n_derivatives
        size = max(_SMALLEST_CHUNK, min(fits_cache, stays_brief, _LARGEST_CHUNK))
        size -= size % LANES
        if n <= _WORTH_BALANCING:
            return size
        n_pairs = _divide_up(n, 2 * size)
        return LANES * _divide_up(n, 2 * n_pairs * LANES)

    def chunk(self, subjects: Subjects, start: int, stop: int, beta: Floats, want: str, tau: float = 0.0) -> Chunk:
        """Run the kernels on the subjects start..stop. `want` and `tau` are those of `LinkKernels.run`.

        `beta` is in the design's own parameters, which are gamma once it is whitened.
        """
        z = self.design.read(subjects, start, stop)
        predictors = self.design.predictors(z, beta)
        return Chunk(z, *self._kernels.run(predictors, subjects.entries(start, stop), want, tau))


def _divide_up(numerator: int, denominator: int) -> int:
    """The quotient, rounded up."""
    return -(-numerator // denominator)


def sums_of(
    subjects: Subjects, likelihood: RegressionLikelihood, gamma: Floats, tau: float, information: bool = True
) -> LikelihoodTerms:
    """The sums over one partition, with the count `tau` added to every cell of every unit; or `IMPOSSIBLE`."""
    design = likelihood.design
    want = "information" if information else "score"
    in_one_call = not tau and subjects.ptr is None and likelihood.is_cumulative
    failed = False  # shared by the threads, so that one impossible subject spares the remaining chunks

    def terms_of_chunk(start: int, stop: int) -> LikelihoodTerms:
        nonlocal failed
        if failed:
            return IMPOSSIBLE
        found = _cumulative_terms(subjects, likelihood, slice(start, stop), gamma, information) if in_one_call else None
        if found is not None:
            return found
        chunk = likelihood.chunk(subjects, start, stop, gamma, want, tau)
        if not chunk.possible.all():
            failed = True
            return IMPOSSIBLE
        unfinished = design.information(chunk.z, chunk.information) if information else np.zeros(())
        return LikelihoodTerms(float(chunk.loglik.sum()), design.score(chunk.z, chunk.score), unfinished)

    total = likelihood.over_chunks(subjects, terms_of_chunk)
    if total is None:
        return NO_SUBJECTS
    if failed or not np.isfinite(total.loglik + total.information.sum()):
        return IMPOSSIBLE
    if not information:
        return total
    return LikelihoodTerms(total.loglik, total.score, design.finish(total.information))


def _cumulative_terms(
    subjects: Subjects, likelihood: RegressionLikelihood, rows: slice, gamma: Floats, information: bool
) -> LikelihoodTerms | None:
    """The terms of a chunk by one kernel; None if some subject needs the general ones."""
    design = likelihood.design
    assert isinstance(design, FormulaDesign)
    levels = np.ascontiguousarray(subjects.outcomes[rows], np.int32)
    if len(likelihood.outcomes) > likelihood.link.n_cells and levels.max() >= likelihood.link.n_cells:
        return None
    weights = np.zeros(0) if subjects.weights is None else np.array(subjects.weights[rows], float)
    slices = Slices.of(subjects.columns, rows.start, rows.stop)
    loglik, score, unfinished = cumulative_pass.sums(
        slices.addresses, design.shift, design.coefficients(gamma), design.slopes, levels, weights, information
    )
    if np.isnan(loglik):
        return None
    return LikelihoodTerms(loglik, score.ravel() @ design.stacked, unfinished if information else np.zeros(()))


def _moments_of(subjects: Subjects, likelihood: RegressionLikelihood) -> Floats | None:
    """The design's moments over one partition; None if it is empty."""
    design = likelihood.design

    def moments_of_chunk(start: int, stop: int) -> Floats:
        return design.moments(design.read(subjects, start, stop))

    return likelihood.over_chunks(subjects, moments_of_chunk, design.pooled)


def _pull_towards(subjects: Subjects, likelihood: RegressionLikelihood, target: Floats, n_parameters: int) -> Floats:
    """The sum of X_i'(target - offsets_i) over one partition. `target` has a value for each linear predictor."""
    design = likelihood.design

    def pull_of_chunk(start: int, stop: int) -> Floats:
        z = design.read(subjects, start, stop)
        offsets = design.predictors(z, np.zeros(n_parameters))
        return design.score(z, target[:, None] - offsets)

    total = likelihood.over_chunks(subjects, pull_of_chunk)
    return np.zeros(n_parameters) if total is None else total
