"""`missing_values=`, and files of SPSS and Stata with their metadata."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from tests.data.frame_kinds import estimates, every_kind, every_reader

CLEAN = mph.datasets.simulated_panel(300, 3, 3).set_axis(["a", "b", "g"], axis=1).replace({3: 5})
CLEAN["age"] = np.random.default_rng(0).integers(18, 90, 300)
CODED = CLEAN.assign(a=CLEAN.a.mask(CLEAN.index < 10, 9), age=CLEAN.age.mask(CLEAN.index >= 295, 99))
SCALE = {1: "low", 2: "medium", 5: "high"}
LABELS = {
    "a": {**SCALE, 9: "refused"},
    "b": {**SCALE, 9: "refused"},
    "g": {1: "west", 2: "north", 5: "east"},
    "age": {99: "refused"},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("files")
    missing = {"a": [{"lo": 8, "hi": 9}], "b": [9], "age": [99]}
    pyreadstat.write_sav(CODED, path / "survey.sav", variable_value_labels=LABELS, missing_ranges=missing)
    tagged = CODED.astype(object).replace({"a": {9: "r"}, "age": {99: "r"}})
    labels = {**LABELS, "a": {**SCALE, "r": "refused"}, "age": {"r": "refused"}}
    tags = {"a": ["r"], "age": ["r"]}
    pyreadstat.write_dta(tagged, path / "survey.dta", variable_value_labels=labels, missing_user_values=tags)
    return path


@pytest.fixture(params=[(kind, user, apply) for kind in ("sav", "dta") for user in (0, 1) for apply in (0, 1)], ids=str)
def pair(request, folder):
    kind, user_missing, apply = request.param
    read = getattr(pyreadstat, f"read_{kind}")
    return read(folder / f"survey.{kind}", user_missing=bool(user_missing), apply_value_formats=bool(apply))


def test_a_file_arrives_with_its_labels_order_scores_and_missing_codes(pair):
    before = pair[0].copy()
    table = mph.Table.from_frame(pair, ["a", "b"], missing="drop")
    assert table.levels == {"a": ["low", "medium", "high"], "b": ["low", "medium", "high"]}
    assert table.n_dropped == 10
    for form in table, pickle.loads(pickle.dumps(table)), table.margin("a"):
        assert_allclose(estimates(form, mph.mean("a")), CLEAN.a[10:].mean())
    pd.testing.assert_frame_equal(pair[0], before)


def test_a_regression_reads_the_file_and_new_rows_alike(pair):
    fit = mph.regress(pair, {mph.logits("a", "global"): mph.shared("age + g")}, missing="drop")
    plain = mph.regress(CLEAN[10:295], {mph.logits("a", "global"): mph.shared("age + C(g)")})
    assert_allclose(fit.params, plain.params, atol=1e-8)
    assert fit.params.index[-1].endswith("g[T.east]")
    expected = plain.predict(CLEAN[20:23], mph.mean("a"))
    for new in pair[0][20:23], CLEAN[20:23], (pair[0][20:23], pair[1]):
        assert_allclose(fit.predict(new, mph.mean("a")), expected, atol=1e-8)
    with pytest.raises(mph.DataError, match="'age' has a missing value"):
        fit.predict(pair[0][295:])


def test_latent_classes_read_the_file_and_new_rows_alike(pair):
    options = {"variables": ["a", "b", "g"], "missing": "keep", "starts": 2}
    with_gaps = CODED.replace({"a": {9: np.nan}})
    fit = mph.latent_class(pair[0], 1, metadata=pair[1], **options)
    assert fit.loglik == pytest.approx(mph.latent_class(with_gaps, 1, **options).loglik)
    assert_allclose(fit.estimate(mph.mean("a"))["estimate"], with_gaps.a.mean())
    assert len(fit.posterior(pair[0][:20])) == 20


def test_the_metadata_that_pandas_attaches(folder):
    frame = pd.read_spss(folder / "survey.sav")
    metadata = pyreadstat.read_sav(folder / "survey.sav")[1]
    table = mph.Table.from_frame(frame, "b", metadata=vars(metadata))
    assert_allclose(estimates(table, mph.mean("b")), CLEAN.b.mean())


@every_kind
def test_metadata_go_with_any_frame(kind):
    metadata = {"variable_value_labels": LABELS}
    data = kind(CODED.sort_values("a"))
    table = mph.Table.from_frame(data, ["a", "b"], metadata=metadata, missing_values="refused", missing="drop")
    assert table.levels["a"] == ["low", "medium", "high"]
    assert_allclose(table.to_array(), pd.crosstab(CLEAN.a[10:], CLEAN.b[10:]))


def test_a_partly_labelled_scale_keeps_its_codes():
    metadata = {"variable_value_labels": {"b": {1: "not at all", 5: "very"}}}
    for column in CLEAN.b, CLEAN.b.astype(object).replace({1: "not at all", 5: "very"}).astype("category"):
        assert mph.Table.from_frame({"b": column}, metadata=metadata).levels == {"b": [1, 2, 5]}


def test_a_labelled_code_that_the_file_does_not_call_missing():
    metadata = {"variable_value_labels": LABELS}
    with pytest.warns(mph.DataWarning, match=r"9 \('refused'\).*missing_values="):
        mph.Table.from_frame(CODED, "a", metadata=metadata)
    with pytest.warns(mph.DataWarning, match=r"99 \('refused'\).*missing_values="):
        mph.regress(CODED, {mph.logits("b"): "age"}, metadata=metadata)


@pytest.mark.parametrize(
    ("levels", "scores"),
    [([1, 2, 5], {}), (["low", "medium", "high"], {}), (["high", "medium", "low"], {5: 1, 1: 3})],
)
def test_stated_levels_are_codes_or_labels(levels, scores):
    table = mph.Table.from_frame(CLEAN, "b", levels=levels, metadata={"variable_value_labels": LABELS})
    assert table.levels["b"] == levels
    assert_allclose(estimates(table, mph.mean("b")), CLEAN.b.replace(scores).mean())


def test_long_data():
    long = CODED.reset_index().melt(["index", "g"], ["a", "b"], "t", "v").replace({"t": {"a": 1, "b": 9}})
    options = {"missing_values": 9, "metadata": {"variable_value_labels": {"v": SCALE, "g": LABELS["g"]}}}
    table = mph.Table.from_long(long, "index", "t", "v", "g", missing="drop", **options)
    assert table.levels == {"g": ["west", "north", "east"], "v_1": [*SCALE.values()], "v_9": [*SCALE.values()]}
    assert_allclose(estimates(table, mph.mean("v_1") - mph.mean("v_9")), (CLEAN.a - CLEAN.b)[10:].mean())
    wide = mph.to_wide(long, "index", "t", "v", **options)
    assert wide["v_1"].isna().sum() == 10
    assert wide["v_9"].tolist() == CLEAN.b.map(SCALE).tolist()


@every_reader
@pytest.mark.parametrize("missing_values", [9, [9, -1], {"a": 9}, {"a": [9]}, range(8, 10), "9"], ids=str)
@pytest.mark.parametrize("dtype", [int, float, "Int8", "category", str])
def test_the_forms_of_missing_values(read, missing_values, dtype):
    frame = CODED.astype({"a": dtype, "b": dtype}).assign(n=9)  # a count of 9 is no code
    assert read(frame, count="n", missing_values=missing_values, missing="drop").n_dropped == 90


@every_reader
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing_values": 9}, "missing in 'a'"),
        ({"missing_values": {"aeg": 9}}, "missing_values=.*Did you mean 'age'"),
        ({"missing_values": [[9]]}, "missing_values= takes"),
        ({"metadata": LABELS}, "metadata= takes"),
    ],
)
def test_bad_arguments(read, options, message):
    with pytest.raises(mph.DataError, match=message):
        read(CODED, **options)


def test_a_posterior_honours_the_missing_codes():
    frame = mph.datasets.simulated_panel(400, 5, 2)
    fit = mph.latent_class(frame, 2, starts=3, missing_values=-9)
    assert_allclose(fit.posterior(frame[:5].assign(y1=-9)), fit.posterior(frame[:5].assign(y1=np.nan)))
