"""A model adds a level to a variable only where it must, and a shared scale changes no score in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import mphsparse as mph
from tests.data.frame_kinds import estimates

COUNTS = np.array([[31, 22, 12, 5, 3], [18, 37, 26, 9, 4], [11, 29, 20, 8, 6]])
MEANS = [mph.mean("a"), mph.mean("b")]
GLOBAL = (mph.logits("a", "global"), mph.logits("b", "global"))


def rows(counts, first_a=1, first_b=1):
    cells = [(i + first_a, j + first_b) for (i, j), n in np.ndenumerate(counts) for _ in range(n)]
    return pd.DataFrame(cells, columns=["a", "b"])


def g2_of_zero_mean(values):
    """Owen's empirical likelihood ratio, which is G2 where no cell is empty."""
    ends = -1 / values.max() + 1e-9, -1 / values.min() - 1e-9
    multiplier = brentq(lambda t: (values / (1 + t * values)).sum(), *ends)
    return 2 * np.log1p(multiplier * values).sum()


def test_a_binary_item_beside_a_count_keeps_its_levels():
    frame = rows(COUNTS[:2], 0, 0)
    fit = mph.fit(mph.Table.from_frame(frame), mph.fixed(MEANS[1] - MEANS[0], 0.1))
    assert fit.table.shape == (2, 5)
    assert fit.g2 == pytest.approx(g2_of_zero_mean((frame.b - frame.a).to_numpy() - 0.1))


@pytest.mark.parametrize(
    ("model", "df"),
    [
        (mph.equal(MEANS), 1),
        (mph.equal(mph.variance("a"), mph.variance("b")), 1),
        (mph.linear(MEANS, "1"), 1),
        (mph.zero(MEANS[0] - MEANS[1]), 1),
        (mph.linear(GLOBAL, "level + item"), 1),
        (mph.linear([mph.logits("a"), mph.logits("b")], "level"), 2),
    ],
    ids=repr,
)
def test_a_short_scale_beside_a_long_one_keeps_its_df(model, df):
    table = mph.Table.from_frame(rows(COUNTS))
    assert mph.fit(table, model).df == df
    assert mph.fit(table, model & mph.independence("a", "b")).df == df + 8


@pytest.mark.parametrize(
    ("model", "mean_of_b"),
    [(mph.equal(MEANS), 2), (mph.linear(MEANS, "1"), 2), (mph.fixed(MEANS[1] - MEANS[0], 2.95), 4.95)],
    ids=repr,
)
def test_a_constant_stays_one_if_the_model_can_be_met(model, mean_of_b):
    frame = rows(COUNTS).assign(a=2)
    fit = mph.fit(mph.Table.from_frame(frame), model)
    assert fit.table.shape == (1, 5)
    assert fit.g2 == pytest.approx(g2_of_zero_mean(frame.b.to_numpy() - mean_of_b))


@pytest.mark.parametrize(
    ("constant", "model"),
    [
        (1, mph.equal(MEANS)),
        (5, mph.at_least(MEANS[1] - MEANS[0], 0)),
        (2, mph.equal(mph.variance("a"), mph.variance("b"))),
    ],
    ids=repr,
)
def test_a_constant_gains_levels_with_a_warning(constant, model):
    frame = rows(COUNTS).assign(a=constant)
    with pytest.warns(mph.DataWarning, match="'a' gains.*levels="):
        fit = mph.fit(mph.Table.from_frame(frame), model)
    assert fit.g2 == pytest.approx(mph.fit(mph.Table.from_frame(frame, levels=range(1, 6)), model).g2)


@pytest.mark.parametrize("model", [mph.fixed(mph.kappa("a", "b"), 0.1), mph.linear(GLOBAL, "level + item")], ids=repr)
def test_other_models_warn_of_the_levels_that_they_add(model):
    with pytest.warns(mph.DataWarning, match="'a' gains 1, 5"):
        mph.fit(mph.Table.from_frame(rows(COUNTS, first_a=2)), model)


@pytest.mark.parametrize("model", [mph.equal(GLOBAL), mph.linear(GLOBAL, "level"), mph.zero(GLOBAL[0] - GLOBAL[1])])
def test_two_codings_are_matched_by_position(model):
    expected = mph.fit(mph.Table.from_frame(rows(COUNTS[:, :3])), mph.marginal_homogeneity(["a", "b"]))
    with pytest.warns(mph.DataWarning, match="by position"):
        fit = mph.fit(mph.Table.from_frame(rows(COUNTS[:, :3], first_a=0)), model)
    assert (fit.g2, fit.df) == (pytest.approx(expected.g2), 2)


def test_equal_invents_no_groups():
    table = mph.Table.from_frame(rows(COUNTS).assign(y=lambda frame: frame.index % 2))
    with pytest.raises(mph.ModelError, match=r"one length.*levels="):
        mph.fit(table, mph.equal(mph.mean("y", given="a"), mph.mean("y", given="b")))


def test_a_binary_logit_is_repeated():
    counts = COUNTS[:2]
    of_a = np.log(counts[1].sum() / counts[0].sum())
    of_b = np.log(counts.sum(0)[1:] / counts[:, 0].sum())
    with pytest.warns(mph.DataWarning, match="repeated.*levels="):
        assert_allclose(estimates(mph.Table.from_frame(rows(counts)), mph.logits("b") - mph.logits("a")), of_b - of_a)


def test_shared_intercepts_match_two_codings_by_position():
    frame = rows(COUNTS[:, :3])
    model = {GLOBAL: mph.shared("1", intercepts="position")}
    with pytest.warns(mph.DataWarning, match="by position"):
        fit = mph.regress(frame.assign(a=frame.a - 1), model)
    above = np.array([(frame > level).to_numpy().mean() for level in (1, 2)])
    assert_allclose(fit.params, np.log(above / (1 - above)))


SHORT = ["no", "yes"]
LONG = ["no", "unsure", "yes"]
ITEMS = pd.DataFrame(
    {
        "a": pd.Categorical(SHORT * 30, SHORT, ordered=True),
        "b": pd.Categorical(LONG * 20, LONG, ordered=True),
    }
)


def test_scores_that_change_in_a_list_are_shown():
    with pytest.warns(mph.DataWarning, match="'no'=1, 'yes'=3; alone it has 'no'=1, 'yes'=2.*scores=.*levels="):
        assert_allclose(estimates(mph.Table.from_frame(ITEMS), MEANS), [2, 2])


@pytest.mark.parametrize(("levels", "means"), [(LONG, [2, 2]), ({"a": SHORT, "b": LONG}, [1.5, 2])])
def test_stated_levels_settle_the_scores(levels, means):
    assert_allclose(estimates(mph.Table.from_frame(ITEMS, levels=levels), MEANS), means)


def test_a_files_scale_and_given_scores_are_quiet():
    metadata = {"variable_value_labels": {name: dict(enumerate(LONG, 1)) for name in "ab"}}
    assert_allclose(estimates(mph.Table.from_frame(ITEMS, metadata=metadata), MEANS), [2, 2])
    assert_allclose(estimates(mph.Table.from_frame(ITEMS), [mph.mean("a", [0, 1]), MEANS[1]]), [0.5, 2])


def test_a_shared_slope_leaves_the_scores_alone():
    fit = mph.regress(ITEMS.assign(x=np.repeat([0, 1], 30)), {GLOBAL: mph.shared("x")})
    assert_allclose(fit.estimate(MEANS[0])["estimate"], 1.5)
