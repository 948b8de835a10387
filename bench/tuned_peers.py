"""The peers of `tuned_cases`. `run_r` and `timed` are those of `bench.peers`.

The peers in Python are given a ready array, and compute no standard errors. The logistic ones stop after three steps,
the fewest that bring their estimates within a thousandth of a standard error of ours.
"""

import numpy as np

from bench.benchmarks import likelihood_checks, tuned_cases
from bench.benchmarks.cases import covariates
from bench.installed import import_peer


def _logistic(label, model, timed):
    x, y = likelihood_checks.arrays_of(tuned_cases.logistic_data(1))
    y = y[:, 0].astype(float)
    seconds, _ = timed(lambda: model.fit(x, y))
    eta = x @ np.ravel(model.coef_) + model.intercept_
    return label, seconds, y @ eta - np.logaddexp(0, eta).sum()


def glum(timed):
    model = import_peer("glum").GeneralizedLinearRegressor(family="binomial", alpha=0, gradient_tol=1e-6)
    return _logistic("glum", model, timed)


def scikit_learn(timed):
    model = import_peer("sklearn.linear_model").LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-6)
    return _logistic("scikit-learn's newton-cholesky", model, timed)


def clm(run_r):
    call = f"clm(y1 ~ {covariates(10)}, data = d)"
    return "ordinal's clm", *run_r(
        "ordinal", tuned_cases.ordinal_data(1), "d$y1 <- ordered(d$y1)", call, "fit$logLik", 3
    )


def stepmix(frame, timed):
    """From one start, to its own default tolerance."""
    answers = frame.to_numpy() - 1
    model = import_peer("stepmix.stepmix").StepMix(
        n_components=5, measurement="categorical", n_init=1, random_state=0, progress_bar=0, verbose=0
    )
    return "StepMix", timed(lambda: model.fit(answers))[0], model.score(answers) * len(answers)
