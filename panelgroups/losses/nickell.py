"""The bias from regressors that respond to past errors."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.numerics.jit import kernel


def nickell_bias(
    directions: Array, residuals: Array, basis: Array, panel: Panel, rows: Array
) -> Array:
    """Minus the bias: ``sum_{s>t} w(s - t) hat_ts direction_s residual_t`` over each entity's rows.

    ``hat`` projects on the entity's own terms. The weight is one for ``sqrt(T)`` lags, and falls to
    zero over as many again.
    """
    entity = panel.entity[rows]
    starts = np.flatnonzero(np.r_[True, entity[1:] != entity[:-1], True])
    return _feedback(directions, residuals, basis[rows], panel.time[rows], starts)


@kernel
def _feedback(
    directions: Array, residuals: Array, basis: Array, time: Array, starts: Array
) -> Array:
    total = np.zeros(directions.shape[1])
    part = np.empty(directions.shape[1])
    for entity in range(len(starts) - 1):
        start = starts[entity]
        stop = starts[entity + 1]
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
