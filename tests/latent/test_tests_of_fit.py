"""`test()` and the criteria of latent class and product models."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mphsparse as mph
from bench.calibration.generators import two_classes
from tests.marks import classical_values


@pytest.mark.parametrize("k", [2, 3])
def test_labels_that_nobody_chose_have_no_parameters(k):
    panel = mph.datasets.simulated_panel(600, 5, 2).astype(pd.CategoricalDtype([1, 2, 8, 9]))
    fit = mph.latent_class(panel, k, starts=4)
    criteria = fit.information_criteria()
    assert criteria["n_params"] == 6 * k - 1
    assert criteria["bic"] == pytest.approx(-2 * fit.loglik + (6 * k - 1) * np.log(600))
    assert f"{criteria['bic']:.2f}" in repr(fit)
    assert (fit.n_params, fit.df) == (6 * k - 1, 32 - 6 * k)
    assert (fit.aic, fit.bic) == pytest.approx((-2 * fit.loglik + 2 * (6 * k - 1), criteria["bic"]))
    assert "Nobody chose y1=8, y1=9" in fit.notes["levels"]
    assert fit.test("bootstrap", replicates=3).df == 32 - 6 * k


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"groups": "g", "invariant": False},
        {"covariates": "g"},
        {"equal": [["y1=1|class1", "y2=1|class1"]]},
        {"linear": [({"y1=1|class1": 1, "y2=1|class2": 1}, 1)]},
        {"fixed": {"y1=1|class1": 1.0}},
    ],
    ids=str,
)
@classical_values
def test_an_unused_label_changes_no_statistic(options):
    frame = mph.datasets.simulated_panel(600, 5, 2)
    items = list(frame)
    frame["g"] = np.arange(600) % 2
    plain, padded = (mph.latent_class(frame, 2, variables=items, levels=own, **options) for own in ([1, 2], [1, 2, 9]))
    for name in "n_params", "df", "df_adjusted", "aic", "bic", "pvalue":
        assert getattr(padded, name) == pytest.approx(getattr(plain, name), rel=1e-6)


def test_unused_labels_do_not_identify_a_model():
    """Three classes are not identified by four binary items (Goodman 1974), though a fit on the boundary hides it."""
    for seed in range(3):
        frame = two_classes(300, 4)(np.random.default_rng(seed), 0.0)
        with pytest.warns(mph.MphWarning, match="not identified"):
            fit = mph.latent_class(frame, 3, starts=4, levels=[*np.unique(frame), 8, 9])
        assert (fit.identified, fit.df) == (False, 1)


@pytest.mark.parametrize("invariant", [True, False])
def test_the_statistic_of_pairs_sums_the_two_way_tables(invariant):
    rng = np.random.default_rng(0)
    frame = two_classes(400, 5)(rng, 0.0).mask(rng.random((400, 5)) < 0.1).assign(g=np.arange(400) % 2)
    fit = mph.latent_class(frame, 2, groups="g", invariant=invariant, missing="keep", starts=3)
    x2 = 0.0
    for a, b in combinations(frame.columns[:5], 2):
        differences = []
        for g, rows in frame.dropna(subset=[a, b]).groupby("g"):
            shares = fit.params[[f"class{k}|g={g}" for k in (1, 2)]].to_numpy()
            A, B = (fit.profiles.loc[item if invariant else (item, g)].to_numpy() for item in (a, b))
            differences.append([pd.crosstab(rows[a], rows[b]).to_numpy(), len(rows) * (A * shares) @ B.T])
        observed, expected = np.sum(differences, axis=0) if invariant else np.swapaxes(differences, 0, 1)
        x2 += np.sum((observed - expected) ** 2 / expected)
    assert fit.test("pairs").statistic == pytest.approx(x2)


def test_two_dependent_items_among_forty_are_found():
    fit = mph.latent_class(two_classes(1500, 40)(np.random.default_rng(0), 0.8), 2, starts=3)
    test = fit.test()
    assert (test.method, test.pvalue < 1e-3) == ("pairs", True)


def test_hardy_weinberg():
    counts = np.array([298, 489, 213])
    p = (298 + 489 / 2) / 1000
    expected = stats.power_divergence(counts, 1000 * np.array([p**2, 2 * p * (1 - p), (1 - p) ** 2]), 1, lambda_=0)
    fit = mph.fit(counts, mph.ProductModel([[2, 0], [1, 1], [0, 2]], [[0, 1]], d=[1, 2, 1]))
    assert fit.test().pvalue == pytest.approx(expected.pvalue)
    assert fit.test("bootstrap", replicates=400).pvalue == pytest.approx(expected.pvalue, abs=0.08)
