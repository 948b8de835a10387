"""The independent equations of a model under a sampling plan."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes, concatenate
from mphsparse.data import cells
from mphsparse.data.sampling import Plan
from mphsparse.data.table import Table, cell_text
from mphsparse.errors import ModelError, listing
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns, flat_index
from mphsparse.linalg.normal_matrix import independent_rows
from mphsparse.models.compiled import Compiled
from mphsparse.quantities.context import Span
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.tables.structure import constraint_rank
from mphsparse.tables.structure.cell_space import Space

_ROUNDING = 1e-7  # of the size of its terms, below which a derivative along the strata totals counts as zero


@dataclass(frozen=True, eq=False)
class Equations:
    """`rows` are the model's constraints, then `n_totals` fixed strata totals where the model is not homogeneous in
    them (else they hold by themselves: Lang 2004, Theorem 1). `kept` are independent equalities among them.

    `frozen` are totals on which every quantity is conditional. Their fitted values are the observed ones, so the
    solver takes them as constants, which makes probabilities and means linear.

    `span` is a log-linear model for the cells, and `span_df` what it adds to df. If `absorbed`, it restates the rows.
    """

    compiled: Compiled
    layout: Layout
    rows: Nodes
    n_totals: int
    kept: Ints
    frozen: tuple[Ints, Floats] | None
    homogeneous: bool
    span: Span | None = None
    span_df: int = 0
    absorbed: bool = False
    active: Ints = field(default_factory=lambda: np.zeros(0, int))  # the inequalities that bind, once that is known

    @property
    def table(self) -> Table:
        """The observed table."""
        return self.compiled.table

    @property
    def df(self) -> int:
        """The rank of the equalities, beyond the sampling plan's."""
        return len(self.kept) - self.n_totals + self.span_df

    @property
    def binding(self) -> Ints:
        """The rows that hold as equalities."""
        return np.concatenate([self.kept, self.active])

    @cached_property
    def every(self) -> Program:
        """All the rows."""
        return self.compiled.program if self.layout is self.compiled.layout else Program(self.rows, self.layout.size)

    @cached_property
    def program(self) -> Program:
        """The binding rows."""
        return self.every if len(self.kept) == len(self.rows) else Program(self.rows[self.binding], self.layout.size)

    def for_solver(self, n_links: int = 0) -> Program:
        """The kept rows, the inequalities, the frozen totals, and `n_links` further margins that must be zero."""
        if self.frozen is None and not n_links and not len(self.compiled.inequalities):
            return self.program
        tape, k = self.rows.tape, self.layout.size
        entries, totals = self.frozen or (np.zeros(0, int), np.zeros(0))
        n_nodes, own = tape.size, self.rows[np.concatenate([self.kept, self.compiled.inequalities])]
        free = tape.inputs(np.concatenate([entries, np.arange(k, k + n_links)]))
        outputs = concatenate([own, free - np.concatenate([totals, np.zeros(n_links)])])
        return Program(outputs, k + n_links, self.frozen and (*self.frozen, n_nodes))

    @property
    def bounded(self) -> Ints:
        """Where the inequalities are among the rows `for_solver`."""
        return len(self.kept) + np.arange(len(self.compiled.inequalities))

    def violated(self, mu: Floats) -> Ints:
        """The equalities that do not hold at mu."""
        if len(self.kept) + len(self.compiled.inequalities) == len(self.rows) and self.df:
            return self.kept[:0]
        h, G = self.every.linearize(mu)
        wrong = ~(np.abs(h) <= 1e-6 * abs(G).dot(np.abs(mu)) + 1e-9)
        wrong[self.compiled.inequalities] = False
        return np.flatnonzero(wrong)

    def describe(self, row: int) -> str:
        """One row, in words."""
        return self.compiled.describe(row) if row < len(self.compiled.constraints) else "a fixed sample size"


def equations_of(compiled: Compiled, plan: Plan, all_totals: bool = False) -> tuple[Equations, Space]:
    """Decide which equations the solver must meet. `all_totals` is for estimators that do not keep the strata totals
    by themselves, as maximum likelihood does."""
    table, layout, rows, span = compiled.table, compiled.layout, compiled.constraints, compiled.context.span
    space, given, frozen, span_df = Space(table, layout), compiled.context.given, None, 0
    if span is not None:
        codes, columns = space.basis
        span = span.reduced(independent_rows(columns, span.A.widened(layout.size), np.ones(len(codes))), layout.size)
        span_df = (len(space.listing[0]) if layout.zeros else table.n_cells) - len(span.A)
    conditional = layout.named and given is not None and span is None
    homogeneous = not len(rows) or (conditional and plan.labels is None and set(plan.axes) <= (given or set()))
    homogeneous = (homogeneous or _is_homogeneous(compiled, plan, space)) and (
        span is None or _spans_strata(span, plan, space)
    )
    held = plan.fixed | (all_totals and homogeneous) if all_totals or not homogeneous else plan.fixed & False
    if held.any():
        layout = layout.copy()
        totals = rows.tape.inputs(strata_entries(layout, plan)[held]) - plan.totals[held]
        rows, space = concatenate([rows, totals]), Space(table, layout)
    elif homogeneous and conditional and (block := tuple(sorted(given or ()))) in compiled.context.denominators:
        frozen = layout.margin(block).ravel(), _totals_given(table, block)
    equalities = np.setdiff1d(np.arange(len(rows)), compiled.inequalities, assume_unique=True)
    found = Equations(compiled, layout, rows, int(held.sum()), equalities, frozen, homogeneous, span, span_df)
    if not len(equalities):
        return found, space
    kept = constraint_rank.independent(
        found.program, space, lambda: not found.for_solver().linear, lambda row: found.describe(equalities[row])
    )
    return found if len(kept) == len(equalities) else replace(found, kept=equalities[kept]), space


def strata_entries(layout: Layout, plan: Plan) -> Ints:
    """The entries of mu that hold the strata totals, which are added to the layout."""
    if plan.labels is None:
        return layout.margin(plan.axes).ravel()
    return layout.matrix(sp.csr_array(Rows.regular(plan.labels[:, None], len(plan.totals)).transposed().to_scipy()))


def strata_dependence(G: Rows, columns: Columns, m: Floats, strata: Ints) -> tuple[Bools, Bools]:
    """Which rows of G M change when strata are rescaled, and which do so with more than one stratum."""
    factor = np.random.default_rng(0).uniform(-1, 1, strata.max() + 1)[strata]
    size = abs(G).dot(columns.magnitudes(m))
    e0, e1, e2 = (G.dot(columns.margins(m * factor**power)) / np.where(size > 0, size, 1.0) for power in range(3))
    moves = np.maximum(np.abs(e0), np.abs(e1))
    return moves > _ROUNDING, (moves > _ROUNDING) & (np.abs(e0 * e2 - e1**2) > _ROUNDING * moves)


def spans_strata(span: Span, columns: Columns, strata: Ints) -> bool:
    """Whether a log-linear model has a parameter for each stratum (Lang 1996, JRSS B, assumption A1)."""
    return span.holds(columns, np.random.default_rng(0).uniform(1, 2, strata.max() + 1)[strata])


def _spans_strata(span: Span, plan: Plan, space: Space) -> bool:
    codes, columns = space.basis if len(plan.totals) == 1 else space.listing[::2]
    return spans_strata(span, columns, plan.strata(codes, space.layout.shape))


def _totals_given(table: Table, axes: tuple[int, ...]) -> Floats:
    variables = [table.variables[axis] for axis in axes]
    sizes = [len(variable) for variable in variables]
    totals = np.bincount(flat_index(table.codes, table.shape, axes), table.counts, prod(sizes)).astype(float)
    if len(empty := np.flatnonzero(totals == 0)):
        names = [f"({cell_text(variables, np.unravel_index(level, sizes))})" for level in empty[:5]]
        raise ModelError(
            f"The model is conditional on {listing(repr(v.name) for v in variables)}, but {len(empty)} of those groups "
            f"are empty: {listing(names)}. Drop unused levels, or combine the variables into one column."
        )
    return totals


def _is_homogeneous(compiled: Compiled, plan: Plan, space: Space) -> bool:
    """Euler's condition (Lang 2004, Proposition 5) at a random table: each h_j has an order in one stratum."""
    table, layout = compiled.table, compiled.layout
    codes, columns = space.basis
    if layout.named:
        codes = cells.join([codes, table.codes])
        columns = layout.columns(codes)
    mass, mu, h, G = constraint_rank.generic_point(compiled.program, space, codes, columns)
    slope, size = G.dot(mu), abs(G).dot(np.abs(mu))
    order = np.nan_to_num(np.round(slope / h), posinf=0.0, neginf=0.0)
    if not (np.abs(slope - order * h) <= _ROUNDING * size).all() or np.abs(order).max(initial=0) > 8:
        return False
    return len(plan.totals) == 1 or not strata_dependence(G, columns, mass, plan.strata(codes, table.shape))[1].any()
