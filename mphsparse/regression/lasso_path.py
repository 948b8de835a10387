"""A warm-started path of L1 penalties, and the choice of one (Evans and Forcina 2013, section 5)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mphsparse.data.frames import as_counts, locate
from mphsparse.data.partitions import Partitions
from mphsparse.errors import ModelError, SeparationError, require_choice, require_count
from mphsparse.optimize.status import Status
from mphsparse.regression.solver import Estimate, Regression, first_estimate, maximize
from mphsparse.regression.subjects import Subjects
from mphsparse.runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class Lasso:
    """Maximize the log-likelihood less strength * sum of weight * |beta|. Covariates are not standardized.

    `strength` is a number, a list of them, or None for `n_strengths` of them, from the least that sets every penalized
    parameter to zero down to a thousandth of it. Among several, `select` chooses by "bic" or by "cv" in `folds` folds.

    `weights` is one number a parameter, or a mapping from some names. By default slopes have weight one and intercepts
    zero; without covariates, interactions have weight one. `adaptive` divides each weight by the size of the
    unpenalized estimate, raised to that power (True is 1).
    """

    strength: Any = None
    weights: Any = None
    adaptive: float = False
    select: str = "bic"
    folds: int = 5
    n_strengths: int = 30
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("select", self.select, ("bic", "cv"))
        for name, least in ("folds", 2), ("n_strengths", 1), ("seed", 0):
            require_count(name, getattr(self, name), least)
        if as_counts(self.adaptive, "adaptive=").ndim:
            raise ModelError(f"adaptive= is True or one power, not {self.adaptive!r}.")
        if self.strength is not None:
            object.__setattr__(self, "strength", np.unique(as_counts(self.strength, "The strengths"))[::-1])
            if not len(self.strength):
                raise ModelError("strength= is an empty list.")

    def weights_for(self, names: Sequence[Any], default: Floats) -> Floats:
        """The weight of each parameter, before any adaptation."""
        weights = default.copy()
        if isinstance(self.weights, Mapping) or hasattr(self.weights, "items"):
            for name, weight in self.weights.items():
                if (weight := as_counts(weight, "The lasso's weights")).ndim:
                    raise ModelError(f"The weight of {name!r} must be one number.")
                weights[locate(name, list(names), "parameter", ModelError)] = weight
        elif (
            self.weights is not None
            and (weights := as_counts(self.weights, "The lasso's weights")).shape != default.shape
        ):
            raise ModelError(f"There are {weights.size} weights for {len(names)} parameters.")
        if not weights.any():
            raise ModelError("No parameter is penalized. Give some a positive weight with Lasso(weights=).")
        return weights


@dataclass(frozen=True, eq=False)
class Path:
    """The estimates at falling strengths. `held_out` is the cross-validated log-likelihood, one row a fold."""

    strengths: Floats
    weights: Floats
    estimates: list[Estimate]
    bic: Floats
    held_out: Floats | None
    chosen: int


def _has_weight(subjects: Subjects) -> bool:
    return subjects.weights is not None and bool(subjects.weights.any())


def solve_path(
    problem: Regression, rows: Partitions, tables: Sequence[Floats], lasso: Lasso, weights: Floats, max_iter: int,
    progress: Callable[[float], object], survey: bool,
) -> Path:  # fmt: skip
    """Fit the path, and choose. `rows` are the subjects before merging, from which folds are drawn."""
    several = (lasso.n_strengths if lasso.strength is None else len(lasso.strength)) > 1
    if several and lasso.select == "bic" and (survey or problem.total <= 1):
        raise ModelError(
            f"BIC needs the number of subjects, which {'survey weights' if survey else 'weights of so small a sum'} "
            "do not give. Pass Lasso(select='cv'), or one strength."
        )

    def adapted(problem: Regression) -> Floats:
        if not lasso.adaptive:
            return weights
        plain = maximize(problem, first_estimate(problem, tables), max_iter, progress)
        if plain.status is not Status.CONVERGED:
            raise ModelError(
                f"The adaptive lasso needs the unpenalized fit, which did not converge: {plain.status.value}."
            )
        return np.where(weights > 0, weights / np.abs(plain.beta) ** float(lasso.adaptive), 0.0)

    def along(problem: Regression, weights: Floats, strengths: Any) -> tuple[Floats, list[Estimate]]:
        estimate, found = first_estimate(problem, tables, weights > 0), []
        if strengths is None:
            if estimate.beta[weights > 0].any():
                raise ModelError("With every penalized parameter at zero there is no distribution. Give strength=.")
            estimate = maximize(problem, estimate, max_iter, progress, np.where(weights > 0, np.inf, 0.0))
            largest = (np.abs(problem.R.T @ estimate.sums.score) / weights)[weights > 0].max()
            strengths = largest * (1 + 1e-6) * np.geomspace(1, 1e-3, lasso.n_strengths)
        for strength in strengths:
            estimate = maximize(problem, estimate, max_iter, progress, np.nan_to_num(strength * weights, posinf=np.inf))
            found.append(estimate)
        return strengths, found

    final = adapted(problem)
    strengths, estimates = along(problem, final, lasso.strength)
    bic = np.array([-2 * e.sums.loglik + np.count_nonzero(e.beta) * np.log(problem.total) for e in estimates])
    held_out, loss = None, bic
    if lasso.select == "cv" and len(strengths) > 1:
        scores = []
        for fold in range(lasso.folds):
            train, test = (
                replace(
                    problem,
                    data=rows.derive(Subjects.fold, fold, lasso.folds, lasso.seed, held, not survey, numbered=True),
                )
                for held in (False, True)
            )
            train = replace(train, n_units=sum(train.data.map(len)))
            if not any(train.data.map(_has_weight)):
                raise ModelError("One fold holds all the data: there are too few rows or clusters to cross-validate.")
            try:
                fits = along(train, adapted(train), strengths * (1 - 1 / lasso.folds))[1]
            except SeparationError as error:
                raise SeparationError(f"Cross-validation fails without fold {fold + 1}. {error}") from None
            scores.append([test.sums(problem.R @ fit.beta, information=False).loglik for fit in fits])
        held_out = np.array(scores)
        loss = -held_out.sum(axis=0)
    converged = np.array([estimate.status is Status.CONVERGED for estimate in estimates])
    return Path(strengths, final, estimates, bic, held_out, int(np.argmin(np.where(converged, loss, np.inf))))
