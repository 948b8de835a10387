"""A model compiled on a table: its margins, and its constraints as nodes."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes, concatenate
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, TooLargeError
from mphsparse.models.base import Model
from mphsparse.models.block import Block
from mphsparse.quantities.context import Context
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Ints

# A log-linear model has nearly as many constraints as cells, so the cap bounds the system that must be factored.
MOST_CONSTRAINED_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class Compiled:
    """`constraints` are the nodes that must be zero, block after block; block b's end at `ends[b]`.

    The rows `inequalities` must only be non-negative. A span in the context came after `span_position` blocks.
    """

    model: Model
    context: Context
    blocks: tuple[Block, ...]
    constraints: Nodes
    ends: tuple[int, ...]
    inequalities: Ints
    span_position: int

    def as_constraints(self) -> "Compiled":
        """The same model, with any log-linear span stated by constraints instead."""
        if self.context.span is None:
            return self
        if self.table.n_cells > MOST_CONSTRAINED_CELLS:
            raise TooLargeError(
                "With these options or further restrictions, a log-linear model is solved by its constraints. That "
                f"takes at most {MOST_CONSTRAINED_CELLS:,} cells, and this table has {self.table.n_cells:,}."
            )
        return compile_model(self.table, self.model, may_span=False)

    @property
    def table(self) -> Table:
        """The table, with any levels that the model added."""
        return self.context.table

    @property
    def layout(self) -> Layout:
        """The margins."""
        return self.context.layout

    @cached_property
    def program(self) -> Program:
        """All the constraints, as a function of the margins."""
        return Program(self.constraints, self.layout.size)

    def describe(self, row: int) -> str:
        """One constraint, in words."""
        return f"constraint {row} (on {self.label(row)})"

    def label(self, row: int) -> str:
        """What one constraint restricts."""
        place = int(np.searchsorted(self.ends, row, side="right"))
        start = self.ends[place - 1] if place else 0
        return self.blocks[place].describe(row - start)


def require_model(model: Model) -> Model:
    """Refuse what is not a `Model`."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a model, not a {type(model).__name__}. Restrict a quantity by equal(), zero(), fixed() or "
            "linear(), or wrap a function in FunctionModel."
        )
    return model


def compile_model(table: Table, model: Model, may_span: bool = True) -> Compiled:
    """Compile a model on a table. With `may_span`, a log-linear model of all the cells stays in its parameters."""
    context = Context.of(require_model(model).prepare(table))
    context.may_span = may_span
    return compile_in(context, model)


def compile_in(context: Context, model: Model) -> Compiled:
    """Compile a model in a context whose table it has already prepared."""
    blocks = []
    span_position = 0
    for block in model.blocks(context):
        blocks.append(block)
        if context.span is None:
            span_position += 1

    parts = [block.constraints() for block in blocks]
    sizes = [len(part) for part in parts]
    no_constraints = context.tape.constant(np.zeros(0))  # so that a model without blocks has a vector too
    inequalities = np.zeros(0, int)
    if blocks:
        inequalities = np.flatnonzero(np.repeat([block.inequality for block in blocks], sizes))
    return Compiled(
        model=model,
        context=context,
        blocks=tuple(blocks),
        constraints=concatenate([no_constraints, *parts]),
        ends=tuple(accumulate(sizes)),
        inequalities=inequalities,
        span_position=span_position,
    )
