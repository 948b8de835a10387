"""How `latent_markov` reads long data, and what it refuses."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mphsparse as mph
from tests.latent.markov.plain import fit_of, simulate

FRAME = simulate(400, 5, sizes=(3, 2))
COMPLETE = simulate(400, 5, sizes=(3,), missing=0.0)


def assert_same(fit, other):
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-7)
    assert (fit.n_params, fit.nobs) == (other.n_params, other.nobs)
    assert_allclose(fit.params, other.params, atol=1e-6)
    assert_allclose(fit.bse, other.bse, rtol=1e-5)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).lazy(),
        pa.Table.from_pandas,
        lambda frame: dd.from_pandas(frame, npartitions=3),
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.sample(frac=1, random_state=0).set_axis([0] * len(frame)),
        lambda frame: frame.assign(id="p" + frame["id"].astype(str), wave="W" + (5 * frame["wave"]).astype(str)),
        lambda frame: frame.assign(wave=pd.Timestamp("2020-01-01") + pd.to_timedelta(frame["wave"] ** 2, "D")),
        lambda frame: frame.astype({"id": "category", "wave": "category", "y": "category"}),
    ],
)
def test_every_kind_of_frame(convert):
    options = {"initial": "arm", "transition": "dose"}
    fit = fit_of(convert(FRAME), **options)
    assert_same(fit, fit_of(FRAME, **options))
    assert_frame_equal(fit.posterior(convert(FRAME)), fit.posterior())
    assert len(fit.wave_margins()) == 15


def test_the_data_are_not_changed():
    frame = FRAME.fillna(-9)
    before = frame.copy()
    fit_of(frame, missing_values=-9, transition="dose").posterior(frame)
    assert_frame_equal(frame, before)


def test_the_items_are_by_default_the_other_columns():
    options = {"initial": "arm", "transition": "dose"}
    assert_same(fit_of(FRAME, items=None, **options), fit_of(FRAME, items=["y", "z"], **options))


def test_a_subject_of_several_columns():
    fit = fit_of(FRAME.assign(site=FRAME["id"] // 10, id=FRAME["id"] % 10), subject=["site", "id"])
    assert_same(fit, fit_of(FRAME))
    assert_allclose(fit.posterior().loc[(3, 4)], fit_of(FRAME).posterior().loc[34])
    assert fit.influence().index.names == ["site", "id"]


@pytest.mark.parametrize("options", [{}, {"initial": "arm", "transition": "arm + wave"}, {"transition": "C(arm)"}])
def test_a_gap_is_a_missing_answer(options):
    answered = FRAME.dropna(subset="y")
    fit = fit_of(answered, **options)
    assert_same(fit, fit_of(FRAME, **options))
    assert_allclose(fit.posterior(), fit_of(FRAME, **options).posterior(), atol=1e-6)


def test_a_wave_that_nobody_has_is_a_step_if_it_is_listed():
    blank = COMPLETE.assign(y=COMPLETE["y"].mask(COMPLETE["wave"] == 3))
    fit = fit_of(blank.dropna(), levels={"wave": [1, 2, 3, 4, 5]})
    assert_same(fit, fit_of(blank))
    assert fit.wave_margins().xs(3, level="wave")["observed"].isna().all()
    assert fit.test().df > 0


def test_listed_waves_stay_numbers_in_a_formula():
    assert_same(fit_of(FRAME, transition="wave", levels={"wave": [1, 2, 3, 4, 5]}), fit_of(FRAME, transition="wave"))


def test_the_wave_as_a_category_gives_changing_transitions():
    by_logits = fit_of(FRAME, items=["y", "z"], transition="C(wave)")
    changing = fit_of(FRAME, items=["y", "z"], homogeneous=False)
    assert by_logits.loglik == pytest.approx(changing.loglik, abs=1e-7)
    assert_frame_equal(by_logits.wave_transitions(), changing.wave_transitions(), atol=1e-5)


def test_skipped_gaps_make_a_subjects_rows_adjacent():
    answered = FRAME.dropna(subset="y")
    fit = fit_of(answered, gaps="skip", transition="dose")
    renumbered = fit_of(answered.assign(wave=answered.groupby("id").cumcount()), transition="dose")
    assert_same(fit, renumbered)
    assert fit.posterior().index.equals(pd.MultiIndex.from_frame(answered[["id", "wave"]]))
    assert_allclose(fit.posterior(), renumbered.posterior().dropna())

    later = answered.assign(wave=answered["wave"] + 100)
    assert_allclose(fit.posterior(later), fit.posterior())
    assert len(fit.estimate(mph.mean("y", given="visit"))) == 5
    longer = pd.DataFrame({"id": 1, "wave": range(7), "y": 1, "dose": 0.0})
    assert len(fit.paths(longer)) == 7
    assert len(fit.paths(longer[:1])) == 1
    with pytest.raises(mph.DataError, match=r"5 visits.*id=1"):
        fit_of(answered, gaps="skip", homogeneous=False).paths(longer)


def test_times_of_the_subjects_own_warn():
    dated = COMPLETE.assign(wave=6 * COMPLETE["wave"] + COMPLETE["id"] % 6)
    with pytest.warns(mph.DataWarning, match="30 times, but no subject has more than 5 rows.*gaps='skip'"):
        fit_of(dated)
    assert_same(fit_of(dated, gaps="skip"), fit_of(COMPLETE))


def test_covariates_are_not_needed_after_the_last_answer():
    has_left = (COMPLETE["id"] % 3 == 0) & (COMPLETE["wave"] > 3)
    with_doses = fit_of(COMPLETE.assign(y=COMPLETE["y"].mask(has_left)), transition="dose")
    without = fit_of(COMPLETE[~has_left], transition="dose")
    assert_same(without, with_doses)
    assert with_doses.posterior().notna().all(axis=None)
    assert (without.posterior().isna().all(axis=1) == has_left.to_numpy()).all()
    assert (without.paths().isna() == has_left.to_numpy()).all()
    assert_allclose(without.wave_margins().groupby("wave")["estimate"].sum(), 1)
    assert without.test().pvalue == pytest.approx(with_doses.test().pvalue, rel=1e-4)


def test_a_covariate_is_needed_at_a_gap():
    with pytest.raises(mph.DataError, match=r"'dose' is needed for the subject id=0 at wave=2"):
        fit_of(COMPLETE.drop(index=1), transition="dose")
    # In one new row the dose looks constant.
    with pytest.raises(mph.DataError, match=r"'dose' is needed for the subject id=0 at wave=2"):
        fit_of(COMPLETE, transition="dose").posterior(COMPLETE[2:3])


def test_a_subject_without_answers_counts_and_adds_nothing():
    more = pd.concat([FRAME, pd.DataFrame({"id": [-1], "wave": [1]})])
    for options in {}, {"initial": "arm"}:
        fit = fit_of(more, **options)
        assert (fit.nobs, fit.n_dropped) == (401, 0)
        assert fit.loglik == pytest.approx(fit_of(FRAME, **options).loglik)
        assert_allclose(fit.influence().loc[-1], 0, atol=1e-12)
    assert fit.posterior().loc[-1].isna().all(axis=None)


@pytest.mark.parametrize("options", [{}, {"transition": "arm + dose"}])
def test_counts_are_repeated_subjects(options):
    counts = FRAME["id"] % 3
    repeated = pd.concat([FRAME[counts > copy].assign(id=lambda own: own["id"] + 1000 * copy) for copy in (0, 1)])  # noqa: B023
    fit = fit_of(FRAME.assign(n=counts), count="n", **options)
    other = fit_of(repeated, **options)
    assert_same(fit, other)
    assert_frame_equal(fit.residual_tests(), other.residual_tests(), rtol=1e-4)
    assert_frame_equal(fit.wave_margins(), other.wave_margins(), atol=1e-6)
    assert (fit.influence().loc[0] == 0).all()
    assert_allclose(fit.posterior().loc[0], other.posterior(FRAME[:5]), atol=1e-6)


@pytest.mark.parametrize("levels", [[0, 1, 2, 3], [1, 2, 2.5, 3, 4]])
def test_levels_that_nobody_chose_count_for_nothing(levels):
    fit = fit_of(COMPLETE, levels=levels)
    plain = fit_of(COMPLETE)
    assert (fit.n_params, fit.df, fit.on_boundary) == (plain.n_params, plain.df, False)
    assert_allclose([fit.loglik, fit.bic, fit.g2], [plain.loglik, plain.bic, plain.g2])
    assert_allclose(fit.bse[plain.params.index], plain.bse, rtol=1e-5)
    assert fit.test().pvalue == pytest.approx(plain.test().pvalue, rel=1e-4)
    assert fit.profiles.loc["y"].drop([1, 2, 3]).eq(0).all(axis=None)
    assert "Nobody chose y=" in fit.notes["levels"]
    assert fit.bootstrap_lrt(2, starts=2).n_failed == 0
    with pytest.raises(mph.DataError, match="id=7 probability zero"):
        fit.paths({"id": [7], "wave": [1], "y": [0 if 0 in levels else 4]})


def test_missing_codes_and_labels(tmp_path):
    plain = fit_of(FRAME)
    coded = FRAME.fillna(9)
    assert_same(fit_of(coded, missing_values=9), plain)

    labels = {"y": {1: "never", 2: "sometimes", 3: "always", 9: "refused"}}
    pyreadstat.write_sav(coded, tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"y": [9]})
    frame, metadata = pyreadstat.read_sav(tmp_path / "a.sav", user_missing=True)
    for fit in fit_of((frame, metadata)), fit_of(frame, metadata=metadata):
        assert_same(fit, plain)
        assert list(fit.profiles.loc["y"].index) == ["never", "sometimes", "always"]
        assert_allclose(fit.posterior(frame), plain.posterior(), atol=1e-6)


def test_a_forgotten_missing_code_warns():
    with pytest.warns(mph.DataWarning, match="-99"):
        fit_of(FRAME.fillna(-99))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (pd.concat([FRAME, FRAME[7:8]]), {}, "more than one row for the subject id=1 at wave=3"),
        (FRAME.assign(wave=FRAME["wave"].map(dict(enumerate("xkbqa", 1)))), {}, "'wave' have no plain order"),
        (FRAME[FRAME["wave"] == 1], {}, "latent_class"),
        (FRAME[:0], {}, "no rows"),
        (FRAME, {"items": ["why"]}, "no column 'why'"),
        (FRAME, {"items": []}, "at least one"),
        (FRAME, {"items": ["y", "y"]}, "more than once"),
        (FRAME, {"items": ["wave"]}, "both an item and the time"),
        (FRAME, {"transition": "y"}, "both an item and a covariate"),
        (FRAME, {"items": ["dose"]}, "dose"),
        (FRAME.assign(y=np.nan), {"levels": [1, 2]}, "Nobody answered 'y'"),
        (FRAME, {"transition": ["arm"]}, "transition= is a formula"),
        (FRAME, {"initial": "age"}, "'age'"),
        (FRAME, {"initial": "0"}, "at least one column"),
        (FRAME.assign(twice=2 * FRAME["arm"]), {"transition": "arm + twice"}, "collinear.*'twice'"),
        (FRAME, {"transition": "wave", "homogeneous": False}, "at wave=2: The covariates are collinear"),
        (FRAME.assign(dose=np.inf), {"transition": "dose"}, "finite"),
        (FRAME.assign(n=FRAME["wave"]), {"count": "n"}, "constant in a subject, but the subject id=0"),
        (FRAME.assign(n=FRAME["id"].where(FRAME["id"] != 4)), {"count": "n"}, "no count for the subject id=4"),
        (FRAME.assign(n=-1), {"count": "n"}, "negative"),
        (FRAME.assign(n=0), {"count": "n"}, "no subject has a positive count"),
        (FRAME, {"homogeneous": "no"}, "True or False"),
        (FRAME, {"gaps": "drop"}, "gaps"),
        (FRAME, {"n_states": 0}, "n_states"),
        (FRAME, {"n_states": 10**7}, "would take"),
    ],
)
def test_bad_input(frame, options, message):
    with pytest.raises(mph.MphError, match=message):
        fit_of(frame, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.assign(wave=frame["wave"] + 1), "'wave' holds 6"),
        (lambda frame: frame.assign(y=7), "'y' holds 7"),
        (lambda frame: frame.drop(columns="arm"), "no column 'arm'"),
        (lambda frame: frame.assign(arm=5), "arm"),
    ],
)
def test_bad_new_data(change, message):
    with pytest.raises(mph.MphError, match=message):
        fit_of(FRAME, transition="C(arm)").posterior(change(FRAME))
