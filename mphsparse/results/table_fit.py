"""The result of `fit`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.arrays import Floats
from mphsparse.data.sampling import Plan, Sampling, plan_for
from mphsparse.data.table import Table
from mphsparse.errors import BoundaryWarning, ModelError, MphError, SamplingWarning, listing, warn
from mphsparse.inference import statistics
from mphsparse.inference.statistics import Test
from mphsparse.inference.table import Estimand, TableInference
from mphsparse.linalg.least_squares import left_inverse
from mphsparse.models.matrix import FunctionModel, Link
from mphsparse.models.model import Model
from mphsparse.models.nodes import concatenate
from mphsparse.models.quantity import as_quantity
from mphsparse.results import cell_views
from mphsparse.results.base import Result, numeric
from mphsparse.results.estimates import estimate_frame, square_frame
from mphsparse.results.summary import Summary
from mphsparse.results.table_summary import notes_on, summary_of
from mphsparse.solvers.attempt import Settings
from mphsparse.solvers.problem import Status
from mphsparse.solvers.table import Optimality, TableSolution


@dataclass(frozen=True, eq=False, repr=False)
class TableFit(Result):
    """A model fitted to a table."""

    model: Model
    sampling: Sampling
    _solution: TableSolution
    _plan: Plan
    _settings: Settings

    @cached_property
    def _inference(self) -> TableInference:
        return TableInference(self._solution, self._plan, self._settings.backend)

    # How the fit went

    @property
    def table(self) -> Table:
        """The observed table, with any levels that the model added."""
        return self._solution.equations.compiled.table

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold. See `message` and `optimality`."""
        return self._solution.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """Why the iteration ended."""
        return self._solution.status.value

    @property
    def n_iter(self) -> int:
        """The number of iterations, from the best start."""
        return self._solution.n_iter

    @property
    def method(self) -> str:
        """The algorithm."""
        return self._settings.method

    @property
    def route(self) -> str:
        """How the empty cells were reached: "listed", "junction-tree" or "working-set"."""
        return self._solution.route

    @property
    def backend(self) -> str:
        """The factorization that ran: "cholmod", "superlu", "lapack", or "none" where the data are the fit."""
        return self._solution.backend

    @property
    def optimality(self) -> Optimality:
        """The errors in the conditions for a maximum, and what is proved."""
        return self._solution.optimality

    @property
    def optima(self) -> Any:
        """The distinct maxima that the starts reached: their G2, and how many starts reached each."""
        return pd.DataFrame(list(self._solution.optima), columns=["g2", "starts"])

    @property
    def history(self) -> Floats:
        """The largest error in the optimality conditions at each iteration, in units of its tolerance."""
        return np.array(self._solution.history)

    @property
    def boundary(self) -> list[str]:
        """The margin cells under a log whose fitted count is zero. If any, the fit is a supremum on the boundary."""
        return [self._solution.equations.layout.describe(entry) for entry in self._solution.poles.tolist()]

    @property
    @numeric
    def testable(self) -> bool:
        """Whether the model is a hypothesis about the population, whatever the strata's sizes (Lang 2004, 10.2)."""
        return len(self._plan.totals) == 1 or self._inference.testable

    # Goodness of fit

    @property
    def g2(self) -> float:
        """The likelihood-ratio statistic against the saturated model."""
        return self._solution.g2

    @property
    def x2(self) -> float:
        """Pearson's statistic."""
        return statistics.pearson(self._solution)

    @cached_property
    @numeric
    def _wald(self) -> tuple[float, str | None]:
        return statistics.wald(self._inference)

    @property
    def wald(self) -> float:
        """Wald's statistic. Where it does not exist it is NaN, and `notes["wald"]` says why."""
        return self._wald[0]

    @cached_property
    @numeric
    def lagrange_multiplier(self) -> float:
        """The Lagrange multiplier statistic, which at the maximum equals `x2`."""
        return statistics.lagrange_multiplier(self._inference)

    @property
    def df(self) -> int:
        """The rank of the constraints. It is not reduced for empty cells."""
        return self._solution.equations.df

    @property
    def pvalue(self) -> float:
        """The p-value of `g2`."""
        return statistics.chi2_pvalue(self.g2, self.df)

    @property
    def tests(self) -> Any:
        """The statistic, df and p-value of g2, x2, wald and lagrange_multiplier."""
        names = ["g2", "x2", "wald", "lagrange_multiplier"]
        return pd.DataFrame([Test.of(getattr(self, name), self.df) for name in names], index=names)

    @property
    def loglik(self) -> float:
        """The sum of y log(probability) over fixed strata, and of y log m - m over Poisson ones."""
        return statistics.log_likelihood(self._solution, self._plan)

    @property
    def aic(self) -> float:
        """G2 - 2 df: Akaike's criterion, less that of the saturated model."""
        return self.g2 - 2 * self.df

    @property
    def bic(self) -> float:
        """G2 - df log n: Schwarz's criterion, less that of the saturated model."""
        return self.g2 - self.df * float(np.log(self.table.total))

    @property
    def notes(self) -> dict[str, str]:
        """What a reader of this fit must know, such as why a statistic is NaN, by topic."""
        return notes_on(self)

    @numeric
    def compare(self, other: "TableFit") -> Test:
        """The likelihood-ratio test between this fit and another to the same table. One model must imply the other."""
        if not isinstance(other, TableFit):
            raise MphError(f"compare() takes another result of fit(), not a {type(other).__name__}.")
        small, large = sorted((self, other), key=lambda fit: -fit.df)
        statistics.require_nested(small._solution, large._solution)
        return Test.of(max(0.0, small.g2 - large.g2), small.df - large.df)

    # Estimates

    @cached_property
    @numeric
    def fitted(self) -> Table:
        """The fitted counts. The mass on empty cells is spread with the greatest entropy that its margins allow."""
        codes, _, m = self._solution.support
        return Table(self.table.variables, codes, m.copy())

    @property
    def multipliers(self) -> Any:
        """The Lagrange multipliers of Lang (2004), eq. 7.2, by the position of each constraint that was kept."""
        return pd.Series(self._solution.multipliers, index=self._solution.equations.kept, name="multiplier", copy=True)

    def _estimand(self, what: Any, jacobian: Any = None, M: Any = None) -> tuple[Estimand, Sequence[Any]]:
        if callable(what):
            what = FunctionModel(what, jacobian, M)
        elif jacobian is not None or M is not None:
            raise ModelError("jacobian= and M= go with a function, not with a quantity.")
        if isinstance(what, Link):
            estimand = self._inference.estimand(what.eta)
            return self._flagged(estimand, range(len(estimand.values)))
        quantity = as_quantity(what, "estimate()")
        return self._flagged(self._inference.estimand(quantity.nodes), quantity.labels(self.table))

    def _flagged(self, estimand: Estimand, labels: Sequence[Any]) -> tuple[Estimand, Sequence[Any]]:
        if len(self._plan.totals) > 1 and (mixed := estimand.depends_on_strata_sizes()[1]).any():
            warn(
                f"Not estimable under this sampling plan: {listing(compress(labels, mixed))}. The value "
                "depends on the relative sizes of the strata, so it describes this design and not the population.",
                SamplingWarning,
            )
        estimand.require_defined(labels)
        if estimand.unbounded.any():
            warn(
                f"No finite estimate exists for {listing(compress(labels, estimand.unbounded))}, since "
                "a fitted count under a log or in a denominator is zero.",
                BoundaryWarning,
            )
        return estimand, labels

    @numeric
    def estimate(self, quantity: Any, alpha: float = 0.05, *, jacobian: Any = None, M: Any = None) -> Any:
        """A data frame of estimate, se, lower and upper, with 1 - alpha Wald intervals.

        `quantity` is a quantity, a list of them, a `MatrixModel` (for its eta), or a function of M m, as in
        `FunctionModel`.
        """
        estimand, labels = self._estimand(quantity, jacobian, M)
        return estimate_frame(estimand.limits(), estimand.variances(), labels, alpha)

    @numeric
    def cell_estimates(self, scale: str = "fitted", alpha: float = 0.05) -> Any:
        """As `estimate`, for each cell's "fitted" count, "log_fitted" count or "probabilities" within its stratum.

        The rows are those of `residuals`.
        """
        return cell_views.estimates(self._inference, scale, alpha)

    @numeric
    def cov(self, of: Any = "fitted", *, jacobian: Any = None, M: Any = None) -> Any:
        """A covariance matrix: of anything that `estimate` takes, or one of Lang's (2004) Ax1 to Ax8.

        Those are "proportions", "probabilities", "counts", "fitted", "residuals", "multipliers", "constraints" and
        "log_fitted", in that order.
        """
        if isinstance(of, str):
            return cell_views.covariance(self._inference, of)
        estimand, labels = self._estimand(of, jacobian, M)
        return square_frame(estimand.covariance(), labels)

    @numeric
    def residuals(self, kind: str = "adjusted", margin: Any = None) -> Any:
        """A series of "raw", "pearson", "deviance" or "adjusted" residuals, of the cells or of a margin.

        `margin` is a list of variables, or a matrix L for the sums L m. `kind="marginal"` gives the adjusted residuals
        of the model's own margins. Cells are in C order. A table of more than 100,000 cells has rows only where the
        observed or the fitted count is positive. An adjusted residual is NaN where the model fits exactly, as 0/0.
        """
        return cell_views.residual_series(self._inference, kind, margin)

    # Parameters

    @property
    def has_params(self) -> bool:
        """Whether the model has a beta: it has an X, or it says that quantities are equal."""
        return any(block.design for block in self._solution.equations.compiled.blocks)

    @cached_property
    def _linear_predictor(self) -> tuple[Estimand, list[Any]]:
        equations = self._solution.equations
        linked = [(block.eta, *block.design()) for block in equations.compiled.blocks if block.design]
        if not linked:
            raise ModelError("This model has no parameters, as it has no X. Use estimate() for any quantity.")
        inverses = [left_inverse(X) for _, X, _ in linked]
        inverse = inverses[0] if len(linked) == 1 else sp.block_diag(inverses, format="csr")
        eta = self._inference.at_fit(concatenate([eta for eta, _, _ in linked]), equations.layout)
        names = [name for _, _, own in linked for name in own]
        if len(set(names)) < len(names):
            names = [f"{part}:{name}" for part, (_, _, own) in enumerate(linked, 1) for name in own]
        return eta.mapped(inverse), names

    @numeric
    def _parameters(self) -> tuple[Floats, Floats, Sequence[Any]]:
        beta, names = self._linear_predictor
        return beta.limits(), beta.variances(), names

    @numeric
    def _covariance(self) -> Floats:
        return self._linear_predictor[0].covariance()

    @property
    @numeric
    def estimable(self) -> Any:
        """For each parameter, whether it is free of the sizes of the strata (Lang 2004, section 10.1)."""
        beta, index = self._linear_predictor[0], self._beta[2]
        return pd.Series(len(self._plan.totals) == 1 or ~beta.depends_on_strata_sizes()[0], index, name="estimable")

    @numeric
    def sampling_correction(self) -> Any:
        """The covariance of beta under Poisson sampling, less that under this plan (Lang 1996, JRSS B, eq. 6.5)."""
        self._require_invariant(self._plan)
        return square_frame(self._linear_predictor[0].parts().sampling, self._beta[2])

    @numeric
    def restate(self, sampling: Sampling) -> "TableFit":
        """The same fit under an equivalent sampling plan, without refitting (Lang 2004, Theorem 7)."""
        plan = plan_for(self.table, sampling)
        self._require_invariant(self._plan)
        self._require_invariant(plan)
        return replace(self, sampling=sampling, _plan=plan, _solution=self._solution.without_totals())

    def _require_invariant(self, plan: Plan) -> None:
        if not self._inference.invariant_under(plan):
            raise ModelError(
                f"The constraints are not homogeneous in the strata of the plan ({plan}), so fits under different "
                "plans are not equivalent. Fit the model again with that sampling=."
            )

    @numeric
    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, how the fit went, the tests, the parameters, and the notes."""
        return summary_of(self, alpha)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<Fit of {self.model!r}: G2 {self.g2:.4f}, df {self.df}, p {self.pvalue:.4g}{state}>"
