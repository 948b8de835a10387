"""Marks that several test files share."""

import pytest

# For a test of the values of Wald's intervals or of a classical p-value, on data where those are not to be trusted.
classical_values = pytest.mark.filterwarnings("ignore::mphsparse.CalibrationWarning")
