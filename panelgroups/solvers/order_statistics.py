"""Quantile fits whose only term per entity is a constant, which is then an order statistic."""

import numpy as np

from panelgroups._jit import inlined, kernel
from panelgroups._linalg import longest_run, solve
from panelgroups._typing import Array
from panelgroups.solvers.interior_point import quantile_fit

_BAND = 0.06  # of the residuals' mean size, on each side of an entity's quantile
_NEWTON_STEPS = 2
_ATTEMPTS = 4


@inlined
def _select(values: Array, count: int, rank: int) -> float:
    """Hoare's selection among the first ``count``; smaller values end up before ``rank``."""
    low = 0
    high = count - 1
    while low < high:
        pivot = values[rank]
        less = low
        same = low
        for at in range(low, high + 1):  # without branches, which random data would mispredict
            value = values[at]
            values[at] = values[less]
            values[less] = value
            less += value < pivot
        if rank < less:
            high = less - 1
            continue
        same = less
        for at in range(less, high + 1):
            value = values[at]
            values[at] = values[same]
            values[same] = value
            same += not value > pivot
        if rank < same:
            break
        low = same
    return values[rank]


@kernel
def brackets(errors: Array, starts: Array, q: Array) -> Array:
    """(3, entities): the least and greatest best constant, and the check loss there."""
    found = np.empty((3, len(starts) - 1))
    buffer = np.empty(longest_run(starts))
    for entity in range(len(starts) - 1):
        start = starts[entity]
        count = starts[entity + 1] - starts[entity]
        for at in range(count):
            buffer[at] = errors[start + at]
        place = count * q[start]
        rank = min(max(int(np.ceil(place - 1e-9)) - 1, 0), count - 1)
        low = high = _select(buffer, count, rank)
        if abs(place - rank - 1) < 1e-9 and rank + 1 < count:
            high = np.inf
            for at in range(rank + 1, count):
                high = min(high, buffer[at])
        loss = 0.0
        for at in range(count):
            loss += (buffer[at] - low) * (q[start] - (buffer[at] < low))
        found[0, entity] = low
        found[1, entity] = high
        found[2, entity] = loss
    return found


@kernel
def _merged(values: Array, starts: Array, sides: Array) -> tuple[Array, Array]:
    """The rows whose side is zero and, for each entity, the sums of those below and above."""
    count = 2 * len(starts)
    for side in sides:
        count += side == 0
    rows = np.zeros((count, values.shape[1]))
    firsts = np.zeros(len(starts), np.int64)
    used = 0
    for entity in range(len(starts) - 1):
        below = above = -1
        for row in range(starts[entity], starts[entity + 1]):
            target = below if sides[row] < 0 else above if sides[row] > 0 else -1
            if target < 0:
                target = used
                used = used + 1
                below = target if sides[row] < 0 else below
                above = target if sides[row] > 0 else above
            for column in range(values.shape[1]):
                rows[target, column] += values[row, column]
        firsts[entity + 1] = used
    return rows[:used], firsts


def _sides(errors: Array, starts: Array, q: Array, band: float) -> tuple[Array, Array]:
    """The errors less their entity's quantile, and -1, 0 or 1 for below, in or above its band."""
    low, high = np.repeat(brackets(errors, starts, q)[:2], np.diff(starts), axis=1)
    return errors - (low + high) / 2, 1 * (errors > high + band) - (errors < low - band)


def banded_fit(y: Array, x: Array, starts: Array, q: Array) -> tuple[Array, Array, bool] | None:
    """As ``quantile_fit``, for a constant per entity and demeaned ``x``; None if that fails.

    Rows far from the fit keep their sign, so each entity's are replaced by two sums (Portnoy and
    Koenker, 1997). The answer is exact if no such row has changed its sign, which is checked.
    """
    lengths = np.diff(starts)
    coefs = np.zeros(x.shape[1])
    gram = x.T @ x
    if not (band := _BAND * float(np.abs(y).mean())):
        return None
    errors, sides = _sides(y, starts, q, band)
    for _ in range(_NEWTON_STEPS):
        density = max(float(np.mean(np.abs(errors) < 5 * band)), 0.01) / (10 * band)
        coefs = coefs + solve(gram, x.T @ (q - 0.5 + np.sign(errors) / 2)) / density
        errors, sides = _sides(y - x @ coefs, starts, q, band)
    values = np.column_stack([errors, np.ones(len(y)), x])
    for _ in range(_ATTEMPTS):
        rows, firsts = _merged(values, starts, sides)
        levels = np.repeat(q[starts[:-1]], np.diff(firsts))
        change, left, converged = quantile_fit(
            rows[:, 0], rows[:, 2:], rows[:, 1:2], firsts, levels
        )
        moved = rows[:, 0] - rows[:, 2:] @ change - left
        constants = np.add.reduceat(moved, firsts[:-1]) / lengths
        residuals = errors - x @ change - np.repeat(constants, lengths)
        if not (residuals * sides < 0).any():
            return (coefs + change, residuals, True) if converged else None
        sides = np.where(residuals * sides < band, 0, sides)
    return None
