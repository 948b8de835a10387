"""Seeded random problems of indirect observation, against likelihoods that are written out here."""

import pickle
from functools import reduce
from operator import and_

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special

import mphsparse as mph
from bench.benchmarks.workloads import classes

pytestmark = pytest.mark.filterwarnings("ignore::mphsparse.MphWarning")
SCALES = 1e-3, 1.0, 1e12


def jacobian(function, x, step=1e-6):
    return np.array([np.subtract(function(x + h), function(x - h)) for h in step * np.eye(len(x))]).T / (2 * step)


def class_terms(frame, profiles):
    """The probability of each row's answers in each class."""
    terms = np.ones((len(frame), profiles.shape[1]))
    for item, answers in frame.items():
        terms[answers.notna()] *= profiles.loc[item].loc[answers.dropna()].to_numpy()
    return terms


@pytest.mark.parametrize("seed", range(24))
def test_latent_classes_meet_the_optimality_conditions(seed):
    """Too many classes, sparse tables, one-level items, one class and one subject, at every scale."""
    rng, n, scale = np.random.default_rng(seed), (1, 12, 60, 400)[seed % 4], SCALES[seed % 3]
    frame = classes(n, int(rng.integers(2, 6)), 3, 2, seed)
    frame = frame.clip(upper=pd.Series(rng.integers(1, 4, frame.shape[1]), frame.columns), axis=1)
    frame = frame.mask((rng.random(frame.shape) < 0.1) & np.outer(np.arange(n) > 0, frame.columns != "y1"))
    fit = mph.latent_class(frame.assign(w=scale), int(rng.integers(1, 5)), 3, count="w", missing="keep")
    fit = pickle.loads(pickle.dumps(fit))
    shares, terms = fit.shares.to_numpy(), class_terms(frame, fit.profiles)
    p = terms @ shares
    assert (fit.converged, fit.is_maximum) == (True, True)
    assert fit.loglik / scale == pytest.approx(np.log(p).sum(), abs=1e-7)
    assert_allclose(fit.posterior(), terms * shares / p[:, None], atol=1e-9)
    assert (np.diff(shares) < 1e-7).all()
    for item in frame:  # no answer's derivative exceeds their mean in its class, not even at zero
        others = class_terms(frame.drop(columns=item), fit.profiles) * shares / p[:, None]
        gradient = pd.DataFrame(others).groupby(frame[item]).sum().to_numpy()
        assert (gradient <= (gradient * fit.profiles.loc[item].to_numpy()).sum(axis=0) + 1e-6 * n).all()
    assert "identified" in fit.notes or set(fit.bse.index[fit.bse.isna()]) == set(fit.boundary)
    assert str(fit.summary())


@pytest.mark.parametrize("seed", range(40))
def test_linear_restrictions_on_a_sparse_multinomial(seed):
    """The likelihood is concave, so a linear program bounds what is left to gain."""
    rng, scale = np.random.default_rng(seed), SCALES[seed % 3]
    y, A = rng.poisson(rng.choice([0, 6], 7)) + np.eye(7)[0], rng.integers(-2, 3, (2, 7))
    allowed = rng.dirichlet(np.ones(7))
    if seed % 2:  # a maximum with fewer positive probabilities than there are restrictions
        y = y * (np.arange(7) < 2)
        allowed = y / y.sum()
    linear = [(dict(enumerate(size * a)), size * a @ allowed) for size, a in zip([1e-12, 1e6], A, strict=True)]
    fit = mph.fit(scale * y, mph.ProductModel(np.eye(7), [range(7)], linear=linear), starts=1)
    A, p = np.vstack([A, np.ones(7)]), fit.params.to_numpy()
    assert fit.converged
    assert fit.loglik / scale == pytest.approx(special.xlogy(y, p).sum(), abs=1e-9)
    assert_allclose(A @ p, A @ allowed, atol=1e-9)
    assert -optimize.linprog(-y / (p + (y == 0)), A_eq=A, b_eq=A @ allowed).fun - y.sum() < 1e-6
    if fit.identified:
        W = linalg.null_space(A[:, p > 0])
        variances = (W @ np.linalg.inv(W.T * (y[p > 0] / p[p > 0] ** 2) @ W) @ W.T).diagonal()
        assert_allclose(fit.bse[p > 0] ** 2 * scale, np.where(p[p > 0] > 1 - 1e-12, np.nan, variances), 1e-6, 1e-12)


def panel(seed, n, waves):
    """Binary waves with dropouts, or with gaps; and which of the cells each distinct row may be, with its count."""
    rng, frame = np.random.default_rng(seed), mph.datasets.simulated_panel(n, waves, 2, seed, 0.1, 0.2, 0.2)
    gone = rng.random(frame.shape) < 0.25 * (frame.shift(axis=1) == 2)
    frame = frame.mask(gone if seed % 2 else gone.cummax(axis=1))
    counts, grid = frame.value_counts(dropna=False), 1 + np.indices((2,) * waves).reshape(waves, -1).T
    rows = counts.index.to_frame().to_numpy(float)[:, None]
    return frame, grid, 1.0 * ((rows == grid) | np.isnan(rows)).all(axis=2), counts.to_numpy()


def constrained_maximum(A, y, constraint):
    def gradient(p):
        return -(y / (A @ p)) @ A / y.sum()

    size = A.shape[1]
    peer = optimize.minimize(
        lambda p: -y @ np.log(A @ p) / y.sum(), np.full(size, 1 / size), jac=gradient, method="SLSQP",
        bounds=[(1e-12, 1)] * size, constraints=[{"type": "eq", "fun": lambda p: p.sum() - 1}, *constraint], tol=1e-14,
        options={"maxiter": 1000},
    )  # fmt: skip
    return peer.x, -peer.fun * y.sum()


@pytest.mark.parametrize(("seed", "waves"), [(0, 3), (1, 4), (2, 5), (3, 5)])
@pytest.mark.parametrize("kind", ["eq", "ineq"])
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # of the optimizer, in older SciPy
def test_margins_with_dropouts_against_an_optimizer(seed, waves, kind):
    frame, grid, A, y = panel(seed, 80, waves)
    means, scale = [mph.mean(wave) for wave in frame], SCALES[seed % 3]
    falling = reduce(and_, map(mph.at_least, means, means[1:]))
    model = mph.marginal_homogeneity(list(frame)) if kind == "eq" else falling
    fit = mph.fit(mph.Table.from_frame(frame.assign(w=scale), count="w", missing="keep"), model)
    loglik = constrained_maximum(A, y, [{"type": kind, "fun": lambda p: -np.diff(p @ grid)}])[1]
    assert (fit.converged, fit.df) == (True, waves - 1 if kind == "eq" else None)
    assert (fit.loglik / scale, fit.g2 / scale) == pytest.approx(
        (loglik, 2 * (constrained_maximum(A, y, [])[1] - loglik)), abs=1e-5
    )


@pytest.mark.parametrize("seed", range(4))
def test_errors_under_a_nonlinear_constraint_allow_for_its_curvature(seed):
    frame, grid, A, y = panel(seed, 600, 3)

    def constraint(p):
        (a, b), (c, d) = p.reshape(2, 2, 2).sum(axis=1)
        return np.array([np.log(a * d / (b * c)) - 2])

    p, loglik = constrained_maximum(A, y, [{"type": "eq", "fun": constraint}])
    normals = np.vstack([jacobian(constraint, p), np.ones(8)])
    multiplier, W = np.linalg.lstsq(normals.T, (y / (A @ p)) @ A, rcond=None)[0][0], linalg.null_space(normals)
    information = A.T * (y / (A @ p) ** 2) @ A + multiplier * jacobian(lambda q: jacobian(constraint, q)[0], p, 1e-4)
    slope = grid[:, 2] @ W
    fit = mph.fit(mph.Table.from_frame(frame, missing="keep"), mph.fixed(mph.log_odds_ratios("y1", "y3"), 2))
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    assert_allclose(
        fit.estimate(mph.mean("y3")).iloc[0, :2],
        [p @ grid[:, 2], (slope @ np.linalg.solve(W.T @ information @ W, slope)) ** 0.5],
        1e-4,
    )


@pytest.mark.parametrize(("seed", "n"), [(0, 300), (8, 40), (32, 3000)])
def test_errors_of_a_latent_log_linear_model_with_two_zeros_in_a_class(seed, n):
    frame = classes(n, 5, 2, 2, seed)
    fit = mph.fit(mph.Table.from_frame(frame), mph.loglinear("U*(y1 + y2 + y3 + y4 + y5)"), latent={"U": 2}, starts=6)
    found = fit.estimate([mph.mean("U"), *(mph.mean(item, given="U") for item in frame)])
    at, (rows, counts) = found["estimate"].to_numpy() - 1, np.unique(frame - 1, axis=0, return_counts=True)
    inside = np.abs(at - 0.5) < 0.5 - 1e-7

    def loglik(free):
        v = at.round()
        v[inside] = free
        p = v[1:].reshape(5, 2)
        return counts @ np.log(np.where(rows[:, :, None], p, 1 - p).prod(axis=1) @ [1 - v[0], v[0]])

    hessian = jacobian(lambda v: jacobian(loglik, v, 1e-5), at[inside], 1e-4)
    assert (~inside).sum() == 2
    assert_allclose(found["se"][inside], np.linalg.inv(-hessian).diagonal() ** 0.5, 1e-3)


@pytest.mark.parametrize("scale", [1e4, 1e12])
def test_a_latent_maximum_on_the_boundary_is_verified_in_a_large_sample(scale):
    frame = classes(40, 5, 2, 2, 18)
    table = mph.Table.from_frame(pd.concat([frame.assign(w=scale), (3 - frame[:1]).assign(w=1)]), count="w")
    fit = mph.fit(table, mph.loglinear("U*(y1 + y2 + y3 + y4 + y5)"), latent={"U": 2}, starts=3)
    assert "convergence" not in fit.notes
    assert fit.loglik == pytest.approx(mph.latent_class(table, 2, 6).loglik, rel=1e-9)  # another solver


def test_a_maximum_with_a_very_small_class_is_reached():
    """Equal starting shares almost never lead there."""
    rng, frame = np.random.default_rng(19), classes(3000, 4, 2, 2, 19)

    frame = frame.mask(rng.random(3 + frame.size)[3:].reshape(frame.shape) < 0.1)
    ones = np.array([[0.319, 0.720], [0.430, 1], [0.710, 0.567], [0.218, 1]])
    index = pd.MultiIndex.from_product([frame.columns, [1, 2]])
    profiles = pd.DataFrame(np.stack([ones, 1 - ones], axis=1).reshape(8, 2), index)
    assert (
        mph.latent_class(frame, 2, missing="keep").loglik
        >= np.log(class_terms(frame, profiles) @ [0.9873, 0.0127]).sum()
    )
