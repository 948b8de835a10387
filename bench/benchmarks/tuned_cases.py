"""The cases that tuned programs for one job can also fit: plain regressions, and latent classes."""

from functools import partial

import mphsparse as mph

from . import likelihood_checks
from .cases import case, classes_data, classes_job, covariates, loglik_is, on_data, regression_job
from .workloads import classes, subjects

REGRESSIONS = ["logistic", "ordinal"]
CLASSES = ["classes20", "classes77"]

_is_five_classes = partial(likelihood_checks.is_a_fixed_point_of_em, n_classes=5)


def logistic_data(scale):
    return subjects(round(1_000_000 * scale), 1, 2, 20)


@case(on_data(likelihood_checks.is_the_proportional_odds_maximum, logistic_data))
def logistic(scale):
    return regression_job(logistic_data(scale), {mph.logits("y1"): covariates(20)})


def ordinal_data(scale):
    return subjects(round(200_000 * scale), 1, 5, 10)


@case(on_data(likelihood_checks.is_the_proportional_odds_maximum, ordinal_data))
def ordinal(scale):
    return regression_job(ordinal_data(scale), {mph.logits("y1", "global"): mph.shared(covariates(10))})


@case(on_data(_is_five_classes, classes_data), loglik_is(-1564533.0705))
def classes20(scale):
    """With the default number of starts."""
    return classes_job(classes_data(scale))


def classes77_data(scale):
    return classes(round(50_000 * scale), 30, 3, 5, seed=77)


@case(on_data(_is_five_classes, classes77_data))
def classes77(scale):
    return classes_job(classes77_data(scale), starts=1)
