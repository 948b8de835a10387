"""Results with one row a cell: estimates, covariances and residuals."""

from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.autodiff.tape import Nodes
from mphsparse.data.levels import cell_index
from mphsparse.errors import ModelError, require_choice
from mphsparse.inference import residuals
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import all_cells, flat_index
from mphsparse.models.design_matrix import as_sparse
from mphsparse.quantities.context import Context
from mphsparse.results.parameters import estimate_frame, square_frame
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory
from mphsparse.tables.inference.estimands import TableInference
from mphsparse.tables.structure.equations import strata_entries

MOST_ROWS = 100_000  # cells up to which every one has a row
CellScale: TypeAlias = Literal["fitted", "log_fitted", "probabilities"]
CellCovariance: TypeAlias = Literal[CellScale, "counts", "proportions", "residuals", "multipliers", "constraints"]


def _rows(inference: TableInference) -> tuple[Ints, Ints]:
    """The cells that get a row, and the rows of those with a positive fitted count."""
    table, support = inference.table, inference.solution.support[0]
    if table.n_cells > MOST_ROWS:
        return support, np.arange(len(support))
    return all_cells(table.shape), flat_index(support, table.shape, range(len(table.shape)))


def _placed(values: Floats, places: Ints, size: int, fill: float) -> Floats:
    """A vector or matrix over the support, within one over all rows."""
    out = np.full((size,) * values.ndim, fill)
    out[np.ix_(*[places] * values.ndim)] = values
    return out


def _on_scale(inference: TableInference, of: str, full: bool) -> tuple[Floats, Floats]:
    """The values on a scale, and their variances or covariances."""
    delta = inference.base.delta
    parts, factor = delta.of_cells(full), np.ones(len(delta.m))
    if of in ("probabilities", "proportions"):
        factor = 1.0 / np.bincount(delta.strata, delta.m)[delta.strata]
        if not delta.fixed.all():  # a probability varies as if every total were fixed (Ax1 and Ax2)
            if not inference.testable:
                return delta.m * factor, _by_delta_method(inference, of, full)
            parts = replace(delta, fixed=np.ones_like(delta.fixed), totals_in_G=False).of_cells(full)
    elif of == "log_fitted":
        factor = 1.0 / delta.m
    spread = parts.sample if of in ("counts", "proportions") else parts.residual if of == "residuals" else parts.fitted
    values = np.log(delta.m) if of == "log_fitted" else delta.m * factor
    return values, spread * (np.outer(factor, factor) if full else factor**2)


def _by_delta_method(inference: TableInference, of: str, full: bool) -> Floats:
    """The variances or covariances of the probabilities, where the constraints involve Poisson totals."""
    codes, shape = inference.solution.support[0], inference.table.shape

    def build(context: Context) -> Nodes:
        counts = context.tape.inputs(
            context.layout.matrix(context.matrix(None))[flat_index(codes, shape, range(len(shape)))]
        )
        return (
            counts
            / context.tape.inputs(strata_entries(context.layout, inference.plan))[inference.plan.strata(codes, shape)]
        )

    parts = inference.estimand(build).parts(full)
    return parts.sample if of == "proportions" else parts.fitted


def estimates(inference: TableInference, scale: str, alpha: float) -> Any:
    """See `TableFit.cell_estimates`."""
    require_choice("scale", scale, get_args(CellScale))
    (codes, places), (values, variances) = _rows(inference), _on_scale(inference, scale, False)
    value, variance = (-np.inf, np.nan) if scale == "log_fitted" else (0.0, 0.0)
    index = cell_index(inference.table.variables, codes)
    return estimate_frame(
        _placed(values, places, len(codes), value), _placed(variances, places, len(codes), variance), index, alpha
    )


def covariance(inference: TableInference, of: str) -> Any:
    """See `TableFit.cov`."""
    require_choice("of", of, get_args(CellCovariance))
    if of in ("multipliers", "constraints"):
        delta, kept = inference.base.delta, inference.equations.binding
        if inference.solution.joint is not None or len(inference.solution.poles):
            raise ModelError(f"The {of} have no covariance here: the fit is on the boundary, or was solved in beta.")
        require_memory(48 * len(kept) ** 2, f"The covariance matrix of {len(kept):,} constraints")
        if of == "constraints":
            return square_frame(delta.of_margins(delta.G.to_scipy(), full=True).sample, kept)
        if not len(kept):
            return square_frame(np.zeros((0, 0)), kept)
        normal, independent = delta.normal
        if not independent.all():
            raise ModelError("The multipliers have no covariance: the constraints are dependent on the fitted cells.")
        return square_frame(normal.solve(np.eye(len(kept))), kept)
    codes, places = _rows(inference)
    require_memory(48 * len(codes) ** 2, f"The covariance matrix of {len(codes):,} cells", "Use cell_estimates().")
    matrix = _placed(_on_scale(inference, of, True)[1], places, len(codes), np.nan if of == "log_fitted" else 0.0)
    return square_frame(matrix, cell_index(inference.table.variables, codes))


def residual_series(inference: TableInference, kind: str, margin: Any) -> Any:
    """See `TableFit.residuals`."""
    require_choice("kind", kind, (*residuals.KINDS, "marginal"))
    if margin is None and kind != "marginal":
        margins, (codes, places) = inference.base, _rows(inference)
        values = residuals.residuals(kind, *inference.solution.support[1:], lambda: margins.delta.of_cells().residual)
        values = _placed(values, places, len(codes), np.nan if kind == "adjusted" else 0.0)
        return pd.Series(values, cell_index(inference.table.variables, codes), name=kind)
    context = inference.context()
    layout = context.layout
    if margin is None:
        entries = inference.equations.compiled.context.margins_of_interest()
        index = pd.Index([layout.describe(entry) for entry in entries.tolist()])
    elif sp.issparse(margin) or np.ndim(margin) == 2:
        entries = layout.matrix(context.matrix(as_sparse(margin, "margin=")))
        index = pd.RangeIndex(len(entries))
    else:
        axes = inference.table.axes(margin)
        entries, variables = layout.margin(axes).ravel(), [inference.table.variables[axis] for axis in axes]
        index = cell_index(variables, all_cells([len(variable) for variable in variables])) if axes else ["total"]
    margins, L = inference.margins_of(layout), Rows.regular(entries[:, None], layout.size).to_scipy()
    y, m = (margins.delta.columns.margins(counts)[entries] for counts in inference.solution.support[1:])
    values = residuals.residuals(
        "adjusted" if kind == "marginal" else kind, y, m, lambda: margins.delta.of_margins(L).residual
    )
    return pd.Series(values, index, name=kind)
