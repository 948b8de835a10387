"""From a data frame to the subjects of a regression."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mphsparse.data.codebook import NO_CODES, Codebook
from mphsparse.data.common_levels import warn_of_items
from mphsparse.data.covariate_doubts import covariate_doubts
from mphsparse.data.doubts import warn_of_levels
from mphsparse.data.extremes import extremes
from mphsparse.data.formulas import Encoding
from mphsparse.data.frames import locate, with_arrow_categories
from mphsparse.data.levels import Variable, distinct_values, variables_from
from mphsparse.data.partitions import Partitions, is_dask
from mphsparse.data.row_map import RowMap
from mphsparse.data.slips import warn_of_roles
from mphsparse.data.tabulate import RowRules, codes_of, level_counts, select_rows
from mphsparse.errors import DataError, ModelError, listing
from mphsparse.regression.array_reader import by_index, one_each
from mphsparse.regression.predictors import Entry, Slots
from mphsparse.regression.shared_levels import on_shared_levels
from mphsparse.regression.subjects import Subjects
from mphsparse.runtime.arrays import Bools, Floats

_LARGEST = 1e100  # of a covariate, so that sums of its squares are still numbers
_EXAMPLE_ROWS = 20  # spread over a partition: enough to show the types, and a typical value of each covariate


@dataclass(frozen=True, eq=False)
class Reader:
    """How a frame becomes subjects. `encodings` has one for each entry of the model, or None; equal ones are shared."""

    rules: RowRules
    encodings: tuple[Encoding | None, ...]
    cluster: Hashable | None
    codebook: Codebook = NO_CODES

    @classmethod
    def of(cls, rules: RowRules, entries: Sequence[Entry], cluster: Hashable | None, columns: list[Any]) -> "Reader":
        """Parse the formulas against the frame's `columns`, and require the values that they and the clusters need."""
        for name in rules.answers:
            locate(name, columns, "column")
        reader = cls(rules, _parsed(entries, columns), cluster)
        for name in rules.answers:
            if name in reader.sources:
                raise ModelError(f"{name!r} is a response, so it cannot also be a covariate.")
        required = [*reader.sources, *([] if cluster is None else [cluster]), *rules.required]
        return replace(reader, rules=replace(rules, required=required))

    @property
    def sources(self) -> list[Hashable]:
        """The columns that the covariates come from."""
        return list(dict.fromkeys(name for encoding in self.encodings if encoding for name in encoding.sources))

    def fitted(self, frames: Partitions, example: pd.DataFrame, declared: Mapping[Any, Any]) -> "Reader":
        """With the levels of the covariates and the state of their transforms learnt from all the data."""
        distinct = dict.fromkeys(filter(None, self.encodings))
        learnt = {encoding: encoding.fitted(frames, example, declared) for encoding in distinct}
        return replace(self, encodings=tuple(encoding and learnt[encoding] for encoding in self.encodings))

    def knows(self, frame: pd.DataFrame) -> Bools:
        """Which rows have every covariate, and no category that the formulas did not learn."""
        known = frame[self.sources].notna().all(axis=1).to_numpy(bool, copy=True)
        for encoding in filter(None, self.encodings):
            for name, dtype in encoding.categories.items():
                if name in self.sources and name not in encoding.varying:
                    known &= frame[name].isin(dtype.categories).to_numpy(bool)
        return known

    def require_readable(self, frame: pd.DataFrame) -> None:
        """Refuse new data that the formulas would not read as they read those of the fit."""
        if len(frame):
            for encoding in filter(None, self.encodings):
                encoding.require_rowwise("computed on new data")
                encoding.require_known_levels(frame)

    def covariates(
        self, frame: pd.DataFrame, describe: Callable[[int], str] | None = None
    ) -> tuple[dict[Any, Floats], list[list[Slots]]]:
        """The distinct covariate columns, and for each entry of the model the slots of each of its variants.

        An error names a row by its label, or as `describe` does given its position.
        """
        found, slots = self.columns_of(frame)
        describe = describe or (lambda row: repr(frame.index[row]))
        columns = list(found.values())
        for key, column, (low, high) in zip(found, columns, extremes(columns), strict=True):
            size = max(-float(low), float(high))
            _require_moderate(key[0], column, size, describe)
        return found, slots

    def columns_of(self, frame: pd.DataFrame) -> tuple[dict[Any, Floats], list[list[Slots]]]:
        """`covariates` without its check of their values."""
        found: dict[Any, Floats] = {}
        slots = {
            encoding: [self._add_columns(frame, encoding, variant, found) for variant in range(encoding.n_variants)]
            for encoding in dict.fromkeys(filter(None, self.encodings))
        }
        return found, [slots[encoding] if encoding else [] for encoding in self.encodings]

    def _add_columns(self, frame: pd.DataFrame, encoding: Encoding, variant: int, found: dict[Any, Floats]) -> Slots:
        """Add one formula's columns to those `found`. A plain column of the data is held once for all formulas."""
        slots = []
        for name, column in encoding.columns(frame, variant).items():
            if column is None:
                slots.append((name, 0))
                continue
            is_plain = name in encoding.direct and name not in encoding.varying
            key = (name,) if is_plain else (name, self.encodings.index(encoding), variant)
            found.setdefault(key, column)
            slots.append((name, list(found).index(key) + 1))
        return slots


def _parsed(entries: Sequence[Entry], columns: list[Any]) -> tuple[Encoding | None, ...]:
    """Entries with the same formula share its encoding, unless `varying` gives its names meanings of their own."""
    shared: dict[str, Encoding] = {}
    encodings: list[Encoding | None] = []
    for entry in entries:
        predictor = entry.predictor
        if predictor is None:
            encodings.append(None)
        elif predictor.varying:
            encodings.append(Encoding.parse(predictor.formula, predictor.varying, len(entry.quantities), columns))
        else:
            if predictor.formula not in shared:
                shared[predictor.formula] = Encoding.parse(predictor.formula, {}, 1, columns)
            encodings.append(shared[predictor.formula])
    return tuple(encodings)


def _require_moderate(name: str, column: Floats, size: float, describe: Callable[[int], str]) -> None:
    if not np.isfinite(size):
        bad = np.flatnonzero(~np.isfinite(column))
        raise DataError(f"The covariate {name!r} is NaN or infinite in {len(bad)} rows, such as {describe(bad[0])}.")
    if size > _LARGEST:
        raise DataError(f"The covariate {name!r} reaches {size:.3g}, beyond {_LARGEST:g}. Rescale it.")


class FrameData(NamedTuple):
    """A frame as it was read. `example` is a few of its rows, and `unused` names the categories that nobody gave.

    With `borrows_levels`, a response has a level that only others gave, with which it shares its intercepts.
    """

    reader: Reader
    variables: list[Variable]
    rows: Partitions
    origins: Partitions
    example: pd.DataFrame
    n_dropped: float
    unused: str
    borrows_levels: bool = False


def read_frame(
    data: Any,
    reader: Reader,
    entries: Sequence[Entry],
    declared: Mapping[Any, Any],
    variables: Sequence[Variable] | None,
) -> FrameData:
    """Select the rows, find the levels of the responses unless their `variables` are known, and encode everything."""
    selected = Partitions.of(data).derive(_select, reader.rules, reader.codebook)
    frames = selected.derive(_frame_of)
    examples = [rows for rows in frames.map(example_rows) if len(rows)]
    if not examples:
        raise DataError("No row has both a positive weight and all the values that the model needs.")

    found, in_use, seen = read_responses(frames, list(reader.rules.answers), reader.codebook, declared, variables)
    reader = reader.fitted(frames, examples[0], declared)
    if variables is None:  # a table was checked when it was made
        _warn_of_frame(data, frames, reader, in_use, declared)
    warn_of_items(in_use)
    in_use, borrows_levels = on_shared_levels(in_use, entries, seen)
    require_variation(in_use)
    return FrameData(
        reader=reader,
        variables=in_use,
        rows=frames.derive(subjects_of, reader, in_use),
        origins=selected.derive(_row_map_of),
        example=examples[0],
        n_dropped=sum(selected.map(_n_dropped_of)),
        unused=unused_levels(found, in_use),
        borrows_levels=borrows_levels,
    )


def read_responses(
    frames: Partitions,
    names: list[Hashable],
    codebook: Codebook,
    declared: Mapping[Any, Any],
    variables: Sequence[Variable] | None = None,
) -> tuple[Sequence[Variable], list[Variable], dict[Hashable, set[Any]]]:
    """The responses, unless their `variables` are known; the same without unused categories; and the levels seen."""
    given = frames.map(distinct_values, names)
    found = variables or [codebook.scored(own) for own in variables_from(given, names, declared)]
    seen = {
        name: {level for part in parts for level in part.tolist()}
        for name, parts in zip(names, zip(*given, strict=True), strict=True)
    }
    return found, [_in_use(own, seen[own.name], declared) for own in found], seen


def unused_levels(found: Sequence[Variable], in_use: Sequence[Variable]) -> str:
    """The categories that were left out, for a note."""
    pairs = zip(found, in_use, strict=True)
    return listing(f"{own.name}={level!r}" for own, kept in pairs for level in own.levels if level not in kept.levels)


def _warn_of_frame(
    data: Any, frames: Partitions, reader: Reader, responses: Sequence[Variable], declared: Mapping[Any, Any]
) -> None:
    """Warn of what is doubtful in the caller's `data`, whose rows that take part are the `frames`."""
    misplaced = warn_of_roles(
        data,
        responses,
        sum(frames.map(len)),
        has_counts=reader.rules.weight is not None,
        covariates=reader.rules.required,
        named_in="the model",
    )
    warn_of_levels(
        responses, lambda own: np.sum(frames.map(level_counts, own), axis=0), reader.codebook, skip=misplaced
    )
    covariate_doubts(frames, dict.fromkeys(filter(None, reader.encodings)), declared, reader.codebook)


class _Selected(NamedTuple):
    frame: pd.DataFrame
    row_map: RowMap
    n_dropped: float


def _select(frame: pd.DataFrame, rules: RowRules, codebook: Codebook) -> _Selected:
    """The rows of one partition that take part. If all do, the frame is not copied."""
    frame = codebook.cleaned(with_arrow_categories(frame))
    weights, n_dropped = select_rows(frame, rules)
    kept = frame if weights is None or weights.all() else frame[weights > 0]
    return _Selected(kept, RowMap.of_kept(frame.index, weights), n_dropped)


def _frame_of(selected: _Selected) -> pd.DataFrame:
    return selected.frame


def _row_map_of(selected: _Selected) -> RowMap:
    return selected.row_map


def _n_dropped_of(selected: _Selected) -> float:
    return selected.n_dropped


def example_rows(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.iloc[:: max(1, len(frame) // _EXAMPLE_ROWS)][: _EXAMPLE_ROWS + 1]


def _in_use(variable: Variable, seen: set[Any], declared: Mapping[Any, Any]) -> Variable:
    """A response without the categories that nobody gave, unless `levels=` states them."""
    if variable.name in declared:
        return variable
    return variable.narrowed(tuple(level for level in variable.levels if level in seen))


def require_variation(responses: Sequence[Variable]) -> None:
    for variable in responses:
        if len(variable) < 2:
            fault = "all gave the same answer" if len(variable) else "there is no answer"
            raise DataError(f"For the response {variable.name!r}, {fault}. Each needs two or more levels.")


def subjects_of(frame: pd.DataFrame, reader: Reader, variables: Sequence[Variable]) -> Subjects:
    """An outcome numbers the responses in C order. If incomplete ones are kept, each has a last level for 'missing'."""
    rules = reader.rules
    outcomes = np.zeros(len(frame), np.int32)
    for variable in variables:
        outcomes *= len(variable) + rules.keeps_incomplete
        outcomes += codes_of(frame, variable)
    covariates, _ = reader.covariates(frame)
    return Subjects(
        columns=tuple(covariates.values()),
        outcomes=outcomes,
        weights=None if rules.weight is None else frame[rules.weight].to_numpy(float),
        clusters=None if reader.cluster is None else frame[reader.cluster].to_numpy(),
    )


def as_column(frame: Any, values: Any, option: str, name: str) -> tuple[Any, Hashable | None]:
    """The frame, and the column that the argument `option` stands for. Values become a new column called `name`."""
    if values is None:
        return frame, None
    columns = list(frame.columns)
    is_label = isinstance(values, tuple) and values in columns
    if is_label or isinstance(values, str) or not hasattr(values, "__len__"):
        return frame, columns[locate(values, columns, "column")]
    if is_dask(frame):
        raise DataError(f"{option}= must name a column.")
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if isinstance(values, pd.Series):
        values = by_index(values, frame.index, option)
    array = one_each(values)
    if array.shape != (len(frame),):
        raise DataError(f"{option}= must name a column, or have {len(frame)} values.")
    return frame.assign(**{name: array}), name
