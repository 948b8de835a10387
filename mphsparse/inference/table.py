"""Estimates of functions of a fitted table, and their covariances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mphsparse.arrays import Bools, Floats, Ints
from mphsparse.data import cells
from mphsparse.data.sampling import Plan
from mphsparse.errors import ModelError, listing
from mphsparse.inference.delta import Delta, Parts
from mphsparse.linalg.columns import Columns, all_cells
from mphsparse.linalg.rows import Rows
from mphsparse.models.context import Context
from mphsparse.models.layout import Layout
from mphsparse.models.nodes import Nodes
from mphsparse.models.program import Program
from mphsparse.solvers.equations import strata_dependence
from mphsparse.solvers.problem import unit_of
from mphsparse.solvers.table import TableSolution

_TRACE = 1e-9  # subjects in a cell that stands for a vanishing margin
_UNBOUNDED = 1e5  # a variance that traces make this large (times a subject's count) has no limit


@dataclass(frozen=True, eq=False)
class Site:
    """The fit as seen through one layout. At the boundary, `codes` ends in `n_traces` cells of a trace of mass.

    They keep the vanishing margins positive, so that covariances take their limits. `mu` includes them.
    """

    codes: Ints
    y: Floats
    n_traces: int
    mu: Floats
    delta: Delta

    @property
    def m(self) -> Floats:
        """The fitted counts, with the traces at their limit."""
        return np.where(np.arange(len(self.y)) < len(self.y) - self.n_traces, self.delta.m, 0.0)


@dataclass(frozen=True, eq=False)
class Estimand:
    """Values at the fit, and their derivative with respect to the margins of `site`.

    Those `at_pole` involve a vanishing margin: `exact` is what plain evaluation gives, and `values` the near limit.
    """

    values: Floats
    exact: Floats
    J: Any
    site: Site
    at_pole: Bools

    def mapped(self, matrix: Any) -> "Estimand":
        """A linear function of the values."""
        touched, values = abs(matrix) @ self.at_pole.astype(float) > 0, matrix @ self.values
        return Estimand(values, np.where(touched, np.nan, values), matrix @ self.J, self.site, touched)

    @cached_property
    def _variances(self) -> Parts:
        return self.site.delta.of_margins(self.J)

    @cached_property
    def unbounded(self) -> Bools:
        """Which values have no finite limit, or none that the data determine."""
        if not self.at_pole.any():
            return ~np.isfinite(self.values)
        return ~np.isfinite(self.values) | (
            self.at_pole & ~(self._variances.fitted * unit_of(self.site.y) < _UNBOUNDED)
        )

    def variances(self) -> Floats:
        """The variances; NaN for the unbounded values."""
        return np.where(self.unbounded, np.nan, self._variances.fitted)

    def limits(self) -> Floats:
        """The values. An unbounded one is infinite if it grows as the vanishing counts shrink, and else NaN."""
        if not self.unbounded.any():
            return self.values
        drift = -(self.J @ self.site.delta.columns.margins(self.site.delta.m - self.site.m))
        drift = np.where(np.isinf(self.exact), self.exact, np.where(np.abs(drift) > 1e-6, drift * np.inf, np.nan))
        return np.where(self.unbounded & ~np.isfinite(self.exact), drift, self.values)

    def require_defined(self, labels: Sequence[Any]) -> None:
        """Refuse values that are undefined for a reason other than a vanishing count."""
        if len(undefined := np.flatnonzero(~self.at_pole & ~np.isfinite(self.values + self.J @ self.site.mu))):
            raise ModelError(
                f"Undefined at the fitted table: {listing(labels[j] for j in undefined.tolist())}. It divides by "
                "zero or takes the log or the root of a number that is not positive, as with the correlation of a "
                "constant."
            )

    def covariance(self) -> Floats:
        """The covariance matrix; NaN for the unbounded values."""
        return np.where(self.unbounded[:, None] | self.unbounded, np.nan, self.parts().fitted)

    def parts(self) -> Parts:
        """The covariance matrix, in its parts."""
        return self.site.delta.of_margins(self.J, full=True)

    def depends_on_strata_sizes(self) -> tuple[Bools, Bools]:
        """Which values change when strata are rescaled, and which do so with more than one stratum."""
        delta = self.site.delta
        return strata_dependence(Rows.from_scipy(self.J), delta.columns, delta.m, delta.strata)


class TableInference:
    """Inference from one solution under one sampling plan."""

    def __init__(self, solution: TableSolution, plan: Plan, backend: str) -> None:
        self.solution, self.plan, self._backend = solution, plan, backend
        self.equations = solution.equations
        self.table = self.equations.compiled.table

    @cached_property
    def base(self) -> Site:
        """The site of the model's own margins."""
        return self._site(self.equations.layout, self.solution.poles)

    def _site(self, layout: Layout, poles: Ints) -> Site:
        codes, y, m = self.solution.support
        n_support = len(y)
        if len(poles):
            traces = cells.without(self._cells_in(layout, poles), codes, self.table.shape)
            codes, y = cells.join([codes, traces]), np.append(y, np.zeros(len(traces)))
            m = np.append(m, np.full(len(traces), _TRACE * unit_of(y) / max(1, len(traces) / len(poles))))
        columns = layout.columns(codes)
        mu = columns.margins(m)
        G = self.equations.program.linearize(mu)[1]
        strata, n_totals = self.plan.strata(codes, self.table.shape), self.equations.n_totals
        delta = Delta(columns, m, G, strata, self.plan.fixed, n_totals > 0, self._backend)
        return Site(codes, y, len(y) - n_support, mu, delta)

    def _cells_in(self, layout: Layout, entries: Ints) -> Ints:
        """Some cells of each of the given margin entries."""
        if layout.named:
            rng, observed = np.random.default_rng(0), self.table.codes
            fillers = [cells.take(observed, rng.integers(0, len(observed), len(entries))) for _ in range(3)]
            return cells.join([layout.cover(filler, entries) for filler in fillers])
        codes = all_cells(layout.shape)
        return cells.take(codes, np.unique(layout.columns(codes).by_margin.take(entries).indices))

    def context(self) -> Context:
        """A context to compile an estimand in. Its margins begin with the model's."""
        return Context(self.table, self.equations.layout.copy())

    def site_of(self, layout: Layout) -> Site:
        """The site of a layout that begins with the model's."""
        return self.base if layout.size == self.equations.layout.size else self._site(layout, self.solution.poles)

    def estimand(self, build: Callable[[Context], Nodes]) -> Estimand:
        """The nodes that `build` compiles, at the fit."""
        context = self.context()
        return self.at_fit(build(context), context.layout)

    def at_fit(self, nodes: Nodes, layout: Layout) -> Estimand:
        """Compiled nodes at the fit. A value at a pole is its limit."""
        program, site = Program(nodes, layout.size), self.site_of(layout)
        exact = site.delta.columns.margins(site.m) if site.n_traces else site.mu
        if len(poles := program.poles(exact)):
            site = self._site(layout, np.union1d(poles, self.solution.poles))
        values, J = program.linearize(site.mu)
        limit, at_pole = program.values(exact) if site.n_traces else values, np.zeros(len(values), bool)
        if len(poles):  # the ratios among vanishing margins are those that the solver reached
            near = site.mu.copy()
            near[self.solution.poles] = self.solution.margins[self.solution.poles]
            values, at_pole = program.values(near), abs(J).dot(np.isin(np.arange(layout.size), poles) * 1.0) != 0
        return Estimand(np.where(np.isfinite(limit), limit, values), limit, J.to_scipy(), site, at_pole)

    @cached_property
    def testable(self) -> bool:
        """Whether the constraints at the fit are unchanged by rescaling strata (Lang 2004, Proposition 6)."""
        return self.equations.homogeneous or self.invariant_under(self.plan)

    def invariant_under(self, plan: Plan) -> bool:
        """As `testable`, for any plan."""
        site, n_rows = self.base, len(self.equations.compiled.constraints)
        G = self.equations.every.linearize(site.mu)[1].take(np.arange(n_rows))
        columns: Columns = site.delta.columns
        return not strata_dependence(G, columns, site.delta.m, plan.strata(site.codes, self.table.shape))[0].any()
