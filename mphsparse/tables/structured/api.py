"""The entry point of joint structures: decide whether a model is fitted on its junction tree, and fit it there."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from math import prod

import numpy as np

from mphsparse.data.levels import latent_variables
from mphsparse.data.sampling import Sampling
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, TooLargeError
from mphsparse.models.base import Model
from mphsparse.models.compiled import MOST_CONSTRAINED_CELLS
from mphsparse.models.markov import Markov
from mphsparse.quantities.context import require_listable
from mphsparse.runtime.progress import Progress
from mphsparse.tables.estimators.ml_indirect import MOST_LATENT_CELLS
from mphsparse.tables.solver.retries import Settings
from mphsparse.tables.structure.incomplete_rows import MOST_SUMS
from mphsparse.tables.structured.estimation import structure_of
from mphsparse.tables.structured.fit import StructuredFit
from mphsparse.tables.structured.tests_of_fit import StructuredRefitter

Latent = Mapping[Hashable, int] | None


def with_classes(model: Model, latent: Latent) -> Latent:
    """The caller's latent variables, and the classes of any mixture of chains."""
    classes = {name: size for part in model.parts if isinstance(part, Markov) for name, size in part.latent.items()}
    if not classes:
        return latent
    if latent is not None:
        raise ModelError("markov() with classes= has its own latent variable, and takes no latent=.")
    return classes


def is_wanted(table: Table, model: Model, latent: Latent, settings: Settings) -> bool:
    """Whether the model is a chain, or a log-linear model for more cells than the listed solvers take."""
    hidden = () if latent is None else latent_variables(latent, table.names)
    structure = structure_of(model, [*table.names, *(variable.name for variable in hidden)])
    by_default = (settings.estimator, settings.method) == ("ml", "aitchison-silvey")
    if structure is None or not by_default or settings.route not in ("auto", "junction-tree"):
        return False
    if isinstance(structure, Markov):
        return True

    n_cells = table.n_cells * prod(map(len, hidden))
    if hidden or table.incomplete:
        n_sums = len(table.counts) if hidden else int((table.codes >= np.array(table.shape)).any(axis=1).sum())
        most_cells = MOST_LATENT_CELLS if hidden else MOST_CONSTRAINED_CELLS
        return settings.route == "junction-tree" or n_cells > most_cells or n_sums > MOST_SUMS
    if settings.route == "junction-tree":
        return n_cells > MOST_CONSTRAINED_CELLS
    try:
        require_listable(n_cells, len(table.shape))
    except TooLargeError:
        return True
    return False


def fit(
    table: Table, model: Model, sampling: Sampling | None, latent: Latent, settings: Settings, progress: bool | None
) -> StructuredFit:
    """Fit a model that `is_wanted` here."""
    hidden = () if latent is None else latent_variables(latent, table.names)
    refitter = StructuredRefitter(model, sampling or Sampling(), hidden, settings)
    with Progress("fit", progress) as bar:
        found = replace(refitter, settings=replace(settings, progress=bar)).solve(table)
    is_chain = isinstance(found.posed.structure, Markov)
    return StructuredFit(model, table, "sandwich" if is_chain else "observed", found, refitter)
