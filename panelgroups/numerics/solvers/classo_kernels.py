"""The compiled loops of the C-Lasso."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.jit import inlined, kernel, search_kernel
from panelgroups.numerics.linalg import cholesky, cholesky_solve
from panelgroups.numerics.solvers.classo_blocks import (
    MAX_RIDGE_STEPS,
    RIDGE_TOLERANCE,
    UNPENALISED,
    wide_profile,
)

_MANY_COEFS = 9  # from here on a curvature costs most of a step, and so serves for two

# The units' rotations, eigenvalues and linear terms come in one of two layouts, and the other is
# None, which spares the compiler its code. A narrow problem's start with a tuple as long as a
# unit's coefficients, so that the loops over them are unrolled. A wide one's are ``blocked``.
Narrow = tuple[tuple[int, ...], Array, Array, Array] | None
Wide = tuple[Array, Array, Array] | None


@inlined
def _ridge(
    values: Array, unit: int, gradient: Array, size: int, length: float, radius: float
) -> float:
    """The ``m`` with ``m |gradient / (values + m)| = radius``, by Newton's method from above."""
    mean = 0.0
    for j in range(size):
        mean += gradient[j] ** 2 * values[unit, j]
    ridge = radius * mean / (length**2 * (length - radius))
    for _ in range(MAX_RIDGE_STEPS if size > 1 else 0):  # with one coefficient the start is exact
        square = cube = 0.0
        for j in range(size):
            inverse = 1 / (values[unit, j] + ridge)
            square += (gradient[j] * inverse) ** 2
            cube += (gradient[j] * inverse) ** 2 * inverse
        norm = np.sqrt(square)
        change = square * (radius - ridge * norm) / (cube * radius - square * norm)
        if not 0 < change < ridge:
            break
        ridge -= change
        if change < RIDGE_TOLERANCE * ridge:
            break
    return ridge


@kernel
def shrink_in_place(values: Array, gradient: Array, weights: Array) -> None:
    for unit in range(len(weights)):
        length = np.sqrt((gradient[unit] ** 2).sum())
        radius = weights[unit] / 2
        ridge = 0.0
        if length > radius > 1e-100 * length:
            ridge = _ridge(values, unit, gradient[unit], gradient.shape[1], length, radius)
        for j in range(gradient.shape[1]):
            free = length > radius and values[unit, j] > 0
            gradient[unit, j] = gradient[unit, j] / (values[unit, j] + ridge) if free else 0.0


@kernel
def _profile(
    narrow: Narrow,
    wide: Wide,
    weights: Array,
    center: Array,
    distances: Array,
    model: Array,
    with_curvature: bool,
) -> float:
    """The objective with the units minimised out, and a quadratic model of it.

    ``model`` receives a majorising curvature, the part of it that the exact curvature lacks,
    and in ``model[2, 0]`` the downhill direction; all are halved. A wide problem leaves out the
    first two unless ``with_curvature``.
    """
    total = 0.0
    if narrow is not None:
        total = _narrow_profile(*narrow, weights, center, distances, model)
    if wide is not None:
        total = wide_profile(*wide, weights, center, distances, model, with_curvature)
    return total


@kernel
def _narrow_profile(
    width: tuple[int, ...],
    rotations: Array,
    values: Array,
    linear: Array,
    weights: Array,
    center: Array,
    distances: Array,
    model: Array,
) -> float:
    size = len(width)
    gradient = np.empty(size)
    pull = np.empty(size)
    bend = np.empty(size)
    along = np.empty(size)
    model[:] = 0.0
    total = 0.0
    for unit in range(len(weights)):
        radius = weights[unit] / 2
        square = value = 0.0
        for j in range(size):
            position = 0.0
            for k in range(size):
                position += rotations[unit, j, k] * center[k]
            gradient[j] = linear[unit, j] - values[unit, j] * position
            value -= position * (linear[unit, j] + gradient[j])
            square += gradient[j] ** 2
        if radius**2 <= UNPENALISED * square:  # unpenalised: the centre does not matter to it
            distance = 0.0
            for j in range(size):
                if values[unit, j] > 0:
                    distance += (gradient[j] / values[unit, j]) ** 2
            distances[unit] = np.sqrt(distance)
            continue
        softening = 0.0
        if square <= radius**2:
            distances[unit] = 0.0
            for j in range(size):
                pull[j] = gradient[j]
                bend[j] = values[unit, j]
                along[j] = 0.0
        else:
            ridge = _ridge(values, unit, gradient, size, np.sqrt(square), radius)
            distance = curve = 0.0
            for j in range(size):
                inverse = 1 / (values[unit, j] + ridge)
                move = gradient[j] * inverse
                value -= move * (2 * gradient[j] - values[unit, j] * move)
                distance += move**2
                pull[j] = ridge * move
                bend[j] = values[unit, j] * ridge * inverse
                along[j] = values[unit, j] * inverse * move
                curve += along[j] * move
            distances[unit] = np.sqrt(distance)
            value += weights[unit] * distances[unit]
            softening = ridge / curve
        total += value
        for k in range(size):
            force = direction = 0.0
            for j in range(size):
                force += rotations[unit, j, k] * pull[j]
                direction += rotations[unit, j, k] * along[j]
            model[2, 0, k] += force
            gradient[k] = direction
            for m in range(k + 1):
                curvature = 0.0
                for j in range(size):
                    curvature += rotations[unit, j, k] * bend[j] * rotations[unit, j, m]
                model[0, k, m] += curvature
                model[1, k, m] += softening * direction * gradient[m]
    return total


@kernel
def move_center(
    narrow: Narrow,
    wide: Wide,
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
    # Whether the curvature is that at the centre. A literal would compile ``_profile`` twice.
    is_fresh = size > 0
    value = _profile(narrow, wide, weights, center, distances, model, is_fresh)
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
        trial_value = _profile(narrow, wide, weights, trial, trial_distances, trial_model, renews)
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
            _profile(narrow, wide, weights, center, distances, model, is_fresh)
        elif damping >= 1:
            return
        else:
            damping = min(10 * damping, 1.0)


@search_kernel
def sweep(
    narrow: Narrow,
    wide: Wide,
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
            move_center(
                narrow,
                wide,
                weights,
                centers[group],
                distances[group],
                tol / 1e4,
                floor,
                100,
            )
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
