"""The result of `fit` for a completely observed table."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from mphsparse.data.frames import Names
from mphsparse.data.sampling import Plan, Sampling, plan_for
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, require_choice
from mphsparse.inference import bootstrap
from mphsparse.inference.bootstrap import Workers
from mphsparse.inference.calibration import Offers
from mphsparse.inference.chi_bar import OrderTests
from mphsparse.inference.chi_squared import Test
from mphsparse.quantities.arguments import as_numbers
from mphsparse.quantities.base import Quantities, as_quantity
from mphsparse.results.bootstrap import Bootstrap
from mphsparse.results.intervals import estimate_frame, warn_of_intervals
from mphsparse.results.notes import Notes
from mphsparse.results.parameters import square_frame
from mphsparse.results.summary import Fact, count, number
from mphsparse.results.testing import NamedTests
from mphsparse.runtime.arrays import Floats, Matrix
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.estimators.solution import Optimality
from mphsparse.tables.inference import fit_statistics, profile
from mphsparse.tables.inference.refits import Refitter, fitted_table
from mphsparse.tables.inference.tests_of_fit import TableTests, offers_between, offers_with_inequalities, on_one_table
from mphsparse.tables.results import cell_views, table_notes
from mphsparse.tables.results.base import AgainstSaturated, Estimable, Function, TableEstimates
from mphsparse.tables.results.cell_views import CellCovariance, CellScale

_TEST_TITLES = {"mdi": "Discrimination information", "g2": "Likelihood ratio G2", "x2": "Pearson X2", "wald": "Wald"}


@dataclass(frozen=True, eq=False, repr=False)
class TableFit(AgainstSaturated, TableEstimates):
    """A model fitted to a completely observed table. `fit` returns it.

    Standard errors are by the delta method, from the expected information under the sampling plan.

    Attributes
    ----------
    model : Model
        The model.
    sampling : Sampling
        The sampling plan.
    """

    # How the fit went

    @property
    def converged(self) -> bool:
        return self._solution.converged

    @property
    def message(self) -> str:
        return self._solution.status.value

    @property
    def is_maximum(self) -> bool:
        return bool(self.optimality.is_maximum)

    @property
    def on_boundary(self) -> bool:
        """Whether a fitted count under a log is zero; `boundary` names them. Other empty cells may be zero freely."""
        return self._solution.boundary(0)[0] > 0 or table_notes.has_vanished_cell(self)

    @property
    def n_iter(self) -> int:
        """The number of iterations, from the best start."""
        return self._solution.n_iter

    @property
    def method(self) -> str:
        """The algorithm: "aitchison-silvey" or "regression"."""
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
    def optima(self) -> pd.DataFrame:
        """The distinct maxima that the starts reached: their G2, and how many starts reached each."""
        optima = list(self._solution.optima)
        if not optima and self.converged and self.is_maximum:  # a solver that takes one start
            optima = [(self.g2, 1)]
        return pd.DataFrame(optima, columns=["g2", "starts"])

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
        """Pearson's statistic against the saturated model."""
        return fit_statistics.pearson(self._solution)

    @serial_and_quiet
    def power_divergence(self, power: float = 2 / 3) -> float:
        """Compute a statistic of the family of Cressie and Read, against the saturated model.

        Parameters
        ----------
        power : float, default 2/3
            Power 1 gives `x2`, 0 gives `g2`, and -1 gives `mdi`.

        Returns
        -------
        float
            2 / (power (power + 1)) times the sum of y ((y / m) ** power - 1), for observed y and fitted m.
        """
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
    def df(self) -> int | None:
        """The rank of the constraints; None with inequalities. It is not reduced for empty cells."""
        equations = self._solution.equations
        return None if len(equations.compiled.inequalities) else equations.df

    @property
    @serial_and_quiet
    def df_adjusted(self) -> int | None:
        """The df without the constraints that the data cannot inform, such as those on a level that nobody chose."""
        return None if self.df is None else self._sparseness.df

    @cached_property
    def _order_pvalue(self) -> tuple[float, str | None]:
        """The p-value of a model with inequalities; or NaN and the reason."""
        if self.on_boundary:
            return np.nan, "The fit is on the boundary, so the weights do not exist. Use bootstrap()."
        try:
            return self.order_tests().overall.pvalue, None
        except ModelError as error:
            return np.nan, str(error)

    @property
    def pvalue(self) -> float:
        """The p-value of `g2`; of `mdi` for that estimator; with inequalities, that of `order_tests().overall`.

        Where that test does not exist it is NaN, and `notes["pvalue"]` says why. Where it cannot be trusted it warns,
        and `test` serves.
        """
        return self._trusted(self._classical_test.pvalue, "This p-value")

    @property
    def _statistic_names(self) -> list[str]:
        if self._settings.estimator == "mdi":
            return ["mdi", "g2", "x2", "wald"]
        return ["g2", "x2", "wald", "lagrange_multiplier"]

    @property
    def _classical_test(self) -> Test:
        if self.df is None:
            no_df: Any = np.nan
            return Test(self.g2, no_df, self._order_pvalue[0])
        return Test.of(getattr(self, self._statistic_names[0]), self.df)

    @property
    def tests(self) -> pd.DataFrame:
        """The statistic, df and p-value of g2, x2, wald and lagrange_multiplier; for that estimator, first mdi.

        Where those p-values cannot be trusted it warns, and `test` serves.
        """
        if self.df is None:
            frame = pd.DataFrame([self._classical_test], index=["g2"])
        else:
            names = self._statistic_names
            frame = pd.DataFrame([Test.of(getattr(self, name), self.df) for name in names], index=names)
        return self._trusted(frame, "These p-values")

    @property
    def _table_tests(self) -> TableTests:
        refitter = self._refitter if self._settings.estimator == "ml" else None
        return TableTests(self._inference, self._sparseness, self._classical_test.statistic, refitter)

    def _offer_tests(self) -> Offers:
        if not self.converged:
            raise ModelError("The fit did not converge, so it has no test.")
        if self.df is not None:
            return self._table_tests.offers()
        pvalue, why_not = self._order_pvalue
        if why_not:
            raise ModelError(why_not)
        return offers_with_inequalities(self._inference, pvalue)

    @property
    @serial_and_quiet
    def loglik(self) -> float:
        """The sum of y log(probability) over fixed strata, and of y log m - m over Poisson ones."""
        return fit_statistics.log_likelihood(self._solution, self._plan)

    def _deviance(self) -> float:
        return -2 * self.loglik

    # Inference that fits again

    @property
    def _refitter(self) -> Refitter:
        if self._settings.estimator != "ml" or not self.converged:
            raise ModelError("This needs a fit by maximum likelihood that has converged.")
        return Refitter(self.model, self.sampling, self._settings)

    def _nested_with(self, other: "TableFit") -> list[TableTests]:
        """This fit and the other on one table, the one with more constraints first."""
        return on_one_table([replace(fit._table_tests, refitter=fit._refitter) for fit in (self, other)])

    def _likelihood_ratio(self, other: "TableFit") -> Test:
        small, large = self._nested_with(other)
        df = small.inference.equations.df - large.inference.equations.df
        return fit_statistics.nested_test(small.statistic, large.statistic, df)

    def _offer_tests_against(self, other: "TableFit") -> Offers:
        self._likelihood_ratio(other)  # it refuses a wider model that fits worse
        return offers_between(*self._nested_with(other))

    @serial_and_quiet
    def order_tests(self, draws: int = 100_000, seed: int = 0) -> OrderTests:
        """Test a model's inequalities by the chi-bar-squared distribution, with weights at the null fit.

        Parameters
        ----------
        draws : int, default 100000
            The draws from which the weights are simulated, beyond three inequalities. Up to three they are exact.
        seed : int, default 0
            The seed of those draws.

        Returns
        -------
        OrderTests
            The tests of equalities against the inequalities, and of those against the model without them.
        """
        return self._refitter.order_tests(self._solution, self._plan, draws, seed)

    @serial_and_quiet
    def interval(
        self,
        quantity: Quantities,
        alpha: float = 0.05,
        kind: Literal["profile", "score", "score-nested"] = "profile",
    ) -> pd.DataFrame:
        """Find intervals by inverting a test: the model is refitted with each entry of a quantity held at a value.

        Parameters
        ----------
        quantity : Quantity or list of Quantity
            What is estimated.
        alpha : float, default 0.05
            The intervals have the level 1 - alpha.
        kind : {"profile", "score", "score-nested"}, default "profile"
            The statistic: the rise in G2, the rise in X2, or Pearson's statistic between the two fits.

        Returns
        -------
        pandas.DataFrame
            One row an entry, with the columns estimate, se, lower and upper. An end near which the fits did not
            converge is NaN, with a warning.
        """
        require_choice("kind", kind, profile.KINDS)
        quantity = as_quantity(quantity, "interval()")
        found = self._linearize(quantity)
        wald = estimate_frame(found.values, found.variances(), found.labels, alpha)
        intervals = self._refitter.intervals(self._solution, quantity, wald, alpha, kind)
        warn_of_intervals(self._sparseness.interval_doubt, "estimate(..., calibrated=True)")
        return intervals

    def bootstrap(
        self, replicates: int = 999, seed: int = 0, *, executor: Workers | None = None, progress: bool | None = None
    ) -> Bootstrap:
        """Refit the model to tables that are drawn from the fit, under the sampling plan.

        On a sparse table such samples are unlike real ones, and the p-values are corrected for that. For a marginal
        model the correction takes a second fit for each replicate.

        Parameters
        ----------
        replicates : int, default 999
            The number of tables.
        seed : int, default 0
            The result depends on this alone, and not on the executor.
        executor : concurrent.futures.Executor or Dask client, optional
            Where the fits run. A process pool needs a model that pickles, and so one without a lambda.
        progress : bool, optional
            Whether to show a progress bar. By default a long run shows one on a terminal.

        Returns
        -------
        Bootstrap
            G2 and X2 of each table, and their p-values.
        """
        bootstrap.sample_sizes(self._plan.totals[self._plan.fixed])
        tests = replace(self._table_tests, refitter=self._refitter)
        return Bootstrap.of({"g2": self.g2, "x2": self.x2}, *tests.replicates(replicates, seed, executor, progress))

    # Cells

    @cached_property
    @serial_and_quiet
    def fitted(self) -> Table:
        """The fitted counts. The mass on empty cells is spread with the greatest entropy that its margins allow."""
        return fitted_table(self._solution)

    @property
    def multipliers(self) -> pd.Series:
        """The Lagrange multipliers of Lang (2004), eq. 7.2, by the position of each constraint that binds."""
        solution = self._solution
        return pd.Series(solution.multipliers, index=solution.equations.binding, name="multiplier", copy=True)

    @serial_and_quiet
    def cell_estimates(self, scale: CellScale = "fitted", alpha: float = 0.05) -> pd.DataFrame:
        """Estimate every cell, with its standard error.

        Parameters
        ----------
        scale : {"fitted", "log_fitted", "probabilities"}, default "fitted"
            The fitted count, its log, or the probability within the cell's stratum.
        alpha : float, default 0.05
            The Wald intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            One row a cell in C order, with the columns estimate, se, lower and upper. A table of more than 100,000
            cells has rows only where the observed or the fitted count is positive.
        """
        frame = cell_views.estimates(self._inference, scale, alpha)
        warn_of_intervals(self._sparseness.interval_doubt, "estimate(..., calibrated=True)")
        return frame

    @serial_and_quiet
    def cov(
        self, of: CellCovariance | Estimable = "fitted", *, jacobian: Function | None = None, M: Matrix | None = None
    ) -> pd.DataFrame:
        """Give a covariance matrix: of a quantity, of the cells or of the constraints.

        Parameters
        ----------
        of : str, Quantity, list of Quantity, MatrixModel or function, default "fitted"
            Anything that `estimate` takes, or one of Lang's (2004) Ax1 to Ax8: "proportions", "probabilities",
            "counts", "fitted", "residuals", "multipliers", "constraints" and "log_fitted".
        jacobian : function, optional
            The derivative of a function. By default it is found numerically.
        M : matrix, optional
            For a function, the matrix that sums the cells in C order. By default the identity.

        Returns
        -------
        pandas.DataFrame
            The labelled square matrix.
        """
        if isinstance(of, str):
            return cell_views.covariance(self._inference, of)
        found = self._linearize(of, jacobian, M)
        return square_frame(found.covariance(), found.labels)

    @serial_and_quiet
    def residuals(
        self,
        kind: Literal["raw", "pearson", "deviance", "adjusted", "marginal"] = "adjusted",
        margin: Names | Matrix | None = None,
    ) -> pd.Series:
        """Give the residuals of the cells, or of a margin.

        Parameters
        ----------
        kind : {"raw", "pearson", "deviance", "adjusted", "marginal"}, default "adjusted"
            An adjusted residual is y - m over its own standard error; it is NaN where the model fits exactly, as 0/0.
            "marginal" gives the adjusted residuals of the model's own margins.
        margin : list of names, or matrix, optional
            The variables of a margin, or a matrix L for the sums L m. By default, the cells.

        Returns
        -------
        pandas.Series
            The residuals in C order. A table of more than 100,000 cells has rows only where the observed or the fitted
            count is positive.
        """
        return cell_views.residual_series(self._inference, kind, margin)

    # Sampling plans

    @serial_and_quiet
    def sampling_correction(self) -> pd.DataFrame:
        """Give what fixing the strata totals takes from the covariance of the parameters (Lang 1996, JRSS B, eq. 6.5).

        Returns
        -------
        pandas.DataFrame
            The covariance matrix under Poisson sampling, less that under this fit's plan.
        """
        self._require_invariant(self._plan)
        return square_frame(self._beta.parts().sampling, self._parameter_index)

    @serial_and_quiet
    def restate(self, sampling: Sampling) -> "TableFit":
        """Change to an equivalent sampling plan, without refitting (Lang 2004, Theorem 7).

        Parameters
        ----------
        sampling : Sampling
            The new plan. The constraints must be homogeneous in the strata of both plans.

        Returns
        -------
        TableFit
            The same fitted counts and tests, with the covariances of the new plan.
        """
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

    # Notes and summary

    def warnings(self) -> Notes:
        return table_notes.warnings_on(self)

    def _remarks(self) -> Notes:
        return table_notes.remarks_on(self)

    @property
    def _title(self) -> str:
        return "Marginal Model Results"

    def _facts(self) -> list[Fact]:
        optimality = self.optimality
        return [
            ("Model", repr(self.model)),
            ("Sampling", str(self._plan)),
            ("No. observations", count(self.nobs)),
            ("Cells", number(self.table.n_cells)),
            ("Occupied cells", number(len(self.table.counts))),
            ("Fitted count in empty cells", number(self._solution.empty_total)),
            ("Log-likelihood", number(self.loglik, 3)),
            *self._criteria_facts(),
            ("Method", self.method if self._settings.estimator == "ml" else "mdi"),
            ("Route", f"{self.route}, by {self.backend}"),
            ("Converged", f"{self.converged}, {self.n_iter} iterations"),
            ("Constraint error", f"{optimality.constraint_error:.0e}"),
            ("Gradient error", f"{optimality.violation:.0e}, {'in all cells' if optimality.proved else 'not proved'}"),
            ("Bound on G2's error", "unknown" if optimality.duality_gap is None else f"{optimality.duality_gap:.0e}"),
        ]

    def _classical_tests(self) -> NamedTests:
        if self.df is None:
            return [(_TEST_TITLES["g2"], self._classical_test)]
        names = [name for name in self._statistic_names if name in _TEST_TITLES]
        return [(_TEST_TITLES[name], Test.of(getattr(self, name), self.df)) for name in names]

    def __repr__(self) -> str:
        if self.df is None or not self.converged:
            return self._repr(f"Fit of {self.model!r}: G2 {self.g2:.4f}")
        return self._repr(
            f"Fit of {self.model!r}: {self._verdict('MDI' if self._settings.estimator == 'mdi' else 'G2')}"
        )
