"""How many common factors there are."""

from collections.abc import Callable

import numpy as np

from panelgroups._typing import Array
from panelgroups.losses.factors.components import Grid, best_factors, without_components
from panelgroups.numerics.linalg import apply, invert

_RESCALINGS = 2  # the first finds the factors among noisy series, the second the noise without them
_WHITENINGS = 3  # the autocorrelation that is left is then within its own noise
_REFITS = 4  # later ones gain far less than a factor is charged
_MIN_VARIANCE = 0.05  # of the median series'; less is left only where a factor copies a series


def _charge(seen: Array) -> float:
    """Of Bai and Ng's (2002) second criterion, per factor."""
    return float(sum(seen.shape) / seen.sum() * np.log(min(seen.shape)))


def best_count(values: Array, most: int, weight: float = 1.0) -> int:
    """Bai and Ng's criterion on series by period, with its charge times ``weight``."""
    squares = np.linalg.svd(values, compute_uv=False) ** 2
    left = np.maximum(np.cumsum(squares[::-1])[::-1][: most + 1], 1e-20 * squares[0])
    charge = weight * _charge(np.ones(values.shape))
    return int(np.argmin(np.log(left) + charge * np.arange(len(left))))


def robust_count(
    errors_with: Callable[[int], Array], grid: Grid, most: int, regressors: Array | None = None
) -> int:
    """Add factors while Bai and Ng's criterion falls, in series made white and alike in size.

    ``errors_with(k)`` is series by period, in a model with ``k`` factors; an entity may have
    several series in a row. What those factors leave fixes each series' variance and one
    autocorrelation for all, so neither noisy series nor persistence can pass for the next factor.
    Slopes on ``regressors`` (slopes, series, periods) are fitted again with each count, because
    they stand in for any missing factor that drives them.
    """
    for count in range(most):
        errors = errors_with(count)
        seen = np.repeat(grid.seen, len(errors) // len(grid.seen), axis=0)
        tables = errors[None] if regressors is None else np.vstack([errors[None], regressors])
        tables = tables * seen * _scales(errors, seen, count)
        pairs = (seen[:, 1:] & seen[:, :-1]) & grid.follows
        if pairs.sum() > seen.sum() / 2:
            tables = _whitened(tables, seen, pairs, count)
            seen = pairs
            tables = tables * _scales(tables[0], seen, count)
        seen = seen & tables[0].any(axis=1, keepdims=True)
        if not seen.any():
            return count
        less, more = (np.sum(_left(tables * seen, seen, k) ** 2) for k in (count, count + 1))
        if less < 1e-12 * seen.sum() or more >= less * np.exp(-_charge(seen)):
            return count
    return most


def _whitened(tables: Array, seen: Array, pairs: Array, count: int) -> Array:
    """Less ``rho`` times the period before, where ``rho`` leaves no autocorrelation.

    A fit to persistent series takes much of their slow movement, so one estimate falls short.
    """
    rho = 0.0
    white = tables
    for _ in range(_WHITENINGS):
        left = _left(white, seen, count)
        now = left[:, 1:] * seen[:, :-1]
        before = left[:, :-1] * seen[:, 1:]
        rho += np.vdot(now, before) / max(np.vdot(before, before), 1e-300)
        white = (tables[..., 1:] - np.clip(rho, -1, 1) * tables[..., :-1]) * pairs
        seen = pairs
    return white


def _left(tables: Array, seen: Array, count: int) -> Array:
    """What ``count`` factors and each series' slopes on ``tables[1:]`` leave of ``tables[0]``."""
    errors, x = tables[0], np.moveaxis(tables[1:], 0, 1)  # series, slope, period
    for _ in range((_REFITS if count else 1) * bool(x.size)):
        factors = best_factors(errors, seen, count).T[None] * seen[:, None]
        columns = np.concatenate([x, factors], axis=1)
        coefs = apply(invert(columns @ np.swapaxes(columns, 1, 2)).matrix, apply(columns, errors))
        errors = errors - np.einsum("ij,ijt->it", coefs[:, : x.shape[1]], x)
    return without_components(errors, seen, count)


def _scales(errors: Array, seen: Array, count: int) -> Array:
    """(series, 1): one over the root mean square of what ``count`` factors leave of each."""
    lengths = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    errors = errors * seen
    squares = (errors**2).sum(axis=1, keepdims=True) / lengths
    scales = 1 / np.sqrt(np.where(squares > 1e-20 * squares.mean(), squares, np.inf))
    divisors = np.ones(squares.shape)
    for _ in range(_RESCALINGS * bool(count)):
        left = without_components(errors * scales / divisors, seen, count) * divisors
        squares = (left**2).sum(axis=1, keepdims=True) / lengths
        divisors = np.sqrt(np.maximum(squares, _MIN_VARIANCE * np.median(squares) + 1e-14))
    return scales / divisors
