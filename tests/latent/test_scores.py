"""A subject's score agrees with the gradient, with the outer information, and with finite differences."""

import warnings

import numpy as np
import pytest

import mphsparse as mph

ITEMS = ["y1", "y2", "y3", "y4"]
ABO = {"A": ["AA", "AO"], "B": ["BB", "BO"], "AB": "AB", "O": "OO"}


def answers(missing):
    """Four items, a group and a covariate."""
    rng = np.random.default_rng(0)
    frame = mph.datasets.simulated_panel(400, 4, 3)[ITEMS].astype(float)
    frame = frame.mask(rng.random(frame.shape) < missing)
    return frame.assign(g=rng.integers(2, size=len(frame)), age=rng.integers(5, size=len(frame)))


def class_likelihood(n_classes, missing=0.0, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # one iteration does not converge, and only the likelihood is wanted
        fit = mph.latent_class(
            answers(missing), n_classes, starts=1, variables=ITEMS, missing="keep", max_iter=1, **options
        )
    return fit._likelihood


def partly_classified():
    table = mph.Table.from_frame(answers(0.2), ["y1", "y2"], missing="keep")
    return mph.partly_classified(table).likelihood(table)


CASES = {
    "genes": lambda: mph.gene_frequencies(ABO).likelihood([182, 60, 17, 176]),
    "tied genes, an empty cell": lambda: mph.gene_frequencies(ABO, equal=[["A", "B"]]).likelihood([18, 6, 0, 17]),
    "several samples": partly_classified,
    "one class": lambda: class_likelihood(1),
    "one class, covariates": lambda: class_likelihood(1, covariates="age"),
    "classes": lambda: class_likelihood(3),
    "missing answers": lambda: class_likelihood(2, missing=0.2),
    "groups": lambda: class_likelihood(2, groups="g"),
    "items by group": lambda: class_likelihood(2, missing=0.2, groups="g", invariant=False),
    "covariates": lambda: class_likelihood(3, missing=0.2, groups="g", covariates="age"),
    "two variables": lambda: class_likelihood({"U": 2, "V": 2}, depends={"y1": "U", "y2": "V", "y3": []}),
    "two variables, covariates": lambda: class_likelihood({"U": 2, "V": 2}, depends={"y1": "U"}, covariates="age"),
    "ties": lambda: class_likelihood(2, equal=[["y1=1|class1", "y2=1|class1"]], fixed={"class1": 0.4}),
}


@pytest.fixture(params=CASES, scope="module")
def case(request):
    """A likelihood, and a random point inside its simplices."""
    likelihood = CASES[request.param]()
    simplices = likelihood.simplices
    rng = np.random.default_rng(1)
    pi = simplices.expand(simplices.maximize(rng.uniform(1, 3, simplices.size)))
    return likelihood, np.append(pi, rng.normal(size=likelihood.n_free) / 2)


def test_scores_sum_to_the_gradient(case):
    likelihood, x = case
    scores = likelihood.scores(x, slice(None))
    assert scores.shape == (len(likelihood.counts), len(x))
    np.testing.assert_allclose(likelihood.counts @ scores, likelihood.expect(x).gradient, rtol=1e-10, atol=1e-9)


def test_outer_products_of_scores_sum_to_the_outer_information(case):
    likelihood, x = case
    scores = likelihood.scores(x, slice(None))
    outer = scores.T * likelihood.counts @ scores
    np.testing.assert_allclose(outer, likelihood.information(x, "outer"), rtol=1e-10, atol=1e-9)


def test_scores_are_the_derivatives_of_the_log_probabilities(case):
    likelihood, x = case
    h = 1e-6
    differences = [likelihood.log_fitted(x + move) - likelihood.log_fitted(x - move) for move in h * np.eye(len(x))]
    np.testing.assert_allclose(likelihood.scores(x, slice(None)), np.transpose(differences) / (2 * h), atol=1e-6)


@pytest.mark.parametrize("rows", [slice(0, 1), slice(1, 3), slice(2, 10**6), slice(2, 2)])
def test_a_block_of_rows_is_part_of_the_whole(case, rows):
    likelihood, x = case
    np.testing.assert_allclose(likelihood.scores(x, rows), likelihood.scores(x, slice(None))[rows], atol=1e-12)
