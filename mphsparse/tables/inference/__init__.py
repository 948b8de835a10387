"""Covariances, statistics and intervals of a solved table."""
