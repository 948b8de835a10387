"""The benchmark's check accepts the right fit, and rejects wrong ones."""

from types import SimpleNamespace

import pytest

import mphsparse as mph
from bench.benchmarks import cases, latent_markov_cases
from tests.latent.markov.plain import fit_of

SMALL = 0.03


@pytest.fixture(scope="module")
def case():
    return cases.CASES["latent_markov"]


def test_the_maximum_is_at_least_that_of_lmest(case):
    assert case.answer(case.job()())


def test_wrong_fits_are_rejected(case):
    fit = case.job(SMALL)()
    right = {name: getattr(fit, name) for name in ("converged", "loglik", "initial", "transitions", "profiles")}
    assert case.answer(SimpleNamespace(**right), SMALL)
    wrong = {
        "loglik": fit.loglik + 0.01,
        "initial": 0.999 * fit.initial + 0.001 / 3,
        "transitions": fit.transitions.T,
        "profiles": 0.999 * fit.profiles + 0.001 / 5,
    }
    for name, value in wrong.items():
        assert not case.answer(SimpleNamespace(**right | {name: value}), SMALL)
    frame = latent_markov_cases.long_frame(SMALL)
    assert not case.answer(fit_of(frame, 2), SMALL)
    with pytest.warns(mph.ConvergenceWarning):
        unfinished = fit_of(frame, 3, max_iter=2)
    assert not case.holds(unfinished, SMALL)
