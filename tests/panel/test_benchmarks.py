"""The benchmark cases and the simulations of chains run at a small size, and the check rejects a wrong fit."""

from types import SimpleNamespace

import numpy as np
import pytest

from bench.benchmarks import cases
from bench.calibration import panels

SMALL = 0.01


@pytest.fixture
def panel_cases(monkeypatch):
    """The module adds its cases to all the others. Unless that has happened, they go to a copy."""
    monkeypatch.setattr(cases, "CASES", dict(cases.CASES))
    from bench.benchmarks import panel_cases

    return panel_cases


def test_each_case_runs_and_its_check_can_fail(panel_cases):
    for name in panel_cases.NAMES:
        case = cases.CASES[name]
        fit = case.job(SMALL)()
        assert case.answer(fit, SMALL)
        moved = fit.params + 1e-3 * fit.bse * (np.arange(fit.n_params) == 1)
        for params, loglik in (moved, fit.loglik), (fit.params, fit.loglik + 0.01):
            assert not case.holds(SimpleNamespace(params=params, loglik=loglik, bse=fit.bse), SMALL)


def test_the_simulations_fill_their_tables(monkeypatch):
    monkeypatch.setitem(panels.ATTRITIONS, "small", panels.Attrition(5, 2, 0.5, n=300))
    assert len(panels.size_row("ordinal30_mcar", 2)) == len(panels.SIZE_HEAD)
    assert len(panels.bias_row("small", 2)) == len(panels.BIAS_HEAD)
