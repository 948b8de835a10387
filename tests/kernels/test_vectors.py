"""Explicit vectors, and the sums that are built on them, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mphsparse.kernels import design_sums, vectors
from mphsparse.kernels.columns import Slices, read_shifted
from mphsparse.kernels.jit import _dispatcher, lean_part

load, _ = vectors.makers(8)


@_dispatcher
def exp_and_log(x, exps, logs):
    for i in range(0, len(x), 8):
        vectors.store(exps, i, vectors.exp(load(x, i)))
        vectors.store(logs, i, vectors.log(load(exps, i)))


def test_exp_and_log_are_right_to_a_few_roundings():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-700, 700, 4000), rng.normal(0, 1e-3, 3992), [0, 700, -700, 1, -1, 1e-300, 2, 3]])
    exps, logs = np.empty((2, len(x)))
    exp_and_log(x, exps, logs)
    assert_allclose(exps, np.exp(x), rtol=5e-16)
    assert_allclose(logs, np.log(exps), rtol=8e-16)


def test_exp_keeps_nan_and_cuts_off_the_extremes():
    x = np.array([np.nan, np.inf, -np.inf, 1e9, -1e9, 0, 0, 0])
    exps, logs = np.empty((2, 8))
    exp_and_log(x, exps, logs)
    assert_allclose(exps, np.exp(np.clip(x, -700, 700)), rtol=5e-16)


@pytest.mark.parametrize("n", [1, 8, 263, 1000])
@pytest.mark.parametrize("p", [1, 2, 6])
@pytest.mark.parametrize("slopes", [[0], [-1, -1], [0, 0, 0], [0, 1, -1, 0, 2]], ids=str)
def test_the_informations_are_the_sums_over_the_subjects(n, p, slopes):
    rng = np.random.default_rng(n)
    r = len(slopes)
    z = np.vstack([np.ones(n), rng.normal(size=(p - 1, n))])
    W = rng.normal(size=(2, r, r, n))
    W += W.transpose(0, 2, 1, 3)
    X = np.zeros((n, r, r + (max(slopes) + 1) * (p - 1)))
    for g, own in enumerate(slopes):
        X[:, g, g] = 1
        if own >= 0:
            X[:, g, r + own * (p - 1) : r + (own + 1) * (p - 1)] = z[1:].T

    triangles = W[:, *np.tril_indices(r)].reshape(-1, n)
    found = design_sums.unfolded(design_sums.information(z, triangles, np.array(slopes)), r, p)
    assert_allclose(found, np.einsum("igq,kghi,ihs->kqs", X, W, X), atol=1e-10)


def test_columns_of_any_type_and_stride_are_read():
    block = np.random.default_rng(0).normal(size=(50, 3))
    block.flags.writeable = False
    columns = [block[:, 1], block[::-1, 0], np.arange(50), block[:, 2] > 0, block[:, 2].astype(">f4")]
    shift = np.arange(5.0)
    slices = Slices.of(columns, 7, 40)
    z = np.empty((6, 30))
    read_shifted(slices.addresses, shift, 3, 30, z)
    assert (z == np.vstack([np.ones(30), np.array(columns, float)[:, 10:40] - shift[:, None]])).all()


def test_a_helper_keeps_its_arithmetic_whichever_kernel_calls_it_first():
    @lean_part
    def helper(x):
        vectors.store(x, 0, vectors.log(load(x, 0)))

    x = np.geomspace(1e-9, 1e9, 8)
    for fastmath in {"reassoc"}, False:
        logs = x.copy()
        _dispatcher(lambda own: helper(own), fastmath)(logs)
        assert_allclose(logs, np.log(x), rtol=1e-15)


def test_a_kernel_that_may_reorder_sums_is_refused_the_logarithm():
    with pytest.raises(TypeError, match="may be reordered"):
        _dispatcher(lambda x: vectors.store(x, 0, vectors.log(load(x, 0))), {"reassoc"})(np.ones(8))
