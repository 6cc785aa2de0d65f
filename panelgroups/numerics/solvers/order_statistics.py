"""Quantile fits whose only term per entity is a constant, which is then an order statistic."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.jit import inlined, kernel, stands_in_for
from panelgroups.numerics.linalg import longest_run, run_of_row, solve
from panelgroups.numerics.solvers.blocks import BLOCK
from panelgroups.numerics.solvers.interior_point import quantile_fit

_BAND = 0.06  # of the residuals' mean size, on each side of an entity's quantile
_NEWTON_STEPS = 2
_WELL_INSIDE = 0.2  # of the band: a step that moves a typical row by less is not worth a pass
_ATTEMPTS = 4
_MAX_SORTED = 80  # rows of an entity, up to which sorting a block beats selecting in each


@inlined
def _select(values: Array, count: int, rank: int) -> float:
    """Hoare's selection among the first ``count``; smaller values end up before ``rank``."""
    low = 0
    high = count - 1
    while low < high:
        pivot = values[rank]
        less = low
        for at in range(low, high + 1):  # without branches, which random data would mispredict
            value = values[at]
            values[at] = values[less]
            values[less] = value
            less += value < pivot
        if rank < less:
            high = less - 1
            continue
        if less > low:
            low = less
            continue
        same = less  # the pivot is the least, so only setting its ties aside makes progress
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
def _sort_columns(table: Array, length: int, width: int) -> None:
    """Batcher's merge exchange (Knuth, 1998, algorithm 5.2.2M) on ``table[:length, :width]``.

    Its comparisons do not depend on the values, so all columns take each of them at once.
    """
    top = 1
    while 2 * top < length:
        top *= 2
    bit = top
    while bit > 0:
        span = top
        match = 0
        distance = bit
        while distance > 0:
            for row in range(length - distance):
                if row & bit == match:
                    other = row + distance
                    for at in range(width):
                        first = table[row, at]
                        second = table[other, at]
                        table[row, at] = min(first, second)
                        table[other, at] = max(first, second)
            distance = span - bit
            span //= 2
            match = bit
        bit //= 2


@kernel
def brackets(errors: Array, starts: Array, q: Array) -> Array:
    """(3, entities): the least and greatest best constant, and the check loss there."""
    found = np.empty((3, len(starts) - 1))
    buffer = np.empty(longest_run(starts))
    table = np.empty((min(len(buffer), _MAX_SORTED), BLOCK))
    for first in range(0, len(starts) - 1, BLOCK):
        own = starts[first : first + BLOCK + 1]
        longest = longest_run(own)
        is_sorted = longest <= _MAX_SORTED
        if is_sorted:
            table[:longest] = np.inf
            for column in range(len(own) - 1):
                series = errors[own[column] : own[column + 1]]
                for at in range(len(series)):
                    table[at, column] = series[at]
            _sort_columns(table, longest, len(own) - 1)
        for column in range(len(own) - 1):
            series = errors[own[column] : own[column + 1]]
            count = len(series)
            level = q[own[column]]
            rank = min(max(int(np.ceil(count * level - 1e-9)) - 1, 0), count - 1)
            is_flat = abs(count * level - rank - 1) < 1e-9 and rank + 1 < count
            if is_sorted:
                low = table[rank, column]
                high = table[rank + 1, column] if is_flat else low
            else:
                for at in range(count):
                    buffer[at] = series[at]
                low = _select(buffer, count, rank)
                high = np.inf if is_flat else low
                for at in range(rank + 1, count if is_flat else 0):
                    high = min(high, buffer[at])
            loss = 0.0
            for at in range(count):
                loss += (series[at] - low) * (level - (series[at] < low))
            found[0, first + column] = low
            found[1, first + column] = high
            found[2, first + column] = loss
    return found


@stands_in_for(brackets)
def _brackets_in_numpy(errors: Array, starts: Array, q: Array) -> Array:
    firsts = starts[:-1]
    counts = np.diff(starts)
    entity = run_of_row(starts)
    ordered = errors[np.lexsort((errors, entity))]
    places = counts * q[firsts]
    ranks = np.clip(np.ceil(places - 1e-9).astype(int) - 1, 0, counts - 1)
    is_flat = (np.abs(places - ranks - 1) < 1e-9) & (ranks + 1 < counts)
    low = ordered[firsts + ranks]
    high = ordered[firsts + np.where(is_flat, ranks + 1, ranks)]
    gaps = errors - low[entity]
    return np.array([low, high, np.add.reduceat(gaps * (q - (gaps < 0)), firsts)])


@kernel
def _merged(errors: Array, x: Array, starts: Array, sides: Array) -> tuple[Array, Array]:
    """The rows whose side is zero and, for each entity, the sums of those below and above.

    ``x`` is (columns, rows). The result has the errors, ones and ``x`` as its columns, and comes
    with each entity's first row in it.
    """
    count = 2 * len(starts)
    for side in sides:
        count += side == 0
    width = 2 + len(x)
    rows = np.empty((count, width))
    sums = np.empty((3, width))  # by side
    firsts = np.zeros(len(starts), np.int64)
    used = 0
    for entity in range(len(starts) - 1):
        sums[:] = 0.0
        for row in range(starts[entity], starts[entity + 1]):
            side = sides[row] + 1  # an index, since a branch on random signs would mispredict
            sums[side, 0] += errors[row]
            sums[side, 1] += 1.0
            for column in range(2, width):
                sums[side, column] += x[column - 2, row]
            if side == 1:
                rows[used, 0] = errors[row]
                rows[used, 1] = 1.0
                for column in range(2, width):
                    rows[used, column] = x[column - 2, row]
                used += 1
        for side in (0, 2):
            if sums[side, 1] > 0:
                for column in range(width):
                    rows[used, column] = sums[side, column]
                used += 1
        firsts[entity + 1] = used
    return rows[:used], firsts


@kernel
def _sides(errors: Array, starts: Array, q: Array, band: float) -> tuple[Array, Array]:
    """The errors less their entity's quantile, and -1, 0 or 1 for below, in or above its band."""
    found = brackets(errors, starts, q)
    centred = np.empty(len(errors))
    sides = np.empty(len(errors), np.int64)
    for entity in range(len(starts) - 1):
        low = found[0, entity]
        high = found[1, entity]
        # Unsigned rows spare the test for a negative index, so the loop vectorises.
        for row in range(np.uint64(starts[entity]), np.uint64(starts[entity + 1])):
            centred[row] = errors[row] - (low + high) / 2
            sides[row] = int(errors[row] > high + band) - int(errors[row] < low - band)
    return centred, sides


@kernel
def _slopes(errors: Array, q: Array, reach: float) -> tuple[int, Array]:
    """How many errors are within ``reach`` of zero, and the check loss's slope at each."""
    n_near = 0
    slopes = np.empty(len(errors))
    for row in range(len(errors)):
        n_near += abs(errors[row]) < reach
        slopes[row] = q[row] - 0.5 + (int(errors[row] > 0) - int(errors[row] < 0)) / 2
    return n_near, slopes


@kernel
def _keep_their_sides(errors: Array, constants: Array, starts: Array, sides: Array) -> bool:
    """Take each entity's constant from its errors, in place, and say if none has changed sides."""
    n_crossed = 0
    for entity in range(len(constants)):
        constant = constants[entity]
        for row in range(np.uint64(starts[entity]), np.uint64(starts[entity + 1])):
            errors[row] -= constant
            n_crossed += not errors[row] * sides[row] >= 0
    return n_crossed == 0


def banded_fit(y: Array, x: Array, starts: Array, q: Array) -> tuple[Array, Array, bool] | None:
    """As ``quantile_fit``, for a constant per entity and demeaned ``x``; None if that fails.

    Rows far from the fit keep their sign, so each entity's are replaced by two sums (Portnoy and
    Koenker, 1997). The answer is exact if no such row has changed its sign, which is checked.
    """
    lengths = np.diff(starts)
    x = np.asfortranarray(x)  # so that the passes below run along its columns
    coefs = np.zeros(x.shape[1])
    gram = x.T @ x
    if not (band := _BAND * float(np.abs(y).mean())):
        return None
    errors, sides = _sides(y, starts, q, band)
    for _ in range(_NEWTON_STEPS):
        n_near, slopes = _slopes(errors, q, 5 * band)
        density = max(n_near / len(y), 0.01) / (10 * band)
        step = solve(gram, slopes @ x) / density
        if step @ gram @ step < len(y) * (_WELL_INSIDE * band) ** 2:
            break
        coefs = coefs + step
        errors, sides = _sides(y - x @ coefs, starts, q, band)
    for _ in range(_ATTEMPTS):
        rows, firsts = _merged(errors, x.T, starts, sides)
        levels = np.repeat(q[starts[:-1]], np.diff(firsts))
        change, left, converged = quantile_fit(
            rows[:, 0], rows[:, 2:], rows[:, 1:2], firsts, levels, band
        )
        moved = rows[:, 0] - rows[:, 2:] @ change - left
        constants = np.add.reduceat(moved, firsts[:-1]) / lengths
        residuals = errors - x @ change
        if _keep_their_sides(residuals, constants, starts, sides):
            return (coefs + change, residuals, True) if converged else None
        sides = np.where(residuals * sides < band, 0, sides)
    return None
