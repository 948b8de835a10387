"""The result of a bootstrap."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from mphsparse.errors import ConvergenceWarning, warn
from mphsparse.inference import bootstrap
from mphsparse.runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """`replicates` has one column a statistic; a replicate whose fit failed is NaN, and is left out of `pvalues`."""

    observed: Any
    replicates: Any

    @classmethod
    def of(cls, observed: dict[str, float], replicates: Floats) -> "Bootstrap":
        """Warns of failed replicates."""
        found = cls(pd.Series(observed, name="observed"), pd.DataFrame(replicates, columns=list(observed)))
        if found.n_failed:
            warn(
                f"{found.n_failed} of {len(replicates)} replicates could not be fitted, and are left out.",
                ConvergenceWarning,
            )
        return found

    @property
    def pvalues(self) -> Any:
        """For each statistic, (1 + the replicates at least as large) / (1 + the replicates)."""
        tails = bootstrap.tail_probabilities(self.observed.to_numpy(), self.replicates.to_numpy())
        return pd.Series(tails, self.observed.index, name="pvalue")

    @property
    def n_failed(self) -> int:
        """The number of replicates that could not be fitted."""
        return int(self.replicates.isna().any(axis=1).sum())

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self.replicates)} replicates\n{pd.concat([self.observed, self.pvalues], axis=1)}"
