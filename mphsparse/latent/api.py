"""The entry points of the latent family: read the data, search from many starts, and wrap the best."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from mphsparse.data.codebook import FrameWithMetadata, Metadata, MissingValues
from mphsparse.data.frames import Frame, Names
from mphsparse.data.labelled_counts import is_crosstab
from mphsparse.data.survey_design import SurveyDesign
from mphsparse.data.table import Counts, Table, rows_of
from mphsparse.data.table_weights import on_sample_scale
from mphsparse.data.tabulate import Levels, Missing
from mphsparse.errors import DataError, ModelError, require_choice
from mphsparse.inference.design_variance import DesignVariance
from mphsparse.latent.class_fit import LatentClassFit
from mphsparse.latent.class_likelihood import ClassLikelihood, whitening
from mphsparse.latent.class_model import Classes
from mphsparse.latent.multistart import Search, search
from mphsparse.latent.patterns import read_patterns
from mphsparse.latent.product_fit import ProductFit
from mphsparse.latent.product_model import ProductModel, start_of
from mphsparse.latent.regrowth import search_classes
from mphsparse.latent.solver import Ascent
from mphsparse.latent.survey_fit import SurveyLatentClassFit, SurveyProductFit
from mphsparse.results.notes import emit_warnings
from mphsparse.runtime.progress import Progress
from mphsparse.runtime.threads import serial_and_quiet

ProductMethod: TypeAlias = Literal["hybrid", "em", "newton", "scoring"]


def fit_product(counts: Any, model: ProductModel, options: Search, progress: bool | None) -> ProductFit:
    """`mphsparse.fit` for a product model."""
    if isinstance(counts, Table):
        counts = on_sample_scale(counts)
    with Progress("starts", progress) as bar:
        found = search(model.likelihood(counts), options, model.start, bar)
    result = ProductFit(found, options, counts.n_dropped if isinstance(counts, Table) else 0.0)
    if isinstance(counts, Table) and counts.design is not None:
        result = SurveyProductFit._of(result, _variance_by_cell(counts, model))
    emit_warnings(result.warnings())
    return result


def _variance_by_cell(table: Table, model: ProductModel) -> DesignVariance:
    """The design of a table, with the model's cells as its units. They are matched as their counts would be."""
    rows = rows_of(table)
    assert rows.survey is not None
    numbers = model.likelihood(replace(table, counts=np.arange(1.0, len(table.counts) + 1))).counts
    cells = np.argsort(numbers)[-len(table.counts) :]
    return DesignVariance.of(rows.survey, rows).regrouped(cells)


@serial_and_quiet
def latent_class(
    table: Frame | FrameWithMetadata | Counts,
    n_classes: int | Mapping[Any, int],
    starts: int = 20,
    seed: int = 0,
    *,
    variables: Names | None = None,
    count: Hashable | None = None,
    levels: Levels = None,
    missing: Missing = "error",
    groups: Hashable | None = None,
    invariant: bool = True,
    covariates: str | None = None,
    depends: Mapping[Any, Names] | None = None,
    equal: Iterable[Iterable[str]] = (),
    fixed: Mapping[str, float] | None = None,
    linear: Iterable[tuple[Mapping[str, float], float]] = (),
    start: Mapping[str, float] | None = None,
    method: ProductMethod = "hybrid",
    max_iter: int = 1000,
    progress: bool | None = None,
    missing_values: MissingValues = None,
    metadata: Metadata = None,
    design: SurveyDesign | None = None,
) -> LatentClassFit:
    """Fit classes within which the items are independent, by maximum likelihood.

    Parameters are named as "class1" for a share and "y=2|class1" for the probability of an answer. Classes are numbered
    by falling share, unless the restrictions tell them apart.

    Parameters
    ----------
    table : data frame, dict of columns, Table, or array of counts with three or more axes
        The data. In a frame a row is one subject, unless there is a `count`.
    n_classes : int or dict
        The number of classes; or several latent variables with their numbers of levels, such as {"U": 2, "V": 2}.
    starts : int, default 20
        The number of starts. Each runs briefly. The best five, and all that are near the best, are continued. Without
        restrictions or covariates, half as many more look for a very small class. They replace half of the random
        ones where those agree.
    seed : int, default 0
        The seed of the starts.
    variables : name or list of names, optional
        The items. By default, every column that has no other use.
    count : name, optional
        A column of frequencies, which count as subjects in every statistic. For sampling weights, see `design`.
    levels : dict or list, optional
        The levels of some columns in their order, or one list for all items.
    missing : {"error", "drop", "keep"}, default "error"
        Whether a row with a missing value is an error or is left out. "keep" uses the answers that a subject did give,
        as missing at random, and leaves out the rows that lack their group or a covariate.
    groups : name, optional
        A variable by which the shares of the classes differ.
    invariant : bool, default True
        Whether the items' probabilities are the same in all groups.
    covariates : str, optional
        A formula, such as "age + sex", for the log odds of each class against the first.
    depends : dict, optional
        With several latent variables, those on which an item depends, such as {"y1": "U"}. By default it is all.
    equal : list of lists of names, default ()
        Sets of probabilities that are equal.
    fixed : dict, optional
        Probabilities that have known values.
    linear : list of (dict, float), default ()
        Linear restrictions, each as its coefficients by name, and its value.
    start : dict, optional
        Probabilities for the first start. Those not given share what is left of their distribution.
    method : {"hybrid", "em", "newton", "scoring"}, default "hybrid"
        "hybrid" begins with accelerated EM and ends with Newton steps.
    max_iter : int, default 1000
        The most iterations from one start.
    progress : bool, optional
        Whether to show a progress bar. By default a long fit shows one on a terminal.
    missing_values : value, list or dict, optional
        Codes that stand for no answer, such as -9 or "Refused": for all items, groups and covariates, or by column.
        `missing` decides what becomes of their rows.
    metadata : pyreadstat metadata, optional
        The value labels, their order and the missing codes of an SPSS or Stata file. The data may also be the pair
        that pyreadstat returns.
    design : SurveyDesign, optional
        How the subjects were sampled, in place of `count`. The result is then also a `SurveyFit`. Its columns are no
        items, unless they are named as such.

    Returns
    -------
    LatentClassFit
        The best maximum that was found. Raise `starts` if its `optima` shows that it was reached only once.

    Warns
    -----
    MphWarning
        If no maximum was verified, the model is not identified, or classes are empty or identical.

    Examples
    --------
    >>> import mphsparse as mph
    >>> counts = [[[309, 36], [36, 19]], [[36, 19], [19, 26]]]
    >>> fit = mph.latent_class(counts, 2)
    >>> fit.n_params, fit.df, round(fit.g2, 4)  # three binary items determine two classes exactly
    (7, 0, 0.0)
    """
    require_choice("missing", missing, get_args(Missing))
    options = Search(starts, seed, method, max_iter)
    data = _table_or_rows(table) if variables is None and count is None and design is None else table
    read = read_patterns(data, variables, count, levels, missing, groups, covariates, missing_values, metadata, design)
    classes = Classes.of(read.schema, n_classes, depends, invariant, equal=equal, fixed=fixed, linear=linear)
    likelihood = ClassLikelihood(classes, read.distinct, whitening(read.distinct, read.schema.covariates))
    if classes.simplices.restricted:
        _require_possible(likelihood)

    with Progress("starts", progress) as bar:
        found = search_classes(likelihood, options, start_of(classes.simplices, start), bar)
    result = LatentClassFit(replace(found, best=_ordered(found.best, likelihood)), options, read)
    if read.row_map.survey is not None:
        result = SurveyLatentClassFit._of(result, DesignVariance.of(read.row_map.survey, read.row_map))
    emit_warnings(result.warnings())
    return result


def _table_or_rows(data: Any) -> Any:
    """Arrays and crosstabs are counts, as in `fit`. With two axes they are as likely to be rows of answers."""
    if is_crosstab(data):
        table = Table.from_array(data) if data.index.nlevels + data.columns.nlevels > 2 else None
    elif isinstance(data, np.ndarray | list):
        table = Table.from_array(data)
    else:
        return data
    if table is None or len(table.shape) == 2:
        raise DataError(
            "These data may be a two-way table or rows of answers. For counts pass Table.from_array(data); for rows, "
            "a data frame with its items named in variables=."
        )
    return table


def _require_possible(likelihood: ClassLikelihood) -> None:
    """Refuse restrictions that give an observed pattern probability zero."""
    possible = likelihood.possible(likelihood.simplices.support)
    if possible.all():
        return
    answers = zip(likelihood.classes.schema.items, likelihood.patterns.codes[possible.argmin()], strict=True)
    text = ", ".join(f"{item.name}={item.levels[code]}" for item, code in answers if code < len(item))
    raise ModelError(f"The restrictions make the pattern ({text}) impossible, but it was observed.")


def _ordered(ascent: Ascent, likelihood: ClassLikelihood) -> Ascent:
    """The same maximum with its classes in order of size, if the restrictions allow that."""
    classes = likelihood.classes
    x = ascent.parameters(ascent.at.x)
    order = classes.by_size(likelihood.shares(x))
    source = np.empty(len(classes.simplices.names), int)  # the old place of each probability
    source[classes.index] = classes.index[:, order]
    already_ordered = (order == np.arange(len(order))).all()
    if already_ordered or not classes.simplices.holds(x[source]):
        return ascent

    # Coefficients are log odds against the first class, which may have changed.
    identity = np.eye(len(order))
    against_new_first = (identity[order[1:]] - identity[order[0]])[:, 1:]
    return ascent.relabelled(source, np.kron(against_new_first, np.eye(len(likelihood.basis))))
