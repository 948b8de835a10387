"""Long labels, and labels with control characters, in summaries and plots."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import mphsparse as mph
from bench.benchmarks.workloads import classes
from mphsparse.runtime.labels import one_line, shortened
from tests.marks import classical_values

WORDS = "How satisfied are you, all things considered, "
SETS = {
    "controls": (["a\nb", "c\td", "\x1b[31m\r$x_$"], ["one\ntwo", "$a$ \u2028 $\\b", "x\x07", "y4"]),
    "long": ([f"{WORDS}{k}{WORDS}" for k in "abc"], [f"{WORDS}{WORDS}{k}{WORDS}" for k in "1234"]),
}


@pytest.fixture(scope="module", params=SETS)
def fits(request):
    levels, names = SETS[request.param]
    frame = classes(400, 4, 3, 2, seed=4).apply(lambda y: pd.Categorical.from_codes(y - 1, levels, ordered=True))
    frame.columns = names
    table = mph.Table.from_frame(frame)
    model = {mph.logits(names[0]): f"`{names[2]}`"}
    return {
        "table": mph.fit(table, mph.marginal_homogeneity(names)),
        "pair": mph.fit(table.margin(names[:2]), mph.independence(*names[:2])),
        "wls": mph.fit(table, mph.marginal_homogeneity(names), estimator="wls"),
        "product": mph.fit(table.margin(names[:2]), mph.partly_classified(table.margin(names[:2]))),
        "classes": mph.latent_class(table, 2),
        "regression": mph.regress(frame, model),
        "lasso": mph.regress(frame, model, penalty=mph.Lasso()),
    }


def test_summaries_and_reprs_have_no_control_characters(fits):
    for kind, fit in fits.items():
        assert repr(fit).isprintable()
        summary = fit.summary()
        assert all(line.isprintable() for line in summary.as_html().split("\n"))
        lines = str(summary).split("\n")
        assert all(line.isprintable() for line in lines)
        if kind in ("product", "classes", "regression"):
            assert sum(line.startswith(one_line(fit.params.index[-1])) for line in lines) == 1


@pytest.mark.parametrize(
    ("plot", "kind", "n_distinct"),
    [
        (mph.plots.coefficients, "regression", 6),
        (mph.plots.coefficients, "product", 9),
        (mph.plots.coefficients, "classes", 26),
        (mph.plots.lasso_path, "lasso", 4),
        (mph.plots.margins, "table", 4 + 3),
        (mph.plots.residuals, "table", 4 + 3),
        (mph.plots.residuals, "pair", 2 + 3),
        (mph.plots.class_profiles, "classes", 4 + 3),
    ],
)
@classical_values
def test_the_labels_of_a_plot_are_short_and_distinct(fits, plot, kind, n_distinct):
    figure = Figure()
    plot(fits[kind], ax=figure.subplots())
    figure.savefig(io.BytesIO(), dpi=20)  # a missing glyph would warn, and bad mathematics raise
    texts = {text.get_text().strip() for text in figure.findobj(Text) if "mathdefault" not in text.get_text()}
    assert all(text.isprintable() and len(text) <= 40 for text in texts)
    own = {text for text in texts if any(mark in text for mark in ("…", "\\", "y4", "class1", "class2"))}
    assert len({text for text in own if not text.endswith("%)")}) == n_distinct


def test_shortened_labels_are_distinct_just_if_the_labels_are():
    rng = np.random.default_rng(0)
    for _ in range(200):
        base = np.full(rng.integers(5, 120), "a", object)
        labels = []
        for _ in range(12):
            own = base.copy()
            own[rng.integers(len(own), size=rng.integers(3))] = rng.choice(["b", "\n", "\\n", "…"])
            labels.append("".join(own))
        short = shortened(labels, 30)
        assert max(map(len, short)) <= 30
        assert pd.factorize(pd.Series(short))[0].tolist() == pd.factorize(pd.Series(labels))[0].tolist()


def test_a_shortened_label_shows_where_it_differs():
    first, second = shortened([f"{WORDS}with {what} {WORDS}" for what in ("pay", "work")], 40)
    assert "pay" in first
    assert "work" in second
    assert shortened(["logit(satisfaction=Satisfied/Dissatisfied):income"], 40)[0].endswith(":income")


def test_ordinary_text_is_left_alone():
    text = "naïve\u00a0北 a\\b \u200c"  # with a space that does not break, and a mark that Persian needs
    assert one_line(text) == text


def test_a_table_and_a_log_linear_error_are_plain_text():
    assert repr(mph.Table.from_array([[1, 2], [3, 4]], names=["a\nb", "c"])).isprintable()
    with pytest.raises(mph.ModelError) as caught:
        mph.loglinear("a b")
    assert str(caught.value).isprintable()
