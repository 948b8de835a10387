"""The benchmark cases. Each builds its data, and returns the job: from data in memory to estimates with errors.

`scale` multiplies the number of subjects, strata or cells. At scale 1 a case's `answer` is checked.
"""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import pandas as pd

import mphsparse as mph

from .workloads import classes as class_answers
from .workloads import panel, subjects

DATA = Path(os.environ.get("MPHSPARSE_DATA", Path(__file__).resolve().parents[3] / "shared" / "reference" / "data"))
CASES = {}


@dataclass(frozen=True)
class Case:
    build: Callable
    answer: Callable

    def job(self, scale=1.0):
        run = self.build(scale)

        def quiet():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", mph.BoundaryWarning)
                return run()

        return quiet


def case(answer):
    def register(build):
        CASES[build.__name__] = Case(build, answer)
        return build

    return register


def g2_is(value, df, tolerance=1e-4):
    return lambda fit: abs(fit.g2 - value) < tolerance and fit.df == df


def g2_at_most(value, df):
    return lambda fit: fit.g2 < value + 1e-6 and fit.df == df and fit.optimality.proved


def real_data(name):
    """Data that may not be redistributed with the project. asv skips a benchmark that raises this error."""
    if not (DATA / name).exists():
        raise NotImplementedError(f"{name} is not in {DATA}; set MPHSPARSE_DATA")
    return pd.read_csv(DATA / name)


def body_frame():
    return real_data("body_satisfaction.csv").drop(columns="gender")


def table_job(frame, model_of, count=None, sampling=None):
    def run():
        table = mph.Table.from_frame(frame, count=count)
        fit = mph.fit(table, model_of(table.names), sampling)
        _ = fit.bse
        return fit

    return run


def chain_model(names):
    return mph.equal(*[mph.log_odds_ratios(a, b) for a, b in pairwise(names)])


def pairs_model(names):
    return mph.equal(*[mph.log_odds_ratios(a, b) for a, b in combinations(names, 2)])


@case(g2_is(55.763787, 24))
def body(scale):
    return table_job(body_frame(), mph.marginal_homogeneity, "count")


@case(g2_is(55.763787, 24))
def body_matrix(scale):
    counts = mph.Table.from_frame(body_frame(), count="count").to_array()
    M, X = mph.marginal_matrix(counts.shape, [[axis] for axis in range(7)]), np.tile(np.eye(5), (7, 1))

    def run():
        fit = mph.fit(counts, mph.MatrixModel(M, X=X, log=False))
        _ = fit.bse
        return fit

    return run


@case(g2_at_most(59.178481, 80))
def body_pairs(scale):
    return table_job(body_frame(), chain_model, "count")


def is_independence(fit):
    y = fit.table.to_array()
    return np.allclose(fit.fitted.to_array(), np.outer(y.sum(axis=1), y.sum(axis=0)) / y.sum(), rtol=1e-7)


def grid_data(scale):
    counts = np.random.default_rng(1).poisson(20, (round(300 * scale**0.5),) * 2).astype(float)
    return counts, mph.interaction_matrices(counts.shape, [0, 1], kind="local")[1]


@case(is_independence)
def grid(scale):
    """The fit alone: the model has no parameters."""
    counts, C = grid_data(scale)
    return lambda: mph.fit(counts, mph.MatrixModel(C=C))


def is_the_sum_of_its_strata(fit):
    model = mph.marginal_homogeneity([0, 1, 2])
    return abs(fit.g2 - sum(mph.fit(y, model).g2 for y in np.moveaxis(fit.table.to_array(), -1, 0))) < 1e-4


@case(is_the_sum_of_its_strata)
def strata(scale):
    count = round(5000 * scale)
    frame = panel(100 * count, 3, 3, drift=0.1).assign(stratum=np.arange(100 * count) % count)
    return table_job(
        frame, lambda names: mph.marginal_homogeneity(names[:3], given="stratum"), None, mph.Sampling("stratum")
    )


@case(g2_is(200.636492, 76))
def panel20(scale):
    return table_job(panel(round(2000 * scale), 20, 5, drift=0.1), mph.marginal_homogeneity)


@case(g2_is(3733.036, 396, 1e-3))
def panel100(scale):
    return table_job(panel(round(100_000 * scale), 100, 5, drift=0.05), mph.marginal_homogeneity)


@case(g2_at_most(48.031320, 72))
def chain20(scale):
    return table_job(panel(round(2000 * scale), 20, 3), chain_model)


@case(g2_at_most(540.220003, 65))
def pairs12(scale):
    return table_job(panel(round(1000 * scale), 12, 2), pairs_model)


@case(lambda fit: fit.df == 275 and fit.optimality.proved)
def pairs24(scale):
    return table_job(panel(1000, round(24 + np.log2(scale) * 3), 2), pairs_model)


@case(g2_is(2657.6146, 120))
def personality(scale):
    return table_job(real_data("bfi_personality.csv"), mph.marginal_homogeneity)


def two_way_model(names):
    return mph.loglinear(f"({' + '.join(names)})**2")


@case(g2_is(10970.31, 3**12 - 289, 5e-3))
def loglinear(scale):
    return table_job(panel(2000, 20, 3).iloc[:, : round(12 + np.log(scale) / np.log(3))], two_way_model)


def equal_alphas(names):
    return mph.equal(mph.cronbach_alpha(names[: len(names) // 2]), mph.cronbach_alpha(names[len(names) // 2 :]))


def alphas_agree(fit):
    """By the textbook formula, on the fitted table."""
    cov = np.cov(fit.fitted.codes.T, aweights=fit.fitted.counts)
    return fit.df == 1 and abs(np.subtract(*(c.trace() / c.sum() for c in (cov[:10, :10], cov[10:, 10:])))) < 1e-8


@case(alphas_agree)
def alphas(scale):
    return table_job(real_data("bfi_personality.csv").iloc[:, : 20 if scale >= 1 else 8], equal_alphas)


def loglik_is(value):
    return lambda fit: abs(fit.loglik - value) < 1e-3


def score_is_zero(fit):
    return (fit.score * fit.bse).abs().max() < 1e-6


def regression_job(frame, model, **options):
    def run():
        fit = mph.regress(frame, model, **options)
        _ = fit.bse
        return fit

    return run


def covariates(count):
    return " + ".join(f"x{j + 1}" for j in range(count))


@case(loglik_is(-128615.3548))
def bivariate(scale):
    quantities = mph.logits("y1"), mph.logits("y2"), mph.log_odds_ratios("y1", "y2")
    return regression_job(subjects(round(100_000 * scale), 2, 2, 5), dict.fromkeys(quantities, covariates(5)))


@case(score_is_zero)
def mobility(scale):
    quantities = mph.logits("y1", "global"), mph.logits("y2", "global"), mph.log_odds_ratios("y1", "y2", "global")
    return regression_job(
        subjects(round(1_000_000 * scale), 2, 3, 11), dict.fromkeys(quantities, mph.shared(covariates(11)))
    )


def binary_job(responses, scale):
    """Own slopes on three covariates for each logit, and one exchangeable odds ratio."""
    names = [f"y{j + 1}" for j in range(responses)]
    pairs = tuple(mph.log_odds_ratios(a, b) for a, b in combinations(names, 2))
    model = {**dict.fromkeys(map(mph.logits, names), covariates(3)), pairs: mph.shared("1", intercepts="shared")}
    return regression_job(subjects(round(20_000 * scale), responses, 2, 3), model)


@case(score_is_zero)
def binary4(scale):
    return binary_job(4, scale)


@case(score_is_zero)
def binary6(scale):
    return binary_job(6, scale)


@case(score_is_zero)
def binary8(scale):
    return binary_job(8, scale)


@case(loglik_is(-1564533.0705))
def classes(scale):
    frame = class_answers(round(50_000 * scale), 30, 3, 5)

    def run():
        fit = mph.latent_class(frame, 5, starts=1)
        _ = fit.bse
        return fit

    return run


@case(lambda fit: (fit.score.abs() <= fit.penalties + 1e-5).all())
def lasso_path(scale):
    quantities = mph.logits("y1"), mph.logits("y2"), mph.log_odds_ratios("y1", "y2")
    frame = subjects(round(20_000 * scale), 2, 2, 20)
    return regression_job(frame, dict.fromkeys(quantities, covariates(20)), penalty=mph.Lasso())
