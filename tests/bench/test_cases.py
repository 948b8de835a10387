"""Each benchmark case runs at a small size, and its check accepts the right fit and rejects wrong ones."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import mphsparse as mph
from bench.benchmarks import cases, likelihood_checks, panel_cases, tuned_cases

SMALL = 0.03
REGRESSIONS = ["bivariate", "mobility", "binary4", "binary6", "binary8", *tuned_cases.REGRESSIONS]
CLASSES = ["classes", *tuned_cases.CLASSES]
PANELS = ["chain_table", "latent_markov", *panel_cases.NAMES]
TABLES = [name for name in cases.CASES if name not in [*REGRESSIONS, *CLASSES, "lasso_path", *PANELS]]


@cache
def small_fit(name):
    try:
        job = cases.CASES[name].job(SMALL)
    except cases.DataMissing as reason:
        pytest.skip(str(reason))
    return job()


class Altered:
    """A fit with some of its attributes replaced."""

    def __init__(self, fit, **changes):
        self._fit = fit
        vars(self).update(changes)

    def __getattr__(self, name):
        return getattr(self._fit, name)


def accepts(name, fit, **changes):
    return cases.CASES[name].answer(Altered(fit, **changes), SMALL)


@pytest.mark.parametrize("name", cases.CASES)
def test_each_benchmark_runs_at_a_small_size(name):
    fit = small_fit(name)
    assert fit.converged
    assert accepts(name, fit)
    assert not accepts(name, fit, converged=False)


# Tables


def on_observed_cells(fit, counts):
    """The attributes of a fit of those counts, with its true G2."""
    table = fit.table

    def to_array():
        array = np.zeros(table.shape)
        array[*table.codes.T] = counts
        return array

    fitted = SimpleNamespace(shape=table.shape, codes=table.codes, counts=counts, to_array=to_array)
    return {"fitted": fitted, "g2": 2 * table.counts @ np.log(table.counts / counts)}


@pytest.mark.parametrize("name", TABLES)
def test_the_saturated_fit_is_rejected(name):
    """It has the right df, a proof, and a G2 of zero that is its own and below every bound."""
    fit = small_fit(name)
    with np.errstate(all="ignore"):  # the logs of its empty cells
        assert not accepts(name, fit, **on_observed_cells(fit, fit.table.counts))


@pytest.mark.parametrize("name", TABLES)
def test_a_g2_that_is_not_that_of_the_table_is_rejected(name):
    fit = small_fit(name)
    for g2 in 0.0, fit.g2 - 1e-4, fit.g2 + 1e-4, np.nan:
        assert not accepts(name, fit, g2=g2)


@pytest.mark.parametrize(
    "name", [name for name in TABLES if name not in ("grid", "strata", "levels", "levels_symmetry")]
)
def test_a_worse_g2_or_another_df_is_rejected_at_the_usual_size(name):
    figures = cases.CASES[name].figures
    g2, df = {
        "body": (55.763787, 24),
        "body_matrix": (55.763787, 24),
        "body_pairs": (59.178481, 80),
        "panel20": (200.636492, 76),
        "panel100": (3733.036, 396),
        "chain20": (48.031320, 72),
        "pairs12": (540.220003, 65),
        "pairs24": (833.265362, 275),
        "personality": (2657.6146, 120),
        "loglinear": (10970.31, 531152),
        "alphas": (62.100523, 1),
    }[name]
    fit = SimpleNamespace(g2=g2, df=df, optimality=SimpleNamespace(proved=True))
    assert figures(fit)
    for change in {"g2": g2 + 0.01}, {"g2": np.nan}, {"df": df + 1}:
        assert not figures(Altered(fit, **change))


def test_the_strata_must_add_up():
    fit = small_fit("strata")
    assert cases.is_the_sum_of_its_strata(fit)
    assert not cases.is_the_sum_of_its_strata(Altered(fit, g2=fit.g2 + 0.01))


@pytest.mark.parametrize("name", ["grid", "loglinear"])
def test_a_table_in_the_model_that_is_not_its_maximum_is_rejected(name):
    fit = small_fit(name)
    level = fit.table.total / fit.table.n_cells
    uniform = mph.Table.from_array(np.full(fit.table.shape, level))
    assert not accepts(name, fit, fitted=uniform, g2=2 * fit.table.counts @ np.log(fit.table.counts / level))


# Regressions and latent classes


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_perturbed_regression_is_rejected(name):
    fit = small_fit(name)
    for place in 0, len(fit.params) - 1:
        moved = fit.params.copy()
        moved.iloc[place] += 0.01 * fit.bse.iloc[place]
        assert not accepts(name, fit, params=moved)
    assert not accepts(name, fit, params=fit.params[:-1])
    assert not accepts(name, fit, loglik=fit.loglik + 0.01)
    for errors in np.nan, 0.0:
        assert not accepts(name, fit, bse=errors * fit.bse)


def test_the_maximum_of_other_data_is_rejected():
    """Its probabilities agree with its parameters, so that only the score can tell."""
    fit = small_fit("binary4")
    frame = cases.binary_data(4, SMALL)
    other = frame[:-1]
    cell = (other.filter(regex="^y") - 1) @ [8, 4, 2, 1]
    loglik = np.log(fit.probabilities(other).to_numpy()[np.arange(len(other)), cell]).sum()
    assert not likelihood_checks.is_the_binary_maximum(Altered(fit, loglik=loglik), other)


def test_a_wrong_lasso_path_is_rejected():
    fit = small_fit("lasso_path")
    too_little_shrinkage = fit.path.set_axis(1.1 * fit.path.index)  # every score is still within its penalty
    too_much_shrinkage = fit.path.set_axis(0.9 * fit.path.index)
    for path in too_little_shrinkage, too_much_shrinkage, fit.path[:1], fit.path.iloc[:, 1:]:
        assert not accepts("lasso_path", fit, path=path)
    assert not accepts("lasso_path", fit, params=fit.path.iloc[-1])


def test_wrong_latent_classes_are_rejected():
    fit = small_fit("classes")
    assert not accepts("classes", fit, shares=pd.Series(np.full(5, 0.2)))
    assert not accepts("classes", fit, profiles=0.999 * fit.profiles + 0.001 / 3)
    assert not accepts("classes", fit, loglik=fit.loglik + 0.01)
    assert not accepts("classes", mph.latent_class(cases.classes_data(SMALL), 4, starts=1))
