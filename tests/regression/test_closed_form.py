"""The closed form of one response's global logits, and the start from a thinned sample."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from bench.benchmarks import likelihood_checks
from bench.benchmarks.workloads import subjects
from mphsparse.regression import solver
from mphsparse.regression.inverse_link import InverseLink

GLOBAL = mph.logits("y1", "global")


@pytest.mark.parametrize("levels", [2, 3, 7, 18])
@pytest.mark.parametrize("n", [333, 20_000])
def test_it_solves_the_likelihood_equations(levels, n):
    frame = subjects(n, 1, levels, 3)
    fit = mph.regress(frame, {GLOBAL: mph.shared("x1 + x2 + x3")})
    assert likelihood_checks.is_the_proportional_odds_maximum(fit, frame)


@pytest.mark.parametrize("cov_type", ["expected", "observed", "sandwich"])
@pytest.mark.parametrize("levels", [2, 4])
@pytest.mark.parametrize("predictor", ["x1 + k", mph.shared("x1 + k + offset(x2)")], ids=["own", "shared"])
def test_it_agrees_with_the_general_kernels(monkeypatch, cov_type, levels, predictor):
    frame = subjects(3001, 1, levels, 2).assign(w=np.arange(3001) % 4, k=np.arange(3001) % 5)
    fits = []
    for closed in True, False:
        if not closed:
            monkeypatch.setattr(InverseLink, "is_cumulative", False)
        fits.append(mph.regress(frame, {GLOBAL: predictor}, weights="w", cov_type=cov_type))
        assert fits[-1]._problem.likelihood.is_cumulative == closed
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-9)
    assert_allclose(fits[0].bse, fits[1].bse, rtol=1e-9)
    assert_allclose(fits[0].loglik, fits[1].loglik, rtol=1e-13)


@pytest.mark.parametrize("kind", ["local", "baseline", "continuation"])
def test_other_logits_do_not_take_it(kind):
    fit = mph.regress(subjects(500, 1, 3, 1), {mph.logits("y1", kind): "x1"})
    assert not fit._problem.likelihood.is_cumulative


def test_subjects_far_in_the_tails_keep_their_digits():
    frame = subjects(5000, 1, 2, 1)
    frame["y1"] = 1 + (frame["x1"] * 8 + np.random.default_rng(0).logistic(size=5000) > 0)
    frame.loc[frame["x1"].idxmax(), "y1"] = 1  # at a probability near 1e-12
    fit = mph.regress(frame, {mph.logits("y1"): "x1"})
    X = np.column_stack([np.ones(5000), frame["x1"]])
    eta = X @ fit.params.to_numpy()
    y = frame["y1"].to_numpy() - 1
    assert_allclose(fit.loglik, y @ eta - np.logaddexp(0, eta).sum(), rtol=1e-12)
    assert np.abs((y - 1 / (1 + np.exp(-eta))) @ X).max() < 1e-7


def test_the_corrected_step_lands_nearer_than_newtons(monkeypatch):
    frame = subjects(100_000, 1, 3, 5)
    model = {GLOBAL: mph.shared("x1 + x2 + x3 + x4 + x5")}
    corrected = mph.regress(frame, model)
    monkeypatch.setattr(solver, "_after_a_curved_step", lambda problem, few, at: at)
    plain = mph.regress(frame, model)
    assert corrected._estimate.history[0] < plain._estimate.history[1] / 10
    assert_allclose(corrected.params, plain.params, rtol=1e-9, atol=1e-12)


def test_a_thinned_sample_that_is_unlike_the_rest_does_no_harm():
    frame = subjects(40_000, 1, 2, 2)
    every_17th = np.arange(len(frame)) % 17 == 0
    frame.loc[every_17th, "y1"] = 1 + (frame["x1"] + frame["x2"].iloc[::-1].to_numpy() / 4 < 0)[every_17th]
    fit = mph.regress(frame, {mph.logits("y1"): "x1 + x2"})
    assert likelihood_checks.is_the_proportional_odds_maximum(fit, frame)
