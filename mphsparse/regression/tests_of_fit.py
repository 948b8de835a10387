"""The methods by which a regression on grouped covariates can be tested against a free multinomial for each group."""

from dataclasses import dataclass, replace

import numpy as np

from mphsparse.data.partitions import Partitions
from mphsparse.errors import MphError
from mphsparse.inference import bootstrap
from mphsparse.inference.calibration import Offer
from mphsparse.inference.sparse_cells import CellTests
from mphsparse.optimize.status import Status
from mphsparse.regression import solver
from mphsparse.regression.likelihood import RegressionLikelihood
from mphsparse.regression.saturated import free_loglik
from mphsparse.regression.subjects import Subjects
from mphsparse.regression.whitened_problem import Estimate, Regression
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import require_memory

_OPERATIONS_PER_CELL = 100  # of a refit
_MOST_STEPS = 100  # of a refit, which starts at the truth


@dataclass(frozen=True, eq=False)
class GroupedTests:
    """The estimate `beta` of a problem, whose subjects are also given as `groups`: one unit a covariate pattern."""

    problem: Regression[RegressionLikelihood]
    beta: Floats
    groups: Subjects

    def offers(self, g2: float, df: int) -> dict[str, Offer]:
        """The tests in order of preference."""
        observed = self.observed()
        sizes = observed.sum(axis=1)
        probabilities = self.probabilities(self.beta)
        m = probabilities * sizes[:, None]

        def x2() -> float:
            return float(np.sum((observed - m)[m > 0] ** 2 / m[m > 0]))

        def refit(rng: np.random.Generator) -> tuple[float, Floats] | None:
            drawn = self._with_counts(rng.multinomial(bootstrap.sample_sizes(sizes), probabilities))
            found = self._solve(drawn)
            if found is None:
                return None
            own_g2 = max(0.0, 2 * (free_loglik(drawn) - found.sums.loglik))
            return own_g2, (self.probabilities(found.beta) * sizes[:, None]).ravel()

        return CellTests(
            g2, x2, df, m.ravel(), refit if bootstrap.are_whole(sizes) else None, _OPERATIONS_PER_CELL * m.size
        ).offers()

    def observed(self) -> Floats:
        """Groups x cells."""
        n_cells = self.problem.likelihood.link.n_cells
        require_memory(40 * len(self.groups) * n_cells, f"The fitted counts of {len(self.groups):,} covariate patterns")
        observed = np.zeros((len(self.groups), n_cells))
        observed[self.groups.unit_of_each_entry, self.groups.outcomes] = self.groups.weights
        return observed

    def probabilities(self, beta: Floats) -> Floats:
        """Groups x cells."""
        likelihood = self.problem.likelihood

        def of_chunk(start: int, stop: int) -> list[Floats]:
            return [likelihood.chunk(self.groups, start, stop, self.problem.R @ beta, "probabilities").probabilities.T]

        found = np.vstack(likelihood.over_chunks(self.groups, of_chunk, width=likelihood.link.n_cells) or [])
        return found / found.sum(axis=1, keepdims=True)

    def _with_counts(self, counts: Floats) -> Subjects:
        units, outcomes = np.nonzero(counts)
        ptr = np.searchsorted(units, np.arange(len(counts) + 1))
        return replace(self.groups, outcomes=outcomes, weights=counts[units, outcomes].astype(float), ptr=ptr)

    def _solve(self, drawn: Subjects) -> Estimate | None:
        problem = self.problem.on(Partitions([drawn]))
        start = Estimate(self.beta, problem.sums(problem.R @ self.beta), Status.ITERATION_LIMIT)
        try:
            found = solver.maximize(problem, start, _MOST_STEPS, lambda _: None)
        except MphError:  # the sample is separated
            return None
        return found if found.converged else None
