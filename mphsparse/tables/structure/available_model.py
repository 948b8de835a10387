"""A model on the margins of those who answered, with its independent constraints.

Constraints that follow from others in a complete table no longer quite do, once the margins rest on different subjects.
They are no part of the model, and must not count in its df. So the rank is found on a complete table that stands in.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes, concatenate
from mphsparse.data.levels import require_answered, require_exact
from mphsparse.data.sampling import Plan, Sampling, plan_for
from mphsparse.data.table import Table
from mphsparse.errors import DataError, ModelError
from mphsparse.linalg.inverse_root import LARGEST_BLOCK, inverse_root, squared_lengths
from mphsparse.models.base import Model
from mphsparse.models.block import Block
from mphsparse.models.compiled import compile_model, require_model
from mphsparse.quantities.available_cases import AvailableCases
from mphsparse.quantities.margin_layout import Layout
from mphsparse.tables.structure.answered_margins import AnsweredMargins
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.equations import Equations, equations_of

_MOST_STAND_IN_ROWS = 3000  # enough to show a rank, which hardly depends on the counts
# The usual search for the rank takes the square of the margins, which is too much for the alphas of a long scale.
_MANY_BLOCKS = 600
_FEW_ROWS = 100


@dataclass(frozen=True, eq=False)
class AvailableModel:
    """`rows` are the independent constraints. `complete` has the same model on the table that stands in."""

    context: AvailableCases
    plan: Plan
    blocks: tuple[Block, ...]
    rows: Nodes
    complete: Equations | None  # None where there is no rank to find

    @classmethod
    def of(cls, table: Table, model: Model, sampling: Sampling) -> "AvailableModel":
        """Compile the model."""
        require_answered(table.variables)
        way_out = "Leaving them out would bias the margins. Use maximum likelihood."
        require_exact(table.variables, "estimator='wls'", way_out)
        table = require_model(model).prepare(table)
        gaps = frozenset(np.flatnonzero(table.codes.max(axis=0) == table.shape).tolist())
        context = AvailableCases(table, Layout(table.variables), gaps=gaps)
        blocks = tuple(model.blocks(context))
        if any(block.inequality for block in blocks):
            raise ModelError("estimator='wls' takes no inequalities. Use maximum likelihood.")
        rows = concatenate([context.tape.constant(np.zeros(0)), *(block.constraints() for block in blocks)])

        stand_in = _filled(table, gaps)
        plan = plan_for(stand_in, sampling)
        if plan.labels is not None or gaps & set(plan.axes):
            raise DataError("The strata must be variables that are observed in every row.")
        if not context.layout.zeros and _are_plainly_independent(rows, context.layout, stand_in):
            return cls(context, plan, blocks, rows, None)

        if context.layout.zeros:  # an answer that was filled in may lie in one
            stand_in = table.complete()
        elif not context.given and not plan.axes:
            stand_in = _thinned(stand_in)
        compiled = compile_model(stand_in, model, may_span=False)
        equations, space = equations_of(compiled, plan_for(compiled.table, sampling))
        return cls(context, plan, blocks, _independent(rows, equations, space), equations)

    @cached_property
    def program(self) -> Program:
        """The independent constraints, as a function of the margins."""
        return Program(self.rows, self.context.layout.size)

    def further_context(self) -> AvailableCases:
        """A context to compile an estimand in. Its margins begin with the model's."""
        return AvailableCases(self.context.table, self.context.layout.copy(), gaps=self.context.gaps)


def _are_plainly_independent(rows: Nodes, layout: Layout, stand_in: Table) -> bool:
    """Whether there is at most one row; or a few, on very many margins, that vary freely over some subjects."""
    if len(rows) <= 1:
        return True
    if len(layout.blocks) < _MANY_BLOCKS or len(rows) > _FEW_ROWS:
        return False
    some = _thinned(stand_in)
    margins = AnsweredMargins(some, layout, plan_for(some, None))
    _, G = margins.linearize(Program(rows, layout.size), margins.counts)
    return bool(squared_lengths(inverse_root(margins.covariance(G, G)).T).all())


def _filled(table: Table, gaps: frozenset[int]) -> Table:
    """The rows, with other rows' answers in place of the missing ones. They are not merged again."""
    rng = np.random.default_rng(0)
    codes = table.codes.copy(order="F")
    for axis in sorted(gaps):
        answers = codes[:, axis]
        missing = answers == table.shape[axis]
        answers[missing] = rng.choice(answers[~missing], missing.sum())
    return Table(table.variables, codes, table.counts)


def _thinned(table: Table) -> Table:
    """Some rows, among which is every level that occurs."""
    step = len(table.counts) // _MOST_STAND_IN_ROWS + 1
    firsts = [np.unique(answers, return_index=True)[1] for answers in table.codes.T]
    rows = np.unique(np.concatenate([np.arange(0, len(table.counts), step), *firsts]))
    return Table.from_codes(table.variables, table.codes[rows], table.counts[rows])


def _independent(rows: Nodes, equations: Equations, space: Space) -> Nodes:
    """As many combinations of the rows as their rank.

    Which rows are dropped depends on their order, and would here change the fit. So where the dependence shows at the
    even table, all the rows take part, in the combinations that can vary there.
    """
    kept = equations.kept[equations.kept < len(rows)]
    if len(kept) in (0, len(rows)) or len(rows) > LARGEST_BLOCK:
        return rows[kept]
    _, G = equations.every.linearize(space.even())
    G = G.to_scipy()[: len(rows)]
    if not np.isfinite(G.data).all():
        return rows[kept]
    on_cells = G @ space.basis.columns.by_margin.to_scipy()
    root = inverse_root(sp.csr_array(on_cells @ on_cells.T))
    varying = np.flatnonzero(squared_lengths(root.T))
    return rows.apply(root.T.tocsr()[varying]) if len(varying) == len(kept) else rows[kept]
