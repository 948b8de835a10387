"""The saturated model of a regression: a free multinomial for each covariate pattern."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mphsparse.data.partitions import Partitions
from mphsparse.regression.subjects import Subjects

GROUP_SIZE = 5  # subjects a covariate pattern, on average, below which G2 has no chi-squared distribution
_SPARE_ROWS = 1000  # read beyond the most patterns allowed, so that a continuous covariate shows at once


class Saturated(NamedTuple):
    """Its log-likelihood, and the number of covariate patterns."""

    loglik: float
    n_patterns: int


def saturated(data: Partitions, total: float) -> Saturated | None:
    """The saturated fit; None if the covariate patterns are too small for a test against it."""
    most_patterns = total / GROUP_SIZE
    parts = data.map(_grouped, most_patterns)
    if any(part is None for part in parts):
        return None
    rows = pd.concat([part for part in parts if len(part)])
    *pattern, outcome, count = rows.columns
    counts = rows.groupby([*pattern, outcome], sort=False)[count].sum()
    sizes = counts.groupby(level=pattern, sort=False).sum()
    if len(sizes) > most_patterns:
        return None
    return Saturated(float(counts @ np.log(counts) - sizes @ np.log(sizes)), len(sizes))


def _grouped(subjects: Subjects, most_patterns: float) -> pd.DataFrame | None:
    """The count of each covariate pattern and outcome; None if one covariate alone has too many values."""
    columns = [column for array in subjects.columns for column in array.reshape(len(array), -1 if len(array) else 0).T]
    if any(len(pd.unique(column[: int(most_patterns) + _SPARE_ROWS])) > most_patterns for column in columns):
        return None
    unit = subjects.unit_of_each_entry
    covariates = {f"z{k}": column[unit] for k, column in enumerate(columns)}
    keys = {**covariates, "intercept": 0, "outcome": subjects.outcomes}  # a pattern even without covariates
    frame = pd.DataFrame({**keys, "count": 1.0 if subjects.weights is None else subjects.weights})
    return frame.groupby(list(keys), sort=False, as_index=False).sum()
