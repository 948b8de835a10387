"""Functions of the parameters, on every kind of result."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import mphsparse as mph
from mphsparse.autodiff.differences import jacobian_at
from tests.results.test_protocol import ABO, BLOOD, CASES

_rng = np.random.default_rng(0)
DOSES = pd.DataFrame({"x": _rng.normal(3, 1, 400), "site": np.arange(400) % 8})
DOSES["y"] = (_rng.random(400) < expit(DOSES["x"] - 2.5)).astype(int)


@pytest.mark.parametrize("cls", [cls for cls in CASES if cls is not mph.LassoFit], ids=lambda cls: cls.__name__)
def test_the_delta_method_in_every_family(cls):
    fit = CASES[cls][0]()
    function = mph.of_params(lambda p: p[0] * np.exp(p[-1]))
    first, last = fit.params.iloc[[0, -1]]
    value = first * np.exp(last)
    gradient = np.zeros(len(fit.params))
    gradient[0] += np.exp(last)
    gradient[-1] += value
    variance = gradient @ fit.cov_params() @ gradient
    assert fit.wald_test(function, 0.1).statistic == pytest.approx((value - 0.1) ** 2 / variance, rel=1e-8)
    assert_allclose(fit.influence(function)["f"], fit.influence() @ gradient, atol=1e-12)
    assert_allclose(fit.estimate(function).loc["f", ["estimate", "se"]], [value, variance**0.5], rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_median_effective_dose(unit):
    peer = sm.GLM(DOSES["y"], sm.add_constant(DOSES["x"]), sm.families.Binomial()).fit(tol=1e-13)
    a, b = peer.params
    gradient = np.array([-1 / b, a / b**2])
    fit = mph.regress(DOSES.assign(x=DOSES["x"] * unit), {mph.logits("y"): "x"})
    found = fit.estimate(lambda p: -p[0] / p["logit(y=1/0):x"]).iloc[0] / unit
    assert_allclose(found[["estimate", "se"]], [-a / b, (gradient @ peer.cov_params() @ gradient) ** 0.5], rtol=1e-5)


def test_a_function_keeps_the_calibration_of_few_clusters():
    fit = mph.regress(DOSES, {mph.logits("y"): "x"}, cluster="site")
    expected = 2 * fit.params_frame(calibrated=True).iloc[1, :4]
    assert_allclose(fit.estimate(lambda p: 2 * p[1], calibrated=True).iloc[0], expected, rtol=1e-8)
    with pytest.warns(mph.CalibrationWarning):
        fit.estimate(lambda p: 2 * p[1])


def test_the_lasso_gives_a_value_alone():
    fit = CASES[mph.LassoFit][0]()
    found = fit.estimate(lambda p: np.exp(p[1])).iloc[0]
    assert found["estimate"] == pytest.approx(np.exp(fit.params.iloc[1]))
    assert np.isnan(found["se"])


def test_a_bare_function_is_never_one_of_a_tables_parameters():
    assert CASES[mph.TableFit][0]().estimate(lambda m: m[0] / m.sum() * 0 + len(m)).iloc[0, 0] == 16
    with pytest.raises(mph.ModelError):
        CASES[mph.IndirectFit][0]().estimate(lambda m: m[0])


@pytest.fixture(scope="module")
def blood():
    return mph.fit(BLOOD, mph.gene_frequencies(ABO))


def test_labels_and_ways_to_index(blood):
    def both(p):
        p[2] = 7.0  # its own copy
        return p[["A", "B"]]

    expected = blood.estimate()[:2]
    cases = [
        (both, ["both[0]", "both[1]"]),
        (lambda p: {"a": p.iloc[0], "b": math.exp(math.log(p[1]))}, ["a", "b"]),
        (mph.of_params(lambda p: p[:2], labels=["u", "v"]), ["u", "v"]),
    ]
    for function, labels in cases:
        pd.testing.assert_frame_equal(blood.estimate(function), expected.set_axis(labels), check_index_type=False)
    assert_allclose(blood.estimate("expected", quantity=both), blood.estimate("expected")[:2])


def test_integers_that_are_names_are_read_as_names():
    fit = mph.fit([10, 30, 60], mph.ProductModel(np.eye(3), [[1, 2, 3]], names=[1, 2, 3]))
    assert_allclose(fit.estimate(lambda p: [p[1], sum(p)])["estimate"], [0.1, 1])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: None, "real number"),
        (lambda p: p[0] * 1j, "real number"),
        (lambda p: p["Q"], "no parameter 'Q'"),
        (lambda p: np.sort(p)["A"], "before computing"),
        (mph.of_params(lambda p: p, labels=["one"]), "3 values, but has 1"),
    ],
)
def test_a_bad_function_is_explained(blood, function, message):
    with pytest.raises(mph.ModelError, match=message):
        blood.estimate(function)


def test_on_the_boundary():
    """Without B, the frequency of O is the root of that of its phenotype."""
    fit = mph.fit({"A": 84, "O": 16}, mph.gene_frequencies(ABO))
    with pytest.warns(mph.BoundaryWarning, match=r"f\[1\], f\[2\]"):
        found = fit.estimate(lambda p: [p["O"] ** 2 + p["B"], np.log(p["B"]), 2 * p["B"]])
    assert_allclose(found["se"], [(0.16 * 0.84 / 100) ** 0.5, np.nan, np.nan])


def test_an_identified_function_of_parameters_that_are_not():
    """Two coins, of which only whether both show heads is seen."""
    exponents = [[1, 0, 1, 0], [1, 0, 0, 1], [0, 1, 0, 0]]
    with pytest.warns(mph.MphWarning, match="not identified"):
        fit = mph.fit([30, 70], mph.ProductModel(exponents, [[0, 1], [2, 3]], observed=[0, 1, 1]))
    assert fit.estimate(lambda p: p[0] * p[2])["se"].item() == pytest.approx((0.3 * 0.7 / 100) ** 0.5)


@pytest.mark.parametrize(
    ("function", "x", "slope"),
    [
        (np.exp, 1e-17, 1.0),
        (lambda x: np.log(1 - x), 1 - 1e-6, -1e6),
        (lambda x: x**3, 0.0, 0.0),
        (lambda x: x**2, 0.0, 0.0),
        (np.sqrt, 0.0, np.nan),
        (np.sign, 0.0, np.nan),
        (np.abs, 0.0, np.nan),
        (np.abs, 1e-5, 1.0),
    ],
)
def test_derivatives_at_awkward_points(function, x, slope):
    with np.errstate(all="ignore"):
        assert_allclose(jacobian_at(function, np.array([x]), np.ones(1)), [[slope]], rtol=1e-6, atol=1e-12)
