"""The covariates of a panel as arrays, in which each distinct row and each distinct sequence of rows stands once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mphsparse.data import cells
from mphsparse.runtime.arrays import Bools, Floats, Ints

UNKNOWN = 0  # the row of a `Design` for covariates that are not known, which can only be after the last answer


@dataclass(frozen=True, eq=False)
class Design:
    """The distinct rows of the covariates of the first state, or of the transitions.

    A *period* is the waves that have the same parameters: all of them, or each by itself. The rows are sorted by
    period. The row `UNKNOWN` is zero, so that no parameter bears on it. Without covariates a period has one row, a one.
    """

    X: Floats  # rows x columns
    period: Ints  # of each row

    @classmethod
    def without_covariates(cls, period_of_wave: Ints) -> tuple["Design", Ints]:
        """The design, and the row of each wave."""
        periods = np.arange(period_of_wave.max(initial=0) + 1)
        X = np.append(0.0, np.ones(len(periods)))[:, None]
        return cls(X, np.append(0, periods)), period_of_wave + 1

    @classmethod
    def of(cls, X: Floats, period_of_wave: Ints) -> tuple["Design", Ints]:
        """From subjects x waves x columns, with NaN where they are unknown: the design, and the row of each place."""
        known = ~np.isnan(X).any(axis=2)
        periods = np.broadcast_to(period_of_wave, known.shape)[known]
        values = X[known]
        keys = [periods, *(np.unique(column, return_inverse=True)[1] for column in values.T)]
        distinct, places = cells.distinct(np.array(keys).T, [int(key.max(initial=0)) + 1 for key in keys])

        distinct_X = np.zeros((len(distinct) + 1, X.shape[2]))
        distinct_X[places + 1] = values
        rows = np.full(known.shape, UNKNOWN)
        rows[known] = places + 1
        return cls(distinct_X, np.append(0, distinct[:, 0]).astype(np.intp)), rows

    def rows_of(self, period: int) -> slice:
        """The rows of one period."""
        return slice(*np.searchsorted(self.period, [period, period + 1]).tolist())


@dataclass(frozen=True, eq=False)
class Histories:
    """The distinct sequences of covariates. Without covariates there is one."""

    initial: Design
    transition: Design
    rows: Ints  # histories x waves: the row of `initial` at the first wave, and of `transition` at the others

    @classmethod
    def of(cls, initial: Design, transition: Design, rows: Ints) -> tuple["Histories", Ints]:
        """From the `rows` of each subject: the histories, and the history of each subject."""
        sizes = [len(initial.X), *[len(transition.X)] * (rows.shape[1] - 1)]
        distinct, history = cells.distinct(rows, sizes)
        return cls(initial, transition, np.ascontiguousarray(distinct, np.intp)), history

    @cached_property
    def known(self) -> Bools:
        """Histories x waves: whether the covariates are known up to that wave, and so the law of its state."""
        return np.logical_and.accumulate(self.rows != UNKNOWN, axis=1)
