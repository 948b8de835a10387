"""Long data as a grid of subjects by waves."""

import numpy as np
import pandas as pd
import pytest

import mphsparse as mph
from mphsparse.data.waves import Constancy, read_waves

NAN = np.nan


@pytest.fixture
def long():
    """Subject b has no row at wave 2, and c none at waves 1 and 3. The rows are in no order."""
    rows = [
        ("b", 3, 1.0, "placebo", 0.9, 5.0),
        ("a", 1, 0.0, "drug", 0.1, 1.0),
        ("c", 2, 1.0, "drug", 0.5, 6.0),
        ("a", 3, NAN, "drug", 0.9, NAN),
        ("b", 1, 0.0, "placebo", 0.1, 4.0),
        ("a", 2, 1.0, "drug", 0.5, 2.0),
    ]
    return pd.DataFrame(rows, columns=["id", "wave", "y", "arm", "years", "dose"], index=list("uvwxyz"))


def test_the_grid_holds_the_positions_of_the_rows(long):
    grid = read_waves(long, "id", "wave")
    assert grid.subjects.tolist() == ["b", "a", "c"]
    assert grid.waves.levels == (1, 2, 3)
    assert grid.rows.tolist() == [[4, -1, 0], [1, 5, 3], [-1, 2, -1]]
    assert grid.spread(np.arange(10, 16), 0).tolist() == [[14, 0, 10], [11, 15, 13], [0, 12, 0]]


def test_skipping_gaps_makes_a_subjects_rows_adjacent(long):
    grid = read_waves(long, "id", "wave", gaps="skip")
    assert grid.rows.tolist() == [[4, 0, -1], [1, 5, 3], [2, -1, -1]]
    assert grid.wave_at.tolist() == [[0, 2, -1], [0, 1, 2], [1, -1, -1]]


def test_places_after_the_last_answer_are_not_needed(long):
    grid = read_waves(long, "id", "wave")
    answered = long["y"].notna().to_numpy()
    assert grid.needed(answered).astype(int).tolist() == [[1, 1, 1], [1, 1, 0], [1, 1, 0]]
    assert grid.needed(answered, from_first_answer=True).astype(int).tolist() == [[1, 1, 1], [1, 1, 0], [0, 1, 0]]


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_covariates_constant_in_the_subject_or_the_wave_are_known_at_gaps(long, dtype):
    long = long.astype({"arm": dtype})
    before = long.copy()
    grid = read_waves(long, "id", "wave")
    filled = grid.covariates(long, ["arm", "years", "wave"], grid.needed(long["y"].notna().to_numpy()))
    assert filled["arm"].tolist() == ["placebo"] * 3 + ["drug"] * 4
    assert filled["years"].tolist() == [0.1, 0.5, 0.9, 0.1, 0.5, 0.1, 0.5]
    assert filled["wave"].tolist() == [1, 2, 3, 1, 2, 1, 2]
    assert filled["wave"].dtype == long["wave"].dtype
    assert isinstance(filled["arm"].dtype, pd.CategoricalDtype) == (dtype == "category")
    pd.testing.assert_frame_equal(long, before)


def test_any_other_covariate_is_refused_at_a_gap_but_not_after_the_last_answer(long):
    answered = long["y"].notna().to_numpy()
    grid = read_waves(long, "id", "wave")
    with pytest.raises(mph.DataError, match=r"'dose' is needed for the subject id='b' at wave=2.*gaps='skip'"):
        grid.covariates(long, ["dose"], grid.needed(answered))
    lenient = grid.covariates(long, ["dose"], grid.needed(answered), strict=False)
    np.testing.assert_array_equal(lenient["dose"], [4, NAN, 5, 1, 2, NAN, 6])

    grid = read_waves(long, "id", "wave", gaps="skip")
    assert grid.covariates(long, ["dose"], grid.needed(answered))["dose"].tolist() == [4, 5, 1, 2, 6]


def test_a_stated_wave_that_has_no_row_is_a_gap(long):
    long = long[long["wave"] != 2]
    assert read_waves(long, "id", "wave").waves.levels == (1, 3)
    grid = read_waves(long, "id", "wave", waves=[1, 2, 3])
    assert grid.covariates(long, ["wave"], np.ones((2, 3), bool))["wave"].tolist() == [1, 2, 3, 1, 2, 3]


def test_the_constancy_of_parts_pools_to_that_of_the_whole(long):
    parts = [long[long["id"] == "b"], long[long["id"] != "b"]]
    grids = [read_waves(part, "id", "wave", waves=[1, 2, 3]) for part in parts]
    pooled = {
        name: Constancy.pooled([grid.constancy(part, name) for grid, part in zip(grids, parts, strict=True)])
        for name in ["arm", "years", "dose"]
    }
    assert [known.in_subject for known in pooled.values()] == [True, False, False]
    assert [known.by_wave is None for known in pooled.values()] == [True, False, True]
    filled = grids[0].covariates(parts[0], ["years"], np.ones((1, 3), bool), constancy=pooled)
    assert filled["years"].tolist() == [0.1, 0.5, 0.9]


def test_a_constant_column_has_one_value_a_subject(long):
    long["weight"] = [2.0, NAN, NAN, 3.0, 2.0, 3.0]
    grid = read_waves(long, "id", "wave")
    np.testing.assert_array_equal(grid.constant(long, "weight"), [2, 3, NAN])
    assert grid.constant(long, "arm").to_dict() == {"b": "placebo", "a": "drug", "c": "drug"}
    with pytest.raises(mph.DataError, match=r"'dose' must be constant.*id='b' has both 5 and 4"):
        grid.constant(long, "dose")


@pytest.mark.parametrize("gaps", ["keep", "skip"])
def test_two_rows_for_one_time_are_refused(long, gaps):
    with pytest.raises(mph.DataError, match="more than one row for the subject id='c' at wave=2"):
        read_waves(pd.concat([long, long.loc[["w"]]]), "id", "wave", gaps=gaps)


def test_several_columns_may_identify_a_subject(long):
    both = pd.concat([long.assign(site=1), long.assign(site=2)])
    grid = read_waves(both, ["site", "id"], "wave")
    assert grid.rows.shape == (6, 3)
    assert grid.subject_text(4) == "the subject site=2, id='a'"


@pytest.mark.parametrize(
    "times",
    [
        ["w2", "w9", "w10"],
        ["pre", "post", "follow-up"],
        [0.25, 0.5, 1.0],
        list(pd.to_datetime(["2019-12-01", "2020-02-01", "2020-11-01"])),
    ],
)
def test_times_are_put_in_their_order(long, times):
    long["wave"] = [times[wave - 1] for wave in long["wave"]]
    grid = read_waves(long, "id", "wave")
    assert list(grid.waves.levels) == times
    assert grid.covariates(long, ["wave"], np.ones((3, 3), bool))["wave"].tolist() == times * 3


def test_each_subject_may_have_times_of_its_own():
    times = np.random.default_rng(0).random((40, 3))
    long = pd.DataFrame({"id": np.repeat(np.arange(40), 3), "when": times.ravel()})
    grid = read_waves(long, "id", "when", gaps="skip")
    np.testing.assert_array_equal(grid.spread(times.ravel(), NAN), np.sort(times))


def test_times_without_an_order_are_refused_unless_it_is_stated(long):
    long["wave"] = long["wave"].map({1: "intake", 2: "discharge", 3: "home"})
    with pytest.raises(mph.DataError, match=r"column 'wave' have no plain order.*levels="):
        read_waves(long, "id", "wave")
    assert read_waves(long, "id", "wave", waves=["intake", "discharge", "home"]).rows[1].tolist() == [1, 5, 3]


def test_a_row_needs_its_subject_and_its_time(long):
    with pytest.raises(mph.DataError, match="'wave' is missing in a row of the subject id='c'"):
        read_waves(long.assign(wave=long["wave"].where(long["id"] != "c")), "id", "wave")
    with pytest.raises(mph.DataError, match="'id' is missing in row 'w'"):
        read_waves(long.assign(id=long["id"].where(long["id"] != "c")), "id", "wave")
    with pytest.raises(mph.DataError, match="different columns"):
        read_waves(long, "id", "id")
    with pytest.raises(mph.DataError, match="no column 'waves'"):
        read_waves(long, "id", "waves")
