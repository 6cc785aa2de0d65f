"""The classifier-Lasso of Su, Shi and Phillips (2016, supplement S3.1).

A step minimises ``sum_i loss_i(b_i) + weight_i |b_i - a|`` over all ``b_i`` and one centre
``a``. For a fixed centre each unit is a scalar root in the eigenbasis of its ``H_i``. What is
left is smooth and convex in the centre, and damped Newton steps finish it.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.solvers.blocks import blocked
from panelgroups.numerics.solvers.classo_blocks import Units, ridges_by_unit
from panelgroups.numerics.solvers.classo_kernels import move_center, sweep
from panelgroups.numerics.solvers.kmeans import kmeans, search_effort
from panelgroups.numerics.solvers.problem import Partition, Quadratic

_WORK_PER_CALL = 2_000_000  # returning to Python this often keeps Ctrl-C responsive
_SKETCH = 1000  # the fewest units on which a long problem is solved first
_MAX_COEFS_FROM_ZERO = 8  # with more, centres that start together fail to part


@dataclass(frozen=True)
class _Iterate:
    centers: Array
    distances: Array  # from each centre to its own copy of each unit's coefficients


def is_wide(size: int) -> bool:
    """Whether the centres start from k-means, whatever the penalty."""
    return size > _MAX_COEFS_FROM_ZERO


def default_tolerance(count: float, most: float = 1e-5) -> float:
    """The last digits decide single units, which matter less among many."""
    return float(np.clip(1e-9 * (count / 100) ** 2, 1e-9, most))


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
    n_units, size = problem.linear.shape
    if tol is None:
        tol = default_tolerance(n_units)
    if previous is not None and isinstance(previous.state, _Iterate):
        state = _Iterate(previous.state.centers.copy(), previous.state.distances.copy())
    else:
        state = _start(problem, n_groups, penalty, tol, max_iter)
    converged = _iterate(problem, state, penalty, tol, max_iter)
    labels = _assign(problem, state.centers, state.distances, assign)
    return Partition(labels, state.centers, converged, state=state)


def _start(
    problem: Quadratic, n_groups: int, penalty: float, tol: float, max_iter: int
) -> _Iterate:
    """All centres at zero, as in the paper, unless the problem is long or wide."""
    values, rotations = problem.curvature.spectrum
    n_units, size = problem.linear.shape
    centers = np.zeros((n_groups, size))
    if n_units >= 2 * (count := max(_SKETCH, 100 * n_groups, n_units // 10)):
        sketch = problem.sketch(count)
        centers = classo(sketch, n_groups, penalty, tol=tol, max_iter=max_iter).centers
    elif is_wide(size):
        patience = int(10 * search_effort(n_units) ** 1.5)
        search = partial(kmeans, problem, n_groups, seed=0, n_init=3, patience=patience)
        centers = problem.remembered(("start", n_groups), search).centers.copy()
    own = problem.rotated / np.where(values > 0, values, np.inf)
    gaps = (
        (own - (rotations.reshape(-1, size) @ c).reshape(own.shape)) * (values > 0) for c in centers
    )
    return _Iterate(centers, np.sqrt([np.einsum("ij,ij->i", gap, gap) for gap in gaps]))


def _iterate(
    problem: Quadratic, state: _Iterate, penalty: float, tol: float, max_iter: int
) -> bool:
    noise = problem.curvature.noise
    n_groups, size = state.centers.shape
    n_units = len(problem.linear)
    units = blocked_units(problem)
    penalties = penalty * (np.ones(n_units) if noise is None else noise ** (2.0 - n_groups))
    batch = max(1, _WORK_PER_CALL // (n_units * n_groups * size**2))
    return any(
        sweep(units, penalties, state.centers, state.distances, tol, min(batch, max_iter - done))
        for done in range(0, max_iter, batch)
    )


def blocked_units(problem: Quadratic) -> Units:
    """Made afresh for each problem, since to keep them would raise a large fit's peak of memory."""
    values, rotations = problem.curvature.spectrum
    return blocked(rotations), blocked(values), blocked(problem.rotated)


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
    center = np.array(center, dtype=float)
    units = blocked_units(problem)
    move_center(units, weights, center, np.empty(len(weights)), 1e-20, 0.0, 1000)
    return center, shrink(problem, weights, np.tile(center, (len(weights), 1)))


def shrink(problem: Quadratic, weights: Array, targets: Array) -> Array:
    """Each unit's minimiser of ``loss_i(b) + weights[i] |b - targets[i]|``."""
    values, rotations = problem.curvature.spectrum
    gradient = problem.rotated - values * np.einsum("ijk,ik->ij", rotations, targets)
    ridges = ridges_by_unit(values, gradient, weights / 2)
    moves = gradient / np.where(values > 0, values + ridges[:, None], np.inf)
    return targets + problem.curvature.rotate_back(moves)


def _assign(problem: Quadratic, centers: Array, distances: Array, rule: str) -> Array:
    """Fused units keep their centre; ``rule`` places the others, and the loss breaks ties."""
    losses = problem.losses(centers)
    score = distances.T
    if rule == "relative":
        score = score / np.maximum(np.linalg.norm(centers, axis=1), 1e-300)
    elif rule == "loss":
        score = score > 0
    return np.where(score == score.min(axis=1, keepdims=True), losses, np.inf).argmin(axis=1)
