"""Statistics that know no family of models: tests, covariances from information or influence, the bootstrap."""
