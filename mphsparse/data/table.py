"""A contingency table that holds its occupied cells only."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from html import escape
from math import prod
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.data import cells
from mphsparse.data.coarsened import Coarsened
from mphsparse.data.codebook import FrameWithMetadata, Metadata, MissingValues
from mphsparse.data.frames import Frame, Names, as_names, locate
from mphsparse.data.labelled_counts import array_entries, array_variables, crosstab_rows, is_crosstab
from mphsparse.data.levels import Variable, code_shape
from mphsparse.data.row_map import RowMap
from mphsparse.data.survey_design import SurveyDesign
from mphsparse.data.survey_reading import read_long_survey
from mphsparse.data.table_columns import column_of
from mphsparse.data.table_reading import TableRows, read_panel, read_wide, require_counts
from mphsparse.data.tabulate import WEIGHTS, Levels, Missing, check_names
from mphsparse.data.wide import read_long
from mphsparse.errors import DataError, listing
from mphsparse.linalg.cell_codes import flat_index
from mphsparse.runtime.arrays import Floats, Ints, Matrix
from mphsparse.runtime.labels import one_line
from mphsparse.runtime.memory import count_text, require_memory


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A contingency table of any size, which holds its occupied cells only.

    Build one with `from_frame`, `from_long` or `from_array`. Cells are in C order: the last variable changes fastest.

    Attributes
    ----------
    variables : tuple of Variable
        The name and the levels of each variable.
    codes : ndarray of shape (occupied cells, variables)
        The position of each cell's level of each variable. Read-only.
    counts : ndarray of shape (occupied cells,)
        The count of each cell. Read-only.
    n_dropped : float
        The total count of the rows that were left out for missing answers.
    incomplete : bool
        Whether some rows have missing or coarsened answers. The code of a missing answer is its variable's number of
        levels, and the codes of the variable's `sets` follow that.
    rows : RowMap or None
        For a table made from a data frame in memory, the index, the weight and the cell of each of its rows.
        A pickle leaves them out, so that it holds the counts alone, unless they have a survey design.

    Examples
    --------
    >>> import mphsparse as mph
    >>> mph.Table.from_array([[30, 12], [0, 20]], names=["before", "after"])
    <Table of before (2), after (2): total 62, 3 of 4 cells occupied>
    """

    variables: tuple[Variable, ...]
    codes: Ints
    counts: Floats
    n_dropped: float = 0.0
    incomplete: bool = False
    rows: RowMap | None = field(default=None, kw_only=True)  # the default also serves a table from a pickle

    def __post_init__(self) -> None:
        codes, counts = self.codes, self.counts
        are_arrays = isinstance(codes, np.ndarray) and isinstance(counts, np.ndarray)
        fit_together = are_arrays and codes.dtype.kind == "u" and codes.shape == (len(counts), len(self.variables))
        n_codes = code_shape(self.variables) if self.incomplete else self.shape
        if not fit_together or (codes.max(0, initial=0) >= n_codes).any():
            raise DataError("The codes do not match the variables. Use Table.from_frame or Table.from_array.")
        codes.flags.writeable = False
        counts.flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "rows" or self.design is not None}

    @classmethod
    def from_frame(
        cls,
        frame: Frame | FrameWithMetadata,
        variables: Names | None = None,
        count: Hashable | None = None,
        levels: Levels = None,
        *,
        missing: Missing = "error",
        missing_values: MissingValues = None,
        metadata: Metadata = None,
        coarsened: Coarsened = None,
        design: SurveyDesign | None = None,
    ) -> "Table":
        """Cross-classify the rows of a data frame.

        Parameters
        ----------
        frame : data frame, dict of columns, or 2-D array of rows
            A pandas, Polars, Arrow or Dask frame. It is not changed.
        variables : name or list of names, optional
            The columns to classify by. By default, every column but `count`.
        count : name, optional
            A column of frequencies, which may be fractional. By default a row is one subject.
        levels : dict or list, optional
            The levels of some variables in their order, or one list for all. By default the order is that of a
            categorical dtype, else numeric; plain text has none.
        missing : {"error", "drop", "keep"}, default "error"
            Whether a row with a missing answer is an error, is left out, or is kept as missing at random. A row
            without any answer is always left out.
        missing_values : value, list or dict, optional
            Codes that stand for no answer, such as -9 or "Refused": for all variables, or a dict of them by column.
            `missing` decides what becomes of their rows.
        metadata : pyreadstat metadata, optional
            The value labels, their order and the missing codes of an SPSS or Stata file. The data may also be the pair
            that pyreadstat returns.
        coarsened : dict, optional
            By column, labels that stand for several levels, such as {"a": {"1 or 2": [1, 2]}}. A value that is a list,
            tuple or set of levels needs no entry. `missing` decides what becomes of these rows too: "keep" takes them
            as coarsened at random. A tuple is a level itself if `levels` lists it, or the column has only tuples.
        design : SurveyDesign, optional
            How the subjects were sampled, in place of `count`. The counts are then the sums of the weights, and every
            fit to the table is design-based. Its columns are no variables, unless they are named as such.

        Returns
        -------
        Table
            The table. Its `n_dropped` counts what was left out.

        Warns
        -----
        DataWarning
            If labels look alike, a value looks like a missing code, or a column like counts or identifiers.

        Examples
        --------
        >>> import mphsparse as mph
        >>> rows = {"before": ["no", "no", "yes"], "after": ["no", "yes", "yes"], "n": [30, 12, 20]}
        >>> mph.Table.from_frame(rows, count="n").to_array().tolist()
        [[30.0, 12.0], [0.0, 20.0]]
        """
        read = read_wide(
            frame,
            variables,
            count,
            levels,
            missing=missing,
            missing_values=missing_values,
            metadata=metadata,
            coarsened=coarsened,
            design=design,
        )
        return cls._from_rows(read)

    @classmethod
    def _from_rows(cls, read: TableRows) -> "Table":
        found = read.found
        return cls.from_codes(found.variables, found.codes, found.counts, found.n_dropped, rows=read.rows)

    @classmethod
    def from_long(
        cls,
        frame: Frame | FrameWithMetadata,
        subject: Names,
        time: Hashable,
        answer: Names,
        constant: Names = (),
        count: Hashable | None = None,
        levels: Levels = None,
        *,
        missing: Missing = "error",
        missing_values: MissingValues = None,
        metadata: Metadata = None,
        coarsened: Coarsened = None,
        design: SurveyDesign | None = None,
    ) -> "Table":
        """Cross-classify the subjects of a panel that has one row for each subject and time.

        Parameters
        ----------
        frame : data frame or dict of columns
            The long data. Two rows for one subject and time are an error.
        subject : name or list of names
            The columns that identify a subject.
        time : name
            The column that identifies the wave.
        answer : name or list of names
            The columns that are observed at each wave.
        constant : name or list of names, default ()
            Further variables that do not vary within a subject, such as a group.
        count : name, optional
            A column of frequencies, constant within a subject.
        levels : dict or list, optional
            The levels of some columns in their order, or one list for all answers. They hold for every time.
            Those of `time` give the order of the waves, where that is not plain.
        missing : {"error", "drop", "keep"}, default "error"
            Whether a subject who lacks a wave or an answer is an error, is left out, or is kept as missing at random.
        missing_values : value, list or dict, optional
            Codes that stand for no answer, such as -9 or "Refused": for all answers and constants, or by column.
            `missing` decides what becomes of their rows.
        metadata : pyreadstat metadata, optional
            The value labels, their order and the missing codes of an SPSS or Stata file. The data may also be the pair
            that pyreadstat returns.
        coarsened : dict, optional
            By column, labels that stand for several levels, such as {"a": {"1 or 2": [1, 2]}}. A value that is a list,
            tuple or set of levels needs no entry. `missing` decides what becomes of these rows too: "keep" takes them
            as coarsened at random. A tuple is a level itself if `levels` lists it, or the column has only tuples.
        design : SurveyDesign, optional
            How the subjects were sampled, in place of `count`. The counts are then the sums of the weights, and every
            fit to the table is design-based. Its columns are constant within a subject.

        Returns
        -------
        Table
            The `constant` variables, and then one named "answer_time" for each answer and time.

        Examples
        --------
        >>> import mphsparse as mph
        >>> long = {"id": [1, 1, 2, 2], "year": [2020, 2024, 2020, 2024], "vote": [1, 2, 2, 2]}
        >>> mph.Table.from_long(long, subject="id", time="year", answer="vote").names
        ('vote_2020', 'vote_2024')
        """
        survey = None
        if design is not None:
            frame, metadata, survey = read_long_survey(design, frame, missing_values, metadata, subject, time, count)
            count = WEIGHTS
        panel = read_long(frame, subject, time, answer, constant, count, levels, missing_values, metadata)
        return cls._from_rows(read_panel(panel, constant, count, missing, coarsened).drawn_by(survey))

    @classmethod
    def from_array(
        cls, counts: Matrix | pd.Series | pd.DataFrame, names: Names | None = None, levels: Levels = None
    ) -> "Table":
        """Make a table from an array of counts.

        Parameters
        ----------
        counts : array, sparse matrix, Series or DataFrame
            One axis a variable. The result of `pandas.crosstab` or `value_counts` brings its own labels.
        names : list of names, optional
            The name of each variable. By default those of the labels, else 0, 1, ...
        levels : dict or list, optional
            The levels of some variables in their order, or one list for all. By default the labels, else 1, 2, ...

        Returns
        -------
        Table
            The table.

        Examples
        --------
        >>> import mphsparse as mph
        >>> mph.Table.from_array([[30, 12], [0, 20]], names=["a", "b"], levels=["no", "yes"]).levels
        {'a': ['no', 'yes'], 'b': ['no', 'yes']}
        """
        if isinstance(counts, pd.Series | pd.DataFrame):
            count = object()  # a name that no variable can have
            table = cls.from_frame(crosstab_rows(counts, names, count), None, count, levels)
            return replace(table, rows=None)  # those were not the caller's rows
        shape, codes, values = array_entries(counts)
        variables = array_variables(shape, names, levels)
        if sp.issparse(counts) or not len(values):
            return cls.from_codes(variables, codes, values)
        return cls(variables, codes, values)  # a dense array's cells are already distinct and in order

    @classmethod
    def from_codes(
        cls,
        variables: Sequence[Variable],
        codes: Ints,
        counts: Floats,
        n_dropped: float = 0.0,
        *,
        rows: RowMap | None = None,
    ) -> "Table":
        """Make a table from rows of level codes, in any order and with repeats.

        Parameters
        ----------
        variables : list of Variable
            The variables, such as another table's `variables`.
        codes : ndarray of shape (rows, variables)
            The position of each level, or the number of levels for a missing answer. The codes of `sets` follow that.
        counts : ndarray of shape (rows,)
            The count of each row.
        n_dropped : float, default 0.0
            The count that was left out before.
        rows : RowMap, optional
            The rows of a data frame, each with its place among the rows of `codes`.

        Returns
        -------
        Table
            The table.
        """
        require_counts(counts)
        merged = cells.merge(codes, counts, code_shape(variables))
        largest = merged.codes.max(axis=0)
        variables = [  # a variable keeps its sets only while some row has one
            replace(variable, sets=()) if variable.sets and code <= len(variable) else variable
            for variable, code in zip(variables, largest.tolist(), strict=True)
        ]
        return cls(
            tuple(variables),
            merged.codes,
            merged.counts,
            n_dropped,
            incomplete=bool((largest >= [len(variable) for variable in variables]).any()),
            rows=None if rows is None else rows.regrouped(merged.places),
        )

    @property
    def design(self) -> SurveyDesign | None:
        """The survey design by which the subjects were sampled, if they have one."""
        return None if self.rows is None or self.rows.survey is None else self.rows.survey.design

    @cached_property
    def names(self) -> tuple[Hashable, ...]:
        """The names of the variables."""
        return tuple(variable.name for variable in self.variables)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each variable."""
        return tuple(len(variable) for variable in self.variables)

    @property
    def levels(self) -> dict[Hashable, list[Any]]:
        """The levels of each variable, in order."""
        return {variable.name: list(variable.levels) for variable in self.variables}

    @property
    def n_cells(self) -> int:
        """The number of cells, empty ones included."""
        return prod(self.shape)

    @property
    def total(self) -> float:
        """The sum of the counts."""
        return float(self.counts.sum())

    def axes(self, variables: Names) -> tuple[int, ...]:
        """Find the positions of some variables.

        Parameters
        ----------
        variables : name or list of names
            Distinct variables of the table.

        Returns
        -------
        tuple of int
            The position of each, from 0.
        """
        names = as_names(variables)
        axes = tuple(locate(name, self.names) for name in names)
        check_names(names, allow_none=True)
        return axes

    def margin(self, variables: Names) -> "Table":
        """Sum over all variables but some.

        Parameters
        ----------
        variables : name or list of names
            The variables to keep, in the order wanted.

        Returns
        -------
        Table
            The marginal table.
        """
        axes = list(self.axes(variables))
        kept = [self.variables[axis] for axis in axes]
        return Table.from_codes(kept, self.codes[:, axes], self.counts, self.n_dropped, rows=self.rows)

    def complete(self) -> "Table":
        """Leave out the rows that have a missing or coarsened answer.

        Returns
        -------
        Table
            The table of the complete rows. Its `n_dropped` includes the others.
        """
        whole = (self.codes < np.array(self.shape)).all(axis=1)
        n_dropped = self.n_dropped + float(self.counts[~whole].sum())
        return Table.from_codes(self.variables, self.codes, self.counts * whole, n_dropped, rows=self.rows)

    def require_complete(self, purpose: str) -> None:
        """Raise a `DataError` if the table has missing or coarsened answers.

        Parameters
        ----------
        purpose : str
            What has no place for them. The message begins with it.
        """
        if self.incomplete:
            raise DataError(f"{purpose} needs a table without missing answers or coarsened ones. Use table.complete().")

    def to_array(self) -> Floats:
        """List every cell, empty ones included.

        Returns
        -------
        ndarray
            The counts, with one axis a variable.
        """
        self.require_complete("An array")
        require_memory(8 * self.n_cells, f"An array of {count_text(self.n_cells)} cells", "Use to_frame() or margin().")
        array = np.zeros(self.n_cells)
        array[flat_index(self.codes, self.shape, range(len(self.shape)))] = self.counts
        return array.reshape(self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(self.to_array(), dtype)

    def to_frame(self, count: Hashable = "count") -> pd.DataFrame:
        """List the occupied cells.

        Parameters
        ----------
        count : name, default "count"
            The name of the column of counts.

        Returns
        -------
        pandas.DataFrame
            One row a cell, in C order. A variable whose order is not that of its numbers is a categorical column,
            which is ordered unless that order is merely alphabetical. A coarsened answer is the tuple of its levels.
        """
        if count in self.names:
            raise DataError(f"A variable is named {count!r}. Pass another name as count=.")
        columns = {own.name: column_of(own, codes) for own, codes in zip(self.variables, self.codes.T, strict=True)}
        return pd.DataFrame({**columns, count: self.counts.copy()})

    def __repr__(self) -> str:
        variables = listing((f"{name} ({size})" for name, size in zip(self.names, self.shape, strict=True)), 8)
        dropped = f", {self.n_dropped:g} dropped" if self.n_dropped else ""
        if self.incomplete:
            kinds = "missing or coarsened" if any(variable.sets for variable in self.variables) else "missing"
            occupied = f"{len(self.counts):,} patterns, some with {kinds} answers"
        else:
            occupied = f"{len(self.counts):,} of {count_text(self.n_cells)} cells occupied"
        total = "total" if self.design is None else "survey-weighted total"
        return one_line(f"<Table of {variables}: {total} {self.total:g}, {occupied}{dropped}>")

    def _repr_html_(self) -> str:
        head = Table(self.variables, self.codes[:10], self.counts[:10], incomplete=self.incomplete)
        count = "count " if "count" in self.names else "count"
        rows = head.to_frame(count).to_html(index=False, max_cols=20)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(repr(self)[1:-1])}</p>{rows}</div>'


Counts: TypeAlias = Table | Matrix | pd.Series | pd.DataFrame  # what `as_table` takes


def rows_of(table: Table) -> RowMap:
    """The rows of the frame that a table was made from; if it keeps none, those of its `to_frame`."""
    return table.rows or RowMap(pd.RangeIndex(len(table.counts)), weights=table.counts)


def as_table(table: Any) -> Table:
    """A table, from one or from an array of counts. A data frame counts as an array only if it is a crosstab."""
    if isinstance(table, Table):
        return table
    if not is_crosstab(table) and (hasattr(table, "columns") or isinstance(table, dict)):
        raise DataError("Make a table first: Table.from_frame(frame) for rows of data, or Table.from_array for counts.")
    return Table.from_array(table)
