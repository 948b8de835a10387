"""What every result does."""

from functools import cached_property
from typing import Any

import numpy as np

from mphsparse.errors import BoundaryWarning, ConvergenceWarning, MphWarning, SamplingWarning, warn
from mphsparse.results.parameters import Parameters
from mphsparse.results.summary import Summary

_CATEGORIES = {"convergence": ConvergenceWarning, "boundary": BoundaryWarning, "testable": SamplingWarning}


def emit_warnings(notes: dict[str, str]) -> None:
    """Issue a fit's notes as warnings."""
    for topic, note in notes.items():
        warn(note, _CATEGORIES.get(topic, MphWarning))


class AgainstSaturated:
    """The information criteria of a fit that has a G2. They are NaN where it has no df."""

    @property
    def aic(self: Any) -> float:
        """G2 - 2 df: Akaike's criterion, less that of the saturated model."""
        return np.nan if self.df is None else self.g2 - 2 * self.df

    @property
    def bic(self: Any) -> float:
        """G2 - df log n: Schwarz's criterion, less that of the saturated model."""
        return np.nan if self.df is None else self.g2 - self.df * float(np.log(self.table.total))


class Result(Parameters):
    """A fit. What is costly is computed when first asked for, and left out of a pickle."""

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit at a glance."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> dict[str, Any]:
        cached = {name for cls in type(self).__mro__ for name, x in vars(cls).items() if isinstance(x, cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}
