"""From wide or long data frames to the rows of a table. `Table.from_frame` and `from_long` describe the arguments."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mphsparse.data.coarsened import Coarsened, SetReader
from mphsparse.data.codebook import Codebook, Metadata, MissingValues, frame_and_metadata
from mphsparse.data.doubts import warn_of_levels
from mphsparse.data.frames import Names, as_names
from mphsparse.data.levels import Variable
from mphsparse.data.partitioned_counts import count_partitions
from mphsparse.data.partitions import Partitions, is_dask
from mphsparse.data.row_map import RowMap
from mphsparse.data.slips import warn_of_roles
from mphsparse.data.survey import Survey
from mphsparse.data.survey_design import SurveyDesign
from mphsparse.data.survey_reading import read_survey
from mphsparse.data.tabulate import (
    WEIGHTS,
    Classified,
    Levels,
    Missing,
    RowRules,
    chosen_columns,
    classify,
    levels_by_name,
)
from mphsparse.data.wide import Panel
from mphsparse.errors import DataError
from mphsparse.runtime.arrays import Floats


class TableRows(NamedTuple):
    """The coded rows, which may repeat; and the caller's own, if those are in memory."""

    found: Classified
    rows: RowMap | None

    def drawn_by(self, survey: Survey | None) -> "TableRows":
        """With the survey of the rows, if they have one."""
        return self if self.rows is None else self._replace(rows=replace(self.rows, survey=survey))


def read_wide(
    frame: Any,
    variables: Names | None,
    count: Hashable | None,
    levels: Levels,
    *,
    missing: Missing,
    missing_values: MissingValues,
    metadata: Metadata,
    coarsened: Coarsened,
    design: SurveyDesign | None,
) -> TableRows:
    """Read one row a subject or a cell, and warn of what is doubtful."""
    data, metadata = frame_and_metadata(frame, metadata)
    survey = None
    if design is not None:
        data, survey = read_survey(design, data, missing_values, metadata, count=count)
        count = WEIGHTS
        if variables is None:
            variables = [name for name in data.columns if name not in (*survey.columns, WEIGHTS)]
    columns = list(data.columns)
    names = chosen_columns(columns, variables, count)
    declared = levels_by_name(levels, names, columns)
    rules = RowRules(names, missing, count)
    codebook = Codebook.of(data, names, missing_values, metadata, declared, auxiliary=[count])
    reader = SetReader.of(coarsened, names, missing, codebook)
    if is_dask(data):
        found, n_rows, rows = count_partitions(Partitions.of(data), rules, declared, reader, survey is not None)
        read = TableRows(_scored(found, codebook), rows)
    else:
        read = _read_rows(codebook.cleaned(data), rules, declared, reader)
        n_rows = len(data)
    misplaced = warn_of_roles(data, read.found.variables, n_rows, has_counts=count is not None)
    warn_of_levels(read.found.variables, partial(_counts_of, read.found), codebook, skip=misplaced)
    return read.drawn_by(survey)


def read_panel(
    panel: Panel, constant: Names, count: Hashable | None, missing: Missing, coarsened: Coarsened
) -> TableRows:
    """Read reshaped long data, and warn of what is doubtful."""
    wide = panel.frame
    constants = as_names(constant)
    rules = RowRules(chosen_columns(list(wide.columns), None, count), missing, count)
    reader = SetReader.of(coarsened, [*constants, *dict.fromkeys(panel.sources.values())], missing, panel.codebook)
    read = _read_rows(wide, rules, panel.variables(reader), reader)
    variables = read.found.variables
    misplaced = warn_of_roles(wide, variables, len(wide), has_counts=count is not None, named_in="constant=")
    warn_of_levels(variables[: len(constants)], partial(_counts_of, read.found), panel.codebook, skip=misplaced)
    return read


def require_counts(counts: Floats) -> None:
    """Refuse a table without a subject."""
    if not counts.any():
        raise DataError("The table is empty: no row is left with a positive count.")


def _read_rows(cleaned: pd.DataFrame, rules: RowRules, declared: Mapping[Any, Any], reader: SetReader) -> TableRows:
    found = classify(cleaned, rules, declared, reader)
    return TableRows(_scored(found, reader.codebook), RowMap(cleaned.index, weights=found.weights))


def _scored(found: Classified, codebook: Codebook) -> Classified:
    require_counts(found.counts)
    return found._replace(variables=[codebook.scored(variable) for variable in found.variables])


def _counts_of(found: Classified, variable: Variable) -> Floats:
    axis = [own.name for own in found.variables].index(variable.name)
    return np.bincount(found.codes[:, axis], found.counts)
