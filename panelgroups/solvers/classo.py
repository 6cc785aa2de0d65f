"""The classifier-Lasso of Su, Shi and Phillips (2016, supplement S3.1).

A step minimises ``sum_i loss_i(b_i) + weight_i |b_i - a|`` over all ``b_i`` and one centre
``a``. For a fixed centre each unit is a scalar root in the eigenbasis of its ``H_i``. What is
left is smooth and convex in the centre, and damped Newton steps finish it.
"""

from dataclasses import dataclass, replace

import numpy as np

from panelgroups._jit import kernel
from panelgroups._linalg import cholesky, cholesky_solve
from panelgroups._typing import Array
from panelgroups.solvers.problem import Partition, Quadratic

_WORK_PER_CALL = 2_000_000  # returning to Python this often keeps Ctrl-C responsive


@dataclass(frozen=True)
class _Iterate:
    centers: Array
    distances: Array  # from each centre to its own copy of each unit's coefficients


def classo(
    problem: Quadratic,
    n_groups: int,
    penalty: float,
    previous: Partition | None = None,
    assign: str = "nearest",
    tol: float | None = None,
    max_iter: int = 2000,
) -> Partition:
    """Minimise ``sum_i loss_i(b_i) + penalty * prod_k |b_i - a_k|``, one centre at a time."""
    values, rotations = problem.curvature.spectrum
    n_units, size = values.shape
    if tol is None:  # the last digits decide single units, which matter less among many
        tol = float(np.clip(1e-9 * (n_units / 100) ** 2, 1e-9, 1e-5))
    if previous is not None and isinstance(previous.state, _Iterate):
        centers, distances = previous.state.centers.copy(), previous.state.distances.copy()
    else:
        lengths = np.linalg.norm(problem.rotated / np.where(values > 0, values, np.inf), axis=1)
        centers, distances = np.zeros((n_groups, size)), np.tile(lengths, (n_groups, 1))
    batch = max(1, _WORK_PER_CALL // (n_units * n_groups * size**2))
    noise = problem.curvature.noise
    penalties = penalty * (np.ones(n_units) if noise is None else noise ** (2.0 - n_groups))
    converged, done = False, 0
    while not converged and done < max_iter:
        sweeps = min(batch, max_iter - done)
        converged = _sweeps(
            rotations, values, problem.rotated, penalties, centers, distances, tol, sweeps
        )
        done += sweeps
    labels = _assign(problem, centers, distances, assign)
    return Partition(labels, centers, converged, state=_Iterate(centers, distances))


def with_coefs(problem: Quadratic, partition: Partition, penalty: float) -> Partition:
    """The answer with each unit's coefficients in the step of its own centre, and their charge."""
    assert isinstance(partition.state, _Iterate)
    own = np.arange(len(partition.centers))[:, None] == partition.labels
    weights = penalty * np.where(own, 1.0, partition.state.distances).prod(axis=0)
    targets = partition.centers[partition.labels]
    return replace(
        partition,
        coefs=shrink(problem, weights, targets),
        charge=lambda coefs: float(weights @ np.linalg.norm(coefs - targets, axis=1)),
    )


def step(problem: Quadratic, weights: Array, center: Array) -> tuple[Array, Array]:
    """One convex step, to full accuracy: the centre and the units' coefficients."""
    values, rotations = problem.curvature.spectrum
    center = np.array(center, dtype=float)
    _step(rotations, values, problem.rotated, weights, center, np.empty(len(weights)), 1e-20, 1000)
    return center, shrink(problem, weights, np.tile(center, (len(weights), 1)))


def shrink(problem: Quadratic, weights: Array, targets: Array) -> Array:
    """Each unit's minimiser of ``loss_i(b) + weights[i] |b - targets[i]|``."""
    values, rotations = problem.curvature.spectrum
    slack = problem.rotated - values * np.einsum("ijk,ik->ij", rotations, targets)
    _shrink(values, slack, weights)
    return targets + problem.curvature.rotate_back(slack)


def _assign(problem: Quadratic, centers: Array, distances: Array, rule: str) -> Array:
    """Fused units keep their centre; ``rule`` places the others, and the loss breaks ties."""
    losses = problem.losses(centers)
    score = distances.T
    if rule == "relative":
        score = score / np.maximum(np.linalg.norm(centers, axis=1), 1e-300)
    elif rule == "loss":
        score = score > 0
    return np.where(score == score.min(axis=1, keepdims=True), losses, np.inf).argmin(axis=1)


@kernel
def _ridge(values: Array, unit: int, slack: Array, length: float, radius: float) -> float:
    """The ``m`` with ``m |slack / (values + m)| = radius``, by Newton's method from above."""
    mean = 0.0
    for j in range(len(slack)):
        mean += slack[j] ** 2 * values[unit, j]
    ridge = radius * mean / (length**2 * (length - radius))
    for _ in range(60):
        square = cube = 0.0
        for j in range(len(slack)):
            inverse = 1 / (values[unit, j] + ridge)
            square += (slack[j] * inverse) ** 2
            cube += (slack[j] * inverse) ** 2 * inverse
        norm = np.sqrt(square)
        change = square * (radius - ridge * norm) / (cube * radius - square * norm)
        if not 0 < change < ridge:
            break
        ridge -= change
        if change < 1e-4 * ridge:
            break
    return ridge


@kernel
def _shrink(values: Array, slack: Array, weights: Array) -> None:
    for unit in range(len(weights)):
        length, radius = np.sqrt((slack[unit] ** 2).sum()), weights[unit] / 2
        ridge = 0.0
        if length > radius > 1e-100 * length:
            ridge = _ridge(values, unit, slack[unit], length, radius)
        for j in range(slack.shape[1]):
            free = length > radius and values[unit, j] > 0
            slack[unit, j] = slack[unit, j] / (values[unit, j] + ridge) if free else 0.0


@kernel
def _profile(
    rotations: Array,
    values: Array,
    linear: Array,
    weights: Array,
    center: Array,
    distances: Array,
    model: Array,
) -> float:
    """The objective with the units minimised out, and a quadratic model of it.

    ``model`` receives a majorising curvature, the part of it that the exact curvature lacks,
    and in ``model[2, 0]`` the downhill direction; all are halved.
    """
    size = len(center)
    slack, pull, bend, along = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    model[:] = 0.0
    total = 0.0
    for unit in range(len(weights)):
        radius = weights[unit] / 2
        square = value = 0.0
        for j in range(size):
            position = 0.0
            for k in range(size):
                position += rotations[unit, j, k] * center[k]
            slack[j] = linear[unit, j] - values[unit, j] * position
            value -= position * (linear[unit, j] + slack[j])
            square += slack[j] ** 2
        if radius**2 <= 1e-200 * square:  # unpenalised: the centre does not matter to it
            distance = 0.0
            for j in range(size):
                if values[unit, j] > 0:
                    distance += (slack[j] / values[unit, j]) ** 2
            distances[unit] = np.sqrt(distance)
            continue
        softening = 0.0
        if square <= radius**2:
            distances[unit] = 0.0
            for j in range(size):
                pull[j], bend[j], along[j] = slack[j], values[unit, j], 0.0
        else:
            ridge = _ridge(values, unit, slack, np.sqrt(square), radius)
            distance = curve = 0.0
            for j in range(size):
                inverse = 1 / (values[unit, j] + ridge)
                move = slack[j] * inverse
                value -= move * (2 * slack[j] - values[unit, j] * move)
                distance += move**2
                pull[j], bend[j] = ridge * move, values[unit, j] * ridge * inverse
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
            slack[k] = direction
            for m in range(k + 1):
                curvature = 0.0
                for j in range(size):
                    curvature += rotations[unit, j, k] * bend[j] * rotations[unit, j, m]
                model[0, k, m] += curvature
                model[1, k, m] += softening * direction * slack[m]
    return total


@kernel
def _step(
    rotations: Array,
    values: Array,
    linear: Array,
    weights: Array,
    center: Array,
    distances: Array,
    tol: float,
    max_iter: int,
) -> None:
    size = len(center)
    model, trial_model = np.empty((3, size, size)), np.empty((3, size, size))
    system, move, trial = np.empty((size, size)), np.empty(size), np.empty(size)
    trial_distances = np.empty(len(weights))
    value = _profile(rotations, values, linear, weights, center, distances, model)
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
        moved = reach = 0.0
        for k in range(size):
            trial[k] = center[k] + move[k]
            moved += move[k] ** 2
            reach += trial[k] ** 2
        if moved <= tol * reach:
            return
        trial_value = _profile(
            rotations, values, linear, weights, trial, trial_distances, trial_model
        )
        if trial_value < value:
            value, model, trial_model = trial_value, trial_model, model
            for k in range(size):
                center[k] = trial[k]
            for unit in range(len(weights)):
                distances[unit] = trial_distances[unit]
            damping = max(damping / 4, 1e-9)
        elif damping >= 1:
            return
        else:
            damping = min(10 * damping, 1.0)


@kernel
def _sweeps(
    rotations: Array,
    values: Array,
    linear: Array,
    penalties: Array,
    centers: Array,
    distances: Array,
    tol: float,
    n_sweeps: int,
) -> bool:
    """Update every centre in turn; stop once they move little beside their spread."""
    n_groups, size = centers.shape
    weights = np.empty(len(values))
    for _ in range(n_sweeps):
        before = centers.copy()
        for group in range(n_groups):
            for unit in range(len(weights)):
                weights[unit] = penalties[unit]
            for other in range(n_groups):
                if other != group:
                    for unit in range(len(weights)):
                        weights[unit] *= distances[other, unit]
            _step(
                rotations, values, linear, weights, centers[group], distances[group], tol / 1e4, 100
            )
        moved = spread = 0.0
        for k in range(size):
            mean = centers[:, k].mean()
            for group in range(n_groups):
                moved += (centers[group, k] - before[group, k]) ** 2
                spread += (centers[group, k] - mean) ** 2
        if moved <= tol * spread:
            return True
    return False
