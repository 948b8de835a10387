"""Sparse operators, factorizations, rank and null spaces. Arrays only."""
