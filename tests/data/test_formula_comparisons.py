"""An expression on a column with levels or labels is right, refused by name, or warned of."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from tests.data.frame_kinds import every_kind

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"job": RANDOM.integers(1, 4, 200), "age": RANDOM.integers(20, 80, 200), "y": RANDOM.integers(0, 2, 200)}
)
JOBS = {1: "working", 2: "student", 3: "retired"}
METADATA = {"variable_value_labels": {"job": JOBS}}
TEXT = DATA.assign(job=DATA.job.map(JOBS))


def params(data, formula, **options):
    return mph.regress(data, {mph.logits("y"): formula}, **options).params.to_numpy()


@every_kind
def test_a_code_of_a_labelled_column_is_refused(kind):
    with pytest.raises(mph.ModelError, match="Write 'retired' for 3"):
        params(kind(DATA), "I((job == 3) | (age >= 65))", metadata=METADATA)


@pytest.mark.parametrize(
    "term",
    [
        "I(3 != job)",
        "I(job >= 2)",
        "I(job.isin([1, 3]))",
        "I(np.isin(job, (1, 3)))",
        "I(job.eq(3))",
        "I(job.astype(str) == '3')",
        "I(job == age)",
        "I(job == 1 + 2)",
        "I(job * age)",
        "np.log(job)",
        "C(job == 3)",
        "I(job.map({1: 0, 2: 0, 3: 1}))",
    ],
)
def test_every_use_of_the_codes_is_refused(term):
    with pytest.raises(mph.ModelError, match=r"labels.*replaced the codes"):
        params(DATA, term, metadata=METADATA)


def test_a_latent_class_model_refuses_them_too():
    frame = DATA.assign(u=DATA.y[::-1].to_numpy())
    with pytest.raises(mph.ModelError, match="Write 'retired' for 3"):
        mph.latent_class(frame, 2, variables=["y", "u"], covariates="I(job == 3)", metadata=METADATA)


@pytest.mark.parametrize(
    ("by_label", "by_code"),
    [
        ("I((job == 'retired') | (age >= 65))", "I((job == 3) | (age >= 65))"),
        ("I(job >= 'student')", "I(job >= 2)"),
        ("I(job.isin(['working', 'retired']))", "I(job != 2)"),
    ],
)
def test_labels_mean_their_codes(by_label, by_code):
    assert_allclose(params(DATA, by_label, metadata=METADATA), params(DATA, by_code))


def test_a_label_of_a_partly_labelled_column_is_refused():
    with pytest.raises(mph.ModelError, match="Write 3 for 'retired'"):
        params(DATA, "I((job == 'retired') | (age > 65))", metadata={"variable_value_labels": {"job": {3: "retired"}}})


@pytest.mark.parametrize("data", [TEXT, TEXT.astype({"job": "category"}), DATA.astype({"job": "category"}), DATA])
@pytest.mark.parametrize("comparison", ["(job == 'retird')", "job.isin(['retird'])"])
def test_a_constant_that_is_no_level_warns(data, comparison):
    with pytest.warns(mph.DataWarning, match="'job' with 'retird', which no row has"):
        params(data, f"I({comparison} | (age > 65))")


@every_kind
def test_a_level_is_quiet(kind):
    assert_allclose(params(kind(TEXT), "I(job == 'retired')"), params(DATA, "I(job == 3)"))


def test_the_codebook_stays_out_of_the_callers_frames():
    long = DATA.assign(id=DATA.index // 2, wave=DATA.index % 2)
    assert mph.to_wide(long, "id", "wave", "job", metadata=METADATA).attrs == {}
    assert long.attrs == {}
