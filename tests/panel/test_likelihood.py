"""Every kind of chain against a likelihood that lists its paths, and against the regression on wide data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from mphsparse.panel.link_transitions import LinkTransitions
from tests.marks import classical_values
from tests.panel import direct

pytestmark = classical_values
KEYS = {"subject": "id", "time": "wave"}
KINDS = ["global", "local", "continuation", "reverse_continuation", "baseline"]


def panel(n=600, waves=4, levels=3, trait=0.4):
    """With gaps at every wave, some of them in a row, and dropouts."""
    long = mph.datasets.simulated_visits(n, waves, levels, trait=trait)
    return long.assign(y=long["y"].mask(np.random.default_rng(2).random(len(long)) < 0.15))


def direct_logliks(long, kind, order=1, person_effect=False):
    """The function from the parameters of "y ~ time" to each subject's log-likelihood, for three levels."""
    answers = long.pivot(index="id", columns="wave", values="y").to_numpy()
    patterns, pattern_of = np.unique(np.nan_to_num(answers), axis=0, return_inverse=True)
    times = long["time"].unique()

    def association(beta):
        if kind != "baseline":
            return beta[0], beta[1:]
        return beta[0] + np.diag(beta[1:3]), beta[3:]

    def logliks(beta):
        if kind == "baseline":
            logits, rest = beta[[0, 2]] + np.outer(times, beta[[1, 3]]), beta[4:]
        else:
            logits, rest = beta[:2] + times[:, None] * beta[2], beta[3:]
        ratios, rest = association(rest) if order else (0.0, rest)
        second, rest = association(rest) if order > 1 else (None, rest)
        if person_effect:
            joint = direct.paths_with_person_effect(logits, [ratios] * len(times), rest[0], kind)
        else:
            joint = direct.paths_of([direct.margin(own, kind) for own in logits], [ratios] * len(times), kind, second)
        return np.log([direct.probability_of(joint, np.where(own, own, np.nan)) for own in patterns])[pattern_of]

    return logliks


@pytest.mark.parametrize(
    ("kind", "order"), [*((kind, 1) for kind in KINDS), ("global", 0), ("global", 2), ("local", 2)]
)
def test_the_maximum_and_both_covariances_are_those_of_the_listed_paths(kind, order):
    long = panel()
    fit = mph.regress_panel(long, "y ~ time", **KEYS, kind=kind, order=order)
    logliks = direct_logliks(long, kind, order)
    scores, second = direct.derivatives(logliks, fit.params.to_numpy())
    observed = np.linalg.inv(-second)
    assert fit.loglik == pytest.approx(logliks(fit.params.to_numpy()).sum(), abs=1e-7)
    assert_allclose(scores.sum(axis=0) * fit.bse, 0, atol=1e-4)
    assert_allclose(fit.cov_params("observed"), observed, rtol=0, atol=1e-4 * observed.diagonal().min())
    assert_allclose(fit.influence(), scores @ observed, rtol=0, atol=1e-6)
    assert_allclose(fit.bse, np.linalg.norm(scores @ observed, axis=0), rtol=1e-4)


@pytest.mark.parametrize("kind", ["continuation", "reverse_continuation", "baseline"])
def test_the_second_order_of_the_other_kinds(kind):
    long = panel()
    fit = mph.regress_panel(long, "y ~ time", **KEYS, kind=kind, order=2)
    assert fit.loglik == pytest.approx(direct_logliks(long, kind, 2)(fit.params.to_numpy()).sum(), abs=1e-7)


def check_derivatives(fit):
    """The score and the information against differences of the fit's own log-likelihood, away from the maximum."""
    problem = fit._problem
    rng = np.random.default_rng(0)
    gamma = fit._gamma + 0.02 * rng.standard_normal(fit.n_params)
    move = 1e-5 * rng.standard_normal(fit.n_params)
    for tau in 0.0, 0.01:
        at, ahead, behind = (problem.sums(gamma + side * move, tau) for side in (0, 1, -1))
        assert (ahead.loglik - behind.loglik) / 2 == pytest.approx(at.score @ move, rel=1e-5)
        assert_allclose((behind.score - ahead.score) / 2, at.information[1] @ move, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(("kind", "order"), [*((kind, 1) for kind in KINDS), ("global", 0), ("local", 0)])
def test_a_person_effect_keeps_each_kind_of_logit_marginal(kind, order):
    long = panel(200, trait=0.7 if order else 0.0)
    if kind == "baseline":  # some must move between the ends of the scale, or staying is separated
        long["y"] = long["y"].mask(long["dose"] > 1.3, 1.0 + long.index % 3)
    fit = mph.regress_panel(long, "y ~ time", **KEYS, kind=kind, order=order, person_effect=True)
    check_derivatives(fit)

    # The listed paths need a moderate sigma, for their quadrature and their solver.
    beta = np.append(fit.params.iloc[:-1], 0.7)
    loglik = fit._problem.sums(fit._problem.R @ beta).loglik
    assert loglik == pytest.approx(direct_logliks(long, kind, order, True)(beta).sum(), abs=1e-4)


def test_a_person_effect_with_order_two_or_two_responses():
    long = panel(150, waves=5, levels=2, trait=0.6)
    check_derivatives(mph.regress_panel(long, "y ~ time + dose", **KEYS, order=2, person_effect=True))
    long["z"] = mph.datasets.simulated_visits(150, 5, 2, trait=0.8)["y"].where(long["dose"] > -1, 1 + long["arm"])
    both = mph.regress_panel(long, "y + z ~ time", **KEYS, order=0, person_effect=True)
    check_derivatives(both)
    logit = both.predict({"time": [0.0]}, mph.logits("z"))["estimate"].iloc[0]
    assert logit == pytest.approx(both.params["logit(z>1):Intercept"])


def test_the_grid_of_a_person_effect_is_refined_for_a_large_sigma():
    """With independent waves and no covariates, a subject's likelihood is one integral."""
    from scipy import integrate, optimize, special, stats

    rng = np.random.default_rng(0)
    y = 6 * rng.standard_normal((300, 1)) + rng.logistic(size=(300, 12)) > 1
    long = pd.DataFrame(y * 1).reset_index(names="id").melt("id", var_name="wave", value_name="y")
    fit = mph.regress_panel(long, "y ~ 1", **KEYS, order=0, person_effect=True)
    logit, sigma = fit.params

    def mean_of(delta, ones, zeros):
        def integrand(z):
            p = special.expit(delta + sigma * z)
            return p**ones * (1 - p) ** zeros * stats.norm.pdf(z)

        return integrate.quad(integrand, -9, 9, points=[-delta / sigma], epsabs=1e-14)[0]

    delta = optimize.brentq(lambda delta: mean_of(delta, 1, 0) - special.expit(logit), -9, 9)
    logs = np.log([mean_of(delta, ones, 12 - ones) for ones in range(13)])
    assert sigma == pytest.approx(6, abs=1.5)
    assert fit.loglik == pytest.approx(logs[y.sum(axis=1)].sum(), abs=1e-3)


@pytest.mark.parametrize(("kind", "levels"), [("global", 2), ("global", 5), ("local", 4), ("baseline", 3)])
@pytest.mark.parametrize("scale", [-1.0, 1.0, 2.5])
def test_the_closed_forms_agree_with_the_inverse_link(kind, levels, scale):
    """Also with odds ratios below one, and with extreme margins."""
    fit = mph.regress_panel(panel(100, levels=levels), "y ~ dose + age", **KEYS, kind=kind, association="dose")
    problem = fit._problem
    general = replace(problem.likelihood, transitions=LinkTransitions.of(problem.likelihood.layout))
    is_cut = fit.params.index.str.startswith("logit") & fit.params.index.str.endswith("Intercept")
    gamma = problem.R @ (fit.params * np.where(is_cut, 1.0, scale))
    ours, theirs = problem.sums(gamma), replace(problem, likelihood=general).sums(gamma)
    assert ours.loglik == pytest.approx(theirs.loglik, rel=1e-9)
    assert_allclose(ours.score, theirs.score, rtol=1e-6, atol=1e-7)
    assert_allclose(ours.information[1], theirs.information[1], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kinds", [("local", "baseline"), ("global", "continuation")])
def test_an_odds_ratio_may_name_its_waves_in_either_order(kinds):
    fits = [
        mph.regress(panel(), {mph.logits("y", kinds[0]): "time", ratios: "1"}, **KEYS, missing="keep")
        for ratios in (
            mph.log_odds_ratios(mph.lag("y"), "y", kinds),
            mph.log_odds_ratios("y", mph.lag("y"), kinds[::-1]),
        )
    ]
    assert_allclose(fits[0].params[-4:], fits[1].params[-4:].iloc[[0, 2, 1, 3]], atol=1e-7)
    assert abs(fits[0].params.iloc[-3] - fits[0].params.iloc[-2]) > 0.01


def test_two_responses_at_two_waves_are_a_regression_of_four():
    long = panel(800, waves=2, levels=2)
    rng = np.random.default_rng(3)
    long["z"] = np.where(
        rng.random(len(long)) < 0.1, np.nan, 1 + (long["y"].fillna(1) + rng.normal(size=len(long)) > 1.5)
    )
    long = long[long.groupby("id")["z"].transform("count") == 2]  # so that no subject loses a whole wave
    long.loc[long.index[::7], "z"] = long["z"].where(long["y"].isna())
    fit = mph.regress_panel(long, "y + z ~ dose", **KEYS)

    wide = mph.to_wide(long, "id", "wave", ["y", "z", "dose"])
    by_wave = mph.shared("dose", intercepts="shared", varying={"dose": ["dose_0", "dose_1"]})
    model = {
        (mph.logits("y_0"), mph.logits("y_1")): by_wave,
        (mph.logits("z_0"), mph.logits("z_1")): by_wave,
        (mph.log_odds_ratios("y_0", "z_0"), mph.log_odds_ratios("y_1", "z_1")): mph.shared("1", intercepts="shared"),
        **{mph.log_odds_ratios(f"{a}_0", f"{b}_1"): "1" for a in "yz" for b in "yz"},
    }
    right = mph.regress(wide, model, missing="keep", cov_type="sandwich")
    assert fit.loglik == pytest.approx(right.loglik, abs=1e-8)
    assert_allclose(fit.params, right.params, atol=1e-7)
    assert_allclose(fit.bse, right.bse, rtol=1e-6)


def test_two_independent_responses_have_the_sum_of_their_likelihoods():
    long = panel(300)
    long["z"] = mph.datasets.simulated_visits(300, 4, 2, seed=5)["y"]

    def model(name):
        ratios = mph.log_odds_ratios(mph.lag(name), name, kind="global")
        return {mph.logits(name, "global"): mph.shared("time"), ratios: mph.shared("1", intercepts="shared")}

    both, y, z = (
        mph.regress(long, own, **KEYS, missing="keep") for own in (model("y") | model("z"), model("y"), model("z"))
    )
    assert both.loglik == pytest.approx(y.loglik + z.loglik, abs=1e-8)
    assert_allclose(both.bse, [*y.bse, *z.bse], rtol=1e-6)
    assert_allclose(
        both.wave_margins().loc["z", ["estimate", "se", "observed"]].iloc[:2],
        z.wave_margins()[["estimate", "se", "observed"]].iloc[:2],
        atol=0.02,
    )


def test_a_saturated_chain_has_the_observed_transitions():
    long = mph.datasets.simulated_visits(900, 4, 3, missing=False)
    model = {mph.logits("y"): "C(wave)", mph.log_odds_ratios(mph.lag("y"), "y"): "C(wave)"}
    fit = mph.regress(long, model, **KEYS)
    long["before"] = long.groupby("id")["y"].shift()
    counts = long.groupby(["wave", "before", "y"]).size()
    totals = counts.groupby(["wave", "before"]).transform("sum")
    shares = counts / totals
    found = fit.wave_transitions()
    assert found.index.names == ["wave", "from", "to"]
    assert found.index.tolist() == shares.index.tolist()
    assert_allclose(found["estimate"], shares, atol=1e-8)
    assert_allclose(found["se"], np.sqrt(shares * (1 - shares) / totals), rtol=1e-6)

    margins = fit.wave_margins()
    assert list(margins) == ["estimate", "se", "lower", "upper", "observed"]
    assert_allclose(margins["observed"], long.groupby(["wave", "y"]).size() / 900)
    assert_allclose(margins["estimate"], margins["observed"], atol=1e-8)
    assert_allclose(margins["se"], np.sqrt(margins["observed"] * (1 - margins["observed"]) / 900), rtol=1e-6)
    with pytest.raises(mph.ModelError, match="intercept of its own at each wave"):
        fit.test()


@pytest.mark.parametrize("options", [{}, {"order": 2}, {"person_effect": True}])
def test_the_results_do_not_depend_on_the_thread_count(threads, options):
    long = panel(300 if options else 6000, waves=6, levels=2)
    found = []
    for count in 1, 3:
        threads(count)
        fit = mph.regress_panel(long, "y ~ time + dose", **KEYS, **options)
        found.append([fit.loglik, *fit.params, *fit.bse, *fit.wave_transitions()["se"], *fit.dependence()["z"]])
    assert found[0] == found[1]
