"""The compiled loops of the C-Lasso: Newton steps for one centre, and sweeps over all."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.jit import kernel
from panelgroups.numerics.linalg import cholesky, cholesky_solve
from panelgroups.numerics.solvers.classo_blocks import Units, profile

_MANY_COEFS = 9  # from here on a curvature costs most of a step, and so serves for two


@kernel
def move_center(
    units: Units,
    weights: Array,
    center: Array,
    distances: Array,
    tol: float,
    floor: float,
    max_iter: int,
) -> None:
    """Newton steps, until the squared step is below ``floor`` or ``tol`` of the squared centre."""
    size = len(center)
    model = np.empty((3, size, size))
    trial_model = np.empty((3, size, size))
    system = np.empty((size, size))
    move = np.empty(size)
    trial = np.empty(size)
    trial_distances = np.empty(len(weights))
    # Whether the curvature is that at the centre. A literal would compile ``profile`` twice.
    is_fresh = size > 0
    value = profile(units, weights, center, distances, model, is_fresh)
    damping = 0.02  # at 1 the model majorises the objective, so its step must descend
    for _ in range(max_iter):
        largest = 0.0
        for k in range(size):
            largest = max(largest, model[0, k, k])
        if largest == 0:
            return
        for k in range(size):
            move[k] = model[2, 0, k]
            for m in range(k + 1):
                system[k, m] = model[0, k, m] - (1 - damping) * model[1, k, m]
            system[k, k] += 1e-12 * largest
        cholesky(system, 1e-14 * largest)
        cholesky_solve(system, move)
        for k in range(size):
            trial[k] = center[k] + move[k]
        moved = reach = 0.0
        for k in range(size):
            moved += move[k] ** 2
            reach += trial[k] ** 2
        if moved <= max(tol * reach, floor):
            return
        renews = size < _MANY_COEFS or not is_fresh
        trial_value = profile(units, weights, trial, trial_distances, trial_model, renews)
        if trial_value < value:
            is_fresh = renews
            if not renews:
                for k in range(size):
                    for m in range(k + 1):
                        trial_model[0, k, m] = model[0, k, m]
                        trial_model[1, k, m] = model[1, k, m]
            value, model, trial_model = trial_value, trial_model, model
            for k in range(size):
                center[k] = trial[k]
            for unit in range(len(weights)):
                distances[unit] = trial_distances[unit]
            damping = max(damping / 4, 1e-9)
        elif not is_fresh:
            is_fresh = size > 0
            profile(units, weights, center, distances, model, is_fresh)
        elif damping >= 1:
            return
        else:
            damping = min(10 * damping, 1.0)


@kernel
def sweep(
    units: Units,
    penalties: Array,
    centers: Array,
    distances: Array,
    tol: float,
    n_sweeps: int,
) -> bool:
    """Update every centre in turn; stop once they move little beside their spread."""
    n_groups, size = centers.shape
    weights = np.empty(len(penalties))
    for _ in range(n_sweeps):
        before = centers.copy()
        floor = tol * _spread(centers) / (30 * n_groups)
        for group in range(n_groups):
            for unit in range(len(weights)):
                weights[unit] = penalties[unit]
            for other in range(n_groups):
                if other != group:
                    for unit in range(len(weights)):
                        weights[unit] *= distances[other, unit]
            move_center(units, weights, centers[group], distances[group], tol / 1e4, floor, 100)
        moved = 0.0
        for group in range(n_groups):
            for k in range(size):
                moved += (centers[group, k] - before[group, k]) ** 2
        if moved <= tol * _spread(centers):
            return True
    return False


@kernel
def _spread(centers: Array) -> float:
    total = 0.0
    for k in range(centers.shape[1]):
        mean = 0.0
        for group in range(len(centers)):
            mean += centers[group, k] / len(centers)
        for group in range(len(centers)):
            total += (centers[group, k] - mean) ** 2
    return total
