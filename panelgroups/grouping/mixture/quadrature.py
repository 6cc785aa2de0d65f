"""Kernels that integrate an entity's likelihood over its random coefficients, and their rules.

Entity ``i`` has the predictor ``index_t + z_t'b`` with ``b = root u`` for a standard normal ``u``,
except that the first element of ``b`` is ``root[0, 0] (exp(skew u_0) - 1) / skew``. The rule is
moved to the mode of ``u`` and scaled by the curvature there (Liu and Pierce, 1994).

The densities are those of ``rows.py``, less what does not depend on the predictor.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.grouping.mixture.own_estimates import symmetric_root
from panelgroups.grouping.mixture.rows import MAX_INDEX
from panelgroups.numerics.jit import heavy_kernel, inlined, leaf_kernel

# What a row is. The last two are given the total of their run of rows.
LOGIT, PROBIT, INTERVAL, POISSON, NEGBIN, ZIP, NORMAL, BELOW, ABOVE = range(9)
GIVEN_COUNT, GIVEN_ONES = 9, 10
# The rows of a work array: slopes in the two indices, and minus the second derivatives.
_FIRST, _FIRST_FIRST, _SECOND, _FIRST_SECOND, _SECOND_SECOND = range(5)

_NODES = (5, 9, 15, 25, 41, 65)  # along each axis, by the fineness of the rule
SKETCHY = -1  # the fineness of three nodes, which serve where a posterior is nearly normal
_MOST_AXES = 3  # of a product rule; beyond, the integral is simulated
_MODE_STEPS = 100
_AT_MODE = 0.02  # squared deviations from it, after which one more step is taken
_NEGLIGIBLE = 1e-12  # posterior mass of a node
_FAR_TAIL = -25.0  # of the normal distribution, beyond which its asymptotic series serves


def finer_rules(fineness: tuple[int, ...], most_nodes: int) -> list[tuple[int, ...] | None]:
    """For each axis that has a rule of its own, the next finer one; None if there is none."""
    if len(fineness) > _MOST_AXES:
        finer = (fineness[0] + 1,) * len(fineness)
        return [finer if _n_simulated(finer) <= most_nodes else None]
    found: list[tuple[int, ...] | None] = []
    for axis, level in enumerate(fineness):
        finer = (*fineness[:axis], level + 1, *fineness[axis + 1 :])
        is_allowed = (
            level + 1 < len(_NODES) and math.prod(_NODES[each] for each in finer) <= most_nodes
        )
        found.append(finer if is_allowed else None)
    return found


@cache
def product_rule(*counts: int) -> tuple[Array, Array]:
    """Gauss-Hermite points (nodes, axes) without the far corners, and log weights."""
    rules = [special.roots_hermitenorm(count) for count in counts]
    at = np.indices(counts).reshape(len(counts), -1)
    points = np.column_stack([nodes[own] for (nodes, _), own in zip(rules, at)])
    logs = np.sum(
        [np.log(weights / weights.sum())[own] for (_, weights), own in zip(rules, at)], axis=0
    )
    is_kept = np.linalg.norm(points, axis=1) <= max(points.max(), 6.0) + 0.5
    return np.ascontiguousarray(points[is_kept]), logs[is_kept]


def _n_simulated(fineness: tuple[int, ...]) -> int:
    return 2 ** (max(7, len(fineness).bit_length() + 3) + 2 * fineness[0])


@cache
def rule(fineness: tuple[int, ...]) -> tuple[Array, Array]:
    """Points and log weights for a standard normal vector, with a fineness for each axis."""
    n_axes = len(fineness)
    if n_axes <= _MOST_AXES or SKETCHY in fineness:
        return product_rule(*(3 if level == SKETCHY else _NODES[level] for level in fineness))
    from scipy.stats import qmc

    # Antithetic Sobol points, the same in every fit, with exactly the right second moments.
    sequence = qmc.Sobol(n_axes, seed=0)
    half = special.ndtri(sequence.random(_n_simulated(fineness) // 2))
    half = half @ np.linalg.inv(symmetric_root(half.T @ half / len(half)))
    return np.vstack([half, -half]), np.full(2 * len(half), -np.log(2 * len(half)))


@inlined
def _tail(z: float) -> tuple[float, float, float]:
    """``Phi(z)`` as ``exp(first) * second``, and the inverse Mills ratio."""
    if z < _FAR_TAIL:
        series = 1 - 1 / z**2 + 3 / z**4
        return -z * z / 2, series / (-z * 2.5066282746310002), -z / series
    chance = math.erfc(-z * 0.7071067811865476) / 2
    return 0.0, chance, math.exp(-z * z / 2) / (2.5066282746310002 * chance)


@leaf_kernel
def _interval(upper: float, width: float) -> tuple[float, float, float, float, float, float, float]:
    """As ``_row``, for the density ``Phi(upper) - Phi(upper - width)``."""
    lower = upper - width
    log, nearer, _ = _tail(min(upper, -lower))
    far_log, farther, _ = _tail(min(lower, -upper))
    factor = nearer - (farther if far_log == log else farther * math.exp(far_log - log))
    at_upper = math.exp(-upper * upper / 2 - log) / (2.5066282746310002 * factor)
    at_lower = math.exp(-lower * lower / 2 - log) / (2.5066282746310002 * factor)
    slope = at_upper - at_lower
    return (
        log if factor > 0 else -math.inf,
        factor,
        slope,
        upper * at_upper - lower * at_lower + slope**2,
        at_lower,
        at_lower * (lower + slope),
        at_lower * (at_lower - lower),
    )


@inlined
def _row(
    kind: int, y: float, index: float, second: float, scale: float
) -> tuple[float, float, float, float, float, float, float]:
    """The density as ``exp(first) * second``, and then the rows of a work array.

    ``scale`` is ``exp(second)``. Products of such factors save a logarithm for each row.
    """
    if kind == LOGIT:
        odds = math.exp(-abs(index))
        likelier = 1 / (1 + odds)
        chance = likelier if index > 0 else odds * likelier
        return y * index - max(index, 0.0), likelier, y - chance, odds * likelier**2, 0.0, 0.0, 0.0
    if kind == PROBIT:
        sign = 2 * y - 1
        log, factor, ratio = _tail(sign * index)
        return log, factor, sign * ratio, ratio * (ratio + sign * index), 0.0, 0.0, 0.0
    if kind == INTERVAL:
        return _interval(index, second)
    if kind >= NORMAL:
        z = (y - index) / scale
        if kind == NORMAL:
            return (
                -z * z / 2 - second,
                1.0,
                z / scale,
                1 / scale**2,
                z * z - 1,
                2 * z / scale,
                2 * z * z,
            )
        sign = 1.0 if kind == ABOVE else -1.0
        log, factor, ratio = _tail(-sign * z)
        slope = sign * ratio
        bend = ratio * (ratio - sign * z)
        mixed = bend * z + slope
        return log, factor, slope / scale, bend / scale**2, slope * z, mixed / scale, mixed * z
    index = min(index, MAX_INDEX)
    mean = math.exp(index)
    if kind == POISSON:
        return y * index - mean, 1.0, y - mean, mean, 0.0, 0.0, 0.0
    if kind == NEGBIN:
        size = 1 / scale
        total = size + mean
        log_ratio = math.log(1 + mean * scale)
        by_size = (mean - y) / total - log_ratio
        bend = mean / (size * total) - (mean - y) / total**2
        return (
            y * (index + second) - (y + size) * log_ratio,
            1.0,
            size * (y - mean) / total,
            size * mean * (y + size) / total**2,
            -size * by_size,
            size * mean * (y - mean) / total**2,
            -size * by_size - size**2 * bend,
        )
    sure = scale / (1 + scale)
    if y > 0:
        return y * index - mean, 1 / (1 + scale), y - mean, mean, -sure, 0.0, sure * (1 - sure)
    counted = math.exp(-mean)
    is_count = counted / (scale + counted)
    doubt = is_count * (1 - is_count)
    return (
        0.0,
        (scale + counted) / (1 + scale),
        -is_count * mean,
        is_count * mean - doubt * mean**2,
        1 - is_count - sure,
        -doubt * mean,
        sure * (1 - sure) - doubt,
    )


@leaf_kernel
def _given_count(y: Array, index: Array, work: Array) -> float:
    """The multinomial that a Poisson series is, given its total."""
    top = -math.inf
    for row in range(len(y)):
        top = max(top, index[row])
    total = 0.0
    volume = 0.0
    value = 0.0
    for row in range(len(y)):
        work[_FIRST_FIRST, row] = math.exp(index[row] - top)
        volume += work[_FIRST_FIRST, row]
        total += y[row]
        value += y[row] * (index[row] - top)
    for row in range(len(y)):
        work[_FIRST_FIRST, row] *= total / volume
        work[_FIRST, row] = y[row] - work[_FIRST_FIRST, row]
    return value - total * math.log(volume)


@leaf_kernel
def _given_ones(y: Array, index: Array, work: Array, table: Array, with_slopes: bool) -> float:
    """A logit series given its number of ones. The curvature is Hajek's (1964) approximation.

    ``table[t, s]`` becomes the chance of ``s`` ones before row ``t``. Its last row then holds
    that of ``s`` ones after the current row.
    """
    length = len(y)
    ones = 0
    level = 0.0
    for row in range(length):
        ones += int(y[row])
        level += index[row] / length
    if ones == 0 or ones == length:
        work[:] = 0.0
        return 0.0
    shift = math.log(ones / (length - ones)) - level
    table[0, : ones + 1] = 0.0
    table[0, 0] = 1.0
    value = 0.0
    for row in range(length):
        log_odds = min(max(index[row] + shift, -30.0), 30.0)
        odds = math.exp(log_odds)
        miss = 1 / (1 + odds)
        value += y[row] * log_odds + math.log(miss)
        work[_FIRST, row] = odds * miss
        work[_FIRST_FIRST, row] = miss
        table[row + 1, 0] = table[row, 0] * miss
        for count in range(1, ones + 1):
            table[row + 1, count] = (table[row, count] + odds * table[row, count - 1]) * miss
    whole = max(table[length, ones], 1e-300)
    if not with_slopes:
        return value - math.log(whole)
    table[length, : ones + 1] = 0.0
    table[length, 0] = 1.0
    for row in range(length - 1, -1, -1):
        hit = work[_FIRST, row]
        miss = work[_FIRST_FIRST, row]
        chance = 0.0
        for count in range(ones):
            chance += table[row, count] * table[length, ones - 1 - count]
        chance *= hit / whole
        for count in range(ones, 0, -1):
            table[length, count] = miss * table[length, count] + hit * table[length, count - 1]
        table[length, 0] *= miss
        work[_FIRST, row] = y[row] - chance
        work[_FIRST_FIRST, row] = max(chance * (1 - chance), 0.0) * length / (length - 1)
    return value - math.log(whole)


@leaf_kernel
def _series(rows: Any, entity: int, b: Array, space: Any, with_slopes: bool) -> float:
    """The entity's log density at the effects ``b``. Any slopes go into the work array."""
    y, index, second, scale, weights, z, kinds, runs, entity_runs = rows
    shifted, work, table = space
    origin = runs[entity_runs[entity]]
    value = 0.0
    product = 1.0
    for run in range(entity_runs[entity], entity_runs[entity + 1]):
        first = runs[run]
        stop = runs[run + 1]
        for row in range(first, stop):
            total = index[row]
            for axis in range(len(b)):
                total += z[row, axis] * b[axis]
            shifted[row - origin] = total
        if kinds[first] >= GIVEN_COUNT:
            own = work[:, first - origin : stop - origin]
            own[:] = 0.0
            if kinds[first] == GIVEN_COUNT:
                value += _given_count(y[first:stop], shifted[first - origin : stop - origin], own)
            else:
                value += _given_ones(
                    y[first:stop], shifted[first - origin : stop - origin], own, table, with_slopes
                )
            continue
        for row in range(first, stop):
            at = row - origin
            weight = weights[row]
            if with_slopes:
                found = _row(kinds[row], y[row], shifted[at], second[row], scale[row])
                log = found[0]
                factor = found[1]
                work[_FIRST, at] = weight * found[2]
                work[_FIRST_FIRST, at] = weight * found[3]
                work[_SECOND, at] = weight * found[4]
                work[_FIRST_SECOND, at] = weight * found[5]
                work[_SECOND_SECOND, at] = weight * found[6]
            else:  # the compiler then leaves out the slopes
                log, factor = _row(kinds[row], y[row], shifted[at], second[row], scale[row])[:2]
            value += weight * log
            if weight != 1:
                value += weight * math.log(factor)
                continue
            product *= factor
            if product < 1e-150:
                value += math.log(product)
                product = 1.0
    return value + math.log(product)


@leaf_kernel
def _effects(u: Array, root: Array, skew: float, b: Array) -> tuple[float, float]:
    """Fills ``b``. Returns the bent ``u[0]``, and its slope in ``u[0]``."""
    level = u[0]
    slope = 1.0
    if skew != 0:
        rise = math.expm1(skew * u[0])
        level = rise / skew
        slope = rise + 1
    b[0] = root[0, 0] * level
    for axis in range(1, len(u)):
        total = 0.0
        for other in range(axis + 1):
            total += root[axis, other] * u[other]
        b[axis] = total
    return level, slope


@leaf_kernel
def _at_node(points: Array, node: int, mode: Array, upper: Array, u: Array) -> float:
    """Fills ``u = mode + upper^-1 point``. Returns the log of its prior density over the rule's."""
    log = 0.0
    for axis in range(len(u) - 1, -1, -1):
        total = points[node, axis]
        for other in range(axis + 1, len(u)):
            total -= upper[axis, other] * (u[other] - mode[other])
        u[axis] = mode[axis] + total / upper[axis, axis]
        log += (points[node, axis] ** 2 - u[axis] ** 2) / 2
    return log


@leaf_kernel
def _bends(rows: Any, entity: int, work: Array, slopes: Array, bends: Array, means: Array) -> None:
    """Fills the slopes in ``b``, and the lower half of a positive curvature in it."""
    z, kinds, runs, entity_runs = rows[5:]
    origin = runs[entity_runs[entity]]
    slopes[:] = 0.0
    bends[:] = 0.0
    for run in range(entity_runs[entity], entity_runs[entity + 1]):
        means[:] = 0.0
        volume = 1e-300
        for row in range(runs[run], runs[run + 1]):
            bend = max(work[_FIRST_FIRST, row - origin], 0.0)
            volume += bend
            for axis in range(len(slopes)):
                slopes[axis] += work[_FIRST, row - origin] * z[row, axis]
                means[axis] += bend * z[row, axis]
                for other in range(axis + 1):
                    bends[axis, other] += bend * z[row, axis] * z[row, other]
        if kinds[runs[run]] >= GIVEN_COUNT:
            for axis in range(len(slopes)):
                for other in range(axis + 1):
                    bends[axis, other] -= means[axis] * means[other] / volume


@leaf_kernel
def _newton_step(
    u: Array, jacobian: Array, slopes: Array, bends: Array, upper: Array, step: Array
) -> float:
    """Fills the Cholesky factor of ``I + J' bends J``, and the step. Returns twice its gain."""
    size = len(u)
    gain = 0.0
    for axis in range(size):
        for other in range(axis, size):
            total = 1.0 if other == axis else 0.0
            for left in range(axis, size):
                for right in range(other, size):
                    bend = bends[max(left, right), min(left, right)]
                    total += jacobian[left, axis] * bend * jacobian[right, other]
            for earlier in range(axis):
                total -= upper[earlier, axis] * upper[earlier, other]
            upper[axis, other] = (
                math.sqrt(max(total, 1e-2)) if other == axis else total / upper[axis, axis]
            )
        total = -u[axis]
        for left in range(axis, size):
            total += jacobian[left, axis] * slopes[left]
        for earlier in range(axis):
            total -= upper[earlier, axis] * step[earlier]
        step[axis] = total / upper[axis, axis]
        gain += step[axis] ** 2
    for axis in range(size - 1, -1, -1):
        for other in range(axis + 1, size):
            step[axis] -= upper[axis, other] * step[other]
        step[axis] /= upper[axis, axis]
    return gain


@heavy_kernel
def find_modes(
    rows: Any, space: Any, root: Array, skew: float, modes: Array, uppers: Array
) -> None:
    """Fills each entity's mode of ``u``, and the Cholesky factor of the curvature there."""
    size = len(root)
    b, slopes, means, step, trial = np.zeros((5, size))
    bends = np.zeros((size, size))
    jacobian = root.copy()
    for entity in range(len(modes)):
        u = modes[entity]
        trial[:] = 0.0
        step[:] = 0.0
        height = -np.inf
        for _ in range(_MODE_STEPS):
            stretch = _effects(trial, root, skew, b)[1]
            value = _series(rows, entity, b, space, True)
            for axis in range(size):
                value -= trial[axis] ** 2 / 2
            shrinkage = 2.0
            if value >= height:
                height = value
                u[:] = trial
                jacobian[0, 0] = root[0, 0] * stretch
                _bends(rows, entity, space[1], slopes, bends, means)
                if _newton_step(u, jacobian, slopes, bends, uppers[entity], step) < _AT_MODE:
                    for axis in range(size):
                        u[axis] += step[axis]
                    break
                shrinkage = 1.0
                for axis in range(size):
                    shrinkage = max(shrinkage, abs(step[axis]) / 2)
            for axis in range(size):
                step[axis] /= shrinkage
                trial[axis] = u[axis] + step[axis]


@heavy_kernel
def integrate(
    rows: Any, space: Any, root: Array, skew: float, nodes: Any, totals: Array, masses: Array
) -> None:
    """Fills each entity's log density and, unless it is empty, ``masses``: (entities, nodes)."""
    points, log_weights, modes, uppers = nodes
    u, b = np.zeros((2, len(root)))
    logs = np.zeros(len(points))
    for entity in range(len(modes)):
        mode = modes[entity]
        upper = uppers[entity]
        for node in range(len(points)):
            log = log_weights[node] + _at_node(points, node, mode, upper, u)
            _effects(u, root, skew, b)
            logs[node] = log + _series(rows, entity, b, space, False)
        top = logs.max()
        volume = 0.0
        for node in range(len(points)):
            logs[node] = math.exp(logs[node] - top)
            volume += logs[node]
        totals[entity] = top + math.log(volume)
        for axis in range(len(u)):
            totals[entity] -= math.log(uppers[entity, axis, axis])
        if len(masses):
            for node in range(len(points)):
                masses[entity, node] = logs[node] / volume


@inlined
def _by_skew(u: float, skew: float, level: float, stretch: float) -> tuple[float, float]:
    """The first two derivatives of ``level = (exp(skew u) - 1) / skew``."""
    if abs(skew * u) < 1e-3:
        return u * u / 2 + skew * u**3 / 3, u**3 / 3 + skew * u**4 / 4
    first = (u * stretch - level) / skew
    return first, (u * u * stretch - 2 * first) / skew


@heavy_kernel
def differentiate(
    rows: Any, space: Any, root: Array, skew: float, nodes: Any, given: Any, found: Any
) -> None:
    """Louis' (1982) identity: the expected information, less the variance of the scores.

    ``given`` has the columns of the two indices, each entity's log density and weight, and for
    each parameter of the spread its row and column in ``root``; the skew has the column -1.
    ``found`` is filled with the scores, the information but for the rows' curvatures in the
    coefficients, those curvatures (3, rows), and their cross terms with the spread (2, rows, P).
    """
    z, kinds, runs, entity_runs = rows[5:]
    points, log_weights, modes, uppers = nodes
    first, second, totals, weights, places = given
    scores, information, curvatures, crossed = found
    work = space[1]
    width = first.shape[1]
    size = len(root)
    n_spread = len(places)
    u, b, slopes = np.zeros((3, size))
    bends = np.zeros((size, size))
    moves = np.zeros(n_spread)
    score, means = np.zeros((2, width + n_spread))
    for entity in range(len(modes)):
        origin = runs[entity_runs[entity]]
        stop = runs[entity_runs[entity + 1]]
        mode = modes[entity]
        upper = uppers[entity]
        log_total = totals[entity]
        for axis in range(size):
            log_total += math.log(uppers[entity, axis, axis])
        for node in range(len(points)):
            log = log_weights[node] + _at_node(points, node, mode, upper, u)
            level, stretch = _effects(u, root, skew, b)
            mass = math.exp(log + _series(rows, entity, b, space, True) - log_total)
            if not mass > _NEGLIGIBLE:
                continue
            share = mass * weights[entity]
            by_skew, twice_by_skew = _by_skew(u[0], skew, level, stretch)
            for at in range(n_spread):
                moves[at] = root[0, 0] * by_skew if places[at, 1] < 0 else u[places[at, 1]]
            moves[0] = level
            score[:] = 0.0
            slopes[:] = 0.0
            bends[:] = 0.0
            for row in range(origin, stop):
                slope = work[_FIRST, row - origin]
                bend = work[_FIRST_FIRST, row - origin]
                for column in range(width):
                    score[column] += slope * first[row, column]
                for axis in range(size):
                    slopes[axis] += slope * z[row, axis]
                    for other in range(axis + 1):
                        bends[axis, other] += bend * z[row, axis] * z[row, other]
                curvatures[0, row] += share * bend
                for at in range(n_spread):
                    crossed[0, row, at] += share * bend * moves[at]
                if len(second):
                    mixed = share * work[_FIRST_SECOND, row - origin]
                    for column in range(width):
                        score[column] += work[_SECOND, row - origin] * second[row, column]
                    curvatures[1, row] += mixed
                    curvatures[2, row] += share * work[_SECOND_SECOND, row - origin]
                    for at in range(n_spread):
                        crossed[1, row, at] += mixed * moves[at]
            for at in range(n_spread):
                axis = places[at, 0]
                score[width + at] = slopes[axis] * moves[at]
                for to in range(at + 1):
                    bend = bends[max(axis, places[to, 0]), min(axis, places[to, 0])]
                    information[width + at, width + to] += share * bend * moves[at] * moves[to]
                if places[at, 1] < 0:
                    information[width + at, width] -= share * slopes[0] * by_skew
                    information[width + at, width + at] -= (
                        share * slopes[0] * root[0, 0] * twice_by_skew
                    )
            for at in range(len(score)):
                scores[entity, at] += mass * score[at]
                for to in range(at + 1):
                    information[at, to] -= share * score[at] * score[to]
            for run in range(entity_runs[entity], entity_runs[entity + 1]):
                if kinds[runs[run]] < GIVEN_COUNT:
                    continue
                means[:] = 0.0  # holding the total takes the columns' means out of the curvature
                volume = 1e-300
                for row in range(runs[run], runs[run + 1]):
                    bend = work[_FIRST_FIRST, row - origin]
                    volume += bend
                    for column in range(width):
                        means[column] += bend * first[row, column]
                    for at in range(n_spread):
                        means[width + at] += bend * z[row, places[at, 0]] * moves[at]
                for at in range(len(means)):
                    for to in range(at + 1):
                        information[at, to] -= share * means[at] * means[to] / volume
