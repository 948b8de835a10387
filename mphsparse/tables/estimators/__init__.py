"""From a compiled model to a solution: the choice of route, the starts, and the other estimators."""
