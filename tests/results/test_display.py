"""Summaries, HTML, plots and pickles of every kind of result."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import mphsparse as mph
from bench.benchmarks.workloads import classes
from tests.marks import classical_values

ODD = ["<script>", r"$\notacommand$", "_x & y"]  # markup, a formula that cannot be drawn, and a hidden legend entry
FRAME = (
    classes(400, 4, 3, 2, seed=4)
    .apply(lambda y: pd.Categorical.from_codes(y - 1, ODD))
    .rename(columns={"y1": ODD[0], "y2": ODD[1]})
)
TABLE, NAMES = mph.Table.from_frame(FRAME), list(FRAME)
MODEL = mph.marginal_homogeneity(NAMES)
FITS = {
    "table": lambda: mph.fit(TABLE, MODEL),
    "wls": lambda: mph.fit(TABLE, MODEL, estimator="wls"),
    "indirect": lambda: mph.fit(mph.Table.from_frame(FRAME.mask(np.eye(400, 4) > 0), missing="keep"), MODEL),
    "product": lambda: mph.fit(TABLE.margin(NAMES[:2]), mph.partly_classified(TABLE.margin(NAMES[:2]))),
    "classes": lambda: mph.latent_class(TABLE, 2),
    "regression": lambda: mph.regress(FRAME, {mph.logits(NAMES[0]): "y3"}),
    "lasso": lambda: mph.regress(FRAME, {mph.logits(NAMES[0]): "y3"}, penalty=mph.Lasso()),
}


def drawn(plot, *arguments, **options):
    ax = Figure().subplots()
    assert plot(*arguments, **options, ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), dpi=20)
    return ax


@pytest.mark.parametrize("kind", FITS)
@classical_values
def test_every_result_displays_pickles_and_exports(kind):
    fit = FITS[kind]()
    again = pickle.loads(pickle.dumps(fit))
    assert str(again.summary()) == str(fit.summary())
    assert "<script>" not in fit._repr_html_()
    assert "\n" not in repr(fit)
    frame = again.params_frame()
    assert_allclose(drawn(mph.plots.coefficients, fit).containers[0][0].get_xdata().astype(float), frame["estimate"])
    if kind != "wls":
        assert len(drawn(mph.plots.convergence, fit).lines[0].get_ydata()) == len(fit.history)


def test_a_table_of_any_size_displays_briefly():
    table = mph.Table.from_frame(mph.datasets.simulated_panel(500, 100, 5))
    assert len(repr(table)) < 200
    assert len(table._repr_html_()) < 10_000
    assert "&lt;script&gt;" in TABLE._repr_html_()
    assert "<script>" not in TABLE._repr_html_()


@pytest.mark.parametrize("kind", ["table", "wls", "indirect"])
def test_margins(kind):
    ax = drawn(mph.plots.margins, FITS[kind](), NAMES[1:])
    assert [label.get_text() for label in ax.get_xticklabels()] == ODD * 3
    seen = next(line for line in ax.lines if line.get_marker() == "x").get_ydata()
    assert_allclose(
        seen[:3], FRAME[ODD[1]].value_counts(normalize=True, sort=False), atol=0.003 if kind == "indirect" else 0
    )


def test_residuals():
    fit, y = mph.fit(TABLE, mph.independence(*NAMES[:2])), TABLE.margin(NAMES[:2]).to_array()
    m = np.outer(y.sum(axis=1), y.sum(axis=0)) / 400
    assert_allclose(drawn(mph.plots.residuals, fit, *NAMES[:2], "pearson").images[0].get_array(), (y - m) / m**0.5)
    assert drawn(mph.plots.residuals, FITS["table"]()).images[0].get_array().shape == (4, 3)


def test_lasso_path_and_class_profiles():
    assert len(drawn(mph.plots.lasso_path, FITS["lasso"]()).get_legend().get_texts()) == 4
    fit = FITS["classes"]()
    assert_allclose(
        drawn(mph.plots.class_profiles, fit, NAMES[1]).lines[1].get_ydata()[:3], fit.profiles.loc[NAMES[1], "class2"]
    )


@pytest.mark.parametrize(
    "plot", [mph.plots.margins, mph.plots.residuals, mph.plots.lasso_path, mph.plots.class_profiles]
)
def test_a_plot_names_the_result_that_it_needs(plot):
    with pytest.raises(mph.MphError, match="This plot needs"):
        plot(FITS["product"]())
