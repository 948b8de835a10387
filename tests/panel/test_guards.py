"""Models that are not nested, absorbing states, and times that are dates or text."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import mphsparse as mph

VISITS = mph.datasets.simulated_visits(200, 5, 3, trait=0.5).dropna()
LONG = VISITS.assign(dose=VISITS.groupby("id")["dose"].transform("first"))  # so that it is known in the gaps
BINARY = LONG.assign(y=(LONG["y"] > 1).astype(int))
ABSORBED = BINARY.assign(y=(LONG["y"] > 2).astype(int).groupby(LONG["id"]).cummax())


def fit(formula, data=LONG, **options):
    return mph.regress_panel(data, formula, subject="id", time="wave", **options)


@pytest.mark.parametrize(
    ("formula", "small", "large"),
    [
        ("y ~ dose", {}, {}),
        ("y ~ dose", {}, {"person_effect": True}),
        ("y ~ dose", {"person_effect": True}, {"person_effect": True}),
        ("y ~ time", {"kind": "local"}, {}),
        ("y ~ time", {"association": "dose"}, {"order": 2}),
        ("y ~ time", {"order": 2}, {}),
        ("y ~ time", {"person_effect": True}, {}),
    ],
)
def test_models_that_are_not_nested_are_refused(formula, small, large):
    a = fit(formula, **small)
    b = fit("y ~ time * arm + age", **large)
    with pytest.raises(mph.ModelError, match="not nested"):
        a.test(against=b)
    with pytest.raises(mph.ModelError, match="not nested"):
        b.compare(a)


@pytest.mark.parametrize(
    ("data", "small", "large", "df"),
    [
        (LONG, {}, {}, 3),
        (LONG, {}, {"order": 2}, 4),
        (LONG, {"order": 0}, {}, 4),
        (LONG, {}, {"person_effect": True}, 4),
        (LONG, {"kind": "local", "order": 0}, {"kind": "baseline", "order": 0}, 7),
        (BINARY, {"kind": "local"}, {}, 3),
        (BINARY, {"kind": "baseline"}, {}, 3),
        (BINARY, {"kind": "reverse_continuation"}, {}, 3),
    ],
)
@pytest.mark.filterwarnings("ignore:.*rests on the chain")
def test_a_trend_is_within_free_waves_in_any_order_of_rows(data, small, large, df):
    data = data.drop(index=data.index[::7])
    shuffled = data.sample(frac=1, random_state=0)
    assert fit("y ~ wave", data, **small).test(against=fit("y ~ C(wave)", shuffled, **large)).df == df


@pytest.mark.filterwarnings("ignore:.*rests on the chain")
def test_odds_ratios_of_different_kinds_cannot_be_checked():
    with pytest.warns(mph.CalibrationWarning, match="could not be checked"):
        fit("y ~ 1", kind="local").test(against=fit("y ~ time + arm + age"))


def test_an_absorbing_state_is_named():
    advice = "from y=1 to 0 .*order=0.*markov"
    paths = np.repeat([[0, 0], [0, 1], [1, 1]], [30, 20, 10], axis=0)
    two_waves = pd.DataFrame(paths).reset_index(names="id").melt("id", var_name="wave", value_name="y")
    with pytest.raises(mph.SeparationError, match=advice):
        fit("y ~ C(wave)", two_waves)
    with pytest.warns(mph.ConvergenceWarning, match=advice):
        fit("y ~ time + arm", ABSORBED)
    assert fit("y ~ time + arm", ABSORBED, order=0).converged


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("penalty", [mph.Lasso(n_strengths=4), mph.Lasso(1)])
def test_the_lasso_does_not_hide_an_absorbing_state(penalty):
    with pytest.raises((mph.SeparationError, mph.BoundaryWarning), match="from y=1 to 0"):
        fit("y ~ time + arm", ABSORBED, penalty=penalty)


def test_dates_that_differ_by_subject():
    own = LONG.assign(wave=pd.Timestamp("2020") + pd.to_timedelta(LONG["wave"] * 90 + LONG["id"] % 37, "D"))
    with pytest.warns(mph.MphWarning) as caught:
        singular = fit("y ~ arm", own)
    assert any('gaps="skip"' in str(warning.message) for warning in caught)
    assert singular.identified is False
    assert "person_effect" not in str(singular.notes)
    assert_allclose(fit("y ~ arm", own, gaps="skip").params, fit("y ~ arm", gaps="skip").params)


def test_text_waves_keep_their_order_in_a_formula():
    text = LONG.assign(wave="w" + (3 * LONG["wave"] + 2).astype(str))
    found, right = (fit("y ~ C(wave)", data, association="C(wave)") for data in (text, LONG))
    assert_allclose(found.params, right.params)


@pytest.mark.parametrize("plot", [mph.plots.wave_margins, mph.plots.transitions])
def test_date_ticks_have_no_time_of_day(plot):
    dated = LONG.assign(wave=np.datetime64("2020-01-01") + pd.to_timedelta(LONG["wave"], "D"))
    ax = plot(fit("y ~ time", dated), ax=Figure().subplots())
    assert ax.get_xticklabels()[-1].get_text() == "2020-01-05"
