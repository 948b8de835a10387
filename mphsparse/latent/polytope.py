"""The set x >= 0, A x = target, which general linear restrictions make of some probabilities."""

import numpy as np
import scipy.linalg

from mphsparse.runtime.arrays import Bools, Floats

_LEAST_SHARE = 1e-15  # of the counts, which keeps every probability positive
_SLIGHT = 1e-9  # a probability too small to determine a multiplier


def support(A: Floats, target: Floats) -> Bools | None:
    """Which entries can be positive; None if the set is empty."""
    from scipy.optimize import linprog

    n = A.shape[1]
    bounds = [(0, 1)] * n + [(0, None)] * n + [(1, None)]  # x = t + s, scaled up until each t that can be is one
    found = linprog(
        -1.0 * (np.arange(2 * n + 1) < n), A_eq=np.column_stack([A, A, -target]), b_eq=0 * target, bounds=bounds
    )
    return found.x[:n] > 0.5 if found.success else None


def maximize(A: Floats, target: Floats, counts: Floats) -> Floats:
    """The x that maximizes counts' log x. Newton's method solves x z = counts and z = A'b, along a central path."""
    counts = np.maximum(counts / counts.sum(), _LEAST_SHARE)
    x, z, floor = np.full(len(counts), 0.5), np.ones(len(counts)), 0.1
    misfit = z.copy()  # z - A'b, which is carried along since the difference would cancel
    for _ in range(200):
        dx, dz = _newton_step(A, x, z, np.maximum(counts, floor) - x * z, target - A @ x, misfit)
        primal, dual = (0.99 / max(0.99, -(d / v).min()) for v, d in ((x, dx), (z, dz)))
        x, z, misfit = x + primal * dx, z + dual * dz, (1 - dual) * misfit
        if floor <= counts.min() and max(np.abs(dx / x).max(), np.abs(dz / z).max()) < 1e-7:
            break
        floor *= 0.05 if min(primal, dual) > 0.5 else 1
    return x


def _newton_step(A: Floats, x: Floats, z: Floats, gap: Floats, miss: Floats, misfit: Floats) -> tuple[Floats, Floats]:
    """Solve z dx + x dz = gap, A dx = miss and dz = A'db - misfit.

    A positive x without a count has a vanishing z. Its dx stays in the system, as a division by z would lose A dx.
    """
    kept, gap = z < 1e-4 * x, gap + x * misfit
    inverse, n_kept = np.where(kept, 0.0, 1 / z), int(kept.sum())
    system = np.block([[np.diag(z[kept]), (A * x).T[kept]], [A[:, kept], -(A * (x * inverse)) @ A.T]])
    right = np.append(gap[kept], miss - A @ (gap * inverse))
    try:
        solution = np.linalg.solve(system, right)
    except np.linalg.LinAlgError:
        solution = np.linalg.lstsq(system, right, rcond=None)[0]
    change = solution[n_kept:] @ A
    dx = (gap - x * change) * inverse
    dx[kept] = solution[:n_kept]
    return dx, change - misfit


def multipliers(A: Floats, x: Floats, gradient: Floats) -> Floats:
    """The A'b that fits a gradient best where x is positive. If that leaves a choice, the one that most exceeds the
    gradient elsewhere, as Haberman's eq. 1.11 asks."""
    root, slight, size = np.sqrt(x + 1e-20), x < _SLIGHT, x @ gradient / x.sum()
    fitted = np.linalg.lstsq((A * root).T, root * gradient, rcond=1e-14)[0] @ A
    excess = (gradient - fitted)[slight] / size
    if not excess.max(initial=0) > _SLIGHT or not (choice := scipy.linalg.null_space(A[:, ~slight].T, 1e-10)).size:
        return fitted
    from scipy.optimize import linprog

    moves, n = choice.T @ A, choice.shape[1]
    rows = np.column_stack([moves.T[slight], np.ones(len(excess))])
    found = linprog(np.eye(n + 1)[n], -rows, -excess, bounds=[(None, None)] * n + [(-1, None)])
    return fitted + size * found.x[:n] @ moves if found.success else fitted
