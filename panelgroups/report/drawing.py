"""Figures from plain frames. matplotlib is optional, so it is imported when first needed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups.report.table import as_written, label_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, then Tol's: both stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288")
_MORE_COLOURS = ("#882255", "#999933", "#44AA99", "#661100", "#DDCC77")
_MARKERS = "os^Dv"
_DASHES = ("-", "--", "-.", ":")
_GREY, _MAX_NAMED, _TINT = "#555555", 60, 0.35


def colour(group: Any) -> str:
    palette = COLOURS + _MORE_COLOURS
    return _GREY if pd.isna(group) else palette[(int(group) - 1) % len(palette)]


def _marks(group: Any) -> dict[str, Any]:
    marker = "o" if pd.isna(group) else _MARKERS[(int(group) - 1) % len(_MARKERS)]
    return {"color": colour(group), "marker": marker, "linestyle": "none"}


def _text(label: Any) -> str:
    """Between dollar signs matplotlib would read mathematics."""
    return as_written(label_text(label)).replace("$", r"\$")


def _axes(ax: Any, height: float = 4.2) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            'Plots need matplotlib. Install the extra: pip install "panelgroups[plot]".'
        ) from None
    ax = pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _finish(ax: Any, across: Any, up: Any) -> "Figure":
    ax.set(xlabel=_text(across), ylabel=_text(up))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax.figure


def _positions(ax: Any, labels: pd.Index) -> Any:
    """Where to draw periods or values along the horizontal axis."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if labels.dtype.kind in "iu":
        ax.xaxis.get_major_locator().set_params(integer=True)
    if labels.dtype.kind in "iufM":
        return labels
    ticks = range(0, len(labels), -(-len(labels) // 6))
    ax.set_xticks(ticks, [_text(labels[at]) for at in ticks])
    return np.arange(len(labels))


def criterion(table: pd.DataFrame, names: dict[str, str], ax: Any) -> "Figure":
    """``names`` gives the legend of each criterion's column; the first one chose."""
    ax = _axes(ax)
    for (column, name), dash, shade in zip(names.items(), _DASHES, ("black", "#888888")):
        least = table.groupby("n_groups")[column].min()
        ax.plot(least.index, least, dash, marker=".", color=shade, label=name)
    chosen = table[table["selected"]]
    ring = {"markersize": 12, "fillstyle": "none", "color": "black", "label": "Chosen"}
    ax.plot(chosen["n_groups"], chosen[next(iter(names))], "o", **ring)
    ax.set_xticks(np.unique(table["n_groups"])[:: -(-table["n_groups"].nunique() // 20)])
    return _finish(ax, "Number of groups", "Criterion")


def entities(own: pd.DataFrame, groups: pd.Series, centers: pd.DataFrame, ax: Any) -> "Figure":
    """Two terms against each other, or one against its rank."""
    ax = _axes(ax)
    size = float(np.clip(70 / np.sqrt(len(own)), 1.5, 6))
    up = own.columns[-1]
    across = own.iloc[:, 0] if own.shape[1] == 2 else own[up].rank(method="first")
    for group, center in centers.iterrows():
        members = (groups == group).to_numpy()
        look = {"markersize": size, "alpha": 0.7, "markeredgewidth": 0, "label": f"Group {group}"}
        ax.plot(across[members], own[up][members], **_marks(group), **look)
        if own.shape[1] == 2:
            ax.plot(
                *center, "X", color=colour(group), markersize=13, markeredgecolor="black", zorder=3
            )
        else:
            ax.axhline(center[up], color=colour(group), linewidth=1)
    if own.shape[1] == 1:
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.plot(
        [], [], "X" if own.shape[1] == 2 else "-", color=_GREY, markersize=9, label="Group estimate"
    )
    return _finish(ax, own.columns[0] if own.shape[1] == 2 else "Entities by rank", up)


def coefficients(frame: pd.DataFrame, terms: Sequence[str], alpha: float, ax: Any) -> "Figure":
    frame, count = frame[frame["term"].isin(terms)], frame["group"].nunique()
    ax = _axes(ax, float(np.clip(1.4 + 0.22 * len(frame), 2.6, 10)))
    ax.axvline(0, color="#BBBBBB", linewidth=0.8)
    for group, part in frame.groupby("group", dropna=False):
        shift = 0 if pd.isna(group) else (group - (count + 1) / 2) * 0.6 / count
        heights = pd.Index(terms).get_indexer(part["term"]) + shift
        ax.hlines(heights, part["lower"], part["upper"], color=colour(group))
        label = "Common" if pd.isna(group) else f"Group {group}"
        ax.plot(
            part["estimate"], heights, markersize=4, label=label if count else None, **_marks(group)
        )
    ax.set_yticks(range(len(terms)), [_text(term) for term in terms])
    ax.set_ylim(len(terms) - 0.5, -0.5)
    return _finish(ax, f"Estimate and {100 * (1 - alpha):g}% interval", "")


def membership(table: pd.DataFrame, groups: pd.Series, alpha: float, ax: Any) -> "Figure":
    named = len(table) <= _MAX_NAMED
    ax = _axes(ax, max(2.6, 1.2 + 0.15 * len(table)) if named else 6)
    from matplotlib.colors import to_rgb

    held = table.to_numpy()
    estimated = groups.to_numpy()
    order = np.lexsort((*held.T, held.sum(axis=1), estimated))
    depth = np.where(estimated[:, None] == table.columns.to_numpy(), 1.0, _TINT * held)[order]
    pixels = 1 - depth[:, :, None] * (1 - np.array([to_rgb(colour(k)) for k in table.columns]))
    ax.imshow(pixels, aspect="auto", interpolation="nearest")
    ax.set_xticks(range(table.shape[1]), table.columns)
    if named:
        ax.set_yticks(range(len(table)), [_text(label) for label in table.index[order]], fontsize=8)
    for name, shade in (("Estimate", 1.0), ("Not ruled out", _TINT)):
        ax.plot([], [], "s", color=_GREY, alpha=shade, markersize=9, markeredgewidth=0, label=name)
    ax.set_title(f"{100 * (1 - alpha):g}% joint confidence set")
    return _finish(ax, "Group", "" if named else "Entities, by group and doubt")


def path(coefs: pd.DataFrame, groups: pd.Series, chosen: float, term: str, ax: Any) -> "Figure":
    """``coefs`` has a row per penalty and a column per entity."""
    ax = _axes(ax)
    faint = float(np.clip(7 / np.sqrt(coefs.shape[1]), 0.05, 0.9))
    for group in np.unique(groups):
        lines = coefs.to_numpy()[:, (groups == group).to_numpy()]
        broken = np.vstack([lines, np.full(lines.shape[1], np.nan)])  # one artist for all members
        across = np.tile(np.append(coefs.index, np.nan), lines.shape[1])
        ax.plot(
            across,
            broken.T.ravel(),
            ".-" if len(coefs) == 1 else "-",
            color=colour(group),
            linewidth=0.7,
            alpha=faint,
        )
        ax.plot([], [], color=colour(group), label=f"Group {group}")
    ax.axvline(chosen, color="black", linestyle=":", label="Chosen")
    if coefs.index.min() > 0:
        ax.set_xscale("log")
        if coefs.index.max() < 300 * coefs.index.min():  # too short for a tick per decade
            ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.tick_params("x", which="minor", labelbottom=False)
    return _finish(ax, "Penalty", term)


def curves(frame: pd.DataFrame, band: str | None, across: str, up: str, ax: Any) -> "Figure":
    ax = _axes(ax)
    for group, part in frame.groupby("group"):
        at = _positions(ax, pd.Index(part["at"]))
        ax.plot(at, part["estimate"], color=colour(group), label=f"Group {group}")
        if band is not None:
            prefix = "uniform_" if band == "uniform" else ""
            limits = (part[prefix + side] for side in ("lower", "upper"))
            ax.fill_between(at, *limits, color=colour(group), alpha=0.2, linewidth=0)
    return _finish(ax, across, up)


def series(frame: pd.DataFrame, by_group: bool, up: str, ax: Any) -> "Figure":
    """A line per column over the periods. Colour is kept for groups."""
    ax = _axes(ax)
    at = _positions(ax, frame.index)
    for number, (name, values) in enumerate(frame.items()):
        if by_group:
            look = {"color": colour(name), "label": f"Group {name}"}
        else:
            shade = ("black", "#888888")[number // len(_DASHES) % 2]
            look = {"color": shade, "linestyle": _DASHES[number % len(_DASHES)], "label": name}
        ax.plot(at, values, **look)
    return _finish(ax, "Period" if frame.index.name is None else frame.index.name, up)


def before_and_after(slopes: pd.DataFrame, groups: pd.Series, term: str, ax: Any) -> "Figure":
    """A line for each entity, from its value in the first column to that in the second."""
    ax = _axes(ax)
    faint = float(np.clip(5 / np.sqrt(len(slopes)), 0.05, 0.8))
    for group, part in slopes.groupby(groups.reindex(slopes.index)):
        broken = np.column_stack([part, np.full(len(part), np.nan)]).ravel()
        across = np.tile([0, 1, np.nan], len(part))
        ax.plot(across, broken, ".-", color=colour(group), linewidth=0.6, alpha=faint)
        ax.plot([], [], color=colour(group), label=f"Group {int(group)}")
    ax.set_xticks([0, 1], [_text(name) for name in slopes.columns])
    ax.set_xlim(-0.15, 1.15)
    return _finish(ax, "", f"Own coefficient of {term}")


def paths(frame: pd.DataFrame, across: Any, up: Any, ax: Any, word: str = "Group") -> "Figure":
    """A line for each group through ``estimate``, with any band and any ``observed`` points."""
    ax = _axes(ax)
    labels = pd.Index(frame["at"].drop_duplicates())
    places = np.asarray(_positions(ax, labels))
    for group, part in frame.groupby("group"):
        at = places[labels.get_indexer(part["at"])]
        ax.plot(at, part["estimate"], color=colour(group), label=f"{word} {group}")
        if "lower" in part:
            ax.fill_between(
                at, part["lower"], part["upper"], color=colour(group), alpha=0.2, linewidth=0
            )
        if "observed" in part:
            ax.plot(at, part["observed"], markersize=3.5, **_marks(group))
    return _finish(ax, across, up)


def responses(frame: pd.DataFrame, sets_scale: Any, across: str, outcome: str, ax: Any) -> "Figure":
    """The vertical axis spans the estimates, and the bands of the rows that are marked."""
    ax = _axes(ax)
    ax.axhline(0, color=_GREY, linewidth=0.8)
    ax.axvline(-1, color=_GREY, linewidth=0.8, linestyle=":")
    figure = paths(frame, across, f"Response of {outcome}", ax)
    limits = frame.loc[sets_scale, ["lower", "upper"]].dropna().to_numpy()
    if 0 < len(limits) < frame["lower"].count():
        shown = np.concatenate([[0.0], frame["estimate"].dropna(), limits.ravel()])
        margin = 0.1 * np.ptp(shown)
        ax.set_ylim(shown.min() - margin, shown.max() + margin)
    return figure


def transition_paths(
    means: pd.DataFrame, own: pd.DataFrame | None, across: Any, ax: Any
) -> "Figure":
    """Both are period by series, with the club as each one's label; zero stands for none."""
    ax = _axes(ax)
    at = _positions(ax, means.index)
    for club, path in () if own is None else own.items():
        ax.plot(at, path, color=colour(club or np.nan), linewidth=0.4, alpha=0.35)
    for club, path in means.items():
        ax.plot(at, path, color=colour(club), linewidth=2, label=f"Club {club}")
    return _finish(ax, across, "Relative to the mean of all")


def forecasts(history: pd.Series, table: pd.DataFrame, entities: list, ax: Any) -> "Figure":
    """Each entity's past as a line, and its forecasts dashed within their band."""
    ax = _axes(ax)
    periods = [frame.index.get_level_values(-1) for frame in (history, table)]
    labels = periods[0].append(periods[1]).unique().sort_values()
    places = np.asarray(_positions(ax, labels))
    for number, entity in enumerate(entities, 1):
        is_past, is_later = (frame.index.droplevel(-1).isin([entity]) for frame in (history, table))
        past = places[labels.get_indexer(periods[0][is_past])]
        ax.plot(past, history[is_past], color=colour(number), label=_text(entity))
        at = places[labels.get_indexer(periods[1][is_later])]
        part = table[is_later]
        ax.plot(at, part["mean"], "--.", color=colour(number))
        ax.fill_between(at, part["lower"], part["upper"], color=colour(number), alpha=0.2)
    return _finish(ax, labels.name, history.name)


def spread(own: pd.Series, densities: pd.DataFrame, term: str, ax: Any) -> "Figure":
    """A histogram of the entities, under each group's density."""
    ax = _axes(ax)
    bins = np.linspace(densities.index[0], densities.index[-1], 41)
    ax.hist(own.dropna(), bins, density=True, color=_GREY, alpha=0.5, label="Entities, shrunken")
    for group, density in densities.items():
        label = f"Group {group}" if densities.shape[1] > 1 else "Fitted distribution"
        ax.plot(density.index, density, color=colour(group), label=label)
    return _finish(ax, f"Coefficient of {term}", "Density")
