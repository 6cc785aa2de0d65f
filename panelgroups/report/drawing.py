"""Figures from plain frames."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups.report.axes import (
    axes_or_new,
    axis_places,
    finished,
    legend_label,
    marker_of,
    name_entities,
    plain_text,
)
from panelgroups.report.canvas import GREY, Canvas
from panelgroups.report.table import label_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DASHES = ("-", "--", "-.", ":")
_MAX_NAMED = 60
_TINT = 0.35


def criterion(table: pd.DataFrame, names: dict[str, str], canvas: Canvas) -> "Figure":
    """``names`` gives the legend of each criterion's column; the first one chose."""
    ax: Any = axes_or_new(canvas.ax)
    canvas = canvas.of_series(list(names.values())[:2])
    for number, column, dash, shade in zip(canvas.titles, names, _DASHES, ("black", "#888888")):
        least = table.groupby("n_groups")[column].min()
        look = {"color": canvas.colour(number, shade), "label": legend_label(canvas, number)}
        ax.plot(least.index, least, dash, marker=".", **look)
    chosen = table[table["selected"]]
    ring = {"markersize": 12, "fillstyle": "none", "color": "black", "label": "Chosen"}
    ax.plot(chosen["n_groups"], chosen[next(iter(names))], "o", **ring)
    ax.set_xticks(np.unique(table["n_groups"])[:: -(-table["n_groups"].nunique() // 20)])
    return finished(ax, "Number of groups", "Criterion")


def entities(
    own: pd.DataFrame, groups: pd.Series, centers: pd.DataFrame, canvas: Canvas
) -> "Figure":
    """Two terms against each other, or one against its rank."""
    ax: Any = axes_or_new(canvas.ax)
    size = float(np.clip(70 / np.sqrt(len(own)), 1.5, 6))
    up = own.columns[-1]
    across = own.iloc[:, 0] if own.shape[1] == 2 else own[up].rank(method="first")
    for group, center in centers.iterrows():
        members = (groups == group).to_numpy()
        look = {
            "markersize": size,
            "alpha": 0.7,
            "markeredgewidth": 0,
            "label": legend_label(canvas, group),
        }
        ax.plot(across[members], own[up][members], **marker_of(canvas, group), **look)
        if own.shape[1] == 2:
            ax.plot(
                *center,
                "X",
                color=canvas.colour(group),
                markersize=13,
                markeredgecolor="black",
                zorder=3,
            )
        else:
            ax.axhline(center[up], color=canvas.colour(group), linewidth=1)
    name_entities(ax, canvas, own.index, across, own[up])
    if own.shape[1] == 1:
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.plot(
        [], [], "X" if own.shape[1] == 2 else "-", color=GREY, markersize=9, label="Group estimate"
    )
    return finished(ax, own.columns[0] if own.shape[1] == 2 else "Entities by rank", up)


def coefficients(
    frame: pd.DataFrame, terms: Sequence[str], alpha: float, canvas: Canvas
) -> "Figure":
    frame, count = frame[frame["term"].isin(terms)], frame["group"].nunique()
    ax = axes_or_new(canvas.ax, float(np.clip(1.4 + 0.22 * len(frame), 2.6, 10)))
    if not count:
        canvas = canvas.of_series(["Estimate"])
    ax.axvline(0, color="#BBBBBB", linewidth=0.8)
    for group, part in frame.groupby("group", dropna=False):
        shift = 0 if pd.isna(group) else (group - (count + 1) / 2) * 0.6 / count
        heights = pd.Index(terms).get_indexer(part["term"]) + shift
        ax.hlines(heights, part["lower"], part["upper"], color=canvas.colour(group))
        label: str | None = "Common" if pd.isna(group) else legend_label(canvas, group)
        if not count:
            label = None if canvas.labels is None else legend_label(canvas, 1)
        ax.plot(part["estimate"], heights, markersize=4, label=label, **marker_of(canvas, group))
    ax.set_yticks(range(len(terms)), [plain_text(term) for term in terms])
    ax.set_ylim(len(terms) - 0.5, -0.5)
    return finished(ax, f"Estimate and {100 * (1 - alpha):g}% interval", "")


def membership(table: pd.DataFrame, groups: pd.Series, alpha: float, canvas: Canvas) -> "Figure":
    named = len(table) <= _MAX_NAMED and canvas.annotate is False
    ax = axes_or_new(canvas.ax, max(2.6, 1.2 + 0.15 * len(table)) if named else 6)
    from matplotlib.colors import to_rgb

    held = table.to_numpy()
    estimated = groups.to_numpy()
    order = np.lexsort((*held.T, held.sum(axis=1), estimated))
    depth = np.where(estimated[:, None] == table.columns.to_numpy(), 1.0, _TINT * held)[order]
    pixels = 1 - depth[:, :, None] * (
        1 - np.array([to_rgb(canvas.colour(k)) for k in table.columns])
    )
    ax.imshow(pixels, aspect="auto", interpolation="nearest")
    ax.set_xticks(range(table.shape[1]), [legend_label(canvas, k) for k in table.columns])
    rows = np.arange(len(table)) if named else canvas.named(table.index[order])
    if len(rows):
        ax.set_yticks(rows, [plain_text(label) for label in table.index[order][rows]], fontsize=8)
    for name, shade in (("Estimate", 1.0), ("Not ruled out", _TINT)):
        ax.plot([], [], "s", color=GREY, alpha=shade, markersize=9, markeredgewidth=0, label=name)
    ax.set_title(f"{100 * (1 - alpha):g}% joint confidence set")
    return finished(ax, "Group", "" if named else "Entities, by group and doubt")


def path(
    coefs: pd.DataFrame, groups: pd.Series, chosen: float, term: str, canvas: Canvas
) -> "Figure":
    """``coefs`` has a row per penalty and a column per entity."""
    ax: Any = axes_or_new(canvas.ax)
    faint = float(np.clip(7 / np.sqrt(coefs.shape[1]), 0.05, 0.9))
    for group in np.unique(groups):
        lines = coefs.to_numpy()[:, (groups == group).to_numpy()]
        broken = np.vstack([lines, np.full(lines.shape[1], np.nan)])  # one artist for all members
        across = np.tile(np.append(coefs.index, np.nan), lines.shape[1])
        ax.plot(
            across,
            broken.T.ravel(),
            ".-" if len(coefs) == 1 else "-",
            color=canvas.colour(group),
            linewidth=0.7,
            alpha=faint,
        )
        ax.plot([], [], color=canvas.colour(group), label=legend_label(canvas, group))
    name_entities(ax, canvas, groups.index, [coefs.index[0]] * len(groups), coefs.iloc[0])
    ax.axvline(chosen, color="black", linestyle=":", label="Chosen")
    if coefs.index.min() > 0:
        ax.set_xscale("log")
        if coefs.index.max() < 300 * coefs.index.min():  # too short for a tick per decade
            ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.tick_params("x", which="minor", labelbottom=False)
    return finished(ax, "Penalty", term)


def curves(frame: pd.DataFrame, band: str | None, across: str, up: str, canvas: Canvas) -> "Figure":
    ax = axes_or_new(canvas.ax)
    for group, part in frame.groupby("group"):
        at = axis_places(ax, pd.Index(part["at"]))
        ax.plot(at, part["estimate"], color=canvas.colour(group), label=legend_label(canvas, group))
        if band is not None:
            prefix = "uniform_" if band == "uniform" else ""
            limits = (part[prefix + side] for side in ("lower", "upper"))
            ax.fill_between(at, *limits, color=canvas.colour(group), alpha=0.2, linewidth=0)
    return finished(ax, across, up)


def series(frame: pd.DataFrame, by_group: bool, up: str, canvas: Canvas) -> "Figure":
    """A line per column over the periods. By default, colour is kept for groups."""
    ax = axes_or_new(canvas.ax)
    at = axis_places(ax, frame.index)
    if not by_group:
        canvas = canvas.of_series(frame.columns)
    for place, (_, values) in enumerate(frame.items()):
        shade = None if by_group else ("black", "#888888")[place // len(_DASHES) % 2]
        dash = "-" if by_group else _DASHES[place % len(_DASHES)]
        colour = canvas.colour(place + 1, shade)
        ax.plot(at, values, dash, color=colour, label=legend_label(canvas, place + 1))
    return finished(ax, "Period" if frame.index.name is None else frame.index.name, up)


def before_and_after(
    slopes: pd.DataFrame, groups: pd.Series, term: str, canvas: Canvas
) -> "Figure":
    """A line for each entity, from its value in the first column to that in the second."""
    ax = axes_or_new(canvas.ax)
    faint = float(np.clip(5 / np.sqrt(len(slopes)), 0.05, 0.8))
    for group, part in slopes.groupby(groups.reindex(slopes.index)):
        broken = np.column_stack([part, np.full(len(part), np.nan)]).ravel()
        across = np.tile([0, 1, np.nan], len(part))
        ax.plot(across, broken, ".-", color=canvas.colour(group), linewidth=0.6, alpha=faint)
        ax.plot([], [], color=canvas.colour(group), label=legend_label(canvas, group))
    name_entities(ax, canvas, slopes.index, np.ones(len(slopes)), slopes.iloc[:, 1])
    ax.set_xticks([0, 1], [plain_text(name) for name in slopes.columns])
    ax.set_xlim(-0.15, 1.15)
    return finished(ax, "", f"Own coefficient of {term}")


def paths(
    frame: pd.DataFrame, across: Any, up: Any, canvas: Canvas, own: pd.DataFrame | None = None
) -> "Figure":
    """A line for each group through ``estimate``, with any band and any ``observed`` points.

    ``own`` has entities' rows, to draw faintly behind.
    """
    ax = axes_or_new(canvas.ax)
    labels = pd.Index(frame["at"].drop_duplicates())
    if own is not None:
        labels = labels.union(own["at"].unique())
    places = np.asarray(axis_places(ax, labels))
    if own is not None:
        _own_lines(ax, own.assign(at=places[labels.get_indexer(own["at"])]), canvas)
    for group, part in frame.groupby("group"):
        at = places[labels.get_indexer(part["at"])]
        ax.plot(at, part["estimate"], color=canvas.colour(group), label=legend_label(canvas, group))
        if "lower" in part:
            ax.fill_between(
                at, part["lower"], part["upper"], color=canvas.colour(group), alpha=0.2, linewidth=0
            )
        if "observed" in part:
            ax.plot(at, part["observed"], markersize=3.5, **marker_of(canvas, group))
    return finished(ax, across, up)


def _own_lines(ax: Any, own: pd.DataFrame, canvas: Canvas) -> None:
    faint = float(np.clip(3 / np.sqrt(own["entity"].nunique()), 0.02, 0.8))
    for group, part in own.sort_values(["entity", "at"]).groupby("group"):
        ends = np.flatnonzero(np.diff(part["entity"])) + 1  # one artist for all members
        across = np.insert(part["at"].to_numpy(), ends, part["at"].to_numpy()[ends])
        up = np.insert(part["observed"].to_numpy(), ends, np.nan)
        ax.plot(across, up, color=canvas.colour(group), linewidth=0.5, alpha=faint)


def responses(
    frame: pd.DataFrame, sets_scale: Any, across: str, outcome: str, canvas: Canvas
) -> "Figure":
    """The vertical axis spans the estimates, and the bands of the rows that are marked."""
    ax = axes_or_new(canvas.ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axvline(-1, color=GREY, linewidth=0.8, linestyle=":")
    figure = paths(frame, across, f"Response of {outcome}", replace(canvas, ax=ax))
    limits = frame.loc[sets_scale, ["lower", "upper"]].dropna().to_numpy()
    if 0 < len(limits) < frame["lower"].count():
        shown = np.concatenate([[0.0], frame["estimate"].dropna(), limits.ravel()])
        margin = 0.1 * np.ptp(shown)
        ax.set_ylim(shown.min() - margin, shown.max() + margin)
    return figure


def transition_paths(
    means: pd.DataFrame, own: pd.DataFrame | None, clubs: pd.Series, across: Any, canvas: Canvas
) -> "Figure":
    """``means`` is period by club, and ``own`` period by entity. Some entities have no club."""
    ax = axes_or_new(canvas.ax)
    at = axis_places(ax, means.index)
    if own is not None:
        for (_, path), club in zip(own.items(), clubs.reindex(own.columns)):
            colour = GREY if pd.isna(club) else canvas.colour(club)
            ax.plot(at, path, color=colour, linewidth=0.4, alpha=0.35)
        name_entities(ax, canvas, own.columns, [at[-1]] * own.shape[1], own.iloc[-1])
    for club, path in means.items():
        ax.plot(at, path, color=canvas.colour(club), linewidth=2, label=legend_label(canvas, club))
    return finished(ax, across, "Relative to the mean of all")


def forecasts(history: pd.Series, table: pd.DataFrame, entities: list, canvas: Canvas) -> "Figure":
    """Each entity's past as a line, and its forecasts dashed within their band."""
    ax = axes_or_new(canvas.ax)
    canvas = canvas.of_series([label_text(entity) for entity in entities])
    periods = [frame.index.get_level_values(-1) for frame in (history, table)]
    labels = periods[0].append(periods[1]).unique().sort_values()
    places = np.asarray(axis_places(ax, labels))
    for number, entity in enumerate(entities, 1):
        is_past, is_later = (frame.index.droplevel(-1).isin([entity]) for frame in (history, table))
        past = places[labels.get_indexer(periods[0][is_past])]
        ax.plot(
            past, history[is_past], color=canvas.colour(number), label=legend_label(canvas, number)
        )
        at = places[labels.get_indexer(periods[1][is_later])]
        part = table[is_later]
        ax.plot(at, part["mean"], "--.", color=canvas.colour(number))
        ax.fill_between(at, part["lower"], part["upper"], color=canvas.colour(number), alpha=0.2)
    return finished(ax, labels.name, history.name)


def spread(own: pd.Series, densities: pd.DataFrame, term: str, canvas: Canvas) -> "Figure":
    """A histogram of the entities, under each group's density."""
    ax: Any = axes_or_new(canvas.ax)
    if densities.shape[1] == 1:
        canvas = canvas.of_series(["Fitted distribution"])
    bins = np.linspace(densities.index[0], densities.index[-1], 41)
    ax.hist(own.dropna(), bins, density=True, color=GREY, alpha=0.5, label="Entities, shrunken")
    for group, density in densities.items():
        ax.plot(
            density.index, density, color=canvas.colour(group), label=legend_label(canvas, group)
        )
    name_entities(ax, canvas, own.index, own, np.zeros(len(own)), rotation=90)
    return finished(ax, f"Coefficient of {term}", "Density")


def likelihood_ratios(
    profiles: list[tuple[int, Any]], critical: float, across: str, canvas: Canvas
) -> "Figure":
    """A line for each group and threshold, from rows with the value first and the ratio last."""
    ax = axes_or_new(canvas.ax)
    named = set()
    for group, rows in profiles:
        label = None if group in named else legend_label(canvas, group)
        named.add(group)
        ax.step(
            rows[:, 0],
            rows[:, -1],
            where="post",
            color=canvas.colour(group),
            linewidth=1,
            label=label,
        )
    ax.axhline(critical, color="0.4", linestyle="--", linewidth=1)
    ax.set_ylim(bottom=0)
    return finished(ax, across, "Likelihood ratio")
