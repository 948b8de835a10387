"""Plots of results, with the extra `plot`. Each draws on `ax`, or on new axes, and returns them."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from mphsparse.data.frames import as_names, locate
from mphsparse.errors import MphError
from mphsparse.quantities.interactions import probabilities

_MOST_LABELS = 40  # on one axis; beyond that only some ticks have one
_MOST_ANNOTATED = 150  # cells of a heat map
_TEXT = {"parse_math": False}  # a label with two dollar signs is no formula


def _axes(ax: Any, fit: Any, attribute: str, what: str) -> Any:
    if not hasattr(type(fit), attribute) and attribute not in getattr(fit, "__dict__", ()):
        raise MphError(f"This plot needs {what}, not a {type(fit).__name__}.")
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install 'mphsparse[plot]'.") from None
    return pyplot.subplots(layout="constrained")[1]


def _ticks(axis: Any, places: Any, labels: Iterable[Any]) -> None:
    texts = [text if len(text) <= 40 else text[:39] + "…" for text in map(str, labels)]
    step = -(-len(texts) // _MOST_LABELS)
    crowded = axis.axis_name == "x" and len(texts[::step]) * (max(map(len, texts)) + 1) > 40
    axis.set_ticks(
        np.asarray(places)[::step],
        texts[::step],
        rotation=90 * crowded,
        fontsize="small" if len(texts) > 20 else None,
        **_TEXT,
    )


def _legend(ax: Any, handles: Any, labels: Iterable[Any]) -> None:
    legend = ax.legend(
        handles, [f" {label}" for label in labels], fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)
    )
    for text in legend.get_texts():
        text.set(**_TEXT)


def _grouped(ax: Any, groups: list[tuple[Any, list[Any]]]) -> list[Any]:
    """Lay out each group's levels along x, with a gap between groups, and return their places."""
    starts = np.cumsum([0, *(len(levels) + 1 for _, levels in groups)])
    places = [start + np.arange(len(levels)) for start, (_, levels) in zip(starts, groups, strict=False)]
    few = sum(map(len, places)) <= _MOST_LABELS
    if few:
        _ticks(ax.xaxis, np.concatenate(places), [level for _, levels in groups for level in levels])
    _ticks(
        (ax.secondary_xaxis("top") if few else ax).xaxis, [own.mean() for own in places], [name for name, _ in groups]
    )
    for start in starts[1:-1] if len(groups) <= _MOST_LABELS else ():
        ax.axvline(start - 1, color="0.9", linewidth=0.8, zorder=0)
    return places


def margins(fit: Any, variables: Any = None, alpha: float = 0.05, *, ax: Any = None) -> Any:
    """Each variable's observed proportions, among those who answered, beside the fitted ones with their intervals.

    Where many variables have the same levels, they are grouped by level.
    """
    ax, table, groups, seen = _axes(ax, fit, "table", "the result of fit() on a table"), fit.table, [], []
    names = list(table.names) if variables is None else as_names(variables)
    fitted = fit.estimate([probabilities(name) for name in names], alpha)
    whole = table if not table.incomplete else fit.fitted
    for name in names:
        levels, counts = whole.levels[name], table.margin([name]).complete().to_array()
        groups.append((name, levels))
        seen.append(pd.Series(counts / counts.sum(), table.levels[name]).reindex(levels, fill_value=0.0))
    if len(names) > len(groups[0][1]) and all(
        levels == groups[0][1] for _, levels in groups
    ):  # a panel shows its trends
        x = np.transpose(_grouped(ax, [(level, names) for level in groups[0][1]])).ravel()
    else:
        x = np.concatenate(_grouped(ax, groups))
    size = 6 if len(x) <= _MOST_LABELS else 3
    bars = ax.errorbar(
        x, fitted["estimate"], fitted["upper"] - fitted["estimate"], fmt="o", markersize=size, color="C0"
    )
    (points,) = ax.plot(x, np.concatenate(seen), "x", markersize=size, color="C3", zorder=3)
    ax.set_ylabel("probability")
    _legend(ax, [points, bars], ["observed", f"fitted, {100 * (1 - alpha):g}%"])
    return ax


def residuals(
    fit: Any, rows: Hashable = None, columns: Hashable = None, kind: str = "adjusted", *, ax: Any = None
) -> Any:
    """A heat map of the residuals in the margin of two variables. Grey is 0/0.

    Without them it shows a two-way table itself, and for a larger one each variable's own margin.
    """
    ax = _axes(ax, fit, "cell_estimates", "the result of fit() on a complete table")
    names, levels = fit.table.names, fit.table.levels
    if (rows is None) != (columns is None):
        raise MphError("Name both rows= and columns=, or neither.")
    if rows is None and len(names) != 2:
        frame = pd.concat(
            [fit.residuals(kind, [name]).rename_axis(None) for name in names],
            axis=1,
            keys=list(map(str, names)),
            sort=False,
        ).T
        titles = "", "level"
    else:
        rows, columns = names if rows is None else (rows, columns)
        values = fit.residuals(kind, [rows, columns]).to_numpy().reshape(len(levels[rows]), -1)
        frame, titles = pd.DataFrame(values, levels[rows], levels[columns]), (str(rows), str(columns))
    values = np.ma.masked_invalid(frame.to_numpy(float))
    reach = max(2.0, float(np.abs(values.filled(0)).max()))
    ax.set_facecolor("0.85")
    ax.figure.colorbar(
        ax.imshow(values, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto"), ax=ax, label=f"{kind} residual"
    )
    for i, j in np.argwhere(~np.ma.getmaskarray(values)) if values.size <= _MOST_ANNOTATED else ():
        color = "white" if abs(values[i, j]) > 0.6 * reach else "black"
        ax.text(j, i, f"{values[i, j]:.1f}", ha="center", va="center", color=color, fontsize="small")
    _ticks(ax.yaxis, range(len(frame)), frame.index)
    _ticks(ax.xaxis, range(frame.shape[1]), frame.columns)
    ax.set_ylabel(titles[0], **_TEXT)
    ax.set_xlabel(titles[1], **_TEXT)
    return ax


def coefficients(fit: Any, names: Any = None, alpha: float = 0.05, *, ax: Any = None) -> Any:
    """The parameters, or those named, with their intervals. One that is infinite has a label but no point."""
    ax = _axes(ax, fit, "params_frame", "a fit with parameters")
    frame = fit.params_frame(alpha)
    if names is not None:
        frame = frame.iloc[[locate(name, list(frame.index), "parameter") for name in as_names(names)]]
    frame, y = frame.where(np.isfinite(frame)), np.arange(len(frame))
    ax.errorbar(
        frame["estimate"],
        y,
        xerr=(frame["upper"] - frame["estimate"]).fillna(0),
        fmt="o",
        markersize=5 if len(y) <= _MOST_LABELS else 2,
    )
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    _ticks(ax.yaxis, y, frame.index)
    ax.set(ylim=(len(y) - 0.5, -0.5), xlabel=f"estimate, with {100 * (1 - alpha):g}% interval")
    return ax


def lasso_path(fit: Any, *, ax: Any = None) -> Any:
    """The penalized parameters against the strength. The chosen strength is dashed, and the ten largest are named."""
    ax = _axes(ax, fit, "path", "a lasso fit")
    path = fit.path.loc[:, (fit.penalties > 0).to_numpy() | (fit.strength == 0)]
    order = np.argsort(-path.abs().max().to_numpy(), kind="stable")
    marker = "o" if len(path) == 1 else None
    if len(order) > 10:
        ax.plot(path.index, path.iloc[:, order[10:]].to_numpy(), color="0.8", linewidth=0.8, marker=marker)
    _legend(ax, ax.plot(path.index, path.iloc[:, order[:10]].to_numpy(), marker=marker), path.columns[order[:10]])
    ax.axvline(fit.strength, color="0.3", linestyle="--", linewidth=1)
    ax.set(xscale="log" if path.index.min() > 0 else "linear", xlabel="strength of the penalty", ylabel="estimate")
    return ax


def class_profiles(fit: Any, items: Any = None, *, ax: Any = None) -> Any:
    """Each class's probability of each answer. Where all items have two levels, of the second."""
    ax = _axes(ax, fit, "profiles", "the result of latent_class()")
    profiles = fit.profiles
    keys = list(profiles.index.droplevel("level"))
    known = list(dict.fromkeys(profiles.index.get_level_values("item")))
    wanted = known if items is None else [known[locate(item, known, "item")] for item in as_names(items)]
    rows: dict[str, list[int]] = {}
    for row in (row for item in wanted for row in np.flatnonzero(profiles.index.get_level_values("item") == item)):
        rows.setdefault(" | ".join(map(str, keys[row])) if profiles.index.nlevels > 2 else str(keys[row]), []).append(
            int(row)
        )
    levels = profiles.index.get_level_values("level")
    if all(len(own) == 2 for own in rows.values()):
        blocks, places = [[own[1] for own in rows.values()]], [np.arange(len(rows))]
        _ticks(ax.xaxis, places[0], [f"{name}={levels[own[1]]}" for name, own in rows.items()])
    else:
        blocks, places = list(rows.values()), _grouped(ax, [(name, list(levels[own])) for name, own in rows.items()])
    x = np.concatenate([np.append(own, np.nan) for own in places])  # NaN breaks the line between items
    y = np.vstack([np.vstack([profiles.iloc[own], np.full(profiles.shape[1], np.nan)]) for own in blocks])
    _legend(
        ax, ax.plot(x, y, marker="o", markersize=4), [f"{label} ({share:.0%})" for label, share in fit.shares.items()]
    )
    ax.set(ylim=(-0.03, 1.03), ylabel="probability")
    return ax


def convergence(fit: Any, *, ax: Any = None) -> Any:
    """The error in the optimality conditions at each iteration. The dashed line is the tolerance."""
    ax = _axes(ax, fit, "history", "an iterative fit")
    ax.plot(np.maximum(fit.history, 1e-6), marker="o", markersize=4)
    ax.axhline(1, color="0.3", linestyle="--", linewidth=1)
    ax.set(
        yscale="log",
        xlabel="iteration",
        ylabel="error / tolerance",
        title="converged" if fit.converged else "not converged",
    )
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax
