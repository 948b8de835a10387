"""Clusters that span the partitions of a Dask frame."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mphsparse as mph
from mphsparse.runtime import memory
from tests.marks import classical_values

pytestmark = classical_values
LARGE = {mph.logits("y"): "x + z"}
SMALL = {mph.logits("y"): "x"}


def subjects(n_clusters, n=3000):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "g": rng.permutation(n) % n_clusters})
    effects = rng.normal(size=n_clusters)[frame["g"]]
    return frame.assign(y=(frame["x"] + effects + rng.logistic(size=n) > 0).astype(int))


def inference(data):
    large = mph.regress(data, LARGE, cluster="g")
    return [
        *large.bse,
        *large.params_frame(calibrated=True).to_numpy(float).ravel(),
        large.wald_test("z").pvalue,
        large.wald_test("x = z", calibrated=True).pvalue,
        large.test(against=mph.regress(data, SMALL, cluster="g")).pvalue,
        *large.predict({"x": [1.0], "z": [0.0]}, calibrated=True).to_numpy().ravel(),
    ]


@pytest.fixture
def received(monkeypatch):
    """The size of all that each computation brings to the client."""
    sizes = []
    compute = dask.compute

    def recording(*tasks, **options):
        results = compute(*tasks, **options)
        sizes.append(len(pickle.dumps(results)))
        return results

    monkeypatch.setattr(dask, "compute", recording)
    monkeypatch.setattr(dask.base, "compute", recording)
    return sizes


def test_what_travels_does_not_grow_with_the_clusters(received):
    most = []
    for n_clusters in 12, 400, 1500:
        frame = subjects(n_clusters)
        received.clear()
        assert_allclose(inference(dd.from_pandas(frame, npartitions=3)), inference(frame), rtol=1e-7)
        most.append(max(received))
    assert max(most) < 1.1 * most[0]


@pytest.mark.parametrize(
    "label",
    [
        lambda g, part: g,
        lambda g, part: g.astype(float if part % 2 else int),
        lambda g, part: g.astype(object if part % 2 else int),
        lambda g, part: "school " + g.astype(str),
        lambda g, part: pd.to_datetime(g, unit="D").dt.as_unit("s" if part % 2 else "ns"),
    ],
    ids=["integers", "floats in some", "objects in some", "text", "dates"],
)
def test_the_sandwich_is_that_of_statsmodels(label):
    frame = subjects(40)
    cuts = [frame[start : start + 160] for start in range(0, len(frame), 160)] + [frame[:0]]
    parts = [part.assign(g=label(part["g"], number)) for number, part in enumerate(cuts)]
    remote = dd.from_delayed([dask.delayed(part) for part in parts], meta=parts[0][:0], verify_meta=False)
    fit = mph.regress(remote, LARGE, cluster="g")
    options = {"groups": frame["g"], "use_correction": False}
    peer = sm.Logit(frame["y"], sm.add_constant(frame[["x", "z"]])).fit(disp=0, cov_type="cluster", cov_kwds=options)
    assert_allclose(fit.cov_params(), peer.cov_params() * 40 / 39, rtol=1e-6)
    local = mph.regress(frame, LARGE, cluster="g")
    assert_allclose(fit.params_frame(calibrated=True), local.params_frame(calibrated=True), rtol=1e-7)


def test_a_pickle_keeps_the_correction():
    frame = subjects(12)
    stored = pickle.dumps(mph.regress(dd.from_pandas(frame, npartitions=3), LARGE, cluster="g"))
    expected = mph.regress(frame, LARGE, cluster="g").wald_test("z", calibrated=True).pvalue
    assert pickle.loads(stored).wald_test("z", calibrated=True).pvalue == pytest.approx(expected)


def test_a_correction_beyond_the_memory_is_refused(monkeypatch):
    fit = mph.regress(subjects(400), LARGE, cluster="g")
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "memory_limit", lambda: 50_000)
    assert np.isfinite(fit.cov_params()).all(axis=None)
    with pytest.raises(mph.TooLargeError, match="correction for 400 clusters"):
        fit.params_frame(calibrated=True)
