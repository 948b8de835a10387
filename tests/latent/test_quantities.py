"""Quantities of the variables of product models and of latent class models."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mphsparse as mph
from bench.calibration.generators import two_classes

COLUMNS = ["estimate", "se"]


def by_hand(fit, function):
    """The delta method, with derivatives by a complex step in the named parameters."""
    params = fit.params.astype(complex)
    slopes = np.array([np.imag(function(params + 1e-30j * step)) * 1e30 for step in np.eye(len(params))])
    return np.column_stack([function(fit.params), np.diag(slopes.T @ fit.cov_params().to_numpy() @ slopes) ** 0.5])


def test_linked_loci_against_gllm():
    """The MNS blood groups, and the values of R's gllm::ld2, which inverts the expected information."""
    genotypes = [f"{first} {second}" for first, second in product(["MM", "MN", "NN"], ["SS", "Ss", "ss"])]
    model = mph.gene_frequencies({genotype: genotype for genotype in genotypes}, linked=True)
    fit = mph.fit([91, 147, 85, 32, 78, 75, 5, 17, 7], model)
    assert (fit.g2, fit.df) == (pytest.approx(12.81, abs=0.005), 5)
    quantity = mph.log_odds_ratios("allele 1", "allele 2")

    def function(p):
        return np.log(p["M-S"] * p["N-s"] / (p["M-s"] * p["N-S"]))

    for own in quantity, function:
        assert_allclose(fit.estimate("expected", quantity=own)[COLUMNS], [[0.550153, 0.211412]], atol=5e-6)
        observed = 0.196062  # from a numerical Hessian of the log-likelihood in log-linear parameters
        assert fit.wald_test(own).statistic == pytest.approx((0.550153 / observed) ** 2, rel=1e-4)
    assert_allclose(fit.influence(quantity), fit.influence(function), atol=1e-10)


def test_the_carriers_among_a_dominant_phenotype():
    """With q the root of 16 / 100, they are 2 q / (1 + q), and q has the variance (1 - q ** 2) / (4 n)."""
    expected = [0.8 / 1.4, 2 / 1.4**2 * (0.84 / 400) ** 0.5]
    built = mph.fit([84, 16], mph.gene_frequencies({"dark": ["AA", "Aa"], "light": "aa"}))
    variables = {"copies": [0, 1, 2]}
    model = mph.ProductModel([[2, 0], [1, 1], [0, 2]], [[0, 1]], [0, 0, 1], [1, 2, 1], variables=variables)
    stated = mph.fit([84, 16], model)
    assert_allclose(
        built.estimate(mph.probabilities("genotype", given="phenotype"), calibrated=True)[COLUMNS].iloc[1], expected
    )
    assert_allclose(stated.estimate(mph.mean("copies", given="cell"))[COLUMNS].iloc[0], expected)
    assert_allclose(stated.estimate(mph.probabilities("cell"))["se"], (0.16 * 0.84 / 100) ** 0.5)


def test_a_model_without_variables_names_the_way_out():
    with pytest.raises(mph.ModelError, match=r"ProductModel\(variables=\)"):
        mph.fit([3, 7], mph.ProductModel(np.eye(2), [[0, 1]])).estimate(mph.mean("y"))


def test_a_quantity_within_each_sample():
    model = mph.ProductModel(np.eye(4), [[0, 1], [2, 3]], samples=list("aabb"), variables={"y": [0, 1, 0, 1]})
    found = mph.fit([30, 10, 20, 40], model).estimate(mph.log_odds_ratios("sample", "y"))
    assert_allclose(found[COLUMNS], [[np.log(6), (1 / 30 + 1 / 10 + 1 / 20 + 1 / 40) ** 0.5]])


@pytest.mark.parametrize("variables", [{"y": [0, 1]}, {"y": [0, 1, None]}, [0, 1, 2]])
def test_variables_need_a_level_in_each_hidden_cell(variables):
    with pytest.raises(mph.ModelError, match="hidden cell"):
        mph.ProductModel(np.eye(3), [[0, 1, 2]], variables=variables)


def test_a_partly_classified_table():
    frame = mph.datasets.simulated_panel(900, 2, 3)
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.2)
    table = mph.Table.from_frame(frame, missing="keep")
    fit = mph.fit(table, mph.partly_classified(table), starts=1)

    def kappa_and_means(params):
        p = params.to_numpy().reshape(3, 3)
        chance = p.sum(0) @ p.sum(1)
        return np.append((np.trace(p) - chance) / (1 - chance), p @ [1, 2, 3] / p.sum(1))

    found = fit.estimate([mph.kappa("y1", "y2"), mph.mean("y2", given="y1")])
    assert_allclose(found[COLUMNS], by_hand(fit, kappa_and_means), rtol=1e-8)


def test_a_probability_of_zero_under_a_log():
    table = mph.Table.from_array([[20, 0], [5, 30]])
    fit = mph.fit(table, mph.partly_classified(table))
    with pytest.warns(mph.BoundaryWarning):
        found = fit.estimate(mph.log_odds_ratios(0, 1))
    assert not np.isfinite(found).any(axis=None)


def test_two_of_sixty_items():
    frame = two_classes(800, 60)(np.random.default_rng(0), 0.0)
    fit = mph.latent_class(frame, 2, starts=2)
    a, b = frame.columns[[3, 57]]
    levels = sorted(frame[a].unique())

    def log_odds_ratio(p):
        joint = [
            sum(p[k] * p[f"{a}={i}|{k}"] * p[f"{b}={j}|{k}"] for k in ("class1", "class2"))
            for i, j in product(levels, repeat=2)
        ]
        return [np.log(joint[0] * joint[3] / (joint[1] * joint[2]))]

    for own in mph.log_odds_ratios(a, b), log_odds_ratio:
        assert_allclose(fit.estimate(own)[COLUMNS], by_hand(fit, log_odds_ratio), rtol=1e-7)


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(
        {"x": rng.normal(size=900).round(1), "s": rng.choice(list("abc"), 900), "g": np.arange(900) % 2}
    )
    second = rng.random(900) < expit(frame["x"] + (frame["s"] == "b") - 1)
    return frame.assign(**{f"y{j}": 1 * (rng.random(900) < np.where(second, 0.8, 0.2)) for j in range(5)})


@pytest.mark.parametrize("term", ["s", "C(s, Sum)", "C(s, Treatment('b'))", "C(s, Poly)"])
@pytest.mark.parametrize("invariant", [True, False])
def test_quantities_given_covariates(people, term, invariant):
    options = {"groups": "g", "invariant": invariant, "starts": 2}
    plain = mph.latent_class(people, 2, covariates="x + s", **options)
    design = np.column_stack([np.ones(900), people["x"], people["s"] == "b", people["s"] == "c", people["g"]])
    by_s = pd.get_dummies(people["s"]).to_numpy(float)
    by_s = by_s / by_s.sum(axis=0)

    def quantities(p):
        second = 1 / (1 + np.exp(-design @ p.to_numpy()[-5:]))
        suffixes = ["", ""] if invariant else [",g=0", ",g=1"]
        yes = [p[[f"y0=1|class{k}{suffix}" for suffix in suffixes]].to_numpy()[people["g"]] for k in (1, 2)]
        mean_x = [people["x"].to_numpy() @ own / own.sum() for own in (1 - second, second)]
        return np.concatenate([1 + second @ by_s, ((1 - second) * yes[0] + second * yes[1]) @ by_s, mean_x])

    fit = mph.latent_class(people, 2, covariates=f"x + {term}", **options)
    found = fit.estimate([mph.mean("class", given="s"), mph.mean("y0", given="s"), mph.mean("x", given="class")])
    assert_allclose(found[COLUMNS], by_hand(plain, quantities), rtol=1e-5)


def test_a_function_of_the_coefficients(people):
    fit = mph.latent_class(people.drop(columns=["s", "g"]), 2, 2, covariates="x")
    slope = fit.params["class2:x"]
    found = fit.estimate(lambda p: np.exp(p["class2:x"]))
    assert_allclose(found[COLUMNS], [[np.exp(slope), np.exp(slope) * fit.bse["class2:x"]]], rtol=1e-8)
