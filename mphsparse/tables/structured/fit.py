"""The result of `fit` for a joint structure that is fitted on its junction tree."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.data.row_map import RowMap
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, MphError, SamplingWarning, listing, require_choice, warn
from mphsparse.inference.calibration import Offer, Offers
from mphsparse.inference.chi_squared import Test
from mphsparse.inference.information import ParametricEstimates
from mphsparse.inference.linearized import Linearized
from mphsparse.models.base import Model, distinct_names
from mphsparse.models.markov import Markov
from mphsparse.quantities.base import as_quantity
from mphsparse.results.base import Estimable, Result
from mphsparse.results.intervals import warn_of_intervals
from mphsparse.results.notes import Notes, on_convergence, on_dropped_rows, on_optima, warn_of_undetermined
from mphsparse.results.summary import Fact, count, number
from mphsparse.results.testing import NamedTests
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.inference.few_answers import on_few_answers
from mphsparse.tables.inference.refits import require_same_counts
from mphsparse.tables.results.base import refuse_bare_function
from mphsparse.tables.structure.incomplete_rows import rows_in
from mphsparse.tables.structured import nesting, views
from mphsparse.tables.structured.estimation import StructuredSolution, context_for
from mphsparse.tables.structured.hypothesis import Hypothesis
from mphsparse.tables.structured.inference import StructuredInference, stacked
from mphsparse.tables.structured.lags import LagCheck, check_lags
from mphsparse.tables.structured.tests_of_fit import NestedTests, StructuredRefitter, manifest_table

CovType: TypeAlias = Literal["observed", "sandwich"]
NO_TEST_OF_STRUCTURE = "A structure alone has no test of fit here. Test it against a wider one: test(against=)."
_NAMED_CELLS = 3


@dataclass(frozen=True, eq=False, repr=False)
class StructuredFit(Result):
    """A joint structure, such as `markov`, fitted without a list of the cells. `fit` returns it.

    Answers are taken to be missing at random. `test` tests the restrictions that were joined to the structure; or if
    there are none, whether a chain leaves dependence at longer lags.

    Attributes
    ----------
    model : Model
        The model.
    table : Table
        The observed table.
    cov_type : {"observed", "sandwich"}
        The covariance behind the standard errors. With `markov` the default is the sandwich over the subjects, which
        holds even if the structure is wrong. With `loglinear` it is the inverse of the observed information.
    """

    model: Model
    table: Table
    cov_type: CovType
    _found: StructuredSolution
    _refitter: StructuredRefitter

    # How the fit went

    @property
    def converged(self) -> bool:
        return self._found.solution.converged

    @property
    def message(self) -> str:
        return self._found.solution.status.value

    @property
    def is_maximum(self) -> bool:
        return self._found.solution.concave

    @property
    def n_iter(self) -> int:
        """The number of Newton steps, from the best start."""
        return len(self._found.solution.history)

    @property
    def history(self) -> Floats:
        """What each Newton step was to gain, in units of the tolerance."""
        return np.array(self._found.solution.history)

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct maxima that the starts reached: their log-likelihood, and how many starts reached each."""
        return pd.DataFrame(list(self._found.optima), columns=["loglik", "starts"])

    @property
    def boundary(self) -> list[str]:
        """The conditional probabilities, such as transitions, that are fitted as zero."""
        network = self._found.posed.joint.network
        return [network.describe(cell) for cell in np.flatnonzero(self._found.solution.vanishing).tolist()]

    @property
    def on_boundary(self) -> bool:
        return bool(self._found.solution.vanishing.any())

    @property
    @serial_and_quiet
    def identified(self) -> bool:
        """Whether the observed information determines every direction in which the model can move."""
        return not self._inference.inverse.flat.shape[1]

    @property
    def active(self) -> list[str]:
        """The inequalities that bind. Standard errors take them as equalities."""
        restrictions = self._found.posed.restrictions
        return [restrictions.label(row) for row in np.intersect1d(self._found.binding, restrictions.inequalities)]

    # The likelihood

    @property
    def nobs(self) -> float:
        return self.table.total

    @property
    def n_dropped(self) -> float:
        return self.table.n_dropped

    @property
    def loglik(self) -> float:
        """The sum of count times the log probability of what each row shows, within its stratum."""
        totals = self._found.posed.plan.totals
        return self._found.solution.loglik - float(totals @ np.log(totals / totals.sum()))

    def _deviance(self) -> float:
        return -2 * self.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 n_params."""
        return self._criteria.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, -2 loglik + n_params log n."""
        return self._criteria.bic

    @property
    def _has_inequalities(self) -> bool:
        return len(self._found.posed.restrictions.inequalities) > 0

    @property
    def n_params(self) -> int | None:
        """The free parameters of the structure, less the constraints and the fixed strata; None with inequalities."""
        return None if self._has_inequalities else self._found.posed.joint.n_params - self._found.solution.rank

    @cached_property
    @serial_and_quiet
    def g2(self) -> float:
        """The likelihood ratio against a free table. It is NaN if answers are missing and the cells are too many."""
        return views.g2(self._found, self._refitter)

    @property
    def df(self) -> int | None:
        """The degrees of freedom of `g2`. On a sparse table that statistic is far from chi-squared: use `test`.

        It is None with inequalities or structural zeros, and if some variables are never observed together.
        """
        n_params = self.n_params
        posed = self._found.posed
        if n_params is None or posed.restrictions.layout.zeros or not views.could_show_every_cell(self._found):
            return None
        return manifest_table(self._found).n_cells - len(posed.plan.totals) - n_params

    @property
    def pvalue(self) -> float:
        """The chi-squared p-value of `g2`, which tests the structure too. On a sparse table it warns."""
        if self.df is None or np.isnan(self.g2):
            return np.nan
        doubt = views.g2_doubt(self._inference, self.df)
        warn_of_intervals(doubt, "fit.test()", "This p-value may be far off")
        return Test.of(self.g2, self.df).pvalue

    @cached_property
    @serial_and_quiet
    def fitted(self) -> Table:
        """The fitted counts of the whole table, with the latent variables last, if its cells can be listed."""
        return views.fitted_table(self._inference)

    # Estimates

    @cached_property
    def _inference(self) -> StructuredInference:
        return StructuredInference(self._found)

    def with_covariance(self, cov_type: CovType) -> Self:
        """Change the covariance behind the standard errors, without fitting again.

        Parameters
        ----------
        cov_type : {"observed", "sandwich"}
            The inverse of the observed information, or the sandwich over the subjects with that as its bread.

        Returns
        -------
        StructuredFit
            The same estimates with that covariance. This fit is unchanged.
        """
        require_choice("cov_type", cov_type, get_args(CovType))
        fit = replace(self, cov_type=cov_type)
        vars(fit)["_inference"] = self._inference
        return fit

    @property
    def _robust(self) -> bool:
        return self.cov_type == "sandwich"

    @property
    def _row_map(self) -> RowMap:
        return rows_in(self.table, self._found.posed.table)

    def _linearize(self, quantity: Any) -> Linearized:
        refuse_bare_function(quantity)
        quantity = as_quantity(quantity, "estimate()")
        posed = self._found.posed
        context = context_for(posed.table)
        nodes = quantity.nodes(context)
        found = self._inference.estimates(nodes, context.layout, quantity.labels(posed.table), self._robust)
        warn_of_undetermined(found.labels, found.lost)
        if len(posed.totals) and not set(posed.plan.axes) <= (context.given or set()):
            warn("The quantity is not given the strata, so it may depend on their relative sizes.", SamplingWarning)
        return replace(found, probabilities=np.array(quantity.are_probabilities(posed.table)))

    def _linearize_parameters(self) -> Linearized:
        """Those of the restrictions come first. Then come a chain's probabilities, or a formula's beta."""
        posed = self._found.posed
        parts: list[ParametricEstimates] = []
        for block in posed.restrictions.blocks:
            if block.design:
                to_beta, names = block.parameters()
                found = self._inference.estimates(block.eta, posed.restrictions.layout, names, self._robust, to_beta)
                parts.append(replace(found, probabilities=np.full(len(names), block.of_probabilities)))
        if isinstance(posed.structure, Markov):
            parts.append(self._inference.conditionals(self._robust))
        else:
            parts.append(self._inference.loglinear_parameters(self._robust))
        return stacked(parts, distinct_names([part.labels for part in parts]))

    @serial_and_quiet
    def wave_margins(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the distribution of each wave, beside the shares among those who answered it.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha. They are the calibrated ones, which stay within 0 and 1.

        Returns
        -------
        pandas.DataFrame
            Indexed by wave and level, with the columns estimate, se, lower, upper and observed. The last is NaN for a
            wave with coarsened answers, whose exact ones are no fair sample.
        """
        return views.wave_margins(self._inference, self._linearize, alpha)

    @serial_and_quiet
    def wave_transitions(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the probability of each answer given the one before, over all classes and groups.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level 1 - alpha. They are the calibrated ones, which stay within 0 and 1.

        Returns
        -------
        pandas.DataFrame
            Indexed by the later wave, from and to, with the columns estimate, se, lower and upper. The transitions
            from a level that nobody is at are NaN.
        """
        return views.wave_transitions(self._inference, self._linearize, alpha)

    # Tests

    @serial_and_quiet
    def wald_test(
        self, hypothesis: Model | str | ArrayLike | Estimable, value: ArrayLike = 0.0, *, calibrated: bool = False
    ) -> Test:
        """Test a hypothesis by Wald's statistic with the fit's covariance, without fitting again.

        Parameters
        ----------
        hypothesis : Model, str, list of str, matrix, Quantity, list of Quantity or function
            Any model of equalities on the margins, such as `marginal_homogeneity(...)`. Its constraints that follow
            from others, or that the data cannot inform, are left out. The other forms are those of `Result.wald_test`.
        value : float or array, default 0.0
            The right side, for a hypothesis that is no model.
        calibrated : bool, default False
            Whether to allow for the error in the covariance, by an F statistic.

        Returns
        -------
        Test
            The statistic, its degrees of freedom and its p-value.
        """
        if not isinstance(hypothesis, Model):
            return super().wald_test(hypothesis, value, calibrated=calibrated)
        if np.any(value):
            raise ModelError("A model states its own right side, so it takes no value=.")
        found = Hypothesis.of(self._with_levels_for(hypothesis)._inference, hypothesis, self._robust).estimates
        if not len(found.values):
            raise ModelError("The hypothesis adds no constraint that the data can inform.")
        return self._wald_test(found, np.zeros(1), calibrated)

    @cached_property
    @serial_and_quiet
    def _lags(self) -> LagCheck | None:
        return check_lags(self._found) if self.converged else None

    @property
    def _is_restricted(self) -> bool:
        return len(self._found.posed.restrictions.constraints) > 0

    def _offer_tests(self) -> Offers:
        if not self.converged:
            raise ModelError("The fit did not converge, so it has no test.")
        if self._is_restricted:
            return self._offer_tests_against(self._unrestricted())
        check = self._lags
        if check is None:
            raise ModelError(NO_TEST_OF_STRUCTURE)
        return {"pairs": Offer(lambda _: check.test)}

    def _unrestricted(self) -> Self:
        """The fit of the structure alone."""
        refitter = replace(self._refitter, model=self._refitter.without_restrictions(self._found))
        free = refitter.solve(manifest_table(self._found), near=self._found.solution.p)
        return replace(self, model=refitter.model, _found=free, _refitter=refitter)

    def _with_levels_for(self, model: Model) -> "StructuredFit":
        """This fit; or, if the model matches levels that some of its variables lack, a fit to the table with those."""
        table = manifest_table(self._found)
        try:
            prepared = model.prepare(table)
        except MphError:  # it names a latent variable, which has all its levels
            return self
        return self if prepared.variables == table.variables else replace(self, _found=self._refitter.solve(prepared))

    def _nested_with(self, other: "StructuredFit") -> NestedTests:
        require_same_counts(self.table, other.table)
        both = self._with_levels_for(other.model), other._with_levels_for(self.model)
        small, wide = sorted(both, key=lambda fit: nesting.size_of(fit._found))
        df = nesting.degrees_of_freedom(small._found, wide._found)
        return NestedTests(small._inference, wide._inference, (small._refitter, wide._refitter), df)

    def _offer_tests_against(self, other: "StructuredFit") -> Offers:
        return self._nested_with(other).offers(robust=self._robust or other._robust)

    def _likelihood_ratio(self, other: "StructuredFit") -> Test:
        tests = self._nested_with(other)
        if tests.df is None:
            raise ModelError(
                "With inequalities, or between numbers of classes, the likelihood ratio is not chi-squared. "
                "Use test(against=), or compare the fits' bic."
            )
        return Test.of(tests.statistic, tests.df)

    def _classical_tests(self) -> NamedTests:
        return []

    def _tests(self) -> NamedTests:
        tests: NamedTests = []
        of_restrictions = self._default_test(most_work=0.0) if self._is_restricted else None
        if of_restrictions is not None:
            tests.append((f"Restrictions ({of_restrictions.method})", of_restrictions))
        if self._lags is not None:
            tests.append(("No dependence at longer lags", self._lags.test))
        return tests

    # Notes and summary

    def warnings(self) -> Notes:
        notes = on_convergence(self)
        if not notes and self.on_boundary:
            cells = self.boundary
            notes["boundary"] = (
                f"The likelihood has its maximum on the boundary: {len(cells):,} conditional probabilities are zero, "
                f"such as {listing((f'P({cell})' for cell in cells), _NAMED_CELLS)}. See fit.boundary."
            )
        if self.converged and self._refitter.latent and not self.identified:
            notes["identified"] = "The model is not identified: other values of its parameters give the same fit."
        return notes | on_few_answers(self.table)

    @serial_and_quiet
    def _remarks(self) -> Notes:
        notes = {**self._on_lags(), **on_dropped_rows(self.n_dropped), **on_optima(len(self._found.optima))}
        network = self._found.posed.joint.network
        unseen = np.flatnonzero(self._inference.unseen).tolist()
        if unseen:
            states = dict.fromkeys(network.describe(cell, state_alone=True) for cell in unseen)
            notes["unseen"] = (
                f"Nobody was seen at {listing(states, _NAMED_CELLS)}, so the data do not say what follows there. The "
                "fit spreads those subjects evenly, unless a restriction places them."
            )
        if self._has_inequalities:
            notes["inequalities"] = (
                f"Binding: {listing(self.active) or 'none'}. Standard errors take those as equalities."
            )
        return notes

    def _on_lags(self) -> Notes:
        check = self._lags
        if check is None or check.next_model is None:
            return {}
        rates = listing(f"{excess:+.3f} at lag {lag}" for excess, lag in zip(check.excess, check.lags, strict=True))
        if self.table.incomplete:
            consequence = "If subjects left for reasons seen in their answers, the estimates may be biased."
        else:
            consequence = "Margins within the chain's order, and their sandwich errors, do not depend on that."
        return {
            "lags": f"The chain leaves dependence at longer lags. Subjects return to an earlier answer at another rate "
            f"than it predicts: {rates}. {consequence} Try {check.next_model}."
        }

    @property
    def _title(self) -> str:
        return "Marginal Model Results, Structured Joint Distribution"

    def _facts(self) -> list[Fact]:
        table = self.table
        is_incomplete = (table.codes >= np.array(table.shape)).any(axis=1)
        return [
            ("Model", repr(self.model)),
            ("Sampling", str(self._found.posed.plan)),
            ("No. observations", count(self.nobs)),
            ("With missing answers", count(float(table.counts @ is_incomplete))),
            ("Cells", number(table.n_cells)),
            ("Parameters", "not counted" if self.n_params is None else number(self.n_params)),
            ("Log-likelihood", number(self.loglik, 3)),
            *self._criteria_facts(),
            ("Covariance", self.cov_type),
            ("Converged", f"{self.converged}, {self.n_iter} iterations"),
        ]

    def __repr__(self) -> str:
        return self._repr(f"Fit of {self.model!r}: loglik {self.loglik:.4f}, {self.n_params} parameters")
