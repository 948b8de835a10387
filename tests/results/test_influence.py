"""A subject's influence is the derivative of the estimates with respect to its weight, found here by refitting."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mphsparse as mph
from mphsparse.inference import linearized

NAMES = ["y1", "y2", "y3", "y4"]
RNG = np.random.default_rng(5)
PEOPLE = mph.datasets.simulated_panel(500, 4, 2).assign(
    x=RNG.normal(size=500), g=RNG.integers(0, 2, 500), w=RNG.integers(1, 4, 500).astype(float)
)
PEOPLE.index = PEOPLE.index[::-1] * 2
GAPPY = PEOPLE.assign(**{name: PEOPLE[name].mask(RNG.random(500) < 0.15) for name in NAMES[1:]})
MEANS = [mph.mean("y1"), mph.mean("y2"), mph.log_odds_ratios("y1", "y3")]
IN_GROUPS = [mph.mean("y1", given="g"), mph.log_odds_ratios("y1", "y3", given="g")]
LOGITS = {mph.logits("y1"): "x", mph.logits("y2"): "x + g", mph.logits("y3"): "1"}


def on_table(model, names=NAMES, **options):
    return lambda rows: mph.fit(mph.Table.from_frame(rows, names, "w", missing="keep"), model, **options)


def fitted_rows(fitting):
    """Data on which the model holds exactly. There the expected information is the observed one."""
    return fitting(PEOPLE).fitted.to_frame("w").iloc[::-1]


def assert_is_the_derivative(fitting, rows, quantity, chosen=(0, 3, 7)):
    def values(weights):
        fit = fitting(rows.assign(w=weights))
        return fit.params if quantity is None else fit.estimate(quantity)["estimate"]

    found, step = fitting(rows).influence(quantity), 0.02
    assert found.index.equals(rows.index)
    for row in chosen:
        more = step * (np.arange(len(rows)) == row)
        derivative = (values(rows["w"] + more) - values(rows["w"] - more)) / (2 * step)
        assert_allclose(found.iloc[row], derivative, atol=2e-4 * derivative.abs().max())


HOMOGENEITY = mph.marginal_homogeneity(NAMES[:2])
STRATIFIED = mph.marginal_homogeneity(NAMES[:2], given="g")
RATIOS = mph.equal(mph.log_odds_ratios("y1", "y2"), mph.log_odds_ratios("y2", "y3"))
CHAIN = mph.loglinear("y1*y2 + y2*y3 + y3*y4")
WITH_G = [*NAMES[:3], "g"]


@pytest.mark.parametrize(
    ("fitting", "quantity"),
    [
        pytest.param(on_table(HOMOGENEITY), MEANS, id="linear"),
        pytest.param(on_table(RATIOS), None, id="parameters"),
        pytest.param(on_table(RATIOS, backend="superlu"), MEANS, id="sparse"),
        pytest.param(on_table(CHAIN), MEANS, id="log-linear"),
        pytest.param(on_table(CHAIN & HOMOGENEITY), MEANS, id="joined"),
        pytest.param(on_table(CHAIN, sampling=mph.Sampling(fixed="none")), None, id="poisson"),
        pytest.param(on_table(STRATIFIED, WITH_G, sampling=mph.Sampling(["g"])), IN_GROUPS, id="strata"),
        pytest.param(on_table(HOMOGENEITY, estimator="mdi"), MEANS, id="mdi"),
    ],
)
def test_a_constrained_table(fitting, quantity):
    assert_is_the_derivative(fitting, fitted_rows(fitting), quantity)


def test_weighted_least_squares():
    assert_is_the_derivative(on_table(RATIOS, estimator="wls"), fitted_rows(on_table(RATIOS)), None)


@pytest.mark.parametrize(
    ("fitting", "quantity"),
    [
        pytest.param(on_table(mph.saturated()), MEANS, id="free"),
        pytest.param(on_table(RATIOS), None, id="constrained"),
        pytest.param(on_table(STRATIFIED, WITH_G, sampling=mph.Sampling(["g"])), IN_GROUPS, id="strata"),
        pytest.param(
            on_table(mph.loglinear("U*(y1 + y2 + y3 + y4)"), latent={"U": 2}, starts=2), MEANS, id="latent variable"
        ),
        pytest.param(lambda rows: mph.latent_class(rows, 2, 3, variables=NAMES, count="w", missing="keep"), MEANS),
        pytest.param(
            lambda rows: mph.latent_class(rows, 2, 3, variables=NAMES, count="w", missing="keep", covariates="x"), None
        ),
        pytest.param(
            lambda rows: mph.latent_class(
                mph.Table.from_frame(rows, [*NAMES, "g"], "w", missing="keep"),
                2,
                3,
                groups="g",
                equal=[["y1=1|class1", "y2=1|class1"]],
            ),
            None,
        ),
        pytest.param(lambda rows: mph.regress(rows, LOGITS, count="w", missing="keep", others="constant"), None),
    ],
)
def test_likelihoods_with_missing_answers(fitting, quantity):
    assert_is_the_derivative(fitting, GAPPY, quantity)


def test_a_table_too_large_to_list_has_the_influence_of_a_mean():
    rows = mph.datasets.simulated_panel(300, 30, 5)
    found = mph.fit(mph.Table.from_frame(rows), mph.saturated()).influence([mph.mean("y1"), mph.mean("y30")])
    assert_allclose(found, (rows - rows.mean())[["y1", "y30"]] / 300, atol=1e-14)


def test_a_fixed_total_takes_its_stratum_s_mean_from_the_influence():
    """The count of a cell, in a fixed stratum and in a Poisson one."""
    fit = mph.fit([[10, 30], [5, 15]], mph.saturated(), mph.Sampling([0], fixed=[1]))
    found = fit.influence(mph.MatrixModel(M=[[1, 0, 0, 0], [0, 0, 1, 0]], log=False))
    assert_allclose(found, [[0.75, 0], [-0.25, 0], [0, 1], [0, 0]], atol=1e-12)


def test_rows_are_followed_through_added_levels_margins_and_dropped_rows():
    rows = pd.DataFrame({"a": [3, 2, 3, 2, None, 2], "b": [1, 2, 3, 3, 1, 1], "c": [1, 1, 2, 2, 1, 2]})
    table = mph.Table.from_frame(rows, levels={"a": [3, 2]}, missing="keep").complete().margin(["b", "a"])
    fit = mph.fit(table, mph.saturated())
    assert_allclose(fit.influence(mph.mean("a")).iloc[:, 0], ((rows["a"] - 2.4) / 5).fillna(0), atol=1e-14)

    def fitting(frame):
        return mph.fit(mph.Table.from_frame(frame, levels={"y1": [2, 1]}), HOMOGENEITY)

    reordered = fitting(PEOPLE[NAMES])
    assert reordered.table.levels["y1"] == reordered.table.levels["y2"]
    plain = mph.fit(mph.Table.from_frame(PEOPLE[NAMES]), HOMOGENEITY)
    assert_allclose(reordered.influence(mph.mean("y1")), plain.influence(mph.mean("y1")), atol=1e-10)


def test_logistic_regression_against_statsmodels():
    peer = sm.Logit(PEOPLE["y1"] - 1, sm.add_constant(PEOPLE["x"])).fit(disp=0)
    expected = peer.model.score_obs(peer.params) @ peer.cov_params()
    fit = mph.regress(PEOPLE, {mph.logits("y1"): "x"})
    assert_allclose(fit.influence(), expected, atol=1e-9)

    X = sm.add_constant(PEOPLE["x"]).to_numpy()[:, None, :]
    by_number = mph.regress_arrays(PEOPLE["y1"] - 1, None, [[-1, 1]], X)
    by_counts = mph.regress_arrays(np.eye(2)[PEOPLE["y1"] - 1] * 2, None, [[-1, 1]], X)
    assert_allclose(by_number.influence(), expected, atol=1e-9)
    assert_allclose(by_counts.influence(), expected / 2, atol=1e-9)

    p = peer.predict()
    slope = (p * (1 - p)) @ X[:, 0] / len(p)
    average = fit.estimate(mph.probabilities("y1")[1]).iloc[0]
    assert_allclose(average[["estimate", "se"]], [p.mean(), np.sqrt(slope @ peer.cov_params() @ slope)], rtol=1e-6)


def test_a_latent_class_quantity_against_differences_of_its_formula():
    """The share of class 1 among those with y1 = 1, averaged over a covariate."""
    fit = mph.latent_class(PEOPLE, 2, 3, variables=NAMES, covariates="x")

    def formula(params):
        second = np.mean(1 / (1 + np.exp(-params["class2:Intercept"] - params["class2:x"] * PEOPLE["x"])))
        joint = (1 - second) * params["y1=1|class1"], second * params["y1=1|class2"]
        return joint[0] / sum(joint)

    steps = 1e-6 * np.eye(len(fit.params))
    slope = np.array([formula(fit.params + step) - formula(fit.params - step) for step in steps]) / 2e-6
    found = fit.estimate(mph.probabilities("class", given="y1")[0]).iloc[0]
    assert_allclose(found[["estimate", "se"]], [formula(fit.params), np.sqrt(slope @ fit.cov_params() @ slope)], 1e-6)


def test_a_quantity_of_groups_that_differ_in_their_items():
    fit = mph.latent_class(PEOPLE, 1, variables=NAMES, groups="g", invariant=False)
    by_group = PEOPLE.groupby("g")["y2"]
    found = fit.estimate(mph.mean("y2", given="g"))
    assert_allclose(found["estimate"], by_group.mean())
    assert_allclose(found["se"], by_group.sem(ddof=0))


@pytest.mark.parametrize(
    "fitting",
    [
        lambda: on_table(HOMOGENEITY)(PEOPLE),
        lambda: on_table(HOMOGENEITY)(GAPPY),
        lambda: mph.regress(PEOPLE, LOGITS),
        lambda: mph.latent_class(PEOPLE[NAMES], 2, 3),
    ],
)
def test_the_size_of_the_blocks_changes_nothing(monkeypatch, fitting):
    fit = fitting()
    whole = fit.influence()
    monkeypatch.setattr(linearized, "_BLOCK_NUMBERS", 50)
    assert_allclose(fit.influence(), whole, atol=1e-14)
