"""The result of fitting a product model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.errors import listing, require_choice
from mphsparse.inference.chi_squared import Test, chi2_pvalue
from mphsparse.inference.residuals import residuals
from mphsparse.latent.covariance import KINDS, Covariance, generically_identified
from mphsparse.latent.multistart import Search, SearchResult
from mphsparse.latent.product_model import ProductModel
from mphsparse.latent.solver import MOST_DENSE, TOLERANCE
from mphsparse.results.base import Result
from mphsparse.results.parameters import estimate_frame, square_frame
from mphsparse.results.summary import Summary, count, number, parameter_rows, test_rows
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.runtime.threads import serial_and_quiet


@dataclass(frozen=True, eq=False, repr=False)
class ProductEstimates(Result):
    """What `ProductFit` and `LatentClassFit` share. `params` are the probabilities, and then any coefficients."""

    _found: SearchResult
    _search: Search

    @property
    def _likelihood(self) -> Any:
        return self._found.best.likelihood

    @cached_property
    def _x(self) -> Floats:
        return self._found.best.parameters(self._found.best.at.x)

    @property
    def converged(self) -> bool:
        """Whether Haberman's eq. 1.10 and 1.11 hold, to 1e-8 relative."""
        return self._found.best.converged

    @property
    def is_maximum(self) -> bool | None:
        """Whether his Theorem 2 finds no saddle. None above 3,000 probabilities, and without convergence."""
        return self._found.best.is_maximum

    @property
    def n_iter(self) -> int:
        """The iterations of the best start. One is a Newton step, or three functional steps with extrapolation."""
        return len(self._found.best.history) - 1

    @property
    def history(self) -> Floats:
        """The largest error in the optimality conditions at each iteration, in units of its tolerance."""
        return np.array(self._found.best.history)

    @property
    def optima(self) -> Any:
        """The distinct maxima that the continued starts reached, and how many reached each."""
        return pd.DataFrame(list(self._found.optima), columns=["loglik", "starts"])

    @property
    def loglik(self) -> float:
        """The sum of count times log probability."""
        return self._found.best.at.loglik

    @property
    def nobs(self) -> float:
        """The sum of the counts."""
        return float(self._likelihood.counts.sum())

    @property
    def n_params(self) -> int:
        """The number of free parameters, those on the boundary included."""
        return self._likelihood.simplices.dimension + self._likelihood.n_free

    @property
    def aic(self) -> float:
        """-2 loglik + 2 n_params."""
        return -2 * self.loglik + 2 * self.n_params

    @property
    def bic(self) -> float:
        """-2 loglik + n_params log n."""
        return -2 * self.loglik + self.n_params * float(np.log(self.nobs))

    @property
    def adjusted_bic(self) -> float:
        """As `bic`, with (n + 2) / 24 for n (Sclove 1987)."""
        return -2 * self.loglik + self.n_params * float(np.log((self.nobs + 2) / 24))

    @cached_property
    @serial_and_quiet
    def _log_fitted(self) -> Floats:
        return self._likelihood.log_fitted(self._x)

    @property
    @serial_and_quiet
    def g2(self) -> float:
        """The likelihood-ratio statistic (eq. 3.34), against a free multinomial in each sample."""
        y = self._likelihood.counts
        return max(0.0, 2 * float(y[y > 0] @ (np.log(y[y > 0]) - self._log_fitted[y > 0])))

    @property
    @serial_and_quiet
    def x2(self) -> float:
        """Pearson's statistic (eq. 3.35)."""
        y = self._likelihood.counts
        return max(0.0, float(y[y > 0] @ np.expm1(np.log(y[y > 0]) - self._log_fitted[y > 0])))

    @cached_property
    @serial_and_quiet
    def df(self) -> int:
        """The observable cells that the restrictions allow, less the samples and `n_params`."""
        likelihood = self._likelihood
        cells = likelihood.n_possible(likelihood.simplices.support) or likelihood.n_cells
        return cells - likelihood.n_samples - self.n_params

    @property
    @serial_and_quiet
    def df_adjusted(self) -> int | None:
        """Eq. 3.37: without the cells and the parameters that are estimated as zero. None if too many to count."""
        cells = self._likelihood.n_possible(self._x)
        return None if cells is None else cells - self._likelihood.n_samples - self._found.best.face.dimension

    @property
    def pvalue(self) -> float:
        """The p-value of `g2` on `df`; NaN if that is negative."""
        return chi2_pvalue(self.g2, self.df)

    @cached_property
    def _on_boundary(self) -> Bools:
        simplices = self._likelihood.simplices
        pi = self._x[: len(simplices.names)]
        return ((pi == 0) | (pi > 1 - 1e-14)) & simplices.varies

    @property
    def boundary(self) -> list[Any]:
        """The probabilities estimated as 0 or 1. They have no standard error, and the others' hold them fixed."""
        return [self._likelihood.simplices.names[h] for h in np.flatnonzero(self._on_boundary)]

    @cached_property
    @serial_and_quiet
    def _observed(self) -> Covariance:
        return Covariance.of(self._found.best, "observed")

    @cached_property
    @serial_and_quiet
    def identified(self) -> bool | None:
        """Whether the model is locally identified (section 3.1), at the fit and, if it is small, at a random point.
        None above 3,000 probabilities."""
        if self.df < 0 or not generically_identified(self._likelihood):
            return False
        return None if self._likelihood.simplices.size > MOST_DENSE else not self._observed.flat.shape[1]

    def _reported(self) -> tuple[Floats, Sequence[Any]]:
        """The matrix from the free numbers to their coefficients, and the names of those."""
        return np.eye(0), []

    def _root(self, kind: str) -> Floats:
        """R, with the covariance R R'. A row is NaN where there is no standard error."""
        require_choice("information", kind, KINDS)
        found = self._observed if kind == "observed" else Covariance.of(self._found.best, kind)
        root, H = found.root(self._reported()[0]), len(self._on_boundary)
        root[:H][self._on_boundary] = np.nan
        return root

    @cached_property
    def _values(self) -> Any:
        (B, names), own = self._reported(), self._likelihood.simplices.names
        values = np.append(self._x[: len(own)], B @ self._x[len(own) :])
        return pd.Series(values, pd.Index([*own, *names], tupleize_cols=False), name="estimate")

    @property
    def params(self) -> Any:
        """The estimates."""
        return self._values.copy()

    @serial_and_quiet
    def _parameters(self) -> tuple[Floats, Floats, Sequence[Any]]:
        return self._values.to_numpy(), (self._root("observed") ** 2).sum(axis=1), self._values.index

    @serial_and_quiet
    def cov_params(self, information: str = "observed") -> Any:
        """Eq. 3.30, from the "observed" or the "expected" information, or the "outer" products of the scores."""
        root = self._root(information)
        return square_frame(root @ root.T, self._values.index)

    @serial_and_quiet
    def estimate(self, information: str = "observed", alpha: float = 0.05) -> Any:
        """A data frame of estimate, se, lower and upper for `params`, from that information. See `cov_params`."""
        return estimate_frame(
            self._values.to_numpy(), (self._root(information) ** 2).sum(axis=1), self._values.index, alpha
        )

    def warnings(self) -> dict[str, str]:
        """The notes that are also issued as warnings."""
        notes = {}
        if not self.converged:
            notes["convergence"] = (
                f"The fit did not converge in {self.n_iter} iterations: the likelihood equations are off by "
                f"{self.history[-1] * TOLERANCE:.1e}, so its statistics are not reliable. Raise max_iter= or starts=."
            )
        elif self.is_maximum is False:
            notes["convergence"] = "The fit is a saddle point and no maximum. Raise starts=."
        elif self.identified is False:
            notes["identified"] = (
                "The model is not identified: other values of the parameters give the same fit. Such parameters have "
                "no standard error, and df is too low. Restrict the model."
            )
        return notes

    @property
    def notes(self) -> dict[str, str]:
        """What a reader of this fit must know, by topic."""
        notes = self.warnings()
        if self.boundary:
            notes["boundary"] = f"Estimated as 0 or 1, and so without a standard error: {listing(self.boundary)}."
        if len(self._found.optima) > 1:
            notes["optima"] = (
                f"The starts reached {len(self._found.optima)} distinct maxima; this is the best. See fit.optima."
            )
        if self._found.n_failed:
            notes["starts"] = f"{self._found.n_failed} of the starts reached no maximum."
        if self._likelihood.simplices.size > MOST_DENSE:
            notes["size"] = f"With more than {MOST_DENSE:,} probabilities, saddles and identification are not checked."
        if self.df < 0:
            notes["df"] = "There are more parameters than the cells can determine, so there is no p-value."
        if int((self._log_fitted >= np.log(5)).sum()) * 5 < self._likelihood.n_cells * 4 and self.df > 0:
            notes["sparse"] = (
                "The table is too sparse for the chi-squared approximation: many fitted counts are below 5."
            )
        return notes

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("No. observations", count(self.nobs)),
            ("Free parameters", number(self.n_params)),
            ("Df, by eq. 3.37", "not counted" if self.df_adjusted is None else number(self.df_adjusted)),
            ("Converged", f"{self.converged}, {self.n_iter} iterations"),
            (
                "Starts at the best",
                f"{self._found.optima[0][1] * self.converged if self._found.optima else 0} of {self._search.starts}",
            ),
            ("Log-likelihood", number(self.loglik, 3)),
            ("AIC", number(self.aic, 3)),
            ("BIC", number(self.bic, 3)),
            ("Adjusted BIC", number(self.adjusted_bic, 3)),
        ]

    _title = "Product Model Results"

    @serial_and_quiet
    def summary(self, alpha: float = 0.05) -> Summary:
        """How the fit went, the tests, the parameters and the notes."""
        tests = [("Likelihood ratio G2", Test.of(self.g2, self.df)), ("Pearson X2", Test.of(self.x2, self.df))]
        large = self._likelihood.simplices.size > MOST_DENSE
        tables = [test_rows(tests), *([] if large else [parameter_rows(self.params_frame(alpha), alpha)])]
        return Summary(self._title, self._facts(), tables, list(self.notes.values()))


@dataclass(frozen=True, eq=False, repr=False)
class ProductFit(ProductEstimates):
    """A `ProductModel` fitted to counts."""

    @property
    def model(self) -> ProductModel:
        """The model."""
        return self._likelihood.model

    @property
    def fitted(self) -> Any:
        """The fitted count of each observed cell."""
        return pd.Series(np.exp(self._log_fitted), pd.Index(self.model.cells, tupleize_cols=False), name="fitted")

    @serial_and_quiet
    def residuals(self, kind: str = "pearson") -> Any:
        """The "raw", "pearson" or "deviance" residuals of the observed cells."""
        require_choice("kind", kind, ("raw", "pearson", "deviance"))
        return pd.Series(
            residuals(kind, self._likelihood.counts, self.fitted.to_numpy(), self.fitted.to_numpy),
            self.fitted.index,
            name=kind,
        )

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r}: G2 {self.g2:.4f}, df {self.df}{'' if self.converged else ', NOT CONVERGED'}>"
