"""The set x >= 0, A x = target, which general linear restrictions make of some probabilities."""

import numpy as np

from mphsparse.linalg import dense
from mphsparse.linalg.linear_program import linear_program
from mphsparse.runtime.arrays import Bools, Floats

# The interior-point method of `maximize`.
_LEAST_SHARE = 1e-15  # of the counts, which keeps every probability positive
_FIRST_FLOOR = 0.1  # under the shares of the counts. A high floor keeps the first steps away from the boundary.
_FLOOR_FALL = 0.05  # after a long step; a faster fall would make the next steps short
_LONG_STEP = 0.5  # of Newton's
_TO_BOUNDARY = 0.99  # a step goes at most this share of the way, so that x and z stay positive
_LAST_CHANGE = 1e-7  # relative. Newton's method converges quadratically, so what is left is about its square.
_MOST_STEPS = 200  # a guard only: the floor reaches the least share in about a dozen long steps
_SMALL_SLACK = 1e-4  # a z below this share of its x is not divided by

# The multipliers.
_SLIGHT = 1e-9  # a probability too small to determine a multiplier
_SLIGHT_EXCESS = 1e-9  # relative; the solver's tolerance, so that a smaller excess needs no better multiplier
_LEAST_WEIGHT = 1e-20  # of a probability of zero, which then counts only where the others leave a choice
_WEIGHTED_RANK = 1e-14  # a singular value that counts as zero; below the root of the least weight
_RANK = 1e-10  # the same for columns of A itself, whose rows are orthonormal


def support(A: Floats, target: Floats) -> Bools | None:
    """Which entries of x can be positive; None if the set is empty.

    One linear program finds them all. It writes a multiple of x as t + s, with 0 <= t <= 1 and s >= 0, and maximizes
    the sum of t. The multiple can be as large as it likes, so each t is one if its x can be positive, and else zero.
    """
    n = A.shape[1]
    cost = np.zeros(2 * n + 1)  # of t, s and the multiple
    cost[:n] = -1.0
    bounds = [(0, 1)] * n + [(0, None)] * n + [(1, None)]
    found = linear_program(cost, A_eq=np.column_stack([A, A, -target]), b_eq=np.zeros(len(target)), bounds=bounds)
    if not found.success:
        return None
    return found.x[:n].round() == 1


def first_contradiction(A: Floats, target: Floats) -> int:
    """For an empty set, the first equation that cannot hold with those before it."""
    return next(row for row in range(len(A)) if support(A[: row + 1], target[: row + 1]) is None)


def maximize(A: Floats, target: Floats, counts: Floats) -> Floats:
    """The x that maximizes counts' log x, by a primal-dual interior-point method.

    At the maximum x z = counts, where z = A'b for some multipliers b. Newton's method solves these equations and
    A x = target, with a floor under the counts that is lowered as it goes.
    """
    shares = np.maximum(counts / counts.sum(), _LEAST_SHARE)
    x = np.full(len(shares), 0.5)
    z = np.ones(len(shares))
    dual_residual = z.copy()  # z - A'b, which is carried along since the difference would cancel
    floor = _FIRST_FLOOR

    for _ in range(_MOST_STEPS):
        gap = np.maximum(shares, floor) - x * z
        dx, dz = _newton_step(A, x, z, gap, target - A @ x, dual_residual)
        primal_length = _length_inside(x, dx)
        dual_length = _length_inside(z, dz)
        x = x + primal_length * dx
        z = z + dual_length * dz
        dual_residual = (1 - dual_length) * dual_residual

        floor_is_gone = floor <= shares.min()
        if floor_is_gone and max(np.abs(dx / x).max(), np.abs(dz / z).max()) < _LAST_CHANGE:
            break
        if min(primal_length, dual_length) > _LONG_STEP:
            floor *= _FLOOR_FALL
    return x


def _length_inside(values: Floats, step: Floats) -> float:
    """The share of a step, at most all of it, that keeps positive values clear of zero."""
    steepest_fall = -(step / values).min()
    return _TO_BOUNDARY / max(_TO_BOUNDARY, steepest_fall)


def _newton_step(
    A: Floats,
    x: Floats,
    z: Floats,
    gap: Floats,
    primal_residual: Floats,
    dual_residual: Floats,
) -> tuple[Floats, Floats]:
    """The dx and dz that solve z dx + x dz = gap, A dx = primal_residual and dz = A'db - dual_residual.

    Most entries of dx are eliminated, by a division by z. But a positive x without a count has a vanishing z. Its dx
    is kept in the system, since the division would lose the digits of A dx.
    """
    gap = gap + x * dual_residual  # which leaves z dx + x A'db = gap
    kept = z < _SMALL_SLACK * x
    n_kept = int(kept.sum())
    inverse_z = np.where(kept, 0.0, 1 / z)

    system = np.block(
        [
            [np.diag(z[kept]), (A * x).T[kept]],
            [A[:, kept], -dense.product(A * (x * inverse_z), A.T)],
        ]
    )
    right = np.append(gap[kept], primal_residual - A @ (gap * inverse_z))
    try:
        solution = dense.decompose(np.linalg.solve, system, right)
    except np.linalg.LinAlgError:
        solution = dense.decompose(np.linalg.lstsq, system, right, rcond=None)[0]

    db = solution[n_kept:]
    dual_change = db @ A
    dx = (gap - x * dual_change) * inverse_z
    dx[kept] = solution[:n_kept]
    return dx, dual_change - dual_residual


def multipliers(A: Floats, x: Floats, gradient: Floats) -> Floats:
    """The A'b that fits a gradient best where x is positive (Haberman 1977, eq. 1.10).

    If that leaves a choice, it is the one that most exceeds the gradient where x is zero, as eq. 1.11 asks.
    """
    root = np.sqrt(x + _LEAST_WEIGHT)
    fitted = dense.decompose(np.linalg.lstsq, (A * root).T, root * gradient, rcond=_WEIGHTED_RANK)[0] @ A

    slight = x < _SLIGHT
    mean_gradient = x @ gradient / x.sum()
    excess = (gradient - fitted)[slight] / mean_gradient
    breaks_boundary_condition = excess.max(initial=0) > _SLIGHT_EXCESS
    if not breaks_boundary_condition:
        return fitted

    undetermined = dense.null_space(A[:, ~slight].T, _RANK)
    if not undetermined.size:
        return fitted
    moves = undetermined.T @ A  # the changes in A'b that leave it alone where x is positive
    amounts = _least_excess(moves.T[slight], excess)
    if amounts is None:
        return fitted
    return fitted + mean_gradient * amounts @ moves


def _least_excess(moves: Floats, excess: Floats) -> Floats | None:
    """The amounts that minimize the largest entry of excess - moves @ amounts; None if the linear program fails."""
    n = moves.shape[1]
    cost = np.append(np.zeros(n), 1.0)  # of the amounts, and of a bound on the entries
    rows = np.column_stack([moves, np.ones(len(excess))])
    bounds = [(None, None)] * n + [(-1, None)]  # any negative bound will do, and without a limit there may be no least
    found = linear_program(cost, A_ub=-rows, b_ub=-excess, bounds=bounds)
    return found.x[:n] if found.success else None
