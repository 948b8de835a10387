"""Read the numbers and the names that callers pass to quantities and models."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from mphsparse.data.frames import Names, as_names, locate
from mphsparse.data.levels import Variable
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.runtime.arrays import Floats

ANY_DIMENSIONS = 64  # the most axes that a NumPy array can have


def as_numbers(values: Any, what: str, dimensions: int = 1) -> Floats:
    """A float copy of one or more finite numbers, with at most `dimensions` axes. `what` begins the error."""
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)  # refused below
    if numbers.ndim > dimensions or not numbers.size or not np.isfinite(numbers).all():
        raise ModelError(f"{what} must be a finite number or an array of them, not {values!r}.")
    return numbers


def optional_names(names: Names | None) -> tuple[Hashable, ...]:
    """The names in an argument such as `given`, which is None, one name or several."""
    return () if names is None else tuple(as_names(names))


def variable_list(variables: tuple[Any, ...]) -> tuple[Hashable, ...]:
    """The names in `*variables`, which may also be one list. A lone tuple is the name of one variable."""
    if len(variables) == 1 and not isinstance(variables[0], tuple):
        return tuple(as_names(variables[0]))
    return variables


def axis_of(table: Table, name: Hashable) -> int:
    """The position in the table of the variable that a quantity names."""
    return locate(name, table.names, error=ModelError)


def variable_of(table: Table, name: Hashable) -> Variable:
    """The variable that a quantity names."""
    return table.variables[axis_of(table, name)]


def level_code(variable: Variable, level: Hashable) -> int:
    """The position of a level among those of its variable."""
    return locate(level, variable.levels, f"level of {variable.name!r} called", ModelError)
