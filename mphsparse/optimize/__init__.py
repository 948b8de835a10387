"""What the solvers of all families share: the line search, many starts, statuses and the scale of tolerances."""
