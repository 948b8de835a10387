"""The methods by which a fit on a network can be tested: its restrictions, or a narrower structure within a wider."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mphsparse.data.levels import Variable
from mphsparse.data.sampling import Sampling
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, MphError
from mphsparse.inference import bootstrap
from mphsparse.inference.bootstrap_test import bootstrap_test
from mphsparse.inference.calibration import CalibratedTest, Offer, Offers, Resampling, chi2_test, too_many_constraints
from mphsparse.inference.mean_scores import MeanScores
from mphsparse.inference.sparse_cells import g2_doubt
from mphsparse.models.base import Joined, Model
from mphsparse.models.zeros import StructuralZeros
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.inference.few_answers import with_few_answers
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structured.estimation import StructuredSolution, context_for, pose, solve
from mphsparse.tables.structured.hypothesis import Hypothesis
from mphsparse.tables.structured.inference import StructuredInference
from mphsparse.tables.structured.margins import NetworkMargins

_SUBJECTS_PER_CONSTRAINT = 2  # with fewer, Hotelling's test has so little power that it would only dilute Box's
_SIZE_RANGE = 0.025, 0.085  # outside which the size of a likelihood-ratio test at 5% is in doubt
_OPERATIONS_PER_ANSWER = 2000  # of a refit


@dataclass(frozen=True, eq=False)
class StructuredRefitter:
    """How a fit was made, so that it can be made again."""

    model: Model
    sampling: Sampling
    latent: tuple[Variable, ...]
    settings: Settings

    def solve(self, table: Table, model: Model | None = None, near: Floats | None = None) -> StructuredSolution:
        """The same fit to another table, or of another model with the same structure."""
        return solve(
            pose(table, self.latent, self.model if model is None else model, self.sampling), self.settings, near
        )

    def without_restrictions(self, found: StructuredSolution) -> Model:
        """The structure of a fit alone, with its structural zeros."""
        zeros = [part for part in self.model.parts if isinstance(part, StructuralZeros)]
        return Joined((found.posed.structure, *zeros))


def manifest_table(found: StructuredSolution) -> Table:
    """The table without the latent variables, but with any levels that the model added."""
    table = found.posed.table
    return table if found.posed.n_manifest == len(table.names) else table.margin(table.names[: found.posed.n_manifest])


@dataclass(frozen=True, eq=False)
class NestedTests:
    """The tests of the fit `small` within the fit `wide`, which has `nominal_df` more parameters."""

    small: StructuredInference
    wide: StructuredInference
    refitters: tuple[StructuredRefitter, StructuredRefitter]
    nominal_df: int | None

    @property
    def statistic(self) -> float:
        """The likelihood ratio."""
        return max(0.0, 2 * (self.wide.found.solution.loglik - self.small.found.solution.loglik))

    @cached_property
    def df(self) -> int | None:
        """The constraints that the data can test; None where the likelihood ratio is not chi-squared."""
        if not self.nominal_df:
            return self.nominal_df
        if self.same_structure and self.hypothesis is not None:
            return self.hypothesis.df
        return int(np.clip(self.nominal_df - self.wide.n_undetermined + self.small.n_undetermined, 0, self.nominal_df))

    @property
    def same_structure(self) -> bool:
        first, second = (inference.found.posed.joint for inference in (self.small, self.wide))
        return first.n_params == second.n_params and first.table.variables == second.table.variables

    def offers(self, robust: bool) -> Offers:
        """In order of preference. If `robust`, those that need no right structure come first."""
        posed = self.small.found.posed
        df = self.df
        by_scores = self._offers_by_scores(df) if df and self.same_structure and self.hypothesis else {}
        # Without the scores, nothing shows whether the structure misleads the likelihood ratio.
        unchecked = robust and self.same_structure and not by_scores and df != 0
        doubt = "it needs the structure to be right, and no robust test applies here" if unchecked else None

        by_ratio = {}
        if df is not None:
            by_ratio["chi2"] = Offer(lambda _: chi2_test(self.statistic, df), doubt or self.doubt_of_chi2(df))
        offers = by_scores | by_ratio if robust else by_ratio | by_scores
        if bootstrap.are_whole(posed.table.counts) and not len(posed.totals):
            offers["bootstrap"] = Offer(self._by_bootstrap, doubt, _OPERATIONS_PER_ANSWER * posed.table.codes.size)
        if not offers:
            raise ModelError("These fits can be compared only by a bootstrap, which needs whole counts and no strata.")
        return with_few_answers(offers, posed.table)

    def doubt_of_chi2(self, df: int) -> str | None:
        if not df:
            return None
        if not self.same_structure:
            possible = self.wide.found.posed.joint.possible
            return g2_doubt(self._expected_in_wide_cells()[possible], df, "cells of the junction tree")
        return too_many_constraints(df, self.wide.n_answering) or (
            self._doubt_of_structure if self.hypothesis else None
        )

    def _expected_in_wide_cells(self) -> Floats:
        """The counts that the narrower fit expects in the wider one's cells, among those who answered."""
        wide = self.wide.found.posed.joint.network
        context = context_for(self.small.found.posed.table)
        entries = [context.layout.margin(node.axes).ravel() for node in wide.nodes]
        mu = NetworkMargins(self.small.found.posed.joint.network, context.layout, 1.0).at(self.small.limit).mu
        n_answering = [self.wide.expected[node.cells].sum() for node in wide.nodes]
        return np.concatenate([n * mu[own] for n, own in zip(n_answering, entries, strict=True)])

    # By the subjects' influence on the constraints

    @cached_property
    def hypothesis(self) -> Hypothesis | None:
        structure = self.small.found.posed.structure
        restrictions = Joined(tuple(part for part in self.refitters[0].model.parts if part is not structure))
        try:
            return Hypothesis.of(self.wide, restrictions, sandwich=False)
        except ModelError:
            return None

    @cached_property
    def _scores(self) -> MeanScores:
        assert self.hypothesis is not None
        return self.hypothesis.mean_scores(self.hypothesis.working_metric(self.small))

    def _offers_by_scores(self, df: int) -> dict[str, Offer]:
        n = self.wide.n_answering
        offers = {}
        if n >= _SUBJECTS_PER_CONSTRAINT * df:
            offers["hotelling+box"] = Offer(lambda _: self._scores.combined())
        offers["box"] = Offer(lambda _: self._scores.box())
        if n > df:
            offers["hotelling"] = Offer(lambda _: self._scores.hotelling())
        return offers

    @property
    def _doubt_of_structure(self) -> str | None:
        """Why the likelihood ratio is far from chi-squared: it is a sum of squares with the weights of the sandwich."""
        from scipy.special import chdtrc, chdtri

        assert self.hypothesis is not None
        df = self.hypothesis.df
        scores = self.hypothesis.mean_scores(np.eye(df))
        effective_df = scores.box().df
        size = chdtrc(effective_df, chdtri(df, 0.05) * effective_df / np.trace(scores.products))
        if _SIZE_RANGE[0] < size < _SIZE_RANGE[1]:
            return None
        return f"the subjects vary otherwise than the structure says, so a test at 5% would reject about {size:.0%}"

    # By samples from the narrower fit

    def _by_bootstrap(self, options: Resampling) -> CalibratedTest:
        table = self.small.found.posed.table
        drawn = options.replicate(self._ratio_of_a_sample, _OPERATIONS_PER_ANSWER * table.codes.size)
        df = self.df
        if df is None:
            df = abs(self.wide.found.posed.joint.n_params - self.small.found.posed.joint.n_params)
        return bootstrap_test(self.statistic, df, drawn)

    def _ratio_of_a_sample(self, rng: np.random.Generator) -> float:
        """Each subject keeps the answers that it lacks, so in the sample those are missing completely at random."""
        table = manifest_table(self.small.found)
        observed = np.repeat(table.codes, np.rint(table.counts).astype(int), axis=0)
        drawn = self.small.found.posed.joint.network.draw(self.small.limit, len(observed), rng)[:, : len(table.shape)]
        codes = np.where(observed < np.array(table.shape), drawn, np.array(table.shape, drawn.dtype))
        sample = Table.from_codes(table.variables, codes, np.ones(len(codes)))
        try:
            small, wide = (refitter.solve(sample).solution for refitter in self.refitters)
        except MphError:
            return np.nan
        return max(0.0, 2 * (wide.loglik - small.loglik)) if small.converged and wide.converged else np.nan
