"""The scores of a regression's subjects: one by one, and summed for a sandwich where the partitions are."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Literal

import numpy as np

from mphsparse.data.partitions import Partitions
from mphsparse.errors import DataError
from mphsparse.inference.linearized import blocks_of_units
from mphsparse.inference.sandwich import SubjectSums
from mphsparse.regression.likelihood import RegressionLikelihood
from mphsparse.regression.subjects import Subjects
from mphsparse.runtime.arrays import Floats

Independent = Literal["frequency", "survey"]  # the subjects within a row, or the rows

# The fit's last step updates its log-likelihood by a quadratic model, so a fresh pass agrees with it only so closely.
_SAME_LOGLIK = 1e-6
_SAME_PER_SUBJECT = 1e-10  # for a log-likelihood near zero


def is_same_loglik(now: float, loglik: float, total: float) -> bool:
    """Whether a fresh pass over `total` subjects gives a fit's log-likelihood."""
    return abs(now - loglik) <= _SAME_LOGLIK * abs(loglik) + _SAME_PER_SUBJECT * total


def require_same_data(now: float, loglik: float, total: float) -> None:
    """A fit does not copy the caller's arrays. Their log-likelihood `now` shows whether they were changed in place."""
    if not is_same_loglik(now, loglik, total):
        raise DataError("The data have changed since the fit, so this cannot be computed. Fit again.")


def subject_scores(rows: Partitions, likelihood: RegressionLikelihood, gamma: Floats) -> Iterator[Floats]:
    """The score of one subject of each entry, in blocks of entries x parameters. One partition at a time comes here."""
    for subjects in rows.fetch():
        single = replace(subjects.unmerged(), weights=None)
        for block in blocks_of_units(len(single), max(len(gamma), likelihood.design.width)):
            chunk = likelihood.chunk(single, block.start, block.stop, gamma, "score")
            yield likelihood.design.scores(chunk.z, chunk.score)


@dataclass(frozen=True, eq=False)
class ScoreSums:
    """The sums for the variance of the total score, and the log-likelihood of the same pass."""

    sums: SubjectSums
    loglik: float

    def __add__(self, other: "ScoreSums") -> "ScoreSums":
        return ScoreSums(self.sums + other.sums, self.loglik + other.loglik)


def score_sums(
    rows: Partitions, likelihood: RegressionLikelihood, gamma: Floats, independent: Independent
) -> ScoreSums:
    """One pass over the data, in which only sums leave the partitions."""
    return reduce(add, rows.map(_score_sums_of, likelihood, gamma, independent))


def _score_sums_of(
    subjects: Subjects, likelihood: RegressionLikelihood, gamma: Floats, independent: Independent
) -> ScoreSums:
    subjects = subjects.unmerged()

    def of_chunk(start: int, stop: int) -> ScoreSums:
        totals, loglik = weighted_scores(subjects, start, stop, likelihood, gamma)
        if independent == "survey":
            sums = SubjectSums.of_weighted_subjects(totals)
        else:
            _, _, frequencies = subjects.entries(start, stop)
            sums = SubjectSums.of_frequencies(totals, frequencies)
        return ScoreSums(sums, loglik)

    found = likelihood.over_chunks(subjects, of_chunk, width=len(gamma))
    return ScoreSums(SubjectSums(), 0.0) if found is None else found


def weighted_scores(
    subjects: Subjects, start: int, stop: int, likelihood: RegressionLikelihood, gamma: Floats
) -> tuple[Floats, float]:
    """The score of each of the rows start..stop times its weight, and their log-likelihood."""
    chunk = likelihood.chunk(subjects, start, stop, gamma, "score")
    loglik = float(chunk.loglik.sum()) if chunk.possible.all() else np.nan
    return likelihood.design.scores(chunk.z, chunk.score), loglik
