"""From a long data frame to the chains of a regression over waves."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mphsparse.data.common_levels import warn_of_items
from mphsparse.data.covariate_doubts import covariate_doubts
from mphsparse.data.doubts import warn_of_levels
from mphsparse.data.frames import is_dask, with_arrow_categories
from mphsparse.data.levels import Variable, distinct_values
from mphsparse.data.partitions import Partitions
from mphsparse.data.row_map import RowMap
from mphsparse.data.tabulate import codes_of, level_counts
from mphsparse.data.waves import Constancy, ordered_waves, read_waves
from mphsparse.errors import DataError, listing
from mphsparse.panel.chains import Chains
from mphsparse.panel.model import ChainModel
from mphsparse.panel.selection import LongRules, Selected, select
from mphsparse.panel.slips import warn_of_gaps
from mphsparse.regression.frame_reader import Reader, example_rows, read_responses, require_variation, unused_levels
from mphsparse.regression.predictors import Slots
from mphsparse.regression.shared_levels import on_shared_levels
from mphsparse.runtime.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class LaggedReader:
    """A `Reader` whose entries reach back `lags` waves. A formula is read only at places that have so many before them.

    So an odds ratio may have a coefficient for each wave but the first, or a covariate that the first wave lacks.
    """

    reader: Reader
    lags: Sequence[int]
    n_columns: Mapping[int, int] = field(default_factory=dict)  # of each lag, once it is fitted

    @classmethod
    def of(cls, reader: Reader, lags: Sequence[int]) -> "LaggedReader":
        """Entries that have one formula but not one lag no longer share its encoding."""
        keys = list(zip(reader.encodings, lags, strict=True))
        copies = {(encoding, lag): encoding and replace(encoding) for encoding, lag in keys}
        return cls(replace(reader, encodings=tuple(copies[key] for key in keys)), lags)

    def _of_lag(self, lag: int) -> Reader:
        own = (encoding if at == lag else None for encoding, at in zip(self.reader.encodings, self.lags, strict=True))
        return replace(self.reader, encodings=tuple(own))

    @property
    def by_lag(self) -> dict[int, Reader]:
        """The reader of the entries of each lag."""
        return {lag: self._of_lag(lag) for lag in sorted(set(self.lags))}

    @property
    def first_uses(self) -> dict[Hashable, int]:
        """For each column that a formula reads, the least lag of those that do."""
        return {name: lag for lag, reader in reversed(self.by_lag.items()) for name in reader.sources}

    def fitted(
        self, selected: Partitions, declared: Mapping[Any, Any], waves: Variable
    ) -> tuple["LaggedReader", list[list[Slots]], Floats]:
        """With what the formulas learn from the places at which they are read.

        It comes with the slots of each variant of each entry, and a typical value of each covariate column.
        """
        encodings = list(self.reader.encodings)
        slots: list[list[Slots]] = [[] for _ in self.lags]
        centres: list[float] = []
        n_columns = {}
        for lag, reader in self.by_lag.items():
            frames = selected.derive(_places_from, lag, reader.sources)
            example = next(rows for rows in frames.map(example_rows) if len(rows))
            learnt = reader.fitted(frames, example, _with_waves(declared, waves, frames, reader))
            covariate_doubts(frames, self._unchecked(learnt, lag), declared, reader.codebook)
            columns, own_slots = learnt.columns_of(example)
            for number in np.flatnonzero(np.equal(self.lags, lag)).tolist():
                encodings[number] = learnt.encodings[number]
                slots[number] = [[(name, at and at + len(centres)) for name, at in own] for own in own_slots[number]]
            centres += [np.median(column) for column in columns.values()]
            n_columns[lag] = len(columns)
        fitted = LaggedReader(replace(self.reader, encodings=tuple(encodings)), self.lags, n_columns)
        return fitted, slots, np.array(centres, dtype=float)

    def _unchecked(self, reader: Reader, lag: int) -> list[Any]:
        """The encodings that read a column which none of a lower lag does, so that no doubt is raised twice."""
        encodings = dict.fromkeys(filter(None, reader.encodings))
        return [own for own in encodings if any(self.first_uses[name] == lag for name in own.sources)]

    def with_columns(self, chains: Chains, places: pd.DataFrame, is_new: bool = False) -> Chains:
        """The chains with their covariate columns, from a frame with a row for each place.

        Where a formula is not read, its columns have a value from where it is: zero might lie far from all the others.
        """
        columns: list[Floats] = []
        positions = chains.positions()
        for lag, reader in self.by_lag.items():
            if not reader.sources:
                continue
            read = np.flatnonzero(positions >= lag) if lag else None
            if read is not None and not len(read):  # then the data need not have these covariates
                columns += [np.zeros(len(places))] * self.n_columns[lag]
                continue
            frame = places if read is None else places[reader.sources].iloc[read]
            if is_new:
                reader.require_readable(frame)
            found, _ = reader.covariates(frame, partial(_place_text, chains, read))
            columns += [column if read is None else _spread(column, read, len(places)) for column in found.values()]
        return replace(chains, columns=tuple(columns))


def _with_waves(declared: Mapping[Any, Any], waves: Variable, frames: Partitions, reader: Reader) -> Mapping[Any, Any]:
    """With the waves that the `frames` have as the levels of a time that is text, which would else be sorted."""
    is_text = all(isinstance(wave, str) for wave in waves.levels)
    if not is_text or waves.name in declared or waves.name not in reader.sources:
        return declared
    present = {wave for (own,) in frames.map(distinct_values, [waves.name]) for wave in own}
    return {**declared, waves.name: [wave for wave in waves.levels if wave in present]}


def _place_text(chains: Chains, read: Ints | None, row: int) -> str:
    return f"that of {chains.place_text(row if read is None else int(read[row]))}"


def _spread(column: Floats, read: Ints, n_places: int) -> Floats:
    whole = np.full(n_places, column[0] if len(column) else 0, dtype=column.dtype)
    whole[read] = column
    return whole


def _places_from(selected: Selected, lag: int, sources: list[Hashable]) -> pd.DataFrame:
    places = selected.places[sources]
    return places[selected.chains.positions() >= lag] if lag and sources else places


@dataclass(frozen=True, eq=False)
class LongFrames:
    """The columns of the caller's data that a fit reads, in parts that share no subject, and how to read them.

    `constancy` is that of each covariate, or None if there is only one part.
    """

    parts: Partitions
    rules: LongRules
    waves: Variable
    constancy: Mapping[Hashable, Constancy] | None

    def without_data(self) -> "LongFrames":
        """What travels to a part."""
        return replace(self, parts=Partitions([]))


class PanelData(NamedTuple):
    """A long frame as it was read. `rows` are `Chains`, and `origins` map all the subjects onto those."""

    reader: LaggedReader
    responses: list[Variable]
    long: LongFrames
    rows: Partitions
    origins: Partitions
    slots: list[list[Slots]]
    centres: Floats
    n_dropped: float
    n_answers_dropped: float
    unused: str
    borrows_levels: bool


def read_panel(
    data: Any, reader: LaggedReader, model: ChainModel, rules: LongRules, declared: Mapping[Any, Any]
) -> PanelData:
    """Lay out the subjects by wave, select the places, find the levels of the responses, and encode everything."""
    long = _long_frames(data, reader, rules, declared)
    selected = long.parts.derive(select, rules, long.waves, long.constancy)
    n_dropped, n_answers_dropped, longest, n_places, n_without_row = np.transpose(selected.map(_counts_of))
    if not longest.any():
        raise DataError("No subject has a positive weight, an answer, and the values that the model needs.")
    if longest.max() <= model.order:
        raise DataError(
            f"A chain of order {model.order} needs a subject whose answers span {model.order + 1} waves, and none "
            f"does. Check that subject={listing(map(repr, rules.keys))} names the subject, or lower the order."
        )

    warn_of_gaps(long.waves, n_places.sum(), n_without_row.sum())

    codebook = reader.reader.codebook
    frames = selected.derive(_places_of)
    found, in_use, seen = read_responses(frames, model.responses, codebook, declared)
    reader, slots, centres = reader.fitted(selected, declared, long.waves)
    warn_of_levels(in_use, lambda own: np.sum(frames.map(level_counts, own), axis=0), codebook)
    warn_of_items(in_use)
    within_a_wave = [entry for entry in model.entries if model.is_within_a_wave(entry)]
    in_use, borrows_levels = on_shared_levels(in_use, within_a_wave, seen)
    require_variation(in_use)

    rows = selected.derive(_chains_of, reader, in_use)
    return PanelData(
        reader=reader,
        responses=in_use,
        long=long,
        rows=rows,
        origins=selected.derive(_row_map_of),
        slots=slots,
        centres=centres,
        n_dropped=float(n_dropped.sum()),
        n_answers_dropped=float(n_answers_dropped.sum()),
        unused=unused_levels(found, in_use),
        borrows_levels=borrows_levels,
    )


def _long_frames(data: Any, reader: LaggedReader, rules: LongRules, declared: Mapping[Any, Any]) -> LongFrames:
    data = data[rules.columns]
    if is_dask(data) and data.npartitions > 1:
        # The other methods leave the order of the rows to chance, and with it the rounding of every sum.
        data = data.shuffle(on=list(rules.keys), shuffle_method="tasks")
    parts = Partitions.of(data).derive(_cleaned, reader.reader, rules)

    times = [own for (own,) in parts.map(distinct_values, [rules.time]) if len(own)]
    if not times:
        raise DataError(f"No row has a value in column {rules.time!r}.")
    waves = ordered_waves(rules.time, pd.concat(times), declared.get(rules.time))
    if len(parts.parts) == 1:
        return LongFrames(parts, rules, waves, None)
    found = parts.map(_constancy_of, rules, waves)
    return LongFrames(parts, rules, waves, {name: Constancy.pooled([own[name] for own in found]) for name in found[0]})


def _cleaned(frame: pd.DataFrame, reader: Reader, rules: LongRules) -> pd.DataFrame:
    """Without the rows that are blank, such as spreadsheets leave at the end of a file."""
    frame = reader.codebook.cleaned(with_arrow_categories(frame))
    return frame.dropna(how="all", subset=rules.own_columns) if frame[rules.time].hasnans else frame


def _constancy_of(frame: pd.DataFrame, rules: LongRules, waves: Variable) -> dict[Hashable, Constancy]:
    grid = read_waves(frame, rules.keys, rules.time, gaps=rules.gaps, waves=waves)
    return {name: grid.constancy(frame, name) for name in rules.first_uses}


def _counts_of(selected: Selected) -> tuple[float, float, int, int, int]:
    longest = int(np.diff(selected.chains.ptr).max(initial=0))
    return selected.n_dropped, selected.n_answers_dropped, longest, len(selected.places), selected.n_without_row


def _places_of(selected: Selected) -> pd.DataFrame:
    return selected.places


def _row_map_of(selected: Selected) -> RowMap:
    return selected.row_map


def _chains_of(selected: Selected, reader: LaggedReader, responses: Sequence[Variable]) -> Chains:
    answers = np.zeros(len(selected.places), np.int32)
    for response in responses:
        answers *= len(response) + 1
        answers += codes_of(selected.places, response)
    return reader.with_columns(replace(selected.chains, answers=answers), selected.places)
