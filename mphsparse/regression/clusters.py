"""Sums within the clusters of a regression. On Dask, whatever has a row for each cluster stays on the workers.

A cluster may lie in several partitions. So each partition sums its own rows by cluster, and the workers then exchange
those sums until each cluster is in one place. The order of every sum depends on the partitions alone.
"""

from dataclasses import dataclass, fields
from functools import cached_property, reduce
from numbers import Real
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.partitions import Partitions
from mphsparse.inference.few_clusters import ClusterCorrection, Correction
from mphsparse.inference.sandwich import SubjectSums
from mphsparse.regression.covariance import ScoreSums
from mphsparse.regression.protocols import Likelihood, LikelihoodTerms, Units
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory
from mphsparse.runtime.threads import serial_and_quiet

_MOST_BUCKETS = 16  # into which the clusters are dealt; the tasks are this many times the partitions
_FAN_IN = 8  # partitions' terms that one task adds up, which bounds a worker's memory
_BYTES_PER_ENTRY = 56  # of a cluster's information: the expected and the observed, and the arrays of the correction

_TermsByCluster = dict[Any, LikelihoodTerms]


def cluster_sums(rows: Partitions, likelihood: Likelihood, gamma: Floats) -> ScoreSums:
    """The sums for the variance of the total score, where the clusters are independent. One pass over the data."""
    if not rows.remote:
        totals = reduce(add, rows.map(_totals_of, likelihood, gamma), _Totals())
        return totals.finished()
    from dask import compute, delayed

    parts = rows.derive(_totals_of, likelihood, gamma).parts
    n_buckets = min(len(parts), _MOST_BUCKETS)
    deal = delayed(_dealt, nout=n_buckets)
    dealt = [list(deal(part, n_buckets)) for part in parts]
    buckets = [delayed(_finished)(*pieces) for pieces in zip(*dealt, strict=True)]
    return reduce(add, compute(*buckets))


@dataclass(frozen=True, eq=False)
class _Totals:
    """The scores of some rows, summed by cluster, and their log-likelihood. A cluster may be in several `frames`."""

    frames: tuple[pd.DataFrame, ...] = ()
    loglik: float = 0.0

    def __add__(self, other: "_Totals") -> "_Totals":
        return _Totals(self.frames + other.frames, self.loglik + other.loglik)

    def merged(self) -> "_Totals":
        """The same with each cluster once."""
        if len(self.frames) < 2:
            return self
        return _Totals((pd.concat(self.frames).groupby(level=0, sort=False).sum(),), self.loglik)

    def finished(self) -> ScoreSums:
        """For clusters that have no rows elsewhere."""
        sums = [SubjectSums.of_clusters(frame.to_numpy()) for frame in self.merged().frames]
        return ScoreSums(sum(sums, SubjectSums()), self.loglik)


def _totals_of(subjects: Units, likelihood: Likelihood, gamma: Floats) -> _Totals:
    subjects = subjects.unmerged()

    def of_chunk(start: int, stop: int) -> _Totals:
        scores, loglik = likelihood.weighted_scores(subjects, start, stop, gamma)
        return _Totals((pd.DataFrame(scores).groupby(subjects.clusters[start:stop], sort=False).sum(),), loglik)

    found = likelihood.over_chunks(subjects, of_chunk, width=len(gamma))
    return _Totals() if found is None else found.merged()


def _dealt(totals: _Totals, n_buckets: int) -> list[_Totals]:
    """A partition's totals, by the bucket of their cluster. The log-likelihood goes with the first."""
    buckets = [_Totals(loglik=totals.loglik)] + [_Totals()] * (n_buckets - 1)
    for frame in totals.frames:
        bucket_of_row = _hashes(frame.index.to_numpy()) % np.uint64(n_buckets)
        for bucket in np.unique(bucket_of_row).tolist():
            buckets[bucket] += _Totals((frame[bucket_of_row == bucket],))
    return buckets


def _hashes(labels: Any) -> Ints:
    """A hash on which equal labels agree, though one partition holds 7 as an integer and another as a float."""
    if labels.dtype.kind in "biuf":
        return pd.util.hash_array(labels.astype(float) + 0.0)  # the sum turns -0.0 into 0.0
    labels = pd.Index(labels).astype(object).to_numpy()  # times become Timestamps, whose text does not show their unit
    is_number = np.array([isinstance(label, Real) for label in labels], dtype=bool)
    hashes = np.empty(len(labels), np.uint64)
    hashes[is_number] = _hashes(labels[is_number].astype(float))
    hashes[~is_number] = pd.util.hash_array(np.array([str(label) for label in labels[~is_number]], dtype=object))
    return hashes


def _finished(*pieces: _Totals) -> ScoreSums:
    return sum(pieces, _Totals()).finished()


def cluster_terms(rows: Partitions, likelihood: Likelihood, gamma: Floats, n_clusters: int) -> Partitions:
    """One part, beside the data, that holds the log-likelihood of each cluster with its derivatives."""
    require_memory(
        _BYTES_PER_ENTRY * n_clusters * len(gamma) ** 2,
        f"The correction for {n_clusters} clusters and {len(gamma):,} parameters",
        "Share slopes, or read the uncorrected cov_params().",
    )
    parts = rows.derive(_terms_of, likelihood, gamma).parts
    if not rows.remote:
        return Partitions([_added_up(*parts)])
    from dask import delayed, persist

    while len(parts) > 1:
        parts = [delayed(_added_up)(*parts[start : start + _FAN_IN]) for start in range(0, len(parts), _FAN_IN)]
    return Partitions(list(persist(*parts)), remote=True)


def _terms_of(subjects: Units, likelihood: Likelihood, gamma: Floats) -> _TermsByCluster:
    subjects = subjects.unmerged()
    members = pd.RangeIndex(len(subjects)).groupby(np.asarray(subjects.clusters))
    return {
        cluster: likelihood.sums(subjects.take(np.asarray(own)), gamma, 0.0, True) for cluster, own in members.items()
    }


def _added_up(*parts: _TermsByCluster) -> _TermsByCluster:
    by_cluster: _TermsByCluster = {}
    for part in parts:
        for cluster, terms in part.items():
            by_cluster[cluster] = by_cluster[cluster] + terms if cluster in by_cluster else terms
    return by_cluster


def total_loglik(terms: _TermsByCluster) -> float:
    """Of all the clusters."""
    return sum(own.loglik for own in terms.values())


def cluster_correction(terms: Partitions, basis: Floats) -> Correction:
    """The correction for few clusters, from `cluster_terms`. `basis` is a root of the inverse of the information."""
    correction = terms.derive(_correction_of, basis)
    return _RemoteCorrection(correction) if correction.remote else correction.parts[0]


@serial_and_quiet
def _correction_of(terms: _TermsByCluster, basis: Floats) -> ClusterCorrection:
    scores = np.array([own.score for own in terms.values()])
    observed = np.array([own.information[1] for own in terms.values()])
    return ClusterCorrection.of(scores, observed, basis)


@dataclass(frozen=True, eq=False)
class _RemoteCorrection:
    """A `ClusterCorrection` on a Dask worker. The questions go to it, and only their answers come back."""

    held: Partitions

    @cached_property
    def score_root(self) -> Floats:
        return self.held.map(_score_root)[0]

    def df(self, derivative: Floats) -> float:
        return self.held.map(ClusterCorrection.df, derivative)[0]

    def df_of_each(self, derivative: Floats) -> Floats:
        return self.held.map(ClusterCorrection.df_of_each, derivative)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle must outlive the workers, so it takes the correction itself."""
        [correction] = self.held.fetch()
        return ClusterCorrection, tuple(getattr(correction, field.name) for field in fields(correction))


@serial_and_quiet
def _score_root(correction: ClusterCorrection) -> Floats:
    return correction.score_root
