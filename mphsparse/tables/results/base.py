"""Estimates and parameters of a table model, whatever the estimator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import pandas as pd

from mphsparse.data.sampling import Plan, Sampling
from mphsparse.data.table import Table
from mphsparse.errors import BoundaryWarning, ModelError, SamplingWarning, listing, warn
from mphsparse.linalg.least_squares import left_inverse
from mphsparse.models.base import Model, distinct_names
from mphsparse.models.matrix_model import FunctionModel, Link
from mphsparse.quantities.base import as_quantity
from mphsparse.results.base import Result
from mphsparse.results.parameters import estimate_frame
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.estimators.solution import TableSolution
from mphsparse.tables.inference import fit_statistics
from mphsparse.tables.inference.estimands import Estimand, TableInference
from mphsparse.tables.solver.retries import Settings


@dataclass(frozen=True, eq=False, repr=False)
class TableEstimates(Result):
    """What `TableFit` and `LeastSquaresFit` share."""

    model: Model
    sampling: Sampling
    _solution: TableSolution
    _plan: Plan
    _settings: Settings

    @cached_property
    def _inference(self) -> TableInference:
        solution, fixed = self._solution, self._plan.fixed
        if solution.equations.homogeneous and not fixed.all():  # wls and mdi match a Poisson total, but it varies
            solution = solution.without_totals(but=fixed)
        return TableInference(solution, self._plan, self._settings.backend)

    @property
    def table(self) -> Table:
        """The observed table, with any levels that the model added."""
        return self._solution.equations.table

    @cached_property
    @serial_and_quiet
    def _wald(self) -> tuple[float, str | None]:
        return fit_statistics.wald(self._solution.equations, self._plan)

    @property
    def wald(self) -> float:
        """Wald's statistic. Where it does not exist it is NaN, and `notes["wald"]` says why."""
        return self._wald[0]

    def _adjusted(self, estimand: Estimand) -> Estimand:
        """The estimator's own values, from those at the solution's table."""
        return estimand

    def _estimand(self, what: Any, jacobian: Any = None, M: Any = None) -> tuple[Estimand, Sequence[Any]]:
        if callable(what):
            what = FunctionModel(what, jacobian, M)
        elif jacobian is not None or M is not None:
            raise ModelError("jacobian= and M= go with a function, not with a quantity.")
        labels: Sequence[Any]
        if isinstance(what, Link):
            estimand = self._inference.estimand(what.eta)
            labels = range(len(estimand.values))
        else:
            quantity = as_quantity(what, "estimate()")
            estimand, labels = self._inference.estimand(quantity.nodes), quantity.labels(self.table)
        estimand.require_defined(labels)
        if len(self._plan.totals) > 1 and (mixed := estimand.depends_on_strata_sizes()[1]).any():
            warn(
                f"Not estimable under this sampling plan: {listing(compress(labels, mixed))}. The value depends on the "
                "relative sizes of the strata, so it describes this design and not the population.",
                SamplingWarning,
            )
        if estimand.unbounded.any():
            warn(
                f"No finite estimate or standard error exists for {listing(compress(labels, estimand.unbounded))}, "
                "since a fitted count under a log or in a denominator is zero.",
                BoundaryWarning,
            )
        return self._adjusted(estimand), labels

    @serial_and_quiet
    def estimate(self, quantity: Any, alpha: float = 0.05, *, jacobian: Any = None, M: Any = None) -> Any:
        """A data frame of estimate, se, lower and upper, with 1 - alpha Wald intervals.

        `quantity` is a quantity, a list of them, a `MatrixModel` (for its eta), or a function of M m, as in
        `FunctionModel`.
        """
        estimand, labels = self._estimand(quantity, jacobian, M)
        return estimate_frame(estimand.limits(), estimand.variances(), labels, alpha)

    @property
    def has_params(self) -> bool:
        """Whether the model has a beta: it has an X or a formula, or it says that quantities are equal."""
        compiled = self._solution.equations.compiled
        return compiled.context.span is not None or any(block.design for block in compiled.blocks)

    @cached_property
    def _linear_predictors(self) -> list[tuple[Estimand, Sequence[Any]]]:
        """The parameters of each part of the model that has some, in the order of the parts."""
        equations, found = self._solution.equations, []
        for block in equations.compiled.blocks:
            if block.design:
                X, names = block.design()
                found.append(
                    (self._adjusted(self._inference.at_fit(block.eta, equations.layout)).mapped(left_inverse(X)), names)
                )
        if equations.span is not None and not equations.absorbed:
            earlier = sum(bool(block.design) for block in equations.compiled.blocks[: equations.compiled.span_position])
            found.insert(earlier, (self._inference.joint_parameters(), equations.span.names))
        if not found:
            raise ModelError("This model has no parameters, as it has no X. Use estimate() for any quantity.")
        return found

    @cached_property
    def _all_parameters(self) -> Estimand:
        parts = [estimand for estimand, _ in self._linear_predictors]
        return parts[0] if len(parts) == 1 else Estimand.stacked(parts, self._inference.base)

    @serial_and_quiet
    def _parameters(self) -> tuple[Floats, Floats, Sequence[Any]]:
        names = distinct_names([own for _, own in self._linear_predictors])
        return self._all_parameters.limits(), self._all_parameters.variances(), names

    @serial_and_quiet
    def _covariance(self) -> Floats:
        return self._all_parameters.covariance()

    @property
    @serial_and_quiet
    def estimable(self) -> Any:
        """For each parameter, whether it is free of the sizes of the strata (Lang 2004, section 10.1)."""
        free = len(self._plan.totals) == 1 or ~self._all_parameters.depends_on_strata_sizes()[0]
        return pd.Series(free, self._beta[2], name="estimable")
