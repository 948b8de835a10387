"""Inference that fits a table with missing answers or latent variables again: tests, intervals and the bootstrap."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mphsparse.data import cells
from mphsparse.data.levels import Variable, code_shape
from mphsparse.data.sampling import Sampling
from mphsparse.data.table import Table
from mphsparse.errors import InfeasibleError, MphError
from mphsparse.inference import bootstrap
from mphsparse.inference.bootstrap_test import bootstrap_test, given_the_fit
from mphsparse.inference.calibration import CalibratedTest, Offer, Resampling, chi2_test, too_many_constraints
from mphsparse.inference.sparse_cells import CellTests, mean_deviance, tested_share
from mphsparse.models.base import Model
from mphsparse.models.restrictions import fixed
from mphsparse.quantities.base import Quantity
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.tables.estimators.ml_indirect import IndirectSolution, solve_indirect
from mphsparse.tables.inference.degeneracy import LEAST_SUBJECTS_A_CELL
from mphsparse.tables.inference.indirect_statistics import ExpectedPatterns
from mphsparse.tables.inference.refits import inverted_intervals
from mphsparse.tables.inference.sparseness import CELLS_PER_CONSTRAINT
from mphsparse.tables.solver.retries import Settings

_OPERATIONS_PER_CELL = 200  # of a refit, with that of the free model


@dataclass(frozen=True, eq=False)
class IndirectPair:
    """The fit of a model, and the free fit of the observed variables."""

    found: IndirectSolution
    free: IndirectSolution

    @property
    def converged(self) -> bool:
        """Whether both did."""
        return self.found.solution.converged and self.free.solution.converged

    @property
    def g2(self) -> float:
        """Their likelihood-ratio statistic."""
        return max(0.0, 2 * (self.free.loglik - self.found.loglik))

    @cached_property
    def patterns(self) -> ExpectedPatterns:
        """The expected count of each pattern of answers."""
        return ExpectedPatterns.of(self.found, self.free)

    @property
    def complete_counts(self) -> Floats:
        """The manifest cells' fitted counts, scaled to the subjects who gave every answer."""
        table = self.free.sums.table
        is_complete = (table.codes < np.array(table.shape)).all(axis=1)
        return self.patterns.manifest[self.possible_cells] * (table.counts @ is_complete) / table.total

    @property
    def possible_cells(self) -> Bools:
        """The manifest cells that have only levels which somebody chose, and that are no structural zeros."""
        table = self.free.sums.table
        possible = self.patterns.manifest > 0
        for axis, variable in enumerate(table.variables):
            chosen = np.bincount(table.codes[:, axis], minlength=variable.n_codes) > 0
            chosen[len(variable)] = chosen.sum() == chosen[len(variable)]  # missing tells only if nobody answered
            may_be_chosen = chosen @ variable.evidence  # whoever gave a set may have chosen any of its levels
            possible &= may_be_chosen[self.free.sums.codes[:, axis]]
        return possible


@dataclass(frozen=True, eq=False)
class IndirectRefitter:
    """How a fit was made, so that it can be made again."""

    model: Model
    sampling: Sampling
    latent: tuple[Variable, ...]
    settings: Settings

    def solve(self, table: Table, model: Model | None = None) -> IndirectPair:
        """The same fit to another table, or of another model."""
        own = self.model if model is None else model
        return IndirectPair(*solve_indirect(table, self.latent, own, self.sampling, self.settings))

    def try_to_solve(self, table: Table) -> IndirectPair | None:
        """The converged fit to a table, or None."""
        try:
            pair = self.solve(table)
        except MphError:
            return None
        return pair if pair.converged else None

    def intervals(
        self, pair: IndirectPair, quantity: Quantity, wald: pd.DataFrame, alpha: float, kind: str
    ) -> pd.DataFrame:
        """The frame `wald` of Wald intervals, with the ends replaced by those of a test of one of `profile.KINDS`."""
        statistic = partial(self._statistic_if_held, pair, kind, quantity)
        return inverted_intervals(statistic, pair.found.sums.equations.table, quantity, wald, alpha)

    def _statistic_if_held(self, pair: IndirectPair, kind: str, quantity: Quantity, entry: int, value: float) -> float:
        """The test of one entry against a value; infinite if the model forbids the value, NaN if the fit fails."""
        try:
            held = self.solve(pair.free.sums.table, self.model & fixed(quantity[entry], value))
        except InfeasibleError:
            return np.inf
        if not held.converged:
            return np.nan
        if held.found.sums.equations.df <= pair.found.sums.equations.df:  # the model itself fixes the entry
            return np.inf
        if kind == "profile":
            return held.g2 - pair.g2
        if kind == "score":
            return held.patterns.x2 - pair.patterns.x2
        return _pearson_between(pair.patterns.table, held.patterns.table)


def _pearson_between(first: Table, second: Table) -> float:
    """Pearson's statistic with the counts of `first` as the observed ones, over the patterns that `second` expects."""
    codes, places = cells.distinct(cells.join([first.codes, second.codes]), code_shape(first.variables))
    observed = np.bincount(places[: len(first.counts)], first.counts, len(codes))[places[len(first.counts) :]]
    return float(np.sum((observed - second.counts) ** 2 / second.counts))


@dataclass(frozen=True, eq=False)
class IndirectTests:
    """The methods by which such a fit, whose constraints on what is observed have the rank `df`, can be tested."""

    pair: IndirectPair
    refitter: IndirectRefitter
    df: int
    informed_df: int

    @property
    def is_cell_model(self) -> bool:
        """Whether the model is one for the cells, as a latent class model is, rather than for a few margins."""
        return bool(self.refitter.latent) or self.pair.free.sums.table.n_cells <= CELLS_PER_CONSTRAINT * self.df

    @property
    def _can_draw(self) -> bool:
        plan = self.pair.found.sums.plan
        return bootstrap.are_whole(plan.totals[plan.fixed])

    @property
    def _work(self) -> float:
        return _OPERATIONS_PER_CELL * len(self.pair.found.near)

    def offers(self) -> dict[str, Offer]:
        """The tests against a free table of the observed variables, in order of preference."""
        pair = self.pair
        if self.is_cell_model:
            refit = self._refit_cells if self._can_draw else None
            return CellTests(
                pair.g2, lambda: pair.patterns.x2, self.informed_df, pair.complete_counts, refit, self._work
            ).offers()
        offers = {"chi2": Offer(lambda _: chi2_test(pair.g2, self.informed_df), self._doubt())}
        if self._can_draw:
            offers["bootstrap"] = Offer(self._by_bootstrap, self.degeneracy, refit_work=self._work)
        return offers

    @property
    def degeneracy(self) -> str | None:
        """Why the free fit itself cannot be trusted."""
        table = self.pair.free.sums.table
        n_cells = len(self.pair.complete_counts)
        if not table.incomplete or table.total >= LEAST_SUBJECTS_A_CELL * n_cells:
            return None
        return f"{table.total:,.6g} subjects are too few to place the incomplete rows among {table.n_cells:,} cells"

    def _doubt(self) -> str | None:
        if not self.informed_df:
            return None
        return self.degeneracy or too_many_constraints(self.informed_df, self.pair.free.sums.table.total)

    def sample(self, rng: np.random.Generator) -> IndirectPair | None:
        """The fit to a table that is drawn from this one, with the same chances of missing answers."""
        drawn = bootstrap.draw(self.pair.patterns.table, self.pair.found.sums.plan, rng)
        return None if drawn is None else self.refitter.try_to_solve(drawn)

    def _refit_cells(self, rng: np.random.Generator) -> tuple[float, Floats] | None:
        pair = self.sample(rng)
        return None if pair is None else (pair.g2, pair.complete_counts)

    def _by_bootstrap(self, options: Resampling) -> CalibratedTest:
        replicates, _ = self.replicates(options.replicates, options.seed, None, options.progress)
        return bootstrap_test(self.pair.g2, self.informed_df, replicates[:, 0])

    def replicates(
        self, count: int, seed: int, executor: object, progress: bool | None
    ) -> tuple[Floats, Floats | None]:
        """G2 and X2 of samples from the fit, one row a sample; and the same corrected, for a sparse model of cells."""
        drawn = bootstrap.replicate(self._replicate, count, seed, executor, progress, self._work)
        if not self.is_cell_model or self.offers()["chi2"].doubt is None:
            return drawn[:, :2], None
        m = self.pair.complete_counts
        g2 = given_the_fit(drawn[:, 0], drawn[:, 2], mean_deviance(m), tested_share(self.informed_df, m))
        return drawn[:, :2], np.column_stack([g2, drawn[:, 1]])

    def _replicate(self, rng: np.random.Generator) -> list[float]:
        pair = self.sample(rng)
        return [np.nan] * 3 if pair is None else [pair.g2, pair.patterns.x2, mean_deviance(pair.complete_counts)]

    def offers_within(self, wider: "IndirectTests") -> dict[str, Offer]:
        """The tests of this model within a wider one."""
        df = max(0, self.informed_df - wider.informed_df)
        statistic = max(0.0, self.pair.g2 - wider.pair.g2)

        def difference(rng: np.random.Generator) -> float:
            narrow = self.sample(rng)
            wide = None if narrow is None else wider.refitter.try_to_solve(narrow.free.sums.table)
            return np.nan if narrow is None or wide is None else narrow.g2 - wide.g2

        def by_bootstrap(options: Resampling) -> CalibratedTest:
            drawn = options.replicate(difference, self._work)
            return bootstrap_test(statistic, df, drawn)

        # Within a model for the cells the table is smooth, and only the further constraints need their subjects.
        n = self.pair.free.sums.table.total
        doubt = too_many_constraints(df, n) if wider.is_cell_model else self.offers()["chi2"].doubt
        offers = {"chi2": Offer(lambda _: chi2_test(statistic, df), doubt)}
        if self._can_draw:
            offers["bootstrap"] = Offer(
                by_bootstrap, None if wider.is_cell_model else self.degeneracy, refit_work=self._work
            )
        return offers
