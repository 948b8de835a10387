"""Every table case of ../shared/reference, stated by name."""

from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from tests.cases import check_estimates, check_fit, sampling_of, table_of
from tests.marks import classical_values

GINI = mph.gini("cited", given="citing")


@pytest.fixture
def solved(reference):
    """Fits a case and checks its statistics."""

    def solve(name, model, **options):
        case, frame = reference(f"table_{name}")
        fit = mph.fit(table_of(case, frame), model, sampling_of(case), **options)
        check_fit(case, fit)
        return case, fit

    return solve


@pytest.mark.parametrize("name", ["body", "nes", "vision"])
@classical_values
def test_homogeneity(reference, solved, name):
    variables = list(reference(f"table_{name}_homogeneity")[0]["levels"])
    case, fit = solved(f"{name}_homogeneity", mph.marginal_homogeneity(variables))
    check_estimates(case, fit.params_frame())


def test_abortion_given_margins(solved):
    model = mph.fixed(mph.probabilities("schooling"), [0.35, 0.5, 0.15])
    case, fit = solved("abortion_given_margins", model & mph.fixed(mph.probabilities("abortion"), [0.25, 0.2, 0.55]))
    check_estimates(case, fit.estimate(mph.probabilities("schooling", "abortion")))


def test_accident_baseline(solved):
    model = mph.loglinear("type*age*hour + time*age*hour + type*time") & mph.independence("type", "hour", given="age")
    case, fit = solved("accident_baseline", model)
    margin = ["type", "age", "hour"]
    terms = [mph.interaction("type", margin=margin), mph.interaction("age", "type", margin=margin)]
    check_estimates(case, fit.estimate([*terms, mph.interaction("time", "type", margin=[*margin, "time"])]))


def test_alpha_fixed(solved):
    alpha = mph.cronbach_alpha([f"i{j}" for j in range(1, 11)])
    _, fit = solved("alpha_fixed", mph.fixed(alpha, 0.75))
    assert fit.estimate(alpha)["estimate"].item() == pytest.approx(0.75)


def check_order(case, fit):
    expected, tolerance, tests = case["expected"], case["tolerance"], fit.order_tests()
    assert len(fit.active) == len(expected["active"])
    assert tests.null_g2 == pytest.approx(expected["null_g2"], abs=tolerance["null_g2"])
    assert tests.a.statistic == pytest.approx(expected["test_a"], abs=tolerance["null_g2"])
    assert tests.b.statistic == pytest.approx(expected["test_b"], abs=tolerance["g2"])
    assert_allclose(tests.weights, expected["weights"], 0, tolerance["weights"])
    assert tests.a.pvalue == pytest.approx(expected["p_test_a"], rel=tolerance["p_test_a_relative"], abs=0)
    assert tests.b.pvalue == pytest.approx(expected["p_test_b"], abs=tolerance["p_test_b"])


def test_citations_gini_order(solved):
    case, fit = solved("citations_gini_order", mph.at_least(GINI[0], GINI[1]) & mph.at_most(GINI[0], GINI[2]))
    check_estimates(case, fit.estimate([GINI[0] - GINI[1], GINI[2] - GINI[0]]))
    check_order(case, fit)


def test_politics_monotone(solved):
    ratios = mph.log_odds_ratios("birth_control", "politics", ["local", "global"])
    case, fit = solved("politics_monotone", mph.at_least(ratios, 0))
    check_estimates(case, fit.estimate(ratios))
    check_order(case, fit)


def test_clarence_wls(reference):
    case, frame = reference("table_clarence_wls")
    table, model = table_of(case, frame), mph.marginal_homogeneity(["september", "october"])
    fit = mph.fit(table, model, estimator="wls")
    assert (fit.wald, fit.df) == pytest.approx((case["expected"]["wald"], 3), abs=case["tolerance"]["wald"])
    check_estimates(case, fit.params_frame()[:3])
    assert mph.fit(table, model).g2 == pytest.approx(case["expected"]["g2_ml"], abs=case["tolerance"]["g2_ml"])
    assert "301.98" in str(fit.summary())


def test_drinks_continuation(solved):
    drinks, kind = ["lemon_tea", "orange_juice", "apple_juice"], "continuation"
    ratios = [mph.log_odds_ratios(a, b, kind) for a, b in combinations(drinks, 2)]
    case, fit = solved(
        "drinks_continuation", mph.linear(ratios, "0 + item") & mph.zero(mph.interaction(*drinks, kind=kind))
    )
    check_estimates(case, pd.concat([fit.estimate([mph.logits(v, kind) for v in drinks]), fit.params_frame()]))


def test_dutch_concern(solved):
    logits = [mph.logits(item, given="survey") for item in ("security", "crime")]
    case, fit = solved("dutch_concern", mph.linear(logits, "0 + level + level:item + level:survey"))
    frame = fit.params_frame()
    check_estimates(case, pd.concat([frame[:4], frame.filter(like="survey[T.10]", axis=0)]))


def test_dutch_politics_association(solved):
    ratios = [mph.log_odds_ratios(f"{name}1", f"{name}2") for name in ("party", "candidate")]
    case, fit = solved("dutch_politics_association", mph.equal(ratios))
    check_estimates(case, fit.params_frame())


def test_job_mean_response(solved):
    case, fit = solved("job_mean_response", mph.linear(mph.mean("satisfaction", given="income"), "score(income)"))
    check_estimates(case, fit.params_frame())


def test_labor_kappa(solved):
    case, fit = solved("labor_kappa", mph.equal([mph.kappa(f"y{a}", f"y{b}") for a, b in pairwise(range(1967, 1972))]))
    check_estimates(case, fit.params_frame())


@pytest.mark.parametrize(
    ("name", "formula"), [("homogeneity", "treatment + disease"), ("saturated", "treatment*disease")]
)
def test_lang1996(solved, name, formula):
    case, fit = solved(f"lang1996_{name}", mph.loglinear(formula))
    for own, expected in (
        (fit, case["expected"]),
        (fit.restate(mph.Sampling(fixed="none")), case["expected"]["poisson"]),
    ):
        risks = own.estimate(mph.probabilities("disease", given="treatment")[::2])
        counts = own.cell_estimates()[::2].div([50, 75], axis=0)
        check_estimates(case, pd.concat([own.params_frame(), risks, counts]), expected)
        assert_allclose(
            own.cov_params(), expected["coefficient_covariance"], 0, case["tolerance"]["coefficient_covariance"]
        )


def test_lang2004_exchange(reference):
    case, frame = reference("table_lang2004_exchange")
    fit = mph.fit(table_of(case, frame), mph.quasi_symmetry("citing", "cited"), sampling_of(case))
    check_fit(case, fit)
    check_estimates(case, pd.concat([fit.cell_estimates().iloc[[2, 6]], fit.estimate(GINI)]))


@pytest.mark.parametrize(
    ("name", "model", "estimand"),
    [
        ("gini_1987", mph.saturated(), GINI),
        ("gini_1999", mph.saturated(), GINI),
        ("gini_common", mph.equal(GINI), GINI[0]),
        ("gini_unchanged", mph.fixed(GINI, [0.410, 0.455, 0.684]), None),
        ("log_odds_ratio", mph.saturated(), mph.log_odds_ratios("a", "b")),
    ],
)
def test_lang2004(solved, name, model, estimand):
    case, fit = solved(f"lang2004_{name}", model)
    if estimand is not None:
        check_estimates(case, fit.estimate(estimand))


def test_madsen_global(solved):
    given = ["contact", "housing"]
    influence, satisfaction = (mph.logits(v, "global", given=given) for v in ("influence", "satisfaction"))
    ratios = mph.log_odds_ratios("satisfaction", "influence", "global", given=given)
    additive = "0 + level + level:contact + level:housing"
    model = mph.linear(influence, additive) & mph.linear(satisfaction, additive) & mph.linear(ratios, "0 + level")
    case, fit = solved("madsen_global", model)
    check_estimates(case, fit.params_frame().iloc[[0, 1, 2, 3, 10, 11, 12, 13, 20, 21, 22, 23]])


@classical_values
def test_marihuana_trend(solved):
    logs = [mph.probabilities(f"m{t}").log() for t in range(1, 6)]
    case, fit = solved("marihuana_trend", mph.linear(logs, "item + level + score(item):score(level)"))
    check_estimates(case, fit.params_frame()[-3:])


@classical_values
def test_mice_relative_risk(solved):
    risks = mph.relative_risk("tumour", "arm", event=1, groups=[1, 2], given="subgroup")
    case, fit = solved("mice_relative_risk", mph.equal(risks.log()))
    check_estimates(case, fit.estimate([risks[0], risks[0].log()]))
    kinds = {"profile_likelihood": "profile", "score_difference": "score", "score_nested": "score-nested"}
    for name, ends in case["expected"]["intervals_95"].items():
        found = fit.estimate(risks[0]) if name == "wald" else fit.interval(risks[0], kind=kinds[name])
        assert_allclose(found[["lower", "upper"]].iloc[0], ends, 0, case["tolerance"]["intervals_95"])


def test_nkps_gamma(solved):
    model = mph.equal(mph.gamma("child_role", "parent_role"), mph.gamma("child_marriage", "parent_marriage"))
    case, fit = solved("nkps_gamma", model)
    check_estimates(case, fit.params_frame())
    check_estimates(case, mph.fit(fit.table, model, estimator="wls").params_frame(), case["expected"]["wls"])


def test_religion_recursive(solved):
    religion = mph.recursive(([3], [1, 2]), ([2], [1]))
    politics = mph.recursive(([5, 6, 7], [1, 2, 3]), ([4], [1, 2, 3]), ([1], [2]), ([3], [2]), ([5], [6]), ([7], [6]))
    logits = mph.logits("politics", politics)
    case, fit = solved("religion_recursive", mph.equal(logits[[2, 3]], logits[[5, 4]]))
    ratios = mph.log_odds_ratios("religion", "politics", [religion, politics])
    check_estimates(case, fit.estimate([mph.logits("religion", religion), logits, ratios[[0, 6]]]))


@classical_values
def test_smoking_stages(solved):
    logits = [mph.logits(wave, given=["group", "s00"]) for wave in ("s06", "s12", "s18", "s24")]
    case, fit = solved("smoking_stages", mph.linear(logits, "0 + level + level:(item + s00 + group)"))
    check_estimates(case, fit.params_frame().filter(like="group", axis=0))


def test_spending_joint_marginal(solved):
    items = ["environment", "health", "cities", "law"]
    joint = mph.loglinear(" + ".join([*items, *(f"score({a}):score({b})" for a, b in combinations(items, 2))]))
    marginal = mph.linear([-mph.logits(item, "global") for item in items], "0 + level + item")
    case, fit = solved("spending_joint_marginal", joint & marginal)
    check_estimates(case, fit.params_frame()[-11:])
    assert np.isfinite(fit.bse).all()


def test_vision_mdi(solved):
    case, fit = solved("vision_mdi", mph.marginal_homogeneity(["right", "left"]), estimator="mdi")
    assert fit.mdi == pytest.approx(case["expected"]["mdi_statistic"], abs=case["tolerance"]["mdi_statistic"])
    check_estimates(case, fit.params_frame())
