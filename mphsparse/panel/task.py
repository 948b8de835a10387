"""A regression over waves that is ready to be solved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mphsparse.errors import ModelError, SeparationError
from mphsparse.inference.design_variance import DesignVariance
from mphsparse.optimize.status import Status
from mphsparse.panel.absorbing import advice_on_transitions, association_names
from mphsparse.panel.layout import ZERO, ChainLayout, parameterize
from mphsparse.panel.likelihood import ChainLikelihood
from mphsparse.panel.model import ChainModel
from mphsparse.panel.panel_fit import PanelFit, PanelLassoFit
from mphsparse.panel.person_effect import PersonEffect
from mphsparse.panel.prediction import PanelForecaster
from mphsparse.panel.reader import PanelData
from mphsparse.panel.sample import PanelSample
from mphsparse.panel.survey_fit import SurveyPanelFit
from mphsparse.regression import solver
from mphsparse.regression.lasso_path import Lasso, Path, solve_path
from mphsparse.regression.regression_fit import RegressionFit
from mphsparse.regression.sample import CovType
from mphsparse.regression.solver import Report
from mphsparse.regression.task import Task
from mphsparse.regression.whitened_problem import Estimate, Regression
from mphsparse.runtime.arrays import Floats

T = TypeVar("T")
Problem = Regression[ChainLikelihood]

# The grid of a person effect is fine enough if a finer one would move the estimates by less than this many standard
# errors, and the log-likelihood by less than this, or this much for each subject if that is more.
_GRID_SHIFT = 1e-3
_GRID_LOGLIK = 1e-3
_GRID_LOGLIK_PER_SUBJECT = 1e-7


@dataclass(frozen=True, eq=False)
class PanelTask(Task):
    """With a person effect, the solution is repeated on finer grids until one is fine enough."""

    likelihood: ChainLikelihood
    sample: PanelSample
    forecaster: PanelForecaster

    def solve(
        self, cov_type: CovType | None, penalty: Lasso | None, max_iter: int, progress: bool | None
    ) -> RegressionFit:
        try:
            return super().solve(cov_type, penalty, max_iter, progress)
        except SeparationError as error:
            advice = advice_on_transitions(self.likelihood.layout, self.sample.pairs)
            names = association_names(self.likelihood, np.eye(len(self.names)), self.names)
            if advice and any(repr(name) in str(error) for name in names):
                raise SeparationError(str(error).removesuffix(solver.SEPARATION_ADVICE) + advice) from None
            raise

    def _plain_fit(self, problem: Problem, cov_type: CovType, max_iter: int, report: Report) -> PanelFit:
        def solve(problem: Problem, earlier: Estimate | None) -> tuple[Estimate, Estimate]:
            if earlier is None:
                start = solver.rough_estimate(problem, self.starts)
            else:
                start = Estimate(earlier.beta, problem.sums(problem.R @ earlier.beta), Status.CONVERGED)
            found = _with_positive_sigma(problem, solver.maximize(problem, start, max_iter, report))
            found = found if earlier is None else replace(found, history=earlier.history + found.history)
            return found, found

        problem, estimate = _on_a_fine_grid(problem, solve)
        return PanelFit(cov_type, problem, estimate, self.sample, self.forecaster)

    def _under_design(self, plain: RegressionFit, variance: DesignVariance) -> PanelFit:
        return SurveyPanelFit._of(plain, variance, cov_type="design")

    def _penalized_fit(
        self, problem: Problem, cov_type: CovType, penalty: Lasso, weights: Floats, max_iter: int, report: Report
    ) -> PanelLassoFit:
        sample = self.sample

        def solve(problem: Problem, _: Estimate | None) -> tuple[Estimate, Path]:
            path = solve_path(problem, sample.rows, self.starts, penalty, weights, max_iter, report, sample.survey)
            path = replace(path, estimates=[_with_positive_sigma(problem, own) for own in path.estimates])
            return path.estimates[path.chosen], path

        problem, path = _on_a_fine_grid(problem, solve)
        return PanelLassoFit(cov_type, problem, path.estimates[path.chosen], sample, self.forecaster, path)


def _with_positive_sigma(problem: Problem, estimate: Estimate) -> Estimate:
    """The likelihood does not depend on the sign of sigma."""
    if problem.likelihood.effect is None or estimate.beta[-1] >= 0:
        return estimate
    beta = np.append(estimate.beta[:-1], -estimate.beta[-1])
    return replace(estimate, beta=beta, sums=problem.sums(problem.R @ beta))


def _on_a_fine_grid(problem: Problem, solve: Callable[[Problem, Any], tuple[Estimate, T]]) -> tuple[Problem, T]:
    """The problem that was solved last, and what `solve` gave. That takes the estimate on the grid before, if any."""
    estimate, found = solve(problem, None)
    while problem.likelihood.effect is not None and estimate.converged:
        effect = problem.likelihood.effect
        finer = replace(problem, likelihood=replace(problem.likelihood, effect=effect.refined()))
        if _agrees(finer, estimate):
            break
        if effect.is_finest:
            return replace(problem, likelihood=replace(problem.likelihood, effect=effect.too_coarse())), found
        problem = finer
        estimate, found = solve(problem, estimate)
    return problem, found


def _agrees(finer: Problem, estimate: Estimate) -> bool:
    """Whether an estimate would stand on a finer grid. One that leaves it without a table has nothing to say."""
    sums = finer.sums(finer.R @ estimate.beta, information=False)
    if not np.isfinite(sums.loglik):
        return True
    information, _ = estimate.sums.information
    change = sums.score - estimate.sums.score
    shift = np.sqrt(abs(change @ np.linalg.lstsq(information, change)[0]) / finer.unit)
    tolerance = max(_GRID_LOGLIK * finer.unit, _GRID_LOGLIK_PER_SUBJECT * finer.total)
    return bool(shift < _GRID_SHIFT and abs(sums.loglik - estimate.sums.loglik) < tolerance)


def task_of_panel(read: PanelData, model: ChainModel, person_effect: bool, survey: bool) -> PanelTask:
    """The regression of a model on the data that were read for it."""
    # A formula without `varying` has one variant, which serves every quantity of its entry.
    pairs = zip(read.slots, model.entries, strict=True)
    slots = [own * (len(entry.quantities) // max(1, len(own))) for own, entry in pairs]
    layout, design, names, penalized, columns = parameterize(model, read.responses, slots, read.centres, person_effect)
    sample = PanelSample.of_chains(
        read.rows,
        layout,
        person_effect,
        origins=read.origins,
        survey=survey,
        clustered=read.long.rules.cluster is not None,
        n_dropped=read.n_dropped,
        n_answers_dropped=read.n_answers_dropped,
        unused=read.unused,
    )
    if not read.borrows_levels:
        sample.answers_given(read.responses, has_missing_level=True)  # which refuses a level that nobody gave
    if person_effect:
        _require_room_for_sigma(layout, sample.longest)
    effect = PersonEffect.of(layout, sample.longest) if person_effect else None
    return PanelTask(
        likelihood=ChainLikelihood.of(layout, design, effect, read.rows),
        sample=sample,
        forecaster=PanelForecaster(layout.responses, read.reader.reader, columns, lagged=read.reader, long=read.long),
        names=names,
        penalized=penalized,
        starts=sample.starts(layout, person_effect),
    )


def _require_room_for_sigma(layout: ChainLayout, n_waves: int) -> None:
    """Refuse a person effect where the other parameters already give any table of the waves that there are."""
    ratios = [term.predictors for term in layout.terms if term.span == 1]
    n_ratios = len(set(np.concatenate([[ZERO], *ratios]).tolist()) - {ZERO})
    fills_a_pair = n_ratios >= (layout.n_states - 1) ** 2
    if n_waves < 2 or (n_waves == 2 and fills_a_pair):
        raise ModelError(
            f"No subject has answers that span more than {n_waves} wave{'s' * (n_waves > 1)}, so the data cannot tell "
            "a person effect from the rest of the model. Leave out person_effect=."
        )
