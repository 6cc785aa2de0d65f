"""How much persistent or uneven errors add to what a split gains from noise."""

from collections.abc import Callable

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.base import Loss
from panelgroups.losses.dependence import noise_inflation, noise_sums
from panelgroups.losses.fits import pilot_fit
from panelgroups.losses.values import GroupFit

_MIN_RESIDUAL_DF_ROWS = 3  # with fewer, a unit's own residuals say too little about its errors


def inflation_of(loss: Loss, sums: Callable[[GroupFit | None], Array], needs_pilot: bool) -> float:
    """From residuals that no group structure contaminates.

    ``sums`` gives ``score_sums`` at a pilot fit or, for None, at the units' own fits. Those serve
    unless the panel is short, or ``needs_pilot`` says that they are too wild.
    """
    panel = loss.panel
    residual_df = panel.mean_length - panel.own.shape[1] - panel.entity_effects - panel.n_grouped
    pilot = pilot_fit(loss) if needs_pilot or residual_df < _MIN_RESIDUAL_DF_ROWS else None
    return noise_inflation(sums(pilot), panel, own_fit=pilot is None)


def score_sums(panel: Panel, regressors: Array, residuals: Array) -> Array:
    """Variances and autocovariances of the scores ``regressors * residuals``, both by row."""
    if panel.time_effects == "group":
        regressors = np.column_stack([regressors, np.ones(panel.n_rows)])
    return noise_sums(regressors, residuals, panel)
