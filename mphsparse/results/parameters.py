"""Labelled estimates with standard errors, and the parameter interface that all results share."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.errors import MphError
from mphsparse.runtime.arrays import Floats


def normal_quantile(alpha: float) -> float:
    """The multiple of a standard error in a 1 - alpha interval."""
    from statistics import NormalDist

    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise MphError(f"alpha must lie between 0 and 1 (0.05 gives a 95% interval), not {alpha!r}.")
    return -NormalDist().inv_cdf(alpha / 2)


def estimate_frame(values: Floats, variances: Floats, index: Any, alpha: float) -> Any:
    """The columns estimate, se, lower and upper. A negative variance is not hidden: it gives NaN."""
    with np.errstate(invalid="ignore"):
        se = np.sqrt(variances)
        half = normal_quantile(alpha) * se
        columns = np.column_stack([values, se, values - half, values + half])
    return pd.DataFrame(columns, index=index, columns=["estimate", "se", "lower", "upper"])


def square_frame(matrix: Floats, index: Any) -> Any:
    """A symmetric matrix with labels."""
    return pd.DataFrame((matrix + matrix.T) / 2, index=index, columns=index)


class Parameters:
    """statsmodels' interface to beta. A subclass gives `_parameters` and `_covariance`."""

    def _parameters(self) -> tuple[Floats, Floats, Sequence[Any]]:
        """The estimates, their variances and their names."""
        raise NotImplementedError

    def _covariance(self) -> Floats:
        raise NotImplementedError

    @cached_property
    def _beta(self) -> tuple[Floats, Floats, Any]:
        values, variances, names = self._parameters()
        return values, variances, pd.Index(list(names), tupleize_cols=False)

    def params_frame(self, alpha: float = 0.05) -> Any:
        """Each parameter's estimate, standard error, Wald interval, z and two-sided p-value."""
        from scipy.special import ndtr

        frame = estimate_frame(*self._beta, alpha)
        frame["z"] = frame["estimate"] / frame["se"].where(frame["se"] > 0)
        frame["pvalue"] = 2 * ndtr(-frame["z"].abs())
        return frame

    @property
    def params(self) -> Any:
        """The estimates of beta."""
        return pd.Series(self._beta[0], index=self._beta[2], name="estimate", copy=True)

    @property
    def bse(self) -> Any:
        """Their standard errors."""
        return estimate_frame(*self._beta, 0.05)["se"]

    @property
    def tvalues(self) -> Any:
        """Their z statistics; NaN for a parameter that the design fixes."""
        return self.params_frame()["z"]

    @property
    def pvalues(self) -> Any:
        """The two-sided p-values of those."""
        return self.params_frame()["pvalue"]

    def cov_params(self) -> Any:
        """Their covariance matrix."""
        return square_frame(self._covariance(), self._beta[2])

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Their 1 - alpha Wald intervals, in the columns 0 and 1."""
        return estimate_frame(*self._beta, alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)
