"""Marginal regression on each subject's covariates."""
