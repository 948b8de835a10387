"""The problem that the table solver solves, and what it returns. `primal_dual` defines the symbols."""

from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np

from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.optimize.scale import RESOLUTION, unit_of
from mphsparse.optimize.status import Status
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.structure.equations import Equations

# At convergence m z is nearly zero in an empty column, so m / z is huge where the column holds mass and tiny where only
# the barrier holds it up. This many subjects divides the two.
_VANISHING_RATIO = 1e-3


class Constraints(Protocol):
    """A smooth vector function h of the margins, such as an `autodiff.program.Program`."""

    size: int  # the number of constraints
    linear: bool

    @property
    def lone_logs(self) -> Ints:
        """For each row of E, the margin entry whose plain log it comes from, or else -1."""

    def values(self, mu: Floats) -> Floats:
        """h."""

    def expand(self, mu: Floats, multipliers: Floats) -> tuple[Floats, Rows, Floats, Floats]:
        """h, F, d, and for each row of E the argument of the log that it comes from (infinite if from none)."""


@dataclass(frozen=True)
class Point:
    """An iterate: positive m and z, and the multipliers of h."""

    m: Floats
    z: Floats
    multipliers: Floats


@dataclass(frozen=True)
class Problem:
    """Maximize counts'log m - cost'm over m >= 0, subject to h(M m) = 0.

    A column of M is one of these:

    - a cell, at a cost of one;
    - a cell of a clique's table, which stands in for many empty cells (`estimators.routes`);
    - an observed sum of cells (`estimators.ml_indirect`);
    - the slack of an inequality, empty and of no cost (`slack`).
    """

    columns: Columns  # M
    counts: Floats  # y
    cost: Floats
    constraints: Constraints  # h
    listed: bool = False  # whether the columns are all the cells
    bounded: Ints = field(default_factory=partial(np.zeros, 0, int))  # the rows of h that must only be non-negative
    resolution: float = RESOLUTION  # the least weight of a subject, as a share of the total
    n_dependent: int = 0  # this many of the first rows of h may depend on one another, and are damped

    @classmethod
    def of(
        cls,
        equations: Equations,
        columns: Columns,
        counts: Floats,
        *,
        cost: Floats | None = None,
        n_links: int = 0,
        listed: bool = False,
    ) -> "Problem":
        """The problem of meeting `equations` on some columns. By default each is a cell, at a cost of one."""
        return cls(
            columns=columns,
            counts=counts,
            cost=np.ones(len(counts)) if cost is None else cost,
            constraints=equations.for_solver(n_links),
            listed=listed,
            bounded=equations.bounded,
            n_dependent=len(equations.kept) if equations.dependent else 0,
        )

    @property
    def unit(self) -> float:
        """The count of one subject, by which tolerances on counts are scaled."""
        return unit_of(self.counts, self.resolution)

    def in_the_limit(self, point: Point) -> Floats:
        """The counts of a converged iterate, with those that only the barrier holds up taken to zero."""
        holds_mass = (self.counts > 0) | (point.m > _VANISHING_RATIO * self.unit * point.z)
        return np.where(holds_mass, point.m, 0.0)


@dataclass(frozen=True)
class Solution:
    """How a solve ended: at its best iterate if it converged, and otherwise at its last finite one."""

    point: Point
    v: Floats  # G'lambda
    w: Floats  # M'v
    status: Status
    n_iter: int
    constraint_error: float  # the largest |h|, relative to the size of its terms
    stationarity: float  # the largest relative error in m (cost - w) = y, over the occupied columns
    concave: bool  # whether it converged, with the observed information positive semidefinite along the constraints
    history: tuple[float, ...]  # the error of each iterate, in units of the tolerances

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold on these columns."""
        return self.status is Status.CONVERGED
