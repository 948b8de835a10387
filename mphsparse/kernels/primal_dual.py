"""The cell updates of the primal-dual iteration of `tables.solver.primal_dual`.

Every array has shape (n_cells,), and a letter means the same in each kernel:

y
    The observed counts. A cell with y = 0 is empty.
cost
    The cell's coefficient in the objective y'log m - cost'm.
m, dm
    The fitted counts, and their step.
w
    M'G'lambda, the pull of the constraints on each cell.
z, dz
    The dual variable, and its step. At the maximum z = cost - w >= 0 and m z = y.
W
    The weights of the Newton system, about m / z.
"""

import numpy as np

from mphsparse.kernels.jit import light_kernel
from mphsparse.runtime.arrays import Floats


@light_kernel
def residuals(y: Floats, cost: Floats, m: Floats, z: Floats, w: Floats) -> tuple[float, float, float, float]:
    """How far a point is from the conditions of the maximum. It reads y, cost, m, z and w, and writes nothing.

    Returns
    -------
    stationarity : float
        The largest relative error in m (cost - w) = y, over the occupied cells.
    violation : float
        The largest w - cost over the empty cells, or zero.
    gap : float
        The sum of m |cost - w| over the empty cells. It is NaN if any w is.
    complementarity : float
        The sum of m z over the empty cells.
    """
    stationarity = violation = gap = complementarity = 0.0
    for i in range(len(y)):
        slack = cost[i] - w[i]
        if y[i] > 0.0:
            stationarity = max(stationarity, abs(y[i] - m[i] * slack) / max(y[i], m[i]))
            gap += 0.0 * slack  # `max` can drop a NaN, so carry it here
        else:
            violation = max(violation, -slack)
            gap += m[i] * abs(slack)
            complementarity += m[i] * z[i]
    return stationarity, violation, gap, complementarity


@light_kernel
def aim(
    y: Floats,
    tau: float,
    cost: Floats,
    m: Floats,
    w: Floats,
    W: Floats,
    dm: Floats,
    dz: Floats,
    weight: float,
    target: Floats,
    c: Floats,
) -> None:
    """The target of m z, and the step of m towards it if the multipliers stayed as they are.

    Parameters
    ----------
    y, cost, m, w, W : (n_cells,), read
    tau : float
        The count that stands in for y in an empty cell.
    dm, dz : (n_cells,), read
        A predictor's step. With a `weight` of zero, any finite arrays serve.
    weight : float
        How much of the predictor's second-order term dm dz is taken off the target.
    target : (n_cells,), written
    c : (n_cells,), written
        The step.
    """
    for i in range(len(y)):
        target[i] = (y[i] if y[i] > 0.0 else tau) - weight * dm[i] * dz[i]
        c[i] = W[i] * (target[i] / m[i] - cost[i] + w[i])


@light_kernel
def complete(target: Floats, m: Floats, z: Floats, dm: Floats, dz: Floats) -> tuple[float, float]:
    """Fill in dz from z dm + m dz = target - m z, and find how fast the step nears the boundary.

    Parameters
    ----------
    target, m, z, dm : (n_cells,), read
    dz : (n_cells,), written

    Returns
    -------
    fall_m, fall_z : float
        The largest -dm / m and -dz / z, or zero. A step of length 1 / fall reaches the boundary.
    """
    fall_m = fall_z = 0.0
    for i in range(len(m)):
        dz[i] = (target[i] - z[i] * dm[i]) / m[i] - z[i]
    for i in range(len(m)):
        if -dm[i] > fall_m * m[i]:
            fall_m = -dm[i] / m[i]
        if -dz[i] > fall_z * z[i]:
            fall_z = -dz[i] / z[i]
    return fall_m, fall_z


@light_kernel
def moved(x: Floats, dx: Floats, length: float) -> Floats:
    """x + length dx, as a new array. Both x and dx are (n_cells,), and are only read."""
    out = np.empty_like(x)
    for i in range(len(x)):
        out[i] = x[i] + length * dx[i]
    return out


@light_kernel
def complementarity_after(y: Floats, m: Floats, z: Floats, dm: Floats, dz: Floats, primal: float, dual: float) -> float:
    """The sum of m z over the empty cells after a step.

    Parameters
    ----------
    y, m, z, dm, dz : (n_cells,), read
    primal, dual : float
        The lengths of the steps along dm and dz.
    """
    total = 0.0
    for i in range(len(y)):
        total += (m[i] + primal * dm[i]) * (z[i] + dual * dz[i]) if y[i] == 0.0 else 0.0
    return total
