"""A model compiled on a table: its margins, and its constraints as nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.models.context import Context
from mphsparse.models.layout import Layout
from mphsparse.models.model import Block, Model
from mphsparse.models.nodes import Nodes, concatenate
from mphsparse.models.program import Program


@dataclass(frozen=True, eq=False)
class Compiled:
    """`constraints` are the nodes that must be zero, block after block; block b's end at `ends[b]`."""

    context: Context
    blocks: tuple[Block, ...]
    constraints: Nodes
    ends: tuple[int, ...]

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
        b = int(np.searchsorted(self.ends, row, side="right"))
        return f"constraint {row} (on {self.blocks[b].describe(row - (self.ends[b - 1] if b else 0))})"


def compile_model(table: Table, model: Model) -> Compiled:
    """Compile a model on a table."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a model, not a {type(model).__name__}. Restrict a quantity by equal(), zero(), fixed() or "
            "linear(), or wrap a function in FunctionModel."
        )
    context = Context.of(model.prepare(table))
    blocks = tuple(model.blocks(context))
    parts = [block.constraints() for block in blocks]
    constraints = concatenate([context.tape.constant(np.zeros(0)), *parts])
    return Compiled(context, blocks, constraints, tuple(np.cumsum([len(part) for part in parts], dtype=int).tolist()))
