"""Variables that are compared share one scale, and what comes with labels is matched by them."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import mphsparse as mph
from mphsparse.quantities.base import as_quantity
from tests.data.frame_kinds import estimates

SCALE = ["low", "medium", "high"]
FULL = mph.datasets.simulated_panel(300, 2, 3).set_axis(["a", "b"], axis=1)
CODES = FULL.assign(a=FULL.a.replace(2, 3))  # a never says "medium"
TABLE = mph.Table.from_frame(FULL.map(lambda code: SCALE[code - 1]), levels=SCALE)


def in_use(codes):
    """Each column has only the labels that it uses, as `pandas.read_stata` gives them."""
    text = codes.map(lambda code: SCALE[code - 1]).astype(pd.CategoricalDtype(SCALE, ordered=True))
    return text.apply(lambda column: column.cat.remove_unused_categories())


def rescored(measures):
    """Expect the warning that "high" moves from 2 to 3, where the variables' own scores are used."""
    uses_own_scores = any(
        own.name in ("mean", "variance", "cronbach_alpha") and own.options[0] is None for own in measures
    )
    return pytest.warns(mph.DataWarning, match="'high'=3; alone") if uses_own_scores else nullcontext()


def _kappa(power):
    a, b = CODES.to_numpy().T
    return 1 - np.mean(np.abs(a - b) ** power) / np.mean(np.abs(a[:, None] - b) ** power)


SHARES = pd.get_dummies(CODES.stack()).groupby(level=1).mean()
CASES = [
    (mph.mean("a") - mph.mean("b"), CODES.a.mean() - CODES.b.mean()),
    ([mph.mean("a"), mph.mean("b")], CODES.mean()),
    (mph.variance("a") / mph.variance("b"), CODES.a.var() / CODES.b.var()),
    ([mph.mean("a", [0, 1, 7]), mph.mean("b", [0, 1, 7])], CODES.replace({1: 0, 2: 1, 3: 7}).mean()),
    (mph.cronbach_alpha(["a", "b"]), 2 * (1 - CODES.var().sum() / CODES.sum(axis=1).var())),
    (mph.kappa("a", "b", "quadratic"), _kappa(2)),
    (mph.kappa("a", "b", "linear"), _kappa(1)),
    (mph.ordinal_location("a", "b"), np.sign(CODES.a.to_numpy()[:, None] - CODES.b.to_numpy()).mean()),
    (mph.probabilities("a") - mph.probabilities("b"), SHARES.loc["a"] - SHARES.loc["b"]),
]


@pytest.mark.parametrize(("quantity", "expected"), CASES, ids=[repr(case[0]) for case in CASES])
def test_an_unused_label_does_not_shift_an_estimate(quantity, expected):
    with rescored(as_quantity(quantity, "A case").measures):
        assert_allclose(estimates(mph.Table.from_frame(in_use(CODES)), quantity), expected)


def test_the_other_families_estimate_on_one_scale():
    frame = in_use(CODES)
    regression = mph.regress(frame, {mph.logits("a"): "1", mph.logits("b"): "1"})
    for fit in regression, mph.latent_class(frame, 1):
        with pytest.warns(mph.DataWarning, match="one scale"):
            assert_allclose(fit.estimate([mph.mean("a"), mph.mean("b")])["estimate"], CODES.mean(), rtol=1e-6)


def test_a_category_that_a_regression_leaves_out_keeps_its_place():
    frame = in_use(CODES).astype(pd.CategoricalDtype(SCALE, ordered=True))
    assert_allclose(mph.regress(frame, {mph.logits("a"): "1"}).estimate(mph.mean("a"))["estimate"], CODES.a.mean())


MEANS = [mph.mean("a"), mph.mean("b")]


@pytest.mark.parametrize(
    "model",
    [
        mph.equal(MEANS),
        mph.zero(MEANS[0] - MEANS[1]),
        mph.linear(MEANS, "1"),
        mph.linear(MEANS, [[1], [1]]),
        mph.equal(mph.probabilities("a"), mph.probabilities("b")),
        mph.zero(mph.probabilities("a") - mph.probabilities("b")),
        mph.equal(mph.logits("a"), mph.logits("b")),
        mph.linear([mph.logits("a"), mph.logits("b")], "level"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("labels", [(0, 1), ("no", "yes"), ("yes", "no")])
def test_a_constant_wave_gives_mcnemars_test(model, labels):
    first, second = labels
    table = mph.Table.from_frame({"a": [first] * 20, "b": [first] * 15 + [second] * 5})
    is_homogeneity = "mean" not in repr(model) and "linear" not in repr(model)
    with nullcontext() if is_homogeneity else pytest.warns(mph.DataWarning, match="'a' gains.*levels="):
        assert mph.fit(table, model).g2 == pytest.approx(10 * np.log(2))


def test_the_interval_of_a_difference_is_that_of_the_codes():
    difference = MEANS[0] - MEANS[1]
    with pytest.warns(mph.DataWarning, match="one scale"):
        found = mph.fit(mph.Table.from_frame(in_use(CODES)), mph.saturated()).interval(difference)
    expected = mph.fit(mph.Table.from_frame(CODES, levels=[1, 2, 3]), mph.saturated()).interval(difference)
    assert_allclose(found, expected, rtol=1e-6)


def test_the_same_labels_in_another_order():
    frame = in_use(FULL)
    frame["b"] = frame.b.cat.reorder_categories(SCALE[::-1])
    fit = mph.fit(mph.Table.from_frame(frame), mph.equal(mph.probabilities("a"), mph.probabilities("b")))
    assert fit.g2 == pytest.approx(mph.fit(TABLE, mph.marginal_homogeneity(["a", "b"])).g2)
    with pytest.warns(mph.DataWarning, match="one scale.*levels="):
        estimates(mph.Table.from_frame(frame), MEANS[0] - MEANS[1])


@pytest.mark.parametrize("labels", [["small", "big"], ["low", "other", "else"]])
def test_different_scales_stay_apart(labels):
    codes = FULL.a.clip(upper=len(labels))
    frame = in_use(FULL).assign(a=pd.Categorical.from_codes(codes - 1, labels, ordered=True))
    assert_allclose(estimates(mph.Table.from_frame(frame), MEANS), [codes.mean(), FULL.b.mean()])


def test_a_stated_reversal_is_kept():
    table = mph.Table.from_frame(in_use(FULL), levels={"a": SCALE, "b": SCALE[::-1]})
    assert_allclose(estimates(table, MEANS), [FULL.a.mean(), 4 - FULL.b.mean()])


X = np.random.default_rng(1).normal(size=300)
WAVES = (mph.logits("a", "global"), mph.logits("b", "global"))


def test_shared_intercepts_are_matched_by_label():
    """Without association, the waves are one sample for the model of proportional odds."""
    fit = mph.regress(in_use(CODES).assign(x=X), {WAVES: mph.shared("x", intercepts="position")})
    y = CODES.to_numpy().T.ravel()

    def deviance(beta):
        above = 1 / (1 + np.exp(-np.array([np.inf, *beta[:2], -np.inf]) - beta[2] * np.tile(X, 2)[:, None]))
        return -np.log(-np.diff(above)[np.arange(600), y - 1]).sum()

    assert_allclose(fit.params, minimize(deviance, [1, -1, 0], method="Nelder-Mead", tol=1e-9).x, atol=1e-5)


def test_a_shared_slope_has_one_direction():
    frame = in_use(FULL).assign(x=X)
    expected = mph.regress(frame, {WAVES: mph.shared("x")}).params
    assert_allclose(mph.regress(frame.astype({"b": str}), {WAVES: mph.shared("x")}).params, expected)
    with pytest.warns(mph.DataWarning, match="no common order"):
        fit = mph.regress(frame.assign(b=frame.b.cat.reorder_categories(SCALE[::-1])), {WAVES: mph.shared("x")})
    assert_allclose(fit.params, expected)


def test_slopes_by_position_warn_of_other_labels():
    frame = CODES.assign(b=FULL.b.replace(3, 2), x=X)
    with pytest.warns(mph.DataWarning, match="by position"):
        mph.regress(frame, {WAVES: mph.own("x", intercepts="position")})


BY_LABEL = {"high": 7, "low": 0, "medium": 1}


@pytest.mark.parametrize(
    "scores",
    [BY_LABEL, pd.Series(BY_LABEL), {"a": BY_LABEL}, {"a": pd.Series(BY_LABEL)}, pd.DataFrame({"a": BY_LABEL})],
)
def test_scores_by_label(scores):
    plain_text = mph.Table.from_frame(FULL.map(lambda code: SCALE[code - 1]))
    assert_allclose(estimates(plain_text, mph.mean("a", scores)), FULL.a.map({1: 0, 2: 1, 3: 7}).mean())


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        ({"A": [0, 1, 7]}, "Did you mean 'a'"),
        ({**BY_LABEL, "hihg": 2}, "Did you mean 'high'"),
        ({"low": 0}, "no score"),
    ],
)
def test_scores_with_wrong_labels(scores, message):
    with pytest.raises(mph.ModelError, match=message):
        estimates(TABLE, mph.mean("a", scores))


def test_the_weights_of_kappa_by_label():
    weights = pd.DataFrame([[0, 1, 9], [2, 0, 1], [4, 3, 0]], SCALE, SCALE)
    expected = estimates(TABLE, mph.kappa("a", "b", weights.to_numpy()))
    shuffled = weights.iloc[[2, 0, 1], [1, 2, 0]]
    for form in shuffled, shuffled.to_dict("index"), shuffled.rename_axis(index="a", columns="b").T:
        assert_allclose(estimates(TABLE, mph.kappa("a", "b", form)), expected)


SHARE = {"high": 0.5, "low": 0.2, "medium": 0.3}
JOINT = pd.DataFrame(np.arange(1, 10).reshape(3, 3) / 45, pd.Index(SCALE, name="a"), pd.Index(SCALE, name="b"))


@pytest.mark.parametrize(
    ("quantity", "values", "expected"),
    [
        (mph.probabilities("a"), SHARE, [0.2, 0.3, 0.5]),
        (mph.probabilities("a"), pd.Series(SHARE), [0.2, 0.3, 0.5]),
        (mph.probabilities("a"), pd.Series([0.2, 0.3, 0.5]), [0.2, 0.3, 0.5]),
        (mph.probabilities("a"), {f"P(a={level})": p for level, p in SHARE.items()}, [0.2, 0.3, 0.5]),
        (mph.probabilities("a", "b"), JOINT.T.sort_index(), np.arange(1, 10) / 45),
        (mph.logits("a"), {"high": 0.1, "medium": 0.2}, [0.2, 0.1]),
        (mph.mean("a", given="b"), pd.Series(SHARE) + 1.5, [1.7, 1.8, 2.0]),
        (MEANS, pd.Series({"b": 2.1, "a": 1.9}), [1.9, 2.1]),
    ],
)
def test_fixed_values_by_label(quantity, values, expected):
    assert_allclose(mph.fit(TABLE, mph.fixed(quantity, values)).estimate(quantity)["estimate"], expected)


def test_arithmetic_by_label():
    shares = FULL.a.value_counts(normalize=True).sort_index().to_numpy()
    assert_allclose(estimates(TABLE, pd.Series(SHARE) - mph.probabilities("a")), [0.2, 0.3, 0.5] - shares)


def test_values_with_other_labels():
    with pytest.raises(mph.ModelError, match="has the labels"):
        mph.fit(TABLE, mph.fixed(mph.probabilities("a"), pd.Series(SHARE).rename({"low": "lo"})))
    with pytest.warns(mph.DataWarning, match="by position"):
        mph.fit(TABLE, mph.fixed(mph.probabilities("a"), pd.Series(SHARE).rename(str.upper)))


def test_a_design_and_its_factors_by_label():
    expected = [FULL.a.mean(), FULL.b.mean() - FULL.a.mean()]
    design = pd.DataFrame({"first": [1, 1], "change": [1, 0]}, index=["b", "a"])
    assert_allclose(mph.fit(TABLE, mph.linear(MEANS, design)).params, expected)
    assert_allclose(mph.fit(TABLE, mph.linear(MEANS, "time", factors={"time": {"b": 1, "a": 0}})).params, expected)


def test_structural_zeros_by_label():
    table = mph.Table.from_array([[5, 0, 3], [2, 7, 4], [6, 1, 8]], ["a", "b"], SCALE)
    mask = pd.DataFrame(table.to_array() == 0, JOINT.index, JOINT.columns).sort_index()
    for form in mask, mask.T, mask.stack(), mask.rename_axis(index=None, columns=None):
        fit = mph.fit(table, mph.loglinear("a + b") & mph.structural_zeros(form))
        assert (fit.df, fit.fitted.to_array()[0, 1]) == (3, 0)


def test_weights_and_clusters_by_index():
    frame = FULL.assign(x=X, w=1 + FULL.b, c=np.arange(300) // 3)
    model = {mph.logits("a"): "x"}
    shuffled = frame.sample(frac=1, random_state=0)
    expected = mph.regress(frame[50:], model, "w", cluster="c")
    fit = mph.regress(frame[50:], model, shuffled.w, cluster=shuffled.c.to_dict())
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse])
    y = (frame.a > 1).astype(int)
    share = np.average(y, weights=frame.w)
    from_arrays = mph.regress_arrays(y, None, [[-1, 1]], np.ones((300, 1)), shuffled.w)
    assert_allclose(from_arrays.params, np.log(share / (1 - share)))


def test_strata_by_label():
    rows = pd.DataFrame([["x"] * 3, ["y"] * 3, ["y"] * 3], JOINT.index, JOINT.columns)
    expected = mph.fit(TABLE, mph.saturated(), mph.Sampling(rows.to_numpy())).cov("fitted")
    for form in rows.sort_index(), rows.T, rows.stack().sort_index():
        assert_allclose(mph.fit(TABLE, mph.saturated(), mph.Sampling(form)).cov("fitted"), expected)
