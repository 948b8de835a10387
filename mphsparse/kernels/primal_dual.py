"""The cell updates of the primal-dual iteration. See `solvers.interior` for the symbols."""

import numpy as np

from mphsparse.kernels.jit import vector_kernel
from mphsparse.runtime.arrays import Floats


@vector_kernel
def residuals(y: Floats, cost: Floats, m: Floats, z: Floats, w: Floats) -> tuple[float, float, float, float]:
    """The largest relative error in m (cost - w) = y on occupied cells; and on empty cells the largest w - cost,
    the sum of m |cost - w|, and the sum of m z."""
    stationarity = violation = gap = complementarity = 0.0
    for i in range(len(y)):
        slack = cost[i] - w[i]
        if y[i] > 0.0:
            stationarity = max(stationarity, abs(y[i] - m[i] * slack) / max(y[i], m[i]))
            gap += 0.0 * slack  # a NaN must not pass
        else:
            violation = max(violation, -slack)
            gap += m[i] * abs(slack)
            complementarity += m[i] * z[i]
    return stationarity, violation, gap, complementarity


@vector_kernel
def aim(
    y: Floats, tau: float, cost: Floats, m: Floats, w: Floats, W: Floats, dm: Floats, dz: Floats, weight: float,
    target: Floats, c: Floats,
) -> None:  # fmt: skip
    """The target of m z, less `weight` times a predictor's second-order term, and the free step c towards it."""
    for i in range(len(y)):
        target[i] = (y[i] if y[i] > 0.0 else tau) - weight * dm[i] * dz[i]
        c[i] = W[i] * (target[i] / m[i] - cost[i] + w[i])


@vector_kernel
def complete(target: Floats, m: Floats, z: Floats, dm: Floats, dz: Floats) -> tuple[float, float]:
    """Fill in dz from z dm + m dz = target - m z. Return the largest relative fall of m and of z."""
    fall_m = fall_z = 0.0
    for i in range(len(m)):
        dz[i] = (target[i] - z[i] * dm[i]) / m[i] - z[i]
    for i in range(len(m)):
        if -dm[i] > fall_m * m[i]:
            fall_m = -dm[i] / m[i]
        if -dz[i] > fall_z * z[i]:
            fall_z = -dz[i] / z[i]
    return fall_m, fall_z


@vector_kernel
def moved(x: Floats, dx: Floats, length: float) -> Floats:
    """x + length dx."""
    out = np.empty_like(x)
    for i in range(len(x)):
        out[i] = x[i] + length * dx[i]
    return out


@vector_kernel
def complementarity_after(y: Floats, m: Floats, z: Floats, dm: Floats, dz: Floats, primal: float, dual: float) -> float:
    """The sum of m z over the empty cells after a step."""
    total = 0.0
    for i in range(len(y)):
        total += (m[i] + primal * dm[i]) * (z[i] + dual * dz[i]) if y[i] == 0.0 else 0.0
    return total
