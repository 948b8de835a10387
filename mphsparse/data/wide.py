"""Panel data, from one row for each subject and time to one row a subject."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.answer_sets import hashable
from mphsparse.data.coarsened import KnownCodes, SetReader
from mphsparse.data.codebook import Codebook, FrameWithMetadata, Metadata, MissingValues, frame_and_metadata
from mphsparse.data.doubts import spelling_doubt, warn_of_levels
from mphsparse.data.frames import Frame, Names, as_names, as_pandas, with_arrow_categories
from mphsparse.data.levels import MISSING, Variable, encode
from mphsparse.data.tabulate import Levels, chosen_columns, levels_by_name
from mphsparse.data.times import encode_times
from mphsparse.errors import DataError, DataWarning, warn
from mphsparse.runtime.arrays import Floats


def to_wide(
    frame: Frame | FrameWithMetadata,
    subject: Names,
    time: Hashable,
    answer: Names,
    constant: Names = (),
    *,
    levels: Levels = None,
    missing_values: MissingValues = None,
    metadata: Metadata = None,
) -> pd.DataFrame:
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
    levels : dict or list, optional
        The levels of some columns in their order, or one list for all answers. Those of `time` give the order of the
        waves, where that is not plain. Any other column with levels becomes an ordered categorical.
    missing_values : value, list or dict, optional
        Codes that stand for no answer, such as -9 or "Refused": for all answers and constants, or by column.
    metadata : pyreadstat metadata, optional
        The value labels, their order and the missing codes of an SPSS or Stata file. The data may also be the pair
        that pyreadstat returns.

    Returns
    -------
    pandas.DataFrame
        Indexed by subject. It has the `constant` columns, and then a column "answer_time" for each answer and time, in
        order of time. A wave for which a subject has no row is a missing answer.

    Warns
    -----
    DataWarning
        If the times are text whose order is not plain.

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
    panel = read_long(frame, subject, time, answer, constant, None, levels, missing_values, metadata)
    wide = panel.frame
    for name in list(wide.columns):
        source = panel.sources.get(name, name)
        if source in panel.declared:
            variable, codes = encode(source, wide[name], panel.declared[source])
            wide[name] = pd.Categorical.from_codes(codes, pd.Index(variable.levels, tupleize_cols=False), ordered=True)
    return wide


@dataclass(frozen=True, eq=False)
class Panel:
    """A wide `frame`, and the cleaned `long` one. `sources` has the answer behind the column of each wave."""

    frame: pd.DataFrame
    long: pd.DataFrame
    sources: dict[Hashable, Hashable]
    declared: Mapping[Any, Any]
    codebook: Codebook

    def variables(self, reader: SetReader) -> dict[Hashable, Any]:
        """The declared levels, and for each wave the variable of its answer over all times. It warns of those."""
        found: dict[Hashable, KnownCodes] = {}
        for name in dict.fromkeys(self.sources.values()):
            known = reader.learn(name, self.long[name], self.declared.get(name))
            found[name] = replace(known, variable=self.codebook.scored(known.variable))
            warn_of_levels([known.variable], partial(self._level_counts, reader, known), self.codebook)
        return {**self.declared, **{column: found[name] for column, name in self.sources.items()}}

    def _level_counts(self, reader: SetReader, known: KnownCodes, variable: Variable) -> Floats:
        _, codes = reader.encode(variable.name, self.long[variable.name], known)
        return np.bincount(codes[codes != MISSING]).astype(float)


def read_long(
    frame: Frame | FrameWithMetadata,
    subject: Names,
    time: Hashable,
    answer: Names,
    constant: Names,
    count: Hashable | None,
    levels: Levels,
    missing_values: MissingValues,
    metadata: Metadata,
) -> Panel:
    """Reshape long data. The arguments are those of `Table.from_long`."""
    keys = as_names(subject)
    answers = as_names(answer)
    constants = as_names(constant)
    per_subject = constants if count is None else [*constants, count]
    data, metadata = frame_and_metadata(frame, metadata)
    long = with_arrow_categories(as_pandas(data))
    columns = list(long.columns)
    declared = levels_by_name(levels, answers, columns)

    # The index is dropped, as pandas cannot group by a name that is both a column's and the index's.
    long = long[chosen_columns(columns, [*keys, time, *answers, *per_subject], None)].reset_index(drop=True)
    codebook = Codebook.of(data, [*answers, *constants], missing_values, metadata, declared, [*keys, time, count])
    long = codebook.cleaned(long).dropna(how="all")
    long.attrs = data.attrs if isinstance(data, pd.DataFrame) else {}  # the codebook is not for the caller's result
    _require_one_row_each(long, [*keys, time])
    waves, wave_of_row = encode_times(time, long[time], declared.get(time))
    _warn_of_times(waves)
    for name in constants:
        long[name] = hashable(long[name])  # so that a subject's rows can be compared
    wide = _constants_by_subject(long, keys, per_subject)

    by_subject = long.set_index(keys)
    by_wave = {}
    sources: dict[Hashable, Hashable] = {}
    for name in answers:
        for wave in np.unique(wave_of_row):
            column = f"{name}_{waves.levels[wave]}"
            if column in sources or column in per_subject:
                raise DataError(f"Two columns of the wide data would be called {column!r}. Rename one of them.")
            by_wave[column] = by_subject.loc[wave_of_row == wave, name].reindex(wide.index)
            sources[column] = name
    return Panel(pd.concat([wide, pd.DataFrame(by_wave)], axis=1), long, sources, declared, codebook)


def _warn_of_times(waves: Variable) -> None:
    doubt = "" if waves.stated else spelling_doubt(waves.name, waves.levels)
    if doubt:
        warn(doubt, DataWarning)
    elif not waves.order_is_known:
        waves.warn_of_order("The panel", waves.levels)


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
