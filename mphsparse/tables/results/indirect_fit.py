"""The result of `fit` with missing answers or latent variables."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.data.frames import Names
from mphsparse.data.levels import cell_index
from mphsparse.data.row_map import RowMap
from mphsparse.data.table import Table
from mphsparse.errors import BoundaryWarning, ModelError, SamplingWarning, listing, require_choice, warn
from mphsparse.inference.bootstrap import Workers, sample_sizes
from mphsparse.inference.calibration import Offers
from mphsparse.inference.chi_squared import Test
from mphsparse.inference.linearized import Linearized
from mphsparse.inference.residuals import KINDS, residuals
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.models.base import Model, distinct_names
from mphsparse.models.matrix_builders import marginal_matrix
from mphsparse.quantities.base import Quantities, as_quantity
from mphsparse.quantities.context import Context
from mphsparse.results.base import Result
from mphsparse.results.bootstrap import Bootstrap
from mphsparse.results.intervals import estimate_frame
from mphsparse.results.notes import Notes, on_convergence, on_dropped_rows, on_optima, warn_of_undetermined
from mphsparse.results.summary import Fact, count, number
from mphsparse.results.testing import NamedTests
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.labels import one_line
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.estimators.ml_indirect import IndirectSolution
from mphsparse.tables.inference import fit_statistics, indirect_statistics, profile
from mphsparse.tables.inference.covariance_indirect import IndirectInference, Ranks, ranks_of
from mphsparse.tables.inference.degeneracy import unmatched_count, why_degenerate
from mphsparse.tables.inference.indirect_refits import IndirectPair, IndirectRefitter, IndirectTests
from mphsparse.tables.inference.indirect_statistics import ResidualVariances, informed_df
from mphsparse.tables.inference.refits import require_comparable, require_same_counts
from mphsparse.tables.inference.sparseness import CELLS_PER_CONSTRAINT
from mphsparse.tables.results.base import NO_PARAMETERS, AgainstSaturated, refuse_bare_function
from mphsparse.tables.structure.incomplete_rows import WAYS_OUT, rows_in


@dataclass(frozen=True, eq=False, repr=False)
class IndirectFit(AgainstSaturated, Result):
    """A model fitted to a table with missing answers or latent variables. `fit` returns it.

    Answers are taken to be missing or coarsened at random. Standard errors are from the observed information. The
    levels of a latent variable are in no order, unless the model gives them one.

    Attributes
    ----------
    model : Model
        The model.
    table : Table
        The observed table.
    """

    model: Model
    table: Table
    _found: IndirectSolution
    _free: IndirectSolution  # the saturated model for the observed variables
    _refitter: IndirectRefitter

    @cached_property
    def _pair(self) -> IndirectPair:
        return IndirectPair(self._found, self._free)

    # How the fit went

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold, for this model and for the saturated one."""
        return self._pair.converged

    @property
    def message(self) -> str:
        if self._found.solution.converged and not self._free.solution.converged:
            return f"for the saturated model, {self._free.solution.status.value}"
        return self._found.solution.status.value

    @property
    def is_maximum(self) -> bool:
        return bool(self._found.solution.concave)

    @property
    def n_iter(self) -> int:
        """The number of iterations, from the best start."""
        return self._found.solution.n_iter

    @property
    def history(self) -> Floats:
        """The largest error in the optimality conditions at each iteration, in units of its tolerance."""
        return np.array(self._found.solution.history)

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct maxima that the starts reached: their log-likelihood, and how many starts reached each."""
        return pd.DataFrame(list(self._found.optima), columns=["loglik", "starts"])

    @property
    def boundary(self) -> list[str]:
        """The margin cells under a log whose fitted count is zero. If any, the fit is a supremum on the boundary."""
        return [self._found.sums.equations.layout.describe(entry) for entry in self._inference.poles.tolist()]

    @property
    def on_boundary(self) -> bool:
        return len(self._inference.poles) > 0

    # Goodness of fit

    @property
    def nobs(self) -> float:
        return self.table.total

    @property
    def n_dropped(self) -> float:
        return self.table.n_dropped

    @property
    @serial_and_quiet
    def loglik(self) -> float:
        """The sum of count times the log probability of what each row shows; less any Poisson total."""
        return self._found.loglik

    def _deviance(self) -> float:
        return -2 * self.loglik

    @property
    @serial_and_quiet
    def g2(self) -> float:
        """The likelihood-ratio statistic against a free joint distribution of the observed variables."""
        return self._pair.g2

    @property
    @serial_and_quiet
    def x2(self) -> float:
        """Pearson's statistic over the patterns of answers, with the free fit's chances of being missing."""
        return self._pair.patterns.x2

    @cached_property
    @serial_and_quiet
    def wald(self) -> float:
        """Wald's statistic, at the free fit. NaN with latent variables, or where that fit leaves a constraint open."""
        return indirect_statistics.wald(self._found, self._free)

    @cached_property
    @serial_and_quiet
    def _ranks(self) -> Ranks:
        return ranks_of(self._found)

    @property
    def _has_inequalities(self) -> bool:
        return len(self._found.problem.bounded) > 0

    @property
    def _latent_names(self) -> tuple[Any, ...]:
        return self._found.sums.table.names[len(self.table.names) :]

    @property
    def df(self) -> int | None:
        """The number of constraints that the model puts on the observed margins. If it is None, `notes` says why."""
        return None if self._has_inequalities else self._ranks.df

    @property
    def df_adjusted(self) -> int | None:
        """The df without the constraints on levels that nobody chose; None without convergence."""
        return self._indirect_tests.informed_df if self.df is not None and self.converged else None

    @property
    def n_params(self) -> int | None:
        """The free parameters of what is observed: its independent counts, less the fixed totals and `df`."""
        if self.df is None or self._ranks.n_observable is None:
            return None
        return self._ranks.n_observable - int(self._found.sums.plan.fixed.sum()) - self.df

    @property
    def identified(self) -> bool:
        """Whether the distribution of the observed variables locally determines the one with the latent variables."""
        return not self._latent_names or self._ranks.identified

    @property
    def pvalue(self) -> float:
        """The p-value of `g2`; NaN if there is no `df`. Where it cannot be trusted it warns, and `test` serves."""
        return self._trusted(self._test_of(self.g2).pvalue, "This p-value")

    @property
    def tests(self) -> pd.DataFrame:
        """The statistic, df and p-value of g2, x2 and wald. Where those are in doubt it warns, and `test` serves."""
        names = ["g2", "x2", "wald"]
        return self._trusted(
            pd.DataFrame([self._test_of(getattr(self, name)) for name in names], names), "These p-values"
        )

    def _test_of(self, statistic: float) -> Test:
        df: Any = self.df
        return Test(statistic, df, np.nan) if self.df is None else Test.of(statistic, df)

    @cached_property
    @serial_and_quiet
    def _indirect_tests(self) -> IndirectTests:
        if not self.converged:
            raise ModelError("This needs a fit that has converged.")
        if self.df is None:
            return IndirectTests(self._pair, self._refitter, 0, 0)
        informed = informed_df(self._found, self._pair.possible_cells, len(self.table.shape), self.df)
        return IndirectTests(self._pair, self._refitter, self.df, informed)

    def _offer_tests(self) -> Offers:
        if self.df is None:
            raise ModelError(f"{self._on_df()['df']} Use bootstrap().")
        return self._indirect_tests.offers()

    def _offer_tests_against(self, other: "IndirectFit") -> Offers:
        self._likelihood_ratio(other)  # it refuses fits that are not nested
        small, large = sorted((self._indirect_tests, other._indirect_tests), key=lambda tests: -tests.df)
        return small.offers_within(large)

    def bootstrap(
        self, replicates: int = 999, seed: int = 0, *, executor: Workers | None = None, progress: bool | None = None
    ) -> Bootstrap:
        """Refit the model to tables that are drawn from the fit, with the data's chances of missing answers.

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
        plan = self._found.sums.plan
        sample_sizes(plan.totals[plan.fixed])
        drawn = self._indirect_tests.replicates(replicates, seed, executor, progress)
        return Bootstrap.of({"g2": self.g2, "x2": self.x2}, *drawn)

    def _likelihood_ratio(self, other: "IndirectFit") -> Test:
        require_same_counts(self.table, other.table)
        both = self._found.sums, other._found.sums
        require_comparable([sums.plan for sums in both], [sums.equations for sums in both])
        if both[0].table.variables != both[1].table.variables or not np.array_equal(both[0].codes, both[1].codes):
            raise ModelError(
                "The two models are not for the same cells: their latent variables, levels or structural zeros differ. "
                "Between numbers of latent levels the statistic is not chi-squared; otherwise pass the same levels=."
            )
        if self.df is None or other.df is None or not (self.converged and other.converged):
            raise ModelError("Both fits must have converged, and have a df, to be compared.")
        small, large = sorted(both, key=lambda sums: -sums.equations.df)
        small_fit, large_fit = (self, other) if small is both[0] else (other, self)
        if not fit_statistics.satisfies(large.equations.every, large.M @ small_fit._found.near):
            raise ModelError(fit_statistics.NOT_NESTED)
        return fit_statistics.nested_test(small_fit.g2, large_fit.g2, abs(self.df - other.df))

    # Estimates

    @cached_property
    @serial_and_quiet
    def _inference(self) -> IndirectInference:
        return IndirectInference(self._found)

    @cached_property
    def fitted(self) -> Table:
        """The fitted counts of the whole table, with the latent variables last."""
        return self._inference.table

    @property
    def _row_map(self) -> RowMap:
        return rows_in(self.table, self._found.sums.table)

    def _linearize(self, quantity: Any) -> Linearized:
        refuse_bare_function(quantity)
        quantity = as_quantity(quantity, "estimate()")
        equations = self._found.sums.equations
        context = Context(equations.table, equations.layout.copy())
        nodes = quantity.nodes(context)
        found = self._inference.estimates([(nodes, None)], context.layout, quantity.labels(equations.table))
        found = replace(found, probabilities=np.array(quantity.are_probabilities(equations.table)))
        if found.lost.any() and self._has_free_joint and unmatched_count(self._free):
            warn(
                f"The data do not determine {listing(map(one_line, compress(found.labels, found.lost)))}: it is "
                f"infinite or not identified, as some incomplete rows agree with no complete one. {WAYS_OUT}",
                BoundaryWarning,
            )
        else:
            warn_of_undetermined(found.labels, found.lost)
        plan = self._found.sums.plan
        if len(plan.totals) > 1 and not set(plan.axes) <= (context.given or set()):
            warn("The quantity is not given the strata, so it may depend on their relative sizes.", SamplingWarning)
        return found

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
            What is estimated. It should not depend on the order of a latent variable's levels, which a refit may swap.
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
        return self._indirect_tests.refitter.intervals(self._pair, quantity, wald, alpha, kind)

    @serial_and_quiet
    def residuals(
        self, kind: Literal["raw", "pearson", "deviance", "adjusted"] = "adjusted", margin: Names | None = None
    ) -> pd.Series:
        """Give the residuals of the patterns of answers, or of a margin of the observed variables.

        Parameters
        ----------
        kind : {"raw", "pearson", "deviance", "adjusted"}, default "adjusted"
            An adjusted residual is the difference over its own standard error; it is NaN where the model fits exactly.
        margin : list of names, optional
            The variables of a margin. Its observed counts are those of the free fit, which shares out the incomplete
            rows. By default, the patterns.

        Returns
        -------
        pandas.Series
            The residuals in C order. In the index of a pattern, a missing answer is NaN, and a coarsened one a tuple.
        """
        require_choice("kind", kind, KINDS)
        patterns = self._pair.patterns
        table = patterns.table

        if margin is None:
            values = residuals(kind, patterns.observed, table.counts, lambda: self._residual_variances(None))
            return pd.Series(values, cell_index(table.variables, table.codes), name=kind)
        axes = table.axes(margin)
        L = marginal_matrix(table.shape, [axes])
        values = residuals(kind, L @ self._free.near, L @ patterns.manifest, lambda: self._residual_variances(L))
        variables = [table.variables[axis] for axis in axes]
        return pd.Series(values, cell_index(variables, all_cells([len(variable) for variable in variables])), name=kind)

    def _residual_variances(self, L: sp.csr_array | None) -> Floats:
        """Of the patterns, or of the sums L of the manifest cells."""
        variances = ResidualVariances(self._pair.patterns, self._found, self._inference)
        return variances.of_patterns() if L is None else variances.of_sums(L)

    @property
    def has_params(self) -> bool:
        """Whether the model has a beta: it has an X or a formula, or it says that quantities are equal."""
        return any(block.design for block in self._found.sums.equations.compiled.blocks)

    def _linearize_parameters(self) -> Linearized:
        equations = self._found.sums.equations
        parts = []
        names = []
        probabilities: list[bool] = []
        for block in equations.compiled.blocks:
            if block.design:
                to_beta, own_names = block.parameters()
                parts.append((block.eta, to_beta))
                names.append(own_names)
                probabilities += [block.of_probabilities] * len(own_names)
        if not parts:
            raise ModelError(NO_PARAMETERS)
        found = self._inference.estimates(parts, equations.layout, distinct_names(names))
        return replace(found, probabilities=np.array(probabilities))

    # Notes and summary

    @property
    def _has_free_joint(self) -> bool:
        """Whether the model leaves most of the cells free, as one for a few margins does."""
        sums = self._found.sums
        return not self._latent_names and len(sums.codes) > CELLS_PER_CONSTRAINT * sums.equations.df

    def warnings(self) -> Notes:
        notes = on_convergence(self)
        if not notes and self.on_boundary:
            notes["boundary"] = (
                "The likelihood has its supremum on the boundary: the fitted count is zero in "
                f"{listing(f'({name})' for name in self.boundary)}."
            )
        if not self.identified:
            notes["identified"] = (
                "The model is not identified: other tables with the latent variables give the same fit."
            )
        sign = why_degenerate(self._free) if self._has_free_joint else None
        if sign is not None:
            notes["degenerate"] = (
                f"The free joint distribution degenerates on this sparse table: {sign}. Estimates are biased, and may "
                f"have no standard errors. {WAYS_OUT}"
            )
        sums = self._found.sums
        if len(sums.plan.totals) > 1 and not sums.equations.homogeneous:
            notes["testable"] = (
                "The constraints change with the relative sizes of the strata, so they describe this design."
            )
        return notes

    @serial_and_quiet
    def _remarks(self) -> Notes:
        notes = {
            **self._on_unmatched_rows(),
            **self._on_df(),
            **on_dropped_rows(self.n_dropped),
            **on_optima(len(self._found.optima)),
        }
        if self._shows_parameters and self.bse.isna().any():
            lost = self.bse.index[self.bse.isna()]
            notes["infinite"] = f"These are infinite or not identified, and have no standard error: {listing(lost)}."
        return notes

    def _on_unmatched_rows(self) -> Notes:
        unmatched = unmatched_count(self._free)
        if not unmatched:
            return {}
        return {
            "sparse": f"Incomplete rows with a total count of {count(unmatched)} agree with no complete row, so the "
            "data do not say what they would have answered. The model may place them freely, which lowers G2."
        }

    def _on_df(self) -> Notes:
        if self._has_inequalities:
            return {"df": "With inequalities G2 has no chi-squared distribution, so there is no df or p-value."}
        if self._free.sums.seen_whole:
            return {}
        if self.df is None:
            consequence = "and the table is too large to count the constraints that can be tested"
        else:
            consequence = "so df counts only the constraints on the margins that are observed"
        cause = "Some variables are never observed together"
        if any(variable.sets for variable in self.table.variables):
            cause += ", or some levels never told apart"
        return {"df": f"{cause}, in the table or in a group of it, {consequence}."}

    @property
    def _shows_parameters(self) -> bool:
        return self.has_params and self._inference.has_errors

    @property
    def _title(self) -> str:
        return "Marginal Model Results, Indirect Observation"

    def _facts(self) -> list[Fact]:
        table = self.table
        is_incomplete = (table.codes >= np.array(table.shape)).any(axis=1)
        return [
            ("Model", repr(self.model)),
            ("Sampling", str(self._found.sums.plan)),
            ("No. observations", count(self.nobs)),
            ("With missing answers", count(float(table.counts @ is_incomplete))),
            ("Latent variables", listing(self._latent_names) or "none"),
            ("Cells", number(self._found.sums.table.n_cells)),
            ("Log-likelihood", number(self.loglik, 3)),
            *self._criteria_facts(),
            ("Converged", f"{self.converged}, {self.n_iter} iterations"),
        ]

    def _classical_tests(self) -> NamedTests:
        return [("Likelihood ratio G2", self._test_of(self.g2)), ("Pearson X2", self._test_of(self.x2))]

    def __repr__(self) -> str:
        has_test = self.converged and self.df is not None
        verdict = self._verdict("G2") if has_test else f"G2 {self.g2:.4f}, df {self.df}"
        return self._repr(f"Fit of {self.model!r}: {verdict}")
