"""The independent equations of a model under a sampling plan.

The solver maximizes a Poisson likelihood. Where the plan fixes the totals of its strata, those are further equations.
But most models are *homogeneous*: whether they hold does not depend on the strata totals. The Poisson fit then
reproduces the totals by itself (Lang 2004, Theorem 1), and no equation is added.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes, concatenate
from mphsparse.data import cells
from mphsparse.data.levels import cell_text
from mphsparse.data.sampling import Plan
from mphsparse.data.table import Table
from mphsparse.errors import ModelError, listing
from mphsparse.linalg.cell_codes import flat_index
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.linalg.normal_matrix import independent_rows
from mphsparse.models.compiled import Compiled
from mphsparse.quantities.context import Span
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.tables.structure import constraint_rank
from mphsparse.tables.structure.cell_space import Space
from mphsparse.tables.structure.constraint_rank import Geometry

_ROUNDING = 1e-7  # of the size of its terms, below which a derivative along the strata totals counts as zero
# A higher order of homogeneity is not believed: where h is nearly zero, any slope is some whole multiple of it. A model
# that is wrongly thought inhomogeneous only gets equations that it does not need.
_HIGHEST_ORDER = 8

# A constraint that was dropped as dependent must hold at the fit to within these. They are far looser than the solver's
# tolerances, since it combines the errors of the constraints that were kept.
_HOLDS_RELATIVE = 1e-6  # of the size of its terms
_HOLDS_ABSOLUTE = 1e-9  # for terms that vanish

_MOST_NAMED_GROUPS = 5  # in an error message


@dataclass(frozen=True, eq=False)
class Equations:
    """What a fit must satisfy, as functions of the margins mu.

    Attributes
    ----------
    compiled
        The model on its table.
    layout
        The entries of mu: those of `compiled`, and after them any that the totals or an absorbed span need.
    rows
        The model's constraints, equalities and inequalities alike, and after them the fixed strata totals.
    n_totals
        How many of the rows are strata totals. A homogeneous model needs none.
    kept
        The rows of a largest independent set of the equalities; or of them all, if `dependent`.
    frozen
        The entries of mu and the values of the totals on which every quantity is conditional, if there are such. Their
        fitted values are the observed ones, so the solver takes them as constants. That makes probabilities and means
        linear.
    homogeneous
        Whether the model leaves the strata totals free.
    span
        A log-linear model for the cells, with independent parameters, if the model has one.
    span_df
        What the span adds to `df`.
    absorbed
        Whether the span restates the rows, rather than holding beside them.
    active
        The rows of the inequalities that bind, once a fit has shown which they are.
    geometry
        What is known of the set of tables that satisfy the rows.
    dependent
        Whether the kept rows may depend on one another, so that the solver must damp them.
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
    active: Ints = field(default_factory=lambda: np.zeros(0, int))
    geometry: Geometry = Geometry.REGULAR
    dependent: bool = False

    @property
    def table(self) -> Table:
        """The observed table."""
        return self.compiled.table

    @property
    def df(self) -> int:
        """The rank of the equalities, beyond the sampling plan's."""
        return len(self.kept) - self.n_totals + self.span_df

    @property
    def equalities(self) -> Ints:
        """All the rows that are not inequalities."""
        return np.setdiff1d(np.arange(len(self.rows)), self.compiled.inequalities, assume_unique=True)

    @property
    def has_dropped_rows(self) -> bool:
        """Whether some equalities are not kept."""
        return len(self.kept) + len(self.compiled.inequalities) < len(self.rows)

    def with_all_rows(self) -> "Equations":
        """The same equations with no equality dropped. No choice among them, and so no order, then plays a part."""
        return replace(self, kept=self.equalities, dependent=True)

    def with_rank_at(self, mu: Floats, space: Space, solved: "Equations") -> "Equations":
        """The same equations, keeping the equalities that are independent at the margins mu of a fit to `solved`."""
        if self.geometry is Geometry.REGULAR and not solved.dependent:
            return self
        equalities = self.equalities
        program = self.every if len(equalities) == len(self.rows) else Program(self.rows[equalities], self.layout.size)
        independent = constraint_rank.at_the_fit(program, space, mu, expected=len(self.kept))
        if independent is None or np.array_equal(equalities[independent], self.kept):
            return self
        return replace(self, kept=equalities[independent])

    @property
    def binding(self) -> Ints:
        """The independent rows that hold as equalities."""
        return np.concatenate([self.kept, self.active])

    @property
    def model_rows(self) -> Nodes:
        """The independent equalities of the model itself, without those of the sampling plan."""
        return self.rows[self.kept[self.kept < len(self.compiled.constraints)]]

    @cached_property
    def every(self) -> Program:
        """All the rows, as a function of mu."""
        nothing_added = self.layout is self.compiled.layout
        return self.compiled.program if nothing_added else Program(self.rows, self.layout.size)

    @cached_property
    def program(self) -> Program:
        """The binding rows, as a function of mu."""
        if len(self.kept) == len(self.rows):
            return self.every
        return Program(self.rows[self.binding], self.layout.size)

    def for_solver(self, n_links: int = 0) -> Program:
        """The h of the solver: the kept rows, the inequalities, the frozen totals, and the links, in that order.

        The links are `n_links` further entries of mu, after those of the layout, that must be zero.
        """
        inequalities = self.compiled.inequalities
        if self.frozen is None and not n_links and not len(inequalities):
            return self.program

        tape = self.rows.tape
        n_model_nodes = tape.size
        model_rows = self.rows[np.concatenate([self.kept, inequalities])]

        # The totals are constants in the model's own nodes only. The new nodes read them from mu, and hold them there.
        total_entries, totals = self.frozen or (np.zeros(0, int), np.zeros(0))
        width = self.layout.size + n_links
        link_entries = np.arange(self.layout.size, width)
        pinned = tape.inputs(np.concatenate([total_entries, link_entries]))
        pinned_rows = pinned - np.concatenate([totals, np.zeros(n_links)])

        frozen = None if self.frozen is None else (total_entries, totals, n_model_nodes)
        return Program(concatenate([model_rows, pinned_rows]), width, frozen)

    @property
    def bounded(self) -> Ints:
        """Where the inequalities are among the rows of `for_solver`."""
        return len(self.kept) + np.arange(len(self.compiled.inequalities))

    def violated(self, mu: Floats) -> Ints:
        """The equalities that do not hold at the margins mu of a converged fit."""
        if not self.has_dropped_rows and self.df:  # then the solver has met them all
            return self.kept[:0]

        h, G = self.every.linearize(mu)
        holds = np.abs(h) <= _HOLDS_RELATIVE * abs(G).dot(np.abs(mu)) + _HOLDS_ABSOLUTE
        holds[self.compiled.inequalities] = True
        return np.flatnonzero(~holds)

    def describe(self, row: int) -> str:
        """One row, in words."""
        return self.compiled.describe(row) if row < len(self.compiled.constraints) else "a fixed sample size"


def equations_of(compiled: Compiled, plan: Plan, all_totals: bool = False) -> tuple[Equations, Space]:
    """Decide which equations the solver must meet, and return them with the cells that they can tell apart.

    `all_totals` is for estimators that, unlike maximum likelihood, do not keep the strata totals by themselves.
    """
    table = compiled.table
    layout = compiled.layout
    rows = compiled.constraints
    space = Space(table, layout)

    span, span_df = _independent_span(compiled, space)
    homogeneous = _constraints_are_homogeneous(compiled, plan, space)
    if homogeneous and span is not None:
        homogeneous = _span_is_homogeneous(span, plan, space)

    # Which strata get an equation for their total.
    held = np.full(len(plan.fixed), all_totals) if homogeneous else plan.fixed
    frozen = None
    if held.any():
        layout = layout.copy()
        totals = rows.tape.inputs(strata_entries(layout, plan)[held]) - plan.totals[held]
        rows = concatenate([rows, totals])
        space = Space(table, layout)
    elif homogeneous:
        frozen = _frozen_totals(compiled)

    equations = Equations(
        compiled=compiled,
        layout=layout,
        rows=rows,
        n_totals=int(held.sum()),
        kept=np.setdiff1d(np.arange(len(rows)), compiled.inequalities, assume_unique=True),
        frozen=frozen,
        homogeneous=homogeneous,
        span=span,
        span_df=span_df,
    )
    return _without_dependent_rows(equations, space), space


def _independent_span(compiled: Compiled, space: Space) -> tuple[Span | None, int]:
    """The model's log-linear span without its redundant parameters, and its degrees of freedom."""
    span = compiled.context.span
    if span is None:
        return None, 0
    layout = compiled.layout
    codes, columns = space.basis
    independent = independent_rows(columns, span.A.widened(layout.size), np.ones(len(codes)))
    n_cells = len(space.listing.codes) if layout.zeros else compiled.table.n_cells
    return span.reduced(independent, layout.size), n_cells - len(independent)


def _without_dependent_rows(equations: Equations, space: Space) -> Equations:
    """The same equations, keeping only a largest independent set of the equalities."""
    equalities = equations.kept
    if not len(equalities):
        return equations
    independent, geometry = constraint_rank.before_the_fit(
        equations.program,
        space,
        curved=lambda: not equations.for_solver().linear,
        describe=lambda row: equations.describe(equalities[row]),
    )
    if len(independent) == len(equalities) and geometry is Geometry.REGULAR:
        return equations  # a copy would lose the programs that are cached
    return replace(equations, kept=equalities[independent], geometry=geometry)


def _conditioning_axes(compiled: Compiled) -> frozenset[int] | None:
    """The variables on which the whole model is conditional; None if it is not made of named quantities alone."""
    if compiled.layout.named and compiled.context.span is None:
        return compiled.context.given
    return None


def _frozen_totals(compiled: Compiled) -> tuple[Ints, Floats] | None:
    """The entries of mu and the observed values of the totals that the whole model divides by, if it has such."""
    given = _conditioning_axes(compiled)
    if given is None:
        return None
    axes = tuple(sorted(given))
    if axes not in compiled.context.denominators:
        return None
    return compiled.layout.margin(axes).ravel(), _group_totals(compiled.table, axes)


def _group_totals(table: Table, axes: tuple[int, ...]) -> Floats:
    """The observed margin over `axes`. The model divides by it, so an empty group is refused."""
    variables = [table.variables[axis] for axis in axes]
    sizes = [len(variable) for variable in variables]
    totals = np.bincount(flat_index(table.codes, table.shape, axes), table.counts, prod(sizes)).astype(float)

    empty = np.flatnonzero(totals == 0)
    if len(empty):
        names = [f"({cell_text(variables, np.unravel_index(group, sizes))})" for group in empty[:_MOST_NAMED_GROUPS]]
        raise ModelError(
            f"The model is conditional on {listing(repr(v.name) for v in variables)}, but {len(empty)} of those groups "
            f"are empty: {listing(names)}. Drop unused levels, or combine the variables into one column."
        )
    return totals


def strata_entries(layout: Layout, plan: Plan) -> Ints:
    """The entries of mu that hold the strata totals. They are added to the layout if it lacks them."""
    if plan.labels is None:
        return layout.margin(plan.axes).ravel()
    Z = Rows.regular(plan.labels[:, None], len(plan.totals))  # one row a cell, with a one in its stratum
    return layout.matrix(sp.csr_array(Z.transposed().to_scipy()))


def _constraints_are_homogeneous(compiled: Compiled, plan: Plan, space: Space) -> bool:
    """Whether the constraints leave the strata totals free: by the way they are built, or else by a numerical test."""
    if not len(compiled.constraints):
        return True
    given = _conditioning_axes(compiled)
    conditional_on_strata = given is not None and plan.labels is None and set(plan.axes) <= given
    return conditional_on_strata or _meets_eulers_condition(compiled, plan, space)


def _meets_eulers_condition(compiled: Compiled, plan: Plan, space: Space) -> bool:
    """Euler's condition (Lang 2004, Proposition 5) at a random table: each h_j has an order in one stratum.

    A function has the order p if scaling the table by c scales it by c^p. Then G mu = p h.
    """
    table = compiled.table
    codes, columns = space.basis
    if compiled.layout.named:  # that basis is a few cells, and need not reach every stratum
        codes = cells.join([codes, table.codes])
        columns = compiled.layout.columns(codes)
    mass, mu, h, G = constraint_rank.generic_point(compiled.program, space, columns)

    slope = G.dot(mu)
    size = abs(G).dot(np.abs(mu))
    order = np.nan_to_num(np.round(slope / h), posinf=0.0, neginf=0.0)
    has_an_order = np.abs(slope - order * h) <= _ROUNDING * size
    if not has_an_order.all() or np.abs(order).max(initial=0) > _HIGHEST_ORDER:
        return False
    if len(plan.totals) == 1:
        return True
    _, with_several_strata = strata_dependence(G, columns, mass, plan.strata(codes, table.shape))
    return not with_several_strata.any()


def strata_dependence(G: Rows, columns: Columns, m: Floats, strata: Ints) -> tuple[Bools, Bools]:
    """Which rows of G M change when strata are rescaled, and which do so with more than one stratum.

    Let a_s be a row's derivative along the scale of stratum s, and f_s a random number. The moments e_k, the sums of
    a_s f_s^k, are all zero if no a_s is non-zero. If just one is, then e_0 e_2 = e_1^2. Otherwise neither holds, but by
    a fluke.
    """
    factor = np.random.default_rng(0).uniform(-1, 1, strata.max() + 1)[strata]
    size = abs(G).dot(columns.magnitudes(m))
    size = np.where(size > 0, size, 1.0)
    e0, e1, e2 = (G.dot(columns.margins(m * factor**power)) / size for power in range(3))

    change = np.maximum(np.abs(e0), np.abs(e1))
    with_any = change > _ROUNDING
    with_several = with_any & (np.abs(e0 * e2 - e1**2) > _ROUNDING * change)
    return with_any, with_several


def _span_is_homogeneous(span: Span, plan: Plan, space: Space) -> bool:
    """`spans_strata`, on as few cells as will tell."""
    enough = space.basis if len(plan.totals) == 1 else space.listing
    return spans_strata(span, enough.columns, plan.strata(enough.codes, space.layout.shape))


def spans_strata(span: Span, columns: Columns, strata: Ints) -> bool:
    """Whether a log-linear model has a parameter for each stratum (Lang 1996, JRSS B, assumption A1).

    It has, but by a fluke, if it can give each stratum a random value of its own.
    """
    values = np.random.default_rng(0).uniform(1, 2, strata.max() + 1)
    return span.holds(columns, values[strata])
