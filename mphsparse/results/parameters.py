"""Labelled estimates with standard errors, and statsmodels' interface to the parameters of a fit."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.inference.linearized import Linearized
from mphsparse.results.intervals import calibrated_frame, doubt_of, estimate_frame, warn_of_estimates
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet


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
        found = self._parameters
        return estimate_frame(found.values, self._variances, self._parameter_index, alpha, found.plain_df)

    @serial_and_quiet
    def _parameter_tests(self, alpha: float, calibrated: bool) -> pd.DataFrame:
        """`params_frame` without its warning."""
        from scipy.special import stdtr

        if calibrated:
            found = self._parameters.calibrated()
            frame = calibrated_frame(found, self._parameter_index, alpha)
            df = found.error_df()
        else:
            frame = self._parameter_estimates(alpha)
            df = np.full(len(frame), self._parameters.plain_df)
        frame["z"] = frame["estimate"] / frame["se"].where(frame["se"] > 0)
        frame["pvalue"] = 2 * stdtr(df, -frame["z"].abs())
        return frame

    @serial_and_quiet
    def _doubt_of_parameters(self, alpha: float) -> str | None:
        return doubt_of(self._parameters, self._parameter_estimates(alpha))

    @serial_and_quiet
    def _warn_of_parameters(self, alpha: float, calibrated: bool, call: str) -> None:
        warn_of_estimates(self._parameters, None if calibrated else self._doubt_of_parameters(alpha), call)

    def params_frame(self, alpha: float = 0.05, *, calibrated: bool = False) -> pd.DataFrame:
        """Tabulate the parameters, with their intervals and their tests against zero.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        calibrated : bool, default False
            Whether to give intervals that hold their level in small or sparse samples, and keep probabilities within 0
            and 1. On a sparse table they are centred on estimates of their own, which are free of the fit's bias.

        Returns
        -------
        pandas.DataFrame
            One row a parameter, with the columns estimate, se, lower, upper, z and the two-sided pvalue.

        Warns
        -----
        CalibrationWarning
            If Wald's intervals cannot be trusted on these data.
        """
        self._warn_of_parameters(alpha, calibrated, "params_frame(calibrated=True)")
        return self._parameter_tests(alpha, calibrated)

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
        return self._parameter_tests(0.05, calibrated=False)["z"]

    @property
    @serial_and_quiet
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of Wald's test that each parameter is zero."""
        found = self._parameters
        warn_of_estimates(found, found.doubt, "params_frame(calibrated=True)", "These p-values may be far off")
        return self._parameter_tests(0.05, calibrated=False)["pvalue"]

    @serial_and_quiet
    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of the parameters.

        Returns
        -------
        pandas.DataFrame
            One row and one column a parameter.
        """
        return square_frame(self._parameters.covariance(), self._parameter_index)

    def conf_int(self, alpha: float = 0.05, *, calibrated: bool = False) -> pd.DataFrame:
        """Give intervals for the parameters: Wald's, or calibrated ones.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        calibrated : bool, default False
            Whether to give intervals that hold their level in small or sparse samples, and keep probabilities within 0
            and 1. On a sparse table they are centred on estimates of their own, which are free of the fit's bias.

        Returns
        -------
        pandas.DataFrame
            One row a parameter, with the lower end in column 0 and the upper in column 1, as in statsmodels.

        Warns
        -----
        CalibrationWarning
            If Wald's intervals cannot be trusted on these data.
        """
        self._warn_of_parameters(alpha, calibrated, "conf_int(calibrated=True)")
        return self._parameter_tests(alpha, calibrated)[["lower", "upper"]].set_axis([0, 1], axis=1)
