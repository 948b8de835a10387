"""What a regression knows of its subjects as a whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Literal, TypeAlias, TypeVar, get_args

import numpy as np

from mphsparse.data.levels import Variable
from mphsparse.data.partitions import Partitions
from mphsparse.data.row_map import RowMap
from mphsparse.data.table import Table, rows_of
from mphsparse.data.table_weights import are_fractional, looks_weighted
from mphsparse.errors import DataError, MphError, require_choice
from mphsparse.linalg.csr import Rows
from mphsparse.regression.protocols import Units, weights_of
from mphsparse.regression.subjects import Subjects
from mphsparse.runtime.arrays import Floats

CovType: TypeAlias = Literal["expected", "observed", "sandwich", "cluster"]
Read = TypeVar("Read", bound=Any)  # a named tuple with the `rows` and `origins` of a `Sample`
ROBUST = ("sandwich", "cluster")
ONE_ROW_EACH = "The sandwich for survey weights needs one row for each subject."


@dataclass(frozen=True, eq=False)
class Sample:
    """`rows` are the `Subjects` before merging, and `origins` the `RowMap` of each partition onto their entries.

    `outcomes` is the total weight of each outcome. If the data were a `table`, its cells were the rows.
    `unused` describes the categories of the responses that were left out because nobody gave them.
    """

    rows: Partitions
    origins: Partitions
    outcomes: Floats
    n_incomplete: float
    survey: bool
    clustered: bool
    n_dropped: float = 0.0
    table: Table | None = None
    unused: str = ""

    @classmethod
    def of(cls, rows: Partitions, origins: Partitions, cells_of_outcome: Rows, **facts: Any) -> "Sample":
        """Total the outcomes. One that stands for several cells is an incomplete response."""
        totals = np.sum(rows.map(_totals, len(cells_of_outcome)), axis=0)
        return cls(rows, origins, totals, float(totals[cells_of_outcome.lengths > 1].sum()), **facts)

    @property
    def row_map(self) -> RowMap:
        """The rows of the caller's data, onto the entries of all partitions."""
        own = RowMap.joined(list(self.origins.fetch()))
        return own if self.table is None else rows_of(self.table).through(own)

    @property
    def total(self) -> float:
        """The weight of all the subjects."""
        return float(self.outcomes.sum())

    @property
    def lightest(self) -> float:
        """The least weight of a row."""
        return min(self.rows.map(_least_weight))

    @cached_property
    def looks_weighted(self) -> bool:
        """Whether weights that are taken as frequencies look like those of persons."""
        if self.survey:
            return False
        if self.table is not None:
            return looks_weighted(self.table)
        return bool((self.outcomes % 1).any()) and any(self.rows.map(_has_fractional_weights))

    @property
    def has_likelihood(self) -> bool:
        """Whether the subjects are independent, and their weights are frequencies."""
        return not self.survey and not self.clustered

    @cached_property
    def n_independent(self) -> float:
        """The number of subjects of equal weight whose sandwich would be as precise. It sums squared survey weights."""
        if not self.survey:
            return self.total
        squares, fourth_powers = np.sum(self.rows.map(_powers_of_weights, self.total), axis=0)
        return float(squares**2 / fourth_powers)

    def cov_type(self, asked: Any) -> CovType:
        """The covariance that was asked for, if it is valid, or else the default."""
        if asked is None:
            if self.clustered:
                return "cluster"
            if self.survey:
                return "sandwich"
            return "observed" if self.n_incomplete else "expected"
        require_choice("cov_type", asked, get_args(CovType))
        if asked == "cluster" and not self.clustered:
            raise MphError("cov_type='cluster' needs cluster= in the fit.")
        if self.survey and asked not in ROBUST:
            raise MphError(f"Survey weights make cov_type={asked!r} invalid. Use 'sandwich' or 'cluster'.")
        if self.n_incomplete and asked == "expected":
            raise MphError("With missing responses the expected information is not defined. Use 'observed'.")
        return asked

    def starting_tables(self, cells_of_outcome: Rows, variables: Sequence[Variable] | None) -> list[Floats]:
        """Distributions to start from, the best first: the pooled table, its independence table, and the uniform."""
        pooled = cells_of_outcome.transposed_dot(self.outcomes / cells_of_outcome.lengths)
        uniform = np.full(len(pooled), 1 / len(pooled))
        smoothing = min(0.5, len(pooled) / max(1.0, pooled.sum()))  # about one subject a cell, so that none is empty
        tables = [pooled / pooled.sum() + uniform * smoothing]
        if variables is not None:
            margins = self.answers_given(variables, has_missing_level=len(cells_of_outcome) > len(pooled))
            tables.append(reduce(np.multiply.outer, [margin / margin.sum() for margin in margins]).ravel())
        return [*tables, uniform]

    def answers_given(self, variables: Sequence[Variable], has_missing_level: bool) -> list[Floats]:
        """The margin of each response. None may have a level that nobody gave, as its logits would be infinite."""
        given = self.outcomes.reshape([len(variable) + has_missing_level for variable in variables])
        margins = []
        for axis, variable in enumerate(variables):
            others = tuple(other for other in range(given.ndim) if other != axis)
            margin = given.sum(axis=others)[: len(variable)]
            if not margin.all():
                raise DataError(
                    f"For the response {variable.name!r}, nobody gave {variable.levels[margin.argmin()]!r}. Leave it "
                    "out of levels=."
                )
            margins.append(margin)
        return margins


def on_sample_scale(read: Read) -> Read:
    """Data as they were read, with weights that average one."""
    n_units, total = np.sum(read.rows.map(_size_and_weight), axis=0)
    factor = float(n_units / total)
    return read._replace(
        rows=read.rows.derive(_scaled, factor), origins=read.origins.derive(RowMap.scaled, factor), n_dropped=0.0
    )


def _size_and_weight(subjects: Units) -> tuple[int, float]:
    return len(subjects), float(weights_of(subjects).sum())


def _scaled(subjects: Units, factor: float) -> Units:
    return subjects.reweighted(weights_of(subjects) * factor)


def _totals(subjects: Subjects, n_outcomes: int) -> Floats:
    return np.bincount(subjects.outcomes, subjects.weights, n_outcomes).astype(float)


def _powers_of_weights(subjects: Units, total: float) -> tuple[float, float]:
    """The sums of the squares and of the fourth powers, as shares of the total so that they cannot overflow."""
    squares = (weights_of(subjects.unmerged()) / total) ** 2
    return float(squares.sum()), float(squares @ squares)


def _has_fractional_weights(subjects: Units) -> bool:
    return are_fractional(subjects.weights)


def _least_weight(subjects: Units) -> float:
    if not len(subjects):
        return np.inf
    return 1.0 if subjects.weights is None else float(subjects.weights.min())
