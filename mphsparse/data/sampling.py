"""Sampling plans: the population matrix Z and the sampling constraint matrix Z_F of Lang (2004), section 3."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.frames import as_names, locate
from mphsparse.data.table import Table, cell_text
from mphsparse.errors import DataError, listing
from mphsparse.linalg.margin_operator import all_cells, flat_index
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import count_text


@dataclass(frozen=True, eq=False)
class Sampling:
    """Independent samples from strata, each of fixed or of Poisson size. The default is one multinomial.

    `strata` is a list of variables, or one label a cell (in C order, or in the shape of the table).
    `fixed` is "all", "none", or a list of strata: each a label, a tuple of levels, or a mapping from variables to
    levels.
    """

    strata: Any = None
    fixed: Any = "all"

    def __post_init__(self) -> None:
        if self.strata is not None:
            strata = self.strata.copy() if isinstance(self.strata, np.ndarray) else tuple(as_names(self.strata))
            object.__setattr__(self, "strata", strata)
        if isinstance(self.fixed, Iterable) and not isinstance(self.fixed, str | Mapping):
            object.__setattr__(self, "fixed", tuple(self.fixed))
        elif not isinstance(self.fixed, str) or self.fixed not in ("all", "none"):
            raise DataError(f"fixed= must be 'all', 'none' or a list of strata, not {self.fixed!r}.")


@dataclass(frozen=True, eq=False)
class Plan:
    """A sampling plan on one table. Strata are the joint levels of `axes`, or else given by `labels`, one a cell."""

    axes: tuple[int, ...]
    labels: Ints | None
    fixed: Bools
    totals: Floats

    def strata(self, codes: Ints, shape: tuple[int, ...]) -> Ints:
        """The stratum of each cell."""
        if self.labels is None:
            return flat_index(codes, shape, self.axes)
        return self.labels[flat_index(codes, shape, range(len(shape)))]

    def __str__(self) -> str:
        strata, fixed = len(self.fixed), int(self.fixed.sum())
        if strata == 1:
            return "multinomial" if fixed else "Poisson"
        return f"{strata:,} strata, " + ("all fixed" if fixed == strata else f"{fixed:,} fixed" if fixed else "Poisson")


def plan_for(table: Table, sampling: Sampling | None) -> Plan:
    """Apply a sampling plan to a table."""
    sampling = Sampling() if sampling is None else sampling
    if not isinstance(sampling, Sampling):
        raise DataError(f"sampling= must be a Sampling, not a {type(sampling).__name__}.")
    strata = () if sampling.strata is None else sampling.strata
    axes: tuple[int, ...] = ()
    labels = None
    if _names_variables(strata, table):
        axes = table.axes(strata)
        variables = [table.variables[axis] for axis in axes]
        if (size := prod(table.shape[axis] for axis in axes)) > 100 * len(table.counts) + 10_000:
            raise DataError(f"Most of the {count_text(size)} strata of {listing(map(repr, strata))} are empty.")
        grid = all_cells([len(variable) for variable in variables])
    else:
        labels, names = _read_labels(strata, table)
        size = len(names)
    plan = Plan(axes, labels, np.full(size, sampling.fixed == "all"), np.zeros(size))
    plan.totals[:] = np.bincount(plan.strata(table.codes, table.shape), table.counts, size)
    if len(empty := np.flatnonzero(plan.totals == 0)):
        texts = [cell_text(variables, grid[s]) if labels is None else repr(names[s]) for s in empty[:6]]
        raise DataError(
            f"{len(empty)} of the strata are empty: {listing(f'({text})' for text in texts[:5])}. Every stratum "
            "needs an observation: drop unused levels, or combine the strata variables into one column."
        )
    for stratum in () if isinstance(sampling.fixed, str) else sampling.fixed:
        plan.fixed[_by_levels(stratum, table, axes) if labels is None else locate(stratum, names, "stratum")] = True
    return plan


def _names_variables(strata: Any, table: Table) -> bool:
    if np.ndim(strata := np.asarray(strata, dtype=object)) > 1 and strata.size == table.n_cells:
        return False
    if len(strata) <= len(table.names) and all(isinstance(s, Hashable) and s in table.names for s in strata):
        return len(set(strata)) == len(strata) or len(strata) != table.n_cells
    if len(strata) != table.n_cells and len(strata) > len(table.names):
        raise DataError(f"strata= has {len(strata):,} labels for a table of {count_text(table.n_cells)} cells.")
    return len(strata) != table.n_cells


def _read_labels(strata: Any, table: Table) -> tuple[Ints, list[Hashable]]:
    array = np.asarray(strata, dtype=None if isinstance(strata, np.ndarray) else object)
    if array.ndim > 1 and array.shape != table.shape:
        raise DataError(f"The labels in strata= have the shape {array.shape}, but the table has {table.shape}.")
    labels, names = pd.factorize(array.ravel())
    if labels.min() < 0:
        raise DataError(f"The label of cell {labels.argmin()} in strata= is missing.")
    return labels, names.tolist()


def _by_levels(stratum: Any, table: Table, axes: tuple[int, ...]) -> int:
    """The position of a stratum that is named by its levels."""
    names = [table.names[axis] for axis in axes]
    if isinstance(stratum, Mapping):
        levels = [stratum[name] for name in names] if set(stratum) == set(names) else None
    else:
        levels = list(stratum) if isinstance(stratum, tuple | list) else [stratum]
    if levels is None or len(levels) != len(axes):
        raise DataError(f"The stratum {stratum!r} in fixed= must give one level for each strata variable: {names}.")
    place = 0
    for axis, level in zip(axes, levels, strict=True):
        variable = table.variables[axis]
        place = place * len(variable) + locate(level, variable.levels, f"level of {variable.name!r} (in fixed=) called")
    return place
