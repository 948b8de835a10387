"""The reference cases, stated by matrices and functions."""

import numpy as np
import pandas as pd
import pytest

import mphsparse as mph
from tests.cases import check_estimates, check_fit, sampling_of, table_of
from tests.marks import classical_values


def ginis(m):
    rows = m.reshape(3, 3)
    return ((rows / rows.sum(axis=1, keepdims=True)) ** 2).sum(axis=1)


@pytest.mark.parametrize("name", ["homogeneity", "saturated"])
def test_lang1996(reference, method, name):
    case, frame = reference(f"table_lang1996_{name}")
    X = mph.design_matrix((2, 2), [[0], [1]] if name == "homogeneity" else [[0, 1]])
    fit = mph.fit(table_of(case, frame), mph.MatrixModel(X=X), sampling_of(case), method)
    poisson = fit.restate(mph.Sampling(["treatment"], "none"))
    for result, expected in (fit, case["expected"]), (poisson, case["expected"]["poisson"]):
        check_fit(case, result)
        others = result.estimate(lambda m: [m[0] / (m[0] + m[1]), m[2] / (m[2] + m[3]), m[0] / 50, m[2] / 75])
        check_estimates(case, pd.concat([result.params_frame(), others]), expected)
        np.testing.assert_allclose(result.cov_params(), expected["coefficient_covariance"], 0, 1e-7)


def test_lang2004_exchange(reference, method):
    case, frame = reference("table_lang2004_exchange")
    model = mph.MatrixModel(C=[[0, -1, 1, 1, 0, -1, -1, 1, 0]])
    fit = mph.fit(table_of(case, frame), model, sampling_of(case), method)
    check_fit(case, fit)
    for result, expected in (fit, None), (fit.restate(mph.Sampling("citing")), case["expected"]["all_rows_fixed"]):
        check_estimates(case, result.estimate(lambda m: [m[2], m[6], *ginis(m)]), expected)


@pytest.mark.parametrize(
    ("name", "model", "estimand"),
    [
        ("gini_1987", mph.saturated(), ginis),
        ("gini_1999", mph.saturated(), ginis),
        ("gini_common", mph.FunctionModel(ginis, X=np.ones(3)), "params"),
        ("gini_unchanged", mph.FunctionModel(lambda m: ginis(m) - [0.410, 0.455, 0.684]), None),
        ("log_odds_ratio", mph.saturated(), mph.MatrixModel(C=[1, -1, -1, 1])),
    ],
)
def test_lang2004(reference, method, name, model, estimand):
    case, frame = reference(f"table_lang2004_{name}")
    fit = mph.fit(table_of(case, frame), model, sampling_of(case), method)
    check_fit(case, fit)
    if estimand is not None:
        check_estimates(case, fit.params_frame() if estimand == "params" else fit.estimate(estimand))


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, m) for name in ("vision", "nes") for m in ("aitchison-silvey", "regression")),
        ("body", "aitchison-silvey"),
    ],
)
@pytest.mark.parametrize("form", ["named", "K", "X"])
@classical_values
def test_homogeneity(reference, name, method, form):
    case, frame = reference(f"table_{name}_homogeneity")
    table = table_of(case, frame)
    waves, levels = len(table.shape), table.shape[0]
    M, X = mph.marginal_matrix(table.shape, [[axis] for axis in range(waves)]), np.tile(np.eye(levels), (waves, 1))
    models = {
        "named": mph.marginal_homogeneity(table.names),
        "K": mph.MatrixModel(M, K=mph.constraint_matrix(X), log=False),
        "X": mph.MatrixModel(M / table.total, X=X, log=False),
    }
    fit = mph.fit(table, models[form], method=method)
    check_fit(case, fit)
    check_estimates(case, fit.estimate(mph.probabilities(table.names[-1])) if form == "K" else fit.params_frame())


def test_job_mean_response(reference, method):
    case, frame = reference("table_job_mean_response")
    model = mph.FunctionModel(
        lambda m: m.reshape(4, 4) @ [1, 2, 3, 4] / m.reshape(4, 4).sum(axis=1), X=[[1, 1], [1, 2], [1, 3], [1, 4]]
    )
    fit = mph.fit(table_of(case, frame), model, sampling_of(case), method)
    check_fit(case, fit)
    check_estimates(case, fit.params_frame())


@pytest.mark.parametrize("homogeneous", [True, False])
def test_abortion_given_margins(reference, method, homogeneous):
    case, frame = reference("table_abortion_given_margins")
    given = np.array([0.35, 0.50, 0.15, 0.25, 0.20, 0.55])
    function = (lambda mu: mu / mu[:3].sum() - given) if homogeneous else (lambda mu: mu - 1425 * given)
    fit = mph.fit(
        table_of(case, frame), mph.FunctionModel(function, M=mph.marginal_matrix((3, 3), [[0], [1]])), method=method
    )
    check_fit(case, fit)
    check_estimates(case, fit.cell_estimates("probabilities"))
