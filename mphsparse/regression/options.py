"""The arguments of `regress` that mean the same for wide and for long data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

from numpy.typing import ArrayLike

from mphsparse.data.codebook import Codebook, Metadata, MissingValues
from mphsparse.data.survey import Survey
from mphsparse.data.survey_design import SurveyDesign
from mphsparse.data.survey_reading import read_survey
from mphsparse.data.tabulate import CLUSTER, WEIGHTS, Levels, Missing, RowRules, levels_by_name
from mphsparse.errors import DataError, require_choice
from mphsparse.inference.design_variance import DesignVariance
from mphsparse.regression.frame_reader import Reader, as_column
from mphsparse.regression.lasso_path import Lasso
from mphsparse.regression.predictors import Entry
from mphsparse.regression.regression_fit import RegressionFit
from mphsparse.regression.sample import CovType
from mphsparse.regression.task import Task

WeightType: TypeAlias = Literal["frequency", "survey"]
Column: TypeAlias = Hashable | ArrayLike  # the name of one, or its values
# To a str or a Predictor. A dict of both is inferred as one of objects.
RegressionModel: TypeAlias = Mapping[Any, object]


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """`regress` describes each."""

    weights: Column | None = None
    count: Hashable | None = None
    levels: Levels = None
    others: str = "zero"
    weight_type: WeightType = "frequency"
    cluster: Column | None = None
    cov_type: CovType | None = None
    missing: Missing = "error"
    keep_incomplete: bool = False
    penalty: Lasso | None = None
    max_iter: int = 200
    progress: bool | None = None
    missing_values: MissingValues = None
    metadata: Metadata = None
    design: SurveyDesign | None = None

    def __post_init__(self) -> None:
        require_choice("weight_type", self.weight_type, get_args(WeightType))
        is_callers_count = self.count is not None and self.count is not WEIGHTS  # the latter is a table's
        if is_callers_count and (self.weights is not None or self.weight_type == "survey"):
            raise DataError(
                "count= is a column of frequencies. Pass neither weights= nor weight_type='survey' with it."
            )
        if self.design is not None and self.cov_type is not None:
            raise DataError("A survey design has its own covariance, so leave out cov_type=.")

    @property
    def survey(self) -> bool:
        return self.weight_type == "survey" or self.design is not None

    def read_design(self, frame: Any, subject: Sequence[Hashable] = ()) -> tuple[Any, "Options", Survey | None]:
        """The frame with the weights of any design, these options with those as `count`, and the design's survey."""
        if self.design is None:
            return frame, self, None
        rivals = {"weights": self.weights, "count": self.count, "cluster": self.cluster}
        frame, survey = read_survey(self.design, frame, self.missing_values, self.metadata, subject, **rivals)
        return frame, replace(self, count=WEIGHTS), survey

    def reader_of(
        self, frame: Any, responses: list[Hashable], entries: Sequence[Entry], keys: Sequence[Hashable] = ()
    ) -> tuple[Any, Reader, Mapping[Any, Any]]:
        """The frame with a column for any array of weights or clusters, how to read it, and the declared levels.

        `keys` are further columns that identify a row.
        """
        frame, weights = as_column(frame, self.weights, "weights", WEIGHTS)
        frame, count = as_column(frame, self.count, "count", WEIGHTS)
        frame, cluster = as_column(frame, self.cluster, "cluster", CLUSTER)
        weight, required = (count, []) if weights is None else (weights, [weights])
        rules = RowRules(responses, self.missing, weight, required, self.keep_incomplete)
        columns = list(frame.columns)
        reader = Reader.of(rules, entries, cluster, columns)
        declared = levels_by_name(self.levels, responses, columns)
        measured = [*responses, *reader.sources]
        auxiliary = [weight, cluster, *keys]
        codebook = Codebook.of(frame, measured, self.missing_values, self.metadata, declared, auxiliary=auxiliary)
        return frame, replace(reader, codebook=codebook), declared

    def solve(self, task: Task, survey: Survey | None = None) -> RegressionFit:
        """The fit of a task, under the design of any `survey`."""
        if survey is not None:
            task = replace(task, variance=DesignVariance.of(survey, task.sample.row_map))
        return task.solve(self.cov_type, self.penalty, self.max_iter, self.progress)
