"""Plots of results, with the extra `plot`. Each draws on `ax`, or on new axes, and returns them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from math import ceil
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd

from mphsparse.data.frames import Names, as_names, locate
from mphsparse.errors import MphError
from mphsparse.quantities.interactions import probabilities
from mphsparse.runtime.arrays import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

    from mphsparse.data.table import Table
    from mphsparse.latent.class_fit import LatentClassFit
    from mphsparse.latent.product_fit import ProductFit
    from mphsparse.regression.lasso_fit import LassoFit
    from mphsparse.regression.regression_fit import RegressionFit
    from mphsparse.tables.results.indirect_fit import IndirectFit
    from mphsparse.tables.results.least_squares_fit import LeastSquaresFit
    from mphsparse.tables.results.table_fit import TableFit

# What stays legible on axes of matplotlib's default size. Each trades detail against crowding.
_MOST_LABELS = 40  # on one axis; beyond that only some ticks have one, and markers shrink
_MOST_FULL_SIZE_LABELS = 20  # beyond that they are set in small type
_LONGEST_LABEL = 40  # characters; a longer one is cut short
_CHARACTERS_ACROSS = 40  # of all the labels along x; beyond that they stand upright
_MOST_ANNOTATED = 150  # cells of a heat map that show their value
_MOST_NAMED_PATHS = 10  # the colours in matplotlib's default cycle

_LEAST_COLOUR_RANGE = 2.0  # a standard normal residual within this is unremarkable, and must not get the full colour
_DARK_SHARE = 0.6  # of the colour range; beyond that a cell is dark, and its text white
_LEAST_ERROR_SHOWN = 1e-6  # in units of the tolerance; a log scale cannot show an error of zero
_PROBABILITY_LIMITS = (-0.03, 1.03)  # with room for the markers at 0 and 1

_PLAIN_TEXT = {"parse_math": False}  # a label with two dollar signs is no formula
_GUIDE_LINE = {"linewidth": 0.8, "zorder": 0}
_DASHED_LINE = {"color": "0.3", "linestyle": "--", "linewidth": 1}


def _require_result(fit: object, attribute: str, what: str) -> None:
    """Refuse a result that lacks the attribute which a plot draws on, without computing that attribute."""
    if not hasattr(type(fit), attribute) and attribute not in getattr(fit, "__dict__", ()):
        raise MphError(f"This plot needs {what}, not a {type(fit).__name__}.")


def _axes(ax: Axes | None) -> Axes:
    """The caller's axes, or new ones."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install 'mphsparse[plot]'.") from None
    _, new = pyplot.subplots(layout="constrained")
    return new


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def _ticks(axis: Axis, places: Any, labels: Iterable[Any]) -> None:
    """Label the places on an axis, or as many of them as there is room for."""
    texts = [_shortened(str(label)) for label in labels]
    step = ceil(len(texts) / _MOST_LABELS)
    shown = texts[::step]
    characters = len(shown) * (max(map(len, texts)) + 1)
    crowded = axis.axis_name == "x" and characters > _CHARACTERS_ACROSS
    axis.set_ticks(
        np.asarray(places)[::step],
        shown,
        rotation=90 if crowded else 0,
        fontsize="small" if len(texts) > _MOST_FULL_SIZE_LABELS else None,
        **_PLAIN_TEXT,
    )


def _legend(ax: Axes, handles: Sequence[Any], labels: Iterable[Any]) -> None:
    """Put a legend to the right of the axes."""
    texts = [f" {label}" for label in labels]  # matplotlib would hide one that begins with an underscore
    legend = ax.legend(handles, texts, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    for text in legend.get_texts():
        text.set(**_PLAIN_TEXT)


class _Group(NamedTuple):
    """Points that stand side by side along x: a title for them all, and a label for each."""

    title: Hashable
    labels: Sequence[Any]


def _lay_out(ax: Axes, groups: Sequence[_Group]) -> list[Ints]:
    """Lay out the groups along x, with a gap between them, and return the places of each one's points."""
    starts = np.cumsum([0, *(len(group.labels) + 1 for group in groups)])[:-1]
    places = [start + np.arange(len(group.labels)) for start, group in zip(starts, groups, strict=True)]

    title_axis = ax.xaxis
    if sum(map(len, places)) <= _MOST_LABELS:
        _ticks(ax.xaxis, np.concatenate(places), [label for group in groups for label in group.labels])
        title_axis = ax.secondary_xaxis("top").xaxis
    _ticks(title_axis, [own.mean() for own in places], [group.title for group in groups])

    if len(groups) <= _MOST_LABELS:
        for start in starts[1:]:
            ax.axvline(start - 1, color="0.9", **_GUIDE_LINE)
    return places


def margins(
    fit: TableFit | LeastSquaresFit | IndirectFit,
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
    fit : TableFit, LeastSquaresFit or IndirectFit
        The result of `fit` on a table.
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
    _require_result(fit, "table", "the result of fit() on a table")
    ax = _axes(ax)
    table = fit.table
    names = list(table.names) if variables is None else as_names(variables)
    fitted = fit.estimate([probabilities(name) for name in names], alpha, calibrated=True)
    whole = cast("IndirectFit", fit).fitted if table.incomplete else table
    groups = [_Group(name, whole.levels[name]) for name in names]
    observed = np.concatenate([_observed_shares(table, group.title, group.labels) for group in groups])

    first_levels = groups[0].labels
    is_panel = len(names) > len(first_levels) and all(group.labels == first_levels for group in groups)
    if is_panel:
        by_level = _lay_out(ax, [_Group(level, names) for level in first_levels])
        x = np.transpose(by_level).ravel()
    else:
        x = np.concatenate(_lay_out(ax, groups))

    size = 6 if len(x) <= _MOST_LABELS else 3
    half_widths = fitted["upper"] - fitted["estimate"]
    bars = ax.errorbar(x, fitted["estimate"], half_widths, fmt="o", markersize=size, color="C0")
    (points,) = ax.plot(x, observed, "x", markersize=size, color="C3", zorder=3)
    ax.set_ylabel("probability")
    _legend(ax, [points, bars], ["observed", f"fitted, {100 * (1 - alpha):g}%"])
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
    _require_result(fit, "cell_estimates", "the result of fit() on a complete table")
    ax = _axes(ax)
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
    ax.set_ylabel(row_title, **_PLAIN_TEXT)
    ax.set_xlabel(column_title, **_PLAIN_TEXT)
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
    _ticks(ax.yaxis, range(len(frame)), frame.index)
    _ticks(ax.xaxis, range(frame.shape[1]), frame.columns)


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
    _require_result(fit, "params_frame", "a fit with parameters")
    ax = _axes(ax)
    frame = fit.params_frame(alpha, calibrated=True)
    if names is not None:
        frame = frame.iloc[[locate(name, list(frame.index), "parameter") for name in as_names(names)]]
    frame = frame.where(np.isfinite(frame))
    y = np.arange(len(frame))
    half_widths = (frame["upper"] - frame["estimate"]).fillna(0)
    size = 5 if len(y) <= _MOST_LABELS else 2
    ax.errorbar(frame["estimate"], y, xerr=half_widths, fmt="o", markersize=size)
    ax.axvline(0, color="0.6", **_GUIDE_LINE)
    _ticks(ax.yaxis, y, frame.index)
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
    _require_result(fit, "path", "a lasso fit")
    ax = _axes(ax)
    shown = (fit.penalties > 0).to_numpy() | (fit.strength == 0)  # at strength zero none is penalized: show all
    path = fit.path.loc[:, shown]
    largest_first = np.argsort(-path.abs().max().to_numpy(), kind="stable")
    named = largest_first[:_MOST_NAMED_PATHS]
    others = largest_first[_MOST_NAMED_PATHS:]
    marker = "o" if len(path) == 1 else None  # one strength makes no line
    if len(others):
        ax.plot(path.index, path.iloc[:, others].to_numpy(), color="0.8", linewidth=0.8, marker=marker)
    lines = ax.plot(path.index, path.iloc[:, named].to_numpy(), marker=marker)
    _legend(ax, lines, path.columns[named])
    ax.axvline(fit.strength, **_DASHED_LINE)
    ax.set(xscale="log" if path.index.min() > 0 else "linear", xlabel="strength of the penalty", ylabel="estimate")
    return ax


def class_profiles(fit: LatentClassFit, items: Names | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw each latent class's probability of each answer, with the share of the class in the legend.

    Where all the items have two levels, only the second is shown.

    Parameters
    ----------
    fit : LatentClassFit
        The result of `latent_class`.
    items : hashable or list of hashable, default None
        The items to show, in order. By default they are all shown.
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
    >>> fit = mph.latent_class(mph.datasets.simulated_panel(500, waves=4, levels=2), 2)
    >>> ax = mph.plots.class_profiles(fit, ["y1", "y2"], ax=Figure().subplots())
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['y1=2', 'y2=2']
    """
    _require_result(fit, "profiles", "the result of latent_class()")
    ax = _axes(ax)
    profiles = fit.profiles
    rows_of = _rows_by_item(profiles.index, items)
    levels = profiles.index.get_level_values("level")

    # A segment is a run of rows of the profiles that one unbroken line joins.
    if all(len(rows) == 2 for rows in rows_of.values()):
        segments = [[second for _, second in rows_of.values()]]
        places = [np.arange(len(rows_of))]
        _ticks(ax.xaxis, places[0], [f"{title}={levels[second]}" for title, (_, second) in rows_of.items()])
    else:
        segments = list(rows_of.values())
        places = _lay_out(ax, [_Group(title, list(levels[rows])) for title, rows in rows_of.items()])

    gap: Floats = np.full(profiles.shape[1], np.nan)  # NaN breaks a line
    x = np.concatenate([np.append(own, np.nan) for own in places])
    y = np.vstack([np.vstack([profiles.iloc[rows], gap]) for rows in segments])
    lines = ax.plot(x, y, marker="o", markersize=4)
    _legend(ax, lines, [f"{label} ({share:.0%})" for label, share in fit.shares.items()])
    ax.set(ylim=_PROBABILITY_LIMITS, ylabel="probability")
    return ax


def _rows_by_item(index: pd.MultiIndex, items: Names | None) -> dict[str, list[int]]:
    """The rows of the profiles for each chosen item, by its title. An item that differs by group has one a group."""
    item_of_row = index.get_level_values("item")
    known = list(dict.fromkeys(item_of_row))
    wanted = known if items is None else [known[locate(item, known, "item")] for item in as_names(items)]
    keys = list(index.droplevel("level"))
    has_groups = index.nlevels > 2
    rows_of: dict[str, list[int]] = {}
    for item in wanted:
        for row in np.flatnonzero(item_of_row == item).tolist():
            title = " | ".join(map(str, keys[row])) if has_groups else str(keys[row])
            rows_of.setdefault(title, []).append(row)
    return rows_of


def convergence(
    fit: TableFit | IndirectFit | RegressionFit | ProductFit | LatentClassFit, *, ax: Axes | None = None
) -> Axes:
    """Draw the error in the optimality conditions at each iteration, in units of the tolerance and on a log scale.

    The dashed line is the tolerance, and the title says whether the fit converged.

    Parameters
    ----------
    fit : TableFit, IndirectFit, RegressionFit, ProductFit or LatentClassFit
        Any result that was found by iteration.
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
    >>> fit = mph.fit([[30, 10], [20, 40]], mph.marginal_homogeneity([0, 1]))
    >>> mph.plots.convergence(fit, ax=Figure().subplots()).get_title()
    'converged'
    """
    _require_result(fit, "history", "an iterative fit")
    ax = _axes(ax)
    ax.plot(np.maximum(fit.history, _LEAST_ERROR_SHOWN), marker="o", markersize=4)
    ax.axhline(1, **_DASHED_LINE)
    ax.set(
        yscale="log",
        xlabel="iteration",
        ylabel="error / tolerance",
        title="converged" if fit.converged else "not converged",
    )
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax
