"""The iterations that maximize a table's likelihood under constraints. They work on arrays alone.

Start with `primal_dual`, which states the problem, its symbols and the loop. `retries` runs that loop until it
succeeds. `loglinear_newton` is a separate iteration, for log-linear models of the cells.
"""
