"""The entry point of regression over waves: read the chains, solve, and wrap the solution."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, cast, get_args

import numpy as np

from mphsparse.data.codebook import Metadata, frame_and_metadata
from mphsparse.data.table import Table
from mphsparse.data.waves import Gaps, key_columns
from mphsparse.errors import DataError, ModelError, MphError, require_choice
from mphsparse.panel.model import chain_model
from mphsparse.panel.panel_fit import PanelFit
from mphsparse.panel.reader import LaggedReader, read_panel
from mphsparse.panel.selection import LongRules
from mphsparse.panel.slips import warn_of_forgotten_count
from mphsparse.panel.task import task_of_panel
from mphsparse.regression.options import Options, RegressionModel
from mphsparse.regression.sample import on_sample_scale


@dataclass(frozen=True, eq=False)
class ChainOptions:
    """The arguments of `regress` for long data."""

    subject: Any
    time: Hashable
    person_effect: bool
    gaps: Gaps

    def __post_init__(self) -> None:
        require_choice("gaps", self.gaps, get_args(Gaps))
        if not isinstance(self.person_effect, bool | np.bool_):
            raise MphError(f"person_effect must be True or False, not {self.person_effect!r}.")


def long_frame(data: Any, metadata: Metadata) -> tuple[Any, Metadata]:
    """The caller's data as a pandas or Dask frame, and their metadata."""
    if isinstance(data, Table):
        raise DataError("A regression over waves takes a data frame with one row a subject and time, not a Table.")
    return frame_and_metadata(data, metadata)


def regress_long(data: Any, model: RegressionModel, options: Options, chain: ChainOptions) -> PanelFit:
    """`regress` for data with one row for each subject and time."""
    completed = chain_model(model, options.others)
    frame, metadata = long_frame(data, options.metadata)
    keys = key_columns(list(frame.columns), chain.subject, chain.time)
    for name in completed.responses:
        if name in (*keys, chain.time):
            raise ModelError(f"{name!r} is a response, so it cannot also identify the subject or the time.")

    frame, options, survey = replace(options, metadata=metadata).read_design(frame, keys)
    frame, plain, declared = options.reader_of(frame, completed.responses, completed.entries, [*keys, chain.time])
    reader = LaggedReader.of(plain, completed.lags)
    rules = LongRules(plain.rules, keys, chain.time, chain.gaps, plain.cluster, reader.first_uses, completed.order)
    read = read_panel(frame, reader, completed, rules, declared)
    warn_of_forgotten_count(frame, rules)
    if survey is not None:
        read = on_sample_scale(read._replace(n_answers_dropped=read.n_answers_dropped / float(survey.weights.mean())))
    task = task_of_panel(read, completed, bool(chain.person_effect), options.survey)
    return cast(PanelFit, options.solve(task, survey))
