"""Shared fixtures. With MPHSPARSE_NO_SKIPS set, as in .ci/run, a skipped test is a failure."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

import mphsparse as mph
from mphsparse.linalg.cholesky import cholmod_module

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("MPHSPARSE_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"Skipping is not allowed here: {report.longrepr}"
    return report


@pytest.fixture
def reference():
    """Reads a reference case with its data, or a data file alone."""
    if not REFERENCE.is_dir():
        pytest.skip("../shared/reference is not there")

    def read(name):
        if name.endswith(".csv"):
            return pd.read_csv(REFERENCE / "data" / name)
        case = json.loads((REFERENCE / "cases" / f"{name}.json").read_text())
        return case, pd.read_csv(REFERENCE / case["data"])

    return read


@pytest.fixture(params=["lapack", "superlu", "cholmod"])
def backend(request):
    if request.param == "cholmod" and cholmod_module() is None:
        pytest.skip("scikit-sparse is not installed")
    return request.param


@pytest.fixture(params=["aitchison-silvey", "regression"])
def method(request):
    return request.param


@pytest.fixture
def vision():
    return mph.Table.from_frame(mph.datasets.vision(), count="count")


@pytest.fixture
def threads():
    yield mph.set_num_threads
    mph.set_num_threads(None)
