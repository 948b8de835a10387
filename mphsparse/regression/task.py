"""A regression that is ready to be solved: its likelihood and its subjects, however the caller stated them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.data.levels import Variable
from mphsparse.data.partitions import Partitions
from mphsparse.data.row_map import RowMap
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, require_count
from mphsparse.inference.design_variance import DesignVariance
from mphsparse.linalg.csr import Rows
from mphsparse.models.matrix_model import MatrixModel
from mphsparse.regression import solver
from mphsparse.regression.frame_reader import FrameData
from mphsparse.regression.inverse_link import inverse_link
from mphsparse.regression.lasso_fit import LassoFit
from mphsparse.regression.lasso_path import Lasso, solve_path
from mphsparse.regression.likelihood import RegressionLikelihood
from mphsparse.regression.prediction import Forecaster
from mphsparse.regression.predictors import Entry, coefficients_of, link_matrices
from mphsparse.regression.protocols import Likelihood, Units
from mphsparse.regression.regression_fit import RegressionFit
from mphsparse.regression.sample import CovType, Sample
from mphsparse.regression.solver import Report
from mphsparse.regression.subject_design import ArrayDesign, FormulaDesign
from mphsparse.regression.subjects import Subjects
from mphsparse.regression.survey_fit import SurveyRegressionFit
from mphsparse.regression.whitened_problem import Regression, whitened
from mphsparse.results.notes import emit_warnings
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import require_memory
from mphsparse.runtime.progress import Progress


@dataclass(frozen=True, eq=False)
class Task:
    """`penalized` are the lasso's default weights of the parameters `names`. The best of the `starts` is first.

    `variance` is that of a survey design.
    """

    likelihood: Likelihood
    sample: Sample
    forecaster: Forecaster
    names: Sequence[Any]
    penalized: Floats
    starts: list[Floats]
    variance: DesignVariance | None = None

    def solve(
        self, cov_type: CovType | None, penalty: Lasso | None, max_iter: int, progress: bool | None
    ) -> RegressionFit:
        """Check the options, maximize, and warn."""
        require_count("max_iter", max_iter)
        sample = self.sample
        cov_type = sample.cov_type(cov_type)
        if penalty is not None and not isinstance(penalty, Lasso):
            raise ModelError(f"penalty= must be a Lasso, such as Lasso({penalty!r}).")
        weights = np.zeros(len(self.names)) if penalty is None else penalty.weights_for(self.names, self.penalized)

        merged = sample.rows.derive(_merged)
        problem = whitened(self.likelihood, merged, self.names, sample.lightest, sample.total, weights > 0)
        with Progress("regress", progress) as bar:
            if penalty is None:
                result = self._plain_fit(problem, cov_type, max_iter, bar)
                if self.variance is not None:
                    result = self._under_design(result, self.variance)
            else:
                result = self._penalized_fit(problem, cov_type, penalty, weights, max_iter, bar)
        emit_warnings(result.warnings())
        return result

    def _plain_fit(self, problem: Regression, cov_type: CovType, max_iter: int, report: Report) -> RegressionFit:
        estimate = solver.maximize(problem, solver.rough_estimate(problem, self.starts), max_iter, report)
        return RegressionFit(cov_type, problem, estimate, self.sample, self.forecaster)

    def _under_design(self, plain: RegressionFit, variance: DesignVariance) -> RegressionFit:
        return SurveyRegressionFit._of(plain, variance, cov_type="design")

    def _penalized_fit(
        self, problem: Regression, cov_type: CovType, penalty: Lasso, weights: Floats, max_iter: int, report: Report
    ) -> RegressionFit:
        sample = self.sample
        path = solve_path(problem, sample.rows, self.starts, penalty, weights, max_iter, report, sample.survey)
        return LassoFit(cov_type, problem, path.estimates[path.chosen], sample, self.forecaster, path)


def _merged(units: Units) -> Units:
    return units.merged()


def task_of_frame(read: FrameData, entries: Sequence[Entry], survey: bool, table: Table | None) -> Task:
    """The regression of a model of formulas. `table` is what the frame was made from, if it was."""
    M, C, labels = link_matrices(read.variables, entries)
    example, slots = read.reader.covariates(read.example)
    # A formula without `varying` has one variant, which serves every quantity of its entry.
    slots = [own * (len(entry.quantities) // max(1, len(own))) for own, entry in zip(slots, entries, strict=True)]
    coefficients = coefficients_of(entries, labels, slots, len(example) + 1)
    require_room(*coefficients.B.shape)
    B = coefficients.B.toarray().reshape(*coefficients.offsets.shape, -1)
    centres = np.array(
        [np.median(column) for column in example.values()], dtype=float
    )  # so that sums keep their digits
    design = FormulaDesign.of(B, coefficients.offsets, centres)

    outcomes = cells_of_outcomes(read.variables, read.reader.rules.keeps_incomplete)
    sample = Sample.of(
        read.rows,
        read.origins,
        outcomes,
        survey=survey,
        clustered=read.reader.cluster is not None,
        n_dropped=read.n_dropped + (0.0 if table is None else table.n_dropped),
        table=table,
        unused=read.unused,
    )
    tables = sample.starting_tables(outcomes, None if read.borrows_levels else read.variables)
    return Task(
        likelihood=RegressionLikelihood(inverse_link(M, C, tables[0]), coefficients.group, design, outcomes),
        sample=sample,
        forecaster=Forecaster(tuple(read.variables), read.reader, coefficients.columns),
        names=coefficients.names,
        penalized=coefficients.penalized,
        starts=tables,
    )


def task_of_arrays(
    subjects: Subjects, row_map: RowMap, link: MatrixModel, names: Sequence[Any], survey: bool, has_offset: bool
) -> Task:
    """The regression of a caller's matrices. Its one response is the cell."""
    n_cells = link.M.shape[1]
    require_room(n_cells - 1, len(names))
    outcomes = Rows.from_scipy(sp.eye_array(n_cells))
    clustered = subjects.clusters is not None
    sample = Sample.of(Partitions([subjects]), Partitions([row_map]), outcomes, survey=survey, clustered=clustered)
    tables = sample.starting_tables(outcomes, None)
    design = ArrayDesign(n_cells - 1, np.eye(len(names)))
    return Task(
        likelihood=RegressionLikelihood(
            inverse_link(link.M, link.C, tables[0]), np.arange(n_cells - 1), design, outcomes
        ),
        sample=sample,
        forecaster=Forecaster((Variable("cell", tuple(range(n_cells))),), None, offset=has_offset),
        names=names,
        penalized=np.ones(len(names)),
        starts=tables,
    )


def cells_of_outcomes(variables: Sequence[Variable], keeps_incomplete: bool) -> Rows:
    """Outcomes x cells. A missing response, which is its last outcome, may be any of its levels."""
    factors = [
        sp.vstack([sp.eye_array(len(variable)), sp.csr_array(np.ones((int(keeps_incomplete), len(variable))))])
        for variable in variables
    ]
    return Rows.from_scipy(reduce(lambda A, B: sp.kron(A, B, format="csr"), factors))


def require_room(n_rows: int, n_parameters: int) -> None:
    """The design and the informations are dense."""
    what = f"A regression with {n_parameters:,} parameters"
    require_memory(64 * (n_rows + n_parameters) ** 2, what, "Share slopes, or merge levels.")
