"""The reference cases of chains: from binaryMM, bild and multgee, and from a likelihood with automatic derivatives."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from bench.benchmarks.workloads import visits
from tests.conftest import REFERENCE
from tests.marks import classical_values

pytestmark = [classical_values, pytest.mark.usefixtures("reference")]
KEYS = {"subject": "id", "time": "wave"}


def simulated_case(name):
    return json.loads((REFERENCE / "cases" / f"{name}.json").read_text())


def check(fit, expected, tolerance):
    """The parameters are in the order of the case's."""
    right = pd.DataFrame(expected["estimates"])
    assert fit.converged
    assert fit.nobs == expected.get("n", fit.nobs)
    assert fit.n_params == len(right)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=tolerance["loglik_abs"], rel=0)
    assert_allclose(fit.params, right["estimate"], rtol=0, atol=tolerance["estimate_abs"])
    assert_allclose(fit.bse, right["se_sandwich"], rtol=tolerance["se_rel"])
    assert_allclose(fit.with_covariance("observed").bse, right["se_observed"], rtol=tolerance["se_rel"])


def test_global_logits_with_a_covariate_on_the_odds_ratio():
    case = simulated_case("chain_global")
    long = visits(2000, 12, 4)
    model = {
        mph.logits("y", kind="global"): mph.shared("time * arm + age + dose"),
        mph.log_odds_ratios(mph.lag("y"), "y", kind="global"): mph.shared("arm", intercepts="shared"),
    }
    fit = mph.regress(long, model, **KEYS, missing="keep", person_effect=False)
    short = mph.regress_panel(long, "y ~ time * arm + age + dose", **KEYS, kind="global", association="arm")
    check(fit, case["expected"], case["tolerance"])
    pd.testing.assert_frame_equal(short.params_frame(), fit.params_frame())


def test_local_logits():
    case = simulated_case("chain_local")
    fit = mph.regress_panel(visits(500, 8, 3), "y ~ time * arm + age + dose", **KEYS, kind="local")
    check(fit, case["expected"], case["tolerance"])


def test_a_person_effect():
    case = simulated_case("chain_person_effect")
    fit = mph.regress_panel(visits(600, 10, 3, trait=0.5), "y ~ time * arm + age + dose", **KEYS, person_effect=True)
    check(fit, case["expected"], case["tolerance"])
    assert fit.params.index[-1] == "sigma"


def check_paths(fit, frame, expected, tolerance):
    paths = fit.path_probabilities(frame[frame["id"] == 1])
    assert_allclose(paths.iloc[0], expected["first_subject_probabilities"], rtol=0, atol=tolerance["probability_abs"])


@pytest.mark.parametrize("order", [1, 2])
def test_air_pollution(reference, order):
    case, frame = reference("panel_airpollution_markov")
    expected = case["expected"]["fits"][f"MC{order}"]
    fit = mph.regress_panel(frame, "wheeze ~ age + smoke", subject="id", time="age", count="count", order=order)
    check(fit, expected, case["tolerance"])
    check_paths(fit, frame, expected, case["tolerance"])


def test_the_second_order_in_the_language_of_regress(reference):
    case, frame = reference("panel_airpollution_markov")
    y, before, earlier = "wheeze", mph.lag("wheeze"), mph.lag("wheeze", 2)
    model = {
        mph.logits(y): "age + smoke",
        mph.log_odds_ratios(before, y): "1",
        mph.interaction(earlier, y, margin=[earlier, before, y]): "1",
    }
    fit = mph.regress(frame, model, subject="id", time="age", count="count")
    check(fit, case["expected"]["fits"]["MC2"], case["tolerance"])


@pytest.mark.parametrize("name", ["MC1", "MC2", "MC2_without_gaps"])
@pytest.mark.parametrize("has_empty_rows", [True, False])
def test_muscatine(reference, name, has_empty_rows):
    case, frame = reference("panel_muscatine_markov_missing")
    frame["t"] = frame["wave"] - 2
    if name.endswith("without_gaps"):
        answered = frame.pivot(index="id", columns="wave", values="obese").notna()
        frame = frame[~frame["id"].map(answered[1] & ~answered[2] & answered[3])]
    rows = frame if has_empty_rows else frame.dropna()
    fit = mph.regress_panel(rows, "obese ~ t * sex", **KEYS, count="count", order=int(name[2]))
    check(fit, case["expected"]["fits"][name], case["tolerance"])
    check_paths(fit, frame, case["expected"]["fits"][name], case["tolerance"])


@pytest.mark.parametrize(("name", "association"), [("constant", "1"), ("by_month", "month")])
def test_madras(reference, name, association):
    case, frame = reference("panel_madras_transition")
    expected = case["expected"]["fits"][name]
    formula = "thought ~ month + gender + age + month:gender + month:age"
    fit = mph.regress_panel(frame, formula, subject="id", time="month", association=association)
    check(fit, expected, case["tolerance"])
    assert fit.nobs == case["expected"]["n"]
    assert dict(fit.summary().facts)["No. answered rows"] == str(case["expected"]["n_responses"])

    first = frame[frame["id"] == 1]
    bounds = {"rtol": 0, "atol": case["tolerance"]["probability_abs"]}
    assert_allclose(fit.probabilities(first)[1], expected["first_subject"]["mu"], **bounds)
    moves = fit.predict(first, mph.probabilities("thought", given=mph.lag("thought")))["estimate"].unstack()
    assert list(moves.index) == list(first.index[1:])
    assert_allclose(moves["P(thought=1 | lag(thought)=0)"], expected["first_subject"]["p_one_after_zero"], **bounds)
    assert_allclose(moves["P(thought=1 | lag(thought)=1)"], expected["first_subject"]["p_one_after_one"], **bounds)


def check_independence(fit, case, sign):
    """GEE's sandwich has the expected information as its bread, where ours has the observed."""
    right = pd.DataFrame(case["expected"]["fits"]["independence"]["estimates"])
    tolerance = case["tolerance"]
    assert fit.nobs == case["expected"]["n_subjects"]
    assert_allclose(sign * fit.params, right["estimate"], rtol=0, atol=tolerance["estimate_abs"])
    assert_allclose(fit.with_covariance("expected").bse, right["se_naive"], rtol=tolerance["se_rel"])
    other_bread = fit.cov_params("expected").to_numpy() @ np.linalg.inv(fit.cov_params("observed"))
    robust = other_bread @ fit.cov_params().to_numpy() @ other_bread.T
    assert_allclose(np.sqrt(robust.diagonal()), right["se_robust"], rtol=tolerance["se_rel"])


def test_arthritis_with_independent_waves(reference):
    case, frame = reference("panel_arthritis_gee_ordinal")
    fit = mph.regress_panel(frame, "y ~ C(time) + C(trt) + C(baseline)", subject="id", time="time", order=0)
    check_independence(fit, case, sign=-1)


def test_housing_with_independent_waves(reference):
    case, frame = reference("panel_housing_gee_nominal")
    options = {"kind": "baseline", "order": 0, "levels": {"y": [2, 0, 1]}}
    fit = mph.regress_panel(frame, "y ~ C(time) * sec", subject="id", time="time", **options)
    check_independence(fit, case, sign=1)
    assert fit.n_dropped == 1
    robust = [row["se_robust"] for row in case["expected"]["fits"]["independence"]["estimates"]]
    assert_allclose(fit.bse, robust, rtol=case["tolerance"]["se_rel"])  # the link is canonical, so the breads agree
