"""What a fit on a network says of its waves, and of the whole table where that can be listed."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from mphsparse.data.sampling import Sampling
from mphsparse.data.table import Table
from mphsparse.errors import TooLargeError, silenced
from mphsparse.inference import sparse_cells
from mphsparse.inference.linearized import Linearized
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.models.compiled import MOST_CONSTRAINED_CELLS
from mphsparse.models.markov import Markov
from mphsparse.models.restrictions import saturated
from mphsparse.quantities.base import Quantity, as_quantity
from mphsparse.quantities.interactions import probabilities
from mphsparse.results.intervals import calibrated_frame
from mphsparse.runtime.memory import count_text, require_memory
from mphsparse.tables.estimators.ml_indirect import solve_indirect
from mphsparse.tables.structure.seen_margins import seen_margins
from mphsparse.tables.structured.estimation import StructuredSolution
from mphsparse.tables.structured.inference import StructuredInference
from mphsparse.tables.structured.tests_of_fit import StructuredRefitter, manifest_table

Estimator = Callable[[Quantity], Linearized]

_BYTES_A_CELL = 40  # of a listed table, beside its codes


def _waves(found: StructuredSolution) -> tuple[Hashable, ...]:
    """Those of a chain; for any other structure, the observed variables in their order."""
    structure = found.posed.structure
    return structure.waves if isinstance(structure, Markov) else manifest_table(found).names


def _probability_frame(estimator: Estimator, parts: list[Quantity], index: pd.Index, alpha: float) -> pd.DataFrame:
    with silenced():  # a transition that is not determined shows as NaN
        return calibrated_frame(estimator(as_quantity(parts, "This")).calibrated(), index, alpha)


def wave_margins(inference: StructuredInference, estimator: Estimator, alpha: float) -> pd.DataFrame:
    """The fitted distribution of each wave, and that of its exact answers."""
    table = inference.found.posed.table
    waves = _waves(inference.found)
    labels = [(wave, level) for wave in waves for level in table.levels[wave]]
    index = pd.MultiIndex.from_tuples(labels, names=["wave", "level"])
    frame = _probability_frame(estimator, [probabilities([wave]) for wave in waves], index, alpha)

    observed = []
    for axis in table.axes(waves):
        size = table.shape[axis]
        counts = np.bincount(table.codes[:, axis], table.counts, size + 1)
        is_coarsened = counts[size + 1 :].any()
        observed.append(np.full(size, np.nan) if is_coarsened else counts[:size] / counts[:size].sum())
    return frame.assign(observed=np.concatenate(observed))


def wave_transitions(inference: StructuredInference, estimator: Estimator, alpha: float) -> pd.DataFrame:
    """The fitted distribution of each wave, given the one before."""
    levels = inference.found.posed.table.levels
    steps = list(pairwise(_waves(inference.found)))
    labels = [(later, a, b) for earlier, later in steps for a in levels[earlier] for b in levels[later]]
    index = pd.MultiIndex.from_tuples(labels, names=["wave", "from", "to"])
    parts: list[Quantity] = [probabilities([later], given=[earlier]) for earlier, later in steps]
    return _probability_frame(estimator, parts, index, alpha)


def fitted_table(inference: StructuredInference) -> Table:
    """The fitted counts of all the cells."""
    posed = inference.found.posed
    table = posed.table
    n_bytes = table.n_cells * (_BYTES_A_CELL + len(table.shape))
    require_memory(n_bytes, f"A list of {count_text(table.n_cells)} cells", "Use estimate(probabilities(...)).")
    network = posed.joint.network
    codes = all_cells(table.shape)
    counts = np.full(len(codes), table.total)
    for node in network.nodes:
        counts *= inference.limit[node.cells][network.cells_of(node, codes)]
    return Table.from_codes(table.variables, codes, counts)


def g2(found: StructuredSolution, refitter: StructuredRefitter) -> float:
    """The likelihood ratio against a free table of the observed variables; NaN if that cannot be fitted."""
    table = manifest_table(found)
    if not table.incomplete:
        return max(0.0, 2 * float(table.counts @ np.log(table.counts / table.total) - found.solution.loglik))
    try:
        _, free = solve_indirect(table, (), saturated(), Sampling(), replace(refitter.settings, starts=1))
    except TooLargeError:
        return np.nan
    return max(0.0, 2 * (free.loglik - found.solution.loglik)) if free.solution.converged else np.nan


def g2_doubt(inference: StructuredInference, df: int) -> str | None:
    """Why `g2` may be far from chi-squared: the subjects who gave every answer are too few for the cells."""
    table = manifest_table(inference.found)
    n_complete = table.counts @ (table.codes < np.array(table.shape)).all(axis=1)
    if n_complete < table.n_cells:
        return f"{n_complete:,.6g} complete rows are too few for {count_text(table.n_cells)} cells"
    fitted = fitted_table(inference).margin(table.names)
    return sparse_cells.g2_doubt(fitted.counts * n_complete / table.total, df, "cells")


def could_show_every_cell(found: StructuredSolution) -> bool:
    """Whether the data could tell all the observed cells apart. Of very many, a complete row is taken to show it."""
    table = manifest_table(found)
    if not table.incomplete or table.n_cells > MOST_CONSTRAINED_CELLS:
        return bool((table.codes < np.array(table.shape)).all(axis=1).any())
    codes = all_cells(table.shape)
    margins = seen_margins(table, np.zeros(len(table.codes), int), codes, np.zeros(len(codes), int))
    return all(len(margin.axes) == len(table.shape) for margin in margins)
