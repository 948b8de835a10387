"""Plots of latent classes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mphsparse.data.frames import Names, as_names, locate
from mphsparse.plots.canvas import (
    Group,
    add_legend,
    axes_or_new,
    lay_out,
    require_result,
    set_ticks,
)
from mphsparse.runtime.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mphsparse.latent.class_fit import LatentClassFit

_PROBABILITY_LIMITS = (-0.03, 1.03)  # with room for the markers at 0 and 1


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
    require_result(fit, "profiles", "the result of latent_class()")
    ax = axes_or_new(ax)
    profiles = fit.profiles
    rows_of = _rows_by_item(profiles.index, items)
    levels = profiles.index.get_level_values("level")

    # A segment is a run of rows of the profiles that one unbroken line joins.
    if all(len(rows) == 2 for rows in rows_of.values()):
        segments = [[second for _, second in rows_of.values()]]
        places = [np.arange(len(rows_of))]
        set_ticks(ax.xaxis, places[0], [f"{title}={levels[second]}" for title, (_, second) in rows_of.items()])
    else:
        segments = list(rows_of.values())
        places = lay_out(ax, [Group(title, list(levels[rows])) for title, rows in rows_of.items()])

    gap: Floats = np.full(profiles.shape[1], np.nan)  # NaN breaks a line
    x = np.concatenate([np.append(own, np.nan) for own in places])
    y = np.vstack([np.vstack([profiles.iloc[rows], gap]) for rows in segments])
    lines = ax.plot(x, y, marker="o", markersize=4)
    add_legend(ax, lines, [f"{label} ({share:.0%})" for label, share in fit.shares.items()])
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
