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
        """The same model without a span."""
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
        b = int(np.searchsorted(self.ends, row, side="right"))
        return self.blocks[b].describe(row - (self.ends[b - 1] if b else 0))


def require_model(model: Model) -> Model:
    """Refuse anything else."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a model, not a {type(model).__name__}. Restrict a quantity by equal(), zero(), fixed() or "
            "linear(), or wrap a function in FunctionModel."
        )
    return model


def compile_model(table: Table, model: Model, may_span: bool = True) -> Compiled:
    """Compile a model on a table."""
    context, blocks, span_position = Context.of(require_model(model).prepare(table)), [], 0
    context.may_span = may_span
    for block in model.blocks(context):
        blocks.append(block)
        span_position += context.span is None
    parts = [block.constraints() for block in blocks]
    constraints, sizes = concatenate([context.tape.constant(np.zeros(0)), *parts]), [len(part) for part in parts]
    bounded = np.flatnonzero(np.repeat([block.inequality for block in blocks], sizes)) if blocks else np.zeros(0, int)
    return Compiled(model, context, tuple(blocks), constraints, tuple(accumulate(sizes)), bounded, span_position)
