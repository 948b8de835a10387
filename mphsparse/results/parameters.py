"""Labelled estimates with standard errors, and statsmodels' interface to the parameters of a fit."""

from abc import ABC, abstractmethod
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.errors import MphError
from mphsparse.inference.linearized import Linearized
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet


def normal_quantile(alpha: float) -> float:
    """The multiple of a standard error in a 1 - alpha interval."""
    from statistics import NormalDist

    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise MphError(f"alpha must lie between 0 and 1 (0.05 gives a 95% interval), not {alpha!r}.")
    return -NormalDist().inv_cdf(alpha / 2)


def estimate_frame(values: Floats, variances: Floats, index: Any, alpha: float) -> pd.DataFrame:
    """The columns estimate, se, lower and upper. A negative variance is not hidden: it gives NaN."""
    with np.errstate(invalid="ignore"):
        se = np.sqrt(variances)
        half = normal_quantile(alpha) * se
        columns = np.column_stack([values, se, values - half, values + half])
    return pd.DataFrame(columns, index=index, columns=["estimate", "se", "lower", "upper"])


def square_frame(matrix: Floats, index: Any) -> pd.DataFrame:
    """A symmetric matrix with labels."""
    return pd.DataFrame((matrix + matrix.T) / 2, index=index, columns=index)


def index_of(labels: Any) -> pd.Index:
    """An index in which a label that is a tuple stays one label."""
    return pd.Index(list(labels), tupleize_cols=False)


class Parameters(ABC):
    """The parameters of a fit. A subclass gives `_linearize_parameters`."""

    @abstractmethod
    def _linearize_parameters(self) -> Linearized:
        """The parameters; a `ModelError` if the model has none."""

    @cached_property
    @serial_and_quiet
    def _parameters(self) -> Linearized:
        return self._linearize_parameters()

    @cached_property
    def _parameter_index(self) -> pd.Index:
        return index_of(self._parameters.labels)

    @cached_property
    @serial_and_quiet
    def _variances(self) -> Floats:
        return self._parameters.variances()

    @serial_and_quiet
    def _parameter_estimates(self, alpha: float = 0.05) -> pd.DataFrame:
        return estimate_frame(self._parameters.values, self._variances, self._parameter_index, alpha)

    def params_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the parameters, with their Wald intervals and tests.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            One row a parameter, with the columns estimate, se, lower, upper, z and the two-sided pvalue.
        """
        from scipy.special import ndtr

        frame = self._parameter_estimates(alpha)
        frame["z"] = frame["estimate"] / frame["se"].where(frame["se"] > 0)
        frame["pvalue"] = 2 * ndtr(-frame["z"].abs())
        return frame

    @property
    @serial_and_quiet
    def params(self) -> pd.Series:
        """The estimates of the parameters, by name."""
        return pd.Series(self._parameters.values, index=self._parameter_index, name="estimate", copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the parameters; NaN for one that is infinite or not identified."""
        return self._parameter_estimates()["se"]

    @property
    def tvalues(self) -> pd.Series:
        """Each parameter over its standard error; NaN for one that the model or the design fixes."""
        return self.params_frame()["z"]

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of Wald's test that each parameter is zero."""
        return self.params_frame()["pvalue"]

    @serial_and_quiet
    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of the parameters.

        Returns
        -------
        pandas.DataFrame
            One row and one column a parameter.
        """
        return square_frame(self._parameters.covariance(), self._parameter_index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give Wald intervals for the parameters.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            One row a parameter, with the lower end in column 0 and the upper in column 1, as in statsmodels.
        """
        return self._parameter_estimates(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)
