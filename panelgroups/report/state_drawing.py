"""Figures of entities that move between states."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.report.axes import axes_or_new, finished, legend_label, plain_text
from panelgroups.report.canvas import Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_NAMED = 40
_BAR = 0.12  # half the width of a period's bar, in periods


def _periods(ax: Any, periods: pd.Index) -> None:
    ticks = range(0, len(periods), -(-len(periods) // 8))
    ax.set_xticks(ticks, [plain_text(periods[at]) for at in ticks])


def _legend(ax: Any, canvas: Canvas) -> None:
    for state in canvas.titles:
        ax.plot(
            [], [], "s", color=canvas.colour(state), markersize=9, label=legend_label(canvas, state)
        )


def state_paths(paths: pd.DataFrame, canvas: Canvas) -> "Figure":
    """``paths`` is entity by period, with states from one and NaN for none."""
    ax = axes_or_new(canvas.ax)
    from matplotlib.colors import to_rgb

    states = paths.fillna(0).to_numpy(np.int64)
    filled = paths.ffill(axis=1).bfill(axis=1).to_numpy()
    order = np.lexsort((filled.mean(axis=1), filled[:, -1], filled[:, 0]))
    palette = np.array(
        [(1.0, 1.0, 1.0), *(to_rgb(canvas.colour(state)) for state in canvas.titles)]
    )
    ax.imshow(palette[states[order]], aspect="auto", interpolation="nearest")
    is_named = len(paths) <= _MAX_NAMED
    if is_named:
        ax.set_yticks(
            range(len(paths)), [plain_text(label) for label in paths.index[order]], fontsize=8
        )
    _periods(ax, paths.columns)
    _legend(ax, canvas)
    return finished(ax, paths.columns.name, "" if is_named else "Entities, by path")


def flows(paths: pd.DataFrame, weights: Array, canvas: Canvas) -> "Figure":
    """A stacked bar for each period, and a band for each move, in the colour of its origin."""
    ax = axes_or_new(canvas.ax)
    states = list(canvas.titles)
    is_in = paths.to_numpy()[:, :, None] == states  # (entities, periods, states)
    weighted = is_in * (weights / weights.sum())[:, None, None]
    shares = weighted.sum(axis=0)
    bottoms = np.cumsum(shares, axis=1) - shares
    moving = np.einsum("itj,itk->tjk", weighted[:, :-1], is_in[:, 1:])
    leaving = bottoms[:-1, :, None] + np.cumsum(moving, axis=2) - moving
    arriving = bottoms[1:, None, :] + np.cumsum(moving, axis=1) - moving
    along = np.append(np.linspace(0, 1, 12), np.nan)  # the gap parts the periods within one artist
    eased = (1 - np.cos(np.pi * along)) / 2
    across = (np.arange(len(moving))[:, None] + _BAR + (1 - 2 * _BAR) * along).ravel()
    for origin, state in enumerate(states):
        colour = canvas.colour(state)
        ax.bar(range(len(shares)), shares[:, origin], 2 * _BAR, bottoms[:, origin], color=colour)
        for to in range(len(states)):
            lower = np.outer(leaving[:, origin, to], 1 - eased) + np.outer(
                arriving[:, origin, to], eased
            )
            upper = lower + moving[:, origin, to, None]
            depth = 0.15 if to == origin else 0.7
            ax.fill_between(
                across, lower.ravel(), upper.ravel(), color=colour, alpha=depth, linewidth=0
            )
    _periods(ax, paths.columns)
    _legend(ax, canvas)
    return finished(ax, paths.columns.name, "Share of the entities")
