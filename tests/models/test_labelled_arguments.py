"""What comes with labels is matched by them, and scores are those of the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mphsparse as mph
from mphsparse.models.labelled_rows import Offset

LEVELS = {"a": ["x", "y"], "b": ["p", "q", "r"]}
TABLE = mph.Table.from_array([[30, 12, 9], [14, 25, 40]], names=["a", "b"], levels=LEVELS)
CELLS = pd.MultiIndex.from_product(LEVELS.values(), names=list(LEVELS))
X = pd.DataFrame({"one": 1.0, "y": [0, 0, 0, 1, 1, 1], "trend": [0, 1, 2, 0, 1, 2]}, CELLS)
OFFSET = pd.Series([0.1, 0.5, -0.2, 0.0, 0.9, 0.3], CELLS)
SHUFFLE = [4, 0, 5, 2, 1, 3]
SUMS = pd.DataFrame(mph.marginal_matrix((2, 3), [[1]]).toarray(), LEVELS["b"], CELLS)


def g2(model):
    return mph.fit(TABLE, model).g2


@pytest.mark.parametrize("options", [{}, {"estimator": "mdi"}])
@pytest.mark.parametrize("offset", [OFFSET[::-1], OFFSET.unstack().T, OFFSET.swaplevel(), OFFSET[::-1].to_dict()])
def test_rows_that_are_cells(offset, options):
    expected = mph.fit(TABLE, mph.MatrixModel(X=X.to_numpy(), offset=OFFSET.to_numpy()), **options)
    found = mph.fit(TABLE, mph.MatrixModel(X=X.iloc[SHUFFLE], offset=offset), **options)
    assert_allclose(found.params, expected.params, atol=1e-8)
    assert_allclose(Offset.of(offset).on_cells(TABLE.variables), OFFSET.to_numpy().reshape(2, 3))


def test_rows_and_columns_of_the_other_matrices():
    K = pd.Series({"p": 1.0, "q": -3.0, "r": 2.0})
    expected = g2(mph.MatrixModel(SUMS.to_numpy(), K=K.to_numpy(), offset=[0.1, 0.2, 0.7]))
    offset = pd.Series({"q": 0.2, "r": 0.7, "p": 0.1})
    assert g2(mph.MatrixModel(SUMS.iloc[:, SHUFFLE], K=K[::-1], offset=offset)) == pytest.approx(expected)
    assert g2(mph.MatrixModel(SUMS.to_numpy(), K=K, offset=offset)) == pytest.approx(expected)
    assert g2(mph.MatrixModel(SUMS, C=K[::-1].to_frame().T, offset=K @ offset)) == pytest.approx(expected)
    found = mph.fit(TABLE, mph.saturated()).estimate(lambda sums: sums, M=SUMS.iloc[:, SHUFFLE])
    assert_allclose(found["estimate"], [44, 37, 49])


def test_labels_that_name_no_cell_are_positions_and_some_that_do_are_an_error():
    expected = g2(mph.MatrixModel(X=X.to_numpy()))
    for index in SHUFFLE, list("uvwklm"):
        assert g2(mph.MatrixModel(X=X.set_axis(index))) == pytest.approx(expected)
    grid = OFFSET.to_numpy().reshape(2, 3)
    assert_allclose(Offset.of(pd.DataFrame(grid)).on_cells(mph.Table.from_array(grid**2).variables), grid)
    with pytest.raises(mph.ModelError, match="X has the labels"):
        g2(mph.MatrixModel(X=X.rename({"r": "R"})))


def test_the_value_of_a_hypothesis():
    fit = mph.fit(TABLE, mph.MatrixModel(X=X))
    expected = fit.wald_test(["y", "trend"], [0.5, 0.1]).statistic
    for value in pd.Series({"trend": 0.1, "y": 0.5}), {"trend": 0.1, "y": 0.5}, pd.Series([0.5, 0.1]):
        assert fit.wald_test(["y", "trend"], value).statistic == pytest.approx(expected)
    L = pd.DataFrame({"y": [1, 1], "trend": [1, -1]}, ["sum", "difference"])
    assert fit.wald_test(L, {"difference": 0.4, "sum": 0.6}).statistic == pytest.approx(expected)
    with pytest.raises(mph.ModelError, match="value= has the labels"):
        fit.wald_test(["y", "trend"], pd.Series({"y": 0.5, "one": 0.1}))


def test_score_in_a_formula_takes_codes_and_numerals():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"dose": rng.choice([1, 2, 10], 300), "y": rng.integers(3, size=300)})

    def params(data, **options):
        return mph.fit(
            mph.Table.from_frame(data, **options), mph.linear(mph.mean("y", given="dose"), "score(dose)")
        ).params

    metadata = {"variable_value_labels": {"dose": {1: "low", 2: "mid", 10: "high"}}}
    assert_allclose(params(frame, metadata=metadata), params(frame))
    assert_allclose(params(frame.astype({"dose": str})), params(frame))

    trend = mph.linear(mph.probabilities("dose"), "score(level)")
    labelled, coded = (mph.Table.from_frame(frame, metadata=own) for own in (metadata, None))
    assert_allclose(mph.fit(labelled, trend).params, mph.fit(coded, trend).params)

    table = mph.Table.from_frame(mph.datasets.simulated_panel(300, 3, 3))
    means = [mph.mean(name) for name in table.names]
    as_text, as_numbers = (mph.linear(means, "score(t)", factors={"t": t}) for t in (["0", "1", "12"], [0, 1, 12]))
    assert_allclose(mph.fit(table, as_text).params, mph.fit(table, as_numbers).params)


def test_a_word_for_no_answer_among_categories_that_are_numbers():
    frame = pd.DataFrame({"y": np.arange(140) % 2, "age": ["18", "19", "20", "21", "22", "23", "Refused"] * 20})
    model = {mph.logits("y"): "C(age)"}
    with pytest.warns(mph.DataWarning, match="'Refused'.*missing_values="):
        mph.regress(frame, model)
    assert len(mph.regress(frame, model, missing_values="Refused", missing="drop").params) == 6
    assert len(mph.regress(frame.replace("Refused", "older"), model).params) == 7


@pytest.mark.parametrize("estimator", ["ml", "wls"])
def test_a_bare_function_with_missing_answers_names_of_params(estimator):
    table = mph.Table.from_frame({"a": [1, 2, 2, None], "b": [1, 1, 2, 2]}, missing="keep")
    with pytest.raises(mph.ModelError, match="of_params"):
        mph.fit(table, mph.saturated(), estimator=estimator).estimate(lambda p: p[0])
