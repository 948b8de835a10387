"""The scores of a regression's subjects: one by one, and summed for a sandwich where the partitions are."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Literal

import numpy as np

from mphsparse.data.partitions import Partitions
from mphsparse.errors import DataError
from mphsparse.inference.linearized import blocks_of_units
from mphsparse.inference.sandwich import SubjectSums
from mphsparse.regression.protocols import Likelihood, Units, weights_of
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


def subject_scores(rows: Partitions, likelihood: Likelihood, gamma: Floats) -> Iterator[Floats]:
    """The score of one subject of each entry, in blocks of entries x parameters. One partition at a time comes here."""
    for subjects in rows.fetch():
        units = subjects.unmerged()
        single = units.reweighted(np.broadcast_to(1.0, len(units)))
        for block in blocks_of_units(len(single), len(gamma)):
            yield from _scores_of(single.take(block), likelihood, gamma)


def _scores_of(units: Units, likelihood: Likelihood, gamma: Floats) -> list[Floats]:
    def of_chunk(start: int, stop: int) -> list[Floats]:
        scores, _ = likelihood.weighted_scores(units, start, stop, gamma)
        return [scores]

    return likelihood.over_chunks(units, of_chunk, width=len(gamma)) or []


@dataclass(frozen=True, eq=False)
class ScoreSums:
    """The sums for the variance of the total score, and the log-likelihood of the same pass."""

    sums: SubjectSums
    loglik: float

    def __add__(self, other: "ScoreSums") -> "ScoreSums":
        return ScoreSums(self.sums + other.sums, self.loglik + other.loglik)


def score_sums(rows: Partitions, likelihood: Likelihood, gamma: Floats, independent: Independent) -> ScoreSums:
    """One pass over the data, in which only sums leave the partitions."""
    return reduce(add, rows.map(_score_sums_of, likelihood, gamma, independent))


def _score_sums_of(subjects: Units, likelihood: Likelihood, gamma: Floats, independent: Independent) -> ScoreSums:
    subjects = subjects.unmerged()

    def of_chunk(start: int, stop: int) -> ScoreSums:
        totals, loglik = likelihood.weighted_scores(subjects, start, stop, gamma)
        if independent == "survey":
            sums = SubjectSums.of_weighted_subjects(totals)
        else:
            sums = SubjectSums.of_frequencies(totals, weights_of(subjects, start, stop))
        return ScoreSums(sums, loglik)

    found = likelihood.over_chunks(subjects, of_chunk, width=len(gamma))
    return ScoreSums(SubjectSums(), 0.0) if found is None else found
