"""Sampling plans: the population matrix Z and the sampling constraint matrix Z_F of Lang (2004), section 3.

A `Sampling` is what the user states. `plan_for` checks it against a table, and numbers the strata in a `Plan`.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from math import prod
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.data.frames import Names, as_names, locate
from mphsparse.data.levels import cell_index, cell_text
from mphsparse.data.table import Table
from mphsparse.errors import DataError, listing
from mphsparse.linalg.cell_codes import all_cells, flat_index
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import count_text

# A stratum as `fixed=` names it: by a label or a level, by its levels in order, or by a mapping from variables to them.
Stratum: TypeAlias = Hashable | Sequence[Hashable] | Mapping[Any, Hashable]

# More strata than occupied cells must leave some empty. Up to this many for each cell, and this many more, they are
# still listed, so that the error can name the empty ones. Beyond that, the list might not fit in memory.
_MOST_STRATA_PER_CELL = 100
_MOST_FURTHER_STRATA = 10_000
_MOST_NAMED = 5  # empty strata in a message


@dataclass(frozen=True, eq=False)
class Sampling:
    """A sampling plan: independent samples from strata, each of a fixed size or of a Poisson one.

    The strata divide the cells of the table. The counts of a stratum of fixed size are multinomial, and those of any
    other are independent Poisson counts. The default is one multinomial sample. Pass a plan to `fit` as `sampling=`. It
    sets the standard errors, and probabilities are taken within its strata.

    Parameters
    ----------
    strata : name, list of names or array-like, optional
        The variables whose joint levels are the strata; or else one label for each cell, in C order or in the shape of
        the table. A crosstab of labels, or a Series indexed by the variables, is matched by level. By default the whole
        table is one stratum. Every stratum needs an observation.
    fixed : {"all", "none"} or list of strata, default "all"
        The strata whose sizes were fixed by the design. Each one in a list is a label, a level of the one strata
        variable, a tuple with a level of each strata variable, or a mapping from those variables to levels.

    Raises
    ------
    DataError
        If `fixed` is neither of the two words nor a list. The strata themselves are checked when a table is fitted.

    Examples
    --------
    A count of 20 in a sample of 50 has the variance 50 * 0.4 * 0.6 = 12. As a Poisson count it has the variance 20, and
    in a row whose total was fixed at 25 it has 25 * 0.8 * 0.2 = 4.

    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[20, 5], [5, 20]], names=["row", "column"])
    >>> def variance(sampling):
    ...     fit = mph.fit(table, mph.saturated(), sampling=sampling)
    ...     return round(float(fit.cov("fitted").iloc[0, 0]), 6)
    >>> variance(mph.Sampling())
    12.0
    >>> variance(mph.Sampling(fixed="none"))
    20.0
    >>> variance(mph.Sampling(strata="row"))
    4.0
    """

    strata: Names | ArrayLike | None = None
    fixed: Literal["all", "none"] | Iterable[Stratum] = "all"

    def __post_init__(self) -> None:
        # Copy the arguments, so that a later change to the caller's list or array does not change the plan.
        if isinstance(self.strata, np.ndarray) or _has_levels_as_index(self.strata):
            object.__setattr__(self, "strata", deepcopy(self.strata))
        elif self.strata is not None:
            object.__setattr__(self, "strata", tuple(as_names(self.strata)))

        if isinstance(self.fixed, Iterable) and not isinstance(self.fixed, str | Mapping):
            object.__setattr__(self, "fixed", tuple(self.fixed))
        elif not isinstance(self.fixed, str) or self.fixed not in ("all", "none"):
            raise DataError(f"fixed= must be 'all', 'none' or a list of strata, not {self.fixed!r}.")


@dataclass(frozen=True, eq=False)
class Plan:
    """A sampling plan on one table, with its strata numbered from zero."""

    axes: tuple[int, ...]  # the strata are the joint levels of these variables, in C order,
    labels: Ints | None  # unless this gives the stratum of every cell of the table
    fixed: Bools  # for each stratum, whether its size is fixed
    totals: Floats  # for each stratum, its observed size

    def strata(self, codes: Ints, shape: tuple[int, ...]) -> Ints:
        """The stratum of each of the cells `codes`, in a table of this shape."""
        if self.labels is None:
            return flat_index(codes, shape, self.axes)
        return self.labels[flat_index(codes, shape, range(len(shape)))]

    def __str__(self) -> str:
        n_strata = len(self.fixed)
        n_fixed = int(self.fixed.sum())
        if n_strata == 1:
            return "multinomial" if n_fixed else "Poisson"
        if n_fixed == n_strata:
            return f"{n_strata:,} strata, all fixed"
        if n_fixed:
            return f"{n_strata:,} strata, {n_fixed:,} fixed"
        return f"{n_strata:,} strata, Poisson"


class _Strata(NamedTuple):
    """The strata of a table, in whichever way they were given. `axes` and `labels` are those of `Plan`."""

    axes: tuple[int, ...]
    labels: Ints | None
    size: int
    describe: Callable[[int], str]  # the name of a stratum in a message
    position: Callable[[Stratum], int]  # the number of a stratum that `fixed=` names


def plan_for(table: Table, sampling: Sampling | None) -> Plan:
    """Apply a sampling plan to a table. None is one multinomial sample."""
    if sampling is None:
        sampling = Sampling()
    if not isinstance(sampling, Sampling):
        raise DataError(f"sampling= must be a Sampling, not a {type(sampling).__name__}.")

    given = () if sampling.strata is None else sampling.strata
    if _has_levels_as_index(given):
        strata = _strata_of_labels(_in_order_of_cells(given, table), table)
    elif _names_variables(given, table):
        strata = _strata_of_variables(given, table)
    else:
        strata = _strata_of_labels(given, table)

    plan = Plan(strata.axes, strata.labels, np.full(strata.size, sampling.fixed == "all"), np.zeros(strata.size))
    plan.totals[:] = np.bincount(plan.strata(table.codes, table.shape), table.counts, strata.size)
    _require_observed(plan.totals, strata)
    if not isinstance(sampling.fixed, str):
        for stratum in sampling.fixed:
            plan.fixed[strata.position(stratum)] = True
    return plan


def _has_levels_as_index(strata: Any) -> bool:
    """Whether `strata=` has its cells labelled, as a crosstab has, and not merely numbered."""
    if isinstance(strata, pd.Series):
        return strata.index.nlevels > 1 or strata.index.name is not None
    return isinstance(strata, pd.DataFrame)


def _in_order_of_cells(given: Any, table: Table) -> np.ndarray:
    """The label of each cell in C order, from labels that are indexed by the levels of all the variables."""
    labels = (
        given if isinstance(given, pd.Series) else given.stack(list(range(given.columns.nlevels)), future_stack=True)
    )
    if labels.index.nlevels > 1 and set(labels.index.names) == set(table.names):
        labels = labels.reorder_levels([labels.index.names.index(name) for name in table.names])
    label_of = dict(labels.items())
    cells = cell_index(table.variables, all_cells(table.shape)) if len(labels) == table.n_cells else None
    if cells is None or set(cells) != set(label_of):
        raise DataError("The index of strata= must list each cell of the table once, by its levels. Or pass an array.")
    return pd.Series([label_of[cell] for cell in cells]).to_numpy()


def _names_variables(given: Any, table: Table) -> bool:
    """Whether `strata=` is meant as names of variables, rather than as a label for each cell."""
    items = np.asarray(given, dtype=object)
    if items.ndim > 1 and items.size == table.n_cells:
        return False
    one_for_each_cell = len(items) == table.n_cells
    few_enough = len(items) <= len(table.names)

    if few_enough and all(isinstance(item, Hashable) and item in table.names for item in items):
        # In a tiny table, labels can happen to be names. A repeated one shows that they are labels.
        repeats = len(set(items)) < len(items)
        return not (one_for_each_cell and repeats)
    if one_for_each_cell:
        return False
    if few_enough:  # a misspelt name, which `Table.axes` will report
        return True
    raise DataError(f"strata= has {len(items):,} labels for a table of {count_text(table.n_cells)} cells.")


def _strata_of_variables(names: Any, table: Table) -> _Strata:
    """A stratum for each combination of the levels of some variables."""
    axes = table.axes(names)
    variables = [table.variables[axis] for axis in axes]
    shape = [len(variable) for variable in variables]
    size = prod(shape)
    if size > _MOST_STRATA_PER_CELL * len(table.counts) + _MOST_FURTHER_STRATA:
        raise DataError(f"Most of the {count_text(size)} strata of {listing(map(repr, names))} are empty.")
    codes = all_cells(shape)
    return _Strata(
        axes=axes,
        labels=None,
        size=size,
        describe=lambda number: cell_text(variables, codes[number]),
        position=lambda stratum: _position_by_levels(stratum, table, axes),
    )


def _strata_of_labels(given: Any, table: Table) -> _Strata:
    """A stratum for each distinct label, in the order in which they first appear."""
    # A list is read as objects, or NumPy would turn mixed labels into text.
    array = np.asarray(given, dtype=None if isinstance(given, np.ndarray) else object)
    if array.ndim > 1 and array.shape != table.shape:
        raise DataError(f"The labels in strata= have the shape {array.shape}, but the table has {table.shape}.")
    labels, uniques = pd.factorize(array.ravel())
    if labels.min() < 0:
        raise DataError(f"The label of cell {labels.argmin()} in strata= is missing.")
    names = uniques.tolist()
    return _Strata(
        axes=(),
        labels=labels,
        size=len(names),
        describe=lambda number: repr(names[number]),
        position=lambda stratum: locate(stratum, names, "stratum"),
    )


def _require_observed(totals: Floats, strata: _Strata) -> None:
    """Refuse empty strata, within which no probability is defined."""
    empty = np.flatnonzero(totals == 0)
    if len(empty):
        named = listing(f"({strata.describe(number)})" for number in empty[:_MOST_NAMED])
        raise DataError(
            f"{len(empty)} of the strata are empty: {named}. Every stratum "
            "needs an observation: drop unused levels, or combine the strata variables into one column."
        )


def _position_by_levels(stratum: Stratum, table: Table, axes: tuple[int, ...]) -> int:
    """The number of a stratum that is named by its levels."""
    names = [table.names[axis] for axis in axes]
    levels = _levels_in_order(stratum, names)
    if levels is None or len(levels) != len(axes):
        raise DataError(f"The stratum {stratum!r} in fixed= must give one level for each strata variable: {names}.")
    position = 0
    for axis, level in zip(axes, levels, strict=True):
        variable = table.variables[axis]
        code = locate(level, variable.levels, f"level of {variable.name!r} (in fixed=) called")
        position = position * len(variable) + code
    return position


def _levels_in_order(stratum: Stratum, names: list[Hashable]) -> list[Any] | None:
    """The levels that name a stratum; None for a mapping whose keys are not the strata variables."""
    if isinstance(stratum, Mapping):
        return [stratum[name] for name in names] if set(stratum) == set(names) else None
    if isinstance(stratum, tuple | list):
        return list(stratum)
    return [stratum]
