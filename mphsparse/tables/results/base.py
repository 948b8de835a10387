"""What the results of table models share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes, concatenate
from mphsparse.data.row_map import RowMap
from mphsparse.data.sampling import Plan, Sampling
from mphsparse.data.table import Table, rows_of
from mphsparse.errors import BoundaryWarning, ModelError, SamplingWarning, listing, warn
from mphsparse.models.base import Model, distinct_names
from mphsparse.models.matrix_model import FunctionModel, Link
from mphsparse.quantities.base import Quantities, as_quantity
from mphsparse.quantities.context import Context
from mphsparse.results.base import Result
from mphsparse.results.criteria import Criteria
from mphsparse.results.functions import OfParams, ParameterFunction
from mphsparse.results.summary import Fact, number
from mphsparse.runtime.arrays import Bools, Floats, Matrix
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.estimators.solution import TableSolution
from mphsparse.tables.inference import fit_statistics
from mphsparse.tables.inference.estimands import Estimand, TableInference
from mphsparse.tables.inference.influence import TableLinearized
from mphsparse.tables.inference.sparseness import Sparseness
from mphsparse.tables.inference.working_fit import WorkingEstimates, WorkingFit
from mphsparse.tables.solver.retries import Settings

NO_PARAMETERS = "This model has no parameters, as it has no X. Use estimate() for any quantity."

Function: TypeAlias = Callable[[Floats], ArrayLike]
Estimable: TypeAlias = Quantities | Link | Function


def refuse_bare_function(quantity: Any) -> None:
    """For a fit that has no complete table of counts to pass to a function."""
    if callable(quantity):
        raise ModelError(
            "With missing answers or latent variables, estimate() takes no function of the counts. Wrap a function of "
            "the parameters in of_params(), or one of some margins in quantity()."
        )


class AgainstSaturated:
    """The criteria of a table fit, which are measured from the saturated model: its parameters can be too many to add.

    The class that it is mixed into has `g2`, `df` and `nobs`.
    """

    @property
    def _from_saturated(self: Any) -> Criteria:
        return Criteria.of(self.g2, None if self.df is None else -self.df, self.nobs)

    @property
    def aic(self) -> float:
        """G2 - 2 df: Akaike's criterion less that of the saturated model. `information_criteria` has its own scale."""
        return self._from_saturated.aic

    @property
    def bic(self) -> float:
        """G2 - df log n: Schwarz's criterion less that of the saturated model. NaN where there is no df."""
        return self._from_saturated.bic

    def _criteria_facts(self) -> list[Fact]:
        return [("AIC (G2 - 2 df)", number(self.aic, 3)), ("BIC (G2 - df log n)", number(self.bic, 3))]


@dataclass(frozen=True, eq=False, repr=False)
class TableEstimates(Result):
    """The estimates of a model for a completely observed table, whatever the estimator."""

    model: Model
    sampling: Sampling
    _solution: TableSolution
    _plan: Plan
    _settings: Settings

    @property
    def table(self) -> Table:
        """The observed table, with any levels that the model added."""
        return self._solution.equations.table

    @property
    def nobs(self) -> float:
        return self.table.total

    @property
    def n_dropped(self) -> float:
        return self.table.n_dropped

    @property
    def n_params(self) -> int | None:
        """The free parameters of the whole table: the cells that can occur, less the fixed totals and `df`.

        It is None with inequalities. The named parameters in `params` may be far fewer.
        """
        return fit_statistics.free_parameters(self._solution.equations, self._plan)

    @property
    def has_params(self) -> bool:
        """Whether the model has a beta: it has an X or a formula, or it says that quantities are equal."""
        compiled = self._solution.equations.compiled
        span = compiled.context.span
        return (span is not None and bool(span.names)) or any(block.design for block in compiled.blocks)

    @property
    def identified(self) -> bool:
        """Always true, since every cell is observed."""
        return True

    @property
    def _row_map(self) -> RowMap:
        return rows_of(self.table)

    @cached_property
    def _inference(self) -> TableInference:
        solution = self._solution
        fixed = self._plan.fixed
        if solution.equations.homogeneous and not fixed.all():  # wls and mdi match a Poisson total, but it varies
            solution = solution.without_totals(but=fixed)
        return TableInference(solution, self._plan, self._settings.backend)

    @cached_property
    def _sparseness(self) -> Sparseness:
        return Sparseness(self._inference)

    @cached_property
    @serial_and_quiet
    def _wald(self) -> tuple[float, str | None]:
        return fit_statistics.wald(self._solution.equations, self._plan)

    @property
    def wald(self) -> float:
        """Wald's statistic for the model. Where it does not exist it is NaN, and `notes["wald"]` says why."""
        return self._wald[0]

    # Quantities

    @serial_and_quiet
    def estimate(
        self,
        quantity: Estimable | OfParams | ParameterFunction,
        alpha: float = 0.05,
        *,
        jacobian: Function | None = None,
        M: Matrix | None = None,
        calibrated: bool = False,
    ) -> pd.DataFrame:
        """Estimate a quantity under the model, with standard errors by the delta method.

        Parameters
        ----------
        quantity : Quantity, list of Quantity, MatrixModel or function
            A `MatrixModel` stands for its eta. A function takes the vector M m of expected counts; for one of the
            parameters, wrap it in `of_params`.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        jacobian : function, optional
            The derivative of a function. By default it is found numerically.
        M : matrix, optional
            For a function, the matrix that sums the cells in C order. By default the identity.
        calibrated : bool, default False
            Whether to give intervals that hold their level on a sparse table, and keep probabilities within 0 and 1.
            Where the fit's own cannot be trusted, they are centred on estimates from the margins alone, which are free
            of its bias.

        Returns
        -------
        pandas.DataFrame
            One row for each entry of the quantity, with the columns estimate, se, lower and upper.

        Warns
        -----
        BoundaryWarning
            If an entry has no finite estimate.
        CalibrationWarning
            If Wald's intervals cannot be trusted on this table.
        SamplingWarning
            If an entry depends on the relative sizes of the strata.

        Examples
        --------
        >>> import mphsparse as mph
        >>> fit = mph.fit([[20, 5], [15, 60]], mph.saturated())
        >>> fit.estimate(mph.mean(0))[["estimate", "se"]].round(4).to_numpy().tolist()  # se: sqrt(0.25 * 0.75 / 100)
        [[1.75, 0.0433]]
        """
        if jacobian is None and M is None:
            return self._interval_frame(self._linearize_any(quantity), alpha, calibrated)
        return self._interval_frame(self._linearize(quantity, jacobian, M), alpha, calibrated)

    def _linearize(self, quantity: Any, jacobian: Any = None, M: Any = None) -> TableLinearized:
        if callable(quantity):
            quantity = FunctionModel(quantity, jacobian, M)
        elif jacobian is not None or M is not None:
            raise ModelError("jacobian= and M= go with a function, not with a quantity.")
        labels: Sequence[Any]
        if isinstance(quantity, Link):
            build = quantity.eta
            estimand = self._inference.estimand(build)
            labels = range(len(estimand.values))
            probabilities = np.zeros(len(labels), bool)
        else:
            quantity = as_quantity(quantity, "estimate()")
            build = quantity.nodes
            estimand = self._inference.estimand(build)
            labels = quantity.labels(self.table)
            probabilities = np.array(quantity.are_probabilities(self.table))
        estimand.require_defined(labels)
        self._warn_of(estimand, labels)
        found = self._labelled(self._adjusted(estimand), labels, partial(self._working_quantity, build), probabilities)
        return replace(
            found, may_be_skewed=not isinstance(quantity, Link) and self._is_sample_value_without_logs(build)
        )

    def _is_sample_value_without_logs(self, build: Callable[[Context], Nodes]) -> bool:
        if len(self._inference.equations.rows):
            return False
        context = self._inference.context()
        nodes = build(context)
        return not Program(nodes, context.layout.size).has_logs

    def _labelled(
        self, estimand: Estimand, labels: Sequence[Any], working: Callable[[], WorkingEstimates], probabilities: Bools
    ) -> TableLinearized:
        equations = self._inference.equations
        has_working_fit = equations.homogeneous and not len(equations.compiled.inequalities) and self.converged
        by_working_fit = cache(working) if has_working_fit else None
        return TableLinearized(
            estimand, labels, self.table, self._plan, self._sparseness, by_working_fit, probabilities
        )

    def _working_quantity(self, build: Callable[[Context], Nodes]) -> WorkingEstimates:
        context = self._inference.context()
        nodes = build(context)
        return WorkingFit.of(self._inference, context.layout).estimates(nodes, range(len(nodes)))

    def _working_parameters(self) -> WorkingEstimates:
        equations = self._inference.equations
        blocks = [block for block in equations.compiled.blocks if block.design]
        eta = concatenate([block.eta for block in blocks])
        to_beta = sp.block_diag([sp.csr_array(block.parameters()[0]) for block in blocks])
        return WorkingFit.of(self._inference, equations.layout).estimates(eta, range(len(eta))).mapped(to_beta.tocsr())

    def _warn_of(self, estimand: Estimand, labels: Sequence[Any]) -> None:
        """Warn of the entries that the sampling plan or the boundary leaves without a meaning."""
        if len(self._plan.totals) > 1:
            _, mixes_strata = estimand.depends_on_strata_sizes()
            if mixes_strata.any():
                warn(
                    f"Not estimable under this sampling plan: {listing(compress(labels, mixes_strata))}. The value "
                    "depends on the relative sizes of the strata, so it describes this design and not the population.",
                    SamplingWarning,
                )
        if estimand.unbounded.any():
            warn(
                f"No finite estimate or standard error exists for {listing(compress(labels, estimand.unbounded))}, "
                "since a fitted count under a log or in a denominator is zero.",
                BoundaryWarning,
            )

    def _adjusted(self, estimand: Estimand) -> Estimand:
        """The estimator's own values, from those at the solution's table."""
        return estimand

    # Parameters

    def _linearize_parameters(self) -> TableLinearized:
        """The parameters of each part of the model that has some, in the order of the parts."""
        equations = self._solution.equations
        blocks = equations.compiled.blocks
        parts = []
        names = []
        probabilities: list[bool] = []
        for block in blocks:
            if block.design:
                to_beta, own_names = block.parameters()
                eta = self._adjusted(self._inference.at_fit(block.eta, equations.layout))
                parts.append(eta.mapped(to_beta))
                names.append(own_names)
                probabilities += [block.of_probabilities] * len(own_names)
        if equations.span is not None and equations.span.names:
            position = sum(bool(block.design) for block in blocks[: equations.compiled.span_position])
            parts.insert(position, self._inference.joint_parameters())
            first = sum(map(len, names[:position]))
            probabilities[first:first] = [False] * len(equations.span.names)
            names.insert(position, equations.span.names)
        if not parts:
            raise ModelError(NO_PARAMETERS)
        estimand = parts[0] if len(parts) == 1 else Estimand.stacked(parts, self._inference.base)
        return self._labelled(estimand, distinct_names(names), self._working_parameters, np.array(probabilities))

    @property
    def _beta(self) -> Estimand:
        assert isinstance(self._parameters, TableLinearized)
        return self._parameters.estimand

    @property
    @serial_and_quiet
    def estimable(self) -> pd.Series:
        """For each parameter, whether it is free of the sizes of the strata (Lang 2004, section 10.1)."""
        free = True if len(self._plan.totals) == 1 else ~self._beta.depends_on_strata_sizes()[0]
        return pd.Series(free, self._parameter_index, name="estimable")
