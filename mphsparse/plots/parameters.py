"""Plots of parameters: their intervals, and their paths under a penalty."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mphsparse.data.frames import Names, as_names, locate
from mphsparse.plots.canvas import (
    DASHED_LINE,
    GUIDE_LINE,
    MOST_LABELS,
    add_legend,
    axes_or_new,
    require_result,
    set_ticks,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mphsparse.latent.class_fit import LatentClassFit
    from mphsparse.latent.product_fit import ProductFit
    from mphsparse.regression.lasso_fit import LassoFit
    from mphsparse.regression.regression_fit import RegressionFit
    from mphsparse.tables.results.indirect_fit import IndirectFit
    from mphsparse.tables.results.least_squares_fit import LeastSquaresFit
    from mphsparse.tables.results.table_fit import TableFit

_MOST_NAMED_PATHS = 10  # the colours in matplotlib's default cycle


def coefficients(
    fit: TableFit | LeastSquaresFit | IndirectFit | RegressionFit | ProductFit | LatentClassFit,
    names: Names | None = None,
    alpha: float = 0.05,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the parameters with their Wald intervals, from the top down. An infinite one has a label but no point.

    Parameters
    ----------
    fit : TableFit, LeastSquaresFit, IndirectFit, RegressionFit, ProductFit or LatentClassFit
        Any result that has parameters.
    names : hashable or list of hashable, default None
        The parameters to show, in order. By default they are all those of ``fit.params``.
    alpha : float, default 0.05
        The intervals have the coverage 1 - alpha.
    ax : matplotlib.axes.Axes, default None
        The axes to draw on. By default pyplot makes new ones.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import mphsparse as mph
    >>> from matplotlib.figure import Figure
    >>> table = mph.Table.from_frame(mph.datasets.two_by_two(), count="count")
    >>> ax = mph.plots.coefficients(mph.fit(table, mph.loglinear("a + b")), ax=Figure().subplots())
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['Intercept', 'a[2]', 'b[2]']
    """
    require_result(fit, "params_frame", "a fit with parameters")
    ax = axes_or_new(ax)
    frame = fit.params_frame(alpha, calibrated=True)
    if names is not None:
        frame = frame.iloc[[locate(name, list(frame.index), "parameter") for name in as_names(names)]]
    frame = frame.where(np.isfinite(frame))
    y = np.arange(len(frame))
    half_widths = (frame["upper"] - frame["estimate"]).fillna(0)
    size = 5 if len(y) <= MOST_LABELS else 2
    ax.errorbar(frame["estimate"], y, xerr=half_widths, fmt="o", markersize=size)
    ax.axvline(0, color="0.6", **GUIDE_LINE)
    set_ticks(ax.yaxis, y, frame.index)
    ax.set(ylim=(len(y) - 0.5, -0.5), xlabel=f"estimate, with {100 * (1 - alpha):g}% interval")
    return ax


def lasso_path(fit: LassoFit, *, ax: Axes | None = None) -> Axes:
    """Draw the penalized parameters against the strength of the penalty.

    The chosen strength is dashed. The ten parameters that grow largest are named, and the rest are grey.

    Parameters
    ----------
    fit : LassoFit
        The result of `lasso`, or of `regress` with a penalty.
    ax : matplotlib.axes.Axes, default None
        The axes to draw on. By default pyplot makes new ones.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import mphsparse as mph
    >>> from matplotlib.figure import Figure
    >>> fit = mph.lasso([[30, 10], [20, 40]])
    >>> mph.plots.lasso_path(fit, ax=Figure().subplots()).get_xlabel()
    'strength of the penalty'
    """
    require_result(fit, "path", "a lasso fit")
    ax = axes_or_new(ax)
    shown = (fit.penalties > 0).to_numpy() | (fit.strength == 0)  # at strength zero none is penalized: show all
    path = fit.path.loc[:, shown]
    largest_first = np.argsort(-path.abs().max().to_numpy(), kind="stable")
    named = largest_first[:_MOST_NAMED_PATHS]
    others = largest_first[_MOST_NAMED_PATHS:]
    marker = "o" if len(path) == 1 else None  # one strength makes no line
    if len(others):
        ax.plot(path.index, path.iloc[:, others].to_numpy(), color="0.8", linewidth=0.8, marker=marker)
    lines = ax.plot(path.index, path.iloc[:, named].to_numpy(), marker=marker)
    add_legend(ax, lines, path.columns[named])
    ax.axvline(fit.strength, **DASHED_LINE)
    ax.set(xscale="log" if path.index.min() > 0 else "linear", xlabel="strength of the penalty", ylabel="estimate")
    return ax
