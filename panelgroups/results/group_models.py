"""One group's data as a model of another package."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelgroups.losses.base import Pooled
from panelgroups.panel.effects import Within
from panelgroups.panel.sample import Sample


def panel_model(sample: Sample, pooled: Pooled, group: int) -> Any:
    """PanelOLS on the group, with what it shares with other groups taken from the outcome."""
    from linearmodels import PanelOLS  # slow to import, and only needed here

    panel = sample.panel
    if panel.x.shape[1] == 0:
        raise ValueError("The model has no group-specific slopes, so there is no group model.")
    shared = replace(pooled, centers=np.zeros_like(pooled.centers)).predictor(panel, pooled.labels)
    columns = np.column_stack([panel.y - shared, panel.x])
    paths = panel.time_effects == "group"
    if panel.own.shape[1]:
        if paths:
            columns[:, 0] -= pooled.centers[
                panel.per_row(pooled.labels), panel.x.shape[1] + panel.period
            ]
        within, paths = Within(panel), False
        columns = np.column_stack([within.unweigh(c) for c in within.remove(columns).T])
    rows = panel.per_row(pooled.labels) == group
    entities = sample.entities.to_flat_index()[panel.entity[rows]]
    periods = sample.periods
    time = periods[panel.period[rows]] if periods.dtype.kind in "iufM" else panel.time[rows]
    index = pd.MultiIndex.from_arrays([entities, time])
    frame = pd.DataFrame(columns[rows], index, [sample.names.outcome, *sample.names.grouped])
    return PanelOLS(
        frame.iloc[:, 0],
        frame.iloc[:, 1:],
        weights=None if panel.weights is None else pd.Series(panel.weights[rows], index),
        entity_effects=panel.entity_effects,
        time_effects=paths,
    )
