"""Covariances, tests and residuals of a solved problem."""
