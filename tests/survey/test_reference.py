"""The `survey_*` reference cases, which R's survey package computed."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from mphsparse import SurveyDesign

SATURATED = mph.saturated()
CLUSTERED = SurveyDesign(weights="weight", cluster="district", population="n_districts")
NHANES = SurveyDesign(weights="weight", strata="stratum", cluster="psu")
FAY = {"weights": "weight", "replicates": [f"fay_{j}" for j in range(1, 17)], "replicate_type": "fay", "rho": 0.3}
PROPORTIONS = [
    ("survey_api_strata_proportions", "weights_only", {}),
    ("survey_api_strata_proportions", "strata", {"strata": "stype"}),
    ("survey_api_strata_proportions", "strata_fpc", {"strata": "stype", "population": "n_schools"}),
    ("survey_api_strata_proportions", "strata_psu", {"strata": "stype", "cluster": "district"}),
    (
        "survey_api_strata_proportions",
        "strata_psu_fpc",
        {"strata": "stype", "cluster": "district", "population": "n_districts"},
    ),
    ("survey_api_two_stage_proportions", "first_stage_with_replacement", {"cluster": "district"}),
    ("survey_api_two_stage_proportions", "first_stage_with_replacement", {"cluster": ["district", "school"]}),
    (
        "survey_api_two_stage_proportions",
        "two_stage",
        {"cluster": ["district", "school"], "population": ["n_districts", "n_schools"]},
    ),
    ("survey_api_two_stage_proportions", "two_stage", {"cluster": "district", "population": [757, "n_schools"]}),
]


def fitted(frame, variables, design, model=SATURATED, **options):
    return mph.fit(mph.Table.from_frame(frame, variables, design=design, **options), model)


def column(rows, key):
    return [row[key] for row in rows]


def assert_independence(fit, expected):
    default = fit.test()
    assert default.uncorrected == pytest.approx(expected["pearson"], rel=1e-7)
    assert_allclose(default.design_effects, expected["design_effects"], rtol=1e-7)
    for method, key in [("auto", "second_order"), ("wald", "wald"), ("adjusted-wald", "adjusted_wald")]:
        test = fit.test(method)
        assert_allclose(
            [test.statistic, test.df, test.df_denominator], [expected[key]["f"], *expected[key]["df"]], 1e-7
        )
        assert test.pvalue == pytest.approx(expected[key]["p_value"], rel=1e-5)
    first = fit.test("rao-scott-1")
    assert first.statistic == pytest.approx(expected["first_order"]["statistic"], rel=1e-7)
    assert first.pvalue == pytest.approx(expected["first_order"]["p_value"], rel=1e-5)
    assert fit.pvalue == default.pvalue


@pytest.mark.parametrize(("name", "key", "options"), PROPORTIONS)
def test_proportions(reference, name, key, options):
    case, frame = reference(name)
    expected = case["expected"]["designs"][key]
    fit = fitted(frame, "band00", SurveyDesign(weights="weight", **options))
    shares = mph.probabilities("band00")
    found = fit.estimate(shares, calibrated=True)
    assert (fit.nobs, fit.design_df) == (case["expected"]["n"], expected["design_df"])
    assert_allclose(found["estimate"], expected["p"], atol=1e-9)
    assert_allclose(found["se"], expected["se"], rtol=1e-7)
    assert_allclose(found[["lower", "upper"]].iloc[-1], expected["logit_interval_band4"], atol=1e-8)
    assert_allclose(fit.cov(shares), expected["covariance"], rtol=1e-7)
    assert_allclose(fit.cov("probabilities"), expected["covariance"], rtol=1e-7)
    assert_allclose(fit.design_effects(shares), expected["deff"], rtol=1e-7)
    assert_allclose(fit.totals("band00")["estimate"], expected["total"], rtol=1e-9)
    assert_allclose(fit.totals("band00")["se"], expected["total_se"], rtol=1e-7)


def test_homogeneity_and_kappa(reference):
    case, frame = reference("survey_api_homogeneity_kappa")
    expected = case["expected"]["homogeneity"]
    waves = ["band99", "band00"]
    free = fitted(frame, waves, CLUSTERED)
    difference = mph.probabilities("band00") - mph.probabilities("band99")
    assert_allclose(free.estimate(difference)["estimate"], expected["difference"], atol=1e-9)
    assert_allclose(free.estimate(difference)["se"], expected["se"], rtol=1e-7)
    shift = free.estimate(mph.mean("band00") - mph.mean("band99")).iloc[0]
    assert_allclose(shift[["estimate", "se"]], list(expected["mean_shift"].values()), rtol=1e-7)
    with pytest.warns(mph.CalibrationWarning, match="only 14 degrees of freedom"):
        plain = free.wald_test(difference[:3], calibrated=False)
    assert_allclose([plain.statistic, plain.pvalue], [expected["wald"], expected["p_value"]], rtol=1e-6)

    held = fitted(frame, waves, CLUSTERED, mph.marginal_homogeneity(waves))
    assert held.wald == pytest.approx(expected["wald"], rel=1e-7)
    adjusted = expected["adjusted_wald"]
    for test in (held.test("adjusted-wald"), free.wald_test(difference[:3])):
        assert_allclose([test.statistic, test.df, test.df_denominator], [adjusted["f"], *adjusted["df"]], rtol=1e-7)
        assert test.pvalue == pytest.approx(adjusted["p_value"], rel=1e-5)

    for name, kappa in case["expected"]["kappa"].items():
        pair = name.split("_with_")
        found = fitted(frame, pair, CLUSTERED).estimate(mph.kappa(*pair)).iloc[0]
        assert_allclose(found[["estimate", "se"]], [kappa["estimate"], kappa["se"]], rtol=1e-7)


@pytest.mark.parametrize("model", [mph.independence("sch_wide", "stype"), mph.loglinear("sch_wide + stype")], ids=repr)
def test_independence(reference, model):
    case, frame = reference("survey_api_independence")
    assert_independence(fitted(frame, ["sch_wide", "stype"], CLUSTERED, model), case["expected"])


def test_independence_within_a_larger_table(reference):
    case, frame = reference("survey_api_independence")
    fit = fitted(frame, ["comp_imp", "sch_wide", "stype"], CLUSTERED, mph.independence("sch_wide", "stype"))
    assert_independence(fit, case["expected"])


def test_proportional_odds(reference):
    case, frame = reference("survey_api_proportional_odds")
    model = {mph.logits("band00", kind="global"): mph.shared("ell + mobility + stype")}
    fit = mph.regress(frame, model, design=CLUSTERED)
    slopes, cuts = np.split(np.array(case["expected"]["estimates"]), [4])
    order = [*(name for name in fit.params.index if "Intercept" in name), *fit.params.index[3:]]
    by_name = {row["name"].split("=")[-1]: row for row in slopes}
    rows = [*cuts, *(next(row for key, row in by_name.items() if key in name.split(":")[-1]) for name in order[3:])]
    assert_allclose(fit.params[order], np.array(column(rows, "estimate")) * np.repeat([-1, 1], [3, 4]), atol=1e-5)
    assert_allclose(fit.params_frame()["se"][order], column(rows, "se_observed"), rtol=1e-4)
    assert (fit.nobs, fit.design_df) == (183, 14)


@pytest.mark.parametrize("centre", ["mean", "full"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("jk1", {"population": 757}),
        ("jkn", {"population": "n_districts", "strata": "stratum"}),
        ("jkn", {"population": "n_districts"}),
        ("jkn", None),
    ],
)
def test_jackknife(reference, kind, options, centre):
    case, frame = reference("survey_api_jackknife")
    expected = case["expected"][kind]
    columns = [f"{kind}_{j}" for j in range(1, 16)]
    options = options or {"scales": expected["c"]}
    design = SurveyDesign("weight", replicates=columns, replicate_type=kind, centre=centre, **options)
    logistic = mph.regress(frame, {mph.logits("comp_imp"): "ell + meals"}, design=design)
    found = {
        "proportions": fitted(frame, "band00", design).estimate(mph.probabilities("band00")),
        "kappa": fitted(frame, ["comp_imp", "sch_wide"], design).estimate(mph.kappa("comp_imp", "sch_wide")),
        "logistic": logistic.params_frame(),
    }
    assert logistic.design_df == expected["design_df"]
    for key, frame in found.items():
        assert_allclose(frame["estimate"], column(expected[key], "estimate"), atol=1e-7)
        assert_allclose(frame["se"], column(expected[key], f"se_{centre}"), rtol=1e-6)


@pytest.mark.parametrize("centre", ["mean", "full"])
def test_fay(reference, centre):
    case, frame = reference("survey_nhanes_fay")
    expected = case["expected"]
    design = SurveyDesign(**FAY, centre=centre)
    found = {
        "proportions": fitted(frame, "race", design).estimate(mph.probabilities("race")),
        "logistic": mph.regress(frame, {mph.logits("hi_chol"): "C(sex) + C(race)"}, design=design).params_frame(),
    }
    for key, own in found.items():
        assert_allclose(own["estimate"], column(expected[key], "estimate"), atol=1e-7)
        assert_allclose(own["se"], column(expected[key], f"se_{centre}"), rtol=1e-6)


def test_independence_by_fay(reference):
    case, frame = reference("survey_nhanes_fay")
    fit = fitted(frame, ["race", "hi_chol"], SurveyDesign(**FAY), mph.independence("race", "hi_chol"))
    assert fit.design_df == case["expected"]["design_df"]
    assert_independence(fit, case["expected"]["race_by_hi_chol"])


def test_domains(reference):
    case, frame = reference("survey_nhanes_domain")
    frame = frame.assign(answered=True, women=frame.sex == 2, other_race_60plus=(frame.race == 4) & (frame.age == 4))
    for name in ("answered", "women", "other_race_60plus"):
        expected = case["expected"][name]
        fit = fitted(frame, "hi_chol", SurveyDesign("weight", "stratum", "psu", domain=name), missing="drop")
        found = fit.estimate(mph.mean("hi_chol")).iloc[0]
        assert_allclose(found[["estimate", "se"]], [expected["p"], expected["se"]], rtol=1e-7)
        assert fit.nobs == expected["n"]
        assert fit.design_df == expected["psus_with_members"] - expected["strata_with_members"]
    by_sex = mph.mean("hi_chol", given="sex")
    found = fitted(frame, ["sex", "hi_chol"], NHANES, missing="drop").estimate(by_sex[1] - by_sex[0]).iloc[0]
    assert_allclose(found[["estimate", "se"]], list(case["expected"]["women_minus_men"].values()), rtol=1e-7)


@pytest.mark.parametrize("rule", ["remove", "certainty", "adjust", "average"])
def test_lonely_clusters(reference, rule):
    case, frame = reference("survey_nhanes_lonely_psu")
    frame = frame[~((frame.psu == 2) & frame.stratum.isin([75, 89]))]
    with pytest.raises(mph.DataError, match=r"only one cluster in the stratum stratum=(75|89)"):
        fitted(frame, "age", NHANES)
    fit = fitted(frame, "age", SurveyDesign("weight", "stratum", "psu", lonely=rule))
    found = fit.estimate(mph.probabilities("age"))
    assert_allclose(found["estimate"], case["expected"]["p"], atol=1e-9)
    assert_allclose(found["se"], case["expected"]["se"][rule], rtol=1e-7)
    assert fit.design_df == case["expected"]["design_df"]


def test_loglinear(reference):
    case, frame = reference("survey_nhanes_loglinear")
    expected = case["expected"]
    formulas = {"independence": "race + sex + hi_chol", "two_way": "(race + sex + hi_chol) ** 2"}
    table = mph.Table.from_frame(frame, ["race", "sex", "hi_chol"], design=NHANES, missing="drop")
    fits = {name: mph.fit(table, mph.loglinear(formula)) for name, formula in formulas.items()}
    fits["saturated"] = mph.fit(table, mph.loglinear("race * sex * hi_chol"))
    for name, own in expected["models"].items():
        assert_allclose(fits[name].fitted.counts / expected["n"], own["fitted"], atol=1e-7)

    # The effect of an answer, in sum-to-zero coding, is a contrast of the logs of the cells.
    for name, own in expected["models"].items():
        covariance = fits[name].cov("log_fitted").to_numpy()
        logs = fits[name].cell_estimates("log_fitted")["estimate"]
        for row in own["estimates"]:
            contrast = np.ones(16) / 16
            for variable, level in (part.split("=") for part in row["name"].split(":")):
                values = logs.index.get_level_values(variable)
                contrast *= values.nunique() * (values == int(level)) - 1
            assert contrast @ logs == pytest.approx(row["estimate"], abs=1e-6)
            assert np.sqrt(contrast @ covariance @ contrast) == pytest.approx(row["se"], rel=1e-5)

    for key, own in expected["comparisons"].items():
        small, large = (fits[name] for name in key.split("_against_"))
        for statistic in ("g2", "pearson"):
            test = small.test(against=large, statistic=statistic)
            assert test.uncorrected == pytest.approx(own[statistic]["statistic"], rel=1e-5)
            assert_allclose(test.design_effects, own["design_effects"], rtol=1e-5)
            assert_allclose([test.df, test.df_denominator], own["second_order_df"], rtol=1e-5)
            assert test.pvalue == pytest.approx(own[statistic]["p_second_order"], rel=1e-4)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", mph.CalibrationWarning)  # these design effects are too unequal for it
                first = large.test("rao-scott-1", against=small, statistic=statistic)
            assert first.pvalue == pytest.approx(own[statistic]["p_first_order"], rel=1e-4)
    assert fits["two_way"].test() == fits["two_way"].compare(fits["saturated"])
