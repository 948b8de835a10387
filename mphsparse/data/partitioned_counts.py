"""The occupied cells of a data frame whose rows stay on Dask's workers."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data import cells
from mphsparse.data.coarsened import SetReader
from mphsparse.data.codebook import Codebook
from mphsparse.data.levels import code_shape, distinct_values, pooled
from mphsparse.data.partitions import Partitions
from mphsparse.data.row_map import RowMap
from mphsparse.data.tabulate import Classified, RowRules, classify
from mphsparse.runtime.arrays import Floats, Ints


def count_partitions(
    partitions: Partitions, rules: RowRules, declared: Mapping[Any, Any], reader: SetReader, keeps_rows: bool
) -> tuple[Classified, int, RowMap | None]:
    """The cells of one partition after another, the number of rows, and their map if it `keeps_rows`.

    The levels are pooled first.
    """
    columns = pooled(partitions.map(_distinct_of, rules.answers, reader.codebook))
    known = {
        name: reader.learn(name, column, declared.get(name))
        for name, column in zip(rules.answers, columns, strict=True)
    }
    variables = [own.variable for own in known.values()]
    parts = partitions.map(_cells_of, rules, known, reader, keeps_rows)
    codes, counts, dropped, sizes, rows = zip(*parts, strict=True)
    found = Classified(variables, cells.join(codes), np.concatenate(counts), sum(dropped))
    return found, sum(sizes), RowMap.joined(rows) if keeps_rows else None


def _distinct_of(frame: pd.DataFrame, names: Sequence[Hashable], codebook: Codebook) -> list[pd.Series]:
    return distinct_values(codebook.cleaned(frame), names)


def _cells_of(
    frame: pd.DataFrame, rules: RowRules, levels: Any, reader: SetReader, keeps_rows: bool
) -> tuple[Ints, Floats, float, int, RowMap | None]:
    """The codes and the counts of the occupied cells of one partition, the count that it leaves out, and its rows."""
    found = classify(reader.codebook.cleaned(frame), rules, levels, reader)
    merged = cells.merge(found.codes, found.counts, code_shape(found.variables))
    rows = RowMap(frame.index, merged.places, found.weights) if keeps_rows else None
    return merged.codes, merged.counts, found.n_dropped, len(frame), rows
