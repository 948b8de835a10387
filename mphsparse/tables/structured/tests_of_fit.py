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
from mphsparse.inference.calibration import CalibratedTest, Offer, Resampling, chi2_test, too_many_constraints
from mphsparse.inference.information import ParametricEstimates
from mphsparse.inference.mean_scores import MeanScores
from mphsparse.inference.sparse_cells import g2_doubt
from mphsparse.linalg import dense
from mphsparse.linalg.inverse_root import squared_lengths
from mphsparse.models.base import Joined, Model
from mphsparse.models.compiled import compile_in
from mphsparse.models.zeros import StructuralZeros
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structured.estimation import StructuredSolution, context_for, pose, solve
from mphsparse.tables.structured.inference import StructuredInference
from mphsparse.tables.structured.margins import NetworkMargins

_NO_VARIANCE = 1e-7  # a smaller standard error is that of the barrier, as for a level that nobody chose
_DEPENDENT = 1e-6  # a singular value, among constraints of unit standard error
_SUBJECTS_PER_CONSTRAINT = 2  # with fewer, Hotelling's test has so little power that it would only dilute Box's
_SAMPLED_ROWS = 2000  # whose scores are kept, for the moments that are small corrections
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


def constraints_at(inference: StructuredInference, model: Model, sandwich: bool) -> ParametricEstimates:
    """The constraints of a model at another fit, as independent combinations that have unit variance under that fit.

    Those that the fit fixes, or that no subject informs, are left out.
    """
    table = inference.found.posed.table
    if model.prepare(table).variables != table.variables:
        raise ModelError("The hypothesis needs levels that the fit lacks. Pass the same levels= for its variables.")
    compiled = compile_in(context_for(table), model)
    if len(compiled.inequalities):
        raise ModelError("A hypothesis with inequalities has no Wald test.")
    found = inference.estimates(compiled.constraints, compiled.layout, range(len(compiled.constraints)), sandwich)
    if found.lost.any():
        raise ModelError(
            f"The data do not determine {compiled.describe(int(found.lost.argmax()))} without the hypothesis: it is "
            "infinite, on the boundary or not identified."
        )
    root = found.derivative @ found.inverse.steep
    se = np.sqrt(squared_lengths(root))
    scale = 1 / np.where(se > _NO_VARIANCE / np.sqrt(table.total), se, np.inf)
    vectors, values, _ = dense.decompose(np.linalg.svd, root * scale[:, None], full_matrices=False)
    independent = values > _DEPENDENT
    return found.mapped((vectors[:, independent] / values[independent]).T * scale)


@dataclass(frozen=True, eq=False)
class NestedTests:
    """The tests of the fit `small` within the fit `wide`, on `df` degrees of freedom."""

    small: StructuredInference
    wide: StructuredInference
    refitters: tuple[StructuredRefitter, StructuredRefitter]
    df: int | None

    @property
    def statistic(self) -> float:
        """The likelihood ratio."""
        return max(0.0, 2 * (self.wide.found.solution.loglik - self.small.found.solution.loglik))

    @property
    def _same_structure(self) -> bool:
        first, second = (inference.found.posed.joint for inference in (self.small, self.wide))
        return first.n_params == second.n_params and first.table.variables == second.table.variables

    def offers(self, robust: bool) -> dict[str, Offer]:
        """In order of preference. If `robust`, a test that needs the structure to be right is in doubt."""
        offers = {}
        chi2_doubt = None
        n = self.small.found.posed.table.total
        df = self.df
        if df and self._same_structure:
            chi2_doubt = too_many_constraints(df, n)
            if self._constraints is not None:
                df = len(self._constraints.values)
                offers = self._offers_by_scores(df) if df else {}
                chi2_doubt = chi2_doubt or (self._doubt_of_structure if df else None)
        elif df:
            wide_cells = self.wide.found.posed.joint.possible
            chi2_doubt = g2_doubt(self._expected_in_wide_cells()[wide_cells], df, "cells of the junction tree")

        if df is not None:
            by_ratio = {"chi2": Offer(lambda _: chi2_test(self.statistic, df), chi2_doubt)}
            offers = offers | by_ratio if robust else by_ratio | offers
        table = self.small.found.posed.table
        if bootstrap.are_whole(table.counts) and len(self.small.found.posed.totals) == 0:
            offers["bootstrap"] = Offer(self._by_bootstrap, refit_work=_OPERATIONS_PER_ANSWER * table.codes.size)
        if not offers:
            raise ModelError("These fits can be compared only by a bootstrap, which needs whole counts and no strata.")
        return offers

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
    def _constraints(self) -> ParametricEstimates | None:
        structure = self.small.found.posed.structure
        restrictions = Joined(tuple(part for part in self.refitters[0].model.parts if part is not structure))
        try:
            return constraints_at(self.wide, restrictions, sandwich=False)
        except ModelError:
            return None

    @cached_property
    def _sandwich(self) -> Floats:
        """The robust covariance of the constraints. Where the structure is right, it is near the identity."""
        assert self._constraints is not None
        steep = self._constraints.inverse.steep
        response = steep @ (self._constraints.derivative @ steep).T
        return response.T @ dense.product(self.wide.score_variance, response)

    @cached_property
    def _scores(self) -> MeanScores:
        """Each subject's share of the constraints' values: its influence on them, and an equal part of their total."""
        found = self._constraints
        assert found is not None
        table = self.wide.found.posed.table
        n = table.total
        step = -(-len(table.counts) // _SAMPLED_ROWS)
        steep = found.inverse.steep
        rows = self.wide.scores_of(slice(None, None, step)) @ (steep @ (found.derivative @ steep).T) + found.values / n
        counts = table.counts[::step]
        products = self._sandwich + np.outer(found.values, found.values) / n
        return MeanScores(found.values, products, n, rows, counts, expansion=n / counts.sum())

    def _offers_by_scores(self, df: int) -> dict[str, Offer]:
        n = self.small.found.posed.table.total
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

        box = self._scores.box()
        mean = np.trace(self._scores.products)
        size = chdtrc(box.df, chdtri(len(self._sandwich), 0.05) * box.df / mean)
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
