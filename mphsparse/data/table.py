"""A contingency table that holds its occupied cells only."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.data import cells
from mphsparse.data.frames import as_counts, as_names, as_pandas, locate
from mphsparse.data.levels import MISSING, Variable, declared_levels, distinct_values, encode, variables_from
from mphsparse.data.partitions import Partitions, is_dask
from mphsparse.data.tabulate import POLICIES, Levels, check_names, chosen_columns, classified, levels_by_name, to_wide
from mphsparse.errors import DataError, listing, require_choice
from mphsparse.linalg.margin_operator import code_type, flat_index
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import count_text, require_memory


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Counts of the joint levels of some variables. Build one with `from_frame` or `from_array`.

    `codes` has one row for each occupied cell, in C order, and `counts` its count; both are read-only.
    `n_dropped` is the total count of the rows that were left out for missing answers. If the table is
    `incomplete`, some rows have missing answers, whose code is the variable's number of levels.
    """

    variables: tuple[Variable, ...]
    codes: Ints
    counts: Floats
    n_dropped: float = 0.0
    incomplete: bool = False

    def __post_init__(self) -> None:
        codes, counts = self.codes, self.counts
        valid = isinstance(codes, np.ndarray) and isinstance(counts, np.ndarray) and codes.dtype.kind == "u"
        if (
            not valid
            or codes.shape != (len(counts), len(self.variables))
            or (codes.max(0, initial=0) >= np.add(self.shape, self.incomplete)).any()
        ):
            raise DataError("The codes do not match the variables. Use Table.from_frame or Table.from_array.")
        codes.flags.writeable = counts.flags.writeable = False

    @classmethod
    def from_frame(
        cls, frame: Any, variables: Any = None, count: Hashable | None = None, levels: Levels = None, *,
        missing: str = "error",
    ) -> "Table":  # fmt: skip
        """Cross-classify the rows of a data frame.

        `variables` defaults to every column but `count`; without `count`, a row is one subject. `levels` maps a
        variable to its levels in order, or is one list for all variables. `missing="drop"` leaves out the rows with
        a missing answer, and `missing="keep"` keeps them as missing at random. Rows without any answer are always
        left out. `n_dropped` counts what is left out.
        """
        require_choice("missing", missing, POLICIES)
        frame = frame if is_dask(frame) else as_pandas(frame)
        columns = list(frame.columns)
        names = chosen_columns(columns, variables, count)
        declared = levels_by_name(levels, names, columns)
        if not is_dask(frame):
            return cls.from_codes(*classified(frame, names, count, declared, missing))
        partitions = Partitions.of(frame)
        found = variables_from(partitions.map(distinct_values, names), names, declared)
        parts = partitions.map(_cells_of, names, count, {v.name: v.levels for v in found}, missing)
        codes, counts, dropped = zip(*parts, strict=True)
        return cls.from_codes(found, cells.join(codes), np.concatenate(counts), sum(dropped))

    @classmethod
    def from_long(
        cls, frame: Any, subject: Any, time: Hashable, answer: Any, constant: Any = (), count: Hashable | None = None,
        levels: Levels = None, *, missing: str = "error",
    ) -> "Table":  # fmt: skip
        """A table from panel data with one row for each subject and time. See `to_wide` for the variables' names.

        `count` is a column of weights, constant within a subject. The levels of an answer hold for all its times.
        """
        constant, answers = as_names(constant), as_names(answer)
        frame = as_pandas(frame)
        declared = dict(levels_by_name(levels, answers, list(frame.columns)))
        wide = to_wide(frame, subject, time, answers, constant if count is None else [*constant, count])
        waves = np.array_split(np.arange(len(constant) + (count is not None), wide.shape[1]), len(answers))
        for name, columns in zip(answers, waves, strict=True):
            own = declared.pop(name, None)
            if (variable := encode(name, frame[name], own)[0]).ordered:
                declared.update(dict.fromkeys(wide.columns[columns], variable.levels))
        return cls.from_frame(wide, None, count, declared, missing=missing)

    @classmethod
    def from_array(cls, counts: Any, names: Any = None, levels: Levels = None) -> "Table":
        """A table from an array of counts. Variables default to 0, 1, ... and their levels to 1..c.

        A pandas Series or DataFrame of counts, such as the result of `crosstab`, gives its labels.
        """
        if isinstance(counts, pd.Series | pd.DataFrame):
            return cls._from_labelled(counts, names, levels)
        if sp.issparse(counts):
            entries = sp.coo_array(counts)
            shape, places, values = entries.shape, entries.coords, as_counts(entries.data, "Counts")
        else:
            array = as_counts(counts, "Counts")
            if array.ndim == 0 or array.size == 0:
                raise DataError(f"The table is empty: the array of counts has the shape {array.shape}.")
            shape, places = array.shape, np.nonzero(array)
            values = array[places]
        names = list(range(len(shape))) if names is None else as_names(names)
        if len(names) != len(shape):
            raise DataError(f"There are {len(names)} names for an array of shape {shape}.")
        check_names(names)
        declared, variables = levels_by_name(levels, names, names), []
        for name, size in zip(names, shape, strict=True):
            labels = declared_levels(name, declared[name]) if name in declared else tuple(range(1, size + 1))
            if len(labels) != size:
                raise DataError(f"There are {len(labels)} levels for {name!r}, whose axis has the length {size}.")
            variables.append(Variable(name, labels))
        codes = np.array(places, code_type(shape)).T
        if sp.issparse(counts) or not len(values):
            return cls.from_codes(variables, codes, values)
        return cls(tuple(variables), codes, values)

    @classmethod
    def _from_labelled(cls, counts: Any, names: Any, levels: Levels) -> "Table":
        values = as_counts(counts, "Counts")
        axes = zip(counts.axes, np.indices(values.shape).reshape(values.ndim, -1), strict=True)
        labels = [axis.get_level_values(n)[rows] for axis, rows in axes for n in range(axis.nlevels)]
        if names is None:
            names = [n if index.name is None else index.name for n, index in enumerate(labels)]
        if len(names := as_names(names)) != len(labels):
            raise DataError(f"There are {len(names)} names for counts labelled by {len(labels)} variables.")
        check_names(names)
        if all(axis.get_level_values(0)[-1:].tolist() == ["All"] for axis in counts.axes):
            raise DataError("The counts end in the totals 'All'. Make the crosstab without margins=True.")
        frame, count = pd.DataFrame(dict(enumerate([*labels, values.ravel()]))), object()
        return cls.from_frame(frame.set_axis(pd.Index([*names, count], dtype=object), axis=1), names, count, levels)

    @classmethod
    def from_codes(cls, variables: Sequence[Variable], codes: Ints, counts: Floats, n_dropped: float = 0.0) -> "Table":
        """A table from rows of level codes, in any order and with repeats."""
        if not counts.any():
            raise DataError("The table is empty: no row is left with a positive count.")
        shape = [len(variable) for variable in variables]
        codes, counts = cells.merge(codes, counts, [size + 1 for size in shape])
        return cls(tuple(variables), codes, counts, n_dropped, bool((codes.max(axis=0) == shape).any()))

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

    def axes(self, variables: Any) -> tuple[int, ...]:
        """The positions of the named variables."""
        names = as_names(variables)
        axes = tuple(locate(name, self.names) for name in names)
        check_names(names, allow_none=True)
        return axes

    def margin(self, variables: Any) -> "Table":
        """The table of the named variables, in that order, summed over the others."""
        axes = list(self.axes(variables))
        return Table.from_codes([self.variables[a] for a in axes], self.codes[:, axes], self.counts, self.n_dropped)

    def complete(self) -> "Table":
        """Without the rows that have a missing answer."""
        whole = (self.codes < np.array(self.shape)).all(axis=1)
        return Table.from_codes(
            self.variables, self.codes, self.counts * whole, self.n_dropped + float(self.counts[~whole].sum())
        )

    def require_complete(self, purpose: str) -> None:
        """Refuse a use that has no place for missing answers."""
        if self.incomplete:
            raise DataError(f"{purpose} needs a table without missing answers. Use table.complete().")

    def to_array(self) -> Floats:
        """Every cell, as an array of `shape`."""
        self.require_complete("An array")
        require_memory(8 * self.n_cells, f"An array of {count_text(self.n_cells)} cells", "Use to_frame() or margin().")
        array = np.zeros(self.n_cells)
        array[flat_index(self.codes, self.shape, range(len(self.shape)))] = self.counts
        return array.reshape(self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(self.to_array(), dtype)

    def to_frame(self, count: Hashable = "count") -> Any:
        """The occupied cells, one a row, with their counts in the column `count`. Text levels keep their order."""
        if count in self.names:
            raise DataError(f"A variable is named {count!r}. Pass another name as count=.")
        columns = {}
        for variable, codes in zip(self.variables, self.codes.T, strict=True):
            labels = pd.Index(variable.levels, tupleize_cols=False)
            keep_order = variable.ordered and not (variable.numeric and labels.is_monotonic_increasing)
            column = pd.Categorical.from_codes(np.where(codes < len(variable), codes.astype(int), MISSING), labels)
            columns[variable.name] = column if keep_order else np.asarray(column)
        return pd.DataFrame({**columns, count: self.counts.copy()})

    def __repr__(self) -> str:
        variables = listing((f"{name} ({size})" for name, size in zip(self.names, self.shape, strict=True)), 8)
        dropped = f", {self.n_dropped:g} dropped" if self.n_dropped else ""
        occupied = f"{len(self.counts):,} of {count_text(self.n_cells)} cells occupied"
        occupied = f"{len(self.counts):,} patterns, some with missing answers" if self.incomplete else occupied
        return f"<Table of {variables}: total {self.total:g}, {occupied}{dropped}>"

    def _repr_html_(self) -> str:
        head = Table(self.variables, self.codes[:10], self.counts[:10], incomplete=self.incomplete)
        rows = head.to_frame("count" + " " * ("count" in self.names)).to_html(index=False, max_cols=20)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(repr(self)[1:-1])}</p>{rows}</div>'


def _cells_of(frame: Any, *arguments: Any) -> tuple[Ints, Floats, float]:
    """The occupied cells of one partition."""
    variables, codes, counts, dropped = classified(frame, *arguments)
    return *cells.merge(codes, counts, [len(variable) + 1 for variable in variables]), dropped


def cell_index(variables: Sequence[Variable], codes: Ints) -> Any:
    """A pandas index that labels the cells."""
    levels = [pd.Index(variable.levels, tupleize_cols=False, name=variable.name) for variable in variables]
    if len(levels) == 1:
        return levels[0][codes[:, 0]]
    return pd.MultiIndex(levels, list(codes.T), names=[level.name for level in levels], verify_integrity=False)


def cell_text(variables: Sequence[Variable], codes: Iterable[Any]) -> str:
    """One cell, for a label or a message."""
    return ", ".join(f"{v.name}={v.levels[code]}" for v, code in zip(variables, codes, strict=True))


def as_table(table: Any) -> Table:
    """A table, from one or from an array of counts. A data frame counts as an array only if it is a crosstab."""
    if isinstance(table, Table):
        return table
    crosstab = isinstance(table, pd.DataFrame) and None not in (*table.index.names, *table.columns.names)
    if not crosstab and (hasattr(table, "columns") or isinstance(table, dict)):
        raise DataError("Make a table first: Table.from_frame(frame) for rows of data, or Table.from_array for counts.")
    return Table.from_array(table)
