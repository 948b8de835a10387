"""What every plot draws with: axes, ticks, legends and titles. All labels pass through here."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from math import ceil
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mphsparse.errors import MphError
from mphsparse.runtime.arrays import Ints
from mphsparse.runtime.labels import shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis


# What stays legible on axes of matplotlib's default size. Each trades detail against crowding.
MOST_LABELS = 40  # on one axis; beyond that only some ticks have one, and markers shrink
_MOST_FULL_SIZE_LABELS = 20  # beyond that they are set in small type
_LONGEST_LABEL = 40  # characters; a longer one is shortened
_CHARACTERS_ACROSS = 40  # of all the labels along x; beyond that they stand upright

PLAIN_TEXT = {"parse_math": False}  # a label with two dollar signs is no formula
GUIDE_LINE = {"linewidth": 0.8, "zorder": 0}
DASHED_LINE = {"color": "0.3", "linestyle": "--", "linewidth": 1}


def require_result(fit: object, attribute: str, what: str) -> None:
    """Refuse a result that lacks the attribute which a plot draws on, without computing that attribute."""
    if not hasattr(type(fit), attribute) and attribute not in getattr(fit, "__dict__", ()):
        raise MphError(f"This plot needs {what}, not a {type(fit).__name__}.")


def axes_or_new(ax: Axes | None) -> Axes:
    """The caller's axes, or new ones."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install 'mphsparse[plot]'.") from None
    _, new = pyplot.subplots(layout="constrained")
    return new


def name_axes(ax: Axes, x: Any, y: Any) -> None:
    """Give both axes their titles, which may be the caller's names."""
    for axis, text in zip((ax.xaxis, ax.yaxis), shortened([x, y], _LONGEST_LABEL), strict=True):
        axis.set_label_text(text, **PLAIN_TEXT)


def set_ticks(axis: Axis, places: Any, labels: Iterable[Any]) -> None:
    """Label the places on an axis, or as many of them as there is room for."""
    texts = shortened(labels, _LONGEST_LABEL)
    step = ceil(len(texts) / MOST_LABELS)
    shown = texts[::step]
    characters = len(shown) * (max(map(len, texts)) + 1)
    crowded = axis.axis_name == "x" and characters > _CHARACTERS_ACROSS
    axis.set_ticks(
        np.asarray(places)[::step],
        shown,
        rotation=90 if crowded else 0,
        fontsize="small" if len(texts) > _MOST_FULL_SIZE_LABELS else None,
        **PLAIN_TEXT,
    )


def add_legend(ax: Axes, handles: Sequence[Any], labels: Iterable[Any]) -> None:
    """Put a legend to the right of the axes."""
    # Without the space, matplotlib would hide a label that begins with an underscore.
    texts = [f" {text}" for text in shortened(labels, _LONGEST_LABEL)]
    legend = ax.legend(handles, texts, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    for text in legend.get_texts():
        text.set(**PLAIN_TEXT)


class Group(NamedTuple):
    """Points that stand side by side along x: a title for them all, and a label for each."""

    title: Hashable
    labels: Sequence[Any]


def lay_out(ax: Axes, groups: Sequence[Group]) -> list[Ints]:
    """Lay out the groups along x, with a gap between them, and return the places of each one's points."""
    starts = np.cumsum([0, *(len(group.labels) + 1 for group in groups)])[:-1]
    places = [start + np.arange(len(group.labels)) for start, group in zip(starts, groups, strict=True)]

    title_axis = ax.xaxis
    if sum(map(len, places)) <= MOST_LABELS:
        set_ticks(ax.xaxis, np.concatenate(places), [label for group in groups for label in group.labels])
        title_axis = ax.secondary_xaxis("top").xaxis
    set_ticks(title_axis, [own.mean() for own in places], [group.title for group in groups])

    if len(groups) <= MOST_LABELS:
        for start in starts[1:]:
            ax.axvline(start - 1, color="0.9", **GUIDE_LINE)
    return places
