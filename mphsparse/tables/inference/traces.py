"""Choose the traces of a fit in constraint form: vanishing cells in each pole, and a first mass for each.

`boundary` explains the words. The solver leaves only the margins, so the cells that carry them must be found again.
"""

import numpy as np
import scipy.sparse as sp

from mphsparse.data import cells
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.optimize.scale import unit_of
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.estimators.solution import TableSolution
from mphsparse.tables.inference.boundary import ConstraintLimit

# The subjects in a pole that the model says nothing about: few enough to change no estimate that has a limit.
_TRACE_SUBJECTS = 1e-12
# The cells that are drawn in each pole. More leave the poles freer to vary apart, and make the algebra on them larger.
_CELLS_PER_POLE = 4
# The random cells that are tried in a pole, to find one that is no structural zero. There may be none.
_MOST_TRIES = 200


def constraint_limit(solution: TableSolution, layout: Layout, exact: Floats, poles: Ints) -> ConstraintLimit:
    """The limit at the margins `exact` of a layout that begins with the model's, with traces in each of `poles`."""
    if layout.named:
        codes = _some_cells_in(poles, layout, solution.equations.table.codes)
    else:
        codes = _all_cells_in(poles, layout)

    traces = layout.columns(codes).by_margin.to_scipy()
    if layout.zeros:
        can_occur = traces[layout.zeros].sum(axis=0) == 0
        traces = traces[:, np.flatnonzero(can_occur)]

    poles = np.union1d(poles, solution.poles)
    mass = _first_mass(solution, traces, poles)
    return ConstraintLimit.of(solution.equations.program, exact, poles, traces, mass)


def _all_cells_in(poles: Ints, layout: Layout) -> Ints:
    """Every cell of the poles. A layout that is given by a matrix has a table that can be listed."""
    codes = all_cells(layout.shape)
    in_poles = layout.columns(codes).by_margin.take(poles).indices
    return cells.take(codes, np.unique(in_poles))


def _some_cells_in(poles: Ints, layout: Layout, observed: Ints) -> Ints:
    """A few cells of each pole. The variables that a pole leaves open take the levels of random observed cells."""
    rng = np.random.default_rng(0)
    fillers = [cells.take(observed, rng.integers(0, len(observed), len(poles))) for _ in range(_CELLS_PER_POLE)]
    codes = _union([layout.cover(filler, poles) for filler in fillers], layout)
    if layout.zeros:
        return _with_possible_cells(codes, poles, layout, rng)
    return codes


def _with_possible_cells(codes: Ints, poles: Ints, layout: Layout, rng: np.random.Generator) -> Ints:
    """The cells, and random further ones in each pole that has only structural zeros among them."""
    for _ in range(_MOST_TRIES):
        columns = layout.columns(codes)
        can_occur = columns.spread(layout.forbidden) == 0
        n_possible = columns.margins(can_occur.astype(float))
        missed = poles[n_possible[poles] == 0]
        if not len(missed):
            break
        fillers = rng.integers(0, layout.shape, (len(missed), len(layout.shape)))
        codes = _union([codes, layout.cover(fillers, missed)], layout)
    return codes


def _union(groups: list[Ints], layout: Layout) -> Ints:
    """The distinct cells of several groups."""
    codes, _ = cells.distinct(cells.join(groups), layout.shape)
    return codes


def _first_mass(solution: TableSolution, traces: sp.csr_array, poles: Ints) -> Floats:
    """Share out the size of each pole equally among its traces. A trace in several poles takes its least share.

    The model's own poles have the size at which the solver left them, so they nearly meet the constraints.
    """
    n_margins, n_traces = traces.shape
    if not n_traces:
        return np.zeros(0)
    size = np.full(n_margins, _TRACE_SUBJECTS * unit_of(solution.equations.table.counts))
    size[solution.poles] = np.abs(solution.margins[solution.poles])

    traces_per_pole = np.diff(traces.indptr)[poles]
    inverse_shares = sp.diags_array(traces_per_pole / size[poles]) @ abs(traces[poles])
    return 1.0 / inverse_shares.max(axis=0).toarray().ravel()
