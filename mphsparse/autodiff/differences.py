"""The derivative of a caller's function at one point, whose entries may have any sign and any scale."""

from collections.abc import Callable

import numpy as np

from mphsparse.runtime.arrays import Floats

_FIRST_STEP = 1e-3  # of an input's scale; the fourth-order formula then errs by about 1e-12
_SHRINK = 1 / 16  # of the step, while the function is undefined or too curved within it
_MOST_STEPS = 8  # the last is 4e-12 of the scale, below which rounding decides
_ACCURATE = 1e-5  # relative gap between the second-order formulas; their extrapolation errs by its square
_USELESS = 1e-2  # a gap that stays above this shows a jump or an infinite slope
_KINK_ROUNDING = 16  # the sum of the weights in the test for a kink
_ROUNDING = 4 * np.finfo(float).eps  # of a value of the function


def jacobian_at(function: Callable[[Floats], Floats], x: Floats, scales: Floats) -> Floats:
    """Values x inputs, by central differences with Richardson's extrapolation. It is NaN where none exists.

    `function` returns NaN where it is undefined. `scales` has the size of a typical change in each input, which is
    zero for one that cannot change.
    """
    values = function(x)
    jacobian = np.zeros((len(values), len(x)))
    for j in np.flatnonzero(scales != 0).tolist():

        def moved_to(entry: float, j: int = j) -> Floats:
            point = x.copy()
            point[j] = entry
            return function(point)

        if np.isfinite(x[j]):
            jacobian[:, j] = _slope(moved_to, x[j], _FIRST_STEP * scales[j], values)
        else:  # no step can be taken, so all that can be told is which values do not depend on this input
            jacobian[:, j] = np.where(moved_to(0.0) == values, 0.0, np.nan)
    return jacobian


def _slope(function: Callable[[float], Floats], at: float, step: float, values: Floats) -> Floats:
    """The derivative of a function of one number. Each of its `values` takes the first step that is small enough."""
    slope = np.full(len(values), np.nan)
    least_gap = np.full(len(values), _USELESS)
    is_open = np.isfinite(values)
    for _ in range(_MOST_STEPS):
        far_below, below, above, far_above = (function(at + multiple * step) for multiple in (-2, -1, 1, 2))
        with np.errstate(all="ignore"):
            near = (above - below) / (2 * step)
            far = (far_above - far_below) / (4 * step)
            rounding = _ROUNDING * np.abs(values) / step
            gap = np.where(np.abs(near - far) <= rounding, 0.0, np.abs(near - far) / np.abs(near))
            # As for x ** 3 at zero, the relative gap never closes, but the extrapolation is exact.
            gap = np.where(np.abs(4 * near - far) <= _ACCURATE * np.abs(near), 0.0, gap)
            # About a smooth point the even part grows with the square of the step. About a kink it grows in proportion.
            kink = np.abs(4 * (above + below - 2 * values) - (far_above + far_below - 2 * values)) / step
            steepest = np.maximum(np.abs(far_above - values), np.abs(far_below - values)) / step
            gap = np.where(kink > _USELESS * steepest + _KINK_ROUNDING * rounding, np.inf, gap)
            better = is_open & (gap < least_gap)
            slope[better] = ((4 * near - far) / 3)[better]
        least_gap[better] = gap[better]
        is_open &= least_gap > _ACCURATE
        if not is_open.any():
            break
        step *= _SHRINK
    return slope
