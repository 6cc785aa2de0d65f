"""What all figures share. matplotlib is optional, so it is imported when first needed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.report.canvas import Canvas
from panelgroups.report.table import as_written, label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "os^Dv"


def marker_of(canvas: Canvas, group: Any) -> dict[str, Any]:
    marker = "o" if pd.isna(group) else _MARKERS[(int(group) - 1) % len(_MARKERS)]
    return {"color": canvas.colour(group), "marker": marker, "linestyle": "none"}


def plain_text(label: Any) -> str:
    """Between dollar signs matplotlib would read mathematics."""
    return as_written(label_text(label)).replace("$", r"\$")


def _subplots(*shape: int, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            'Plots need matplotlib. Install the extra: pip install "panelgroups[plot]".'
        ) from None
    axes = pyplot.subplots(*shape, layout="constrained", squeeze=False, **options)[1].ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def axes_or_new(ax: Any, height: float = 4.2) -> "Axes":
    return _subplots(figsize=(6.8, height))[0] if ax is None else ax


def panels(count: int, ax: Any) -> list[Any]:
    """That many axes on one scale: the caller's, or those of a new figure."""
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) < count:
            raise ValueError(f"This plot has {count} panels. Pass as many axes in ax, or none.")
        return given[:count]
    if count == 1:
        return [axes_or_new(None)]
    n_columns = 2 if count == 4 else min(count, 3)
    n_rows = -(-count // n_columns)
    axes = _subplots(n_rows, n_columns, figsize=(1.4 + 2.8 * n_columns, 2.9 * n_rows), sharey=True)
    for unused in axes[count:]:
        unused.remove()
    return list(axes[:count])


def with_one_legend(axes: Sequence[Any]) -> "Figure":
    """The longest of the panels' legends serves for all."""
    figure = axes[0].figure
    if len(axes) > 1:
        entries = max(
            (ax.get_legend_handles_labels() for ax in axes), key=lambda pair: len(pair[0])
        )
        for ax in axes:
            ax.get_legend().remove()
        figure.legend(*entries, frameon=False, loc="outside right upper")
    return figure


def finished(ax: Any, across: Any, up: Any) -> "Figure":
    ax.set(xlabel=plain_text(across), ylabel=plain_text(up))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax.figure


def axis_places(ax: Any, labels: pd.Index) -> pd.Index | Array:
    """Where to draw periods or values along the horizontal axis."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if labels.dtype.kind in "iu":
        ax.xaxis.get_major_locator().set_params(integer=True)
    if labels.dtype.kind in "iufM":
        return labels
    ticks = range(0, len(labels), -(-len(labels) // 6))
    ax.set_xticks(ticks, [plain_text(labels[at]) for at in ticks])
    return np.arange(len(labels))


def legend_label(canvas: Canvas, series: Any) -> str:
    """matplotlib leaves a label out of the legend if it starts with an underscore."""
    text = plain_text(canvas.label(series))
    return f" {text}" if text.startswith("_") else text


def name_entities(
    ax: Any, canvas: Canvas, entities: pd.Index, across: Any, up: Any, **look: Any
) -> None:
    """Beside their points, of which ``across`` and ``up`` have one for each."""
    for at in canvas.named(entities):
        point = (np.asarray(across)[at], np.asarray(up)[at])
        ax.annotate(
            plain_text(entities[at]), point, (3, 2), textcoords="offset points", fontsize=7, **look
        )
