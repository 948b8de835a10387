"""Residuals of cells and of margins (Lang 1996, section 6)."""

from collections.abc import Callable

import numpy as np

from mphsparse.runtime.arrays import Floats

KINDS = ("raw", "pearson", "deviance", "adjusted")


def residuals(kind: str, y: Floats, m: Floats, variance: Callable[[], Floats]) -> Floats:
    """Residuals of the counts y from the fitted m, of one of the `KINDS`.

    `variance` gives the variance of y - m. It is costly, and is called only for the adjusted residuals.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "raw":
            return y - m
        if kind == "pearson":
            return _pearson(y, m)
        if kind == "deviance":
            return _deviance(y, m)
        return _adjusted(y, m, variance())


def _pearson(y: Floats, m: Floats) -> Floats:
    """(y - m) / sqrt(m); zero where both are zero."""
    return np.where(y == m, 0.0, (y - m) / np.sqrt(m))


def _deviance(y: Floats, m: Floats) -> Floats:
    """The signed root of each term of G2, 2 (y log(y / m) - y + m)."""
    from scipy.special import kl_div

    half_terms = np.maximum(kl_div(y, m), 0.0)  # kl_div can round to just below zero
    return np.sign(y - m) * np.sqrt(2 * half_terms)


def _adjusted(y: Floats, m: Floats, variance: Floats) -> Floats:
    """y - m over its own standard error; NaN where that is 0 / 0."""
    se = np.sqrt(variance)
    has_count = (y != 0) | (m != 0)
    return np.where((se > 0) & has_count, (y - m) / se, np.nan)
