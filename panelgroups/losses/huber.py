"""Huber's (1964) robust regression: squares near the fit, absolute values far from it."""

import numpy as np
from scipy import stats

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.losses.families import Derivatives, Objective
from panelgroups.losses.fits import pilot_fit
from panelgroups.losses.smooth import SmoothLoss

_KNEE = 1.345  # in error deviations; 95% as efficient as least squares under normal errors
_FLOOR = 1e-9  # keeps the information regular where all of an entity's rows are past the knee
_SCALE_ROUNDS = 2  # the first scale still holds the slopes' differences, the second does not


class Huber(Objective):
    """``-rho(z)`` with ``z = (y - index) / scale``: ``z^2 / 2`` up to the knee, then linear."""

    outcome_has_units = True

    def derivatives(self, y: Array, index: Array, scale: float) -> Derivatives:
        """The curvature is that of reweighted least squares, whose steps never overshoot."""
        z = (y - index) / scale
        psi = np.clip(z, -_KNEE, _KNEE)
        weight = _KNEE / np.maximum(np.abs(z), _KNEE)
        return Derivatives(psi * (psi / 2 - z), psi / scale, weight / scale**2)

    def information(self, y: Array, index: Array, scale: float) -> Array:
        return np.where(np.abs(y - index) <= _KNEE * scale, 1.0, _FLOOR) / scale**2

    def bound(self, y: Array) -> Array:
        return np.zeros(len(y))

    def start(self, y: Array, typical: Array) -> Array:
        return y


def huber_loss(panel: Panel, objective: Objective, scaled: bool) -> SmoothLoss:
    """The loss at one scale for every candidate, so that their criteria can be compared.

    The scale is the median absolute residual of a robust fit with many groups, over 0.6745.
    """
    within = Within(panel)
    residual_df = max(1 - within.ranks.sum() / panel.n_rows, 1 / panel.n_rows)
    scale = _deviation(within.unweigh(within.remove(panel.y)[:, 0])) or 1.0
    for _ in range(_SCALE_ROUNDS):
        loss = SmoothLoss(panel, objective, True, scale)
        found = _deviation(panel.y - loss.index(pilot_fit(loss))) / np.sqrt(residual_df)
        scale = max(found, 1e-6 * scale)  # a perfect fit has no scale
    return SmoothLoss(panel, objective, scaled, scale)


def _deviation(residuals: Array) -> float:
    sizes = np.abs(residuals)
    return float((np.median(sizes) or sizes.mean()) / stats.norm.ppf(0.75))
