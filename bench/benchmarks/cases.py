"""The benchmark cases. Each builds its data, and returns the job: from data in memory to estimates with errors.

`scale` multiplies the number of subjects, strata or cells. A case checks its fit in two ways: `holds` recomputes what
it can in plain NumPy, at any scale, and `figures` compares with the figures that are known at scale 1.
"""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import pandas as pd

import mphsparse as mph

from . import likelihood_checks, table_checks
from .workloads import classes as class_answers
from .workloads import dropouts, panel, subjects

DATA = Path(os.environ.get("MPHSPARSE_DATA", Path(__file__).resolve().parents[3] / "shared" / "reference" / "data"))
CASES = {}


class DataMissing(NotImplementedError):
    """Real data are not there. asv skips a benchmark that raises a `NotImplementedError`."""


@dataclass(frozen=True)
class Case:
    build: Callable  # scale -> the job
    holds: Callable  # fit, scale -> bool
    figures: Callable | None  # fit -> bool; None where `holds` alone settles the answer

    def answer(self, fit, scale=1.0):
        """Whether `fit` is the right result of the job at that scale."""
        if not (fit.converged and self.holds(fit, scale)):
            return False
        return scale != 1 or self.figures is None or bool(self.figures(fit))

    def job(self, scale=1.0):
        run = self.build(scale)

        def quiet():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", mph.BoundaryWarning)
                return run()

        return quiet


def warm_up(name):
    """Compile or load the kernels of a case, even those that a small job runs as Python. Return a small fit."""
    with suppress(ImportError):  # the release has no such kernels
        import_module("mphsparse.kernels.jit")._MOST_SECONDS_IN_PYTHON = 0
    return CASES[name].job(0.03)()


def case(holds, figures=None):
    def register(build):
        CASES[build.__name__] = Case(build, holds, figures)
        return build

    return register


def table_that(meets_the_model):
    """The check that the fitted table is in the model, and that G2 is that table's."""
    return lambda fit, scale: table_checks.reports_its_own_table(fit) and meets_the_model(fit)


def equal_odds_in(pairs_of):
    """`table_that` has equal odds ratios in the pairs that `pairs_of` makes of its axes."""
    return table_that(lambda fit: table_checks.has_equal_odds_ratios(fit, pairs_of(range(len(fit.table.shape)))))


HOMOGENEOUS = table_that(table_checks.is_homogeneous)


def g2_is(value, df, tolerance=1e-4):
    return lambda fit: abs(fit.g2 - value) < tolerance and fit.df == df


def g2_at_most(value, df):
    """For a model that may have several maxima: `value` is the G2 of the best table known to be in it.

    A lower G2 is a better answer only because `holds` has shown the fitted table to be in the model.
    """
    return lambda fit: fit.g2 < value + 1e-6 and fit.df == df and fit.optimality.proved


def real_data(name):
    """Data that may not be redistributed with the project."""
    if not (DATA / name).exists():
        raise DataMissing(f"{name} is not in {DATA}; set MPHSPARSE_DATA")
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


def all_pairs(items):
    return combinations(items, 2)


def chain_model(names):
    return mph.equal(*[mph.log_odds_ratios(a, b) for a, b in pairwise(names)])


def pairs_model(names):
    return mph.equal(*[mph.log_odds_ratios(a, b) for a, b in all_pairs(names)])


@case(HOMOGENEOUS, g2_is(55.763787, 24))
def body(scale):
    return table_job(body_frame(), mph.marginal_homogeneity, "count")


@case(HOMOGENEOUS, g2_is(55.763787, 24))
def body_matrix(scale):
    counts = mph.Table.from_frame(body_frame(), count="count").to_array()
    M, X = mph.marginal_matrix(counts.shape, [[axis] for axis in range(7)]), np.tile(np.eye(5), (7, 1))

    def run():
        fit = mph.fit(counts, mph.MatrixModel(M, X=X, log=False))
        _ = fit.bse
        return fit

    return run


@case(equal_odds_in(pairwise), g2_at_most(59.178481, 80))
def body_pairs(scale):
    return table_job(body_frame(), chain_model, "count")


def grid_data(scale):
    counts = np.random.default_rng(1).poisson(20, (round(300 * scale**0.5),) * 2).astype(float)
    return counts, mph.interaction_matrices(counts.shape, [0, 1], kind="local")[1]


@case(table_that(table_checks.is_independence), lambda fit: fit.df == 299**2)
def grid(scale):
    """The fit alone: the model has no parameters."""
    counts, C = grid_data(scale)
    return lambda: mph.fit(counts, mph.MatrixModel(C=C))


def levels_job(scale, model):
    """The fit alone, of 5,000 subjects in a table of 100 x 100."""
    answers = np.random.default_rng(0).integers(0, round(100 * scale**0.25), (2, 5000))
    table = mph.Table.from_frame(dict(zip("ab", answers, strict=True)))
    return lambda: mph.fit(table, model)


@case(table_that(table_checks.is_independence), lambda fit: fit.df == 99**2)
def levels(scale):
    return levels_job(scale, mph.independence("a", "b"))


@case(table_that(table_checks.is_symmetry), lambda fit: fit.df == 50 * 99)
def levels_symmetry(scale):
    return levels_job(scale, mph.symmetry("a", "b"))


def is_the_sum_of_its_strata(fit):
    """The separate fits are small and dense, so they share little with the fit of all the strata at once."""
    model = mph.marginal_homogeneity([0, 1, 2])
    separate = sum(mph.fit(y, model).g2 for y in np.moveaxis(fit.table.to_array(), -1, 0))
    return abs(fit.g2 - separate) < 1e-4 and fit.df == 4 * fit.table.shape[-1]


@case(table_that(table_checks.is_homogeneous_in_each_stratum), is_the_sum_of_its_strata)
def strata(scale):
    count = round(5000 * scale)
    frame = panel(100 * count, 3, 3, drift=0.1).assign(stratum=np.arange(100 * count) % count)
    return table_job(
        frame, lambda names: mph.marginal_homogeneity(names[:3], given="stratum"), None, mph.Sampling("stratum")
    )


@case(HOMOGENEOUS, g2_is(200.636492, 76))
def panel20(scale):
    return table_job(panel(round(2000 * scale), 20, 5, drift=0.1), mph.marginal_homogeneity)


@case(HOMOGENEOUS, g2_is(3733.036, 396, 1e-3))
def panel100(scale):
    return table_job(panel(round(100_000 * scale), 100, 5, drift=0.05), mph.marginal_homogeneity)


@case(equal_odds_in(pairwise), g2_at_most(48.031320, 72))
def chain20(scale):
    return table_job(panel(round(2000 * scale), 20, 3), chain_model)


@case(equal_odds_in(all_pairs), g2_at_most(540.220003, 65))
def pairs12(scale):
    return table_job(panel(round(1000 * scale), 12, 2), pairs_model)


@case(equal_odds_in(all_pairs), g2_at_most(833.265362, 275))
def pairs24(scale):
    return table_job(panel(1000, round(24 + np.log2(scale) * 3), 2), pairs_model)


@case(HOMOGENEOUS, g2_is(2657.6146, 120))
def personality(scale):
    return table_job(real_data("bfi_personality.csv"), mph.marginal_homogeneity)


def two_way_model(names):
    return mph.loglinear(f"({' + '.join(names)})**2")


@case(table_that(table_checks.is_the_two_way_maximum), g2_is(10970.31, 3**12 - 289, 5e-3))
def loglinear(scale):
    return table_job(panel(2000, 20, 3).iloc[:, : round(12 + np.log(scale) / np.log(3))], two_way_model)


def equal_alphas(names):
    return mph.equal(mph.cronbach_alpha(names[: len(names) // 2]), mph.cronbach_alpha(names[len(names) // 2 :]))


@case(table_that(table_checks.has_equal_alphas), g2_at_most(62.100523, 1))
def alphas(scale):
    return table_job(real_data("bfi_personality.csv").iloc[:, : 20 if scale >= 1 else 8], equal_alphas)


def loglik_is(value):
    return lambda fit: abs(fit.loglik - value) < 1e-3


def on_data(check, data):
    """The check of a fit against the frame that `data` makes at its scale."""
    return lambda fit, scale: check(fit, data(scale))


def chain_table_data(scale):
    return dropouts(panel(round(100_000 * scale), 100 if scale >= 1 else 20, 5, drift=0.05))


@case(on_data(table_checks.is_a_homogeneous_chain, chain_table_data), loglik_is(-3946760.2632))
def chain_table(scale):
    frame = chain_table_data(scale)

    def run():
        table = mph.Table.from_frame(frame, missing="keep")
        fit = mph.fit(table, mph.markov(table.names) & mph.marginal_homogeneity(table.names))
        _ = fit.bse
        return fit

    return run


def regression_job(frame, model, **options):
    def run():
        fit = mph.regress(frame, model, **options)
        _ = fit.bse
        return fit

    return run


def covariates(count):
    return " + ".join(f"x{j + 1}" for j in range(count))


def bivariate_data(scale):
    return subjects(round(100_000 * scale), 2, 2, 5)


@case(on_data(likelihood_checks.is_the_pair_maximum, bivariate_data), loglik_is(-128615.3548))
def bivariate(scale):
    quantities = mph.logits("y1"), mph.logits("y2"), mph.log_odds_ratios("y1", "y2")
    return regression_job(bivariate_data(scale), dict.fromkeys(quantities, covariates(5)))


def mobility_data(scale):
    return subjects(round(1_000_000 * scale), 2, 3, 11)


@case(on_data(likelihood_checks.is_the_pair_maximum, mobility_data))
def mobility(scale):
    quantities = mph.logits("y1", "global"), mph.logits("y2", "global"), mph.log_odds_ratios("y1", "y2", "global")
    return regression_job(mobility_data(scale), dict.fromkeys(quantities, mph.shared(covariates(11))))


def binary_data(responses, scale):
    return subjects(round(20_000 * scale), responses, 2, 3)


def binary_maximum(responses):
    return on_data(likelihood_checks.is_the_binary_maximum, partial(binary_data, responses))


def binary_job(responses, scale):
    """Own slopes on three covariates for each logit, and one exchangeable odds ratio."""
    names = [f"y{j + 1}" for j in range(responses)]
    pairs = tuple(mph.log_odds_ratios(a, b) for a, b in all_pairs(names))
    model = {**dict.fromkeys(map(mph.logits, names), covariates(3)), pairs: mph.shared("1", intercepts="shared")}
    return regression_job(binary_data(responses, scale), model)


@case(binary_maximum(4))
def binary4(scale):
    return binary_job(4, scale)


@case(binary_maximum(6))
def binary6(scale):
    return binary_job(6, scale)


@case(binary_maximum(8))
def binary8(scale):
    return binary_job(8, scale)


def classes_job(frame, **options):
    def run():
        fit = mph.latent_class(frame, 5, **options)
        _ = fit.bse
        return fit

    return run


def classes_data(scale):
    return class_answers(round(50_000 * scale), 30, 3, 5)


@case(on_data(partial(likelihood_checks.is_a_fixed_point_of_em, n_classes=5), classes_data), loglik_is(-1564533.0705))
def classes(scale):
    return classes_job(classes_data(scale), starts=1)


def lasso_data(scale):
    return subjects(round(20_000 * scale), 2, 2, 20)


@case(on_data(likelihood_checks.is_the_lasso_path, lasso_data), lambda fit: len(fit.path) == 30)
def lasso_path(scale):
    quantities = mph.logits("y1"), mph.logits("y2"), mph.log_odds_ratios("y1", "y2")
    return regression_job(lasso_data(scale), dict.fromkeys(quantities, covariates(20)), penalty=mph.Lasso())


TESTED = ["panel20", "panel100", "strata", "chain20", "pairs12", "loglinear", "classes"]  # whose test() is timed
