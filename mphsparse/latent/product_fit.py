"""The result of `fit` for a product model."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from mphsparse.data.row_map import LEFT_OUT, RowMap
from mphsparse.errors import ModelError, require_choice
from mphsparse.inference.residuals import residuals
from mphsparse.latent.estimates import ProductEstimates
from mphsparse.latent.hidden_variables import HiddenVariable, summing_matrix
from mphsparse.latent.margins_at_fit import QuantityAtFit
from mphsparse.latent.product_model import ProductModel
from mphsparse.quantities.base import Quantity
from mphsparse.quantities.without_data import compile_without_data
from mphsparse.results.parameters import index_of
from mphsparse.runtime.threads import serial_and_quiet


@dataclass(frozen=True, eq=False, repr=False)
class ProductFit(ProductEstimates):
    """A `ProductModel` fitted to counts. `fit` returns it.

    It estimates functions of its parameters, and quantities of the variables of its model. The rows of `influence` are
    its observed cells.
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

    @property
    def _variables(self) -> list[HiddenVariable]:
        """What a quantity can name. A variable of the model hides a standard one of the same name."""
        model = self.model
        standard = [
            HiddenVariable.of_labels("cell", model.cells, model.observed),
            HiddenVariable.of_labels("sample", model.sample_names, model.samples[model.observed]),
        ]
        taken = [own.variable.name for own in model.hidden_variables]
        return [*model.hidden_variables, *(own for own in standard if own.variable.name not in taken)]

    def _quantity_at_fit(self, quantity: Quantity) -> QuantityAtFit:
        variables = self._variables
        try:
            compiled = compile_without_data(quantity, [own.variable for own in variables])
        except ModelError as error:
            if self.model.hidden_variables:
                raise
            raise ModelError(
                f"{error} This product model has no variables of its own: give it some by ProductModel(variables=), "
                "or estimate a function of its parameters."
            ) from None
        M = summing_matrix(compiled.layout, variables)
        counts, counts_by_pi = self._likelihood.hidden_counts(self._x)
        return QuantityAtFit.of(compiled, M @ counts, M @ counts_by_pi)

    def _require_comparable(self, other: "ProductFit") -> None:
        same_counts = np.array_equal(self._likelihood.counts, other._likelihood.counts)
        if not same_counts or not np.array_equal(self.model.samples, other.model.samples):
            raise ModelError("The two fits are not to the same counts, in the same order and samples.")

    @property
    def _title(self) -> str:
        return "Product Model Results"

    def __repr__(self) -> str:
        return self._repr(f"Fit of {self.model!r}: {self._verdict('G2')}")
