"""The papers' formulas in plain dense NumPy. Nothing here comes from the package."""

import itertools

import numpy as np
import scipy.linalg
import scipy.optimize


def margin_matrix(shape, margins):
    cells = list(itertools.product(*map(range, shape)))
    rows = [
        [all(cell[axis] == level for axis, level in zip(axes, levels, strict=True)) for cell in cells]
        for axes in margins
        for levels in itertools.product(*(range(shape[axis]) for axis in axes))
    ]
    return np.array(rows, dtype=float)


def jacobian(function, m):
    """By a complex step."""
    return np.array([np.atleast_1d(function(m + 1e-30j * e)).imag * 1e30 for e in np.eye(len(m))]).T


def lang_fit(y, h, length=0.5):
    """Lang (1996), eq. 7.4, with a fixed step length. For a maximum with no vanishing cell."""
    xi = np.log(y + 0.5)
    for _ in range(2000):
        m = np.exp(xi)
        H = m[:, None] * jacobian(h, m).T
        G = np.block([[-np.diag(m), H], [H.T, np.zeros((H.shape[1],) * 2)]])
        solution = -np.linalg.solve(G, np.concatenate([y - m, h(m)]))
        xi += length * solution[: len(y)]
        if np.abs(solution[: len(y)]).max() < 1e-12:
            return np.exp(xi), solution[len(y) :]
    raise AssertionError("the dense iteration did not converge")


def linear_g2(y, A):
    """G2 under A m = 0, from the dual: maximize sum y log z over z = 1 - A'lambda >= 0."""
    seen = y > 0
    result = scipy.optimize.minimize(
        lambda x: -y[seen] @ np.log(np.maximum(1 - x @ A[:, seen], 1e-300)),
        np.zeros(len(A)),
        jac=lambda x: A[:, seen] @ (y[seen] / np.maximum(1 - x @ A[:, seen], 1e-12)),
        constraints=scipy.optimize.LinearConstraint(A.T, ub=np.where(seen, 1 - 1e-6, 1.0)),
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    return -2 * result.fun


def covariances(m, h, strata, fixed):
    """Ax1 to Ax8 of Lang (2004)."""
    D, H, Z = np.diag(m), jacobian(h, m).T, np.eye(len(fixed))[strata]
    ZF, N = Z[:, fixed], np.diag(1 / (Z @ Z.T @ m))
    inner = np.linalg.inv(H.T @ D @ H)
    explained = D @ H @ inner @ H.T @ D
    with np.errstate(divide="ignore", invalid="ignore"):
        log_fitted = np.diag(1 / m) - H @ inner @ H.T - N @ ZF @ ZF.T
    return {
        "proportions": N @ (D - N @ D @ Z @ Z.T @ D) @ N,
        "probabilities": N @ (D - explained - N @ D @ Z @ Z.T @ D) @ N,
        "counts": D - N @ D @ ZF @ ZF.T @ D,
        "fitted": D - explained - N @ D @ ZF @ ZF.T @ D,
        "residuals": explained,
        "multipliers": inner,
        "constraints": H.T @ D @ H,
        "log_fitted": log_fitted,
    }


def canonical_step(y, pi, h):
    """Evans and Forcina (2013), eq. 2, in the canonical parameters of one multinomial."""
    G, omega = np.eye(len(y))[:, 1:], np.diag(pi) - np.outer(pi, pi)
    s, F, H = G.T @ (y - y.sum() * pi), y.sum() * G.T @ omega @ G, (jacobian(h, pi) @ omega @ G).T
    Fs, FH = np.linalg.solve(F, s), np.linalg.solve(F, H)
    theta = np.log(pi[1:] / pi[0]) + Fs - FH @ np.linalg.solve(H.T @ FH, H.T @ Fs + h(pi))
    return np.exp(G @ theta) / np.exp(G @ theta).sum()


def null_space(X):
    return scipy.linalg.null_space(np.asarray(X).T)


def logit(p, kind):
    """Along the first axis, by the definitions in the manual."""
    above, below = sides(len(p), kind)
    return np.log(np.tensordot(above, p, 1) / np.tensordot(below, p, 1))


def sides(size, kind):
    level, j = np.arange(1, size + 1), np.arange(1, size)[:, None]
    pairs = {
        "baseline": (level == j + 1, level == 1 + 0 * j),
        "local": (level == j + 1, level == j),
        "global": (level > j, level <= j),
        "continuation": (level > j, level == j),
        "reverse_continuation": (level == j + 1, level <= j),
    }
    return [side.astype(float) for side in pairs[kind]]


def log_odds_ratios(p, first, second):
    (a1, a0), (b1, b0) = sides(p.shape[0], first), sides(p.shape[1], second)
    return np.log((a1 @ p @ b1.T) * (a0 @ p @ b0.T) / ((a1 @ p @ b0.T) * (a0 @ p @ b1.T))).ravel()
