"""Fits of tables under a survey design."""
