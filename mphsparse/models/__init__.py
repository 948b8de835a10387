"""Quantities, restrictions and matrices. Each compiles to margins plus a function of them."""
