"""From a data frame and a `SurveyDesign` to a `Survey`, and to the column of weights that every family then reads.

A design has a row for each subject, so with Dask its own columns are brought to the client. The answers stay behind.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.codebook import Codebook, Metadata, MissingValues, frame_and_metadata
from mphsparse.data.frames import Names, as_pandas, is_dask, locate, with_arrow_categories
from mphsparse.data.levels import plain
from mphsparse.data.numbering import a_row_of_each
from mphsparse.data.survey import Survey
from mphsparse.data.survey_columns import DesignColumns, is_constant
from mphsparse.data.survey_design import SurveyDesign, listed
from mphsparse.data.survey_replicates import read_replicates
from mphsparse.data.survey_stages import read_stages
from mphsparse.data.tabulate import WEIGHTS
from mphsparse.data.waves import key_columns, subject_text
from mphsparse.errors import DataError, listing
from mphsparse.runtime.arrays import Bools, Floats, Ints

_BLANK = "(blank)"


def read_survey(
    design: Any,
    frame: Any,
    missing_values: MissingValues,
    metadata: Metadata,
    subject: Sequence[Hashable] = (),
    **rivals: Any,
) -> tuple[Any, Survey]:
    """The pandas or Dask frame with a column `WEIGHTS`, and its survey. Long data have the keys `subject`.

    `rivals` are the caller's arguments that a design replaces.
    """
    if not isinstance(design, SurveyDesign):
        raise DataError(f"design= takes a SurveyDesign, such as SurveyDesign(weights='w'), not {design!r:.60}.")
    for name, value in rivals.items():
        if value is not None:
            raise DataError(f"design= has its own weights and clusters, and one row a subject. Leave out {name}=.")
    names = _columns_of(design, list(frame.columns))
    if is_dask(frame):
        frame = frame.persist()  # so that every later pass sees the rows in this order
    own, is_sampled, lengths = _own_columns(frame, list(dict.fromkeys([*subject, *names])))
    stated = _stated_for(list(own.columns), missing_values)
    own = Codebook.of(own, [], stated, metadata, {}, auxiliary=own.columns).cleaned(with_arrow_categories(own))
    if not len(own):
        raise DataError("The data have no rows.")

    positions = None if is_sampled is None else np.flatnonzero(is_sampled)
    if subject:
        own, subject_of_row = _by_subject(own, subject, names)
        survey = replace(_survey_of(design, names, DesignColumns(own, are_subjects=True)), subjects=own.index)
        weights = survey.weights[subject_of_row]
    else:
        survey = replace(_survey_of(design, names, DesignColumns(own, are_subjects=False)), positions=positions)
        weights = survey.weights
    if positions is not None:
        sampled = weights
        weights = np.full(sum(lengths), np.nan)  # so that a blank row stays blank
        weights[positions] = sampled
    return _with_weights(frame, weights, lengths), survey


def read_long_survey(
    design: Any,
    data: Any,
    missing_values: MissingValues,
    metadata: Metadata,
    subject: Names,
    time: Hashable,
    count: Hashable | None,
) -> tuple[pd.DataFrame, Metadata, Survey]:
    """The same for a reader that takes long data into memory, with their metadata."""
    frame, metadata = frame_and_metadata(data, metadata)
    frame = as_pandas(frame)
    keys = key_columns(list(frame.columns), subject, time)
    frame, survey = read_survey(design, frame, missing_values, metadata, keys, count=count)
    return frame, metadata, survey


def _columns_of(design: SurveyDesign, columns: list[Any]) -> list[Hashable]:
    named = {
        "weights": [] if design.weights is None else [design.weights],
        "strata": listed(design.strata),
        "cluster": listed(design.cluster),
        "population": [name for name in listed(design.population) if not is_constant(name, columns)],
        "domain": [] if design.domain is None else [design.domain],
        "replicates": listed(design.replicates),
    }
    for argument, names in named.items():
        for name in names:
            locate(name, columns, f"column (named in the design's {argument}=)")
    return list(dict.fromkeys(name for names in named.values() for name in names))


def _stated_for(names: list[Hashable], missing_values: MissingValues) -> MissingValues:
    """The missing codes that name one of these columns. The others are the answers': a weight of 99 is no code."""
    if not isinstance(missing_values, Mapping):
        return None
    return {name: codes for name, codes in missing_values.items() if name in names} or None


def _own_columns(frame: Any, names: list[Hashable]) -> tuple[pd.DataFrame, Bools | None, list[int]]:
    """Some columns without the blank rows; which rows those are, or None if all; and the length of each partition."""
    if is_dask(frame):
        from dask import compute, delayed

        parts = compute(*(delayed(_with_blanks)(part, names) for part in frame.to_delayed()))
        own = pd.concat(parts, ignore_index=True)
    else:
        parts = (_with_blanks(frame, names),)
        own = parts[0]
    is_sampled = ~own.pop(_BLANK).to_numpy(bool)
    lengths = list(map(len, parts))
    return (own, None, lengths) if is_sampled.all() else (own[is_sampled], is_sampled, lengths)


def _with_blanks(frame: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
    """Spreadsheets leave rows without any value at the end of a file. Those were never sampled."""
    probe = frame[names[0]] if names else frame.iloc[:, 0]
    is_blank = frame.isna().all(axis=1).to_numpy() if probe.hasnans else False
    return frame[names].assign(**{_BLANK: is_blank})


def _by_subject(long: pd.DataFrame, keys: Sequence[Hashable], names: list[Hashable]) -> tuple[pd.DataFrame, Ints]:
    """One row a subject, and the subject of each row. A value need be in only one of its subject's rows."""
    for key in keys:
        if long[key].hasnans:
            raise DataError(f"Column {key!r} has missing values, so those rows belong to no subject.")
    subject_of_row = DesignColumns(long, are_subjects=False).codes(keys, "subject")
    examples = a_row_of_each(subject_of_row)
    keys_of_subjects = long[list(keys)].iloc[examples]
    subjects = pd.MultiIndex.from_frame(keys_of_subjects) if len(keys) > 1 else pd.Index(keys_of_subjects.iloc[:, 0])

    columns = {}
    for name in names:
        codes, _ = pd.factorize(long[name])
        known = np.flatnonzero(codes >= 0)
        rows = examples.copy()
        rows[subject_of_row[known]] = known
        differs = known[codes[known] != codes[rows][subject_of_row[known]]]
        if len(differs):
            subject = int(subject_of_row[differs[0]])
            values = listing(repr(plain(long[name].iloc[row])) for row in (differs[0], rows[subject]))
            raise DataError(
                f"The design's column {name!r} changes between the waves of {subject_text(subjects, subject)}: it has "
                f"{values}. A subject is sampled once, so give it one value, such as its longitudinal weight."
            )
        columns[name] = long[name].array.take(rows)
    return pd.DataFrame(columns, subjects), subject_of_row


def _survey_of(design: SurveyDesign, names: list[Hashable], columns: DesignColumns) -> Survey:
    weights = None if design.weights is None else columns.weights(design.weights)
    if weights is not None and not weights.any():
        raise DataError(f"Every weight in column {design.weights!r} is zero.")
    replicates = None
    stages: list[Any] = []
    if design.replicates is None:
        stages, chances = read_stages(design, columns)
        if weights is None:
            weights = _implied_weights(design, chances, len(columns))
    else:
        assert weights is not None
        replicates = read_replicates(design, columns, weights)

    if design.domain is not None:
        weights = weights * columns.mask(design.domain)
        if not weights.any():
            raise DataError(f"The domain {design.domain!r} has no row with a positive weight.")
    return Survey(design, names, weights, stages, replicates)


def _implied_weights(design: SurveyDesign, chances: Floats | None, n_rows: int) -> Floats:
    if design.population is None:
        return np.ones(n_rows)
    if chances is None:
        raise DataError("population= lacks the count of a later stage, so it implies no weights. Pass weights=.")
    return 1 / chances


def _with_weights(frame: Any, weights: Floats, lengths: list[int]) -> Any:
    if not is_dask(frame):
        return _assigned(as_pandas(frame), weights)
    import dask.dataframe as dd
    from dask import config, delayed

    pieces = np.split(weights, np.cumsum(lengths)[:-1])
    parts = [delayed(_assigned)(part, own) for part, own in zip(frame.to_delayed(), pieces, strict=True)]
    with config.set({"dataframe.convert-string": False}):  # the columns are as the caller's frame has them
        return dd.from_delayed(parts, meta=_assigned(frame._meta, np.zeros(0)), verify_meta=False)


def _assigned(frame: pd.DataFrame, weights: Floats) -> pd.DataFrame:
    return frame.assign(**{WEIGHTS: weights})
