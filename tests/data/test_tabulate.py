"""Tables, regressions and latent classes select their rows by the same rules."""

import numpy as np
import pandas as pd
import pytest

import mphsparse as mph

WHOLE = pd.DataFrame({"a": [1, 1, 2, 2] * 2, "b": [1, 2] * 4, "x": [0] * 4 + [1] * 4, "n": range(11, 19)})
FAULTY = {
    "one answer": {"a": 1, "x": 0, "n": 2},
    "no answer": {"x": 0, "n": 3},
    "no covariate": {"a": 1, "b": 1, "n": 5},
    "blank": {},
    "no subject": {"a": 1, "n": 0},
}
MODEL = {mph.logits("a"): "x", mph.logits("b"): "1"}
READERS = {
    "regress": lambda frame, missing: mph.regress(frame, MODEL, count="n", missing=missing),
    "latent_class": lambda frame, missing: mph.latent_class(frame, 1, count="n", groups="x", missing=missing),
}


def with_rows(*names):
    return pd.concat([WHOLE, pd.DataFrame([FAULTY[name] for name in names], columns=WHOLE.columns, dtype=float)])


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(("missing", "nobs", "n_dropped"), [("drop", 116, 2 + 3 + 5 + 1), ("keep", 118, 3 + 5 + 1)])
def test_the_rows_that_are_left_out(reader, missing, nobs, n_dropped):
    fit = READERS[reader](with_rows(*FAULTY), missing)
    assert (fit.nobs, fit.n_dropped) == (nobs, n_dropped)
    assert (fit.influence() != 0).any(axis=1).tolist() == [True] * 8 + [missing == "keep"] + [False] * 4


@pytest.mark.parametrize("reader", READERS)
def test_the_rows_that_are_an_error(reader):
    assert READERS[reader](with_rows("blank", "no subject"), "error").nobs == 116
    with pytest.raises(mph.DataError, match=r"missing in 'b' \(1\).*missing='keep'"):
        READERS[reader](with_rows("one answer"), "error")
    with pytest.raises(mph.DataError, match=r"missing in 'x' \(1\)\. Pass missing='drop' to leave those rows out\.$"):
        READERS[reader](with_rows("no covariate"), "error")
    with pytest.raises(mph.DataError, match="counts in column 'n' must not be NaN"):
        READERS[reader](WHOLE.assign(n=[np.nan, *range(1, 8)]), "drop")


def test_count_is_a_frequency_weight():
    by_count = mph.regress(WHOLE, MODEL, count="n")
    by_rows = mph.regress(WHOLE.loc[WHOLE.index.repeat(WHOLE["n"])], MODEL)
    pd.testing.assert_frame_equal(by_count.params_frame(), by_rows.params_frame())
    for options in {"weights": "n"}, {"weight_type": "survey"}:
        with pytest.raises(mph.DataError, match="count= is a column of frequencies"):
            mph.regress(WHOLE, MODEL, count="n", **options)
