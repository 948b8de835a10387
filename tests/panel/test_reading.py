"""Long data as they come: gaps, missing values, counts, other libraries, and mistakes."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from tests.marks import classical_values

pytestmark = classical_values
LONG = mph.datasets.simulated_visits(240, 5, 3)
COMPLETE = mph.datasets.simulated_visits(240, 5, 3, missing=False)
KEYS = {"subject": "id", "time": "wave"}
FORMULA = "y ~ time + arm + age"


def fitted(frame=LONG, formula=FORMULA, **options):
    return mph.regress_panel(frame, formula, **{**KEYS, **options})


def assert_same(a, b, bse=True):
    assert a.loglik == pytest.approx(b.loglik, abs=1e-8)
    assert_allclose(a.params, b.params, atol=1e-7)
    assert_allclose(a.bse if bse else 0, b.bse if bse else 0, rtol=1e-6)


def at(frame, subject, wave):
    return (frame["id"] == subject) & (frame["wave"] == wave)


def test_the_order_of_the_rows_does_not_matter_and_the_data_are_unchanged():
    shuffled = LONG.sample(frac=1, random_state=0)
    before = shuffled.copy()
    fit = fitted(shuffled)
    assert_same(fit, fitted())
    assert_allclose(fit.influence().sort_index(), fitted().influence(), atol=1e-9)
    assert fit.influence().index.name == "id"
    pd.testing.assert_frame_equal(shuffled, before)


def test_a_wave_without_a_row_is_a_missing_answer():
    short = fitted(LONG.dropna())
    assert_same(short, fitted())
    pd.testing.assert_frame_equal(short.wave_margins(), fitted().wave_margins())


def test_a_covariate_that_varies_is_needed_at_a_gap_but_not_after_the_last_answer():
    with pytest.raises(mph.DataError, match=r"'dose' is needed for the subject id=7 at wave=2.*gaps='skip'"):
        fitted(COMPLETE[~at(COMPLETE, 7, 2)], "y ~ dose")
    last = LONG["wave"].where(LONG["y"].notna()).groupby(LONG["id"]).transform("max")
    blank = fitted(LONG.assign(dose=LONG["dose"].where(LONG["wave"] <= last)), "y ~ dose")
    assert_same(blank, fitted(LONG, "y ~ dose"))
    assert np.isfinite(blank.wave_transitions()).all(axis=None)
    assert_same(fitted(LONG.dropna(), "y ~ dose", order=0), fitted(LONG, "y ~ dose", order=0))


def test_skipping_gaps_renumbers_the_waves():
    rows = LONG.dropna()
    renumbered = fitted(rows.assign(wave=rows.groupby("id").cumcount()), "y ~ dose")
    assert_same(fitted(rows, "y ~ dose", gaps="skip"), renumbered)
    assert_same(fitted(LONG, "y ~ dose", gaps="skip", missing="drop"), renumbered)
    assert_same(fitted(LONG.assign(dose=LONG["dose"].where(LONG["y"].notna())), "y ~ dose", gaps="skip"), renumbered)


def test_subjects_may_have_their_own_dates_and_the_odds_ratio_the_time_between():
    rows = COMPLETE.assign(day=COMPLETE["wave"] + COMPLETE["dose"] / 10)
    rows["since"] = rows.groupby("id")["day"].diff()  # which the first row lacks
    fit = fitted(rows, time="day", gaps="skip", association="since", missing="error")
    assert_same(fit, fitted(rows.fillna({"since": 99.5}), association="since"))


def test_an_odds_ratio_for_each_wave_has_none_for_the_first():
    fit = fitted(association="C(wave)")
    assert [name.partition(":")[2] for name in fit.params.index[-4:]] == [
        "Intercept",
        *(f"C(wave)[T.{w}]" for w in (2, 3, 4)),
    ]
    assert len(fit.predict({"time": [0], "arm": [1], "age": [0]})) == 3


def test_a_missing_covariate_takes_its_answer_or_its_subject_with_it():
    no_age = LONG.assign(age=LONG["age"].mask(LONG["id"] == 3))
    fit = fitted(no_age)
    assert_same(fit, fitted(LONG[LONG["id"] != 3]))
    assert (fit.nobs, fit.n_dropped) == (239, 1)
    assert (fit.influence().loc[3] == 0).all()
    assert "left out" in fit.notes["dropped"]
    with pytest.raises(mph.DataError, match=r"'age'.*id=3 at wave=0"):
        fitted(COMPLETE.assign(age=no_age["age"]), missing="error")
    assert_same(fitted(LONG.assign(age=LONG["age"].where(LONG["wave"] == 0))), fitted())  # recorded at baseline alone


def test_regress_refuses_missing_answers_unless_it_is_told_what_to_do():
    model = {mph.logits("y", "global"): mph.shared("time")}
    with pytest.raises(mph.DataError, match=r"missing in 'y'.*the subject id=\d+ at wave=\d.*missing='keep'"):
        mph.regress(LONG, model, **KEYS)
    rows = mph.regress(LONG.dropna(), model, cluster="id")
    fit = mph.regress(LONG, model, **KEYS, missing="drop")
    assert fit.order == 0
    assert_same(fit, rows, bse=False)
    assert_allclose(fit.bse, rows.bse * np.sqrt(239 / 240))


def test_counts_weights_and_clusters():
    counted = LONG.assign(n=LONG["id"] % 3)
    copies = pd.concat([counted[counted["n"] >= copy].assign(copy=copy) for copy in (1, 2)])
    repeated = fitted(copies, subject=["id", "copy"])
    for fit in fitted(counted, count="n"), fitted(counted, weights=counted["n"].to_numpy()):
        assert_same(fit, repeated)
        assert fit.nobs == repeated.nobs == 240
        assert fit.wald_test("arm").pvalue == pytest.approx(repeated.wald_test("arm").pvalue, rel=1e-6)
        assert fit.test().pvalue == pytest.approx(repeated.test().pvalue, rel=1e-5)
        assert_allclose(fit.dependence(), repeated.dependence(), rtol=1e-5)
        assert_allclose(fit.wave_margins(), repeated.wave_margins(), rtol=1e-5)

    # A subject with a sampling weight of two varies as a cluster of two copies does.
    clustered = fitted(copies, subject=["id", "copy"], cluster="id")
    weighted = fitted(counted, weights="n", weight_type="survey")
    assert_allclose(weighted.bse * np.sqrt(160 / 159), clustered.bse, rtol=1e-6)
    assert_allclose(weighted.dependence(), clustered.dependence(), rtol=1e-5)
    box = fitted(counted, weights="n", weight_type="survey", order=0).test("box")
    assert box.pvalue == pytest.approx(fitted(copies, subject=["id", "copy"], cluster="id", order=0).test("box").pvalue)
    assert weighted.wald_test("arm").pvalue == pytest.approx(clustered.wald_test("arm", calibrated=True).pvalue)


@pytest.mark.parametrize("option", ["count", "weights", "cluster"])
def test_counts_weights_and_clusters_are_constant_in_a_subject(option):
    with pytest.raises(mph.DataError, match=r"'n' must be constant in a subject.*id=5 has both 1 and 2"):
        fitted(LONG.assign(n=1 + at(LONG, 5, 3)), **{option: "n"})
    with pytest.raises(mph.DataError, match=r"'n' is missing in every row of the subject id=5"):
        fitted(
            COMPLETE.assign(n=np.where(LONG["id"] == 5, np.nan, LONG["id"] % 7 + 1)), missing="error", **{option: "n"}
        )


def test_a_forgotten_count_is_noticed(reference):
    frame = reference("airpollution_long.csv")
    with pytest.warns(mph.DataWarning, match="count='count'"):
        mph.regress_panel(frame, "wheeze ~ age + smoke", subject="id", time="age")
    visits = LONG.dropna().assign(count=lambda rows: rows.groupby("id")["y"].transform("size"), n=3)
    assert fitted(visits).nobs == 240


def test_missing_codes_and_the_labels_of_a_file(tmp_path):
    import pyreadstat

    coded = LONG.fillna({"y": -9})
    assert_same(fitted(coded, missing_values=-9), fitted())
    labels = {"y": {1: "poor", 2: "fair", 3: "good", -9: "refused"}}
    pyreadstat.write_sav(coded, tmp_path / "long.sav", variable_value_labels=labels, missing_ranges={"y": [-9]})
    frame, metadata = pyreadstat.read_sav(tmp_path / "long.sav", user_missing=True)
    for fit in fitted((frame, metadata)), fitted(frame, metadata=metadata):
        assert_same(fit, fitted())
        assert list(fit.wave_margins().loc[0].index) == ["poor", "fair", "good"]


def test_labels_and_other_libraries():
    names = ["intake", "discharge", "home", "checkup", "exit"]
    text = LONG.assign(wave=np.take(names, LONG["wave"]), id="p" + LONG["id"].astype(str))
    with pytest.raises(mph.DataError, match="column 'wave' have no plain order"):
        fitted(text)
    fit = fitted(text, levels={"wave": names})
    assert_same(fit, fitted())
    assert list(fit.wave_margins().index.unique("wave")) == names
    dated = LONG.assign(wave=pd.Timestamp("2020-11-01") + pd.to_timedelta(30 * LONG["wave"], "D"))
    blank_rows = LONG.reindex(range(len(LONG) + 2))
    for frame in dated, blank_rows, pl.from_pandas(LONG), LONG.convert_dtypes(), LONG.to_dict("list"):
        assert_same(fitted(frame), fitted())
    assert len(fitted(dated).predict(dated[:5], mph.log_odds_ratios(mph.lag("y"), "y"))) == 4 * 4
    truth = LONG.assign(y=(LONG["y"] > 1).astype("boolean").mask(LONG["y"].isna()))
    assert_same(fitted(truth), fitted(LONG.assign(y=LONG["y"].clip(upper=2))))


@pytest.mark.parametrize("n_partitions", [1, 7])
def test_dask_with_subjects_that_span_partitions(n_partitions):
    rows = LONG.dropna().assign(site=lambda own: own["id"] % 40, group=lambda own: own["arm"].map({0: "a", 1: "b"}))
    frame = dd.from_pandas(rows.sample(frac=1, random_state=0).reset_index(drop=True), n_partitions)
    formula = "y ~ center(time) + group + age"
    fit, right = (fitted(own, formula, association="group") for own in (frame, rows))
    assert_same(fit, right)
    assert_allclose(fit.influence().sort_index(), right.influence(), atol=1e-8)
    assert_allclose(fit.wave_transitions(), right.wave_transitions(), rtol=1e-5)
    assert_allclose(fit.dependence(), right.dependence(), rtol=1e-5)
    assert fit.test().pvalue == pytest.approx(right.test().pvalue, rel=1e-5)
    assert fit.wald_test("age").pvalue == pytest.approx(right.wald_test("age").pvalue, rel=1e-4)
    assert_same(fitted(frame, cluster="site"), fitted(rows, cluster="site"))
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())
    with pytest.raises(mph.DataError, match="more than one row for the subject id=0 at wave=0"):
        fitted(dd.from_pandas(pd.concat([rows, rows[:1]], ignore_index=True), n_partitions))


def test_dask_with_more_partitions_than_subjects_in_some():
    rows = LONG[LONG["id"] < 12]
    frame = dd.from_pandas(rows, 20)
    fit, right = (fitted(own, "y ~ time", association="dose") for own in (frame, rows))
    assert_same(fit, right)
    assert_allclose(fit.wave_margins(), right.wave_margins(), rtol=1e-5)
    assert fit.notes == right.notes


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        (
            lambda d: pd.concat([d, d[at(d, 4, 1)]]),
            {},
            mph.DataError,
            "more than one row for the subject id=4 at wave=1",
        ),
        (lambda d: d.assign(age=d["age"].mask(d["id"] == 9, np.inf)), {}, mph.DataError, r"'age' is NaN or.*id=9"),
        (lambda d: d.assign(n=np.where(d["id"] == 2, -1, 1)), {"count": "n"}, mph.DataError, r"'n'.*id=2 has -1"),
        (lambda d: d.assign(id=np.arange(len(d))), {}, mph.DataError, "needs a subject whose answers span 2 waves"),
        (lambda d: d.assign(y=np.nan), {}, mph.DataError, "No subject has"),
        (lambda d: d.assign(y=1), {}, mph.DataError, "all gave the same answer"),
        (lambda d: d[:0], {}, mph.DataError, "No row"),
        (lambda d: d.assign(y=d["id"] % 2), {}, mph.SeparationError, "log_or"),
        (lambda d: d.assign(age=d["time"]), {}, mph.ModelError, "collinear"),
        (lambda d: d.assign(y=d["y"].map({1: "x", 2: "b", 3: "k"})), {}, mph.ModelError, "needs the order"),
        (lambda d: d, {"levels": {"y": [1, 2, 3, 4]}}, mph.DataError, "nobody gave 4"),
        (lambda d: d[d["wave"] < 2].replace({"y": {3: 2}}), {"person_effect": True}, mph.ModelError, "cannot tell"),
        (lambda d: d[d["wave"] < 1], {"order": 0, "person_effect": True}, mph.ModelError, "than 1 wave,"),
        (lambda d: d, {"order": 3}, mph.ModelError, "0, 1 or 2"),
        (lambda d: d, {"order": 0, "association": "arm"}, mph.ModelError, "order=0 has no association"),
        (lambda d: d, {"formula": "time + age"}, mph.ModelError, "must name the response"),
        (lambda d: d, {"formula": "yy ~ age"}, mph.DataError, "Did you mean 'y'"),
        (lambda d: d, {"formula": "wave ~ age"}, mph.ModelError, "cannot also identify"),
        (lambda d: d, {"subject": "ID"}, mph.DataError, "Did you mean 'id'"),
        (lambda d: d, {"time": None}, mph.DataError, "both subject= and time="),
        (lambda d: d, {"gaps": "fill"}, mph.MphError, "gaps='fill' is unknown"),
        (lambda d: d, {"person_effect": "id"}, mph.MphError, "True or False"),
        (lambda d: d, {"cov_type": "expected"}, mph.MphError, "only for independent waves"),
        (lambda d: d.assign(y=np.arange(len(d)) % 11), {"order": 2}, mph.TooLargeError, "1,331 cells"),
        (lambda d: mph.Table.from_frame(d, ["arm", "wave"]), {}, mph.DataError, "not a Table"),
    ],
)
def test_bad_input(change, options, error, message):
    with pytest.raises(error, match=message):
        fitted(change(LONG), **options)


BEFORE = mph.lag("y")


@pytest.mark.parametrize(
    ("quantity", "options", "message"),
    [
        (mph.log_odds_ratios(BEFORE, "y"), {}, "Pass subject= and time="),
        (mph.logits("arm"), {"person_effect": True}, "go with long data"),
        (mph.logits(BEFORE), KEYS, "only lagged responses"),
        (mph.interaction("arm", margin=[BEFORE, "arm"]), KEYS, "conditional on the past"),
        (mph.log_odds_ratios(mph.lag("y", 3), "y"), KEYS, "at most 2"),
        (mph.log_odds_ratios(mph.lag("arm"), "y"), KEYS, "logits of 'arm' have no formula"),
    ],
)
def test_bad_models(quantity, options, message):
    with pytest.raises(mph.ModelError, match=message):
        mph.regress(COMPLETE, {mph.logits("y"): "1", quantity: "1"}, **options)


def test_an_odds_ratio_that_no_table_has_names_the_subject():
    """Global odds ratios with slopes of their own contradict each other far from the data."""
    ratios = mph.log_odds_ratios(BEFORE, "y", kind="global")
    fit = mph.regress(COMPLETE, {mph.logits("y", "global"): mph.shared("time"), ratios: "age"}, **KEYS)
    new = {"id": [4, 4, 5, 5], "wave": [0, 1, 0, 1], "time": [0.0] * 4, "age": [0.5, 0.5, -30.5, -30.5]}
    with pytest.raises(mph.ModelError, match=r"No table of 'y'.*the subject id=5 at wave=1"):
        fit.predict(new, mph.probabilities(BEFORE, "y"))
    beyond_floats = COMPLETE.assign(strength=np.where(at(COMPLETE, 17, 3), 5000.5, 0.0))
    with pytest.raises(mph.ModelError, match=r"No table of 'y'.*the subject id=17 at wave=3"):
        fitted(beyond_floats, association="0 + offset(strength)")
