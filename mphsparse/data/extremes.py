"""The least and the greatest value of many long columns, by which most checks of them are settled."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mphsparse.runtime import threads


def extremes(columns: Sequence[np.ndarray]) -> list[tuple[Any, Any]]:
    """Of each array of numbers. Both are NaN if it has a NaN, and zero if it is empty."""
    return threads.run(_extremes_of, columns, 2 * sum(len(column) for column in columns))


def _extremes_of(values: np.ndarray) -> tuple[Any, Any]:
    if not len(values):
        return 0, 0
    return values.min(), values.max()
