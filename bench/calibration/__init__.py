"""Size, power and coverage by simulation: `python -m bench.calibration`."""
