"""Forecasts of each entity's error-correction model, as a vector autoregression."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.linalg import apply


def system_paths(
    impact: Array, short_run: Array, state: Array, drifts: Array, cov: Array
) -> tuple[Array, Array]:
    """Means and variances of the levels, each (entities, steps, variables).

    ``Dy_t = impact y_(t-1) + short_run (Dy_(t-1), ...) + drift_t + e_t``. The ``state`` has the
    last levels and then the last changes, latest first. ``drifts`` is (entities, steps, variables),
    and ``cov`` that of each entity's innovations.
    """
    n_entities, size = impact.shape[:2]
    width = state.shape[1]
    change = np.concatenate([impact, short_run], axis=2)
    transition = np.zeros((n_entities, width, width))
    transition[:, :size] = change + np.eye(size, width)
    entry = np.eye(width, size)
    if width > size:
        transition[:, size : 2 * size] = change
        transition[:, 2 * size :, size : width - size] = np.eye(width - 2 * size)
        entry += np.eye(width, size, -size)
    spread = np.zeros(transition.shape)
    means = []
    variances = []
    for drift in np.moveaxis(drifts, 1, 0):
        state = apply(transition, state) + drift @ entry.T
        spread = transition @ spread @ np.swapaxes(transition, 1, 2) + entry @ cov @ entry.T
        means.append(state[:, :size])
        variances.append(np.einsum("ijj->ij", spread)[:, :size])
    return np.stack(means, axis=1), np.stack(variances, axis=1)
