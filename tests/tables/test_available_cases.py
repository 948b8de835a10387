"""Weighted least squares with missing answers."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mphsparse as mph
from mphsparse.tables.results.available_case_fit import AvailableCaseFit
from mphsparse.tables.structure import answered_margins
from mphsparse.tables.structure.available_model import AvailableModel

N = 1500
WAVES = ["y1", "y2", "y3", "y4"]
RNG = np.random.default_rng(3)
FULL = mph.datasets.simulated_panel(N, 4, 3).assign(g=RNG.integers(3, size=N), h=RNG.integers(2, size=N))
SEEN = FULL.mask(RNG.random(FULL.shape) < [0.05, 0.2, 0.3, 0.4, 0.0, 0.2])
SAME = mph.marginal_homogeneity(WAVES)
MEANS = [mph.mean(wave) for wave in WAVES]


def wls(model=None, frame=SEEN, sampling=None, **options):
    table = mph.Table.from_frame(frame, missing="keep", **options)
    return mph.fit(table, mph.saturated() if model is None else model, sampling, estimator="wls")


def values(fit, quantity):
    return fit.estimate(quantity)["estimate"].to_numpy()


def test_pairwise_statistics_are_those_of_pandas():
    fit = wls()
    assert isinstance(fit, mph.LeastSquaresFit)
    means = fit.estimate(MEANS)
    assert_allclose(means["estimate"], SEEN[WAVES].mean())
    assert_allclose(means["se"], SEEN[WAVES].sem(ddof=0))
    pair = SEEN[["y2", "y4"]].dropna()
    assert_allclose(values(fit, mph.correlation("y2", "y4")), SEEN.corr().loc["y2", "y4"])
    assert_allclose(values(fit, mph.covariance("y2", "y4")), pair.cov(ddof=0).iloc[0, 1])
    assert_allclose(values(fit, mph.kendall_tau("y2", "y4")), SEEN.corr("kendall").loc["y2", "y4"])
    assert_allclose(values(fit, mph.mean("y3", given=["h", "g"])), SEEN.groupby(["h", "g"])["y3"].mean())

    variances = SEEN[WAVES].var(ddof=0).sum()
    shared = sum(SEEN[[a, b]].dropna().cov(ddof=0).iloc[0, 1] for a, b in combinations(WAVES, 2))
    assert_allclose(values(fit, mph.cronbach_alpha(WAVES)), 4 / 3 * (1 - variances / (variances + 2 * shared)))


@pytest.mark.parametrize(
    "quantity",
    [
        mph.kappa("y2", "y4", "linear"),
        mph.kappa("y2", "y4", given="h"),
        mph.goodman_kruskal_tau("y2", "y4"),
        mph.log_odds_ratios("y2", "y4", given="h"),
        mph.mokken_hij(["y2", "y4"]),
    ],
)
def test_a_measure_of_a_pair_is_that_of_those_who_answered_both(quantity):
    names = ["y2", "y4", *quantity.measures[0].given]
    expected = mph.fit(mph.Table.from_frame(SEEN[names].dropna()), mph.saturated()).estimate(quantity)
    pd.testing.assert_frame_equal(wls().estimate(quantity), expected)


def test_counts_of_different_margins_have_one_total():
    def ratio(margins, a, b):
        return margins.counts(a).sum(-1) + margins.counts(a, b).sum((1, 2)) - margins.counts()

    found = values(wls(), mph.Formula.of(ratio, ["y2", "y4"], "h"))
    assert_allclose(found, N * SEEN["h"].value_counts(normalize=True).sort_index())


@pytest.mark.parametrize("batch", [2, 200])
def test_equal_means_are_generalized_least_squares(batch, monkeypatch):
    monkeypatch.setattr(answered_margins, "_BATCH", batch)
    y = SEEN[WAVES]
    influence = ((y - y.mean()) / y.count()).fillna(0).to_numpy()
    weights = np.linalg.inv(influence.T @ influence)
    common = weights.sum(0) @ y.mean() / weights.sum()
    wald = (y.mean() - common) @ weights @ (y.mean() - common)

    fit = wls(mph.equal(*MEANS))
    assert_allclose([fit.params.iloc[0], fit.bse.iloc[0]], [common, weights.sum() ** -0.5])
    assert_allclose([fit.wald, fit.pvalue, fit.test().pvalue], [wald, *[stats.chi2.sf(wald, 3)] * 2])
    assert_allclose(fit.influence().iloc[:, 0], influence @ weights.sum(0) / weights.sum(), atol=1e-12)
    assert_allclose(values(fit, MEANS), common)
    assert wls().wald_test([MEANS[0] - other for other in MEANS[1:]]).statistic == pytest.approx(wald)
    assert_allclose(pickle.loads(pickle.dumps(fit)).bse, fit.bse)
    assert "completely at random" in str(fit.summary())


def test_influence_is_the_derivative_by_a_count():
    quantity = [mph.cronbach_alpha(WAVES, given="h"), mph.mokken_h(WAVES), mph.logits("y3", given="h")]
    influence = wls().influence(quantity)
    for row in range(4):
        step = 1e-3 * (np.arange(N) == row)
        up, down = (values(wls(frame=SEEN.assign(n=1 + sign * step), count="n"), quantity) for sign in (1, -1))
        assert_allclose(influence.iloc[row], (up - down) / 2e-3, atol=1e-9)


PAIRS = [["y1", "y2"], ["y2", "y3"], ["y3", "y4"]]


@pytest.mark.parametrize(
    ("model", "sampling"),
    [
        (SAME, None),
        (SAME & mph.equal(*MEANS), mph.Sampling(fixed="none")),
        (mph.marginal_homogeneity(PAIRS), None),
        (mph.marginal_homogeneity(WAVES, given="g"), mph.Sampling("g")),
        (mph.equal(mph.cronbach_alpha(WAVES, given="g")), mph.Sampling("g")),
        (mph.equal(*(mph.kappa(*pair) for pair in PAIRS)), None),
        (mph.linear([mph.logits(wave, kind="global") for wave in WAVES], "level + score(item)"), None),
        (mph.loglinear("y1*g + g*y4", margin=["y1", "g", "y4"]), None),
        (mph.fixed(mph.mean("y1"), 2.0), mph.Sampling("g")),
    ],
)
def test_on_complete_data_it_is_the_usual_fit(model, sampling):
    table = mph.Table.from_frame(FULL)
    usual = mph.fit(table, model, sampling, estimator="wls")
    fit = AvailableCaseFit(model, usual.sampling, AvailableModel.of(table, model, usual.sampling))
    assert (fit.df, fit.n_params) == (usual.df, usual.n_params)
    assert fit.wald == pytest.approx(usual.wald)
    quantity = [mph.mean("y1", given="g"), mph.kappa("y1", "y4", given="g")]
    pd.testing.assert_frame_equal(fit.estimate(quantity), usual.estimate(quantity), check_exact=False)
    assert_allclose(fit.influence(quantity), usual.influence(quantity), atol=1e-10)
    if usual.has_params:
        assert_allclose(fit.params, usual.params)
        assert_allclose(fit.cov_params(), usual.cov_params(), atol=1e-12)


def test_implied_constraints_count_for_nothing_in_any_order():
    pairs = mph.marginal_homogeneity(PAIRS)
    first, second = wls(pairs & SAME), wls(SAME & pairs)
    assert first.df == second.df == mph.fit(mph.Table.from_frame(FULL), pairs).df
    assert first.wald == pytest.approx(second.wald)


def test_many_strata_add_up():
    frame = mph.datasets.simulated_panel(6000, 2, 3).assign(g=np.arange(6000) % 80)
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < [0.1, 0.2, 0])
    fit = wls(mph.zero(mph.mean("y1", given="g") - mph.mean("y2", given="g")), frame, mph.Sampling("g"))
    groups = frame.groupby("g")
    influence = ((frame[["y1", "y2"]] - groups.transform("mean")) / groups.transform("count")).fillna(0)
    variances = ((influence["y1"] - influence["y2"]) ** 2).groupby(frame["g"]).sum()
    assert fit.wald == pytest.approx(((groups["y1"].mean() - groups["y2"].mean()) ** 2 / variances).sum())
    assert fit.test().method == "box"
    assert np.isfinite(fit.estimate(mph.mean("y1", given="g"), calibrated=True).to_numpy()).all()


def test_a_long_scale_lists_no_cells():
    frame = mph.datasets.simulated_panel(400, 30, 5)
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.1)
    C = frame.cov().to_numpy()
    found = wls(frame=frame).estimate(mph.cronbach_alpha(list(frame))).iloc[0]
    assert found["estimate"] == pytest.approx(30 / 29 * (1 - np.trace(C) / C.sum()), abs=1e-4)
    assert 0 < found["se"] < 0.01


def test_alphas_of_a_long_scale_in_groups():
    items = mph.datasets.simulated_panel(900, 26, 3)
    frame = items.mask(np.random.default_rng(0).random(items.shape) < 0.1).assign(g=np.arange(900) % 3)
    alphas = mph.cronbach_alpha(list(items), given="g")
    own = wls(frame=frame).estimate(alphas)
    weights = own["se"] ** -2
    fit = wls(mph.equal(alphas), frame)
    assert fit.df == 2
    assert fit.wald == pytest.approx(weights @ (own["estimate"] - np.average(own["estimate"], weights=weights)) ** 2)


def test_a_level_that_nobody_chose_is_not_tested():
    fit = wls(SAME, levels=dict.fromkeys(WAVES, (1, 2, 3, 4)))
    assert (fit.df, fit.test().df) == (9, 6)
    assert fit.wald == pytest.approx(wls(SAME).wald)
    with pytest.warns(mph.BoundaryWarning, match="y1"):
        assert np.isnan(fit.estimate(mph.logits("y1"))["se"]).tolist() == [False, False, True]


def test_the_working_fit_pools_a_level_that_one_wave_lacks():
    frame = SEEN[:80].assign(y4=SEEN["y4"].replace(3, 2))
    found = wls(SAME, frame).estimate(mph.probabilities("y1"), calibrated=True)
    assert_allclose(
        found["estimate"], frame[WAVES].melt()["value"].value_counts(normalize=True).sort_index(), atol=1e-4
    )


def sparse_scale(n, items):
    frame = mph.datasets.simulated_panel(n, items, 5)
    return mph.Table.from_frame(frame.mask(np.random.default_rng(0).random(frame.shape) < 0.15), missing="keep")


def test_a_free_joint_that_degenerates_names_the_ways_out():
    ways_out = r"estimator='wls'.*markov\("
    with pytest.warns(mph.MphWarning, match=f"degenerates.*{ways_out}"):
        fit = mph.fit(sparse_scale(100, 5), mph.saturated())
    with pytest.warns(mph.BoundaryWarning, match=ways_out):
        fit.estimate(mph.mean("y1"))
    with pytest.raises(mph.TooLargeError, match=ways_out):
        mph.fit(sparse_scale(100, 10), mph.saturated())
    with pytest.raises(mph.TooLargeError, match=ways_out):
        mph.fit(sparse_scale(60_000, 7), mph.saturated())
    assert mph.fit(sparse_scale(1000, 3), mph.saturated()).warnings() == {}


def test_what_cannot_be_done_is_refused():
    with pytest.raises(mph.ModelError, match="Nobody answered all of 'y1', 'y2'"):
        wls(frame=SEEN.assign(y1=SEEN["y1"].where(SEEN["y2"].isna()))).estimate(mph.kappa("y1", "y2"))
    with pytest.raises(mph.DataError, match="strata"):
        wls(sampling=mph.Sampling("h"))
    with pytest.raises(mph.InfeasibleError):
        wls(mph.fixed(MEANS[0], 2.0) & mph.fixed(MEANS[0], 2.1))
    with pytest.raises(mph.ModelError, match="named quantities"):
        wls(mph.FunctionModel(lambda m: m[0] - m[1]))
    with pytest.raises(mph.ModelError, match="inequalities"):
        wls(mph.at_least(MEANS[0], 2.0))
    with pytest.raises(mph.ModelError, match="singular"):
        wls(SAME, SEEN[:6], levels=dict.fromkeys(WAVES, (1, 2, 3)))
    with pytest.raises(mph.DataError, match="no coarsened answers"):
        wls(frame={"a": [1, 2, 3, (1, 2)]})
    with pytest.raises(mph.DataError, match="structural zero"):
        wls(mph.structural_zeros([{"y1": 1, "y2": 1}]))
    with pytest.warns(mph.SamplingWarning):
        wls(sampling=mph.Sampling("g")).estimate(MEANS[0])
