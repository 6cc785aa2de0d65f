"""Time effects as levels, with NaN for what the data do not determine."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.estimators.regression.determinacy import TOLERANCE, find_null_direction
from panelgroups.losses.values import GroupFit


def time_paths(panel: Panel, grouped: GroupFit, finite: Array | None) -> Array:
    """Group by period. ``finite`` marks the rows whose predictor does not run to infinity."""
    by_group = panel.time_effects == "group"
    rows = slice(None) if finite is None else finite
    seen = np.zeros((grouped.n_groups, len(panel.periods)), bool)
    seen[panel.per_row(grouped.labels)[rows] if by_group else slice(None), panel.period[rows]] = (
        True
    )
    return paths_among(panel, grouped, find_null_direction(panel, grouped, finite).shift, seen)


def paths_among(panel: Panel, grouped: GroupFit, shift: GroupFit, seen: Array) -> Array:
    """``shift`` leaves the fit as it is, and ``seen`` marks the groups' periods that have rows."""
    paths = _raw(panel, grouped)
    null_direction = _raw(panel, shift)
    groups = np.arange(grouped.n_groups)
    base = seen.argmax(axis=1)
    if panel.differenced:  # the effects are changes, and a missing one breaks the chain
        after_base = np.arange(seen.shape[1]) > base[:, None]
        broken = after_base & ~(seen & np.append(True, np.diff(panel.periods) == 1))
        seen &= np.cumsum(broken, axis=1) == 0
        paths, null_direction = (
            np.cumsum(values * after_base, axis=1) for values in (paths, null_direction)
        )
    elif panel.entity_effects:
        paths, null_direction = (
            values - values[groups, base, None] for values in (paths, null_direction)
        )
    elif abs(null_direction[0, base[0]]) > TOLERANCE:  # other effects hold the level
        paths, null_direction = (values - values[0, base[0]] for values in (paths, null_direction))
    return np.where(seen & (np.abs(null_direction) < TOLERANCE), paths, np.nan)


def _raw(panel: Panel, grouped: GroupFit) -> Array:
    if panel.time_effects == "group":
        return grouped.centers[:, panel.x.shape[1] :]
    paths = np.tile(grouped.effects[: len(panel.periods)], (grouped.n_groups, 1))
    if panel.intercept:  # the first period is the base, and its dummy is empty
        paths[:, 0] = 0.0
    return paths
