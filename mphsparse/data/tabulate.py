"""From the rows of a data frame to level codes and counts."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mphsparse.data.frames import as_counts, as_names, as_pandas, locate
from mphsparse.data.levels import MISSING, Variable, encode
from mphsparse.errors import DataError, listing
from mphsparse.linalg.margin_operator import code_type
from mphsparse.runtime.arrays import Floats, Ints

Levels = Mapping[Any, Iterable[Any]] | Sequence[Any] | None
POLICIES = ("error", "drop", "keep")


class Classified(NamedTuple):
    """A code of a missing answer is its variable's number of levels. A row that is left out has the count zero."""

    variables: list[Variable]
    codes: Ints
    counts: Floats
    n_dropped: float


def classified(
    frame: Any, names: list[Hashable], count: Hashable | None, declared: Mapping[Any, Any], missing: str
) -> Classified:
    """The rows of a pandas frame, under a policy for missing answers."""
    found, answers = [], []
    for name in names:
        variable, codes = encode(name, frame[name], declared.get(name))
        found.append(variable)
        answers.append(codes.astype(np.min_scalar_type(-len(variable) - 1)))
    codes = np.array(answers).T
    counts: Any = np.ones(len(frame)) if count is None else frame[count]
    absent = (codes == MISSING) if codes.min(initial=0) == MISSING else np.zeros((len(codes), 0), bool)
    incomplete = absent.any(axis=1)
    blank = frame.isna().all(axis=1).to_numpy() if incomplete.any() else incomplete
    if count is not None:
        counts = as_counts(counts.mask(blank, 1) if blank.any() else counts, f"The counts in column {count!r}")
    if missing == "error" and (refused := absent & (~blank & (counts > 0))[:, None]).any():
        where = [f"{name!r} ({n})" for name, n in zip(names, refused.sum(axis=0), strict=True) if n]
        raise DataError(
            f"Answers are missing in {listing(where)}. Pass missing='drop' to leave those rows out, or "
            "missing='keep' to use them as missing at random."
        )
    dropped = incomplete & absent.all(axis=1) if missing == "keep" else incomplete
    sizes = np.array([len(variable) for variable in found], codes.dtype)
    codes = np.where(absent, sizes, codes) if incomplete.any() else codes
    return Classified(
        found, codes.astype(code_type((sizes + 1).tolist())), counts * ~dropped, float(counts[dropped].sum())
    )


def chosen_columns(columns: list[Hashable], variables: Any, count: Hashable | None) -> list[Hashable]:
    """The variables, checked; by default every column but the count."""
    names = [name for name in columns if count is None or name != count] if variables is None else as_names(variables)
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
        raise DataError(f"The variable {next(n for n in names if names.count(n) > 1)!r} is named more than once.")


def levels_by_name(levels: Levels, names: list[Hashable], known: list[Hashable]) -> Mapping[Any, Any]:
    """`levels=` as a mapping, whose keys are checked against the columns `known`."""
    if levels is None:
        return {}
    if not isinstance(levels, Mapping):
        return dict.fromkeys(names, levels)
    for name in levels:
        locate(name, known, "variable (named in levels=)")
    return levels


def to_wide(frame: Any, subject: Any, time: Hashable, answer: Any, constant: Any = ()) -> Any:
    """Long panel data as one row a subject, with a column "answer_time" for each answer and time, in order of time.

    `constant` are columns that do not vary within a subject, such as a group or a weight. A wave for which a subject
    has no row is a missing answer.
    """
    frame, keys, answers, constant = as_pandas(frame), as_names(subject), as_names(answer), as_names(constant)
    frame = frame[chosen_columns(list(frame.columns), [*keys, time, *answers, *constant], None)].dropna(how="all")
    if (unplaced := frame[[*keys, time]].isna().any()).any():
        raise DataError(f"Column {unplaced.idxmax()!r} has missing values, so those rows belong to no subject or time.")
    if (twice := frame.duplicated([*keys, time])).any():
        raise DataError(
            f"There is more than one row for {frame.loc[twice, [*keys, time]].head(1).to_dict('records')[0]}."
        )
    subjects, (waves, codes) = frame.groupby(keys, observed=True, sort=False), encode(time, frame[time])
    if constant and (varying := subjects[constant].nunique().gt(1).any()).any():
        raise DataError(f"Column {varying.idxmax()!r} varies within a subject. Make it an answer, or leave it out.")
    wide, rows = (
        subjects[constant].first() if constant else subjects.size().to_frame().iloc[:, :0],
        frame.set_index(keys),
    )
    columns = {
        f"{name}_{waves.levels[t]}": rows.loc[codes == t, name].reindex(wide.index)
        for name in answers
        for t in np.unique(codes)
    }
    return pd.concat([wide, pd.DataFrame(columns)], axis=1)
