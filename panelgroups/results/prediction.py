"""Using a fit on new rows and new entities."""

from dataclasses import replace

import numpy as np
import pandas as pd

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.exceptions import PanelDataError
from panelgroups.losses.base import Loss, Pooled
from panelgroups.panel.effects import Within
from panelgroups.panel.sample import Sample


def entity_terms(sample: Sample, pooled: Pooled, index: Array) -> Array:
    """Each entity's intercept and own coefficients: what ``index`` holds beyond the rest."""
    panel = sample.panel.with_factors(pooled.factors)
    return Within(panel).coefficients(index - pooled.predictor(panel, pooled.labels))


def positions(fitted: Sample, new: Sample) -> Array:
    """Where each entity of ``new`` is in the fit; -1 if it was dropped."""
    position = fitted.entities.get_indexer(new.entities)
    unseen = (position < 0) & ~new.entities.isin(fitted.dropped.index)
    if unseen.any():
        raise PanelDataError(
            f"The fit has no group or effect for {listing(new.entities[unseen])}. "
            "Use classify() to place new entities."
        )
    return position


def refuse_new_periods(pooled: Pooled, new: Sample) -> None:
    if pooled.factors is None:
        return
    unseen = ~np.isin(new.panel.time, new.panel.periods[pooled.factors.any(axis=1)])
    if unseen.any():
        raise PanelDataError(
            f"The factors are unknown outside the fitted periods, as in row "
            f"{new.index[new.rows[np.argmax(unseen)]]}. Leave those rows out."
        )


def linear_index(fitted: Sample, pooled: Pooled, own: Array, new: Sample) -> tuple[Sample, Array]:
    """The predictor for ``new``, NaN for entities that the fit left out."""
    position = positions(fitted, new)
    if fitted.spreads is not None:
        new = new.divided_by(fitted.spreads[position])
    refuse_new_periods(pooled, new)
    panel = new.panel.replace(unit=np.arange(new.panel.n_entities)).with_factors(pooled.factors)
    index = pooled.predictor(panel, pooled.labels[fitted.panel.unit[position]])
    columns = np.column_stack([np.ones((panel.n_rows, int(panel.entity_effects))), panel.own])
    index += np.einsum("ij,ij->i", columns, panel.per_row(own[position]))
    return new, np.where(panel.per_row(position < 0), np.nan, index)


def best_groups(loss: Loss, pooled: Pooled, new: Sample) -> pd.Series:
    """The group that fits each new entity best, with everything shared held at the fit."""
    panel, labels = new.panel, np.zeros(new.panel.n_units, np.int64)
    refuse_new_periods(pooled, new)
    alone = panel.holding(pooled.shared(panel))
    held = replace(pooled, labels=labels, common=np.zeros(0), effects=np.zeros(0))
    losses = loss.on(alone).unit_losses(held)
    groups = pd.Series(losses.argmin(axis=1)[panel.unit] + 1, new.entities, name="group")
    silent = (np.ptp(losses, axis=1) == 0)[panel.unit] & (pooled.n_groups > 1)
    if silent.any() or len(new.dropped):
        groups = groups.astype("Int64").mask(silent).reindex(new.entities.append(new.dropped.index))
    return groups.sort_index()
