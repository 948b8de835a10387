"""The result of an L1-penalized regression."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mphsparse.errors import ModelError
from mphsparse.inference.information import InverseInformation
from mphsparse.linalg import dense
from mphsparse.optimize.status import Status
from mphsparse.regression.lasso_path import Path
from mphsparse.regression.regression_fit import Goodness, RegressionFit
from mphsparse.results.base import Estimable
from mphsparse.results.notes import Notes
from mphsparse.results.summary import Fact, Rows, number

_NO_ERRORS = "Penalized estimates have no standard errors. Refit the chosen terms on new data."
_SAME_STRENGTH = 1e-9  # relative, so that a strength copied from a printed path with ten digits is found
# Subjects' worth of information in a whitened direction. One subject gives about one, and an estimate that has run off
# leaves no more than the solver's tolerance.
_FLAT = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class LassoFit(RegressionFit):
    """A penalized regression at the chosen strength, with its path. `regress(..., penalty=)` and `lasso` return it.

    Penalized estimates have no standard errors. So `bse` is NaN, `is_maximum` and `identified` are None, and
    `wald_test`, `compare` and `influence` raise `ModelError`.

    Attributes
    ----------
    cov_type : str
        The covariance that the same data would have without a penalty. It is not used.
    """

    _path: Path

    @property
    def strength(self) -> float:
        """The chosen strength of the penalty."""
        return float(self._path.strengths[self._path.chosen])

    @property
    def penalties(self) -> pd.Series:
        """The penalty on each parameter: the chosen strength times its weight."""
        return pd.Series(self.strength * self._path.weights, list(self._problem.names), name="penalty")

    @property
    def objective(self) -> float:
        """The log-likelihood less the penalty."""
        return self.loglik - float((self.penalties * self.params.abs()).sum())

    @property
    def n_params(self) -> int:
        """The number of parameters that are not zero."""
        return int(np.count_nonzero(self._estimate.beta))

    @property
    def path(self) -> pd.DataFrame:
        """The parameters at each strength, one row a strength."""
        index = pd.Index(self._path.strengths, name="strength")
        return pd.DataFrame([estimate.beta for estimate in self._path.estimates], index, list(self._problem.names))

    @property
    def criteria(self) -> pd.DataFrame:
        """At each strength: loglik, n_params, bic, converged, and after cross-validation the held-out loglik."""
        path = self._path
        columns = {
            "loglik": [estimate.sums.loglik for estimate in path.estimates],
            "n_params": [np.count_nonzero(estimate.beta) for estimate in path.estimates],
            "converged": [estimate.status is Status.CONVERGED for estimate in path.estimates],
            "bic": np.nan if self._sample.survey else path.bic,
        }
        if path.held_out is not None:
            columns["held_out"] = path.held_out.sum(axis=0)
        return pd.DataFrame(columns, self.path.index)

    def at(self, strength: float) -> "LassoFit":
        """Move to another strength of the path, without fitting again.

        Parameters
        ----------
        strength : float
            One of `path.index`.

        Returns
        -------
        LassoFit
            The fit at that strength.
        """
        wanted = float(strength) if isinstance(strength, Real) else np.nan
        matches = np.flatnonzero(np.isclose(self._path.strengths, wanted, rtol=_SAME_STRENGTH, atol=0))
        if not len(matches):
            raise ModelError(f"The strength {strength!r} is not on the path. See fit.path.index.")
        chosen = int(matches[0])
        return replace(self, _estimate=self._path.estimates[chosen], _path=replace(self._path, chosen=chosen))

    # What a penalty rules out

    def wald_test(
        self,
        hypothesis: str | Sequence[str] | ArrayLike | Estimable,
        value: ArrayLike = 0.0,
        *,
        calibrated: bool = False,
    ) -> NoReturn:
        """Refuse a Wald test, since penalized estimates have no standard errors.

        Parameters
        ----------
        hypothesis : str, list of str, matrix, Quantity or list of Quantity
            Not used.
        value : float or array, default 0.0
            Not used.
        calibrated : bool, default False
            Not used.

        Raises
        ------
        ModelError
            Always.
        """
        raise ModelError(_NO_ERRORS)

    def _likelihood_ratio(self, other: RegressionFit) -> NoReturn:
        raise ModelError("compare() takes two unpenalized regression fits.")

    def _offer_tests(self) -> NoReturn:
        raise ModelError("A penalized fit has no test. Refit the chosen terms on new data.")

    def _offer_tests_against(self, other: RegressionFit) -> NoReturn:
        raise ModelError("test(against=) takes two unpenalized regression fits.")

    def _scores(self) -> NoReturn:
        raise ModelError(_NO_ERRORS)

    def _score_root(self) -> None:
        return None

    @property
    def _inverse(self) -> InverseInformation:
        size = len(self._estimate.beta)
        return InverseInformation(steep=np.full((size, 1), np.nan), flat=np.zeros((size, 0)))

    @property
    def _least_curvature(self) -> None:
        return None

    @property
    def _goodness(self) -> Goodness:
        return Goodness(why_not="a penalized fit has no chi-squared test")

    # Notes and summary

    def warnings(self) -> Notes:
        notes = super().warnings()
        n_failed = int((~self.criteria["converged"]).sum())
        if self.converged and n_failed:
            notes["convergence"] = f"The fit did not converge at {n_failed} other strengths, which could not be chosen."
        name = self._runaway() if self.converged and not self.boundary else None
        if name is not None:
            notes["boundary"] = (
                f"The likelihood is flat along the unpenalized {name!r}, whose estimate may be infinite: the data may "
                f"be separated.{self._advice_on_infinite(name) or ' Give it a weight with Lasso(weights=).'}"
            )
        return notes

    def _runaway(self) -> Any:
        """The unpenalized parameter that has most of a direction without information; None if there is none."""
        free = np.flatnonzero(~(self.penalties.to_numpy() > 0))
        if not len(free):
            return None
        columns = self._problem.R[:, free]
        basis, triangle = dense.decompose(np.linalg.qr, columns)
        _, observed = self._estimate.sums.information
        values, vectors = dense.decompose(np.linalg.eigh, basis.T @ observed @ basis)
        flattest = np.abs(values).argmin()
        if abs(values[flattest]) > _FLAT * self._problem.unit:
            return None
        moves = dense.decompose(np.linalg.solve, triangle, vectors[:, flattest]) * np.linalg.norm(columns, axis=0)
        return self._problem.names[free[np.abs(moves).argmax()]]

    def _remarks(self) -> Notes:
        return {**super()._remarks(), "bse": _NO_ERRORS}

    @property
    def _title(self) -> str:
        return "Penalized Marginal Regression Results"

    def _criteria_facts(self) -> list[Fact]:
        return [] if self._sample.survey else super()._criteria_facts()

    def _method_facts(self) -> list[Fact]:
        if len(self._path.strengths) == 1:
            how = "given"
        else:
            how = "by BIC" if self._path.held_out is None else "by CV"
        return [("Strength", f"{self.strength:.4g}, {how}"), ("Zero parameters", number(int((self.params == 0).sum())))]

    def _parameter_rows(self, alpha: float) -> Rows:
        """Those that are not zero."""
        rows: list[Any] = [["", "coef", "penalty"]]
        for (name, value), penalty in zip(self.params.items(), self.penalties, strict=True):
            if value:
                rows.append([str(name), number(value), number(penalty)])
        return rows
