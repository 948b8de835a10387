"""How far a completely observed table lies from a model, or one fit from a wider one, in terms of the design.

There are three ways. A model for the cells of a small table is tested in those cells, as Rao and Scott (1984) do.
Constraints on margins are tested by the subjects' scores, with no cell listed. A log-linear model for a large table is
tested by its residuals in the smallest margins that it does not fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb, prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import concatenate
from mphsparse.errors import TooLargeError
from mphsparse.inference.design_scores import MOST_CELLS, complement, whitener
from mphsparse.inference.design_variance import DesignVariance, Variation
from mphsparse.inference.linearized import blocks_of_units
from mphsparse.inference.rao_scott import Departure
from mphsparse.inference.sparse_cells import g2_doubt
from mphsparse.linalg import dense
from mphsparse.linalg.cell_codes import flat_index
from mphsparse.linalg.csr import Rows
from mphsparse.quantities.margin_layout import Layout
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.tables.inference.estimands import TableInference
from mphsparse.tables.inference.tests_of_fit import TableTests
from mphsparse.tables.inference.working_fit import WorkingFit

_MOST_RESIDUALS = 12_000  # entries of the margins in which a large log-linear model is tested
_FITTED_EXACTLY = 1e-6  # a Pearson residual that is the solver's tolerance


def departure_of(variance: DesignVariance, small: TableTests, large: TableTests | None = None) -> Departure:
    """Of the fit `small` from the fit `large` to the same table, or else from the saturated model."""
    if large is not None and not large.inference.equations.df:
        large = None
    df = small.sparseness.df - (0 if large is None else large.sparseness.df)
    if df <= 0:
        return Departure.of_nothing(variance)
    fits = [small] if large is None else [small, large]
    has_span = any(fit.inference.equations.span is not None for fit in fits)
    if has_span or (small.sparseness.is_cell_model and small.refitter is not None):
        table = small.inference.table
        used = np.max([fit.inference.equations.layout.used_shape for fit in fits], axis=0) > 1
        axes = range(len(used)) if has_span else np.flatnonzero(used).tolist()
        if prod(table.shape[axis] for axis in axes) <= MOST_CELLS:
            return _in_the_cells(variance, small, large, list(axes), df)
    if has_span:
        return _in_further_margins(variance, small, large, df)
    return _by_constraints(variance, small, large, df)


def margin_variation(
    variance: DesignVariance, inference: TableInference, layout: Layout, of_totals: bool = False
) -> Variation:
    """Of the observed margins."""
    return variance.variation(_columns(inference, layout), of_totals=of_totals)


def _columns(inference: TableInference, layout: Layout) -> Iterator[Any]:
    codes = inference.table.codes
    for block in blocks_of_units(len(codes), len(layout.blocks)):
        yield layout.columns(codes[block].copy(order="F")).entries().to_scipy()


def residual_deviations(
    variance: DesignVariance, inference: TableInference, layout: Layout, entries: Ints, about_zero: bool = False
) -> Floats:
    """Of the observed less the fitted counts of some entries of a layout that begins with the model's.

    A test takes them `about_zero`, for the reason that `design_scores.residual_moments` gives.
    """
    J = Rows.regular(entries[:, None], layout.size).to_scipy()
    response = inference.margins_of(layout).delta.response(J)
    deviations = margin_variation(variance, inference, layout, of_totals=about_zero).deviations
    return deviations[:, entries] - dense.product(deviations, response.T)


# Constraints on margins


def _by_constraints(variance: DesignVariance, small: TableTests, large: TableTests | None, df: int) -> Departure:
    """On a dense table the statistic is Pearson's. On a sparse one it is that of the working fit."""
    inference = small.inference
    context = inference.context()
    wider = None
    if large is not None and large.refitter is not None:
        wider = concatenate([block.constraints() for block in large.refitter.model.blocks(context)])
    layout = context.layout if wider is not None else inference.equations.layout
    is_dense = small.sparseness.test_doubt() is None and not len(inference.solution.poles)
    fit = (WorkingFit.with_own_weights if is_dense else WorkingFit.of)(inference, layout)
    if wider is not None:
        fit = fit.within(wider)

    margins = margin_variation(variance, inference, layout)
    scores = Variation(fit.total_score, margins.times(fit.G.T).deviations)

    def for_wald() -> Variation:
        """The constraints at the observed margins, if they are defined there."""
        h, G = Program(inference.equations.model_rows, layout.size).linearize(margins.total)
        found = Variation(h, margins.times(G.to_scipy().T).deviations)
        if wider is not None or not np.isfinite(h.sum() + found.deviations.sum()):
            return scores
        lengths = np.linalg.norm(found.deviations, axis=0)
        return found.times(sp.diags_array(1 / np.where(lengths > 0, lengths, np.inf)))

    statistics = {"g2": _g2_between(small, large)} if is_dense and small.refitter is not None else {}
    return Departure.of_scores(variance, scores, df, statistics=statistics, for_wald=for_wald)


def _g2_between(small: TableTests, large: TableTests | None) -> float:
    return max(0.0, small.statistic - (0.0 if large is None else large.statistic))


# Models for the cells


@dataclass(frozen=True, eq=False)
class _Cells:
    """The `fitted` counts of a margin, and a basis of the `changes` of their logs that the model allows."""

    fitted: Floats
    changes: Floats

    @classmethod
    def of(cls, inference: TableInference, axes: list[int]) -> "_Cells":
        layout = inference.context().layout
        entries = layout.margin(axes).ravel()
        margins = inference.margins_of(layout)
        parts = margins.delta.of_margins(Rows.regular(entries[:, None], layout.size).to_scipy(), full=True)
        fitted = margins.exact[entries]
        scales = 1 / np.sqrt(np.where(fitted > 0, fitted, np.inf))
        # Under Poisson sampling, the covariance of the fitted counts over their roots is a projection.
        values, vectors = dense.decompose(np.linalg.eigh, (parts.fitted + parts.sampling) * scales * scales[:, None])
        return cls(fitted, scales[:, None] * vectors[:, values > 0.5])


def _in_the_cells(
    variance: DesignVariance, small: TableTests, large: TableTests | None, axes: list[int], df: int
) -> Departure:
    table = small.inference.table
    narrow = _Cells.of(small.inference, axes)
    wide = None if large is None else _Cells.of(large.inference, axes)
    kept = narrow.fitted > 0
    cell_of_unit = flat_index(table.codes, table.shape, axes)
    observed = np.bincount(cell_of_unit, table.counts, len(kept))[kept]
    fitted = narrow.fitted[kept]
    wider = observed if wide is None else wide.fitted[kept]

    def further(projected_at: Floats, scaled_at: Floats) -> Floats:
        """Cells x df: what the larger model adds to the smaller's changes, with unit variance in a random sample."""
        roots = np.sqrt(projected_at)[:, None]
        basis = complement(roots * narrow.changes[kept])
        if wide is not None:
            basis = basis @ dense.decompose(np.linalg.svd, basis.T @ (roots * wide.changes[kept]))[0][:, :df]
        Z = basis / roots
        centred = Z - scaled_at @ Z / scaled_at.sum()
        return Z @ whitener(centred.T * scaled_at @ centred)

    def variation(Z: Floats, of_totals: bool = False) -> Variation:
        by_unit = Z[(np.cumsum(kept) - 1)[cell_of_unit]]
        return Variation((observed - fitted) @ Z, variance.variation([by_unit], of_totals=of_totals).deviations)

    def for_wald() -> Variation:
        """On the residuals of the estimated totals, as Koch, Freeman and Freeman (1975) test independence."""
        return variation(further(fitted, fitted), of_totals=True)

    g2 = _g2_between(small, large)
    published = None
    if observed.all():  # else the observed table gives no metric
        statistics = {"pearson": float(np.sum((wider - fitted) ** 2 / fitted)), "g2": g2}
        published = Departure(variance, variation(further(wider, observed)), df, statistics, for_wald)

    # In the metric of the smaller fit, Pearson's is a score statistic, and a cluster that inflates it inflates its
    # estimated mean as much. That keeps the size where some cells are rare.
    statistics = {"g2": g2} if g2_doubt(fitted, df, "cells") is None else {}
    found = variation(further(fitted, fitted))
    return Departure.of_scores(variance, found, df, statistics=statistics, for_wald=for_wald, published=published)


def _in_further_margins(variance: DesignVariance, small: TableTests, large: TableTests | None, df: int) -> Departure:
    """In the margins that the larger model fits, or in the smallest of which the smaller leaves a residual."""
    inference = small.inference
    candidates = _margins_by_order(inference) if large is None else [list(large.inference.equations.layout.blocks)]
    for margins in candidates:
        layout = inference.context().layout
        entries = np.concatenate([layout.margin(list(axes)).ravel() for axes in margins])
        support = inference.solution.support
        columns = layout.columns(support.codes)
        fitted, observed = (columns.margins(own)[entries] for own in (support.fitted, support.observed))
        scales = 1 / np.sqrt(np.where(fitted > 0, fitted, np.inf))
        residuals = (observed - fitted) * scales
        if np.abs(residuals).max() > _FITTED_EXACTLY:
            break
    deviations = residual_deviations(variance, inference, layout, entries, about_zero=True)
    found = Variation(residuals, deviations * scales)
    departure = Departure.of_scores(variance, found, min(df, len(entries)))
    return replace(departure, for_wald="so large a table is tested in its margins, whose residuals are dependent")


def _margins_by_order(inference: TableInference) -> Iterator[list[tuple[int, ...]]]:
    """All the two-way margins, then all the three-way ones, and so on."""
    shape = inference.table.shape
    for order in range(min(2, len(shape)), len(shape) + 1):
        is_few = comb(len(shape), order) <= _MOST_RESIDUALS
        margins = list(combinations(range(len(shape)), order)) if is_few else []
        if not is_few or sum(prod(shape[axis] for axis in axes) for axes in margins) > _MOST_RESIDUALS:
            raise TooLargeError(
                f"Under a survey design this model is tested in its margins of {order} variables, which have more than "
                f"{_MOST_RESIDUALS:,} cells. Test it against a wider model: test(against=)."
            )
        yield margins
