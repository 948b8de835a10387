"""The latent Markov cases of ../shared/reference, with default settings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph


@pytest.fixture(params=range(4))
def seed(request):
    return request.param


def check_maximum(fit, n, expected, tolerance):
    assert (fit.converged, fit.is_maximum, fit.identified) == (True, True, True)
    assert (fit.nobs, fit.n_params) == (n, expected["n_parameters"])
    assert fit.loglik == pytest.approx(expected["loglik"], abs=tolerance["loglik_abs"], rel=0)


@pytest.mark.parametrize("kind", ["homogeneous", "heterogeneous"])
@pytest.mark.parametrize(
    ("name", "time"), [("panel_rlms_latent_markov_two", "wave"), ("panel_housing_latent_markov_missing", "time")]
)
def test_without_covariates(reference, name, time, kind, seed):
    case, frame = reference(name)
    expected = case["expected"]["fits"][kind]
    options = {"items": list(case["levels"]), "levels": case["levels"], "homogeneous": kind == "homogeneous"}
    fit = mph.latent_markov(frame, 2, seed=seed, subject="id", time=time, **options)
    check_maximum(fit, case["expected"]["n"], expected, case["tolerance"])

    close = {"rtol": 0, "atol": case["tolerance"]["probability_abs"]}
    assert_allclose(fit.initial, expected["initial"], **close)
    assert_allclose(fit.transitions, np.reshape(expected["transition"], (-1, 2)), **close)
    assert_allclose(fit.profiles.T, expected["response"], **close)
    assert_allclose(fit.posterior().loc[1], expected["first_subject_posterior"], **close)
    assert (fit.params == 0).sum() == expected["n_zero_probabilities"]
    assert ("se_initial" in expected) == (not fit.on_boundary)
    if not fit.on_boundary:
        se = np.concatenate([np.ravel(expected[f"se_{part}"]) for part in ("initial", "transition", "response")])
        assert_allclose(fit.with_covariance("observed").bse, se, case["tolerance"]["se_rel"])


def test_with_covariates(reference, seed):
    case, frame = reference("panel_psid_latent_markov_covariates")
    expected = case["expected"]
    tolerance = case["tolerance"]
    fit = mph.latent_markov(
        frame.assign(educ=frame["education"] - 12),
        2,
        seed=seed,
        items=["birth", "employed"],
        subject="id",
        time="wave",
        initial="black + educ",
        transition="black + educ + child1_2",
    )
    check_maximum(fit, expected["n"], expected, tolerance)

    bse = fit.with_covariance("observed").bse
    ours = {"initial": "state2", "1to2": "state2|state1", "2to1": "state1|state2", "const": "Intercept"}
    for key, bound in ("estimates", "estimate_abs"), ("response", "probability_abs"):
        for row in expected[key]:
            name = ":".join(ours.get(word, word) for word in row["name"].split(":"))
            assert fit.params[name] == pytest.approx(row["estimate"], abs=tolerance[bound], rel=0)
            assert bse[name] == pytest.approx(row["se_observed"], rel=tolerance["se_rel"])
    first = fit.posterior().loc[1, "state2"]
    assert_allclose(first, expected["first_subject_posterior"], 0, tolerance["probability_abs"])
