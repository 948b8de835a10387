"""The entry point of latent Markov models: read the long data, search from many starts, and wrap the best."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from mphsparse.data.codebook import FrameWithMetadata, Metadata, MissingValues
from mphsparse.data.frames import Frame, Names
from mphsparse.data.row_map import RowMap
from mphsparse.data.survey_design import SurveyDesign
from mphsparse.data.survey_reading import read_long_survey
from mphsparse.data.tabulate import WEIGHTS, Levels
from mphsparse.data.waves import Gaps
from mphsparse.errors import ModelError, require_count
from mphsparse.inference.design_variance import DesignVariance
from mphsparse.latent.api import ProductMethod
from mphsparse.latent.markov.fit import LatentMarkovFit
from mphsparse.latent.markov.likelihood import ChainLikelihood
from mphsparse.latent.markov.model import ChainModel
from mphsparse.latent.markov.reading import Roles, read_panel
from mphsparse.latent.markov.survey_fit import SurveyLatentMarkovFit
from mphsparse.latent.multistart import Search
from mphsparse.latent.solver import Ascent
from mphsparse.results.notes import emit_warnings
from mphsparse.runtime.progress import Progress
from mphsparse.runtime.threads import serial_and_quiet


@serial_and_quiet
def latent_markov(
    data: Frame | FrameWithMetadata,
    n_states: int,
    starts: int = 20,
    seed: int = 0,
    *,
    items: Names | None = None,
    subject: Names,
    time: Hashable,
    homogeneous: bool = True,
    initial: str = "1",
    transition: str = "1",
    count: Hashable | None = None,
    levels: Levels = None,
    gaps: Gaps = "keep",
    method: ProductMethod = "hybrid",
    max_iter: int = 1000,
    progress: bool | None = None,
    missing_values: MissingValues = None,
    metadata: Metadata = None,
    design: SurveyDesign | None = None,
) -> LatentMarkovFit:
    """Fit hidden states that form a Markov chain over the waves of a panel, by maximum likelihood.

    Given the states, all the answers are independent, with probabilities that are the same at every wave. Each wave is
    one step, whatever the time between them. Missing answers are taken to be missing at random: whether one is given
    may depend on the subject's earlier answers and covariates. States are numbered by rising mean answer.

    Parameters
    ----------
    data : data frame or dict of columns
        One row for each subject and time, in any order.
    n_states : int
        The number of states.
    starts : int, default 20
        The number of starts. The first suits ordered answers and lasting states, and the others are random. Each runs
        briefly. The best five, and all that are near the best, are continued.
    seed : int, default 0
        The seed of the random starts.
    items : name or list of names, optional
        The categorical answers. By default, every column that has no other use.
    subject : name or list of names
        The columns that identify a subject.
    time : name
        The column of the waves: numbers, dates, or labels in a plain order.
    homogeneous : bool, default True
        Whether the transitions have the same parameters at every wave.
    initial : str, default "1"
        A formula, such as "age + sex", for the log odds of each state against the first, at the first wave.
    transition : str, default "1"
        A formula for the log odds of each move against staying. It reads the row of the later wave.
    count : name, optional
        A column of frequencies, constant in a subject. For sampling weights, see `design`.
    levels : dict or list, optional
        The levels of some columns in their order, or one list for all items. Those of `time` are the waves.
    gaps : {"keep", "skip"}, default "keep"
        With "keep" the chain moves at a wave for which a subject has no row, and covariates that are constant in the
        subject or in the wave are known there. With "skip" a subject's own rows are adjacent: they are its visits 1,
        2, ..., which take the place of the waves. Rows after a subject's last answer need no covariates.
    method : {"hybrid", "em", "newton", "scoring"}, default "hybrid"
        "hybrid" begins with accelerated EM and ends with Newton steps.
    max_iter : int, default 1000
        The most iterations from one start.
    progress : bool, optional
        Whether to show a progress bar. By default a long fit shows one on a terminal.
    missing_values : value, list or dict, optional
        Codes that stand for no answer, such as -9 or "Refused": for all items and covariates, or by column.
    metadata : pyreadstat metadata, optional
        The value labels, their order and the missing codes of an SPSS or Stata file. The data may also be the pair
        that pyreadstat returns.
    design : SurveyDesign, optional
        How the subjects were sampled, in place of `count`. The result is then also a `SurveyFit`. Its columns are
        constant in a subject.

    Returns
    -------
    LatentMarkovFit
        The best maximum that was found. Raise `starts` if its `optima` shows that it was reached only once.

    Warns
    -----
    MphWarning
        If no maximum was verified, the model is not identified, or states are empty or identical.

    Examples
    --------
    >>> import mphsparse as mph
    >>> wide = mph.datasets.simulated_panel(500, 5, 3)
    >>> long = wide.reset_index(names="id").melt("id", var_name="wave", value_name="y")
    >>> fit = mph.latent_markov(long, 2, items=["y"], subject="id", time="wave")
    >>> fit.n_params, fit.transitions.shape, fit.posterior().shape  # 1 first state, 2 moves and 4 answers
    (7, (2, 2), (2500, 2))
    """
    require_count("n_states", n_states)
    if not isinstance(homogeneous, bool | np.bool_):
        raise ModelError(f"homogeneous= is True or False, not {homogeneous!r}.")
    options = Search(starts, seed, method, max_iter)
    roles = Roles(items, subject, time, count, initial, transition, bool(homogeneous), gaps)
    survey = None
    if design is not None:
        data, metadata, survey = read_long_survey(design, data, missing_values, metadata, subject, time, count)
        roles = replace(roles, count=WEIGHTS, of_design=survey.columns)
    panel = read_panel(data, roles, levels, missing_values, metadata)
    if survey is not None:
        counts = panel.sequences.counts
        panel = replace(panel, sequences=replace(panel.sequences, counts=counts / counts[counts > 0].mean()))

    distinct, places = panel.fitted().merged_with_places(panel.schema.sequence_shape)
    model = ChainModel.of(panel.schema, int(n_states), distinct, panel.histories)
    with Progress("starts", progress) as bar:
        found = ChainLikelihood(model, distinct, panel.histories).search(options, bar)

    subjects = RowMap.of_kept(panel.subjects, panel.sequences.counts).regrouped(places)
    result = LatentMarkovFit(replace(found, best=_ordered(found.best, model)), options, panel, subjects)
    if survey is not None:
        result = SurveyLatentMarkovFit._of(result, DesignVariance.of(survey, subjects), _cov_type="design")
    emit_warnings(result.warnings())
    return result


def _ordered(ascent: Ascent, model: ChainModel) -> Ascent:
    """The same maximum with its states in order of their mean answers."""
    order = model.by_mean_answer(ascent.parameters(ascent.at.x))
    already_ordered = (order == np.arange(len(order))).all()
    return ascent if already_ordered else ascent.relabelled(*model.relabelling(order))
