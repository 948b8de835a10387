"""Seeded property tests of table models: any input gives a verified optimum, a flagged failure or an `MphError`."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import mphsparse as mph
from mphsparse.linalg.csr import Rows
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::mphsparse.MphWarning")

B, C = mph.mean("b"), mph.mean("c")


def corners(m):
    return m[0] - m[-1]


MODELS = {
    "saturated": mph.saturated(),
    "homogeneity": mph.marginal_homogeneity(["b", "c"], given="a"),
    "independence": mph.independence("b", "c", "a"),
    "two-way terms": mph.loglinear("(a + b + c)**2"),
    "margin": mph.loglinear("b + c", margin=["b", "c"]),
    "quasi-symmetry": mph.quasi_symmetry("b", "c"),
    "uniform association": mph.uniform_association("b", "c"),
    "joint and marginal": mph.loglinear("a*b + a*c + b*c") & mph.marginal_homogeneity(["b", "c"]),
    "means": mph.equal(B, C),
    "variances": mph.equal(mph.variance("b"), mph.variance("c")),
    "correlation": mph.zero(mph.correlation("b", "c")),
    "kappas": mph.equal(mph.kappa("b", "c", given="a")),
    "cumulative logits": mph.linear([mph.logits(v, "global") for v in "bc"], "level + item"),
    "mean response": mph.linear([mph.mean(v, given="a") for v in "bc"], "item + a"),
    "ordered means": mph.at_least(B, C),
    "positive dependence": mph.at_least(mph.log_odds_ratios("b", "c")),
    "matrix": None,
    "function": mph.FunctionModel(corners),
}
PLANS = [None, mph.Sampling(["a"]), mph.Sampling(fixed="none"), mph.Sampling(["a"], [1])]
SCALES = [1e-3, 1.0, 1e6, 1e12]


def named(y, names="abc"):
    return mph.Table.from_array(y, list(names))


def model_for(name, shape):
    if name != "matrix":
        return MODELS[name]
    return mph.MatrixModel(dense.margin_matrix(shape, [[1], [2]]), K=np.kron([[1], [-1]], np.eye(shape[1])))


def counts(seed, shape, mean):
    """A mean of zero gives a single subject."""
    rng = np.random.default_rng(seed)
    y = rng.poisson(mean * rng.gamma(2, 0.5, shape)).astype(float)
    y.flat[rng.integers(y.size)] += 1
    return y


def checked_fit(y, model, sampling=None, estimator="ml"):
    """The fit, after every common use of it; None where the input is refused."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mph.MphWarning)
            fit = mph.fit(named(y), model, sampling, estimator=estimator)
    except mph.MphError:
        return None
    assert fit.converged or mph.ConvergenceWarning in [warning.category for warning in caught]
    assert str(pickle.loads(pickle.dumps(fit)).summary())
    estimate = fit.estimate(B)
    assert not fit.converged or np.isfinite(estimate.to_numpy()).all()
    if estimator == "wls":
        assert 0 <= fit.pvalue <= 1
        return fit
    residuals, m = fit.residuals("raw"), fit.fitted.to_array()
    assert len(fit.residuals()) == y.size
    if fit.converged:
        assert max(fit.optimality.constraint_error, fit.optimality.violation) < 1e-6
        assert_allclose(residuals, (y - m).ravel(), atol=1e-9 * y.sum())
        g2 = 2 * (y[y > 0] @ np.log(y[y > 0] / m[y > 0]) + m.sum() - y.sum())
        assert fit.g2 == pytest.approx(g2, abs=1e-8 * y.sum())
        assert 0 <= fit.pvalue <= 1 or "pvalue" in fit.notes
        assert fit.wald >= 0 or "wald" in fit.notes
    return fit


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("shape", "mean"), [((1, 1, 1), 3), ((1, 3, 3), 1), ((3, 1, 1), 2), ((2, 2, 2), 0), ((2, 3, 3), 0)]
)
def test_one_level_variables_and_a_single_subject(name, shape, mean):
    seed = list(MODELS).index(name) + sum(shape)
    y = counts(seed, shape, mean) * SCALES[seed % 4]
    for estimator in "ml", "wls", "mdi":
        checked_fit(y, model_for(name, shape), PLANS[seed % 3], estimator)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("seed", range(2))
def test_sparse_tables_with_structural_zeros(name, seed):
    y = counts([seed, list(MODELS).index(name)], (2, 3, 3), 0.8 * seed)
    zeros = mph.structural_zeros((y == 0) & (np.random.default_rng(seed).random(y.shape) < 0.5))
    checked_fit(y, model_for(name, y.shape) & zeros, PLANS[2 * seed])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("estimator", "mean"), [("ml", 2.5), ("wls", 60), ("mdi", 60)])
def test_statistics_scale_with_the_counts(name, estimator, mean):
    seed = list(MODELS).index(name)
    y, model = counts(seed, (2, 3, 3), mean) + (estimator != "ml"), model_for(name, (2, 3, 3))
    if estimator != "ml" and name in ("ordered means", "positive dependence"):
        assert checked_fit(y, model, None, estimator) is None
        return
    plain = mph.fit(named(y), model, PLANS[seed % 4], estimator=estimator)
    for scale in 1e-3, 1e12:
        fit, statistic = (
            checked_fit(y * scale, model, PLANS[seed % 4], estimator),
            "wald" if estimator == "wls" else "g2",
        )
        assert (fit.converged, fit.df) == (True, plain.df)
        assert getattr(fit, statistic) / scale == pytest.approx(getattr(plain, statistic), abs=1e-6)
        assert_allclose(fit.estimate(B)["se"] * scale**0.5, plain.estimate(B)["se"], rtol=1e-3)


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("matrix", "function")])
def test_the_order_of_variables_and_levels_does_not_matter(name):
    """Reversing both responses keeps every ordinal model, but for the direction of an order between them."""
    y, model = counts(list(MODELS).index(name), (3, 3, 3), 4), MODELS[name]
    other = mph.at_most(B, C) if name == "ordered means" else model
    first = mph.fit(named(y), model, PLANS[1])
    second = mph.fit(named(y[[2, 0, 1], ::-1, ::-1].transpose(2, 0, 1), "cab"), other, PLANS[1])
    assert (first.converged, second.converged, first.df) == (True, True, second.df)
    assert first.g2 == pytest.approx(second.g2, abs=1e-6)
    (a, se_a), (b, se_b) = (fit.estimate(B).iloc[0, :2] for fit in (first, second))
    assert (a, se_a) == pytest.approx((4 - b, se_b), rel=1e-4)


def messy(A, form):
    """The same matrix: shuffled, each entry in two parts, with stored zeros and 64-bit indices."""
    rng, (i, j) = np.random.default_rng(0), np.indices(A.shape).reshape(2, -1)
    part, order = rng.integers(-2, 3, A.size), rng.permutation(2 * A.size)
    i, j, data = np.tile(i, 2)[order], np.tile(j, 2)[order], np.append(A.ravel() - part, part)[order]
    if form == "coo":
        return sp.coo_array((data, (i, j)), shape=A.shape)
    major, minor, kind = (i, j, sp.csr_array) if form == "csr" else (j, i, sp.csc_array)
    order = np.argsort(major, kind="stable")
    return kind((data[order], minor[order], np.append(0, np.cumsum(np.bincount(major)))), shape=A.shape)


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_every_matrix_may_be_messy(form):
    y, M = counts(0, (3, 3), 20), dense.margin_matrix((3, 3), [[0], [1]])
    contrasts, X = np.kron(np.eye(2), np.diff(np.eye(3), axis=0)), np.vstack([np.eye(2)] * 2)
    K, difference = np.vstack([np.eye(2), -np.eye(2)]), np.kron([1.0, -1.0], np.eye(3)[:2])
    models = [
        mph.MatrixModel(messy(M, form), messy(contrasts, form), messy(K, form)),
        mph.MatrixModel(messy(M, form), messy(contrasts, form), X=messy(X, form)),
        mph.FunctionModel(lambda mu: difference @ mu, lambda mu: messy(difference, form), messy(M, form)),
        mph.linear([mph.logits(0), mph.logits(1)], messy(X, form)),
    ]
    for model in models:
        fit = mph.fit(y, model)
        assert (fit.g2, fit.df) == pytest.approx((dense.linear_g2(y.ravel(), difference @ M), 2), abs=1e-6)
        assert_allclose(fit.residuals("raw", messy(M, form)), M @ (y - fit.fitted.to_array()).ravel(), atol=1e-9)


@pytest.mark.parametrize(
    ("array", "place", "value"), [("indices", 0, 9), ("indices", 0, -1), ("indices", 0, 2**32), ("indptr", 1, 999)]
)
def test_an_index_out_of_range_is_refused(array, place, value):
    M = messy(dense.margin_matrix((3, 3), [[0], [1]]), "csr")
    getattr(M, array)[place] = value
    with pytest.raises(mph.ModelError, match="not a valid matrix"):
        mph.MatrixModel(M)


def test_scipy_cannot_reorder_a_shared_pattern():
    rows = Rows.regular(np.array([[2, 0, 1]]), 3, np.array([1.0, 2, 3]))
    other = rows.with_data(np.array([4.0, 5, 6]))
    rows.to_scipy().sort_indices()
    assert_array_equal(other.to_scipy().toarray(), [[5, 6, 4]])


def test_standard_errors_do_not_depend_on_what_was_asked_before():
    y = counts(0, (2, 3, 3, 3, 3), 3)
    y[:, 0, 2], y[:, 2, 0] = 0, 0
    model = mph.quasi_symmetry("b", "c") & mph.marginal_homogeneity(["c", "d", "e"])
    fit = mph.fit(named(y, "abcde"), model, PLANS[1])
    fit.summary(), fit.residuals(), fit.estimate(C)
    # The two empty margin cells absorb the one constraint of quasi-symmetry, so homogeneity alone binds.
    M, m = dense.margin_matrix(y.shape, [[2], [3], [4]]), fit.fitted.to_array().ravel()
    A, (a, b) = np.kron(np.diff(np.eye(3), axis=0), np.eye(3)[:2]) @ M, np.indices(y.shape).reshape(5, -1)[:2]
    V = dense.covariances(m, lambda m: A @ m, a, np.ones(2, bool))["fitted"]
    assert fit.estimate(B)["se"].iloc[0] == pytest.approx((b @ V @ b) ** 0.5 / y.sum(), rel=1e-3)
