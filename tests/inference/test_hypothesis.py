"""Hypotheses in text, and the Wald test's refusals."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mphsparse as mph
from mphsparse.inference.hypothesis import read_hypothesis

NAMES = ["x1", "x10", "y=1|class1", "logit(a, b):I(x - 2)", 7]
TERMS = {"age": [1], "both": [0, 1]}


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("x1 = x10", [[1, -1, 0, 0, 0, 0]]),
        ("x1=x10=y=1|class1", [[1, -1, 0, 0, 0, 0], [0, 1, -1, 0, 0, 0]]),
        ("logit(a, b):I(x - 2) = -1e-3, x1 + x1", [[0, 0, 0, 1, 0, -0.001], [2, 0, 0, 0, 0, 0]]),
        ("2 * (x1 + 1) - (x10 - `7`) = 3 / 2 - x1", [[3, -1, 0, 0, 1, -0.5]]),
        ("-x1 = -(x10 - 7) * (-2)", [[-1, -2, 0, 0, 0, -14]]),
        (pd.Series({7: 2, "x1": -1}), [[-1, 0, 0, 0, 2, 0]]),
        (pd.DataFrame({"x10": [1, 0], "x1": [3, 1]}), [[3, 1, 0, 0, 0, 0], [1, 0, 0, 0, 0, 0]]),
        (pd.Series(["x10"]), [[0, 1, 0, 0, 0, 0]]),
        (sp.eye_array(1, 5, k=2), [[0, 0, 1, 0, 0, 0]]),
        ("1 = age", [[0, -1, 0, 0, 0, -1]]),
        (["both", "x10", "y=1|class1 = .5"], [[1, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0.5]]),
    ],
)
def test_text(text, rows):
    assert_allclose(np.column_stack(read_hypothesis(text, 0, NAMES, TERMS)), rows)


@pytest.mark.parametrize(
    ("text", "value", "message"),
    [
        ("x1 = x100", 0, "no parameter or covariate 'x100'. Did you mean 'x10'"),
        ("x1:x10 = 0", 0, "no parameter or covariate 'x1:x10'"),
        ("p0 = 0", 0, "no parameter or covariate 'p0'"),
        ("x1 > 0", 0, "is an inequality"),
        ("x1 * x10 = 0", 0, "no list of linear equations"),
        ("x1 =", 0, "no list of linear equations"),
        ("x1 == x10", 0, "no list of linear equations"),
        ("(x1, x10) = 0", 0, "no list of linear equations"),
        ("x1 / 0", 0, "no list of linear equations"),
        ("", 0, "no list of linear equations"),
        ("both = 0", 0, "must be one parameter"),
        ("x1 = x1", 0, "not linearly independent"),
        ("x1 = 1, 2 * x1 = 3", 0, "not linearly independent"),
        ("x1 = 1", 2, "its own right side"),
        ("both", [1, 2, 3], "one value or one for each row"),
        ({"x1": 1}, 0, "coefficients or values"),
        (pd.Series({"x2": 1}), 0, "no parameter 'x2'"),
        ([[1, 0]], 0, "needs 5 columns"),
    ],
)
def test_bad_text(text, value, message):
    with pytest.raises(mph.ModelError, match=message):
        read_hypothesis(text, value, NAMES, TERMS)


def test_the_wald_test_of_a_quantity_is_bhapkar_s(vision):
    """Bhapkar (1966) gives 11.976 for Stuart's vision data."""
    difference = mph.probabilities("right") - mph.probabilities("left")
    test = mph.fit(vision, mph.saturated()).wald_test(difference[:3])
    assert (test.statistic, test.df) == (pytest.approx(11.976, abs=5e-4), 3)


def test_what_the_model_fixes_cannot_be_tested(vision):
    panel = mph.datasets.simulated_panel(400, 4, 2)
    gappy = mph.Table.from_frame(panel.mask(np.eye(400, 4) > 0), missing="keep")
    for fit, hypothesis in [
        (mph.fit(vision, mph.saturated()), mph.probabilities("right") - mph.probabilities("left")),
        (mph.fit(vision, mph.marginal_homogeneity(vision.names)), mph.mean("right") - mph.mean("left")),
        (mph.fit(gappy, mph.marginal_homogeneity(["y1", "y2"])), mph.logits("y1") - mph.logits("y2")),
        (mph.latent_class(panel, 2), "class1 + class2 = 1"),
        (mph.regress(panel, {mph.logits("y1"): "y2"}), mph.probabilities("y1")),
        (mph.regress(panel, {mph.logits("y1"): "y2 + y3"}, cluster="y4"), ["y2", "y3"]),
    ]:
        with pytest.raises(mph.ModelError, match="singular"):
            fit.wald_test(hypothesis)


def test_a_covariate_far_from_zero_keeps_its_digits():
    """The same two hypotheses, on x and on x + 1e6."""
    panel = mph.datasets.simulated_panel(400, 2, 2).assign(x=np.linspace(-1, 1, 400))
    near = mph.regress(panel, {mph.logits("y1"): "x"})
    far = mph.regress(panel.assign(x=panel["x"] + 1e6), {mph.logits("y1"): "x"})
    assert far.wald_test([[1, 1e6]]).statistic == pytest.approx(near.tvalues.iloc[0] ** 2, rel=1e-6)
    both = near.params @ np.linalg.solve(near.cov_params(), near.params)
    assert far.wald_test(np.eye(2)).statistic == pytest.approx(both, rel=1e-6)
