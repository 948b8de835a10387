"""Plots of a panel: its margins and its transitions, wave by wave.

They draw on `wave_margins` and `wave_transitions` alone, so they serve every result that has those methods.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from datetime import datetime, time
from numbers import Real
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from mphsparse.data.frames import Names, as_names, locate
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
from mphsparse.runtime.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND_OPACITY = 0.2  # light enough to show where bands overlap
_MOST_WAVE_TICKS = 12  # with more numbered waves, matplotlib chooses the ticks


class HasWaveMargins(Protocol):
    """A result that estimates the margins of each wave."""

    def wave_margins(self, alpha: float = ...) -> pd.DataFrame: ...


class HasWaveTransitions(Protocol):
    """A result that estimates the transitions into each wave."""

    def wave_transitions(self, alpha: float = ...) -> pd.DataFrame: ...


def wave_margins(
    fit: HasWaveMargins, items: Names | None = None, alpha: float = 0.05, *, ax: Axes | None = None
) -> Axes:
    """Draw the fitted probability of each answer over the waves, in its band, with the share that was observed.

    The observed shares are among those who answered, and the fitted ones are for everybody. So with dropouts they may
    part although the model fits.

    Parameters
    ----------
    fit : result with a method `wave_margins`
        Such as that of `regress_panel`.
    items : hashable or list of hashable, default None
        The responses to show side by side, if the fit has several. By default they are all shown.
    alpha : float, default 0.05
        At each wave the band has the coverage 1 - alpha.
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
    >>> fit = mph.regress_panel(mph.datasets.simulated_visits(600, 5, 3), "y ~ time", subject="id", time="wave")
    >>> ax = mph.plots.wave_margins(fit, ax=Figure().subplots())
    >>> [text.get_text().strip() for text in ax.get_legend().get_texts()]
    ['1', '2', '3', 'observed']
    """
    require_result(fit, "wave_margins", "the fit of a panel, such as that of regress_panel()")
    frame = fit.wave_margins(alpha)
    has_items = frame.index.nlevels > 2
    panels = _split(frame, items, "item") if has_items else {None: frame}
    ax = axes_or_new(ax)
    lines = _draw_panels(ax, panels)
    labels = list(lines)
    handles = list(lines.values())
    if frame["observed"].notna().any():
        handles += ax.plot([], [], "x", color="0.3")
        labels.append("observed")
    add_legend(ax, handles, labels)
    name_axes(ax, "wave", f"probability, with {100 * (1 - alpha):g}% bands")
    return ax


def transitions(
    fit: HasWaveTransitions, origins: Names | None = None, alpha: float = 0.05, *, ax: Axes | None = None
) -> Axes:
    """Draw the probability of moving to each level over the waves, in its band, for each level that is moved from.

    Parameters
    ----------
    fit : result with a method `wave_transitions`
        Such as that of `regress_panel`.
    origins : hashable or list of hashable, default None
        The levels from which to show the moves, side by side. By default they are all shown.
    alpha : float, default 0.05
        At each wave the band has the coverage 1 - alpha.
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
    >>> fit = mph.regress_panel(mph.datasets.simulated_visits(600, 5, 3), "y ~ time", subject="id", time="wave")
    >>> ax = mph.plots.transitions(fit, ax=Figure().subplots())
    >>> [text.get_text().strip() for text in ax.get_legend().get_texts()]
    ['to 1', 'to 2', 'to 3']
    """
    require_result(fit, "wave_transitions", "the fit of a panel, such as that of regress_panel()")
    panels = _split(fit.wave_transitions(alpha).swaplevel(0, 1), origins, "level")
    ax = axes_or_new(ax)
    lines = _draw_panels(ax, {f"from {origin}": frame for origin, frame in panels.items()})
    add_legend(ax, list(lines.values()), [f"to {level}" for level in lines])
    name_axes(ax, "later wave", f"probability, with {100 * (1 - alpha):g}% bands")
    return ax


def _split(frame: pd.DataFrame, chosen: Names | None, what: str) -> dict[Hashable, pd.DataFrame]:
    """The rows of each chosen value of the first level of the index, without that level."""
    codes, values = frame.index.get_level_values(0).factorize()
    known = list(values)
    wanted = range(len(known)) if chosen is None else [locate(name, known, what) for name in as_names(chosen)]
    return {known[code]: frame[codes == code].droplevel(0) for code in wanted}


def _draw_panels(ax: Axes, panels: dict[Any, pd.DataFrame]) -> dict[Hashable, Any]:
    """Draw frames that are indexed by wave and level side by side. The result has a line of each level."""
    groups = [Group(title, _without_midnight(list(frame.index.unique(0)))) for title, frame in panels.items()]
    is_alone = list(panels) == [None]
    places = [_wave_axis(ax, groups[0].labels)] if is_alone else lay_out(ax, groups)
    size = 5 if sum(map(len, places)) <= MOST_LABELS else 3

    lines: dict[Hashable, Any] = {}
    for frame, x in zip(panels.values(), places, strict=True):
        wave_of_row, _ = frame.index.get_level_values(0).factorize()
        level_of_row, levels = frame.index.get_level_values(1).factorize()
        for code, level in enumerate(levels):
            rows = frame[level_of_row == code]
            at = x[wave_of_row[level_of_row == code]]
            color = lines[level].get_color() if level in lines else f"C{len(lines)}"
            if len(rows) > 1:
                ax.fill_between(at, rows["lower"], rows["upper"], color=color, alpha=_BAND_OPACITY, linewidth=0)
            else:  # a band of one wave would have no width
                ax.vlines(at, rows["lower"], rows["upper"], color=color)
            (lines[level],) = ax.plot(at, rows["estimate"], color=color, marker="o" if len(rows) == 1 else "")
            if "observed" in rows:
                ax.plot(at, rows["observed"], "x", color=color, markersize=size)
    return lines


def _without_midnight(waves: list[Any]) -> list[Any]:
    """Times as dates, if none has a time of day."""
    are_dates = all(isinstance(wave, datetime) and wave.time() == time.min for wave in waves)
    return [wave.date().isoformat() for wave in waves] if are_dates else waves


def _wave_axis(ax: Axes, waves: Sequence[Any]) -> Floats:
    """The place of each wave along x: its time, if the times are rising numbers."""
    are_numbers = all(isinstance(wave, Real) for wave in waves) and bool((np.diff(np.array(waves, float)) > 0).all())
    x = np.array(waves, float) if are_numbers else np.arange(len(waves), dtype=float)
    if not are_numbers or len(waves) <= _MOST_WAVE_TICKS:
        set_ticks(ax.xaxis, x, [f"{wave:.6g}" if isinstance(wave, float) else wave for wave in waves])
    return x
