"""Labels that look alike and plain slips are warned of, and ordinary data are not."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from mphsparse.data.doubts import far_codes
from tests.data.frame_kinds import every_kind, every_reader

CODES = mph.datasets.simulated_panel(300, 2, 3).set_axis(["a", "b"], axis=1)
Y = (CODES.a > 1).astype(int)
AGE = np.random.default_rng(0).integers(18, 30, 300)
ALIKE = [
    ("Agree", "agree"),
    ("no idea", "no\u00a0idea"),
    ("agree", "agree\u200b"),
    ("caf\u00e9", "cafe\u0301"),
    ("can't say", "can\u2019t say"),
    ("so-so", "so\u2013so"),
    ("so-so", "so - so"),
    ("agree", "agree\0"),
    ("agree", "\x1b[32magree\x1b[0m"),
    ("agree", "<b>agree</b>&nbsp;"),
    ("agree", "**agree**"),
    (1, "1"),
]


def labelled(column, *labels):
    return column.map(dict(enumerate(labels, 1)))


@every_reader
@pytest.mark.parametrize("pair", [*ALIKE[:-1], (1, "1.0")], ids=ascii)
def test_look_alikes_among_categories(read, pair):
    levels = [*pair, "x"]
    frame = CODES.assign(a=labelled(CODES.a, *levels).astype(pd.CategoricalDtype(levels)))
    with pytest.warns(mph.DataWarning, match="'a'.*look alike.*levels="):
        read(frame)
    read(frame, levels={"a": levels})


@every_kind
@every_reader
def test_look_alikes_in_text(read, kind):
    with pytest.warns(mph.DataWarning, match=r"can\\u2019t"):
        read(kind(CODES.assign(a=labelled(CODES.a, "can't", "can\u2019t", "x"))))


@pytest.mark.parametrize("pair", ALIKE, ids=ascii)
@pytest.mark.parametrize(
    "use",
    [
        lambda frame: mph.fit(mph.Table.from_frame(frame), mph.marginal_homogeneity(["a", "b"])),
        lambda frame: mph.fit(mph.Table.from_frame(frame), mph.saturated()).estimate(mph.kappa("a", "b")),
        lambda frame: mph.regress(frame, {mph.logits("a"): "1", mph.logits("b"): "1"}),
        lambda frame: mph.latent_class(frame, 1),
    ],
)
def test_look_alikes_across_columns(use, pair):
    columns = {name: labelled(CODES[name], "z", "y", label) for name, label in zip("ab", pair, strict=True)}
    with pytest.warns(mph.DataWarning, match="has the level.*look alike"):
        use(pd.DataFrame(columns).astype("category"))


def test_unrelated_columns_may_spell_a_word_differently():
    frame = {"a": labelled(CODES.a, "Left", "Right", "Other"), "b": labelled(CODES.b, "north", "south", "other")}
    assert mph.latent_class(frame, 1).n_params == 4


COVARIATE_READERS = [
    lambda data, formula="x", **options: mph.regress(data, {mph.logits("y"): formula}, **options),
    lambda data, formula="x", **options: mph.latent_class(data, 1, variables=["y"], covariates=formula, **options),
]


@every_kind
@pytest.mark.parametrize("read", COVARIATE_READERS)
def test_words_among_the_numbers_of_a_covariate(read, kind):
    frame = pd.DataFrame({"y": Y, "x": np.where(np.arange(300) < 20, "Refused", AGE.astype(str))})
    with pytest.warns(mph.DataWarning, match="'Refused'.*missing_values="):
        read(kind(frame))
    with pytest.raises(mph.DataError, match="numbers as text"):
        read(kind(frame[20:]))


@every_kind
def test_the_way_out_makes_the_covariate_numeric(kind):
    frame = pd.DataFrame({"y": Y, "x": np.where(np.arange(300) < 20, "Refused", AGE.astype(str))})
    fit = mph.regress(kind(frame), {mph.logits("y"): "x"}, missing_values="Refused", missing="drop")
    clean = mph.regress({"y": Y[20:].to_numpy(), "x": AGE[20:]}, {mph.logits("y"): "x"})
    assert_allclose(fit.params, clean.params)
    assert_allclose(fit.predict({"x": ["25"]}), clean.predict({"x": [25]}))


@pytest.mark.parametrize("formula", ["x", "C(x)"])
@pytest.mark.parametrize("read", COVARIATE_READERS)
def test_look_alikes_in_a_covariate(read, formula):
    frame = {"y": Y, "x": labelled(CODES.b, "so-so", "so\u2013so", "good").astype("category")}
    with pytest.warns(mph.DataWarning, match="look alike"):
        read(frame, formula)
    read(frame, f"C(x, levels={list(frame['x'].cat.categories)})")


@pytest.mark.parametrize(
    "labels", [["0", "1", "2", "3+"], ["none", "1", "2", "3"], ["K", *"12345"], ["*", "**", "***"], [*"01234", "5+"]]
)
def test_a_short_scale_with_a_word_is_silent(labels):
    frame = {"y": Y, "x": np.resize(labels, 300)}
    assert mph.regress(frame, {mph.logits("y"): "x"}).n_params == len(labels)
    assert mph.Table.from_frame(frame).shape == (2, len(labels))


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([1, 2, 3, 4, 5, 9], [9]),
        ([1, 2, 3, 8, 9], [8, 9]),
        ([0, 1, 99], [99]),
        ([-9, -8, 0, 1, 2], [-9, -8]),
        ([-1, 1, 2, 3, 999], [-1, 999]),
        ([*range(11), 77, 88], [77, 88]),
        ([*range(1, 10), 99], [99]),
        ([-99, -2, -1, 0, 1, 2], [-99]),
        ([*range(18, 91), 999], [999]),
        (range(1, 10), []),
        (range(100), []),
        ([-1, 0, 1, 2], []),
        ([-3, -1, 1, 3], []),
        ([-2, -1, 1, 2], []),
        ([1, 3, 9], []),
        ([1, 2, 4, 8], []),
        ([0, 33, 66, 99], []),
        ([92, 93, 97, 99], []),
        ([1, 2, 100], []),
    ],
    ids=str,
)
def test_which_values_look_like_missing_codes(values, codes):
    assert far_codes(list(values)) == codes


@every_kind
@every_reader
def test_a_far_code_among_the_answers(read, kind):
    data = kind(CODES.assign(a=CODES.a.mask(CODES.index < 10, -9)))
    with pytest.warns(mph.DataWarning, match=r"missing_values=\{'a': \[-9\]\}"):
        read(data)
    read(data, levels={"a": [-9, 1, 2, 3]})
    assert read(data, missing_values=-9, missing="drop").n_dropped == 10


@every_kind
@pytest.mark.parametrize("read", COVARIATE_READERS)
def test_a_far_code_in_a_covariate(read, kind):
    data = kind(pd.DataFrame({"y": Y, "x": np.where(np.arange(300) < 9, 999, AGE)}))
    with pytest.warns(mph.DataWarning, match=r"missing_values=\{'x': \[999\]\}"):
        read(data)
    read(data, missing_values={"x": []})


@every_kind
@every_reader
@pytest.mark.parametrize("name", ["count", "Freq", "patients"])
def test_a_forgotten_count(read, kind, name):
    data = kind(CODES.value_counts().rename(name).reset_index())
    with pytest.warns(mph.DataWarning, match=f"count='{name}'"):
        read(data)
    read(data, count=name)


def test_a_forgotten_count_among_the_variables():
    patterns = mph.datasets.simulated_panel(200, 12, 2).value_counts().reset_index()
    with pytest.warns(mph.DataWarning, match="count='count'"):
        mph.Table.from_frame(patterns)
    with pytest.warns(mph.DataWarning, match="count='n'"):
        mph.regress({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [30, 10, 10, 30]}, {mph.logits("y"): "x"})


def test_subjects_may_have_a_column_called_count():
    frame = CODES.assign(count=AGE, id=range(300), x=np.linspace(0, 1, 300))
    assert mph.Table.from_frame(frame, ["a", "b", "count"]).total == 300
    assert mph.regress(frame, {mph.logits("a"): "x"}).n_params == 4


@every_kind
@pytest.mark.parametrize("read", [mph.Table.from_frame, lambda data: mph.latent_class(data, 1, starts=1)])
@pytest.mark.parametrize("column", [{"who": range(300)}, {"family_id": np.arange(300) // 5}])
def test_an_identifier_among_the_answers(read, kind, column):
    with pytest.warns(mph.DataWarning, match="identifier.*variables="):
        read(kind(CODES.assign(**column)))


LONG_IDS = [None, *(2**60 + row // 2 for row in range(1, 300))]


@pytest.mark.parametrize("make", [dict, pl.DataFrame, pa.table])
@pytest.mark.parametrize("column", [lambda ids: "id", list, pl.Series, pa.array])
def test_long_identifiers_with_a_gap_stay_apart(make, column):
    data = {"y": Y.to_numpy(), "x": AGE}
    model = {mph.logits("y"): "x"}
    fit = mph.regress(make({**data, "id": LONG_IDS}), model, cluster=column(LONG_IDS), missing="drop")
    assert_allclose(fit.bse, mph.regress(pd.DataFrame(data)[1:], model, cluster=np.arange(1, 300) // 2).bse)


def test_a_polars_column_that_numpy_cannot_hold():
    frame = pl.from_pandas(CODES).with_columns(huge=pl.Series([2**100] * 300, dtype=pl.Int128))
    table = mph.Table.from_frame(frame.cast({"a": pl.Int128}), ["a", "b"])
    assert_allclose(table.to_array(), pd.crosstab(CODES.a, CODES.b))


@every_reader
def test_the_tail_of_a_skewed_count_is_no_code(read):
    children = np.repeat([0, 1, 2, 3, 4, 5, 8], [120, 80, 60, 25, 10, 4, 1])
    read(CODES.assign(a=children))
    with pytest.warns(mph.DataWarning, match="holds 8, far"):
        read(CODES.assign(a=np.where(np.arange(300) < 20, 8, children)))
