"""From a fit that took a table's sampling weights as frequencies to one under its design."""

from collections.abc import Callable
from typing import Any

from mphsparse.data.table import Table
from mphsparse.inference.design_variance import DesignVariance
from mphsparse.results.base import Result
from mphsparse.tables.results.available_case_fit import AvailableCaseFit
from mphsparse.tables.results.indirect_fit import IndirectFit
from mphsparse.tables.results.least_squares_fit import LeastSquaresFit
from mphsparse.tables.results.table_fit import TableFit
from mphsparse.tables.structured.fit import StructuredFit
from mphsparse.tables.survey.complete import SurveyLeastSquaresFit, SurveyTableFit
from mphsparse.tables.survey.incomplete import SurveyAvailableCaseFit, SurveyIndirectFit
from mphsparse.tables.survey.structured import SurveyStructuredFit

_UNDER_DESIGN: dict[type, Any] = {
    TableFit: SurveyTableFit,
    LeastSquaresFit: SurveyLeastSquaresFit,
    AvailableCaseFit: SurveyAvailableCaseFit,
    IndirectFit: SurveyIndirectFit,
    StructuredFit: SurveyStructuredFit,
}


def under_design(plain: Result, table: Table, refit: Callable[[Table], Result]) -> Any:
    """The same fit as a `SurveyFit`. `refit` fits the model to another table."""
    assert table.rows is not None
    assert table.rows.survey is not None
    variance = DesignVariance.of(table.rows.survey, plain._row_map)
    return _UNDER_DESIGN[type(plain)]._of(plain, variance, _plain=plain, _refit=refit)
