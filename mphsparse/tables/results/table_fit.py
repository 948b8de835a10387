"""The result of `fit`."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.sampling import Plan, Sampling, plan_for
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, MphError, require_choice
from mphsparse.inference import bootstrap
from mphsparse.inference.chi_bar import OrderTests
from mphsparse.inference.chi_squared import Test, chi2_pvalue
from mphsparse.quantities.base import as_numbers, as_quantity
from mphsparse.results.base import AgainstSaturated
from mphsparse.results.bootstrap import Bootstrap
from mphsparse.results.parameters import square_frame
from mphsparse.results.summary import Summary
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.estimators.solution import Optimality
from mphsparse.tables.inference import fit_statistics, profile
from mphsparse.tables.inference.refits import Refitter, likelihood_ratio
from mphsparse.tables.results import cell_views
from mphsparse.tables.results.base import TableEstimates
from mphsparse.tables.results.table_notes import notes_on, summary_of


@dataclass(frozen=True, eq=False, repr=False)
class TableFit(TableEstimates, AgainstSaturated):
    """A model fitted to a table."""

    # How the fit went

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold. See `message` and `optimality`."""
        return self._solution.converged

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
        return pd.DataFrame(list(self._solution.optima) or [(self.g2, 1)] * self.converged, columns=["g2", "starts"])

    @property
    def history(self) -> Floats:
        """The largest error in the optimality conditions at each iteration, in units of its tolerance."""
        return np.array(self._solution.history)

    @property
    def boundary(self) -> list[str]:
        """The margin cells under a log whose fitted count is zero. If any, the fit is a supremum on the boundary."""
        return self._solution.boundary()[1]

    @property
    def active(self) -> list[str]:
        """The inequalities that bind. Standard errors take them as equalities."""
        compiled = self._solution.equations.compiled
        return [compiled.label(row) for row in self._solution.equations.active.tolist()]

    @property
    @serial_and_quiet
    def testable(self) -> bool:
        """Whether the model is a hypothesis about the population, whatever the strata's sizes (Lang 2004, 10.2)."""
        return len(self._plan.totals) == 1 or self._inference.testable

    # Goodness of fit

    @property
    @serial_and_quiet
    def g2(self) -> float:
        """The likelihood-ratio statistic against the saturated model."""
        return self._solution.g2

    @property
    @serial_and_quiet
    def x2(self) -> float:
        """Pearson's statistic."""
        return fit_statistics.pearson(self._solution)

    @serial_and_quiet
    def power_divergence(self, power: float = 2 / 3) -> float:
        """The statistic of Cressie and Read. Power 1 is `x2`, 0 is `g2`, and -1 is `mdi`."""
        return fit_statistics.power_divergence(self._solution, float(as_numbers(power, "The power", 0)))

    @property
    def mdi(self) -> float:
        """The discrimination information 2 sum m log(m / y); infinite if an empty cell has a fitted count."""
        return self.power_divergence(-1)

    @cached_property
    @serial_and_quiet
    def lagrange_multiplier(self) -> float:
        """The Lagrange multiplier statistic, which at the maximum equals `x2`."""
        return fit_statistics.lagrange_multiplier(self._inference)

    @property
    def df(self) -> Any:
        """The rank of the constraints; None with inequalities. It is not reduced for empty cells."""
        equations = self._solution.equations
        return None if len(equations.compiled.inequalities) else equations.df

    @cached_property
    def _order_pvalue(self) -> tuple[float, str | None]:
        if self._solution.boundary(0)[0]:
            return np.nan, "The fit is on the boundary, so the weights do not exist. Use bootstrap()."
        try:
            return self.order_tests().overall.pvalue, None
        except ModelError as error:
            return np.nan, str(error)

    @property
    def pvalue(self) -> float:
        """The p-value of `g2`; of `mdi` for that estimator; with inequalities, that of `order_tests().overall`.

        Where that test does not exist it is NaN, and `notes["pvalue"]` says why.
        """
        if self.df is None:
            return self._order_pvalue[0]
        return chi2_pvalue(self.mdi if self._settings.estimator == "mdi" else self.g2, self.df)

    @property
    def tests(self) -> Any:
        """The statistic, df and p-value of g2, x2, wald and lagrange_multiplier; for that estimator, first mdi."""
        names = (
            ["mdi", "g2", "x2", "wald"]
            if self._settings.estimator == "mdi"
            else ["g2", "x2", "wald", "lagrange_multiplier"]
        )
        if self.df is None:
            return pd.DataFrame([(self.g2, np.nan, self.pvalue)], ["g2"], ["statistic", "df", "pvalue"])
        return pd.DataFrame([Test.of(getattr(self, name), self.df) for name in names], index=names)

    @property
    @serial_and_quiet
    def loglik(self) -> float:
        """The sum of y log(probability) over fixed strata, and of y log m - m over Poisson ones."""
        return fit_statistics.log_likelihood(self._solution, self._plan)

    @property
    def notes(self) -> dict[str, str]:
        """What a reader of this fit must know, such as why a statistic is NaN, by topic."""
        return notes_on(self)

    # Inference that fits again

    @property
    def _refitter(self) -> Refitter:
        if self._settings.estimator != "ml" or not self.converged:
            raise ModelError("This needs a fit by maximum likelihood that has converged.")
        return Refitter(self.model, self.sampling, self._settings)

    @serial_and_quiet
    def compare(self, other: "TableFit") -> Test:
        """The likelihood-ratio test between this fit and another to the same table. One model must imply the other."""
        if not isinstance(other, TableFit):
            raise MphError(f"compare() takes another result of fit(), not a {type(other).__name__}.")
        return likelihood_ratio([(fit._refitter, fit._solution, fit._plan) for fit in (self, other)])

    @serial_and_quiet
    def order_tests(self, draws: int = 100_000, seed: int = 0) -> OrderTests:
        """The chi-bar-squared tests of the inequalities. Beyond three of them, the weights are simulated."""
        return self._refitter.order_tests(self._solution, self._plan, draws, seed)

    @serial_and_quiet
    def interval(self, quantity: Any, alpha: float = 0.05, kind: str = "profile") -> Any:
        """As `estimate`, with intervals that invert a test of each entry's value.

        "profile" uses the rise in G2 when the entry is held at a value, "score" the rise in X2, and "score-nested"
        Pearson's statistic between the two fits.
        """
        require_choice("kind", kind, profile.KINDS)
        quantity = as_quantity(quantity, "interval()")
        return self._refitter.intervals(self._solution, quantity, self.estimate(quantity, alpha), alpha, kind)

    def bootstrap(
        self, replicates: int = 999, seed: int = 0, *, executor: Any = None, progress: bool | None = None
    ) -> Bootstrap:
        """G2 and X2 of tables drawn from the fit under the sampling plan, with their p-values.

        `executor` is any `concurrent.futures` executor, or a Dask client. It does not change the result.
        """
        bootstrap.sample_sizes(self._plan.totals[self._plan.fixed])
        statistic = partial(self._refitter.replicate, self.fitted, self._plan)
        return Bootstrap.of(
            {"g2": self.g2, "x2": self.x2}, bootstrap.replicate(statistic, replicates, seed, executor, progress)
        )

    # Estimates

    @cached_property
    @serial_and_quiet
    def fitted(self) -> Table:
        """The fitted counts. The mass on empty cells is spread with the greatest entropy that its margins allow."""
        codes, _, m = self._solution.support
        return Table(self.table.variables, codes, m.copy())

    @property
    def multipliers(self) -> Any:
        """The Lagrange multipliers of Lang (2004), eq. 7.2, by the position of each constraint that binds."""
        return pd.Series(
            self._solution.multipliers, index=self._solution.equations.binding, name="multiplier", copy=True
        )

    @serial_and_quiet
    def cell_estimates(self, scale: str = "fitted", alpha: float = 0.05) -> Any:
        """As `estimate`, for each cell's "fitted" count, "log_fitted" count or "probabilities" within its stratum.

        The rows are those of `residuals`.
        """
        return cell_views.estimates(self._inference, scale, alpha)

    @serial_and_quiet
    def cov(self, of: Any = "fitted", *, jacobian: Any = None, M: Any = None) -> Any:
        """A covariance matrix: of anything that `estimate` takes, or one of Lang's (2004) Ax1 to Ax8.

        Those are "proportions", "probabilities", "counts", "fitted", "residuals", "multipliers", "constraints" and
        "log_fitted", in that order.
        """
        if isinstance(of, str):
            return cell_views.covariance(self._inference, of)
        estimand, labels = self._estimand(of, jacobian, M)
        return square_frame(estimand.covariance(), labels)

    @serial_and_quiet
    def residuals(self, kind: str = "adjusted", margin: Any = None) -> Any:
        """A series of "raw", "pearson", "deviance" or "adjusted" residuals, of the cells or of a margin.

        `margin` is a list of variables, or a matrix L for the sums L m. `kind="marginal"` gives the adjusted residuals
        of the model's own margins. Cells are in C order. A table of more than 100,000 cells has rows only where the
        observed or the fitted count is positive. An adjusted residual is NaN where the model fits exactly, as 0/0.
        """
        return cell_views.residual_series(self._inference, kind, margin)

    # Sampling plans

    @serial_and_quiet
    def sampling_correction(self) -> Any:
        """The covariance of beta under Poisson sampling, less that under this plan (Lang 1996, JRSS B, eq. 6.5)."""
        self._require_invariant(self._plan)
        return square_frame(self._all_parameters.parts().sampling, self._beta[2])

    @serial_and_quiet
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

    @serial_and_quiet
    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, how the fit went, the tests, the parameters, and the notes."""
        return summary_of(self, alpha)

    def __repr__(self) -> str:
        test = "" if self.df is None else f", df {self.df}, p {self.pvalue:.4g}"
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<Fit of {self.model!r}: G2 {self.g2:.4f}{test}{state}>"
