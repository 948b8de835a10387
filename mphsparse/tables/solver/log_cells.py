"""The cells that the table solver steps in log m rather than in m. `primal_dual` defines the symbols.

Each log in the constraints adds a row to E, and so to the Newton equations. But the log of a single cell is linear in
log m. Stepping that cell in log m accounts for the curvature without the row.
"""

from dataclasses import dataclass

import numpy as np

from mphsparse.runtime.arrays import Ints
from mphsparse.tables.solver.problem import Problem

# Beside other curvature, a step in log m is inexact. It is then taken only if it saves at least this many rows.
_WORTHWHILE_ROWS = 300


@dataclass(frozen=True)
class LogCells:
    """Row `rows[i]` of E comes from the log of cell `cells[i]` alone. A cell can stand under several logs.

    `other_rows` are the rows of F that stay in the Newton equations. If there are no such cells, all three are empty.
    """

    cells: Ints
    rows: Ints
    other_rows: Ints

    def __len__(self) -> int:
        return len(self.cells)

    @classmethod
    def of(cls, problem: Problem) -> "LogCells":
        """Find the logs whose argument is one margin entry, where that entry is one cell."""
        nothing = np.zeros(0, np.int64)
        no_cells = cls(nothing, nothing, nothing)

        entries = problem.constraints.lone_logs
        of_one_entry = entries >= 0
        if not problem.listed or not of_one_entry.any():
            return no_cells

        # The row sums of |M| rule out most models without forming M.
        row_sums = problem.columns.magnitudes(np.ones(len(problem.counts)))
        of_one_cell = of_one_entry & (row_sums[entries] == 1)
        if not of_one_cell.any():
            return no_cells
        M = problem.columns.by_margin
        of_one_cell &= M.lengths[entries] == 1

        exact = of_one_cell.all()
        if not exact and of_one_cell.sum() < _WORTHWHILE_ROWS:
            return no_cells

        n_constraints = problem.constraints.size
        return cls(
            cells=M.indices[M.indptr[entries[of_one_cell]]].astype(np.int64),
            rows=np.flatnonzero(of_one_cell),
            other_rows=np.concatenate([np.arange(n_constraints), n_constraints + np.flatnonzero(~of_one_cell)]),
        )
