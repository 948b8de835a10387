"""What the fits of tables share under a survey design."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.frames import Names, as_names
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, MphError, silenced
from mphsparse.inference.design_estimates import DesignEstimates
from mphsparse.inference.linearized import Linearized
from mphsparse.inference.rao_scott import DesignTest
from mphsparse.quantities.interactions import probabilities
from mphsparse.results.intervals import estimate_frame, warn_of_estimates
from mphsparse.results.notes import Notes
from mphsparse.results.survey_fit import SurveyFit
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet

NO_INEQUALITIES = (
    "A model with inequalities has no test under a survey design. Estimate the differences in a fit without them."
)
BY_TEST = "Use test()."
BY_ESTIMATE = "Use estimate(..., calibrated=True)."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyTableEstimates(SurveyFit):
    """`_plain` is the same fit with its weights as frequencies, and `_refit` makes such a fit to another table."""

    _plain: Any
    _refit: Callable[[Table], Any]

    def __post_init__(self) -> None:
        if not self._is_homogeneous:
            raise ModelError(
                "The model's constraints change with the total count, which under a survey design is only the scale of "
                "the weights. State them for probabilities, or give the model an intercept."
            )

    @property
    def _is_homogeneous(self) -> bool:
        return True

    # Estimates

    @property
    def _unit_table(self) -> Table:
        """The observed variables, in a table whose rows are the units of the fit."""
        return self._plain.table

    @property
    def _has_comparable_refits(self) -> bool:
        """Whether a refit's estimates mean what this fit's do. Latent levels may come out in another order."""
        return True

    def _fit_to(self, table: Table) -> Any:
        return self._refit(table)

    @cached_property
    @serial_and_quiet
    def _replicate_fits(self) -> list[Any]:
        table = self._unit_table

        def refit(counts: Floats) -> Any:
            fit = self._fit_to(Table.from_codes(table.variables, table.codes, counts))
            return fit if fit.converged else None

        return self._over_replicates(refit)

    def _design_based(self, linearize: Callable[[Any], Linearized]) -> DesignEstimates:
        """From what a plain fit estimates."""
        found = linearize(self._plain)
        if self._variance.survey.replicates is None or not self._has_comparable_refits:
            return DesignEstimates(found, self._variance)

        def values_of(fit: Any) -> Floats:
            try:
                with silenced():
                    values = None if fit is None else linearize(fit).values
            except MphError:
                values = None
            return values if values is not None and len(values) == len(found.values) else found.values * np.nan

        return DesignEstimates(found, self._variance, cache(lambda: np.array([*map(values_of, self._replicate_fits)])))

    def _linearize(self, quantity: Any, *options: Any) -> Any:
        return self._design_based(lambda fit: fit._linearize(quantity, *options))

    def _linearize_parameters(self) -> Any:
        return self._design_based(lambda fit: fit._parameters)

    @serial_and_quiet
    def _totals(self, variables: Names, alpha: float) -> pd.DataFrame:
        shares = self._plain._linearize(probabilities(as_names(variables)))
        variance = self._variance
        # A subject adds its own weight in proportion to the shares, and moves the shares of all the others.
        blocks = (shares.values / variance.n + block for block in shares.influence())
        deviations = variance.variation(blocks, of_totals=True).deviations * variance.population
        labels = ["N" + label.removeprefix("P") for label in shares.labels]
        warn_of_estimates(shares, shares.doubt, "the totals of a saturated fit")
        values = shares.values * variance.population
        return estimate_frame(values, np.sum(deviations**2, axis=0), labels, alpha, variance.df)

    @property
    def _design_wald(self) -> float:
        try:
            with silenced():
                test = self.test("wald")
        except ModelError:
            return np.nan
        assert isinstance(test, DesignTest)
        return test.uncorrected

    def _remarks(self) -> Notes:
        notes = super()._remarks()
        if "inequalities" in notes:
            notes["inequalities"] = f"{NO_INEQUALITIES} Standard errors take those that bind as equalities."
        return notes
