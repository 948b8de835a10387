"""The occupied cells of a data frame whose rows stay on Dask's workers."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data import cells
from mphsparse.data.codebook import Codebook
from mphsparse.data.levels import distinct_values, variables_from
from mphsparse.data.partitions import Partitions
from mphsparse.data.tabulate import Classified, RowRules, classify
from mphsparse.runtime.arrays import Floats, Ints


def count_partitions(
    partitions: Partitions, rules: RowRules, declared: Mapping[Any, Any], codebook: Codebook
) -> tuple[Classified, int]:
    """The cells of one partition after another, and the number of rows. The levels are pooled first."""
    found = partitions.map(_distinct_of, rules.answers, codebook)
    variables = variables_from(found, rules.answers, declared)
    by_name = {variable.name: variable for variable in variables}
    codes, counts, dropped, sizes = zip(*partitions.map(_cells_of, rules, by_name, codebook), strict=True)
    return Classified(variables, cells.join(codes), np.concatenate(counts), sum(dropped)), sum(sizes)


def _distinct_of(frame: pd.DataFrame, names: Sequence[Hashable], codebook: Codebook) -> list[pd.Series]:
    return distinct_values(codebook.cleaned(frame), names)


def _cells_of(frame: pd.DataFrame, rules: RowRules, levels: Any, codebook: Codebook) -> tuple[Ints, Floats, float, int]:
    """The codes and the counts of the occupied cells of one partition, the count that it leaves out, and its rows."""
    found = classify(codebook.cleaned(frame), rules, levels)
    merged = cells.merge(found.codes, found.counts, [len(variable) + 1 for variable in found.variables])
    return merged.codes, merged.counts, found.n_dropped, len(frame)
