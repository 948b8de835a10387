"""The benchmark cases of survey designs. Importing this module adds them to `cases.CASES`."""

import numpy as np
from scipy.special import expit

import mphsparse as mph

from .cases import case, covariates, on_data, regression_job
from .workloads import subjects

DESIGN = mph.SurveyDesign(weights="w", strata="stratum", cluster="psu")
N_COVARIATES = 10


def survey_data(scale):
    """100 strata of 20 clusters, with lognormal weights. The binary answer y is whether y1 is above its middle."""
    frame = subjects(round(1_000_000 * scale), 2, 5, N_COVARIATES)
    rng = np.random.default_rng(2)
    psu = rng.integers(2000, size=len(frame))
    return frame.assign(
        y=(frame["y1"] > 3).astype(int), w=rng.lognormal(5, 0.5, len(frame)), stratum=psu // 20, psu=psu
    )


def design_covariance(frame, values):
    """Of the weighted sum of rows x values, by the textbook formula."""
    totals = np.array([np.bincount(frame["psu"], frame["w"] * column, 2000) for column in values.T]).T
    return sum(20 * np.cov(stratum.T) for stratum in totals.reshape(100, 20, -1))


def has_the_sandwich_of_its_design(fit, frame):
    X = np.column_stack([np.ones(len(frame)), frame.filter(regex="^x")])
    p = expit(X @ fit.params.to_numpy())
    w = frame["w"].to_numpy()
    influence = X * (frame["y"].to_numpy() - p)[:, None] @ np.linalg.inv(X.T * (w * p * (1 - p)) @ X)
    se = np.sqrt(design_covariance(frame, influence).diagonal())
    return np.abs(w @ influence / se).max() < 1e-4 and np.allclose(fit.bse, se, rtol=1e-5, atol=0)


@case(on_data(has_the_sandwich_of_its_design, survey_data))
def survey_logistic(scale):
    return regression_job(survey_data(scale), {mph.logits("y"): covariates(N_COVARIATES)}, design=DESIGN)


def has_the_test_of_rao_and_scott(fit, frame):
    cells = np.eye(25)[5 * frame["y1"] + frame["y2"] - 6]
    p = np.average(cells, axis=0, weights=frame["w"])
    V = design_covariance(frame, (cells - p) / frame["w"].sum())
    C = np.kron(np.diff(np.eye(5)), np.diff(np.eye(5)))
    effects = len(frame) * np.linalg.solve(C.T / p @ C, C.T / p @ V @ (C / p[:, None]))
    expected = np.outer(p.reshape(5, 5).sum(axis=1), p.reshape(5, 5).sum(axis=0)).ravel()
    x2 = len(frame) * np.sum((p - expected) ** 2 / expected)
    return np.isclose(fit.test("rao-scott-2").statistic, x2 / np.trace(effects), rtol=1e-7)


@case(on_data(has_the_test_of_rao_and_scott, survey_data))
def survey_independence(scale):
    """From the data frame to the test."""
    frame = survey_data(scale)

    def run():
        fit = mph.fit(mph.Table.from_frame(frame, ["y1", "y2"], design=DESIGN), mph.independence("y1", "y2"))
        fit.test()
        return fit

    return run
