"""Information criteria. Their scale is that of -2 loglik, or that of G2, which starts at the saturated model."""

import sys
from typing import NamedTuple

import numpy as np

_NEEDED_PRECISION = 1e-3  # summaries print three decimals


class Criteria(NamedTuple):
    """Akaike's criterion, Schwarz's, and Schwarz's with (n + 2) / 24 for n (Sclove 1987). Lower is better."""

    aic: float
    bic: float
    adjusted_bic: float

    @classmethod
    def of(cls, deviance: float, n_params: int | None, nobs: float) -> "Criteria":
        """From -2 loglik and the parameters; or from G2 and minus its df. NaN where those cannot be counted."""
        count = as_float(n_params)
        return cls(
            deviance + 2 * count,
            deviance + count * float(np.log(nobs)),
            deviance + count * float(np.log((nobs + 2) / 24)),
        )

    @property
    def lost_in_rounding(self) -> bool:
        """Whether the penalty is so large that a float cannot hold the difference between two models."""
        largest = np.abs(self).max()
        return bool(np.isinf(largest) or np.spacing(largest) > _NEEDED_PRECISION)


def as_float(count: int | None) -> float:
    """A count of any size, such as the cells of a large table. None is NaN."""
    if count is None:
        return np.nan
    if abs(count) > sys.float_info.max:
        return np.inf if count > 0 else -np.inf
    return float(count)
