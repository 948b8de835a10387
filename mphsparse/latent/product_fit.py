"""The result of `fit` for a product model."""

from dataclasses import dataclass
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd

from mphsparse.data.row_map import LEFT_OUT, RowMap
from mphsparse.errors import ModelError, require_choice
from mphsparse.inference.residuals import residuals
from mphsparse.latent.covariance import Information
from mphsparse.latent.estimates import ProductEstimates
from mphsparse.latent.product_model import ProductModel
from mphsparse.results.parameters import index_of
from mphsparse.runtime.threads import serial_and_quiet


@dataclass(frozen=True, eq=False, repr=False)
class ProductFit(ProductEstimates):
    """A `ProductModel` fitted to counts. `fit` returns it.

    Its cells are not those of variables, so it takes no quantities. The rows of `influence` are its observed cells.
    """

    _n_dropped: float = 0.0

    @property
    def model(self) -> ProductModel:
        """The model."""
        return self._likelihood.model

    @property
    def n_dropped(self) -> float:
        return self._n_dropped

    @property
    def fitted(self) -> pd.Series:
        """The fitted count of each observed cell."""
        return pd.Series(np.exp(self._log_fitted), index_of(self.model.cells), name="fitted")

    @serial_and_quiet
    def residuals(self, kind: Literal["raw", "pearson", "deviance"] = "pearson") -> pd.Series:
        """Give the residuals of the observed cells.

        Parameters
        ----------
        kind : {"raw", "pearson", "deviance"}, default "pearson"
            y - m; that over the root of m; or the signed root of the cell's part in G2.

        Returns
        -------
        pandas.Series
            One residual a cell.
        """
        require_choice("kind", kind, ("raw", "pearson", "deviance"))
        fitted = self.fitted
        values = residuals(kind, self._likelihood.counts, fitted.to_numpy(), fitted.to_numpy)
        return pd.Series(values, fitted.index, name=kind)

    @property
    def _row_map(self) -> RowMap:
        counts = self._likelihood.counts
        return RowMap(index_of(self.model.cells), np.where(counts > 0, np.arange(len(counts)), LEFT_OUT), counts)

    def _linearize(self, quantity: Any, information: Information = "observed") -> NoReturn:
        raise ModelError(
            "A product model has no variables for a quantity to name. estimate() gives its parameters, and wald_test() "
            "takes equations in them."
        )

    def _require_comparable(self, other: "ProductFit") -> None:
        same_counts = np.array_equal(self._likelihood.counts, other._likelihood.counts)
        if not same_counts or not np.array_equal(self.model.samples, other.model.samples):
            raise ModelError("The two fits are not to the same counts, in the same order and samples.")

    @property
    def _title(self) -> str:
        return "Product Model Results"

    def __repr__(self) -> str:
        return self._repr(f"Fit of {self.model!r}: {self._verdict('G2')}")
