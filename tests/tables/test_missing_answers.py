"""Marginal models with missing answers or latent variables."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mphsparse as mph
from bench.benchmarks.workloads import classes
from tests.marks import classical_values


def with_dropouts(n, waves, levels):
    """Those who gave the last answer leave more often, which is missing at random but not completely."""
    frame, rng = mph.datasets.simulated_panel(n, waves, levels).astype(float), np.random.default_rng(1)
    for before, wave in zip(frame.columns, frame.columns[1:], strict=False):
        frame.loc[frame[before].isna() | (rng.random(n) < np.where(frame[before] == levels, 0.5, 0.05)), wave] = np.nan
    return frame


def test_homogeneity_of_two_waves_against_a_direct_likelihood():
    frame = with_dropouts(500, 2, 2)
    y, gone = (
        pd.crosstab(frame.y1, frame.y2).to_numpy(),
        frame.y1[frame.y2.isna()].value_counts().sort_index().to_numpy(),
    )

    def loss(v):  # P(y = 1) and the probability of each kind of change
        p = np.array([[v[0] - v[1], v[1]], [v[1], 1 - v[0] - v[1]]])
        return -(y * np.log(p)).sum() - gone @ np.log(p.sum(axis=1))

    peer = optimize.minimize(loss, [0.5, 0.1], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-12})
    steps = 1e-4 * np.eye(2)
    hessian = [
        [sum(s * t * loss(peer.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-8 for a in steps]
        for b in steps
    ]
    first = y.sum(axis=1) + gone
    free = first @ np.log(first / 500) + (y * np.log(y / y.sum(axis=1, keepdims=True))).sum()
    fit = mph.fit(mph.Table.from_frame(frame, missing="keep"), mph.marginal_homogeneity(["y1", "y2"]))
    assert (fit.loglik, fit.g2, fit.df) == pytest.approx((-peer.fun, 2 * (free + peer.fun), 1), abs=1e-6)
    assert (fit.params.iloc[0], fit.bse.iloc[0]) == pytest.approx(
        (peer.x[0], np.linalg.inv(hessian)[0, 0] ** 0.5), rel=1e-5
    )
    assert "With missing answers" in str(pickle.loads(pickle.dumps(fit)).summary())


def test_dropout_biases_the_complete_rows_but_not_all_the_data():
    table = mph.Table.from_frame(with_dropouts(5000, 4, 3), missing="keep")
    model = mph.marginal_homogeneity(table.names)
    linear, logits = mph.fit(table, model), mph.fit(table, mph.equal([mph.logits(v, "global") for v in table.names]))
    assert linear.pvalue > 0.01 > 1e-6 > mph.fit(table.complete(), model).pvalue
    assert (logits.g2, logits.df) == pytest.approx((linear.g2, 6), abs=1e-6)
    assert_allclose(logits.estimate(mph.mean("y4")), linear.estimate(mph.mean("y4")), rtol=1e-5)


def test_strata_and_given_variables():
    frame = with_dropouts(800, 3, 2).assign(g=np.arange(800) % 2)
    table, waves = mph.Table.from_frame(frame, missing="keep"), ["y1", "y2", "y3"]
    fit = mph.fit(table, mph.marginal_homogeneity(waves, given="g"), mph.Sampling(["g"]))
    apart = [
        mph.fit(mph.Table.from_frame(frame[g::2], waves, missing="keep"), mph.marginal_homogeneity(waves))
        for g in range(2)
    ]
    assert (fit.g2, fit.loglik) == pytest.approx(
        (apart[0].g2 + apart[1].g2, apart[0].loglik + apart[1].loglik), abs=1e-6
    )
    assert_allclose(fit.bse, [*apart[0].bse, *apart[1].bse], rtol=1e-6)
    a, b = (mph.fit(table, m) for m in (mph.equal(mph.mean("y1", given="y3")), mph.independence("y1", "y3")))
    assert a.g2 == pytest.approx(b.g2, abs=1e-6)
    with pytest.raises(mph.DataError, match="observed in every row"):
        mph.fit(table, mph.saturated(), mph.Sampling(["y3"]))


def test_what_was_never_seen_has_no_standard_error():
    frame = pd.DataFrame({"a": [1, 1, 1, 2, 2], "b": [1, 2, 2, None, None]})
    fit = mph.fit(mph.Table.from_frame(frame, missing="keep"), mph.saturated())
    assert_allclose(fit.estimate(mph.mean("a")).iloc[0, :2], [1.4, (0.24 / 5) ** 0.5])
    with pytest.warns(mph.BoundaryWarning, match="not identified"):
        assert fit.estimate(mph.mean("b"))["se"].isna().all()
    assert "agree with no complete row" in fit.notes["sparse"]


@pytest.mark.filterwarnings("ignore::mphsparse.BoundaryWarning")
@pytest.mark.parametrize("seed", range(4))
@classical_values
def test_a_latent_log_linear_model_is_a_latent_class_model(seed):
    frame = classes(1500, 4, 2, 2, seed).mask(np.random.default_rng(seed).random((1500, 4)) < 0.1)
    table = mph.Table.from_frame(frame, missing="keep")
    fit, peer = mph.fit(table, mph.loglinear("U*(y1 + y2 + y3 + y4)"), latent={"U": 2}), mph.latent_class(table, 2)
    assert (fit.loglik, fit.df, bool(fit.boundary)) == pytest.approx((peer.loglik, 6, bool(peer.boundary)), abs=1e-5)
    assert fit.estimate(mph.probabilities("U"))["se"].iloc[0] == pytest.approx(peer.bse["class1"], rel=1e-3)


def test_an_unidentified_latent_model_says_so():
    with pytest.warns(mph.MphWarning, match="not identified"):
        fit = mph.fit([[20, 5], [8, 30]], mph.independence(0, 1, given="U"), latent={"U": 2})
    assert fit.df == 0
    assert fit.g2 == pytest.approx(0, abs=1e-6)  # two classes can make any 2 x 2 table


def test_limits_and_other_uses_of_an_incomplete_table():
    table = mph.Table.from_frame(with_dropouts(100, 20, 5), missing="keep")
    with pytest.raises(mph.TooLargeError, match="the limit is 1,048,576"):
        mph.fit(table, mph.marginal_homogeneity(table.names))
    with pytest.raises(mph.DataError, match="complete"):
        table.margin(["y1", "y2"]).to_array()
    assert table.margin("y1").to_array().sum() == 100
    assert mph.Table.from_frame(table.to_frame(), count="count", missing="keep").to_frame().equals(table.to_frame())


def test_log_linear_parameters_with_dropouts():
    frame = with_dropouts(400, 2, 2)
    fit = mph.fit(mph.Table.from_frame(frame, missing="keep"), mph.loglinear("y1 + y2"))
    for wave in frame:  # under independence each wave has its own likelihood
        a, b = frame[wave].value_counts().sort_index()
        assert_allclose(
            fit.params_frame().filter(like=wave, axis=0).iloc[0, :2], [np.log(b / a), (1 / a + 1 / b) ** 0.5]
        )


def rotating_panel():
    """Nobody answers both the first wave and the last."""
    frame = mph.datasets.simulated_panel(600, 3, 3).astype(float)
    frame.loc[::2, "y1"] = frame.loc[1::2, "y3"] = np.nan
    return frame


@pytest.mark.parametrize(
    ("model", "df"),
    [
        (mph.saturated(), 0),
        (mph.loglinear("y1*y2 + y2*y3"), 0),
        (mph.loglinear("y1*y2 + y3"), 4),
        (mph.loglinear("y1 + y2 + y3"), 8),
        (mph.marginal_homogeneity(["y1", "y2", "y3"]), 4),
        (mph.independence("y1", "y2") & mph.independence("y1", "y3"), 4),
    ],
)
def test_df_counts_only_what_the_observed_margins_can_test(model, df):
    fit = mph.fit(mph.Table.from_frame(rotating_panel(), missing="keep"), model)
    assert fit.df == df
    assert "never observed together" in fit.notes["df"]


def test_df_when_a_stratum_skips_a_wave():
    frame = mph.datasets.simulated_panel(600, 2, 3).astype(float).assign(g=np.arange(600) % 2)
    frame.loc[frame.g == 1, "y2"] = np.nan
    table, model = mph.Table.from_frame(frame, missing="keep"), mph.loglinear("g*y1 + g*y2")
    fit = mph.fit(table, model, mph.Sampling(["g"]))
    assert fit.df == 4
    assert fit.g2 == pytest.approx(stats.chi2_contingency(pd.crosstab(frame.y1, frame.y2), lambda_=0)[0])


@pytest.mark.filterwarnings("ignore::mphsparse.BoundaryWarning")
def test_a_latent_variable_links_waves_that_are_never_seen_together():
    frame = classes(900, 4, 3, 2, 1).astype(float)
    frame.loc[::2, "y1"] = frame.loc[1::2, "y4"] = np.nan
    table = mph.Table.from_frame(frame, missing="keep")
    fit = mph.fit(table, mph.loglinear("U*(y1 + y2 + y3 + y4)"), latent={"U": 2}, starts=2)
    assert (fit.df, fit.identified) == (26 + 26 - 8 - 17, True)


@pytest.mark.parametrize("use", [lambda t: mph.fit(t, mph.saturated()), mph.partly_classified])
def test_a_wave_that_nobody_answered(use):
    with pytest.raises(mph.DataError, match="Nobody answered 'y3'"):
        use(mph.Table.from_frame(with_dropouts(50, 2, 2).assign(y3=np.nan), missing="keep"))


def test_a_partly_classified_table_is_matched_by_name():
    frame = with_dropouts(300, 2, 3)
    model = mph.partly_classified(mph.Table.from_frame(frame, missing="keep"))
    fit = mph.fit(mph.Table.from_frame(frame[["y2", "y1"]], missing="keep"), model, starts=1)
    right = pd.crosstab(frame.y1, frame.y2, normalize="index").mul(frame.y1.value_counts(normalize=True), axis=0)
    assert_allclose(fit.params, right.to_numpy().ravel(), atol=1e-8)
