"""A sandwich over subjects with sampling weights, which a few heavy ones can dominate."""

from dataclasses import dataclass

import numpy as np

from mphsparse.inference.information import ParametricEstimates
from mphsparse.runtime.arrays import Floats

LEAST_DF = 30  # of a variance. With fewer, a 95% normal interval from the plain sandwich covers less than 93%.


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedEstimates(ParametricEstimates):
    """Estimates whose covariance has `df` degrees of freedom. Calibrated intervals use them, and that is all."""

    df: float

    @property
    def doubt(self) -> str | None:
        if self.df >= LEAST_DF:
            return None
        return f"a few heavy weights leave the standard errors only {self.df:.3g} degrees of freedom"

    def error_df(self) -> Floats:
        return np.full(len(self.labels), self.df)

    def joint_df(self) -> float:
        return self.df
