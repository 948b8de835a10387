"""The saturated model of a regression: a free multinomial for each covariate pattern."""

from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from mphsparse.data.partitions import Partitions
from mphsparse.regression.subjects import Subjects

GROUP_SIZE = 5  # subjects a covariate pattern, on average, below which G2 has no chi-squared distribution
_SPARE_ROWS = 1000  # read beyond the most patterns allowed, so that a continuous covariate shows at once


def grouped(data: Partitions, total: float) -> Subjects | None:
    """The subjects with one unit a covariate pattern; None if those are too small for a test against them."""
    most_patterns = total / GROUP_SIZE
    parts = data.map(_counts_by_pattern, most_patterns)
    if any(part is None for part in parts):
        return None
    rows = pd.concat([part.counts for part in parts if len(part.counts)])
    *pattern, outcome, count = rows.columns
    entries = rows.groupby([*pattern, outcome], as_index=False)[count].sum()  # sorted, so in order of pattern
    firsts = np.flatnonzero(~entries.duplicated(pattern))
    if len(firsts) > most_patterns:
        return None

    shapes = parts[0].shapes
    covariates = np.split(
        entries[pattern].to_numpy(float)[firsts], np.cumsum([prod(shape) for shape in shapes], dtype=int), axis=1
    )
    columns = tuple(
        np.ascontiguousarray(own).reshape(-1, *shape) for own, shape in zip(covariates[:-1], shapes, strict=True)
    )
    return Subjects(columns, entries[outcome].to_numpy(), entries[count].to_numpy(), np.append(firsts, len(entries)))


def free_loglik(groups: Subjects) -> float:
    """The log-likelihood of a free multinomial for each unit."""
    from scipy.special import xlogy

    ptr, _, counts = groups.entries(0, len(groups))
    sizes = np.add.reduceat(counts, ptr[:-1])
    return float(xlogy(counts, counts).sum() - xlogy(sizes, sizes).sum())


class _Counts(NamedTuple):
    counts: pd.DataFrame  # the covariates flattened, a constant, the outcome and its count
    shapes: list[tuple[int, ...]]  # of a unit's entry in each of the `Subjects.columns`


def _counts_by_pattern(subjects: Subjects, most_patterns: float) -> _Counts | None:
    """The count of each covariate pattern and outcome; None if one covariate alone has too many values."""
    columns = [column for array in subjects.columns for column in array.reshape(len(array), -1 if len(array) else 0).T]
    if any(len(pd.unique(column[: int(most_patterns) + _SPARE_ROWS])) > most_patterns for column in columns):
        return None
    unit = subjects.unit_of_each_entry
    covariates = {f"z{k}": column[unit] for k, column in enumerate(columns)}
    keys = {**covariates, "intercept": 0, "outcome": subjects.outcomes}  # a pattern even without covariates
    frame = pd.DataFrame({**keys, "count": 1.0 if subjects.weights is None else subjects.weights})
    counts = frame.groupby(list(keys), sort=False, as_index=False).sum()
    return _Counts(counts, [array.shape[1:] for array in subjects.columns])
