"""Compare a fit with a reference case."""

import numpy as np
import pytest

import mphsparse as mph


def table_of(case, frame):
    return mph.Table.from_frame(frame, list(case["levels"]), "count" if "count" in frame else None)


def sampling_of(case):
    return mph.Sampling(case["sampling"]["strata"], case["sampling"]["fixed"])


def check_estimates(case, frame, expected=None):
    """`frame` has the columns estimate and se, in the order of the case's estimates."""
    expected, tolerance = (expected or case["expected"])["estimates"], case["tolerance"]
    assert len(frame) == len(expected)
    for (name, right), (_, row) in zip(expected.items(), frame.iterrows(), strict=True):
        assert row["estimate"] == pytest.approx(right["estimate"], abs=tolerance["estimate"], rel=0), name
        if "se" in right:
            bounds = {"rel": tolerance["se_relative"], "abs": tolerance.get("se_absolute", 0)}
            assert row["se"] == pytest.approx(right["se"], **bounds), name


def check_fit(case, fit):
    expected, tolerance = case["expected"], case["tolerance"]
    assert fit.converged
    assert fit.df == expected["df"]
    statistics = {"g2", "x2", "wald"} & set(expected)
    assert statistics
    for name in statistics:
        assert getattr(fit, name) == pytest.approx(expected[name], abs=tolerance[name], rel=0), name
    if "fitted_counts" in expected:
        np.testing.assert_allclose(
            fit.fitted.to_array().ravel(), expected["fitted_counts"], 0, tolerance["fitted_counts"]
        )
    if "fitted_total_on_empty_cells" in expected:
        total = fit.fitted.to_array()[fit.table.to_array() == 0].sum()
        assert total == pytest.approx(
            expected["fitted_total_on_empty_cells"], abs=tolerance["fitted_total_on_empty_cells"]
        )
    if "adjusted_residuals" in expected:
        right = np.array(expected["adjusted_residuals"], dtype=float)
        right[np.abs(right) < 1e-8] = np.nan  # 0/0, for which the peer prints rounding error
        np.testing.assert_allclose(fit.residuals("adjusted"), right, 0, tolerance["adjusted_residuals"])
