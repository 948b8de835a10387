"""Inequalities h_j >= 0 as h_j - s_j = 0, where s_j is one more column: empty, and of no cost."""

from dataclasses import replace

import numpy as np

from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.solver.problem import Constraints, Point, Problem, Solution


class _Columns(Columns):
    """M, and beside it an identity for the slacks."""

    def __init__(self, inner: Columns, count: int) -> None:
        self._inner, self._k, self._n = inner, inner.n_margins, inner.n_columns
        self.n_margins, self.n_columns = self._k + count, self._n + count

    def margins(self, m: Floats) -> Floats:
        return np.concatenate([self._inner.margins(m[: self._n]), m[self._n :]])

    def magnitudes(self, m: Floats) -> Floats:
        return np.concatenate([self._inner.magnitudes(m[: self._n]), m[self._n :]])

    def spread(self, w: Floats) -> Floats:
        return np.concatenate([self._inner.spread(w[: self._k]), w[self._k :]])

    def gram(self, weights: Floats) -> Floats:
        S = np.diag(np.concatenate([np.zeros(self._k), weights[self._n :]]))
        S[: self._k, : self._k] = self._inner.gram(weights[: self._n])
        return S

    def entries(self) -> Rows:
        return Rows.stack(
            [self._inner.entries(), Rows.regular(np.arange(self._k, self.n_margins)[:, None], self.n_margins)]
        )

    @property
    def pairs(self) -> float:
        return self._inner.pairs


class _Constraints:
    """h, less the slacks in the rows `bounded`."""

    def __init__(self, inner: Constraints, bounded: Ints, k: int) -> None:
        self._inner, self._bounded, self._k, self.size, self.linear = inner, bounded, k, inner.size, inner.linear

    @property
    def lone_logs(self) -> Ints:
        return self._inner.lone_logs

    def values(self, mu: Floats) -> Floats:
        return self._inner.values(mu) - np.bincount(self._bounded, mu[self._k :], self.size)

    def expand(self, mu: Floats, multipliers: Floats) -> tuple[Floats, Rows, Floats, Floats]:
        h, F, d, logged = self._inner.expand(mu, multipliers)
        at, added = F.indptr[self._bounded + 1], np.cumsum(np.bincount(self._bounded + 1, minlength=len(F.indptr)))
        indices, data = np.insert(F.indices, at, np.arange(self._k, len(mu))), np.insert(F.data, at, -1.0)
        return (
            h - np.bincount(self._bounded, mu[self._k :], self.size),
            Rows(F.indptr + added, indices, data, len(mu)),
            d,
            logged,
        )


def with_slacks(problem: Problem) -> Problem:
    """The same problem with equalities alone."""
    if not (count := len(problem.bounded)):
        return problem
    constraints = _Constraints(problem.constraints, problem.bounded, problem.columns.n_margins)
    counts, cost = np.pad(problem.counts, (0, count)), np.pad(problem.cost, (0, count))
    return replace(
        problem,
        columns=_Columns(problem.columns, count),
        counts=counts,
        cost=cost,
        constraints=constraints,
        bounded=problem.bounded[:0],
    )


def start_with_slacks(problem: Problem, start: Point) -> Point:
    """Each slack starts at its h, or else a standard error or so inside its bound."""
    if not len(rows := problem.bounded):
        return start
    mu, empty = problem.columns.margins(start.m), problem.counts == 0
    h, F, *_ = problem.constraints.expand(mu, start.multipliers)
    tau = float(np.mean(start.m[empty] * start.z[empty])) if empty.any() else 0.3 * problem.unit
    noise = abs(F).dot(np.abs(mu))[rows] * np.sqrt(problem.unit / problem.counts.sum())
    slack = np.maximum(
        h[rows], np.minimum(np.where(noise > 0, noise, 1.0), tau / np.maximum(start.multipliers[rows], 0.0))
    )
    multipliers = start.multipliers.copy()
    multipliers[rows] = np.where(multipliers[rows] > 0, multipliers[rows], tau / slack)
    return Point(np.append(start.m, slack), np.append(start.z, tau / slack), multipliers)


def without_slacks(problem: Problem, solution: Solution) -> Solution:
    """The solution on the problem's own columns."""
    n, point = problem.columns.n_columns, solution.point
    point = Point(point.m[:n], point.z[:n], point.multipliers)
    return replace(solution, point=point, v=solution.v[: problem.columns.n_margins], w=solution.w[:n])
