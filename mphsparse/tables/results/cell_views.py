"""Results with one row a cell: estimates, covariances and residuals.

They are computed on the *support*, the cells of positive fitted count, and then placed among the rows that are shown.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.autodiff.tape import Nodes
from mphsparse.data.frames import Names
from mphsparse.data.levels import cell_index
from mphsparse.errors import ModelError, require_choice
from mphsparse.inference import residuals
from mphsparse.linalg.cell_codes import all_cells, flat_index
from mphsparse.linalg.csr import Rows
from mphsparse.models.design_matrix import as_sparse
from mphsparse.quantities.context import Context
from mphsparse.results.intervals import estimate_frame
from mphsparse.results.parameters import square_frame
from mphsparse.runtime.arrays import Floats, Ints, Matrix
from mphsparse.runtime.memory import require_memory
from mphsparse.tables.inference.covariance import COVARIANCE_BYTES, Parts
from mphsparse.tables.inference.estimands import TableInference
from mphsparse.tables.structure.equations import strata_entries

MOST_ROWS = 100_000  # cells up to which every one has a row; a larger table may be far too large to list
CellScale: TypeAlias = Literal["fitted", "log_fitted", "probabilities"]
CellCovariance: TypeAlias = Literal[CellScale, "counts", "proportions", "residuals", "multipliers", "constraints"]


@dataclass(frozen=True, eq=False)
class ShownCells:
    """The cells that get a row, and the rows of those in the support."""

    codes: Ints
    support_rows: Ints

    @classmethod
    def of(cls, inference: TableInference) -> "ShownCells":
        """All the cells of a small table, and the support of a large one."""
        table = inference.table
        support = inference.solution.support.codes
        if table.n_cells > MOST_ROWS:
            return cls(support, np.arange(len(support)))
        return cls(all_cells(table.shape), flat_index(support, table.shape, range(len(table.shape))))

    def placed(self, values: Floats, fill: float) -> Floats:
        """A vector or square matrix over the support, within one over all the rows."""
        out = np.full((len(self.codes),) * values.ndim, fill)
        out[np.ix_(*[self.support_rows] * values.ndim)] = values
        return out


# Estimates and covariances


def estimates(inference: TableInference, scale: str, alpha: float) -> pd.DataFrame:
    """The estimate of each cell on a `CellScale`, with its standard error and Wald interval."""
    require_choice("scale", scale, get_args(CellScale))
    shown = ShownCells.of(inference)
    values, variances = _on_scale(inference, scale, full=False)
    is_log = scale == "log_fitted"
    return estimate_frame(
        shown.placed(values, fill=-np.inf if is_log else 0.0),
        shown.placed(variances, fill=np.nan if is_log else 0.0),
        cell_index(inference.table.variables, shown.codes),
        alpha,
    )


def covariance(inference: TableInference, of: str) -> pd.DataFrame:
    """One of the covariance matrices Ax1 to Ax8 of Lang (2004), by its name in `CellCovariance`."""
    require_choice("of", of, get_args(CellCovariance))
    if of in ("multipliers", "constraints"):
        return square_frame(_covariance_by_constraint(inference, of), inference.equations.binding)

    shown = ShownCells.of(inference)
    n_rows = len(shown.codes)
    require_memory(COVARIANCE_BYTES * n_rows**2, f"The covariance matrix of {n_rows:,} cells", "Use cell_estimates().")
    _, matrix = _on_scale(inference, of, full=True)
    matrix = shown.placed(matrix, fill=np.nan if of == "log_fitted" else 0.0)
    return square_frame(matrix, cell_index(inference.table.variables, shown.codes))


def _covariance_by_constraint(inference: TableInference, of: str) -> Floats:
    """The covariance of the binding constraints at the observed counts, or that of their multipliers, (G S G')^-1."""
    delta = inference.base.delta
    if inference.solution.joint is not None or len(inference.solution.poles):
        raise ModelError(f"The {of} have no covariance here: the fit is on the boundary, or was solved in beta.")
    n_binding = len(inference.equations.binding)
    require_memory(COVARIANCE_BYTES * n_binding**2, f"The covariance matrix of {n_binding:,} constraints")

    if of == "constraints":
        return delta.of_margins(delta.G.to_scipy(), full=True).sample
    if not n_binding:
        return np.zeros((0, 0))
    if not delta.normal.independent.all():
        raise ModelError("The multipliers have no covariance: the constraints are dependent on the fitted cells.")
    return delta.normal.matrix.solve(np.eye(n_binding))


def _on_scale(inference: TableInference, of: str, full: bool) -> tuple[Floats, Floats]:
    """The fitted values of the support on a scale, and their variances; their covariances if `full`."""
    delta = inference.base.delta
    parts = delta.of_cells(full)

    # The slope is the derivative of each value with respect to its own count.
    if of == "log_fitted":
        slope = 1.0 / delta.m
        values = np.log(delta.m)
    elif of in ("probabilities", "proportions"):
        slope = 1.0 / np.bincount(delta.strata, delta.m)[delta.strata]
        values = delta.m * slope
        if not delta.fixed.all():
            if not inference.testable:
                return values, _named_part(_parts_of_ratios(inference, full), of)
            # A probability varies as if every total were fixed (Ax1 and Ax2).
            parts = replace(delta, fixed=np.ones_like(delta.fixed), totals_in_G=False).of_cells(full)
    else:
        slope = np.ones(len(delta.m))
        values = delta.m
    return values, _named_part(parts, of) * (np.outer(slope, slope) if full else slope**2)


def _named_part(parts: Parts, of: str) -> Floats:
    """The covariance that a name stands for: of the observed values, of the residuals, or of the fitted values."""
    if of in ("counts", "proportions"):
        return parts.sample
    if of == "residuals":
        return parts.residual
    return parts.fitted


def _parts_of_ratios(inference: TableInference, full: bool) -> Parts:
    """The delta method for each count over its stratum's total, for constraints that involve Poisson totals."""
    codes = inference.solution.support.codes
    shape = inference.table.shape

    def build(context: Context) -> Nodes:
        cell_entries = context.layout.matrix(context.matrix(None))
        counts = context.tape.inputs(cell_entries[flat_index(codes, shape, range(len(shape)))])
        totals = context.tape.inputs(strata_entries(context.layout, inference.plan))
        return counts / totals[inference.plan.strata(codes, shape)]

    return inference.estimand(build).parts(full)


# Residuals


def residual_series(inference: TableInference, kind: str, margin: Names | Matrix | None) -> pd.Series:
    """The residuals of the cells, or of a margin. The kind "marginal" is "adjusted", by default of the model's own."""
    require_choice("kind", kind, (*residuals.KINDS, "marginal"))
    if margin is None and kind != "marginal":
        return _cell_residuals(inference, kind)
    return _margin_residuals(inference, kind, margin)


def _cell_residuals(inference: TableInference, kind: str) -> pd.Series:
    delta = inference.base.delta
    shown = ShownCells.of(inference)
    support = inference.solution.support
    values = residuals.residuals(kind, support.observed, support.fitted, lambda: delta.of_cells().residual)
    values = shown.placed(values, fill=np.nan if kind == "adjusted" else 0.0)
    return pd.Series(values, cell_index(inference.table.variables, shown.codes), name=kind)


def _margin_residuals(inference: TableInference, kind: str, margin: Names | Matrix | None) -> pd.Series:
    context = inference.context()
    entries, index = margin_entries(inference, context, margin)
    delta = inference.margins_of(context.layout).delta
    support = inference.solution.support
    J = Rows.regular(entries[:, None], context.layout.size).to_scipy()  # it picks the entries out of the margins
    values = residuals.residuals(
        kind="adjusted" if kind == "marginal" else kind,
        y=delta.columns.margins(support.observed)[entries],
        m=delta.columns.margins(support.fitted)[entries],
        variance=lambda: delta.of_margins(J).residual,
    )
    return pd.Series(values, index, name=kind)


def margin_entries(inference: TableInference, context: Context, margin: Any) -> tuple[Ints, pd.Index]:
    """The entries of a margin, which are added to the context's layout, and their labels."""
    layout = context.layout
    if margin is None:
        entries = inference.equations.compiled.context.margins_of_interest()
        return entries, pd.Index([layout.describe(entry) for entry in entries.tolist()])

    if sp.issparse(margin) or np.ndim(margin) == 2:
        entries = layout.matrix(context.matrix(as_sparse(margin, "margin=")))
        return entries, pd.RangeIndex(len(entries))

    axes = inference.table.axes(margin)
    entries = layout.margin(axes).ravel()
    if not axes:
        return entries, pd.Index(["total"])
    variables = [inference.table.variables[axis] for axis in axes]
    return entries, cell_index(variables, all_cells([len(variable) for variable in variables]))
