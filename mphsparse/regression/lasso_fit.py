"""The result of an L1-penalized regression."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.errors import ModelError
from mphsparse.optimize.status import Status
from mphsparse.regression.lasso_path import Path
from mphsparse.regression.regression_fit import RegressionFit
from mphsparse.results.summary import Summary, number
from mphsparse.runtime.arrays import Floats

_NO_ERRORS = "Penalized estimates have no standard errors. Refit the chosen terms on new data."


@dataclass(frozen=True, eq=False, repr=False)
class LassoFit(RegressionFit):
    """The fit at the chosen strength, and the path. Penalized estimates have no standard errors: those are NaN."""

    _path: Path

    @property
    def strength(self) -> float:
        """The chosen strength."""
        return float(self._path.strengths[self._path.chosen])

    @property
    def penalties(self) -> Any:
        """The penalty on each parameter at that strength."""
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
    def path(self) -> Any:
        """The parameters at each strength."""
        index = pd.Index(self._path.strengths, name="strength")
        return pd.DataFrame([estimate.beta for estimate in self._path.estimates], index, list(self._problem.names))

    @property
    def criteria(self) -> Any:
        """At each strength: loglik, n_params, bic, converged, and after cross-validation the held-out loglik."""
        path = self._path
        rows = [(e.sums.loglik, np.count_nonzero(e.beta), e.status is Status.CONVERGED) for e in path.estimates]
        frame = pd.DataFrame(rows, self.path.index, ["loglik", "n_params", "converged"]).assign(
            bic=np.nan if self._sample.survey else path.bic
        )
        return frame if path.held_out is None else frame.assign(held_out=path.held_out.sum(axis=0))

    def at(self, strength: float) -> "LassoFit":
        """The fit at another strength of the path."""
        wanted = float(strength) if isinstance(strength, Real) else np.nan
        if not len(found := np.flatnonzero(np.isclose(self._path.strengths, wanted, rtol=1e-9, atol=0))):
            raise ModelError(f"The strength {strength!r} is not on the path. See fit.path.index.")
        return replace(self, _estimate=self._path.estimates[found[0]], _path=replace(self._path, chosen=int(found[0])))

    def wald_test(self, hypothesis: Any, value: Any = 0.0) -> Any:
        """Refused, for want of standard errors."""
        raise ModelError(_NO_ERRORS)

    def _in_gamma(self, cov_type: str) -> Floats:
        return np.full_like(self._problem.R, np.nan)

    @property
    def _goodness(self) -> tuple[float, int, str]:
        return np.nan, 0, "a penalized fit has no chi-squared test"

    def _warnings(self) -> dict[str, str]:
        notes = super()._warnings()
        if self.converged and (failed := int((~self.criteria["converged"]).sum())):
            notes["convergence"] = f"The fit did not converge at {failed} other strengths, which could not be chosen."
        return notes

    @property
    def notes(self) -> dict[str, str]:
        return {**super().notes, "bse": _NO_ERRORS}

    def summary(self, alpha: float = 0.05) -> Summary:
        """The data, the chosen strength, and the parameters that are not zero."""
        how = "given" if len(self._path.strengths) == 1 else "by BIC" if self._path.held_out is None else "by CV"
        facts = [
            *self._facts(),
            ("Strength", f"{self.strength:.4g}, {how}"),
            ("Zero parameters", number(int((self.params == 0).sum()))),
        ]
        rows = [
            [str(name), number(value), number(self.penalties[name])] for name, value in self.params.items() if value
        ]
        return Summary(
            "Penalized Marginal Regression Results",
            facts,
            [[["", "coef", "penalty"], *rows]],
            list(self.notes.values()),
        )
