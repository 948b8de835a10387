"""Long data, with one row for each subject and time, as a grid of subjects by waves.

A *place* is one cell of the grid, and a *gap* is a place that has no row. The grid holds the positions of the rows, so
each method takes the frame that was read, or values in the order of its rows.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from mphsparse.data.doubts import spelling_doubt
from mphsparse.data.frames import Names, as_names, locate, with_pandas_categories
from mphsparse.data.levels import LEVELS_SHOWN, Variable, encode, plain
from mphsparse.data.times import encode_times
from mphsparse.errors import DataError, DataWarning, listing, require_choice, warn
from mphsparse.runtime.arrays import Bools, Ints
from mphsparse.runtime.memory import require_memory

Gaps: TypeAlias = Literal["keep", "skip"]
NO_ROW = -1  # at a gap. As an index it picks the last entry, where `spread` puts its filler
_BYTES_PER_PLACE = 32  # the row, the wave, and the masks and copies that a fit makes of them


@dataclass(frozen=True, eq=False)
class Constancy:
    """What a column tells of the places where it has no value.

    `in_subject` is whether no subject has two values. `by_wave` has the value of each wave that has one, indexed by the
    wave's code; it is None if some wave has two.
    """

    in_subject: bool
    by_wave: pd.Series | None

    @classmethod
    def pooled(cls, parts: Sequence["Constancy"]) -> "Constancy":
        """That of all the data, from those of parts that share no subject."""
        in_subject = all(part.in_subject for part in parts)
        by_waves = [part.by_wave for part in parts if part.by_wave is not None]
        if len(by_waves) < len(parts):
            return cls(in_subject, None)
        values = pd.concat([part for part in by_waves if len(part)] or by_waves)
        codes = values.index.to_numpy()
        first, differs = _first_values(values, codes, codes.max(initial=-1) + 1)
        return cls(in_subject, None if differs.any() else values.iloc[first[first != NO_ROW]])


@dataclass(frozen=True, eq=False)
class WaveGrid:
    """The rows of a long frame, by subject and wave. `read_waves` makes it.

    Attributes
    ----------
    subjects : pandas.Index
        Their labels, in order of first appearance, named by their columns.
    waves : Variable
        The times, in order.
    rows : array of shape (n_subjects, n_places)
        The position in the frame of each place's row, or `NO_ROW`.
    wave_at : array of shape (n_subjects, n_places)
        The code of each place's wave. That is its column, unless gaps are skipped: a subject's rows then fill its first
        places, and the places after them have the code `NO_ROW`.
    subject_of_row, wave_of_row : arrays of shape (n_rows,)
        The codes of each row of the frame.
    gaps : {"keep", "skip"}
    """

    subjects: pd.Index
    waves: Variable
    rows: Ints
    wave_at: Ints
    subject_of_row: Ints
    wave_of_row: Ints
    gaps: Gaps

    def spread(self, values: np.ndarray, filler: Any) -> np.ndarray:
        """The grid of `values`, whose first axis is over the rows, with `filler` at the gaps."""
        last = np.full((1, *values.shape[1:]), filler, dtype=values.dtype)
        return np.concatenate([values, last])[self.rows]

    def needed(self, answered: Bools, *, from_first_answer: bool = False) -> Bools:
        """The places up to each subject's last answer, given whether each row has one. No others bear on a likelihood.

        With `from_first_answer`, those before its first answer are left out too.
        """
        has_answer = self.spread(answered, False)
        needed = np.logical_or.accumulate(has_answer[:, ::-1], axis=1)[:, ::-1]
        if from_first_answer:
            return needed & np.logical_or.accumulate(has_answer, axis=1)
        return np.ascontiguousarray(needed)

    def constant(self, frame: pd.DataFrame, name: Hashable) -> pd.Series:
        """Each subject's one value of a column, such as a weight. It is missing only if it is in all its rows."""
        column = with_pandas_categories(frame[name])
        first, differs = _first_values(column, self.subject_of_row, len(self.subjects))
        if differs.any():
            row = int(differs.argmax())
            subject = self.subject_of_row[row]
            raise DataError(
                f"Column {name!r} must be constant in a subject, but {self.subject_text(subject)} has both "
                f"{plain(column.iloc[first[subject]])!r} and {plain(column.iloc[row])!r}. Give each subject one value."
            )
        return pd.Series(column.array.take(first, allow_fill=True), self.subjects, name=name)

    def constancy(self, frame: pd.DataFrame, name: Hashable) -> Constancy:
        """Whether a column is constant in each subject, and whether in each wave."""
        column = with_pandas_categories(frame[name])
        _, differs_in_subject = _first_values(column, self.subject_of_row, len(self.subjects))
        if name == self.waves.name:  # known even for a wave that has no row at all
            return Constancy(not differs_in_subject.any(), pd.Series(self.waves.levels).astype(column.dtype))
        first, differs_in_wave = _first_values(column, self.wave_of_row, len(self.waves))
        known = np.flatnonzero(first != NO_ROW)
        by_wave = None if differs_in_wave.any() else column.iloc[first[known]].set_axis(known)
        return Constancy(not differs_in_subject.any(), by_wave)

    def covariates(
        self,
        frame: pd.DataFrame,
        names: Iterable[Hashable],
        needed: Bools,
        *,
        constancy: Mapping[Hashable, Constancy] | None = None,
        strict: bool = True,
    ) -> pd.DataFrame:
        """Some columns at the `needed` places: one row a place, subject by subject, as `numpy.nonzero(needed)` lists.

        Where a place has no row, or its row no value, a column that is constant in every subject has the subject's
        value, and one that is constant in every wave has the wave's. Any other is an error there, or, unless `strict`,
        stays missing. If the frame is only part of the data, pass the `constancy` of all of it.
        """
        rows = self.rows[needed]
        has_gaps = bool((rows == NO_ROW).any())
        columns = {}
        for name in names:
            column = with_pandas_categories(frame[name])
            if not has_gaps and not column.hasnans:
                columns[name] = column.array.take(rows)
                continue
            known = self.constancy(frame, name) if constancy is None else constancy[name]
            columns[name] = self._filled(column, needed, known, strict)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)), copy=False)

    def _filled(self, column: pd.Series, needed: Bools, known: Constancy, strict: bool) -> Any:
        """The values of one column at the needed places. They are taken from rows, so they keep their type."""
        source = self.rows[needed]
        lacking = np.flatnonzero(np.append(column.isna().to_numpy(), True)[source])
        subject, place = np.divmod(np.flatnonzero(needed)[lacking], needed.shape[1])
        found = np.full(len(lacking), NO_ROW)
        if known.in_subject:
            first, _ = _first_values(column, self.subject_of_row, len(self.subjects))
            found = first[subject]
        if known.by_wave is not None and len(known.by_wave):
            position = known.by_wave.index.get_indexer(self.wave_at[subject, place])
            found = np.where((found == NO_ROW) & (position != NO_ROW), len(column) + position, found)
            column = pd.concat([column, known.by_wave]).rename(column.name)
        unknown = np.flatnonzero(found == NO_ROW)
        if strict and len(unknown):
            raise self.unknown_covariate(column.name, subject[unknown[0]], place[unknown[0]])
        source[lacking] = found
        return column.array.take(source, allow_fill=bool(len(unknown)))

    def unknown_covariate(self, name: Hashable, subject: int, place: int) -> DataError:
        """The error for a covariate that is needed at a place, and is not known there."""
        if self.rows[subject, place] == NO_ROW:
            fault = "which has no row"
            way_out = "Add a row with its value and a missing answer, or pass gaps='skip'"
        else:
            fault = "where it is missing"
            way_out = "Fill it in, or leave out that row and pass gaps='skip'"
        return DataError(
            f"The covariate {name!r} is needed for {self.place_text(subject, place)}, {fault}. Neither the subject's "
            f"other rows nor the wave's settle its value. {way_out}, which takes a subject's own rows as adjacent."
        )

    def subject_text(self, subject: int) -> str:
        """A subject, for a message."""
        return subject_text(self.subjects, subject)

    def place_text(self, subject: int, place: int) -> str:
        """A subject and wave, for a message."""
        return f"{self.subject_text(subject)} at {self.waves.name}={self.waves.levels[self.wave_at[subject, place]]!r}"


def subject_text(subjects: pd.Index, subject: int) -> str:
    """One of the `subjects` of a grid, for a message."""
    labels = subjects[subject] if subjects.nlevels > 1 else (subjects[subject],)
    keys = ", ".join(f"{name}={plain(label)!r}" for name, label in zip(subjects.names, labels, strict=True))
    return f"the subject {keys}"


def read_waves(
    frame: pd.DataFrame,
    subject: Names,
    time: Hashable,
    *,
    gaps: Gaps = "keep",
    waves: Variable | Iterable[Any] | None = None,
) -> WaveGrid:
    """Lay out the rows of a long frame, which may be in any order, by subject and wave.

    `subject` names the columns that identify a subject. The waves are the times that occur, unless `waves` lists them.
    With `gaps="keep"` each wave has its column of the grid. With "skip" a subject's own rows are taken as adjacent.
    """
    require_choice("gaps", gaps, get_args(Gaps))
    keys = key_columns(list(frame.columns), subject, time)
    subject_of_row, subjects = _subjects(frame, keys)
    undated = frame[time].isna().to_numpy()
    if undated.any():
        raise DataError(
            f"Column {time!r} is missing in a row of {subject_text(subjects, subject_of_row[undated.argmax()])}, "
            "so that row belongs to no wave. Fill it in, or leave out the row."
        )
    if not isinstance(waves, Variable):
        waves = ordered_waves(time, frame[time], waves)
    _, wave_of_row = encode(time, frame[time], waves)

    place_of_row = wave_of_row if gaps == "keep" else _ranks(subject_of_row, wave_of_row, len(waves))
    shape = (len(subjects), len(waves) if gaps == "keep" else int(place_of_row.max(initial=-1)) + 1)
    require_memory(
        _BYTES_PER_PLACE * shape[0] * shape[1],
        f"A panel of {shape[0]:,} subjects and {shape[1]:,} waves",
        f"If {time!r} holds each subject's own dates, pass gaps='skip'.",
    )
    rows = np.full(shape, NO_ROW)
    rows[subject_of_row, place_of_row] = np.arange(len(frame))
    if gaps == "keep":
        wave_at = np.broadcast_to(np.arange(len(waves)), shape)
    else:
        wave_at = np.append(wave_of_row, NO_ROW)[rows]
    grid = WaveGrid(subjects, waves, rows, wave_at, subject_of_row, wave_of_row, gaps)

    if np.count_nonzero(rows != NO_ROW) < len(frame):  # a later row took the place of an earlier one
        row = int((rows[subject_of_row, place_of_row] != np.arange(len(frame))).argmax())
        raise DataError(
            f"There is more than one row for {grid.place_text(subject_of_row[row], place_of_row[row])}. "
            "Keep one of them, or add to subject= the column that tells them apart."
        )
    return grid


def key_columns(columns: list[Any], subject: Names, time: Hashable) -> list[Hashable]:
    """The columns that identify a subject, checked together with that of the time."""
    keys = [subject] if isinstance(subject, tuple) and subject in columns else as_names(subject)
    if subject is None or not keys or time is None:
        raise DataError("Long data need both subject= and time=: the columns that identify a subject and a wave.")
    for name in [*keys, time]:
        locate(name, columns, "column")
    if len({*keys, time}) <= len(keys):
        raise DataError(f"subject= and time= must name different columns, not {listing(map(repr, [*keys, time]))}.")
    return keys


def ordered_waves(time: Hashable, column: pd.Series, levels: Iterable[Any] | None = None) -> Variable:
    """The waves in a column of times, or among its distinct values. Times that have no order are refused."""
    distinct = pd.Series(with_pandas_categories(column).unique()).dropna()
    if levels is None and distinct.dtype.kind == "f" and np.isfinite(distinct).all():
        return Variable(time, tuple(plain(value) for value in np.sort(distinct)))  # many fractions are fine for times
    waves, codes = encode_times(time, distinct, levels)
    if waves.stated:
        return waves
    waves = replace(waves, levels=tuple(waves.levels[code] for code in np.sort(codes)))  # without unused categories
    if not waves.order_is_known and len(waves) > 1:
        raise DataError(
            f"The times in column {time!r} have no plain order ({listing(map(repr, waves.levels), LEVELS_SHOWN)}). "
            f"Pass levels={{{time!r}: [...]}} with the earliest first, or use numbers or dates."
        )
    doubt = spelling_doubt(time, waves.levels)
    if doubt:
        warn(doubt, DataWarning)
    return waves


def _subjects(frame: pd.DataFrame, keys: list[Hashable]) -> tuple[Ints, pd.Index]:
    """The code of each row's subject, and the subjects' labels."""
    columns = [with_pandas_categories(frame[key]) for key in keys]
    for key, column in zip(keys, columns, strict=True):
        if column.hasnans:
            row = frame.index[column.isna().to_numpy().argmax()]
            raise DataError(
                f"Column {key!r} is missing in row {plain(row)!r}, so that row belongs to no subject. "
                "Fill it in, or leave out the row."
            )
    if len(keys) > 1:
        codes, labels = pd.MultiIndex.from_arrays(columns).factorize()
        return codes, labels.set_names(keys)
    codes, labels = pd.factorize(columns[0])
    return codes, pd.Index(labels, name=keys[0], tupleize_cols=False)


def _ranks(subject_of_row: Ints, wave_of_row: Ints, n_waves: int) -> Ints:
    """The number of earlier waves at which each row's subject has a row."""
    distinct, position = np.unique(subject_of_row * n_waves + wave_of_row, return_inverse=True)
    return position - np.searchsorted(distinct, subject_of_row * n_waves)


def _first_values(column: pd.Series, group_of_row: Ints, n_groups: int) -> tuple[Ints, Bools]:
    """Each group's first row that has a value, or `NO_ROW`; and whether each row has a value that differs from it."""
    is_plain_number = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    values = column.to_numpy() if is_plain_number else pd.factorize(column)[0]
    has_value = column.notna().to_numpy()
    first = np.full(n_groups, len(column))
    np.minimum.at(first, group_of_row[has_value], np.flatnonzero(has_value))
    first[first == len(column)] = NO_ROW
    return first, has_value & (values != values[first[group_of_row]])
