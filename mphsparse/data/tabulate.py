"""From the rows of a data frame to level codes and weights, under one set of rules for missing values.

Tables, regressions and latent class models all read their rows here. A missing answer has as its code the number of
its variable's levels, and the codes of coarsened answers follow that.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd

from mphsparse.data.coarsened import SetReader
from mphsparse.data.frames import as_counts, as_names, locate
from mphsparse.data.levels import MISSING, Variable, code_shape, encode
from mphsparse.errors import DataError, listing, require_choice
from mphsparse.linalg.cell_codes import code_type
from mphsparse.runtime import threads
from mphsparse.runtime.arrays import Bools, Floats, Ints

Levels: TypeAlias = Mapping[Any, Iterable[Any]] | Iterable[Any] | None
Missing: TypeAlias = Literal["error", "drop", "keep"]
WEIGHTS = "(weights)"  # the column that is added to a frame for weights that were passed as an array
CLUSTER = "(cluster)"  # the same for clusters


@dataclass(frozen=True)
class RowRules:
    """Which columns are read, and what becomes of a row that lacks a value.

    A row may take part without some of its `answers`, if `missing` is "keep" or `keep_incomplete` is set. It never can
    without one of the `required` columns: covariates, groups and clusters. Such a row is an error if `missing` is
    "error", and is left out otherwise. A missing `weight` is an error, unless that column is also `required`.
    """

    answers: Sequence[Hashable]
    missing: Missing
    weight: Hashable | None = None
    required: Sequence[Hashable] = ()
    keep_incomplete: bool = False

    def __post_init__(self) -> None:
        require_choice("missing", self.missing, get_args(Missing))

    @property
    def keeps_incomplete(self) -> bool:
        """Whether a row that has only some answers takes part."""
        return self.keep_incomplete or self.missing == "keep"


class Selection(NamedTuple):
    """The weight of each row, which is zero if it is left out, or None if all are one; and the weight left out."""

    weights: Floats | None
    n_dropped: float


class Classified(NamedTuple):
    """The variables, the rows x variables codes, and the `Selection` of the rows."""

    variables: list[Variable]
    codes: Ints
    weights: Floats | None
    n_dropped: float

    @property
    def counts(self) -> Floats:
        """`weights`, written out."""
        return np.ones(len(self.codes)) if self.weights is None else self.weights


def classify(
    frame: pd.DataFrame, rules: RowRules, declared: Mapping[Any, Any], reader: SetReader | None = None
) -> Classified:
    """Find the levels of the answers, unless they are `declared`; code them; and select the rows.

    Without a `reader` of them, coarsened answers are refused.
    """
    read = encode if reader is None else reader.encode
    variables = []
    columns = []
    unanswered = {}
    for name in rules.answers:
        variable, codes = read(name, frame[name], declared.get(name))
        codes = codes.astype(np.min_scalar_type(-variable.n_codes))  # narrow, as a frame may have many columns
        if variable.sets and rules.missing == "drop":
            codes[codes > len(variable)] = MISSING
        if codes.min(initial=0) == MISSING:
            unanswered[name] = codes == MISSING
            codes[unanswered[name]] = len(variable)
        variables.append(variable)
        columns.append(codes)
    all_codes = np.array(columns, code_type(code_shape(variables))).T
    found = Classified(variables, all_codes, *select_rows(frame, rules, unanswered))
    if not rules.keeps_incomplete:
        _refuse_coarsened(found)
    return found


def _refuse_coarsened(found: Classified) -> None:
    for variable, codes in zip(found.variables, found.codes.T, strict=True):
        if not variable.sets:
            continue
        coarsened = codes[(codes > len(variable)) & (found.counts > 0)]
        if len(coarsened):
            raise DataError(
                f"Column {variable.name!r} has answers that are one of several levels, such as "
                f"{variable.answers[coarsened[0]]!r}. Pass missing='drop' to leave those rows out, or missing='keep' "
                "to use them, as coarsened at random."
            )


def codes_of(frame: pd.DataFrame, variable: Variable) -> Ints:
    """The codes of a variable whose levels are already known."""
    column = frame.iloc[:, locate(variable.name, list(frame.columns), "column")]
    codes = encode(variable.name, column, variable)[1]
    return np.where(codes == MISSING, len(variable), codes) if codes.min(initial=0) == MISSING else codes


def level_counts(frame: pd.DataFrame, variable: Variable) -> Floats:
    """The number of rows with each level of a variable whose levels are already known."""
    return np.bincount(codes_of(frame, variable), minlength=len(variable) + 1)[:-1].astype(float)


def select_rows(frame: pd.DataFrame, rules: RowRules, unanswered: Mapping[Hashable, Bools] | None = None) -> Selection:
    """Apply the rules. `unanswered` is the result of `gaps_in` for the answers, if that is already known."""
    if unanswered is None:
        unanswered = gaps_in(frame, rules.answers)
    lacking = gaps_in(frame, rules.required)
    if not unanswered and not lacking:
        return Selection(_weights(frame, rules, None), 0.0)

    no_rows = np.zeros(len(frame), bool)
    no_answer = np.all([unanswered.get(name, no_rows) for name in rules.answers], axis=0)
    blank = _blank_rows(frame) if no_answer.any() else no_rows
    weights = _weights(frame, rules, blank | lacking.get(rules.weight, no_rows))
    if weights is None:
        weights = np.ones(len(frame))

    # These rows hold nothing that the user could want used, so they are left out without an error.
    empty = no_answer if rules.keeps_incomplete else blank
    faults = lacking if rules.keeps_incomplete else {**unanswered, **lacking}
    if rules.missing == "error":
        _refuse({name: gaps & ~empty & (weights > 0) for name, gaps in faults.items()}, rules)
    dropped = np.any([empty, *faults.values()], axis=0)
    return Selection(weights * ~dropped, float(weights[dropped].sum()))


def gaps_in(frame: pd.DataFrame, names: Iterable[Hashable]) -> dict[Hashable, Bools]:
    """For each of the named columns that has missing values, the rows in which it has."""
    columns = {name: frame[name] for name in names}
    floats = [name for name, column in columns.items() if _kind_in_numpy(column) == "f"]
    arrays = [columns[name].to_numpy() for name in floats]
    least = threads.run(partial(np.min, initial=0.0), arrays, len(frame) * len(arrays))  # quicker than a mask
    has_nan = dict(zip(floats, np.isnan(least).tolist(), strict=True))

    def has_gaps(name: Hashable) -> bool:
        if name in has_nan:
            return has_nan[name]
        return _kind_in_numpy(columns[name]) not in ("i", "u", "b") and bool(columns[name].hasnans)

    return {name: column.isna().to_numpy() for name, column in columns.items() if has_gaps(name)}


def _kind_in_numpy(column: pd.Series) -> str | None:
    return column.dtype.kind if isinstance(column.dtype, np.dtype) else None


def _blank_rows(frame: pd.DataFrame) -> Bools:
    """The rows without any value, such as spreadsheets leave at the end of a file."""
    own_columns = [name not in (WEIGHTS, CLUSTER) for name in frame.columns]
    return frame.loc[:, own_columns].isna().all(axis=1).to_numpy()


def _weights(frame: pd.DataFrame, rules: RowRules, unknown: Bools | None) -> Floats | None:
    """The checked weights. In the `unknown` rows, which will be left out, a missing weight counts as one subject."""
    if rules.weight is None:
        return None
    column = frame[rules.weight]
    if unknown is not None and unknown.any():
        column = column.astype(object).mask(unknown & column.isna().to_numpy(), 1)
    what = "weights in" if rules.weight in rules.required else "counts in column"
    return as_counts(column, f"The {what} {rules.weight!r}")


def _refuse(faults: Mapping[Hashable, Bools], rules: RowRules) -> None:
    """Raise an error that names the columns with faulty rows, if there are any."""
    faulty = {name: int(rows.sum()) for name, rows in faults.items() if rows.any()}
    if not faulty:
        return
    where = listing(f"{name!r} ({n_rows})" for name, n_rows in faulty.items())
    ways_out = "Pass missing='drop' to leave those rows out"
    if any(name in rules.answers for name in faulty):
        ways_out += ", or missing='keep' to use the answers that were given, as missing at random"
    raise DataError(f"Values are missing in {where}. {ways_out}.")


def chosen_columns(columns: list[Hashable], variables: Any, count: Hashable | None) -> list[Hashable]:
    """The variables, checked; by default every column but the count."""
    if variables is None:
        names = [name for name in columns if count is None or name != count]
    else:
        names = as_names(variables)
    for name in names if count is None else [*names, count]:
        locate(name, columns, "column")
    check_names(names)
    if count is not None and count in names:
        raise DataError(f"Column {count!r} cannot be both the count and a variable.")
    return names


def check_names(names: list[Hashable], allow_none: bool = False) -> None:
    """Refuse no variables, or one twice."""
    if not names and not allow_none:
        raise DataError("A table needs at least one variable.")
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise DataError(f"The variable {repeated!r} is named more than once.")


def levels_by_name(levels: Levels, names: list[Hashable], known: list[Hashable]) -> Mapping[Any, Any]:
    """`levels=` as a mapping, whose keys are checked against the columns `known`."""
    if levels is None:
        return {}
    if not isinstance(levels, Mapping):
        return dict.fromkeys(names, _reusable(levels))
    for name in levels:
        locate(name, known, "variable (named in levels=)")
    return {name: _reusable(own) for name, own in levels.items()}


def _reusable(levels: Any) -> Any:
    """An iterator as a list, since the levels are read more than once."""
    return list(levels) if isinstance(levels, Iterator) else levels
