"""Response patterns with their groups and covariates, for latent class models."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mphsparse.data import cells
from mphsparse.data.formulas import Encoding
from mphsparse.data.frames import as_names, as_pandas, locate
from mphsparse.data.levels import Variable, encode, require_answered
from mphsparse.data.partitions import Partitions
from mphsparse.data.table import Table
from mphsparse.data.tabulate import Levels, chosen_columns, classified, levels_by_name
from mphsparse.errors import DataError, ModelError
from mphsparse.linalg.least_squares import dependent_columns
from mphsparse.linalg.margin_operator import code_type
from mphsparse.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Patterns:
    """Rows of answers. The code of a missing answer or group is its variable's number of levels. A row of X that has
    a missing covariate is NaN; without covariates X has no columns."""

    codes: Ints
    groups: Ints
    X: Floats
    counts: Floats

    def take(self, rows: Ints) -> "Patterns":
        """Some of the rows."""
        return Patterns(cells.take(self.codes, rows), self.groups[rows], self.X[rows], self.counts[rows])

    @property
    def covariate_pattern(self) -> Ints:
        """A number for each distinct group and row of X."""
        if not self.X.shape[1]:
            return self.groups
        return np.unique(np.column_stack([self.groups, self.X]), axis=0, return_inverse=True)[1].ravel()

    def merged(self, shape: tuple[int, ...]) -> "Patterns":
        """The distinct rows, in an order that does not depend on theirs."""
        covariate_pattern = self.covariate_pattern
        codes, sizes = self.codes, [size + 1 for size in shape]
        if covariate_pattern.any():
            codes, sizes = np.column_stack([covariate_pattern, codes]), [int(covariate_pattern.max()) + 1, *sizes]
        distinct, place = cells.distinct(codes, sizes)
        rows = np.empty(len(distinct), int)
        rows[place] = np.arange(len(place))
        return replace(self.take(rows), counts=np.bincount(place, self.counts))


@dataclass(frozen=True, eq=False)
class Covariates:
    """The columns of X: those of a formula, and then a dummy for each of the groups `dummies`."""

    encoding: Encoding
    dummies: Ints
    names: tuple[str, ...]

    @classmethod
    def of(cls, formula: Encoding, frame: Any, levels: Any, group: Variable | None, groups: Ints) -> "Covariates":
        """Learn the encoding from the rows that are fitted. A group has a dummy unless the formula implies it."""
        encoding = formula.fitted(Partitions([frame]), frame, levels)
        names = tuple(encoding.columns(frame[:1], 0))
        if not names or any(name.startswith("offset(") for name in names):
            raise ModelError(f"The formula {formula.text!r} must have at least one column, and no offset.")
        if group is None:
            return cls(encoding, np.zeros(0, int), names)
        every = np.roll(np.arange(len(group)), -1)  # with the first group last, so that it is the baseline
        implied = dependent_columns(cls(encoding, every, names).matrix(frame, groups))
        dummies = every[~np.isin(len(names) + np.arange(len(every)), implied)]
        return cls(encoding, dummies, (*names, *(f"{group.name}={group.levels[g]}" for g in dummies)))

    def matrix(self, frame: Any, groups: Ints) -> Floats:
        """X, with NaN in the rows that lack a covariate."""
        known = _complete(frame, self.encoding)
        columns = self.encoding.columns(frame[known], 0).values()
        own = np.column_stack([np.ones(known.sum()) if x is None else x for x in columns])
        if not np.isfinite(own).all():
            raise DataError(f"The covariates {self.encoding.text!r} must be finite.")
        X = np.full((len(frame), len(columns) + len(self.dummies)), np.nan)
        X[known] = np.column_stack([own, groups[known, None] == self.dummies])
        return X

    def of_new(self, frame: Any, groups: Ints) -> Floats:
        """X for rows that were not fitted."""
        self.encoding.require_rowwise("evaluated on new rows")
        if (known := _complete(frame, self.encoding)).any():
            self.encoding.require_known_levels(frame[known])
        return self.matrix(frame, groups)


def _complete(frame: Any, encoding: Encoding) -> Bools:
    """Which rows have all their covariates."""
    places = [locate(name, list(frame.columns), "column") for name in encoding.sources]
    return frame.iloc[:, places].notna().all(axis=1).to_numpy(bool)


@dataclass(frozen=True, eq=False)
class ItemSchema:
    """How rows are read: the items, the grouping variable, and the covariates."""

    items: tuple[Variable, ...]
    group: Variable | None
    covariates: Covariates | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each item."""
        return tuple(map(len, self.items))

    @property
    def n_groups(self) -> int:
        """One, if there is no grouping variable."""
        return 1 if self.group is None else len(self.group)

    def placed(self, rows: Patterns) -> Bools:
        """Which rows have their group and their covariates."""
        return (rows.groups < self.n_groups) & ~np.isnan(rows.X).any(axis=1)

    def read(self, data: Any) -> tuple[Patterns, Any]:
        """New rows, and their index."""
        frame, columns = data.to_frame(object()) if isinstance(data, Table) else as_pandas(data), []
        for variable in self.items if self.group is None else (*self.items, self.group):
            column = frame.iloc[:, locate(variable.name, list(frame.columns), "column")]
            columns.append(encode(variable.name, column, variable.levels)[1] % (len(variable) + 1))
        codes = np.array(columns[: len(self.items)], code_type([size + 1 for size in self.shape])).T
        groups = np.zeros(len(frame), int) if self.group is None else columns[-1].astype(int)
        X = np.zeros((len(frame), 0)) if self.covariates is None else self.covariates.of_new(frame, groups)
        return Patterns(codes, groups, X, np.ones(len(frame))), frame.index


def _formula(text: Any, columns: list[Hashable]) -> Encoding | None:
    if text is not None and not isinstance(text, str):
        raise DataError(f"covariates= is a formula such as 'age + sex', not {text!r}.")
    return None if text is None else Encoding.parse(text, {}, 1, columns)


def read_patterns(
    data: Any, variables: Any, count: Hashable | None, levels: Levels, missing: str, group: Hashable | None,
    covariates: str | None,
) -> tuple[ItemSchema, Patterns, Any, float]:  # fmt: skip
    """The schema, its rows, their index and the count that is left out, from a `Table` or a data frame.

    A row that is left out has the count zero.
    """
    if tabled := isinstance(data, Table):
        if count is not None or levels is not None:
            raise DataError("count= and levels= go with a data frame. A table has its own.")
        count, levels, missing = object(), data.levels, "keep"
    frame = data.to_frame(count) if tabled else as_pandas(data)
    formula = _formula(covariates, columns := list(frame.columns))
    used = [name for name in (count, group) if name is not None] + (formula.sources if formula else [])
    names = [name for name in columns if name not in used] if variables is None else as_names(variables)
    every = chosen_columns(columns, names if group is None or not names else [*names, group], count)
    found, codes, counts, dropped = classified(frame, every, count, levels_by_name(levels, names, columns), missing)
    schema = ItemSchema(tuple(found[: len(names)]), None if group is None else found[-1])
    codes, groups = codes[:, : len(names)], np.zeros(len(frame), int) if group is None else codes[:, -1].astype(int)
    absent = ~_complete(frame, formula) if formula else np.zeros(len(frame), bool)
    if missing == "error" and (refused := np.count_nonzero(counts[absent])):
        raise DataError(f"Covariates are missing in {refused} rows. Pass missing='drop' or 'keep' to leave those out.")
    if group is not None:
        absent |= (groups == schema.n_groups) | (codes == np.array(schema.shape)).all(axis=1)
    dropped, counts = dropped + float(counts[absent].sum()) + (data.n_dropped if tabled else 0), counts * ~absent
    _require_observed(schema, groups[kept := counts > 0])
    X = np.zeros((len(frame), 0))
    if formula:
        stated = levels if isinstance(levels, Mapping) and not tabled else None
        design = Covariates.of(formula, frame[kept], stated, schema.group, groups[kept])
        schema, X = replace(schema, covariates=design), np.full((len(frame), len(design.names)), np.nan)
        X[kept] = design.matrix(frame[kept], groups[kept])
        with suppress(DataError, ModelError):  # the rows that are left out may have levels of their own
            X[~kept] = design.of_new(frame[~kept], groups[~kept])
    return schema, Patterns(codes, groups, X, counts), frame.index, dropped


def _require_observed(schema: ItemSchema, groups: Ints) -> None:
    """Refuse no rows, an item that has no levels, and a group that has no rows."""
    if not len(groups):
        raise DataError("The table is empty: no row is left with a positive count.")
    require_answered(schema.items)
    if schema.group is not None and not (sizes := np.bincount(groups, minlength=schema.n_groups)).all():
        level = schema.group.levels[sizes.argmin()]
        raise DataError(f"The group {schema.group.name}={level} is empty. Drop the unused level.")
