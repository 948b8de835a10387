"""Tests, residuals, intervals and the bootstrap of fits with missing answers or latent variables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq, minimize_scalar

import mphsparse as mph

SMOKING = [
    [167, 17, 19, 10, 1, 3, 52, 10, 11, 176, 24, 121, 28, 10, 12],
    [120, 22, 19, 8, 5, 1, 39, 12, 12, 103, 3, 80, 31, 8, 14],
]
BY_CITY = mph.Sampling(["city"])
ODDS = mph.log_odds_ratios("m", "w", "local", given="city")


@pytest.fixture
def smoking():
    """Maternal smoking and child wheezing in two cities (the example of the R package ACD), with incomplete rows."""
    levels = 1, 2, 3
    patterns = [(m, w) for m in levels for w in levels] + [(m, np.nan) for m in levels] + [(np.nan, w) for w in levels]
    rows = [(city, *pattern, n) for city in (0, 1) for pattern, n in zip(patterns, SMOKING[city], strict=True)]
    return mph.Table.from_frame(pd.DataFrame(rows, columns=["city", "m", "w", "n"]), count="n", missing="keep")


def test_the_statistics_are_those_of_acd(smoking):
    fit = mph.fit(smoking, mph.equal(ODDS), BY_CITY)
    assert fit.g2 == pytest.approx(5.25467, abs=1e-5)
    # These two move with the first power of the error in ACD's free fit. The next test has the exact X2.
    assert_allclose([fit.x2, fit.wald], [5.92964, 5.52354], rtol=1e-4)
    assert fit.tests["df"].tolist() == [7, 7, 7]
    assert fit.test().pvalue == pytest.approx(stats.chi2.sf(5.25467, 7), abs=1e-4)


def test_x2_and_the_residuals_are_those_of_an_em_fit(smoking):
    fit = mph.fit(smoking, mph.equal(ODDS), BY_CITY)
    sums = np.vstack([np.eye(9), np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    x2 = 0.0
    for counts, fitted in zip(np.array(SMOKING), fit.fitted.to_array().reshape(2, 9), strict=True):
        free = np.ones(9)
        for _ in range(2000):
            free = free * (counts / (sums @ free) @ sums)
        expected = counts * (sums @ fitted) / (sums @ free)
        x2 += np.sum((counts - expected) ** 2 / expected)
    assert fit.x2 == pytest.approx(x2, rel=1e-7)
    assert (fit.residuals("pearson") ** 2).sum() == pytest.approx(x2, rel=1e-7)
    assert fit.residuals("raw").index.to_frame().isna().any(axis=1).sum() == 12


def test_nested_fits_are_compared(smoking):
    uniform, independent = (mph.fit(smoking, model, BY_CITY) for model in (mph.equal(ODDS), mph.fixed(ODDS, 0)))
    expected = stats.chi2.sf(2 * (uniform.loglik - independent.loglik), 1)
    assert uniform.compare(independent).pvalue == pytest.approx(expected)
    assert independent.test(against=uniform).pvalue == pytest.approx(expected)


def test_the_bootstrap_keeps_the_missing_answers_and_has_the_mean_of_its_df(smoking):
    found = mph.fit(smoking, mph.equal(ODDS), BY_CITY).bootstrap(60)
    assert found.n_failed == 0
    assert abs(found.replicates["g2"].mean() - 7) < 3 * np.sqrt(14 / 60) + 0.5  # small cells add up to a half


@pytest.fixture
def dropouts():
    rows = [(0, 0, 60), (0, 1, 25), (1, 0, 15), (1, 1, 50), (0, np.nan, 10), (1, np.nan, 40)]
    return mph.Table.from_frame(pd.DataFrame(rows, columns=["a", "b", "n"]), count="n", missing="keep")


def test_with_one_df_every_adjusted_residual_is_the_root_of_x2(dropouts):
    fit = mph.fit(dropouts, mph.marginal_homogeneity(["a", "b"]))
    assert_allclose(fit.residuals().dropna() ** 2, fit.x2, rtol=1e-6)
    assert_allclose(fit.residuals(margin=["b"]) ** 2, fit.x2, rtol=0.05)  # the free fit is not linear in the counts


def test_a_profile_interval_is_that_of_the_factored_likelihood(dropouts):
    """The log odds ratio is in the second factor alone, which is two binomials of the complete rows."""

    def deviance(log_odds_ratio):
        def at(logit):
            chances = 1 / (1 + np.exp(-np.array([logit, logit + log_odds_ratio])))
            return -2 * stats.binom.logpmf([25, 50], [85, 65], chances).sum()

        return minimize_scalar(at, bracket=(-2, 0)).fun

    estimate = np.log(60 * 50 / (25 * 15))
    bound = deviance(estimate) + stats.chi2.ppf(0.95, 1)
    ends = [brentq(lambda value: deviance(value) - bound, estimate, estimate + step) for step in (-2, 2)]
    found = mph.fit(dropouts, mph.saturated()).interval(mph.log_odds_ratios("a", "b"))
    assert_allclose(found[["lower", "upper"]].iloc[0], ends, atol=1e-4)


def test_a_latent_variable_gives_goodmans_statistics():
    """The Stouffer-Toby data, with two classes (Goodman 1974): G2 and X2 are both 2.720 on 6 df."""
    counts = np.reshape([42, 23, 6, 25, 6, 24, 7, 38, 1, 4, 1, 6, 2, 9, 2, 20], (2,) * 4)
    table = mph.Table.from_array(counts, list("abcd"))
    fit = mph.fit(table, mph.loglinear("U*(a + b + c + d)"), latent={"U": 2}, starts=3)
    assert_allclose([fit.g2, fit.x2], 2.720, atol=1e-3)
    assert fit.test().df == 6
    assert np.isnan(fit.wald)
    assert (fit.residuals("pearson") ** 2).sum() == pytest.approx(2.720, abs=1e-3)
