"""`test()` on complete tables, against closed forms and direct computations on the subjects' rows."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mphsparse as mph
from mphsparse.inference.sparse_cells import mean_deviance


def homogeneous(frame, **options):
    return mph.fit(mph.Table.from_frame(frame), mph.marginal_homogeneity(list(frame)), **options)


def indicators(frame, levels):
    """Subjects x waves x levels."""
    return (frame.to_numpy()[:, :, None] == np.arange(1, levels + 1)).astype(float)


@pytest.fixture
def long_panel():
    return mph.datasets.simulated_panel(200, 20, 5, drift=0.2)


def test_on_a_dense_table_it_is_the_classical_test(vision):
    fit = mph.fit(vision, mph.marginal_homogeneity(["right", "left"]))
    test = fit.test()
    assert isinstance(test, mph.Test)
    assert (test.method, test.df, test.df_denominator) == ("chi2", 3, None)
    assert test.statistic == pytest.approx(11.987, abs=1e-3)  # Stuart's vision data, by maximum likelihood
    assert test.pvalue == fit.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 3))
    assert "calibration" not in fit.notes


def test_hotelling_is_that_of_the_differences_of_indicators(long_panel):
    Z = indicators(long_panel, 5)[:, :, 1:]
    scores = (Z[:, 1:] - Z[:, :1]).reshape(200, -1)
    mean = scores.mean(axis=0)
    t2 = 200 * mean @ np.linalg.solve(np.cov(scores.T), mean)
    F = t2 * (200 - 76) / (76 * 199)
    test = homogeneous(long_panel).test("hotelling")
    assert (test.df, test.df_denominator) == (76, 124)
    assert test.statistic == pytest.approx(F)
    assert test.pvalue == pytest.approx(stats.f.sf(F, 76, 124))


def test_box_needs_no_more_subjects_than_constraints():
    frame = mph.datasets.simulated_panel(40, 30, 4)
    Z = indicators(frame, 4)
    scores = ((Z - Z.mean(axis=1, keepdims=True)) / np.sqrt(Z.mean(axis=(0, 1)))).reshape(40, -1)
    gram = scores @ scores.T
    mean = np.trace(gram)
    half_variance = np.sum(gram**2) - np.sum(gram.diagonal() ** 2)
    fit = homogeneous(frame)
    test = fit.test()
    assert (fit.df, test.method) == (87, "box")
    assert test.df == pytest.approx(mean**2 / half_variance, rel=1e-4)
    assert test.statistic == pytest.approx(gram.sum() * mean / half_variance, rel=1e-4)
    with pytest.raises(mph.ModelError, match=r"does not apply.*'box'"):
        fit.test("hotelling")


def test_a_drift_that_g2_cannot_see_is_found_and_leads_the_display(long_panel):
    fit = homogeneous(long_panel)
    test = fit.test()
    assert test.method == "hotelling+box"
    assert test.pvalue < 0.01
    assert test == homogeneous(long_panel).test()
    with pytest.warns(mph.CalibrationWarning, match=r"fit\.test\(\)"):
        classical = fit.pvalue
    assert classical == pytest.approx(stats.chi2.sf(fit.g2, 76))
    assert classical > 0.5
    with pytest.warns(mph.CalibrationWarning):
        assert fit.tests.loc["g2", "pvalue"] == classical
    with pytest.warns(mph.CalibrationWarning, match="may not hold its size"):
        assert fit.test("chi2").pvalue == classical

    assert f"p {test.pvalue:.4g} (hotelling+box, df 76)" in repr(fit)
    summary = str(fit.summary())
    assert summary.index("Test of fit (hotelling+box)") < summary.index("Likelihood ratio G2")
    assert summary.split("Likelihood ratio G2")[1].splitlines()[0].split() == [f"{fit.g2:.4f}", "76"]


@pytest.mark.parametrize("missing", [0, 1])
def test_labels_that_nobody_chose_have_no_df(missing):
    rows = [("no", "no")] * 30 + [("no", "yes")] * 14 + [("yes", "no")] * 5 + [("yes", "yes")] * 25
    used = pd.DataFrame(rows + [("no", None)] * missing, columns=["a", "b"])
    labelled = used.astype(pd.CategoricalDtype(["no", "yes", "unsure", "refused"]))
    model = mph.marginal_homogeneity(["a", "b"])
    fit, plain = (mph.fit(mph.Table.from_frame(frame, missing="keep"), model) for frame in (labelled, used))
    assert (fit.df, fit.df_adjusted, fit.test().df) == (3, 1, 1)
    assert fit.test().pvalue == pytest.approx(plain.pvalue, abs=1e-6)
    if not missing:  # McNemar's likelihood ratio
        assert fit.test().pvalue == pytest.approx(stats.chi2.sf(28 * np.log(14 / 9.5) + 10 * np.log(5 / 9.5), 1))
    with pytest.warns(mph.CalibrationWarning, match="inform only 1 of its 3"):
        assert fit.pvalue == pytest.approx(stats.chi2.sf(fit.g2, 3))


def test_a_category_with_perfect_agreement_has_no_df():
    test = mph.fit([[30, 28, 0], [10, 25, 0], [0, 0, 40]], mph.marginal_homogeneity([0, 1])).test()
    assert test.df == 1
    assert test.statistic == pytest.approx(56 * np.log(28 / 19) + 20 * np.log(10 / 19))


def test_an_empty_row_has_no_df_in_a_log_linear_model():
    counts = np.array([[30, 20, 15], [0, 0, 0], [18, 31, 22]])
    with pytest.warns(mph.BoundaryWarning):
        test = mph.fit(mph.Table.from_array(counts, ["a", "b"]), mph.loglinear("a + b")).test()
    expected = stats.chi2_contingency(counts[[0, 2]], lambda_="log-likelihood")
    assert (test.df, test.pvalue) == (2, pytest.approx(expected.pvalue))


def test_a_nested_test_is_compare_on_a_dense_table(vision):
    equal_means = mph.fit(vision, mph.equal(mph.mean("right"), mph.mean("left")))
    alike = mph.fit(vision, mph.marginal_homogeneity(["right", "left"]))
    for test in alike.test(against=equal_means), equal_means.test(against=alike):
        assert (test.method, test.df) == ("chi2", 2)
        assert test.pvalue == pytest.approx(stats.chi2.sf(alike.g2 - equal_means.g2, 2))


def test_a_nested_test_on_a_sparse_table_sees_only_the_further_constraints():
    frame = mph.datasets.simulated_panel(200, 20, 5)
    names = list(frame)
    frame[names[10:]] = np.minimum(frame[names[10:]] + 1, 5)  # each half is homogeneous, and the halves differ
    table = mph.Table.from_frame(frame)
    halves = mph.fit(table, mph.marginal_homogeneity(names[:10]) & mph.marginal_homogeneity(names[10:]))
    whole = homogeneous(frame)
    assert halves.test().pvalue > 0.01
    test = whole.test(against=halves)
    assert (test.df, test.pvalue < 1e-10) == (4, True)
    with pytest.warns(mph.CalibrationWarning, match="against="):
        whole.compare(halves)


def test_the_bootstrap_test_depends_on_its_seed_alone(threads):
    table = mph.Table.from_frame(mph.datasets.simulated_panel(300, 6, 3, trait=0.0))
    model = mph.loglinear(" + ".join(f"{a}*{b}" for a, b in pairwise(table.names)))
    tests = []
    for count, seed in (1, 0), (2, 0), (2, 1):
        threads(count)
        tests.append(mph.fit(table, model).test(seed=seed))
    assert tests[0] == tests[1] != tests[2]
    assert tests[0].method == "bootstrap"
    assert "p by test()" in repr(mph.fit(table, model))


def test_the_bootstrap_of_a_sparse_table_is_corrected_upwards(long_panel, vision):
    found = homogeneous(long_panel).bootstrap(19)
    assert found.corrected["g2"].mean() > found.replicates["g2"].mean()
    assert found.pvalues["g2"] == (1 + (found.corrected["g2"] >= found.observed["g2"]).sum()) / 20
    assert mph.fit(vision, mph.marginal_homogeneity(["right", "left"])).bootstrap(3).corrected is None


@pytest.mark.parametrize("mean", [1e-5, 0.02, 1.0, 7.3, 400.0])
def test_the_mean_deviance_of_a_poisson_count(mean):
    expected = stats.poisson(mean).expect(lambda y: 2 * (y * np.log(np.maximum(y, 1) / mean) - y + mean), maxcount=5000)
    assert mean_deviance(np.array([mean, 0.0])) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "hoteling"}, "method"),
        ({"method": "pairs"}, "does not apply"),
        ({"against": 3}, "another TableFit"),
        ({"replicates": 1}, "replicates"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(vision, options, message):
    with pytest.raises(mph.MphError, match=message):
        mph.fit(vision, mph.marginal_homogeneity(["right", "left"])).test(**options)


def test_given_probabilities_with_an_empty_category_are_tested_by_their_own_variance():
    """No subject shows the variance of the last share, so a test that estimates it would always reject."""
    fit = mph.fit([33, 5, 2, 0], mph.fixed(mph.probabilities(0), [0.8, 0.1, 0.05, 0.05]))
    assert fit.test().pvalue == pytest.approx(stats.chisquare([33, 5, 2, 0], [32, 4, 2, 2]).pvalue, abs=0.25)

    frame = mph.datasets.simulated_panel(40, 3, 2).astype(pd.CategoricalDtype([1, 2, 3]))
    known = mph.fixed([mph.probabilities(name) for name in frame], [0.49, 0.49, 0.02] * 3)
    test = mph.fit(mph.Table.from_frame(frame), known).test()
    assert (test.method, test.pvalue > 0.05) == ("box", True)


@pytest.mark.parametrize("method", ["auto", "bootstrap", "box"])
def test_a_perfect_fit_has_a_p_value_of_one(method):
    test = mph.fit([[20, 3], [3, 30]], mph.marginal_homogeneity([0, 1])).test(method)
    assert test.pvalue == pytest.approx(1, abs=1e-6)


def test_proportions_in_place_of_counts_warn():
    with pytest.warns(mph.CalibrationWarning, match="No method"):
        mph.fit([[0.1, 0.6], [0.05, 0.25]], mph.marginal_homogeneity([0, 1])).test()
