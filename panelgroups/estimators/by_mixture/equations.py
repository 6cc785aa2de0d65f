"""Predictions of a linear equation whose slopes were estimated elsewhere."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.data.panel.effects import SharedEffects, Within
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.regression.prediction import NewRows, entity_intercepts
from panelgroups.exceptions import PanelDataError
from panelgroups.losses.values import GroupFit


@dataclass(frozen=True)
class Equation:
    """The entities' terms and the shared effects are fitted to what the slopes leave."""

    sample: Sample
    labels: Array  # by entity, from zero
    slopes: Array  # (groups, the panel's grouped columns)
    common: Array

    def __post_init__(self) -> None:
        if np.isnan(self.slopes).any() or np.isnan(self.common).any():
            raise PanelDataError(
                "The data do not determine every coefficient, so they determine no prediction. Fit "
                "fewer groups or terms."
            )

    @cached_property
    def grouped(self) -> GroupFit:
        panel = self.sample.panel
        identified = np.ones(self.slopes.size + len(self.common), bool)
        effects = np.zeros(0 if panel.dummies is None else panel.dummies.shape[1])
        fit = GroupFit(self.labels, self.slopes, self.common, effects, np.nan, identified)
        if panel.dummies is None:
            return fit
        within = Within(panel)
        shared = SharedEffects(panel.dummies, within)
        errors = within.remove(panel.y - fit.predictor(panel, self.labels))[:, 0]
        return replace(fit, effects=shared.solve(shared.weighted.T @ errors))

    def entity_effects(self) -> pd.Series:
        panel = self.sample.panel
        own = Within(panel).coefficients(panel.y - self.grouped.predictor(panel, self.labels))
        return entity_intercepts(self.sample, self.grouped, own)

    def at(self, new: Sample, group: int | None) -> Array:
        """By row, with each entity in its own group or all in one; NaN if an effect is unknown."""
        panel = self.sample.panel
        grouped = self.grouped
        if group is not None:
            grouped = replace(grouped, labels=np.full(len(self.labels), group))
        own = Within(panel).coefficients(panel.y - grouped.predictor(panel, grouped.labels))
        values = NewRows.of(self.sample, grouped, new).index(grouped, own)
        if panel.dummies is not None and new.panel.dummies is not None:
            values[new.panel.dummies @ (panel.dummies.sum(axis=0) == 0) > 0] = np.nan
        return values
