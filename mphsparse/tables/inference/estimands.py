"""Estimates of functions of a fitted table, and their covariances.

`TableInference` is the way in. It compiles a quantity on a layout that begins with the model's margins, and finds the
`FittedMargins` of that layout. The result is an `Estimand`: the values, with their derivative with respect to those
margins. Its covariance comes from `covariance.Delta`, after `boundary.Limit` has dealt with any vanishing margins.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes
from mphsparse.data.sampling import Plan
from mphsparse.errors import ModelError, listing
from mphsparse.inference.linearized import combined
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.grid_operator import quickest
from mphsparse.quantities.context import Context
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.tables.estimators.solution import Joint, TableSolution
from mphsparse.tables.inference.boundary import LEAST_DRIFT, ConstraintLimit, Limit, Reduced, SpanLimit, reduce_in_beta
from mphsparse.tables.inference.covariance import Delta, DenseOrSparse, Parts
from mphsparse.tables.inference.covariance_loglinear import SpanDelta
from mphsparse.tables.inference.traces import constraint_limit
from mphsparse.tables.structure.equations import spans_strata, strata_dependence


@dataclass(frozen=True, eq=False)
class FittedMargins:
    """The fitted cells as seen through one layout."""

    layout: Layout
    exact: Floats  # the margins of the fitted counts
    delta: Delta
    limit: Limit | None = None  # how they approach the boundary, if some of them vanish under a log

    @property
    def mu(self) -> Floats:
        """The margins; on the boundary, just short of it."""
        return self.exact if self.limit is None else self.limit.mu


@dataclass(frozen=True, eq=False)
class Estimand:
    """Values at the fit, and their derivative with respect to the margins.

    Off the boundary, `values` and `exact` are the same. On it, `limits()` gives the values to report.
    """

    values: Floats  # at `margins.mu`, just short of any boundary
    exact: Floats  # what plain evaluation gives on the boundary, which may be infinite or NaN
    J: DenseOrSparse  # values x margins, at `margins.mu`
    margins: FittedMargins
    reduced: Reduced | None = None  # J without the traces, if that is known beforehand

    @cached_property
    def _reduced(self) -> Reduced:
        """The derivative that the covariances are taken from."""
        if self.reduced is not None:
            return self.reduced
        if self.margins.limit is not None:
            return self.margins.limit.reduce(self.J)
        return Reduced(self.J, unbounded=~np.isfinite(self.values), drift=np.zeros(len(self.values)))

    # Estimands from estimands

    def mapped(self, matrix: DenseOrSparse) -> "Estimand":
        """A linear function of the values. It can have a finite limit where its terms have none, if they cancel."""
        finite = np.isfinite(self.exact)
        has_other_terms = abs(matrix) @ ~finite > 0
        exact = np.where(has_other_terms, np.nan, matrix @ np.where(finite, self.exact, 0.0))
        return Estimand(matrix @ self.values, exact, matrix @ self.J, self.margins)

    def combined(self, matrix: Floats) -> "Estimand":
        """A linear function of the limits. Unlike `mapped`, it has no variance if any of its terms has none."""
        values = combined(matrix, self.limits())
        reduced = Reduced(
            J=matrix @ self._reduced.J,
            unbounded=np.abs(matrix) @ self.unbounded > 0,
            drift=np.zeros(len(matrix)),
        )
        return Estimand(values, values, reduced.J, self.margins, reduced)

    @classmethod
    def stacked(cls, parts: Sequence["Estimand"], margins: FittedMargins) -> "Estimand":
        """Several estimands on one layout, one after the other."""
        reduced = Reduced(
            J=sp.vstack([sp.csr_array(part._reduced.J) for part in parts], format="csr"),
            unbounded=np.concatenate([part._reduced.unbounded for part in parts]),
            drift=np.concatenate([part._reduced.drift for part in parts]),
        )
        values = np.concatenate([part.values for part in parts])
        exact = np.concatenate([part.exact for part in parts])
        return cls(values, exact, reduced.J, margins, reduced)

    # Values

    @property
    def unbounded(self) -> Bools:
        """Which values have no finite limit, or none that the data determine."""
        return self._reduced.unbounded

    def limits(self) -> Floats:
        """The values. An unbounded one is infinite if it grows as the vanishing counts shrink, and else NaN."""
        # Plain evaluation gives NaN for a form such as log 0 - log 0. The drift tells whether one of the terms wins.
        drift = self._reduced.drift
        by_drift = np.where(np.abs(drift) > LEAST_DRIFT, drift * np.inf, np.nan)
        if_unbounded = np.where(np.isnan(self.exact), by_drift, self.exact)
        if_not_finite = np.where(self.unbounded, if_unbounded, self.values)
        return np.where(np.isfinite(self.exact), self.exact, if_not_finite)

    def require_defined(self, labels: Sequence[Any]) -> None:
        """Refuse values that are undefined for a reason other than a vanishing count."""
        # The sum is finite only if the value and its whole row of J are.
        undefined = ~np.isfinite(self.values + self.J @ self.margins.mu)
        if undefined.any():
            raise ModelError(
                f"Undefined at the fitted table: {listing(compress(labels, undefined))}. It divides by zero, or "
                "takes the log or the root of a number that is not positive."
            )

    # How they vary

    def parts(self, full: bool = True) -> Parts:
        """The covariance matrix in its parts; or the variances, if not `full`."""
        return self.margins.delta.of_margins(self._reduced.J, full)

    def variances(self) -> Floats:
        """The variances; NaN for the unbounded values."""
        return np.where(self.unbounded, np.nan, self.parts(full=False).fitted)

    def covariance(self) -> Floats:
        """The covariance matrix; NaN for the unbounded values."""
        either_unbounded = self.unbounded[:, None] | self.unbounded
        return np.where(either_unbounded, np.nan, self.parts().fitted)

    def response(self) -> Floats:
        """Values x margins: how each value responds to a change of the observed margins; NaN if it is unbounded."""
        return np.where(self.unbounded[:, None], np.nan, self.margins.delta.response(self._reduced.J))

    def depends_on_strata_sizes(self) -> tuple[Bools, Bools]:
        """Which values change when strata are rescaled, and which do so with more than one stratum."""
        delta = self.margins.delta
        J = Rows.from_scipy(self._reduced.J)
        with_any, with_several = strata_dependence(J, delta.columns, delta.m, delta.strata)
        return with_any & ~self.unbounded, with_several & ~self.unbounded


class TableInference:
    """Inference from one solution under one sampling plan."""

    def __init__(self, solution: TableSolution, plan: Plan, backend: str = "auto") -> None:
        self.solution = solution
        self.plan = plan
        self.equations = solution.equations
        self.table = solution.equations.table
        self._backend = backend

    # Margins

    @cached_property
    def base(self) -> FittedMargins:
        """The model's own margins."""
        return self._fitted_margins(self.equations.layout)

    def context(self) -> Context:
        """A context to compile an estimand in. Its margins begin with the model's."""
        return Context(self.table, self.equations.layout.copy())

    def margins_of(self, layout: Layout) -> FittedMargins:
        """The margins of a layout that begins with the model's."""
        adds_margins = layout.size != self.equations.layout.size
        return self._fitted_margins(layout) if adds_margins else self.base

    def _fitted_margins(self, layout: Layout) -> FittedMargins:
        """The margins of a layout, with the limit of the model's own poles and the delta method that suits the fit."""
        solution = self.solution
        support = solution.support
        columns = layout.columns(support.codes)
        if solution.joint is not None and layout is self.equations.layout:
            # A log-linear fit mostly fills the table, and the margins of a whole table have a faster operator.
            columns = quickest(columns, layout.shape, layout.blocks, support.fitted)
        exact = columns.margins(support.fitted)

        limit = None
        if len(solution.poles):
            limit = constraint_limit(solution, layout, exact, solution.poles)

        arguments: dict[str, Any] = {
            "columns": columns,
            "m": support.fitted,
            "G": self._binding_jacobian(layout, exact, limit),
            "strata": self.plan.strata(support.codes, self.table.shape),
            "fixed": self.plan.fixed,
            "totals_in_G": self.equations.n_totals > 0,
            "backend": self._backend,
        }
        span = self.equations.span
        if solution.joint is None or span is None:
            delta = Delta(**arguments)
        else:
            delta = SpanDelta(**arguments, A=span.A.take(solution.joint.free))
        return FittedMargins(layout, exact, delta, limit)

    def _binding_jacobian(self, layout: Layout, exact: Floats, limit: ConstraintLimit | None) -> Rows:
        """G, for the constraints that bind the fitted cells."""
        if self.equations.absorbed:  # the log-linear span holds them all, so G has no rows
            return Rows.regular(np.zeros((0, 1), int), layout.size)
        if limit is not None:
            return limit.G
        _, G = self.equations.program.linearize(exact)
        return G

    # Estimands

    def estimand(self, build: Callable[[Context], Nodes]) -> Estimand:
        """The nodes that `build` compiles, at the fit."""
        context = self.context()
        nodes = build(context)
        return self.at_fit(nodes, context.layout)

    def at_fit(self, nodes: Nodes, layout: Layout) -> Estimand:
        """Compiled nodes at the fit. Their layout begins with the model's."""
        program = Program(nodes, layout.size)
        margins = self.margins_of(layout)
        margins = self._with_poles(margins, layout, program.poles(margins.exact))

        values, J = program.linearize(margins.mu)
        exact = values if margins.limit is None else program.values(margins.exact)
        return Estimand(values, exact, J.to_scipy(), margins)

    def _with_poles(self, margins: FittedMargins, layout: Layout, poles: Ints) -> FittedMargins:
        """The margins with a limit that covers an estimand's poles, which need not be among the model's."""
        solution = self.solution
        if solution.joint is not None:
            if len(solution.joint.mass) and len(poles):
                return replace(margins, limit=self._span_limit(solution.joint, margins, layout, poles))
        elif len(np.setdiff1d(poles, solution.poles)):
            all_poles = np.union1d(poles, solution.poles)
            return replace(margins, limit=constraint_limit(solution, layout, margins.exact, all_poles))
        return margins

    def _span_limit(self, joint: Joint, margins: FittedMargins, layout: Layout, poles: Ints) -> SpanLimit:
        """The limit of a log-linear fit, whose traces are all its vanishing cells."""
        assert isinstance(margins.delta, SpanDelta)
        assert self.equations.span is not None
        return SpanLimit(
            exact=margins.exact,
            poles=poles,
            traces=layout.columns(joint.vanishing).by_margin.to_scipy(),
            mass=joint.mass,
            A=self.equations.span.A.widened(layout.size).to_scipy(),
            joint=joint,
            delta=margins.delta,
        )

    def joint_parameters(self) -> Estimand:
        """The beta of a log-linear model for the cells."""
        joint = self.solution.joint
        delta = self.base.delta
        assert joint is not None
        assert isinstance(delta, SpanDelta)
        reduced = reduce_in_beta(np.eye(len(joint.beta)), joint, delta)
        exact = np.where(reduced.unbounded, np.nan, joint.beta)
        return Estimand(joint.beta, exact, reduced.J, self.base, reduced)

    # Sampling plans

    @cached_property
    def testable(self) -> bool:
        """Whether the constraints at the fit are unchanged by rescaling strata (Lang 2004, Proposition 6)."""
        return self.equations.homogeneous or self.invariant_under(self.plan)

    def invariant_under(self, plan: Plan) -> bool:
        """Whether the constraints at the fit are unchanged by rescaling the strata of any given plan."""
        delta = self.base.delta
        strata = plan.strata(self.solution.support.codes, self.table.shape)
        span = self.equations.span
        if span is not None and not spans_strata(span, delta.columns, strata):
            return False
        if self.equations.absorbed:
            return True
        changes, _ = strata_dependence(self._jacobian_without_totals(), delta.columns, delta.m, strata)
        return not changes.any()

    def _jacobian_without_totals(self) -> Rows:
        """G for the model's own binding rows; on the boundary, for those combinations of them that still bind."""
        equations = self.equations
        own_rows = equations.binding[equations.binding < len(equations.compiled.constraints)]
        program = Program(equations.rows[own_rows], equations.layout.size)
        limit = self.base.limit
        if limit is not None:
            return ConstraintLimit(limit.exact, limit.poles, limit.traces, limit.mass, program=program).G
        _, G = program.linearize(self.base.mu)
        return G
