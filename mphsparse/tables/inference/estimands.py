"""Estimates of functions of a fitted table, and their covariances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes
from mphsparse.data import cells
from mphsparse.data.sampling import Plan
from mphsparse.errors import ModelError, listing
from mphsparse.inference.linearized import combined
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.grid_operator import quickest
from mphsparse.linalg.margin_operator import all_cells
from mphsparse.optimize.scale import unit_of
from mphsparse.quantities.context import Context
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.tables.estimators.solution import TableSolution
from mphsparse.tables.inference.boundary import ConstraintLimit, Limit, SpanLimit, in_beta
from mphsparse.tables.inference.covariance import Delta, Parts
from mphsparse.tables.inference.covariance_loglinear import SpanDelta
from mphsparse.tables.structure.equations import spans_strata, strata_dependence

_TRACE = 1e-12  # subjects in a vanishing margin that the model says nothing about
_MOST_TRIES = 200  # random cells of a vanishing margin, to find one that is no structural zero


@dataclass(frozen=True, eq=False)
class FittedMargins:
    """The fitted cells as seen through one layout: their margins, the delta method, and any limit on the boundary."""

    layout: Layout
    exact: Floats
    delta: Delta
    limit: Limit | None = None

    @property
    def mu(self) -> Floats:
        """The margins; on the boundary, just short of it."""
        return self.exact if self.limit is None else self.limit.mu


@dataclass(frozen=True, eq=False)
class Estimand:
    """Values at the fit, and their derivative with respect to the `margins`.

    On the boundary, `values` are taken just short of it, and `exact` is what plain evaluation gives on it. `reduced` is
    the result of `Limit.reduce`, if that is known beforehand.
    """

    values: Floats
    exact: Floats
    J: Any
    margins: FittedMargins
    reduced: tuple[Any, Bools, Floats] | None = None

    def mapped(self, matrix: Any) -> "Estimand":
        """A linear function of the values."""
        finite = np.isfinite(self.exact)
        exact = np.where(abs(matrix) @ ~finite > 0, np.nan, matrix @ np.where(finite, self.exact, 0.0))
        return Estimand(matrix @ self.values, exact, matrix @ self.J, self.margins)

    def combined(self, matrix: Floats) -> "Estimand":
        """A linear function of the limits. Unlike `mapped`, it has no variance if any of its terms has none."""
        J, unbounded, _ = self._reduced
        values = combined(matrix, self.limits())
        reduced = matrix @ J, np.abs(matrix) @ unbounded > 0, np.zeros(len(matrix))
        return Estimand(values, values, reduced[0], self.margins, reduced)

    def response(self) -> Floats:
        """Values x margins: how each value responds to a change of the observed margins; NaN if it is unbounded."""
        return np.where(self.unbounded[:, None], np.nan, self.margins.delta.response(self._reduced[0]))

    @classmethod
    def stacked(cls, parts: Sequence["Estimand"], margins: FittedMargins) -> "Estimand":
        """Several on one layout, one after the other."""
        J = sp.vstack([sp.csr_array(part._reduced[0]) for part in parts], format="csr")
        unbounded, drift = (np.concatenate([part._reduced[n] for part in parts]) for n in (1, 2))
        values, exact = np.concatenate([part.values for part in parts]), np.concatenate([part.exact for part in parts])
        return cls(values, exact, J, margins, (J, unbounded, drift))

    @cached_property
    def _reduced(self) -> tuple[Any, Bools, Floats]:
        if self.reduced or self.margins.limit is None:
            return self.reduced or (self.J, ~np.isfinite(self.values), np.zeros(len(self.values)))
        return self.margins.limit.reduce(self.J)

    @property
    def unbounded(self) -> Bools:
        """Which values have no finite limit, or none that the data determine."""
        return self._reduced[1]

    def limits(self) -> Floats:
        """The values. An unbounded one is infinite if it grows as the vanishing counts shrink, and else NaN."""
        drift = self._reduced[2]
        runaway = np.where(np.isnan(self.exact), np.where(np.abs(drift) > 0.1, drift * np.inf, np.nan), self.exact)
        return np.where(np.isfinite(self.exact), self.exact, np.where(self.unbounded, runaway, self.values))

    def require_defined(self, labels: Sequence[Any]) -> None:
        """Refuse values that are undefined for a reason other than a vanishing count."""
        if (undefined := ~np.isfinite(self.values + self.J @ self.margins.mu)).any():
            raise ModelError(
                f"Undefined at the fitted table: {listing(compress(labels, undefined))}. It divides by zero, or "
                "takes the log or the root of a number that is not positive."
            )

    def variances(self) -> Floats:
        """The variances; NaN for the unbounded values."""
        return np.where(self.unbounded, np.nan, self.margins.delta.of_margins(self._reduced[0]).fitted)

    def covariance(self) -> Floats:
        """The covariance matrix; NaN for the unbounded values."""
        return np.where(self.unbounded[:, None] | self.unbounded, np.nan, self.parts().fitted)

    def parts(self, full: bool = True) -> Parts:
        """The covariance matrix, or the variances, in their parts."""
        return self.margins.delta.of_margins(self._reduced[0], full)

    def depends_on_strata_sizes(self) -> tuple[Bools, Bools]:
        """Which values change when strata are rescaled, and which do so with more than one stratum."""
        delta = self.margins.delta
        moves, mixes = strata_dependence(Rows.from_scipy(self._reduced[0]), delta.columns, delta.m, delta.strata)
        return moves & ~self.unbounded, mixes & ~self.unbounded


def _around_zeros(layout: Layout, codes: Ints, poles: Ints, rng: np.random.Generator) -> Ints:
    """The cells, and more in each pole that has only structural zeros among them."""
    for _ in range(_MOST_TRIES):
        columns = layout.columns(codes)
        if not len(missed := poles[columns.margins(1.0 * (columns.spread(layout.forbidden) == 0))[poles] == 0]):
            break
        fillers = rng.integers(0, layout.shape, (len(missed), len(layout.shape)))
        codes = cells.distinct(cells.join([codes, layout.cover(fillers, missed)]), layout.shape)[0]
    return codes


class TableInference:
    """Inference from one solution under one sampling plan."""

    def __init__(self, solution: TableSolution, plan: Plan, backend: str = "auto") -> None:
        self.solution, self.plan, self._backend = solution, plan, backend
        self.equations, self.table = solution.equations, solution.equations.table

    @cached_property
    def base(self) -> FittedMargins:
        """The model's own margins."""
        return self._fitted_margins(self.equations.layout)

    def _fitted_margins(self, layout: Layout) -> FittedMargins:
        (codes, _, m), equations, joint = self.solution.support, self.equations, self.solution.joint
        columns = layout.columns(codes)
        if joint is not None and layout is equations.layout:
            columns = quickest(columns, layout.shape, layout.blocks, m)
        exact, strata = columns.margins(m), self.plan.strata(codes, self.table.shape)
        limit = self._constraint_limit(layout, exact, self.solution.poles) if len(self.solution.poles) else None
        if equations.absorbed:
            G = Rows.regular(np.zeros((0, 1), int), layout.size)
        else:
            G = equations.program.linearize(exact)[1] if limit is None else limit.G
        arguments = columns, m, G, strata, self.plan.fixed, equations.n_totals > 0, self._backend
        if joint is None or equations.span is None:
            return FittedMargins(layout, exact, Delta(*arguments), limit)
        return FittedMargins(layout, exact, SpanDelta(*arguments, A=equations.span.A.take(joint.free)))

    def _constraint_limit(self, layout: Layout, exact: Floats, poles: Ints) -> ConstraintLimit:
        """Traces in each pole. Those of the model start as the solver left them."""
        if layout.named:
            rng, observed = np.random.default_rng(0), self.table.codes
            fillers = [cells.take(observed, rng.integers(0, len(observed), len(poles))) for _ in range(4)]
            codes = cells.distinct(cells.join([layout.cover(filler, poles) for filler in fillers]), layout.shape)[0]
            codes = _around_zeros(layout, codes, poles, rng) if layout.zeros else codes
        else:
            codes = all_cells(layout.shape)
            codes = cells.take(codes, np.unique(layout.columns(codes).by_margin.take(poles).indices))
        M = layout.columns(codes).by_margin.to_scipy()
        M = M[:, np.flatnonzero(M[layout.zeros].sum(axis=0) == 0)] if layout.zeros else M
        poles = np.union1d(poles, self.solution.poles)
        size = np.full(layout.size, _TRACE * unit_of(self.table.counts))
        size[self.solution.poles] = np.abs(self.solution.margins[self.solution.poles])
        crowding = sp.diags_array(np.diff(M.indptr)[poles] / size[poles]) @ abs(M[poles])
        mass = 1.0 / crowding.max(axis=0).toarray().ravel() if M.shape[1] else np.zeros(0)
        return ConstraintLimit.of(self.equations.program, exact, poles, M, mass)

    def context(self) -> Context:
        """A context to compile an estimand in. Its margins begin with the model's."""
        return Context(self.table, self.equations.layout.copy())

    def margins_of(self, layout: Layout) -> FittedMargins:
        """The margins of a layout that begins with the model's."""
        return self.base if layout.size == self.equations.layout.size else self._fitted_margins(layout)

    def estimand(self, build: Callable[[Context], Nodes]) -> Estimand:
        """The nodes that `build` compiles, at the fit."""
        context = self.context()
        return self.at_fit(build(context), context.layout)

    def at_fit(self, nodes: Nodes, layout: Layout) -> Estimand:
        """Compiled nodes at the fit."""
        program, margins, joint = Program(nodes, layout.size), self.margins_of(layout), self.solution.joint
        poles = program.poles(margins.exact)
        if joint is not None and len(joint.mass) and len(poles):
            assert isinstance(margins.delta, SpanDelta)
            assert self.equations.span is not None
            traces, A = layout.columns(joint.vanishing).by_margin.to_scipy(), self.equations.span.A.widened(layout.size)
            margins = replace(
                margins,
                limit=SpanLimit(
                    margins.exact, poles, traces, joint.mass, A=A.to_scipy(), joint=joint, delta=margins.delta
                ),
            )
        elif joint is None and len(np.setdiff1d(poles, self.solution.poles)):
            margins = replace(
                margins, limit=self._constraint_limit(layout, margins.exact, np.union1d(poles, self.solution.poles))
            )
        values, J = program.linearize(margins.mu)
        return Estimand(
            values, values if margins.limit is None else program.values(margins.exact), J.to_scipy(), margins
        )

    def joint_parameters(self) -> Estimand:
        """The beta of a log-linear model for the cells."""
        joint, delta = self.solution.joint, self.base.delta
        assert joint is not None
        assert isinstance(delta, SpanDelta)
        reduced = in_beta(np.eye(len(joint.beta)), joint, delta)
        return Estimand(joint.beta, np.where(reduced[1], np.nan, joint.beta), reduced[0], self.base, reduced)

    @cached_property
    def testable(self) -> bool:
        """Whether the constraints at the fit are unchanged by rescaling strata (Lang 2004, Proposition 6)."""
        return self.equations.homogeneous or self.invariant_under(self.plan)

    def invariant_under(self, plan: Plan) -> bool:
        """As `testable`, for any plan."""
        equations, codes = self.equations, self.solution.support[0]
        delta, strata = self.base.delta, plan.strata(codes, self.table.shape)
        if equations.span is not None and not spans_strata(equations.span, delta.columns, strata):
            return False
        if equations.absorbed:
            return True
        own = equations.binding[equations.binding < len(equations.compiled.constraints)]
        program, limit = Program(equations.rows[own], equations.layout.size), self.base.limit
        if limit is None:
            G = program.linearize(self.base.mu)[1]
        else:  # on the boundary, those combinations of the model's own rows that still bind
            G = ConstraintLimit(limit.exact, limit.poles, limit.traces, limit.mass, program=program).G
        return not strata_dependence(G, delta.columns, delta.m, strata)[0].any()
