"""Response patterns with their groups and covariates, for latent class models."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data import cells
from mphsparse.data.codebook import NO_CODES, Codebook, Metadata, MissingValues, frame_and_metadata
from mphsparse.data.common_levels import warn_of_items
from mphsparse.data.covariate_doubts import covariate_doubts
from mphsparse.data.doubts import warn_of_levels
from mphsparse.data.formulas import Encoding
from mphsparse.data.frames import as_names, as_pandas, locate, with_arrow_categories
from mphsparse.data.levels import Variable, encode, require_answered
from mphsparse.data.numbering import a_row_of_each
from mphsparse.data.partitions import Partitions
from mphsparse.data.row_map import RowMap
from mphsparse.data.slips import warn_of_roles
from mphsparse.data.survey import Survey
from mphsparse.data.survey_design import SurveyDesign
from mphsparse.data.survey_reading import read_survey
from mphsparse.data.table import Table, rows_of
from mphsparse.data.table_weights import on_sample_scale
from mphsparse.data.tabulate import (
    WEIGHTS,
    Levels,
    Missing,
    RowRules,
    chosen_columns,
    classify,
    codes_of,
    levels_by_name,
)
from mphsparse.errors import DataError, ModelError
from mphsparse.linalg.cell_codes import code_type
from mphsparse.linalg.least_squares import dependent_columns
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
        return self.merged_with_places(shape)[0]

    def merged_with_places(self, shape: tuple[int, ...]) -> tuple["Patterns", Ints]:
        """The distinct rows, and the place of each row among them."""
        keys = self.codes
        sizes = [size + 1 for size in shape]
        covariate_pattern = self.covariate_pattern
        if covariate_pattern.any():
            keys = np.column_stack([covariate_pattern, keys])
            sizes = [int(covariate_pattern.max()) + 1, *sizes]
        distinct, places = cells.distinct(keys, sizes)
        a_row_of = a_row_of_each(places)
        codes = distinct[:, keys.shape[1] - len(shape) :].astype(self.codes.dtype, copy=False)
        return Patterns(codes, self.groups[a_row_of], self.X[a_row_of], np.bincount(places, self.counts)), places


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
        known = _complete(frame, self.encoding)
        if known.any():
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
    codebook: Codebook = NO_CODES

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

    def read(self, data: Any) -> tuple[Patterns, pd.Index]:
        """New rows, and their index."""
        frame = data.to_frame(object()) if isinstance(data, Table) else data
        frame = self.codebook.read_new(frame)
        codes = np.array([codes_of(frame, item) for item in self.items], code_type([n + 1 for n in self.shape])).T
        groups = np.zeros(len(frame), int) if self.group is None else codes_of(frame, self.group).astype(int)
        X = np.zeros((len(frame), 0)) if self.covariates is None else self.covariates.of_new(frame, groups)
        return Patterns(codes, groups, X, np.ones(len(frame))), frame.index


@dataclass(frozen=True, eq=False)
class PatternData:
    """The data of a latent class model as they were read.

    `rows` has one pattern for each label of `index`, with the count zero if it is left out. `distinct` are the patterns
    that are fitted, and `places` leads to them from those rows. If the data were a `table`, its cells were the rows.
    """

    schema: ItemSchema
    rows: Patterns
    index: pd.Index
    distinct: Patterns
    places: RowMap
    n_dropped: float
    table: Table | None = None

    @property
    def row_map(self) -> RowMap:
        """From the rows of the caller's frame to the distinct patterns."""
        return self.places if self.table is None else rows_of(self.table).through(self.places)

    def drawn_by(self, survey: Survey) -> "PatternData":
        """With the survey of the rows, and their weights scaled to average one."""
        factor = self.places.sample_scale
        rows, distinct = (replace(own, counts=own.counts * factor) for own in (self.rows, self.distinct))
        return replace(self, rows=rows, distinct=distinct, places=replace(self.places.scaled(factor), survey=survey))


def read_patterns(
    data: Any,
    variables: Any,
    count: Hashable | None,
    levels: Levels,
    missing: Missing,
    group: Hashable | None,
    covariates: str | None,
    missing_values: MissingValues = None,
    metadata: Metadata = None,
    design: SurveyDesign | None = None,
) -> PatternData:
    """Read a `Table` or a data frame. The arguments are those of `latent_class`."""
    if isinstance(data, Table):
        if count is not None or levels is not None:
            raise DataError("count= and levels= go with a data frame. A table has its own.")
        if missing_values is not None or metadata is not None:
            raise DataError("missing_values= and metadata= go with a data frame. Pass them to Table.from_frame.")
        if design is not None:
            raise DataError("design= goes with a data frame. Pass it to Table.from_frame.")
        return _read_table(on_sample_scale(data), variables, group, covariates)

    frame, metadata = frame_and_metadata(data, metadata)
    frame = with_arrow_categories(as_pandas(frame))
    survey = None
    if design is not None:
        frame, survey = read_survey(design, frame, missing_values, metadata, count=count)
        count = WEIGHTS
    columns = list(frame.columns)
    formula = _formula(covariates, columns)
    rules = _rules(columns, variables, count, missing, group, formula, () if survey is None else survey.columns)
    declared = levels_by_name(levels, list(rules.answers), columns)
    codebook = Codebook.of(frame, [*rules.answers, *rules.required], missing_values, metadata, declared, [count])
    read = _read_rows(codebook.cleaned(frame), rules, declared, group, formula, codebook)
    return read if survey is None else read.drawn_by(survey)


def _read_table(table: Table, variables: Any, group: Hashable | None, covariates: str | None) -> PatternData:
    count = object()  # a name that no variable can have
    frame = table.to_frame(count)
    formula = _formula(covariates, list(frame.columns))
    rules = _rules(list(frame.columns), variables, count, "keep", group, formula)
    read = _read_rows(frame, rules, dict(zip(table.names, table.variables, strict=True)), group, formula, None)
    return replace(read, table=table, n_dropped=read.n_dropped + table.n_dropped)


def _rules(
    columns: list[Hashable],
    variables: Any,
    count: Hashable | None,
    missing: Missing,
    group: Hashable | None,
    formula: Encoding | None,
    of_design: Sequence[Hashable] = (),
) -> RowRules:
    required = [*([] if group is None else [group]), *(formula.sources if formula else [])]
    return RowRules(_item_names(columns, variables, count, group, [*required, *of_design]), missing, count, required)


def _read_rows(
    frame: pd.DataFrame,
    rules: RowRules,
    declared: Mapping[Any, Any],
    group: Hashable | None,
    formula: Encoding | None,
    codebook: Codebook | None,
) -> PatternData:
    """Read cleaned rows. Without a `codebook` they are the cells of a table, which was checked when it was made."""
    found = classify(frame, rules, declared)
    counts = found.counts
    kept = counts > 0

    codes = codebook or NO_CODES
    schema = ItemSchema(tuple(map(codes.scored, found.variables)), None, codebook=codes)
    groups = np.zeros(len(frame), int)
    if group is not None:
        grouping, _ = encode(group, frame[group], declared.get(group))
        schema = replace(schema, group=codes.scored(grouping))
        groups = codes_of(frame, grouping).astype(int)
    _require_observed(schema, groups[kept])

    # A table's levels are not declared for covariates, since that would make the numeric ones categorical.
    covariate_levels = None if codebook is None else declared
    if codebook is not None:
        has_counts = rules.weight is not None
        misplaced = warn_of_roles(frame, schema.items, len(frame), has_counts=has_counts, covariates=rules.required)
        classifying = [*schema.items, *([] if schema.group is None else [schema.group])]
        warn_of_levels(classifying, lambda own: np.bincount(codes_of(frame, own), counts), codebook, skip=misplaced)
    warn_of_items(schema.items)

    X = np.zeros((len(frame), 0))
    if formula:
        design = Covariates.of(formula, frame[kept], covariate_levels, schema.group, groups[kept])
        if codebook is not None:
            covariate_doubts(Partitions([frame[kept]]), [formula], declared, codebook)
        schema = replace(schema, covariates=design)
        X = np.full((len(frame), len(design.names)), np.nan)
        X[kept] = design.matrix(frame[kept], groups[kept])
        with suppress(DataError, ModelError):  # the rows that are left out may have levels of their own
            X[~kept] = design.of_new(frame[~kept], groups[~kept])

    rows = Patterns(found.codes, groups, X, counts)
    kept_rows = rows if kept.all() else rows.take(np.flatnonzero(kept))
    distinct, places = kept_rows.merged_with_places(schema.shape)
    row_map = RowMap.of_kept(frame.index, found.weights).regrouped(places)
    return PatternData(schema, rows, frame.index, distinct, row_map, found.n_dropped)


def _formula(text: Any, columns: list[Hashable]) -> Encoding | None:
    if text is None:
        return None
    if not isinstance(text, str):
        raise DataError(f"covariates= is a formula such as 'age + sex', not {text!r}.")
    return Encoding.parse(text, {}, 1, columns)


def _item_names(
    columns: list[Hashable], variables: Any, count: Hashable | None, group: Hashable | None, used: list[Hashable]
) -> list[Hashable]:
    """The items, checked together with the group. By default they are the columns that have no other use."""
    if variables is None:
        names = [name for name in columns if name not in used and (count is None or name != count)]
    else:
        names = as_names(variables)
    chosen_columns(columns, names if group is None or not names else [*names, group], count)
    return names


def _require_observed(schema: ItemSchema, groups: Ints) -> None:
    """Refuse no rows, an item that has no levels, and a group that has no rows."""
    if not len(groups):
        raise DataError("The table is empty: no row is left with a positive count.")
    require_answered(schema.items)
    sizes = np.bincount(groups, minlength=schema.n_groups)
    if schema.group is not None and not sizes.all():
        level = schema.group.levels[sizes.argmin()]
        raise DataError(f"The group {schema.group.name}={level} is empty. Drop the unused level.")
