"""A fitted table, before inference."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from mphsparse.data import cells
from mphsparse.data.table import cell_text
from mphsparse.optimize.status import Status
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.tables.structure import max_entropy
from mphsparse.tables.structure.equations import Equations
from mphsparse.tables.structure.junction_tree import Clique, JunctionTree


@dataclass(frozen=True)
class Optimality:
    """How well the conditions for a maximum hold.

    `constraint_error` is the largest |h|, relative to the size of its terms. `violation` is the largest error, over
    all cells, in m (1 - w) = y or in w <= 1; unless `proved`, over the cells that a search found. `duality_gap`
    bounds how far G2 is above its global minimum; it is None unless the constraints are linear and the violation
    proved. `is_maximum` says that the observed information is positive semidefinite along the constraints.
    """

    constraint_error: float
    violation: float
    proved: bool
    duality_gap: float | None
    is_maximum: bool


@dataclass(frozen=True, eq=False)
class Joint:
    """The parameters of a log-linear fit, of which the fitted cells determine those listed in `free`.

    Where no estimate exists, the cells `vanishing` go to zero as beta moves along `direction`; `beta` and their `mass`
    are far along it. `null` spans the changes of beta that leave the other cells as they are.
    """

    beta: Floats
    free: Ints
    null: Floats
    direction: Floats
    vanishing: Ints
    mass: Floats


@dataclass(frozen=True, eq=False)
class TableSolution:
    """`fitted` are the fitted counts of the table's occupied cells.

    `empty_mass` belongs to the cells `empty`, or to the cliques of that tree. `poles` are the margin entries that
    vanish under a log, and `margins` is mu just short of that limit. `optima` are (G2, how often reached).
    """

    equations: Equations
    fitted: Floats
    margins: Floats
    multipliers: Floats
    optimality: Optimality
    status: Status = Status.CONVERGED
    n_iter: int = 0
    history: tuple[float, ...] = ()
    route: str = "listed"
    backend: str = "none"
    empty: Ints | JunctionTree = field(default_factory=partial(np.zeros, 0))
    empty_mass: Floats = field(default_factory=partial(np.zeros, 0))
    empty_total: float = 0.0
    poles: Ints = field(default_factory=partial(np.zeros, 0, int))
    joint: Joint | None = None
    optima: tuple[tuple[float, int], ...] = ()

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold."""
        return self.status is Status.CONVERGED

    @cached_property
    def g2(self) -> float:
        """2 sum y log(y / m), plus twice any excess of the fitted total (which only Poisson sampling allows)."""
        y = self.equations.table.counts
        ratio = (self.fitted - y) / y
        logs = np.where(ratio > -0.5, np.log1p(np.maximum(ratio, -0.5)), np.log(self.fitted / y))
        return max(0.0, 2 * float(y @ (ratio - logs) + self.empty_total))

    def boundary(self, most: int | None = None) -> tuple[int, list[str]]:
        """How many margin cells or cells vanish under a log, and the names of the first `most`."""
        if self.joint is not None:
            variables = self.equations.table.variables
            return len(self.joint.vanishing), [cell_text(variables, cell) for cell in self.joint.vanishing[:most]]
        return len(self.poles), [self.equations.layout.describe(entry) for entry in self.poles[:most].tolist()]

    def without_totals(self, but: Bools | None = None) -> "TableSolution":
        """The same solution without the equations for totals, where the fit shows them to be idle; `but` stay."""
        old = self.equations
        if not old.n_totals:
            return self
        but = np.zeros(old.n_totals, bool) if but is None else but
        stays = np.append(np.ones(len(old.compiled.constraints), bool), but)
        rows, kept = old.rows[np.flatnonzero(stays)], (np.cumsum(stays) - 1)[old.kept[stays[old.kept]]]
        new = replace(old, rows=rows, n_totals=int(but.sum()), kept=kept, homogeneous=True)
        return replace(self, equations=new, multipliers=self.multipliers[stays[old.binding]])

    @cached_property
    def support(self) -> tuple[Ints, Floats, Floats]:
        """The cells of positive fitted count, in C order, with their observed and fitted counts."""
        table, layout = self.equations.table, self.equations.layout
        if not self.empty_total:
            return table.codes, table.counts.copy(), self.fitted
        if isinstance(tree := self.empty, JunctionTree):
            tables = np.split(self.empty_mass, np.cumsum(tree.sizes)[:-1])
            root = np.zeros((1, len(table.shape)), int), np.array([self.empty_total])
            codes, mass = max_entropy.extend(*root, table.shape, tree.cliques, tables)
        else:
            codes, mass = tree, self.empty_mass
        if len(mass) > 1 and self.joint is None and not (isinstance(tree, JunctionTree) and tree.exact):
            mass = max_entropy.most_entropy(layout.columns(codes), mass)
        unused = [Clique((), (axis,), 0) for axis, size in enumerate(layout.used_shape) if size < table.shape[axis]]
        codes, mass = max_entropy.extend(
            codes, mass, table.shape, unused, [np.ones(table.shape[c.new[0]]) for c in unused]
        )
        codes, place = cells.distinct(cells.join([table.codes, codes]), table.shape)
        y = np.bincount(place[: len(table.counts)], table.counts, len(codes))
        return codes, y, np.bincount(place, np.concatenate([self.fitted, mass])).astype(float)
