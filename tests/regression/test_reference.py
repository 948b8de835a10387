"""The regression cases of ../shared/reference."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from tests.marks import classical_values

WAVES = ["wheeze7", "wheeze8", "wheeze9", "wheeze10"]
SPECIES = ["cyadea", "beitaw", "kniexc"]
Z = "I((age - 45) / 10)"


def interactions(names, size):
    return tuple(mph.interaction(*term) for term in combinations(names, size))


MODELS = {
    "accident_grouped": {
        mph.logits("type"): "C(age) + C(hour)",
        mph.logits("time", "global"): "C(age) + C(hour)",
        mph.log_odds_ratios("type", "time", ["baseline", "global"]): "1",
    },
    "anes_dale": {
        mph.logits("ideology", "global"): mph.shared(f"{Z} + I((income - 16) / 10)"),
        mph.logits("party", "global"): mph.shared(f"{Z} + I((income - 16) / 10)"),
        mph.log_odds_ratios("ideology", "party", "global"): mph.shared(f"{Z} + I(educ - 4)"),
    },
    "anes_multinomial": {mph.logits("PID"): "np.log(popul + 0.1) + selfLR + age + educ + income"},
    "anes_propodds_weights_offset": {mph.logits("selfLR", "global"): mph.shared(f"{Z} + educ + offset(0.02 * income)")},
    "coalminers": dict.fromkeys(
        [mph.logits("breathless"), mph.logits("wheeze"), mph.log_odds_ratios("breathless", "wheeze")],
        "I((age - 42) / 5)",
    ),
    "hunua_trivariate": {
        **dict.fromkeys(interactions(SPECIES, 1) + interactions(SPECIES, 2), "I(altitude / 100)"),
        mph.interaction(*SPECIES): "1",
    },
    "ohio_four_waves": {
        interactions(WAVES, 1): mph.shared("t * smoke", intercepts="shared", varying={"t": [-2, -1, 0, 1]}),
        **{interactions(WAVES, size): mph.shared("1", intercepts="shared") for size in (2, 3, 4)},
    },
    "pneumo_continuation": {mph.logits("severity", "continuation"): "log(years)"},
}


@pytest.mark.parametrize("name", MODELS)
@classical_values
def test_case(reference, name):
    case, frame = reference(f"regress_{name}")
    expected, tolerance = case["expected"], case["tolerance"]
    weights = 0.5 + frame["TVnews"] / 7 if "weights" in name else "count" if "count" in frame else None
    fit = mph.regress(frame, MODELS[name], weights)
    assert fit.converged
    assert fit.n_iter < 30
    assert (fit.nobs, fit.n_params) == pytest.approx((expected["n"], expected["n_parameters"]))
    assert fit.loglik == pytest.approx(expected["loglik"], abs=tolerance["loglik_abs"])
    if "g2" in expected:
        assert (fit.g2, fit.df) == pytest.approx((expected["g2"], expected["df"]), abs=tolerance["g2_abs"])
    assert_allclose(fit.params, [row["estimate"] for row in expected["estimates"]], 0, tolerance["estimate_abs"])
    for kind in "expected", "observed":
        assert_allclose(
            fit.with_covariance(kind).bse, [row[f"se_{kind}"] for row in expected["estimates"]], tolerance["se_rel"]
        )
    assert expected["fitted_probabilities"]
    for row in expected["fitted_probabilities"]:
        new = frame.iloc[[row["row"] - 1]]
        assert_allclose(fit.predict(new)["estimate"], row["p"], 0, tolerance["probability_abs"])
        assert_allclose(fit.probabilities(new).iloc[0], row["p"], 0, tolerance["probability_abs"])


def test_lasso(reference):
    case, frame = reference("regress_anes_lasso")
    model = {mph.logits("vote"): f"np.log(popul + 0.1) + TVnews + selfLR + ClinLR + DoleLR + PID + {Z} + educ + income"}
    path, tolerance = mph.regress(frame, model, penalty=mph.Lasso([2, 20, 100])), case["tolerance"]
    assert case["expected"]["fits"]
    for expected in case["expected"]["fits"]:
        right = np.array(list(expected["estimates"].values()))
        for fit in path.at(expected["nu"]), mph.regress(frame, model, penalty=mph.Lasso(expected["nu"])):
            assert fit.objective == pytest.approx(expected["objective"], abs=tolerance["objective_abs"])
            assert fit.loglik == pytest.approx(expected["loglik"], abs=tolerance["loglik_abs"])
            assert_allclose(fit.params, right, 0, tolerance["estimate_abs"])
            assert (fit.params == 0).tolist() == (right == 0).tolist()
