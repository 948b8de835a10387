"""Panel data, from one row for each subject and time to one row a subject."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from mphsparse.data.frames import Frame, Names, as_names, as_pandas
from mphsparse.data.levels import encode
from mphsparse.data.tabulate import chosen_columns
from mphsparse.errors import DataError


def to_wide(frame: Frame, subject: Names, time: Hashable, answer: Names, constant: Names = ()) -> pd.DataFrame:
    """Reshape long panel data to one row a subject.

    Parameters
    ----------
    frame : data frame or dict of columns
        One row for each subject and time. Two rows for one subject and time are an error.
    subject : name or list of names
        The columns that identify a subject.
    time : name
        The column that identifies the wave.
    answer : name or list of names
        The columns that are observed at each wave.
    constant : name or list of names, default ()
        Columns that do not vary within a subject, such as a group or a weight.

    Returns
    -------
    pandas.DataFrame
        Indexed by subject. It has the `constant` columns, and then a column "answer_time" for each answer and time, in
        order of time. A wave for which a subject has no row is a missing answer.

    Examples
    --------
    >>> import mphsparse as mph
    >>> long = {"id": [1, 1, 2], "year": [2020, 2024, 2020], "vote": [1, 2, 2]}
    >>> mph.to_wide(long, subject="id", time="year", answer="vote")
        vote_2020  vote_2024
    id
    1           1        2.0
    2           2        NaN
    """
    keys = as_names(subject)
    answers = as_names(answer)
    constants = as_names(constant)
    long = as_pandas(frame)
    long = long[chosen_columns(list(long.columns), [*keys, time, *answers, *constants], None)].dropna(how="all")
    _require_one_row_each(long, [*keys, time])
    waves, wave_of_row = encode(time, long[time])
    wide = _constants_by_subject(long, keys, constants)

    by_subject = long.set_index(keys)
    columns = {
        f"{name}_{waves.levels[wave]}": by_subject.loc[wave_of_row == wave, name].reindex(wide.index)
        for name in answers
        for wave in np.unique(wave_of_row)
    }
    return pd.concat([wide, pd.DataFrame(columns)], axis=1)


def _require_one_row_each(long: pd.DataFrame, keys: list[Hashable]) -> None:
    """Refuse a row that has no subject or time, and two that have the same."""
    has_gaps = long[keys].isna().any()
    if has_gaps.any():
        raise DataError(f"Column {has_gaps.idxmax()!r} has missing values, so those rows belong to no subject or time.")
    repeated = long.duplicated(keys)
    if repeated.any():
        raise DataError(f"There is more than one row for {long.loc[repeated, keys].head(1).to_dict('records')[0]}.")


def _constants_by_subject(long: pd.DataFrame, keys: list[Hashable], constants: list[Hashable]) -> pd.DataFrame:
    """One row a subject, in order of first appearance."""
    subjects = long.groupby(keys, observed=True, sort=False)
    if not constants:
        return subjects.size().to_frame().iloc[:, :0]
    varies = subjects[constants].nunique().gt(1).any()
    if varies.any():
        raise DataError(f"Column {varies.idxmax()!r} varies within a subject. Make it an answer, or leave it out.")
    return subjects[constants].first()
