"""`latent_class`: read the patterns, search from many starts, order the classes, and wrap the best."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.table import Table
from mphsparse.data.tabulate import POLICIES, Levels
from mphsparse.errors import DataError, ModelError, require_choice
from mphsparse.latent.class_fit import LatentClassFit
from mphsparse.latent.class_likelihood import ClassLikelihood, whitening
from mphsparse.latent.class_model import Classes
from mphsparse.latent.multistart import Search, search
from mphsparse.latent.patterns import read_patterns
from mphsparse.latent.product_model import start_of
from mphsparse.latent.solver import Ascent
from mphsparse.results.base import emit_warnings
from mphsparse.runtime.progress import Progress
from mphsparse.runtime.threads import serial_and_quiet


@serial_and_quiet
def latent_class(
    table: Any, n_classes: int | Mapping[Hashable, int], starts: int = 20, seed: int = 0, *, variables: Any = None,
    count: Hashable | None = None, levels: Levels = None, missing: str = "error", groups: Hashable | None = None,
    invariant: bool = True, covariates: str | None = None, depends: Any = None, equal: Any = (), fixed: Any = None,
    linear: Any = (), start: Any = None, method: str = "hybrid", max_iter: int = 1000, progress: bool | None = None,
) -> LatentClassFit:  # fmt: skip
    """Fit a latent class model to a `Table`, an array of counts or a data frame, by maximum likelihood.

    - `n_classes` is a number, or for several latent variables a mapping such as {"U": 2, "V": 2}. `depends` then maps
      an item to those that it depends on; by default it depends on all.
    - `variables` are the items: by default every column that has no other use. `count`, `levels` and `missing` are
      those of `Table.from_frame`; `count` may hold weights.
    - `groups` is a variable by which the shares of the classes differ. Unless `invariant`, so do the items.
    - `covariates` is a formula for the log odds of each class against the first.
    - `equal`, `fixed`, `linear` and `start` are those of `ProductModel`, on names such as "class1" and "y=2|class1".
    - `method` is "hybrid", "em", "newton" or "scoring".

    Each start is run briefly. The best five, and all that are near the best log-likelihood, are continued. Classes are
    numbered by falling share, unless the restrictions tell them apart.
    """
    require_choice("missing", missing, POLICIES)
    options = Search(starts, seed, method, max_iter)
    table = _table_or_rows(table) if variables is None and count is None else table
    schema, rows, index, dropped = read_patterns(table, variables, count, levels, missing, groups, covariates)
    patterns = rows.take(np.flatnonzero(rows.counts)).merged(schema.shape)
    classes = Classes.of(schema, n_classes, depends, invariant, equal=equal, fixed=fixed, linear=linear)
    likelihood = ClassLikelihood(classes, patterns, whitening(patterns, schema.covariates))
    if classes.simplices.restricted:
        _require_possible(likelihood)
    with Progress("starts", progress) as bar:
        found = search(likelihood, options, start_of(classes.simplices, start), bar)
    result = LatentClassFit(replace(found, best=_ordered(found.best, likelihood)), options, dropped, rows, index)
    emit_warnings(result.warnings())
    return result


def _table_or_rows(data: Any) -> Any:
    """Arrays and crosstabs are counts, as in `fit`. With two axes they are as likely to be rows of answers."""
    axes = [*data.index.names, *data.columns.names] if isinstance(data, pd.DataFrame) else [None]
    if not isinstance(data, np.ndarray | list) and None in axes:
        return data
    if len(axes) == 2 or len((table := Table.from_array(data)).shape) == 2:
        raise DataError(
            "These data may be a two-way table or rows of answers. For counts pass Table.from_array(data); for rows, "
            "a data frame with its items named in variables=."
        )
    return table


def _require_possible(likelihood: ClassLikelihood) -> None:
    if not (possible := likelihood.possible(likelihood.simplices.support)).all():
        answers = zip(likelihood.classes.schema.items, likelihood.patterns.codes[possible.argmin()], strict=True)
        text = ", ".join(f"{item.name}={item.levels[code]}" for item, code in answers if code < len(item))
        raise ModelError(f"The restrictions make the pattern ({text}) impossible, but it was observed.")


def _ordered(ascent: Ascent, likelihood: ClassLikelihood) -> Ascent:
    """The same maximum with its classes in order of size, if the restrictions allow that."""
    classes, simplices, x = likelihood.classes, likelihood.simplices, ascent.parameters(ascent.at.x)
    order, source = classes.by_size(likelihood.shares(x)), np.empty(len(simplices.names), int)
    source[classes.index] = classes.index[:, order]
    if (order == np.arange(len(order))).all() or not simplices.holds(x[source]):
        return ascent
    p = len(likelihood.basis)
    contrasts = np.kron((np.eye(len(order))[order[1:]] - np.eye(len(order))[order[0]])[:, 1:], np.eye(p))
    return ascent.relabelled(source, contrasts)
