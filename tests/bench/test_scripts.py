"""The scripts of bench/ tell a right answer from a wrong one, by their exit status."""

import numpy as np
import pytest

import mphsparse as mph
from bench import coverage, peers, release, scaling, sweep, timing
from bench.benchmarks import cases
from mphsparse.linalg.cholesky import cholmod_module


@pytest.mark.parametrize("seed", range(90))
def test_sweep(seed):
    outcome = sweep.solve(seed)
    assert outcome.truthful
    assert outcome.fit.converged
    assert outcome.feasible


@pytest.mark.parametrize("seed", range(len(sweep.FAMILIES)), ids=sweep.FAMILIES)
def test_the_sweep_rejects_the_observed_table(seed):
    family, kind, table, _ = sweep.problem(seed)
    assert not sweep.is_in_the_model(table, family, kind)


def test_the_sweep_fails_on_a_wrong_or_unfinished_fit(monkeypatch):
    fit = mph.fit
    assert sweep.main(1) == 0
    monkeypatch.setattr(mph, "fit", lambda table, model: fit(table, model, max_iter=1))
    assert sweep.main(1) == 1
    monkeypatch.setattr(mph, "fit", lambda table, model: fit(table, mph.saturated()))
    assert sweep.main(1) == 1


@pytest.mark.parametrize(("covered", "status"), [(95, 0), (92, 1), (98, 1)])
def test_coverage_fails_outside_its_range(monkeypatch, covered, status):
    truths = iter(np.where(np.arange(100) < covered, 0.5, 2.0)[:, None])
    monkeypatch.setattr(coverage, "intervals", lambda rng: {"interval": (0.0, 1.0, next(truths))})
    assert coverage.main(100) == status


def test_timings_of_a_wrong_answer_fail(monkeypatch, capsys):
    def once(job, budget):
        return 1.0, job()

    monkeypatch.setattr(timing, "timed", once)
    monkeypatch.setattr(scaling, "timed", once)
    assert peers.main(["pairs12"]) == 0
    monkeypatch.setattr(cases, "pairs_model", cases.chain_model)  # which constrains only some of the pairs
    assert peers.main(["pairs12"]) == 1
    assert "WRONG" in capsys.readouterr().out
    with pytest.raises(peers.WrongAnswer, match="pairs12"):
        scaling.measure("pairs12", 0.1)


def test_the_peer_of_grid_factorizes_as_often_as_the_fit(monkeypatch):
    if cholmod_module() is None:
        pytest.skip("scikit-sparse is not installed")
    monkeypatch.setattr(peers, "timed", lambda job, budget: (1.0, job()))
    fit = cases.CASES["grid"].job(0.03)()
    assert fit.backend == "cholmod"
    label, _, _ = peers.bare_cholmod(0.03)
    assert f"one analysis, {fit.n_iter} factorizations" in label  # each Newton step needs one


def test_a_commit_that_the_checkout_lacks_is_skipped(monkeypatch, capsys):
    monkeypatch.setattr(timing, "timed", lambda job, budget: (1.0, job()))
    assert release.main(["--commit", "no-such-commit", "pairs12"]) == 0
    assert "skipped, as `git rev-parse" in capsys.readouterr().out
