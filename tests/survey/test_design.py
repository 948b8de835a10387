"""Reading a design: its closed forms, its kinds of data frame, and its errors."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mphsparse as mph
from mphsparse import SurveyDesign
from tests.survey.samples import DESIGN, FAMILIES, HOMOGENEITY, SHARES, WAVES, as_long, sample, with_jackknife

FRAME = sample(size=20)
MEAN = mph.mean("y2")


def mean_of(frame, design, **options):
    fit = mph.fit(mph.Table.from_frame(frame, "y2", design=design, **options), mph.saturated())
    return fit.estimate(MEAN).iloc[0]


def test_without_a_design_column_it_is_the_t_interval():
    found = mean_of(FRAME, SurveyDesign())
    assert_allclose(found[["lower", "upper"]], stats.ttest_1samp(FRAME["y2"], 0).confidence_interval())


def test_population_counts_imply_the_weights_and_the_correction():
    frame = FRAME.assign(size=1000.0 * (FRAME["stratum"] + 1))
    strata = frame.groupby("stratum").agg(N=("size", "first"), n=("y2", "size"), m=("y2", "mean"), v=("y2", "var"))
    shares = strata["N"] / strata["N"].sum()
    variance = (shares**2 * (1 - strata["n"] / strata["N"]) * strata["v"] / strata["n"]).sum()
    found = mean_of(frame, SurveyDesign(strata="stratum", population="size"))
    assert_allclose(found[["estimate", "se"]], [shares @ strata["m"], np.sqrt(variance)])


def test_a_stratum_that_was_taken_whole_is_not_lonely():
    frame = FRAME[(FRAME["stratum"] > 0) | (FRAME["psu"] == 0)]
    frame = frame.assign(N=np.where(frame["stratum"] == 0, 1, 1e15))
    found = mean_of(frame, SurveyDesign("w", "stratum", "psu", "N"))
    assert_allclose(found, mean_of(frame, SurveyDesign("w", "stratum", "psu", lonely="remove")))


def test_labels_of_clusters_are_read_within_their_strata():
    frame = FRAME.assign(
        psu=(FRAME["psu"] % 5).map("abcde".__getitem__), a=FRAME["stratum"] % 2, b=FRAME["stratum"] // 2
    )
    assert_allclose(mean_of(frame, SurveyDesign("w", ["a", "b"], "psu")), mean_of(FRAME, DESIGN))


@pytest.mark.parametrize(("kind", "factor"), [("brr", 1 / 8), ("bootstrap", 1 / 7)])
def test_replicates_by_their_definition(kind, factor):
    multipliers = 2.0 * np.random.default_rng(0).integers(2, size=(8, 30))[:, FRAME["psu"]]
    frame = FRAME.assign(**{f"r{j}": FRAME["w"] * own for j, own in enumerate(multipliers)})
    means = [np.average(frame["y2"], weights=frame[f"r{j}"]) for j in range(8)]
    found = mean_of(frame, SurveyDesign("w", replicates=frame.filter(regex=r"r\d").columns, replicate_type=kind))
    assert found["se"] == pytest.approx(np.sqrt(factor * np.sum((np.array(means) - found["estimate"]) ** 2)))


def test_a_replicate_that_cannot_be_fitted_is_linearized_with_a_warning():
    frame, design = with_jackknife(FRAME.assign(rare=(FRAME["psu"] == 3) * 1))
    fit = mph.regress(frame, {mph.logits("g"): "rare"}, design=design)
    with pytest.warns(mph.ConvergenceWarning, match="In 1 of the 30 replicates"):
        assert np.isfinite(fit.bse).all()


def test_an_estimate_that_rests_on_few_clusters_warns():
    frame = FRAME.assign(region=(FRAME["psu"] < 2) * 1)
    fit = mph.fit(mph.Table.from_frame(frame, ["region", "y2"], design=DESIGN), mph.saturated())
    for quantity in (mph.mean("y2", given="region"), mph.probabilities("y2", given="region")):
        with pytest.warns(mph.CalibrationWarning, match=r"region=1\) rests on so few clusters"):
            fit.estimate(quantity, calibrated=True)
    regression = mph.regress(frame, {mph.logits("g"): "region + x"}, design=DESIGN)
    with pytest.warns(mph.CalibrationWarning, match="an estimate rests on so few clusters"):
        regression.wald_test("region")
    assert 0 < regression.wald_test("x").pvalue < 1


def test_the_threads_change_no_replicate(threads):
    frame, design = with_jackknife(sample(size=200))
    found = []
    for n_threads in (1, 2):
        threads(n_threads)
        found.append(FAMILIES["classes"][0](frame, design=design).bse)
    assert found[0].equals(found[1])


def test_the_design_columns_are_no_variables_by_default():
    frame = FRAME[[*WAVES, "w", "stratum", "psu"]]
    table = mph.Table.from_frame(frame, design=DESIGN)
    assert (table.names, table.design, table.total) == (tuple(WAVES), DESIGN, pytest.approx(frame["w"].sum()))
    assert mph.latent_class(frame, 2, starts=1, design=DESIGN).profiles.index.unique("item").tolist() == WAVES
    long = as_long(frame)
    assert len(mph.latent_markov(long, 2, starts=1, subject="id", time="wave", design=DESIGN).profiles) == 3


def test_a_table_keeps_its_design_wherever_it_goes():
    table = mph.Table.from_frame(FRAME, [*WAVES, "g"], design=DESIGN)
    expected = mean_of(FRAME, DESIGN)
    held = mph.fit(table, HOMOGENEITY)
    for own in (table.margin("y2"), table.complete(), pickle.loads(pickle.dumps(table)), held.table):
        assert_allclose(mph.fit(own, mph.saturated()).estimate(MEAN).iloc[0], expected)
    model = {mph.logits("y2"): "g"}
    assert_allclose(mph.regress(table, model).bse, mph.regress(FRAME, model, design=DESIGN).bse, rtol=1e-6)
    by_table, by_frame = mph.latent_class(table, 2, 2, variables=WAVES), FAMILIES["classes"][0](FRAME, design=DESIGN)
    assert_allclose(by_table.bse, by_frame.bse, rtol=1e-5)


def test_long_data_give_the_table_of_the_wide():
    long = as_long(FRAME).sample(frac=1, random_state=0)
    long = long.assign(w=long["w"].where(long["wave"] == 2), id="p" + long["id"].astype(str))  # it need stand only once
    table = mph.Table.from_long(long, ["stratum", "id"], "wave", "y", design=DESIGN)
    assert_allclose(mph.fit(table, mph.saturated()).estimate(mph.mean("y_2")).iloc[0], mean_of(FRAME, DESIGN))


def test_other_frames_blank_rows_and_a_repeated_index():
    expected = mean_of(FRAME, DESIGN)
    with_blanks = FRAME.reindex(range(-2, len(FRAME) + 2))
    for frame in (pl.from_pandas(FRAME), FRAME.to_dict("list"), with_blanks, FRAME.set_index("g", drop=False)):
        assert_allclose(mean_of(frame, DESIGN), expected)
    for family in ("regression", "classes"):
        make = FAMILIES[family][0]
        assert_allclose(make(with_blanks, design=DESIGN).bse, make(FRAME, design=DESIGN).bse, rtol=1e-6)


def test_rows_that_are_dropped_stay_in_the_design():
    is_gone = (FRAME["psu"] == 0) | (FRAME["draw"] < 0.2)
    frame = FRAME.assign(x=FRAME["x"].mask(is_gone), kept=~is_gone)
    make = FAMILIES["regression"][2]
    dropped = make(frame, design=DESIGN, missing="drop")
    assert (dropped.nobs, dropped.n_dropped, dropped.design_df) == ((~is_gone).sum(), is_gone.sum(), 23)
    assert_allclose(dropped.bse, make(frame, design=SurveyDesign("w", "stratum", "psu", domain="kept")).bse)
    assert not np.allclose(dropped.bse, make(frame[~is_gone], design=DESIGN).bse, rtol=1e-3)


def test_predictions_are_on_the_design_df():
    fit = mph.regress(FRAME, {mph.logits("g"): "x"}, design=DESIGN)
    found = fit.predict({"x": [0.0]}, mph.logits("g")).iloc[0]
    assert_allclose(found, fit.params_frame().iloc[0][["estimate", "se", "lower", "upper"]])
    assert fit.wald_test("x").pvalue == pytest.approx(fit.pvalues.iloc[1])
    assert fit.pvalues.iloc[1] == pytest.approx(2 * stats.t.sf(abs(fit.tvalues.iloc[1]), 24))


def test_an_adjusted_residual_is_the_z_of_its_difference():
    table = mph.Table.from_frame(FRAME, ["y1", "g"], design=DESIGN)
    fit = mph.fit(table, mph.independence("y1", "g"))
    free = mph.fit(table, mph.saturated())
    margins = mph.quantity(lambda p: (p - p.sum(1, keepdims=True) * p.sum(0, keepdims=True)).ravel(), ["y1", "g"])
    differences = free.estimate(margins)
    assert_allclose(fit.residuals(), differences["estimate"] / differences["se"], rtol=1e-5)
    assert_allclose(fit.residuals(margin=["y1", "g"]), fit.residuals())


def test_more_constraints_than_design_df():
    frame = sample(strata=4, clusters=2, size=100)
    fit = mph.fit(mph.Table.from_frame(frame, WAVES, design=DESIGN), HOMOGENEITY)
    assert 0 < fit.test().pvalue < 1
    assert (fit.test().n_constraints, fit.design_df, fit.tests.index[0]) == (6, 4, "rao-scott")
    assert np.isnan(fit.wald)
    for method in ("wald", "adjusted-wald"):
        with pytest.raises(mph.ModelError, match="6 constraints outnumber the design's 4 degrees of freedom"):
            fit.test(method)
    with pytest.raises(mph.ModelError, match="outnumber"):
        mph.fit(fit.table, mph.saturated()).wald_test([mph.logits(wave) for wave in WAVES])


def changed(name, value, row=7):
    column = FRAME[name].astype(object if isinstance(value, str) else float)
    return FRAME.assign(**{name: column.mask(FRAME.index == row, value)})


BAD_DATA = [
    (changed("w", -1.0), {}, "weight in column 'w' is negative in 1 of the rows, the first being row 7"),
    (changed("w", np.nan), {}, "weight in column 'w' is missing"),
    (changed("w", np.inf), {}, "weight in column 'w' is infinite"),
    (changed("w", "1,5"), {}, "weight in column 'w' is no number"),
    (FRAME.assign(w=0.0), {}, "Every weight in column 'w' is zero"),
    (changed("stratum", np.nan), {}, "stratum in column 'stratum' is missing"),
    (changed("stratum", " "), {}, "stratum in column 'stratum' is missing"),
    (changed("psu", np.nan), {}, "cluster in column 'psu' is missing"),
    (changed("psu", "0.0 ").astype({"psu": str}).replace({"0": "0.0"}), {}, "Spell each cluster in one way"),
    (FRAME.drop(columns="psu"), {}, "cluster="),
    (FRAME.assign(N=4), {"population": "N"}, "smaller than its sample where stratum=0: it has 4 units, and 5 were"),
    (FRAME.assign(N=0.1), {"population": "N"}, "not a sampling fraction"),
    (FRAME.assign(N=FRAME["psu"] + 10), {"population": "N"}, "population count 'N' is both"),
    (FRAME.assign(N=9, M=2), {"population": ["N", "M"]}, "'M' is smaller than its sample where stratum=0, psu=0"),
    (FRAME, {"domain": "x"}, "domain in column 'x' is neither true nor false"),
    (FRAME.assign(d=False), {"domain": "d"}, "domain 'd' has no row"),
    (FRAME.assign(d=FRAME["psu"] == 2), {"domain": "d"}, "all lie in one cluster"),
    (FRAME.assign(psu=1), {}, "only one cluster in the stratum stratum=0 and in every other"),
]


@pytest.mark.parametrize("family", ["margins", "regression", "classes", "panel", "latent markov"])
@pytest.mark.parametrize(("frame", "options", "message"), BAD_DATA, ids=[message for _, _, message in BAD_DATA])
def test_bad_design_columns(family, frame, options, message):
    if family in ("panel", "latent markov"):
        message = message.replace("rows, the first being row 7", "subjects, the first being the subject id=7")
    with pytest.raises(mph.DataError, match=message):
        FAMILIES[family][0](frame, design=SurveyDesign("w", "stratum", "psu", **options))


@pytest.mark.parametrize("name", ["w", "stratum", "psu"])
def test_a_design_column_that_changes_between_waves(name):
    long = as_long(FRAME)
    long.loc[(long["id"] == 3) & (long["wave"] == 2), name] += 1
    calls = [
        lambda: mph.Table.from_long(long, "id", "wave", "y", design=DESIGN),
        lambda: mph.regress_panel(long, "y ~ x", "id", "wave", design=DESIGN),
        lambda: mph.latent_markov(long, 2, items="y", subject="id", time="wave", design=DESIGN),
    ]
    for call in calls:
        with pytest.raises(mph.DataError, match=f"'{name}' changes between the waves of the subject id=3"):
            call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": FRAME["w"]}, "name of a column"),
        ({"cluster": FRAME["psu"]}, "names of columns"),
        ({"lonely": "drop"}, "lonely='drop' is unknown"),
        ({"rho": 0.5}, "go with replicates="),
        ({"cluster": "a", "population": ["b", "c", "d"]}, "has 3 stages"),
        ({"weights": "w", "replicates": "a"}, "two or more"),
        ({"replicates": ["a", "b"], "replicate_type": "brr"}, "need weights="),
        ({"weights": "w", "replicates": ["a", "b"]}, "replicate_type=None is unknown"),
        ({"weights": "w", "replicates": ["a", "b"], "replicate_type": "fay"}, "which needs it"),
        ({"weights": "w", "replicates": ["a", "b"], "replicate_type": "fay", "rho": 1}, "less than 1"),
        ({"weights": "w", "replicates": ["a", "b"], "scales": [1, 2, 3]}, "one for each of the 2"),
        ({"weights": "w", "cluster": "c", "replicates": ["a", "b"], "replicate_type": "brr"}, "leave out cluster="),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(mph.MphError, match=message):
        SurveyDesign(**options)


def test_replicates_that_are_not_what_they_are_said_to_be():
    frame, design = with_jackknife(FRAME)
    names = list(design.replicates)
    for kind, message in (("jk1", "Use replicate_type='jkn'"), ("brr", "half-samples"), ("bootstrap", "about 1")):
        with pytest.raises(mph.DataError, match=message):
            mean_of(frame, SurveyDesign("w", replicates=names, replicate_type=kind))
    with pytest.raises(mph.DataError, match="multipliers"):
        mean_of(frame.assign(**frame[names].div(frame["w"], axis=0)), design)


@pytest.mark.parametrize(("kind", "strata"), [("jk1", None), ("jkn", "stratum")])
def test_a_jackknife_that_lacks_some_of_its_replicates(kind, strata):
    frame, design = with_jackknife(FRAME if strata else FRAME.assign(stratum=0))
    some = SurveyDesign("w", strata, replicates=design.replicates[1:], replicate_type=kind)
    with pytest.raises(mph.DataError, match="No replicate deletes row 0"):
        mean_of(frame, some)


def test_a_jackknife_has_no_replicate_for_rows_taken_with_certainty():
    frame, design = with_jackknife(FRAME)
    of_first_stratum = [f"r{psu}" for psu in FRAME.loc[FRAME["stratum"] == 0, "psu"].unique()]
    names = [name for name in design.replicates if name not in of_first_stratum]
    found = mean_of(frame, SurveyDesign("w", "stratum", replicates=names, replicate_type="jkn"))
    means = np.array([np.average(frame["y2"], weights=frame[name]) for name in names])
    assert_allclose(found["se"], np.sqrt(4 / 5 * np.sum((means - found["estimate"]) ** 2)))


@pytest.mark.parametrize("family", ["margins", "regression", "classes", "panel", "latent markov"])
@pytest.mark.parametrize(("name", "what"), [("w", "weight"), ("stratum", "stratum"), ("psu", "cluster")])
def test_a_missing_code_in_a_design_column(family, name, what):
    with pytest.raises(mph.DataError, match=f"{what} in column '{name}' is missing"):
        FAMILIES[family][0](changed(name, 9999), design=DESIGN, missing_values={name: 9999})


def test_missing_codes_of_the_answers_are_not_those_of_the_design():
    frame = changed("w", 9999)
    assert_allclose(mean_of(frame, DESIGN, missing_values=[9999]), mean_of(frame, DESIGN))


def test_an_infinite_population_is_sampling_with_replacement():
    design = SurveyDesign("w", "stratum", "psu", "N")
    assert_allclose(mean_of(FRAME.assign(N=np.inf), design), mean_of(FRAME, DESIGN))


@pytest.mark.parametrize("lonely", ["remove", "average"])
def test_a_later_stage_may_be_lonely_throughout(lonely):
    frame = FRAME.assign(household=0, N=20, M=50)
    two_stages = SurveyDesign("w", "stratum", ["psu", "household"], ["N", "M"], lonely)
    assert_allclose(mean_of(frame, two_stages), mean_of(frame, SurveyDesign("w", "stratum", "psu", "N")))


def test_options_that_a_design_replaces():
    table = mph.Table.from_frame(FRAME, WAVES, design=DESIGN)
    calls = {
        "Leave out count=": lambda: mph.Table.from_frame(FRAME, WAVES, "g", design=DESIGN),
        "Leave out weights=": lambda: FAMILIES["regression"][0](FRAME, weights="w", design=DESIGN),
        "Leave out cluster=": lambda: FAMILIES["panel"][0](FRAME, cluster="psu", design=DESIGN),
        "leave out cov_type=": lambda: FAMILIES["regression"][0](FRAME, cov_type="observed", design=DESIGN),
        "leave out sampling=": lambda: mph.fit(table, HOMOGENEITY, mph.Sampling(["y1"])),
        "takes a SurveyDesign": lambda: mph.latent_class(FRAME, 2, design="w"),
        "Pass it to Table.from_frame": lambda: mph.latent_class(table, 2, design=DESIGN),
        "change with the total count": lambda: mph.fit(table.margin("y1"), mph.MatrixModel(K=np.eye(3)[:, :1])),
        "inequalities has no test": mph.fit(table, mph.at_least(MEAN, 2.2)).test,
    }
    for message, call in calls.items():
        with pytest.raises(mph.MphError, match=message):
            call()


def test_fits_under_different_designs_are_not_compared():
    make, _, wider = FAMILIES["regression"]
    small = make(FRAME, design=DESIGN)
    with pytest.raises(mph.ModelError, match="same design"):
        small.compare(wider(FRAME, design=SurveyDesign("w", cluster="psu")))
    with pytest.raises(mph.ModelError, match="Only one of the two fits has a survey design"):
        small.compare(wider(FRAME))
    with pytest.raises(mph.MphError, match="Only one of the two fits has a survey design"):
        wider(FRAME).compare(small)


def test_only_counts_that_look_like_weights_get_the_note():
    fractional = FRAME.assign(w=FRAME["w"] / 77)
    cells = fractional.groupby(["y1", "y2", "g"], as_index=False)["w"].sum()
    frames = [fractional, cells, fractional.assign(w=fractional["w"].round())]
    fits = [mph.fit(mph.Table.from_frame(frame, ["y1", "y2", "g"], "w"), mph.saturated()) for frame in frames]
    assert ["design=" in str(fit.summary()) for fit in fits] == [True, False, False]
    make = FAMILIES["regression"][0]
    assert "weights" in make(fractional, weights="w").notes
    assert "weights" not in make(fractional, weights="w", weight_type="survey").notes


@pytest.mark.parametrize("by_replicates", [False, True])
@pytest.mark.parametrize("family", ["margins", "regression", "classes", "panel"])
def test_dask_gives_the_same(family, by_replicates):
    import dask.dataframe as dd

    frame, design = with_jackknife(sample(strata=2, clusters=4)) if by_replicates else (FRAME, DESIGN)
    frame = frame.sample(frac=1, random_state=0).reset_index(drop=True)
    make, quantity = FAMILIES[family][0], SHARES
    if family == "panel":
        frame, quantity = as_long(frame), mph.probabilities("y")
        make = lambda data, design: mph.regress_panel(data, "y ~ x", "id", "wave", design=design)  # noqa: E731
    local, remote = (make(data, design=design) for data in (frame, dd.from_pandas(frame, npartitions=3)))
    pd.testing.assert_frame_equal(remote.estimate(quantity), local.estimate(quantity), rtol=1e-6)
    assert remote.test().pvalue == pytest.approx(local.test().pvalue, rel=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(remote)).bse, local.bse, rtol=1e-6)
