"""How far persistent errors make the units' own estimates stray, beside what their residuals show.

Smooth regressors absorb the slow part of the errors. Own residuals are then small, and look less
persistent than the errors are, just when the estimates are least precise.
"""

from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from panelgroups._jit import kernel
from panelgroups._typing import Array
from panelgroups.data.panel.effects import Within
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise import OwnRegressions
from panelgroups.losses.values import GroupFit

_GRID = np.linspace(0.0, 3.0, 7)  # artanh of the autocorrelation, which so reaches 0.995


def own_fit_inflation(loss: LeastSquares, own: GroupFit, maps: Array) -> float:
    """``u'R u`` in the worst direction over ``tr(M R) / tr(M)``, for AR(1) correlations ``R``.

    ``u = map_i x`` is orthonormal within a unit, and ``M`` makes its residuals. The autocorrelation
    maximises the restricted likelihood, which the pieces of a panel report on a grid.
    """
    pieces = loss.by_rows(partial(_on_grid, own), maps)
    deviance, fitted, left = (np.sum(part, axis=0) for part in zip(*pieces))
    sizes, axes = np.linalg.eigh(fitted[0])
    whiten = axes / np.sqrt(np.where(sizes > 1e-9, sizes, np.inf))
    ratios = np.linalg.eigvalsh(whiten.T @ fitted @ whiten)[:, -1] * left[0] / left
    curve = CubicSpline(_GRID, deviance)
    points = np.append(curve.derivative().roots(extrapolate=False), _GRID[[0, -1]])
    return float(np.exp(np.interp(points[np.nanargmin(curve(points))], _GRID, np.log(ratios))))


def _on_grid(own: GroupFit, loss: LeastSquares, maps: Array) -> tuple[Array, Array, Array]:
    panel = loss.panel
    regressions = OwnRegressions(panel.holding(own.shared(panel)))
    directions = _mapped(loss.data, panel.unit_starts, maps)
    removed = Within(panel).basis
    deviance, fitted, left = [], [], []
    for rho in np.tanh(_GRID):
        deviance.append(regressions.deviance(np.array([rho, 0.0])))
        fitted.append(_correlated(directions, panel.time, panel.starts, rho))
        effects = np.trace(_correlated(removed, panel.time, panel.starts, rho))
        left.append(panel.n_rows - effects - np.trace(fitted[-1]))
    return np.array(deviance), np.array(fitted), np.array(left)


@kernel
def _mapped(regressors: Array, starts: Array, maps: Array) -> Array:
    values = np.zeros((len(regressors), maps.shape[1]))
    for unit in range(len(starts) - 1):
        for row in range(starts[unit], starts[unit + 1]):
            for j in range(maps.shape[1]):
                for k in range(maps.shape[2]):
                    values[row, j] += maps[unit, j, k] * regressors[row, k]
    return values


@kernel
def _correlated(values: Array, time: Array, starts: Array, rho: float) -> Array:
    """``sum_i sum_{t,s} rho^|t - s| v_it v_is'``."""
    width = values.shape[1]
    total, past = np.zeros((width, width)), np.zeros(width)
    for entity in range(len(starts) - 1):
        past[:] = 0.0
        for row in range(starts[entity], starts[entity + 1]):
            if row > starts[entity]:
                lag = time[row] - time[row - 1]
                for k in range(width):
                    past[k] = (past[k] + values[row - 1, k]) * (rho if lag == 1 else rho**lag)
            for j in range(width):
                for k in range(width):
                    total[j, k] += values[row, j] * (values[row, k] + 2 * past[k])
    return (total + total.T) / 2
