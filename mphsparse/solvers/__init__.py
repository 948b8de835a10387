"""Maximum likelihood solvers: arrays in, a plain solution out."""
