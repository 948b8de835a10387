"""The E step by products, and the starts that are grown from a maximum."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import mphsparse as mph
from bench.benchmarks.workloads import classes
from bench.maxima import with_a_small_class
from mphsparse.latent import multistart, regrowth

pytestmark = pytest.mark.filterwarnings("ignore::mphsparse.MphWarning")


def loglik_in_numpy(fit, frame):
    joint = np.tile(np.log(fit.shares.to_numpy()), (len(frame), 1))
    with np.errstate(divide="ignore"):
        for name, answers in frame.items():
            given = answers.notna().to_numpy()
            joint[given] += np.log(fit.profiles.loc[name].to_numpy())[answers[given].astype(int) - 1]
    return logsumexp(joint, axis=1).sum()


@pytest.mark.parametrize(("n", "n_classes"), [(101, 2), (1000, 9)])
def test_any_number_of_patterns_and_classes_with_gaps(n, n_classes):
    frame = classes(n, 12, 3, 3)
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.1)
    fit = mph.latent_class(frame, n_classes, starts=1, missing="keep")
    assert fit.converged
    assert_allclose(fit.loglik, loglik_in_numpy(fit, frame), rtol=1e-12)


def test_a_pattern_whose_products_underflow_in_every_class_is_summed_by_logs():
    frame = classes(50, 40, 2, 2)
    fit = mph.latent_class(frame, 2, starts=1)
    likelihood = fit._likelihood
    x = np.empty(len(fit._x))
    x[likelihood.classes.index] = [[0.5, 0.5], *[[1.0, 1e-25], [1e-25, 1.0]] * 40]
    assert likelihood._sums_by_products(x) is None
    n_twos = (frame == 2).sum(axis=1).to_numpy()
    expected = logsumexp(np.log(0.5) + np.log(1e-25) * np.array([n_twos, 40 - n_twos]), axis=0).sum()
    assert_allclose(likelihood.expect(x).loglik, expected, rtol=1e-13)


def test_starts_that_join_a_maximum_are_those_that_would_reach_it(monkeypatch):
    frames = [classes(400, 8, 2, 2, seed) for seed in range(4)]
    joined = [mph.latent_class(frame, 3).optima for frame in frames]
    monkeypatch.setattr(multistart, "_is_isolated", lambda ascent: False)
    for frame, optima in zip(frames, joined, strict=True):
        assert_allclose(optima, mph.latent_class(frame, 3).optima, atol=1e-5)


def test_regrown_starts_find_small_classes_more_often_than_random_ones(monkeypatch):
    frames = [with_a_small_class(6000, 16, 3, 3, 0.003, seed) for seed in range(8)]
    regrown = np.array([mph.latent_class(frame, 4).loglik for frame in frames])
    monkeypatch.setattr(regrowth, "_can_regrow", lambda likelihood: False)
    at_random = np.array([mph.latent_class(frame, 4).loglik for frame in frames])
    assert (regrown > at_random + 1e-3).sum() > (regrown < at_random - 1e-3).sum()


@pytest.mark.parametrize("invariant", [True, False])
def test_regrowth_with_groups_and_gaps_does_not_depend_on_threads_or_on_the_order_of_rows(threads, invariant):
    frame = classes(9000, 10, 3, 2)
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.05).assign(g=np.arange(9000) % 2)
    fits = []
    for count, rows in (1, frame), (2, pd.concat([frame[4000:], frame[:4000]])):
        threads(count)
        fits.append(mph.latent_class(rows, 3, groups="g", invariant=invariant, missing="keep", starts=4))
    assert fits[0].optima.equals(fits[1].optima)
    assert fits[0].params.equals(fits[1].params)


def test_only_random_starts_are_counted_and_none_is_left_out_where_they_disagree(monkeypatch):
    frames = [classes(300, 8, 3, 2, seed) for seed in range(4)]
    with_regrown = [mph.latent_class(frame, 4) for frame in frames]
    monkeypatch.setattr(regrowth, "_can_regrow", lambda likelihood: False)
    for frame, fit in zip(frames, with_regrown, strict=True):
        assert fit._found.n_random == 20
        counted = dict(fit.optima.round(3).to_numpy())
        at_random = mph.latent_class(frame, 4)
        assert fit.loglik > at_random.loglik - 1e-6
        assert sum(count for count in counted.values() if count > 1) <= 20
        assert counted[round(at_random.loglik, 3)] == at_random.optima["starts"].iloc[0]


def test_where_the_random_starts_agree_the_summary_counts_those_that_were_made():
    assert "Starts at this maximum:      10 of 10" in str(mph.latent_class(classes(2000, 10, 3, 2), 2).summary())
