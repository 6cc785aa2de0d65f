"""The compiled loops of k-means: Hartigan's moves, and random shakes around them."""

import numpy as np
from numpy import random

from panelgroups._typing import Array
from panelgroups.numerics.jit import kernel, search_kernel, stands_in_for
from panelgroups.numerics.linalg import cholesky, cholesky_solve, forward_solve
from panelgroups.numerics.solvers.blocks import BLOCK, add_forward_lengths, multiply

# Pulls a coefficient that a group does not determine to the pooled value.
_RIDGE = 1e-9
# A unit that leaves saves its loss and at most this many times its pull on the centre, unless it
# holds most of what its group knows, as it may in a small one.
_SHIFT_BOUND = 4
_SMALL_GROUP = 8


@kernel
def _fit(
    total: Array,
    total_linear: Array,
    sign: float,
    hessian: Array,
    linear: Array,
    factor: Array,
    center: Array,
) -> float:
    """What a group explains with one unit added (+1), removed (-1) or neither (0)."""
    for j in range(len(center)):
        center[j] = total_linear[j] + sign * linear[j]
        for k in range(j + 1):
            factor[j, k] = total[j, k] + sign * hessian[j, k]
        factor[j, j] += _RIDGE
    cholesky(factor, _RIDGE)
    return cholesky_solve(factor, center)


@kernel
def _tally(
    hessians: Array, linear: Array, labels: Array, totals: Array, sums: Array, counts: Array
) -> None:
    totals[:] = 0.0
    sums[:] = 0.0
    counts[:] = 0
    size = linear.shape[1]
    entries = hessians.reshape(len(labels), size * size)  # one long loop vectorises
    flat = totals.reshape(len(totals), size * size)
    for unit in range(len(labels)):
        group = labels[unit]
        counts[group] += 1
        for j in range(size):
            sums[group, j] += linear[unit, j]
        for j in range(size * size):
            flat[group, j] += entries[unit, j]


@stands_in_for(_tally)
def _tally_in_numpy(
    hessians: Array, linear: Array, labels: Array, totals: Array, sums: Array, counts: Array
) -> None:
    is_member = labels == np.arange(len(counts))[:, None]
    totals[:] = np.tensordot(is_member, hessians, 1)
    sums[:] = is_member @ linear
    counts[:] = is_member.sum(axis=1)


@kernel
def _move_sums(by_unit: Array, summed_in: Array, labels: Array, sums: Array) -> None:
    """Bring the sums by group up to date. ``summed_in`` has each unit's old group, or -1."""
    n_entries = by_unit.shape[1] * by_unit.shape[2]
    entries = by_unit.reshape(len(labels), n_entries)
    flat = sums.reshape(len(sums), n_entries)
    for unit in range(len(labels)):
        old = summed_in[unit]
        new = labels[unit]
        if old == new:
            continue
        for j in range(n_entries):
            flat[new, j] += entries[unit, j]
        if old >= 0:
            for j in range(n_entries):
                flat[old, j] -= entries[unit, j]
        summed_in[unit] = new


@kernel
def _absorb_shared(
    linear: Array,
    cross: Array,
    shared: Array,
    labels: Array,
    cross_sums: Array,
    factors: Array,
    sums: Array,
    adjusted: Array,
) -> float:
    """Fit the shared coefficients jointly with the centres and move them into ``adjusted``.

    ``cross`` is (units, p, shared), and ``cross_sums`` its sums by group.
    """
    n_groups, size = sums.shape
    width = len(shared)
    whitened = np.empty((n_groups, width + 1, size))
    for group in range(n_groups):
        for j in range(size):
            whitened[group, width, j] = sums[group, j]
            for s in range(width):
                whitened[group, s, j] = cross_sums[group, j, s]
    system = np.eye(width)
    solution = shared.copy()
    for group in range(n_groups):
        for s in range(width + 1):
            forward_solve(factors[group], whitened[group, s])
        for s in range(width):
            for j in range(size):
                solution[s] -= whitened[group, s, j] * whitened[group, width, j]
                for r in range(s + 1):
                    system[s, r] -= whitened[group, s, j] * whitened[group, r, j]
    cholesky(system, _RIDGE)
    cholesky_solve(system, solution)
    sums[:] = 0.0
    for unit in range(len(labels)):
        for j in range(size):
            rest = linear[unit, j]
            for s in range(width):
                rest -= cross[unit, j, s] * solution[s]
            adjusted[unit, j] = rest
            sums[labels[unit], j] += rest
    value = 0.0
    for s in range(width):
        value += solution[s] * (solution[s] - 2 * shared[s])
    return value


@kernel
def _unit_loss(
    hessians: Array, linear: Array, unit: int, centers: Array, group: int, gradient: Array
) -> float:
    loss = 0.0
    for j in range(len(gradient)):
        rest = linear[unit, j]
        for k in range(len(gradient)):
            rest -= hessians[unit, j, k] * centers[group, k]
        gradient[j] = rest
        loss -= centers[group, j] * (linear[unit, j] + rest)
    return loss


@stands_in_for(_unit_loss)
def _unit_loss_in_numpy(
    hessians: Array, linear: Array, unit: int, centers: Array, group: int, gradient: Array
) -> float:
    center = centers[group]
    np.subtract(linear[unit], hessians[unit].dot(center), gradient)
    return -center.dot(linear[unit] + gradient)


@kernel
def _mark_movable(
    blocks: Array,
    linear: Array,
    labels: Array,
    centers: Array,
    factors: Array,
    exact: bool,
    is_movable: Array,
) -> None:
    """Mark the units that pass ``descend``'s first test at these centres, a block at a time."""
    n_groups, size = centers.shape
    own = np.zeros((size, BLOCK))
    gradient = np.empty((size, BLOCK))
    losses = np.empty((n_groups, BLOCK))
    shifts = np.empty((n_groups, BLOCK))
    for block in range(len(blocks)):
        first = block * BLOCK
        count = min(BLOCK, len(labels) - first)
        for at in range(count):
            for j in range(size):
                own[j, at] = linear[first + at, j]
        losses[:] = 0.0
        shifts[:] = 0.0
        for g in range(n_groups):
            multiply(blocks[block], centers[g], gradient)
            for j in range(size):
                center = centers[g, j]
                for at in range(BLOCK):
                    gradient[j, at] = own[j, at] - gradient[j, at]
                    losses[g, at] -= center * (own[j, at] + gradient[j, at])
            if exact:
                add_forward_lengths(factors[g], gradient, shifts[g])
        for at in range(count):
            home = labels[first + at]
            saving = losses[home, at] + _SHIFT_BOUND * shifts[home, at]
            is_movable[first + at] = False
            for g in range(n_groups):
                if g != home and losses[g, at] - shifts[g, at] < saving:
                    is_movable[first + at] = True


@search_kernel
def descend(
    blocks: Array | None,
    hessians: Array,
    linear: Array,
    cross: Array,
    shared: Array,
    labels: Array,
    n_groups: int,
    max_passes: int,
) -> tuple[float, bool]:
    """Move units until no single move lowers the loss; return it and whether any still moved.

    With the ``blocks`` of the Hessians, a pass visits only the units that could move at its start.
    """
    n_units, size = linear.shape
    totals = np.empty((n_groups, size, size))
    factors = np.empty((n_groups, size, size))
    sums = np.empty((n_groups, size))
    centers = np.empty((n_groups, size))
    counts = np.empty(n_groups, np.int64)
    explained = np.empty(n_groups)
    gradient = np.empty(size)
    scratch = np.empty((size, size))
    adjusted = linear.copy()
    cross_sums = np.zeros((n_groups, size, len(shared)))
    summed_in = np.full(n_units, -1)
    value = 0.0
    exact = False
    is_movable = np.ones(n_units, np.bool_)
    for done in range(max_passes + 1):
        _tally(hessians, linear, labels, totals, sums, counts)
        value = 0.0
        for stage in range(2 if len(shared) else 1):
            if stage == 1:
                _move_sums(cross, summed_in, labels, cross_sums)
                value = _absorb_shared(
                    linear, cross, shared, labels, cross_sums, factors, sums, adjusted
                )
            for g in range(n_groups):
                explained[g] = _fit(
                    totals[g], sums[g], 0.0, totals[g], sums[g], factors[g], centers[g]
                )
        value -= explained.sum()
        if done == max_passes:
            break
        if blocks is not None:
            _mark_movable(blocks, adjusted, labels, centers, factors, exact, is_movable)
        moved = 0
        for unit in range(n_units):
            home = labels[unit]
            is_small = counts[home] < _SMALL_GROUP
            if counts[home] == 1 or not (is_movable[unit] or is_small):
                continue
            # Cheap passes hold the centres fixed; exact ones count how a move shifts them.
            saving = _unit_loss(hessians, adjusted, unit, centers, home, gradient)
            known = not exact
            if exact:
                shift = np.inf if is_small else forward_solve(factors[home], gradient)
                saving += _SHIFT_BOUND * shift
            target = home
            cost = np.inf
            for g in range(n_groups):
                if g == home:
                    continue
                price = _unit_loss(hessians, adjusted, unit, centers, g, gradient)
                if exact:
                    price -= forward_solve(factors[g], gradient)  # a lower bound
                    if price < min(saving, cost):
                        hessian = hessians[unit]
                        own = adjusted[unit]
                        if not known:
                            saving = _fit(
                                totals[home], sums[home], -1.0, hessian, own, scratch, gradient
                            )
                            saving = saving - explained[home]
                            known = True
                        if price < saving:
                            price = explained[g] - _fit(
                                totals[g], sums[g], 1.0, hessian, own, scratch, gradient
                            )
                if price < cost:
                    target = g
                    cost = price
            if known and cost < saving - 1e-9:
                labels[unit] = target
                moved += 1
                for g, sign in ((home, -1), (target, 1)):
                    counts[g] += sign
                    if exact:
                        for j in range(size):
                            sums[g, j] += sign * adjusted[unit, j]
                            for k in range(j + 1):
                                totals[g, j, k] += sign * hessians[unit, j, k]
                        explained[g] = _fit(
                            totals[g], sums[g], 0.0, totals[g], sums[g], factors[g], centers[g]
                        )
        if exact and moved == 0:
            return value, False
        exact = exact or 100 * moved <= n_units
    return value, True


@search_kernel
def shake(
    blocks: Array | None,
    hessians: Array,
    linear: Array,
    cross: Array,
    shared: Array,
    own: Array,
    labels: Array,
    n_groups: int,
    value: float,
    failures: int,
    n_shakes: int,
    seed: int,
) -> tuple[float, int]:
    """Perturb and descend, keeping gains. Perturbations grow while they keep failing."""
    random.seed(seed)  # numba's own state, which each thread has to itself
    n_units, size = linear.shape
    gradient = np.empty(size)
    excess = np.empty(n_units)
    for _ in range(n_shakes):
        trial = labels.copy()
        if failures % 2 == 0:
            for _ in range(2 + (failures * max(1, n_units // 100)) % n_units):
                trial[random.randint(0, n_units)] = random.randint(0, n_groups)
        else:  # dissolve a group and found it again around some unit
            group = random.randint(0, n_groups)
            founder = random.randint(0, n_units)
            for unit in range(n_units):
                excess[unit] = _unit_loss(hessians, linear, unit, own, founder, gradient)
                excess[unit] -= _unit_loss(hessians, linear, unit, own, unit, gradient)
            reach = excess[random.randint(0, n_units)]
            for _ in range(2 * n_groups - 1):
                reach = min(reach, excess[random.randint(0, n_units)])
            for unit in range(n_units):
                if excess[unit] <= reach:
                    trial[unit] = group
                elif trial[unit] == group:
                    trial[unit] = (group + random.randint(1, max(n_groups, 2))) % n_groups
        failures += 1
        present = np.zeros(n_groups)
        for unit in range(n_units):
            present[trial[unit]] = 1.0
        if present.sum() == n_groups:
            passes = int(np.int64(200))  # a literal would compile ``descend`` a second time
            reached, moving = descend(
                blocks, hessians, linear, cross, shared, trial, n_groups, passes
            )
            if not moving and reached < value - 1e-9:
                value = reached
                failures = 0
                for unit in range(n_units):
                    labels[unit] = trial[unit]
    return value, failures
