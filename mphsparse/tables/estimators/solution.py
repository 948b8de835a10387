"""A fitted table, before inference."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mphsparse.data import cells
from mphsparse.data.levels import cell_text
from mphsparse.optimize.status import Status
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.tables.structure import max_entropy
from mphsparse.tables.structure.equations import Equations
from mphsparse.tables.structure.junction_tree import Clique, JunctionTree

# log(m / y) is most accurate as log1p((m - y) / y) above this relative difference, and as it stands below.
_LOG1P_FROM = -0.5


@dataclass(frozen=True)
class Optimality:
    """How well a fitted table meets the conditions for a maximum of the likelihood.

    A `TableFit` has one as its `optimality`. Write y and m for a cell's observed and fitted counts, h = 0 for the
    constraints, lambda for their Lagrange multipliers, and w for the derivative of lambda'h with respect to that m. At
    a maximum the constraints hold, every cell has m (1 - w) = y, and every cell has w <= 1.

    Attributes
    ----------
    constraint_error : float
        The largest absolute value of a constraint, relative to the size of its terms. The solver aims at 1e-10.
    violation : float
        The largest relative error in m (1 - w) = y over the occupied cells, or the largest w - 1 over the empty ones if
        that is more. The solver aims at 1e-9. A log-linear model that is solved in its parameters reports an estimate
        from the length of its last step, and `estimator="mdi"` the largest error in its own equations, log(m / y) = w.
    proved : bool
        Whether `violation` covers every cell of the table. It can be false only on the route "working-set", when the
        search for a better empty cell did not finish within `proof_budget`, or the fit did not converge. It then covers
        the cells that the search found, and the G2 of a converged fit is an upper bound.
    duality_gap : float or None
        A bound on how far G2 is above its global minimum. It is None unless the constraints are linear in the counts
        and the maximum likelihood fit converged with `proved` true.
    is_maximum : bool
        Whether the fit converged, with the observed information positive semidefinite along the constraints. It is
        false at a saddle point. With nonlinear constraints, a maximum may still be a local one.

    Examples
    --------
    Marginal homogeneity is linear in the counts, so the fit comes with a proof that it is the global maximum.

    >>> import mphsparse as mph
    >>> table = mph.Table.from_array([[20, 10], [5, 15]], names=["before", "after"])
    >>> optimality = mph.fit(table, mph.marginal_homogeneity(["before", "after"])).optimality
    >>> optimality.proved, optimality.is_maximum
    (True, True)
    >>> round(optimality.duality_gap, 6)
    0.0
    """

    constraint_error: float
    violation: float
    proved: bool
    duality_gap: float | None
    is_maximum: bool


@dataclass(frozen=True, eq=False)
class Joint:
    """The parameters of a log-linear fit.

    Where no estimate exists, some cells go to zero as beta moves off along a direction. Where one does, every parameter
    is free, the direction is zero, and no cell vanishes.
    """

    beta: Floats  # far along that direction
    free: Ints  # a largest set of parameters that are independent on the cells that do not vanish
    null: Floats  # its columns span the changes of beta that leave those cells as they are
    direction: Floats
    vanishing: Ints  # the cells that go to zero
    mass: Floats  # their counts at `beta`


class Support(NamedTuple):
    """The cells of positive fitted count, in C order, with their observed and fitted counts."""

    codes: Ints
    observed: Floats
    fitted: Floats


@dataclass(frozen=True, eq=False)
class TableSolution:
    """What an estimator found.

    Attributes
    ----------
    equations
        What was fitted, with the inequalities that bind.
    fitted
        The fitted counts of the table's occupied cells.
    margins
        mu, just short of the limit in which the vanishing cells are zero, so that its logs are finite.
    multipliers
        Those of the rows `equations.binding`.
    optimality, status, n_iter, history
        How the iteration ended, and the error of each iterate in units of the tolerances.
    route, backend
        The columns that were solved on, and the linear algebra that ran.
    empty, empty_mass
        Empty cells and their fitted counts; or a junction tree, and the tables of its cliques one after the other.
        Either is summed over the variables that the model does not involve. `support` spreads it over the whole table.
    empty_total
        The sum of the fitted counts of all the empty cells.
    poles
        The entries of mu that vanish under a log.
    joint
        The parameters, if the model was solved as a log-linear one.
    fixes_empty_cells
        Whether the model gives each empty cell its count, as a log-linear one does, and not only their margins.
    optima
        The G2 of each distinct maximum, and how many starts reached it.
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
    fixes_empty_cells: bool = False
    optima: tuple[tuple[float, int], ...] = ()

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold."""
        return self.status is Status.CONVERGED

    @cached_property
    def g2(self) -> float:
        """2 sum y log(y / m), plus twice any excess of the fitted total (which only Poisson sampling allows).

        With r = (m - y) / y, it is summed as y (r - log(1 + r)). Those terms are never negative, so they cannot cancel.
        """
        y = self.equations.table.counts
        r = (self.fitted - y) / y
        logs = np.where(r > _LOG1P_FROM, np.log1p(np.maximum(r, _LOG1P_FROM)), np.log(self.fitted / y))
        return max(0.0, 2 * float(y @ (r - logs) + self.empty_total))

    def boundary(self, most: int | None = None) -> tuple[int, list[str]]:
        """How many margin cells or cells vanish under a log, and the names of the first `most`."""
        if self.joint is not None:
            variables = self.equations.table.variables
            return len(self.joint.vanishing), [cell_text(variables, cell) for cell in self.joint.vanishing[:most]]
        return len(self.poles), [self.equations.layout.describe(entry) for entry in self.poles[:most].tolist()]

    def without_totals(self, but: Bools | None = None) -> "TableSolution":
        """The same solution without its equations for strata totals, where the fit shows them to be idle.

        `but` marks those of them that stay.
        """
        old = self.equations
        if not old.n_totals:
            return self
        if but is None:
            but = np.zeros(old.n_totals, bool)

        stays = np.append(np.ones(len(old.compiled.constraints), bool), but)
        new_place = np.cumsum(stays) - 1
        still_kept = old.kept[stays[old.kept]]
        equations = replace(
            old,
            rows=old.rows[np.flatnonzero(stays)],
            n_totals=int(but.sum()),
            kept=new_place[still_kept],
            homogeneous=True,
        )
        return replace(self, equations=equations, multipliers=self.multipliers[stays[old.binding]])

    @cached_property
    def support(self) -> Support:
        """The cells of positive fitted count, with the mass on the empty ones spread by maximum entropy."""
        table = self.equations.table
        if not self.empty_total:
            return Support(table.codes, table.counts.copy(), self.fitted)

        empty, mass = self._over_unused_variables(*self._empty_cells())
        codes, place = cells.distinct(cells.join([table.codes, empty]), table.shape)
        observed = np.bincount(place[: len(table.counts)], table.counts, len(codes))
        fitted = np.bincount(place, np.concatenate([self.fitted, mass])).astype(float)
        return Support(codes, observed, fitted)

    def _empty_cells(self) -> tuple[Ints, Floats]:
        """The empty cells that hold mass, and that mass, over the variables that the model involves."""
        if isinstance(self.empty, JunctionTree):
            tree = self.empty
            shape = self.equations.table.shape
            tables = np.split(self.empty_mass, np.cumsum(tree.sizes)[:-1])
            one_cell = np.zeros((1, len(shape)), int)
            codes, mass = max_entropy.extend(one_cell, np.array([self.empty_total]), shape, tree.cliques, tables)
            settled = tree.exact  # the margins then fix the clique tables, and `extend` has applied the rule
        else:
            codes = self.empty
            mass = self.empty_mass
            settled = self.fixes_empty_cells

        if len(mass) > 1 and not settled:
            mass = max_entropy.most_entropy(self.equations.layout.columns(codes), mass)
        return codes, mass

    def _over_unused_variables(self, codes: Ints, mass: Floats) -> tuple[Ints, Floats]:
        """Spread the mass of some cells evenly over the levels of the variables that the model does not involve."""
        shape = self.equations.table.shape
        unused = [axis for axis, size in enumerate(self.equations.layout.used_shape) if size < shape[axis]]
        cliques = [Clique(separator=(), new=(axis,), parent=0) for axis in unused]
        return max_entropy.extend(codes, mass, shape, cliques, [np.ones(shape[axis]) for axis in unused])
