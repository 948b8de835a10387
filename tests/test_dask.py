"""Fits on a real cluster, on loopback."""

import os
import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import mphsparse as mph
from bench.benchmarks.workloads import subjects
from mphsparse.data.partitions import Partitions
from mphsparse.regression import solver

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")

# Sorted, so that no partition has every level of a response or of a covariate.
FRAME = (
    subjects(4000, 2, 3, 2).assign(g=np.arange(4000) % 50, w=np.arange(4000) % 3).sort_values("y1", ignore_index=True)
)
FRAME["site"] = np.where(FRAME.index % 2, np.array(["north", "east", "west"])[FRAME.index % 1400 // 500], "south")
MODEL = {
    mph.logits("y1", "global"): mph.shared("x1 + center(x2)"),
    mph.logits("y2", "global"): mph.shared("site + scale(x2) + C(w)"),
    mph.log_odds_ratios("y1", "y2", "global"): mph.shared("1", intercepts="shared"),
}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def frame(client):
    return dd.from_pandas(FRAME, npartitions=5)


@pytest.mark.parametrize("options", [{}, {"weights": "w", "cov_type": "sandwich"}, {"cluster": "g"}], ids=str)
def test_the_fit_equals_that_in_memory(frame, options):
    remote, local = (mph.regress(data, MODEL, **options) for data in (frame, FRAME))
    assert list(remote.params.index) == list(local.params.index)
    assert_allclose(remote.params, local.params, atol=1e-8)
    assert_allclose(remote.cov_params(), local.cov_params(), atol=1e-8)
    assert_allclose(remote.predict(FRAME[FRAME["w"] > 0][:3]), local.predict(FRAME[FRAME["w"] > 0][:3]), atol=1e-8)
    assert remote.loglik == pytest.approx(local.loglik, abs=1e-8)


def test_grouped_covariates_an_empty_partition_and_the_lasso(frame):
    model = {mph.logits("y2"): "site"}
    remote, local = (mph.regress(data[data["y1"] > 1], model) for data in (frame, FRAME))
    assert (remote.g2, remote.df, remote.loglik) == pytest.approx((local.g2, local.df, local.loglik), abs=1e-8)
    remote, local = (mph.regress(data, MODEL, penalty=mph.Lasso(5.0)) for data in (frame, FRAME))
    assert_allclose(remote.params, local.params, atol=1e-8)


def test_a_table(frame):
    remote, local = (mph.Table.from_frame(data, ["site", "y1", "y2"], "w") for data in (frame, FRAME))
    assert remote.variables == local.variables
    assert_array_equal(remote.to_array(), local.to_array())


def test_a_transform_that_cannot_be_pooled_is_refused(frame):
    with pytest.raises(mph.ModelError, match="cannot be pooled"):
        mph.regress(frame, {mph.logits("y2"): "poly(x1, 2)"})


def test_a_formula_that_reads_other_rows_is_refused(frame):
    with pytest.raises(mph.ModelError, match="depends on other rows"):
        mph.regress(frame, {mph.logits("y2"): "I(x1 - x1.mean())"})


def test_partitions_with_categories_of_their_own(frame):
    model = {mph.logits("y2"): "site"}
    remote, local = mph.regress(frame.astype({"site": "category"}), model), mph.regress(FRAME, model)
    assert list(remote.params.index) == list(local.params.index)
    assert_allclose(remote.params, local.params, atol=1e-8)


def test_a_pickle_does_not_need_the_cluster(frame):
    fit, local = (mph.regress(data, MODEL, cluster="g") for data in (frame, FRAME))
    stored = pickle.dumps(fit)
    assert b"distributed" not in stored
    assert_allclose(pickle.loads(stored).bse, local.bse, atol=1e-8)
    assert "cluster" in str(pickle.loads(stored).summary())
    with pytest.raises(mph.DataError, match="stayed on the Dask workers"):
        pickle.loads(stored).cov_params("sandwich")


def test_only_small_sums_travel(frame, monkeypatch):
    sizes, original = [], Partitions.map

    def recording(self, *arguments):
        results = original(self, *arguments)
        sizes.extend(len(pickle.dumps(result)) for result in results)
        return results

    monkeypatch.setattr(Partitions, "map", recording)
    mph.regress(frame, MODEL)
    assert max(sizes) < len(pickle.dumps(FRAME[:800])) / 5


def test_a_worker_lost_in_mid_fit(client, frame, monkeypatch):
    local, original, lost = mph.regress(FRAME, MODEL), solver.Regression.sums, []

    def sums(self, *arguments, **options):
        lost.append(max(client.has_what().items(), key=lambda item: len(item[1]))[0])
        if len(lost) == 3:
            os.kill(client.run(os.getpid, workers=lost[-1:])[lost[-1]], 9)
        return original(self, *arguments, **options)

    monkeypatch.setattr(solver.Regression, "sums", sums)
    remote = mph.regress(frame, MODEL)
    assert lost[2] not in client.has_what()
    assert_allclose(remote.params, local.params, atol=1e-8)
