"""Marginal models for a contingency table."""
