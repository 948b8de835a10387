"""Probabilities and quantities of the responses at new covariates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.autodiff.program import Program
from mphsparse.data.frames import as_pandas, locate
from mphsparse.data.levels import Variable
from mphsparse.data.table import cell_index
from mphsparse.errors import DataError, ModelError, listing
from mphsparse.linalg.margin_operator import all_cells
from mphsparse.quantities.base import as_quantity
from mphsparse.quantities.context import Context
from mphsparse.quantities.interactions import probabilities
from mphsparse.regression.likelihood import Chunk, Likelihood
from mphsparse.regression.predictors import empty_table
from mphsparse.regression.subjects import Reader, Subjects, design_arrays, has_gaps
from mphsparse.results.parameters import estimate_frame
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import require_memory


@dataclass(frozen=True, eq=False)
class Forecaster:
    """Reads new data as the fit read its own. Without a `reader` they are arrays, and `offset` says if it had one.

    `columns` is the name in its formula of each parameter's column.
    """

    variables: tuple[Variable, ...]
    reader: Reader | None
    columns: tuple[str, ...] = ()
    offset: bool = False

    def parameters_of(self, term: str) -> list[int]:
        """The places of all the coefficients of a term of the formulas, or of one of its columns."""
        encodings = filter(None, self.reader.encodings if self.reader else ())
        wanted = {term, *(column for encoding in encodings for column in encoding.columns_of(term))}
        return [j for j, column in enumerate(self.columns) if column in wanted]

    def describe(self) -> str:
        """The responses."""
        return listing((variable.name for variable in self.variables), 8)

    def _subjects(self, data: Any, likelihood: Likelihood, q: int) -> tuple[Subjects, Any]:
        if self.reader is None:
            X, offset = data if isinstance(data, tuple) and len(data) == 2 else (data, None)
            if self.offset and offset is None:
                raise DataError("The fit has an offset, so new data must be (X, offset). Pass (X, 0) for none.")
            columns: tuple[Floats, ...] = design_arrays(X, offset, likelihood.link.n_cells, q)
            index = pd.RangeIndex(len(columns[0]))
        else:
            frame = as_pandas(data)
            for name in self.reader.sources:
                locate(name, list(frame.columns), "column")
                if has_gaps(frame[name]):
                    raise DataError(f"Column {name!r} has a missing value in row {frame[name].isna().idxmax()!r}.")
            for encoding in self.reader.encodings if len(frame) else ():
                if encoding:
                    encoding.require_rowwise("computed on new data")
                    encoding.require_known_levels(frame)
            columns, index = tuple(self.reader.covariates(frame)[0].values()), frame.index
        return Subjects(columns, np.zeros(0, int), np.zeros(0), np.zeros(len(index) + 1, np.int64)), index

    def _collect(
        self, likelihood: Likelihood, gamma: Floats, data: Any, want: str, width: int, read: Any
    ) -> tuple[Floats, Any]:
        """`read` of each chunk, as one row of `width` numbers for each row of the data."""
        subjects, index = self._subjects(data, likelihood, len(gamma))
        require_memory(32 * len(index) * width, f"The predictions for {len(index):,} rows", "Predict in pieces.")
        out, possible = np.empty((len(index), width)), np.empty(len(index), bool)

        def fill(start: int, stop: int) -> int:
            chunk = likelihood.chunk(subjects, start, stop, gamma, want)
            out[start:stop], possible[start:stop] = read(chunk), chunk.possible
            return 0

        likelihood.over_chunks(
            subjects, fill, width=max(width, likelihood.link.n_cells) * likelihood.design.n_predictors
        )
        if not possible.all():
            raise ModelError(
                "No distribution has the eta that the model gives row "
                f"{listing(map(repr, index[~possible].tolist()))}: at those covariates its logits or odds ratios "
                "contradict each other."
            )
        return out, index

    def probabilities(self, likelihood: Likelihood, gamma: Floats, data: Any) -> Any:
        """See `RegressionFit.probabilities`."""
        t = likelihood.link.n_cells
        values, index = self._collect(likelihood, gamma, data, "probabilities", t, lambda chunk: chunk.probabilities.T)
        return pd.DataFrame(values, index, cell_index(self.variables, all_cells([len(v) for v in self.variables])))

    def estimates(
        self, likelihood: Likelihood, gamma: Floats, V: Floats, data: Any, quantity: Any, alpha: float
    ) -> Any:
        """See `RegressionFit.predict`."""
        context = replace(Context.of(empty_table(self.variables)), has_data=False)
        quantity = probabilities(list(context.table.names)) if quantity is None else as_quantity(quantity, "predict()")
        program = Program(quantity.nodes(context), context.layout.size)
        M, labels = context.layout.to_scipy(), quantity.labels(context.table)

        def read(chunk: Chunk) -> Floats:
            t, r, n = chunk.derivatives.shape
            directions = (M @ chunk.derivatives.reshape(t, -1)).reshape(-1, r, n).transpose(2, 0, 1)
            values, slopes = program.along((M @ chunk.probabilities).T, directions)
            X = likelihood.design.matrices(chunk.z)
            return np.hstack([values, ((slopes @ (X @ V @ X.transpose(0, 2, 1))) * slopes).sum(axis=2)])

        found, index = self._collect(likelihood, gamma, data, "derivatives", 2 * len(labels), read)
        values, variances = (half.ravel() for half in np.split(found, 2, axis=1))
        if len(undefined := np.flatnonzero(~np.isfinite(values))):
            row, entry = divmod(int(undefined[0]), len(labels))
            raise ModelError(f"{labels[entry]} is undefined in row {index[row]!r}.")
        rows = pd.MultiIndex.from_arrays(
            [index.to_flat_index().repeat(len(labels)), np.tile(np.array(labels, object), len(index))]
        )
        return estimate_frame(
            values, np.where(np.abs(variances) < 1e-28, 0.0, variances), rows.set_names(["row", "quantity"]), alpha
        )
