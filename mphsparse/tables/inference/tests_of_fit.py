"""The methods by which a completely observed table can be tested, alone or against a nested model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mphsparse.autodiff.tape import concatenate
from mphsparse.data.sampling import Plan, plan_for
from mphsparse.data.table import Table
from mphsparse.inference import bootstrap
from mphsparse.inference.bootstrap_test import bootstrap_test, given_the_fit, without_repeats
from mphsparse.inference.calibration import CalibratedTest, Offer, Resampling, chi2_test
from mphsparse.inference.mean_scores import MeanScores
from mphsparse.inference.sparse_cells import CellTests, g2_doubt, mean_deviance, tested_share
from mphsparse.linalg.inverse_root import LARGEST_BLOCK
from mphsparse.runtime.arrays import Floats
from mphsparse.tables.estimators.solution import TableSolution
from mphsparse.tables.inference import fit_statistics
from mphsparse.tables.inference.estimands import TableInference
from mphsparse.tables.inference.refits import Refitter, fitted_table, nested_solutions
from mphsparse.tables.inference.sparseness import Sparseness, fitted_cells
from mphsparse.tables.inference.working_fit import WorkingFit

_OPERATIONS_PER_CELL = 20  # of a refit, as far as they release the GIL. It decides whether threads are worth starting.
_SUBJECTS_PER_CONSTRAINT = 2  # with fewer, Hotelling's test has so little power that it would only dilute Box's
_LEAST_MEAN_COUNT = 0.9  # of the occupied cells. Weights that average one pass, and proportions do not.
_FEWEST_CORRECTED_DF = 5
# The share of the subjects who are alone in their cell is the chance that a new one falls outside the observed cells
# (Good and Turing). Above this share, samples from the fit are unlike real ones.
_MOST_ALONE = 0.25
_ALONE = 1.5  # a fitted count that stands for one subject
WALD_STRICTNESS = 2.0  # an estimated covariance shifts Wald's statistic twice as far as it does G2


@dataclass(frozen=True, eq=False)
class TableTests:
    """A fit whose classical `statistic` is G2 if it has a `refitter`, and otherwise that of another estimator."""

    inference: TableInference
    sparseness: Sparseness
    statistic: float
    refitter: Refitter | None

    @property
    def _solution(self) -> TableSolution:
        return self.inference.solution

    @property
    def can_draw(self) -> bool:
        """Whether samples can be drawn from the fit and refitted."""
        plan = self.inference.plan
        has_subjects = self.inference.table.total >= 2
        return self.refitter is not None and has_subjects and bootstrap.are_whole(plan.totals[plan.fixed])

    @property
    def work(self) -> float:
        """About the operations of one refit."""
        return _OPERATIONS_PER_CELL * self._solution.support.codes.size / len(self.inference.table.shape)

    def offers(self) -> dict[str, Offer]:
        """The tests against the saturated model, in order of preference."""
        df = self.sparseness.df
        if self.sparseness.is_cell_model:
            return self._offers_for_cells()
        strictness = WALD_STRICTNESS if self.refitter is None else 1.0
        offers = {"chi2": Offer(lambda _: chi2_test(self.statistic, df), self.sparseness.test_doubt(strictness))}
        if df:
            offers |= self.offers_by_scores(lambda: self._scores, self.inference.equations.df)
        if self.can_draw:
            offers["bootstrap"] = Offer(self._by_bootstrap, refit_work=self.work)
        return offers

    def _offers_for_cells(self) -> dict[str, Offer]:
        x2 = partial(fit_statistics.pearson, self._solution)
        refit = self._refit_cells if self.can_draw else None
        offers = CellTests(
            self.statistic, x2, self.sparseness.df, fitted_cells(self._solution), refit, self.work
        ).offers()
        return offers if self.refitter is not None else {"chi2": offers["chi2"]}

    def offers_by_scores(self, scores: Callable[[], MeanScores], df: int) -> dict[str, Offer]:
        """The tests that the subjects' scores for `df` constraints have mean zero, where those apply."""
        equations = self.inference.equations
        given = equations.compiled.context.given
        if not equations.homogeneous or (df > LARGEST_BLOCK and not given):
            return {}
        has_groups = bool(given) or len(self.inference.plan.totals) > 1
        return offers_of_scores(
            scores,
            df,
            self.inference.table,
            has_groups=has_groups,
            are_contrasts=not has_groups and self.sparseness.are_contrasts,
        )

    @cached_property
    def _scores(self) -> MeanScores:
        equations = self.inference.equations
        return WorkingFit.of(self.inference, equations.layout).mean_scores()

    def _refit_cells(self, rng: np.random.Generator) -> tuple[float, Floats] | None:
        assert self.refitter is not None
        solution = self.refitter.sample(self._solution, self.inference.plan, rng)
        return None if solution is None else (solution.g2, fitted_cells(solution))

    def _by_bootstrap(self, options: Resampling) -> CalibratedTest:
        replicates, corrected = self.replicates(options.replicates, options.seed, None, options.progress)
        return bootstrap_test(
            self.statistic, self.sparseness.df, (replicates if corrected is None else corrected)[:, 0]
        )

    def _needs_correction(self) -> bool:
        """On a table that is merely small the plain bootstrap is nearly exact, and a correction breaks its ties."""
        if self.offers()["chi2"].doubt is None:
            return False
        if self.sparseness.is_cell_model:
            return self.sparseness.df >= _FEWEST_CORRECTED_DF
        m = fitted_cells(self._solution)
        return bool(m[m < _ALONE].sum() > _MOST_ALONE * m.sum())

    def replicates(
        self, count: int, seed: int, executor: object, progress: bool | None
    ) -> tuple[Floats, Floats | None]:
        """G2 and X2 of samples from the fit, one row a sample; and the same corrected, if the table is sparse."""
        assert self.refitter is not None
        is_sparse = self._needs_correction()
        is_cell_model = self.sparseness.is_cell_model
        fitted = fitted_table(self._solution)
        statistics = partial(_replicate, self.refitter, fitted, self.inference.plan, is_sparse and not is_cell_model)
        drawn = bootstrap.replicate(statistics, count, seed, executor, progress, self.work)
        first, own_means, second = drawn[:, :2], drawn[:, 2], drawn[:, 3:]
        if not is_sparse:
            return first, None
        if is_cell_model:
            m = fitted_cells(self._solution)
            g2 = given_the_fit(first[:, 0], own_means, mean_deviance(m), tested_share(self.sparseness.df, m))
            return first, np.column_stack([g2, first[:, 1]])
        return first, np.column_stack([without_repeats(first[:, j], second[:, j]) for j in range(2)])


def offers_of_scores(
    scores: Callable[[], MeanScores], df: int, table: Table, *, has_groups: bool, are_contrasts: bool
) -> dict[str, Offer]:
    """The tests that the scores of the subjects of `table` for `df` constraints have mean zero."""
    if has_groups:
        hotelling_doubt: str | None = "the subjects are in several groups"
    elif not are_contrasts:
        hotelling_doubt = "the scores are skewed, as the constraints are no linear contrasts of a subject's answers"
    else:
        hotelling_doubt = None

    are_fractions = table.counts.mean() < _LEAST_MEAN_COUNT
    doubt = "the counts are fractions of a subject" if are_fractions else None

    offers = {}
    if hotelling_doubt is None and table.total >= _SUBJECTS_PER_CONSTRAINT * df:
        offers["hotelling+box"] = Offer(lambda _: scores().combined(), doubt)
    offers["box"] = Offer(lambda _: scores().box(), doubt)
    if table.total > df:
        offers["hotelling"] = Offer(lambda _: scores().hotelling(), doubt or hotelling_doubt)
    return offers


def _replicate(refitter: Refitter, fitted: Table, plan: Plan, twice: bool, rng: np.random.Generator) -> Floats:
    """G2, X2 and the mean deviance of a sample's fit. If `twice`, then G2 and X2 of a sample from that fit."""
    statistics = np.full(5, np.nan)
    first = refitter.sample_from(fitted, plan, rng)
    if first is not None:
        statistics[:3] = first.g2, fit_statistics.pearson(first), mean_deviance(fitted_cells(first))
        second = refitter.sample(first, plan, rng) if twice else None
        if second is not None:
            statistics[3:] = second.g2, fit_statistics.pearson(second)
    return statistics


def offers_with_inequalities(inference: TableInference, pvalue: float) -> dict[str, Offer]:
    """The chi-bar-squared test, which has this p-value. Its df are the most in the mixture."""
    equations = inference.equations
    most_df = equations.df + len(equations.compiled.inequalities)
    test = CalibratedTest(inference.solution.g2, most_df, pvalue, None, "chi-bar")
    return {"chi-bar": Offer(lambda _: test, g2_doubt(inference.base.exact, most_df, "margin cells"))}


def on_one_table(pair: list[TableTests]) -> list[TableTests]:
    """Two nested fits by maximum likelihood, the one with more constraints first. One may be refitted with levels."""
    by_solution = {id(tests.inference.solution): tests for tests in pair}
    fits = [(tests.refitter, tests.inference.solution, tests.inference.plan) for tests in pair if tests.refitter]
    nested = []
    for refitter, solution in nested_solutions(fits):
        if id(solution) in by_solution:
            nested.append(by_solution[id(solution)])
            continue
        inference = TableInference(solution, plan_for(solution.equations.table, refitter.sampling))
        nested.append(TableTests(inference, Sparseness(inference), solution.g2, refitter))
    return nested


def offers_between(small: TableTests, large: TableTests) -> dict[str, Offer]:
    """The tests of one model within a wider one, whose fits are to the same table."""
    wider = large.inference.equations
    if not wider.df:
        return small.offers()
    df = max(0, small.sparseness.df - large.sparseness.df)
    statistic = max(0.0, small.statistic - large.statistic)
    offers = {"chi2": Offer(lambda _: chi2_test(statistic, df), _doubt_between(small, large, df))}
    if df and not small.sparseness.is_cell_model and wider.span is None:
        offers |= small.offers_by_scores(partial(_scores_within, small, large), df)
    if small.can_draw:
        offers["bootstrap"] = Offer(partial(_bootstrap_between, small, large, statistic, df), refit_work=small.work)
    return offers


def _doubt_between(small: TableTests, large: TableTests, df: int) -> str | None:
    """Between log-linear models only the margins that the wider one fits must be dense (Haberman 1977)."""
    doubt = small.offers()["chi2"].doubt if df else None
    if doubt is None or large.inference.equations.span is None:
        return doubt
    layout = large.inference.equations.layout
    support = small.inference.solution.support
    return g2_doubt(layout.columns(support.codes).margins(support.fitted), df, "margin cells")


def _scores_within(small: TableTests, large: TableTests) -> MeanScores:
    assert large.refitter is not None
    context = small.inference.context()
    wider = [block.constraints() for block in large.refitter.model.blocks(context)]
    return WorkingFit.of(small.inference, context.layout).within(concatenate(wider)).mean_scores()


def _bootstrap_between(
    small: TableTests, large: TableTests, statistic: float, df: int, options: Resampling
) -> CalibratedTest:
    def difference(rng: np.random.Generator) -> float:
        assert small.refitter is not None
        assert large.refitter is not None
        narrow = small.refitter.sample(small.inference.solution, small.inference.plan, rng)
        wide = None if narrow is None else large.refitter.try_to_solve(narrow.equations.table)
        return np.nan if narrow is None or wide is None else narrow.g2 - wide.g2

    drawn = options.replicate(difference, small.work)
    return bootstrap_test(statistic, df, drawn)
