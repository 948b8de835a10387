"""Sandwich covariances and the saturated likelihood of a regression, from sums over partitions."""

from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.partitions import Partitions
from mphsparse.errors import DataError
from mphsparse.regression.likelihood import Likelihood
from mphsparse.regression.subjects import Subjects
from mphsparse.runtime.arrays import Floats

_GROUP_SIZE = 5  # subjects a covariate pattern, on average, below which G2 has no chi-squared distribution


def require_same_data(now: float, loglik: float, total: float) -> None:
    """A fit does not copy the caller's arrays. Their log-likelihood `now` shows whether they were changed in place."""
    if not abs(now - loglik) <= 1e-6 * abs(loglik) + 1e-10 * total:
        raise DataError("The data have changed since the fit, so this cannot be computed. Fit again.")


def meat(rows: Partitions, likelihood: Likelihood, gamma: Floats, kind: str, loglik: float, total: float) -> Floats:
    """The variance of the score: from "frequency" or "survey" weighted rows, or from "cluster" totals."""
    found = [part for part in rows.map(_meat_of, likelihood, gamma, kind) if part is not None]
    require_same_data(sum(own for own, _ in found), loglik, total)
    if kind != "cluster":
        return np.sum([part for _, part in found], axis=0)
    totals = pd.concat([part for _, part in found]).groupby(level=0, sort=False).sum().to_numpy()
    if len(totals) < 2:
        raise DataError("A cluster-robust covariance needs at least two clusters.")
    return totals.T @ totals * (len(totals) / (len(totals) - 1))


def _meat_of(subjects: Subjects, likelihood: Likelihood, gamma: Floats, kind: str) -> tuple[float, Any] | None:
    if subjects.ptr is not None:  # counts of a covariate row: each outcome is a row of its own
        unit = np.repeat(np.arange(len(subjects)), np.diff(subjects.ptr))
        clusters = None if subjects.clusters is None else subjects.clusters[unit]
        subjects = Subjects(
            tuple(c[unit] for c in subjects.columns), subjects.outcomes, subjects.weights, None, clusters
        )

    def one(start: int, stop: int) -> tuple[float, Any]:
        chunk = likelihood.chunk(subjects, start, stop, gamma, "score")
        loglik = float(chunk.loglik.sum()) if chunk.possible.all() else np.nan
        scores = likelihood.design.scores(chunk.z, chunk.score)
        if kind == "cluster":
            return loglik, [pd.DataFrame(scores).groupby(subjects.clusters[start:stop], sort=False).sum()]
        weights = subjects.entries(start, stop)[2] if kind == "frequency" else np.ones(1)
        return loglik, scores.T @ (scores / weights[:, None])

    found = likelihood.over_chunks(subjects, one, lambda a, b: (a[0] + b[0], a[1] + b[1]), len(gamma))
    if found is None or kind != "cluster":
        return found
    return found[0], pd.concat(found[1]).groupby(level=0, sort=False).sum()


def saturated(data: Partitions, total: float) -> tuple[float, int] | None:
    """The log-likelihood of a free multinomial for each covariate pattern, and their number; None if they are small."""
    parts = data.map(_grouped, total / _GROUP_SIZE)
    if any(part is None for part in parts):
        return None
    counts = pd.concat([part for part in parts if len(part)])
    keys = list(counts.columns[:-1])
    counts = counts.groupby(keys, sort=False)["count"].sum()
    sizes = counts.groupby(level=keys[:-1], sort=False).sum()
    if len(sizes) > total / _GROUP_SIZE:
        return None
    return float(counts @ np.log(counts) - sizes @ np.log(sizes)), len(sizes)


def _grouped(subjects: Subjects, most: float) -> Any:
    """The count of each covariate pattern and outcome; None if there are more than `most` patterns."""
    columns = [column for array in subjects.columns for column in array.reshape(len(array), -1 if len(array) else 0).T]
    if any(len(pd.unique(column[: int(most) + 1000])) > most for column in columns):
        return None
    unit = (
        np.arange(len(subjects)) if subjects.ptr is None else np.repeat(np.arange(len(subjects)), np.diff(subjects.ptr))
    )
    keys = {**{f"z{k}": column[unit] for k, column in enumerate(columns)}, "one": 0, "outcome": subjects.outcomes}
    frame = pd.DataFrame({**keys, "count": 1.0 if subjects.weights is None else subjects.weights})
    return frame.groupby(list(keys), sort=False, as_index=False).sum()
