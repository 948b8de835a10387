"""From a compiled model to a solution: the choice of route, the starts, and the other estimators.

Start with `ml`. It hands a log-linear model to `ml_loglinear`, and any other to one of the `routes`.
"""
