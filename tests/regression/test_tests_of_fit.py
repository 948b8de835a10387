"""`test()` of a regression."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mphsparse as mph
from bench.calibration.generators import SKEWED, grouped_logistic

COUNTS = np.array([[40, 25, 31], [22, 30, 45], [35, 35, 20]])


@pytest.fixture
def frame():
    return pd.DataFrame([(x, y, n) for (x, y), n in np.ndenumerate(COUNTS)], columns=["x", "y", "n"])


def test_with_large_groups_it_is_the_test_of_a_two_way_table(frame):
    pooled = mph.regress(frame, {mph.logits("y"): "1"}, count="n")
    free = mph.regress(frame, {mph.logits("y"): "C(x)"}, count="n")
    expected = stats.chi2_contingency(COUNTS, lambda_="log-likelihood")
    test = pooled.test(against=free)
    assert (test.method, test.df, test.pvalue) == ("chi2", 4, pytest.approx(expected.pvalue))

    linear = mph.regress(frame, {mph.logits("y"): "x"}, count="n")
    fitted = linear.probabilities({"x": [0, 1, 2]}).to_numpy() * COUNTS.sum(axis=1, keepdims=True)
    assert linear.test().statistic == pytest.approx(2 * np.sum(COUNTS * np.log(COUNTS / fitted)))
    assert linear.test("pearson").statistic == pytest.approx(np.sum((COUNTS - fitted) ** 2 / fitted))


def test_small_groups_warn_and_are_tested_by_the_bootstrap():
    frame = grouped_logistic(40, 8, SKEWED)(np.random.default_rng(0), 0.0)
    fit = mph.regress(frame, {mph.logits("y1", kind="global"): mph.shared("x")})
    with pytest.warns(mph.CalibrationWarning, match="too small"):
        assert fit.pvalue == pytest.approx(stats.chi2.sf(fit.g2, 116))
    assert (fit.test().method, fit.test().df) == ("bootstrap", 116)


def test_without_groups_the_error_says_what_to_do():
    fit = mph.regress(mph.datasets.anes96(), {mph.logits("vote"): "age + income"})
    with pytest.raises(mph.ModelError, match=r"not grouped.*test\(against=\)"):
        fit.test()
