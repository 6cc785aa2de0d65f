"""How far persistent errors make the units' own estimates stray, beside what their residuals show.

Smooth regressors absorb the slow part of the errors. Own residuals are then small, and look less
persistent than the errors are, just when the estimates are least precise.
"""

from functools import partial

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.effects import Within
from panelgroups.data.panel.whitening import autoregression
from panelgroups.losses.dependence import smooth
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.model import own_regressions
from panelgroups.numerics.jit import kernel

_NEGLIGIBLE = 1e-3  # an autocorrelation


def own_fit_inflation(loss: LeastSquares, maps: Array) -> float:
    """``u'R u`` in the worst direction over ``tr(M R) / tr(M)``, for error correlations ``R``.

    ``u = map_i x`` is orthonormal within a unit, and ``M`` makes its residuals. ``R`` is that of
    the autoregression that ``noise="auto"`` would choose; without one the factor is one.
    """
    partials = own_regressions(loss).persistence(0)
    if partials is None:
        return 1.0
    pieces = loss.by_rows(partial(_under_both, partials), maps)
    (plain, fitted), (plain_left, left) = (np.sum(part, axis=0) for part in zip(*pieces))
    sizes, axes = np.linalg.eigh(plain)
    whiten = axes / np.sqrt(np.where(sizes > 1e-9, sizes, np.inf))
    return float(np.linalg.eigvalsh(whiten.T @ fitted @ whiten)[-1] * plain_left / left)


def _under_both(partials: Array, loss: LeastSquares, maps: Array) -> tuple[Array, Array]:
    """``u'R u`` and ``tr(M R)``, for independent errors and then for the persistent ones."""
    panel = loss.panel
    directions = _mapped(loss.data, panel.unit_starts, maps)
    removed = Within(panel).basis
    fitted = []
    left = []
    for correlations in (np.ones(1), _correlations(partials, int(np.ptp(panel.time)))):
        of_slopes, of_effects = (
            values.T @ smooth(np.ascontiguousarray(values), panel.time, panel.starts, correlations)
            for values in (directions, removed)
        )
        fitted.append(of_slopes)
        left.append(panel.n_rows - np.trace(of_effects) - np.trace(of_slopes))
    return np.array(fitted), np.array(left)


def _correlations(partials: Array, max_lags: int) -> Array:
    """Of an AR(2), by lag from zero, for as long as they matter."""
    first, second = autoregression(partials)
    found = [1.0, float(partials[0])]
    while len(found) <= max_lags and max(abs(found[-1]), abs(found[-2])) > _NEGLIGIBLE:
        found.append(first * found[-1] + second * found[-2])
    return np.array(found)


@kernel
def _mapped(regressors: Array, starts: Array, maps: Array) -> Array:
    values = np.zeros((len(regressors), maps.shape[1]))
    for unit in range(len(starts) - 1):
        for row in range(starts[unit], starts[unit + 1]):
            for j in range(maps.shape[1]):
                for k in range(maps.shape[2]):
                    values[row, j] += maps[unit, j, k] * regressors[row, k]
    return values
