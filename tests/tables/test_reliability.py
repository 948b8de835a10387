"""Seeded property tests of table models. `small_models` says which inputs must fit, and why the others must not."""

import pickle
import re
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mphsparse as mph
from tests import dense
from tests.tables import small_models
from tests.tables.small_models import MODELS, B, C, model_for, reasons_to_refuse

pytestmark = pytest.mark.filterwarnings("ignore::mphsparse.MphWarning")

PLANS = [None, mph.Sampling(["a"]), mph.Sampling(fixed="none"), mph.Sampling(["a"], [1])]
SCALES = [1e-3, 1.0, 1e6, 1e12]

# The inputs, as (model, shape, estimator), that may end in a ConvergenceWarning.
MAY_NOT_CONVERGE = {
    # The first cell is occupied and must equal the last, which is empty and stays so. The estimate thus has an
    # occupied cell at zero, which steps in log m do not reach.
    ("function", (1, 3, 3), "mdi"),
}

# Bugs: inputs that should be refused and are not. Each is checked to be still accepted, so that a fix empties the set.
BUG_ACCEPTED_THOUGH_UNDEFINED = {
    # The group a=2 is empty, so its probabilities are undefined, and "ml" says so. With one level there is no
    # constraint for these estimators to find undefined, and "mdi" reports a probability of infinity.
    ("homogeneity", (3, 1, 1), "wls"),
    ("homogeneity", (3, 1, 1), "mdi"),
}


def named(y, names="abc"):
    return mph.Table.from_array(y, list(names))


def counts(seed, shape, mean):
    """A mean of zero gives a single subject."""
    rng = np.random.default_rng(seed)
    y = rng.poisson(mean * rng.gamma(2, 0.5, shape)).astype(float)
    y.flat[rng.integers(y.size)] += 1
    return y


def check_refusal(reasons, y, model, sampling=None, estimator="ml"):
    """The error is that of one of the reasons."""
    with pytest.raises(mph.MphError) as caught:
        mph.fit(named(y), model, sampling, estimator=estimator)
    assert any(caught.type is error and re.search(message, str(caught.value)) for error, message in reasons), reasons


def checked_fit(name, y, model, sampling=None, estimator="ml", zeros=None):
    """The fit of an input that must fit, after every common use of it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mph.MphWarning)
        fit = mph.fit(named(y), model, sampling, estimator=estimator)
    assert fit.converged != (mph.ConvergenceWarning in [warning.category for warning in caught])
    assert fit.converged or (name, y.shape, estimator) in MAY_NOT_CONVERGE
    assert str(pickle.loads(pickle.dumps(fit)).summary())
    estimate = fit.estimate(B)
    assert not fit.converged or np.isfinite(estimate.to_numpy()).all()
    if estimator == "wls":
        assert 0 <= fit.pvalue <= 1
        if (name, y.shape, estimator) not in BUG_ACCEPTED_THOUGH_UNDEFINED:
            allowed = small_models.wald_statistics(name, y, sampling)
            assert pytest.approx(fit.wald, abs=1e-8 * y.sum()) in allowed
        return fit

    residuals = fit.residuals("raw")
    m = fit.fitted.to_array()
    assert len(fit.residuals()) == y.size
    assert_allclose(residuals, (y - m).ravel(), atol=1e-9 * y.sum(), equal_nan=False)
    if not fit.converged:
        return fit

    assert fit.optimality.constraint_error < 1e-6
    assert fit.optimality.violation < 1e-6
    if (name, y.shape, estimator) not in BUG_ACCEPTED_THOUGH_UNDEFINED:
        check_estimate(name, y, m, sampling, estimator, zeros)
    g2 = 2 * (y[y > 0] @ np.log(y[y > 0] / m[y > 0]) + m.sum() - y.sum())
    assert fit.g2 == pytest.approx(g2, abs=1e-8 * y.sum())
    assert 0 <= fit.pvalue <= 1 or "pvalue" in fit.notes
    assert fit.wald >= 0 or "wald" in fit.notes
    return fit


def check_estimate(name, y, m, sampling, estimator="ml", zeros=None):
    """The fitted counts m are in the model, keep the fixed totals, and solve the estimator's equations."""
    small_models.check_constraints(name, m, zeros)
    if estimator == "ml":
        small_models.check_likelihood_equations(name, y, m, sampling)
    else:
        small_models.check_discrimination_equations(name, y, m, sampling)
    fixed = small_models.fixed_strata_of(y.shape, sampling)
    assert_allclose(fixed @ m.ravel(), fixed @ y.ravel(), rtol=1e-7)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("shape", "mean"), [((1, 1, 1), 3), ((1, 3, 3), 1), ((3, 1, 1), 2), ((2, 2, 2), 0), ((2, 3, 3), 0)]
)
def test_one_level_variables_and_a_single_subject(name, shape, mean):
    seed = list(MODELS).index(name) + sum(shape)
    y = counts(seed, shape, mean) * SCALES[seed % 4]
    model = model_for(name, shape)
    sampling = PLANS[seed % 3]
    for estimator in "ml", "wls", "mdi":
        reasons = reasons_to_refuse(name, y, sampling, estimator)
        if (name, shape, estimator) in BUG_ACCEPTED_THOUGH_UNDEFINED:
            assert reasons
            checked_fit(name, y, model, sampling, estimator)
        elif reasons:
            check_refusal(reasons, y, model, sampling, estimator)
        else:
            checked_fit(name, y, model, sampling, estimator)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("seed", range(2))
def test_sparse_tables_with_structural_zeros(name, seed):
    y = counts([seed, list(MODELS).index(name)], (2, 3, 3), 0.8 * seed)
    zeros = (y == 0) & (np.random.default_rng(seed).random(y.shape) < 0.5)
    model = model_for(name, y.shape) & mph.structural_zeros(zeros)
    sampling = PLANS[2 * seed]
    reasons = reasons_to_refuse(name, y, sampling, zeros=zeros)
    if reasons:
        check_refusal(reasons, y, model, sampling)
    else:
        assert not checked_fit(name, y, model, sampling, zeros=zeros).fitted.to_array()[zeros].any()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("estimator", "mean"), [("ml", 2.5), ("wls", 60), ("mdi", 60)])
def test_statistics_scale_with_the_counts(name, estimator, mean):
    seed = list(MODELS).index(name)
    y, model = counts(seed, (2, 3, 3), mean) + (estimator != "ml"), model_for(name, (2, 3, 3))
    if estimator != "ml" and name in ("ordered means", "positive dependence"):
        check_refusal([small_models.NO_INEQUALITIES], y, model, None, estimator)
        return
    plain = mph.fit(named(y), model, PLANS[seed % 4], estimator=estimator)
    assert plain.df == MODELS[name].df[0]
    statistic = "wald" if estimator == "wls" else "g2"
    for scale in 1e-3, 1e12:
        fit = checked_fit(name, y * scale, model, PLANS[seed % 4], estimator)
        assert (fit.converged, fit.df) == (True, plain.df)
        assert getattr(fit, statistic) / scale == pytest.approx(getattr(plain, statistic), abs=1e-6)
        assert_allclose(fit.estimate(B)["se"] * scale**0.5, plain.estimate(B)["se"], rtol=1e-3, equal_nan=False)


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("matrix", "function")])
def test_the_order_of_variables_and_levels_does_not_matter(name):
    """Reversing both responses keeps every ordinal model, but for the direction of an order between them."""
    y, model = counts(list(MODELS).index(name), (3, 3, 3), 4), MODELS[name].model
    other = mph.at_most(B, C) if name == "ordered means" else model
    first = mph.fit(named(y), model, PLANS[1])
    second = mph.fit(named(y[[2, 0, 1], ::-1, ::-1].transpose(2, 0, 1), "cab"), other, PLANS[1])
    assert (first.converged, second.converged, first.df) == (True, True, second.df)
    assert first.df == MODELS[name].df[1]
    check_estimate(name, y, first.fitted.to_array(), PLANS[1])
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
