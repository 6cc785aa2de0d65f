"""Least total loss over partitions: seeded starts, Hartigan moves, neighbourhood search."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.linalg import apply, invert, sum_by
from panelgroups.numerics.solvers.blocks import blocked
from panelgroups.numerics.solvers.kmeans_kernels import descend, shake
from panelgroups.numerics.solvers.problem import Partition, Quadratic

_WORK_PER_CALL = 20_000_000  # returning to Python this often keeps Ctrl-C responsive
FULL_EFFORT_UNITS = 200
_MAX_UNSCREENED = 8  # coefficients; with more it pays to look first for the units that can move
_CONSENSUS = 0.8  # the share of starts that must reach the best value unshaken


def search_effort(n_units: int) -> float:
    """At most one. Single units matter less and less in a large panel, and so do local optima."""
    return min(1.0, FULL_EFFORT_UNITS / n_units)


def kmeans(
    problem: Quadratic,
    n_groups: int,
    seed: int,
    previous: Partition | None = None,
    n_init: int | None = None,
    patience: int | None = None,
) -> Partition:
    """The best of ``n_init`` searches, each ended by ``patience`` shakes that gain nothing."""
    n_units, size = problem.linear.shape
    effort = search_effort(n_units)
    n_init = max(3, round(10 * effort**0.3)) if n_init is None else n_init

    order = problem.canonical_order
    hessians, linear, cross, shared, own = _standardised(problem, order)
    is_screened = size > _MAX_UNSCREENED and n_units > FULL_EFFORT_UNITS
    moments = (blocked(hessians) if is_screened else None, hessians, linear, cross, shared)
    generator = np.random.default_rng(seed)
    rounding = 1e-12 * n_units
    batch = max(1, _WORK_PER_CALL // (10 * n_units * n_groups * size**2))
    if previous is None:
        starts = [_seed_labels(hessians, linear, own, n_groups, generator) for _ in range(n_init)]
    else:
        starts = [previous.labels[order].astype(np.int64)]
    searches = [(*_settle(moments, labels, n_groups, batch), labels) for labels in starts]
    if patience is None:
        patience = int(5 * n_groups**2 * effort**1.5)
        lowest = min(s[0] for s in searches)
        agreeing = [search for search in searches if search[0] <= lowest + rounding]
        if len(agreeing) >= max(_CONSENSUS * n_init, 5):  # an easy problem needs one brief search
            searches = agreeing[:1]
            patience = min(patience, 4 * n_groups)
    best = starts[0]
    least = np.inf
    converged = True
    for value, moving, labels in searches:
        failures = 0
        while failures < patience:
            shakes = min(batch, patience - failures)
            draw = int(generator.integers(2**32))
            value, failures = shake(*moments, own, labels, n_groups, value, failures, shakes, draw)
        if value < least - rounding:
            best = labels
            least = value
            converged = not moving
    labels = np.empty_like(best)
    labels[order] = best
    totals = sum_by(problem.hessians, labels, n_groups)
    gradient = sum_by(problem.linear, labels, n_groups) - totals @ problem.pooled
    return Partition(labels, problem.pooled + apply(invert(totals).matrix, gradient), converged)


def _settle(
    moments: tuple[Array | None, Array, Array, Array, Array],
    labels: Array,
    n_groups: int,
    batch: int,
) -> tuple[float, bool]:
    """Descend from ``labels`` in place; the loss, and whether units were still moving."""
    value = np.inf
    moving = True
    passes = min(10 * batch, 1000)
    for _ in range(0, 1000, passes):
        value, moving = descend(*moments, labels, n_groups, passes)
        if not moving:
            break
    return value, moving


def _standardised(problem: Quadratic, order: Array) -> tuple[Array, ...]:
    """The problem in deviations from the pooled fit, with curvature and loss of order one."""
    diagonal = np.einsum("ijj->j", problem.hessians) / len(order)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    hessians = np.ascontiguousarray(problem.hessians[order] * np.outer(scale, scale))
    linear = (problem.linear - problem.hessians @ problem.pooled)[order] * scale
    own = (problem.own - problem.pooled)[order] / scale
    size = np.sqrt(max(np.einsum("ij,ij->", linear, own) / len(order), 1e-300))
    cross = np.zeros((*linear.shape, 0))
    shared = np.zeros(0)
    if problem.coupling is not None:
        cross = np.ascontiguousarray(problem.coupling.cross[order] * scale[:, None])
        shared = problem.coupling.linear - problem.pooled @ problem.coupling.cross.sum(0)
    return hessians, linear / size, cross, shared / size, own / size


def _seed_labels(
    hessians: Array, linear: Array, own: Array, n_groups: int, generator: np.random.Generator
) -> Array:
    """k-means++: a unit's estimate becomes a centre with odds equal to its excess loss."""
    labels = np.zeros(len(own), np.int64)
    excess = np.full(len(own), np.inf)
    odds = np.ones(len(own))
    seeds = []
    for group in range(n_groups):
        seeds.append(generator.choice(len(own), p=odds / odds.sum()))
        gap = own - own[seeds[-1]]
        loss = np.einsum("ij,ij->i", gap, linear - hessians @ own[seeds[-1]])
        labels[loss < excess] = group
        excess = np.minimum(excess, loss)
        odds = np.maximum(excess, 1e-12)
        odds[seeds] = 0.0
    labels[seeds] = np.arange(n_groups)
    return labels
