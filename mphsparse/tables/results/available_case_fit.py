"""The result of `fit` with estimator="wls" on a table with missing answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes, concatenate
from mphsparse.data.row_map import RowMap
from mphsparse.data.sampling import Sampling
from mphsparse.data.table import Table, rows_of
from mphsparse.errors import DataError, ModelError, SamplingWarning, listing, warn
from mphsparse.inference.calibration import Offer, Offers, chi2_test
from mphsparse.inference.mean_scores import MeanScores
from mphsparse.linalg.inverse_root import inverse_root, squared_lengths
from mphsparse.models.base import Model, distinct_names
from mphsparse.models.matrix_model import Link
from mphsparse.quantities.base import as_quantity
from mphsparse.quantities.margin_layout import Layout
from mphsparse.results.notes import Notes, on_dropped_rows, warn_of_undetermined
from mphsparse.results.summary import Fact, count, number
from mphsparse.runtime.arrays import Bools
from mphsparse.runtime.threads import serial_and_quiet
from mphsparse.tables.inference import fit_statistics
from mphsparse.tables.inference.available_estimates import Adjusted, Adjustment, AvailableEstimates
from mphsparse.tables.inference.covariance import DenseOrSparse
from mphsparse.tables.inference.few_answers import on_few_answers, with_few_answers
from mphsparse.tables.inference.sparseness import are_contrasts, leverage_doubt
from mphsparse.tables.inference.tests_of_fit import WALD_STRICTNESS, offers_of_scores
from mphsparse.tables.results.base import NO_PARAMETERS, refuse_bare_function
from mphsparse.tables.results.least_squares_fit import LeastSquares, LeastSquaresFit
from mphsparse.tables.structure.answered_margins import AnsweredMargins
from mphsparse.tables.structure.available_model import AvailableModel


@dataclass(frozen=True, eq=False, repr=False)
class AvailableCaseFit(LeastSquares):
    """Weighted least squares, with each margin from the subjects who answered it. It is a `LeastSquaresFit`.

    Answers are taken to be missing completely at random, within the groups that a quantity is given.

    Attributes
    ----------
    model : Model
        The model.
    sampling : Sampling
        The sampling plan.
    """

    model: Model
    sampling: Sampling
    _compiled: AvailableModel

    def __post_init__(self) -> None:
        layout = self._margins.layout
        for entry in layout.zeros:
            if self._margins.counts[entry]:
                raise DataError(f"The answers ({layout.describe(entry)}) are a structural zero, but were observed.")
        _ = self._least_squares  # it raises where there is no estimate

    @cached_property
    @serial_and_quiet
    def _margins(self) -> AnsweredMargins:
        return AnsweredMargins(self.table, self._compiled.context.layout, self._compiled.plan)

    @cached_property
    @serial_and_quiet
    def _least_squares(self) -> Adjustment:
        return Adjustment.by_least_squares(self._margins, self._compiled.program)

    @cached_property
    @serial_and_quiet
    def _working(self) -> Adjustment:
        return Adjustment.by_working_fit(self._margins, self._compiled.program)

    @property
    def table(self) -> Table:
        """The observed table, with any levels that the model added."""
        return self._compiled.context.table

    @property
    def nobs(self) -> float:
        return self.table.total

    @property
    def n_dropped(self) -> float:
        return self.table.n_dropped

    @property
    def _row_map(self) -> RowMap:
        return rows_of(self.table)

    @property
    def n_params(self) -> int | None:
        """The free parameters of the whole table: the cells that can occur, less the fixed totals and `df`."""
        compiled = self._compiled
        if compiled.complete is not None:
            return fit_statistics.free_parameters(compiled.complete, compiled.plan)
        return self.table.n_cells - int(compiled.plan.fixed.sum()) - self.df

    @property
    def identified(self) -> bool:
        """Always true, since a margin that nobody answered is refused."""
        return True

    @property
    def on_boundary(self) -> bool:
        """Whether an observed count under a log is zero, so that some parameter is infinite."""
        return self.has_params and not np.isfinite(self._parameters.values).all()

    # The test

    @property
    def df(self) -> int:
        """The rank of the constraints."""
        return len(self._compiled.rows)

    @property
    def wald(self) -> float:
        """Wald's statistic for the model."""
        return float(np.sum(self._least_squares.h**2))

    @cached_property
    @serial_and_quiet
    def _is_homogeneous(self) -> bool:
        """Whether the constraints are free of the sizes of the strata."""
        return not self._margins.stratum_sums(self._least_squares.G).count_nonzero()

    @cached_property
    @serial_and_quiet
    def _scores(self) -> MeanScores:
        return (self._working if self._is_homogeneous else self._least_squares).mean_scores()

    @cached_property
    @serial_and_quiet
    def _squared_leverages(self) -> float:
        """Their sum over the subjects, as `Sparseness` takes it."""
        if not len(self._least_squares.h):
            return 0.0
        scores = self._scores
        leverages = squared_lengths(scores.rows @ inverse_root(scores.products))
        return scores.expansion * float(scores.counts @ leverages**2)

    def _doubt(self, strictness: float) -> str | None:
        return leverage_doubt(self._squared_leverages, len(self._least_squares.h), self.nobs, strictness)

    def _offer_tests(self) -> Offers:
        df = len(self._least_squares.h)
        offers = {"chi2": Offer(lambda _: chi2_test(self.wald, df), self._doubt(WALD_STRICTNESS))}
        if not df or not self._is_homogeneous:
            return offers
        complete = self._compiled.complete
        offers |= offers_of_scores(
            lambda: self._scores,
            df,
            self.table,
            has_groups=bool(self._compiled.context.given) or len(self._compiled.plan.totals) > 1,
            are_contrasts=complete is not None and are_contrasts(complete),
        )
        return dict(with_few_answers(offers, self.table))

    # Estimates

    def _estimates(
        self, nodes: Nodes, layout: Layout, labels: Sequence[Any], probabilities: Bools, matrix: DenseOrSparse = None
    ) -> AvailableEstimates:
        """The nodes, or `matrix` times them. Their layout begins with the model's."""
        program = Program(nodes, layout.size)
        is_own = layout.size == self._margins.layout.size
        margins = self._margins if is_own else AnsweredMargins(self.table, layout, self._compiled.plan)

        @cache
        def by_working_fit() -> Adjusted:
            return self._working.on(margins).values_of(program, matrix)

        values, J, R = self._least_squares.on(margins).values_of(program, matrix)
        return AvailableEstimates(
            margins,
            labels,
            values,
            J,
            R,
            probabilities,
            sparseness=self._doubt(strictness=0.0),
            by_working_fit=by_working_fit if self._is_homogeneous else None,
        )

    def _linearize(self, quantity: Any) -> AvailableEstimates:
        context = self._compiled.further_context()
        refuse_bare_function(quantity)
        if isinstance(quantity, Link):
            context.matrix(None)  # it refuses matrices
        quantity = as_quantity(quantity, "estimate()")
        nodes = quantity.nodes(context)
        probabilities = np.array(quantity.are_probabilities(self.table))
        found = self._estimates(nodes, context.layout, quantity.labels(self.table), probabilities)
        warn_of_undetermined(found.labels, ~np.isfinite(found.values))
        mixes_strata = self._n_strata_mixed(found) > 1
        if mixes_strata.any():
            warn(
                f"Not estimable under this sampling plan: {listing(compress(found.labels, mixes_strata))}. The value "
                "depends on the relative sizes of the strata, so it describes this design and not the population.",
                SamplingWarning,
            )
        return found

    @staticmethod
    def _n_strata_mixed(found: AvailableEstimates) -> Any:
        """For each estimate, the number of strata with whose size it changes."""
        return (found.margins.stratum_sums(found.J) != 0).sum(axis=1)

    @property
    def has_params(self) -> bool:
        """Whether the model has a beta: it has an X or a formula, or it says that quantities are equal."""
        return any(block.design for block in self._compiled.blocks)

    def _linearize_parameters(self) -> AvailableEstimates:
        blocks = [block for block in self._compiled.blocks if block.design]
        if not blocks:
            raise ModelError(NO_PARAMETERS)
        matrices, names = zip(*(block.parameters() for block in blocks), strict=True)
        return self._estimates(
            concatenate([block.eta for block in blocks]),
            self._compiled.context.layout,
            distinct_names(list(names)),
            np.repeat([block.of_probabilities for block in blocks], list(map(len, names))),
            sp.block_diag([sp.csr_array(matrix) for matrix in matrices], format="csr"),
        )

    @property
    @serial_and_quiet
    def estimable(self) -> pd.Series:
        """For each parameter, whether it is free of the sizes of the strata."""
        assert isinstance(self._parameters, AvailableEstimates)
        free = True if len(self._compiled.plan.totals) == 1 else self._n_strata_mixed(self._parameters) == 0
        return pd.Series(free, self._parameter_index, name="estimable")

    # Notes and summary

    def warnings(self) -> Notes:
        return on_few_answers(self.table)

    def _remarks(self) -> Notes:
        assumption = "Each margin is from the subjects who answered it, with answers missing completely at random."
        return {"missing": assumption, **on_dropped_rows(self.n_dropped)}

    def _facts(self) -> list[Fact]:
        is_incomplete = (self.table.codes == np.array(self.table.shape)).any(axis=1)
        return [
            ("Model", repr(self.model)),
            ("Sampling", str(self._compiled.plan)),
            ("No. observations", count(self.nobs)),
            ("With missing answers", count(float(self.table.counts @ is_incomplete))),
            ("Cells", number(self.table.n_cells)),
        ]


LeastSquaresFit.register(AvailableCaseFit)  # it has the same members, but no solution on cells to inherit them from
