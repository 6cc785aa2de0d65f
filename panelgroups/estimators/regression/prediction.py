"""Using a fit on new rows and new entities."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelgroups._checks import listing, plain
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.regression.determinacy import TOLERANCE, NullDirection, own_columns
from panelgroups.exceptions import IdentificationWarning, PanelDataError, warn
from panelgroups.losses.base import Loss
from panelgroups.losses.noise.model import NoiseModel
from panelgroups.losses.values import GroupFit


def entity_terms(sample: Sample, grouped: GroupFit, index: Array) -> Array:
    """Each entity's intercept and own coefficients: what ``index`` holds beyond the rest."""
    panel = sample.panel.with_factors(grouped.factors, grouped.labels)
    return Within(panel).coefficients(index - grouped.predictor(panel, grouped.labels))


def entity_intercepts(sample: Sample, grouped: GroupFit, own: Array) -> pd.Series:
    """From ``entity_terms``, with the first period's effect, so that the others start from zero."""
    panel = sample.panel
    intercepts = own[:, 0].copy()
    if panel.time_effects == "group":
        intercepts += grouped.centers[grouped.labels[panel.unit], panel.x.shape[1]]
    elif panel.time_effects:
        intercepts += grouped.effects[panel.period.min()]
    if sample.spreads is not None:
        intercepts *= sample.spreads[:, 0]
    return pd.Series(intercepts, sample.entities).sort_index()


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


def refuse_new_periods(grouped: GroupFit, new: Sample) -> None:
    if grouped.factors is None:
        return
    known = np.atleast_2d(grouped.factors.any(axis=-1)).all(axis=0)
    unseen = ~np.isin(new.panel.time, new.panel.periods[known])
    if unseen.any():
        raise PanelDataError(
            f"The factors are unknown outside the fitted periods, as in row "
            f"{new.index[new.rows[np.argmax(unseen)]]}. Leave those rows out."
        )


@dataclass(frozen=True)
class NewRows:
    """Rows to predict, in the fit's own columns."""

    sample: Sample
    panel: Panel  # with a unit per entity, and any factors
    position: Array  # of each entity in the fit; -1 if it was dropped
    units: Array  # of each entity in the fit

    @classmethod
    def of(cls, fitted: Sample, grouped: GroupFit, new: Sample) -> "NewRows":
        position = positions(fitted, new)
        if fitted.spreads is not None:
            new = new.divided_by(fitted.spreads[position])
        new = new.in_basis(fitted.basis)
        refuse_new_periods(grouped, new)
        units = fitted.panel.unit[position]
        panel = new.panel.replace(unit=np.arange(new.panel.n_entities))
        return cls(new, panel.with_factors(grouped.factors, grouped.labels[units]), position, units)

    def index(self, grouped: GroupFit, own: Array) -> Array:
        """The predictor, NaN for entities that the fit left out."""
        panel = self.panel
        index = grouped.predictor(panel, grouped.labels[self.units])
        index += np.einsum("ij,ij->i", own_columns(panel), panel.per_row(own[self.position]))
        return np.where(panel.per_row(self.position < 0), np.nan, index)

    def undetermined(self, null_direction: NullDirection | None) -> Array:
        """Marks the rows whose predictor moves with ``null_direction``."""
        if null_direction is None:
            return np.zeros(self.panel.n_rows, bool)
        moves = replace(self, panel=self.panel.replace(offset=None)).index(
            null_direction.shift, null_direction.own
        )
        if len(null_direction.omitted) and self.panel.omitted is not None:
            moves += self.panel.omitted @ null_direction.omitted
        return np.abs(moves) > TOLERANCE

    def predictions(self, values: Array, undetermined: Array) -> pd.Series:
        sample = self.sample
        if undetermined.any():
            warn(
                f"The data do not determine the prediction for {undetermined.sum()} row(s), the "
                f"first of them {plain(sample.index[sample.rows[undetermined].min()])!r}, so it "
                "is NaN. It needs an effect or a slope that no fitted row shows.",
                IdentificationWarning,
            )
        return sample.aligned(sample.as_outcome(np.where(undetermined, np.nan, values)))


def alone(grouped: GroupFit, panel: Panel, noise: NoiseModel | None) -> Panel:
    """New entities with everything shared held at the fit, under its noise model."""
    held = panel.holding(grouped.shared(panel))
    return held if noise is None else noise.on_new(held)


def new_losses(
    loss: Loss, grouped: GroupFit, panel: Panel, noise: NoiseModel | None = None
) -> Array:
    """New unit by group."""
    labels = np.zeros(panel.n_units, np.int64)
    nothing = np.zeros(0)
    held = replace(grouped, labels=labels, common=nothing, effects=nothing)
    return loss.on(alone(grouped, panel, noise)).unit_losses(held)
