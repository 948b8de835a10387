"""Residuals of cells and of margins (Lang 1996, section 6)."""

from collections.abc import Callable

import numpy as np

from mphsparse.runtime.arrays import Floats

KINDS = ("raw", "pearson", "deviance", "adjusted")


def residuals(kind: str, y: Floats, m: Floats, variance: Callable[[], Floats]) -> Floats:
    """Residuals of counts y from m. `variance` gives that of y - m; where it is zero the adjusted one is NaN."""
    from scipy.special import kl_div

    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "raw":
            return y - m
        if kind == "pearson":
            return np.where(y == m, 0.0, (y - m) / np.sqrt(m))
        if kind == "deviance":
            return np.sign(y - m) * np.sqrt(2 * np.maximum(kl_div(y, m), 0.0))  # kl_div can round to just below zero
        spread = np.sqrt(variance())
        return np.where((spread > 0) & ((y != 0) | (m != 0)), (y - m) / spread, np.nan)
