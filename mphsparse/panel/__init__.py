"""Regression over waves: marginal models for long data, on the solver and the result of `regression/`."""
