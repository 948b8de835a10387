"""The result of `fit` with estimator="wls"."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from mphsparse.errors import ModelError
from mphsparse.inference.calibration import Offers
from mphsparse.inference.chi_squared import Test
from mphsparse.results.base import Result
from mphsparse.results.notes import Notes, on_dropped_rows
from mphsparse.results.summary import Fact, count, number
from mphsparse.results.testing import NamedTests
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.estimators.ml import solve_table
from mphsparse.tables.inference.estimands import Estimand, TableInference
from mphsparse.tables.inference.tests_of_fit import TableTests
from mphsparse.tables.results.base import TableEstimates

_NO_LIKELIHOOD = "Weighted least squares has no likelihood. Use wald_test(), or fit by maximum likelihood."


class LeastSquares(Result):
    """What least squares fits share, with or without missing answers. A subclass has `model`, `wald` and `df`."""

    @property
    def converged(self) -> bool:
        """Always true, since nothing is iterated."""
        return True

    @property
    def message(self) -> str:
        return "the estimates have a closed form"

    @property
    def is_maximum(self) -> None:
        """Always None, since no likelihood is maximized."""
        return None

    @property
    def pvalue(self) -> float:
        """The p-value of `wald`. Where that cannot be trusted it warns, and `test` serves."""
        ((_, wald),) = self._classical_tests()
        return self._trusted(wald.pvalue, "This p-value")

    def _deviance(self) -> NoReturn:
        raise ModelError(_NO_LIKELIHOOD)

    def _likelihood_ratio(self, other: Any) -> NoReturn:
        raise ModelError(_NO_LIKELIHOOD)

    def _offer_tests_against(self, other: Any) -> Offers:
        raise ModelError(_NO_LIKELIHOOD)

    def warnings(self) -> Notes:
        return {}

    @property
    def _title(self) -> str:
        return "Weighted Least Squares Results"

    def _classical_tests(self: Any) -> NamedTests:
        return [("Wald", Test.of(self.wald, self.df))]

    def __repr__(self: Any) -> str:
        return self._repr(f"Least squares fit of {self.model!r}: {self._verdict('Wald')}")


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquaresFit(LeastSquares, TableEstimates):
    """Weighted least squares (Grizzle, Starmer and Koch): the sample values, adjusted linearly to the constraints.

    `fit(..., estimator="wls")` returns it. It has no fitted table and no likelihood, so `compare` and
    `information_criteria` raise `ModelError`. Its test of fit is Wald's. With missing answers, each margin comes
    from the subjects who answered it, which is valid if answers are missing completely at random.

    Attributes
    ----------
    model : Model
        The model.
    sampling : Sampling
        The sampling plan.
    """

    def __post_init__(self) -> None:
        _, why_not = self._wald
        if why_not:
            raise ModelError(f"Weighted least squares has no estimate: {why_not}. Use maximum likelihood.")
        equations = self._solution.equations
        if len(equations.kept) < len(equations.rows):  # only a table on the model shows that the dropped rows hold
            solve_table(equations.compiled, self._plan, self._settings)

    @property
    def on_boundary(self) -> bool:
        """Whether an observed count under a log is zero, so that some parameter is infinite."""
        return len(self._solution.poles) > 0

    @property
    def df(self) -> int:
        """The rank of the constraints."""
        return self._solution.equations.df

    @cached_property
    def _change(self) -> Floats:
        """The least change of the counts that meets the linearized constraints."""
        margins = TableInference(self._solution, self._plan, self._settings.backend).base
        delta = margins.delta
        if not len(delta.G):
            return np.zeros(len(delta.m))
        multipliers = delta.normal[0].solve(self._solution.equations.program.values(margins.mu))
        return -delta.m * delta.columns.spread(delta.G.transposed_dot(multipliers))

    def _adjusted(self, estimand: Estimand) -> Estimand:
        shift = estimand.J @ estimand.margins.delta.columns.margins(self._change)
        return replace(estimand, values=estimand.values + shift, exact=estimand.exact + shift)

    def _offer_tests(self) -> Offers:
        return TableTests(self._inference, self._sparseness, self.wald, refitter=None).offers()

    def _remarks(self) -> Notes:
        return on_dropped_rows(self.n_dropped)

    def _facts(self) -> list[Fact]:
        return [
            ("Model", repr(self.model)),
            ("Sampling", str(self._plan)),
            ("No. observations", count(self.nobs)),
            ("Cells", number(self.table.n_cells)),
        ]
