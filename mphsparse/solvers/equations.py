"""The independent equations of a model under a sampling plan."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
import scipy.sparse as sp

from mphsparse.arrays import Bools, Floats, Ints
from mphsparse.data import cells
from mphsparse.data.sampling import Plan
from mphsparse.data.table import cell_text
from mphsparse.errors import ModelError, listing
from mphsparse.linalg.columns import Columns, all_cells, flat_index
from mphsparse.linalg.normal import independent_rows
from mphsparse.linalg.rows import Rows
from mphsparse.models.compiled import Compiled
from mphsparse.models.context import require_listable
from mphsparse.models.layout import Layout
from mphsparse.models.nodes import Nodes, concatenate
from mphsparse.models.program import Program

_ROUNDING = 1e-7  # of the size of its terms, below which a derivative along the strata totals counts as zero


class Space:
    """A layout and the observed cells, summed over the variables that no margin involves."""

    def __init__(self, compiled: Compiled, layout: Layout) -> None:
        table, self.layout, self.shape = compiled.table, layout, layout.used_shape
        self.codes, self.counts, self.place = table.codes, table.counts.copy(), None
        if self.shape != table.shape:
            self.codes, self.place = cells.distinct(table.codes * (np.array(self.shape) > 1), self.shape)
            self.codes, self.counts = self.codes.astype(table.codes.dtype), np.bincount(self.place, table.counts)

    @cached_property
    def listing(self) -> tuple[Ints, Floats, Columns]:
        """All the cells, their counts, and M."""
        require_listable(prod(self.shape), len(self.shape))
        codes = all_cells(self.shape)
        counts = np.zeros(len(codes))
        counts[flat_index(self.codes, self.shape, range(len(self.shape)))] = self.counts
        return codes, counts, self.layout.columns(codes)

    @cached_property
    def basis(self) -> tuple[Ints, Columns]:
        """Cells whose columns span those of all cells, and M on them."""
        if not self.layout.named:
            return self.listing[0], self.listing[2]
        codes = self.layout.cover(np.zeros((1, len(self.shape)), self.codes.dtype))
        return codes, self.layout.columns(codes)


@dataclass(frozen=True, eq=False)
class Equations:
    """`rows` are the model's constraints, then `n_totals` fixed strata totals where the model is not homogeneous in
    them (else they hold by themselves: Lang 2004, Theorem 1). `kept` are the independent ones.

    `frozen` are totals on which every quantity is conditional. Their fitted values are the observed ones, so the
    solver takes them as constants, which makes probabilities and means linear.
    """

    compiled: Compiled
    layout: Layout
    rows: Nodes
    n_totals: int
    kept: Ints
    frozen: tuple[Ints, Floats] | None
    homogeneous: bool

    @property
    def df(self) -> int:
        """The rank of the constraints, beyond the sampling plan's."""
        return len(self.kept) - self.n_totals

    @cached_property
    def every(self) -> Program:
        """All the rows."""
        return self.compiled.program if self.layout is self.compiled.layout else Program(self.rows, self.layout.size)

    @cached_property
    def program(self) -> Program:
        """The independent rows."""
        return self.every if len(self.kept) == len(self.rows) else Program(self.rows[self.kept], self.layout.size)

    def for_solver(self, n_links: int = 0) -> Program:
        """The independent rows, the frozen totals, and `n_links` further margins that must be zero."""
        if self.frozen is None and not n_links:
            return self.program
        tape, k = self.rows.tape, self.layout.size
        entries, totals = self.frozen or (np.zeros(0, int), np.zeros(0))
        free = tape.inputs(np.concatenate([entries, np.arange(k, k + n_links)]))
        outputs = concatenate([self.rows[self.kept], free - np.concatenate([totals, np.zeros(n_links)])])
        return Program(outputs, k + n_links, self.frozen and (*self.frozen, int(free.ids[0])))

    def violated(self, mu: Floats) -> Ints:
        """The rows that do not hold at mu, among those that no solver saw."""
        if len(self.kept) == len(self.rows):
            return self.kept[:0]
        h, G = self.every.linearize(mu)
        wrong = ~(np.abs(h) <= 1e-6 * abs(G).dot(np.abs(mu)) + 1e-9)
        wrong[self.kept] &= not self.df
        return np.flatnonzero(wrong)

    def at_rank(self, space: Space, mu: Floats) -> "Equations":
        """Without the rows that are dependent at mu, though not everywhere."""
        codes, columns = space.basis
        kept = independent_rows(columns, self.program.linearize(mu)[1], np.ones(len(codes)))
        return self if len(kept) == len(self.kept) else replace(self, kept=self.kept[kept])

    def describe(self, row: int) -> str:
        """One row, in words."""
        return self.compiled.describe(row) if row < len(self.compiled.constraints) else "a fixed sample size"


def equations_of(compiled: Compiled, plan: Plan) -> tuple[Equations, Space]:
    """Decide which equations the solver must meet."""
    layout, rows = compiled.layout, compiled.constraints
    space, given, frozen, n_totals = Space(compiled, layout), compiled.context.given, None, 0
    conditional = layout.named and given is not None
    homogeneous = not len(rows) or (conditional and plan.labels is None and set(plan.axes) <= (given or set()))
    homogeneous = homogeneous or _is_homogeneous(compiled, plan, space)
    if not homogeneous and plan.fixed.any():
        layout = layout.copy()
        fixed = rows.tape.inputs(strata_entries(layout, plan)[plan.fixed]) - plan.totals[plan.fixed]
        rows, n_totals, space = concatenate([rows, fixed]), len(fixed), Space(compiled, layout)
    elif homogeneous and conditional and (block := tuple(sorted(given or ()))) in layout.offsets:
        frozen = layout.margin(block).ravel(), _totals_given(compiled, block)
    equations = Equations(compiled, layout, rows, n_totals, np.arange(len(rows)), frozen, homogeneous)
    if len(rows):
        mass, _, G = _generic_point(equations.every, space, *space.basis, equations)
        kept = independent_rows(space.basis[1], G, mass)
        equations = equations if len(kept) == len(rows) else replace(equations, kept=kept)
    return equations, space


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


def _totals_given(compiled: Compiled, axes: tuple[int, ...]) -> Floats:
    table = compiled.table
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


def _generic_point(
    program: Program, space: Space, codes: Ints, columns: Columns, equations: Equations | None = None
) -> tuple[Floats, Floats, Rows]:
    """Random masses on the given cells, near the data if the constraints are undefined elsewhere; and h and G there."""
    rng, total = np.random.default_rng(0), space.counts.sum()
    mass = rng.uniform(0.5, 1.5, len(codes)) * total / len(codes)
    h, G = program.linearize(columns.margins(mass))
    if not (np.isfinite(h).all() and np.isfinite(G.data).all()):
        observed = space.layout.columns(space.codes).margins(space.counts)
        h, G = program.linearize(observed + 1e-3 * columns.margins(mass))
    bad = ~np.isfinite(h + G.dot(np.ones(G.width)))
    if bad.any() and equations is not None:
        raise ModelError(
            f"The model is undefined on these data: {equations.describe(int(bad.argmax()))} is not finite."
        )
    return mass, h, G


def _is_homogeneous(compiled: Compiled, plan: Plan, space: Space) -> bool:
    """Euler's condition (Lang 2004, Proposition 5) at a random table: each h_j has an order in one stratum."""
    table, layout = compiled.table, compiled.layout
    codes, columns = space.basis
    if layout.named:
        codes = cells.join([codes, table.codes])
        columns = layout.columns(codes)
    mass, h, G = _generic_point(compiled.program, space, codes, columns)
    mu = columns.margins(mass)
    slope, size = G.dot(mu), abs(G).dot(np.abs(mu))
    with np.errstate(all="ignore"):
        order = np.nan_to_num(np.round(slope / h), posinf=0.0, neginf=0.0)
    if not (np.abs(slope - order * h) <= _ROUNDING * size).all() or np.abs(order).max(initial=0) > 8:
        return False
    return len(plan.totals) == 1 or not strata_dependence(G, columns, mass, plan.strata(codes, table.shape))[1].any()
