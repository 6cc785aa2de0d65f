"""Corrections for the bias of order 1/T that estimated entity effects cause."""

import numpy as np
from scipy import linalg

from panelgroups._jit import kernel
from panelgroups._linalg import invert
from panelgroups._typing import Array
from panelgroups.losses.base import Loss, Pooled, compact
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.likelihood import Likelihood
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.score import ScoreEquations
from panelgroups.panel.arrays import Panel

# How many times the estimate's variance the corrected one may have. Stationary regressors give 1,
# random walks 2 and a linear trend 4; a square in time gives 16.
_MOST_INFLATION = 6.0
_CLOSE = 0.7  # a correlation at which two parameters share half of their variance


def jackknife(loss: Loss, pooled: Pooled) -> Array:
    """Twice the estimate less the mean of two halves (Dhaene and Jochmans, 2015).

    Each entity's first half is its first ``floor(T_i / 2)`` rows. A parameter that a half
    does not determine, or only extrapolates, comes back as NaN.
    """
    panel, n_slopes = loss.panel, loss.panel.x.shape[1]
    middle = np.repeat(panel.starts[:-1] + panel.lengths // 2, panel.lengths)
    early = np.arange(panel.n_rows) < middle
    params = pooled.params(n_slopes)
    if not early.any():
        return np.full(len(params), np.nan)
    halves, variances = zip(*(_fit_part(loss, pooled, half) for half in (early, ~early)))
    whole = _design_variance(loss, pooled.labels)
    # The corrected estimate has a quarter of the halves' summed variances.
    doubtful = ~(sum(v.diagonal() for v in variances) / 4 <= _MOST_INFLATION * whole.diagonal())
    spreads = np.sqrt(whole.diagonal())
    # Correcting one of two closely correlated parameters would spoil their sum.
    doubtful |= (np.abs(whole) > _CLOSE * np.outer(spreads, spreads))[:, doubtful].any(axis=1)
    return np.where(doubtful, np.nan, 2 * params - (halves[0] + halves[1]) / 2)


def _fit_part(loss: Loss, pooled: Pooled, rows: Array) -> tuple[Array, Array]:
    """The parameters from some rows, and their variance per unit of the errors'."""
    n_slopes = loss.panel.x.shape[1]
    labels = pooled.labels[np.add.reduceat(rows, loss.panel.unit_starts[:-1], dtype=int) > 0]
    present = np.append(
        np.isin(np.arange(pooled.n_groups), labels).repeat(n_slopes),
        np.ones(len(pooled.common), bool),
    )
    part = loss.on(loss.panel.keep(rows))
    params, variance = np.full(len(present), np.nan), np.zeros((len(present),) * 2)
    params[present] = part.pool(compact(labels)).params(n_slopes)
    variance[np.ix_(present, present)] = _design_variance(part, compact(labels))
    return params, variance


def _design_variance(loss: Loss, labels: Array) -> Array:
    """``(X'X)^-1`` for the reported parameters, with the effects partialled out."""
    panel, count = loss.panel, int(labels.max()) + 1
    plain = loss if isinstance(loss, LinearLoss) else LeastSquares(panel)
    system = plain.system(labels)
    inverse = invert(system.block(system.x, system.x), system.reference[:, system.x]).matrix
    is_slope = np.tile(np.arange(panel.n_grouped) < panel.x.shape[1], count)
    reported = np.append(is_slope, np.ones(panel.common.shape[1], bool))
    return linalg.block_diag(*inverse)[np.ix_(reported, reported)]


def analytical(loss: Loss, pooled: Pooled) -> Array:
    """The estimate less a plug-in estimate of its bias (Su, Shi and Phillips, S2.1).

    The bias comes from covariances between today's error and later regressors, which are
    summed over a window of ``sqrt(T)`` lags and tapered to zero over as many again.
    """
    params = pooled.params(loss.panel.x.shape[1])
    if isinstance(loss, Likelihood):
        return params - _likelihood_bias(loss.equations(pooled), len(params))
    assert isinstance(loss, LeastSquares)
    for piece in loss.influence(pooled):
        params[piece.columns] += feedback(
            piece.directions, piece.residuals, loss.within.basis, loss.panel, piece.rows
        )
    return params


def _likelihood_bias(equations: ScoreEquations, size: int) -> Array:
    """The second-order expansion of the scores in the errors of the effects (S2.2)."""
    panel, root, residuals = equations.panel, equations.root, equations.residuals
    basis, bias = equations.step.within.basis, np.zeros(size)
    leverage = (basis**2).sum(axis=1)
    if panel.time_effects:  # these add a bias of order 1/N in the same way
        cell = panel.period
        if panel.time_effects == "group":
            cell = cell + len(panel.periods) * panel.per_row(equations.pooled.labels)
        leverage = leverage + root**2 / np.bincount(cell, root**2)[cell]
    for first, second in zip(equations.derivative(1), equations.derivative(2)):
        rows = first.rows
        slopes = first.directions / root[rows, None]
        bias[first.columns] += feedback(slopes, residuals[rows], basis, panel, rows)
        bias[first.columns] += (leverage * residuals)[rows] @ slopes
        bias[first.columns] += (
            (leverage * equations.weights / root**2)[rows] @ second.directions / 2
        )
    return bias


def feedback(directions: Array, residuals: Array, basis: Array, panel: Panel, rows: Array) -> Array:
    """Minus the bias from regressors that respond to past errors."""
    entity = panel.entity[rows]
    starts = np.flatnonzero(np.r_[True, entity[1:] != entity[:-1], True])
    return _feedback(directions, residuals, basis[rows], panel.time[rows], starts)


@kernel
def _feedback(
    directions: Array, residuals: Array, basis: Array, time: Array, starts: Array
) -> Array:
    total, part = np.zeros(directions.shape[1]), np.empty(directions.shape[1])
    for entity in range(len(starts) - 1):
        start, stop = starts[entity], starts[entity + 1]
        window = np.sqrt(stop - start)
        part[:] = 0.0
        lost = rank = 0.0
        for row in range(start, stop):
            for k in range(basis.shape[1]):
                rank += basis[row, k] ** 2
            for later in range(row + 1, stop):
                weight = min(1.0, 2 - (time[later] - time[row]) / window)
                if weight <= 0:
                    break
                hat = 0.0
                for k in range(basis.shape[1]):
                    hat += basis[row, k] * basis[later, k]
                lost += weight * hat**2
                for column in range(len(part)):
                    part[column] += weight * hat * directions[later, column] * residuals[row]
        if rank > 0:  # removing the effects shrinks each sample covariance by this share
            for column in range(len(part)):
                total[column] += part[column] / (1 - lost / rank)
    return total
