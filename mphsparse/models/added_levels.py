"""Whether a restriction needs levels that a variable lacks, and the warning when a fit adds them.

An added level is a cell that the fit may fill, so it can change the statistics and the degrees of freedom.
"""

from dataclasses import replace
from math import prod

import numpy as np

from mphsparse.data.levels import LEVELS_SHOWN
from mphsparse.data.table import Table
from mphsparse.errors import DataWarning, ModelError, listing, warn
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.models.base import Model
from mphsparse.models.compiled import compile_in
from mphsparse.quantities.arguments import axis_of
from mphsparse.quantities.base import Quantity
from mphsparse.quantities.context import Context
from mphsparse.quantities.shared_scale import Reading, reading_of, with_room_for_constants, with_shared_scores
from mphsparse.runtime.arrays import Floats

_MOST_TRIAL_CELLS = 300  # of a larger margin, a sample is tried: it still spans most values of a few moments
# A restriction that holds only where a cell is empty misses by about the least weight, far more than the tolerance.
_LEAST_WEIGHT = 1e-5
_TOLERANCE = 1e-8  # relative to the residuals at the start
_ROUNDING = 1e-12  # of residuals that are zero at the start
_MOST_STEPS = 100  # where there is a solution, a few dozen reach it


def with_needed_levels(
    model: Model, quantity: Quantity, table: Table, matched: Table, *, always_warns: bool = False
) -> Table:
    """The table on which `model` restricts `quantity`. `matched` is `table` with what the model itself has matched.

    A constant gets the levels of the others only if the model cannot be met without them. Added levels are warned of,
    except where margins are compared level by level: as in marginal homogeneity, that says that they have one scale.
    """
    measures = quantity.measures
    widened = with_room_for_constants(matched, measures)
    if widened.shape != matched.shape and not can_be_met(model, with_shared_scores(matched, measures, warns=False)):
        matched = widened
    prepared = quantity._prepared(matched)
    if prepared.shape == table.shape:
        return prepared
    groups = {axis_of(table, name) for own in measures for name in own.given}
    adds_groups = any(prepared.shape[axis] > table.shape[axis] for axis in groups)
    if always_warns or adds_groups or any(reading_of(own) is not Reading.LEVELS for own in measures):
        _warn_of_added_levels(model, table, prepared)
    return prepared


def can_be_met(model: Model, table: Table) -> bool:
    """Whether some positive counts on the levels of a table satisfy a restriction of quantities."""
    from scipy.optimize import least_squares

    trial = _trial_table(model, table)
    try:
        compiled = compile_in(Context.of(trial), model)
    except ModelError:  # it cannot even be stated
        return False
    if not len(compiled.constraints):
        return True
    columns = compiled.layout.columns(trial.codes)

    def residuals(weights: Floats) -> Floats:
        values = np.array(compiled.program.values(columns.margins(weights)))
        values[compiled.inequalities] = np.minimum(values[compiled.inequalities], 0)
        return values

    start = np.full(len(trial.codes), 0.5)
    size = np.abs(residuals(start)).max()
    if not np.isfinite(size) or size < _ROUNDING:
        return bool(np.isfinite(size))
    found = least_squares(
        lambda weights: residuals(weights) / size,
        start,
        bounds=(_LEAST_WEIGHT, 1),
        gtol=np.finfo(float).eps,  # near a bound, the scaled gradient is small long before the residuals are
        max_nfev=_MOST_STEPS,
    )
    return bool(np.abs(found.fun).max() < _TOLERANCE)


def _trial_table(model: Model, table: Table) -> Table:
    """A table with one subject in each cell of the margin that the model reads."""
    measures = getattr(model, "measures", ())
    axes = sorted({axis_of(table, name) for own in measures for name in (*own.variables, *own.given)})
    shape = [table.shape[axis] for axis in axes]
    if prod(shape) <= _MOST_TRIAL_CELLS:
        cells = all_cells(shape)
    else:
        cells = np.random.default_rng(0).integers(shape, size=(_MOST_TRIAL_CELLS, len(shape)))
    codes = np.zeros((len(cells), len(table.shape)), int)
    codes[:, axes] = cells
    return Table.from_codes([replace(own, sets=()) for own in table.variables], codes, np.ones(len(codes)))


def _warn_of_added_levels(model: Model, table: Table, prepared: Table) -> None:
    gains = [
        f"{old.name!r} gains {listing((repr(level) for level in new.levels if level not in old.levels), LEVELS_SHOWN)}"
        for old, new in zip(table.variables, prepared.variables, strict=True)
        if len(new) > len(old)
    ]
    warn(
        f"{model!r} needs levels that a variable does not have, so {listing(gains)}. The fit may put counts there. "
        "Pass levels= with the data to state the levels that each variable can take.",
        DataWarning,
    )
