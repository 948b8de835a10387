"""Plots of the fit of a table: its margins and its residuals."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
import pandas as pd

from mphsparse.data.frames import Names, as_names
from mphsparse.errors import MphError
from mphsparse.plots.canvas import (
    MOST_LABELS,
    Group,
    add_legend,
    axes_or_new,
    lay_out,
    name_axes,
    require_result,
    set_ticks,
)
from mphsparse.plots.panels import HasWaveMargins, wave_margins
from mphsparse.quantities.interactions import probabilities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mphsparse.data.table import Table
    from mphsparse.tables.results.indirect_fit import IndirectFit
    from mphsparse.tables.results.least_squares_fit import LeastSquaresFit
    from mphsparse.tables.results.table_fit import TableFit

_MOST_ANNOTATED = 150  # cells of a heat map that show their value
_LEAST_COLOUR_RANGE = 2.0  # a standard normal residual within this is unremarkable, and must not get the full colour
_DARK_SHARE = 0.6  # of the colour range; beyond that a cell is dark, and its text white


def margins(
    fit: TableFit | LeastSquaresFit | IndirectFit | HasWaveMargins,
    variables: Names | None = None,
    alpha: float = 0.05,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw each variable's observed proportions beside the fitted probabilities and their Wald intervals.

    The observed proportions are among those who answered. Where all the variables have the same levels and outnumber
    them, as in a panel, the points are grouped by level so that trends show.

    Parameters
    ----------
    fit : TableFit, LeastSquaresFit, IndirectFit or PanelFit
        The result of `fit` on a table. A fit to long data is drawn by `wave_margins`.
    variables : hashable or list of hashable, default None
        The variables to show. By default they are all those of the table.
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
    >>> table = mph.Table.from_frame(mph.datasets.vision(), count="count")
    >>> fit = mph.fit(table, mph.marginal_homogeneity(["right", "left"]))
    >>> ax = mph.plots.margins(fit, ax=Figure().subplots())
    >>> [text.get_text().strip() for text in ax.get_legend().get_texts()]
    ['observed', 'fitted, 95%']
    """
    if hasattr(fit, "wave_margins") and not hasattr(fit, "table"):
        return wave_margins(fit, variables, alpha, ax=ax)
    require_result(fit, "table", "the result of fit() on a table")
    fit = cast("TableFit", fit)
    ax = axes_or_new(ax)
    table = fit.table
    names = list(table.names) if variables is None else as_names(variables)
    fitted = fit.estimate([probabilities(name) for name in names], alpha, calibrated=True)
    whole = getattr(fit, "fitted", table) if table.incomplete else table  # least squares has no fitted table
    groups = [Group(name, whole.levels[name]) for name in names]
    observed = np.concatenate([_observed_shares(table, group.title, group.labels) for group in groups])

    first_levels = groups[0].labels
    is_panel = len(names) > len(first_levels) and all(group.labels == first_levels for group in groups)
    if is_panel:
        by_level = lay_out(ax, [Group(level, names) for level in first_levels])
        x = np.transpose(by_level).ravel()
    else:
        x = np.concatenate(lay_out(ax, groups))

    size = 6 if len(x) <= MOST_LABELS else 3
    arms = np.abs(fitted[["lower", "upper"]].to_numpy().T - fitted["estimate"].to_numpy())  # Wilson's are unequal
    bars = ax.errorbar(x, fitted["estimate"], arms, fmt="o", markersize=size, color="C0")
    (points,) = ax.plot(x, observed, "x", markersize=size, color="C3", zorder=3)
    ax.set_ylabel("probability")
    add_legend(ax, [points, bars], ["observed", f"fitted, {100 * (1 - alpha):g}%"])
    return ax


def _observed_shares(table: Table, name: Hashable, levels: Sequence[Any]) -> pd.Series:
    """A variable's proportions among those who answered, on `levels`, to which the model may have added."""
    counts = table.margin([name]).complete().to_array()
    return pd.Series(counts / counts.sum(), table.levels[name]).reindex(levels, fill_value=0.0)


def residuals(
    fit: TableFit,
    rows: Hashable | None = None,
    columns: Hashable | None = None,
    kind: Literal["raw", "pearson", "deviance", "adjusted"] = "adjusted",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw a heat map of residuals. Red is more than the model expects, blue is fewer, and grey is 0/0.

    Parameters
    ----------
    fit : TableFit
        The result of `fit` on a complete table.
    rows, columns : hashable, default None
        The two variables of the margin to show: name both or neither. By default a two-way table shows its cells, and
        any other has a row for each variable's own margin.
    kind : {"raw", "pearson", "deviance", "adjusted"}, default "adjusted"
        Observed less fitted; that over the root of the fitted count; the signed root of the cell's deviance; or
        observed less fitted over its own standard error.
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
    >>> fit = mph.fit([[30, 10], [20, 40]], mph.independence(0, 1))
    >>> ax = mph.plots.residuals(fit, kind="raw", ax=Figure().subplots())
    >>> [text.get_text() for text in ax.texts]
    ['10.0', '-10.0', '-10.0', '10.0']
    """
    require_result(fit, "cell_estimates", "the result of fit() on a complete table")
    ax = axes_or_new(ax)
    names = fit.table.names
    if (rows is None) != (columns is None):
        raise MphError("Name both rows= and columns=, or neither.")
    if rows is None and len(names) != 2:
        one_way = [fit.residuals(kind, [name]).rename_axis(None) for name in names]
        frame = pd.concat(one_way, axis=1, keys=list(map(str, names)), sort=False).T
        row_title = ""
        column_title = "level"
    else:
        if rows is None:
            rows, columns = names
        levels = fit.table.levels
        values = fit.residuals(kind, [rows, columns]).to_numpy().reshape(len(levels[rows]), -1)
        frame = pd.DataFrame(values, levels[rows], levels[columns])
        row_title = str(rows)
        column_title = str(columns)
    _heat_map(ax, frame, f"{kind} residual")
    name_axes(ax, column_title, row_title)
    return ax


def _heat_map(ax: Axes, frame: pd.DataFrame, label: str) -> None:
    """Draw a frame in colours that are symmetric about zero. The grey background shows where it is not finite."""
    values = np.ma.masked_invalid(frame.to_numpy(float))
    reach = max(_LEAST_COLOUR_RANGE, float(np.abs(values.filled(0)).max()))
    ax.set_facecolor("0.85")
    image = ax.imshow(values, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=label)
    if values.size <= _MOST_ANNOTATED:
        for row, column in np.argwhere(~np.ma.getmaskarray(values)):
            value = values[row, column]
            color = "white" if abs(value) > _DARK_SHARE * reach else "black"
            ax.text(column, row, f"{value:.1f}", ha="center", va="center", color=color, fontsize="small")
    set_ticks(ax.yaxis, range(len(frame)), frame.index)
    set_ticks(ax.xaxis, range(frame.shape[1]), frame.columns)
