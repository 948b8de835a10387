"""Probabilities and quantities of the responses: at new covariates, and averaged over the sample."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mphsparse.data.frames import locate
from mphsparse.data.levels import Variable, cell_index
from mphsparse.data.partitions import Partitions
from mphsparse.data.tabulate import gaps_in
from mphsparse.errors import DataError, ModelError, listing
from mphsparse.linalg.cell_codes import all_cells
from mphsparse.quantities.base import as_quantity
from mphsparse.quantities.interactions import probabilities
from mphsparse.quantities.without_data import compile_for_responses
from mphsparse.regression.array_reader import design_arrays
from mphsparse.regression.frame_reader import Reader
from mphsparse.regression.likelihood import Chunk, RegressionLikelihood
from mphsparse.regression.subjects import Subjects
from mphsparse.results.intervals import estimate_frame
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.runtime.memory import require_memory

_NO_VARIANCE = 1e-28  # the square of rounding error, which is all that a constant such as a total probability has


class Predictions(NamedTuple):
    """One entry for each row of new data and entry of a quantity."""

    labels: pd.MultiIndex
    values: Floats
    variances: Floats
    are_probabilities: Bools

    @classmethod
    def of(cls, found: Floats, index: pd.Index, labels: list[str], are_probabilities: Bools) -> "Predictions":
        """`found` has, for each row of the `index`, the values of a quantity and then their variances."""
        values, variances = (half.ravel() for half in np.split(found, 2, axis=1))
        if not np.isfinite(values).all():
            row, entry = divmod(int(np.isfinite(values).argmin()), len(labels))
            raise ModelError(f"{labels[entry]} is undefined in row {index[row]!r}.")
        rows = pd.MultiIndex.from_arrays(
            [index.to_flat_index().repeat(len(labels)), np.tile(np.array(labels, object), len(index))],
            names=["row", "quantity"],
        )
        variances = np.where(np.abs(variances) < _NO_VARIANCE, 0.0, variances)
        return cls(rows, values, variances, np.tile(are_probabilities, len(index)))

    def frame(self, alpha: float, df: float) -> pd.DataFrame:
        """With Wald's intervals, on `df` degrees of freedom."""
        return estimate_frame(self.values, self.variances, self.labels, alpha, df)


@dataclass(frozen=True, eq=False)
class Forecaster:
    """Reads new data as the fit read its own. Without a `reader` they are arrays, and `offset` says if it had one.

    `columns` is the name in its formula of each parameter's column.
    """

    variables: tuple[Variable, ...]
    reader: Reader | None
    columns: tuple[str, ...] = ()
    offset: bool = False

    def terms(self) -> dict[str, list[int]]:
        """The places of all the coefficients of each term of the formulas, and of each of its columns."""
        encodings = [encoding for encoding in (self.reader.encodings if self.reader else ()) if encoding]
        names = {*self.columns, *(name for encoding in encodings for name in encoding.term_names)}
        terms = {}
        for name in sorted(names):
            wanted = {name, *(column for encoding in encodings for column in encoding.columns_of(name))}
            terms[name] = [j for j, column in enumerate(self.columns) if column in wanted]
        return {name: places for name, places in terms.items() if places}

    def describe(self) -> str:
        """The responses."""
        return listing((variable.name for variable in self.variables), 8)

    def probabilities(self, likelihood: RegressionLikelihood, gamma: Floats, data: Any) -> pd.DataFrame:
        """The joint distribution of each row of new data."""
        n_cells = likelihood.link.n_cells
        values, index = self._collect(likelihood, gamma, data, "probabilities", n_cells, lambda c: c.probabilities.T)
        cells = cell_index(self.variables, all_cells([len(variable) for variable in self.variables]))
        return pd.DataFrame(values, index, cells)

    def estimates(
        self, likelihood: RegressionLikelihood, gamma: Floats, V: Floats, data: Any, quantity: Any
    ) -> Predictions:
        """A quantity for each row of new data, with errors from V, the covariance of gamma."""
        if quantity is None:
            quantity = probabilities([variable.name for variable in self.variables])
        program, layout, labels, are_probabilities = compile_for_responses(
            as_quantity(quantity, "predict()"), self.variables
        )
        M = layout.to_scipy()

        def values_and_variances(chunk: Chunk) -> Floats:
            n_cells, n_predictors, n = chunk.derivatives.shape
            of_margins = (M @ chunk.derivatives.reshape(n_cells, -1)).reshape(-1, n_predictors, n)
            values, slopes = program.along((M @ chunk.probabilities).T, of_margins.transpose(2, 0, 1))
            X = likelihood.design.matrices(chunk.z)
            of_predictors = X @ V @ X.transpose(0, 2, 1)
            return np.hstack([values, ((slopes @ of_predictors) * slopes).sum(axis=2)])

        found, index = self._collect(likelihood, gamma, data, "derivatives", 2 * len(labels), values_and_variances)
        return Predictions.of(found, index, labels, are_probabilities)

    def _collect(
        self,
        likelihood: RegressionLikelihood,
        gamma: Floats,
        data: Any,
        want: Any,
        width: int,
        read: Callable[[Chunk], Floats],
    ) -> tuple[Floats, pd.Index]:
        """`read` of each chunk, as one row of `width` numbers for each row of the data; and the index of those."""
        columns, index = self._covariates(data, likelihood.link.n_cells, len(gamma))
        no_entries = np.zeros(len(index) + 1, np.int64)
        subjects = Subjects(columns, outcomes=np.zeros(0, int), weights=np.zeros(0), ptr=no_entries)
        require_memory(32 * len(index) * width, f"The predictions for {len(index):,} rows", "Predict in pieces.")
        out = np.empty((len(index), width))
        possible = np.empty(len(index), bool)

        def fill(start: int, stop: int) -> int:
            chunk = likelihood.chunk(subjects, start, stop, gamma, want)
            out[start:stop] = read(chunk)
            possible[start:stop] = chunk.possible
            return 0

        numbers_a_subject = max(width, likelihood.link.n_cells) * likelihood.design.n_predictors
        likelihood.over_chunks(subjects, fill, width=numbers_a_subject)
        if not possible.all():
            raise ModelError(
                "No distribution has the eta that the model gives row "
                f"{listing(map(repr, index[~possible].tolist()))}: at those covariates its logits or odds ratios "
                "contradict each other."
            )
        return out, index

    def _covariates(self, data: Any, n_cells: int, n_parameters: int) -> tuple[tuple[Floats, ...], pd.Index]:
        """The columns of new data as `Subjects` holds them, and the index of their rows."""
        if self.reader is None:
            X, offset = data if isinstance(data, tuple) and len(data) == 2 else (data, None)
            if self.offset and offset is None:
                raise DataError("The fit has an offset, so new data must be (X, offset). Pass (X, 0) for none.")
            X, offset = design_arrays(X, offset, n_cells, n_parameters)
            return (X, offset), pd.RangeIndex(len(X))

        frame = self.reader.codebook.read_new(data)
        for name in self.reader.sources:
            locate(name, list(frame.columns), "column")
        for name, gaps in gaps_in(frame, self.reader.sources).items():
            raise DataError(f"Column {name!r} has a missing value in row {frame.index[gaps].tolist()[0]!r}.")
        self.reader.require_readable(frame)
        covariates, _ = self.reader.covariates(frame)
        return tuple(covariates.values()), frame.index


def expected_counts(data: Partitions, likelihood: RegressionLikelihood, gamma: Floats) -> tuple[Floats, Floats]:
    """The sum of the subjects' distributions, by cell, and its derivative: cells x parameters."""
    parts = [part for part in data.map(_expected_counts_of, likelihood, gamma) if part is not None]
    total = np.sum(parts, axis=0)
    return total[:, 0], total[:, 1:]


def _expected_counts_of(subjects: Subjects, likelihood: RegressionLikelihood, gamma: Floats) -> Floats | None:
    """Cells x (1 + parameters): the expected count, and then its derivative."""
    design = likelihood.design

    def of_chunk(start: int, stop: int) -> Floats:
        chunk = likelihood.chunk(subjects, start, stop, gamma, "derivatives")
        ptr, _, weights = subjects.entries(start, stop)
        sizes = np.add.reduceat(weights, ptr[:-1])
        slopes = [design.score(chunk.z, of_cell * sizes) for of_cell in chunk.derivatives]
        return np.column_stack([chunk.probabilities @ sizes, slopes])

    return likelihood.over_chunks(subjects, of_chunk, width=likelihood.link.n_cells * design.n_predictors)
