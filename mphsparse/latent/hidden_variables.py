"""Variables that classify the hidden cells of a product model, so that quantities can name them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.data.frames import as_names
from mphsparse.data.levels import MISSING, Variable, encode
from mphsparse.errors import ModelError
from mphsparse.linalg.cell_codes import flat_index
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Ints


class HiddenVariable(NamedTuple):
    """A variable, and its code in each hidden cell."""

    variable: Variable
    codes: Ints

    @classmethod
    def of_labels(cls, name: Hashable, labels: Sequence[Any], codes: Ints) -> "HiddenVariable":
        """With levels that only name things, and so have no order unless they are numbers."""
        variable = Variable(name, tuple(labels))
        return cls(Variable(name, variable.levels, ordered=variable.numeric), codes)


def read_variables(columns: Any, n_hidden: int) -> list[HiddenVariable]:
    """The caller's `variables=`."""
    if columns is None:
        return []
    if not isinstance(columns, Mapping | pd.DataFrame):
        raise ModelError("variables= maps the name of each variable to its level in each hidden cell.")
    found = []
    for name, levels in columns.items():
        is_column = isinstance(levels, pd.Series | pd.Categorical)
        column = pd.Series(levels if is_column else as_names(levels))
        variable, codes = encode(name, column)
        if len(codes) != n_hidden or (codes == MISSING).any():
            raise ModelError(f"The variable {name!r} needs a level for each of the {n_hidden} hidden cells.")
        found.append(HiddenVariable(variable, np.array(codes, int)))
    return found


def summing_matrix(layout: Layout, variables: Sequence[HiddenVariable]) -> sp.csr_array:
    """Margins x hidden cells: the matrix that sums those into the margins of a layout."""
    codes = np.column_stack([own.codes for own in variables])
    shape = [len(own.variable) for own in variables]
    rows = [layout.offsets[block] + flat_index(codes, shape, block) for block in layout.blocks]
    columns = np.tile(np.arange(len(codes)), len(rows))
    return sp.csr_array((np.ones(len(columns)), (np.concatenate(rows), columns)), shape=(layout.size, len(codes)))
