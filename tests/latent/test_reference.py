"""Every latent case of ../shared/reference, with default settings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from tests.marks import classical_values

ABO = {"A": ["AA", "AO"], "B": ["BB", "BO"], "AB": "AB", "O": "OO"}
ERIE = {"A": "U", "C": "U", "B": "V", "D": "V"}


@pytest.fixture(params=range(5))
def seed(request):
    return request.param


def check(case, fit, rename=str, expected=None):
    expected, tolerance = expected or case["expected"], case["tolerance"]
    assert (fit.converged, fit.is_maximum, fit.identified) == (True, True, True)
    assert (fit.nobs, fit.n_params) == (expected["n"], expected["n_parameters"])
    assert fit.loglik == pytest.approx(expected["loglik"], abs=tolerance["loglik_abs"], rel=0)
    if "g2" in expected:
        assert (fit.g2, fit.df) == pytest.approx((expected["g2"], expected["df"]), abs=tolerance["g2_abs"], rel=0)
    assert (fit.params == 0).sum() == expected.get("n_estimates_at_zero", 0)
    rows, names = expected["estimates"], [rename(row["name"]) for row in expected["estimates"]]
    assert_allclose(fit.params[names], [row["estimate"] for row in rows], 0, tolerance["estimate_abs"])
    kinds = [key.removeprefix("se_") for key in rows[0] if key.startswith("se_")]
    assert kinds
    for kind in kinds:
        right = np.array([row[f"se_{kind}"] for row in rows], dtype=float)
        assert_allclose(fit.estimate(kind)["se"][names], right, tolerance["se_rel"])


def swapped(name, variables):
    for v in variables:
        name = name.replace(f"{v}=1", "#").replace(f"{v}=2", f"{v}=1").replace("#", f"{v}=2")
    return name


@pytest.mark.parametrize("method", ["hybrid", "em", "newton", "scoring"])
def test_abo(reference, seed, method):
    case, frame = reference("latent_abo")
    fit = mph.fit(mph.Table.from_frame(frame, count="count"), mph.gene_frequencies(ABO), method=method, seed=seed)
    check(case, fit)
    assert_allclose(fit.fitted, case["expected"]["fitted_counts"], 1e-7)


def test_linkage(reference, seed):
    case, frame = reference("latent_linkage")
    names, exponents = ["theta", "1-theta"], [[0, 0], [1, 0], [0, 1], [0, 1], [1, 0]]
    model = mph.ProductModel(exponents, [names], [0, 0, 1, 2, 3], [0.5, 0.25, 0.25, 0.25, 0.25], names=names)
    check(case, mph.fit(frame["count"], model, seed=seed))


def test_crime_partial(reference, seed):
    case, frame = reference("latent_crime_partial")
    table = mph.Table.from_frame(frame, count="count", missing="keep")
    assert table.n_dropped == 115
    check(case, mph.fit(table, mph.partly_classified(table), seed=seed), lambda p: f"visit1={p[1]}, visit2={p[2]}")
    fit = mph.fit(table, mph.saturated())
    assert fit.loglik == pytest.approx(case["expected"]["loglik"], abs=case["tolerance"]["loglik_abs"], rel=0)
    check_observed(case, fit.estimate(mph.probabilities("visit1", "visit2")))


def check_observed(case, frame):
    rows, tolerance = case["expected"]["estimates"], case["tolerance"]
    assert_allclose(frame["estimate"], [row["estimate"] for row in rows], 0, tolerance["estimate_abs"])
    assert_allclose(frame["se"], [row["se_observed"] for row in rows], tolerance["se_rel"])


@pytest.mark.parametrize(("name", "n_classes"), [("values", 2), ("carcinoma", 3), ("election_missing", 3)])
@classical_values
def test_plain_classes(reference, seed, name, n_classes):
    case, frame = reference(f"latent_{name}")
    table = mph.Table.from_frame(frame, count="count" if "count" in frame else None, missing="keep")
    fit = mph.latent_class(table, n_classes, seed=seed)
    check(case, fit)
    if name == "carcinoma":  # its stalls are no maxima
        assert len(fit.optima) == 1


@classical_values
def test_cheating_gpa(reference, seed):
    case, frame = reference("latent_cheating_gpa")
    fit = mph.latent_class(frame, 2, seed=seed, covariates="GPA", missing="keep")
    check(case, fit, lambda name: {"b0": "class2:Intercept", "b1": "class2:GPA"}.get(name, name))
    assert fit.n_dropped == 4
    check(case, mph.latent_class(frame.drop(columns="GPA"), 2, seed=seed), str, case["expected"]["without_covariate"])


def test_leading_crowd(reference, seed):
    case, frame = reference("latent_leading_crowd")
    depends = {"member1": "U", "member2": "U", "attitude1": "V", "attitude2": "V"}
    fit = mph.latent_class(frame, {"U": 2, "V": 2}, seed=seed, count="count", depends=depends)
    turned = [
        v
        for v, item in (("U", "member1"), ("V", "attitude1"))
        if fit.params[f"{item}=1|{v}=1"] < fit.params[f"{item}=1|{v}=2"]
    ]
    check(case, fit, lambda name: swapped(name, turned))


@pytest.mark.parametrize(
    "restriction",
    [{"equal": [["U=1,V=2", "U=2,V=1"]]}, {"linear": [({"U=1,V=2": 1, "U=2,V=1": -1}, 0)]}],
    ids=["equal", "linear"],
)
@classical_values
def test_erie_by_restrictions(reference, seed, restriction):
    case, frame = reference("latent_erie_latent_homogeneity")
    fit = mph.latent_class(frame, {"U": 2, "V": 2}, seed=seed, count="count", depends=ERIE, **restriction)
    check(case, fit, lambda name: swapped(name, "UV"))  # the larger class is first


@classical_values
def test_erie_as_a_marginal_model(reference, seed):
    case, frame = reference("latent_erie_latent_homogeneity")
    model = mph.loglinear("U*V + U*A + U*C + V*B + V*D") & mph.marginal_homogeneity(["U", "V"])
    fit = mph.fit(mph.Table.from_frame(frame, count="count"), model, latent={"U": 2, "V": 2}, seed=seed)
    assert (fit.converged, fit.identified, fit.df) == (True, True, 5)
    assert fit.g2 == pytest.approx(case["expected"]["g2"], abs=case["tolerance"]["g2_abs"], rel=0)
    frame = fit.estimate([mph.probabilities("U", "V"), *(mph.probabilities(item, given=ERIE[item]) for item in "ABCD")])
    turned = frame["estimate"].iloc[4] < 0.5
    check_observed(case, frame.loc[[swapped(name, "UV" * int(turned)) for name in frame.index]])
