"""Quantities of a distribution that a model gives, where there is no table of counts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mphsparse.autodiff.program import Program
from mphsparse.data.levels import Variable
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.quantities.base import Quantity
from mphsparse.quantities.context import Context
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Bools


class CompiledQuantity(NamedTuple):
    """A quantity as a function of the margins of `layout`."""

    program: Program
    layout: Layout
    labels: list[str]
    are_probabilities: Bools


def empty_table(variables: Sequence[Variable]) -> Table:
    """A table that serves only to compile quantities of these variables."""
    return Table.from_codes(variables, np.zeros((1, len(variables)), int), np.ones(1))


def compile_without_data(quantity: Quantity, variables: Sequence[Variable]) -> CompiledQuantity:
    """Compile a quantity of these variables. One that depends on a sample, as Mokken's H does, is refused."""
    context = replace(Context.of(empty_table(variables)), has_data=False)
    nodes = quantity.nodes(context)
    return CompiledQuantity(
        Program(nodes, context.layout.size),
        context.layout,
        quantity.labels(context.table),
        np.array(quantity.are_probabilities(context.table)),
    )


def compile_for_responses(quantity: Quantity, responses: Sequence[Variable]) -> CompiledQuantity:
    """The same for a regression, whose user may well name a covariate."""
    try:
        return compile_without_data(quantity, responses)
    except ModelError as error:
        if not str(error).startswith("There is no variable"):
            raise
        raise ModelError(f"{error} For chosen covariates, pass their values as the data of predict().") from None
