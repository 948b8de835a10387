"""What the other families and the shared methods make of coarsened answers, available cases and labelled values."""

import pandas as pd
import pytest
from matplotlib.figure import Figure

import mphsparse as mph


def test_partly_classified_refuses_coarsened_answers():
    table = mph.Table.from_frame({"a": [1, 2, 3, (1, 2)], "b": [1, 1, 2, 2]}, missing="keep")
    with pytest.raises(mph.DataError, match=r"'a' has \(1, 2\).*saturated"):
        mph.partly_classified(table)
    with pytest.raises(mph.DataError, match="no observed cell"):
        mph.fit(table, mph.partly_classified(table.complete()))


def test_the_margins_of_available_cases_are_plotted():
    table = mph.Table.from_frame({"a": [1, 2, 2, None] * 20, "b": [1, 1, 2, 2] * 20}, missing="keep")
    ax = mph.plots.margins(mph.fit(table, mph.saturated(), estimator="wls"), ax=Figure().subplots())
    assert ax.containers[0].lines[0].get_ydata() == pytest.approx([1 / 3, 2 / 3, 1 / 2, 1 / 2])


def test_the_value_of_a_quantity_is_matched_by_label():
    table = mph.Table.from_array([[30, 12], [14, 25]], names=["g", "y"], levels={"g": ["u", "v"]})
    fit = mph.fit(table, mph.saturated())
    means = mph.mean("y", given="g")
    expected = fit.wald_test(means, [1.2, 1.7]).statistic
    for value in {"v": 1.7, "u": 1.2}, pd.Series([1.2, 1.7], fit.estimate(means).index)[::-1]:
        assert fit.wald_test(means, value).statistic == pytest.approx(expected)
