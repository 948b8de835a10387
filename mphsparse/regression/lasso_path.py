"""A warm-started path of L1 penalties, and the choice of one (Evans and Forcina 2013, section 5)."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.data.frames import as_counts, locate
from mphsparse.data.partitions import Partitions
from mphsparse.errors import ModelError, SeparationError, require_choice, require_count
from mphsparse.regression.protocols import Units, weights_of
from mphsparse.regression.solver import Report, first_estimate, maximize
from mphsparse.regression.whitened_problem import Estimate, Regression
from mphsparse.runtime.arrays import Floats

# The default path begins this share above the strength at which the first parameter leaves zero, so that rounding
# cannot free it there.
_ABOVE_THRESHOLD = 1e-6
# It ends at this share of its first strength. A longer path comes nearer to the plain fit, but has wider gaps.
_PATH_END = 1e-3
_LARGEST_COUNT = 2.0**62  # that a 64-bit integer holds with room to spare


@dataclass(frozen=True, eq=False)
class Lasso:
    """An L1 penalty, for the `penalty=` of `regress`, `regress_arrays` and `lasso`.

    The fit maximizes the log-likelihood less strength * sum(weight * abs(beta)), which sets some parameters exactly to
    zero. The log-likelihood is the sum over the subjects, not their mean. Covariates are not standardized: write
    ``scale(x)`` in the formula for that.

    Parameters
    ----------
    strength : float or array-like of float, optional
        One strength, or several from which `select` chooses. By default there are `n_strengths`, evenly spaced in
        logs, from the least that sets every penalized parameter to zero down to a thousandth of it.
    weights : array-like, mapping or pandas.Series, optional
        One non-negative weight for each parameter, or the weights of some parameters by name. By default slopes have
        weight one and intercepts zero. Without covariates, interactions have weight one and logits zero. In
        `regress_arrays` every parameter has weight one.
    adaptive : bool or float, default False
        Divide each weight by the size of the unpenalized estimate, raised to this power. True is the power 1.
    select : {"bic", "cv"}, default "bic"
        How one of several strengths is chosen: by the least BIC, which counts the parameters that are not zero, or by
        the highest cross-validated log-likelihood. Survey weights need "cv".
    folds : int, default 5
        The number of folds in the cross-validation, at least 2. A cluster is never divided among folds.
    n_strengths : int, default 30
        The length of the path, if `strength` is not given.
    seed : int, default 0
        The seed from which the folds are drawn.

    Raises
    ------
    MphError
        If a strength or the power is negative or not finite, or another option is out of its range.

    Examples
    --------
    The odds of y are 10/30 where x is 0, and 30/10 where it is 1. A strength of 5 moves five subjects in each group
    towards the other, to 15/25 and 25/15. A strength above 10 leaves no slope.

    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[30, 10], [10, 30]], names=["x", "y"], levels=[0, 1])
    >>> fit = mph.regress(table, {mph.logits("y"): "x"}, penalty=mph.Lasso(5))
    >>> fit.params.round(4).tolist()  # log(15/25) and 2 log(25/15)
    [-0.5108, 1.0217]
    >>> float(mph.regress(table, {mph.logits("y"): "x"}, penalty=mph.Lasso(11)).params.iloc[1])
    0.0
    """

    strength: ArrayLike | None = None
    weights: ArrayLike | Mapping[Any, float] | pd.Series | None = None
    adaptive: float = False
    select: Literal["bic", "cv"] = "bic"
    folds: int = 5
    n_strengths: int = 30
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("select", self.select, ("bic", "cv"))
        require_count("folds", self.folds, least=2)
        require_count("n_strengths", self.n_strengths)
        require_count("seed", self.seed, least=0)
        if as_counts(self.adaptive, "adaptive=").ndim:
            raise ModelError(f"adaptive= is True or one power, not {self.adaptive!r}.")
        if self.strength is not None:
            falling = np.unique(as_counts(self.strength, "The strengths"))[::-1]
            if not len(falling):
                raise ModelError("strength= is an empty list.")
            object.__setattr__(self, "strength", falling)

    def weights_for(self, names: Sequence[Hashable], default: Floats) -> Floats:
        """The weight of each parameter of a model, before any adaptation.

        Parameters
        ----------
        names : sequence
            The names of the parameters, in order.
        default : numpy.ndarray
            The weight of each parameter where `weights` gives none.

        Returns
        -------
        numpy.ndarray
            One weight for each name.

        Raises
        ------
        ModelError
            If `weights` has an unknown name or the wrong length, or if no weight is positive.

        Examples
        --------
        >>> import mphsparse as mph
        >>> import numpy as np
        >>> penalty = mph.Lasso(weights={"age": 2})
        >>> penalty.weights_for(["Intercept", "age", "sex"], np.array([0.0, 1.0, 1.0])).tolist()
        [0.0, 2.0, 1.0]
        """
        if self.weights is None:
            weights = default.copy()
        elif hasattr(self.weights, "items"):  # a mapping or a series
            weights = _with_named_weights(default, list(names), self.weights)
        else:
            weights = as_counts(self.weights, "The lasso's weights")
            if weights.shape != default.shape:
                raise ModelError(f"There are {weights.size} weights for {len(names)} parameters.")
        if not weights.any():
            raise ModelError("No parameter is penalized. Give some a positive weight with Lasso(weights=).")
        return weights


def _with_named_weights(default: Floats, names: list[Hashable], named: Any) -> Floats:
    """A copy of the default weights, with those that a mapping or a series names in their places."""
    weights = default.copy()
    for name, value in named.items():
        weight = as_counts(value, "The lasso's weights")
        if weight.ndim:
            raise ModelError(f"The weight of {name!r} must be one number.")
        weights[locate(name, names, "parameter", ModelError)] = weight
    return weights


@dataclass(frozen=True, eq=False)
class Path:
    """The estimates at falling strengths, and the choice among them."""

    strengths: Floats
    weights: Floats  # of the parameters, after any adaptation
    estimates: list[Estimate]  # one for each strength
    bic: Floats  # one for each strength
    held_out: Floats | None  # folds x strengths: the log-likelihood of each fold, under the fit to the others
    chosen: int


@dataclass(frozen=True, eq=False)
class _PathSolver:
    """What the path of the whole sample and those of the cross-validation have in common."""

    lasso: Lasso
    weights: Floats  # before any adaptation
    starts: Sequence[Floats]
    max_iter: int
    progress: Report

    def adapted_weights(self, problem: Regression) -> Floats:
        """The weights; for the adaptive lasso, divided by a power of this problem's unpenalized estimates."""
        if not self.lasso.adaptive:
            return self.weights
        plain = maximize(problem, first_estimate(problem, self.starts), self.max_iter, self.progress)
        if not plain.converged:
            raise ModelError(
                f"The adaptive lasso needs the unpenalized fit, which did not converge: {plain.status.value}."
            )
        sizes = np.abs(plain.beta) ** float(self.lasso.adaptive)
        return np.where(self.weights > 0, self.weights / sizes, 0.0)

    def start(self, problem: Regression, weights: Floats) -> Estimate:
        """Starting values, with the penalized parameters at zero if that gives every subject a distribution."""
        return first_estimate(problem, self.starts, zero=weights > 0)

    def null_fit(self, problem: Regression, weights: Floats) -> Estimate:
        """The maximum with every penalized parameter at zero."""
        penalized = weights > 0
        start = self.start(problem, weights)
        if start.beta[penalized].any():
            raise ModelError("With every penalized parameter at zero there is no distribution. Give strength=.")
        return maximize(problem, start, self.max_iter, self.progress, np.where(penalized, np.inf, 0.0))

    def follow(self, problem: Regression, weights: Floats, strengths: Floats, start: Estimate) -> list[Estimate]:
        """The estimate at each strength, each begun from the one before."""
        estimates = []
        estimate = start
        for strength in strengths:
            # An adapted weight is infinite where the plain estimate is zero. At strength zero it costs nothing.
            penalty = np.nan_to_num(strength * weights, nan=0.0, posinf=np.inf)
            estimate = maximize(problem, estimate, self.max_iter, self.progress, penalty)
            estimates.append(estimate)
        return estimates

    def held_out_logliks(
        self,
        problem: Regression,
        rows: Partitions,
        strengths: Floats,
        fold: int,
        survey: bool,
    ) -> list[float]:
        """The log-likelihood of one fold at each strength, under the fit to the other folds."""
        n_folds = self.lasso.folds

        def subjects(held_out: bool) -> Partitions:
            split_counts = not survey  # a survey weight belongs to one subject
            return rows.derive(_fold, fold, n_folds, self.lasso.seed, held_out, split_counts, numbered=True)

        train = problem.on(subjects(held_out=False))
        test = replace(problem, data=subjects(held_out=True))
        if not any(train.data.map(_has_weight)):
            raise ModelError("One fold holds all the data: there are too few rows or clusters to cross-validate.")

        scaled = strengths * (1 - 1 / n_folds)  # as the log-likelihood shrinks with the sample
        try:
            weights = self.adapted_weights(train)
            fits = self.follow(train, weights, scaled, self.start(train, weights))
        except SeparationError as error:
            raise SeparationError(f"Cross-validation fails without fold {fold + 1}. {error}") from None
        return [test.sums(problem.R @ fit.beta, information=False).loglik for fit in fits]


def solve_path(
    problem: Regression,
    rows: Partitions,
    starts: Sequence[Floats],
    lasso: Lasso,
    weights: Floats,
    max_iter: int,
    progress: Report,
    survey: bool,
) -> Path:
    """Fit the path, and choose. `rows` are the subjects before merging, from which folds are drawn."""
    has_choice = (lasso.n_strengths if lasso.strength is None else np.size(lasso.strength)) > 1
    if has_choice and lasso.select == "bic":
        _require_sample_size(problem, survey)
    solver = _PathSolver(lasso, weights, starts, max_iter, progress)

    adapted = solver.adapted_weights(problem)
    if lasso.strength is None:
        start = solver.null_fit(problem, adapted)
        strengths = _default_strengths(problem, start, adapted, lasso.n_strengths)
    else:
        start = solver.start(problem, adapted)
        strengths = np.asarray(lasso.strength)
    estimates = solver.follow(problem, adapted, strengths, start)

    bic = np.array([_bic(problem, estimate) for estimate in estimates])
    if has_choice and lasso.select == "cv":
        folds = range(lasso.folds)
        held_out = np.array([solver.held_out_logliks(problem, rows, strengths, fold, survey) for fold in folds])
        loss = -held_out.sum(axis=0)
    else:
        held_out = None
        loss = bic

    converged = [estimate.converged for estimate in estimates]
    chosen = int(np.argmin(np.where(converged, loss, np.inf)))
    return Path(strengths=strengths, weights=adapted, estimates=estimates, bic=bic, held_out=held_out, chosen=chosen)


def _require_sample_size(problem: Regression, survey: bool) -> None:
    """Refuse BIC where the total weight is not a number of subjects."""
    if survey or problem.total <= 1:
        weights = "survey weights" if survey else "weights of so small a sum"
        raise ModelError(
            f"BIC needs the number of subjects, which {weights} do not give. Pass Lasso(select='cv'), or one strength."
        )


def _default_strengths(problem: Regression, null_fit: Estimate, weights: Floats, n_strengths: int) -> Floats:
    """From the least strength that keeps the null fit: a parameter stays at zero while |score| <= strength * weight."""
    score = problem.R.T @ null_fit.sums.score
    threshold = (np.abs(score) / weights)[weights > 0].max()
    return threshold * (1 + _ABOVE_THRESHOLD) * np.geomspace(1, _PATH_END, n_strengths)


def _bic(problem: Regression, estimate: Estimate) -> float:
    """The BIC that counts the parameters which are not zero."""
    return -2 * estimate.sums.loglik + np.count_nonzero(estimate.beta) * np.log(problem.total)


def _fold(units: Units, part: int, fold: int, n_folds: int, seed: int, held_out: bool, split: bool) -> Units:
    """One fold of a cross-validation, or the rest. With `split` whole counts are divided; clusters never are."""
    if units.clusters is not None:
        units = units.unmerged()  # so that each weight has its cluster
    rng = np.random.default_rng([seed, part])
    weights = weights_of(units)
    if units.clusters is not None:  # by a hash, so that a cluster has one fold in every partition
        hashes = pd.util.hash_array(pd.util.hash_array(np.asarray(units.clusters)) + np.uint64(seed))
        inside = weights * (hashes % np.uint64(n_folds) == fold)
    elif split and ((weights == np.round(weights)) & (weights < _LARGEST_COUNT)).all():
        inside = rng.multinomial(weights.astype(np.int64), np.full(n_folds, 1 / n_folds))[:, fold].astype(float)
    else:
        inside = weights * (rng.integers(0, n_folds, len(weights)) == fold)
    return units.reweighted(inside if held_out else weights - inside).merged()


def _has_weight(units: Units) -> bool:
    return units.weights is not None and bool(units.weights.any())
