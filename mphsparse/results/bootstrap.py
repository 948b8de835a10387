"""The result of a bootstrap."""

from dataclasses import dataclass

import pandas as pd

from mphsparse.inference.bootstrap import tail_probabilities
from mphsparse.inference.bootstrap_test import warn_of_failures
from mphsparse.runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Statistics of the data, beside those of samples that were drawn from a fit.

    Attributes
    ----------
    observed : pandas.Series
        The statistics of the data, by name.
    replicates : pandas.DataFrame
        One row a sample and one column a statistic. A sample whose fit failed is NaN, and is left out of `pvalues`.
    corrected : pandas.DataFrame or None
        On a sparse table, the replicates after a correction for being drawn from a fit. `pvalues` then uses these.
    """

    observed: pd.Series
    replicates: pd.DataFrame
    corrected: pd.DataFrame | None = None

    @classmethod
    def of(cls, observed: dict[str, float], replicates: Floats, corrected: Floats | None = None) -> "Bootstrap":
        """Label the statistics, and warn if some samples could not be fitted.

        Parameters
        ----------
        observed : dict
            The statistics of the data, by name.
        replicates : ndarray of shape (samples, statistics)
            Those of the samples, in the same order.
        corrected : ndarray of shape (samples, statistics), optional
            The same after a correction, if they need one.

        Returns
        -------
        Bootstrap
            The result.
        """
        found = cls(
            pd.Series(observed, name="observed"),
            pd.DataFrame(replicates, columns=list(observed)),
            None if corrected is None else pd.DataFrame(corrected, columns=list(observed)),
        )
        warn_of_failures(found.n_failed, len(replicates))
        return found

    @property
    def pvalues(self) -> pd.Series:
        """For each statistic, (1 + the replicates at least as large) / (1 + the replicates)."""
        replicates = self.replicates if self.corrected is None else self.corrected
        tails = tail_probabilities(self.observed.to_numpy(), replicates.to_numpy())
        return pd.Series(tails, self.observed.index, name="pvalue")

    @property
    def n_failed(self) -> int:
        """The number of replicates that could not be fitted."""
        return int(self.replicates.isna().any(axis=1).sum())

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self.replicates)} replicates\n{pd.concat([self.observed, self.pvalues], axis=1)}"
