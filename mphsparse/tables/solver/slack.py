"""Inequalities h_j >= 0 as h_j - s_j = 0, where the slack s_j is one more column: empty, and of no cost.

The solver keeps every column non-negative, so it needs to know nothing of inequalities. A slack's z becomes the
multiplier of its inequality, and m z = 0 then says that one of the two is zero. `primal_dual` defines the symbols.
"""

from dataclasses import replace

import numpy as np

from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.tables.solver.problem import Constraints, Point, Problem, Solution

# The m z of a slack at the start, in subjects, where no empty column sets it. It is like that of a cold start's cells.
_START_TAU = 0.3
# An inequality with less room than this, relative to the size of its terms, binds whatever its multiplier. It is above
# the error in h that the solver accepts.
_NO_ROOM = 1e-7


class _ColumnsWithSlacks(Columns):
    """The block diagonal matrix of M and an identity: each slack is a column, and a margin entry of its own."""

    def __init__(self, inner: Columns, n_slacks: int) -> None:
        self._inner = inner
        self.n_margins = inner.n_margins + n_slacks
        self.n_columns = inner.n_columns + n_slacks

    def margins(self, m: Floats) -> Floats:
        n = self._inner.n_columns
        return np.concatenate([self._inner.margins(m[:n]), m[n:]])

    def magnitudes(self, m: Floats) -> Floats:
        n = self._inner.n_columns
        return np.concatenate([self._inner.magnitudes(m[:n]), m[n:]])

    def spread(self, w: Floats) -> Floats:
        k = self._inner.n_margins
        return np.concatenate([self._inner.spread(w[:k]), w[k:]])

    def gram(self, weights: Floats) -> Floats:
        k = self._inner.n_margins
        n = self._inner.n_columns
        S = np.diag(np.concatenate([np.zeros(k), weights[n:]]))
        S[:k, :k] = self._inner.gram(weights[:n])
        return S

    def entries(self) -> Rows:
        slack_entries = np.arange(self._inner.n_margins, self.n_margins)
        return Rows.stack([self._inner.entries(), Rows.regular(slack_entries[:, None], self.n_margins)])

    @property
    def pairs(self) -> float:
        return self._inner.pairs


class _ConstraintsWithSlacks:
    """h, less the slacks in the rows `bounded`. The slacks are the entries of mu from `first_slack` on."""

    def __init__(self, inner: Constraints, bounded: Ints, first_slack: int) -> None:
        self._inner = inner
        self._bounded = bounded
        self._first_slack = first_slack
        self.size = inner.size
        self.linear = inner.linear

    @property
    def lone_logs(self) -> Ints:
        return self._inner.lone_logs

    def values(self, mu: Floats) -> Floats:
        return self._inner.values(mu) - self._slack_by_row(mu)

    def expand(self, mu: Floats, multipliers: Floats) -> tuple[Floats, Rows, Floats, Floats]:
        h, F, d, logged = self._inner.expand(mu, multipliers)
        return h - self._slack_by_row(mu), self._with_slack_entries(F, len(mu)), d, logged

    def _slack_by_row(self, mu: Floats) -> Floats:
        """The slack of each row of h, which is zero for an equality."""
        return np.bincount(self._bounded, mu[self._first_slack :], self.size)

    def _with_slack_entries(self, F: Rows, width: int) -> Rows:
        """F with a -1 for its slack at the end of each bounded row."""
        row_ends = F.indptr[self._bounded + 1]
        n_inserted_before = np.cumsum(np.bincount(self._bounded + 1, minlength=len(F.indptr)))
        indices = np.insert(F.indices, row_ends, np.arange(self._first_slack, width))
        data = np.insert(F.data, row_ends, -1.0)
        return Rows(F.indptr + n_inserted_before, indices, data, width)


def with_slacks(problem: Problem) -> Problem:
    """The same problem with equalities alone."""
    n_slacks = len(problem.bounded)
    if not n_slacks:
        return problem
    return replace(
        problem,
        columns=_ColumnsWithSlacks(problem.columns, n_slacks),
        counts=np.pad(problem.counts, (0, n_slacks)),
        cost=np.pad(problem.cost, (0, n_slacks)),
        constraints=_ConstraintsWithSlacks(problem.constraints, problem.bounded, problem.columns.n_margins),
        bounded=problem.bounded[:0],
    )


def start_with_slacks(problem: Problem, start: Point) -> Point:
    """A start for `with_slacks(problem)`. Each slack starts at its h, or else a standard error or so inside its bound.

    Its z is such that its m z is like that of the empty columns.
    """
    rows = problem.bounded
    if not len(rows):
        return start
    empty = problem.counts == 0
    tau = float(np.mean(start.m[empty] * start.z[empty])) if empty.any() else _START_TAU * problem.unit

    h, size = _inequalities(problem, start)
    rough_se = size * np.sqrt(problem.unit / problem.counts.sum())
    inside = np.where(rough_se > 0, rough_se, 1.0)
    # A warm start with a positive multiplier knows better how near the bound to be. Any other gives infinity here.
    by_multiplier = tau / np.maximum(start.multipliers[rows], 0.0)
    slack = np.maximum(h, np.minimum(inside, by_multiplier))
    slack_z = tau / slack

    multipliers = start.multipliers.copy()
    multipliers[rows] = np.where(multipliers[rows] > 0, multipliers[rows], slack_z)
    return Point(np.append(start.m, slack), np.append(start.z, slack_z), multipliers)


def without_slacks(problem: Problem, solution: Solution) -> Solution:
    """The solution of `with_slacks(problem)`, on the problem's own columns."""
    n = problem.columns.n_columns
    k = problem.columns.n_margins
    point = Point(solution.point.m[:n], solution.point.z[:n], solution.point.multipliers)
    return replace(solution, point=point, v=solution.v[:k], w=solution.w[:n])


def relative_room(problem: Problem, point: Point) -> Floats:
    """How far each inequality is from its bound, relative to the size of its terms."""
    h, size = _inequalities(problem, point)
    return h / size


def binding_rows(problem: Problem, point: Point) -> Bools:
    """Which inequalities bind: those without room, or whose multiplier outweighs their room, both free of units."""
    h, size = _inequalities(problem, point)
    room = h / size
    pressure = point.multipliers[problem.bounded] * size / problem.counts.sum()
    return (room < _NO_ROOM) | (room < pressure)


def _inequalities(problem: Problem, point: Point) -> tuple[Floats, Floats]:
    """The h of each inequality, and the size of its terms."""
    mu = problem.columns.margins(point.m)
    h, F, *_ = problem.constraints.expand(mu, point.multipliers)
    return h[problem.bounded], abs(F).dot(np.abs(mu))[problem.bounded]
