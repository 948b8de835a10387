"""The fit of a model that has a closed form, such as independence or symmetry of two variables with many levels."""

import numpy as np

from mphsparse.data import cells
from mphsparse.tables.estimators.solution import Optimality, TableSolution
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.equations import Equations

# This share of an even table is added to the data, so that every log is finite just short of the limit.
_TRACE = 1e-14


def solve(equations: Equations, space: Space) -> TableSolution | None:
    """The fit, if the model is one block that has a closed form and is all that must hold; else None."""
    blocks = equations.compiled.blocks
    layout = equations.layout
    form = blocks[0].closed_form if len(blocks) == 1 else None
    if form is None or equations.n_totals or layout.zeros or equations.has_dropped_rows:
        return None

    # The block's margin is the whole layout, so its entries are the cells of `space`, in C order.
    codes, observed, _ = space.listing
    fitted = np.empty(layout.size)
    near_the_limit = np.empty(layout.size)
    fitted[form.entries], multipliers = form.fit(observed[form.entries])
    near_the_limit[form.entries], _ = form.fit(observed[form.entries] + _TRACE * observed.mean())

    empty = np.flatnonzero((observed == 0) & (fitted > 0))
    return TableSolution(
        equations=equations,
        fitted=space.unmerged(fitted[observed > 0], equations.table),
        margins=np.where(fitted > 0, fitted, near_the_limit),
        multipliers=multipliers,
        optimality=Optimality(constraint_error=0.0, violation=0.0, proved=True, duality_gap=None, is_maximum=True),
        empty=cells.take(codes, empty),
        empty_mass=fitted[empty],
        empty_total=float(fitted[empty].sum()),
        poles=equations.every.poles(fitted),
        fixes_empty_cells=True,
    )
