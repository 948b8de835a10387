"""With missing answers, df and standard errors follow from what the data show."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2_contingency

import mphsparse as mph


def answers(seed, n=900):
    rng = np.random.default_rng(seed)
    return rng, pd.DataFrame(rng.integers(1, [3, 3, 4, 4], (n, 4)).astype(float), columns=list("ghab"))


@pytest.mark.parametrize("sampling", [None, mph.Sampling(["g"]), mph.Sampling(fixed="none")], ids=str)
def test_the_errors_within_groups_are_those_of_the_complete_margin(sampling):
    """The likelihood factorizes, and the common mean is a weighted one of two independent samples."""
    rng, frame = answers(0)
    frame.loc[rng.random(len(frame)) < 0.2, "b"] = np.nan
    means = mph.mean("a", given="g")
    fit = mph.fit(mph.Table.from_frame(frame[["g", "a", "b"]], missing="keep"), mph.equal(means), sampling)
    groups = frame.groupby("g")["a"]
    assert_allclose(
        fit.estimate([means[0], means[1] - means[0]])["se"],
        [(groups.size() / groups.var(ddof=0)).sum() ** -0.5, 0],
        rtol=0.01,
        atol=1e-8,
    )


def test_the_pattern_of_nonresponse_as_a_variable():
    """The data have 9 + 3 + 3 cells, and the model 2 + 8 parameters."""
    rng, frame = answers(1)
    frame["R"] = rng.choice([1, 2, 3], len(frame), p=[0.8, 0.19, 0.01])
    frame.loc[frame["R"] == 2, "b"] = np.nan
    frame.loc[frame["R"] == 3, "a"] = np.nan
    fit = mph.fit(mph.Table.from_frame(frame[["R", "a", "b"]], missing="keep"), mph.loglinear("R + a*b"))
    assert (fit.df, fit.n_params) == (14 - 10, 10)
    assert "never observed together" in fit.notes["df"]


@pytest.mark.parametrize(("skippers", "n_groups"), [("g == 1", 2), ("g == 1 and h == 2", 3)])
def test_a_question_that_a_group_skips(skippers, n_groups):
    _, frame = answers(2)
    frame.loc[frame.eval(skippers), "b"] = np.nan
    fit = mph.fit(mph.Table.from_frame(frame, missing="keep"), mph.independence("a", "b", given=["g", "h"]))
    complete = frame.dropna().assign(group=lambda rows: rows["g"] * 2 + rows["h"])
    among_the_rest = mph.fit(mph.Table.from_frame(complete), mph.independence("a", "b", given="group"))
    assert (fit.g2, fit.df) == (pytest.approx(among_the_rest.g2, abs=1e-6), 4 * n_groups)


def test_a_skipped_question_in_grouped_data():
    answered = [[60, 50, 40], [42, 50, 58]]
    rows = [(1, np.nan, 100), *((i + 2, j + 1, n) for (i, j), n in np.ndenumerate(answered))]
    table = mph.Table.from_frame(pd.DataFrame(rows, columns=["a", "b", "n"]), count="n", missing="keep")
    fit = mph.fit(table, mph.independence("a", "b"))
    right = chi2_contingency(answered, lambda_=0)
    assert (fit.g2, fit.df) == (pytest.approx(right.statistic), right.dof)


def test_a_rare_level_whose_few_subjects_happen_to_drop_out_takes_no_df():
    rng, frame = answers(3)
    frame.loc[rng.random(len(frame)) < 0.3, "b"] = np.nan
    frame.loc[:1, ["g", "b"]] = [3, np.nan]
    assert mph.fit(mph.Table.from_frame(frame, missing="keep"), mph.marginal_homogeneity(["a", "b"])).df == 2
