"""Joint structures that are fitted on their junction tree."""

import json
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from bench.benchmarks.workloads import dropouts, panel
from bench.calibration import generators
from tests.conftest import REFERENCE

pytestmark = [
    pytest.mark.filterwarnings("ignore::mphsparse.CalibrationWarning"),
    pytest.mark.filterwarnings("ignore::mphsparse.BoundaryWarning"),
]

WAVES = ["y1", "y2", "y3", "y4"]
HOMOGENEITY = mph.marginal_homogeneity(WAVES)


def gappy(n=1500, waves=4, levels=3, seed=1):
    frame = dropouts(panel(n, waves, levels, seed=seed, drift=0.1), leave=0.05, leave_at_top=0.15, skip=0.1)
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < 0.03)


def table_of(frame):
    return mph.Table.from_frame(frame, missing="keep")


@pytest.mark.usefixtures("reference")
def test_the_reference_case():
    expected = json.loads((REFERENCE / "cases" / "chain_table_homogeneity.json").read_text())["expected"]
    table = table_of(dropouts(panel(2000, 20, 3, drift=0.1)))
    chain, homogeneity = mph.markov(table.names), mph.marginal_homogeneity(table.names)
    free, held = mph.fit(table, chain), mph.fit(table, chain & homogeneity)
    observed = free.with_covariance("observed")
    assert_allclose([free.loglik, held.loglik], [expected["loglik_free"], expected["loglik_homogeneous"]], 0, 1e-4)

    tests = {"lr": held.compare(free), "wald_sandwich": free.wald_test(homogeneity)}
    for name, test in (tests | {"wald_observed": observed.wald_test(homogeneity)}).items():
        assert (test.statistic, test.df) == (pytest.approx(expected[name], abs=1e-3), expected["df"])
    last = expected["last_mean"]
    for fit, se in (free, last["se_sandwich"]), (observed, last["se_observed"]):
        assert_allclose(fit.estimate(mph.mean("y20")).iloc[0, :2], [last["estimate"], se], rtol=1e-5)
    assert_allclose(held.params.iloc[:3], expected["common_margin"], atol=1e-5)


# On small tables it is the listed fit

STRUCTURES = {
    "chain": "y1*y2 + y2*y3 + y3*y4",
    "second order": "y1*y2*y3 + y2*y3*y4",
    "star": "y2*(y1 + y3 + y4)",
    "two parts": "y1*y2 + y3*y4",
    "cycle": "y1*y2 + y2*y3 + y3*y4 + y4*y1",
    "scores": "score(y1):score(y2) + symmetry(y2, y3) + y1 + y2 + y3*y4",
    "one left out": "y1*y2 + y2*y3",
}
RESTRICTIONS = {
    "none": mph.saturated(),
    "means": mph.equal(mph.mean("y1"), mph.mean("y3")),
    "far apart": mph.fixed(mph.correlation("y1", "y3"), 0.3),
    "odds ratios": mph.equal(mph.log_odds_ratios("y1", "y2", "global")),
}
ASKED = [mph.mean("y3"), mph.probabilities("y1", "y4")[2], mph.kappa("y2", "y4"), mph.logits("y2", given="y3")[1]]
ILL_POSED = [("two parts", "far apart"), ("scores", "odds ratios")]  # a contradiction, and a singular point
SMALL_MODELS = [(s, r) for s in STRUCTURES for r in RESTRICTIONS if (s, r) not in ILL_POSED]


def assert_same(on_tree, listed, asked=ASKED):
    assert type(on_tree) is mph.StructuredFit
    assert on_tree.converged
    assert (on_tree.loglik, on_tree.g2) == (pytest.approx(listed.loglik, abs=1e-6), pytest.approx(listed.g2, abs=1e-5))
    assert (on_tree.df, on_tree.n_params) == (listed.df, listed.n_params)
    assert_allclose(on_tree.with_covariance("observed").estimate(asked), listed.estimate(asked), atol=2e-6)


@pytest.mark.parametrize(("structure", "restriction"), SMALL_MODELS)
def test_with_missing_answers(structure, restriction):
    table = table_of(gappy())
    model = mph.loglinear(STRUCTURES[structure]) & RESTRICTIONS[restriction]
    on_tree, listed = mph.fit(table, model, route="junction-tree"), mph.fit(table, model)
    assert_same(on_tree, listed)
    assert_allclose(on_tree.fitted.to_array(), listed.fitted.to_array(), rtol=1e-5, atol=1e-6)
    assert_allclose(on_tree.influence(ASKED), listed.influence(ASKED), atol=1e-7)
    if restriction == "none":
        frames = [fit.params_frame().iloc[:, :2].replace([-np.inf, np.inf], np.nan) for fit in (on_tree, listed)]
        assert_allclose(*frames, atol=1e-5)
        assert list(on_tree.params.index) == list(listed.params.index)


@pytest.mark.parametrize("order", [0, 1, 2, 5])
def test_markov_is_a_shorthand(order):
    table = table_of(gappy(6000))
    terms = ["*".join(WAVES[start : start + order + 1]) for start in range(max(1, 4 - order))]
    listed = mph.fit(table, mph.loglinear(" + ".join(terms)) & HOMOGENEITY)
    assert_same(mph.fit(table, mph.markov(WAVES, order) & HOMOGENEITY), listed)
    assert mph.fit(table, mph.markov(WAVES, order) & HOMOGENEITY, route="listed").g2 == pytest.approx(listed.g2)


@pytest.mark.parametrize("sampling", [None, mph.Sampling(["g"])], ids=str)
def test_groups_and_strata(sampling):
    frame = gappy().assign(g=np.arange(1500) % 3 > 0).dropna(how="all", subset=WAVES)
    same = mph.equal(mph.mean("y4", given="g"))
    listed = mph.fit(table_of(frame), mph.loglinear("g*(y1*y2 + y2*y3 + y3*y4)") & same, sampling)
    on_tree = mph.fit(table_of(frame), mph.markov(WAVES, given="g") & same, sampling)
    assert_same(on_tree, listed, mph.probabilities("y3", given="g"))


def test_structural_zeros():
    frame = gappy()
    frame = frame[~((frame["y1"] == 1) & (frame["y2"] == 3)) & ~((frame["y2"] == 3) & (frame["y4"] == 1))]
    zeros = mph.structural_zeros([{"y1": 1, "y2": 3}, {"y2": 3, "y4": 1}])
    listed = mph.fit(table_of(frame), mph.loglinear(STRUCTURES["chain"]) & zeros)
    on_tree = mph.fit(table_of(frame), mph.markov(WAVES) & zeros)
    assert (on_tree.loglik, on_tree.n_params) == (pytest.approx(listed.loglik, abs=1e-6), listed.n_params)
    with pytest.raises(mph.DataError, match="structural zero"):
        mph.fit(table_of(gappy()), mph.markov(WAVES) & zeros)


def test_coarsened_answers():
    frame = gappy().astype(object)
    vague = (frame["y2"].isin([1, 2]) & (np.arange(len(frame)) % 4 == 0)).to_numpy()
    frame.loc[vague, "y2"] = "1 or 2"
    table = mph.Table.from_frame(frame, missing="keep", coarsened={"y2": {"1 or 2": [1, 2]}})
    listed = mph.fit(table, mph.loglinear(STRUCTURES["chain"]) & HOMOGENEITY)
    on_tree = mph.fit(table, mph.markov(WAVES) & HOMOGENEITY)
    assert_same(on_tree, listed)
    assert "lags" in on_tree.notes


@pytest.mark.parametrize("formula", ["U*(y1 + y2 + y3 + y4)", "U*(y1 + y2 + y3 + y4) + y1*y2"])
def test_latent_variables(formula):
    table = table_of(gappy(3000))
    fits = [
        mph.fit(table, mph.loglinear(formula), latent={"U": 2}, starts=3, route=r) for r in ("junction-tree", "auto")
    ]
    assert_same(*fits)


def test_inequalities():
    table = table_of(gappy())
    means = [mph.mean(wave) for wave in WAVES]
    model = mph.loglinear(STRUCTURES["chain"]) & mph.at_least(means[:2], means[1:3]) & mph.at_least(means[3], 1.5)
    on_tree = mph.fit(table, model, route="junction-tree")
    assert_same(on_tree, mph.fit(table, model))
    assert len(on_tree.active) == 2


# Large tables


def chain_loglik(frame):
    """The closed form for complete data."""
    total = (frame.iloc[:, 0].value_counts() * np.log(frame.iloc[:, 0].value_counts(normalize=True))).sum()
    for earlier, later in pairwise(frame):
        n = pd.crosstab(frame[earlier], frame[later]).to_numpy()
        total += (n * np.log(np.where(n > 0, n / n.sum(axis=1, keepdims=True), 1))).sum()
    return total


def homogeneous_loglik(frame, margin):
    """The most that a chain with this margin reaches, from the dual of each step's problem, which is convex."""
    levels = sorted(set(frame.to_numpy().ravel()))
    codes = frame.map(levels.index).to_numpy()
    size = len(levels)
    both_margins = np.tile(margin, 2)[1:]  # the first equation follows from the others
    total = np.log(margin[codes[:, 0]]).sum()
    for earlier, later in pairwise(codes.T):
        n = np.bincount(earlier * size + later, minlength=size**2) / len(codes)
        sums = np.hstack([np.repeat(np.eye(size), size, axis=0), np.tile(np.eye(size), (size, 1))])[:, 1:]
        x = np.repeat([0.0, 1.0], size)[1:]
        for weights in (n + barrier for barrier in 0.5 ** np.arange(2, 33) for _ in range(5)):
            z = sums @ x
            gradient = both_margins - weights / z @ sums
            step = -np.linalg.solve(sums.T * (weights / z**2) @ sums, gradient)
            x += step / max(1, 2 * np.max(-(sums @ step) / z))
        bound = both_margins @ x - 1 + n[n > 0] @ np.log((n / (sums @ x))[n > 0])
        total += len(codes) * bound - np.log(margin[earlier]).sum()
    return total


def test_school_leavers_with_empty_transitions(reference):
    frame = reference("mvad_wide.csv").filter(regex=r"^m\d")
    table = mph.Table.from_frame(frame)
    with pytest.warns(mph.BoundaryWarning, match="conditional probabilities are zero"):
        free = mph.fit(table, mph.markov(table.names))
    assert free.loglik == pytest.approx(chain_loglik(frame), abs=1e-5)
    share = (frame["m72"] == "EM").mean()
    found = free.estimate(mph.probabilities("m72")).loc["P(m72=EM)"]
    assert_allclose(found[:2], [share, np.sqrt(share * (1 - share) / 712)], rtol=1e-6)

    held = mph.fit(table, mph.markov(table.names) & mph.marginal_homogeneity(table.names))
    assert held.converged
    assert held.is_maximum
    levels = sorted(set(frame.to_numpy().ravel()))
    margin = held.estimate(mph.probabilities("m40"))["estimate"][[f"P(m40={level})" for level in levels]].to_numpy()
    assert held.loglik == pytest.approx(homogeneous_loglik(frame, margin), abs=0.01)


def test_a_log_linear_model_beyond_the_list_goes_to_its_tree():
    frame = panel(500, 40, 3)
    fit = mph.fit(mph.Table.from_frame(frame), mph.loglinear(" + ".join(f"{a}*{b}" for a, b in pairwise(frame))))
    assert (type(fit), fit.cov_type) == (mph.StructuredFit, "observed")
    assert fit.loglik == pytest.approx(chain_loglik(frame), abs=1e-6)


def test_latent_classes_of_many_items_agree_with_latent_class():
    frame = gappy(800, 14, 2)
    fit = mph.fit(table_of(frame), mph.loglinear(f"U*({' + '.join(frame)})"), latent={"U": 2}, starts=2)
    assert fit.loglik == pytest.approx(mph.latent_class(frame, 2, starts=2, missing="keep").loglik, abs=1e-6)


def test_a_mixture_removes_most_of_the_bias_of_dropping_out():
    whole = panel(8000, 8, 3, drift=0.1)
    seen = dropouts(whole, leave=0.02, leave_at_top=0.25, skip=0)
    fits = [mph.fit(table_of(seen), mph.markov(list(seen), classes=k), starts=3) for k in (1, 3)]
    biases = [fit.estimate(mph.mean("y8")).iloc[0, 0] - whole["y8"].mean() for fit in fits]
    assert abs(biases[1]) < abs(seen["y8"].mean() - whole["y8"].mean()) / 5 < abs(biases[0])
    assert "Try markov(..., order=1, classes=2)" in fits[0].notes["lags"]
    assert fits[1].estimate(mph.probabilities("class"))["estimate"].is_monotonic_decreasing


def test_results_do_not_depend_on_the_threads(threads):
    table = table_of(gappy(20_000, 12))
    found = []
    for number in 1, 3:
        threads(number)
        found.append(mph.fit(table, mph.markov(table.names)).bse)
    assert found[0].equals(found[1])


# Tests


def test_on_complete_data_the_test_is_hotellings_whatever_the_chain():
    frame = panel(300, 6, 3, drift=0.1)
    indicators = np.eye(3)[frame.to_numpy() - 1][:, :, :2]
    scores = np.diff(indicators, axis=1).reshape(300, -1)
    t2 = 300 * scores.mean(axis=0) @ np.linalg.solve(np.cov(scores.T), scores.mean(axis=0))
    for order in 1, 2:
        fit = mph.fit(table_of(frame), mph.markov(list(frame), order) & mph.marginal_homogeneity(list(frame)))
        assert fit.test("hotelling").statistic == pytest.approx(t2 * (300 - 10) / (10 * 299), rel=1e-6)


def test_the_likelihood_ratio_warns_where_the_structure_misleads_it():
    frame = panel(3000, 12, 3, trait=0.7, rho=0)
    table, chain = table_of(frame), mph.markov(list(frame))
    held = mph.fit(table, chain & mph.equal(mph.mean("y1"), mph.mean("y12")))
    with pytest.warns(mph.CalibrationWarning, match="vary otherwise than the structure says"):
        held.compare(mph.fit(table, chain))


def test_the_check_of_the_lags_passes_a_chain_and_names_a_higher_order():
    draw = generators.sticky(3000, 8, generators.even(3), 0.4)
    true, returning = (table_of(dropouts(draw(np.random.default_rng(0), effect))) for effect in (0.0, 0.15))
    assert "lags" not in mph.fit(true, mph.markov(true.names)).notes
    assert "order=2, classes=1" in mph.fit(returning, mph.markov(true.names)).notes["lags"]


def test_nested_structures():
    table = table_of(gappy(6000))
    first, second = (mph.fit(table, mph.markov(WAVES, order)) for order in (1, 2))
    listed = [mph.fit(table, mph.loglinear(STRUCTURES[name])) for name in ("chain", "second order")]
    assert second.compare(first).df == 24
    assert first.compare(second).statistic == pytest.approx(listed[0].g2 - listed[1].g2)
    assert first.test("bootstrap", against=second, replicates=5).pvalue < 0.01
    with pytest.raises(mph.ModelError, match="not nested"):
        first.compare(mph.fit(table, mph.markov(["y1", "y3", "y2", "y4"])))
    with pytest.raises(mph.ModelError, match="between numbers of classes"):
        first.compare(mph.fit(table, mph.markov(WAVES, classes=2), starts=1))


def test_a_level_that_nobody_chose_takes_no_df_and_has_no_transitions():
    frame = gappy()
    with_spare = mph.Table.from_frame(frame, missing="keep", levels=[1, 2, 3, 4])
    fits = [mph.fit(table, mph.markov(WAVES) & HOMOGENEITY) for table in (with_spare, table_of(frame))]
    assert fits[0].test().df == 6
    assert fits[0].test().pvalue == pytest.approx(fits[1].test().pvalue, rel=1e-4)
    transitions = fits[0].wave_transitions()
    assert transitions.loc[("y2", 4)].isna().all(axis=None)
    assert transitions.loc[("y2", 1, 4), "estimate"] == 0


def test_a_wave_that_nobody_answered_is_not_estimated():
    table = mph.Table.from_frame(gappy().assign(y4=np.nan), missing="keep", levels=[1, 2, 3])
    fit = mph.fit(table, mph.markov(WAVES))
    assert "y4 after y3=1" in fit.notes["unseen"]
    with pytest.warns(mph.BoundaryWarning, match=r"do not determine mean\(y4\)"):
        assert fit.estimate([mph.mean("y3"), mph.mean("y4")])["se"].isna().tolist() == [False, True]


def test_a_wave_that_was_never_asked_is_no_saddle_and_takes_no_df():
    """With a free step through it, the waves on either side can have any table, as if it were not there."""
    frame = gappy()
    table = mph.Table.from_frame(frame.assign(y3=np.nan), missing="keep", levels=[1, 2, 3])
    others = ["y1", "y2", "y4"]
    fit = mph.fit(table, mph.markov(WAVES))
    assert fit.loglik == pytest.approx(mph.fit(table_of(frame[others]), mph.markov(others)).loglik, abs=1e-5)
    assert fit.wald_test(HOMOGENEITY).df == mph.fit(table, HOMOGENEITY).test().df == 4


def test_what_the_data_do_not_identify_takes_no_df():
    frame = gappy()
    vague = frame.assign(y2=[(1, 2) if answer in (1, 2) else answer for answer in frame["y2"]])
    table = mph.Table.from_frame(vague, missing="keep", levels=[1, 2, 3])
    assert mph.fit(table, mph.markov(WAVES) & HOMOGENEITY).test().df == 5
    assert mph.fit(table, mph.markov(WAVES)).wave_margins().loc["y2", "observed"].isna().all()

    groups = frame.assign(g=np.arange(len(frame)) % 2).dropna(how="all", subset=WAVES)
    groups.loc[groups["g"] == 1, "y4"] = np.nan
    same = mph.equal(*(mph.mean(wave, given="g") for wave in WAVES))
    assert mph.fit(table_of(groups), mph.markov(WAVES, given="g") & same).test().df == 3 + 2


def test_a_hypothesis_may_add_a_level_to_a_wave():
    frame = gappy().replace({"y1": {3: 2}})
    stated = mph.Table.from_frame(frame, missing="keep", levels=[1, 2, 3])
    free, held = (mph.fit(table_of(frame), mph.markov(WAVES) & model) for model in (mph.saturated(), HOMOGENEITY))
    right = mph.fit(stated, mph.markov(WAVES)).wald_test(HOMOGENEITY)
    assert free.wald_test(HOMOGENEITY).statistic == pytest.approx(right.statistic)
    assert held.compare(free).statistic == pytest.approx(2 * (free.loglik - held.loglik), abs=1e-5)


@pytest.mark.parametrize("estimator", ["ml", "wls"])
def test_a_wave_that_one_subject_answered_warns(estimator):
    frame = gappy()
    frame.loc[frame["y4"].dropna().index[1:], "y4"] = np.nan
    table = mph.Table.from_frame(frame, missing="keep", levels=[1, 2, 3])
    model = mph.equal(*map(mph.mean, WAVES)) & (mph.markov(WAVES) if estimator == "ml" else mph.saturated())
    with pytest.warns(mph.MphWarning, match=r"very few subjects answered 'y4' \(1\)"):
        fit = mph.fit(table, model, estimator=estimator)
    with pytest.warns(mph.CalibrationWarning, match="may not hold its size"):
        fit.test()


def test_wave_margins_and_a_pickle():
    frame = gappy()
    fit = pickle.loads(pickle.dumps(mph.fit(table_of(frame), mph.markov(WAVES))))
    margins = fit.wave_margins().loc["y3"]
    assert_allclose(margins["observed"], frame["y3"].value_counts(normalize=True).sort_index())
    assert_allclose(margins["estimate"], fit.estimate(mph.probabilities("y3"))["estimate"])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda t: mph.fit(t, mph.markov(t.names, 9)), mph.TooLargeError, "too wide.*'y1', 'y2'"),
        (lambda t: mph.fit(t, mph.markov(t.names[:5])), mph.ModelError, "also has 'y6'.*given="),
        (lambda t: mph.fit(t, mph.markov([*t.names, "y13"])), mph.ModelError, "no variable 'y13'"),
        (lambda t: mph.fit(t, mph.markov(t.names, classes=2), latent={"U": 2}), mph.ModelError, "no latent="),
        (lambda t: mph.fit(t, mph.markov(t.names), mph.Sampling(fixed="none")), mph.ModelError, "only fixed strata"),
        (lambda t: mph.fit(t, mph.markov(t.names), mph.Sampling(["y2"])), mph.DataError, "observed in every row"),
        (lambda t: mph.markov(["y1"]), mph.ModelError, "at least two waves"),
        (lambda t: mph.markov(t.names, -1), mph.MphError, "order must be"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(table_of(gappy(200, 12)))
