"""Data frames to level codes, tables and sampling plans."""
