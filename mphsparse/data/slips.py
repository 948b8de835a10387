"""Warnings about columns that have the wrong role: counts that were not declared, and identifiers among the answers."""

import re
from collections.abc import Hashable, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.answer_sets import hashable
from mphsparse.data.frames import as_pandas
from mphsparse.data.levels import Variable
from mphsparse.errors import DataWarning, warn

# What pandas, Polars, Arrow, R, SAS, Stata and people call a column of frequencies.
_COUNT_NAME = re.compile(r"_?(n|nn|n_?obs|counts?|count_all|\w+_count|cnt|freqs?|frequency|len|size|cases)_?", re.I)
_ID_NAME = re.compile(r"(.*[_ .])?(id|ID|Id)|.*[a-z](ID|Id)|(case|resp|p)id|subject|respondent|Unnamed: 0|index")

_MOST_ROWS_OF_COUNTS = 100_000  # longer frames are not searched, so that reading them is not slowed
# Subjects would repeat a combination if there were this few for each row. Rows of counts never do.
_MOST_CELLS_PER_ROW = 20
_MOST_DISTINCT_SHARE = 2 / 3  # of the rows; a column with more distinct values does not classify them
_LEAST_LARGE_COUNT = 10  # a column of another name needs a value this large, or it may be one more answer
_FEWEST_CELLS = 4  # of a two-way table
_MOST_TYPED_CELLS = 256  # a table this small may have been typed in, with any name for its counts
_MOST_LISTED_LEVELS = 400  # counts may come with one row for each age, year or day of a year
_FEWEST_IDENTIFIERS = 20  # fewer distinct values may be categories, even if each occurs once
_IDENTIFIER_SHARE = 0.9  # of the rows; it allows for some subjects that were entered twice


def warn_of_roles(
    frame: Any,
    variables: Sequence[Variable],
    n_rows: int,
    *,
    has_counts: bool,
    covariates: Sequence[Hashable] = (),
    named_in: str = "variables=",
) -> list[Hashable]:
    """Warn of a forgotten count column in a pandas or Dask frame, and of an identifier among the `variables`.

    `named_in` is the argument that chooses the variables. The result names the columns that were warned of.
    """
    count = None if has_counts else _forgotten_count(frame, variables, covariates, n_rows)
    if count is not None:
        is_variable = any(variable.name == count for variable in variables)
        to_keep = "levels= for it" if is_variable else "a frame without it"
        warn(
            f"Column {count!r} looks like frequencies: no two rows agree in the other columns. Each row is taken as "
            f"one subject. Pass count={count!r}, or {to_keep} if it holds no counts.",
            DataWarning,
        )
    misplaced = [] if count is None else [count]
    n_answers = sum(variable.name not in misplaced for variable in variables)
    rows_are_cells = has_counts or count is not None
    if n_answers == 1 and rows_are_cells:  # a one-way table has a row for each level
        return misplaced
    for variable in variables:
        if variable.name not in misplaced and _is_identifier(variable, n_rows, rows_are_cells):
            misplaced.append(variable.name)
            warn(
                f"Column {variable.name!r} looks like an identifier: it has {len(variable):,} levels in {n_rows:,} "
                f"rows. Name only the answers in {named_in}, or pass levels= if these are its categories.",
                DataWarning,
            )
    return misplaced


def _is_identifier(variable: Variable, n_rows: int, rows_are_cells: bool) -> bool:
    if variable.stated or len(variable) < _FEWEST_IDENTIFIERS:
        return False
    has_a_level_a_row = _IDENTIFIER_SHARE * n_rows <= len(variable) and n_rows >= _FEWEST_IDENTIFIERS
    may_list_its_levels = rows_are_cells and len(variable) <= _MOST_LISTED_LEVELS
    return (has_a_level_a_row and not may_list_its_levels) or bool(_ID_NAME.fullmatch(str(variable.name)))


def _forgotten_count(
    frame: Any, variables: Sequence[Variable], covariates: Sequence[Hashable], n_rows: int
) -> Hashable | None:
    """A column that holds the frequency of each combination of the others, if there plainly is one."""
    if not 1 < n_rows <= _MOST_ROWS_OF_COUNTS:
        return None
    has_a_role = {*covariates, *(variable.name for variable in variables if variable.stated)}
    candidates = [name for name in frame.columns if name not in has_a_role]
    named = [name for name in candidates if _COUNT_NAME.fullmatch(str(name))]
    sizes = sorted(len(variable) for variable in variables)
    may_be_a_grid = _FEWEST_CELLS <= n_rows <= _MOST_TYPED_CELLS and n_rows % max(1, prod(sizes[:-1])) == 0
    if not named and not (may_be_a_grid and len(frame.columns) > 2):
        return None

    rows = as_pandas(frame)
    used = [*(variable.name for variable in variables), *covariates]
    rows = rows.copy(deep=False)
    for name in used:
        rows[name] = hashable(rows[name])
    for name in named:
        if _holds_counts(rows[name]) and _lists_cells(rows.dropna(how="all"), name, used):
            return name
    return _count_of_grid(rows, candidates, used) if may_be_a_grid else None


def _count_of_grid(rows: pd.DataFrame, candidates: Sequence[Hashable], used: Sequence[Hashable]) -> Hashable | None:
    """A column of large whole numbers, beside columns that list each of their combinations once."""
    n_values = {name: len(rows[name].unique()) for name in used}
    for name in candidates:
        others = [other for other in n_values if other != name]
        is_a_grid = len(others) > 1 and prod(n_values[other] for other in others) == len(rows)
        if is_a_grid and _holds_large_counts(rows[name]) and not rows.duplicated(others).any():
            return name
    return None


def _holds_counts(column: pd.Series) -> bool:
    has_numbers = column.dtype.kind in "fiu" and column.count() > 0
    return bool(has_numbers and column.min() >= 0 and column.max() > 1)


def _holds_large_counts(column: pd.Series) -> bool:
    """Whole numbers that are neither answers on a scale nor serial numbers."""
    if not _holds_counts(column) or _ID_NAME.fullmatch(str(column.name)):
        return False
    values = np.unique(column.dropna().to_numpy(float))
    is_serial = len(set(np.diff(values))) == 1 and len(values) == len(column)
    return bool((values % 1 == 0).all()) and values[-1] >= _LEAST_LARGE_COUNT and len(values) > 2 and not is_serial


def _lists_cells(rows: pd.DataFrame, count: Hashable, used: Sequence[Hashable]) -> bool:
    """Whether the rows are the distinct cells of a table of the other columns, some of which may be unused."""
    others = [name for name in rows.columns if name != count]
    try:
        n_values = {name: rows[name].nunique(dropna=False) for name in others}
    except TypeError:  # a column of lists, which no table of counts has
        return False
    if len(others) == 1:
        return n_values[others[0]] == len(rows) and (count in used or others[0] in used)
    keys = [name for name in others if n_values[name] <= _MOST_DISTINCT_SHARE * len(rows)]
    if not keys or any(name not in keys for name in used if name != count):
        return False
    is_dense = prod(n_values[name] for name in keys) <= _MOST_CELLS_PER_ROW * len(rows)
    are_patterns = len(keys) == len(others) and set(keys) <= set(used)  # many items, and nothing else but the count
    return (is_dense or are_patterns) and not rows.duplicated(keys).any()
