"""What holds under a design for every family."""

import inspect
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mphsparse as mph
from bench.calibration import generators
from tests.survey.samples import DESIGN, FAMILIES, sample, with_jackknife

FRAME = sample()
every_family = pytest.mark.parametrize("family", FAMILIES)
pytestmark = pytest.mark.filterwarnings("ignore::mphsparse.CalibrationWarning", "ignore::mphsparse.BoundaryWarning")


@cache
def fitted(family):
    return FAMILIES[family][0](FRAME, design=DESIGN)


def design_covariance(frame, influence):
    """The textbook formula, for one stage drawn with replacement."""
    totals = (
        influence.mul(frame["w"].to_numpy(), axis=0)
        .groupby([frame["stratum"].to_numpy(), frame["psu"].to_numpy()])
        .sum()
    )
    parts = [len(own) * np.cov(own.to_numpy().T) for _, own in totals.groupby(level=0)]
    return np.atleast_2d(sum(parts))


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "genes"])
def test_errors_are_those_of_the_influence_summed_in_clusters(family):
    make, quantity, _ = FAMILIES[family]
    frame = FRAME.assign(w=FRAME["w"] / FRAME["w"].mean())
    plain = make(frame, count="w")
    plain = plain.with_covariance("observed") if family == "regression" else plain
    influence = plain.influence(quantity).sort_index()
    found = fitted(family).estimate(quantity)
    assert_allclose(found["estimate"], plain.estimate(quantity)["estimate"], atol=1e-7)
    assert_allclose(found["se"], np.sqrt(design_covariance(frame, influence).diagonal()), rtol=1e-5)
    assert_allclose(found["upper"] - found["estimate"], stats.t.ppf(0.975, 24) * found["se"], rtol=1e-9)
    assert "design=" in plain.notes["weights"]
    assert "weights" not in fitted(family).notes


def everything_shown(fit, quantity):
    """Each number that a member gives without further arguments, by its name; or the text of its refusal."""
    shown = {"estimate(quantity)": fit.estimate(quantity), "calibrated": fit.estimate(quantity, calibrated=True)}
    for name in dir(fit):
        if name.startswith("_") or name in ("history", "n_iter", "optima", "summary", "score", "multipliers"):
            continue
        try:
            member = getattr(fit, name)
            if inspect.ismethod(member):
                parameters = inspect.signature(member).parameters.values()
                if any(own.default is own.empty and own.kind is own.POSITIONAL_OR_KEYWORD for own in parameters):
                    continue
                member = member()
        except mph.ModelError as error:
            member = str(error)
        if isinstance(member, mph.Test):
            member = pd.Series([member.statistic, member.df, member.pvalue])
        if isinstance(member, pd.Series | pd.DataFrame):
            member = pd.DataFrame(member).select_dtypes("number")
        if isinstance(member, pd.DataFrame | float | int | str):
            shown[name] = member
    return shown


def assert_same(own, other, rtol):
    assert own.keys() == other.keys()
    for name, value in own.items():
        if isinstance(value, str):
            assert value == other[name], name
        else:
            assert_allclose(value, other[name], rtol=rtol, atol=1e-7, err_msg=name)


@every_family
def test_the_scale_of_the_weights_changes_nothing(family):
    make, quantity, _ = FAMILIES[family]
    scaled = make(FRAME.assign(w=FRAME["w"] * 3e-7), design=DESIGN)
    own, other = (everything_shown(fit, quantity) for fit in (fitted(family), scaled))
    assert own.pop("population_size") * 3e-7 == pytest.approx(other.pop("population_size"))
    if family == "latent variable":  # rounding decides which of its mirror images a start reaches
        own, other = ({name: shown[name] for name in ("estimate(quantity)", "test", "g2")} for shown in (own, other))
    assert_same(own, other, 1e-5)


# These describe the sample, or have a row for each of its subjects.
OF_THE_SAMPLE = {
    *("nobs", "population_size", "loglik", "g2", "x2", "mdi", "power_divergence", "lagrange_multiplier", "fitted"),
    *("design_aic", "design_effects", "information_criteria", "influence", "posterior", "predict", "paths"),
    *("cell_estimates", "cov"),
}


@every_family
def test_nothing_takes_the_subjects_of_a_cluster_as_independent(family):
    """Entering each subject twice halves every variance of a random sample, and changes none under the design."""
    make, quantity, _ = FAMILIES[family]
    frame = sample(size=400 if family == "classes" else 120)  # so that neither table is sparse
    own, other = (everything_shown(make(data, design=DESIGN), quantity) for data in (frame, pd.concat([frame, frame])))
    has_intercept = {"params", "params_frame", "conf_int", "tvalues", "pvalues"}
    further = {
        "genes": {"residuals"},
        "loglinear": has_intercept,
        "latent variable": has_intercept | {"bse", "cov_params"},
    }
    for name in OF_THE_SAMPLE | further.get(family, set()):
        own.pop(name, None)
        other.pop(name, None)
    assert_same(own, other, 1e-4)


@every_family
def test_what_assumes_a_random_sample_is_not_shown(family):
    fit = fitted(family)
    assert isinstance(fit, mph.SurveyFit)
    assert np.isnan([getattr(fit, name, np.nan) for name in ("aic", "bic", "adjusted_bic")]).all()
    for name in ("bootstrap", "bootstrap_lrt", "order_tests", "interval", "with_covariance", "sampling_correction"):
        if hasattr(fit, name):
            with pytest.raises(mph.ModelError, match="simple random sample"):
                getattr(fit, name)()
    with pytest.raises(mph.ModelError, match="does not apply"):
        fit.test("chi2")
    text = str(fit.summary()) + repr(fit)
    assert "Rao-Scott" in text or family == "markov" or "Restrictions (rao-scott)" in text
    assert "SurveyDesign(weights='w'" in text
    assert not any(word in text for word in ("Likelihood ratio G2", "Pearson X2", "BIC (", "BIC nan", "P>|z|"))
    assert "nan" not in fit.summary().as_text().split()


@pytest.mark.parametrize("family", ["regression", "panel", "classes", "latent markov"])
def test_the_criteria_have_the_design_aic(family):
    fit = fitted(family)
    criteria = fit.information_criteria()
    assert (criteria["loglik"], criteria["design_aic"]) == (fit.loglik, fit.design_aic)
    assert criteria[["aic", "bic"]].isna().all()
    with pytest.raises(mph.ModelError, match="Only the fit of a table has totals"):
        fit.totals("y2")


@every_family
def test_the_jackknife_agrees_with_linearization(family):
    make, quantity, _ = FAMILIES[family]
    frame, design = with_jackknife(FRAME)
    fit = make(frame, design=design)
    assert fit.design_df == 24
    # Least squares estimates its weights too, which a refit shows. That is of second order unless the model is wrong.
    assert_allclose(
        fit.estimate(quantity)["se"], fitted(family).estimate(quantity)["se"], rtol=0.06 if "wls" in family else 0.03
    )
    assert fit.test().statistic == pytest.approx(fitted(family).test().statistic, rel=0.03)


@pytest.mark.parametrize("family", [name for name, (_, _, wider) in FAMILIES.items() if wider])
def test_without_clusters_and_weights_a_nested_test_is_near_the_likelihood_ratio(family):
    """The answers are a true chain with equal margins, or two true classes, and the covariates have no effect."""
    make, _, wider = FAMILIES[family]
    rng = np.random.default_rng(1)
    n = 20_000
    frame = generators.sticky(n, 4, generators.even(3), 0.4)(rng, 0.0)
    if "classes" in family or family == "latent markov":
        frame = generators.two_classes(n, 4)(rng, 0.0)
    if family == "latent markov":
        frame = generators.sticky(n, 4, generators.even(2), 0.6)(rng, 0.0)
        frame = frame.where(rng.random(frame.shape) < 0.8, rng.integers(1, 4, frame.shape))
    frame = frame.assign(x=rng.integers(3, size=n), g=rng.integers(2, size=n), draw=rng.random(n))
    ratio = make(frame).compare(wider(frame))
    small, large = (own(frame, design=mph.SurveyDesign()) for own in (make, wider))
    test = small.compare(large)
    assert test == large.test(against=small)
    assert test.n_constraints == ratio.df
    assert test.pvalue == pytest.approx(ratio.pvalue, abs=0.03)
    assert small.test("wald", against=large).pvalue == pytest.approx(ratio.pvalue, abs=0.03)


@every_family
def test_a_domain_is_a_weight_of_zero_elsewhere(family):
    make, quantity, _ = FAMILIES[family]
    frame = FRAME.assign(old=FRAME["x"] > 0.0)
    by_domain = make(frame, design=mph.SurveyDesign("w", "stratum", "psu", domain="old"))
    by_zeros = make(frame.assign(w=frame["w"] * frame["old"]), design=DESIGN)
    assert (by_domain.nobs, by_domain.n_dropped) == (frame["old"].sum(), 0)
    assert_allclose(by_domain.estimate(quantity), by_zeros.estimate(quantity), rtol=1e-9)


@every_family
def test_the_order_of_the_rows_changes_nothing_and_a_pickle_keeps_the_design(family):
    make, quantity, _ = FAMILIES[family]
    before = FRAME.copy()
    shuffled = pickle.loads(pickle.dumps(make(FRAME.sample(frac=1, random_state=0), design=DESIGN)))
    assert_allclose(shuffled.estimate(quantity), fitted(family).estimate(quantity), rtol=1e-5)
    assert shuffled.test().pvalue == pytest.approx(fitted(family).test().pvalue, rel=1e-3)
    pd.testing.assert_frame_equal(FRAME, before)
