"""Response patterns with their groups and covariates, for latent class models."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mphsparse.arrays import Floats, Ints
from mphsparse.data import cells
from mphsparse.data.formulas import explained
from mphsparse.data.frames import as_names, as_pandas, locate
from mphsparse.data.levels import Variable, encode
from mphsparse.data.rows import Levels, chosen_columns, classified, levels_by_name
from mphsparse.data.table import Table
from mphsparse.errors import DataError, listing
from mphsparse.linalg.columns import code_type


@dataclass(frozen=True, eq=False)
class Patterns:
    """Rows of answers. The code of a missing answer is its item's number of levels. A row of X that has a missing
    covariate is NaN; without covariates X has no columns."""

    codes: Ints
    groups: Ints
    X: Floats
    counts: Floats

    def take(self, rows: Ints) -> "Patterns":
        """Some of the rows."""
        return Patterns(cells.take(self.codes, rows), self.groups[rows], self.X[rows], self.counts[rows])

    @property
    def strata(self) -> Ints:
        """A number for each distinct group and row of X."""
        if not self.X.shape[1]:
            return self.groups
        return np.unique(np.column_stack([self.groups, self.X]), axis=0, return_inverse=True)[1].ravel()

    def merged(self, shape: tuple[int, ...]) -> "Patterns":
        """The distinct rows, in an order that does not depend on theirs."""
        strata = self.strata
        codes, sizes = self.codes, [size + 1 for size in shape]
        if strata.any():
            codes, sizes = np.column_stack([strata, codes]), [int(strata.max()) + 1, *sizes]
        distinct, place = cells.distinct(codes, sizes)
        rows = np.empty(len(distinct), int)
        rows[place] = np.arange(len(place))
        return replace(self.take(rows), counts=np.bincount(place, self.counts))


@dataclass(frozen=True, eq=False)
class Survey:
    """How rows are read: the items, the grouping variable, and the encoding of the covariates."""

    items: tuple[Variable, ...]
    group: Variable | None
    spec: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each item."""
        return tuple(map(len, self.items))

    def read(self, data: Any) -> tuple[Patterns, Any]:
        """New rows, and their index."""
        frame = data.to_frame(object()) if isinstance(data, Table) else as_pandas(data)
        variables, columns = [*self.items, *filter(None, [self.group])], list(frame.columns)
        codes = [
            encode(v.name, frame[columns[locate(v.name, columns, "column")]], v.levels)[1] % (len(v) + 1)
            for v in variables
        ]
        X = np.zeros((len(frame), 0)) if self.spec is None else _design(self.spec, frame)[0]
        return self.patterns(
            np.array(codes, code_type([len(v) + 1 for v in variables])).T, X, np.ones(len(frame))
        ), frame.index

    def patterns(self, codes: Ints, X: Floats, counts: Floats) -> Patterns:
        """From codes that have the group last."""
        groups = np.zeros(len(codes), int) if self.group is None else codes[:, -1].astype(int)
        if self.group is not None and (groups[counts > 0] == len(self.group)).any():
            raise DataError(f"The group is missing in some rows of {self.group.name!r}. Leave those rows out.")
        return Patterns(codes[:, : len(self.items)], groups % (1 if self.group is None else len(self.group)), X, counts)


def _design(formula: Any, frame: Any) -> tuple[Floats, Any]:
    """The covariates of each row, by a formula or by its fitted encoding; and that encoding."""
    from formulaic import model_matrix
    from formulaic.errors import DataMismatchWarning

    frame = frame.rename(columns=str).reset_index(drop=True)
    with (
        explained(
            str(getattr(formula, "formula", formula)), f" The columns are {listing(map(repr, frame.columns), 20)}."
        ),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            matrix = model_matrix(formula, frame, context={}, na_action="drop")
        except DataMismatchWarning:
            raise DataError("A covariate has a level that the fitted data did not have.") from None
        X = np.array(matrix.reindex(frame.index), dtype=float)
    if np.isinf(X).any() or not X.shape[1]:
        raise DataError("The covariates must be finite, and have at least one column.")
    return X, matrix.model_spec


def read_survey(
    data: Any,
    variables: Any,
    count: Hashable | None,
    levels: Levels,
    missing: str,
    group: Hashable | None,
    covariates: str | None,
) -> tuple[Survey, Patterns, Any, float]:
    """The survey, its rows, their index and the count that is left out, from a `Table` or a data frame."""
    if isinstance(data, Table):
        if count is not None or levels is not None:
            raise DataError("count= and levels= go with a data frame. A table has its own.")
        count = object()
        survey, rows, index, dropped = read_survey(
            data.to_frame(count), variables, count, data.levels, "keep", group, covariates
        )
        return survey, rows, index, dropped + data.n_dropped
    frame = as_pandas(data)
    columns, X, spec = list(frame.columns), np.zeros((len(frame), 0)), None
    if covariates is not None:
        if not isinstance(covariates, str):
            raise DataError(f"covariates= is a formula such as 'age + sex', not {covariates!r}.")
        X, spec = _design(covariates if group is None else f"{covariates} + C(`{group}`)", frame)
    used = set() if spec is None else {str(name) for name in spec.required_variables}
    names = (
        [n for n in columns if n not in (count, group) and str(n) not in used]
        if variables is None
        else as_names(variables)
    )
    every = chosen_columns(columns, names if group is None or not names else [*names, group], count)
    found, codes, counts, dropped = classified(frame, every, count, levels_by_name(levels, every, columns), missing)
    survey, absent = (
        Survey(tuple(found[: len(names)]), None if group is None else found[-1], spec),
        np.isnan(X).any(axis=1),
    )
    if missing == "error" and (refused := np.count_nonzero(counts[absent])):
        raise DataError(f"Covariates are missing in {refused} rows. Pass missing='drop' or 'keep' to leave those out.")
    if group is not None and missing == "keep":
        absent |= (codes[:, :-1] == np.array(survey.shape)).all(axis=1)
    if not counts[~absent].any():
        raise DataError("The table is empty: no row is left with a positive count.")
    return survey, survey.patterns(codes, X, counts * ~absent), frame.index, dropped + float(counts[absent].sum())
