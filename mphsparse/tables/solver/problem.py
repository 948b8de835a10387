"""The problem that the table solver solves, and what it returns."""

from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np

from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.optimize.scale import RESOLUTION, unit_of
from mphsparse.optimize.status import Status
from mphsparse.runtime.arrays import Floats, Ints


class Constraints(Protocol):
    """A smooth vector function h of the margins. `models.program.Program` documents the members."""

    size: int
    linear: bool

    @property
    def lone_logs(self) -> Ints: ...

    def values(self, mu: Floats) -> Floats: ...

    def expand(self, mu: Floats, multipliers: Floats) -> tuple[Floats, Rows, Floats, Floats]: ...


@dataclass(frozen=True)
class Problem:
    """Maximize counts'log m - cost'm over m >= 0, subject to h(M m) = 0.

    A column is a cell, at cost one, or a stand-in for many empty cells. `listed` says that they are all the cells.
    The rows `bounded` of h must only be non-negative.
    """

    columns: Columns
    counts: Floats
    cost: Floats
    constraints: Constraints
    listed: bool = False
    bounded: Ints = field(default_factory=partial(np.zeros, 0, int))
    resolution: float = RESOLUTION  # see `subject_weight`

    @property
    def unit(self) -> float:
        """The count of one subject, by which tolerances on counts are scaled."""
        return unit_of(self.counts, self.resolution)

    def in_the_limit(self, point: "Point") -> Floats:
        """The counts of a converged iterate, with those that only the barrier holds up taken to zero."""
        return np.where((self.counts > 0) | (point.m > 1e-3 * self.unit * point.z), point.m, 0.0)


@dataclass(frozen=True)
class Point:
    """An iterate: positive m and z, and the multipliers of h."""

    m: Floats
    z: Floats
    multipliers: Floats


@dataclass(frozen=True)
class Solution:
    """The last or best iterate. `v` is G'lambda and `w` is M'v. `concave` says that the observed information along the
    constraints was positive semidefinite there. `history` has the scaled error of each iterate."""

    point: Point
    v: Floats
    w: Floats
    status: Status
    n_iter: int
    constraint_error: float
    stationarity: float
    concave: bool
    history: tuple[float, ...]

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold on these columns."""
        return self.status is Status.CONVERGED
